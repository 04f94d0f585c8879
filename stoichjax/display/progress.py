"""What long work is doing: a bar where its size is known, and else a line of words.

`wanted` is True, False or None throughout. None, the default of the analyses, shows progress only to someone who is
watching, in a terminal or a notebook, and only while work that has lasted over a second goes on.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from stoichjax.display.sheet import escaped

QUIET = 5.0  # seconds before a log's first line, and between two lines
PATIENCE = 1.0  # seconds before progress that nobody asked for appears
_REFRESH = 0.25  # seconds


class _Work:
    """How far the work has come. The display reads it from a thread of its own, and so goes on during compilation."""

    def __init__(self, text: str, total: int | None = None, done: int = 0) -> None:
        self.text, self.total, self.done, self._began = text, total, done, time.monotonic()

    def advance(self, count: int) -> None:
        self.done += count

    @property
    def line(self) -> str:
        count = "" if self.total is None else f" {self.done:,}/{self.total:,}"
        return f"{self.text}{count} ({time.monotonic() - self._began:.0f} s)"


_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("progress", default=None)
_ON_SHOW: ContextVar[bool] = ContextVar("progress on show", default=False)


def report(text: str) -> None:
    """Say what is being done, to the `showing` around this call if there is one."""
    if listener := _LISTENER.get():
        listener(text)


@contextlib.contextmanager
def showing(wanted: bool | None, text: str = "Compiling") -> Iterator[None]:
    """Show each `report` in the block: as a line that is rewritten, or in a log now and then."""
    work, last = _Work(text), time.monotonic()
    is_logged = wanted and not _is_watched()

    def listen(text: str) -> None:
        nonlocal last
        work.text = text
        if is_logged and time.monotonic() - last >= QUIET:
            print(work.line, file=sys.stderr, flush=True)
            last = time.monotonic()

    token = _LISTENER.set(listen)
    try:
        with _on_show(work, wanted):
            yield
    finally:
        _LISTENER.reset(token)


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """A function that moves the bar on. A log gets one line, at the end."""
    work = _Work(label, total, done)
    try:
        with _on_show(work, wanted):
            yield work.advance
    finally:
        if wanted and not _is_watched():
            print(work.line, file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _on_show(work: _Work, wanted: bool | None) -> Iterator[None]:
    """Work within other work has no display of its own, nor has that of a background thread unless it asks."""
    unasked = wanted is None and threading.current_thread() is threading.main_thread()
    if not (wanted or unasked) or _ON_SHOW.get() or not _is_watched():
        yield
        return
    ended, display = threading.Event(), _in_cell if _in_notebook() else _in_terminal

    def follow() -> None:
        if wanted or not ended.wait(PATIENCE):
            with display(work) as refresh:
                while not ended.wait(_REFRESH):
                    refresh()

    thread, token = threading.Thread(target=follow, name="stoichjax progress", daemon=True), _ON_SHOW.set(True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        _ON_SHOW.reset(token)
        thread.join()


@contextlib.contextmanager
def _in_terminal(work: _Work) -> Iterator[Callable[[], None]]:
    from rich import progress
    from rich.console import Console

    columns: list[Any] = [progress.BarColumn(), progress.TextColumn("{task.description}", markup=False)]
    columns += [progress.TimeRemainingColumn()] if work.total else []
    # Results must stay on standard output, which Rich would otherwise send through its own console.
    options: dict[str, Any] = {"transient": True, "auto_refresh": False, "redirect_stdout": False}
    with progress.Progress(*columns, console=Console(stderr=True), **options) as bar:
        task = bar.add_task(work.line, total=work.total, completed=work.done)
        yield lambda: bar.update(task, description=work.line, completed=work.done, refresh=True)


@contextlib.contextmanager
def _in_cell(work: _Work) -> Iterator[Callable[[], None]]:
    """Plain HTML, which needs no widgets and leaves nothing in the saved notebook."""

    def content() -> dict[str, str]:
        share = f' value="{work.done}" max="{work.total}"' if work.total and work.done else ""
        return {"text/html": f"<progress{share}></progress> {escaped(work.line)}", "text/plain": work.line}

    handle = sys.modules["IPython.display"].display(content(), raw=True, display_id=True)
    try:
        yield lambda: handle.update(content(), raw=True)
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
