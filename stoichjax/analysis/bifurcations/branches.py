"""Branches of equilibria along one parameter, and the bifurcations on them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.continuation import (
    DETERMINANT,
    GROWTH,
    TURN,
    Arc,
    Detection,
    Point,
    Problem,
    bracketed,
    correct,
    passes,
    trace,
    within_ranges,
)
from stoichjax.analysis.equilibria.field import NO_RATE, TINY, FieldValues, VectorField
from stoichjax.analysis.equilibria.roots import Root, find_roots
from stoichjax.analysis.equilibria.sliding import Sliding
from stoichjax.analysis.equilibria.spectrum import REAL, ROUNDING, eigenvalues_within, is_singular, real_parts
from stoichjax.analysis.invaders import GroupGrowth
from stoichjax.errors import listed

_ASIDE = 1e-3  # how far from a crossing the other branch is picked up
_RARE = 1e-6  # an invader's density, relative to its start, where its branch is picked up
_PAST_SWITCH = 1e-5  # how far in the parameter's coordinate from a jump new branches are sought
_SAME_VALUE, _SAME_STATE = 1e-7, 2e-4  # in coordinates: two bifurcations that are nearer in both are one
_SEED_LIMIT, _HALF_LIMIT = (
    3.0,
    0.5,
)  # how far Newton's method may move the guess for a new branch, and for a half of one
_SINGULAR = 1e-14  # of the largest eigenvalue: a smaller one is zero
_SECOND_ORDER = 1e-30  # of the usual rates. Growth per head that vanishes with the density is far smaller at a trace.
_TIED = 1e-9  # of the fastest rate when rare: species that are nearer reach their thresholds together
_FELT = 1e-7  # the least relative jump of an equation's derivatives that makes a kink a border


class EquilibriumData(NamedTuple):
    """What a point of a branch of equilibria holds."""

    local: FieldValues
    within: np.ndarray  # eigenvalues within the face
    invasion: GroupGrowth | None = None  # of each group of absent states, once the point is solved
    period: float = np.nan

    @property
    def low(self) -> np.ndarray:
        return self.local.state

    @property
    def high(self) -> np.ndarray:
        return self.local.state


class Equilibria(Problem):
    """The equilibria of one face."""

    title = "equilibria"

    def __init__(self, field: VectorField, present: np.ndarray, singular: bool) -> None:
        self.field, self.present, self.singular, self.axes = field, present, singular, field.axes

    def at(self, u: np.ndarray, held: np.ndarray) -> Point | None:
        return self.point(u, held, self.field(u[None], self.present, held).take(0))

    def point(self, u: np.ndarray, held: np.ndarray, local: FieldValues) -> Point | None:
        if not (np.isfinite(local.residual).all() and np.isfinite(local.jacobian).all()):
            return None
        if not (self.singular or np.isfinite(local.linear).all()):
            return None
        within = np.empty(0) if self.singular else eigenvalues_within(self.field, u, self.present, local.linear)
        slopes = np.nan_to_num(held[:, None] * local.slopes)
        gaps = np.nan_to_num(held * local.gaps)
        inside = bool(local.inside) and not (np.abs(local.rates[~self.present]) > NO_RATE).any()
        return Point(u, local.residual, local.jacobian, EquilibriumData(local, within), inside, held, gaps, slopes)

    def with_invasion(self, point: Point) -> EquilibriumData | None:
        rate, stages = GroupGrowth(np.empty(0), np.empty((0, self.field.size)))
        if not self.singular:
            (rate,), (stages,) = self.field.invasion(point.u[None], self.present, point.held)
            usual = np.abs(np.diagonal(point.data.local.linear))[~self.present].max(initial=0)
            rate = np.where((_SECOND_ORDER * usual < np.abs(rate)) & (np.abs(rate) <= ROUNDING * usual), 0.0, rate)
        return None if np.isnan(rate).any() else point.data._replace(invasion=GroupGrowth(rate, stages))

    def tests(self, point: Point) -> np.ndarray:
        within = point.data.within
        return np.array([point.tangent[-1], determinant(within), *real_parts(within), *point.data.invasion.rate])

    def is_stable(self, point: Point) -> bool:
        if self.singular or self.field.switch_attraction(point.data.local.linear) < 0:
            return False
        # With no direction left to move in, only a switch can attract.
        attracts = len(point.tests) > GROWTH or isinstance(self.field, Sliding)
        return attracts and bool((point.tests[GROWTH:] < 0).all())


class Branch(NamedTuple):
    problem: Equilibria
    arcs: list[Arc]


@dataclasses.dataclass(frozen=True)
class EquilibriumChange:
    """A bifurcation of equilibria, with what it takes to go on from it."""

    kind: str
    problem: Equilibria
    detection: Detection
    note: str
    direction: np.ndarray | None = None  # in which the absent species come in, at a transcritical point
    confirmed: bool = True  # its test has been seen to change sign between two points that were solved afresh

    @property
    def u(self) -> np.ndarray:
        return self.detection.point.u


def determinant(eigenvalues: np.ndarray) -> float:
    """A stand-in for the product of the eigenvalues, with its sign and zeros, that cannot overflow."""
    if not len(eigenvalues):
        return 1.0
    sizes = np.abs(eigenvalues)
    if sizes.min() <= _SINGULAR * sizes.max():
        return 0.0
    return np.sign(np.prod(eigenvalues / sizes).real) * sizes.min()


def invaders(invasion: GroupGrowth, group: int) -> np.ndarray:
    """The mix in which a group comes in. In a symmetric model, several species reach their thresholds together."""
    rate, stages = invasion
    apart = np.abs(rate - rate[group])
    return stages[apart <= _TIED * np.abs(rate).max() + abs(rate[group])].sum(axis=0)


def invasion_note(field: VectorField, coming: np.ndarray, detection: Detection) -> str:
    rising = (detection.after.tests[detection.index] > 0) == (detection.after.u[-1] > detection.before.u[-1])
    names = " and ".join(field.names[coming]) if coming.sum() <= 8 else listed([*field.names[coming]], 8)
    return f"{names} can invade {'above' if rising else 'below'} this value"


class Branches:
    """Every branch of equilibria that meets one of `slices` values or another branch, from so many `starts` at each.

    Attributes:
        found: The branches.
        changes: The bifurcations on them.
        continuum: Whether equilibria were met that are not isolated.
    """

    def __init__(self, field: VectorField, slices: int, starts: int) -> None:
        self.field, self._starts, self._along = field, starts, np.eye(field.size + 1)[-1]
        self.found: list[Branch] = []
        self.changes: list[EquilibriumChange] = []
        roots = find_roots(field, field.axes[0].slices(slices)[:, None], starts)
        self.continuum = not all(root.isolated for root in roots)
        self.add(roots)

    def add(self, roots: list[Root]) -> None:
        """Follow the branch through each root unless it is known, and the branches that meet those."""
        field, seeds = self.field, [(root, self._along) for root in roots if root.isolated]
        while seeds:
            root, normal = seeds.pop(0)
            known = [arc for each in self.found if (each.problem.present == root.present).all() for arc in each.arcs]
            problem = Equilibria(field, root.present, is_singular(field, root.u, root.present))
            seed = correct(problem, root.u, normal, root.held, _SEED_LIMIT)
            if seed and within_ranges(problem, seed) and not any(passes(problem, arc.points, seed.u) for arc in known):
                seeds += self._follow(problem, seed)
        self.changes[:] = _distinct(self.changes)

    def _follow(self, problem: Equilibria, seed: Point) -> list[tuple[Root, np.ndarray]]:
        """Add a branch. Returns guesses on its neighbours, each with the direction in which not to move it."""
        arcs = trace(problem, seed)
        changes = [*filter(None, (_classify(problem, detection) for arc in arcs for detection in arc.detections))]
        self.found.append(Branch(problem, arcs))
        self.changes += changes
        seeds = [_off(change) for change in changes if change.kind in ("transcritical", "pitchfork")]
        for end in (arc.points[-1].u[-1] for arc in arcs if arc.end == "jump"):
            beside = find_roots(self.field, end + _PAST_SWITCH * np.array([[-1.0], [1.0]]), self._starts)
            seeds += [(root, self._along) for root in beside if root.isolated]
        return seeds


def _classify(problem: Equilibria, detection: Detection) -> EquilibriumChange | None:
    if detection.is_kink:
        return _border(problem, detection)
    seen = bracketed(problem, detection)
    if seen is None:
        change = _meaning(problem, detection)
        return change and dataclasses.replace(change, confirmed=False)
    return _meaning(problem, seen) if seen.flips(seen.index) else None


def _meaning(problem: Equilibria, detection: Detection) -> EquilibriumChange | None:
    def change(kind: str, note: str, direction: np.ndarray | None = None) -> EquilibriumChange:
        return EquilibriumChange(kind, problem, detection, note, direction)

    within, index = detection.point.data.within, detection.index - GROWTH
    if detection.index == TURN:
        # A branch that turns with no eigenvalue passing zero is the side of a pitchfork, which its stem reports.
        return change("fold", "two equilibria meet") if detection.flips(DETERMINANT) else None
    if detection.index == DETERMINANT:
        return None if detection.flips(TURN) else _crossing(problem, detection)
    if index >= len(within):
        direction = invaders(detection.point.data.invasion, index - len(within))
        return change("transcritical", invasion_note(problem.field, direction > 0, detection), direction)
    if abs(within[index].imag) > REAL * np.abs(within).max():
        return change("hopf", "") if within[index].imag > 0 else None
    # Among three or more equal species, an even number of eigenvalues can pass zero together.
    together = not (detection.flips(DETERMINANT) or detection.flips(TURN))
    return change("transcritical", "several branches cross") if together else None


def _border(problem: Equilibria, detection: Detection) -> EquilibriumChange | None:
    """A kink counts only if the equations of the species that are present feel it."""
    before, after = detection.before, detection.after
    if before is after:
        return EquilibriumChange(
            "border", problem, detection, "an equilibrium ends on a switch, where the equations jump"
        )
    jump = np.abs(before.jacobian - after.jacobian).max(axis=1)
    if (jump <= _FELT * np.abs(before.jacobian).max(axis=1)).all():
        return None
    note = "an equilibrium crosses the kink of a minimum"
    if before.tangent[-1] * after.tangent[-1] < 0:
        note = "two equilibria meet at the kink of a minimum"
    elif problem.is_stable(before) != problem.is_stable(after):
        note += " and changes stability"
    return EquilibriumChange("border", problem, detection, note)


def _other_way(detection: Detection) -> np.ndarray:
    """Where two branches of one face cross: the direction in their plane at right angles to the one followed."""
    sizes = np.abs(detection.before.jacobian).max(axis=1, keepdims=True)
    plane = np.linalg.svd(detection.point.jacobian / sizes.clip(TINY))[2][-2:]
    a, b = plane @ detection.before.tangent
    return (b * plane[0] - a * plane[1]) / np.hypot(a, b)


def _crossing(problem: Equilibria, detection: Detection) -> EquilibriumChange:
    """It is a pitchfork if both halves of the other branch lie on the same side of the parameter's value."""
    point, normal = detection.point, _other_way(detection)
    halves = [correct(problem, point.u + side * _ASIDE * normal, normal, point.held, _HALF_LIMIT) for side in (1, -1)]
    sides = [np.sign(half.u[-1] - point.u[-1]) for half in halves if half is not None]
    if sides in ([1, 1], [-1, -1]):
        return EquilibriumChange("pitchfork", problem, detection, "two equilibria branch off a third")
    return EquilibriumChange("transcritical", problem, detection, "two branches cross")


