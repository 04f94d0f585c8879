"""What surrounds the data: plain ticks, labels that fit, and legends."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.patches import Patch
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter

from stoichjax.display import typeset
from stoichjax.plot import colours

SCREEN_DPI = 130
_PLAIN = (1e-4, 1e6)  # ticks within these sizes are written out in full
_CHARACTER = 0.53 / 72  # the mean width of a character in inches, for each point of its size
_LAID_OUT = 1.15  # how much a panel grows when the figure is laid out
_AMONG_OTHERS = 0.88  # and in a figure of the caller's, where it may shrink for the labels of its neighbours
_LEGEND_LINE, _FOOT_LINE = 34, 30  # characters
_STEPS = (1, 2, 5, 10)


class Picture(Figure):
    """A figure that needs no screen, that pyplot does not keep alive, and that a notebook can show all the same."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=SCREEN_DPI)
        return picture.getvalue()


class PlainTicks(Formatter):
    """Ticks such as 60 and 0.02, with no offset or factor in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return typeset.number(x, digits=6)

    def format_ticks(self, values: Any) -> list[str]:
        values = np.asarray(values, float)
        if not values.size or self.axis is None:
            return [self(value) for value in values]
        low, high = sorted(self.axis.get_view_interval())
        if (scale := getattr(self.axis, "get_scale", str)()) == "log":
            powers = np.log10(values)
            extreme = ((values >= low) & (values <= high) & ((values < _PLAIN[0]) | (values >= _PLAIN[1]))).any()
            if extreme and np.allclose(powers, powers.round()):
                return [f"10$^{{{power:.0f}}}$" for power in powers.round() + 0.0]
            return [typeset.number(value, digits=12) for value in values]
        values = np.where(np.abs(values) < 1e-9 * (high - low), 0.0, values)
        if scale == "function" or not _PLAIN[0] <= np.abs(values).max() < _PLAIN[1]:
            return [typeset.number(value, digits=12) for value in values]
        places = next((n for n in range(15) if np.abs(values.round(n) - values).max() <= 1e-5 * (high - low)), 15)
        return [f"{value:.{places}f}".replace("-", "−") for value in values]


class LogTicks(LogLocator):
    """Powers of ten; over a short range also 2 and 5, and over a very short one any round numbers."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        decades = math.log10(high / low) if low > 0 and high / low < math.inf else math.inf
        if decades < 0.8:
            values = np.asarray(MaxNLocator(4, steps=_STEPS).tick_values(low, high))
            return values[values > 0]
        if decades < 2:
            return np.outer(10.0 ** (math.floor(math.log10(low)) + np.arange(4)), _STEPS[:3]).ravel()
        return super().tick_values(vmin, vmax)


def plain_ticks(axis: Axis) -> None:
    """Call it after the axis has its scale."""
    if axis.get_scale() == "log":
        axis.set_major_locator(LogTicks())
        axis.set_minor_formatter(NullFormatter())
    elif isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(steps=_STEPS)
    axis.set_major_formatter(PlainTicks())


def room(ax: Axes, letter: str) -> float:
    """About how many characters fit along one side."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    growth = _LAID_OUT if isinstance(ax.figure, Picture) else _AMONG_OTHERS
    inches = growth * (box.width if letter == "x" else box.height) / ax.figure.dpi
    return inches / _CHARACTER / matplotlib.rcParams["font.size"]


def set_axis(ax: Axes, letter: str, label: str, log: bool = False) -> None:
    """Give the axis "x" or "y" its label, its scale and plain ticks."""
    axis = ax.xaxis if letter == "x" else ax.yaxis
    if log:
        (ax.set_xscale if letter == "x" else ax.set_yscale)("log", nonpositive="mask")
    axis.set_label_text(typeset.wrapped(label, max(room(ax, letter), 16)))
    plain_ticks(axis)


def set_title(ax: Axes, title: str) -> None:
    # With its height given, Matplotlib does not measure all that might be in its way.
    ax.set_title(typeset.wrapped(title, max(1.05 * room(ax, "x"), 20)), loc="left", y=1.0, size="medium")


def swatch(colour: str) -> Patch:
    return Patch(facecolor=colour, edgecolor=colours.FAINT, linewidth=0.4)


def entries_of(axes: Iterable[Axes]) -> dict[str, Any]:
    """The labelled artists of some axes, with one for each label."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, word in zip(*ax.get_legend_handles_labels()):
            entries.setdefault(word, handle)
    return entries


def legend(target: Any, entries: Mapping[str, Any], width: float = _LEGEND_LINE, **placing: Any) -> Legend | None:
    """A legend of an axes or a figure, whose entries are wrapped to `width` characters."""
    if not entries:
        return None
    words = [typeset.wrapped(word, width) for word in entries]
    return target.legend(list(entries.values()), words, frameon=False, alignment="left", **placing)


def legend_at_foot(figure: Any, entries: Mapping[str, Any], **options: Any) -> Legend | None:
    """Under all panels, in as many columns as fit."""
    longest = min(max(map(typeset.length, entries), default=0), _FOOT_LINE) + 6
    columns = int(figure.bbox.width / figure.dpi / (longest * _CHARACTER * matplotlib.rcParams["font.size"]))
    is_laid_out = isinstance(figure.figure.get_layout_engine(), ConstrainedLayoutEngine)
    return legend(
        figure, entries, _FOOT_LINE, loc="outside " * is_laid_out + "lower center", ncols=max(columns, 1), **options
    )


def note(ax: Axes, text: str) -> None:
    """A few words in the panel's corner, on how to read it."""
    style: dict[str, Any] = {"ha": "right", "va": "bottom", "size": "small", "in_layout": False, "zorder": 9}
    ax.text(0.98, 0.02, text, transform=ax.transAxes, bbox={"facecolor": "white", "linewidth": 0, "pad": 1}, **style)


def legend_beside(axes: Sequence[Axes], entries: Mapping[str, Any], own: bool, **options: Any) -> None:
    """To the right of the first panel or, if the figure is ours, wherever it leaves the panels most room."""
    figure: Any = axes[0].figure
    if own and figure.get_figwidth() < 5:
        legend_at_foot(figure, entries, **options)
    elif own and len(axes) > 1:
        legend(figure, entries, loc="outside right upper", **options)
    else:
        legend(axes[0], entries, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, **options)
