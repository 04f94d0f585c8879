"""The branches of cycles that are known so far, and the ways to add one: from a guess, a neighbour, or a start."""

import dataclasses
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.branches import Branch, EquilibriumChange
from stoichjax.analysis.bifurcations.continuation import (
    GROWTH,
    Arc,
    Point,
    correct,
    joined,
    place_of,
    trace,
    within_ranges,
)
from stoichjax.analysis.bifurcations.cycle_changes import fades, stalls
from stoichjax.analysis.bifurcations.laps import run_laps
from stoichjax.analysis.bifurcations.periodic import NO_KINKS, SMALL, Cycles, invaders_at
from stoichjax.analysis.bifurcations.return_map import ReturnMap, pool_units
from stoichjax.analysis.bifurcations.starts import Destination, destinations, is_inside
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.display.progress import report
from stoichjax.solve.options import Settings

MAX_PEAKS = 8  # in one period: where a cascade of doublings is left
MAX_BRANCHES = 60
SLICES = 10  # values of the parameter at which orbits are settled
_LAP_STEPS = 0.2  # of the budget for settling. A trial lap that never comes round uses all of it.
_AT_REST = 1e-6  # a relative size below which a cycle is an equilibrium
_CLEAR_OF_HOPF = 10 * SMALL  # a size from which a multiplier near 1 is no longer that of the Hopf point
_NEUTRAL = 1e-7  # a cycle with a multiplier this near to 1 is one of a continuum
_RARE = (1e-4, 1e-12, 1e-36)  # an invader's density where its branch is sought; a lap may start in its deep trough
_FLIP = 1e-3  # a multiplier this near to -1 is that of a period doubling
_FLIPPED = 5e-3  # how far from a period doubling the doubled branch is picked up
_ONWARD = 2e-3  # how far past the end of a branch, in the parameter's coordinate, its sequel is sought
_LIMIT, _SHORTER_LIMIT = 0.5, 1e-3  # how far Newton's method may move a guess, and one with fewer peaks than were seen


class Family(NamedTuple):
    problem: Cycles
    arcs: list[Arc]


