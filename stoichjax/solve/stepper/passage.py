"""First passage: when a state first falls below a threshold, even if it is back above by the end of the step.

A *gap* is a state's height above its threshold, in the state's coordinate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Scalar
from stoichjax.solve.coordinates import either, floor_of
from stoichjax.solve.linear import choose
from stoichjax.solve.stepper import brownian

_BISECTIONS = 48  # as many as a fraction of a step has digits


def gap(coordinate: Scalar, logged: Any, threshold: Scalar) -> Scalar:
    return coordinate - either(logged, jnp.log(threshold), threshold)


class Dip(NamedTuple):
    """The gap along one step of the solver: a cubic, from its values and slopes at both ends."""

    t: Scalar  # inf until a step has dipped below zero
    h: Scalar
    first: Scalar
    last: Scalar
    first_slope: Scalar
    last_slope: Scalar

    @property
    def _curve(self) -> tuple[Scalar, Scalar]:
        rise = self.last - self.first
        return 3 * rise - 2 * self.first_slope - self.last_slope, self.first_slope + self.last_slope - 2 * rise

    def at(self, s: Scalar) -> Scalar:
        square, cube = self._curve
        return self.first + s * (self.first_slope + s * (square + s * cube))

    def trough(self) -> Scalar:
        """The fraction of the step at a minimum inside it, or else 1."""
        square, cube = self._curve
        s = -self.first_slope / (square + jnp.sqrt(square * square - 3 * cube * self.first_slope))
        return jnp.where((s > 0) & (s < 1), s, 1.0)

    def time(self) -> Scalar:
        """When the gap falls through zero; inf if there has been no dip."""

        def bisect(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            return choose(self.at(middle) < 0, (ends[0], middle), (middle, ends[1]))

        below = jnp.where(self.first < 0, 0.0, jnp.where(self.at(self.trough()) < 0, self.trough(), 1.0))
        return self.t + self.h * jax.lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(below), below))[0]


def no_dip() -> Dip:
    return Dip(*jnp.zeros(6))._replace(t=jnp.full((), np.inf, float))


def first_dip(earlier: Dip, step: Dip) -> Dip:
    dips = (step.first < 0) | (step.last < 0) | (step.at(step.trough()) < 0)
    return choose(dips & (earlier.t == np.inf), step, earlier)


class Bridge(NamedTuple):
    """The gap along one step of the noise: a Brownian bridge between its two ends."""

    t: Scalar
    h: Scalar
    first: Scalar
    last: Scalar
    variance: Scalar  # of the noise over the step
    survival: Scalar  # the chance that neither this bridge nor an earlier one has touched zero

    def time(self, key: brownian.Key, stream: Any) -> Scalar:
        """When a bridge that touches zero first does so. The odds of that fraction of the step are inverse Gaussian,
        and are drawn by the method of Michael, Schucany and Haas (1976)."""
        (normal,) = brownian.normals(key, np.uint32(1), stream, 1)
        uniform, _ = brownian.uniforms(key, np.uint32(2), stream)
        first, last = (jnp.maximum(end, floor_of(end) ** 0.5) for end in (self.first, jnp.abs(self.last)))
        q = normal**2 * self.variance / (2 * first * last)
        ratio = 1 + q + jnp.sqrt(q * (q + 2))
        return self.t + self.h * first / (first + last * jnp.where(uniform * (1 + ratio) < ratio, ratio, 1 / ratio))


def no_bridge() -> Bridge:
    return Bridge(*jnp.zeros(6))._replace(survival=jnp.ones(()))


def next_bridge(earlier: Bridge, t: Scalar, h: Scalar, first: Scalar, last: Scalar, variance: Scalar) -> Bridge:
    touches = jnp.exp(-2 * jnp.maximum(first, 0) * jnp.maximum(last, 0) / variance)
    return Bridge(t, h, first, last, variance, earlier.survival * jnp.where(variance > 0, 1 - touches, 1))
