"""One period of a cycle: its length, and the extremes and mean of each state, with no stored trajectory."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.methods import is_large, split
from stoichjax.models.structure import accumulators
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import decode, flat_logged, floor_of, shown
from stoichjax.solve.linear import push_forward
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.member import CYCLE, NEAR_ZERO, Member, forced_until, goal_of, logged_of
from stoichjax.solve.settle.tally import empty_tally, tallying, tallying_solver
from stoichjax.solve.stepper import loop

_DIRECTIONS = 3
FADE = 40.0  # a fall of a logarithm that takes a fading species below the rounding of all else


class Orbit(NamedTuple):
    """Where a cycle starts, and how to know that it has come round. The fields are JAX or NumPy arrays."""

    z: Any
    logged: Any
    section: Any  # the state that peaks at `z`
    peaks: Any  # how many peaks of that state, or periods of the forcing, one period has
    gone: Any  # states that need not return: species that are absent or die out, and what only adds up
    phase: Any  # loop.LEAVING on a peak; loop.FALLING anywhere else, to run to the next one
    least: Any = None  # the least unit of each unlogged coordinate
    forgotten: Any = None  # pools that are as good as empty at `z`, so that their logarithms need not return

    def sizes(self, low: Any, high: Any) -> Any:
        """The size of each state, given its extremes."""
        module = jnp if isinstance(low, jax.Array) else np
        size = module.maximum(abs(low), abs(high))
        return size if self.least is None else module.maximum(size, module.where(self.logged, 0, self.least))


class Period(NamedTuple):
    period: Array
    end: Array  # coordinates
    low: Array  # of each state, and then of each watched quantity
    high: Array
    mean: Array
    rate: Array  # each state's net gain over the period's length; exactly 0 if it comes back
    peaks: Array
    steps: Array
    gap: Array  # from the start to the end, relative to the amplitude; inf if the run did not come round


class Settled(NamedTuple):
    """What is kept of a member once it has stopped."""

    outcome: Array  # RUNNING if the stiff solver should take over
    orbit: Orbit  # for an equilibrium, `orbit.z` is that
    tolerance: Array  # that its last lap needed
    conserved: Array  # it has an invariant that leaps would break, so it took none
    neutral: Array  # the attractor is one of a continuum, so the way there decides which
    steps: Array
    sliding: Array  # it is unresolved because it has come to slide along a switch


def settled_of(member: Member) -> Settled:
    integrator = member.progress.integrator
    last = member.neutral, member.steps + integrator.steps, integrator.sliding
    return Settled(member.outcome, orbit_of(member), member.plan.tolerance, member.conserved, *last)


def orbit_of(member: Member) -> Orbit:
    """The cycle that a member has settled on. If it has not, an orbit that takes no steps."""
    plan = member.plan
    peaks = jnp.where(member.outcome == CYCLE, plan.peaks, 0)
    return Orbit(
        plan.anchor,
        member.logged,
        plan.section,
        peaks,
        member.gone,
        jnp.int32(loop.LEAVING),
        NEAR_ZERO * member.largest,
        member.forgotten,
    )


def measure(
    model: Model, orbit: Orbit, settings: Settings, rtol: Scalar, closure: Scalar = -1.0, parts: Any = 1
) -> Period:
    """Run one period, stopping at an earlier peak if its `gap` is within `closure`.

    A forced model's period may be cut into `parts`, which then count as its peaks.
    Forward-differentiable in the parameters and in `orbit.z`: this is the return map.
    """
    logged = logged_of(model, orbit.logged, settings)
    n, tail = len(logged), pools.far_tail(model, orbit.z, orbit.logged)
    solver, observe = tallying_solver(settings), tallying(model, logged, model.watched)

    def is_open(carry: Any) -> Array:
        peaks, gap = carry[2:]
        return (peaks < orbit.peaks) & ((peaks == 0) | ((gap > closure) & jnp.isfinite(gap)))

    def next_peak(carry: Any) -> Any:
        integrator, tally, peaks, _ = carry
        # Under `vmap` this runs for lanes that are done too, and they must not hold up the others.
        limit = jnp.where(is_open(carry), settings.max_steps, 0)
        until = forced_until(model, (peaks + 1).astype(orbit.z.dtype) / parts, orbit.z, settings)
        goal = goal_of(logged, orbit.section, until, rtol, settings)
        integrator, tally = loop.run(model, goal, integrator, solver, limit, observe, tally)
        low, high, end, start = jax.lax.stop_gradient((tally.low[:n], tally.high, integrator.z, orbit.z))
        low, high = joined(low), joined(high)
        size = orbit.sizes(low, high)
        empty = False if orbit.forgotten is None else orbit.forgotten & (joined(end) < pools.empty_level(high))
        weight = jnp.where(
            orbit.gone | empty | tail, 0, 1 / jnp.where(flat_logged(model, logged) | (size == 0), 1, size)
        )
        amplitude = 1 if settings.forced else jnp.minimum(jnp.max((high - low) * weight), 1)
        arrived = integrator.phase == loop.ARRIVED
        gap = jnp.where(arrived, jnp.max(jnp.abs(joined(end) - start) * weight) / amplitude, jnp.inf)
        return integrator._replace(phase=jnp.int32(loop.LEAVING)), tally, peaks + 1, gap

    z = split(model, orbit.z)
    first = loop.begin(model, z, logged, orbit.phase), empty_tally(z, len(model.watched))
    integrator, tally, peaks, gap = jax.lax.while_loop(
        is_open, next_peak, (*first, jnp.int32(0), jnp.full((), jnp.inf, orbit.z.dtype))
    )
    start, end, low, high = (joined(decode(model, v, logged)) for v in (z, integrator.z, tally.low[:n], tally.high))
    # The last Newton step onto the peak is tiny, but its derivative is not.
    sliver = (integrator.t - tally.duration) * jax.lax.stop_gradient(end)
    return Period(
        period=integrator.t,
        end=joined(integrator.z),
        low=joined([low, *tally.low[n:]]),
        high=high,
        mean=(joined(tally.area) + sliver) / integrator.t,
        rate=_unless_negligible(end - start, high - low) / integrator.t,
        peaks=peaks,
        steps=integrator.steps,
        gap=gap,
    )


def rates_at_rest(model: Model, z: Array, logged: Values) -> Array:
    """Each state's rate at an equilibrium of all but those that only add up; exactly 0 where its flows cancel."""

    def rates(z: Array) -> tuple[Array, Array]:
        value = joined(equations.rates(model, jnp.zeros_like(z[0]), shown(model, split(model, z), logged)))
        return value, value

    # In a large model a few mixed directions stand for all.
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(z))) if is_large(model) else np.eye(len(z))
    slopes, rate = push_forward(
        rates, z, directions.astype(z.dtype) * jnp.where(flat_logged(model, logged), 1, z), True
    )
    flows = jnp.sum(jnp.abs(slopes), axis=0)
    return _unless_negligible(rate, jax.lax.stop_gradient(flows))


def faded(model: Model, orbit: Orbit, fall: Scalar = FADE) -> Orbit:
    """The orbit with the species that die out further on their way."""
    dying = orbit.gone & orbit.logged & ~accumulators(model)
    return orbit._replace(z=orbit.z - fall * dying.astype(orbit.z.dtype))


def vanished(model: Model, point: Orbit) -> Orbit:
    """An equilibrium with the species that die out below the floor, where they have no effect left."""
    return faded(model, point, -2 * math.log(floor_of(point.z)))


def _unless_negligible(net: Array, gross: Array) -> Array:
    return jnp.where(jnp.abs(net) <= precision_of(net).closure * gross + floor_of(net) ** 0.5, 0, net)
