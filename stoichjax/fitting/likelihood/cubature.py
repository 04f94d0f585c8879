"""The cubature Kalman filter of one series, which integrates the hidden states out. Runs in a kernel.

What is known of the state is a normal distribution of the densities' logarithms. Between sampling times, 2n points
that have its mean and covariance follow the model's equations by the one stepper, and the noise is added at Gauss's
nodes. docs/methods/fitting.md has the mathematics.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.fitting.likelihood.error_models import link_of
from stoichjax.fitting.likelihood.marginal import marginal
from stoichjax.fitting.likelihood.trajectories import Wanted, inputs_in, means_of, pushed
from stoichjax.models.base import Model, Values, events_of, state_variables
from stoichjax.models.indices import as_elements
from stoichjax.models.inspect import feasible
from stoichjax.models.methods import sigmas
from stoichjax.models.structure import signed_states
from stoichjax.models.symbolic.equations import domain_of
from stoichjax.solve.coordinates import RUN_OUT, decode, either, encode, logarithm
from stoichjax.solve.linear import choose, times
from stoichjax.solve.options import Settings
from stoichjax.solve.stepper import control, loop
from stoichjax.solve.trajectory import onward

_NODES, _WEIGHTS = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5), (5 / 18, 8 / 18, 5 / 18)  # Gauss's rule of order 6
_JITTER = 1e-13  # a variance that every state has, so that the covariance has a root with a derivative
_WIDEST = 50.0  # between the logarithms of two points; more means that a density ran out at one of them
_HALVINGS = 30  # of a move that leaves the model's domain


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Filtering:
    wanted: Wanted
    sigmas: tuple[int, ...]  # the place of each variable's sigma in a row of inputs
    censored: tuple[bool, ...]  # whether each variable has any such value


class Ticks(NamedTuple):
    """Sorted times, at each of which a variable is measured at most once."""

    t: Any
    parts: Any  # into how many steps of the noise the time since the last is cut; 0 if there is none
    asked: Any  # this and the rest are (ticks, variables)
    value: Any
    side: Any
    spread: Any


class Tank(NamedTuple):
    """One series at one point. For many, each field has one more axis in front."""

    row: Any  # all its inputs
    applies: Any
    t_start: Any
    lead: Any  # the start is as uncertain as the strongest noise makes a state in this time
    slack: Any  # more noise for every density, as a variance for each unit of time, which eases the search
    ticks: Ticks


class Belief(NamedTuple):
    mean: Any
    covariance: Any
    transition: Any  # the regression of the state on that at the last tick; None unless it is to be smoothed


class _Progress(NamedTuple):
    t: Array
    h: Array
    steps: Array


def in_logs(model: Model) -> Values:
    return tuple(not signed for signed in signed_states(model))


def to_solver(model: Model, settings: Settings, z: Values) -> tuple[Values, Values]:
    """The stepper's coordinates, and `logged`. Without events it follows a density that is zero as it is."""
    if not settings.zeros or events_of(model):
        return z, in_logs(model)
    logged = tuple(log and v > RUN_OUT / 2 for v, log in zip(z, in_logs(model)))
    return tuple(either(log, jnp.where(own, v, 0.0), v) for v, log, own in zip(z, in_logs(model), logged)), logged


def from_solver(model: Model, z: Values, logged: Values) -> Array:
    parts = zip(z, in_logs(model), logged)
    return jnp.stack([either(own, v, logarithm(jnp.maximum(v, 0.0))) if log else v for v, log, own in parts])


def links_at(model: Model, wanted: Wanted, factors: Any, t: Any, z: Array) -> list[Any]:
    means = means_of(model, wanted, factors, t, decode(model, tuple(z), in_logs(model)))
    return [link_of(kind, mean, jnp) for kind, mean in zip(wanted.errors, means)]


def sigmas_of(model: Model) -> Values:
    """The sigma of the noise of each element, which is a plain 0 where there is none."""
    return as_elements(
        each.assigned(None, each.indices, own) for each, own in zip(state_variables(model), sigmas(model))
    )


def strengths_of(model: Model) -> Array:
    """The variance that the noise adds to each logarithm in a unit of time."""
    return jnp.stack([jnp.asarray(sigma, float) ** 2 for sigma in sigmas_of(model)])


