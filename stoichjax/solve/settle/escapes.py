"""Orbits that go ever deeper or ever higher, and the detectors of heteroclinic cycles and of unbounded growth.

The *depth* of a comeback is the rise of a species' logarithm from its lowest so far.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from stoichjax.solve.linear import choose
from stoichjax.solve.precision import precision_of

FAINT = 18.0  # a species is faint at e^-18, or 1e-8, of its greatest density
DEEP = 460.0  # a comeback from e^-460, the square of the floor, where the equations no longer tell depths apart
RISE = 0.1  # the least rise of a logarithm that counts
_ACCELERATIONS = 3  # records of depth, each broken by more than the last, on a heteroclinic cycle
_DEEPER, _STREAK = 1.5, 2  # or so many deep comebacks in a row, each deeper by that factor, however few the peaks
_WIDENING = 0.3  # the share of the relative gain in depth by which an oscillation that swings out also rises
_RISES = 5  # a state grows if its record rises in so many doublings of time running


class Depths(NamedTuple):
    """The record depth from peak to peak. Towards a heteroclinic cycle it grows geometrically."""

    depth: Array
    deepening: Array  # when it was last broken
    accelerations: Array

    def with_peak(self, depth: Array) -> Self:
        deepening = depth - self.depth
        accelerations = jnp.maximum(self.accelerations + jnp.where(deepening > self.deepening, 1, -1), 0)
        return choose(deepening > 0, Depths(depth, deepening, accelerations), self)


class Comebacks(NamedTuple):
    """The same at the end of each comeback, for a cycle that slows down so fast that few rounds can be afforded."""

    depth: Array  # at the last look
    finished: Array  # the depth of the last comeback that has ended
    streak: Array
    high: Array  # the records of height at that time
    widening: Array  # those had risen too

    def with_depth(self, depth: Array, high: Array, species: Array) -> Self:
        ended = (depth < self.depth + RISE) & (depth > self.finished + FAINT)
        streak = jnp.where((self.finished > DEEP / 2) & (depth > _DEEPER * self.finished), self.streak + 1, 0)
        widening = jnp.any(species & (high - self.high > _WIDENING * (1 - self.finished / depth)))
        return choose(ended, Comebacks(depth, depth, streak, high, widening), self._replace(depth=depth))


class Heights(NamedTuple):
    """The logarithm of each state's greatest size, looked at each time that the time has doubled."""

    t: Array
    record: Array
    rises: Array  # in a row

    def at_time(self, t: Array, record: Array) -> Self:
        rises = jnp.where(record > self.record + RISE, self.rises + 1, 0)
        return choose(t >= 2 * self.t, Heights(t, record, rises), self)


def is_slowing_down(depths: Depths, comebacks: Comebacks, spent: Array) -> Array:
    """Whether each round goes deeper than the last by a factor. Once the budget is `spent`, one round less will do."""
    accelerates = (depths.depth > DEEP) & (depths.accelerations >= _ACCELERATIONS - spent)
    return accelerates | (comebacks.streak >= _STREAK - spent)


def keeps_rising(heights: Heights) -> Array:
    """For each state."""
    return heights.rises >= _RISES


def has_escaped(z: Array, logged: Array, power: float = 1.0) -> Array:
    """Which states have outgrown the arithmetic, or that `power` of its limit."""
    largest = precision_of(z).largest ** power
    return jnp.where(logged, z > math.log(largest), jnp.abs(z) > largest)
