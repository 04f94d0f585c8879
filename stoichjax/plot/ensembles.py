"""Ensembles of time series: their members, their quantiles, or their risk."""

import json
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from stoichjax.display import typeset
from stoichjax.errors import InputError, finite, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import entries_of, legend, legend_beside, plain_ticks, room, set_axis, set_title
from stoichjax.plot.maps import key_below
from stoichjax.plot.page import Page, house_style
from stoichjax.plot.pooling import as_scalars
from stoichjax.plot.series import names_to_show, stacked
from stoichjax.plot.sizes import Size
from stoichjax.plot.views import (
    At,
    colour_bar,
    colour_key,
    colour_scale,
    is_constant,
    is_geometric,
    label_axes,
    paint,
    view_of,
)
from stoichjax.plot.wording import Wording

_MOST_LINES, _MOST_FANS, _MOST_SITES = 200, 4, 40
_MOST_TIMES = 4000
_LOSSES = {"infeasible": "could not start", "left_domain": "left the model's domain", "failed": "failed"}


@house_style
def ensemble(
    result: xr.Dataset,
    path: PathLike | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    at: At = None,
    axes: Axes | Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """Many runs of `simulate`: a line for each member, a fan of quantiles, or a map of the risk.

    Args:
        show: The quantities that get a panel each; by default the states. Of a risk, one field such as "time_below".
        log: Put the quantities on logarithmic axes.
        at: Values at which to cut varied axes.
        axes: Your own, with one for each panel.
    """
    if not isinstance(result, xr.Dataset) or result.attrs.get("kind") != "ensemble":
        raise InputError("This plot needs an ensemble from simulate, with vary, points, draw or members.")
    page, wording = Page(path, size, dpi, axes), Wording.of(result := as_scalars(result))
    if result.attrs["summary"] == "risk":
        return page.finish(_risk(page, result, show, at, wording))
    names = names_to_show(result, show)
    part, title = _cut(result, at, wording)
    part, panels = part.isel(t=_evenly(part.sizes["t"], _MOST_TIMES)).sortby("t"), stacked(page, result, names)
    draw = _fans if result.attrs["summary"] == "quantiles" else _spaghetti
    about = draw(page, panels, part, names, wording)
    for ax, name in zip(panels, names):
        set_axis(ax, "y", wording.axis(result[name]), log and ax.dataLim.y1 > 0)
    set_axis(panels[-1], "x", wording.axis(result["t"]))
    set_title(panels[0], _titled(title, about))
    return page.finish(panels[0])


def _evenly(length: int, most: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _cells(result: xr.Dataset) -> list[str]:
    """The dimensions along which the cells lie."""
    return [name for name in (*result.attrs["varied"].split(), "point") if name in result.dims]


def _cut(result: xr.Dataset, at: At, wording: Wording) -> tuple[xr.Dataset, str]:
    cuts, axes = [], [name for name in _cells(result) if name != "point"]
    for name, value in (at or {}).items():
        if name not in axes:
            raise unknown("axis", name, axes)
        result = result.isel({name: np.argmin(np.abs(result[name].values - finite(f"The value of {name}", value)))})
        cuts.append(wording.value(name, result[name]))
    return result, ", ".join(cuts)


def _titled(cuts: str, about: str) -> str:
    return f"{cuts}: {about}" if cuts else typeset.capital(about)


def _thinned(result: xr.Dataset, dims: list[str], most: int) -> xr.Dataset:
    """At most `most` entries over these dimensions together, spread evenly along each."""
    picks = {}
    for left, name in zip(range(len(dims), 0, -1), sorted(dims, key=lambda name: result.sizes[name])):
        count = min(result.sizes[name], int(most ** (1 / left) + 1e-9))
        picks[name] = _evenly(result.sizes[name], count) if count > 1 else np.array([result.sizes[name] // 2])
        most //= count
    return result.isel(picks)


def _spaghetti(page: Page, panels: list[Axes], result: xr.Dataset, names: list[str], wording: Wording) -> str:
    """A line for each member, coloured by the first name that differs between them. Returns what is shown, in words."""
    dims = [str(name) for name in result["status"].dims]
    few = _thinned(result, dims, _MOST_LINES)
    count, total = few["status"].size, result["status"].size
    changed = [name for name in f"{result.attrs['varied']} {result.attrs['drawn']}".split() if few[name].size > 1]
    style: dict[str, Any] = {
        "linewidths": 0.6,
        "alpha": max(min(1, 5 / math.sqrt(count)), 0.3),
        "rasterized": count > 20,
    }
    if changed:
        values = few[changed[0]].broadcast_like(few["status"]).transpose(*dims).values.ravel()
        norm = (LogNorm if is_geometric(np.unique(values)) else Normalize)(values.min(), values.max())
        style |= {"array": values, "cmap": colours.SEQUENTIAL, "norm": norm}
    for ax, name in zip(panels, names):
        runs = few[name].transpose(*dims, "t").values.reshape(count, -1)
        lines = np.stack(np.broadcast_arrays(few["t"].values, runs), axis=-1)
        ink: dict[str, Any] = {} if changed else {"colors": colours.of_state(name, wording.states)}
        ax.add_collection(LineCollection(list(lines), **style, **ink))
        ax.update_datalim(lines[np.isfinite(runs)])
        ax.autoscale_view()
    if changed:
        shades, label = matplotlib.cm.ScalarMappable(norm, colours.SEQUENTIAL), wording.axis(result[changed[0]])
        if page.is_own:
            plain_ticks(panels[0].figure.colorbar(shades, ax=panels, aspect=30, label=label).ax.yaxis)
        else:
            colour_bar(panels[0], shades, label=_along(panels[0], label))
    status, words = few["status"].values, result["status"].attrs["flag_meanings"].split()
    lost = {word: int((status == code).sum()) for code, word in enumerate(words) if word in _LOSSES}
    return f"{count:,}{f' of {total:,}' * (count < total)} members{_lost(lost)}"


def _lost(counts: dict[str, int]) -> str:
    said = [f"{count:,} {_LOSSES[word]}" for word, count in counts.items() if count]
    return f" ({', '.join(said)})" if said else ""


def _lost_in(result: xr.Dataset) -> str:
    return _lost({word: int(result[word].values.clip(0).sum()) for word in _LOSSES if word in result})


def _fans(page: Page, panels: list[Axes], result: xr.Dataset, names: list[str], wording: Wording) -> str:
    """Bands between quantiles, for a few cells. Returns what is shown, in words."""
    dims = _cells(result)
    few = _thinned(result, dims, _MOST_FANS).sortby("quantile")
    cells = [few.isel(dict(zip(dims, index))) for index in np.ndindex(*(few.sizes[name] for name in dims))]
    shades = matplotlib.colormaps[colours.SEQUENTIAL](np.linspace(0, 0.8, len(cells)))
    levels, entries = few["quantile"].values, dict[str, Any]()
    for cell, shade in zip(cells, shades):
        for ax, name in zip(panels, names):
            colour = shade if len(cells) > 1 else colours.of_state(name, wording.states)
            _fan(ax, few["t"].values, levels, cell[name].transpose("quantile", "t").values, colour)
        if dims:
            ink = shade if len(cells) > 1 else "none"
            entries[_cell_name(cell, wording)] = matplotlib.lines.Line2D([], [], color=ink, linewidth=3)
    _fan(panels[0], np.empty(0), levels, np.empty((len(levels), 0)), "0.3", labelled=True)
    legend_beside(panels, entries_of(panels[:1]) | entries, page.is_own)
    total = math.prod(result.sizes[name] for name in dims)
    where = f" in each of {len(cells)}{f' of {total:,}' * (len(cells) < total)} cells" * (total > 1)
    return f"quantiles of {result.attrs['members']:,} members{where}{_lost_in(few)}"


def _fan(ax: Axes, t: np.ndarray, levels: np.ndarray, values: np.ndarray, colour: Any, labelled: bool = False) -> None:
    """Quantiles pair off from the outside in, and one that is left over is a line."""
    pairs = len(levels) // 2
    for k in range(pairs):
        label = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%" if labelled else None
        alpha = 1 - 0.8 ** (k + 1) if labelled else 0.2  # the inner bands lie over the outer
        ax.fill_between(t, values[k], values[-1 - k], color=colour, alpha=alpha, linewidth=0, label=label)
    if len(levels) % 2:
        word = "median" if levels[pairs] == 0.5 else f"{100 * levels[pairs]:g}%"
        ax.plot(t, values[pairs], color=colour, label=word if labelled else None)


def _cell_name(cell: xr.Dataset, wording: Wording) -> str:
    """A site's own name, or else the values that are varied."""
    texts = [str(values.item()) for values in cell.coords.values() if values.dtype.kind in "OUT" and values.ndim == 0]
    numbers = [wording.value(name, cell[name]) for name in cell.attrs["varied"].split()]
    return typeset.literal(texts[0]) if texts else ", ".join(numbers) or "all members"


def _risk(page: Page, result: xr.Dataset, show: Any, at: At, wording: Wording) -> Axes:
    names = [show] if isinstance(show, str) else list(show or ["risk"])
    if len(names) != 1 or names[0] not in result.data_vars:
        raise unknown("field", ", ".join(names), map(str, result.data_vars))
    (name,), sites = names, not _cells(result) or result.sizes.get("point", math.inf) <= _MOST_SITES
    falls = " or ".join(wording.value(*limit).replace("=", "<") for limit in json.loads(result.attrs["below"]).items())
    units = result["time_below"].attrs.get("units", "")
    label = {
        "risk": f"Risk that {falls} by {wording.value('t', result.attrs['t_end'])} {typeset.units(units)}".strip(),
        "time_below": wording.with_units(f"Median time until {falls}", units),
    }.get(name) or wording.field(result[name])
    if sites:
        result, title = _cut(result, at, wording)
        ax = page.panel(page.sizing.width or 4.2, 1.1 + 0.2 * result[name].size)
        _risk_of_sites(ax, result if "point" in result.dims else result.expand_dims("point"), name, label, wording)
    else:
        view, ax = view_of(result, name, at), page.panel(4.4, 3.4)
        result, title = view.grid, view.title
        (_risk_along if len(view.names) == 1 else _risk_map)(ax, view, name, label)
    members = f"{result.attrs['members']:,} member{'s' * bool(result.attrs['members'] != 1)}"
    set_title(ax, _titled(title, f"{members}{' each' * (result[name].size > 1)}{_lost_in(result)}"))
    return ax


def _risk_of_sites(ax: Axes, result: xr.Dataset, name: str, label: str, wording: Wording) -> None:
    rows = range(result.sizes["point"])
    ax.plot(result[name].values, rows, "o", color=colours.INK)
    if name == "risk":
        ax.hlines(rows, result["risk_low"].values, result["risk_high"].values, color=colours.INK)
        ax.set_xlim(-0.03, 1.03)
    ax.set_yticks(rows, [_cell_name(result.isel(point=k), wording) for k in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    set_axis(ax, "x", label + ", with its interval" * (name == "risk"))


def _risk_along(ax: Axes, view: Any, name: str, label: str) -> None:
    line = view.grid.sortby(view.names[0])
    along = line[view.names[0]].values
    ax.plot(along, line[name].values, color=colours.INK, marker="." if len(along) <= _MOST_SITES else "")
    if name == "risk":
        ends = line["risk_low"].values, line["risk_high"].values
        legend(ax, {"confidence interval": ax.fill_between(along, *ends, color=colours.INK, alpha=0.2, linewidth=0)})
        ax.set_ylim(-0.03, 1.03)
    label_axes(view, ax)
    set_axis(ax, "y", label)


def _risk_map(ax: Axes, view: Any, name: str, label: str) -> None:
    values, is_share = np.asarray(view.grid[name].values, float), name.startswith("risk")
    norm = Normalize(0, 1) if is_share or not np.isfinite(values).any() else colour_scale(values)
    cells = paint(view, values, ax, cmap=colours.RISK if is_share else colours.SEQUENTIAL, norm=norm)
    ax.set_facecolor(colours.OUTCOMES["infeasible"] if is_share else colours.NO_VALUE)
    entries = colour_key(ax, cells, values, "no value", label=_along(ax, label))
    key_below(ax, {f"{label}: {text}" if is_constant(values) else text: mark for text, mark in entries.items()})


def _along(ax: Axes, label: str) -> str:
    return typeset.wrapped(label, max(room(ax, "y"), 16))
