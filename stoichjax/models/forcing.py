"""Whether a model depends on the time, and whether it does so with the period that it declares."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.models import methods
from stoichjax.models.base import Model, Scalar, Values, events_of, inputs_of, name_of, parameter_arrays, usual_values
from stoichjax.models.indices import joined
from stoichjax.models.schedule import events_reading, period_of
from stoichjax.models.symbolic import equations, periodicity
from stoichjax.models.symbolic.equations import Equations
from stoichjax.models.symbolic.evaluation import evaluate
from stoichjax.models.symbolic.graph import ancestors
from stoichjax.runtime import float64

_PHASES, _LAPS = 32, (0, 1, 4, 30, 200)  # at which formulas that cannot be looked into are sampled
_SLACK = 1e-3  # of their range, for each lap; it lets a period or pi be written to a few digits
_FACTORS = (1e-12, 1.0, 1e12)  # of the start, at which an event that does nothing is tried
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and share no period with a forcing


def is_autonomous(model: Model) -> bool:
    """Whether, in the long run, nothing depends on the time."""
    return not equations.equations_of(model).uses_time and all(event.every is None for event in events_of(model))


def require_autonomous(model: Model, analysis: str) -> None:
    """Refuse a forced model for an analysis that has no meaning under forcing."""
    if not is_autonomous(model):
        raise InputError(
            f"{analysis} needs an autonomous model, but the equations of {name_of(model)} use t, or it has events "
            "that repeat. Remove the forcing, or use simulate."
        )


def require_period(model: Model) -> None:
    """Refuse a forced model that has no long run at any parameters, for an analysis of its attractors."""
    needs = f"This analysis needs an autonomous model or a periodic forcing, but {name_of(model)}"
    for name, table in inputs_of(model).items():
        if table.repeat is None and _is_read_for_ever(model, name):
            span = f"from t = {table.times[0]:g} to {table.times[-1]:g}"
            raise InputError(f"{needs} has the input {name}, with values only {span}. Give it repeat, or use simulate.")
    if model.forcing_period() is None and not any(each.repeat for each in inputs_of(model).values()) and _timed(model):
        raise InputError(f"{needs} uses t and gives no forcing_period. Add one to the model, or use simulate.")
    if any(not _Check.of(graph).is_blind.equals(False) for graph in _timed(model)) and _is_sampled(model):
        warnings.warn(
            f"{name_of(model)} passes t through a function that cannot be looked into, so its forcing_period is "
            "checked only at sample times. Make sure that no rare pulse or late change breaks that period.",
            StoichWarning,
            stacklevel=2,
        )


def repeats(model: Model, period: Scalar | None = None) -> Any:
    """Whether the rates and the repeating events have `period`, by default the model's own. Traceable.

    It is the constant True if no formula uses the time. Where there is no period it is true too, as nothing is claimed.
    """
    period, graphs = period_of(model) if period is None else period, _timed(model)
    if period is None or not graphs:
        return True
    found = [_Check.of(graph).repeats(_inputs(model, period)) for graph in graphs]
    return functools.reduce(jnp.logical_and, found, period > 0) | jnp.isnan(period)


def is_inert(model: Model, start: Values) -> Any:
    """Whether a forcing does nothing at the model's parameters, as with an amplitude of 0. Traceable.

    Then any time is a period, and the repeating events leave states of any size as they are.
    """
    period = period_of(model)
    found = [repeats(model, share * period) for share in (_GOLDEN, _GOLDEN**0.5)]  # type: ignore[operator]
    for k in (k for k, event in enumerate(events_of(model)) if event.every is not None):
        for factor in _FACTORS:
            state = tuple(factor * jnp.where(x == 0, 1, x) for x in start)
            found += [jnp.all(new == old) for new, old in zip(equations.after_event(model, k, 0.0, state), state)]
    return functools.reduce(jnp.logical_and, found)


@float64()
def check_forcing(model: Model) -> None:
    """Refuse a period that the formulas do not have at the model's parameters: its laps would give wrong answers."""
    if not repeats(model):
        raise InputError(
            f"The equations of {name_of(model)} do not repeat after {float(period_of(model) or 0):g}, the period of "
            "its forcing. Give forcing_period as a formula of the same parameters. A trend, a single pulse or a "
            "lasting change has no period: use simulate."
        )


