"""A parameter that varies over a range, and the coordinate in which it is followed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from stoichjax.errors import InputError, finite, unknown
from stoichjax.models.base import Model
from stoichjax.models.declarations import parameters_of
from stoichjax.models.inspect import by_element, start_names

_NEAR_ZERO = 1e-6  # of a parameter's usual size: where a range that starts at zero really starts
_NO_LENGTH = 1e-9  # a range whose ends are relatively closer has none
OFF_CENTRE = 2**0.5 - 1  # an irrational share, which keeps slices off round numbers
_E_FOLDS = 15  # a step of the coordinate is at most so many over `steps`


@dataclasses.dataclass(frozen=True)
class ParameterAxis:
    """A varied parameter. Its coordinate is asinh(value / unit)."""

    name: str
    low: float
    high: float
    unit: float
    steps: int = 100  # the fewest across the range

    @classmethod
    def of(cls, model: Model, name: str, ends: Any) -> "ParameterAxis":
        """The axis for a range that a user gave, checked. An end at zero, where equations degenerate, moves inward."""
        first = next(iter(by_element(model, {name: 0})))  # of the elements that vary together
        about = parameters_of(model).get(first)
        if about is None:
            if first in model.states or first in start_names(model):
                raise InputError(f"{name!r} is a start, and equilibria do not depend on it. Vary a parameter.")
            raise unknown("parameter", name, model.parameters)
        if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
            raise InputError(f"The range of {name} must be two numbers, (FROM, TO), but is {ends!r}.")
        low, high = sorted(finite(f"Each end of the range of {name}", end) for end in ends)
        size = max(abs(low), abs(high))
        if high - low <= _NO_LENGTH * size:
            raise InputError(f"The range of {name} has no length: it is {low:g} to {high:g}. Give two different ends.")
        if low < 0 and about.sign != "any":
            raise InputError(f"The parameter {name} must be {about.sign}, but its range starts at {low:g}.")
        usual = min(abs(model.parameters[first]) or 1.0, size)
        if low < 0 < high:
            return cls(name, low, high, usual)
        low, high = low or _NEAR_ZERO * usual, high or -_NEAR_ZERO * usual
        return cls(name, low, high, min(abs(low), abs(high)))

    def encode(self, value: Any) -> Any:
        return np.arcsinh(value / self.unit)

    def decode(self, coordinate: Any) -> Any:
        return self.unit * np.sinh(coordinate)

    def slices(self, count: int) -> np.ndarray:
        """Coordinates spread evenly in the value and in its logarithm, and off round numbers, which are special."""
        shares = (np.arange(count) + OFF_CENTRE) / count
        ends = np.array([self.low, self.high])
        even = self.encode(np.interp(shares[::2], (0, 1), ends))
        return np.sort(np.concatenate([even, np.interp(shares[1::2], (0, 1), self.encode(ends))]))

    def stride(self, coordinate: float) -> float:
        """The longest step of the coordinate: a share of the value, and of the range."""
        return min(_E_FOLDS / self.steps, (self.high - self.low) / self.steps / (self.unit * np.cosh(coordinate)))


def axes_of(model: Model, vary: Any, count: int) -> list[ParameterAxis]:
    """The axes of `vary`, which must name `count` parameters."""
    if not isinstance(vary, Mapping) or len(vary) != count:
        raise InputError(
            f"vary must map {('one parameter', 'two parameters')[count - 1]} to (FROM, TO), but is {vary!r}. "
            "bifurcate takes one parameter, and bifurcation_curves two."
        )
    return [ParameterAxis.of(model, name, ends) for name, ends in vary.items()]
