"""The audit of a verdict, apart from the search that reached it. It also gives the numbers that are reported.

From the claimed attractor the whole model runs plainly, with its events and nothing left out. The orbit must close,
and what is said to have died out must stay out. The mathematics is in docs/methods/settling.md.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Scalar, events_of, inputs_of
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import is_large, split
from stoichjax.models.schedule import period_of
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.models.symbolic import equations
from stoichjax.solve import invasion
from stoichjax.solve.coordinates import RUN_OUT, decode, field, floor_of, floored
from stoichjax.solve.linear import choose, diagonal
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.capture import rounding_of, stability
from stoichjax.solve.settle.measure import FADE, Orbit, Period, Settled, measure
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM, logged_of

_FRACTIONS = 12  # a declared period may be 2, 3, 4, 6 or 12 times the forcing's own
_FLOOR_FED = 0.65  # as a power of the floor: a little above the highest level to which a faint face is raised
_FAINT = 0.3  # likewise: far above its square root
_SAME_SWING = 0.05  # the share of its range by which a state may differ in a shorter period
_MOST_PARTS = 10_000  # into which a period is cut


class Audit(NamedTuple):
    """What the audit found. The numbers mean nothing unless the claim `holds`."""

    holds: Array
    may_invade: Array  # the run does not prove that the rare states decline, so their growth when rare must decide
    gone: Array
    peaks: Array  # or periods of the forcing, after which the orbit first closes
    repeats: Array  # how often it repeats in that time, where a part of the forcing has no effect
    period: Array  # the least; NaN if the model is at rest, as a forced one may be
    low: Array  # of each state, and then of each watched quantity
    high: Array
    mean: Array


def audit_row(model: Model, settings: Settings, row: Array, claim: Settled) -> Audit:
    return audit(unpack(model, row)[0], settings, claim)


def audit(model: Model, settings: Settings, claim: Settled) -> Audit:
    """The audit of a claimed equilibrium or cycle."""
    found = _of_cycle(model, settings, claim)
    if not settings.forced:
        at_rest = (_of_large_equilibrium if is_large(model) else _of_equilibrium)(model, settings, claim)
        found = choose(claim.outcome == CYCLE, found, at_rest)
    dead = found.gone & ~accumulators(model)
    low = jnp.where(jnp.append(dead, np.zeros(len(model.watched), bool)), 0, found.low)
    return found._replace(low=low, high=jnp.where(dead, 0, found.high), mean=jnp.where(dead, 0, found.mean))


def invades_row(model: Model, settings: Settings, row: Array, claim: Settled, period: Array) -> Array:
    return invades(unpack(model, row)[0], settings, claim, period)


def invades(model: Model, settings: Settings, claim: Settled, period: Array) -> Array:
    """Whether the states that are said to be dying out would grow from a trace, by more than the error of that rate."""
    rate, error = growth_on(model, settings, claim, period, rare_states(model, claim.orbit))
    return ~(rate <= error)


def growth_on(model: Model, settings: Settings, reached: Settled, period: Array, face: Array) -> tuple[Array, Array]:
    """The growth when rare of `face` on a member's attractor, and a bound on its error."""
    orbit, limits = reached.orbit, precision_of(period)
    logged, cycles = logged_of(model, orbit.logged, settings), settings.forced | (reached.outcome == CYCLE)
    period = orbit.peaks * period_of(model) if settings.forced else jnp.where(cycles, period, 1)
    on_cycle = invasion.growth_when_rare(model, settings, orbit.z, logged, face & cycles, period).rate
    if settings.forced:
        return on_cycle, 10 * settings.rtol / period
    at_rest = invasion.growth_when_rare(model, settings, orbit.z, logged, face & ~cycles).rate
    fastest = jnp.abs(at_rest) if is_large(model) else jnp.max(jnp.abs(diagonal(linearized(model, settings, orbit)[1])))
    rounding = limits.tightest * fastest
    return choose(cycles, (on_cycle, 10 * settings.rtol / period), (at_rest, rounding + floor_of(period) ** 0.5))