def first_belief(model: Model, start: Values, lead: Any) -> Belief:
    mean = jnp.stack(encode(model, start, zeros=False)[0]) * jnp.where(feasible(model, start), 1, jnp.nan)
    variance = lead * strengths_of(model).max() * jnp.where(np.array(in_logs(model)), 1.0, mean**2)
    return Belief(mean, variance * np.eye(len(start)), None)


def terms(model: Model, settings: Settings, filtering: Filtering, tank: Tank) -> Any:
    """For each tick and variable, its cost, its forecast and the logarithm of that's scatter. Then their slopes by
    each moving input, and the steps that one point took."""

    def solve(row: Any) -> Any:
        return _filtered(model, settings, filtering, tank._replace(row=row), smoothing=False)

    return pushed(model, solve, tank.row, filtering.wanted.moving)


def beliefs(model: Model, settings: Settings, filtering: Filtering, tank: Tank) -> tuple[Belief, Belief]:
    """At each tick, before its measurements and after them."""
    return _filtered(model, settings, filtering, tank, smoothing=True)[0]


def moments(model: Model, settings: Settings, filtering: Filtering, row: Any, t: Any, belief: Belief) -> Any:
    """The mean and the variance of each variable's link."""
    model, _, factors = inputs_in(model, row)
    _, links = _probed(model, belief, lambda z: jnp.stack(links_at(model, filtering.wanted, factors, t, z)))
    return links.mean(axis=0), ((links - links.mean(axis=0)) ** 2).mean(axis=0)


def _filtered(model: Model, settings: Settings, filtering: Filtering, tank: Tank, smoothing: bool) -> Any:
    wanted = filtering.wanted
    model, start, factors = inputs_in(model, tank.row, wanted.formulas, tank.applies)
    first, strengths = first_belief(model, start, tank.lead), strengths_of(model)
    t = jnp.asarray(tank.t_start, first.mean.dtype)
    h = control.first_size(model, t, *to_solver(model, settings, tuple(first.mean)))

    def on_to(carry: Any, tick: Ticks) -> Any:
        belief, progress = carry
        belief = belief._replace(transition=jnp.eye(len(start)) if smoothing else None)
        before, progress = _forecast(model, settings, strengths, tank.slack, belief, progress, tick)
        belief, found = before._replace(transition=None), []
        for v, kind in enumerate(wanted.errors):
            offsets, links = _probed(model, belief, lambda z, v=v: links_at(model, wanted, factors, tick.t, z)[v])  # type: ignore[misc]
            mean, side = links.mean(), tick.side[v] if filtering.censored[v] else np.zeros(())
            sigma = tank.row[filtering.sigmas[v]] * tick.spread[v]
            seen = marginal(kind, tick.value[v], side, mean, ((links - mean) ** 2).mean(), sigma)
            cross = (offsets * (links - mean)[:, None]).mean(axis=0)
            moved = belief.mean + _within(model, belief.mean, cross * seen.score)
            updated = Belief(moved, belief.covariance - seen.information * cross * cross[:, None], None)
            belief = choose(tick.asked[v], updated, belief)
            found.append(jnp.where(tick.asked[v], jnp.stack([seen.cost, mean, jnp.log(seen.scatter)]), 0.0))
        return (belief, progress), (before, belief) if smoothing else jnp.stack(found)

    (_, last), found = jax.lax.scan(on_to, (first, _Progress(t, h, jnp.int32(0))), tank.ticks)
    return found, last.steps


def _forecast(
    model: Model, settings: Settings, strengths: Array, slack: Any, belief: Belief, progress: _Progress, tick: Ticks
) -> tuple[Belief, _Progress]:
    """On to the next tick, in legs that end on each node and then on the tick itself."""
    begin, width = progress.t, (tick.t - progress.t) / jnp.maximum(tick.parts, 1)
    last, logs = len(_NODES) * tick.parts, np.array(in_logs(model))

    def leg(carry: Any) -> Any:
        k, belief, progress = carry
        part, node = k // len(_NODES), k % len(_NODES) == np.arange(len(_NODES))
        end = jnp.where(k < last, begin + (part + (node * np.array(_NODES)).sum()) * width, tick.t)
        share = jnp.where(k < last, (node * np.array(_WEIGHTS)).sum() * width, 0.0)
        (mean, covariance, transition), progress = _carried(model, settings, belief, progress, end)
        second = jnp.where(logs, 1.0, mean**2 + (covariance * np.eye(len(logs))).sum(axis=0))
        gained = share * (strengths + slack) * second * np.eye(len(logs))
        return k + 1, Belief(mean - share * strengths * logs / 2, covariance + gained, transition), progress

    return jax.lax.while_loop(lambda carry: (carry[0] <= last) & (last > 0), leg, (jnp.int32(0), belief, progress))[1:]


