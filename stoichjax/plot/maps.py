"""Maps of a sweep. One varied name gives curves, and a list of points gives dots."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from stoichjax.display import typeset
from stoichjax.errors import InputError, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import legend, legend_at_foot, legend_beside, note, room, set_axis, set_title, swatch
from stoichjax.plot.classes import Class, categorical, cells_of, classes_of, codes_of, estimates
from stoichjax.plot.consumers import top_consumer
from stoichjax.plot.page import FULL_HEIGHT, FULL_WIDTH, Page, house_style
from stoichjax.plot.pooling import as_scalars
from stoichjax.plot.probability_maps import probabilities
from stoichjax.plot.sizes import Size
from stoichjax.plot.views import At, GridView, colour_key, colour_scale, is_constant, label_axes, paint, view_of

_PANEL = 2.3  # inches: the least width of a map beside others
_MANY_DOTS = 2000  # more go into a vector file as an image
_THUMBNAIL = 48  # cells along each side, on which a place is sought for a region's tag
_SHORT_KEY = 4  # the most entries of a legend that stays under its own panel
_LONGEST_TAG = 4  # characters


@house_style
def sweep(
    grid: xr.Dataset,
    path: PathLike | None = None,
    *,
    state: str | None = None,
    at: At = None,
    axes: Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The outcome, the period, and the amplitude of `state` (by default the top consumer), side by side.

    A sweep from several starts gets a fourth panel, with the number of attractors. Of more than two axes the first
    two are drawn, at the middle of the others or at the values that `at` gives.
    """
    grid = as_scalars(grid)
    if isinstance(grid, xr.Dataset) and "cycle_probability" in grid:
        return probabilities(grid, path, show=state, at=at, axes=axes, size=size, dpi=dpi)
    page, view = Page(path, size, dpi, axes), sweep_view(grid, at)
    states = list(view.wording.states)
    state = top_consumer(grid) if state is None else state
    if state not in states:
        raise unknown("state", state, states)
    names = [categorical(grid)[0], "period", "amplitude", *["attractors"] * ("attractors" in grid)]
    panels = _panels(page, view, names, 2 if len(names) == 4 else 3, 3.1)
    long_key: dict[str, Any] = {}
    for name, ax in zip(names, panels):
        if name in categorical(grid):
            entries = draw_classes(view, name, ax)
            if page.is_own and len(entries) > _SHORT_KEY:
                long_key |= entries
            else:
                key_below(ax, entries)
        elif name == "period":
            _numbers_over_key(view, view.grid[name], ax)
        elif len(view.names) == 1:
            _range(view, state, ax)
        else:
            _numbers_over_key(view, _amplitude(view, state), ax)
    if long_key:
        _key_at_foot(page, panels[0].figure, long_key)
    if page.is_own:
        _share_labels(view, panels)
    _heading(page, panels, view.title)
    return page.finish(panels[0])


