"""The equations of a Hopf, fold, persistence or border curve: those of an equilibrium, and one condition more."""

import dataclasses

import numpy as np

from stoichjax.analysis.bifurcations.branches import Equilibria, EquilibriumChange
from stoichjax.analysis.bifurcations.continuation import Detection, Point, Problem
from stoichjax.analysis.equilibria.field import TINY, VectorField

SAME_POINT = 1e-5  # in coordinates
_DIFFERENCE = 1e-7  # in coordinates, for the slope of the condition
_PARALLEL = 1 - 1e-12  # the cosine between the gradients of two gaps that are the same minimum
_CRAWL = 12  # steps


class Curve(Problem):
    """The equilibria of one face at which a further condition, that of `change`, holds."""

    stationary = 1e-6

    def __init__(self, field: VectorField, change: EquilibriumChange) -> None:
        self.axes, self.kink = field.axes, change.detection.index
        self.face = Equilibria(field, change.problem.present, change.problem.singular)
        self.kind = "persistence" if change.direction is not None else change.kind
        self.invaders = np.zeros(field.size, bool) if change.direction is None else change.direction > 0

    def at(self, u: np.ndarray, held: np.ndarray) -> Point | None:
        # Differences give only the slope of the condition, which guides Newton's method and does not move its root.
        around = u + _DIFFERENCE * np.eye(len(u) + 1, len(u), -1)
        local = self.face.field(around, self.face.present, held)
        points = [point for i, v in enumerate(around) if (point := self.face.point(v, held, local.take(i)))]
        if len(points) < len(around):
            return None
        point, values = points[0], self._conditions(points)
        if not np.isfinite(values).all():
            return None
        gaps = point.gaps.copy()
        if self.kind == "border":
            # The kink that the curve runs along is no boundary, however often it stands in the equations.
            direction = point.slopes / np.linalg.norm(point.slopes, axis=1, keepdims=True).clip(TINY)
            gaps[np.abs(direction @ direction[self.kink]) > _PARALLEL] = 1.0
        return dataclasses.replace(
            point,
            residual=np.append(point.residual, values[0]),
            jacobian=np.vstack([point.jacobian, (values[1:] - values[0]) / _DIFFERENCE]),
            gaps=gaps,
        )

    def _conditions(self, points: list[Point]) -> np.ndarray:
        if self.kind == "border":
            return np.array([point.data.local.gaps[self.kink] for point in points])
        if self.kind == "fold":
            return np.array([self._determinant(point) for point in points])
        if self.kind == "hopf":
            return np.array([critical_pair(point.data.within).sum().real for point in points])
        field, present = self.face.field, self.face.present
        rates = field.invasion(np.array([point.u for point in points]), present).rate
        return rates[:, (field.absent_groups(present) & self.invaders).any(axis=1)].max(axis=1)

    def _determinant(self, point: Point) -> float:
        """Of the Jacobian per head, bordered by any totals. Unlike an eigenvalue, it is smooth where two meet."""
        n, count = self.face.field.size, self.face.field.conserved
        if not count:
            return np.linalg.det(point.jacobian[:, :n])
        field, local = self.face.field, point.data.local
        weights = field.totals.weights(point.u[n:]) * np.where(field.signed, field.scale, local.state)
        return np.linalg.det(np.hstack([point.jacobian[:, :n], np.vstack([weights.T, np.zeros((count, count))])]))

    def ending(self, points: list[Point], detections: list[Detection]) -> str | None:
        # Towards a smaller face, rounding shortens the steps long before the parameters stand quite still.
        if len(points) > _CRAWL and np.ptp([point.u[-2:] for point in points[-_CRAWL:]], axis=0).max() < SAME_POINT:
            return "limit"
        return "saddle" if self.kind == "hopf" and not squared_frequency(points[-1]) > 0 else None

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"a {self.kind} curve"

    @property
    def key(self) -> tuple[str | bool, ...]:
        return self.kind, *self.face.present, *self.invaders


def critical_pair(eigenvalues: np.ndarray) -> np.ndarray:
    """The two eigenvalues whose sum is zero on a Hopf curve. They turn real at a Bogdanov-Takens point."""
    pairs = [np.array([value, value.conjugate()]) for value in eigenvalues[eigenvalues.imag > 0]]
    slowest = eigenvalues[np.argsort(np.abs(eigenvalues))[:2]]
    pairs += [slowest] * (len(slowest) == 2 and not slowest.imag.any())
    return min(pairs, key=lambda pair: abs(pair.sum()), default=np.full(2, np.nan))


def squared_frequency(point: Point) -> float:
    return float(critical_pair(point.data.within).prod().real)