def _carried(model: Model, settings: Settings, belief: Belief, progress: _Progress, end: Any) -> Any:
    """The belief after following the equations alone. Points take turns, so the program holds the stepper once."""
    n, root = len(belief.mean), _root(model, belief)
    reach = np.where(in_logs(model), _WIDEST, np.inf)

    def follow(carry: Any) -> Any:
        j, reference, total, products, slopes, after = carry
        direction = jnp.where(j // 2 == np.arange(n), jnp.where(j % 2 == 0, 1.0, -1.0), 0.0)
        point = belief.mean + _within(model, belief.mean, math.sqrt(n) * times(root, direction))
        z, logged = to_solver(model, settings, tuple(point))
        phase = jnp.where(jnp.isfinite(point).all(), loop.ARRIVED, loop.STUCK).astype(np.int32)
        leaving = loop.Integrator(progress.t, z, progress.h, phase, progress.steps, jnp.bool_(False))
        ended, state = onward(model, leaving, logged, end, settings, rough=True)
        point = from_solver(model, ended.z, logged) + jax.lax.stop_gradient(0 * state[0])  # NaN if it gave up
        reference = jnp.where(j == 0, point, reference)
        d = jnp.clip(point - reference, -reach, reach)
        slopes = None if slopes is None else slopes + d[:, None] * direction / (2 * math.sqrt(n))
        after = _Progress(end, jnp.where(j == 0, ended.h, after.h), jnp.maximum(ended.steps, after.steps))
        return j + 1, reference, total + d, products + d * d[:, None], slopes, after

    zero, blank = jnp.zeros(n), jnp.zeros((n, n))
    first = jnp.int32(0), zero, zero, blank, None if belief.transition is None else blank, progress
    _, reference, total, products, slopes, after = jax.lax.while_loop(lambda carry: carry[0] < 2 * n, follow, first)
    shift = total / (2 * n)
    transition = None if slopes is None else times(slopes, _solved(root, belief.transition))
    return Belief(reference + shift, products / (2 * n) - shift * shift[:, None], transition), after


def _probed(model: Model, belief: Belief, function: Callable[[Array], Any]) -> tuple[Array, Array]:
    """The 2n points as offsets from the mean, and the function at each."""
    columns = math.sqrt(len(belief.mean)) * _root(model, belief).T
    offsets = jax.vmap(functools.partial(_within, model, belief.mean))(jnp.concatenate([columns, -columns]))
    return offsets, jax.vmap(function)(belief.mean + offsets)


def _root(model: Model, belief: Belief) -> Array:
    """Cholesky's factor of the covariance."""
    least = _JITTER * jnp.where(np.array(in_logs(model)), 1.0, belief.mean**2 + 1e-100)
    rest, columns, place = belief.covariance, [], np.arange(len(least))
    for j in place.tolist():
        pivot = jnp.sqrt(jnp.maximum(rest[j, j], 0.0) + least[j])
        columns.append(jnp.where(place > j, rest[j] / pivot, jnp.where(place == j, pivot, 0.0)))
        rest = rest - columns[-1] * columns[-1][:, None]
    return jnp.stack(columns, axis=1)


def _solved(lower: Array, right: Array) -> Array:
    rows: list[Array] = []
    for j in range(len(lower)):
        rows.append((right[j] - sum(lower[j, k] * row for k, row in enumerate(rows))) / lower[j, j])
    return jnp.stack(rows)


def _within(model: Model, origin: Array, move: Array) -> Array:
    """`move`, halved as often as it takes to end in the model's domain."""
    if not domain_of(model).outputs:
        return move
    held, at, by = jax.lax.stop_gradient((model, origin, move))

    def is_outside(share: Array) -> Array:
        return ~control.in_domain(held, tuple(at + share * by), in_logs(model)) & (share > 0.5**_HALVINGS)

    return move * jax.lax.while_loop(is_outside, lambda share: share / 2, jnp.ones((), move.dtype))
