"""The branches of cycles that are known so far, and the ways to add one: from a guess, a neighbour, or a start."""

import dataclasses
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.branches import EquilibriumChange
from stoichjax.analysis.bifurcations.continuation import Arc, Point, correct, joined, place_of, trace, within_ranges
from stoichjax.analysis.bifurcations.cycle_changes import fades, stalls
from stoichjax.analysis.bifurcations.periodic import NO_KINKS, SMALL, Cycles, invaders_at, model_at
from stoichjax.analysis.bifurcations.progress import report
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.models.base import events_of
from stoichjax.models.inspect import feasible
from stoichjax.solve.options import Settings
from stoichjax.solve.settle import member
from stoichjax.solve.settle.irregular import REASONS
from stoichjax.solve.settle.rounds import RTOL
from stoichjax.solve.settle.stages import attractor_of

MAX_PEAKS = 8  # in one period: where a cascade of doublings is left
MAX_BRANCHES = 60
SLICES = 10  # values of the parameter at which orbits are settled
_ESCAPED = 1e4  # times the start
_LAP_STEPS = 0.2  # of the budget for settling. A trial lap that never comes round uses all of it.
_AT_REST = 1e-6  # a relative size below which a cycle is an equilibrium
_NEUTRAL = 1e-7  # a cycle with a multiplier this near to 1 is one of a continuum
_RARE = (1e-4, 1e-12, 1e-36)  # an invader's density where its branch is sought; a lap may start in its deep trough
_FLIPPED = 5e-3  # how far from a period doubling the doubled branch is picked up
_ONWARD = 2e-3  # how far past the end of a branch, in the parameter's coordinate, its sequel is sought


class Family(NamedTuple):
    problem: Cycles
    arcs: list[Arc]


