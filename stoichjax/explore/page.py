"""One browser tab: its parts, and what each change sets going."""

import dataclasses
import functools
import secrets
from collections.abc import Callable
from typing import Any

import xarray as xr
from bokeh.document import Document
from bokeh.events import DocumentReady, RangesUpdate, Tap
from bokeh.layouts import column, row

from stoichjax.errors import InputError
from stoichjax.explore import cell
from stoichjax.explore.cell_panel import CellPanel
from stoichjax.explore.map_panel import MapPanel
from stoichjax.explore.markup import WIDE, block, escaped, explained, scrolling
from stoichjax.explore.sliders import WIDTH, Control
from stoichjax.explore.view import View
from stoichjax.explore.work import Latest, Sharpener
from stoichjax.models.base import name_of
from stoichjax.models.declarations import parameters_of
from stoichjax.plot.wording import Wording

_GRACE = 0.4  # seconds in which a first picture may still come, though the slider has moved on
_HEIGHT = 700  # pixels: with a browser's own bars, the page fits a window 800 high
_CODE = (
    "white-space: pre-wrap; overflow-wrap: anywhere; user-select: all; background: #F4F4F4; padding: 8px; margin: 4px 0"
)


class ExplorerPage:
    """All methods run on the server's thread. Results come back to it through the document's next tick."""

    def __init__(self, document: Document, view: View, sample: xr.Dataset, field: str, sharpener: Sharpener) -> None:
        self.token = secrets.token_urlsafe(16)  # in the address of this tab's data
        self.shown: tuple[View, xr.Dataset] | None = None
        self._document, self._first, self._sharpener = document, view, sharpener
        self._axes: Callable[[], Any] = lambda: view.axes
        self._wanted: View | None = None
        self._place: dict[str, float] | None = None
        self._study = object()  # stands for the latest request about a cell
        self._maps = Latest(self._later(self._receive_map), _GRACE)
        self._cells = Latest(self._later(self._receive_cell))

        model, varied = view.model, [axis.name for axis in view.axes]
        wording = Wording.of_model(model, math=False)
        self._controls = [
            Control(name, about, model.parameters[name], wording, self._request_map)
            for name, about in parameters_of(model).items()
            if name not in varied
        ]
        self._map, self._cell = MapPanel(view, sample, wording, field), CellPanel(model, wording, self._request_cell)
        self._status = block("status", text="Starting…", styles=scrolling(54), **WIDE)
        self._recipe = block("recipe", styles=scrolling(110), **WIDE)
        self._map.field.on_change("value", lambda attr, old, new: self._draw())
        self._map.plot.on_event(RangesUpdate, self._zoomed)
        self._map.plot.on_event(Tap, self._tapped)
        document.on_event(DocumentReady, lambda event: self._request_map())

        heading = block("heading", text=f'<h2 style="margin: 0">{escaped(name_of(model))}</h2>', width=WIDTH)
        controls = column(heading, *(control.layout for control in self._controls), styles=scrolling(_HEIGHT))
        controls.width = WIDTH + 30
        middle = column(self._map.layout, self._status, self._recipe, **WIDE)
        document.add_root(row(controls, middle, self._cell.layout, spacing=8, styles={"padding": "8px"}, **WIDE))
        document.title = f"{name_of(model)} - stoichjax"

    def close(self) -> None:
        self._maps.cancel()
        self._cells.cancel()

    def _later(self, method: Callable[[Any], None]) -> Callable[[Any], None]:
        def deliver(result: Any) -> None:
            self._document.add_next_tick_callback(functools.partial(method, result))

        return deliver

    def _zoomed(self, event: Any) -> None:
        (x, y), ends = self._first.axes, (event.x0, event.x1, event.y0, event.y1)
        self._axes = lambda: (x.zoomed(*ends[:2]), y.zoomed(*ends[2:]))
        self._request_map()

    def _request_map(self) -> None:
        try:
            changes = {**self._first.changes, **{control.name: control.value for control in self._controls}}
            view = dataclasses.replace(self._first, changes=changes, axes=self._axes())
            view.model  # noqa: B018 - building it checks the values
        except InputError as error:
            self.close()
            self._wanted = None
            self._refuse(error)
            return
        before, self._wanted = self._wanted, view
        if before is not None and (before.changes, before.axes) == (view.changes, view.axes):
            return
        self._maps.submit(functools.partial(self._sharpener.maps, view))
        self._status.text = "Computing…"
        if self._place is not None and (before is None or before.changes != view.changes):
            # The cell waits for the map, which would otherwise be slower to follow the slider.
            self._study = None
            self._cells.cancel()
            self._cell.wait(self._place)

    def _receive_map(self, result: Any) -> None:
        if self._wanted is None:
            return
        if isinstance(result, Exception):
            self._refuse(result)
            return
        view, grid, is_sharpest = result
        self.shown = view, grid
        self._draw()
        self._map.fade(False)
        done = is_sharpest and (view.changes, view.axes) == (self._wanted.changes, self._wanted.axes)
        self._status.text = " × ".join(str(axis.cells) for axis in view.axes) + (
            " cells." if done else " cells, sharpening…"
        )
        if done and self._study is None:
            self._request_cell()

    def _refuse(self, error: Exception) -> None:
        self._status.text = explained(error)
        self._map.fade(True)

    def _draw(self) -> None:
        if self.shown is None:
            return
        self._map.show(*self.shown)
        links = (
            f'<a href="data/{self.token}/map.{kind}" download>{text}</a>'
            for kind, text in (("nc", "NetCDF"), ("csv", "CSV"))
        )
        recipe = escaped(self.shown[0].recipe(self._map.field.value))
        self._recipe.text = (
            f'Save this map as {" or ".join(links)}, or compute it again:<pre style="{_CODE}">{recipe}</pre>'
        )

    def _tapped(self, event: Any) -> None:
        if self.shown is None or self._wanted is None or event.x is None or event.y is None:
            return
        pairs = list(zip(self.shown[0].axes, (event.x, event.y)))
        if all(axis.edges[0] <= value <= axis.edges[1] for axis, value in pairs):
            self._place = {axis.name: axis.nearest(value) for axis, value in pairs}
            self._map.mark(*self._place.values())
            self._request_cell()

    def _request_cell(self) -> None:
        if self._place is None or self._wanted is None:
            return
        view, place, states, self._study = self._wanted, self._place, self._cell.states, (study := object())

        def task(stop: Any) -> Any:
            try:
                yield from ((study, result) for result in cell.study(view, place, states, stop))
            except Exception as error:
                yield study, error

        self._cell.wait(place)
        self._cells.submit(task)

    def _receive_cell(self, labelled: tuple[object, object]) -> None:
        if labelled[0] is self._study and self._place is not None:
            self._cell.show(self._place, labelled[1])
