"""What happens between two steps: events, jumps in the rates, and densities that run out or come back.

The mathematics is in docs/methods/stepping.md.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stoichjax.models import schedule
from stoichjax.models.base import Model, Scalar, Values, events_of
from stoichjax.models.inspect import signed_like
from stoichjax.models.structure import structure_of
from stoichjax.models.symbolic import equations
from stoichjax.models.symbolic.equations import Evaluated
from stoichjax.solve.coordinates import RUN_OUT, either, faint_gain, floor_of, logarithm, ran_out, view
from stoichjax.solve.linear import choose
from stoichjax.solve.packing import any_of, flags_like, statewise

Probe = Callable[[Scalar, Values, Values | None], Evaluated]
_LAST_STEPS = 2  # times the least step: a density that holds the step down to this is about to reach zero
_BOTTOMLESS = 1e7  # a loss per head so great below the floor is one that has no bound, and has emptied it


class Crossing(NamedTuple):
    """The switch that the integrator stands on, if it stands on one."""

    delay: Scalar  # until the switch: tiny, of either sign, and with the derivative of the switch's time
    before: Values  # the rates on either side
    after: Values
    sides: Values  # beyond it
    found: Array
    sliding: Array  # the rates on both sides lead onto it


def moved(z: Values, dt: Scalar, rates: Values) -> Values:
    """A move too short for the rates, or their derivatives, to change."""
    return tuple(v + dt * stop_gradient(rate) for v, rate in zip(z, rates))


def after_events(model: Model, t: Scalar, z: Values, logged: Values, recurring: bool) -> Values:
    """The coordinates once the events at `t` have taken place."""
    for k, event in enumerate(events_of(model)):
        if event.every is None and recurring:
            continue
        seen = view(model, z, logged)
        parts = zip(equations.after_event(model, k, t, seen.state), z, *seen, logged, signed_like(model, z))
        jumped = tuple(v if new is x else _set_to(model, new, v, x, *rest) for new, v, x, *rest in parts)
        z = choose(schedule.next_time(event, t, recurring) <= t + schedule.rounding(t), jumped, tuple(z))
    return z


def _set_to(
    model: Model, new: Scalar, z: Scalar, x: Scalar, lift: Scalar, least_inflow: Scalar, logged: Any, signed: bool
) -> Scalar:
    """Taking more than there is leaves nothing. A density below the floor is diluted in proportion, or topped up."""
    if signed:
        return new
    new, scaled = jnp.where(new < 0, 0, new), (x <= floor_of(x)) & (new < least_inflow)
    topped_up = logarithm(new) - _lift_of_source(model, new, lift)
    as_logarithm = jnp.maximum(jnp.where(scaled, z + logarithm(new / x), topped_up), RUN_OUT)
    return either(logged, as_logarithm, jnp.where(scaled, 0, new))


def _lift_of_source(model: Model, gain: Scalar, lift: Scalar) -> Scalar:
    return jnp.where(gain < faint_gain(model, gain), lift, 0)


def cross(probe: Probe, t: Scalar, z: Values, sides: Values, reach: Scalar, behind: Scalar) -> Crossing:
    """Look for a switch up to the time `reach` ahead of here or `behind`, and read the sides that hold beyond."""
    here = probe(t, z, sides)
    t0, z0, flow = stop_gradient((t, z, here.rates))

    def slopes(rates: Values) -> Values:
        return stop_gradient(jax.jvp(lambda t, z: probe(t, z, sides).gaps, (t0, z0), (jnp.ones_like(t0), rates))[1])

    ahead = probe(t0 + reach, moved(z0, reach, flow), None).sides
    after = stop_gradient(probe(t0, z0, ahead).rates)
    delay, found, sliding = jnp.zeros_like(t), jnp.bool_(False), jnp.bool_(False)
    for gap, slope, slope_after in zip(here.gaps, slopes(flow), slopes(after)):
        wait = gap / jnp.where(slope < 0, -slope, 1)
        due = (slope < 0) & (wait < reach) & (wait > -behind)
        slides = due & (slope_after > 0)
        if jnp.ndim(due):  # of an array's switches, the nearest counts
            distance = jnp.where(due, jnp.abs(stop_gradient(wait)), jnp.inf)
            nearest = due & (distance == jnp.min(distance))
            wait = jnp.sum(jnp.where(nearest, wait, 0)) / jnp.maximum(jnp.sum(nearest.astype(wait.dtype)), 1)
            due, slides = jnp.any(due), jnp.any(slides)
        delay = jnp.where(due & (~found | (jnp.abs(wait) < jnp.abs(delay))), wait, delay)
        found, sliding = found | due, sliding | slides
    return Crossing(delay, flow, after, ahead, found, sliding)


def running_out(model: Model, z: Values, logged: Values, rates: Values, h: Scalar, least: Scalar) -> Values:
    """`z`, without each density that falls too fast for any step to follow it further."""

    def emptied(v: Scalar, log: Any, out: Any, rate: Scalar, proportional: bool) -> Scalar:
        holds_back = (h < _LAST_STEPS * least) & (rate * h < -1e-3)
        bottomless = not proportional and (v < math.log(floor_of(v))) & (rate < -_BOTTOMLESS)
        return v if out is False else jnp.where(log & (holds_back | bottomless), RUN_OUT, v)

    proportional = unfed(model, z)
    return statewise(emptied, z, logged, ran_out(model, z, logged), stop_gradient(rates), proportional)


def refilled(model: Model, z: Values, logged: Values, rates: Values, dt: Scalar) -> tuple[Values, Values]:
    """`z` and its `rates`, with each density at least at what flows into it within the very short time `dt`.

    When inflow to a pool that is all but empty begins, its logarithm rises faster than any step could follow.
    """

    def at_least_inflow(v: Scalar, rate: Scalar, x: Scalar, lift: Scalar, log: Any, has_no_inflow: bool) -> Any:
        if log is False or has_no_inflow:
            return v, rate
        inflow, overtaken = stop_gradient(x * rate), log & (v > RUN_OUT / 2) & (rate * dt > 2)
        return choose(overtaken, (jnp.log(inflow * dt) - _lift_of_source(model, inflow, lift), 1 / dt), (v, rate))

    seen, proportional = view(model, z, logged), unfed(model, z)
    levels, slopes = zip(*statewise(at_least_inflow, z, rates, seen.state, seen.lifts, logged, proportional))
    return levels, slopes


def coming_back(model: Model, z: Values, logged: Values, inflow: Values, dt: Scalar, atols: Values) -> Values:
    """`z`, with each density that had run out at what its `inflow` adds in `dt`.

    One that cannot die out gets at least its tolerance. That would keep any other alive.
    """

    def returned(v: Scalar, rate: Scalar, atol: Scalar, lift: Scalar, out: Any, has_no_inflow: bool) -> Scalar:
        if out is False or has_no_inflow:
            return v
        is_faint = rate < faint_gain(model, rate)
        level = jnp.log(jnp.where(is_faint, rate, jnp.maximum(rate * dt, atol))) + jnp.where(
            is_faint, jnp.log(dt) - lift, 0
        )
        return jnp.where(out & (rate > 0), level, v)

    lifts, outs = view(model, z, logged).lifts, ran_out(model, z, logged)
    least = [either(mortal, 0.0, atol) for mortal, atol in zip(can_die_out(model, z), atols)]
    return statewise(returned, z, stop_gradient(inflow), least, lifts, outs, unfed(model, z))


def unfed(model: Model, z: Values) -> list[bool]:
    """For each entry of `z`, whether nothing flows into any of its elements."""
    return [each is True for each in flags_like(structure_of(model).proportional, z)]


def can_die_out(model: Model, z: Values) -> list[Any]:
    return flags_like(np.array([bool(face) for face in structure_of(model).faces]), z)


def any_changed(old: Any, new: Any) -> Array:
    return any_of(statewise(lambda a, b: abs(a - b) > 0, old, new))