@house_style
def outcome_map(
    grid: xr.Dataset,
    path: PathLike | None = None,
    *,
    by: str | None = None,
    at: At = None,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The model's own regions if it has any, or else the outcomes and who dies out.

    `by="outcome"` asks for the latter, and `by="attractors"` shows where a sweep from several starts found several.
    """
    page, view = Page(path, size, dpi, ax), sweep_view(grid := as_scalars(grid), at)
    ax = page.panel(*single_size(page))
    legend_beside([ax], draw_classes(view, by, ax), page.is_own)
    _heading(page, [ax], view.title)
    return page.finish(ax)


@house_style
def field_map(
    grid: xr.Dataset,
    name: str,
    path: PathLike | None = None,
    *,
    at: At = None,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """One field, such as "period" or "y_min"."""
    page, view = Page(path, size, dpi, ax), sweep_view(grid := as_scalars(grid), at)
    if name not in grid.data_vars:
        raise unknown("field", name, map(str, grid.data_vars))
    if name in categorical(grid):
        ax = page.panel(*single_size(page))
        legend_beside([ax], draw_classes(view, name, ax), page.is_own)
    else:
        ax = page.panel(4.2, 3.3)
        key_below(ax, _numbers(view, view.grid[name], ax))
    _heading(page, [ax], view.title)
    return page.finish(ax)


@house_style
def sensitivity_maps(
    grid: xr.Dataset,
    path: PathLike | None = None,
    *,
    at: At = None,
    axes: Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """A map of the index for each parameter."""
    page, view = Page(path, size, dpi, axes), sweep_view(grid := as_scalars(grid), at)
    names = [str(name) for name in grid.data_vars if str(name).startswith("sensitivity_")]
    if not names:
        raise InputError("This sweep has no indices. Run it with sensitivity (--sensitivity period).")
    panels = _panels(page, view, names, 3, 1.9)
    blanks: dict[str, Any] = {}
    for name, ax in zip(names, panels):
        entries = _numbers(view, view.grid[name], ax)
        if page.is_own and not is_constant(view.grid[name].values):
            blanks |= entries
        elif key := legend(ax, entries, loc="upper left", fontsize="small"):
            key.set_frame_on(True)
    if page.is_own:
        legend_at_foot(panels[0].figure, blanks)
        _share_labels(view, panels)
        for below, ax in zip(panels[panels[0].get_gridspec().ncols :], panels):  # type: ignore[union-attr]
            ax.set_xlabel("" if below.get_xlabel() else ax.get_xlabel())
        of = view.wording.quantity(grid.attrs["sensitivity"])
        _heading(page, panels, ", ".join(filter(None, (f"Normalized sensitivity indices of {of}", view.title))))
    return page.finish(panels[0])


def single_size(page: Page) -> tuple[float, float]:
    """For one panel and its legend, which goes below it on a narrow page."""
    return (6.0, 3.5) if (page.sizing.width or FULL_WIDTH) >= 5 else (3.5, 3.9)


def is_signed(field: str) -> bool:
    """Whether a field's colours should diverge from zero."""
    return field.startswith("sensitivity_") or field == "lyapunov"


def sweep_view(grid: xr.Dataset, at: At) -> GridView:
    if not isinstance(grid, xr.Dataset) or grid.attrs.get("kind") != "sweep":
        raise InputError("This plot needs the result of a sweep.")
    if "quantile" in grid.dims:  # of a sweep with draws: the median, unless `at` asks for another
        at = dict(at or {})
        grid = grid.sel(quantile=at.pop("quantile", 0.5), method="nearest")
    return view_of(grid, "outcome", at)


def _heading(page: Page, panels: list[Axes], text: str) -> None:
    """Over several panels of our own, and else after the first one's title."""
    if text and page.is_own and len(panels) > 1:
        panels[0].figure.suptitle(text, x=0.006, ha="left")
    elif text:
        set_title(panels[0], ", ".join(filter(None, (panels[0].get_title("left").replace("\n", " "), text))))


def _panels(page: Page, view: GridView, names: list[str], most_columns: int, height: float) -> list[Axes]:
    """As many side by side as the width has room for."""
    width, tall = page.sizing.width or FULL_WIDTH, page.sizing.height
    columns = most_columns if tall and tall < width else max(min(most_columns, int(width / _PANEL)), 1)
    columns = min(columns, len(names))
    width = page.sizing.width or min(FULL_WIDTH, 3.6 * columns)
    rows, scale = math.ceil(len(names) / columns), math.sqrt(width / columns / 2.4)
    return page.panels(names, width, min(0.2 + height * scale * rows, max(FULL_HEIGHT, 1.7 * rows)), columns)


def _share_labels(view: GridView, panels: list[Axes]) -> None:
    """Maps in one row have one vertical axis."""
    for ax in panels if len(view.names) == 2 else ():
        if not ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)


def _under(ax: Axes, more: float = 0.0) -> Any:
    """The axes' coordinates, moved down past its ticks, its label and `more` lines."""
    lines = more + 2.9 + 1.3 * (ax.get_xlabel().count("\n") + 1)
    return offset_copy(ax.transAxes, ax.figure.figure, y=-lines * matplotlib.rcParams["font.size"], units="points")


def _key_at_foot(page: Page, figure: Any, entries: dict[str, Any]) -> None:
    """A long legend goes in columns under all panels. The figure grows for it, unless its height was given."""
    columns = max(int(figure.get_figwidth() / _PANEL), 1)
    legend(figure, entries, 36, loc="outside lower center", ncols=columns, handlelength=1.2)
    if page.sizing.height is None:
        line = 1.7 * matplotlib.rcParams["font.size"] / 72
        figure.set_figheight(figure.get_figheight() + line * math.ceil(len(entries) / columns))


def key_below(ax: Axes, entries: dict[str, Any], bar: bool = False) -> None:
    """A legend under the panel, and under its colour `bar` if it has one there."""
    placing = {"loc": "upper left", "bbox_to_anchor": (0, -0.05 * bar), "bbox_transform": _under(ax, 2.4 * bar)}
    legend(ax, entries, max(room(ax, "x"), 38), borderaxespad=0, borderpad=0, handlelength=1.2, **placing)


def draw_classes(view: GridView, by: str | None, ax: Axes) -> dict[str, Any]:
    """Draw a field of classes, and return the entries of its legend."""
    by = by or categorical(view.grid)[0]
    classes = classes_of(view.grid, by, view.wording)
    codes, palette = codes_of(classes), [each.colour for each in classes]
    set_title(ax, view.wording.field(view.grid[by].drop_attrs(deep=False)))
    if len(view.names) == 1:
        dots: dict[str, Any] = {"s": 16, "marker": "s", "linewidths": 0, "rasterized": len(codes) > _MANY_DOTS}
        ax.scatter(view.grid[view.names[0]], codes, c=np.array(palette)[codes], **dots)
        ax.set(yticks=[], ylim=(len(classes) - 0.5, -0.5))
        label_axes(view, ax)
    else:
        paint(view, codes, ax, cmap=ListedColormap(palette), vmin=-0.5, vmax=len(classes) - 0.5)
        for each in classes if codes.ndim == 2 else ():
            _tag(view, each, ax)
    return {each.text: swatch(each.colour) for each in classes}


