"""The part of the page that shows one cell."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, FactorRange, Range1d
from bokeh.models.widgets.inputs import Select
from bokeh.plotting import figure

from stoichjax.display import typeset
from stoichjax.explore.cell import CellRun, Geometry, Indices, extent
from stoichjax.explore.markup import WIDE, block, escaped, explained, inert
from stoichjax.models.base import Model, states_of
from stoichjax.plot import colours
from stoichjax.plot.classes import classes_of, own_categories
from stoichjax.plot.wording import Wording


def _figure(name: str, height: int, **options: Any) -> Any:
    made: Any = figure(name=name, height=height, tools="", toolbar_location=None, **WIDE, **options)
    made.css_classes = [name]
    made.grid.visible = False
    made.axis.axis_label_text_font_style = made.title.text_font_style = "normal"
    return made


class CellPanel:
    """A time series for each of two states, their phase plane, and the indices of the period."""

    def __init__(self, model: Model, wording: Wording, states_changed: Callable[[], None]) -> None:
        self._model, self._wording, states = model, wording, list(model.states)
        self._heading = block("cell", text="Click a cell of the map to see its dynamics.", **WIDE)
        self._excuse = block("excuse", **WIDE)
        names: Any = [(name, inert(wording.label(name))) for name in states]
        self._choices = [Select(value=name, options=names, visible=len(states) > 2, **WIDE) for name in states[:2]]
        for choice in self._choices:
            choice.on_change("value", lambda attr, old, new: states_changed())
        self._orbit = ColumnDataSource({"t": [], "0": [], "1": []}, name="orbit")
        self._nullclines = ColumnDataSource({"xs": [], "ys": [], "colour": []}, name="nullclines")
        self._equilibria = ColumnDataSource({"x": [], "y": [], "fill": []}, name="equilibria")
        self._indices = ColumnDataSource({"name": [], "index": [], "colour": [], "parameter": []}, name="indices")

        self._series = [_figure(f"series-{k}", 125 + 25 * k) for k in range(len(self._choices))]
        for plot in self._series:
            plot.yaxis.ticker.desired_num_ticks = 3
        self._lines = [
            plot.line("t", str(k), source=self._orbit, line_width=1.5) for k, plot in enumerate(self._series)
        ]
        self._plane = _figure("plane", 290, title="Phase plane", x_range=Range1d(), y_range=Range1d())
        self._plane.multi_line("xs", "ys", color="colour", line_width=2, source=self._nullclines)
        self._plane.line("0", "1", color=colours.INK, source=self._orbit)
        self._plane.scatter("x", "y", fill_color="fill", line_color="black", size=9, source=self._equilibria)
        self._bars = _figure("bars", 290, title="Period indices", x_range=Range1d(), y_range=FactorRange())
        self._bars.hbar(y="name", right="index", height=0.7, color="colour", source=self._indices)
        self._bars.xaxis.axis_label = "Normalized index"
        for plot in (self._plane, self._bars):
            plot.xaxis.ticker.desired_num_ticks = 3
        self._key = block("plane-key", **WIDE)
        self._plots = column(*self._series, row(self._plane, self._bars, **WIDE), self._key, self._excuse, **WIDE)
        self._plots.visible = False
        self.layout = column(self._heading, row(*self._choices, **WIDE), self._plots, **WIDE)

    @property
    def states(self) -> list[str]:
        return list(dict.fromkeys(choice.value for choice in self._choices))

    def wait(self, place: dict[str, float]) -> None:
        """Take away what belongs to another cell."""
        self._heading.text, self._excuse.text = f"<b>{self._where(place)}</b>: computing…", ""
        for source in (self._orbit, self._nullclines, self._equilibria, self._indices):
            source.data = {name: [] for name in source.data}
        self._bars.y_range.factors, self._key.text = [], ""

    def show(self, place: dict[str, float], result: object) -> None:
        if isinstance(result, CellRun):
            self._show_run(place, result)
        elif isinstance(result, Indices):
            self._show_indices(result)
        elif isinstance(result, Geometry):
            self._show_geometry(result)
        elif isinstance(result, Exception) and len(self._orbit.data["t"]):
            self._excuse.text = explained(result)
        elif isinstance(result, Exception):
            self._heading.text, self._plots.visible = f"<b>{self._where(place)}</b>: {explained(result)}", False

    def _where(self, place: dict[str, float]) -> str:
        return escaped(", ".join(self._wording.value(name, value) for name, value in place.items()))

    def _show_run(self, place: dict[str, float], run: CellRun) -> None:
        wording, t = self._wording, run.series["t"].values
        said = [classes_of(run.outcome, by, wording)[0].text for by in ("outcome", *own_categories(run.outcome))]
        if np.isfinite(period := run.outcome["period"].item()):
            said[0] += f", with period {typeset.number(period, False, 5)} {typeset.units(self._model.time_unit, False)}"
        self._heading.text = f"<b>{self._where(place)}</b>: {escaped('; '.join(dict.fromkeys(map(str.strip, said))))}"
        names = [choice.value for choice in self._choices]
        about = states_of(self._model)
        labels = [inert(wording.label(name, about[name].meaning, about[name].units)) for name in names]
        values = [run.series[name].values for name in names]
        for plot, line, name, label in zip(self._series, self._lines, names, labels):
            plot.title.text, line.glyph.line_color = label, colours.of_state(name, wording.states)
        self._series[-1].xaxis.axis_label = inert(wording.axis(run.series["t"]))
        if len(names) == 1:
            values, labels = [values[0], np.gradient(values[0], t)], [*labels, "Rate of change"]
        self._orbit.data = {"t": t, "0": values[0], "1": values[1]}
        for letter, label, along in zip("xy", labels, values):
            low, high = extent(along)
            getattr(self._plane, f"{letter}_range").update(start=low - 0.02 * (high - low), end=high)
            getattr(self._plane, f"{letter}axis").axis_label = label
        self._plots.visible = True

    def _show_indices(self, result: Indices) -> None:
        names = sorted(result.values, key=lambda name: abs(result.values[name]))
        values = [result.values[name] for name in names]
        texts = [f"{value:+.3f}".replace("-", "−") for value in values]
        rows = [inert(f"{self._wording.symbol(name)}  {text}") for name, text in zip(names, texts)]
        rows = [text + " " * rows[:k].count(text) for k, text in enumerate(rows)]  # Bokeh needs them distinct
        reach = 1.1 * max(map(abs, values), default=0) or 1
        self._bars.x_range.update(start=-reach, end=reach)
        self._bars.y_range.factors, self._excuse.text = rows, escaped(result.excuse)
        signs = [colours.SIGNS["positive" if value > 0 else "negative"] for value in values]
        self._indices.data = {"name": rows, "index": values, "colour": signs, "parameter": names}

    def _show_geometry(self, result: Geometry) -> None:
        lines = [(name, x, y) for name, found in result.nullclines.items() for x, y in found]
        self._nullclines.data = {
            "xs": [x for _, x, _ in lines],
            "ys": [y for *_, y in lines],
            "colour": [colours.of_state(name, self._wording.states) for name, *_ in lines],
        }
        x, y = (np.array([point.state[choice.value] for point in result.equilibria]) for choice in self._choices)
        fills = [colours.OUTCOMES["equilibrium"] if point.stable else "white" for point in result.equilibria]
        self._equilibria.data = {"x": x, "y": y, "fill": fills}
        self._key.text = "Nullclines have their state's colour. " * bool(lines)
        self._key.text += "An equilibrium's dot is filled if it is stable." * bool(fills)