class Families:
    """The branches, in `found`. `undrawn` holds, by a word for it, where there is something else."""

    def __init__(
        self, field: VectorField, changes: list[EquilibriumChange], settings: Settings, kind: type[Cycles] = Cycles
    ) -> None:
        self.field, self.changes, self.kind = field, changes, kind
        # Without forcing, only three densities can have a cycle with one of them absent.
        zeros = settings.forced or bool(field.accumulators) or bool(field.size > 2 and not field.signed.all())
        self.settings = dataclasses.replace(settings, zeros=zeros)
        self.found: list[Family] = []
        self.undrawn: defaultdict[str, list[float]] = defaultdict(list)

    def problem(self, present: np.ndarray, section: int, peaks: int, settings: Settings | None = None) -> Cycles:
        own = self.settings
        steps = own.max_steps if own.forced else max(1, int(_LAP_STEPS * own.max_steps))
        settings = dataclasses.replace(settings or own, rtol=own.rtol, max_steps=steps, zeros=own.zeros)
        problem = self.kind(self.field, present, section, peaks, settings, self.changes)
        problem.known = [joined(f.arcs) for f in self.found if (f.problem.present == present).all()]
        return problem

    def add(self, problem: Cycles, guess: np.ndarray | None, normal: np.ndarray, limit: float = 0.5) -> Point | None:
        """Trace the branch through the cycle near `guess`, unless it is known. Returns that cycle, if there is one."""
        seed = None if guess is None else correct(problem, guess, normal, NO_KINKS, limit)
        if seed is None or not within_ranges(problem, seed) or seed.data.size < _AT_REST:
            return None
        if any(problem.covers(branch, seed) for branch in problem.known) or len(self.found) >= MAX_BRANCHES:
            return seed
        if seed.data.size > 10 * SMALL and np.abs(seed.data.multipliers - 1).min(initial=1) < _NEUTRAL:
            self.undrawn["neutral"].append(seed.u[-1])
            return seed
        arcs = [arc._replace(points=arc.points[:-1]) if arc.end == "joined" else arc for arc in trace(problem, seed)]
        if max(abs(point.tangent[-1]) for point in joined(arcs)) < problem.stationary and seed.data.size < 10 * SMALL:
            self.undrawn["neutral"].append(seed.u[-1])  # a Hopf point with all its cycles at the one value
            return seed
        self.found.append(Family(problem, arcs))
        for arc in arcs:
            self._branch_off(problem, arc)
        return seed

    def own_start(self) -> np.ndarray:
        field = self.field
        return np.where(field.signed | self.settings.zeros | (field.start > 0), field.start, 1e-3 * field.scale)

    def settle(self, start: np.ndarray, coordinate: float) -> Point | None:
        """Add the cycle that an orbit settles on, and return it. None if the orbit does something else."""
        field, model = self.field, model_at(self.field, coordinate)
        (axis,) = field.axes
        if not (axis.low <= axis.decode(coordinate) <= axis.high and feasible(model, tuple(field.whole(start)))):
            return None
        report(f"Seeking cycles at {place_of(field.axes, np.array([coordinate]))}")
        # Settling only has to reach Newton's basin, so it keeps the tolerance of a sweep.
        zeros = self.settings.zeros and not events_of(model)
        coarse = dataclasses.replace(self.settings, rtol=max(self.settings.rtol, RTOL), zeros=zeros)
        result, used = attractor_of(model, tuple(field.whole(start)), coarse)
        outcome, orbit, z = result.settled.outcome, result.settled.orbit, result.settled.orbit.z[field.kept]
        reached = np.where(field.signed, np.abs(z), np.exp(z.clip(None, 700)))
        if outcome != member.CYCLE and not (reached < _ESCAPED * field.scale).all():
            return None  # an orbit that runs away tells of no attractor
        if outcome == member.FAILED:
            self.undrawn["failed"].append(coordinate)
        elif outcome == member.UNRESOLVED:
            self.undrawn[REASONS[result.reason]].append(coordinate)
        elif outcome == member.CYCLE:
            present, section = ~orbit.gone[field.kept] | field.signed, int(field.kept[: orbit.section].sum())
            divisors = [k for k in range(1, MAX_PEAKS + 1) if orbit.peaks % k == 0]
            # The way to a cycle can be stiff when the cycle is not, and the stiff solver is slow to compile.
            for settings, peaks in itertools.product([coarse, used][: 1 + (used != coarse)], divisors):
                problem = self.problem(present, min(section, field.size - 1), peaks, settings)
                limit = 0.5 if peaks == orbit.peaks else 1e-3
                if seed := self.add(problem, problem.guess(z, coordinate), np.eye(len(z) + 2)[-1], limit):
                    return seed
            word = "neutral" if result.settled.conserved or result.settled.neutral else "unsolved"
            self.undrawn["long" if orbit.peaks > MAX_PEAKS else word].append(coordinate)
        return None

    def _branch_off(self, problem: Cycles, arc: Arc) -> None:
        for detection in arc.detections:
            multipliers, index = detection.point.data.multipliers, detection.index - 2
            if 0 <= index < len(multipliers) and abs(multipliers[index] + 1) < 1e-3:
                self._double(problem, detection.point)
            elif (direction := invaders_at(problem, detection)) is not None:
                self._invade(problem, detection.point, direction)
        last = arc.points[-1]
        if arc.end == "stuck" and problem.is_stable(last):
            # The timing state may have gained or lost a peak. Settling counts them afresh.
            self.settle(problem.start_at(last), last.u[-1] + _ONWARD * np.sign(last.tangent[-1]))
        elif stalls(arc) and not fades(problem, arc) and not self.settings.forced:
            # After a canard explosion, the branch goes on with cycles of another size.
            for side in (1, -1):
                self.settle(problem.start_at(last), last.u[-1] + side * _ONWARD)

    def _double(self, problem: Cycles, point: Point) -> None:
        n = self.field.size
        if 2 * problem.peaks <= MAX_PEAKS:
            flip = np.linalg.svd(point.jacobian[:n, :n] + 2 * np.eye(n))[2][-1]
            doubled = self.problem(problem.present, problem.section, 2 * problem.peaks, problem.settings)
            self.add(doubled, point.u + np.append(_FLIPPED * flip, [np.log(2), 0]), np.append(flip, [0, 0]))

    def _invade(self, problem: Cycles, point: Point, direction: np.ndarray) -> None:
        n, shares = self.field.size, direction / self.field.scale
        wider = self.problem(problem.present | (direction > 0), problem.section, problem.peaks, problem.settings)
        for rare in _RARE:
            z = np.log((rare * self.field.scale * shares / shares.max()).clip(1e-300))
            w = wider.encode(np.where(problem.present, problem.decode(point.u[:n]), z))
            if self.add(wider, np.append(w, point.u[n:]), np.eye(n + 2)[np.argmax(shares)]):
                return
