"""The one clock of a fit, on which the samples, `t_start`, and the model's inputs and events all lie."""

import warnings
from typing import NamedTuple

import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.fitting.design.measurements import Measurements
from stoichjax.fitting.design.spec import Spec
from stoichjax.models.base import Model
from stoichjax.models.text.model import movable_tables, undated_times
from stoichjax.models.timing import clock_of
from stoichjax.tables.dates import to_date
from stoichjax.tables.table import Table
from stoichjax.tables.times import date_text, in_unit, unit_name

_MEND = "To choose the date of time 0, give origin beside the file in the model."


class Timed(NamedTuple):
    parts: list[Measurements]  # with their times as numbers
    t_start: float | None
    clock: str  # what those numbers are, in words
    origin: str | None  # the date of time 0


def on_one_clock(table: Table, spec: Spec, parts: list[Measurements], model: Model) -> Timed:
    """Dates count from the origin that the model states, or else from the first in the whole table."""
    own, unit, columns = clock_of(model), model.time_unit, list(dict.fromkeys(spec.time.values()))
    clock, origin = ", ".join(columns), own.origin if own else None
    if any(dated := [part.time.dtype.kind == "M" for part in parts]):
        if not all(dated):
            raise InputError(f"The time columns of {table.title} must all hold dates or all hold numbers.")
        if origin is None or movable_tables(model):
            origin = date_text(min(table.earliest(table.find(column)) for column in columns))
        if own and origin != own.origin and (undated := undated_times(model)):
            _warn(
                f"In this fit time 0 is {origin}, the first date of the samples, and not {own.origin}, that of the "
                f"model's tables. This sets the dates of {', '.join(undated)}. {_MEND}"
            )
        clock = f"{unit_name(unit)}s since {origin}"
    else:
        if set(movable_tables(model)) - spec.columns.keys():
            _warn(f"The samples have no dates, so their time 0 is taken for {origin}, the model's first date. {_MEND}")
        clock += f", in {unit_name(unit)}s" if any(part.time.dtype.kind == "m" for part in parts) else ""
        clock += f", from {origin}" if origin else ""
    zero = None if origin is None else np.datetime64(origin, "us")
    numbered = [part._replace(time=in_unit(part.time, unit, zero)) for part in parts]
    return Timed(numbered, _t_start(spec, unit, zero), clock, origin)


def _t_start(spec: Spec, unit: str, zero: np.datetime64 | None) -> float | None:
    if not isinstance(spec.t_start, str):
        return spec.t_start
    if zero is None or (date := to_date(spec.t_start, spec.reading.get("dates"))) is None:
        raise InputError(
            f"t_start must be a number, or a date such as 2024-03-31 if the times are dates, but is {spec.t_start!r}."
        )
    return float(in_unit(np.array([date]), unit, zero)[0])


def _warn(message: str) -> None:
    warnings.warn(message, StoichWarning, stacklevel=2)
