"""A model in which some parameters or inputs follow measured values, with a table for each series of an experiment."""

import dataclasses
import functools
import inspect
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.models import marks
from stoichjax.models.base import (
    Model,
    Reduction,
    Scalar,
    Values,
    declared_states,
    events_of,
    inputs_of,
    name_of,
    parameter_arrays,
    switches_of,
)
from stoichjax.models.declarations import declared_parameters, indices_of
from stoichjax.models.indices import split_key
from stoichjax.models.inspect import with_values
from stoichjax.models.runtime_classes import make_class
from stoichjax.models.timing import Event, clock_of, interpolated

SERIES = "series number"  # the name of the added parameter, which no model can have

Tables = Mapping[str, Sequence[tuple[Any, Any]]]  # for each name, the times and values of each series


def with_covariates(model: Model, tables: Tables, stepped: Collection[str] = ()) -> Model:
    """`model`, with one more parameter that says which series it is, counted from 0.

    A covariate is linear between its times, unless it is `stepped`, and level beyond them.
    """
    return _class_of(model, tables, stepped)()


def _class_of(model: Model, tables: Tables, stepped: Collection[str] = ()) -> type[Model]:
    covariates = {name: _Covariate(each, "step" if name in stepped else "linear") for name, each in tables.items()}
    parameters = {
        each.name: dict(zip(("default", "units", "meaning", "sign", "index"), (value, *about[1:], ",".join(each.dims))))
        for (each, about), value in zip(declared_parameters(model).items(), parameter_arrays(model))
    }
    # Whatever the model's class has and the wrapper does not define is passed on, so no hook needs to be named here.
    own = {*vars(_Varying), "parameters", *(field.name for field in dataclasses.fields(model))}
    attributes = {name: _passed_on(model, name) for name in dir(type(model)) if name[0] != "_" and name not in own}
    attributes |= {"name": name_of(model), "__doc__": type(model).__doc__, "_clock": clock_of(model)}
    attributes["states"] = {key: _started_by_the_model(state) for key, state in declared_states(model).items()}
    attributes["inputs"] = {name: each for name, each in inputs_of(model).items() if name not in tables}
    attributes |= {"_given": staticmethod(lambda: (model, tables, stepped)), "_covariates": covariates}
    switches = {name: value for name, value in switches_of(model).items() if name not in indices_of(model)}
    recipe = _class_of, (model, tables, stepped)
    return make_class(_Varying, recipe, parameters | {SERIES: {"default": 0.0}}, attributes, switches)


def _started_by_the_model(state: Any) -> Any:
    """A start that is a formula is given the model itself, and not its wrapper."""
    if not callable(getattr(state, "start", None)):
        return state
    return state._replace(start=lambda wrapper: state.start(wrapper._at(None)))


def _passed_on(model: Model, name: str) -> Any:
    """The wrapper's attribute for one of the model. A method whose first argument is the time sees the covariates."""
    declared, member = inspect.getattr_static(type(model), name), getattr(type(model), name)
    if isinstance(declared, property):
        return property(lambda self: getattr(self._at(None), name))
    if isinstance(declared, staticmethod) or not inspect.isfunction(member):
        return staticmethod(member) if inspect.isfunction(member) else member
    takes_time = list(inspect.signature(getattr(Model, name, member)).parameters)[1:2] == ["t"]

    @functools.wraps(member)
    def method(self: _Varying, *arguments: Any, **named: Any) -> Any:
        t = (arguments[0] if arguments else named.get("t")) if takes_time else None
        return getattr(self._at(t), name)(*arguments, **named)

    return method


class _Covariate:
    """All series in one table, each between two knots that no time reaches."""

    def __init__(self, series: Sequence[tuple[Any, Any]], between: str) -> None:
        self._between, far = between, 1e15
        times = [np.concatenate([[-far], times, [far]]) for times, _ in series]
        self._times, self._values = np.concatenate(times), np.concatenate([np.pad(v, 1, "edge") for _, v in series])
        self._bounds = np.cumsum([0, *map(len, times)], dtype=np.int32)

    def __call__(self, number: Scalar, t: Scalar) -> Scalar:
        t, bounds, k = jnp.asarray(t, jnp.result_type(float, t)), jnp.asarray(self._bounds), jnp.asarray(number, int)
        piece = segment_of(jnp.asarray(self._times, t.dtype), t, bounds[k], bounds[k + 1] - 1) - 1
        return interpolated(self._times, self._values, self._between, piece, t)


@functools.partial(marks.marked, marks.SEARCH)
def segment_of(knots: Any, t: Scalar, low: Any, high: Any) -> Any:
    """The first knot after `t`, from `low` to `high`."""

    def halve(ends: Any) -> Any:
        middle = (ends[0] + ends[1]) // 2
        return jnp.where(knots[middle] <= t, middle, ends[0]), jnp.where(knots[middle] <= t, ends[1], middle)

    return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, (low, high))[1]


class _Varying(Model):
    _given: ClassVar[Callable[[], tuple[Model, Tables, Collection[str]]]]
    _covariates: ClassVar[Mapping[str, _Covariate]]

    def _at(self, t: Scalar | None) -> Model:
        """The model as it is at time `t`; with None, its covariates are the plain parameters."""
        values = dict(zip((each.name for each in declared_parameters(self)), parameter_arrays(self)))
        now = {name: functools.partial(each, values[SERIES]) for name, each in self._covariates.items()}
        del values[SERIES]
        changes = {name: now[name](t) for name in now if split_key(name)[0] in values and t is not None}
        model = with_values(type(self)._given()[0], values | changes)
        replaced: dict[str, Any] = {name: each for name, each in now.items() if split_key(name)[0] not in values}
        if replaced or "inputs" in vars(self):
            object.__setattr__(model, "inputs", ChainMap(replaced, self.inputs))  # type: ignore[arg-type]
        return model

    def replace(self, /, **changes: Any) -> Self:
        """A switch belongs to the model itself, which is wrapped anew."""
        if all(changes.get(name, value) == value for name, value in switches_of(self).items()):
            return super().replace(**changes)
        (_, tables, stepped), number = type(self)._given(), changes.pop(SERIES, self.parameters[SERIES])
        values = {name: value for name, value in self.parameters.items() if name != SERIES}
        changed = with_covariates(type(self)._given()[0].replace(**values).replace(**changes), tables, stepped)
        return changed.replace(**{SERIES: number})  # type: ignore[return-value]

    def reductions(self, start: Values) -> dict[str, Reduction]:
        """Each follows those of the covariates that it has. It was derived for constants, so it may not be exact."""
        (_, tables, stepped), found = type(self)._given(), {}
        for name, (model, reduced_start, _) in self._at(None).reductions(start).items():
            shared = {key: each for key, each in tables.items() if key in (*model.parameters, *inputs_of(model))}
            following = with_covariates(model, shared, stepped).replace(**{SERIES: self.parameters[SERIES]})
            found[name] = Reduction(following, reduced_start)
        return found

    def events(self) -> list[Event]:
        def changes(k: int, t: Scalar, state: Values) -> Any:
            return events_of(self._at(t))[k].set(t, state)

        plain = events_of(self._at(None))
        return [dataclasses.replace(event, set=functools.partial(changes, k)) for k, event in enumerate(plain)]
