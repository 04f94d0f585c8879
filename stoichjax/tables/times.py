"""Units of time as people spell them, and dates and clock times as numbers in such a unit."""

import re

import numpy as np

from stoichjax.errors import InputError

_DAY = 86_400
_SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3_600,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.25 / 12 * _DAY,
    "year": 365.25 * _DAY,
}
_SHORT = {
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
    "day": ("d",),
    "week": ("w", "wk"),
    "month": ("mo", "mon", "mth"),
    "year": ("a", "y", "yr"),
}
_SPELLINGS = {word: unit for unit, short in _SHORT.items() for word in (unit, *short)}
_SPELLINGS |= {f"{word}s": unit for word, unit in _SPELLINGS.items() if len(word) > 1}


def known_unit(text: str) -> str | None:
    """The full name of a unit of time, such as "hour" for "hrs", or None if `text` is not one."""
    return _SPELLINGS.get(text.strip().casefold().rstrip("."))


def unit_name(text: str) -> str:
    """The full name of a model's unit of time. A model that states none counts in days."""
    if unit := known_unit(text.strip() or "day"):
        return unit
    raise InputError(
        f"Dates and clock times cannot be converted to the model's time_unit {text!r}. "
        f"Make it one of {', '.join(_SECONDS)}, or give the times as numbers."
    )


def unit_in_header(name: str) -> str | None:
    """The unit that a column's name states in brackets, as in "time (h)"."""
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]$", name)
    return known_unit(match[1]) if match else None


def date_text(date: np.datetime64) -> str:
    """As 2024-03-31, or with its time of day as 2024-03-31 14:30:00."""
    return str(date.astype("datetime64[us]").item()).removesuffix(" 00:00:00")


def as_dates(times: list[float], unit: str, origin: np.datetime64) -> np.ndarray:
    """The dates that `in_unit` turned into `times`."""
    return origin + np.round(np.array(times) * (1e6 * _SECONDS[unit_name(unit)])).astype("timedelta64[us]")


def in_unit(times: np.ndarray, unit: str, origin: np.datetime64 | None = None) -> np.ndarray:
    """Times as floats in `unit`. Numbers stay as they are; dates count from `origin`, by default their earliest."""
    if times.dtype.kind == "M":
        times = times - (np.nanmin(times) if origin is None else origin)
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s") / _SECONDS[unit_name(unit)]
    return times
