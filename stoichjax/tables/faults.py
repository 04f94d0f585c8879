"""Faults in a table's cells, gathered so that one message names them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from stoichjax.errors import InputError

_LISTED = 12  # faults in one message


class CellError(InputError):
    """A fault in one cell. `place` is its row and its column in words, and `order` sorts it as the file does."""

    place = cause = ""
    order = (0, 0)


class Faults:
    """The faults of one table. Within `gathering`, reading goes on past a faulty cell as if it were a gap."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._found: dict[str, CellError] | None = None  # by place: the first fault of a cell causes any other

    def error(self, place: str, cause: str, order: tuple[int, int]) -> CellError:
        error = CellError(f"{self._title}, {place}: {cause}.")
        error.place, error.cause, error.order = place, cause, order
        return error

    def report(self, error: CellError) -> None:
        if self._found is None:
            raise error
        self._found.setdefault(error.place, error)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Raise all that is reported in the block at its end, or at the end of such a block around it."""
        if self._found is not None:
            yield
            return
        found = self._found = {}
        try:
            yield
        except CellError as error:
            self.report(error)
        except InputError:
            if not found:  # otherwise it may be due to the cells that were taken for gaps
                raise
        finally:
            self._found = None
        if found:
            raise self._together(sorted(found.values(), key=lambda error: error.order)) from None

    def _together(self, errors: list[CellError]) -> InputError:
        if len(errors) == 1:
            return errors[0]
        alike: dict[tuple[int, str], list[CellError]] = {}
        for error in errors:
            alike.setdefault((error.order[1], error.cause), []).append(error)
        lines = [
            f"{first.place}: {first.cause}." + (f" So it is in {len(rest):,} more row(s)." if rest else "")
            for first, *rest in alike.values()
        ]
        if unlisted := sum(map(len, list(alike.values())[_LISTED:])):
            lines[_LISTED:] = [f"and {unlisted:,} more."]
        return InputError("\n  ".join([f"{self._title} has {len(errors):,} faults:", *lines]))
