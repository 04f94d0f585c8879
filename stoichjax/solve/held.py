"""Densities that are held at zero, where their equations would take them below it."""

import warnings
from collections.abc import Mapping

import jax
import numpy as np

from stoichjax.errors import StoichWarning
from stoichjax.models.base import Model, Scalar, Values, state_variables
from stoichjax.models.indices import joined
from stoichjax.models.methods import split
from stoichjax.models.structure import structure_of
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import floor_of, floored

_LOOKED_AT = 64  # times of a run


def is_falling(model: Model, t: Scalar, state: Values) -> jax.Array:
    """For each element, whether it falls faster than a density at the floor can by its own losses."""
    rates = joined(equations.rates(model, t, floored(model, state)))
    return rates < -(floor_of(rates) ** 0.5)


def advice(name: str) -> str:
    return f'If it can be negative, as a trait can, declare it signed: signed = ["{name}"].'


def check_run(model: Model, times: np.ndarray, found: Mapping[str, np.ndarray]) -> None:
    """Warn of a density that is held at zero at some of the `times`, since the equations then no longer hold."""
    variables = state_variables(model)
    states = np.hstack([found[each.name][: len(times)].reshape(len(times), -1) for each in variables])
    is_empty = np.abs(states) <= floor_of(states)
    if not is_empty[1:].any() or not (is_empty := is_empty & structure_of(model).pushed_below_zero).any():
        return
    which = np.flatnonzero(is_empty.any(axis=1))
    which = which[:: -(-len(which) // _LOOKED_AT)]
    falling = jax.jit(jax.vmap(lambda t, x: is_falling(model, t, split(model, x))))(times[which], states[which])
    for time, element in np.argwhere(is_empty[which] & np.asarray(falling))[:1]:
        name = [each.name for each in variables for _ in range(each.size)][element]
        message = (
            f"By t = {times[which][time]:g}, {list(model.states)[element]} would have fallen through zero. It is a "
            f"density, so it is held there, and loses less than its equation says. {advice(name)}"
        )
        warnings.warn(message, StoichWarning, stacklevel=2)
