"""The audit of a diagram: its stable branches are held against the attractors that orbits settle on.

Continuation solves equations, and never sees an orbit arrive. So at some values of the parameter, starts are settled as
in a sweep, and the two lists of attractors must agree. The mathematics is in docs/methods/continuation.md.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.continuation import Point, joined, place_of, stretches
from stoichjax.analysis.bifurcations.envelopes import Envelope, are_alike, envelope_of, passages
from stoichjax.analysis.bifurcations.families import SLICES, Families
from stoichjax.analysis.bifurcations.periodic import Cycles
from stoichjax.analysis.bifurcations.starts import (
    Destination,
    destination_beside,
    destinations,
    is_inside,
    onto_totals,
    scattered,
)
from stoichjax.analysis.equilibria.axis import OFF_CENTRE
from stoichjax.display.progress import report

MAX_VALUES = 40
_NARROWEST = 1e-3  # in the parameter's coordinate. Nearer to a bifurcation, orbits take too long to settle.
_STARTS, _DRAWS = 12, 96  # that are settled at each value, and that are drawn to have so many in the model's domain
_SPREADS = (0.3, 1.5, 3.0)  # of those starts, in coordinates
_NUDGES = (1e-3, 1e-6)  # relative. The second is for an attractor whose basin is too small for the first.
_SETTLED = 1e-3  # the relative error of a state at which an orbit has settled
_NO_ATTRACTOR = ("failed", "escaped", "infeasible")


class StableSolution(NamedTuple):
    """What a stable branch has at one value of the parameter."""

    envelope: Envelope
    z: np.ndarray | None  # a point of it in the solver's coordinates, if it could be solved afresh
    present: np.ndarray


def next_value(marks: np.ndarray, candidates: Sequence[float], done: Sequence[float]) -> float | None:
    """The first of the `candidates` that is clear of all else, or a value in a range between `marks` that has none."""
    for value in candidates:
        if np.abs(np.array([*marks, *done]) - value).min() > OFF_CENTRE * _NARROWEST:
            return float(value)
    ranges = sorted(itertools.pairwise(np.unique(marks)), key=lambda ends: ends[0] - ends[1])
    for low, high in ranges:
        if high - low > _NARROWEST and not any(low < value < high for value in done):
            return float(low + OFF_CENTRE * (high - low))
    return None


def unmatched(these: Sequence[Envelope], those: Sequence[Envelope], least: np.ndarray) -> list[int]:
    """The places of `these` that are like none of `those`."""
    return [i for i, this in enumerate(these) if not any(are_alike(this, that, least) for that in those)]


def has_copies(envelopes: Sequence[Envelope], least: np.ndarray) -> bool:
    return any(are_alike(one, other, least) for one, other in itertools.combinations(envelopes, 2))


class DiagramAudit:
    """Adds to the `search` each attractor that it lacks, and to its doubts whatever is still amiss after that."""

    def __init__(self, search: Families) -> None:
        self.search, self.field, self.random = search, search.field, np.random.default_rng(0)
        # An accumulator that a conserved total ties to the other states has nothing more to tell.
        self.least = np.where(self.field.structure.accumulators[self.field.kept], np.inf, self.field.least_sizes)

    def run(self) -> None:
        done: list[float] = []
        # Only without forcing has the search itself settled orbits, at `SLICES` values.
        counts = (SLICES, SLICES - 1) if self.search.settings.forced else (SLICES - 1,)
        slices = [value for count in counts for value in self.field.axes[0].slices(count)]
        while len(done) < MAX_VALUES and (coordinate := next_value(self._marks(), slices, done)) is not None:
            report(f"Checking the attractors at {place_of(self.field.axes, np.array([coordinate]))}")
            done.append(coordinate)
            self._check(coordinate)

    def _marks(self) -> np.ndarray:
        """Where the attractors may change: the ends of the range, the bifurcations, and where branches were lost."""
        (axis,), arcs = self.field.axes, [arc for _, arcs in self.search.traced for arc in arcs]
        points = [detection.point for arc in arcs for detection in arc.detections]
        points += [arc.points[-1] for arc in arcs if arc.end in ("stuck", "limit", "domain")]
        return np.array([*axis.encode(np.array([axis.low, axis.high])), *(point.u[-1] for point in points)])

    def _check(self, coordinate: float) -> None:
        doubts, sizes = self.search.doubts, self._sizes(coordinate)
        reached, neutral = self._attractors(sizes, coordinate)
        drawn = self._stable_solutions(coordinate)
        # Cycles have been added on the way, since each has to be solved before it can be compared.
        lacking = [reached[i] for i in unmatched(reached, [each.envelope for each in drawn], self.least)]
        for equilibrium in (each for each in lacking if np.isnan(each.period) and not neutral):
            self.search.add_equilibrium(equilibrium.high, coordinate)
        drawn = self._stable_solutions(coordinate) if lacking else drawn
        envelopes = [each.envelope for each in drawn]
        if unmatched(lacking, envelopes, self.least):
            doubts["continuum" if neutral else "missing"].append(coordinate)
        if has_copies([each.envelope for each in drawn if each.z is not None], self.least):
            doubts["repeated"].append(coordinate)
        if not all(self._attracts(drawn[i], sizes, coordinate) for i in unmatched(envelopes, reached, self.least)):
            doubts["repelling"].append(coordinate)

    def _sizes(self, coordinate: float) -> np.ndarray:
        """The greatest value of each density on any branch here, or else the scale that its start gives it."""
        field, branches = self.field, [joined(arcs) for _, arcs in self.search.traced]
        highs = [each.envelope.high for points in branches for each in passages(points, coordinate, self.least)]
        greatest = np.max([np.zeros(field.size), *highs], axis=0)
        return np.where(field.signed | (greatest == 0), field.scale, greatest)

    def _starts(self, sizes: np.ndarray, coordinate: float) -> np.ndarray:
        """By turns about the model's own start and about `sizes`. None of them has an absent state."""
        field = self.field
        centres = np.resize(
            [np.where(field.signed | (field.start > 0), field.start, sizes), sizes], (_DRAWS, field.size)
        )
        z = scattered(field, centres, np.resize(_SPREADS, _DRAWS), self.random)
        starts = field.from_solver(onto_totals(field, z, np.array(True), np.full(_DRAWS, coordinate)))
        return starts[is_inside(field, starts, coordinate)][:_STARTS]

    def _attractors(self, sizes: np.ndarray, coordinate: float) -> tuple[list[Envelope], bool]:
        """What scattered starts settle on, and whether any may be one of a continuum. Adds cycles and doubts."""
        search = self.search
        distinct: list[Destination] = []
        outcomes = set()
        for reached in destinations(self.field, search.settings, self._starts(sizes, coordinate), coordinate):
            outcomes.add(reached.outcome)
            if reached.outcome in ("equilibrium", "cycle"):
                is_new = unmatched([self._point_of(reached)], [*map(self._point_of, distinct)], self.least)
                distinct += [reached] * len(is_new)
            elif reached.outcome not in _NO_ATTRACTOR and (reached.outcome != "sliding" or search.can_cycle):
                search.doubts[reached.outcome].append(coordinate)
        if outcomes == {"failed"}:  # a start far out may well leave the domain, but not all of them
            search.doubts["failed"].append(coordinate)
        found = [self._envelope_of(reached, coordinate) for reached in distinct]
        return [*filter(None, found)], any(reached.neutral for reached in distinct)

    def _point_of(self, reached: Destination) -> Envelope:
        """The equilibrium, or the point at which the cycle starts."""
        state = self.field.from_solver(reached.z) * (reached.present | np.isinf(self.least))
        return Envelope(np.nan, state, state, _SETTLED)

    def _envelope_of(self, reached: Destination, coordinate: float) -> Envelope | None:
        if reached.outcome == "equilibrium":
            return self._point_of(reached)
        cycle = self.search.add_settled(reached, coordinate) if reached.outcome == "cycle" else None
        return None if cycle is None else envelope_of(cycle)

    def _stable_solutions(self, coordinate: float) -> list[StableSolution]:
        found = []
        for problem, arcs in self.search.traced:
            runs = (run for stable, run in stretches(problem, arcs) if stable)
            for passage in (each for run in runs for each in passages(run, coordinate, self.least)):
                point: Point | None = passage.solve(problem)
                if point is None:
                    found.append(StableSolution(passage.envelope, None, problem.present))
                elif isinstance(problem, Cycles):
                    found.append(StableSolution(envelope_of(point), problem.map.decode(point.u[:-2]), problem.present))
                else:
                    z = self.field.to_solver(point.data.high)
                    found.append(StableSolution(envelope_of(point), z, problem.present))
        return found

    def _attracts(self, solution: StableSolution, sizes: np.ndarray, coordinate: float) -> bool:
        """Whether a start that is nudged off a solution, with a trace of all that is absent, comes back to it."""
        field = self.field
        if solution.z is None:
            return True
        for nudge in _NUDGES:
            moves = nudge * self.random.normal(size=(_DRAWS, field.size)) * np.where(field.signed, field.scale, 1)
            z = np.where(solution.present, solution.z, field.to_solver(nudge**2 * sizes)) + moves
            z = onto_totals(field, z, np.array(True), np.full(_DRAWS, coordinate))
            for each in z[is_inside(field, field.from_solver(z), coordinate)][:1]:
                envelope = self._envelope_of(
                    destination_beside(field, self.search.settings, each, coordinate), coordinate
                )
                if envelope is not None and are_alike(envelope, solution.envelope, self.least):
                    return True
        return False