def _off(change: EquilibriumChange) -> tuple[Root, np.ndarray]:
    """A guess on the other branch through a crossing, and the direction in which not to move it."""
    point, field, present = change.detection.point, change.problem.field, change.problem.present
    if change.direction is None:
        normal = _other_way(change.detection)
        return Root(point.u + _ASIDE * normal, present, point.held, True), normal
    direction = with_products(point.data.local.linear, ~present, change.direction)
    coming, shares = direction > 0, direction / field.scale
    z = np.where(coming, np.log(np.where(coming, _RARE * shares / shares.max(), 1)), point.u[:-1])
    return Root(np.append(z, point.u[-1]), present | coming, point.held, True), np.eye(len(z) + 1)[np.argmax(shares)]


def with_products(linear: np.ndarray, absent: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """A mix of invaders, with the steady levels of the other absent states that it feeds, such as its detritus."""
    fed = mix > 0
    while (more := absent & ~fed & (linear[:, fed] > 0).any(axis=1)).any():
        fed = fed | more
    products, levels = fed & ~(mix > 0), mix.copy()
    levels[products] = np.abs(np.linalg.lstsq(linear[np.ix_(products, products)], linear[products] @ mix)[0])
    return levels


def _distinct(changes: list[EquilibriumChange]) -> list[EquilibriumChange]:
    """One for each place: where branches cross, each of them reports it."""
    kept: dict[tuple[str, bytes], list[EquilibriumChange]] = {}
    for change in sorted(changes, key=lambda change: not change.confirmed):
        alike = kept.setdefault((change.kind, change.problem.present.tobytes()), [])
        gaps = [np.abs(change.u - old.u) for old in alike]
        if not any(gap[-1] < _SAME_VALUE and gap.max() < _SAME_STATE for gap in gaps):
            alike.append(change)
    return [change for alike in kept.values() for change in alike]
