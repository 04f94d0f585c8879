"""The server behind the page. It listens on the loopback address only, and answers no other site."""

import asyncio
import os
import sys
import tempfile
import threading
import webbrowser
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Self

import xarray as xr
from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, HTTPError, RequestHandler

from stoichjax.errors import InputError, unknown, whole
from stoichjax.explore.page import ExplorerPage
from stoichjax.explore.view import View, axes_of
from stoichjax.explore.work import THREAD, Sharpener
from stoichjax.models import registry
from stoichjax.models.base import Model, name_of, switches_of
from stoichjax.models.declarations import indices_of
from stoichjax.models.fitted import takes_fit
from stoichjax.models.inspect import check_model, start_of
from stoichjax.plot.classes import categorical
from stoichjax.results import save
from stoichjax.solve.options import Options, with_engine

LOOPBACK = "127.0.0.1"
_GLANCE = 0.2  # seconds; on Windows, Ctrl-C cannot break into a wait


@takes_fit
def explore(
    model: Model | str | os.PathLike[str],
    vary: Mapping[str, Sequence[Any]],
    *,
    changes: Mapping[str, Any] | None = None,
    init: Mapping[str, float] | None = None,
    field: str | None = None,
    options: Options | None = None,
    port: int = 0,
    browser: bool | None = None,
    block: bool | None = None,
) -> "Explorer":
    """Serve a map that is computed anew as sliders move, and show it in the browser or the notebook.

    Args:
        model: A model, a catalogue name, or the path of a .toml file.
        vary: Two names, each with (low, high). The number of cells and "log" may follow: (1, 100, 128, "log").
        changes: Parameters or switches that differ from the model's.
        init: Starts that differ from the model's defaults.
        field: The field to show first.
        port: By default, any that is free.
        browser: Open a browser tab. By default it does, except in a notebook.
        block: Serve until Ctrl-C. By default it does in a script, and returns at once in a notebook or at a prompt.
    """
    axes, port = axes_of(vary), whole("port", port, 0, 65535)
    original, source, changed = _named(model, changes or {})
    start_of(original.replace(**changed), init, check_domain=False)
    starts = {name: float(value) for name, value in (init or {}).items()}
    view = View(original, source, changed, axes, starts, with_engine(options, None))
    explorer, in_notebook = Explorer(view, field, port), "ipykernel" in sys.modules
    if not in_notebook if browser is None else browser:
        explorer.open()
    if not (in_notebook or hasattr(sys, "ps1") or sys.flags.interactive) if block is None else block:
        print(f"Exploring at {explorer.url} (Ctrl-C ends it)", flush=True)
        explorer.wait()
    return explorer


def _named(model: Any, changes: Mapping[str, Any]) -> tuple[Model, str | None, dict[str, Any]]:
    """The model as a command would build it, its name in that command if it has one, and what differs from it."""
    source = os.fspath(model) if isinstance(model, str | os.PathLike) else None
    original = model if source is None else registry.model(model)
    check_model(original)
    if indices_of(original):
        raise InputError("explore cannot yet show a model with indices. Map it with sweep (--plot) instead.")
    wanted = original.replace(**changes)
    if source is None and name_of(model) in registry.catalogue() and "text" not in registry.record_of(model):
        original, source = registry.model(name_of(model)), name_of(model)
    return original, source, switches_of(wanted) | wanted.parameters