def rare_states(model: Model, orbit: Orbit) -> Array:
    """The densities that are said to be dying out. One that is exactly zero may stay so whatever its growth."""
    return orbit.gone & orbit.logged & (orbit.z > RUN_OUT / 2) & ~accumulators(model)


def has_collapsed(high: Array, high_before: Array) -> Array:
    """Which densities followed when their face was lowered. A top-up from outside would have held them up."""
    return (high <= high_before * math.exp(-FADE / 2)) | (high < floor_of(high) ** 0.5)


def is_at_floor(high: Array) -> Array:
    """Which pools are held up only by the floor, at which the equations are shown what has died out."""
    return high < floor_of(high) ** _FLOOR_FED


def is_same_orbit(lap: Period, other: Period, sizes: Array, counted: Array) -> Array:
    """Whether the means and maxima of two runs agree."""
    return jnp.all(~counted | (_apart(lap, other) <= 10 * precision_of(sizes).closure * sizes))


def has_same_swing(part: Period, lap: Period, sizes: Array, counted: Array) -> Array:
    """Whether a part of a lap has the means and maxima of the whole, judged by its range, however narrow that is."""
    swing = lap.high - lap.low[: len(sizes)]
    return jnp.all(~counted | (_apart(part, lap) <= _SAME_SWING * swing + precision_of(sizes).still / 4 * sizes))


def _apart(lap: Period, other: Period) -> Array:
    return jnp.maximum(jnp.abs(lap.mean - other.mean), jnp.abs(lap.high - other.high))


def is_at_rest(rates: Array, jacobian: Array, gone: Array) -> Array:
    """Whether each other state's rate is no more than a tiny move of them all, or the last of the `gone`, explains.

    Coordinates are relative ones, so a density that is tiny but still falling is not at rest.
    """
    limits, slopes = precision_of(rates), jnp.abs(jacobian)
    explained = jnp.sum(slopes * jnp.where(gone, 10, 10 * limits.still), axis=1)
    rounding = 1e3 * limits.eps * jnp.max(jnp.where(gone[:, None], 0, slopes)) + floor_of(rates) ** 0.9
    return jnp.all(gone | (jnp.abs(rates) <= explained + rounding))


def is_rounding(jacobian: Array) -> Array:
    """Which pools are held up by an inflow that would vanish if the other states were rounded otherwise."""
    turnover = -diagonal(jacobian)
    return (rounding_of(jacobian) > turnover) & (turnover > precision_of(jacobian).still * jnp.max(turnover))


