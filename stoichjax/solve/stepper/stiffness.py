"""Which method a member needs. Its *stiffness* counts up at each step that stability limits, and down at any other."""

import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Scalar

_EVIDENCE = 6  # steps that must speak for the other method before it takes over
_ROOM = 4  # steps. With a stop nearer than this, the stiff method could gain nothing.


def counted(stiffness: Array, is_stiff: Array, room: Scalar) -> Array:
    """The count after one more step, which left `room` for so many more before the next stop."""
    return jnp.where(is_stiff, stiffness + (room > _ROOM), jnp.maximum(stiffness - 1, 0))


def wants_stiff_method(stiffness: Array) -> Array:
    return stiffness >= _EVIDENCE


def is_past(patience: Scalar, stiffness: Array, room: Scalar) -> Array:
    """Whether so many steps have been limited, or clearly will be before the next stop."""
    return (stiffness > patience) | ((stiffness > 2 * _EVIDENCE) & (room > patience))


def with_hysteresis(old: Array, new: Array) -> Array:
    """A count that has changed the method moves to the far end of its range, so that the change lasts."""
    most = 2 * _EVIDENCE - 1
    changed = wants_stiff_method(old) != wants_stiff_method(new)
    return jnp.where(changed, most * wants_stiff_method(new), jnp.minimum(new, most)).astype(new.dtype)
