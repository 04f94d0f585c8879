"""Sensitivity indices as bars."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stoichjax.display import typeset
from stoichjax.errors import InputError
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import entries_of, legend, set_axis, set_title
from stoichjax.plot.page import Page, house_style
from stoichjax.plot.sizes import Size
from stoichjax.plot.wording import Wording

if TYPE_CHECKING:
    from stoichjax.analysis.sensitivity import Sensitivity

_SOBOL = {"first": ("alone (first order)", -0.2, "#B8B8B8"), "total": ("with interactions (total)", 0.2, "#5E5E5E")}


@house_style
def indices(
    result: "Sensitivity | xr.Dataset",
    path: PathLike | None = None,
    *,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The indices that `sensitivity` or `sobol` returned."""
    table = result if isinstance(result, xr.Dataset) else getattr(result, "dataset", None)
    if not isinstance(table, xr.Dataset) or table.attrs.get("kind") not in ("sensitivity", "sobol"):
        raise InputError("This plot needs the result of sensitivity or sobol.")
    page, wording, count = Page(path, size, dpi, ax), Wording.of(table), table.sizes["parameter"]
    if table.attrs["kind"] == "sensitivity":
        panels = [page.panel(page.sizing.width or 3.5, 1.0 + 0.22 * count)]
        _local(table.sortby(abs(table["index"])), panels[0], wording)
    else:
        targets = list(table["target"].values[: 2 if page.is_own and table.attrs["share"] < 1 else 1])
        panels = page.panels(targets, page.sizing.width or 3.5 * len(targets), 1.4 + 0.32 * count, len(targets))
        of, share = wording.quantity(str(targets[0])), table.attrs["share"]
        where = f", in the {share:.0%} of members that have it" if share < 1 else ""
        for each, target in zip(panels, targets):
            _sobol(table.sel(target=target), each, wording)
            set_title(each, f"Whether {of} exists" if target == "exists" else typeset.capital(of) + where)
    if page.is_own:
        legend(panels[0].figure, entries_of(panels), loc="outside lower center", ncols=2)
    else:
        legend(panels[0], entries_of(panels))
    return page.finish(panels[0])


def _local(result: xr.Dataset, ax: Axes, wording: Wording) -> None:
    values, rows = result["index"].values, range(result.sizes["parameter"])
    bars = ax.barh(rows, values, color=[colours.SIGNS["positive" if value > 0 else "negative"] for value in values])
    ax.bar_label(bars, [f"{round(value, 3) + 0.0:.3f}".replace("-", "−") for value in values], padding=4)
    if "central" in result:
        ax.plot(result["central"], rows, "|", color=colours.INK, markersize=10, label="1% central difference")
    ax.axvline(0, color=colours.INK, linewidth=0.6)
    ax.set_yticks(rows, map(wording.symbol, result["parameter"].values))
    ax.use_sticky_edges = False
    ax.margins(x=0.3)
    set_axis(ax, "x", "Normalized sensitivity index")
    of, value = wording.quantity(result.attrs["quantity"]), typeset.number(result.attrs["value"], digits=6)
    set_title(ax, f"{typeset.capital(of.removeprefix('the '))} = {value}")


def _sobol(result: xr.Dataset, ax: Axes, wording: Wording) -> None:
    rows = np.arange(result.sizes["parameter"])
    for name, (text, shift, colour) in _SOBOL.items():
        ax.barh(rows + shift, result[name], 0.38, color=colour, label=text)
        ax.hlines(rows + shift, result[f"{name}_low"], result[f"{name}_high"], color="black", linewidth=1)
    ax.set_yticks(rows, map(wording.symbol, result["parameter"].values))
    ax.invert_yaxis()
    set_axis(ax, "x", "Share of the variance (Sobol index, 95% interval)")
