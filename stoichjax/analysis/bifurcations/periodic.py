"""Cycles as a continuation problem: fixed points of the return map from a peak to the same peak.

A point holds a coordinate for each state at a peak, the logarithm of the period, and the parameter's coordinate. With
the period among them, a branch that ends on a saddle or a fold is still followed at an even pace.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from stoichjax.analysis.bifurcations.branches import DETERMINANT, TURN, EquilibriumChange, determinant
from stoichjax.analysis.bifurcations.continuation import Detection, Point, Problem, correct
from stoichjax.analysis.bifurcations.laps import Laps, run_laps
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.models.base import Model
from stoichjax.models.inspect import with_values
from stoichjax.solve.options import Settings

SMALL = 5e-3  # a cycle of this relative size has all but shrunk onto its equilibrium
NO_KINKS = np.empty(0)  # the stepper deals with them
_VANISHED = 1e-5  # a relative size at which a cycle is left, even with no bifurcation in sight
_STIFF = 1e3  # the period, in units of the fastest time scale
_TIGHTEST = 1e-13  # the solver's tolerance, which falls with a cycle's size
# The logarithm of an invader's density. Alone, it is so low that no long period brings it back. Species that feed
# each other, as stages of one species do, must stay above the floor.
_ALONE, _TOGETHER = -1e4, -130.0


class CycleData(NamedTuple):
    """What a point of a branch of cycles holds."""

    period: float
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    peak: np.ndarray  # the state at which it starts
    size: float  # the largest relative range of a state
    amplitude_slope: np.ndarray  # the gradient of the logarithm of the timing state's range
    multipliers: np.ndarray  # within the face, by falling size, without the trivial ones
    invasion: np.ndarray  # the logarithm of each group of absent species' growth over a period
    mixes: list[np.ndarray]  # in which each group grows
    rates: np.ndarray  # of the accumulators


class Cycles(Problem):
    """The cycles of one face on which the state `section` has `peaks` peaks."""

    title = "cycles"
    tolerance, shortest, longest, bend, stationary, aside = 1e-7, 1e-5, 0.25, 0.25, 1e-6, 1e-3
    corner = 1e-3  # the peak turns one where it crosses a kink
    trivial = 1  # the return map has a multiplier of 0 where the flow has its 1

    def __init__(
        self,
        field: VectorField,
        present: np.ndarray,
        section: int,
        peaks: int,
        settings: Settings,
        changes: Sequence[EquilibriumChange],
    ) -> None:
        self.field, self.present, self.section, self.peaks, self.settings = field, present, section, peaks, settings
        self.axes, self.changes = field.axes, changes
        self.known: list[list[Point]] = []  # branches of this face that are already traced
        self.centre = np.where(field.signed, 0, np.log(field.scale))
        self.unit = np.where(field.signed, field.scale, 1)
        self._size = 1.0
        labels = connected_components(self.feeds() & ~present & ~present[:, None], connection="strong")[1]
        self.groups = [labels == label for label in np.unique(labels[~present])]

    def feeds(self) -> np.ndarray:
        """Whether the species of each column, when rare, gives rise to that of each row."""
        near = np.append(np.zeros(self.field.size), self.axes[0].slices(1))
        return self.field(near[None], self.present).linear[0] != 0

    def encode(self, z: np.ndarray) -> np.ndarray:
        """From the solver's coordinates. Troughs can be thousands of e-folds deep, so logarithms are compressed too."""
        return np.where(self.present, np.arcsinh((z - self.centre) / self.unit), 0.0)

    def decode(self, w: np.ndarray) -> np.ndarray:
        return self.centre + self.unit * np.sinh(w)

    def run(self, z: np.ndarray, coordinate: float, invaders: Sequence[np.ndarray] = ()) -> Laps | None:
        """A period from the solver's coordinates `z`, and one more with a trace of each group of `invaders`.

        None if the orbit does not come round.
        """
        starts = np.array([z, *(np.where(group, _trace_of(group), z) for group in invaders)])
        present = np.array([self.present, *(self.present | group for group in invaders)])
        settings = dataclasses.replace(self.settings, rtol=max(self.settings.rtol * min(self._size, 1), _TIGHTEST))
        laps = run_laps(self.field, settings, starts, present, coordinate, self.section, self.peaks)
        return laps if laps.came_round.all() and not laps.end[0, ~self.present].any() else None

    def start_at(self, point: Point) -> np.ndarray:
        """A state on the cycle, or as near as a float comes to a deep trough."""
        return point.data.peak.clip(np.where(self.present & ~self.field.signed, 1e-300, -np.inf))

    def guess(self, z: np.ndarray, coordinate: float) -> np.ndarray | None:
        """The point for a cycle that peaks near `z`."""
        found = self.run(z, coordinate)
        return None if found is None else np.append(self.encode(z), [np.log(found.period[0]), coordinate])

    def at(self, u: np.ndarray, held: np.ndarray) -> Point | None:
        field, present, (axis,), n = self.field, self.present, self.axes, self.field.size
        z = self.decode(u[:n])
        laps = self.run(z, u[-1], self.groups)
        if laps is None:
            return None
        lap, stretch = laps.take(0), np.append(self.unit * np.cosh(u[:n]), axis.unit * np.cosh(u[-1]))

        def in_u(slopes: np.ndarray) -> np.ndarray:
            return np.insert(np.where(np.append(present, True), slopes * stretch, 0.0), n, 0.0, axis=-1)

        residual = np.append(np.where(present, (lap.end - z) / stretch[:n], -u[:n]), np.log(lap.period) - u[n])
        slopes = np.where(present[:, None], lap.d_end / stretch[:n, None], 0.0)
        jacobian = in_u(np.vstack([slopes, lap.d_period / lap.period])) - np.eye(n + 1, n + 2)
        state = np.where(field.signed, z, np.exp(np.where(field.signed, 0, z))) * present
        if field.conserved:
            (excess,), (gradient,) = field.totals.excess(state[None], u[None, -1:])
            residual = np.append(residual, excess)
            jacobian = np.vstack([jacobian, in_u(gradient * np.append(np.where(field.signed, 1, state), 1))])
        shape, invasion = self.shape(lap), self._invasion(laps)
        if shape is None or invasion is None or not np.isfinite(jacobian).all():
            return None
        self._size, amplitude_slope = shape[0], np.nan_to_num(in_u(shape[1]))
        low, high, mean = lap.summary * present
        multipliers = self._multipliers(lap.d_end[:, :n][np.ix_(present, present)])
        data = CycleData(
            float(lap.period), low, high, mean, state, self._size, amplitude_slope, multipliers, *invasion, lap.rates
        )
        return Point(u, residual, jacobian, data)

    def shape(self, lap: Laps) -> tuple[float, np.ndarray] | None:
        """A cycle's size, and the gradient of the logarithm of the timing state's range. None if it has no range."""
        field, (low, high, _) = self.field, lap.summary
        if not high[self.section] > low[self.section]:
            return None
        ranges = np.where(field.signed, field.encode(high) - field.encode(low), 1 - low / high.clip(1e-300))
        return ranges[self.present].max(), lap.d_range[self.section] / (high - low)[self.section]

    def _multipliers(self, slope: np.ndarray) -> np.ndarray:
        values = sorted(np.linalg.eigvals(slope), key=abs)[self.trivial :]
        values = sorted(values, key=lambda value: abs(value - 1))[self.field.conserved :]  # each total adds a 1
        return np.array(sorted(values, key=abs, reverse=True), complex)

    def _invasion(self, laps: Laps) -> tuple[np.ndarray, list[np.ndarray]] | None:
        exponents, mixes = [], []
        for lane, group in enumerate(self.groups, 1):
            growth = laps.end[lane, group] - _trace_of(group)
            slope = laps.d_end[lane, :, :-1][np.ix_(group, group)] if group.sum() > 1 else np.ones((1, 1))
            if not (np.isfinite(growth).all() and np.isfinite(slope).all()):
                return None
            values, vectors = np.linalg.eig(np.exp(growth - growth.max())[:, None] * slope)
            leading, mix = np.argmax(values.real), np.zeros(len(group))
            mix[group] = np.abs(vectors[:, leading]).clip(1e-300)
            exponents.append(growth.max() + np.log(max(abs(values[leading]), 1e-300)))
            mixes.append(mix)
        return np.array(exponents), mixes

    def tests(self, point: Point) -> np.ndarray:
        cycle = point.data
        sizes = np.abs(cycle.multipliers)
        return np.array([point.tangent[-1], determinant(cycle.multipliers - 1), *(sizes - 1), *cycle.invasion])

    def phase_shifts(self, point: Point) -> list[Point]:
        """The same cycle from each of its other peaks. A closed branch may lead to one of these."""
        n, phase_shifts = self.field.size, []
        onward = np.sign(point.tangent[-1]) * np.eye(n + 2)[-1]
        for peaks in range(1, self.peaks):
            z = self.decode(point.u[:n])[None]
            lap = run_laps(self.field, self.settings, z, self.present, point.u[-1], self.section, peaks).take(0)
            guess = np.append(self.encode(lap.end), point.u[n:])
            phase_shifts.append(correct(self, guess, onward, NO_KINKS, SMALL) if lap.came_round else None)
        return list(filter(None, phase_shifts))

    def stiffen(self, point: Point) -> bool:
        """Long laps spend most of their time at rest, where only a stiff solver can take long steps."""
        states = np.array([point.data.mean, point.data.peak])
        n, values = self.field.size, self.field.parameters(point.u[None])
        linear = np.nan_to_num(self.field.evaluate(states, values)[0][:, :n, 1 : 1 + n])
        held_back = np.abs(np.linalg.eigvals(linear)).max() * point.data.period > _STIFF
        if not (self.settings.may_stiffen and held_back) or abs(point.tangent[-1]) < 10 * self.stationary:
            return False
        self.settings = self.settings.stiffened()
        return True

    def is_stable(self, point: Point) -> bool:
        return bool((point.tests[2:] < 0).all())

    def reach(self, point: Point) -> float:
        """A step changes the amplitude by half at most, so that it cannot pass through a Hopf point."""
        return min(super().reach(point), 0.5 / max(abs(point.data.amplitude_slope @ point.tangent), 1e-9))

    def ending(self, points: list[Point], detections: list[Detection]) -> str | None:
        last = points[-1]
        if last.data.amplitude_slope @ last.tangent < 0 and (last.data.size < _VANISHED or self.shrinks_onto(last)):
            return "shrunk"
        # A turn at which no multiplier passes 1 leads back over the same cycles, as at the foot of a doubled branch.
        flips = points[-2 - len(detections)].tests * last.tests < 0
        if self.peaks > 1 and flips[TURN] and not flips[DETERMINANT]:
            return "joined"
        if any(self.covers(branch, last) for branch in self.known):
            return "joined"
        return "slowed" if self.slows_towards(points) else None

    def shrinks_onto(self, point: Point) -> EquilibriumChange | None:
        """The Hopf or border point onto which a small cycle is shrinking."""
        if point.data.size > SMALL:
            return None
        here = np.append(self.field.encode(point.data.mean), point.u[-1])
        kinds = ("hopf", "border")
        near = [c for c in self.changes if c.kind in kinds and (c.problem.present == self.present).all()]
        best = min(near, key=lambda change: np.abs(change.u - here).max(), default=None)
        return best if best is not None and np.abs(best.u - here).max() < 10 * point.data.size else None

    def slows_towards(self, points: list[Point]) -> EquilibriumChange | None:
        """The bifurcation of equilibria towards which the period grows as a power of the distance, if any."""
        if len(points) < 3 or min(points[-2].tangent[-2], points[-1].tangent[-2]) < 0.5:
            return None
        old, new = points[-2:]
        before, now = (point.tangent[-1] / point.tangent[-2] for point in (old, new))
        if not (before * now > 0 and abs(now) < abs(before)):
            return None
        power = np.log(before / now) / (new.u[-2] - old.u[-2])
        left = now / power
        matches = [c for c in self.changes if c.kind != "hopf" and abs(new.u[-1] + left - c.u[-1]) < 0.03 * abs(left)]
        return matches[0] if matches and power < 2.5 and abs(left) < 1e-3 else None

    def covers(self, branch: list[Point], point: Point) -> bool:
        """Whether a branch holds this cycle. It may be timed by other peaks, so period and extremes are compared."""
        coordinates = np.array([other.u[-1] for other in branch]) - point.u[-1]
        for i in np.flatnonzero((coordinates[:-1] <= 0) != (coordinates[1:] <= 0)):
            first, second, this = (
                np.append(self.field.encode(p.data.high), np.log(p.data.period)) for p in (*branch[i : i + 2], point)
            )
            between = first + (second - first) * coordinates[i] / (coordinates[i] - coordinates[i + 1])
            alike = self.is_stable(point) in map(self.is_stable, branch[i : i + 2])
            if alike and np.abs(this - between).max() < 0.3 * np.abs(second - first).max() + 1e-4:
                return True
        return False


def invaders_at(problem: Cycles, detection: Detection) -> np.ndarray | None:
    """The mix of absent species that can just invade the cycle, if that is what the detection is."""
    cycle = detection.point.data
    group = detection.index - 2 - len(cycle.multipliers)
    return cycle.mixes[group] if group >= 0 else None


def _trace_of(group: np.ndarray) -> float:
    return _TOGETHER if group.sum() > 1 else _ALONE


def model_at(field: VectorField, coordinate: float) -> Model:
    """The model with its varied parameter at `coordinate`."""
    (axis,) = field.axes
    return with_values(field.model, {axis.name: float(axis.decode(coordinate))})
