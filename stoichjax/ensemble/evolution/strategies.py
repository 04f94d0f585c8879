"""Singular strategies: where the selection gradient changes its sign, and what kind each is (Geritz et al. 1998)."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from stoichjax.ensemble.evolution.landscape import EXTINCT, PERSISTS, Landscape, Scan, no_growth, status_of
from stoichjax.solve.settle.member import OUTCOMES

KINDS = ("ess", "branching", "repeller", "garden-of-eden")
_ROOT_TOLERANCE = 1e-11  # of the range
_NEAR, _NEARER = 1e-4, 1e-5  # shares of the trait's width at which mutants are tried on both sides
_JUMP = 0.02  # of a state's size: a greater change between neighbouring residents is one of attractor
_FLAT = 1e-7  # of the typical difference in fitness: what a curvature must add over the trait's width
_MUTANTS = 65  # across the range, that try to invade each strategy


@dataclasses.dataclass(frozen=True)
class Strategy:
    """A singular strategy.

    Attributes:
        value: Of the trait.
        convergent: Whether residents near it evolve towards it.
        uninvadable: Whether it resists every mutant near it.
        corner: Whether fitness has a kink there, as on Liebig's corner, so that the gradient jumps across zero.
        kind: "ess" (convergent and uninvadable), "branching" (only convergent), "garden-of-eden" (only uninvadable)
            or "repeller" (neither).
        slopes: Of fitness in the mutant's trait, just below and just above. Both are 0 unless it is a `corner`.
        curvature: Of fitness in the mutant's trait. NaN on a corner.
        outcome: What the residents settle on there: "equilibrium" or "cycle".
        state: The mean of each state there.
        at: The values of the varied parameters.
        note: Any caveat, in words.
    """

    value: float
    convergent: bool
    uninvadable: bool
    corner: bool
    kind: str
    slopes: tuple[float, float]
    curvature: float
    outcome: str
    state: dict[str, float]
    at: dict[str, float]
    note: str


class Doubt(NamedTuple):
    """A change of the gradient's sign that is not shown to be a singular strategy."""

    environment: int
    value: float
    is_jump: bool  # the residents change their attractor there; otherwise they did not settle


class _Roots(NamedTuple):
    environment: np.ndarray
    value: np.ndarray
    convergent: np.ndarray
    found: np.ndarray


def singular_strategies(landscape: Landscape, scanned: Scan) -> tuple[list[Strategy], list[Doubt]]:
    """By environment, and then by rising value."""
    roots = _roots(landscape, scanned)
    if not len(roots.value):
        return [], []
    environment, value, width = roots.environment[:, None], roots.value[:, None], landscape.width(roots.value)[:, None]
    typical, nearby = scanned.typical[environment], value + width * [-_NEARER, 0, _NEARER]
    residents = landscape.at(environment, nearby, nearby)
    status, levels = status_of(landscape, residents, nearby, typical), residents["levels"]
    jumps = (
        np.abs(levels[:, 0] - levels[:, 2]) > _JUMP * scanned.sizes[roots.environment] + 1e-3 * np.abs(levels[:, 1])
    ).any(axis=1)
    is_real = roots.found & ~jumps & (status == PERSISTS).all(axis=1)
    doubted = np.flatnonzero(~is_real & ~(status == EXTINCT).any(axis=1))
    doubts = [Doubt(int(roots.environment[k]), float(roots.value[k]), bool(jumps[k] & roots.found[k])) for k in doubted]
    if not is_real.any():
        return [], doubts
    own = {name: values[is_real, 1] for name, values in residents.items()}
    return _classified(landscape, _Roots(*(each[is_real] for each in roots)), own, typical[is_real, 0]), doubts


def _roots(landscape: Landscape, scanned: Scan) -> _Roots:
    """The gradient goes on where the resident has died out, so a strategy in a narrow viable range is found too."""
    brackets = []
    for environment, gradient in enumerate(scanned.gradient):
        signed = np.flatnonzero(gradient != 0)
        changes = (gradient[signed[:-1]] * gradient[signed[1:]] < 0) & (np.diff(signed) <= 2)
        brackets += [(environment, *pair) for pair in zip(signed[:-1][changes], signed[1:][changes])]
    which, low, high = np.array(brackets, int).reshape(-1, 3).T
    if not brackets:
        return _Roots(which, np.zeros(0), low > 0, low > 0)
    ends = scanned.traits[low], scanned.traits[high]
    # On a corner the gradient has no zero, and the method falls back on bisection, which closes in on the jump.
    solved = find_root(
        lambda trait, environment: landscape.at(environment, trait, trait)["slope"],
        ends,
        args=(which,),
        tolerances={"xatol": _ROOT_TOLERANCE * landscape.width(scanned.traits).min(), "xrtol": _ROOT_TOLERANCE},
    )
    value = np.where(solved.success, solved.x, (ends[0] + ends[1]) / 2)
    return _Roots(which, value, scanned.gradient[which, low] > 0, solved.success)


def _classified(landscape: Landscape, roots: _Roots, own: dict[str, np.ndarray], typical: np.ndarray) -> list[Strategy]:
    """The curvature is a difference of exact slopes: a second derivative along a cycle would miss its kinks."""
    environment, value, width = roots.environment[:, None], roots.value[:, None], landscape.width(roots.value)
    tried = value + width[:, None] * [-_NEAR, -_NEARER, _NEARER, _NEAR]
    far_left, left, right, far_right = landscape.at(environment, value, tried)["slope"].T
    curvature, floor = (far_right - far_left) / (2 * _NEAR * width), no_growth(own, typical)
    corner = (np.abs(right - left) > np.abs(far_right - far_left) / 2) & (np.abs(right - left) * width > floor)
    reach = _NEARER / (_NEAR - _NEARER)  # of the straight lines that give the slopes on the corner itself
    slopes = np.where(corner, [left + reach * (left - far_left), right + reach * (right - far_right)], 0)
    is_flat = ~corner & ~(np.abs(curvature) * width**2 > own["error"] / _NEAR + _FLAT * typical)

    mutants = landscape.traits(_MUTANTS)
    invades = landscape.growth(environment, value, mutants) > floor[:, None]
    uninvadable = np.select([corner, is_flat], [(left >= 0) & (right <= 0), ~invades.any(axis=1)], curvature < 0)
    attractors, found = landscape.attractors(roots.environment, roots.value), []
    for k, (convergent, resists) in enumerate(zip(roots.convergent.tolist(), uninvadable.tolist())):
        notes = ["Fitness has no curvature there, so distant mutants decided whether it can be invaded."] * bool(
            is_flat[k]
        )
        if resists and invades[k].any():
            nearest = mutants[invades[k]][np.argmin(np.abs(mutants[invades[k]] - roots.value[k]))]
            notes.append(f"A distant mutant can invade it, such as {nearest:.4g}.")
        if attractors[k] > 1:
            notes.append(
                "The residents have several attractors there, and this holds for the one that the start leads to."
            )
        found.append(
            Strategy(
                value=float(roots.value[k]),
                convergent=convergent,
                uninvadable=resists,
                corner=bool(corner[k]),
                kind=KINDS[(0 if resists else 1) if convergent else (3 if resists else 2)],
                slopes=(float(slopes[0, k]), float(slopes[1, k])),
                curvature=float(np.nan if corner[k] else curvature[k]),
                outcome=OUTCOMES[own["outcome"][k]],
                state=dict(zip(landscape.fitness.plain.model.states, own["levels"][k].tolist())),
                at={name: float(values[roots.environment[k]]) for name, values in landscape.environments.items()},
                note=" ".join(notes),
            )
        )
    return found
