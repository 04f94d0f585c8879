"""Bifurcation diagrams, and curves over a map."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from stoichjax.display import typeset
from stoichjax.errors import InputError, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import entries_of, legend_beside, note, room, set_axis, set_title
from stoichjax.plot.maps import draw_classes, single_size, sweep_view
from stoichjax.plot.orbits import draw_fill
from stoichjax.plot.page import FULL_WIDTH, Page, house_style
from stoichjax.plot.pooling import as_scalars
from stoichjax.plot.sizes import Size
from stoichjax.plot.wording import Wording
from stoichjax.results import labels

if TYPE_CHECKING:
    from stoichjax.analysis.bifurcations.bifurcate import Diagram

# Colour tells attractors apart, so bifurcations differ by shape: each has its words, marker, fill and size.
_POINTS = {
    "hopf": ("Hopf (a cycle begins or ends)", "o", "black", 5),
    "fold": ("fold (two equilibria meet)", "s", "black", 4.5),
    "transcritical": ("transcritical (invasion or loss)", "D", "black", 4),
    "pitchfork": ("pitchfork", "P", "black", 6),
    "border": ("the limiting factor changes", "d", "white", 3.5),
    "cycle-fold": ("fold of cycles", "s", "white", 4.5),
    "cycle-transcritical": ("invasion of, or loss from, a cycle", "D", "white", 4),
    "period-doubling": ("period doubling", "^", "white", 5.5),
    "torus": ("torus (Neimark–Sacker)", "h", "white", 5.5),
    "homoclinic": ("homoclinic (infinite period)", "*", "white", 8),
    "heteroclinic": ("heteroclinic (infinite period)", "X", "white", 6),
    "canard": ("canard explosion", "v", "white", 5.5),
}
_CODIMENSION_TWO = {
    "bogdanov-takens": ("BT", "Bogdanov–Takens", "*", 9),
    "cusp": ("CP", "cusp", "^", 6),
    "generalised-hopf": ("GH", "generalised Hopf", "o", 5.5),
}
_CURVES = {"hopf": ("-", 1.4), "fold": ((0, (4, 1.5)), 1.4), "border": ((0, (1, 1.5)), 0.9)}
_INVASIONS = ((0, (5, 1.2, 1, 1.2)), (0, (5, 1.2, 1, 1.2, 1, 1.2)), (0, (9, 2)), (0, (2, 1.2)))
_WORDS = {kind: about[0] for kind, about in _POINTS.items()}
_SHRUNK = 0.7  # what may be left of a panel when its legend has been laid out
_MOST_SHADED = 0.3  # of a diagram's width
_LOG_PERIODS = 30  # periods that span more than this factor go on a logarithmic axis


@house_style
def bifurcation(
    diagram: "Diagram | xr.Dataset",
    path: PathLike | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    fill: xr.Dataset | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """Branches, cycle envelopes and bifurcations, with the ranges that have more than one attractor shaded.

    Args:
        diagram: The result of `bifurcate`, or its table as `load` reads it back.
        show: The states to give a panel each, or "period". By default all of them; with `ax`, the last state.
        log: Put densities and the period on logarithmic axes.
        fill: An orbit diagram along the same parameter, whose points are drawn under the branches.
        ax: Your own axes, or a list of them with one for each name in `show`.
    """
    table = diagram if isinstance(diagram, xr.Dataset) else getattr(diagram, "table", None)
    table, page = as_scalars(_checked(table, "bifurcation", "bifurcate")), Page(path, size, dpi, ax)
    wording, ((name, ends),) = Wording.of(table), json.loads(table.attrs["vary"]).items()
    states, kinds = list(wording.states), labels(table["kind"]).values
    stems = (str(name).removesuffix("_mean") for name in table if str(name).endswith("_mean"))
    watched = [each for each in stems if each not in states and f"{each}_max" in table]
    usual = states[-len(page.given) :] if page.given else states + watched + ["period"] * bool((kinds == "cycle").any())
    shown = [show] if isinstance(show, str) else list(show or usual)
    for each in shown:
        if each not in (*states, *watched, "period"):
            raise unknown("quantity", each, (*states, *watched, "period"))
    if isinstance(ax, Axes) and len(shown) > 1:
        raise InputError(f"One ax takes one panel, but show names {len(shown)}. Give a list of axes.")
    width = page.sizing.width or FULL_WIDTH
    panels = page.panels(shown, width, 1.1 + 1.6 * len(shown) + 1.2 * (width < 5), sharex=True)
    filled: dict[str, Any] = {}
    for each, panel in zip(shown, panels):
        filled |= {} if fill is None else draw_fill(panel, fill, name, each, ends)
        _panel(panel, table, kinds, table[name].values, each, log, wording)
        panel.set_xlim(_limits(ends))
    set_axis(panels[-1], "x", wording.axis(table[name]))
    if page.is_own:
        panels[0].figure.align_ylabels()
    entries = {_WORDS.get(word, word): mark for word, mark in entries_of(panels).items()}
    legend_beside(panels, entries | filled, page.is_own)
    return page.finish(panels[0])


@house_style
def bifurcation_curves(
    curves: xr.Dataset,
    path: PathLike | None = None,
    *,
    over: xr.Dataset | None = None,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The result of `bifurcation_curves`, over the outcome map of the sweep `over` if there is one."""
    ranges = json.loads(_checked(curves, "bifurcation-curves", "bifurcation_curves").attrs["vary"])
    page, names, wording = Page(path, size, dpi, ax), list(ranges), Wording.of(curves)
    if over is not None and (not isinstance(over, xr.Dataset) or set(over.dims) != set(names)):
        raise InputError(f"over must be a sweep whose axes are {' and '.join(names)}.")
    ax = page.panel(*single_size(page))
    entries = {} if over is None else draw_classes(sweep_view(over.transpose(*names), None), None, ax)
    entries |= _curves(ax, curves, names, wording)
    for name, letter in zip(names, "xy"):
        ax.set(**{f"{letter}lim": _limits(ranges[name])})
        set_axis(ax, letter, wording.axis(curves[name]))
    set_title(ax, "")  # in place of the map's
    entries |= _codimension_two(ax, json.loads(curves.attrs.get("points", "[]")), names)
    legend_beside([ax], entries, page.is_own, handlelength=2.6)
    return page.finish(ax)


