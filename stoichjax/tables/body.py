"""From the rows under a header to columns, without the notes and totals that people add around them."""

import re
import statistics
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from stoichjax.errors import InputError, StoichWarning
from stoichjax.tables.columns import is_missing, readings
from stoichjax.tables.dates import is_value
from stoichjax.tables.headers import TOP, Rows, Sheet, is_note
from stoichjax.tables.names import as_label, plain_name, unnamed

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd|se|std\.? ?dev|min|max|count)[.:]?", re.I)
# The summaries that could as well be the names of scenarios.
_TYPICAL: dict[str, Callable[[list[float]], float]]
_TYPICAL = {"min": min, "max": max, "mean": statistics.fmean, "average": statistics.fmean, "median": statistics.median}
_ROUNDING = 0.02  # relative, in a summary that was saved to two digits


class Body(NamedTuple):
    names: list[str]
    numbers: list[int]  # of the columns in the file, counted from 1
    rows: list[Any]  # likewise
    columns: list[list[Any]]
    units: tuple[str, ...] = ()  # of each column of the file, if it has a row of them


def named_columns(title: str, sheet: Sheet, as_cases: bool, is_chosen: bool) -> Body:
    """The table's columns. Notes beside and below it are left out, but never a number.

    Args:
        as_cases: Whether each row is a case to be run, so that a row of gaps is not taken for a note.
        is_chosen: Whether the user gave the header's row, and so chose among any tables that stand below one another.
    """
    width = len(sheet.header)
    named = [k for k, name in enumerate(sheet.header) if name]
    rows, notes = dict(sheet.rows), [number for number, cells in sheet.rows.items() if is_note(cells)]
    if second := _second_header(sheet, notes):
        cause = f"{title}, row {second}: another table begins, with the names {', '.join(filter(None, rows[second]))}."
        if not is_chosen:
            raise InputError(f"{cause} Give each table a file of its own, or choose one with header (--header).")
        warn(f"{cause} It is left out.")
        rows, notes = {n: cells for n, cells in rows.items() if n < second}, [n for n in notes if n < second]
    _drop_notes(title, rows, [n for n in notes if not (as_cases and len(rows[n]) > named[-1])], named[-1] + 1)
    _drop_summaries(title, rows, as_cases)
    _drop_commented(title, rows)
    if not rows:
        raise InputError(f"{title} has no row of values under its names, {', '.join(filter(None, sheet.header))}.")
    if sheet.caveat:
        warn(f"{title}: {sheet.caveat}")
    if long := [number for number, cells in rows.items() if any(map(is_value, cells[width:]))]:
        others = f" So it is in {len(long) - 1:,} more row(s), the next being row {long[1]}." if long[1:] else ""
        raise InputError(
            f"{title}, row {long[0]}, column {width + 1}: the row has {len(rows[long[0]])} cells, but the header names "
            f"{width}. Name every column, and put quotation marks around a cell that holds the separator.{others}"
        )
    if short := [number for number, cells in rows.items() if len(cells) <= named[-1]]:
        warn(f"{title}: {len(short)} row(s) end early, the first being row {short[0]}. The last cells count as gaps.")
    columns = [[cells[k] if k < len(cells) else "" for cells in rows.values()] for k in range(width)]
    row_names = [0] if all(cell != "" for cell in columns[0]) else []
    kept = [k for k in range(width) if k in named + row_names or not is_note(columns[k])]
    names = [sheet.header[k] or unnamed(k + 1) for k in kept]
    texts = (cell for k in kept for cell in (sheet.header[k], *columns[k]))
    if sheet.guessed_encoding and (odd := next((text for text in texts if not text.isascii()), None)):
        warn(f"{title} is not UTF-8. Read as {sheet.guessed_encoding}, it has {odd!r}; if wrong, set encoding.")
    return Body(names, [k + 1 for k in kept], list(rows), [columns[k] for k in kept], sheet.units)


def _second_header(sheet: Sheet, notes: list[int]) -> int | None:
    """The first row of names between rows of values: it shares a name with the header, or heads each column anew."""
    worded = set(notes)
    data = [number for number in sheet.rows if number not in worded]
    valued = {k for number in data[:TOP] for k, cell in enumerate(sheet.rows[number]) if is_value(cell)}
    names = {plain_name(name) for name in sheet.header}
    for number in notes:
        words = {k: plain_name(cell) for k, cell in enumerate(sheet.rows[number]) if not is_missing(cell)}
        if len(set(words.values())) > 1 and data and data[0] < number < data[-1]:
            heads = {word for k, word in words.items() if k in valued}
            is_set_apart = number - 1 not in sheet.rows
            if names.intersection(words.values()) or len(heads) >= (2 if is_set_apart else max(len(valued), 2)):
                return number
    return None


def _drop_notes(title: str, rows: Rows, notes: list[int], width: int) -> None:
    if worded := [n for n in notes if not all(is_missing(cell) for cell in rows[n][:width])]:
        first = f"the first being row {worded[0]}, {_caption(rows[worded[0]])[:40]!r}"
        warn(f"{title}: left out {len(worded)} row(s) with no number or date, {first}.")
    for number in notes:
        del rows[number]


def _drop_commented(title: str, rows: Rows) -> None:
    """#3 is a tank among other labels, but among plain numbers or dates it begins a row that was commented out."""
    signed = [n for n, cells in rows.items() if str(cells[0]).startswith("#") and is_value(str(cells[0])[1:])]
    if signed and sum(is_value(cells[0]) for cells in rows.values()) > len(rows) / 2:
        warn(f"{title}: left out {len(signed)} row(s) that begin with #, the first being row {signed[0]}.")
        for number in signed:
            del rows[number]


def _drop_summaries(title: str, rows: Rows, as_cases: bool) -> None:
    """Leave out totals and the like at the end. A case called min, mean or max stays, unless it is that of the rest."""
    captions = {number: _caption(cells) for number, cells in rows.items()}
    counts, closing = Counter(captions.values()), []
    for number in reversed(rows):
        if not _SUMMARY.fullmatch(captions[number]) or counts[captions[number]] > 1:
            break
        closing.append(number)
    above = list(rows.values())[: len(rows) - len(closing)]
    for number in closing if above else ():
        if not as_cases or _summarizes(captions[number], rows[number], above):
            warn(f"{title}: left out row {number}, {captions[number]!r}, as a summary of the rows above it.")
            del rows[number]


def _summarizes(caption: str, cells: list[Any], above: list[list[Any]]) -> bool:
    def number(cell: Any) -> float | None:
        return next(iter(readings(as_label(cell)).values()), None)

    if (statistic := _TYPICAL.get(caption.casefold().rstrip(".:"))) is None:
        return True
    for k, cell in enumerate(cells):
        column = [value for row in above if k < len(row) and (value := number(row[k])) is not None]
        if column and (own := number(cell)) is not None and abs(statistic(column) - own) > _ROUNDING * abs(own):
            return False
    return len(above) > 1


def _caption(cells: list[Any]) -> str:
    return str(next((cell for cell in cells if cell != ""), ""))


def warn(message: str) -> None:
    warnings.warn(message, StoichWarning, stacklevel=5)
