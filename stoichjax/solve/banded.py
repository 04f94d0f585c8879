"""Linear systems of a large model: a band, and a border of a few full columns.

The unknowns are put in an order that makes the band narrow. Elimination is then one scan along it, whose code does not
grow with its length. Rows are not swapped: a small pivot spoils a step, which the error control then rejects.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.symbolic.equations import KEPT, Equations
from stoichjax.solve import sparsity
from stoichjax.solve.linear import factorize, times

_MOST_IN_WINDOW = 1200  # entries that the elimination carries from row to row; more take too long to compile
_WIDEST_BORDER = 32
MOST_DENSE = 256  # unknowns of a system that has no narrow band
_SOLVES = 8  # for each factorization


class Band(NamedTuple):
    """How to lay out the matrices of one pattern."""

    pattern: Any
    inner: np.ndarray  # the unknowns of the band, in its order
    border: np.ndarray
    lower: int  # diagonals below the main one
    upper: int

    @property
    def work(self) -> int:
        width, border = self.lower + self.upper + 1, len(self.border)
        return len(self.inner) * (self.lower * self.upper + (_SOLVES + border) * (width + 2 * border)) + 4 * border**3


@functools.lru_cache(KEPT)
def band_of(graph: Equations) -> Band | None:
    """The cheapest layout for the Jacobian of a large model, or None if all are too costly."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = graph.local_pattern
    both = (pattern + pattern.T).tocsr()
    degrees = np.diff(both.indptr)
    by_degree, n = np.argsort(-degrees, kind="stable"), len(degrees)
    found = [Band(pattern, by_degree[:0], by_degree, 0, 0)] if n <= MOST_DENSE else []
    for count in range(min(_WIDEST_BORDER, n - 1) + 1):
        if count and degrees[by_degree[count - 1]] == degrees[by_degree[count]]:
            continue
        rest = np.sort(by_degree[count:])
        inner = rest[reverse_cuthill_mckee(both[rest][:, rest], symmetric_mode=True)]
        below = np.subtract(*pattern[inner][:, inner].nonzero())
        found += [Band(pattern, inner, by_degree[:count], int(below.max()), int(-below.min()))]
    found = [band for band in found if band.lower * band.upper <= _MOST_IN_WINDOW]
    return min(found, key=operator.attrgetter("work"), default=None)


def shifted(band: Band, derivative: Callable[[Array], Array], shift: Array) -> tuple[Callable[[Array], Array], Array]:
    """The function that solves (diag(shift) - J) x = b, where J v is `derivative(v)`; and the diagonal of J."""
    colours, n, inner, border = sparsity.colours(band.pattern), len(shift), band.inner, band.border
    seeds = np.arange(colours.max() + 1)[:, None] == colours
    found = jnp.append(jax.vmap(derivative)(seeds.astype(shift.dtype)).ravel(), 0)

    def entries(rows: np.ndarray, columns: np.ndarray) -> Array:
        """Those of J. The column -1 is outside it."""
        rows, columns = np.broadcast_arrays(rows, columns)
        exists = band.pattern[rows.ravel(), columns.ravel()].reshape(rows.shape) & (columns >= 0)
        return found[np.where(exists, colours[columns] * n + rows, len(found) - 1)]

    diagonal = entries(np.arange(n), np.arange(n))
    corner = jnp.diag(shift[border]) - entries(border[:, None], border) if len(border) else None
    back = np.argsort(np.concatenate([inner, border]))
    if not len(inner):
        solve_all = factorize(corner)  # type: ignore[arg-type]
        return lambda b: jnp.stack(solve_all(b[border]))[back], diagonal
    beside = np.pad(inner, (band.lower, band.upper), constant_values=-1)
    columns = np.lib.stride_tricks.sliding_window_view(beside, band.lower + band.upper + 1)
    within = _eliminated(entries(inner[:, None], columns), shift[inner], band.lower)
    if corner is None:
        return lambda b: within(b[inner])[back], diagonal
    # The border's unknowns solve the Schur complement.
    answers, reading = jax.vmap(within)(entries(inner, border[:, None])), entries(border[:, None], inner)
    solve_border = factorize(corner - jnp.sum(reading[:, None] * answers, axis=2))

    def solve(b: Array) -> Array:
        first = within(b[inner])
        last = jnp.stack(solve_border(b[border] + jnp.sum(reading * first, axis=1)))
        return jnp.concatenate([first + times(answers.T, last), last])[back]

    return solve, diagonal


def _eliminated(rows: Array, shift: Array, lower: int) -> Callable[[Array], Array]:
    """The solver for diag(shift) less the band matrix with these `rows`, by Crout's factors L D U."""
    upper = rows.shape[1] - lower - 1

    def eliminate(above: tuple[Array, ...], given: tuple[Array, Array]) -> Any:
        row, factors = jnp.where(np.arange(rows.shape[1]) == lower, given[1] - given[0], -given[0]), []
        for earlier in above:
            factors.append(row[0])
            row = jnp.concatenate([row[1 : 1 + upper] - row[0] * earlier, row[1 + upper :]]) if upper else row[1:]
        reciprocal = 1 / row[0]
        scaled = row[1:] * reciprocal
        outputs = [factor * reciprocal for factor in factors], reciprocal, list(scaled)[::-1]
        return (*above, scaled)[1:], outputs

    left, reciprocals, right = jax.lax.scan(eliminate, (jnp.zeros(upper, rows.dtype),) * lower, (rows, shift))[1]
    return lambda b: _substituted(right, _substituted(left, b * reciprocals, False), True)


def _substituted(factors: list[Array], b: Array, backward: bool) -> Array:
    """The solution for a triangular band with ones on its diagonal. The diagonal nearest to that is the last."""

    def substitute(known: tuple[Array, ...], given: Any) -> Any:
        x = functools.reduce(operator.sub, (factor * each for factor, each in zip(given[1], known)), given[0])
        return (*known[1:], x), x

    first = (jnp.zeros((), b.dtype),) * len(factors)
    return jax.lax.scan(substitute, first, (b, factors), reverse=backward)[1] if factors else b
