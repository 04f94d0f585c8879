"""Cycles as a continuation problem: fixed points of the return map from a peak to the same peak.

A point holds a coordinate for each state at a peak, the logarithm of the period, and the parameter's coordinate. With
the period among them, a branch that ends on a saddle or a fold is still followed at an even pace.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.branches import EquilibriumChange, determinant
from stoichjax.analysis.bifurcations.continuation import (
    DETERMINANT,
    GROWTH,
    TURN,
    Detection,
    Point,
    Problem,
    correct,
)
from stoichjax.analysis.bifurcations.envelopes import SOLVED, are_alike, envelope_of, passages
from stoichjax.analysis.bifurcations.laps import Laps, run_laps
from stoichjax.analysis.bifurcations.return_map import ReturnMap
from stoichjax.analysis.cycles.shooting import multipliers_within
from stoichjax.analysis.equilibria.field import TINY
from stoichjax.analysis.invaders import GroupGrowth
from stoichjax.solve.options import Settings

SMALL = 5e-3  # a cycle of this relative size has all but shrunk onto its equilibrium
NO_KINKS = np.empty(0)  # the stepper deals with them
PERIOD = -2  # the place of the period's logarithm in a point
_VANISHED = 1e-5  # a relative size at which a cycle is left, even with no bifurcation in sight
_STIFF = 1e3  # the period, in units of the fastest time scale
_MOVING = 1e-5  # the parameter's least share of a step, on a branch that is worth the stiff solver
_TIGHTEST = 1e-13  # the solver's tolerance, which falls with a cycle's size
_AMPLITUDE_STEP = 0.5  # the most that one step changes the logarithm of the amplitude
_ABOUT = 10.0  # within so many times its own size, a small cycle surrounds an equilibrium
_SLOWING = 0.5  # the period's share of a step, on a branch that does little but slow down
_STEEPEST = 2.5  # the distance to a fold goes as 1 / period^2, and that to a saddle connection falls faster than this
_NEARLY_THERE, _AIM = 1e-3, 0.03  # the distance that is left to such a fold, and the relative error of that forecast


class CycleData(NamedTuple):
    """What a point of a branch of cycles holds."""

    period: float
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    peak: np.ndarray  # the state at which it starts
    size: float  # the largest relative range of a state
    amplitude_slope: np.ndarray  # the gradient of the logarithm of the timing state's range
    slope: np.ndarray  # of the return map
    multipliers: np.ndarray  # within the face, by falling size, without the trivial ones
    rates: np.ndarray  # of the accumulators
    invasion: GroupGrowth | None = None  # of each group of absent states, once the point is solved


class Cycles(Problem):
    """The cycles of one face on which the state `section` has `peaks` peaks."""

    title = "cycles"
    tolerance, shortest, longest, bend, stationary, aside = 1e-7, 1e-5, 0.25, 0.25, 1e-6, 1e-3
    corner = 1e-3  # the peak turns one where it crosses a kink

    def __init__(
        self, return_map: ReturnMap, section: int, peaks: int, settings: Settings, changes: Sequence[EquilibriumChange]
    ) -> None:
        self.map, self.section, self.peaks = return_map, section, peaks
        self.settings, self.changes = settings, changes
        self.field, self.present, self.axes = self.map.field, self.map.present, self.map.field.axes
        self.known: list[tuple[Cycles, list[Point]]] = []  # branches of this face that are already traced
        self._size = 1.0

    def run(self, z: np.ndarray, coordinate: float, peaks: int | None = None) -> Laps | None:
        """A batch of one period from the solver's coordinates `z`. None if it does not come round within the face."""
        settings = dataclasses.replace(self.settings, rtol=max(self.settings.rtol * min(self._size, 1), _TIGHTEST))
        laps = run_laps(self.field, settings, z[None], self.present, coordinate, self.section, peaks or self.peaks)
        return laps if laps.came_round[0] and not laps.end[0, ~self.present].any() else None

    def start_at(self, point: Point) -> np.ndarray:
        """A state on the cycle, or as near as a float comes to a deep trough."""
        return point.data.peak.clip(np.where(self.present & ~self.field.signed, TINY, -np.inf))

    def guess(self, z: np.ndarray, coordinate: float) -> np.ndarray | None:
        """The point for a cycle that peaks near `z`."""
        found = self.run(self.map.decode(self.map.encode(z)), coordinate)
        return None if found is None else np.append(self.map.encode(z), [np.log(found.period[0]), coordinate])

    def at(self, u: np.ndarray, held: np.ndarray) -> Point | None:
        field, present, n = self.field, self.present, self.field.size
        z = self.map.decode(u[:n])
        if (laps := self.run(z, u[-1])) is None:
            return None
        lap, (residual, jacobian, chain) = laps.take(0), (x[0] for x in self.map.equations(u[None, :n], u[-1:], laps))
        if (shape := self.shape(lap)) is None:
            return None
        slopes = np.where(chain != 0, [lap.d_period / lap.period, shape[1]], 0.0) * chain
        jacobian = np.insert(np.vstack([jacobian, slopes[0]]), n, -np.eye(len(jacobian) + 1)[-1], axis=1)
        if not np.isfinite(jacobian).all():
            return None
        self._size, amplitude_slope = shape[0], np.insert(np.nan_to_num(slopes[1]), n, 0.0)
        slope = jacobian[:n, :n] + np.eye(n)
        multipliers = multipliers_within(slope[np.ix_(present, present)], self.settings.forced, field.conserved)
        peak = field.from_solver(np.where(self.map.pools, lap.end, z)) * present
        low, high, mean = lap.summary * present
        # A total implies the equation of the state that holds the most of it. All that is left of that one is noise.
        _, free = field.free_directions(np.append(field.encode(mean), u[-1]), present)
        implied = np.delete(np.flatnonzero(present), free)
        residual[implied], jacobian[implied] = 0, 0
        period, size = float(lap.period), self._size
        data = CycleData(period, low, high, mean, peak, size, amplitude_slope, slope, multipliers, lap.rates)
        return Point(u, np.append(residual, np.log(lap.period) - u[PERIOD]), jacobian, data)

    def shape(self, lap: Laps) -> tuple[float, np.ndarray] | None:
        """A cycle's size, and the gradient of the logarithm of the timing state's range. None if it has no range."""
        field, (low, high, _), (d_low, d_high, _) = self.field, lap.summary, lap.d_summary
        if not high[self.section] > low[self.section]:
            return None
        ranges = np.where(field.signed, field.encode(high) - field.encode(low), 1 - low / high.clip(TINY))
        return ranges[self.present].max(), (d_high - d_low)[self.section] / (high - low)[self.section]

    def with_invasion(self, point: Point) -> CycleData | None:
        z, period = self.map.decode(point.u[: self.field.size]), point.data.period
        (rate,), (stages,) = self.field.invasion_along(z[None], self.present, point.u[None], self.settings, period)
        return None if np.isnan(rate).any() else point.data._replace(invasion=GroupGrowth(rate, stages))

    def tests(self, point: Point) -> np.ndarray:
        cycle = point.data
        sizes = np.abs(cycle.multipliers)
        return np.array([point.tangent[-1], determinant(cycle.multipliers - 1), *(sizes - 1), *cycle.invasion.rate])

    def least_peaks(self, point: Point) -> int:
        """The number of peaks after which the cycle first repeats."""
        w = point.u[: self.field.size]

        def gap_after(peaks: int) -> float:
            laps = self.run(self.map.decode(w), point.u[-1], peaks)
            return np.inf if laps is None else np.abs(self.map.encode(laps.end[0]) - w).max() / min(point.data.size, 1)

        return least_period(self.peaks, gap_after)

    def phase_shifts(self, point: Point) -> list[Point]:
        """The same cycle from each of its other peaks. A closed branch may lead to one of these."""
        n, shifted = self.field.size, []
        onward = np.sign(point.tangent[-1]) * np.eye(n + 2)[-1]
        for peaks in range(1, self.peaks):
            if (laps := self.run(self.map.decode(point.u[:n]), point.u[-1], peaks)) is not None:
                guess = np.append(self.map.encode(laps.end[0]), point.u[n:])
                shifted.append(correct(self, guess, onward, NO_KINKS, SMALL))
        return list(filter(None, shifted))

    def stiffen(self, point: Point) -> bool:
        """Long laps spend most of their time at rest, where only a stiff solver can take long steps."""
        states = np.array([point.data.mean, point.data.peak])
        n, values = self.field.size, self.field.parameters(point.u[None])
        linear = np.nan_to_num(self.field.evaluate(states, values)[0][:, :n, 1 : 1 + n])
        held_back = np.abs(np.linalg.eigvals(linear)).max() * point.data.period > _STIFF
        if not (self.settings.may_stiffen and held_back) or abs(point.tangent[-1]) < _MOVING:
            return False
        self.settings = self.settings.stiffened()
        return True

    def is_stable(self, point: Point) -> bool:
        return bool((point.tests[GROWTH:] < 0).all())

    def reach(self, point: Point) -> float:
        """A step changes the amplitude by so little that it cannot pass through a Hopf point."""
        return min(super().reach(point), _AMPLITUDE_STEP / max(abs(point.data.amplitude_slope @ point.tangent), TINY))

    def ending(self, points: list[Point], detections: list[Detection]) -> str | None:
        last = points[-1]
        if last.data.amplitude_slope @ last.tangent < 0 and (last.data.size < _VANISHED or self.shrinks_onto(last)):
            return "shrunk"
        if self.least_peaks(last) < self.peaks:
            return "repeated"
        # A turn at which no multiplier passes 1 leads back over the same cycles, as at the foot of a doubled branch.
        flips = points[-2 - len(detections)].tests * last.tests < 0
        if (self.peaks > 1 and flips[TURN] and not flips[DETERMINANT]) or self.is_known(last):
            return "joined"
        return "slowed" if self.slows_towards(points) else None

    def shrinks_onto(self, point: Point) -> EquilibriumChange | None:
        """The Hopf or border point onto which a small cycle is shrinking."""
        if point.data.size > SMALL:
            return None
        here = np.append(self.field.encode(point.data.mean), point.u[-1])
        near = [c for c in self.changes if c.kind in ("hopf", "border") and (c.problem.present == self.present).all()]
        best = min(near, key=lambda change: np.abs(change.u - here).max(), default=None)
        return best if best is not None and np.abs(best.u - here).max() < _ABOUT * point.data.size else None

    def slows_towards(self, points: list[Point]) -> EquilibriumChange | None:
        """The bifurcation of equilibria towards which the period grows as a power of the distance, if any."""
        left = distance_to_infinite_period(*points[-2:]) if len(points) > 2 else None
        if left is None:
            return None
        end = points[-1].u[-1] + left
        return next((c for c in self.changes if c.kind != "hopf" and abs(end - c.u[-1]) < _AIM * abs(left)), None)

    def is_known(self, point: Point) -> bool:
        """Whether a branch that is already traced holds this cycle."""
        this, least = envelope_of(point), self.field.least_sizes
        for problem, branch in self.known:
            for passage in passages(branch, point.u[-1], least):
                if are_alike(this, passage.envelope, least):
                    # Beside a fold, two branches are nearer to each other than a straight line is to either.
                    solved = passage.solve(problem)
                    if solved is not None and are_alike(this, envelope_of(solved), least):
                        return True
                    if solved is None and self.is_stable(point) in map(self.is_stable, passage[:2]):
                        return True
        return False


def least_period(laps: int, gap_after: Callable[[int], float]) -> int:
    """The least divisor of `laps` after which an orbit is back at its start. `gap_after` gives its distance."""
    return next((k for k in range(1, laps) if laps % k == 0 and gap_after(k) < SOLVED), laps)


def distance_to_infinite_period(old: Point, new: Point) -> float | None:
    """How far the parameter has yet to go, if that is little and falls as a low power of the period."""
    if min(old.tangent[PERIOD], new.tangent[PERIOD]) < _SLOWING:
        return None
    before, now = (point.tangent[-1] / point.tangent[PERIOD] for point in (old, new))
    if not (before * now > 0 and abs(now) < abs(before)):
        return None
    power = np.log(before / now) / (new.u[PERIOD] - old.u[PERIOD])
    return float(now / power) if power < _STEEPEST and abs(now / power) < _NEARLY_THERE else None


def invaders_at(detection: Detection) -> np.ndarray | None:
    """The mix of absent states that can just invade the cycle, if that is what has been detected."""
    cycle = detection.point.data
    group = detection.index - GROWTH - len(cycle.multipliers)
    return cycle.invasion.stages[group] if group >= 0 else None
