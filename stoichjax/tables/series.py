"""One quantity against time, from a file: what a model reads as an input."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stoichjax.errors import InputError
from stoichjax.tables.columns import is_missing
from stoichjax.tables.table import Table, open_table
from stoichjax.tables.times import in_unit


class Series(NamedTuple):
    times: np.ndarray  # in order; one that stands twice is a jump
    values: np.ndarray
    origin: np.datetime64 | None  # the date of time 0, if the file has dates
    caveats: list[str]  # what was left out or guessed


def read_series(
    source: Any,
    time: str,
    column: str | list[str] | None,
    time_unit: str,
    reading: Mapping[str, Any] | None = None,
    origin: str | None = None,
) -> Series:
    """The values in `column` and their times in `time_unit`, in order of time and without gaps.

    Args:
        time: The column of numbers, dates or clock times, or two such as "date+time".
        column: A list gives a row of values for each time.
            None asks for the times alone, as those of an event; the values are then zero.
        reading: Options of `read_table`.
        origin: The date of time 0, as in 2024-03-31; by default the earliest in the file.
    """
    columns = [column] if isinstance(column, str) else column or []
    wanted, reading = [time, *columns], dict(reading or {})
    table = open_table(source, wanted, reading)
    table.check_names(wanted)
    clock, every_row = table.find(time), np.arange(len(table.rows))
    with table.gathering():
        times = table.times(clock, every_row, time_unit)
        if column is None:
            values = np.where(np.isnan(times), np.nan, 0.0)[:, None]
        else:
            values = np.column_stack(
                [table.numbers(table.find(c), every_row, "missing" not in reading) for c in columns]
            )
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        for row, k in np.argwhere(np.isnan(values[rows])):
            table.report(rows[row], table.find(columns[k]), "the value is missing. Fill it in or remove the row")
        for row in rows[np.isnan(times[rows])]:
            table.report(row, clock, "the time is missing. Fill it in or remove the row")
    if not rows.size:
        raise InputError(f"{table.title} has no value in the column {column or time!r}.")
    start = None if times.dtype.kind != "M" else np.nanmin(times) if origin is None else np.datetime64(origin, "us")
    times = in_unit(times, time_unit, start)
    is_in_order = bool((np.diff(times[rows]) >= 0).all())
    rows = rows[np.argsort(times[rows], kind="stable")]
    repeated = np.append(False, (np.diff(times[rows]) == 0) & (np.diff(values[rows], axis=0) == 0).all(axis=1))
    caveats = _lost_events(table, rows[repeated], np.flatnonzero(np.isnan(times))) if column is None else []
    rows = rows[~repeated]
    caveats += _jumps(table, clock, rows, times[rows], is_in_order)
    values = values if isinstance(column, list) else values[:, 0]
    return Series(times[rows], values[rows], start, [f"{table.title}: {caveat}" for caveat in caveats])


def _lost_events(table: Table, repeated: np.ndarray, untimed: np.ndarray) -> list[str]:
    caveats = []
    if repeated.size:
        caveats.append(
            f"{repeated.size} row(s) have the same time as an earlier one, the first being row "
            f"{table.rows[repeated.min()]}. The event takes place once at that time. For twice, give two times."
        )
    if filled := [table.rows[k] for k in untimed if not all(is_missing(cells[k]) for cells in table.columns)]:
        caveats.append(f"left out {len(filled)} row(s) with no time, the first being row {filled[0]}.")
    return caveats


def _jumps(table: Table, clock: int, rows: np.ndarray, times: np.ndarray, is_in_order: bool) -> list[str]:
    """Two values at one time are a jump if the rows show which comes first, and there are values on both sides."""
    seconds = np.flatnonzero(np.diff(times) == 0) + 1
    if not seconds.size:
        return []
    if not (is_in_order and seconds[0] > 1 and seconds[-1] < len(times) - 1 and (np.diff(seconds) > 1).all()):
        with table.gathering():
            for k in seconds:
                cause = f"row {table.rows[rows[k - 1]]} has the same time and another value"
                table.report(rows[k], clock, f"{cause}. Keep one value for each time")
    before, after = (table.rows[row] for row in rows[seconds[0] - 1 :][:2])
    return [f"{seconds.size} time(s) have two values, as in rows {before} and {after}. Each is read as a jump."]
