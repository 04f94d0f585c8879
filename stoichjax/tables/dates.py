"""Dates and clock times. All the dates of a column share one order of day and month, and one rule for centuries."""

import datetime
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stoichjax.errors import StoichWarning
from stoichjax.tables.columns import Report, Unreadable, is_missing, is_number, refuse, tidy

ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}  # where year, month, day stand
_PIVOT = 69  # POSIX: two-digit years stand for 1969 to 2068
_FAR_FUTURE = 40  # beside years of the 1900s, a two-digit year from here on is no measurement of the 2000s

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(\d{1,2})(?:st|nd|rd|th|\.)?"
_YEAR = r"(\d{4}|\d\d)"
_WEEKDAY = r"(?:[a-z]+,? )?"
_IN_DIGITS = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})")
_IN_WORDS = {  # with the groups that hold the year, the month and the day
    re.compile(rf"{_WEEKDAY}{_DAY}[ /-]?{_MONTH}[ ,/-]*{_YEAR}", re.I): (3, 2, 1),
    re.compile(rf"{_WEEKDAY}{_MONTH}[ /-]?{_DAY}[ ,/-]+{_YEAR}", re.I): (3, 1, 2),
    re.compile(rf"(\d{{4}})[ /-]?{_MONTH}[ /-]?{_DAY}", re.I): (1, 2, 3),
}
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_TIME_OF_DAY = re.compile(r"[T ,]+(?=\d{1,2}:\d\d)")
_ZONE = re.compile(r"(?:z|utc|gmt|[+-]\d\d?(?::?\d\d)?)$", re.I)
_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(\d{1,7}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?", re.I)


class _Day(NamedTuple):
    """The three fields of a date, as written. `order` is None where the text does not show it."""

    fields: tuple[str, ...]
    order: str | None


def _day(text: str) -> _Day | None:
    if match := _IN_DIGITS.fullmatch(text):
        return None if is_number(text) else _Day(match.group(1, 3, 4), "year-first" if len(match[1]) == 4 else None)
    for pattern, groups in _IN_WORDS.items():
        if match := pattern.fullmatch(text):
            year, month, day = match.group(*groups)
            return _Day((year, str(_MONTHS.index(month.lower()) + 1), day), "year-first")
    return None


def _split(text: str) -> tuple[str, str]:
    """The day, and the time of day."""
    match = _TIME_OF_DAY.search(text)
    return (text[: match.start()], text[match.end() :]) if match else (text, "")


def is_date(cell: Any) -> bool:
    return _day(_split(cell)[0]) is not None if isinstance(cell, str) else isinstance(cell, datetime.date)


def is_clock(cell: Any) -> bool:
    """Whether a cell is a time of day or a duration, such as 8:00 or 36:30:00."""
    return bool(_CLOCK.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, datetime.timedelta)


def is_value(cell: Any) -> bool:
    """Whether a cell is a number, a date or a clock time, in any spelling."""
    return not isinstance(cell, str) or is_number(cell) or is_date(cell) or is_clock(cell)


def from_compact(text: str) -> str | None:
    """20240331 as 2024-03-31."""
    match = _COMPACT.fullmatch(text)
    return "-".join(match.groups()) if match else None


def to_clocks(cells: Mapping[Any, Any], report: Report) -> np.ndarray:
    """Cells, given by row, as timedelta64 with NaT for gaps. Two fields are hours and minutes."""
    for row, cell in cells.items():
        if not (is_clock(cell) or is_missing(cell)):
            report(Unreadable(row, f"{str(cell)[:40]!r} is not a time such as 14:30 or 14:30:05. Correct it"))
    known = {cell: _duration(cell) for cell in set(cells.values())}
    return np.array([known[cell] for cell in cells.values()], "timedelta64[us]")


def _duration(cell: Any) -> np.timedelta64:
    if isinstance(cell, datetime.timedelta):
        return np.timedelta64(round(cell.total_seconds() * 1e6), "us")
    if not (match := _CLOCK.fullmatch(str(cell))):
        return np.timedelta64("NaT", "us")
    days, hours, minutes, seconds = (float(field.replace(",", ".")) for field in match.groups("0")[:4])
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "p")
    return np.timedelta64(round(1e6 * (((days * 24 + hours) * 60 + minutes) * 60 + seconds)), "us")


def to_dates(cells: Mapping[Any, Any], order: str | None, report: Report, column: Iterable[Any] = ()) -> np.ndarray:
    """Cells, given by row, as datetime64 with NaT for gaps. The rest of their `column` helps to settle the rule."""
    written = {cell: _split(cell) for cell in {*cells.values(), *column} if isinstance(cell, str)}
    days = {text: day for text in {text for text, _ in written.values()} if (day := _day(text))}
    calendars = _calendars(days, order)
    calendar, *rivals = calendars.values()
    if order is None:
        _check_not_half_converted(cells, [calendar[text] for text in calendar if days[text].order is None])
    doubts = {text: rival[text] for rival in rivals for text in calendar if rival[text] != calendar[text]}
    clocks: dict[str, np.timedelta64] = {"": np.timedelta64(0, "us")}
    midnights, offsets = [], []
    zoned: dict[bool, Any] = {}  # the first row with a time zone, and the first without
    for row, cell in cells.items():
        text, clock = written.get(cell, ("", ""))
        if text in doubts:
            first, second = (f"{day.item():%d %B %Y}" for day in (calendar[text], doubts[text]))
            cause = f"{cell!r} could be {first} or {second}. Set dates (--dates) to {' or '.join(calendars)}"
            raise Unreadable(row, cause, ambiguous=True)
        try:
            if text in days and text not in calendar:
                raise Unreadable(row, f"{cell!r} is no date in the order of the others. Write dates as 2024-03-31")
            midnight = calendar[text] if text in calendar else _moment(row, cell)
            if clock not in clocks:
                clocks[clock] = _since_midnight(row, clock)
        except Unreadable as problem:
            report(problem)
            midnight, clock = np.datetime64("NaT", "us"), ""
        midnights.append(midnight)
        offsets.append(clocks[clock])
        if not np.isnat(midnight):
            zoned.setdefault(_has_zone(cell, clock), row)
    if len(zoned) > 1:
        message = (
            f"The date {str(cells[zoned[False]])!r} has no time zone, but others beside it have. It is taken for UTC."
        )
        warnings.warn(message, StoichWarning, stacklevel=2)
    return np.array(midnights, "datetime64[us]") + np.array(offsets, "timedelta64[us]")


