"""What a long continuation is doing, on standard error. How much is left is not known, so there is no bar."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

QUIET = 5.0  # seconds before a log's first line, and between two lines

_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("progress", default=None)


def report(text: str) -> None:
    if listener := _LISTENER.get():
        listener(text)


@contextlib.contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Show each `report` in the block: on a terminal as a line that is rewritten, and in a log now and then."""
    if not wanted:
        yield
        return
    from rich.console import Console
    from rich.text import Text

    console, began = Console(stderr=True), time.monotonic()
    last = began

    def listen(text: str) -> None:
        nonlocal last
        now = time.monotonic()
        line = Text(f"{text} ({now - began:.0f} s)")
        if status is not None:
            status.update(line)
        elif now - last >= QUIET:
            console.print(line, soft_wrap=True)
            last = now

    live = console.is_terminal or console.is_jupyter
    with console.status("Compiling") if live else contextlib.nullcontext() as status:
        token = _LISTENER.set(listen)
        try:
            yield
        finally:
            _LISTENER.reset(token)
