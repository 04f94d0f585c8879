"""Time series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stoichjax.display import typeset
from stoichjax.errors import InputError, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import entries_of, legend_beside, set_axis
from stoichjax.plot.indexed import through_time
from stoichjax.plot.page import FULL_WIDTH, Page, house_style
from stoichjax.plot.pooling import as_scalars
from stoichjax.plot.sizes import Size
from stoichjax.plot.wording import Wording
from stoichjax.results import indices_in

_FEW_TIMES = 50  # fewer are marked one by one


@house_style
def time_series(
    run: xr.Dataset,
    path: PathLike | None = None,
    *,
    show: str | Sequence[str] | None = None,
    color_by: str | None = None,
    log: bool = False,
    axes: Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """A panel for each state of a simulation, or for each name in `show`.

    `color_by` names a category, such as "limitation", that colours the lines. `axes` has one for each panel.
    """
    if not isinstance(run, xr.Dataset) or "t" not in run.dims or run.attrs.get("kind") == "ensemble":
        raise InputError("This plot needs one run of simulate. For many, use plot.ensemble.")
    page = Page(path, size, dpi, axes)
    if indices_in(run) and color_by is None:
        return through_time(page, run, names_to_show(run, show), log)
    run = as_scalars(run)
    wording, names = Wording.of(run), names_to_show(run, show)
    categories = [str(name) for name, values in run.items() if "flag_meanings" in values.attrs]
    title = color_by  # a quantity that names its limits stands for the category of those
    color_by = next((name for name in categories if str(name).replace("_limit", "") == color_by), color_by)
    if color_by is not None and color_by not in categories:
        raise unknown("category to colour by", color_by, categories)
    panels, run = stacked(page, run, names), run.sortby("t")
    for ax, name in zip(panels, names):
        if color_by is None:
            marker = "." if run.sizes["t"] < _FEW_TIMES else ""
            ax.plot(run["t"], run[name], color=colours.of_state(name, wording.states), marker=marker)
        else:
            _in_stretches(ax, run[name], run[color_by], wording)
        set_axis(ax, "y", wording.axis(run[name]), log and bool((run[name] > 0).any()))
        if name in categories:
            words = run[name].attrs["flag_meanings"].split()
            ax.set_yscale("linear")
            ax.set_yticks(range(len(words)), map(typeset.literal, words))
    set_axis(panels[-1], "x", wording.axis(run["t"]))
    if color_by is not None:
        title = wording.label(title, run[title].attrs.get("long_name", "") if title in run else "")
        legend_beside(panels, entries_of(panels), page.is_own, title=title)
    return page.finish(panels[0])


def names_to_show(result: xr.Dataset, show: str | Sequence[str] | None) -> list[str]:
    """The quantities that get a panel each: by default, the states."""
    through_time = [str(name) for name, values in result.items() if "t" in values.dims]
    names = [show] if isinstance(show, str) else list(show or Wording.of(result).states)
    for name in names:
        if name not in through_time:
            raise unknown("quantity", name, through_time)
    return names


def stacked(page: Page, result: xr.Dataset, names: list[str]) -> list[Axes]:
    """Panels above each other, on one axis of time."""
    panels = page.panels(names, page.sizing.width or FULL_WIDTH, min(0.7 + 1.4 * len(names), 40), sharex=True)
    for ax in panels:
        ax.set_xmargin(0)
    if page.is_own:
        panels[0].figure.align_ylabels()
    return panels


def _in_stretches(ax: Axes, values: xr.DataArray, category: xr.DataArray, wording: Wording) -> None:
    words = category.attrs["flag_meanings"].split()
    for code, (word, colour) in enumerate(zip(words, colours.of_words(words, wording.meanings))):
        within: Any = category.values == code
        within[1:] |= within[:-1].copy()  # a stretch runs on to the start of the next
        if within.any():
            ax.plot(values["t"], np.where(within, values, np.nan), color=colour, label=wording.category(word))