def _tag(view: GridView, region: Class, ax: Axes) -> None:
    """Write a region's short name at the point that is deepest within it, if there is room."""
    picks = [((np.arange(_THUMBNAIL) + 0.5) * length / _THUMBNAIL).astype(int) for length in region.cells.shape]
    core, depth = region.cells[np.ix_(*picks)], 0
    while True:
        edged = np.pad(core, 1)
        inner = core & edged[2:, 2:] & edged[2:, :-2] & edged[:-2, 2:] & edged[:-2, :-2]
        if not inner.any():
            break
        core, depth = inner, depth + 1
    if depth >= 2 and 0 < len(region.tag) <= _LONGEST_TAG:
        places = np.argwhere(core)
        x, y = (view.grid[name].values[pick[k]] for name, pick, k in zip(view.names, picks, places[len(places) // 2]))
        ink = "white" if np.dot(to_rgb(region.colour), (0.3, 0.6, 0.1)) < 0.5 else colours.INK
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": "large", "in_layout": False}
        ax.text(x, y, typeset.literal(region.tag), color=ink, **style)


def _amplitude(view: GridView, state: str) -> xr.DataArray:
    top, bottom = view.grid[f"{state}_max"], view.grid[f"{state}_min"].values
    spread = np.subtract(top.values, bottom, out=np.full(top.shape, np.nan), where=top.values > bottom)
    return top.copy(data=spread).rename(f"{state}_amplitude")


def _numbers_over_key(view: GridView, field: xr.DataArray, ax: Axes) -> None:
    entries = _numbers(view, field, ax, below=True)
    key_below(ax, entries, bar=bool(ax.child_axes))


def _numbers(view: GridView, field: xr.DataArray, ax: Axes, below: bool = False) -> dict[str, Any]:
    """Draw a field of numbers, with its colour bar beside it or `below`. Returns the entries of its legend."""
    values, title, signed = np.asarray(field.values, float), view.wording.field(field), is_signed(str(field.name))
    known, is_of_cycles = np.isfinite(values), field.name == "period" or str(field.name).endswith("_amplitude")
    set_title(ax, title)
    if len(view.names) == 1:
        _dots(view, values, ax, colours.OUTCOMES["cycle"] if field.name == "period" else colours.INK)
        if not known.any():
            ax.text(0.5, 0.5, "no cycles" if is_of_cycles else "no values", transform=ax.transAxes, ha="center")
        return {}
    palette = colours.DIVERGING if signed else colours.SEQUENTIAL
    cells = paint(view, values, ax, cmap=palette, norm=colour_scale(values, signed) if known.any() else None)
    ax.set_facecolor(colours.tint(colours.FAINT, 0.6) if signed else colours.NO_VALUE)
    _hatch_estimates(view, values, ax)
    bar: dict[str, Any] = {"extend": "both" if signed else "neither"}
    if below and known.any() and not is_constant(values):
        bar |= {"cax": ax.inset_axes((0, -0.05, 1, 0.05), transform=_under(ax)), "location": "bottom"}
    at_rest = is_of_cycles and bool(cells_of(view.grid["outcome"])["equilibrium"][np.isnan(values)].all())
    return colour_key(ax, cells, values, "no cycle" if at_rest else "no value", **bar)


def _hatch_estimates(view: GridView, values: np.ndarray, ax: Axes) -> None:
    estimated = estimates(view.grid) & np.isfinite(values)
    if estimated.any() and values.ndim == 2 and min(values.shape) > 1:
        x, y = (view.grid[name].values for name in view.names)
        with matplotlib.rc_context({"hatch.color": "white", "hatch.linewidth": 0.4}):
            ax.contourf(x, y, estimated.T.astype(float), [0.5, 1.5], colors="none", hatches=["////"]).set_rasterized(
                True
            )
        note(ax, "hatched: estimates")


def _dots(view: GridView, values: np.ndarray, ax: Axes, colour: str) -> None:
    along = view.grid[view.names[0]].values
    estimated, many = estimates(view.grid) & np.isfinite(values), len(along) > _MANY_DOTS
    ax.plot(along, np.where(estimated, np.nan, values), ".", color=colour, markersize=2.5, rasterized=many)
    if estimated.any():
        ax.plot(along[estimated], values[estimated], "x", color=colour, markersize=2.5, mew=0.4, rasterized=many)
        note(ax, "crosses: estimates")
    ax.update_datalim([(along.min(), 0), (along.max(), 0)], updatey=False)
    label_axes(view, ax)
    set_axis(ax, "y", "")


def _range(view: GridView, state: str, ax: Axes) -> None:
    for end in ("min", "max"):
        _dots(view, view.grid[f"{state}_{end}"].values, ax, colours.of_state(state, view.wording.states))
    units = view.grid[f"{state}_max"].attrs.get("units", "")
    set_title(ax, view.wording.with_units(f"Extremes of {view.wording.quantity(state)}", units))
