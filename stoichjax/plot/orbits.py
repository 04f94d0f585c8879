"""Orbit diagrams, alone or as the fill of a bifurcation diagram."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stoichjax.errors import InputError, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import legend_beside, set_axis
from stoichjax.plot.page import FULL_WIDTH, Page, house_style
from stoichjax.plot.sizes import Size
from stoichjax.plot.views import is_geometric
from stoichjax.plot.wording import TERMS, Wording
from stoichjax.results import labels

_PALE = 0.45  # the strength of a trough's colour
_DEEPEST = 4.0  # times the greatest exponent: a superstable orbit must not take up the whole axis


@house_style
def orbit_diagram(
    diagram: xr.Dataset,
    path: PathLike | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    ax: Axes | Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The points of `orbit_diagram`, coloured by the kind of attractor, with the Lyapunov exponent beneath.

    Args:
        show: The quantities to give a panel each, or "lyapunov". By default all; with `ax`, as many as it has room for.
        log: Put the quantities on logarithmic axes.
        ax: Your own axes, or a list of them with one for each name in `show`.
    """
    page, wording, name = Page(path, size, dpi, ax), Wording.of(checked(diagram)), along(diagram)
    known = [*json.loads(diagram.attrs["of"]), "lyapunov"]
    shown = [show] if isinstance(show, str) else list(show or known[: len(page.given or known)])
    for each in shown:
        if each not in known:
            raise unknown("quantity", each, known)
    width, heights = page.sizing.width or FULL_WIDTH, [1.0 if each == "lyapunov" else 2.6 for each in shown]
    panels = page.panels(shown, width, 0.6 + sum(heights) + 0.8 * (width < 5), sharex=True, height_ratios=heights)
    entries: dict[str, Any] = {}
    for each, panel in zip(shown, panels):
        if each == "lyapunov":
            _exponent(panel, diagram, wording)
        else:
            entries |= draw_points(panel, diagram, each)
            set_axis(panel, "y", wording.axis(diagram[each]), log and bool((diagram[each] > 0).any()))
        panel.margins(x=0.005)
    set_axis(panels[-1], "x", wording.axis(diagram[name]), is_geometric(np.unique(diagram[name])))
    if page.is_own:
        panels[0].figure.align_ylabels()
    legend_beside(panels, entries, page.is_own)
    return page.finish(panels[0])


def checked(diagram: Any) -> xr.Dataset:
    if not isinstance(diagram, xr.Dataset) or diagram.attrs.get("kind") != "orbits":
        raise InputError("This plot needs the result of orbit_diagram.")
    return diagram


def along(diagram: xr.Dataset) -> str:
    return next(iter(json.loads(diagram.attrs["vary"])))


def draw_fill(ax: Axes, diagram: Any, parameter: str, name: str, ends: Sequence[float]) -> dict[str, Any]:
    """`draw_points` in a panel of a bifurcation diagram, whose `parameter` runs between these `ends`."""
    if along(checked(diagram)) != parameter:
        raise InputError(f"fill must be an orbit diagram along {parameter}, but it runs along {along(diagram)}.")
    share = np.ptp(diagram[parameter].values) / (ends[1] - ends[0])
    return draw_points(ax, diagram, name, share) if name in json.loads(diagram.attrs["of"]) else {}


def draw_points(ax: Axes, diagram: xr.Dataset, name: str, share: float = 1.0) -> dict[str, Any]:
    """Draw one quantity on this `share` of the axis, and return the entries of the legend. Troughs are paler."""
    x, y, verdicts = diagram[along(diagram)].values, diagram[name].values, _verdicts(diagram)
    kinds, dot, entries = labels(diagram["kind"]).values, _dot(x, share), {}
    for verdict, colour in colours.OUTCOMES.items():
        for kind in ("min", "max", "period"):
            chosen = (verdicts == verdict) & (kinds == kind) & np.isfinite(y)
            if not chosen.any() or (verdict, kind) == ("equilibrium", "min"):
                continue
            ink = colours.tint(colour, _PALE) if kind == "min" else colour
            size = dot if verdict not in ("equilibrium", "cycle") else max(dot, 1.1)
            ax.plot(x[chosen], y[chosen], "o", color=ink, ms=size, mew=0, rasterized=True, zorder=2)
            part = {"min": ": troughs", "max": ": peaks", "period": ": once a period"}[kind] * (
                verdict != "equilibrium"
            )
            entries[TERMS.get(verdict, verdict) + part] = Line2D([], [], color=ink, marker="o", ms=3, mew=0, ls="")
    return entries


def _verdicts(diagram: xr.Dataset) -> np.ndarray:
    reasons = labels(diagram["reason"]).values
    return np.where(reasons == "", labels(diagram["outcome"]).values, reasons)


def _dot(x: np.ndarray, share: float) -> float:
    """A diameter in points, about that of a value's own strip."""
    return float(np.clip(500 * share / len(np.unique(x)), 0.55, 3))


def _exponent(ax: Axes, diagram: xr.Dataset, wording: Wording) -> None:
    x, y, verdicts = diagram[along(diagram)].values, diagram["lyapunov"].values, _verdicts(diagram)
    ax.axhline(0, color=colours.FAINT, linewidth=0.5)
    for verdict in np.unique(verdicts):
        points = np.unique(np.column_stack([x, y])[(verdicts == verdict) & np.isfinite(y)], axis=0)
        ax.plot(*points.T, "o", color=colours.OUTCOMES[verdict], ms=max(_dot(x, 1), 1.3), mew=0, rasterized=True)
    if (verdicts == "chaos").any() and (top := np.nan_to_num(y, nan=0, neginf=0).max()) > 0:
        bottom = max(ax.get_ylim()[0], -_DEEPEST * top)
        ax.set_ylim(bottom, top + 0.08 * (top - bottom))
    set_axis(ax, "y", wording.with_units("Lyapunov exponent", diagram["lyapunov"].attrs["units"]))
