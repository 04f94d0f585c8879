"""The geometry of a phase plane: its extent, and the nullclines, regions and flow of a model with two states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import contourpy
import numpy as np

from stoichjax.analysis.equilibria.equilibrium import Equilibrium
from stoichjax.analysis.equilibria.field import FLOOR, VectorField
from stoichjax.errors import InputError, finite

GRID = 320  # points along each axis
_RUNAWAY = 30  # an orbit is followed up to this many times the farthest equilibrium


@dataclasses.dataclass(frozen=True)
class Scale:
    """One axis of the picture: between a state and its share of the way along."""

    name: str
    low: float
    high: float
    sqrt: bool = False

    def forward(self, value: Any) -> Any:
        return np.sign(value) * np.sqrt(np.abs(value)) if self.sqrt else value

    def inverse(self, value: Any) -> Any:
        return value * np.abs(value) if self.sqrt else value

    def at(self, share: Any) -> Any:
        return self.inverse(self.forward(self.low) + share * (self.forward(self.high) - self.forward(self.low)))


def given_scale(name: str, limits: Any, sqrt: bool) -> Scale:
    ends = [finite(f"Each limit of {name}", end) for end in np.atleast_1d(limits)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"The limits of {name} must be (low, high), but are {limits!r}.")
    return Scale(name, ends[0], ends[1], sqrt)


def fitted_scale(
    field: VectorField, name: str, points: Sequence[Equilibrium], orbits: Sequence[Any], sqrt: bool
) -> Scale:
    """One that has every equilibrium and orbit in view, and the edge of the domain too if it is near."""
    i = list(field.names).index(name)
    marks = np.array([field.start[i], *(point.state[name] for point in points)])
    far = _RUNAWAY * max(np.nanmax(np.abs(marks)), field.scale[i]) if np.isfinite(marks).all() else np.inf
    values = np.concatenate([marks, *(orbit[name].values.clip(-far, far) for orbit in orbits)])
    low, high = np.nanmin(values) if field.signed[i] else 0.0, np.nanmax(values)
    margin = 0.1 * (high - low) or field.scale[i]
    if not field.signed[i] and high > 0:
        probes = np.tile(1e-6 * field.start, (64, 1))
        probes[:, i] = high * np.linspace(1, 2.5, 64)
        high = probes[np.argmax(~evaluate(field, probes)[1]), i]
    return Scale(name, low - margin * field.signed[i], high + margin, sqrt)


def evaluate(field: VectorField, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each state: the rates and then the gaps of the minima, and whether it is in the domain."""
    table, inside = field.evaluate(states, field.parameters(np.empty((1, 0))))
    return table[:, :, 0], inside & ((states >= 0) | field.signed).all(axis=1)


class Plane:
    """A model's rates on a grid. Arrays are indexed by the vertical axis and then the horizontal."""

    def __init__(self, field: VectorField, scales: Sequence[Scale], size: int = GRID) -> None:
        self.field, self.scales, self.shares = field, scales, np.linspace(0, 1, size)
        self._order = [list(field.names).index(scale.name) for scale in scales]
        self.x, self.y = (scale.at(self.shares) for scale in scales)
        self.states = self._states(*(grid.ravel() for grid in np.meshgrid(self.shares, self.shares)))
        table, inside = evaluate(field, self.states)
        self.inside = inside.reshape(size, size)
        hidden = ~(inside & np.isfinite(table[:, :2]).all(axis=1)).reshape(size, size)
        columns = [np.ma.array(column.reshape(size, size), mask=hidden) for column in table.T]
        self.rates, self.gaps = [columns[i] for i in self._order], columns[2:]

    def nullclines(self, k: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The lines on which the state of axis `k` does not change, but for the one where it is zero."""
        rate, i, lines = self.rates[k], self._order[k], []
        # Per head, the line of no change is found apart from the axis, where the rate is zero too.
        heads = 1.0 if self.field.signed[i] else np.maximum(self.states[:, i], FLOOR).reshape(rate.shape)
        for line in contourpy.contour_generator(self.shares, self.shares, rate / heads).lines(0):
            across, up = np.asarray(line).T
            # The sign also changes across a pole, where the rate is larger than at the grid's nearest point.
            nearest = np.abs(rate.data[tuple(np.rint(np.array([up, across]) * (len(rate) - 1)).astype(int))])
            on_line = np.abs(evaluate(self.field, self._states(across, up))[0][:, i])
            pole = on_line > np.maximum(nearest, 3 * np.ma.median(np.abs(rate)))
            lines.append((np.where(pole, np.nan, self.scales[0].at(across)), self.scales[1].at(up)))
        return lines

    def stays_at_zero(self, k: int) -> bool:
        """Whether the other axis is in view, and is a nullcline of the state of axis `k`."""
        density = not self.field.signed[self._order[k]] and self.scales[k].low == 0
        return density and bool(np.abs(self.rates[k].take(0, axis=1 - k)).max() < 1e-30)

    def kink_lines(self) -> list[np.ndarray]:
        """Where a minimum passes from one of its terms to the other."""
        return [
            np.asarray(line) for gap in self.gaps for line in contourpy.contour_generator(self.x, self.y, gap).lines(0)
        ]

    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The direction of the flow, in shares of the axes."""
        across = self.rates[0] / np.gradient(self.x, self.shares)
        up = self.rates[1] / np.gradient(self.y, self.shares)[:, None]
        speed = np.ma.hypot(across, up)
        return across / speed, up / speed

    def _states(self, across: np.ndarray, up: np.ndarray) -> np.ndarray:
        return np.column_stack([self.scales[0].at(across), self.scales[1].at(up)])[:, self._order]
