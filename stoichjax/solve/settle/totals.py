"""Keeping conserved sums at their levels, such as the phosphorus in a closed jar.

Each level has its own attractor, so a change of level never dies away. With such changes taken out, a closed model has
isolated attractors like any other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.models.conservation import conserved_sums
from stoichjax.solve.coordinates import decode
from stoichjax.solve.linear import times
from stoichjax.solve.precision import precision_of

_MOST = 3  # sums that are kept, as of carbon, nitrogen and phosphorus
_CORRECTIONS = 8  # Newton steps back to the levels


class Totals(NamedTuple):
    weights: Array  # a row for each sum, and then rows of zeros
    levels: Array

    def drift(self, first: Array, last: Array) -> Array:
        """How far the sums of two states differ, as the greatest share of their terms."""
        terms = times(jnp.abs(self.weights), jnp.abs(first) + jnp.abs(last))
        return jnp.max(jnp.where(terms > 0, jnp.abs(times(self.weights, last - first)) / terms, 0))

    def normals(self, state: Array, stretch: Array) -> tuple[Array, Array]:
        """Orthonormal rows at right angles to the level set, and how far `state` lies off it along each.

        `stretch` is the change of each state for a unit step of its coordinate, or 0 if it cannot change.
        """
        rows: list[Array] = []
        for weights, level in zip(self.weights, self.levels):
            row = jnp.append(weights * stretch, jnp.sum(weights * state) - level)
            row = row / jnp.maximum(jnp.max(jnp.abs(row[:-1])), jnp.finfo(row.dtype).tiny)
            for earlier in rows:
                row = row - jnp.sum(row[:-1] * earlier[:-1]) * earlier
            length = jnp.sqrt(jnp.sum(row[:-1] ** 2))
            rows.append(jnp.where(length > 1e3 * precision_of(row).eps, row / length, 0))
        return jnp.stack(rows)[:, :-1], jnp.stack(rows)[:, -1]


def totals_at(model: Model, start: Values, state: Values) -> tuple[Totals, Array]:
    """The first conserved sums with their levels at `state`, and how many there are in all."""
    sums = conserved_sums(model, start)
    found = jnp.any(sums != 0, axis=1)
    rank = jnp.stack([jnp.sum(found[:i], dtype=jnp.int32) for i in range(len(start))])
    kept = range(min(max(len(start) - 1, 1), _MOST))
    weights = jnp.stack([jnp.sum(jnp.where((found & (rank == k))[:, None], sums, 0), axis=0) for k in kept])
    return Totals(weights, times(weights, jnp.stack(state))), jnp.sum(found, dtype=jnp.int32)


def normals_at(
    model: Model, totals: Totals, z: Array, logged: Values, scale: Array, free: Array
) -> tuple[Array, Array]:
    """`Totals.normals` for coordinates in units of `scale`, of which only those that are `free` may change."""
    state = jnp.stack(decode(model, tuple(z), logged))
    return totals.normals(state, jnp.where(free, jnp.where(jnp.array(logged), state, scale), 0))


def within_levels(normals: Array, moves: Array) -> Array:
    """A move, or each column of moves, without the part that would change a sum."""
    return moves - times(normals.T, times(normals, moves))


def restored(model: Model, totals: Totals, z: Array, logged: Values, scale: Array, free: Array) -> Array:
    """The nearest coordinates to `z` at which the sums have their levels."""

    def correct(carry: Any) -> Any:
        count, z, _ = carry
        normals, offsets = normals_at(model, totals, z, logged, scale, free)
        move = jnp.clip(times(normals.T, offsets), -1, 1)
        return count + 1, z - move * scale, jnp.max(jnp.abs(move)) > precision_of(z).eps ** 0.5

    first = jnp.int32(0), z, jnp.any(totals.weights != 0)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < _CORRECTIONS), correct, first)[1]
