"""Where a run is going, and how far it has come."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.solve.stepper.methods import Step

# Where the section's state is on its way: a peak counts only after a fall and a rise.
LEAVING, FALLING, RISING, ARRIVED, STUCK = range(5)


class Goal(NamedTuple):
    """Where a run ends, and how accurately it gets there."""

    logged: Values
    section: Any  # the state whose peak ends the run
    until: Scalar | None  # or else the time that does
    rtol: Scalar
    atol: Scalar
    rough: bool = False  # derivatives need only three digits or so
    max_step: Scalar | None = None
    recurring: bool = True  # the events are those of the long run
    patience: Scalar | None = None  # the run is STUCK once its `stiffness` is past this


class Integrator(NamedTuple):
    """How far a run has come."""

    t: Scalar
    z: Values
    h: Scalar
    phase: Array
    steps: Array
    sliding: Any = False  # it is STUCK because the rates on both sides of a switch lead onto it
    stiffness: Any = np.int32(0)  # see the module of that name


# Folds a step into a tally: (tally, t, z, h, step) -> tally. Only the tallies of accepted steps are kept.
Observer = Callable[[Any, Scalar, Values, Scalar, Step], Any]


class Stride(NamedTuple):
    """What one step hands to the next."""

    integrator: Integrator
    sides: Values  # on which the switches are held
    aim: Scalar  # the length of step that would end on the next switch
    tally: Any
    halted: Array  # it stands on an event or a jump in the rates
    near: Scalar  # to within this time


def of_section(values: Values, index: Array) -> Scalar:
    if any(map(np.ndim, values)):
        flat = joined(values)
        return jnp.sum(jnp.where(np.arange(len(flat)) == index, flat, 0))
    picked = values[0]
    for i, value in enumerate(values[1:], 1):
        picked = jnp.where(index == i, value, picked)
    return picked
