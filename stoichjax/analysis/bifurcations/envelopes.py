"""Whether two equilibria or cycles are the same. They are compared by their periods and by each state's extremes.

These do not depend on the peak at which a cycle was started, or on the state by which it was timed.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.continuation import Point, Problem, correct
from stoichjax.analysis.equilibria.field import TINY

SOLVED = 1e-5  # the relative error of a solution's extremes, with room for the cubics that they come from
_INTERPOLATED = 0.3  # of the change over a step of a branch: the error of a straight line, in a sharp bend
_FLAT = 1e-4  # and its error over a step whose ends are alike


class Envelope(NamedTuple):
    period: float  # NaN for an equilibrium
    low: np.ndarray
    high: np.ndarray
    error: float = SOLVED


def envelope_of(point: Point) -> Envelope:
    return Envelope(point.data.period, point.data.low, point.data.high)


def difference(one: Envelope, other: Envelope, least: np.ndarray) -> float:
    """The greatest relative difference. No state's size counts as less than its entry in `least`."""
    if np.isnan(one.period) != np.isnan(other.period):
        return np.inf
    size = np.abs([one.low, one.high, other.low, other.high, least]).max(axis=0).clip(TINY)
    extremes = np.abs([one.low - other.low, one.high - other.high]) / size
    return float(np.nanmax([extremes.max(), abs(np.log(one.period / other.period))]))


def are_alike(one: Envelope, other: Envelope, least: np.ndarray) -> bool:
    return difference(one, other, least) <= one.error + other.error


class Passage(NamedTuple):
    """A step of a branch that passes a value of the parameter, and what a straight line gives there."""

    first: Point
    last: Point
    guess: np.ndarray
    envelope: Envelope

    def solve(self, problem: Problem) -> Point | None:
        length = float(np.linalg.norm(self.last.u - self.first.u))
        return correct(problem, self.guess, np.eye(len(self.guess))[-1], self.first.held, length)


def passages(points: list[Point], coordinate: float, least: np.ndarray) -> Iterator[Passage]:
    for first, last in itertools.pairwise(points):
        if (first.u[-1] <= coordinate) != (last.u[-1] <= coordinate):
            share, a, b = (coordinate - first.u[-1]) / (last.u[-1] - first.u[-1]), envelope_of(first), envelope_of(last)
            period = a.period + share * (b.period - a.period)
            low, high = a.low + share * (b.low - a.low), a.high + share * (b.high - a.high)
            error = _INTERPOLATED * difference(a, b, least) + _FLAT
            yield Passage(first, last, first.u + share * (last.u - first.u), Envelope(period, low, high, error))
