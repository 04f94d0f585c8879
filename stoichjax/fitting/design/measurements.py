"""The values of one observed variable: their times, their known errors, and what zeros and detection limits mean."""

import warnings
from typing import NamedTuple

import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.fitting.design.spec import Spec
from stoichjax.tables.table import Table

BELOW, ABOVE = -1, 1


class Measurements(NamedTuple):
    rows: np.ndarray  # positions in the table
    time: np.ndarray
    value: np.ndarray  # NaN in a row that has only a time
    side: np.ndarray  # BELOW or ABOVE where the value is a detection limit, and otherwise 0
    sd: np.ndarray  # NaN unless a column gives it

    def only(self, kept: np.ndarray) -> "Measurements":
        return Measurements(*(array[kept] for array in self))


def read_variable(table: Table, spec: Spec, rows: np.ndarray, name: str, error: str, time_unit: str) -> Measurements:
    """Those of `rows` that give the variable a time. Its value may be missing there."""
    column, clock = table.find(spec.long[1] if spec.long else spec.observe[name]), table.find(spec.time[name])
    time, (value, side) = table.times(clock, rows, time_unit), table.censored(column, rows, spec.limit.get(name))

    def refuse(wrong: np.ndarray, cause: str, at: int = column) -> None:
        for k in np.flatnonzero(wrong):
            table.report(rows[k], at, cause.format(value[k]))

    given, sd = ~np.isnan(value), np.full(len(rows), np.nan)
    if not given.any():
        raise InputError(f"{table.title} has no value for {spec.observe[name]!r}. Leave {name} out of observe.")
    refuse(given & np.isnan(time), "the time is missing beside the value {:g}. Fill it in or remove the row", clock)
    if error != "normal":
        refuse(value < 0, f"{{:g}} is negative, which {error} errors rule out. Set error (--error) to normal")
    if error in ("poisson", "negative-binomial"):
        refuse(given & (value != np.round(value)), "{:g} is not a count. Give raw counts, and the volume as factor")
        if name in (*spec.limit, *spec.upper_limit) or side.any():
            raise InputError(f"Counts have no detection limit, but {name} has one. Remove it, or change the error.")
    if name in spec.sd:
        sd = table.numbers(at := table.find(spec.sd[name]), rows)
        refuse(given & ~(sd > 0), "the value {:g} needs a standard deviation above zero. Fill one in", at)
    return Measurements(rows, time, value, side, sd).only(~np.isnan(time))


def within_limits(table: Table, spec: Spec, found: Measurements, name: str, error: str) -> Measurements:
    """With each value beyond a detection limit replaced by it. Under lognormal errors a zero is such a value."""
    value, low, high = found.value, spec.limit.get(name, -np.inf), spec.upper_limit.get(name, np.inf)
    if error == "lognormal":
        if least := [limit for limit in (low, high) if -np.inf < limit <= 0]:
            raise InputError(f"The limit of {name} must be positive under lognormal errors, but is {least[0]:g}.")
        if name not in spec.limit and (zeros := value == 0).any():
            if not (value > 0).any():
                column = table.find(spec.long[1] if spec.long else spec.observe[name])
                raise table.fault(found.rows[0], column, "every value is zero. Give the detection limit (--limit)")
            low = value[value > 0].min()
            warnings.warn(
                f"{spec.observe[name]!r} has {zeros.sum()} zero(s). They count as censored: somewhere below {low:g}, "
                f"its least positive value. Set the true detection limit with limit (--limit {name}=VALUE).",
                StoichWarning,
                stacklevel=2,
            )
    # An instrument that saturates reports its upper limit itself.
    side = np.where(value < low, BELOW, np.where((value >= high) & (found.side != BELOW), ABOVE, found.side))
    return found._replace(
        value=np.where(found.side == ABOVE, np.maximum(value, low), np.clip(value, low, high)), side=side
    )


def spread_of(found: Measurements, error: str) -> np.ndarray:
    """Each known standard deviation on the scale of the link, and 1 where there is none."""
    sd = np.sqrt(np.log1p((found.sd / found.value) ** 2)) if error == "lognormal" else found.sd
    return np.where(np.isnan(sd), 1.0, sd)
