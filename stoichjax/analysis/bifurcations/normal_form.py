"""The first Lyapunov coefficient of a Hopf point, whose sign tells whether the cycles that branch off attract."""

import numpy as np

from stoichjax.analysis.bifurcations.continuation import Point
from stoichjax.analysis.equilibria.field import VectorField

_STEP = 1e-3  # relative. With five points, truncation and rounding both stay near 1e-10.
_OFFSETS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
_SLOPE, _CURVATURE = np.array([1, -8, 0, 8, -1]) / (12 * _STEP), np.array([-1, 16, -30, 16, -1]) / (12 * _STEP**2)
_NOISE = 1e-7  # of the coefficient's terms: a smaller sum has no sign


def lyapunov_coefficient(
    field: VectorField, present: np.ndarray, point: Point, frequency: float
) -> tuple[float, float]:
    """Re(<p, C(q, q, q*)> - 2 <p, B(q, A^-1 B(q, q*))> + <p, B(q*, (2 i w - A)^-1 B(q, q))>) / 2 w, and its noise.

    A is the Jacobian, with A q = i w q and <p, q> = 1. B and C, the second and third derivatives of the equations,
    come from differences of the exact Jacobian along the real and imaginary parts of q.
    """
    local, n = point.data.local, field.size
    unit = field.stretch(local.state)[present]
    basis = np.linalg.qr(field.free_directions(point.u, present)[0] / unit[:, None])[0]

    def reduced(linear: np.ndarray) -> np.ndarray:
        return basis.T @ (linear[..., present, :][..., present] * unit / unit[:, None]) @ basis

    a = reduced(local.linear)
    values, vectors = np.linalg.eig(a)
    critical = np.argmin(np.abs(values - 1j * frequency))
    q, p = vectors[:, critical], np.linalg.pinv(vectors)[critical]
    states = np.tile(local.state, (2, len(_OFFSETS), 1))
    states[..., present] += _STEP * _OFFSETS[:, None] * (np.array([q.real, q.imag]) @ basis.T * unit)[:, None]
    table = field.evaluate(states.reshape(-1, n), field.parameters(point.u[None]), point.held)[0]
    jacobians = reduced(table[:, :n, 1 : 1 + n]).reshape(2, len(_OFFSETS), *a.shape)
    b = np.einsum("d,k,dkij->ij", [1, 1j], _SLOPE, jacobians)  # B(q, .)
    c = np.einsum("k,dkij->ij", _CURVATURE, jacobians)  # C(q, q*, .)
    try:
        shift = np.linalg.solve(a, b @ q.conj())
        harmonic = np.linalg.solve(2j * frequency * np.eye(len(a)) - a, b @ q)
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    terms = np.array([p @ c @ q, -2 * p @ b @ shift, p @ b.conj() @ harmonic]) / (2 * frequency)
    return float(terms.sum().real), _NOISE * float(np.abs(terms).sum() + 1)
