"""An independent check on the Jacobian behind every eigenvalue: finite differences of the rates."""

import numpy as np

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.errors import listed

_STEPS = np.array([1e-4, 1e-6])  # relative, for a state that is present
_RARE = np.array([1e-6, 1e-8])  # densities, relative to the start, at which an absent species is tried
_AGREED, _DISPUTED = 1e-4, 1e-2  # relative to the largest entry of a row


def jacobian_caveats(field: VectorField, u: np.ndarray, present: np.ndarray, held: np.ndarray) -> list[str]:
    """A caveat if two differences of the rates agree with each other, but not with the exact derivative.

    That happens where a formula cancels to nothing at a tiny density, or has a wrong rule for its derivative.
    """
    n, state = field.size, field.decode(u[: field.size], present)
    unit = np.where(present, field.stretch(state), field.scale)
    up = np.where(present, _STEPS[:, None], _RARE[:, None]) * unit
    down = up * present
    moved = state + np.stack([up, -down])[..., None] * np.eye(n)
    table, rates = (
        each(states, field.parameters(u[None]), held)
        for each, states in ((field.evaluate, state[None]), (field.rates, moved.reshape(-1, n)))
    )
    with np.errstate(all="ignore"):
        above, below = rates.reshape(moved.shape)
        # The rate of a species that is present would drown the effect of a rare one on it, and does not need it.
        weight = unit / unit[:, None] * (present[:, None] == present)
        coarse, fine = ((above - below) / (up + down)[..., None]).transpose(0, 2, 1) * weight
        exact = table[0][0, :n, 1 : 1 + n] * weight
        size = np.maximum(np.abs(exact), np.abs(fine)).max(axis=1, keepdims=True)
        error = np.abs(fine - exact)
        wrong = (np.abs(coarse - fine) < _AGREED * error) & (error > _DISPUTED * size)
    names = listed([name for name in field.names[wrong.any(axis=1)] if name], 24)
    if not names:
        return []
    return [
        f"The derivative of the equation of {names} disagrees with a finite difference, so eigenvalues and "
        "bifurcations may be wrong. Look for a formula that loses its digits at tiny densities, or changes abruptly "
        "there, and for a function with a wrong rule for its derivative."
    ]
