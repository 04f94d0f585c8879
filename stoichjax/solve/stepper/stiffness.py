"""Which method a member needs. Its *stiffness* counts up at a step that a fast mode limits, and down at any other."""

import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Scalar
from stoichjax.solve.options import STIFF_SOLVER
from stoichjax.solve.stepper.tableaus import tableau_of

_HELD_BACK = 0.6  # of a method's bound of stability. Accuracy alone keeps its steps well below this.
_UNRESOLVED = 40.0  # times the fifth root of the tolerance: far too long a step to follow the fastest mode
_WAY_BACK = 0.25  # of the reach that calls for the stiff method. Lanes on different methods wait for each other.
_EVIDENCE = 6  # steps that must speak for the other method before it takes over
_ROOM = 4  # steps. With a stop nearer than this, the stiff method could gain nothing.


def limiting_reach(method: str, methods: list[str], rtol: Scalar) -> Scalar:
    """The step times the fastest rate beyond which a step of `method`, one of a solver's `methods`, counts as stiff.

    At a tight tolerance a fast mode that has died away spoils an explicit method's order, and so shortens its steps
    before stability does. That is worth acting on where the stiff method is at hand.
    """
    bound = _HELD_BACK * tableau_of(methods[0]).stable_up_to
    if len(methods) == 1:
        return bound
    return jnp.minimum(bound, _UNRESOLVED * rtol**0.2) * (_WAY_BACK if method == STIFF_SOLVER else 1)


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
