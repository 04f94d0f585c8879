"""Whether an orbit has been captured by a stable equilibrium, inside or on the boundary.

No density threshold is used. A species has died out when Newton's method sends it to zero, it no longer affects the
others, and it could not invade the state that they settle in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.solve.coordinates import decode, field, floor_of
from stoichjax.solve.linear import diagonal, factorize, times
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.totals import Totals, normals_at, restored

_ITERATIONS = 3
_DROP = 20.0  # how far the logarithm of a dying species is lowered, to see the others without it
_SLIGHT = 1e-2  # the share of a quantity that is negligible beside it
_CONTRACTION = 0.2  # of each Newton step over the last
_SLOWEST = 32  # squarings; a mode that outlasts them is 1e9 times slower than the fastest, and counts as neutral
_BLOWN_UP = 1e15


class Capture(NamedTuple):
    captured: Array
    point: Array  # the equilibrium's coordinates
    dying: Array
    neutral: Array  # it is one of a continuum


def capture(
    model: Model, z: Array, logged: Values, scale: Array, present: Array, totals: Totals, conserved: Array
) -> Capture:
    """Take a few Newton steps from `z`, for as long as they are short and shrink.

    Distances are counted in units of `scale`. States that are not `present` are left out. The `totals` are kept, and so
    is whatever else is `conserved`.
    """
    n, limits = len(z), precision_of(z)
    is_log, eye = jnp.array(logged), jnp.eye(n, dtype=z.dtype)
    pairs = present[:, None] & present

    def rates(z: Array) -> tuple[Array, Array]:
        value = jnp.stack(field(model, jnp.zeros_like(z[0]), tuple(z), logged)) / scale
        return value, value

    def iterate(carry: Any) -> Any:
        count, z, _, dying, _, last, _ = carry
        jacobian, rate = jax.jacfwd(rates, has_aux=True)(z)
        jacobian, rate = jnp.where(pairs, jacobian * scale, 0), jnp.where(present, rate, 0)
        # The Jacobian for relative changes of the densities, in which a species that dies out moves by -1.
        # Once it is known to, its own row no longer matters to the others.
        linear = jnp.where(dying[:, None] & ~dying, 0, jacobian + eye * jnp.where(is_log, rate, 0))
        size = jnp.max(jnp.abs(linear))
        # A change of a total would stay for ever. Here it is made to decay, which moves no other eigenvalue.
        normals, offsets = normals_at(model, totals, z, logged, scale, present)
        linear, rate_within = linear - size * times(normals.T, normals), rate - size * times(normals.T, offsets)
        # The shift makes this a very long implicit Euler step, which keeps what is conserved and is never singular.
        shift = jnp.where(conserved, limits.eps**0.5, 10 * limits.eps) * size + floor_of(z) ** 2
        move = jnp.stack(factorize(shift * eye - linear)(list(rate_within)))
        first = count == 0
        emptied = pools.fed(model) & (move < _SLIGHT - 1)  # Newton's step overshoots where an inflow ends as a square
        dying = jnp.where(first, is_log & (emptied | (jnp.abs(move + 1) < _SLIGHT) & (rate < 0)), dying)
        # A pool's own inflow is judged at the end, once the others have converged.
        felt = jnp.abs(times(jacobian, dying.astype(z.dtype)))
        influence = jnp.max(jnp.where(emptied & (move < -1 - _SLIGHT), 0, felt))
        decline = jnp.min(jnp.where(dying, jnp.where(rate < 0, -rate, -diagonal(linear)), jnp.inf))
        harmless = ~first | (influence <= _SLIGHT * limits.capture * decline)
        harmless &= (count < _ITERATIONS - 1) | ~jnp.any(dying & pools.fed(model) & (rate > rounding_of(jacobian)))
        distance = jnp.max(jnp.where(dying, 0, jnp.abs(move)))
        allowed = jnp.where(first, limits.capture, jnp.maximum(_CONTRACTION * last, _SLIGHT * limits.capture**2))
        allowed = jnp.where(first & conserved, limits.still, allowed)
        allowed = jnp.where(count == 1, jnp.maximum(allowed, 1e-1 * limits.capture), allowed)
        # A state that gains steadily comes to change very little relative to its size, but nothing holds it back.
        inflow = rate * jnp.where(is_log, jnp.stack(decode(model, tuple(z), logged)), 1)
        unchecked = (jnp.abs(shift * move) > _SLIGHT * jnp.max(jnp.abs(jacobian), axis=1)) & ~dying
        harmless &= ~jnp.any(first & unchecked & (jnp.abs(inflow) > floor_of(z) ** 0.5))
        z = z + jnp.where(dying, jnp.where(first, -_DROP, 0), move * scale)
        near = harmless & (distance <= allowed)
        return (
            count + 1,
            z,
            near,
            dying,
            jnp.where(pairs, linear / (size + floor_of(z) ** 2), -eye),
            distance,
            jnp.all(rate == 0),
        )

    z = restored(model, totals, z, logged, scale, present)
    start = (jnp.int32(0), z, jnp.bool_(True), jnp.zeros(n, bool), eye, jnp.zeros_like(z[0]), jnp.bool_(False))
    _, point, near, dying, linear, _, still = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0] < _ITERATIONS), iterate, start
    )
    # A start exactly on an equilibrium stays there, stable or not.
    at_rest = still & jnp.all(point == z)
    stable, neutral = stability(linear, near)
    return Capture(near & (at_rest | stable), point, dying, neutral)


def rounding_of(jacobian: Array) -> Array:
    """By how much each rate might differ if the states were rounded otherwise."""
    return 1e3 * precision_of(jacobian).eps * jnp.max(jnp.abs(jacobian), axis=1)


def stability(matrix: Array, asked: Array) -> tuple[Array, Array]:
    """Whether no eigenvalue has a positive real part, and whether one has none, as on a line of equilibria.

    The Cayley transform is squared until it vanishes or blows up.
    """
    most = jnp.finfo(matrix.dtype).nmant - 8
    n = len(matrix)
    eye = jnp.eye(n, dtype=matrix.dtype)
    cayley = 2 * jnp.stack(factorize(eye - matrix / (2 * n))(list(eye))) - eye

    def undecided(carry: tuple[Array, Array]) -> Array:
        size = jnp.max(jnp.abs(carry[1]))
        return asked & (carry[0] < most) & (size > 0.5 / n) & (size < _BLOWN_UP)

    count, power = jax.lax.while_loop(undecided, lambda c: (c[0] + 1, times(c[1], c[1])), (jnp.int32(0), cayley))
    stable = (jnp.max(jnp.abs(power)) < _BLOWN_UP) & (jnp.abs(jnp.trace(power)) < n + 0.5)
    return stable, count >= min(most, _SLOWEST)
