"""Step control: whether a step was accurate enough, and how long the next should be."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stoichjax.models import methods
from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import signed_like
from stoichjax.models.structure import structure_of
from stoichjax.solve.coordinates import either, field, floor_of, shown
from stoichjax.solve.options import EIGHTH_ORDER
from stoichjax.solve.packing import statewise, total

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.8, 0.2, 5.0  # as in Hairer, Norsett and Wanner, section II.4
_FIRST_CHANGE = 1e-2  # the relative change of the fastest state over a first step
_LEAST_UNIT = 0.3  # as a power of the floor, which must stay far below any tolerance


def first_size(model: Model, t: Scalar, z: Values, logged: Values) -> Scalar:
    rates = field(model, t, z, logged)
    speed = jnp.max(joined(statewise(lambda r, v, log: abs(r) / either(log, 1, 1 + abs(v)), rates, z, logged)))
    return stop_gradient(jnp.maximum(_FIRST_CHANGE / jnp.maximum(speed, _FIRST_CHANGE), 16 * least_size(t)))


def least_size(t: Scalar) -> Scalar:
    """A step no longer than this is lost in the rounding of the time."""
    return 4 * jnp.finfo(t.dtype).eps * jnp.abs(stop_gradient(t)) + floor_of(t)


def absolute_tolerances(model: Model, z: Values, logged: Values, atol: Scalar) -> Values:
    """`atol` for each state. For a density it is a share of the greatest that it depends on, if that is below 1.

    So a density that rises from zero is as accurate in small units as in any others.
    """
    signed, state = signed_like(model, z), stop_gradient(shown(model, z, logged))
    floor, tops = floor_of(state[0]), [jnp.max(x) if np.ndim(x) else x for x in state]

    def unit(upstream: np.ndarray) -> Scalar:
        greatest = functools.reduce(jnp.maximum, (x for x, reads, s in zip(tops, upstream, signed) if reads and not s))
        return jnp.where(greatest > floor, jnp.clip(greatest, floor**_LEAST_UNIT, 1), 1)

    rows = [tuple(row) for row in structure_of(model).upstream]
    units = {row: unit(np.array(row)) for row in dict.fromkeys(row for row, s in zip(rows, signed) if not s)}
    return tuple(atol if s else atol * units[row] for row, s in zip(rows, signed))


def error_ratio(error: Values, z0: Values, z1: Values, logged: Values, rtol: Scalar, atols: Values) -> Array:
    """The square of a step's error over the error allowed.

    An absolute error in a logarithm is a relative error in the density, whatever the logarithm's size.
    """

    def squared(error: Scalar, a: Scalar, b: Scalar, log: Any, atol: Scalar) -> Scalar:
        return (error * (1 / either(log, rtol, atol + rtol * jnp.maximum(abs(a), abs(b))))) ** 2

    return total(statewise(squared, error, z0, z1, logged, atols))


def of_higher_order(fifth: Array, third: Array) -> Array:
    """DOP853's `error_ratio`, of order 8, from those of its two estimates (Hairer, Norsett and Wanner, II.10)."""
    return jnp.where(fifth == 0, 0, fifth * (fifth / (fifth + 0.01 * third)))


def units(z: Values, logged: Values, rtol: Scalar, atols: Values) -> Values:
    """The size of each coordinate, as the error sees it."""
    return statewise(lambda v, log, atol: either(log, jnp.ones_like(v), atol / rtol + abs(v)), z, logged, atols)


def in_domain(model: Model, z: Values, logged: Values) -> Array:
    """Whether a step that ends at `z` may be kept."""
    return functools.reduce(jnp.logical_and, methods.domain(model, shown(model, z, logged)).values(), jnp.bool_(True))


def barely_moves(z0: Values, z1: Values, logged: Values) -> Array:
    """Whether a step changes nothing by much more than rounding. If it still leaves the domain, the orbit does."""
    rounding = 64 * jnp.finfo(z0[0].dtype).eps
    still = statewise(lambda a, b, log: abs(b - a) <= rounding * either(log, 1 + abs(a), abs(a)), z0, z1, logged)
    return functools.reduce(jnp.logical_and, map(jnp.all, still))


def growth(method: str, error: Scalar, accurate: Array) -> Scalar:
    """By how much to scale a step whose `error_ratio` was `error`. One that failed for another reason shrinks most."""
    # Square roots cost less than a power: the exponent is -1/4 for order 5 and -1/8 for order 8.
    damped = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(error) if method in EIGHTH_ORDER else error)))
    return jnp.where(accurate | (error > 1), jnp.clip(_SAFETY / damped, _LEAST_FACTOR, _GREATEST_FACTOR), _LEAST_FACTOR)
