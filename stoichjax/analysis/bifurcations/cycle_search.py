"""Where an autonomous model's cycles are sought: at Hopf points, by settling, and around stable foci."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.branches import Branch, EquilibriumChange
from stoichjax.analysis.bifurcations.continuation import Point, joined
from stoichjax.analysis.bifurcations.families import SLICES, Families
from stoichjax.analysis.bifurcations.periodic import SMALL, model_at
from stoichjax.analysis.equilibria.field import REACH, VectorField
from stoichjax.models.inspect import feasible
from stoichjax.solve.options import Settings
from stoichjax.solve.settle import member

_STARTS = 8  # at each value of the parameter


class EquilibriumAt(NamedTuple):
    """An equilibrium at a value of the parameter where cycles are sought."""

    u: np.ndarray
    present: np.ndarray
    point: Point  # the nearest one on its branch


class AutonomousSearch(Families):
    """The cycles that go with the `branches` of equilibria and their `changes`."""

    def __init__(
        self, field: VectorField, branches: list[Branch], changes: list[EquilibriumChange], settings: Settings
    ) -> None:
        super().__init__(field, changes, settings)
        self.branches = branches
        for change in changes:
            if change.kind == "hopf" and not any(change is end for end in self._small_ends()):
                self._from_hopf(change)
        for coordinate in self._probes():
            spots = list(self._spots(coordinate))
            for start in self._starts(spots):
                self.settle(start, coordinate)
            for spot in spots:
                self._around_focus(spot)

    def _small_ends(self) -> list[EquilibriumChange | None]:
        return [f.problem.shrinks_onto(arc.points[-1]) for f in self.found for arc in f.arcs if arc.end == "shrunk"]

    def _mode(self, spot: EquilibriumAt, eigenvalue: complex) -> tuple[int, np.ndarray]:
        """The state to time small cycles by, and the way from the equilibrium to its peak, in field coordinates."""
        present, local = spot.present, spot.point.data.local
        values, vectors = np.linalg.eig(local.linear[np.ix_(present, present)])
        mode = np.zeros(len(present), complex)
        stretch = self.field.stretch(local.state)
        mode[present] = vectors[:, np.argmin(np.abs(values - eigenvalue))] / stretch[present]
        sizes, usual = np.abs(mode), self.field.kept[: member.section_of(self.field.model) + 1].sum() - 1
        section = int(usual) if sizes[usual] > 0.02 * sizes.max() else int(np.argmax(sizes))
        return section, (mode * sizes[section] / mode[section]).real / sizes.max()

    def _solver_coordinates(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.field.signed, self.field.decode(z), z + np.log(self.field.scale))

    def _from_hopf(self, change: EquilibriumChange) -> None:
        point, present, n = change.detection.point, change.problem.present, self.field.size
        eigenvalue = point.data.within[change.detection.index - 2]
        section, mode = self._mode(EquilibriumAt(point.u, present, point), eigenvalue)
        problem = self.problem(present, section, 1)
        for size in (SMALL, SMALL / 10, SMALL / 100):
            w = problem.encode(self._solver_coordinates(point.u[:n] + size * mode))
            guess = np.append(w, [np.log(2 * np.pi / eigenvalue.imag), point.u[-1]])
            # The peak is held at its height above the equilibrium, which itself moves with the parameter.
            normal = np.eye(n + 2)[section]
            moved = problem.encode(self._solver_coordinates(point.u[:n] + size * mode + 1e-6 * point.tangent[:n]))
            normal[-1] = -(moved - w)[section] / (1e-6 * point.tangent[-1])
            if self.add(problem, guess, normal / np.linalg.norm(normal), 0.1):
                return

    def _probes(self) -> np.ndarray:
        """Slices, both ends, and a value between each two bifurcations, however close they are."""
        (axis,) = self.field.axes
        marks = np.unique([*axis.encode(np.array([axis.low, axis.high])), *(change.u[-1] for change in self.changes)])
        # Not the very middle, which in a symmetric range is often a bifurcation, where settling takes for ever.
        between = (marks[:-1] + 0.4382 * np.diff(marks))[np.diff(marks) > 1e-6]
        between = between[:: 1 + len(between) // (4 * SLICES)]
        return np.concatenate([between, axis.slices(SLICES), marks[[0, -1]] + np.ptp(marks) * np.array([1e-6, -1e-6])])

    def _spots(self, coordinate: float) -> Iterator[EquilibriumAt]:
        for problem, arcs in self.branches:
            points = joined(arcs)
            away = np.array([point.u[-1] for point in points]) - coordinate
            for i in np.flatnonzero(away[:-1] * away[1:] < 0):
                share = away[i] / (away[i] - away[i + 1])
                u = points[i].u + share * (points[i + 1].u - points[i].u)
                yield EquilibriumAt(u, problem.present, points[i + round(share)])

    def _starts(self, spots: list[EquilibriumAt]) -> list[np.ndarray]:
        """The model's own start, and then starts that leave the unstable equilibria: foci first, and the fullest."""
        field, ranked = self.field, []
        for spot in spots:
            within, across, z = spot.point.data.within, spot.point.data.across, spot.u[:-1]
            if len(within) > 1 and within[0].real > 0:
                mode = self._mode(spot, within[0])[1]
                for side in (1,) if within[0].imag else (1, -1):
                    state = field.decode(z + 0.03 * side * mode, spot.present)
                    ranked.append((not within[0].imag, -spot.present.sum(), state))
            if len(across) and across[0].real > 0 and spot.present.any():
                ranked.append((True, -spot.present.sum(), field.decode(np.where(spot.present, z, -7.0))))
        return [self.own_start(), *(state for *_, state in sorted(ranked, key=lambda item: item[:2]))][:_STARTS]

    def _around_focus(self, spot: EquilibriumAt) -> None:
        """In a plane, an unstable cycle parts the orbits that spiral into a stable focus from those that do not."""
        within, coordinate = spot.point.data.within, spot.u[-1]
        if len(within) != 2 or self.field.conserved or not (within[0].imag and spot.point.tests[2] < 0):
            return
        section, mode = self._mode(spot, within[0])
        problem = self.problem(spot.present, section, 1)
        ceiling = np.inf  # beyond a stable cycle orbits spiral inward again
        for ends in (pair for branch in problem.known for pair in itertools.pairwise(branch)):
            if (ends[0].u[-1] <= coordinate) != (ends[1].u[-1] <= coordinate):
                state, cycle = spot.point.data.local.state, ends[0].data
                if ((cycle.low <= state) & (state <= cycle.high)).all():
                    if not problem.is_stable(ends[0]):
                        return
                    ceiling = min(ceiling, *(self.field.encode(end.data.high)[section] - 1e-6 for end in ends))
        top = self._solver_coordinates(np.full(self.field.size, min(ceiling, REACH)))[section]

        def peak_if_inward(size: float) -> np.ndarray | None:
            first = problem.run(self._solver_coordinates(spot.u[:-1] + size * mode), coordinate)
            second = None if first is None else problem.run(first.end[0], coordinate)
            inward = first and second and second.end[0, section] < first.end[0, section] < top
            return first.end[0] if first and inward else None

        inner, outer, peak = 0.0, np.inf, None
        for _ in range(24):
            size = max(2 * inner, 0.02) if outer == np.inf else (inner + outer) / 2
            state = self.field.decode(spot.u[:-1] + size * mode, spot.present)
            if (
                size > 5
                or outer < 0.03
                or not feasible(model_at(self.field, coordinate), tuple(self.field.whole(state)))
            ):
                return
            if (found := peak_if_inward(size)) is None:
                outer = size
            else:
                inner, peak = size, found
            if outer - inner < 1e-3 * inner:
                break
        if peak is not None:
            self.add(problem, problem.guess(peak, coordinate), np.eye(len(peak) + 2)[-1])
