"""The largest Lyapunov exponent, from the growth of one tangent along an orbit (Benettin's method)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.methods import split
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.measure import Orbit
from stoichjax.solve.settle.member import goal_of, logged_of
from stoichjax.solve.stepper import loop

_LEG = 50  # steps between renormalizations


def first_tangent(z: Array, counted: Array) -> Array:
    """A direction that no symmetry of a model is likely to single out."""
    return jnp.where(counted, jnp.sqrt(jnp.arange(1, len(z) + 1, dtype=z.dtype)), 0)


def stretched(
    model: Model,
    goal: loop.Goal,
    integrator: loop.Integrator,
    solver: str,
    limit: Scalar,
    tangent: Array,
    counted: Array,
    observe: loop.Observer | None = None,
    tally: Any = None,
) -> tuple[loop.Integrator, Any, Array, Array]:
    """What `loop.run` gives; the tangent then, of unit length in the `counted` states; the logarithm of its growth.

    A tangent that is lost, as when an event sets every state, starts afresh. Its growth is then not finite.
    """
    watch = observe and (lambda *step: observe(*jax.lax.stop_gradient(step)))

    def run(z: Values) -> tuple[Values, Any]:
        last, seen = loop.run(model, goal, integrator._replace(z=z), solver, limit, watch, tally)
        return last.z, (last, seen)

    _, pushed, (last, seen) = jax.jvp(run, (integrator.z,), (split(model, tangent),), has_aux=True)
    moved = jnp.where(counted, joined(pushed), 0)
    size = jnp.max(jnp.abs(moved))  # its square may be beyond the arithmetic
    length = size * jnp.sqrt(jnp.sum((moved / jnp.where(size > 0, size, 1)) ** 2))
    growth = jnp.log(length)
    return last, seen, jnp.where(jnp.isfinite(growth), moved / length, first_tangent(tangent, counted)), growth


def largest_exponent(model: Model, orbit: Orbit, settings: Settings) -> Array:
    """The mean growth rate of the states that are not gone, over `settings.max_steps` steps from `orbit.z`.

    The first tenth is left out. It is NaN on failure, and -inf if all differences between orbits are wiped out.
    """
    logged, zero = logged_of(model, orbit.logged, settings), jnp.zeros_like(orbit.z[0])
    goal = goal_of(logged, orbit.section, zero + jnp.inf, zero + settings.rtol, settings, rough=True)
    legs = jnp.where(jnp.all(orbit.gone), 0, jnp.maximum(settings.max_steps // _LEG, 10))

    def leg(carry: Any) -> Any:
        count, integrator, tangent, total, since = carry
        limit, counts = integrator.steps + _LEG, count >= legs // 10
        integrator, _, tangent, growth = stretched(
            model, goal, integrator, settings.solver, limit, tangent, ~orbit.gone
        )
        return (
            count + 1,
            integrator,
            tangent,
            total + jnp.where(counts, growth, 0),
            jnp.where(counts, since, integrator.t),
        )

    first = (
        loop.begin(model, split(model, orbit.z), logged, loop.LEAVING),
        first_tangent(orbit.z, ~orbit.gone),
        zero,
        zero,
    )
    count, integrator, _, total, since = jax.lax.while_loop(
        lambda carry: (carry[0] < legs) & (carry[1].phase != loop.STUCK), leg, (jnp.int32(0), *first)
    )
    return jnp.where(legs == 0, -jnp.inf, jnp.where(count == legs, total / (integrator.t - since), jnp.nan))