class Families:
    """The branches, in `found`. `doubts` holds the parameter's coordinates at which something is amiss, by a word."""

    def __init__(
        self, field: VectorField, changes: list[EquilibriumChange], settings: Settings, kind: type[Cycles] = Cycles
    ) -> None:
        self.field, self.changes, self.kind = field, changes, kind
        # Without forcing, only three densities can have a cycle with one of them absent.
        zeros = settings.forced or bool(field.accumulators) or bool(field.size > 2 and not field.signed.all())
        self.settings = dataclasses.replace(settings, zeros=zeros)
        self.found: list[Family] = []
        self.doubts: defaultdict[str, list[float]] = defaultdict(list)
        self.along = np.eye(field.size + 2)[-1]  # the normal that holds the parameter fixed
        self._maps: dict[bytes, ReturnMap] = {}

    @property
    def can_cycle(self) -> bool:
        return self.settings.forced or self.field.size - self.field.conserved > 1

    @property
    def traced(self) -> list[Branch | Family]:
        """Every branch that an orbit can settle on."""
        return [*self.found]

    def add_equilibrium(self, state: np.ndarray, coordinate: float) -> None:
        """Follow an equilibrium that an orbit has settled on. Under forcing, a state at rest comes as a cycle."""

    def return_map(self, present: np.ndarray) -> ReturnMap:
        """All branches of a face have the same coordinates."""
        if (key := present.tobytes()) not in self._maps:
            self._maps[key] = ReturnMap(self.field, present, pool_units(self.field, self.settings, present))
        return self._maps[key]

    def problem(self, present: np.ndarray, section: int, peaks: int, settings: Settings | None = None) -> Cycles:
        """With the solver of `settings`, if they are given."""
        own, like = self.settings, settings or self.settings
        steps = own.max_steps if own.forced else max(1, int(_LAP_STEPS * own.max_steps))
        settings = dataclasses.replace(own, max_steps=steps, solver=like.solver, may_stiffen=like.may_stiffen)
        problem = self.kind(self.return_map(present), section, peaks, settings, self.changes)
        problem.known = [(f.problem, joined(f.arcs)) for f in self.found if (f.problem.present == present).all()]
        return problem

    def add(self, problem: Cycles, guess: np.ndarray | None, normal: np.ndarray, limit: float = _LIMIT) -> Point | None:
        """Trace the branch through the cycle near `guess`, unless it is known. Returns that cycle, if there is one."""
        seed = None if guess is None else correct(problem, guess, normal, NO_KINKS, limit)
        if seed is None or not within_ranges(problem, seed) or seed.data.size < _AT_REST:
            return None
        if (peaks := problem.least_peaks(seed)) < problem.peaks:
            shorter = self.problem(problem.present, problem.section, peaks, problem.settings)
            return self.add(shorter, shorter.guess(problem.map.decode(seed.u[:-2]), seed.u[-1]), self.along)
        if problem.is_known(seed) or len(self.found) >= MAX_BRANCHES:
            return seed
        is_small = seed.data.size < _CLEAR_OF_HOPF
        if not is_small and np.abs(seed.data.multipliers - 1).min(initial=1) < _NEUTRAL:
            if normal is self.along:  # beside a bifurcation, as for a rare invader, a multiplier is near 1 anyway
                self.doubts["neutral"].append(seed.u[-1])
            return seed
        arcs = list(map(without_overlap, trace(problem, seed)))
        if is_small and max(abs(point.tangent[-1]) for point in joined(arcs)) < problem.stationary:
            self.doubts["neutral"].append(seed.u[-1])  # a Hopf point with all its cycles at the one value
            return seed
        self.found.append(Family(problem, arcs))
        for arc in arcs:
            self._branch_off(problem, arc)
        return seed

    def settle(self, starts: np.ndarray, coordinate: float) -> None:
        """Add the cycles that the orbits from these rows settle on."""
        field, (axis,) = self.field, self.field.axes
        if axis.low <= axis.decode(coordinate) <= axis.high:
            report(f"Seeking cycles at {place_of(field.axes, np.array([coordinate]))}")
            for reached in destinations(field, self.settings, starts[is_inside(field, starts, coordinate)], coordinate):
                self.add_settled(reached, coordinate)

    def add_settled(self, reached: Destination, coordinate: float) -> Point | None:
        """Add and return the cycle that an orbit has `reached`. If it has reached no attractor, add that doubt."""
        if reached.outcome in ("equilibrium", "escaped", "infeasible"):
            return None
        if reached.outcome != "cycle":
            self.doubts[reached.outcome].append(coordinate)
            return None
        divisors = [k for k in range(1, MAX_PEAKS + 1) if reached.peaks % k == 0]
        # The way to a cycle can be stiff when the cycle is not, and the stiff solver is slow to compile.
        solvers = [self.settings, reached.settings][: 1 + (reached.settings.solver != self.settings.solver)]
        for settings, peaks in itertools.product(solvers, divisors):
            problem = self.problem(reached.present, reached.section, peaks, settings)
            limit = _LIMIT if peaks == reached.peaks else _SHORTER_LIMIT
            seed = self.add(problem, problem.guess(reached.z, coordinate), self.along, limit)
            if seed and (peaks == reached.peaks or problem.is_stable(seed)):
                return seed
        word = "long" if reached.peaks > MAX_PEAKS else "neutral" if reached.neutral else "unsolved"
        self.doubts[word].append(coordinate)
        return None

    def _branch_off(self, problem: Cycles, arc: Arc) -> None:
        for detection in arc.detections:
            multipliers, index = detection.point.data.multipliers, detection.index - GROWTH
            if 0 <= index < len(multipliers) and abs(multipliers[index] + 1) < _FLIP:
                self._double(problem, detection.point)
            elif (direction := invaders_at(detection)) is not None:
                self._invade(problem, detection.point, direction)
        last = arc.points[-1]
        if arc.end == "stuck" and problem.is_stable(last):
            # The timing state may have gained or lost a peak. Settling counts them afresh.
            self.settle(problem.start_at(last)[None], last.u[-1] + _ONWARD * np.sign(last.tangent[-1]))
        elif stalls(arc) and not fades(problem, arc) and not self.settings.forced:
            # After a canard explosion, the branch goes on with cycles of another size.
            for side in (1, -1):
                self.settle(problem.start_at(last)[None], last.u[-1] + side * _ONWARD)

    def _double(self, problem: Cycles, point: Point) -> None:
        n = self.field.size
        if 2 * problem.peaks <= MAX_PEAKS:
            flip = np.append(np.linalg.svd(point.data.slope + np.eye(n))[2][-1], [0, 0])
            # The old cycle, run twice, solves the doubled equations too. This plane does not meet its branch.
            normal = flip - (flip @ point.tangent) * point.tangent
            doubled = self.problem(problem.present, problem.section, 2 * problem.peaks, problem.settings)
            guess = point.u + _FLIPPED * flip + np.log(2) * np.eye(n + 2)[n]
            self.add(doubled, guess, normal / np.linalg.norm(normal))

    def _invade(self, problem: Cycles, point: Point, direction: np.ndarray) -> None:
        field, n, coordinate = self.field, self.field.size, point.u[-1]
        shares, present = direction / field.scale, problem.present | (direction > 0)
        for rare in _RARE:
            z = field.to_solver(rare * field.scale * shares / shares.max())
            z = np.where(problem.present, problem.map.decode(point.u[:n]), z)
            # What the invaders feed, such as their detritus, comes in with them.
            (end,) = run_laps(field, problem.settings, z[None], present, coordinate, problem.section, problem.peaks).end
            wider = self.problem(present | (end > 0), problem.section, problem.peaks, problem.settings)
            w = wider.map.encode(np.where(present, z, field.to_solver(end)))
            if self.add(wider, np.append(w, point.u[n:]), np.eye(n + 2)[np.argmax(shares)]):
                return


def without_overlap(arc: Arc) -> Arc:
    """An arc without its last point if that is on another branch, or its last step if that led to a repeated cycle."""
    if arc.end != "repeated":
        return arc._replace(points=arc.points[:-1]) if arc.end == "joined" else arc
    last_step = [detection for detection in arc.detections if detection.after is arc.points[-1]]
    kept = len(arc.detections) - len(last_step)
    return Arc(arc.points[: -1 - len(last_step)], arc.detections[:kept], arc.end)
