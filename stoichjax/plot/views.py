"""The part of a grid that a picture shows, and how its cells are laid on the axes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, to_hex

from stoichjax.display import typeset
from stoichjax.errors import finite, unknown
from stoichjax.plot.axes import Picture, plain_ticks, set_axis, swatch
from stoichjax.plot.wording import Wording

At = Mapping[str, float] | None

_PIXELS = 1100  # the most cells drawn along an axis
_DOTS = 200_000
_OUTLINED = 300  # up to this many points have an outline, without which pale ones would be lost
_LOG_RATIO = 300  # values that span more than this factor are coloured by their logarithm
_SKEW = 10  # likewise if the greatest is so many times the median, as the period is where a cycle ends


class GridView(NamedTuple):
    grid: xr.Dataset  # not read until it is drawn
    names: list[str]  # one or two, for the horizontal and the vertical axis
    title: str  # where the other axes are cut, if there are any
    wording: Wording


def view_of(grid: xr.Dataset, field: str, at: At) -> GridView:
    """At most two sorted axes of `field`, thinned to what a picture can show. Others are cut at `at`, or halfway."""
    axes, wording = [str(name) for name in grid[field].dims], Wording.of(grid)
    at = {name: finite(f"The value of {name} in at", value) for name, value in (at or {}).items()}
    for name in at:
        if name not in axes or name == "point":
            raise unknown("axis", name, (name for name in axes if name != "point"))
    if "point" in axes:
        thinned = grid.isel(point=slice(None, None, math.ceil(grid.sizes["point"] / _DOTS)))
        return GridView(thinned, grid.attrs["varied"].split()[:2], "", wording)
    free = [name for name in axes if name not in at]
    drawn = ([name for name in free if grid.sizes[name] > 1] or free or axes)[:2]
    picks, cuts = dict[str, Any](), []
    for name in axes:
        values, order = np.unique(grid[name].values, return_index=True)
        if name in drawn:
            picks[name] = order[np.linspace(0, len(order) - 1, min(len(order), _PIXELS)).round().astype(int)]
        else:
            k = np.argmin(np.abs(values - at[name])) if name in at else len(values) // 2
            picks[name] = order[k]
            cuts.append(wording.value(name, values[k]))
    return GridView(grid.isel(picks), drawn, ", ".join(cuts), wording)


def paint(view: GridView, values: np.ndarray, ax: Axes, **style: Any) -> Any:
    """Colour each cell. In a vector file the cells are one embedded image, however many they are."""
    x, y = (view.grid[name].values for name in view.names)
    label_axes(view, ax)
    if values.ndim == 1:
        ax.update_datalim(np.column_stack([x, y]))  # also the points that have no value
        few, area = len(x) <= _OUTLINED, np.clip(8e3 / len(x), 0.5, 30)
        return ax.scatter(x, y, c=values, s=area, linewidths=0.3 * few, edgecolors="0.3", rasterized=not few, **style)
    return ax.pcolormesh(_edges(x), _edges(y), values.T, rasterized=True, **style)


def label_axes(view: GridView, ax: Axes) -> None:
    for letter, name in zip("xy", view.names):
        log = "point" not in view.grid.dims and is_geometric(view.grid[name].values)
        set_axis(ax, letter, view.wording.axis(view.grid[name]), log)


def colour_scale(values: np.ndarray, centred: bool = False) -> Normalize:
    """From the values, of which some must be finite, to their place on a colour bar."""
    known = values[np.isfinite(values)]
    if centred:
        # Indices grow without bound at a fold, and those few cells should not set the colours of all.
        return CenteredNorm(0, max(np.quantile(np.abs(known), 0.98), 1e-6))
    positive, low, high = known[known > 0], known.min(), known.max()
    if positive.size and low >= 0 and high > min(_LOG_RATIO * positive.min(), _SKEW * np.median(positive)):
        return LogNorm(positive.min(), high)
    margin = (0.1 * abs(high) or 1.0) * is_constant(known)
    return Normalize(low - margin, high + margin)


def is_constant(values: np.ndarray) -> bool:
    """What differs only by the solver's error is one value, as is the period under forcing."""
    known = values[np.isfinite(values)]
    return bool(known.size and np.ptp(known) <= 1e-6 * np.abs(known).max())


def colour_key(ax: Axes, cells: Any, values: np.ndarray, blank: str, **bar: Any) -> dict[str, Any]:
    """Give painted numbers a colour bar unless they are all one, and return the entries that a legend must add.

    `blank` says what it means that a cell has no value, and so shows the panel's background.
    """
    known, entries = np.isfinite(values), {}
    if is_constant(values):
        value = values[known][0]
        entries[typeset.number(value) + " everywhere" * bool(known.all())] = swatch(to_hex(cells.to_rgba(value)))
    elif known.any():
        colour_bar(ax, cells, **bar)
    zero = isinstance(cells.norm, LogNorm) and bool((values == 0).any())
    words = ["zero"] * zero + ["infinite"] * bool(np.isinf(values).any()) + [blank] * bool(np.isnan(values).any())
    return entries | ({" or ".join(words): swatch(to_hex(ax.get_facecolor()))} if words else {})


def colour_bar(ax: Axes, cells: Any, **options: Any) -> None:
    if "cax" not in options and not isinstance(ax.figure, Picture):  # the caller's axes keep their size
        options["cax"] = ax.inset_axes((1.03, 0, 0.045, 1))
    bar = ax.figure.colorbar(cells, ax=None if "cax" in options else ax, **options)
    plain_ticks(bar.ax.xaxis if bar.orientation == "horizontal" else bar.ax.yaxis)


def is_geometric(values: np.ndarray) -> bool:
    """Whether sorted values are more evenly spaced in their logarithm."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 5 * values[0]:
        return False
    plain_steps, log_steps = np.diff(values), np.diff(np.log(values))
    return bool(log_steps.std() / log_steps.mean() < plain_steps.std() / plain_steps.mean())


def _edges(centres: np.ndarray) -> np.ndarray:
    log = is_geometric(centres)
    points = np.pad(np.log(centres) if log else centres, 1, mode="reflect", reflect_type="odd")
    middles = (points[1:] + points[:-1]) / 2
    return np.exp(middles) if log else middles
