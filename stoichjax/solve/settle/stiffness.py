"""Whether an explicit method's steps are held back by stability, so that the stiff solver should take over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.solve.coordinates import field
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.stepper import loop

_HELD_BACK = 2.0  # the step times the fastest rate. Tsit5 is stable up to 3.5, and accuracy alone keeps it below 1.
_PATIENCE = 10  # the stiff solver takes long to compile, so a member may first spend one part in so many of its budget


class Stiffness(NamedTuple):
    direction: Array  # converges on the Jacobian's fastest mode, by the power method
    steps: Array  # that were held back


def no_stiffness(z: Array) -> Stiffness:
    return Stiffness(jnp.sqrt(jnp.arange(1, len(z) + 1, dtype=z.dtype)), jnp.int32(0))


def noted(model: Model, old: Stiffness, at: loop.Integrator, logged: Values, scale: Array, steps: Array) -> Stiffness:
    """After `steps` more steps, which led to `at`."""
    tangent = tuple(old.direction * scale)
    pushed = jnp.stack(jax.jvp(lambda z: field(model, at.t, z, logged), (at.z,), (tangent,))[1]) / scale
    rate = norm(pushed) / norm(old.direction)
    # A little of every direction stays, since the fastest mode changes along the way.
    direction = jnp.where(jnp.isfinite(rate) & (rate > 0), pushed / norm(pushed), 0) + 1e-3 * no_stiffness(scale)[0]
    return Stiffness(direction, old.steps + jnp.where(rate * at.h > _HELD_BACK, steps, 0))


def is_stiff(stiffness: Stiffness, spent: Array, budget: int) -> Array:
    return (stiffness.steps > budget // _PATIENCE) & (2 * stiffness.steps > spent)
