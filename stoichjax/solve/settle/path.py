"""The end of an orbit that is followed all the way from its start, with no leaps, and its derivative.

This is for where the way matters: on a continuum of attractors, as when a culture runs out of food or an epidemic of
hosts, and for the total that a state has added up. The run is doubled in length until that changes nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.models.inspect import unpack
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.solve.coordinates import decode, floor_of
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.measure import Orbit, Period, measure, rates_at_rest
from stoichjax.solve.settle.member import NEAR_ZERO, departure, goal_of, logged_of
from stoichjax.solve.stepper import loop

_BUDGETS = 8  # of `max_steps`, since these steps are shorter than those of settling and none is skipped
_LEAST_FALL = 0.5  # of a dying species' logarithm in one doubling; 1/t, the slowest usual decay, gives 0.69
_SLOPE_SLACK = 10.0  # derivatives converge later than values, and carry more of the solver's error


class Request(NamedTuple):
    orbit: Orbit  # the attractor that settling found, which is at least a neighbour of the right one
    growing: Any  # the states that add up for ever
    direction: Any  # of the row, in which to differentiate; None for no derivative
    wanted: Any  # if not, nothing is run


class Path(NamedTuple):
    converged: Array
    orbit: Orbit  # where it ends
    values: Array  # the attractor's `quantities`
    slopes: Array  # their derivatives in the direction that was asked for


class _Run(NamedTuple):
    z: Array
    tangent: Array
    values: Array
    slopes: Array
    clock: Any  # what a leg needs of the one before


# (row, z, clock) -> the coordinates and quantities after one more leg, its clock, its steps, and whether it arrived.
_Leg = Callable[[Array, Array, Any], tuple[tuple[Array, Array], tuple[Any, Array, Array]]]


def quantities(lap: Period, adds_up: np.ndarray) -> Array:
    """The period; the least, the greatest and the mean of each state; and the rate of each that only adds up."""
    rates = [lap.rate[i, None] for i in np.flatnonzero(adds_up)]
    return jnp.concatenate([lap.period[None], lap.low[: len(adds_up)], lap.high, lap.mean, *rates])


def quantities_at_rest(model: Model, z: Array, logged: Values, adds_up: np.ndarray) -> Array:
    """The same for an equilibrium, which has no period."""
    state = jnp.stack(decode(model, tuple(z), logged))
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
        first = loop.Integrator(t, tuple(z), h, jnp.int32(loop.LEAVING), jnp.int32(0), jnp.bool_(False))
        last, _ = loop.run(changed, goal, first, settings.solver, settings.max_steps)
        end, arrived = jnp.stack(last.z), (last.phase == loop.ARRIVED) & (last.t < precision_of(z).largest)
        found = quantities_at_rest(changed, end, logged, accumulators(model))
        return (end, found), ((last.t, last.h), last.steps, arrived)

    first = loop.begin(unpack(model, row)[0], tuple(z), logged, loop.LEAVING)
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
        return jnp.stack(z), jnp.array(logged)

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
    (orbit, growing, direction, wanted), adds_up = request, accumulators(model)
    z, tangent, logged, clock = start
    dying = orbit.gone & logged & ~adds_up

    def further(run: _Run) -> tuple[_Run, Array, Array]:
        if direction is None:
            (z, values), (clock, steps, arrived) = leg(row, run.z, run.clock)
            return run._replace(z=z, values=values, clock=clock), steps, arrived
        (z, values), (tangent, slopes), (clock, steps, arrived) = jax.jvp(
            lambda row, z: leg(row, z, run.clock), (row, run.z), (direction, run.tangent), has_aux=True
        )
        return _Run(z, tangent, values, slopes, clock), steps, arrived

    def change_between(old: _Run, new: _Run, largest: Array) -> Array:
        """Relative to the tolerance; inf while a species that dies out is not clearly on its way."""
        size = jnp.maximum(orbit.sizes(*new.values[1 : 1 + 2 * len(z)].reshape(2, -1)), NEAR_ZERO * largest)
        weight = jnp.where(dying | growing, 0, 1 / jnp.where(logged | (size == 0), 1, size))
        of_state, of_tangent = (norm(jnp.where(weight > 0, weight * v, 0)) for v in (new.z - old.z, new.tangent))
        turned = norm(jnp.where(weight > 0, weight * (new.tangent - old.tangent), 0)) / (1 + of_tangent)
        lingers = dying & (new.z > old.z - _LEAST_FALL) & (new.z > math.log(floor_of(z)))
        return jnp.where(jnp.any(lingers), jnp.inf, jnp.maximum(of_state, turned / _SLOPE_SLACK) / tolerance)

    def turn(carry: Any) -> Any:
        run, checked, legs, due, spent, largest, last_change, _, _ = carry
        run, steps, arrived = further(run)
        legs, spent, largest = legs + 1, spent + steps // _BUDGETS + 1, jnp.maximum(largest, jnp.abs(run.z))
        change, checks = change_between(checked, run, largest), legs >= due
        # A slow start changes little too, but more with each doubling. On a neutral cycle so does the solver's error.
        calm = (change <= last_change) | (change * tolerance < 100 * precision_of(z).eps) | (spacing > 1)
        converged = arrived & checks & (legs > 1) & (change <= 1) & calm
        checked, due, last_change = choose(checks, (run, spacing * due, change), (checked, due, last_change))
        alive = arrived & (spent < settings.max_steps) & ~jnp.isnan(change)
        return run, checked, legs, due, spent, largest, last_change, converged, alive

    blank, none = jnp.zeros(1 + 3 * len(z) + adds_up.sum(), z.dtype), jnp.int32(0)
    run = _Run(z, tangent, blank, blank, clock)
    first = run, run, none, none + 1, none, jnp.abs(z), jnp.zeros_like(z[0]), jnp.bool_(False), wanted
    run, *_, converged, _ = jax.lax.while_loop(lambda carry: carry[-1] & ~carry[-2], turn, first)
    risen = ~logged & ~(np.array(signed_states(model)) | adds_up) & ~orbit.gone & (run.z > 0)
    end = orbit._replace(z=jnp.where(risen, jnp.log(run.z), run.z), logged=logged | risen)
    values, slopes = (as_reported(each, orbit.gone, growing, adds_up) for each in (run.values, run.slopes))
    return Path(converged, end, jnp.where(converged, values, jnp.nan), jnp.where(converged, slopes, jnp.nan))
