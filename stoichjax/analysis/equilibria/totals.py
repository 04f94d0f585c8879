"""The conserved totals of a model, at their levels at the start, as further equations for an equilibrium or a cycle."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from stoichjax.analysis.equilibria.axis import ParameterAxis
from stoichjax.models.conservation import sums_kept_by

_TRIED = 3  # values of each varied parameter, at all of which a total must hold
_ALIKE = 1e-9  # weights that differ by less between those values do not depend on the parameters
_DIFFERENCE = 1e-6  # of a parameter's coordinate, for the slope of the weights, which only guides Newton's method

_sums_kept_by = jax.jit(sums_kept_by)


class ConservedTotals:
    """The `count` sums that hold at every state and at every value of the varied parameters.

    Args:
        moves: For the coordinates of the varied parameters, how each state changes at scattered points, a row each.
    """

    def __init__(
        self,
        moves: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        scale: np.ndarray,
        axes: Sequence[ParameterAxis],
    ) -> None:
        self._moves, self._start, self._scale, self._axes = moves, start, scale, axes
        settings = np.array([axis.slices(_TRIED) for axis in axes]).T if axes else np.empty((1, 0))
        tried = np.array([self._sums(setting) for setting in settings])
        self._rows = tried.any(axis=2).all(axis=0)
        self.count = int(self._rows.sum())
        self._usual = tried[0, self._rows]
        scaled = tried[:, self._rows] * scale
        self._shifting = bool((np.abs(scaled - scaled[0]) > _ALIKE * np.abs(scaled[0])).any())

    def weights(self, setting: np.ndarray) -> np.ndarray:
        """A row for each sum, at these coordinates of the varied parameters."""
        return self._sums(setting)[self._rows] if self._shifting else self._usual

    def excess(self, state: np.ndarray, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each total is from its level at the start, and the gradient of that in states and parameters."""
        n = len(self._start)
        gradient = np.zeros((len(state), self.count, n + len(self._axes)))
        gradient[..., :n] = self._usual
        for setting in np.unique(settings, axis=0) if self._shifting else ():
            rows = (settings == setting).all(axis=1)
            gradient[rows, :, :n] = weights = self.weights(setting)
            for i, axis in enumerate(self._axes):
                moved = setting + _DIFFERENCE * np.eye(len(setting))[i]
                change = (self.weights(moved) - weights) / (axis.decode(moved[i]) - axis.decode(setting[i]))
                gradient[rows, :, n + i] = (state[rows] - self._start) @ change.T
        return np.einsum("bcn,bn->bc", gradient[..., :n], state - self._start), gradient

    def _sums(self, setting: np.ndarray) -> np.ndarray:
        moves = self._moves(setting) / self._scale
        usable = np.isfinite(moves).all(axis=1) & moves.any(axis=1)
        if usable.sum() <= len(self._scale):
            return np.zeros((len(self._scale),) * 2)
        moves = np.where(usable[:, None], moves, 0.0)
        moves /= np.where(usable, np.abs(moves).max(axis=1), 1.0)[:, None]
        return np.asarray(_sums_kept_by(moves.T, np.ones(len(self._scale), bool))) / self._scale
