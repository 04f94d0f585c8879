"""Conserved sums: weighted sums of the states that neither the flow nor a repeating event changes.

Whether a sum is conserved can depend on a member's parameters, as a chemostat with no flow is a closed jar. So all this
is traced. The sums are the directions at right angles to the model's moves at scattered states.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Values, events_of
from stoichjax.models.schedule import period_of
from stoichjax.models.structure import accumulators
from stoichjax.models.symbolic import equations

_ROUNDINGS = 1e3  # what is left of a state's moves, once the others' explain them, is no more than so many roundings


def conserved_sums(model: Model, start: Values) -> Array:
    """A square matrix of weights. Each row is a conserved sum, or zero. States that only add up have no weight."""
    return sums_kept_by(sampled_moves(model, start), ~accumulators(model))


def sums_kept_by(moves: Array, counted: Any) -> Array:
    """The same matrix for any `moves`, which are columns, and with weight only on the states that are `counted`."""
    moves = jnp.where(counted[:, None], moves, 0)
    n, count = moves.shape
    lengths, place = jnp.sqrt(jnp.sum(moves**2, axis=1)), jnp.arange(n)
    tolerance = _ROUNDINGS * jnp.finfo(moves.dtype).eps

    def orthogonalize(i: Any, rows: Array) -> Array:
        """A step of Gram and Schmidt. The columns past `count` record of which states each row is now made."""
        length = jnp.sqrt(jnp.sum(rows[i, :count] ** 2))
        explained = length <= tolerance * jnp.sum(jnp.abs(rows[i, count:]) * lengths)
        unit = jnp.where(explained, 0, rows[i] / length)
        rest = rows - jnp.sum(rows[:, :count] * unit[:count], axis=1, keepdims=True) * unit
        return jnp.where((place < i)[:, None] | ((place == i)[:, None] & explained), rows, rest * (place != i)[:, None])

    first = jnp.hstack([moves, jnp.diag(jnp.asarray(counted, moves.dtype))])
    weights = jax.lax.fori_loop(0, n, orthogonalize, first, unroll=n <= 4)[:, count:]
    shares = jnp.abs(weights) * lengths
    return jnp.where(jnp.isfinite(weights) & (shares >= tolerance * jnp.max(shares, axis=1, keepdims=True)), weights, 0)


def sampled_moves(model: Model, start: Values) -> Array:
    """The rates, and the jumps that recur, at scattered times and at scattered states below `start`, as columns.

    Each state's moves are in its own units, and each column is scaled by its greatest relative move.
    """
    n, state = len(start), jnp.stack(start)
    factors = np.random.default_rng(0).uniform(0.2, 1.0, (n + 2, n + 1)).astype(state.dtype)
    size = jnp.where(state == 0, jnp.where(jnp.any(state != 0), jnp.max(jnp.abs(state)), 1), state)
    recurring = [k for k, event in enumerate(events_of(model)) if event.every is not None]
    factors[:, n], period = (np.arange(n + 2) + 0.37) / (n + 2), period_of(model)  # the times span a period

    def sample(factors: Any) -> Array:
        t, x = factors[n] * (1 if period is None else period), tuple(size * factors[:n])
        jumps = [[new - old for new, old in zip(equations.after_event(model, k, t, x), x)] for k in recurring]
        return jnp.array([equations.rates(model, t, x), *jumps], state.dtype).T

    moves = jax.vmap(sample, out_axes=1)(factors).reshape(n, -1)
    greatest = jnp.max(jnp.abs(moves / size[:, None]), axis=0)
    return jnp.where(jnp.isfinite(greatest) & (greatest > 0), moves / greatest, 0)
