"""The largest Lyapunov exponent of each cell: that of the survivors' motion, or the growth when rare of the others."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis.jacobians import jacobian_at
from stoichjax.models.base import Model
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import is_large
from stoichjax.models.structure import accumulators
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.audit import growth_on, linearized, rare_states
from stoichjax.solve.settle.irregular import TORUS
from stoichjax.solve.settle.lyapunov import largest_exponent
from stoichjax.solve.settle.measure import Settled
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM, UNRESOLVED
from stoichjax.solve.settle.stages import AttractorResult, take


def exponents(
    engine: Engine, model: Model, settings: Settings, rows: np.ndarray, result: AttractorResult
) -> np.ndarray:
    """It is 0 on an unforced cycle and on a torus, and NaN where a member did not run."""
    reached, found = result.settled, np.full(len(rows), np.nan)
    rests = reached.outcome == EQUILIBRIUM
    attracted = rests | ((reached.outcome == CYCLE) & settings.forced)
    found[(reached.outcome == CYCLE) | (result.reason == TORUS)] = 0.0
    if (moves := ((reached.outcome == UNRESOLVED) & (result.reason != TORUS)) | (attracted & ~rests)).any():
        found[moves] = engine.map(_along_orbit, model, settings, *take((rows, reached), moves))
    if rests.any():
        if is_large(model):
            leading = np.array(
                [_leading(engine, model, settings, *take((rows, reached), k)) for k in np.flatnonzero(rests)]
            )
        else:
            matrices = engine.map(_survivors_jacobian, model, settings, *take((rows, reached), rests))
            leading = np.linalg.eigvals(matrices).real.max(axis=1)
        found[rests] = np.where(reached.orbit.gone[rests].all(axis=1), -np.inf, leading)
    if (lost := attracted & (reached.orbit.gone & reached.orbit.logged & ~accumulators(model)).any(axis=1)).any():
        decline = engine.map(_decline, model, settings, *take((rows, reached, result.period), lost))
        found[lost] = np.maximum(found[lost], decline)
    return found


def _leading(engine: Engine, model: Model, settings: Settings, row: np.ndarray, reached: Settled) -> float:
    there = ~reached.orbit.gone
    matrix = jacobian_at(engine, model, settings, row, reached.orbit.z, reached.orbit.logged)[1]
    return np.linalg.eigvals(matrix[np.ix_(there, there)]).real.max(initial=-np.inf)


def _along_orbit(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    return largest_exponent(unpack(model, row)[0], reached.orbit, settings)


def _survivors_jacobian(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    """Each state that is gone gets an eigenvalue that is lower than all others."""
    jacobian, there = linearized(unpack(model, row)[0], settings, reached.orbit)[1], ~reached.orbit.gone
    within = there[:, None] & there
    lowest = -2 * len(there) * jnp.max(jnp.where(within, jnp.abs(jacobian), 0))
    return jnp.where(within, jacobian, lowest * jnp.eye(len(there), dtype=row.dtype))


def _decline(model: Model, settings: Settings, row: Array, reached: Settled, period: Array) -> Array:
    """What has run out altogether counts too, unless it would grow: no nearby orbit has it."""
    model, orbit = unpack(model, row)[0], reached.orbit
    faces = jnp.stack([orbit.gone & orbit.logged & ~accumulators(model), rare_states(model, orbit)])
    with_empty, rare = jax.lax.map(lambda face: growth_on(model, settings, reached, period, face)[0], faces)
    return jnp.where(with_empty <= 0, with_empty, rare)
