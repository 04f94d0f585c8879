"""The pairwise invasibility plot, and singular strategies along one or two parameters."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.errors import InputError
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import legend, legend_beside, set_axis, swatch
from stoichjax.plot.maps import single_size
from stoichjax.plot.page import Page, house_style
from stoichjax.plot.sizes import Size
from stoichjax.plot.views import GridView, colour_bar, colour_scale, paint
from stoichjax.plot.wording import Wording
from stoichjax.results import labels

if TYPE_CHECKING:
    from stoichjax.ensemble.evolution.evolve import Evolution

# Each kind has its words, marker and fill. Those that evolution approaches are filled.
_KINDS = {
    "ess": ("ESS", "o", "black"),
    "branching": ("branching point", "^", "black"),
    "repeller": ("repeller", "v", "white"),
    "garden-of-eden": ("Garden of Eden", "o", "white"),
}
_GAPS = {
    "neutral": ("the trait has no effect", "#F7F3E3"),
    "extinct": ("the resident dies out", colours.LOSSES["equilibrium"][1]),
    "unsettled": ("no equilibrium or cycle", colours.OUTCOMES["unresolved"]),
    "unsure": ("the gradient is unsure", colours.NO_VALUE),
    "infeasible": ("outside the model's domain", colours.OUTCOMES["infeasible"]),
}
_PLUS, _MINUS = (colours.tint(colours.SIGNS[sign], 0.4) for sign in ("positive", "negative"))
_FINER = 6  # cells drawn for each that was computed
_HATCH = "////"


@house_style
def evolution(
    result: "Evolution | xr.Dataset",
    path: PathLike | None = None,
    *,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The result of `evolve`: the pairwise invasibility plot, or the strategies along what was varied.

    Over two parameters it is a map of the strategy that evolution approaches.
    """
    found = result if isinstance(result, xr.Dataset) else getattr(result, "dataset", None)
    if not isinstance(found, xr.Dataset) or found.attrs.get("kind") != "evolution" or "status" not in found:
        raise InputError("This plot needs the result of evolve, or its dataset.")
    page, wording, varied = Page(path, size, dpi, ax), Wording.of(found), found.attrs["varied"].split()
    for axis in (f"{name}_axis" for name in varied):
        found = found.isel({axis: np.unique(found[axis], return_index=True)[1]})
    ax = page.panel(*((4.6, 4.1) if len(varied) == 2 else single_size(page)))
    entries = (_pairwise, _along_one, _over_two)[len(varied)](ax, found, wording, *varied)
    if len(varied) == 2 and page.is_own:
        legend(ax.figure, entries, loc="outside lower center", ncols=2)
    elif len(varied) == 2:  # the colour bar is beside it
        legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    else:
        legend_beside([ax], entries, page.is_own)
    return page.finish(ax)


def _view(wording: Wording, *axes: tuple[str, xr.DataArray]) -> GridView:
    grid = xr.Dataset(coords={name: (name, values.values, values.attrs) for name, values in axes})
    return GridView(grid, [name for name, _ in axes], "", wording)


def _fill(view: GridView, ax: Axes, classes: dict[str, tuple[np.ndarray, str]]) -> dict[str, Any]:
    """Colour the cells of each class, with later ones on top, and return the entries of those that show."""
    codes = np.full([view.grid.sizes[name] for name in view.names], np.nan)
    for code, (cells, _) in enumerate(classes.values()):
        codes[np.broadcast_to(cells, codes.shape)] = code
    palette = [colour for _, colour in classes.values()]
    paint(view, codes, ax, cmap=ListedColormap(palette), vmin=-0.5, vmax=len(palette) - 0.5)
    return {text: swatch(palette[code]) for code, text in enumerate(classes) if (codes == code).any()}


def _gaps(status: np.ndarray) -> dict[str, tuple[np.ndarray, str]]:
    return {text: (status == word, colour) for word, (text, colour) in _GAPS.items()}


