"""Maps of how probable each outcome of a sweep is."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stoichjax.errors import InputError, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours, typeset
from stoichjax.plot.axes import set_axis, set_title
from stoichjax.plot.consumers import top_consumer
from stoichjax.plot.page import FULL_WIDTH, Page, house_style
from stoichjax.plot.sizes import Size
from stoichjax.plot.views import At, GridView, colour_bar, label_axes, paint, view_of


@house_style
def probabilities(
    grid: xr.Dataset,
    path: PathLike | None = None,
    *,
    show: str | Sequence[str] | None = None,
    at: At = None,
    axes: Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """A sweep with draws: the probability of an equilibrium, of a cycle, and that the top consumer persists.

    `show` names others, such as "cycle" or "x". Irregular motion and draws with no verdict are added if there are any.
    """
    if not isinstance(grid, xr.Dataset) or "cycle_probability" not in grid:
        raise InputError("This plot needs the result of a sweep with draw (--draw).")
    page, view = Page(path, size, dpi, axes), view_of(grid, "outcome", at)
    fields = {re.sub("_probability", "", name): name for name in map(str, grid.data_vars) if "_probability" in name}
    if show is None:
        rare = [name for name in ("irregular", "unknown") if page.is_own and view.grid[fields[name]].max() > 0]
        show = ["equilibrium", "cycle", top if (top := top_consumer(grid)) in fields else list(fields)[-1], *rare]
    names = [re.sub("_probability", "", name) for name in ([show] if isinstance(show, str) else show)]
    for name in set(names) - fields.keys():
        raise unknown("outcome or state", name, fields)
    columns = 2 if len(names) == 4 else min(len(names), 3)
    panels = page.panels(names, min(FULL_WIDTH, 0.9 + 2.7 * columns), 2.5 * -(-len(names) // columns), columns)
    cells = [_panel(view, name, view.grid[fields[name]], ax) for name, ax in zip(names, panels)][-1]
    if len(view.names) == 2 and page.is_own:
        for k, ax in enumerate(panels):
            ax.set_ylabel("" if k % columns else ax.get_ylabel())
        panels[0].figure.colorbar(cells, ax=panels, label="Probability", aspect=25, pad=0.02)
    elif len(view.names) == 2:
        colour_bar(panels[-1], cells, label="Probability")
    return page.finish(panels[0])


def _panel(view: GridView, name: str, field: xr.DataArray, ax: Axes) -> Any:
    words = {"irregular": "Irregular motion", "unknown": "No verdict", "cycle": "Cycle", "equilibrium": "Equilibrium"}
    set_title(ax, words.get(name) or typeset.capital(f"persistence of {view.wording.noun(name)}"))
    values = np.asarray(field.values, float)
    if len(view.names) == 2:
        return paint(view, values, ax, cmap=colours.SEQUENTIAL, vmin=0, vmax=1)
    ax.plot(view.grid[view.names[0]], values, "." if "point" in view.grid.dims else ".-", color=colours.INK)
    label_axes(view, ax)
    set_axis(ax, "y", "Probability")
    return ax.set_ylim(-0.03, 1.03)
