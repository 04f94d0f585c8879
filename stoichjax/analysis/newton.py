"""Newton's method with backtracking, for many starts side by side, on equations that are known only to some noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ITERATIONS = 30
_BACKTRACK = 0.25  # of a step that made the residual greater
_NEUTRAL = 1e-6  # a singular value that counts as zero
_NO_DESCENT = 0.99  # if the linear model leaves this share of the residual, there is no solution to go to


class Residuals(NamedTuple):
    """Equations at a batch of points, scaled so that 1 is a large value. There may be more of them than unknowns."""

    values: np.ndarray  # NaN where they cannot be evaluated
    jacobian: np.ndarray  # by each unknown over its `unit`
    noise: np.ndarray | float  # a smaller residual cannot be told from zero
    unit: np.ndarray | float = 1.0
    hopeless: np.ndarray | bool = False  # the point has left the region in which a solution is sought


def damped_newton(
    residuals: Callable[[np.ndarray, np.ndarray], Residuals], guesses: np.ndarray, longest_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The last point from each row of `guesses`, and whether it is a solution.

    `residuals` gets the points that are still being solved, and their rows. Directions in which the equations do not
    change lead to the neighbours in a continuum of solutions, and are left alone.
    """
    points, base, step = guesses.copy(), guesses.copy(), np.zeros_like(guesses)
    best, solved, live = np.full(len(points), np.inf), np.zeros(len(points), bool), np.arange(len(points))
    for _ in range(_ITERATIONS):
        if not len(live):
            break
        found = residuals(points[live], live)
        finite = np.isfinite(found.values).all(axis=1) & np.isfinite(found.jacobian).all(axis=(1, 2))
        values = np.where(finite[:, None], found.values, 0.0)
        move, left = _least_squares(np.where(finite[:, None, None], found.jacobian, 0.0), values)
        size, length = (np.abs(each).max(axis=1, initial=0) for each in (values, move))

        better, small = finite & (size <= best[live] + found.noise), size <= found.noise
        hopeless = found.hopeless | (~finite & ~step[live].any(axis=1)) | (better & ~small & (left > _NO_DESCENT))
        solved[live] = better & small & ~hopeless & ((length <= found.noise) | (size > best[live] / 2))
        move *= found.unit * (longest_step / np.maximum(length, longest_step))[:, None]
        step[live] = np.where(better[:, None], move, _BACKTRACK * step[live])
        best[live[better]], base[live[better]] = size[better], points[live[better]]
        live = live[~solved[live] & ~hopeless]
        points[live] = base[live] + step[live]
    return points, solved


def _least_squares(jacobian: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step by a truncated singular value decomposition, and the share of the residual that it leaves."""
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    parts = np.where(singular > _NEUTRAL, np.einsum("bij,bi->bj", left, values), 0.0)
    move = -np.einsum("bji,bj->bi", right, parts / np.maximum(singular, _NEUTRAL))
    whole = np.linalg.norm(values, axis=1)
    rest = np.linalg.norm(values - np.einsum("bij,bj->bi", left, parts), axis=1)
    return move, rest / np.where(whole > 0, whole, 1.0)
