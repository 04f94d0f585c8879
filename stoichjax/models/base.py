"""What a model is."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax

from stoichjax.errors import InputError, StoichWarning, finite, unknown
from stoichjax.models.minimum import KINDS, minimum
from stoichjax.models.timing import Event, Input

Scalar = Any  # a Python float or a traced JAX scalar
Values = Sequence[Scalar]  # one for each state, in the order of `Model.states`


class State(NamedTuple):
    """A state variable. It is a density, which cannot be negative, unless it is `signed`."""

    start: float
    units: str = ""
    meaning: str = ""
    signed: bool = False


class Parameter(NamedTuple):
    """What a model declares about one parameter."""

    field: str
    units: str = ""
    meaning: str = ""
    sign: str = "any"

    def admits(self, value: Any) -> Any:
        """Whether finite values have the right sign, elementwise."""
        return value > 0 if self.sign == "positive" else (value >= 0) | (self.sign == "any")


class Reduction(NamedTuple):
    """A smaller model that stands for a full one, and the start that matches the full model's."""

    model: "Model"
    start: Mapping[str, Scalar]
    exact: bool = False


def parameter(
    default: float, units: str = "", meaning: str = "", *, sign: str = "non-negative", name: str | None = None
) -> Any:
    """Declare a parameter of a model class.

    `sign` is "positive", "non-negative" or "any". `name` is what users call it, where that cannot be the field's
    name, as with `lambda`. A plain field such as `b: float = 1.2` is a parameter too, of any sign.
    """
    if sign not in ("positive", "non-negative", "any"):
        raise unknown("sign", sign, ("positive", "non-negative", "any"))
    return eqx.field(default=default, metadata={"name": name, "about": (units, meaning, sign)})


def switch(default: str, *choices: str) -> Any:
    """Declare a field that picks one of several forms of an equation."""
    return eqx.field(default=default, static=True, kw_only=True, metadata={"choices": choices})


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
    """

    name: ClassVar[str] = ""
    source: ClassVar[str] = ""
    time_unit: ClassVar[str] = ""
    states: ClassVar[Mapping[str, State | float]] = {}
    derived_units: ClassVar[Mapping[str, str]] = {}
    # The words for derived quantities and sweep fields that are integer codes.
    categories: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # Derived quantities whose least value on the attractor a sweep reports, as NAME_min.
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
        return functools.reduce(lambda a, b: minimum(a, b, self.minimum, self.sharpness), values)

    def max(self, *values: Scalar) -> Scalar:
        """The maximum, likewise."""
        return -self.min(*(-value for value in values))

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The value of each parameter, by name. It is a copy: `replace` is the way to change one."""
        return _Copy({name: getattr(self, about.field) for name, about in parameters_of(self).items()})

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some parameters or switches changed. Traced values are welcome."""
        fields = {name: about.field for name, about in parameters_of(self).items()}
        fields |= {name: name for name in switches_of(self)}
        for name in changes.keys() - fields:
            if name in self.states or (name.endswith("0") and name[:-1] in self.states):
                raise InputError(f"{name!r} is a start, not a parameter. Give it with init (--init STATE=VALUE).")
            raise unknown("parameter", name, fields)
        return dataclasses.replace(self, **{fields[name]: value for name, value in changes.items()})

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "choices" in field.metadata and getattr(self, field.name) not in field.metadata["choices"]:
                raise unknown(field.name, getattr(self, field.name), field.metadata["choices"])
        if not isinstance(self.sharpness, int | float) or finite("sharpness", self.sharpness) < 1:
            raise InputError(f"sharpness must be a number, at least 1, but is {self.sharpness!r}. The default is 20.")
        for name, about in parameters_of(self).items():
            value = getattr(self, about.field)
            if isinstance(value, jax.core.Tracer):
                continue
            # Python floats keep their 64 bits under any JAX setting, and make 2 and 2.0 one compiled program.
            number = finite(f"The parameter {name}", value)
            object.__setattr__(self, about.field, number)
            if not about.admits(number):
                meaning = f" ({about.meaning})" if about.meaning else ""
                raise InputError(f"The parameter {name}{meaning} must be {about.sign}, but is {number:g}.")


def parameters_of(model: Model) -> dict[str, Parameter]:
    """What the model declares about each parameter, by name."""
    return {
        field.metadata.get("name") or field.name: Parameter(field.name, *field.metadata.get("about", ()))
        for field in dataclasses.fields(model)
        if not field.metadata.get("static")
    }


def switches_of(model: Model) -> dict[str, Any]:
    """The value of each field that is not a parameter."""
    return {f.name: getattr(model, f.name) for f in dataclasses.fields(model) if f.metadata.get("static")}


def states_of(model: Model) -> dict[str, State]:
    """What the model declares about each state, by name."""
    return {name: s if isinstance(s, State) else State(float(s)) for name, s in model.states.items()}


def name_of(model: Model) -> str:
    """The model's name; a subclass that gives none does not borrow its parent's."""
    return vars(type(model)).get("name") or type(model).__name__


def usual_values(model: Model) -> list[float]:
    """The default of each start and then of each parameter, or 1 where the class gives none."""
    defaults = [field.default for field in dataclasses.fields(model) if not field.metadata.get("static")]
    values = [*(state.start for state in states_of(model).values()), *defaults]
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
