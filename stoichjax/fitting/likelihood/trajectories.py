"""What the model predicts of each observed variable, and its derivatives, for many sets of parameters at once.

The program does not depend on the data, so a model compiles once for each choice of free and observed names.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.fitting.design.initial import Formulas, computed_starts
from stoichjax.fitting.likelihood.error_models import TINY, link_of
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model, Values
from stoichjax.models.declarations import parameters_of
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import is_large
from stoichjax.models.structure import signed_states
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import either, floored
from stoichjax.solve.engines import Engine
from stoichjax.solve.linear import choose, combine
from stoichjax.solve.options import Settings
from stoichjax.solve.packing import entry, flags_like
from stoichjax.solve.stepper import control, loop
from stoichjax.solve.trajectory import depart, onward

_TIMES_IN_A_BUDGET = 24
_STEPS_FOR_A_STOP = 4  # allowed beyond the budget


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Wanted:
    moving: tuple[int, ...]  # the places to differentiate by, in a row of parameters, starts and unit factors
    derived: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]  # for each variable, of the states and then of `derived`
    errors: tuple[str, ...]
    formulas: Formulas = ()
    stops: int = 0  # the knots of inputs and covariates, and the listed events


class Accuracy(NamedTuple):
    rtol: float
    atol: float
    steps: int  # the budget for each 24 output times

    def applied_to(self, settings: Settings, stops: int, times: int) -> Settings:
        steps = min(self.steps * budgets(times) + _STEPS_FOR_A_STOP * stops, 10**9)
        return dataclasses.replace(settings, rtol=self.rtol, atol=self.atol, max_steps=steps)


class Run(NamedTuple):
    """One solve. For many, each field has one more axis in front."""

    row: Any  # parameters, starts and unit factors
    applies: Any  # whether each formula gives a start of this series
    t_start: Any
    gain: Any  # the share of its way to each target by which the state is moved; 0 or None for no nudging
    times: Any
    asked: Any  # (times, variables)
    targets: Any  # (times, variables); NaN for none


class Flow(NamedTuple):
    links: list[np.ndarray]  # for each variable (runs, times); NaN from where a run failed, and 0 where not asked
    slopes: list[np.ndarray]  # for each variable (runs, times, directions)
    steps: np.ndarray  # of each run, for each 24 output times


def inputs_in(model: Model, row: Any, formulas: Formulas = (), applies: Any = None) -> tuple[Model, Values, Any]:
    """The model and the start of a row of inputs, and the rest of it, which begins with the unit factors."""
    size = len(parameters_of(model)) + len(model.states)
    model, start = unpack(model, row[:size])
    return model, computed_starts(model, start, formulas, applies), row[size:]


def means_of(model: Model, wanted: Wanted, factors: Any, t: Any, state: Values) -> list[Any]:
    """What a measurement of each variable would be without error."""
    found = equations.derived(model, t, floored(model, state)) if wanted.derived else {}
    used = np.any(wanted.weights, axis=0)[: len(model.states)]
    terms = [entry(state, state, i) if is_used else 0.0 for i, is_used in enumerate(used)]
    terms += [found[name] for name in wanted.derived]
    return [factor * combine(weights, terms) for factor, weights in zip(factors, wanted.weights)]


def links(model: Model, settings: Settings, wanted: Wanted, run: Run) -> Any:
    """The link of each variable at the sorted times of one run, and its number of steps. Forward-differentiable."""
    model, start, factors = inputs_in(model, run.row, wanted.formulas, run.applies)
    first, logged = depart(model, start, run.t_start, settings)

    def on_to(integrator: loop.Integrator, sampling: Any) -> Any:
        t, asked, targets = sampling
        integrator, state = onward(model, integrator, logged, t, settings, rough=True)
        z, means = integrator.z, means_of(model, wanted, factors, t, state)
        for v, mean in enumerate(means if run.gain is not None else ()):
            z = _nudged(model, z, logged, wanted.weights[v], wanted.errors[v], mean, factors[v], targets[v], run.gain)
        z = choose(control.in_domain(model, z, logged), z, integrator.z)
        # A derived quantity need not be finite at times when only others were measured.
        seen = [jnp.where(asked[v], link_of(kind, means[v], jnp), 0.0) for v, kind in enumerate(wanted.errors)]
        return integrator._replace(z=z), seen

    last, found = jax.lax.scan(on_to, first, (run.times, run.asked, run.targets))
    return found, last.steps


def can_nudge(model: Model, weights: tuple[float, ...]) -> bool:
    """Whether a variable says how to move the state: it is one state, or a sum of densities."""
    signed, used = signed_states(model), [k for k, weight in enumerate(weights) if weight]
    if not used or used[-1] >= len(signed):
        return False
    return (len(used) == 1 and signed[used[0]]) or all(weights[k] > 0 and not signed[k] for k in used)


def _nudged(
    model: Model, z: Values, logged: Values, weights: Any, error: str, mean: Any, factor: Any, target: Any, gain: Any
) -> Values:
    """The coordinates after moving one variable by the share `gain` of its way to `target`."""
    if not can_nudge(model, weights):
        return z
    moves, used = (gain > 0) & jnp.isfinite(target), flags_like(np.array(weights[: len(model.states)]) != 0, z)
    if any(weight and signed for weight, signed in zip(weights, signed_states(model))):
        shift = jnp.where(moves, gain * (target - mean) / factor, 0.0)
        return tuple(either(own, v + shift / sum(weights), v) for v, own in zip(z, used))
    moves &= mean > TINY**0.5
    ratio = jnp.where(moves, jnp.maximum(target, 0), 1.0) / jnp.where(moves, mean, 1.0)
    shift = gain * jnp.log(ratio) if error == "lognormal" else jnp.log(1 + gain * (ratio - 1))
    return tuple(
        v if own is False else either(own, either(log, v + shift, v * jnp.exp(shift)), v)
        for v, log, own in zip(z, logged, used)
    )


def with_slopes(model: Model, settings: Settings, wanted: Wanted, run: Run) -> Any:
    """`links`, with the derivatives after the values."""
    moving = wanted.moving or (0,)  # a kernel cannot fill a series with zeros, so it gets a slope that is dropped
    return pushed(model, lambda row: links(model, settings, wanted, run._replace(row=row)), run.row, moving)


def pushed(model: Model, function: Callable[[Any], Any], row: Any, moving: tuple[int, ...]) -> Any:
    """The first result of `function(row)`, its derivatives by the places `moving`, and the second result."""

    def solve(values: tuple[Array, ...]) -> Any:
        if is_large(model):  # its row stays whole, as its arrays do
            return function(row.at[np.array(moving)].set(jnp.stack(values)))
        changed = dict(zip(moving, values))
        return function([changed.get(k, x) for k, x in enumerate(row)])

    def push(direction: Array) -> Any:
        return jax.jvp(solve, (tuple(row[k] for k in moving),), (tuple(direction),), has_aux=True)

    return jax.vmap(push, out_axes=(None, 1, None))(jnp.eye(len(moving)))


def flows(model: Model, settings: Settings, wanted: Wanted, accuracy: Accuracy, runs: Run) -> Flow:
    count = runs.times.shape[1]
    runs = runs._replace(times=Series(runs.times), asked=Series(runs.asked), targets=Series(runs.targets))
    found, slopes, steps = Engine().map(
        with_slopes, model, accuracy.applied_to(settings, wanted.stops, count), runs, shared=(wanted,)
    )
    slopes = [each[:, :count, : len(wanted.moving)] for each in slopes]
    return Flow([each[:, :count] for each in found], slopes, steps / budgets(count))


def budgets(times: int) -> int:
    return math.ceil(times / _TIMES_IN_A_BUDGET)
