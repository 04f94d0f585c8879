"""What a model is."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from stoichjax.display.models import model_sheet
from stoichjax.display.sheet import Sheet, shown
from stoichjax.errors import InputError, StoichWarning, finite, unknown
from stoichjax.models import indices as indexing
from stoichjax.models.declarations import (
    State,
    counts_of,
    declared_parameters,
    parameters_of,
    switch,
)
from stoichjax.models.indices import Index, Variable
from stoichjax.models.learned import weights_of
from stoichjax.models.minimum import KINDS, minimum
from stoichjax.models.resizing import resized
from stoichjax.models.timing import Event, Input

Scalar = Any  # a Python float or a traced JAX scalar
Values = Sequence[Scalar]  # one for each state, in the order of `Model.states`; see `methods` for indexed states


class Reduction(NamedTuple):
    """A smaller model that stands for a full one, and the start that matches the full model's."""

    model: "Model"
    start: Mapping[str, Scalar]
    exact: bool = False


@jax.tree_util.register_pytree_node_class
class _Copy(dict[str, Scalar]):
    """A dict of parameters, which warns whoever seems to think that changing it changes the model."""

    def _warn(self, name: Any) -> None:
        warnings.warn(
            "This changes a copy of the parameters, and not the model. For a changed model, write "
            f"model = model.replace({name}=...). For a dict of your own, take dict(model.parameters).",
            StoichWarning,
            stacklevel=3,
        )

    def __setitem__(self, name: str, value: Scalar) -> None:
        self._warn(name)
        super().__setitem__(name, value)

    def update(self, *others: Any, **changes: Any) -> None:
        self._warn(next(iter(changes), "name"))
        super().update(*others, **changes)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)

    def tree_flatten(self) -> Any:
        return [self[name] for name in sorted(self)], tuple(sorted(self))

    @classmethod
    def tree_unflatten(cls, names: Any, values: Any) -> Any:
        return dict(zip(names, values))


def _sheet(model: Any) -> Sheet:
    weights = weights_of(model)
    named = {name: about for name, about in parameters_of(model).items() if name not in weights}
    return model_sheet(model, name_of(model), states_of(model), named, switches_of(model))


