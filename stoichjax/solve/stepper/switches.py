"""Switches: quantities that fall through zero, such as the gap of a minimum, and on whose zeros steps end.

Ending a step on a kink, instead of straddling it, keeps the method's full order for the state and for its derivatives,
and costs fewer steps than letting the error control find each kink.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Scalar, Values
from stoichjax.solve.linear import decided
from stoichjax.solve.packing import any_of

_SIGHT = 2.5  # steps; a parabola says nothing about a zero that is further ahead
_WILD = 1e12  # an `error_ratio` from which a step's values mean nothing


class Landing(NamedTuple):
    """How a trial step ended relative to the switches."""

    keep: Array  # it was accurate, and passed none
    reached: list[Array]  # for each, whether the step ends on it
    wrong_branch: list[Array]  # for each gap, whether the side that was held is the wrong one
    aim: Scalar  # the length of step that would end on the next; inf if none is near
    false_root: Array  # the step was cut short for a zero that did not come


def falling_root(values: Values, inside: float) -> Scalar:
    """Where the parabola through three values falls through zero after the first, in units of the step, or inf.

    Unlike a change of sign between the ends, this also sees a dip that begins and ends within the step.
    """
    first, middle, last = values
    a = (last - first) * (1 / (1 - inside)) - (middle - first) * (1 / (inside * (1 - inside)))
    b = last - first - a
    root_of_discriminant = jnp.sqrt(b * b - 4 * a * first)
    root = jnp.where(b < 0, 2 * first, -b - root_of_discriminant) / jnp.where(b < 0, root_of_discriminant - b, 2 * a)
    return jnp.where(root > 0, root, jnp.inf)


def land(
    roots: Values, gaps: Sequence[Values], error: Scalar, accurate: Array, size: Scalar, slack: Scalar, aimed: Array
) -> Landing:
    """Judge a step of `size` by the `roots` of its switches. It has reached one that is within `slack` of its end."""
    # On the wrong side of a kink, a step stays there. On a branch that is very wrong, no step is accurate.
    wrong_branch = [(accurate & (a <= 0) & (b < 0) & (c < 0)) | (~(error < _WILD) & (a < 0)) for a, b, c in gaps]
    overshot = [root < 1 - slack / size for root in roots]
    reached = [root <= 1 + slack / size for root in roots]
    keep = decided(accurate & ~any_of(overshot + wrong_branch), size)
    ahead = [
        jnp.where(keep, jnp.where(hit | (root > _SIGHT), jnp.inf, root - 1), jnp.where(past, root, jnp.inf))
        for root, hit, past in zip(roots, reached, overshot)
    ]
    nearest = functools.reduce(jnp.minimum, [jnp.min(each) for each in ahead] or [jnp.full_like(size, jnp.inf)])
    # A gap that changes by orders of magnitude is no parabola. Its false root would recur at the same step size.
    false_root = keep & aimed & ~any_of(reached) & (nearest == jnp.inf)
    aim = jnp.where(accurate, jnp.maximum(nearest * size, slack / 2), jnp.inf)
    return Landing(keep, [keep & hit for hit in reached], wrong_branch, aim, false_root)
