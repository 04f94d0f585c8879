"""Pools that are drawn down to nothing and topped up, as the nutrient of a serial culture is.

The logarithm of such a pool just before a top-up is ill-conditioned and has no effect. That of a species in an equally
deep trough decides when it comes back. Only a forced model has the first kind.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model
from stoichjax.models.methods import is_large
from stoichjax.models.structure import signed_states, structure_of
from stoichjax.solve.coordinates import floor_of
from stoichjax.solve.precision import precision_of

_TAIL = 0.3  # as a power of the floor, relative to the fullest cell


def fed(model: Model) -> np.ndarray:
    """The densities that something else can raise from zero: pools, and the stages of a species."""
    structure = structure_of(model)
    alone = np.array([len(face) == 1 for face in structure.faces])
    return ~(alone | signed_states(model) | structure.accumulators)


def as_one(model: Model, holds: Array) -> Array:
    """In a large model, whether this `holds` for all the cells or patches over which a species is spread."""
    return structure_of(model).groups.within("all", holds) if is_large(model) else holds


def far_tail(model: Model, z: Array, logged: Array) -> Array | bool:
    """The cells that hold next to nothing of a spread species. Below the floor their logarithms may drift for ever."""
    if not is_large(model):
        return False
    return logged & (z < structure_of(model).groups.within("max", z) + _TAIL * np.log(floor_of(z)))


def empty_level(high: Array) -> Array:
    """The logarithm below which a pool is as good as empty, given its greatest in the same period."""
    return high + np.log(precision_of(high).still)


def is_forgotten(start: Array, end: Array, high: Array, slope: Array) -> Array:
    """Which logarithms are empty at both ends of a lap, and have no effect on any coordinate at its end.

    `slope` is the derivative of the lap's end by its start.
    """
    no_effect = jnp.max(jnp.abs(slope), axis=0) < 1e2 * precision_of(high).still
    return (jnp.maximum(start, end) < empty_level(high)) & no_effect


def linear_near_zero(model: Model, z: Array, logged: Array, high: Array) -> Array:
    """`z`, in which all levels at which a pool is as good as empty are one. It serves where there is no derivative."""
    return jnp.where(fed(model) & logged, jnp.maximum(z, empty_level(high)), z)