class Explorer:
    """A running page. A notebook shows it in place. `stop` ends it, as does leaving a `with` block.

    Attributes:
        url: Its address.
    """

    def __init__(self, view: View, field: str | None, port: int) -> None:
        try:
            self._sockets = bind_sockets(port, LOOPBACK)
        except OSError as error:
            raise InputError(f"Cannot listen on port {port}: {error.strerror}. Choose another with --port.") from None
        try:
            self._sample = view.at_most(4).compute()  # this checks the input and compiles, before any tab waits
            self._field = field or categorical(self._sample)[0]
            if self._field not in self._sample.data_vars:
                raise unknown("field", field, map(str, self._sample.data_vars))
        except BaseException:
            self._sockets[0].close()
            raise
        self._view, self._sharpener, self._port = view, Sharpener(), self._sockets[0].getsockname()[1]
        self._pages: dict[str, ExplorerPage] = {}
        self._latest: ExplorerPage | None = None
        self.url = f"http://{LOOPBACK}:{self._port}/"
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(started)), daemon=True)
        self._thread.start()
        self._loop, self._ending = started.result()

    @property
    def grid(self) -> xr.Dataset | None:
        """The map that the newest tab shows, as `sweep` returns it."""
        return self._latest.shown[1] if self._latest is not None and self._latest.shown is not None else None

    def open(self) -> None:
        """Show the page in a browser tab."""
        threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()  # some browsers do not return

    def wait(self) -> None:
        """Serve until Ctrl-C."""
        try:
            while self._thread.is_alive():
                self._thread.join(_GLANCE)
        except KeyboardInterrupt:
            self.stop()
            # Python could crash in shutting down under a compiler that is at work.
            for thread in threading.enumerate():
                if thread.name == THREAD:
                    thread.join()

    def stop(self) -> None:
        """Stop computing, and free the port."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._ending.set)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<Explorer at {self.url}{'' if self._thread.is_alive() else ', stopped'}>"

    def _repr_html_(self) -> str:
        shape = "width: 100%; height: 740px; border: 0"
        frame = f'<iframe src="{self.url}" title="stoichjax explore" style="{shape}"></iframe>'
        return f'{frame}<a href="{self.url}" target="_blank">Open in a tab of its own</a>'

    async def _serve(self, started: "Future[Any]") -> None:
        try:
            site = _OwnOriginOnly(
                [f"{host}:{self._port}" for host in (LOOPBACK, "localhost")],
                {"/": Application(FunctionHandler(self._new_page))},
                extra_patterns=[(r"/data/([\w-]+)/(map\.(?:nc|csv))", _Download, {"pages": self._pages})],
            )
            listener = HTTPServer(site)
            listener.add_sockets(self._sockets)
            server, ending = BaseServer(IOLoop.current(), site, listener), asyncio.Event()
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result((asyncio.get_running_loop(), ending))
        await ending.wait()
        for page in self._pages.values():
            page.close()
        server.stop()
        await listener.close_all_connections()

    def _new_page(self, document: Document) -> None:
        page = self._latest = ExplorerPage(document, self._view, self._sample, self._field, self._sharpener)
        self._pages[page.token] = page
        document.on_session_destroyed(lambda context: self._pages.pop(page.token).close())


class _OwnOriginOnly(BokehTornado):
    """Bokeh checks the origin of its socket alone. This checks each request, and its host against DNS rebinding."""

    def __init__(self, hosts: list[str], applications: Any, **options: Any) -> None:
        super().__init__(applications, extra_websocket_origins=hosts, **options)
        self._hosts = {host.removesuffix(":80") for host in hosts}  # browsers leave that port out

    def find_handler(self, request: Any, **options: Any) -> Any:
        headers = request.headers
        own_origin = headers.get("Origin") in (None, *(f"http://{host}" for host in self._hosts))
        # A link or a notebook's frame may lead here, but another page's scripts may fetch nothing.
        own_site = headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        if request.host in self._hosts and own_origin and (own_site or headers.get("Sec-Fetch-Mode") == "navigate"):
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})


class _Download(RequestHandler):
    """The map that one tab shows, as a file."""

    def initialize(self, pages: Mapping[str, ExplorerPage]) -> None:
        self._pages = pages

    def get(self, token: str, name: str) -> None:
        shown = self._pages[token].shown if token in self._pages else None
        if shown is None:
            raise HTTPError(404)
        with tempfile.TemporaryDirectory() as folder:
            save(shown[1], Path(folder, name))
            self.write(Path(folder, name).read_bytes())
        self.set_header("Content-Type", "text/csv" if name.endswith(".csv") else "application/x-netcdf")
        self.set_header("Content-Disposition", f'attachment; filename="{name}"')
        self.set_header("Cache-Control", "no-store")
