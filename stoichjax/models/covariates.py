"""A model in which some parameters or inputs follow measured values, with a table for each series of an experiment."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.models import marks
from stoichjax.models.base import Model, Scalar, Values, events_of, inputs_of, name_of, parameters_of
from stoichjax.models.inspect import with_values
from stoichjax.models.runtime_classes import make_class
from stoichjax.models.timing import Event, interpolated

SERIES = "series number"  # the name of the added parameter, which no model can have
_DECLARED = ("source", "time_unit", "states", "derived_units", "categories", "watched", "timed_by", "stiff", "labels")


def with_covariates(model: Model, tables: Mapping[str, Sequence[tuple[Any, Any]]]) -> Model:
    """`model`, with one more parameter that says which series it is, counted from 0.

    `tables` holds the times and values of each series, for each name. A covariate is linear between its times, and
    level beyond them.
    """
    return _class_of(model, tables)()


def _class_of(model: Model, tables: Mapping[str, Sequence[tuple[Any, Any]]]) -> type[Model]:
    covariates = {name: _Covariate(series) for name, series in tables.items()}
    parameters = {
        name: {"default": model.parameters[name], **about._asdict()} for name, about in parameters_of(model).items()
    }
    parameters = {name: {k: v for k, v in about.items() if k != "field"} for name, about in parameters.items()}
    attributes = {key: getattr(type(model), key) for key in _DECLARED} | {"name": name_of(model)}
    attributes["inputs"] = {name: each for name, each in inputs_of(model).items() if name not in tables}
    attributes |= {"_inner": staticmethod(lambda: model), "_covariates": covariates}
    return make_class(_Varying, (_class_of, (model, tables)), parameters | {SERIES: {"default": 0.0}}, attributes)


class _Covariate:
    """All series in one table, each between two knots that no time reaches."""

    def __init__(self, series: Sequence[tuple[Any, Any]]) -> None:
        far = 1e15
        times = [np.concatenate([[-far], times, [far]]) for times, _ in series]
        self._times, self._values = np.concatenate(times), np.concatenate([np.pad(v, 1, "edge") for _, v in series])
        self._bounds = np.cumsum([0, *map(len, times)], dtype=np.int32)

    def __call__(self, number: Scalar, t: Scalar) -> Scalar:
        t, bounds, k = jnp.asarray(t, jnp.result_type(float, t)), jnp.asarray(self._bounds), jnp.asarray(number, int)
        piece = segment_of(jnp.asarray(self._times, t.dtype), t, bounds[k], bounds[k + 1] - 1) - 1
        return interpolated(self._times, self._values, "linear", piece, t)


@functools.partial(marks.marked, marks.SEARCH)
def segment_of(knots: Any, t: Scalar, low: Any, high: Any) -> Any:
    """The first knot after `t`, from `low` to `high`."""

    def halve(ends: Any) -> Any:
        middle = (ends[0] + ends[1]) // 2
        return jnp.where(knots[middle] <= t, middle, ends[0]), jnp.where(knots[middle] <= t, ends[1], middle)

    return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, (low, high))[1]


class _Varying(Model):
    _inner: ClassVar[Any]
    _covariates: ClassVar[Mapping[str, _Covariate]]

    def _at(self, t: Scalar | None) -> Model:
        """The model as it is at time `t`; with None, its covariates are the plain parameters."""
        values = dict(self.parameters)
        now = {name: functools.partial(each, values[SERIES]) for name, each in self._covariates.items()}
        del values[SERIES]
        model = with_values(self._inner(), values | {n: now[n](t) for n in now if n in values and t is not None})
        if replaced := {name: each for name, each in now.items() if name not in values}:
            object.__setattr__(model, "inputs", {**model.inputs, **replaced})
        return model

    def rhs(self, t: Scalar, state: Values) -> Values:
        return self._at(t).rhs(t, state)

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return self._at(t).derived(t, state)

    def domain(self, state: Values) -> dict[str, Scalar]:
        return self._at(None).domain(state)

    def events(self) -> list[Event]:
        def changes(k: int, t: Scalar, state: Values) -> Any:
            return events_of(self._at(t))[k].set(t, state)

        plain = events_of(self._at(None))
        return [
            Event(set=functools.partial(changes, k), every=e.every, first=e.first, at=e.at) for k, e in enumerate(plain)
        ]
