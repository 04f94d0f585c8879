"""The eigenvalues of an equilibrium, and what they say of it."""

import numpy as np

from stoichjax.analysis.equilibria.field import FLOOR, VectorField

_ROUNDING = 1e-12  # of the largest eigenvalue: a smaller real part has no sign
REAL = 1e-7  # a smaller imaginary part, relative to the size, is a double real eigenvalue that rounding has split


def eigenvalues_of(
    field: VectorField, u: np.ndarray, present: np.ndarray, linear: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The eigenvalues within the face and those across it, the largest real part first.

    The zero that each conserved total adds is left out: no orbit moves in that direction.
    """
    within, across = linear[np.ix_(present, present)], linear[np.ix_(~present, ~present)]
    if linear[np.ix_(~present, present)].any():  # the face is not invariant, so the spectrum does not split
        within, across, present = linear, across[:0, :0], np.ones_like(present)
    within = field.restricted(u, present, within)
    return tuple(np.sort_complex(np.linalg.eigvals(block))[::-1] for block in (within, across))


def is_singular(field: VectorField, u: np.ndarray, present: np.ndarray) -> bool:
    """Whether the Jacobian has no limit at a boundary point, as where the equations hold a ratio of absent states.

    Nor is there one on a switch along which no orbit slides.
    """
    absent = np.flatnonzero(~present)
    states = np.tile(field.decode(u[: field.size], present), (1 + len(absent), 1))
    states[1 + np.arange(len(absent)), absent] = 1e3 * FLOOR
    linear = field.evaluate(states, field.parameters(u[None]))[0][:, : field.size, 1 : 1 + field.size]
    if not np.isfinite(linear).all() or not field.switch_attraction(linear[0]):
        return True
    own = np.diagonal(linear, axis1=1, axis2=2)
    return bool(np.abs(own - own[0]).max() > 1e-6 * np.abs(own[0]).max() + 1e-30)


def real_parts(eigenvalues: np.ndarray, negligible: float = 0.0) -> np.ndarray:
    """The real parts, with zero for those that are `negligible` or lost in rounding."""
    noise = max(negligible, _ROUNDING * np.abs(eigenvalues).max(initial=0))
    return np.where(np.abs(eigenvalues.real) <= noise, 0.0, eigenvalues.real)


def kind_of(eigenvalues: np.ndarray, negligible: float) -> str:
    """The type of an isolated equilibrium. Node or focus is decided by the slowest direction, which orbits follow."""
    real = real_parts(eigenvalues, negligible)
    turning = np.abs(eigenvalues.imag) > REAL * np.abs(eigenvalues) + negligible
    if real.max(initial=0) > 0 > real.min(initial=0):
        return "saddle"
    if not real.all() or not len(real):
        return "centre" if len(real) and turning[real == 0].all() else "non-hyperbolic"
    return f"{'stable' if real[0] < 0 else 'unstable'} {'focus' if turning[np.argmin(np.abs(real))] else 'node'}"
