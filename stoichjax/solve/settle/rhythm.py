"""The mean time between the major peaks of an orbit's slow oscillation.

A peak is *major* if a state rises to it, and falls from it, by a third of its range. The slow oscillation is that of
the state whose major peaks are furthest apart. Looking once in each period of a fast forcing takes out its ripple.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.models.schedule import period_of
from stoichjax.models.structure import accumulators
from stoichjax.solve.coordinates import decode
from stoichjax.solve.engines import Engine
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.irregular import CHAOS, TORUS
from stoichjax.solve.settle.measure import Settled, vanished
from stoichjax.solve.settle.member import CYCLE, forced_until, goal_of, logged_of
from stoichjax.solve.settle.stages import AttractorResult, as_settled, take
from stoichjax.solve.stepper import loop
from stoichjax.solve.stepper.methods import Step

_PROMINENCE = 1 / 3
_LEAST_SWING = 1e-2  # of the widest relative range of any state: one that swings less may show the solver's error
_LEG = 256  # steps
_WARM_UP, _USUAL = 16, 4  # parts in which the budget is cut: one finds the ranges, and one is usually enough to count
_FEWEST, _ENOUGH = 3, 8  # major peaks
_PERIODS = 5  # of a cycle, of which the first finds the ranges
_SLOW = 8  # periods of the forcing: a shorter interval between its samples may be an alias
_ONCE = 0.03  # how far from one the major peaks in a period may be, if they are the forcing's own


class _Peaks(NamedTuple):
    """An entry for each state."""

    low: Array
    high: Array
    rising: Array
    turn: Array  # the greatest value of this rise, or the least of this fall
    turned_at: Array
    count: Array  # type: ignore[assignment]
    first: Array  # the times of major peaks
    last: Array

    @classmethod
    def none(cls, x: Array) -> Self:
        zero = jnp.zeros_like(x)
        return cls(x, x, zero > 0, x, zero, zero, zero, zero)

    def with_values(self, t: Scalar, x: Array, counts: Array) -> "_Peaks":
        low, high = jnp.minimum(self.low, x), jnp.maximum(self.high, x)
        back = jnp.where(self.rising, self.turn - x, x - self.turn)
        reverses = back > _PROMINENCE * (high - low)
        moves, peaked = reverses | (back < 0), reverses & self.rising & counts
        return _Peaks(
            *(low, high, self.rising ^ reverses, jnp.where(moves, x, self.turn), jnp.where(moves, t, self.turned_at)),
            self.count + peaked,
            jnp.where(peaked & (self.count == 0), self.turned_at, self.first),
            jnp.where(peaked, self.turned_at, self.last),
        )

    def swinging(self, present: Array, rtol: Scalar) -> Array:
        size = jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))
        swing = jnp.where(present & (size > 0), (self.high - self.low) / size, 0)
        return swing > jnp.maximum(_LEAST_SWING * jnp.max(swing), 100 * rtol)

    def interval(self, present: Array, rtol: Scalar) -> Array:
        """0 if no state has major peaks enough."""
        counted = self.swinging(present, rtol) & (self.count >= _FEWEST)
        return jnp.max(jnp.where(counted, (self.last - self.first) / (self.count - 1), 0))


def has_rhythms(model: Model, settings: Settings) -> bool:
    """Whether an attractor can have a time scale that its period does not give. In the plane none can."""
    return settings.forced or int(np.sum(~accumulators(model))) > 2


def peak_intervals(
    engine: Engine, model: Model, settings: Settings, rows: np.ndarray, result: AttractorResult
) -> np.ndarray:
    """That of a cycle of one lap is its period. It is NaN unless there is a cycle, chaos or a torus."""
    found, several = np.array(result.period), (result.outcome == CYCLE) & (result.settled.orbit.peaks > result.repeats)
    if (chosen := several | np.isin(result.reason, (CHAOS, TORUS))).any():
        members = take((rows, result.settled, result.period), chosen)
        found[chosen] = engine.map(_interval, model, as_settled(model, settings), *members)
    return found


def _interval(model: Model, settings: Settings, row: Array, reached: Settled, period: Array) -> Array:
    model = unpack(model, row)[0]
    orbit, cycles = vanished(model, reached.orbit), reached.outcome == CYCLE
    logged, present = logged_of(model, orbit.logged, settings), ~orbit.gone

    def state(z: Values) -> Array:
        return joined(decode(model, z, logged))

    def counts(integrator: loop.Integrator) -> Array:
        return jnp.where(cycles, integrator.t > period, integrator.steps > settings.max_steps // _WARM_UP)

    def leg(carry: Any) -> Any:
        old, laps, seen, sampled = carry

        def observe(seen: _Peaks, t: Scalar, z: Values, h: Scalar, step: Step) -> _Peaks:
            return seen.with_values(t + h, state(step.end), jnp.where(cycles, t > period, counts(old)))

        until = forced_until(model, laps + 1, row, settings) if settings.forced else jnp.full_like(period, jnp.inf)
        goal = goal_of(logged, None, until, settings.rtol, settings, rough=True)
        new, seen = loop.run(model, goal, old, settings.solver, old.steps + _LEG, observe, seen)
        arrived = new.phase == loop.ARRIVED
        if settings.forced:
            sampled = choose(arrived, sampled.with_values(new.t, state(new.z), counts(new)), sampled)
        return new._replace(phase=jnp.where(arrived, loop.LEAVING, new.phase)), laps + arrived, seen, sampled

    def goes_on(carry: Any) -> Array:
        integrator, slowest = carry[0], carry[3 if settings.forced else 2]
        is_short = jnp.any(slowest.swinging(present, settings.rtol) & (slowest.count < _ENOUGH))
        wanted = jnp.where(
            cycles, integrator.t < _PERIODS * period, is_short | (integrator.steps < settings.max_steps // _USUAL)
        )
        return wanted & (integrator.phase != loop.STUCK) & (integrator.steps < settings.max_steps)

    first = loop.begin(model, split(model, orbit.z), logged, loop.LEAVING)
    none = _Peaks.none(state(first.z))
    _, _, seen, sampled = jax.lax.while_loop(goes_on, leg, (first, jnp.int32(0), none, none))
    found = seen.interval(present, settings.rtol)
    if settings.forced:
        lap, slow = jnp.asarray(period_of(model)), sampled.interval(present, settings.rtol)
        is_ripple = (found > (1 - _ONCE) * lap) & ((slow >= _SLOW * lap) | (found < (1 + _ONCE) * lap))
        found = jnp.where(is_ripple & (slow > 0), slow, found)
    whole = period / jnp.maximum(jnp.round(period / jnp.where(found > 0, found, period)), 1)
    return jnp.where(cycles, whole, jnp.where(found > 0, found, jnp.nan))
