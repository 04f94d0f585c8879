"""The eigenvalues of an equilibrium, and what they say of it."""

import numpy as np

from stoichjax.analysis.equilibria.field import FLOOR, NO_RATE, VectorField

ROUNDING = 1e-12  # of the largest eigenvalue: a smaller real part has no sign
REAL = 1e-7  # a smaller imaginary part, relative to the size, is a double real eigenvalue that rounding has split
_GRADED = 1e8  # a ratio of eigenvalues from which the small ones have lost half of their digits
_RAISED = 1e3 * FLOOR  # a density that is as absent as the floor, but in another ratio to the states that stay there
_NO_LIMIT = 1e-6  # the relative change of the Jacobian, under such a rise, which shows that it has no limit


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """The largest real part first. If their sizes are far apart, the small ones are the large ones of the inverse."""
    values = np.array(sorted(np.linalg.eigvals(matrix), key=abs), complex)
    if len(values) > 1 and abs(values[-1]) > _GRADED * abs(values[0]) and np.linalg.slogdet(matrix)[0]:
        inverses = np.array(sorted(np.linalg.eigvals(np.linalg.inv(matrix)), key=abs, reverse=True), complex)
        # The one way has the error eps * largest, and the other eps * value^2 / smallest.
        small = np.abs(inverses) ** 2 * abs(values[-1]) > abs(inverses[0])
        values[small] = 1 / inverses[small]
    return np.sort_complex(values)[::-1]


def eigenvalues_within(field: VectorField, u: np.ndarray, present: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Those of the face. The zero that each conserved total adds is left out: no orbit moves in that direction."""
    return eigenvalues(field.restricted(u, present, linear[np.ix_(present, present)]))


def all_eigenvalues(field: VectorField, u: np.ndarray, present: np.ndarray) -> np.ndarray | None:
    """Those within the face and across it, the largest real part first. None at a singular point.

    A species whose rates hold a ratio of its own states, as a quota does, has only its growth when rare.
    """
    if is_singular(field, u, present):
        return None
    linear = field(u[None], present).linear[0]
    if linear[np.ix_(~present, present)].any():  # the face is not invariant, so the spectrum does not split
        return eigenvalues_within(field, u, np.ones_like(present), linear)
    if _has_limit(field, u, present, field.least_groups(present)):
        across = [*eigenvalues(linear[np.ix_(~present, ~present)])]
    else:
        across = [*field.invasion(u[None], present).rate[0]]
    return np.sort_complex([*eigenvalues_within(field, u, present, linear), *across])[::-1]


def is_singular(field: VectorField, u: np.ndarray, present: np.ndarray) -> bool:
    """Whether growth when rare has no limit at a boundary point, as where the equations hold a ratio of absent species.

    Nor is there a Jacobian on a switch along which no orbit slides.
    """
    return not _has_limit(field, u, present, field.absent_groups(present))


def _has_limit(field: VectorField, u: np.ndarray, present: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the Jacobian is the same, whichever of these groups of absent states is the least rare."""
    state = field.decode(u[: field.size], present)
    states = np.vstack([state, np.where(groups, _RAISED, state)])
    linear = field.evaluate(states, field.parameters(u[None]))[0][:, : field.size, 1 : 1 + field.size]
    if not np.isfinite(linear).all() or not field.switch_attraction(linear[0]):
        return False
    own = np.diagonal(linear, axis1=1, axis2=2)
    return bool(np.abs(own - own[0]).max() <= _NO_LIMIT * np.abs(own[0]).max() + NO_RATE)


def real_parts(values: np.ndarray, negligible: float = 0.0) -> np.ndarray:
    """The real parts of eigenvalues, with zero for those that are `negligible` or lost in rounding."""
    noise = max(negligible, ROUNDING * np.abs(values).max(initial=0))
    return np.where(np.abs(values.real) <= noise, 0.0, values.real)


def is_beyond_precision(values: np.ndarray, negligible: float) -> bool:
    """Whether an eigenvalue matters on the model's slow time scale, but has lost its sign beside the fastest."""
    return bool(((real_parts(values) == 0) & (np.abs(values.real) > negligible)).any())


def kind_of(values: np.ndarray, negligible: float) -> str:
    """The type of an isolated equilibrium. Node or focus is decided by the slowest direction, which orbits follow."""
    real = real_parts(values, negligible)
    turning = np.abs(values.imag) > REAL * np.abs(values) + negligible
    if real.max(initial=0) > 0 > real.min(initial=0):
        return "saddle"
    if not real.all() or not len(real):
        return "centre" if len(real) and turning[real == 0].all() else "non-hyperbolic"
    return f"{'stable' if real[0] < 0 else 'unstable'} {'focus' if turning[np.argmin(np.abs(real))] else 'node'}"