def to_date(given: object, order: str | None) -> np.datetime64 | None:
    """One date, such as an option gives, or None if it is no date or could be two."""
    cell = tidy(given)
    try:
        date = to_dates({0: from_compact(str(cell)) or cell}, order, refuse)[0]
    except Unreadable:
        return None
    return None if np.isnat(date) else date


def _check_not_half_converted(cells: Mapping[Any, Any], written: list[np.datetime64]) -> None:
    """Excel in another locale turns 01/02/2024 into the wrong date, and leaves 13/02/2024 as text."""
    converted = {row: cell for row, cell in cells.items() if isinstance(cell, datetime.date)}
    if written and (pd.DatetimeIndex(written).day > 12).all() and all(c.day <= 12 for c in converted.values()):
        for row, cell in converted.items():
            if cell.day != cell.month:
                cause = (
                    f"the spreadsheet made this {cell:%d %B %Y} but left other dates as text, so it may have swapped "
                    "day and month. Retype the dates as 2024-03-31; or, if they are right, set dates (--dates)"
                )
                raise Unreadable(row, cause, ambiguous=True)


def _has_zone(cell: Any, clock: str) -> bool:
    return bool(_ZONE.search(clock)) or getattr(cell, "tzinfo", None) is not None


def _moment(row: Any, cell: Any) -> np.datetime64:
    """A cell that is not a date in writing: a gap, or a date from a workbook or a DataFrame."""
    if is_missing(cell):
        return np.datetime64("NaT", "us")
    if not isinstance(cell, datetime.date):
        raise Unreadable(row, f"{str(cell)[:40]!r} is not a date with a day, a month and a year. Write 2024-03-31")
    return pd.Timestamp(cell).to_datetime64().astype("datetime64[us]")  # in UTC, if it has a time zone


def _since_midnight(row: Any, clock: str) -> np.timedelta64:
    """A time of day. One with a time zone is moved to UTC."""
    if is_clock(clock):
        return _duration(clock)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # pandas only warns of a time zone that it drops
            return pd.Timestamp(f"2000-01-01 {clock}").to_datetime64() - np.datetime64("2000-01-01", "us")
    except (ValueError, OverflowError, Warning):
        raise Unreadable(row, f"{clock[:40]!r} is not a time of day. Write 14:30, or 14:30+01:00") from None


def _calendars(days: Mapping[str, _Day], order: str | None) -> dict[str, dict[str, np.datetime64]]:
    """The date of each text, under each order that remains possible."""
    dotted = all(re.match(r"\d+\.", text) for text in days)  # nobody who writes 1.2.2024 means January
    names = [order] if order else [name for name in ORDERS if not (dotted and name == "month-first")]
    calendars = {name: _calendar(days, name) for name in names}
    most = max(map(len, calendars.values()))
    calendars = {name: dates for name, dates in calendars.items() if len(dates) == most}
    spans = {name: np.ptp(list(dates.values())) if dates else 0 for name, dates in calendars.items()}
    # Two-digit years rarely come first: that order is in doubt only where it keeps the dates closer together.
    if "year-first" in spans and any(span <= spans["year-first"] for n, span in spans.items() if n != "year-first"):
        del calendars["year-first"]
    # Orders that each fail on other dates show that the column mixes them, and the first names the stray cells.
    first = next(iter(calendars.values()))
    if any(dates.keys() != first.keys() for dates in calendars.values()):
        return dict.fromkeys(list(calendars)[:1], first)
    return calendars


def _calendar(days: Mapping[str, _Day], order: str) -> dict[str, np.datetime64]:
    """The date of each text that has one under `order`."""
    fields = {text: [day.fields[k] for k in ORDERS[day.order or order]] for text, day in days.items()}
    pivot = _pivot({int(year) for year, _, _ in fields.values() if len(year) == 2})
    dates: dict[str, np.datetime64] = {}
    for text, (year, month, day) in fields.items():
        century = "" if len(year) != 2 else "19" if int(year) >= pivot else "20"
        if len(century + year) == 4 and len(day) <= 2:
            try:
                dates[text] = np.datetime64(datetime.datetime(int(century + year), int(month), int(day)), "us")
            except ValueError:
                continue
    return dates


def _pivot(years: set[int]) -> int:
    """The first two-digit year that belongs to the 1900s. A series that runs through 1969 is not cut there."""
    if max(years, default=0) < _PIVOT or not any(_FAR_FUTURE <= year < _PIVOT for year in years):
        return _PIVOT
    early = sorted(year for year in years if year < _PIVOT)
    gaps = np.diff([max(years) - 100, *early])
    return early[int(gaps.argmax())]
