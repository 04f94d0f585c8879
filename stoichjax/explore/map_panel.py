"""The part of the page that shows the map."""

from typing import Any

import xarray as xr
from bokeh.layouts import column
from bokeh.models import (
    BoxZoomTool,
    ColumnDataSource,
    CustomJSHover,
    CustomJSTickFormatter,
    FixedTicker,
    HoverTool,
    Range1d,
    WheelZoomTool,
)
from bokeh.models.widgets.inputs import Select
from bokeh.plotting import figure

from stoichjax.explore.colouring import colouring
from stoichjax.explore.markup import WIDE, block, inert, scrolling
from stoichjax.explore.view import View
from stoichjax.models.base import states_of
from stoichjax.models.declarations import parameters_of
from stoichjax.models.inspect import start_names
from stoichjax.plot.axes import LogTicks
from stoichjax.plot.classes import categorical
from stoichjax.plot.wording import Wording

_FADED = 0.25  # the opacity of a map that is not that of the values given
_HOVER = "return Number(value.toPrecision(5)).toString()"
# Bokeh calls no formatter for NaN. So this one is that of another column, and looks the cell's value up.
_VALUE = f"""
value = cells.data.value[0][special_vars.image_index.flat_index]
if (words.length) return words[value]
if (isNaN(value)) return "no value"
{_HOVER}
"""
_TICK = "return Number(tick.toPrecision(10)).toString()"


class MapPanel:
    """The map, the choice of its field, and its key. `sample` is any sweep over the same names."""

    def __init__(self, view: View, sample: xr.Dataset, wording: Wording, field: str) -> None:
        self._wording = wording
        names = dict.fromkeys([*categorical(sample), *map(str, sample.data_vars)])
        fields: Any = [(name, inert(wording.field(sample[name]))) for name in names]
        self.field = Select(title="Field", name="field", value=field, options=fields, **WIDE)
        self._key = block("key", styles=scrolling(66) | {"padding-left": "55px"}, margin=0, **WIDE)
        self._cells = ColumnDataSource({key: [] for key in ("image", "value", "x", "y", "dw", "dh")}, name="cells")
        self._chosen = ColumnDataSource({"x": [], "y": []})

        wheel, placing = WheelZoomTool(maintain_focus=False), dict[str, Any]()
        for letter, axis in zip("xy", view.axes):
            floor = None if axis.log or axis.low < 0 or _may_be_negative(view, axis.name) else (0, None)
            placing[f"{letter}_range"] = Range1d(start=axis.low, end=axis.high, bounds=floor)
            placing[f"{letter}_axis_type"] = "log" if axis.log else "linear"
            placing[f"{letter}_axis_label"] = inert(wording.axis(sample[axis.name]))
        tools: Any = [BoxZoomTool(), "pan", wheel, "reset"]
        self.plot: Any = figure(name="map", css_classes=["map"], height=430, tools=tools, **WIDE, **placing)
        self.plot.toolbar.update(logo=None, active_scroll=wheel, active_drag=tools[0])
        self.plot.grid.visible, self.plot.axis.axis_label_text_font_style = False, "normal"
        self._image = self.plot.image_rgba(image="image", x="x", y="y", dw="dw", dh="dh", source=self._cells)
        self.plot.scatter("x", "y", source=self._chosen, size=11, fill_color="white", line_color="black", line_width=2)
        formats: Any = {key: CustomJSHover(code=_HOVER) for key in ("$x", "$y")}
        formats["@dw"] = self._value = CustomJSHover(code=_VALUE, args={"words": [], "cells": self._cells})
        tip = '<div class="cell-value"><b>@dw{custom}</b> at ($x{custom}, $y{custom})</div>'
        self.plot.add_tools(HoverTool(renderers=[self._image], formatters=formats, tooltips=tip))
        for axis, drawn in zip(view.axes, (self.plot.xaxis, self.plot.yaxis)):
            if axis.log:  # Bokeh's own ticks leave whole decades out
                drawn.ticker, drawn.formatter = FixedTicker(), CustomJSTickFormatter(code=_TICK)
        self.layout = column(self.field, self.plot, self._key, **WIDE)

    def show(self, view: View, grid: xr.Dataset) -> None:
        pixels, values, key, words = colouring(grid, self.field.value, self._wording)
        (left, right), (bottom, top) = (axis.edges for axis in view.axes)
        place = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
        self._cells.data, self._key.text = {"image": [pixels], "value": [values], **place}, key
        self._value.args = {"words": words, "cells": self._cells}
        for axis, drawn in zip(view.axes, (self.plot.xaxis, self.plot.yaxis)):
            if axis.log:
                drawn.ticker.ticks = list(map(float, LogTicks(numticks=8).tick_values(axis.low, axis.high)))

    def fade(self, faded: bool) -> None:
        self._image.glyph.global_alpha = _FADED if faded else 1.0

    def mark(self, x: float, y: float) -> None:
        self._chosen.data = {"x": [x], "y": [y]}


def _may_be_negative(view: View, name: str) -> bool:
    model = view.original
    if name in model.parameters:
        return parameters_of(model)[name].sign == "any"
    return states_of(model)[start_names(model)[name]].signed
