"""Linear algebra for the few states of one member, written out so that it is elementwise under `vmap`.

LAPACK calls cost microseconds for each matrix, and a kernel could not make them.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Values
from stoichjax.models.symbolic.evaluation import quotient
from stoichjax.solve import sparsity

_WRITTEN_OUT = 6  # states, beyond which work on a full matrix takes too long to compile entry by entry
_WORK_FOR_A_ROW = 60  # operations. A sparse matrix whose elimination takes more is treated as a full one.

Solver = Callable[[Sequence[Any] | Array], tuple[Any, ...]]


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


def factorize(matrix: Array | Mapping[tuple[int, int], Any]) -> Solver:
    """Gaussian elimination with partial pivoting. Returns the function that solves.

    A sparse matrix is given as its entries by row and column, with the whole diagonal among them.
    """
    if isinstance(matrix, Mapping):
        n, entries = 1 + max(matrix)[0], dict(matrix)
    elif (n := len(matrix)) <= _WRITTEN_OUT:
        entries = {(i, j): entry for i, row in enumerate(matrix) for j, entry in enumerate(row)}
    else:
        return functools.partial(_solve_by, _inverse(jax.lax.stop_gradient(matrix)), matrix)
    pattern = np.zeros((n, n), bool)
    pattern[tuple(zip(*entries))] = True
    order = sparsity.pivots(pattern)
    if n <= _WRITTEN_OUT or sum(pivot.work for pivot in order) <= _WORK_FOR_A_ROW * n:
        return _eliminate(entries, order)
    zero = jnp.zeros_like(entries[0, 0])
    return factorize(jnp.stack([entries.get(place, zero) for place in np.ndindex(n, n)]).reshape(n, n))


def _eliminate(entries: dict[tuple[int, int], Any], order: list[sparsity.Pivot]) -> Solver:
    """The factors, written out entry by entry in place of `entries`."""
    anchor, swaps, reciprocals = entries[0, 0], {}, {}
    zero = jnp.zeros_like(anchor)
    for k, swapped, below, beside in order:
        for i in swapped:
            swaps[i, k] = jnp.abs(entries.get((i, k), zero)) > jnp.abs(entries[k, k])
            for j in (k, *beside):
                if (k, j) in entries or (i, j) in entries:
                    entries[k, j], entries[i, j] = _swap(
                        swaps[i, k], entries.get((k, j), zero), entries.get((i, j), zero)
                    )
        reciprocals[k] = quotient(zero + 1, entries[k, k])
        for i in below:
            entries[i, k] = quotient(entries.get((i, k), zero), entries[k, k])
            for j in beside:
                entries[i, j] = pinned(entries.get((i, j), zero) - entries[i, k] * entries.get((k, j), zero), anchor)

    def solve(right: Sequence[Any] | Array) -> tuple[Any, ...]:
        x = list(right)
        for k, swapped, below, _ in order:
            for i in swapped:
                x[k], x[i] = _swap(swaps[i, k], x[k], x[i])
            for i in below:
                x[i] = pinned(x[i] - entries[i, k] * x[k], anchor)
        for k, _, _, beside in reversed(order):
            rest = functools.reduce(operator.sub, (entries.get((k, j), zero) * x[j] for j in beside), x[k])
            x[k] = pinned(rest * reciprocals[k], anchor)
        return tuple(x)

    return solve


def _swap(condition: Array, a: Any, b: Any) -> tuple[Array, Array]:
    return jnp.where(condition, b, a), jnp.where(condition, a, b)


def sparse_jacobian(derivative: Callable[[Values], Values], like: Values, pattern: np.ndarray) -> dict[Any, Any]:
    """The entries that `pattern` allows, and the diagonal, from the `derivative` in as few directions as show them."""
    pattern = pattern | np.eye(len(pattern), dtype=bool)
    colours, zero, one = sparsity.colours(pattern), jnp.zeros_like(like[0]), jnp.ones_like(like[0])
    sums = [derivative(tuple(one if on else zero for on in colours == c)) for c in range(colours.max() + 1)]
    return {(i, j): sums[colours[j]][i] for i, j in np.argwhere(pattern).tolist()}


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
