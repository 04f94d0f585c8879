"""Branches of equilibria along one parameter, and the bifurcations on them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.continuation import (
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
from stoichjax.analysis.equilibria.field import FieldValues, VectorField
from stoichjax.analysis.equilibria.roots import Root, find_roots
from stoichjax.analysis.equilibria.sliding import Sliding
from stoichjax.analysis.equilibria.spectrum import REAL, eigenvalues_of, is_singular, real_parts

TURN, DETERMINANT = 0, 1  # the first two tests; the real part of each eigenvalue follows
_ASIDE = 1e-3  # how far from a crossing the other branch is picked up
_RARE = 1e-6  # an invader's density, relative to its start, where its branch is picked up
_PAST_SWITCH = 1e-5  # how far in the parameter's coordinate from a jump new branches are sought
_SAME_VALUE, _SAME_STATE = 1e-7, 2e-4  # in coordinates: two bifurcations that are nearer in both are one


class EquilibriumData(NamedTuple):
    """What a point of a branch of equilibria holds."""

    local: FieldValues
    within: np.ndarray  # eigenvalues within the face
    across: np.ndarray  # and those of the absent species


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
        spectrum: tuple[np.ndarray, ...] = (np.empty(0, complex),) * 2
        if not self.singular:
            if not np.isfinite(local.linear).all():
                return None
            linear = np.where(~self.present[:, None] & self.present, 0.0, local.linear)
            spectrum = eigenvalues_of(self.field, u, self.present, linear)
        slopes = np.nan_to_num(held[:, None] * local.slopes)
        gaps = np.nan_to_num(held * local.gaps)
        inside = bool(local.inside) and not (np.abs(local.rates[~self.present]) > 1e-30).any()
        return Point(u, local.residual, local.jacobian, EquilibriumData(local, *spectrum), inside, held, gaps, slopes)

    def tests(self, point: Point) -> np.ndarray:
        within, across = point.data.within, point.data.across
        return np.concatenate([[point.tangent[-1], determinant(within)], real_parts(within), real_parts(across)])

    def is_stable(self, point: Point) -> bool:
        local, within, across = point.data
        if self.singular or self.field.switch_attraction(local.linear) < 0:
            return False
        # With no direction left to move in, only a switch can attract.
        attracts = len(within) + len(across) > 0 or isinstance(self.field, Sliding)
        return attracts and bool((real_parts(within) < 0).all() and (across.real < 0).all())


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
    if sizes.min() <= 1e-14 * sizes.max():
        return 0.0
    return np.sign(np.prod(eigenvalues / sizes).real) * sizes.min()


def invaders(absent: np.ndarray, matrix: np.ndarray, eigenvalue: complex) -> np.ndarray | None:
    """The mix of absent species that grows as `eigenvalue` of their `matrix`; None if no mix of densities does."""
    values, vectors = np.linalg.eig(matrix)
    # In a symmetric model several species reach the threshold together.
    apart = np.abs(values - eigenvalue)
    vectors = vectors[:, apart <= apart.min() + 1e-9 * np.abs(values).max() + 1e-13]
    vectors = vectors / np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], axis=0)
    vectors = vectors[:, (np.abs(vectors - np.abs(vectors)) < 1e-9).all(axis=0)].real
    direction = np.zeros(len(absent))
    direction[absent] = np.where(vectors > 1e-12, vectors, 0).sum(axis=1)
    return direction if direction.any() else None


def invasion_note(field: VectorField, coming: np.ndarray, detection: Detection) -> str:
    rising = (detection.after.tests[detection.index] > 0) == (detection.after.u[-1] > detection.before.u[-1])
    names = " and ".join(field.names[coming])
    return f"{names} can invade {'above' if rising else 'below'} this value"


def find_branches(field: VectorField, slices: int, starts: int) -> tuple[list[Branch], list[EquilibriumChange], bool]:
    """Every branch that meets one of `slices` values or another branch; their changes; whether a continuum was met."""
    (axis,) = field.axes
    roots = find_roots(field, axis.slices(slices)[:, None], starts)
    along = np.eye(field.size + 1)[-1]
    seeds = [(root, along) for root in roots if root.isolated]
    branches: list[Branch] = []
    changes: list[EquilibriumChange] = []
    while seeds:
        root, normal = seeds.pop(0)
        others = [branch for branch in branches if (branch.problem.present == root.present).all()]
        problem = Equilibria(field, root.present, is_singular(field, root.u, root.present))
        seed = correct(problem, root.u, normal, root.held, 3.0)
        if seed is None or not within_ranges(problem, seed):
            continue
        if any(passes(problem, arc.points, seed.u) for branch in others for arc in branch.arcs):
            continue
        branches.append(Branch(problem, trace(problem, seed)))
        found = [_classify(problem, detection) for arc in branches[-1].arcs for detection in arc.detections]
        changes += filter(None, found)
        seeds += [_off(change) for change in filter(None, found) if change.kind in ("transcritical", "pitchfork")]
        for end in (arc.points[-1].u[-1] for arc in branches[-1].arcs if arc.end == "jump"):
            beside = find_roots(field, end + _PAST_SWITCH * np.array([[-1.0], [1.0]]), starts)
            seeds += [(root, along) for root in beside if root.isolated]
    return branches, _distinct(changes), not all(root.isolated for root in roots)


def _classify(problem: Equilibria, detection: Detection) -> EquilibriumChange | None:
    if detection.is_kink:
        return _border(problem, detection)
    seen = bracketed(problem, detection)
    if seen is None:
        change = _meaning(problem, detection)
        return change and dataclasses.replace(change, confirmed=False)
    return _meaning(problem, seen) if seen.flips(seen.index) else None


def _meaning(problem: Equilibria, detection: Detection) -> EquilibriumChange | None:
    rest = detection.point.data
    if detection.index == TURN:
        # A branch that turns with no eigenvalue passing zero is the side of a pitchfork, which its stem reports.
        return (
            EquilibriumChange("fold", problem, detection, "two equilibria meet")
            if detection.flips(DETERMINANT)
            else None
        )
    if detection.index == DETERMINANT:
        return None if detection.flips(TURN) else _crossing(problem, detection)
    index = detection.index - 2
    if index < len(rest.within):
        turning = rest.within[index].imag / max(np.abs(rest.within).max(), 1e-300)
        if abs(turning) > REAL:
            return EquilibriumChange("hopf", problem, detection, "") if turning > 0 else None
        # Among three or more equal species, an even number of eigenvalues can pass zero together.
        together = not (detection.flips(DETERMINANT) or detection.flips(TURN))
        return EquilibriumChange("transcritical", problem, detection, "several branches cross") if together else None
    absent = ~problem.present
    direction = invaders(absent, rest.local.linear[np.ix_(absent, absent)], rest.across[index - len(rest.within)])
    if direction is None:
        return None
    return EquilibriumChange(
        "transcritical", problem, detection, invasion_note(problem.field, direction > 0, detection), direction
    )


def _border(problem: Equilibria, detection: Detection) -> EquilibriumChange | None:
    """A kink counts only if the equations of the species that are present feel it."""
    before, after = detection.before, detection.after
    if before is after:
        return EquilibriumChange(
            "border", problem, detection, "an equilibrium ends on a switch, where the equations jump"
        )
    jump = np.abs(before.jacobian - after.jacobian).max(axis=1)
    if (jump <= 1e-7 * np.abs(before.jacobian).max(axis=1)).all():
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
    plane = np.linalg.svd(detection.point.jacobian / sizes.clip(1e-300))[2][-2:]
    a, b = plane @ detection.before.tangent
    return (b * plane[0] - a * plane[1]) / np.hypot(a, b)


def _crossing(problem: Equilibria, detection: Detection) -> EquilibriumChange:
    """It is a pitchfork if both halves of the other branch lie on the same side of the parameter's value."""
    point, normal = detection.point, _other_way(detection)
    halves = [correct(problem, point.u + side * _ASIDE * normal, normal, point.held, 0.5) for side in (1, -1)]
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
    coming, shares = change.direction > 0, change.direction / field.scale
    z = np.where(coming, np.log(np.where(coming, _RARE * shares / shares.max(), 1)), point.u[:-1])
    return Root(np.append(z, point.u[-1]), present | coming, point.held, True), np.eye(len(z) + 1)[np.argmax(shares)]


def _distinct(changes: list[EquilibriumChange]) -> list[EquilibriumChange]:
    """One for each place: where branches cross, each of them reports it."""
    kept: dict[tuple[str, bytes], list[EquilibriumChange]] = {}
    for change in sorted(changes, key=lambda change: not change.confirmed):
        alike = kept.setdefault((change.kind, change.problem.present.tobytes()), [])
        gaps = [np.abs(change.u - old.u) for old in alike]
        if not any(gap[-1] < _SAME_VALUE and gap.max() < _SAME_STATE for gap in gaps):
            alike.append(change)
    return [change for alike in kept.values() for change in alike]