def _checked(result: Any, kind: str, maker: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or result.attrs.get("kind") != kind:
        raise InputError(f"This plot needs the result of {maker}.")
    return result


def _limits(ends: list[float]) -> tuple[float, float]:
    """A range that was moved off zero is drawn from zero."""
    low, high = (end if abs(end) > 1e-5 * (ends[1] - ends[0]) else 0.0 for end in ends)
    return low, high


def _curves(ax: Axes, curves: xr.Dataset, names: list[str], wording: Wording) -> dict[str, Any]:
    kinds, species, entries = labels(curves["kind"]).values, curves["species"].values, dict[str, Any]()
    invaders = sorted(set(species) - {""}, reverse=True)
    for number in np.unique(curves["curve"]):
        rows = np.flatnonzero(curves["curve"].values == number)
        kind, who = kinds[rows[0]], species[rows[0]]
        if who:
            dash, width = _INVASIONS[invaders.index(who) % len(_INVASIONS)], 1.4
            text = f"invasion threshold of {' and '.join(map(wording.noun, who.split()))}"
        else:
            (dash, width), text = _CURVES.get(kind, ("-", 0.9)), _WORDS.get(kind, kind)  # type: ignore[assignment]
        halo = withStroke(linewidth=width + 1.2, foreground="white", dashes={"dash_offset": 0, "dash_list": None})
        style: dict[str, Any] = {"color": "black", "ls": dash, "lw": width, "path_effects": [halo]}
        (entries[text],) = ax.plot(*(curves[name].values[rows] for name in names), label=text, **style)
    return entries


def _codimension_two(ax: Axes, points: list[Any], names: list[str]) -> dict[str, Any]:
    """Mark the points, and put each tag in the nearest free place. One tag serves for like points that all but meet."""
    entries, unit = {}, np.array([2.2, 1.5]) * matplotlib.rcParams["font.size"]  # a tag with its margins, in points
    places = np.array([[point["values"][name] for name in names] for point in points]).reshape(-1, 2)
    in_tags = _SHRUNK * 72 / ax.figure.dpi / unit
    corner, spots = ax.bbox.size * in_tags, (ax.transData.transform(places) - ax.bbox.p0) * in_tags
    shifts = sorted(itertools.product(np.arange(-3.75, 4, 0.5), repeat=2), key=lambda s: (math.hypot(*s), -sum(s)))
    tagged: list[tuple[str, np.ndarray, np.ndarray]] = []
    for point, place, spot in zip(points, places, spots):
        tag, text, shape, width = _CODIMENSION_TWO.get(point["kind"], ("?", typeset.literal(point["kind"]), "s", 5))
        style: dict[str, Any] = {"mfc": "white", "mec": "black", "mew": 0.8, "ms": width, "zorder": 5}
        (entries[f"{tag}: {text}"],) = ax.plot(*place, shape, label=point["kind"], **style)
        if any(tag == other and np.abs(spot - at).max() < 0.3 for other, at, _ in tagged):
            continue
        shift = next((np.array(s) for s in shifts if _is_free(spot + s, spots, tagged, corner)), np.ones(2))
        tagged.append((tag, spot, spot + shift))
        is_crowded = (np.abs(spots - spot).max(axis=1) < 2).sum() > 1
        line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3} if is_crowded else None
        style = {"ha": "center", "va": "center", "path_effects": [withStroke(linewidth=2, foreground="white")]}
        ax.annotate(
            tag, tuple(place), tuple(shift * unit), textcoords="offset points", arrowprops=line, zorder=6, **style
        )
    return entries


