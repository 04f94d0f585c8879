"""Skipping laps: where the linearized return map says that an orbit will be after many of them.

This follows the map's own dynamics, where Newton's method would look for any root. So it moves away from an unstable
cycle, passes the slow place where one has just vanished, and equals Newton's step only near a stable one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.solve.linear import times
from stoichjax.solve.precision import precision_of

_DOUBLINGS = 20


class Leap(NamedTuple):
    move: Array  # from the start of the last lap
    residual: Array  # what one lap from there is predicted to add
    laps: Array
    gain: Array  # by how much an error in one lap is magnified
    arrives: Array  # the linear map has converged
    neutral: Array  # or at least has not grown


def norm(values: Array) -> Array:
    return jnp.max(jnp.abs(values))


def extrapolate(slope: Array, residual: Array, radius: Array) -> Leap:
    """Follow d -> residual + slope d for 1, 2, 4, ... laps, as long as it stays within `radius`.

    That may differ from one coordinate to another.
    """
    small = precision_of(slope).still

    def double(carry: Any) -> Any:
        laps, total, power, _ = carry
        longer = total + times(power, total)
        fits = jnp.all(jnp.abs(times(longer, residual)) <= radius)
        total, power = jnp.where(fits, longer, total), jnp.where(fits, times(power, power), power)
        return jnp.where(fits, 2 * laps, laps), total, power, fits

    laps, total, power, _ = jax.lax.while_loop(
        lambda c: c[3] & (c[0] < 2**_DOUBLINGS) & (norm(c[2]) > small),
        double,
        (jnp.int32(1), jnp.eye(len(slope), dtype=slope.dtype), slope, jnp.all(jnp.abs(residual) <= radius)),
    )
    count = laps.astype(slope.dtype)
    neutral = (laps >= 2**10) & (norm(power) < 1e3 * count) | (laps == 2**_DOUBLINGS)
    return Leap(times(total, residual), times(power, residual), laps, norm(total), norm(power) <= small, neutral)


def fading(slope: Array, residual: Array, declining: Array) -> Array:
    """The declining species that matter neither to the others nor to their own decline, and so die out."""
    coupling = slope - jnp.eye(len(slope), dtype=slope.dtype)
    weak = precision_of(slope).faded
    gone = declining
    for _ in range(min(len(slope), 4)):
        felt = jnp.max(jnp.where(gone[:, None], 0, jnp.abs(coupling)), axis=0) > weak
        # Stages of one species depend on each other's ratio, but not on being scaled down together.
        scaled = jnp.abs(times(coupling, gone.astype(slope.dtype))) > 1e-3 * jnp.abs(residual)
        gone = gone & ~felt & ~scaled
    return gone
