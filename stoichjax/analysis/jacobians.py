"""The Jacobian of a large model, with a member of an ensemble for each of its columns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.solve.coordinates import field
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.member import logged_of


def jacobian_at(
    engine: Engine, model: Model, settings: Settings, row: np.ndarray, z: np.ndarray, logged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the coordinates `z`, and their Jacobian."""
    rates, columns = engine.map(_column, model, settings, np.arange(len(z)), shared=(row, z, logged))
    return rates[0], columns.T


def _column(model: Model, settings: Settings, row: Array, z: Array, logged: Array, k: Array) -> Any:
    def rates(z: Array) -> Array:
        return joined(field(unpack(model, row)[0], 0 * z[0], split(model, z), logged_of(model, logged, settings)))

    return jax.jvp(rates, (z,), ((jnp.arange(len(z)) == k).astype(z.dtype),))