def _is_free(at: np.ndarray, marks: np.ndarray, tagged: list[Any], corner: np.ndarray) -> bool:
    is_inside = (at > 0.5).all() and (at < corner - 0.5).all()
    is_clear = np.abs(marks - at).max(axis=1).min() > 0.65
    return bool(is_inside and is_clear and all(np.abs(other - at).max() >= 1 for *_, other in tagged))


def _panel(
    ax: Axes, table: xr.Dataset, kinds: np.ndarray, value: np.ndarray, shown: str, log: bool, wording: Wording
) -> None:
    if shown == "period" or f"{shown}_rate" in table:
        column = table[shown if shown == "period" else f"{shown}_rate"]
        low, high, label = column.values, column.values, wording.field(column)
    else:
        low, high, about = table[f"{shown}_min"].values, table[f"{shown}_max"].values, table[f"{shown}_max"].attrs
        label = wording.label(shown, about.get("long_name", ""), about.get("units", ""))
    branch = table["branch"].values
    _several_attractors(ax, json.loads(table.attrs["multistable"]), np.ptp(value))
    for number in np.unique(branch[branch >= 0]):
        rows = np.flatnonzero(branch == number)
        _branch(ax, value[rows], low[rows], high[rows], kinds[rows[0]], bool(table["stable"].values[rows[0]]))
    for kind in dict.fromkeys([*_POINTS, *kinds[branch < 0]]):
        _, shape, fill, size = _POINTS.get(kind, (kind, "o", "white", 5))
        if len(rows := np.flatnonzero(kinds == kind)):
            ax.plot(value[rows], high[rows], shape, mfc=fill, mec="black", mew=0.6, ms=size, label=kind, zorder=4)
    known = high[np.isfinite(high) & (high > 0)]
    if shown == "period":
        for end in value[(branch < 0) & np.isinf(high)]:
            ax.axvline(end, color=colours.FAINT, linestyle=":", linewidth=0.8)
        log = log or (known.size > 0 and known.max() > _LOG_PERIODS * known.min())
    log = bool(log and known.size and not (low < 0).any())
    set_axis(ax, "y", label, log)
    if log:
        # A branch that runs to zero would otherwise take up most of the axis.
        ax.set_ylim(max(ax.get_ylim()[0], 1e-6 * known.max()), 2 * known.max())
        _mention_hidden(ax, np.where(branch >= 0, high, np.nan), branch, table["stable"].values)
    elif shown != "period":
        _leave_out_infinity(ax, value, low, high, branch)
    elif known.size and np.ptp(known) < 1e-6 * known.max():  # under forcing
        ax.set_ylim(0, 2 * known.max())


