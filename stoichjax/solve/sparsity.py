"""What the pattern of a Jacobian saves: few directions in which to differentiate, and few entries to eliminate.

A *pattern* is a matrix of truth values, which is False where an entry is always zero. All here is plain NumPy, and is
worked out while a program is traced.
"""

from typing import Any, NamedTuple

import numpy as np

_FULL_ROW = 3.0  # times the root of the size: a row with more entries would fill every row that it was swapped with


class Pivot(NamedTuple):
    """One column's elimination. Its pivot ends up in the row of the same number."""

    column: int
    swapped: tuple[int, ...]  # the rows that may give the pivot
    below: tuple[int, ...]  # the rows in which the column is cleared
    beside: tuple[int, ...]  # the other columns in which the pivot's row then has entries

    @property
    def work(self) -> int:
        return (2 * len(self.swapped) + len(self.below)) * (1 + len(self.beside))


def colours(pattern: Any) -> np.ndarray:
    """A number for each column, which columns share only if they share no row (Curtis, Powell and Reid 1974).

    One derivative then gives all the columns of a colour. A band of any length has as many colours as it is wide.
    """
    from scipy import sparse  # slow to import

    pattern = sparse.csr_array(pattern, dtype=bool)
    found, meeting = np.full(pattern.shape[1], -1), (pattern.T @ pattern).tocsr()
    for column in np.argsort(-pattern.sum(axis=0), kind="stable"):
        taken = set(found[meeting.indices[meeting.indptr[column] : meeting.indptr[column + 1]]].tolist())
        found[column] = next(colour for colour in range(len(found)) if colour not in taken)
    return found


def pivots(pattern: np.ndarray) -> list[Pivot]:
    """An order of elimination that makes few new entries, whichever rows are swapped.

    The column that meets the fewest entries goes first. Full rows, such as that of a nutrient on which all species
    draw, are not swapped until what is left is about as full.
    """
    n = len(pattern)
    filled, left, found = pattern | np.eye(n, dtype=bool), np.ones(n, bool), []
    full = filled.sum(axis=1) > _FULL_ROW * np.sqrt(n)
    for done in range(n):
        waiting = full & (n - done > _FULL_ROW * np.sqrt(n))
        live = filled & left & left[:, None]
        meets = live[~waiting].sum(axis=1) @ live[~waiting] + n * n * waiting
        column = int(np.argmin(np.where(left, meets, np.inf)))
        left[column] = False
        below = live[:, column] & left
        swapped = below & (~waiting | waiting[column])
        filled[column] |= filled[swapped].any(axis=0)
        filled[below] |= filled[column]
        found.append(
            Pivot(column, *(tuple(np.flatnonzero(each).tolist()) for each in (swapped, below, filled[column] & left)))
        )
    return found
