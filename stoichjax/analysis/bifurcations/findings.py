"""From traced branches to the pieces, points and caveats of a diagram."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.branches import Branch, Branches, EquilibriumChange
from stoichjax.analysis.bifurcations.continuation import GROWTH, Arc, Point, stretches, unexplained
from stoichjax.analysis.bifurcations.cycle_changes import (
    CycleChange,
    change_at,
    end_of,
    fades,
    falls_to_invasion,
    is_explosion,
    stalls,
)
from stoichjax.analysis.bifurcations.diagram import Bifurcation, Piece, Row, row_of
from stoichjax.analysis.bifurcations.families import MAX_BRANCHES, MAX_PEAKS, Families, Family
from stoichjax.analysis.bifurcations.normal_form import lyapunov_coefficient
from stoichjax.analysis.bifurcations.periodic import Cycles
from stoichjax.analysis.equilibria.checks import jacobian_caveats
from stoichjax.analysis.equilibria.equilibrium import UNDECIDED, state_at
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.analysis.equilibria.sliding import Sliding
from stoichjax.models.symbolic.equations import has_jumps

_MOVING = 1e-4  # a branch whose parameter moves slower than this has nowhere left to go
_STILL = 1e-9  # a forced orbit with a smaller relative range is at rest
_CHECKED = 4  # points of each arc, at which the Jacobian is compared with finite differences
_TOO_UNSTABLE = 1e3  # a multiplier that magnifies the solver's error to near the tolerance of Newton's method
_SAME, _SAME_AT_ZERO = 1e-5, 1e-7  # relative, and in the parameter's unit: two points that are nearer are one
_DOUBTS = {
    "chaos": "an orbit did not settle, and seems to be chaotic. That attractor is not in the diagram.",
    "torus": "an orbit did not settle, and seems to wind round a torus. That attractor is not in the diagram.",
    "heteroclinic": "an orbit did not settle, and passes ever more slowly from saddle to saddle.",
    "growth": "an orbit did not settle, and seems to grow without bound.",
    "budget": "an orbit did not settle, so an attractor may be missing. Raise max_steps (--max-steps).",
    "sliding": "an orbit slides along a switch. States at rest there are in the diagram, but sliding cycles are not.",
    "long": f"an orbit settles on a cycle of more than {MAX_PEAKS} laps, which is not in the diagram.",
    "unsolved": "an orbit settles on a cycle that shooting could not solve, and which is not in the diagram.",
    "failed": "the solver gave up on an orbit, so an attractor may be missing. Use simulate to see where it stops.",
    "neutral": "the model has a continuum of neutral cycles, which is not in the diagram.",
    "continuum": "where an orbit settles depends continuously on its start. That continuum is not in the diagram.",
    "missing": "an orbit settles on an equilibrium or cycle that the diagram lacks, or draws as unstable.",
    "repelling": "a start just beside a branch that is drawn as stable does not return to it. It may not attract.",
    "repeated": "two stable branches are the same attractor, so the diagram counts one too many.",
}


class _ArcEnd(NamedTuple):
    """Where an arc of cycles was lost, with the piece that it draws and the end of that piece (0 or -1)."""

    problem: Cycles
    arc: Arc
    piece: Piece | None
    side: int

    @property
    def last(self) -> Point:
        return self.arc.points[-1]

    def draw_to(self, row: Row) -> None:
        if self.piece is not None:
            self.piece.rows.insert(len(self.piece.rows) * -self.side, row)


class Findings:
    """Gathers the `pieces` of branches, the `points` on them, and the `caveats` that go with both."""

    def __init__(self, field: VectorField, caveats: list[str]) -> None:
        self.field, (self.axis,), self.caveats = field, field.axes, caveats
        self.pieces: list[Piece] = []
        self.points: dict[Hashable, Bifurcation] = {}
        self._traced: list[Branch | Family] = []

    def add_equilibria(self, branches: Branches) -> None:
        self._traced += branches.found
        self.caveats += ["Some equilibria form a continuum, and are left out."] * branches.continuum
        for change in branches.changes:
            self.points[id(change)] = self._rest_point(change)
        for problem, arcs in branches.found:
            for stable, run in stretches(problem, arcs):
                self.pieces.append(Piece("equilibrium", stable, self._rest_rows(problem.field, run)))
            self.caveats += [UNDECIDED] * (problem.singular and isinstance(problem.field, Sliding))
            for arc in arcs:
                if arc.end == "stuck" and abs(arc.points[-1].tangent[-1]) > _MOVING:
                    self.caveats.append(
                        f"A branch of equilibria stops at {self._place(arc.points[-1].u[-1])}, where the equations "
                        "may not be smooth or finite."
                    )
                for point in () if problem.singular else arc.points[:: 1 + len(arc.points) // _CHECKED]:
                    self.caveats += jacobian_caveats(problem.field, point.u, problem.present, point.held)

    def add_cycles(self, families: Families) -> None:
        self._traced += families.found
        loose = []
        for problem, arcs in families.found:
            pieces = [self._cycle_piece(problem, stable, run) for stable, run in stretches(problem, arcs)]
            for arc, side in zip(arcs, (0, -1)):
                for change in filter(None, (change_at(problem, detection) for detection in arc.detections)):
                    self._record(change)
                end = _ArcEnd(problem, arc, pieces[side] if pieces else None, side)
                if not self._close(end) and arc.end in ("stuck", "limit") and not fades(problem, arc):
                    loose.append(end)
            self.pieces += pieces
        invasions = np.array(
            [self.axis.encode(p.value) for p in self.points.values() if p.kind == "cycle-transcritical"]
        )
        loose = [end for end in loose if not falls_to_invasion(end.problem, end.arc, invasions)]
        while loose:
            end = loose.pop(0)
            across = [i for i, other in enumerate(loose) if _is_canard(end, other)]
            if across:
                self._bridge(end, loose.pop(across[0]))
            else:
                self.caveats.append(self._lost(end))
        self.caveats += self._search_caveats(families)

    def check_stability(self) -> None:
        """Stability changes only at a bifurcation, so a change anywhere else tells of one that was not located."""
        known = self.axis.encode(np.array([point.value for point in self.points.values()]))
        for problem, arcs in self._traced:
            self.caveats += [
                f"The stability of a branch of {problem.title} changes near {self._place(coordinate, 4)}, but no "
                "bifurcation could be located there."
                for coordinate in unexplained(problem, arcs, known)
            ]

    def _place(self, coordinate: float, digits: int = 6) -> str:
        return f"{self.axis.name} = {self.axis.decode(coordinate):.{digits}g}"

    def _unconfirmed(self, change: EquilibriumChange | CycleChange, coordinate: float) -> list[str]:
        if change.confirmed:
            return []
        return [
            f"The {change.kind} point at {self._place(coordinate)} could not be confirmed from both sides. "
            "Check it with runs at a value just below and just above."
        ]

    def _rest_rows(self, field: VectorField, points: list[Point]) -> list[Row]:
        u, states = np.array([point.u for point in points]), np.array([point.data.local.state for point in points])
        rates = field.accumulator_rates(states, field.parameters(u), np.array([point.held for point in points]))
        whole, values = field.whole(states, np.nan), self.axis.decode(u[:, -1]).tolist()
        return [Row(value, np.nan, state, state, rate) for value, state, rate in zip(values, whole, rates)]

    def _rest_point(self, change: EquilibriumChange) -> Bifurcation:
        field, present, point = change.problem.field, change.problem.present, change.detection.point
        (row,), period, note = self._rest_rows(field, [point]), None, change.note
        if change.kind == "hopf":
            frequency = point.data.within[change.detection.index - GROWTH].imag
            period = float(2 * np.pi / frequency)
            if not isinstance(field, Sliding):
                coefficient, noise = lyapunov_coefficient(field, present, point, frequency)
                note = "supercritical" if coefficient < -noise else "subcritical" if coefficient > noise else ""
        self.caveats += self._unconfirmed(change, point.u[-1])
        rates = dict(zip(field.accumulators, row.rates.tolist()))
        return Bifurcation(change.kind, row.value, state_at(field, point.u, present), period, note, rates)

    def _cycle_row(self, point: Point) -> Row:
        cycle = point.data
        low, high = self.field.whole(np.array([cycle.low, cycle.high]), np.nan)
        start = self.field.whole(cycle.peak, 0.0)
        return Row(float(self.axis.decode(point.u[-1])), cycle.period, low, high, cycle.rates, start, cycle.period)

    def _cycle_piece(self, problem: Cycles, stable: bool, run: list[Point]) -> Piece:
        rows = list(map(self._cycle_row, run))
        cycles = [point.data for point in run]
        sizes = [np.where(self.field.signed, np.hypot(self.field.scale, cycle.high), cycle.high) for cycle in cycles]
        if problem.settings.forced and all((o.high - o.low <= _STILL * size).all() for o, size in zip(cycles, sizes)):
            return Piece("equilibrium", stable, [row._replace(period=np.nan) for row in rows])
        return Piece("cycle", stable, rows)

    def _record(self, change: CycleChange) -> None:
        value = float(self.axis.decode(change.coordinate))
        for other in self.points.values():
            same = np.isclose(
                [other.value, other.period or 0], [value, change.period], _SAME, _SAME_AT_ZERO * self.axis.unit
            )
            # A point is met once from each peak of a cycle that has several, and from both members of a pair.
            if other.kind == change.kind and other.note == change.note and same.all():
                return
        self.caveats += self._unconfirmed(change, change.coordinate)
        state, rates = self.field.by_name(change.state), dict(zip(self.field.accumulators, change.rates.tolist()))
        self.points[object()] = Bifurcation(change.kind, value, state, float(change.period), change.note, rates)

    def _close(self, loose: _ArcEnd) -> bool:
        """Record the bifurcation at which an arc of cycles ends, and draw it up to there. False if there is none."""
        end, last = end_of(loose.problem, loose.arc), loose.last
        if isinstance(end, CycleChange):
            self._record(end)
        elif end is not None and loose.piece is not None:
            point = self.points[id(end)]
            if loose.arc.end == "shrunk":
                note = f"{'a stable' if loose.piece.stable else 'an unstable'} cycle branches off"
                closing = row_of(point)._replace(period=point.period or last.data.period)
            else:
                note, closing = "a cycle ends on it", self._cycle_row(last)._replace(value=point.value, period=np.inf)
            loose.draw_to(closing)
            note = "; ".join(filter(None, [end.note, note]))
            self.points[id(end)] = dataclasses.replace(point, period=float(closing.period), note=note)
        return end is not None

    def _bridge(self, *ends: _ArcEnd) -> None:
        """Join the two sides of a canard explosion, across the cycles that shooting cannot resolve."""
        small, large = sorted(ends, key=lambda end: end.last.data.size)
        note = "a small cycle explodes into a large one; a straight line stands for those in between"
        if small.problem.is_stable(small.last) != large.problem.is_stable(large.last):
            note += ", among which stability changes"
        cycle, middle = large.last.data, (small.last.u[-1] + large.last.u[-1]) / 2
        self._record(CycleChange("canard", middle, cycle.peak, cycle.period, note, cycle.rates))
        small.draw_to(self._cycle_row(large.last))

    def _lost(self, end: _ArcEnd) -> str:
        cycle = end.last.data
        largest = np.abs(cycle.multipliers).max(initial=0)
        if stalls(end.arc):
            advice = "Its cycles change there while the parameter all but stands still, as in a canard explosion."
        elif largest > _TOO_UNSTABLE:
            advice = f"With a multiplier of {largest:.2g}, its cycles are too unstable for shooting."
        elif has_jumps(self.field.model):
            advice = "The cycle may touch a switch there, at which the equations jump."
        else:
            advice = "If its laps are only long there, raise max_steps (--max-steps)."
        where = f"{self._place(end.last.u[-1])} (period {cycle.period:.4g})"
        return f"A branch of {end.problem.title} could not be followed past {where}. {advice}"

    def _search_caveats(self, families: Families) -> list[str]:
        caveats = []
        for word, coordinates in families.doubts.items():
            values = ", ".join(f"{value:.4g}" for value in self.axis.decode(np.unique(coordinates)))
            caveats.append(f"At {self.axis.name} = {values} {_DOUBTS.get(word, _DOUBTS['budget'])}")
        if len(families.found) >= MAX_BRANCHES:
            caveats.append(f"Only the first {MAX_BRANCHES} branches of cycles were followed. Narrow the range.")
        return caveats


def _is_canard(one: _ArcEnd, other: _ArcEnd) -> bool:
    """Whether two arcs of one face stall on the two sides of an explosion."""
    if one.problem.settings.forced or (one.problem.present != other.problem.present).any():
        return False
    distance = one.last.u[-1] - other.last.u[-1]
    return stalls(one.arc) and stalls(other.arc) and is_explosion(one.last.data, other.last.data, distance)