def _of_cycle(model: Model, settings: Settings, claim: Settled) -> Audit:
    """One period. If any state was left out of the search, a second follows with those lowered to a trace."""
    orbit, limits, n = claim.orbit, precision_of(claim.tolerance), len(claim.orbit.z)
    adds_up = accumulators(model)
    left_out = (orbit.gone | orbit.forgotten) & ~adds_up
    # Under a sharp pulse, steps that are accurate enough are still too long for the cubics that find the extremes.
    rtol = jnp.maximum(claim.tolerance / 30, limits.tightest) if settings.forced else claim.tolerance
    parts = jnp.stack([jnp.int32(1), jnp.int32(1), *(_parts_of_period(model, settings, rtol))])

    def run(carry: Any) -> Any:
        """The passes share one program. Those after the second look for a shorter period."""
        count, z, peaks, before, lap, closes, repeats = carry
        part = jnp.sum(jnp.where(jnp.arange(len(parts)) == count, parts, 0), dtype=jnp.int32)
        shorter = count > 1
        wanted = closes & jnp.where(shorter, part > 1, (count == 0) | jnp.any(left_out))
        z = jnp.where(count == 1, jnp.where(wanted, lap.end - FADE * (left_out & orbit.logged), z), z)
        laps = jnp.where(wanted, jnp.where(shorter, peaks * part // 2, peaks), 0)
        new = measure(model, orbit._replace(z=z, peaks=laps), settings, rtol, limits.closure, part)
        closed = wanted & (new.gap <= limits.closure)
        compared = new, lap, orbit.sizes(lap.low[:n], lap.high), ~orbit.gone
        repeated = shorter & closed & is_same_orbit(*compared) & has_same_swing(*compared)
        times = jnp.where(repeated, jnp.round(lap.period / new.period), 1).astype(jnp.int32)
        kept = wanted & ~shorter
        before, lap = choose(kept, (choose(count == 0, new, lap), new), (before, lap))
        return count + 1, z, lap.peaks, before, lap, jnp.where(kept, closed, closes), jnp.maximum(repeats, times)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _blank(orbit.z, len(model.watched))))
    first = jnp.int32(0), orbit.z, orbit.peaks, blank, blank, claim.outcome == CYCLE, jnp.int32(1)
    passes = jnp.where(jnp.any(left_out) | (len(parts) > 2), len(parts), 1)
    _, z, peaks, before, lap, closes, repeats = jax.lax.while_loop(lambda c: c[0] < passes, run, first)

    density = ~np.array(signed_states(model))
    collapsed = pools.as_one(model, density & has_collapsed(lap.high, before.high))
    lost, sizes = orbit.gone | (orbit.forgotten & collapsed), orbit.sizes(lap.low[:n], lap.high)
    gone = lost | pools.as_one(model, pools.fed(model) & is_at_floor(lap.high))
    compared = ~(gone | pools.far_tail(model, z, orbit.logged))
    holds = (
        closes & jnp.all(collapsed | ~(orbit.gone & density) | adds_up) & is_same_orbit(lap, before, sizes, compared)
    )
    rests = settings.forced and jnp.all(~compared | (lap.high - lap.low[:n] <= limits.still * sizes))
    rare = rare_states(model, orbit._replace(gone=lost)) & (lap.end > RUN_OUT / 2)
    may_invade = ~(invasion.upper_bound(lap.end - z, rare) <= 0)
    period = jnp.where(rests, jnp.nan, lap.period / repeats)
    low, high = jnp.where(rests, jnp.append(lap.mean, lap.low[n:]), lap.low), jnp.where(rests, lap.mean, lap.high)
    return Audit(holds, may_invade, gone, peaks, repeats, period, low, high, lap.mean)


def _blank(z: Array, watched: int) -> Period:
    zero, none = jnp.zeros_like(z[0]), jnp.int32(0)
    return Period(zero, z, jnp.zeros(len(z) + watched, z.dtype), z, z, z, none, none, zero)


def _parts_of_period(model: Model, settings: Settings, like: Array) -> list[Array]:
    """For each forcing, into how many parts it cuts the common period. The orbit may follow that forcing alone."""
    if not settings.forced:
        return []
    declared = model.forcing_period()
    periods: list[Scalar] = [event.every for event in events_of(model) if event.every is not None]
    periods += [each.repeat for each in inputs_of(model).values() if each.repeat is not None]
    if declared is None and len(periods) == 1:
        return []
    periods += [] if declared is None else [declared / _FRACTIONS]
    counts = [jnp.round(jnp.asarray(period_of(model) / period, like.dtype)) for period in periods]
    return [jnp.where(count <= _MOST_PARTS, count, 1).astype(jnp.int32) for count in counts]


def linearized(model: Model, settings: Settings, point: Orbit) -> tuple[Array, Array]:
    """The rates and their Jacobian, for relative changes of the states."""
    logged, size = logged_of(model, point.logged, settings), point.sizes(point.z, point.z)
    unit = jnp.where(point.logged | (size == 0), 1, size)

    def rates(z: Array) -> tuple[Array, Array]:
        value = joined(field(model, jnp.zeros_like(z[0]), split(model, z), logged)) / unit
        return value, value

    jacobian, rate = jax.jacfwd(rates, has_aux=True)(point.z)
    counted = ~accumulators(model)
    return jnp.where(counted, rate, 0), jnp.where(counted[:, None], jacobian * unit, 0)


