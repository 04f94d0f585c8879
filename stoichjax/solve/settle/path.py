"""The end of an orbit that is followed all the way from its start, with no leaps, and its derivative.

This is for where the way matters: on a continuum of attractors, as when a culture runs out of food or an epidemic of
hosts, and for the total that a state has added up. It is also what a member falls back on when the search has failed.
The run is doubled in length until that changes nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import is_large, split
from stoichjax.models.structure import accumulators, signed_states, structure_of
from stoichjax.solve.coordinates import decode, flat_logged, floor_of
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.measure import FADE, Orbit, Period, measure, rates_at_rest
from stoichjax.solve.settle.member import NEAR_ZERO, departure, goal_of, logged_of
from stoichjax.solve.stepper import loop

_BUDGETS = 8  # of `max_steps`, since these steps are shorter than those of settling and none is skipped
_LEAST_FALL = 0.2  # of a dying density's logarithm in one doubling; a decay like 1/t gives 0.69, and 1/sqrt(t) half
_FALLS = 24  # so many doublings in a row, over which 1/t falls to 1e-7, show a decline that nothing will stop
_LATE_FALLS, _LATE = 4, 16  # so many will do once one part in so many of the budget is spent
_SLOPE_SLACK = 10.0  # derivatives converge later than values, and carry more of the solver's error


class Request(NamedTuple):
    orbit: Orbit  # gives the section and peaks. Those that are `gone` there count as dying as soon as they fall.
    growing: Any  # the states that add up for ever
    direction: Any  # of the row, in which to differentiate; None for no derivative
    wanted: Any  # if not, nothing is run
    resumes: Any = None  # whether it begins where `orbit` stands, and not at the start


class Path(NamedTuple):
    converged: Array
    orbit: Orbit  # where it ends
    values: Array  # the attractor's `quantities`
    slopes: Array  # their derivatives in the direction that was asked for


class _Position(NamedTuple):
    z: Array
    tangent: Array
    values: Array
    slopes: Array
    clock: Any  # what a leg needs of the one before


class _Decline(NamedTuple):
    """How each density has fared from one check to the next."""

    level: Array  # the logarithm of its greatest value in the last leg
    top: Array  # the highest level so far
    falls: Array  # checks in a row at which it had fallen
    lowered: Array  # it has been moved to a trace, to spare the rest of a slow decline
    dying: Array


class _Doubling(NamedTuple):
    run: _Position
    checked: _Position  # at the last check
    earlier: _Position  # and at the one before
    decline: _Decline
    change: Array  # that the last check found
    unsteady: Array  # the coordinates that it found changed
    largest: Array  # the greatest size of each coordinate
    legs: Array
    due: Array  # the legs at the next check
    spent: Array
    converged: Array
    alive: Array


# (row, z, clock) -> the coordinates and quantities after one more leg, its clock, its steps, and whether it arrived.
_Leg = Callable[[Array, Array, Any], tuple[tuple[Array, Array], tuple[Any, Array, Array]]]


def quantities(lap: Period, adds_up: np.ndarray) -> Array:
    """The period; the least, the greatest and the mean of each state; and the rate of each that only adds up."""
    rates = [lap.rate[i, None] for i in np.flatnonzero(adds_up)]
    return jnp.concatenate([lap.period[None], lap.low[: len(adds_up)], lap.high, lap.mean, *rates])


def quantities_at_rest(model: Model, z: Array, logged: Values, adds_up: np.ndarray) -> Array:
    """The same for an equilibrium, which has no period."""
    state = joined(decode(model, split(model, z), logged))
    rate = rates_at_rest(model, z, logged) if adds_up.any() else state
    return quantities(Period(jnp.full_like(z[0], jnp.nan), z, state, state, state, rate, *[z[0]] * 3), adds_up)


def of_states(chosen: Array, adds_up: np.ndarray) -> Array:
    """Which `quantities` are the extremes and means of the `chosen` states."""
    return jnp.concatenate([jnp.zeros(1, bool), jnp.tile(chosen, 3), jnp.zeros(adds_up.sum(), bool)])


def as_reported(values: Array, gone: Array, unknown: Array, adds_up: np.ndarray) -> Array:
    """`quantities`, with 0 for the species that are gone and NaN for the states whose level is `unknown`."""
    values = jnp.where(of_states(gone & ~adds_up, adds_up), 0, values)
    return jnp.where(of_states(unknown, adds_up), jnp.nan, values)


def to_equilibrium(model: Model, settings: Settings, row: Array, request: Request) -> Path:
    """Follow `row` to rest.

    The stiff solver suits this best: its steps keep growing, and its derivatives stay bounded however long they get.
    """
    z, tangent, is_log = _depart(model, settings, row, request)
    logged = logged_of(model, is_log, settings)

    def leg(row: Array, z: Array, clock: Any) -> Any:
        changed, (t, h) = unpack(model, row)[0], clock
        goal = goal_of(logged, None, jnp.maximum(2 * t, h * (t == 0)), settings.rtol, settings)
        first = loop.Integrator(t, split(model, z), h, jnp.int32(loop.LEAVING), jnp.int32(0), jnp.bool_(False))
        last, _ = loop.run(changed, goal, first, settings.solver, settings.max_steps)
        end, arrived = joined(last.z), (last.phase == loop.ARRIVED) & (last.t < precision_of(z).largest)
        found = quantities_at_rest(changed, end, logged, accumulators(model))
        return (end, found), ((last.t, last.h), last.steps, arrived)

    first = loop.begin(unpack(model, row)[0], split(model, z), logged, loop.LEAVING)
    start = z, tangent, is_log, (first.t, first.h)
    return _double(model, settings, row, request, leg, start, precision_of(row).faded, 1)


def to_cycle(model: Model, settings: Settings, row: Array, request: Request) -> Path:
    """As `to_equilibrium`, a period at a time."""
    z, tangent, logged = _depart(model, settings, row, request)

    def leg(row: Array, z: Array, phase: Array) -> Any:
        orbit = request.orbit._replace(z=z, logged=logged, phase=phase)
        lap = measure(unpack(model, row)[0], orbit, settings, settings.rtol)
        found = quantities(lap, accumulators(model))
        return (lap.end, found), (jnp.int32(loop.LEAVING), lap.steps, lap.gap != jnp.inf)

    start = z, tangent, logged, jnp.int32(loop.FALLING)
    return _double(model, settings, row, request, leg, start, precision_of(row).still, 2)


def _depart(model: Model, settings: Settings, row: Array, request: Request) -> tuple[Array, Array, Array]:
    """The first coordinates, their tangent, and which are logarithms."""

    def coordinates(row: Array) -> tuple[Array, Array]:
        z, logged = departure(*unpack(model, row), settings, request.wanted)
        found = joined(z), flat_logged(model, logged)
        return found if request.resumes is None else choose(request.resumes, request.orbit[:2], found)

    if request.direction is None:
        z, logged = coordinates(row)
        return z, jnp.zeros_like(z), logged
    return jax.jvp(coordinates, (row,), (request.direction,), has_aux=True)


def _double(
    model: Model,
    settings: Settings,
    row: Array,
    request: Request,
    leg: _Leg,
    start: tuple[Array, Array, Array, Any],
    tolerance: float,
    spacing: int,
) -> Path:
    """Run legs until the state, and its tangent, is as it was at the last check.

    Checks follow each leg if `spacing` is 1, as for legs that double in length, and legs 1, 2, 4, ... if it is 2.
    """
    (orbit, growing, direction, wanted, _), adds_up = request, accumulators(model)
    z, tangent, logged, clock = start
    n, densities = len(z), ~(np.array(signed_states(model)) | adds_up)

    def further(run: _Position) -> tuple[_Position, Array, Array]:
        if direction is None:
            (z, values), (clock, steps, arrived) = leg(row, run.z, run.clock)
            return run._replace(z=z, values=values, clock=clock), steps, arrived
        (z, values), (tangent, slopes), (clock, steps, arrived) = jax.jvp(
            lambda row, z: leg(row, z, run.clock), (row, run.z), (direction, run.tangent), has_aux=True
        )
        return _Position(z, tangent, values, slopes, clock), steps, arrived

    def change_between(old: _Position, new: _Position, left_out: Array, largest: Array) -> Array:
        """Relative to the tolerance."""
        (low, high, mean), old_mean = _levels(new, n), _levels(old, n)[2]
        size = orbit._replace(least=NEAR_ZERO * largest * ~logged).sizes(low, high)  # the search's own may be far off
        weight = jnp.where(left_out, 0, 1 / jnp.where(logged | (size == 0), 1, size))
        # Where a pool is as good as empty, its mean stands in for its logarithm.
        empty = is_empty(new) & is_empty(old)
        moved = jnp.where(empty, (mean - old_mean) / high, new.z - old.z)
        of_state, of_tangent, turned = (
            norm(jnp.where(weight > 0, weight * each, 0))
            for each in (moved, new.tangent * ~empty, (new.tangent - old.tangent) * ~empty)
        )
        return jnp.maximum(of_state, turned / (1 + of_tangent) / _SLOPE_SLACK) / tolerance

    def is_empty(at: _Position) -> Array:
        return settings.forced & pools.fed(model) & logged & (at.z < pools.empty_level(jnp.log(_levels(at, n)[1])))

    def turn(old: _Doubling) -> _Doubling:
        run, steps, arrived = further(old.run)
        legs, spent = old.legs + 1, old.spent + steps // _BUDGETS + 1
        largest, checks = jnp.maximum(old.largest, jnp.abs(run.z)), legs >= old.due
        high = _levels(run, n)[1]
        level = jnp.where(logged & ~(high > floor_of(z)), run.z, jnp.log(jnp.maximum(high, floor_of(z))))
        late = spent > settings.max_steps // _LATE
        # A total takes in the whole of a slow decline, so none of that may then be skipped.
        may_skip = densities & logged & ~jnp.any(adds_up & ~growing)
        decline = _declined(model, old.decline, level, orbit.gone, densities, may_skip, late)
        change = change_between(
            old.checked, run, decline.dying | growing | pools.far_tail(model, run.z, logged), largest
        )
        # A slow start changes little too, but more with each doubling. On a neutral cycle so does the solver's error.
        calm = (change <= old.change) | (change * tolerance < 100 * precision_of(z).eps) | (spacing > 1)
        lowers = checks & decline.lowered & ~old.decline.lowered
        converged = arrived & checks & (legs > 1) & (change <= 1) & calm & ~jnp.any(lowers)
        unsteady = ~(jnp.abs(run.z - old.checked.z) <= 10 * tolerance)
        run, decline = run._replace(z=run.z - FADE * lowers), decline._replace(level=decline.level - FADE * lowers)
        new = choose(
            checks,
            old._replace(checked=run, earlier=old.checked, decline=decline, change=change, due=spacing * old.due),
            old,
        )
        alive = arrived & (spent < settings.max_steps) & ~jnp.isnan(change)
        counts = {"largest": largest, "legs": legs, "spent": spent}
        return new._replace(run=run, unsteady=unsteady, converged=converged, alive=alive, **counts)

    blank, none, no = jnp.zeros(1 + 3 * n + adds_up.sum(), z.dtype), jnp.int32(0), jnp.zeros(n, bool)
    run, level = _Position(z, tangent, blank, blank, clock), jnp.where(logged, z, math.log(floor_of(z)))
    decline = _Decline(level, level, jnp.zeros(n, jnp.int32), no, no)
    first = _Doubling(run, run, run, decline, jnp.zeros_like(z[0]), no, jnp.abs(z), none, none + 1, none, no[0], wanted)
    last = jax.lax.while_loop(lambda each: each.alive & ~each.converged, turn, first)
    run, gone = last.run, last.decline.dying | adds_up
    risen = ~logged & densities & (run.z > 0)
    end = orbit._replace(z=jnp.where(risen, jnp.log(run.z), run.z), logged=logged | risen, gone=gone)
    end = end._replace(least=NEAR_ZERO * last.largest, forgotten=is_empty(run) & last.unsteady & ~gone)
    if is_large(model):  # no search has chosen a state that times the laps
        mean, earlier = _levels(run, n)[2], _levels(last.earlier, n)[2]
        swing = jnp.where(
            gone | (spacing > 1),
            0,
            jnp.abs(mean - earlier) / structure_of(model).groups.within("max", jnp.abs(mean) + jnp.abs(earlier)),
        )
        widest = jnp.max(jnp.where(swing == jnp.max(jnp.where(swing > 0, swing, 0)), jnp.arange(n, dtype=jnp.int32), 0))
        end = end._replace(section=jnp.where(jnp.any(swing > 0), widest, orbit.section))
    values, slopes = (as_reported(each, gone, growing, adds_up) for each in (run.values, run.slopes))
    return Path(last.converged, end, *(jnp.where(last.converged, each, jnp.nan) for each in (values, slopes)))


def _levels(at: _Position, n: int) -> Array:
    """The least, the greatest and the mean of each state in the last leg, as three rows."""
    return at.values[1 : 1 + 3 * n].reshape(3, n)


def _declined(
    model: Model, old: _Decline, level: Array, expected: Array, densities: Array, may_skip: Array, late: Array
) -> _Decline:
    """A density dies out if it still falls when it is faint or was `expected` to, or if it stays at a trace."""
    limits, top = precision_of(level), jnp.maximum(old.top, level)
    fell, stays = level < old.level - _LEAST_FALL, level <= old.level + limits.still
    falls = jnp.where(fell, old.falls + 1, 0)
    at_trace = old.lowered | (level < math.log(floor_of(level)) / 2)
    dying = densities & (fell & (expected | (level < top + math.log(limits.tightest))) | at_trace & stays)
    slow = may_skip & (falls >= jnp.where(late, _LATE_FALLS, _FALLS))
    # One that grows back from the trace is a survivor like any other.
    return _Decline(
        level,
        top,
        falls,
        (old.lowered & (level < old.level + 1)) | pools.as_one(model, slow),
        pools.as_one(model, dying),
    )
