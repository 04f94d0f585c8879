"""Thresholds on derived quantities. Their places follow those of the states, in the order of `numbers_of`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.symbolic import equations
from stoichjax.models.watching import numbers_of
from stoichjax.solve.coordinates import either, shown
from stoichjax.solve.linear import choose
from stoichjax.solve.packing import total
from stoichjax.solve.stepper.passage import Dip

_BISECTIONS = 30

Path = Callable[[Scalar], Values]  # the coordinates at a fraction of a step


def is_derived(model: Model, place: int) -> bool:
    return place >= len(model.states)


def value(model: Model, place: int, t: Scalar, state: Values) -> Scalar:
    return jnp.asarray(equations.derived(model, t, state)[numbers_of(model)[place - len(model.states)]], t.dtype)


def gap(model: Model, place: int, threshold: Scalar, logged: Values, t: Scalar, z: Values) -> Scalar:
    return value(model, place, t, shown(model, z, logged)) - threshold


def first_dip(
    earlier: Dip, gap_at: Callable[[Scalar, Values], Scalar], t: Scalar, h: Scalar, path: Path, samples: int = 32
) -> Dip:
    """The `earlier` dip if there is one, or else one of no length at the time when the gap falls through zero.

    Over a long step a quantity is no cubic, so it is sampled, and its fall is found by bisection.
    """

    def narrowed(carry: Any) -> Any:
        """Until a sample is below zero, `below` is inf."""
        count, above, below = carry
        s = jnp.where(below == jnp.inf, jnp.minimum(count / samples, 1).astype(h.dtype), (above + below) / 2)
        inside = jnp.clip(s, inset, 1 - inset)  # at a step's ends a quantity may jump
        return count + 1, *choose(gap_at(t + inside * h, path(inside)) < 0, (above, s), (s, below))

    def goes_on(carry: Any) -> Scalar:
        return (earlier.t == jnp.inf) & (carry[0] <= samples + _BISECTIONS * (carry[2] < jnp.inf))

    zero, inset = jnp.zeros_like(h), jnp.finfo(h.dtype).eps ** 0.45
    below = jax.lax.while_loop(goes_on, narrowed, (jnp.int32(0), zero, zero + jnp.inf))[2]
    return choose(below < jnp.inf, Dip(t + below * h, zero, zero - 1, zero - 1, zero, zero), earlier)


def variance(gap_at: Callable[[Values], Scalar], z: Values, logged: Values, sigmas: Mapping[int, Scalar]) -> Scalar:
    """That which the noise gives to the gap in a unit of time, to first order."""
    slopes = jax.grad(gap_at)(tuple(z))
    return total((slopes[k] * sigma * either(logged[k], 1.0, z[k])) ** 2 for k, sigma in sigmas.items())
