"""Where an autonomous model's cycles are sought: at Hopf points, by settling, and around stable foci."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.branches import Branch, Branches, EquilibriumChange
from stoichjax.analysis.bifurcations.continuation import GROWTH, Point, joined
from stoichjax.analysis.bifurcations.envelopes import passages
from stoichjax.analysis.bifurcations.families import SLICES, Families, Family
from stoichjax.analysis.bifurcations.periodic import SMALL
from stoichjax.analysis.bifurcations.starts import is_inside
from stoichjax.analysis.equilibria.axis import OFF_CENTRE
from stoichjax.analysis.equilibria.field import REACH
from stoichjax.analysis.equilibria.roots import Root
from stoichjax.solve.options import Settings
from stoichjax.solve.settle import member

_STARTS = 8  # at each value of the parameter
_VISIBLE = 0.02  # of the largest state's part in a mode: a state with less cannot time its cycles
# The distances are in coordinates.
_HAIR = 1e-6  # one that is negligible, but well above rounding
_HOPF_SIZES, _HOPF_LIMIT = (SMALL, SMALL / 10, SMALL / 100), 0.1  # first cycles, and how far Newton may move them
_OFF_EQUILIBRIUM = 0.03  # of a start that is to leave one
_RARE = -7.0  # an invader's start: about a thousandth of its own
_NEAREST, _FARTHEST = 0.02, 5.0  # from a stable focus, between which an unstable cycle is sought
_BISECTIONS, _BRACKET = 24, 1e-3  # the most trials for that, and the relative width at which Newton's method takes over


class EquilibriumAt(NamedTuple):
    """An equilibrium at a value of the parameter where cycles are sought."""

    u: np.ndarray
    present: np.ndarray
    point: Point  # the nearest one on its branch


class AutonomousSearch(Families):
    """The cycles that go with the branches of `equilibria`."""

    def __init__(self, equilibria: Branches, settings: Settings) -> None:
        super().__init__(equilibria.field, equilibria.changes, settings)
        self.equilibria = equilibria
        self._usual_section = int(self.field.kept[: member.section_of(self.field.model) + 1].sum()) - 1
        if not self.can_cycle:
            return
        self._follow_hopf_points(self.changes)
        for coordinate in self._values():
            equilibria_here = list(self._equilibria_at(coordinate))
            self.settle(np.array(self._starts(equilibria_here)), coordinate)
            for equilibrium in equilibria_here:
                self._around_focus(equilibrium)

    @property
    def traced(self) -> list[Branch | Family]:
        return [*self.equilibria.found, *self.found]

    def add_equilibrium(self, state: np.ndarray, coordinate: float) -> None:
        u, present = np.append(self.field.encode(state), coordinate), self.field.signed | (state > 0)
        sides, old = np.where(self.field(u[None], present).gaps[0] >= 0, 1, -1), set(map(id, self.changes))
        self.equilibria.add([Root(u, present, sides, True)])
        self._follow_hopf_points([change for change in self.changes if id(change) not in old])

    def _follow_hopf_points(self, changes: list[EquilibriumChange]) -> None:
        """Add the cycles that grow out of each Hopf point among `changes`, unless a known branch ends there."""
        for change in (change for change in changes if change.kind == "hopf"):
            arcs = ((problem, arc) for problem, arcs in self.found for arc in arcs if arc.end == "shrunk")
            if not any(change is problem.shrinks_onto(arc.points[-1]) for problem, arc in arcs):
                self._from_hopf(change)

    def _mode(self, rest: EquilibriumAt, eigenvalue: complex) -> tuple[int, np.ndarray]:
        """The state to time small cycles by, and the way from the equilibrium to its peak, in field coordinates."""
        present, local = rest.present, rest.point.data.local
        values, vectors = np.linalg.eig(local.linear[np.ix_(present, present)])
        mode = np.zeros(len(present), complex)
        stretch = self.field.stretch(local.state)
        mode[present] = vectors[:, np.argmin(np.abs(values - eigenvalue))] / stretch[present]
        sizes, usual = np.abs(mode), self._usual_section
        section = usual if sizes[usual] > _VISIBLE * sizes.max() else int(np.argmax(sizes))
        return section, (mode * sizes[section] / mode[section]).real / sizes.max()

    def _solver_coordinates(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.field.signed, self.field.decode(z), z + np.log(self.field.scale))

    def _from_hopf(self, change: EquilibriumChange) -> None:
        point, present, n = change.detection.point, change.problem.present, self.field.size
        eigenvalue = point.data.within[change.detection.index - GROWTH]
        section, mode = self._mode(EquilibriumAt(point.u, present, point), eigenvalue)
        problem = self.problem(present, section, 1)
        for size in _HOPF_SIZES:
            w = problem.map.encode(self._solver_coordinates(point.u[:n] + size * mode))
            guess = np.append(w, [np.log(2 * np.pi / eigenvalue.imag), point.u[-1]])
            # The peak is held at its height above the equilibrium, which itself moves with the parameter.
            normal = np.eye(n + 2)[section]
            moved = problem.map.encode(self._solver_coordinates(point.u[:n] + size * mode + _HAIR * point.tangent[:n]))
            normal[-1] = -(moved - w)[section] / (_HAIR * point.tangent[-1])
            if self.add(problem, guess, normal / np.linalg.norm(normal), _HOPF_LIMIT):
                return

    def _values(self) -> np.ndarray:
        """Slices, both ends, and a value between each two bifurcations, however close they are."""
        (axis,) = self.field.axes
        marks = np.unique([*axis.encode(np.array([axis.low, axis.high])), *(change.u[-1] for change in self.changes)])
        # Not the very middle, which in a symmetric range is often a bifurcation, where settling takes for ever.
        between = (marks[:-1] + OFF_CENTRE * np.diff(marks))[np.diff(marks) > _HAIR]
        between = between[:: 1 + len(between) // (4 * SLICES)]
        ends = marks[[0, -1]] + np.ptp(marks) * _HAIR * np.array([1, -1])
        return np.concatenate([between, axis.slices(SLICES), ends])

    def _equilibria_at(self, coordinate: float) -> Iterator[EquilibriumAt]:
        for problem, arcs in self.equilibria.found:
            for first, last, u, _ in passages(joined(arcs), coordinate, self.field.least_sizes):
                yield EquilibriumAt(u, problem.present, min(first, last, key=lambda p: abs(p.u[-1] - coordinate)))

    def _starts(self, rests: list[EquilibriumAt]) -> list[np.ndarray]:
        """The model's own start, and then starts that leave the unstable equilibria: foci first, and the fullest."""
        field, ranked = self.field, []
        for rest in rests:
            within, z = rest.point.data.within, rest.u[:-1]
            if len(within) > 1 and within[0].real > 0:
                mode = self._mode(rest, within[0])[1]
                for side in (1,) if within[0].imag else (1, -1):
                    state = field.decode(z + _OFF_EQUILIBRIUM * side * mode, rest.present)
                    ranked.append((not within[0].imag, -rest.present.sum(), state))
            if (rest.point.data.invasion.rate > 0).any() and rest.present.any():
                ranked.append((True, -rest.present.sum(), field.decode(np.where(rest.present, z, _RARE))))
        own = np.where(field.signed | self.settings.zeros | (field.start > 0), field.start, np.exp(_RARE) * field.scale)
        return [own, *(state for *_, state in sorted(ranked, key=lambda item: item[:2]))][:_STARTS]

    def _around_focus(self, rest: EquilibriumAt) -> None:
        """In a plane, an unstable cycle parts the orbits that spiral into a stable focus from those that do not."""
        within, coordinate = rest.point.data.within, rest.u[-1]
        if len(within) != 2 or self.field.conserved or not (within[0].imag and rest.point.tests[GROWTH] < 0):
            return
        section, mode = self._mode(rest, within[0])
        problem = self.problem(rest.present, section, 1)
        ceiling = np.inf  # beyond a stable cycle orbits spiral inward again
        for ends in (pair for _, branch in problem.known for pair in itertools.pairwise(branch)):
            if (ends[0].u[-1] <= coordinate) != (ends[1].u[-1] <= coordinate):
                state, cycle = rest.point.data.local.state, ends[0].data
                if ((cycle.low <= state) & (state <= cycle.high)).all():
                    if not problem.is_stable(ends[0]):
                        return
                    ceiling = min(ceiling, *(self.field.encode(end.data.high)[section] - _HAIR for end in ends))
        top = self._solver_coordinates(np.full(self.field.size, min(ceiling, REACH)))[section]

        def peak_if_inward(size: float) -> np.ndarray | None:
            first = problem.run(self._solver_coordinates(rest.u[:-1] + size * mode), coordinate)
            second = None if first is None else problem.run(first.end[0], coordinate)
            inward = first and second and second.end[0, section] < first.end[0, section] < top
            return first.end[0] if first and inward else None

        inner, outer, peak = 0.0, np.inf, None
        for _ in range(_BISECTIONS):
            size = max(2 * inner, _NEAREST) if outer == np.inf else (inner + outer) / 2
            state = self.field.decode(rest.u[:-1] + size * mode, rest.present)
            if size > _FARTHEST or outer < _OFF_EQUILIBRIUM or not is_inside(self.field, state[None], coordinate)[0]:
                return
            if (found := peak_if_inward(size)) is None:
                outer = size
            else:
                inner, peak = size, found
            if outer - inner < _BRACKET * inner:
                break
        if peak is not None:
            self.add(problem, problem.guess(peak, coordinate), self.along)
