"""Conserved totals: weighted sums of the states that never change, found as directions that no orbit moves in."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from stoichjax.analysis.equilibria.axis import ParameterAxis

ROUNDING = 1e-12  # the relative error of rates that come straight from the equations
_NUDGE = 1e-6  # of a parameter's coordinate, for the slope of the weights, which only guides Newton's method


class Totals:
    """The `count` sums that hold at every state and at every value of the varied parameters.

    Args:
        moves: For the coordinates of the varied parameters, how each state changes at scattered points, a row each.
        noise: The relative error of those changes.
    """

    def __init__(
        self,
        moves: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        scale: np.ndarray,
        axes: Sequence[ParameterAxis],
        noise: float = ROUNDING,
    ) -> None:
        self._moves, self._start, self._scale, self._axes, self._noise = moves, start, scale, axes, noise
        settings = np.array([axis.slices(3) for axis in axes]).T if axes else np.empty((1, 0))
        samples = [self._directions(setting) for setting in settings]
        spaces = [self._unmoved(sample) for sample in samples]
        self.count = min(space.shape[1] for space in spaces)
        self._usual, self._shifting = np.empty((0, len(start))), False
        if self.count:
            self._pivots = scipy.linalg.qr(spaces[0].T, pivoting=True)[2][: self.count]
            self._usual, *others = map(self._solve, samples)
            self._shifting = not all(np.allclose(other, self._usual, rtol=1e3 * noise, atol=0) for other in others)

    def weights(self, setting: np.ndarray) -> np.ndarray:
        """A row for each sum, at these coordinates of the varied parameters."""
        return self._solve(self._directions(setting)) if self._shifting else self._usual

    def excess(self, state: np.ndarray, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each total is from its level at the start, and the gradient of that in states and parameters."""
        n = len(self._start)
        gradient = np.zeros((len(state), self.count, n + len(self._axes)))
        gradient[..., :n] = self._usual
        for setting in np.unique(settings, axis=0) if self._shifting else ():
            rows = (settings == setting).all(axis=1)
            gradient[rows, :, :n] = weights = self.weights(setting)
            for i, axis in enumerate(self._axes):
                moved = setting + _NUDGE * np.eye(len(setting))[i]
                change = (self.weights(moved) - weights) / (axis.decode(moved[i]) - axis.decode(setting[i]))
                gradient[rows, :, n + i] = (state[rows] - self._start) @ change.T
        return np.einsum("bcn,bn->bc", gradient[..., :n], state - self._start), gradient

    def _directions(self, setting: np.ndarray) -> np.ndarray:
        moves = self._moves(setting) / self._scale
        moves = moves[np.isfinite(moves).all(axis=1) & moves.any(axis=1)]
        return moves / np.abs(moves).max(axis=1, keepdims=True)

    def _unmoved(self, directions: np.ndarray) -> np.ndarray:
        if len(directions) <= len(self._start):
            return np.empty((len(self._start), 0))
        # Each state is weighed by its own speed, so that a slow one is not taken for a constant.
        speeds = np.abs(directions).max(axis=0)
        return scipy.linalg.null_space(directions / np.where(speeds > 0, speeds, 1.0), self._noise)

    def _solve(self, directions: np.ndarray) -> np.ndarray:
        weights = np.eye(len(self._start))[self._pivots]
        rest = ~weights.any(axis=0)
        weights[:, rest] = -np.linalg.lstsq(directions[:, rest], directions[:, self._pivots])[0].T
        return np.where(np.abs(weights) < self._noise, 0.0, weights) / self._scale
