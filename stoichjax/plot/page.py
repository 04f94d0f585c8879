"""The figure under a plot: its size, its type, and its file."""

import functools
import inspect
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stoichjax.errors import InputError
from stoichjax.files import PICTURES, PathLike, check_output, write_result
from stoichjax.plot import formats
from stoichjax.plot.axes import SCREEN_DPI, Picture
from stoichjax.plot.finishing import Finish
from stoichjax.plot.sizes import DPI, Size, check_pixels, sizing

FULL_WIDTH, FULL_HEIGHT = 7.2, 9.4  # inches: the printed part of a journal's page
_TYPE = {
    "font.size": 8.0,
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "patch.linewidth": 0.6,
    **{f"{letter}tick.major.{key}": value for letter in "xy" for key, value in (("width", 0.6), ("size", 2.5))},
    **{f"{letter}tick.minor.{key}": value for letter in "xy" for key, value in (("width", 0.4), ("size", 1.5))},
}
_FILE = {"pdf.fonttype": 42, "ps.fonttype": 42}  # journals refuse Matplotlib's usual Type 3 fonts
_FINISH: ContextVar[Finish | None] = ContextVar("finish", default=None)


def house_style(plot: Callable[..., Figure]) -> Callable[..., Figure]:
    """Give a plot the arguments of `Finish`, and a journal's small type unless it is drawn into the caller's axes."""

    @functools.wraps(plot)
    def styled(*arguments: Any, **options: Any) -> Figure:
        given = {name: options.pop(name) for name in Finish._fields if name in options}
        finish = (_FINISH.get() or Finish())._replace(**given)  # one plot may hand over to another
        finish.check()
        token = _FINISH.set(finish)
        try:
            with _unless_chosen(_TYPE if options.get("ax") is None and options.get("axes") is None else {}):
                return plot(*arguments, **options)
        finally:
            _FINISH.reset(token)

    own, added = inspect.signature(plot), inspect.signature(Finish).parameters.values()
    every = [*own.parameters.values(), *(each.replace(kind=each.KEYWORD_ONLY) for each in added)]
    vars(styled)["__signature__"] = own.replace(parameters=every)
    return styled


class Page:
    """Where a plot goes: into a new figure or the caller's axes, and then to a file if there is a path."""

    def __init__(self, path: PathLike | None, size: Size, dpi: float | None, axes: Any = None) -> None:
        self.path = None if path is None else check_output(path, PICTURES)
        self.sizing = sizing(size, dpi)
        self.given: list[Axes] | None = None if axes is None else list(np.ravel(np.array(axes, object)))
        if self.given is not None and not all(isinstance(ax, Axes) for ax in self.given):
            raise InputError(f"A plot draws into Matplotlib axes, such as those of plt.subplots(), not {axes!r}.")
        if self.given is not None and size is not None:
            raise InputError("size is for a new figure. With your own axes, set the size of your figure instead.")
        self._earlier = [ax.get_legend() for ax in self.given or ()]

    @property
    def is_own(self) -> bool:
        return self.given is None

    def figure(self, width: float, height: float) -> Figure:
        """A new figure of this size in inches, unless another was asked for. A width alone keeps the proportions."""
        wanted = self.sizing.width or width
        size = wanted, self.sizing.height or height * wanted / width
        check_pixels(*size, self.sizing.dpi or DPI)
        return Picture(figsize=size, dpi=self.sizing.dpi or SCREEN_DPI, layout="constrained")

    def panels(self, names: Sequence[str], width: float, height: float, columns: int = 1, **shared: Any) -> list[Axes]:
        """Axes for each name, row by row: the caller's, or those of a new figure."""
        if self.given is None:
            grid = self.figure(width, height).subplots(-(-len(names) // columns), columns, squeeze=False, **shared)
            for spare in grid.flat[len(names) :]:
                spare.remove()
            return list(grid.flat[: len(names)])
        if len(self.given) != len(names):
            raise InputError(f"axes must hold one for each of {', '.join(names)}, but holds {len(self.given)}.")
        return self.given

    def panel(self, width: float, height: float) -> Axes:
        return self.panels(["the plot"], width, height)[0]

    def finish(self, ax: Axes) -> Figure:
        """The whole figure of `ax`, which is written, whole or not at all, if there is a path."""
        figure: Any = ax.figure.figure
        panels = self.given or [each for each in figure.axes if _is_panel(each)]
        made = [each.get_legend() for each in self.given or figure.axes] + figure.legends * self.is_own
        legends = [each for each in made if each is not None and each not in self._earlier]
        (_FINISH.get() or Finish()).apply(panels, legends, self.is_own)
        for each in figure.axes if self.is_own else ():
            # Ticks are made anew at each drawing, when the house style no longer holds.
            for axis, letter in ((each.xaxis, "x"), (each.yaxis, "y")):
                axis.set_tick_params(labelsize=axis.majorTicks[0].label1.get_size())
                for which in ("major", "minor"):
                    rc: Any = matplotlib.rcParams
                    axis.set_tick_params(which, **{k: rc[f"{letter}tick.{which}.{k}"] for k in ("width", "size")})
        if self.path is not None:
            dpi = self.sizing.dpi or DPI
            check_pixels(figure.get_figwidth(), figure.get_figheight(), dpi)
            with _unless_chosen(_FILE):
                write_result(self.path, PICTURES, lambda scratch: formats.write(figure, scratch, dpi), figure)
        return figure


def _is_panel(ax: Axes) -> bool:
    """A colour bar is none, and a low strip, as of residuals, belongs to the panel above it."""
    if (place := ax.get_subplotspec()) is None or ax.get_label() == "<colorbar>":
        return False
    heights: Any = place.get_gridspec().get_height_ratios()
    return bool(heights[place.rowspan.start] > max(heights) / 2)


def _unless_chosen(settings: dict[str, Any]) -> Any:
    """A context with those of the settings that the user has left at Matplotlib's defaults."""
    now, default = dict(dict.items(matplotlib.rcParams)), dict(dict.items(matplotlib.rcParamsDefault))
    unchanged: Any = {key: value for key, value in settings.items() if now[key] == default[key]}
    return matplotlib.rc_context(unchanged)
