"""Maps of an invader's growth when rare, and of mutual invasibility."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stoichjax.errors import InputError
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import legend_beside, set_axis, swatch
from stoichjax.plot.maps import single_size, sweep_view
from stoichjax.plot.page import Page, house_style
from stoichjax.plot.sizes import Size
from stoichjax.plot.views import At, GridView, colour_bar, label_axes, paint

_SURE = 2.0  # standard errors
_MUTUAL = ("#BBBBBB", "#88CCEE", "#DDCC77", "#117733")  # neither, the first, the second, both


@house_style
def invasion(
    grid: xr.Dataset,
    path: PathLike | None = None,
    *,
    against: xr.Dataset | None = None,
    at: At = None,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The growth when rare of a sweep's invader, with its zero contour.

    `against` is the same sweep with the other species as the invader. The map then shows who can invade whom.
    """
    page, views = Page(path, size, dpi, ax), [sweep_view(each, at) for each in (grid, against) if each is not None]
    if any("invader" not in view.grid.attrs for view in views):
        raise InputError("This sweep has no invader. Run it with invader (--invader SPECIES).")
    if against is not None:
        _check_pair(grid, against)
    ax = page.panel(*(single_size(page) if against is not None or len(views[0].names) == 1 else (4.4, 3.5)))
    if len(views[0].names) == 1:
        legend_beside([ax], _curves(views, ax), page.is_own)
    elif against is None:
        _rates(views[0], ax)
    else:
        legend_beside([ax], _mutual(views, ax), page.is_own)
    return page.finish(ax)


def _check_pair(grid: xr.Dataset, against: xr.Dataset) -> None:
    if grid.attrs["invader"] == against.attrs["invader"]:
        raise InputError(f"Both sweeps have the invader {grid.attrs['invader']}. Run one with the other species.")
    names = grid.attrs["varied"].split()
    if names != against.attrs["varied"].split() or not all(np.array_equal(grid[n], against[n]) for n in names):
        raise InputError("The two sweeps have different grids. Run both with the same --vary.")
    if any(grid.attrs.get(key) != against.attrs.get(key) for key in ("model", "model_text", "parameters", "switches")):
        raise InputError("The two sweeps have different models or parameters. Let them differ only in --invader.")


def _growth(view: GridView) -> tuple[np.ndarray, np.ndarray]:
    """With its standard error."""
    return np.asarray(_field(view, "invasion").values, float), np.asarray(_field(view, "invasion_error").values, float)


def _field(view: GridView, suffix: str) -> xr.DataArray:
    stem, bracket, element = view.grid.attrs["invader"].partition("[")
    return view.grid[f"{stem}_{suffix}{bracket}{element}"]


def _title(view: GridView, who: str) -> str:
    units = _field(view, "invasion").attrs.get("units", "")
    return view.wording.with_units(f"Growth{who} when rare", units)


def _noun(view: GridView) -> str:
    return view.wording.noun(view.grid.attrs["invader"])


def _curves(views: list[GridView], ax: Axes) -> dict[str, Any]:
    ax.axhline(0, color=colours.FAINT, linewidth=0.6)
    entries = {}
    for view in views:
        x, (rate, error) = view.grid[view.names[0]].values, _growth(view)
        colour = colours.of_state(view.grid.attrs["invader"], view.wording.states)
        (entries[_noun(view)],) = ax.plot(x, rate, ".", color=colour, markersize=3)
        if (noisy := error > 0).any():
            ax.vlines(x[noisy], (rate - _SURE * error)[noisy], (rate + _SURE * error)[noisy], colour, linewidth=0.5)
            entries["two standard errors"] = Line2D([], [], color=colours.INK, marker="|", ls="")
    label_axes(views[0], ax)
    set_axis(ax, "y", _title(views[0], ""))
    return entries


def _rates(view: GridView, ax: Axes) -> None:
    rate = _growth(view)[0]
    known = np.abs(rate[np.isfinite(rate)])
    scale = CenteredNorm(0, max(np.quantile(known, 0.98) if known.size else 0, 1e-12))
    cells = paint(view, np.clip(rate, -1e300, 1e300), ax, cmap=colours.DIVERGING, norm=scale)
    ax.set_facecolor(colours.tint(colours.FAINT, 0.6))
    colour_bar(ax, cells, extend="both", label=_title(view, f" of {_noun(view)}"))
    _threshold(view, ax, "-")


def _mutual(views: list[GridView], ax: Axes) -> dict[str, Any]:
    (first, _), (second, _) = map(_growth, views)
    codes = np.where(np.isnan(first) | np.isnan(second), np.nan, (first > 0) + 2.0 * (second > 0))
    paint(views[0], codes, ax, cmap=ListedColormap(_MUTUAL), vmin=-0.5, vmax=3.5)
    words = "neither can invade", *(f"only {_noun(view)} can invade" for view in views), "each can invade the other"
    entries: dict[str, Any] = {
        words[code]: swatch(colour) for code, colour in enumerate(_MUTUAL) if (codes == code).any()
    }
    entries |= {"the residents do not settle": swatch("white")} if np.isnan(codes).any() else {}
    for view, style in zip(views, ("-", "--")):
        if _threshold(view, ax, style):
            entries[f"zero growth of {_noun(view)}"] = Line2D([], [], color="black", ls=style, lw=1)
    return entries


def _threshold(view: GridView, ax: Axes, style: str) -> bool:
    """Draw the zero contour, and dot the cells whose sign is in doubt. Says whether there is a contour."""
    (rate, error), (x, y) = _growth(view), (view.grid[name].values for name in view.names)
    if rate.ndim < 2 or min(rate.shape) < 2:
        return False
    if len(doubtful := np.argwhere(np.abs(rate) < _SURE * error)):
        ax.plot(x[doubtful[:, 0]], y[doubtful[:, 1]], ".", color=colours.INK, ms=1.2, mew=0, rasterized=True)
        ax.set_title("dots: within two standard errors of zero", loc="right", size="small")
    known = rate[np.isfinite(rate)]
    if not known.size or not known.min() < 0 < known.max():
        return False
    bounded = np.ma.masked_invalid(np.clip(rate, known.min(), known.max()))
    ax.contour(x, y, bounded.T, [0], colors="black", linewidths=1, linestyles=style)
    return True