def _several_attractors(ax: Axes, ranges: list[Any], length: float) -> None:
    """Shade the ranges. Where that would flood the panel, they are a strip along its top."""
    is_strip = sum(last - first for first, last, *_ in ranges) > _MOST_SHADED * length
    shade = colours.tint(colours.ATTRACTORS[1], 0.45)  # paler, it would look like the inside of a cycle
    for first, last, *_ in ranges:
        ax.axvspan(first, last, 0.95 * is_strip, color=shade, linewidth=0, zorder=0, label="several attractors")
    if is_strip:
        ax.set_ymargin(0.08)


def _mention_hidden(ax: Axes, high: np.ndarray, branch: np.ndarray, stable: np.ndarray) -> None:
    """Say if whole branches lie below a logarithmic axis, as those without the species do."""
    floor = ax.get_ylim()[0]
    hidden = [k for k in np.unique(branch[high < floor]) if np.nanmax(high[branch == k]) < floor]
    if hidden:
        rows = np.isin(branch, hidden)
        kinds = " and ".join(word for word, flag in (("stable", True), ("unstable", False)) if flag in stable[rows])
        where = "below this axis" if np.nanmax(high[rows]) > 0 else "at 0"
        text = f"not shown: {kinds} {'branches' if len(hidden) > 1 else 'branch'} {where}"
        note(ax, typeset.wrapped(text, room(ax, "x")))


def _branch(ax: Axes, value: np.ndarray, low: np.ndarray, high: np.ndarray, kind: str, stable: bool) -> None:
    """Stable branches are solid. Unstable ones are dashed over white, or two that coincide would fill each other in."""
    if not np.isfinite(high).any():
        return
    colour, label = colours.OUTCOMES[kind], f"{'stable' if stable else 'unstable'} {kind}"
    edges = (high,) if np.array_equal(low, high, equal_nan=True) else (high, low)
    if stable:
        for edge in edges:
            ax.plot(value, edge, color=colour, linewidth=1.7, label=label, zorder=3)
        if len(edges) == 2:
            ax.fill_between(value, low, high, color=colour, alpha=0.12, linewidth=0)
        return
    # A branch that turns back may coincide with itself, so each leg is a line of its own.
    moves = np.flatnonzero(np.abs(np.diff(value)) > 1e-9 * np.ptp(value))
    turns = moves[1:][np.diff(np.sign(np.diff(value)[moves])) != 0]
    under = withStroke(linewidth=1.5, foreground="white", dashes={"dash_offset": 0, "dash_list": None})
    for first, last in zip((0, *turns), (*turns, len(value))):
        for edge in edges:
            leg = slice(first, last + 1)
            ax.plot(value[leg], edge[leg], color=colour, ls=(0, (3.5, 2.5)), lw=1, label=label, path_effects=[under])


def _leave_out_infinity(ax: Axes, value: np.ndarray, low: np.ndarray, high: np.ndarray, branch: np.ndarray) -> None:
    """A branch that runs to infinity, where its parameter all but stands still, must not take up most of the axis."""
    if len(value) < 2:
        return
    moving = (np.abs(np.gradient(value)) > 1e-3 * np.ptp(value)) | (branch < 0)
    seen, everything = np.concatenate([low[moving], high[moving], [0]]), np.concatenate([low, high, [0]])
    seen, everything = seen[np.isfinite(seen)], everything[np.isfinite(everything)]
    if 0 < np.ptp(seen) < 0.2 * np.ptp(everything):
        ax.set_ylim(seen.min() - 0.05 * np.ptp(seen), seen.max() + 0.05 * np.ptp(seen))