def _hatch(ax: Axes, x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> dict[str, Any]:
    if not cells.any() or min(cells.shape) < 2:
        return {}
    ax.contourf(x, y, cells.T.astype(float), [0.5, 1.5], colors="none", hatches=[_HATCH]).set_linewidth(0)
    return {"several attractors": Patch(facecolor="none", edgecolor=colours.INK, hatch=_HATCH, linewidth=0.4)}


def _marks(ax: Axes, found: xr.Dataset, x: np.ndarray, size: float) -> dict[str, Any]:
    kinds, corner, y, entries = labels(found["kind"]).values, found["corner"].values, found["value"].values, {}
    for kind, (text, shape, fill) in _KINDS.items():
        if (chosen := kinds == kind).any():
            (entries[text],) = ax.plot(x[chosen], y[chosen], shape, mfc=fill, mec="black", mew=0.7, ms=size, zorder=4)
    if corner.any():
        style: dict[str, Any] = {"mfc": "none", "mec": "black", "mew": 0.6, "ms": 1.7 * size, "zorder": 4}
        (entries["on a corner"],) = ax.plot(x[corner], y[corner], "s", **style)
    return entries


def _finer(values: np.ndarray, axis: int, times: int) -> np.ndarray:
    """Linear interpolation. Beside a gap it keeps the nearest value."""
    places = np.arange((values.shape[axis] - 1) * times + 1) / times
    low, high, nearest = (values.take(f(places).astype(int), axis) for f in (np.floor, np.ceil, np.round))
    mixed = low + np.expand_dims(places % 1, tuple(k for k in range(values.ndim) if k != axis)) * (high - low)
    return np.where(np.isnan(mixed), nearest, mixed)


def _pairwise(ax: Axes, found: xr.Dataset, wording: Wording) -> dict[str, Any]:
    """Fitness is zero on the diagonal, so it is its ratio to the distance from there that is interpolated."""
    (mutant, resident), r, m = json.loads(found.attrs["trait"]), found["resident"].values, found["mutant"].values
    apart, wider = m - r[:, None], _FINER * (len(r) - 1) // (len(m) - 1)
    ratio = np.clip(found["invasion"].values, -1e100, 1e100) / np.where(apart == 0, 1, apart)
    ratio = _finer(_finer(np.where(apart == 0, found["gradient"].values[:, None], ratio), 0, _FINER), 1, wider)
    fine = _finer(r, 0, _FINER)
    invades, nearest = ratio * (fine - fine[:, None]) > 0, np.round(np.arange(len(fine)) / _FINER).astype(int)
    view = _view(
        wording,
        *(
            (name, xr.DataArray(fine, attrs=found[axis].attrs))
            for name, axis in ((resident, "resident"), (mutant, "mutant"))
        ),
    )
    classes = {"the mutant declines": (~invades, _MINUS), "the mutant invades": (invades, _PLUS)}
    entries = _fill(view, ax, classes | _gaps(labels(found["status"]).values[nearest, None]))
    entries |= _hatch(ax, r, r[[0, -1]], np.repeat(found["attractors"].values[:, None] > 1, 2, axis=1))
    ax.plot(fine, fine, color=colours.INK, linewidth=0.6)
    for letter, name, axis in (("x", resident, "resident"), ("y", mutant, "mutant")):
        about = found[axis].attrs
        set_axis(ax, letter, wording.label(name, about.get("long_name", axis), about.get("units", "")))
    ax.set(xlim=r[[0, -1]], ylim=r[[0, -1]], box_aspect=1)
    return entries | _marks(ax, found, found["value"].values, 5)


def _along_one(ax: Axes, found: xr.Dataset, wording: Wording, name: str) -> dict[str, Any]:
    x, y, gradient = found[f"{name}_axis"], found["resident"], found["gradient"].values
    view = _view(wording, (name, x), (json.loads(found.attrs["trait"])[1], y))
    classes = {
        "selection for higher values": (gradient >= 0, _PLUS),
        "selection for lower values": (gradient < 0, _MINUS),
    }
    entries = _fill(view, ax, classes | _gaps(labels(found["status"]).values))
    entries |= _hatch(ax, x.values, y.values, found["attractors"].values > 1)
    return entries | _marks(ax, found, found[name].values, float(np.clip(120 / x.size, 1.5, 4)))


def _over_two(ax: Axes, found: xr.Dataset, wording: Wording, *names: str) -> dict[str, Any]:
    axes, ends = [found[f"{name}_axis"] for name in names], found.isel(strategy=found["convergent"].values)
    view, cells = (
        _view(wording, *zip(names, axes)),
        tuple(np.searchsorted(a.values, ends[n].values) for n, a in zip(names, axes)),
    )
    count, value = np.zeros([axis.size for axis in axes], int), np.full([axis.size for axis in axes], np.nan)
    np.add.at(count, cells, 1)
    value[cells] = ends["value"].values
    is_lost = ~(labels(found["status"]).values == "persists").any(axis=2) & (
        labels(found["status"]).values == "extinct"
    ).any(axis=2)
    classes = {
        "no convergent strategy": (count == 0, colours.NO_VALUE),
        _GAPS["extinct"][0]: (is_lost & (count == 0), _GAPS["extinct"][1]),
        "several convergent strategies": (count > 1, colours.ATTRACTORS[1]),
    }
    entries = _fill(view, ax, classes)
    if np.isfinite(value := np.where(count == 1, value, np.nan)).any():
        about, trait = found["value"].attrs, json.loads(found.attrs["trait"])[1]
        painted = paint(view, value, ax, cmap=colours.SEQUENTIAL, norm=colour_scale(value))
        colour_bar(ax, painted, label=wording.with_units(f"Evolved {wording.symbol(trait)}", about.get("units", "")))
    x, y = (ends[name].values for name in names)
    for text, chosen, shape in (
        ("on a corner", ends["corner"].values, "s"),
        ("on a cycle", labels(ends["outcome"]).values == "cycle", "o"),
        ("branching point", labels(ends["kind"]).values == "branching", "^"),
    ):
        if chosen.any():
            style: dict[str, Any] = {
                "marker": shape,
                "ls": "",
                "mec": "black",
                "mew": 0.3,
                "mfc": "black" if shape == "o" else "white",
            }
            ax.plot(x[chosen], y[chosen], ms=float(np.clip(60 / max(count.shape), 1, 4)), **style)
            entries[text] = Line2D([], [], ms=3.5, **style)
    return entries
