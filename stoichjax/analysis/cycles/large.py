"""The cycle of a large model. It is the end of a plain run, and only its leading multipliers are found."""

from typing import Any

import jax
import numpy as np
from jax import Array

from stoichjax.errors import InputError, NoAnswerError
from stoichjax.models.base import Model
from stoichjax.models.inspect import unpack
from stoichjax.solve.engines import for_one
from stoichjax.solve.options import Settings
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.measure import Orbit, measure

RTOL = 1e-9
LEADING = 6  # multipliers
_TOLERANCE = 1e-6


def refuse_unstable(unstable: bool) -> None:
    if unstable:
        raise InputError(
            "unstable (--unstable) needs a model of at most 24 states. Leave it out, or use fewer elements."
        )


def leading_multipliers(model: Model, settings: Settings, row: np.ndarray, orbit: Orbit) -> np.ndarray:
    """Those of the return map among the states that are present, by Arnoldi's method and by falling size."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    there = np.flatnonzero(~(orbit.gone | np.asarray(pools.far_tail(model, orbit.z, orbit.logged))))

    def push(direction: np.ndarray) -> np.ndarray:
        whole = np.zeros_like(orbit.z)
        whole[there] = direction
        return for_one(_pushed, model, settings, row, orbit, whole)[there]

    if len(there) <= 3 * LEADING:
        found = np.linalg.eigvals(np.array([push(unit) for unit in np.eye(len(there))]))
    else:
        operator, first = LinearOperator((len(there),) * 2, push, dtype=float), np.sqrt(np.arange(len(there)) + 1.0)
        try:
            found = eigs(operator, LEADING, v0=first, tol=_TOLERANCE, maxiter=40, return_eigenvectors=False)
        except ArpackError:
            raise NoAnswerError("The cycle's multipliers did not converge. A sweep gives its period without.") from None
    return np.array(sorted(found, key=lambda value: (-abs(value), -value.imag))[:LEADING], complex)


def _pushed(model: Model, settings: Settings, row: Array, orbit: Orbit, direction: Array) -> Any:
    def end(z: Array) -> Array:
        return measure(unpack(model, row)[0], orbit._replace(z=z), settings, settings.rtol).end

    return jax.jvp(end, (orbit.z,), (direction,))[1]