@shown(_sheet, "__str__")
class Model(eqx.Module):
    """An ODE model: an immutable Equinox module whose fields are its parameters.

    A subclass gives `states`, its parameters and `rhs`; the rest is optional.

        class Logistic(Model):
            states = {"x": 0.1}
            r: float = 1.0
            K: float = 2.0

            def rhs(self, t, state):
                (x,) = state
                return (self.r * x * (1 - x / self.K),)

    With a table `indices`, as in a model file, a state such as "B[i]" is an array to every method, and `states` lists
    its elements. A water column may have a method `transport(t, state)`, which returns that table of a model file.
    """

    name: ClassVar[str] = ""
    source: ClassVar[str] = ""
    time_unit: ClassVar[str] = ""
    states: ClassVar[Mapping[str, State | float]] = {}
    derived_units: ClassVar[Mapping[str, str]] = {}
    derived_meanings: ClassVar[Mapping[str, str]] = {}
    # The words for derived quantities and sweep fields that are integer codes.
    categories: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # Derived quantities whose extremes and mean the long-run analyses report. With a `classify`, only the least.
    watched: ClassVar[tuple[str, ...]] = ()
    # The state whose peaks are tried first for timing a cycle; the last one if empty.
    timed_by: ClassVar[str] = ""
    stiff: ClassVar[bool] = False
    inputs: ClassVar[Mapping[str, Input]] = {}
    # For plots: what to write in place of a name, and what a word among the categories means.
    labels: ClassVar[Mapping[str, str]] = {}
    meanings: ClassVar[Mapping[str, str]] = {}

    minimum: str = switch("exact", *KINDS)
    sharpness: float = eqx.field(default=20.0, static=True, kw_only=True)

    _indices: ClassVar[Mapping[str, Index]] = {}
    _declared_states: ClassVar[Mapping[Variable, State]] = {}

    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        _expand_states(cls)

    def rhs(self, t: Scalar, state: Values) -> Values:
        """The time derivative of each state."""
        raise InputError(f"The model {type(self).__name__} needs a method rhs(self, t, state).")

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        """Named quantities that can be plotted and observed."""
        return {}

    def domain(self, state: Values) -> dict[str, Scalar]:
        """Conditions on a state beyond its sign: each as text, with whether it holds."""
        return {}

    def invariants(self, state: Values) -> dict[str, Scalar]:
        """Quantities that are constant along every orbit."""
        return {}

    def reductions(self, start: Values) -> dict[str, Reduction]:
        """Smaller models for the orbit from `start`, by name. They name shared states as this model does."""
        return {}

    def classify(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The model's own sweep fields, as codes into `categories`, from NumPy arrays of the common ones."""
        return {}

    def forcing_period(self) -> Scalar | None:
        """The period of the forcing, for a model whose equations use `t`."""
        return None

    def events(self) -> Sequence[Event]:
        """The jumps of the state. Those that fall together take place in this order."""
        return ()

    def noise(self) -> Mapping[str, Scalar]:
        """The sigma of each noisy state x, in dx = f dt + sigma x dW."""
        return {}

    def min(self, *values: Scalar) -> Scalar:
        """The minimum, of the kind that the field `minimum` names."""
        return functools.reduce(lambda a, b: minimum(a, b, self.minimum, self.sharpness, bool(self._indices)), values)

    def max(self, *values: Scalar) -> Scalar:
        """The maximum, likewise."""
        return -self.min(*(-value for value in values))

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The value of each parameter, by name. It is a copy: `replace` is the way to change one."""
        values = parameter_arrays(self)
        return _Copy(zip(parameters_of(self), indexing.as_elements(values) if self._indices else values))

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some parameters, switches or counts changed. Traced values are welcome."""
        if counts := {name: changes.pop(name) for name in counts_of(self) if name in changes}:
            return resized(self, counts).replace(**changes)
        switches = {name: changes.pop(name) for name in switches_of(self) if name in changes}
        known = {each.name for each in declared_parameters(self)}
        states = {each.name for each in state_variables(self)}
        for key in changes:
            name = indexing.split_key(key)[0] if self._indices else key
            if name in known:
                continue
            if name in states or (name.endswith("0") and name[:-1] in states):
                raise InputError(f"{key!r} is a start, not a parameter. Give it with init (--init STATE=VALUE).")
            if name in self._indices:
                raise InputError(f"The index {name} has no count of its own to change. Edit it in the model.")
            raise unknown("parameter", key, [*(each.name for each in declared_parameters(self)), *switches_of(self)])
        return dataclasses.replace(self, **changed_fields(self, changes), **switches)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "choices" in field.metadata and getattr(self, field.name) not in field.metadata["choices"]:
                raise unknown(field.name, getattr(self, field.name), field.metadata["choices"])
        if not isinstance(self.sharpness, int | float) or finite("sharpness", self.sharpness) < 1:
            raise InputError(f"sharpness must be a number, at least 1, but is {self.sharpness!r}. The default is 20.")
        for each, about in declared_parameters(self).items():
            value, what = getattr(self, about.field), f"The parameter {each.name}"
            if isinstance(value, jax.core.Tracer):
                continue
            # Python floats keep their 64 bits under any JAX setting, and make 2 and 2.0 one compiled program.
            value = array_of(each, what, value) if each.indices else finite(what, value)
            object.__setattr__(self, about.field, value)
            if not np.all(admitted := about.admits(value)):
                k, meaning = np.argmin(admitted), f" ({about.meaning})" if about.meaning else ""
                raise InputError(
                    f"The parameter {each.elements[k]}{meaning} must be {about.sign}, but is {np.ravel(value)[k]:g}."
                )


def _expand_states(cls: Any) -> None:
    """Let `states` list the elements. A class from before there were indices may have another use for that name."""
    if not ({"indices", "states"} & vars(cls).keys() and isinstance(cls.states, Mapping)):
        return
    table = getattr(cls, "indices", None)
    given = cls.states if "states" in vars(cls) or not cls._indices else declared_states(cls)
    named: list[Any] = [*(index for key in given for index in indexing.split_key(key)[1])]
    named += [getattr(field, "metadata", {}).get("index") for field in vars(cls).values() if hasattr(field, "compare")]
    if not (isinstance(table, Mapping) and table and any(named)):
        cls._indices, cls._declared_states = {}, {}
        return
    cls._indices = indexing.read_indices(table)
    cls._declared_states = {
        indexing.variable(key, cls._indices): state if isinstance(state, State) else State(state)
        for key, state in given.items()
    }
    if (count := sum(each.size for each in cls._declared_states)) > indexing.MAX_ELEMENTS:
        limit = f"past the limit of {indexing.MAX_ELEMENTS:,}"
        raise InputError(f"The states have {count:,} elements in all, {limit}. Use fewer cells, patches or species.")
    cls.states = {}
    for each, state in cls._declared_states.items():
        is_formula = callable(state.start)
        starts = [state.start] * each.size if is_formula else _start_elements(each, state.start)
        cls.states |= {name: state._replace(start=start) for name, start in zip(each.elements, starts)}


def array_of(variable: Variable, what: str, given: Any) -> np.ndarray:
    """A value for each element, from one number or from nested lists."""
    found = np.array(variable.assigned(None, variable.indices, variable.numbers(what, given)))
    found.flags.writeable = False
    return found


def _start_elements(variable: Variable, start: Any) -> list[float]:
    return array_of(variable, f"The start of {variable.name}", start).ravel().tolist()


def parameter_arrays(model: Model) -> list[Any]:
    """The value of each declared parameter."""
    return [getattr(model, about.field) for about in declared_parameters(model).values()]


def changed_fields(model: Model, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The new value of each field, from new values by keys such as b, K or K[P,green]."""
    known, found = (
        {each.name: (each, about.field) for each, about in declared_parameters(model).items()},
        dict[str, Any](),
    )
    for key in indexing.general_first(changes, model._indices):
        name, subscripts = indexing.split_key(key) if model._indices else (key, ())
        (each, field), new = known[name], changes[key]
        if each.indices or subscripts:
            new = new if isinstance(new, jax.core.Tracer) else each.numbers(f"The parameter {key}", new)
            new = each.assigned(found.get(field, getattr(model, field)), each.places(subscripts, model._indices), new)
        found[field] = new
    return found


def switches_of(model: Model) -> dict[str, Any]:
    """The value of each field that is not a parameter, and the counts."""
    static = {f.name: getattr(model, f.name) for f in dataclasses.fields(model) if f.metadata.get("static")}
    return static | counts_of(model)


def declared_states(model: Model | type[Model]) -> dict[str, Any]:
    """The table `states` as it was written."""
    return {each.key: state for each, state in model._declared_states.items()} or dict(model.states)


def state_variables(model: Model) -> tuple[Variable, ...]:
    return tuple(model._declared_states or map(Variable, model.states))


def states_of(model: Model) -> dict[str, State]:
    """What the model declares about each state, or each element of one, by name.

    A start that is a formula is taken at the model's parameters, or at their defaults if those are traced.
    """
    found = {name: s if isinstance(s, State) else State(float(s)) for name, s in model.states.items()}
    for each, state in model._declared_states.items():
        if callable(state.start):
            is_traced = any(isinstance(value, jax.core.Tracer) for value in parameter_arrays(model))
            with jax.core.eval_context(), jax.enable_x64(True):
                starts = _start_elements(each, state.start(type(model)() if is_traced else model))
            found |= {name: state._replace(start=start) for name, start in zip(each.elements, starts)}
    return found


def name_of(model: Model) -> str:
    """The model's name; a subclass that gives none does not borrow its parent's."""
    return vars(type(model)).get("name") or type(model).__name__


def usual_values(model: Model) -> list[float]:
    """The default of each start and then of each parameter, or 1 where the class gives none."""
    if model._indices:
        usual = type(model)() if _has_defaults(model) else model
        return [*(state.start for state in states_of(usual).values()), *_plain(usual.parameters.values())]
    defaults = [field.default for field in dataclasses.fields(model) if not field.metadata.get("static")]
    return _plain([*(state.start for state in states_of(model).values()), *defaults])


def _has_defaults(model: Model) -> bool:
    return all(f.default is not f.default_factory for f in dataclasses.fields(model))


def _plain(values: Any) -> list[float]:
    return [float(value) if isinstance(value, int | float) else 1.0 for value in values]


def has_fixed_equations(model: Model) -> bool:
    """Whether the model is of the catalogue or from a text, and not a user's class, which may read what has changed.

    This says only whether its equations need to be traced again. No result depends on it.
    """
    return type(model).__module__.startswith(("stoichjax.models.catalogue.", "stoichjax.models.text."))


def events_of(model: Model) -> Sequence[Event]:
    return _optional(model, "events") or ()


def noise_of(model: Model) -> Mapping[str, Scalar]:
    return _optional(model, "noise") or {}


def inputs_of(model: Model | type[Model]) -> dict[str, Input]:
    inputs = model.inputs if isinstance(model.inputs, Mapping) else {}
    return {name: each for name, each in inputs.items() if isinstance(each, Input)}


def _optional(model: Model, name: str) -> Any:
    """A class from before there was such a method may use its name for a parameter, or for a method of its own."""
    method = getattr(model, name)
    return method() if callable(method) and not inspect.signature(method).parameters else None
