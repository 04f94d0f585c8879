"""Linear algebra for the few states of one member, written out so that it is elementwise under `vmap`.

LAPACK calls cost microseconds for each matrix, and a kernel could not make them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.symbolic.evaluation import quotient

_WRITTEN_OUT = 6  # beyond this many states the written-out elimination takes too long to compile


def pinned(value: Any, finite: Any) -> Any:
    """`value`, computed once. `finite` is any finite number that the compiler does not know.

    XLA on a CPU copies cheap operations into each of their users, so that every stage of a step would compute all
    earlier stages again. It does not copy a division, and it drops optimization barriers before it fuses.
    `quotient` does the same for a derivative.
    """
    return value / (1 + 0 * jax.lax.stop_gradient(finite))


def decided(condition: Any, finite: Any) -> Any:
    """A condition that many selections share, computed once. See `pinned`."""
    return pinned(jnp.asarray(condition, finite.dtype), finite) != 0


def push_forward(
    function: Callable[[Any], tuple[Any, Any]], at: Any, directions: Any, together: bool
) -> tuple[Any, Any]:
    """The derivative of `function(at)[0]` along each row of `directions`, and `function(at)[1]`.

    A kernel carries all directions `together` through one loop. Under `vmap` one runs after another. That repeats the
    primal work, but every array then has lanes as its only axis, which XLA compiles in a fraction of the time.
    """

    def push(direction: Array) -> tuple[Array, Any]:
        return jax.jvp(function, (at,), (direction,), has_aux=True)[1:]

    if len(directions) == 1:
        pushed, rest = push(directions[0])
        return pushed[None], rest
    if together:
        return jax.vmap(push, out_axes=(0, None))(directions)
    pushed, rest = jax.lax.map(push, directions)
    return pushed, jax.tree.map(lambda each: each[0], rest)


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def factorize(matrix: Array | Sequence[Sequence[Any]]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    """Gaussian elimination with partial pivoting, on an array or rows of scalars. Returns the function that solves."""
    n = len(matrix)
    if n > _WRITTEN_OUT:
        whole = matrix if isinstance(matrix, Array) else jnp.stack([jnp.stack(row) for row in matrix])
        return functools.partial(_solve_by, _inverse(jax.lax.stop_gradient(whole)), whole)
    anchor = matrix[0][0]
    rows = [[*row, *(jnp.full_like(anchor, i == j) for j in range(n))] for i, row in enumerate(matrix)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            pairs = list(zip(rows[k], rows[i]))
            rows[k], rows[i] = [jnp.where(swap, b, a) for a, b in pairs], [jnp.where(swap, a, b) for a, b in pairs]
        # Columns up to k are never read again.
        rows[k] = [quotient(entry, rows[k][k]) if j > k else 0.0 for j, entry in enumerate(rows[k])]
        for i in range(n):
            if i != k:
                rows[i] = [entry - rows[i][k] * pivot for entry, pivot in zip(rows[i], rows[k])]
    return lambda b: tuple(pinned(combine(row[n:], b), anchor) for row in rows)


def _solve_by(inverse: Array, matrix: Array, b: Sequence[Any]) -> tuple[Any, ...]:
    """One step of iterative refinement has the solution's derivative, so that the inverse needs none."""
    first = jax.lax.stop_gradient(times(inverse, jnp.stack(b)))
    return tuple(first + times(inverse, jnp.stack(b) - times(matrix, first)))


def _inverse(matrix: Array) -> Array:
    """The same elimination as a loop over the columns. Rows and columns are picked by masks, not by indices."""
    n = len(matrix)
    place = jnp.arange(n)

    def eliminate(k: Array, rows: Array) -> Array:
        def row_at(i: Array) -> Array:
            return jnp.where((place == i)[:, None], rows, 0).sum(axis=0)

        column = jnp.where(place == k, rows[:, :n], 0).sum(axis=1)
        best = jax.lax.argmax(jnp.where(place >= k, jnp.abs(column), -1), 0, jnp.int32)
        pivot = row_at(best) / jnp.where(place == best, column, 0).sum()
        column = jnp.where(place == best, jnp.where(place == k, column, 0).sum(), column)
        swapped = jnp.where((place == best)[:, None], row_at(k), rows)
        return jnp.where((place == k)[:, None], pivot, swapped - column[:, None] * pivot)

    return jax.lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]))[:, n:]


def least_squares(matrix: Array, right: Array) -> Array:
    """The x that brings `matrix` x nearest to each column of `right`, by modified Gram-Schmidt on both at once.

    It is NaN if the columns of `matrix` depend on each other.
    """
    n = matrix.shape[1]
    rest, rows = jnp.hstack([matrix, right]), []
    for k in range(n):
        length = jnp.sqrt(jnp.sum(rest[:, k] ** 2))
        independent = length > n * jnp.finfo(rest.dtype).eps * jnp.sqrt(jnp.sum(matrix[:, k] ** 2))
        unit = rest[:, k, None] / jnp.where(independent, length, jnp.nan)
        rows.append(jnp.sum(unit * rest, axis=0))
        rest = rest - unit * rows[-1]
    triangle, solution = jnp.stack(rows), jnp.zeros((0, right.shape[1]), rest.dtype)
    for k in reversed(range(n)):
        known = jnp.sum(triangle[k, k + 1 : n, None] * solution, axis=0)
        solution = jnp.vstack([(triangle[k, n:] - known) / triangle[k, k], solution])
    return solution


def combine(weights: Sequence[Any], terms: Sequence[Any]) -> Any:
    """The weighted sum of `terms`, leaving out those whose weight is a plain zero."""
    products = [w * term for w, term in zip(weights, terms) if not (isinstance(w, float) and w == 0)]
    return sum(products[1:], products[0])


def times(matrix: Array, other: Array) -> Array:
    """The product of a matrix with a matrix or a vector."""
    if len(matrix) > _WRITTEN_OUT:
        return jnp.matmul(matrix, other, precision="highest")
    columns = [matrix[:, k] if other.ndim == 1 else matrix[:, k, None] for k in range(matrix.shape[1])]
    return combine(columns, list(other))


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` asks which platform it runs on, which a kernel cannot."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)