def _lives_on_the_gone(model: Model, state: Array, gone: Array, jacobian: Array) -> Array:
    """Which faint densities owe their inflow to the floor. Under quadratic deaths they rest far above it."""
    floor, lost = floor_of(state), gone & ~accumulators(model)
    more, less = (
        jnp.array(equations.rates(model, 0 * state[0], floored(model, tuple(jnp.where(lost, k * floor, state)))))
        for k in (2, 1)
    )
    return (state < floor**_FAINT) & (more - less > 0.1 * state * jnp.abs(diagonal(jacobian)))


def _of_equilibrium(model: Model, settings: Settings, claim: Settled) -> Audit:
    """The rates at the point, with the species that die out lowered to a trace."""
    point, limits = claim.orbit, precision_of(claim.tolerance)
    rare, eye = rare_states(model, point), jnp.eye(len(point.z), dtype=point.z.dtype)
    rates, jacobian = linearized(model, settings, point._replace(z=point.z - FADE * rare))
    state = joined(decode(model, split(model, point.z), split(model, point.logged)))
    is_empty = is_rounding(jacobian) | is_at_floor(state) | _lives_on_the_gone(model, state, point.gone, jacobian)
    gone = point.gone | (pools.fed(model) & is_empty)
    within = jnp.where(~gone[:, None] & ~gone, jacobian, 0)
    # On a continuum, all that is left of the Jacobian may be the doing of the last of the gone.
    residue = jnp.max(jnp.where(~gone[:, None] & gone, jnp.abs(jacobian), 0)) + floor_of(within) ** 0.9
    size = jnp.max(jnp.abs(within)) + 10 * residue / limits.neutral
    within = within / size - limits.neutral * eye
    # A start exactly on an equilibrium stays there, stable or not.
    stays = stability(within, claim.outcome == EQUILIBRIUM)[0] | jnp.all(gone | (rates == 0))
    fed = jnp.any(point.gone & ~rare & (rates > 0))
    holds = (claim.outcome == EQUILIBRIUM) & is_at_rest(rates, jacobian, gone) & stays & ~fed
    may_invade = ~(invasion.upper_bound(rates - pools.fed(model) * rounding_of(jacobian), rare) <= 0)
    return _resting(model, holds, may_invade, gone, state)


def _of_large_equilibrium(model: Model, settings: Settings, claim: Settled) -> Audit:
    """A plain run has come to rest there, and come back after a kick. It remains to see that the gone stay out."""
    point, logged = claim.orbit, logged_of(model, claim.orbit.logged, settings)
    rare, state = rare_states(model, point), joined(decode(model, split(model, point.z), logged))
    rates = joined(field(model, jnp.zeros_like(state[0]), split(model, point.z - FADE * rare), logged))
    gone = point.gone | pools.as_one(model, pools.fed(model) & is_at_floor(state))
    holds = (claim.outcome == EQUILIBRIUM) & ~jnp.any(point.gone & ~rare & ~accumulators(model) & (rates > 0))
    return _resting(model, holds, ~(invasion.upper_bound(rates, rare) <= 0), gone, state)


def _resting(model: Model, holds: Array, may_invade: Array, gone: Array, state: Array) -> Audit:
    shown = floored(model, split(model, jnp.where(gone & ~accumulators(model), 0, state)))
    derived, none = equations.derived(model, jnp.zeros_like(state[0]), shown) if model.watched else {}, jnp.int32(0)
    low = jnp.append(state, jnp.array([derived[name] for name in model.watched], state.dtype))
    return Audit(holds, may_invade, gone, none, none + 1, jnp.full_like(state[0], jnp.nan), low, state, state)
