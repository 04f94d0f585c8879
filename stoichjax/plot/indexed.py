"""Results with indices: lines and bars for species, and pictures and profiles for a column or a row of patches."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from stoichjax.display import typeset
from stoichjax.errors import InputError, unknown
from stoichjax.files import PathLike
from stoichjax.plot import colours
from stoichjax.plot.axes import set_axis
from stoichjax.plot.page import FULL_WIDTH, Page, house_style
from stoichjax.plot.pooling import MOST_APART, pooled_axes
from stoichjax.plot.sizes import Size
from stoichjax.plot.wording import Wording
from stoichjax.results import indices_in

_MOST_PANELS = 12
_DECADES = 6  # that a logarithmic picture shows


def through_time(page: Page, run: xr.Dataset, names: Sequence[str], log: bool) -> Figure:
    """A panel for each quantity of a run: lines for few elements, and a picture for many."""
    wording, pooled = Wording.of(run), pooled_axes(run)
    parts = [part for name in names for part in _parts(run[name].sortby("t"), wording)]
    if len(parts) > _MOST_PANELS:
        raise InputError(f"The plot would have {len(parts)} panels. Choose fewer with show, or take a part with sel.")
    height = 0.7 + 1.5 * len(parts)
    panels = page.panels([label for label, _ in parts], page.sizing.width or FULL_WIDTH, height, sharex=True)
    for ax, (label, field) in zip(panels, parts):
        ax.set_xmargin(0)
        axis = next(iter(indices_in(field)), None)
        if axis in pooled:
            _picture(ax, field.transpose(axis, "t"), label, log)
            continue
        if axis is None:
            ax.plot(field["t"], field, color=colours.of_state(str(field.name), wording.states))
        for k, colour in enumerate(_colours(field.sizes[axis]) if axis else ()):
            ax.plot(field["t"], field.isel({axis: k}), color=colour, label=_word(field[axis][k]))
        if axis is not None:
            beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if page.is_own else {}
            ax.legend(title=typeset.literal(axis), frameon=False, ncols=1 + field.sizes[axis] // 7, **beside)
        set_axis(ax, "y", label, log and bool((field > 0).any()))
    set_axis(panels[-1], "x", wording.axis(run["t"]))
    return page.finish(panels[0])


@house_style
def elements(
    result: xr.Dataset,
    path: PathLike | None = None,
    *,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    axes: Sequence[Axes] | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """Indexed states at one moment: a profile over depth, or a bar for each species, stage or patch.

    A run is drawn at its last time, and one cell of a sweep by its means. Choose another with `result.sel`.
    """
    if not isinstance(result, xr.Dataset) or not indices_in(result):
        raise InputError("This plot needs a result of a model with indices.")
    result = result.sortby("t").isel(t=-1) if "t" in result.dims else result
    if others := [str(axis) for axis in result.dims if axis not in indices_in(result) and result.sizes[axis] > 1]:
        raise InputError(f"Choose one value of {' and '.join(others)}, as with result.isel({others[0]}=0).")
    result = result.squeeze([axis for axis in result.dims if axis not in indices_in(result)])
    page, wording = Page(path, size, dpi, axes), Wording.of(result)
    offered = {str(name).removesuffix("_mean"): field for name, field in result.items() if indices_in(field)}
    names = [show] if isinstance(show, str) else list(show or (name for name in wording.states if name in offered))
    for name in names:
        if name not in offered:
            raise unknown("indexed quantity", name, offered)
    parts = [part for name in names for part in _parts(offered[name].rename(name), wording)][:_MOST_PANELS]
    columns = min(len(parts), 4)
    width, height = min(FULL_WIDTH, 2.6 * columns), 2.8 * -(-len(parts) // columns)
    panels = page.panels([label for label, _ in parts], width, height, columns)
    for ax, (label, field) in zip(panels, parts):
        (axis,), colour = indices_in(field), colours.of_state(str(field.name), wording.states)
        if field[axis].attrs["index"] == "depth":
            ax.plot(field, field[axis], color=colour)
            set_axis(ax, "x", label, log and bool((field > 0).any()))
            if ax.get_xscale() == "linear":
                ax.xaxis.set_major_formatter(ScalarFormatter(useMathText=True))
                ax.ticklabel_format(axis="x", scilimits=(-2, 4))
            _index_axis(ax, field[axis])
            continue
        ax.bar(np.arange(1, field.size + 1), field, color=colour)
        set_axis(ax, "y", label, log and bool((field > 0).any()))
        set_axis(ax, "x", typeset.symbol(axis))
        if field[axis].attrs["index"] == "labels" or field.size <= MOST_APART:
            ax.set_xticks(range(1, field.size + 1), map(_word, field[axis]), rotation=90 * (field.size > 6))
    return page.finish(panels[0])


def _parts(field: xr.DataArray, wording: Wording) -> Iterator[tuple[str, xr.DataArray]]:
    """The field with its label, cut until it has one index: its depth, or else its longest."""
    cut: list[Hashable] = [
        *sorted(indices_in(field), key=lambda a: (field[a].attrs["index"] == "depth", field.sizes[a]))
    ]
    for place in np.ndindex(*(field.sizes[axis] for axis in cut[:-1])):
        part = field.isel(dict(zip(cut, place)))
        yield "\n".join([wording.axis(field), *(f"{axis} = {_word(part[axis])}" for axis in cut[:-1])]), part


def _picture(ax: Axes, field: xr.DataArray, label: str, log: bool) -> None:
    index, top = field[field.dims[0]], float(field.max())
    places = np.arange(1, index.size + 1) if index.attrs["index"] == "labels" else index
    norm = LogNorm(max(float(field.min()), top / 10**_DECADES), top, clip=True) if log and top > 0 else None
    mesh = ax.pcolormesh(field["t"], places, field, norm=norm, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.015, aspect=12)
    _index_axis(ax, index)


def _index_axis(ax: Axes, index: xr.DataArray) -> None:
    if index.attrs["index"] != "depth":
        set_axis(ax, "y", typeset.symbol(index.name))
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return
    set_axis(
        ax, "y", Wording().with_units("Depth", index.attrs.get("units", "")) if index.attrs.get("long_name") else "Cell"
    )
    ax.set_ylim(float(index[-1] + (index[-1] - index[-2]) / 2), float(index[0] - (index[1] - index[0]) / 2))


def _colours(count: int) -> Any:
    return colormaps["tab10"].colors[:count] if count <= 10 else colormaps["viridis"](np.linspace(0, 0.9, count))  # type: ignore[attr-defined]


def _word(label: xr.DataArray) -> str:
    return typeset.literal(str(label.item()))