def _is_read_for_ever(model: Model, name: str) -> bool:
    """An input is not, if only events at listed times read it."""
    events = events_reading(model, name)
    return events is None or any(event.every is not None for event in events)


def _timed(model: Model) -> list[Equations]:
    """The graphs that use the time, among those of the rates and of the repeating events."""
    recurring = [graph for graph, event in zip(equations.jumps_of(model), events_of(model)) if event.every is not None]
    return [graph for graph in (equations.equations_of(model), *recurring) if graph.uses_time]


def _inputs(model: Model, period: Scalar) -> list[Any]:
    """Those of a graph, with a state at which to sample, and then the period."""
    state = [x or 0.5 for x in usual_values(model)[: len(model.states)]]
    values = (*equations.inputs_at(model, 0.0, methods.split(model, np.array(state))), period)
    return [jax.lax.stop_gradient(jnp.asarray(value, float)) for value in values]


def _is_sampled(model: Model) -> bool:
    """Whether `repeats` rests on samples. For traced parameters that cannot be told, and it may."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in parameter_arrays(model)):
        return True
    with jax.core.eval_context(), float64():
        inputs = _inputs(model, period_of(model))
        return any(_Check.of(graph).verdicts(inputs)[1] for graph in _timed(model))


class _Check:
    """The check of one graph."""

    def __init__(self, graph: Equations) -> None:
        self._written, time = graph.written, graph.inputs[0]
        period = time.graph.input(len(graph.inputs), time.dtype, None)
        self._holds, self.is_blind = periodicity.proof(self._written, period)
        self.verdicts, self.repeats = jax.jit(self._verdicts), jax.jit(self._repeats)

    @staticmethod
    @functools.lru_cache(equations.KEPT)
    def of(graph: Equations) -> "_Check":
        return _Check(graph)

    def _verdicts(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        """Whether the formulas show that they repeat, and whether samples must tell instead."""
        values = evaluate(ancestors([self._holds, self.is_blind]), inputs, {})
        holds = jnp.asarray(values[self._holds])
        return holds, ~holds & values[self.is_blind]

    def _repeats(self, inputs: Sequence[Any]) -> Any:
        holds, needs_samples = self._verdicts(inputs)
        return holds if self.is_blind.equals(False) else holds | (needs_samples & self._sampled(inputs, needs_samples))

    def _sampled(self, inputs: Sequence[Any], wanted: Any) -> Any:
        """Whether the outputs agree in several laps at each of some phases. Unless `wanted`, that costs nothing."""
        nodes, period = ancestors(self._written), inputs[-1]

        def compare(carry: Any) -> Any:
            k, first, low, high, worst = carry
            lap = jnp.asarray(np.array(_LAPS), period.dtype)[k % len(_LAPS)]
            phase = ((k // len(_LAPS) + 1).astype(period.dtype) * _GOLDEN) % 1
            values = evaluate(nodes, [period * (lap + phase), *inputs[1:]], {})
            now = joined([values[node] for node in self._written])
            first = jnp.where(lap == 0, now, first)
            miss = (jnp.abs(now - first) - 1e4 * jnp.finfo(now.dtype).eps * jnp.abs(first)) / jnp.maximum(lap, 1)
            return k + 1, first, jnp.fmin(low, first), jnp.fmax(high, first), jnp.fmax(worst, miss)

        zeros = jnp.zeros(sum(math.prod(node.shape) for node in self._written), period.dtype)
        *_, low, high, worst = jax.lax.while_loop(
            lambda carry: wanted & (carry[0] < _PHASES * len(_LAPS)),
            compare,
            (jnp.int32(0), zeros, zeros + jnp.inf, zeros - jnp.inf, zeros),
        )
        return ~jnp.any(worst > _SLACK * (high - low))
