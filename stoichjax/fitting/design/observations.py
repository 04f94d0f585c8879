"""From a table to series of measurements, with their clock, their starts and what was measured along them."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, unknown
from stoichjax.fitting.design import measurements
from stoichjax.fitting.design.clock import on_one_clock
from stoichjax.fitting.design.initial import Start, absent_states, fixed_of, starts_of
from stoichjax.fitting.design.measurements import Measurements
from stoichjax.fitting.design.series import Grouping, group, natural, rows_labelled, selected, treatment_named
from stoichjax.fitting.design.spec import Spec
from stoichjax.fitting.design.variables import Variables
from stoichjax.models.base import Model, inputs_of
from stoichjax.models.inspect import start_names
from stoichjax.tables.table import Table

__all__ = ["MAX_VALUES", "Observations", "collect", "natural"]

MAX_VALUES = 100_000  # series times the measurements in the longest


@dataclasses.dataclass(frozen=True)
class Observations:
    """Measurements, sorted by series and time, and what the table says of each series."""

    series: np.ndarray  # for each measurement: the number of its series,
    variable: np.ndarray  # its place in `observe`,
    time: np.ndarray
    value: np.ndarray  # its value, or the detection limit if it is censored,
    censored: np.ndarray
    above: np.ndarray  # whether it is censored and lies above that limit,
    spread: np.ndarray  # its known standard deviation on the scale of the link, or 1,
    row: np.ndarray  # and its row in the file
    first_time: np.ndarray  # for each series
    labels: dict[str, list[str]]  # for each column that tells series apart, its label in each series
    settings: dict[str, list[float]]  # for each name in `columns` that is constant along a series, its values
    covariates: dict[str, list[list[list[float]]]]  # for each other one, its times and values in each series
    stepped: list[str]  # those of them that keep each value until the next
    treated: dict[str, list[bool]]  # for each treatment that `init` or `fixed` names, which series it holds
    clock: str  # what the times are: their column's name, or the days since a date
    origin: str | None  # the date of time 0, if there is one

    def label(self, columns: list[str]) -> list[str]:
        """The name of each series under `columns`."""
        return [",".join(self.labels[column][s] for column in columns) for s in range(len(self.first_time))]

    def under(self, treatment: str | None) -> np.ndarray:
        return np.ones(len(self.first_time), bool) if treatment is None else np.array(self.treated[treatment])


def collect(table: Table, spec: Spec, variables: Variables, model: Model) -> Observations:
    """The measurements that `spec` names."""
    table = table if spec.long else table.stacked(list(spec.observe.values()))
    table.check_names(spec.column_names())
    starts, parts = starts_of(model, spec.init), []
    with table.gathering():
        kept = selected(table, spec)
        for name, error in zip(variables.names, variables.errors):
            own = kept & rows_labelled(table, table.find(spec.long[0]), spec.observe[name]) if spec.long else kept
            parts.append(measurements.read_variable(table, spec, np.flatnonzero(own), name, error, model.time_unit))
        parts, t_start, clock, origin = on_one_clock(table, spec, parts, model)
        variable = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        entries = _joined(parts)
        grouping, treated = _grouped(table, spec, entries, starts, model)
    series = grouping.series
    settings, covariates = _columns(table, spec, entries, grouping, model)
    stepped = [name for name, each in inputs_of(model).items() if name in covariates and each.between == "step"]
    first_time = _first_times(table, spec, entries, variable, series, t_start)

    absent = absent_states(
        model, spec, starts, treated, settings, len(first_time), np.ravel(variables.weights.any(axis=0))
    )
    if absent.any():
        entries = _without_phantoms(entries, series, variable, absent, variables)
    for v, (name, error) in enumerate(zip(variables.names, variables.errors)):
        parts[v] = measurements.within_limits(table, spec, entries.only(variable == v), name, error)
    spread = np.concatenate([measurements.spread_of(*each) for each in zip(parts, variables.errors)])
    rows, time, value, side, _ = _joined(parts)
    order = np.lexsort((value, variable, time, series))
    order = order[~np.isnan(value[order])]
    _check_size(series[order], time[order], first_time)
    numbers = np.array([str(row) for row in table.rows])[rows]
    arrays = series, variable, time, value, side != 0, side == measurements.ABOVE, spread, numbers
    by_series = first_time, grouping.labels, settings, covariates, stepped, treated, clock, origin
    return Observations(*(array[order] for array in arrays), *by_series)  # type: ignore[call-arg, arg-type]


def _joined(parts: list[Measurements]) -> Measurements:
    return Measurements(*map(np.concatenate, zip(*parts)))


def _grouped(
    table: Table, spec: Spec, entries: Measurements, starts: list[Start], model: Model
) -> tuple[Grouping, dict[str, list[bool]]]:
    texts = [start.treatment for start in starts] + [each.treatment for each in fixed_of(model, spec.fixed)]
    named = {text: treatment_named(table, spec, text) for text in texts if text}
    treatments = [name for names in spec.by.values() for name in names]
    treatments += [name for treatment in named.values() for name, _ in treatment]
    known = [*_may_vary(model), *start_names(model)]
    for name in spec.columns.keys() - {*known, *(f"{v}.{role}" for v in spec.observe for role in ("factor", "sigma"))}:
        raise unknown("parameter", name, known)
    constant = {column for name, column in spec.columns.items() if name not in _may_vary(model)}
    measured, may_vary = ~np.isnan(entries.value), set(spec.columns.values()) - constant
    found = group(table, spec, entries.rows, entries.time, measured, treatments, may_vary)
    treated = {
        text: np.all([np.array(found.labels[name]) == label for name, label in treatment], axis=0).tolist()
        for text, treatment in named.items()
    }
    return found, treated


def _may_vary(model: Model) -> list[str]:
    return [*model.parameters, *inputs_of(model)]


def _columns(
    table: Table, spec: Spec, entries: Measurements, grouping: Grouping, model: Model
) -> tuple[dict[str, list[float]], dict[str, Any]]:
    """For each name in `columns`, its value in each series, or else its times and values there."""
    settings, covariates = {}, {}
    members = [at for s, at in sorted(pd.Series(entries.rows).groupby(grouping.series).indices.items()) if s >= 0]
    for name, title in spec.columns.items():
        values = table.numbers(column := table.find(title), entries.rows)
        if title in grouping.varying or name in inputs_of(model):
            covariates[name] = [_covariate(table, column, entries.only(at), values[at]) for at in members]
        else:
            settings[name] = [float(values[at][np.isnan(values[at]).argmin()]) for at in members]
    return settings, covariates


def _covariate(table: Table, column: int, entries: Measurements, values: np.ndarray) -> list[list[float]]:
    """The knots of one series."""
    if np.isnan(values).all():
        raise table.fault(entries.rows[0], column, "the series has no value in this column. Fill one in")
    entries, values = entries.only(~np.isnan(values)), values[~np.isnan(values)]
    times, first, place = np.unique(entries.time, return_index=True, return_inverse=True)
    if (clash := values != values[first][place]).any():
        k = clash.argmax()
        cause = f"it is {values[k]:g} here but {values[first][place][k]:g} in another row of the same time and series"
        raise table.fault(entries.rows[k], column, f"{cause}. Say what tells series apart with group (--group)")
    return [times.tolist(), values[first].tolist()]


def _first_times(
    table: Table, spec: Spec, entries: Measurements, variable: np.ndarray, series: np.ndarray, t_start: float | None
) -> np.ndarray:
    if t_start is None:
        return pd.Series(entries.time[series >= 0]).groupby(series[series >= 0]).min().to_numpy()
    if (early := (entries.time < t_start) & ~np.isnan(entries.value)).any():
        k = early.argmax()
        cause = f"its time, {entries.time[k]:g}, is before t_start, {t_start:g}. Start earlier, or remove the row"
        raise table.fault(entries.rows[k], table.find(spec.time[list(spec.observe)[variable[k]]]), cause)
    return np.full(series.max() + 1, t_start)


def _without_phantoms(
    entries: Measurements, series: np.ndarray, variable: np.ndarray, absent: np.ndarray, variables: Variables
) -> Measurements:
    """The zeros that a table has for a species that was never there are no measurements, and would shrink its sigma."""
    present = np.pad(~absent, ((0, 0), (0, len(variables.derived))), constant_values=True)
    never_seen = pd.Series(entries.value).abs().groupby([series, variable]).transform("max").to_numpy() == 0
    phantom = ~(present @ (variables.weights != 0).T)[series, variable] & never_seen
    value = np.where(phantom, np.nan, entries.value)
    for v, name in enumerate(variables.names):
        if np.isnan(value[variable == v]).all():
            raise InputError(f"{name} is absent from every series that is fitted. Leave it out of observe.")
    return entries._replace(value=value)


def _check_size(series: np.ndarray, time: np.ndarray, first_time: np.ndarray) -> None:
    counts = np.bincount(series, minlength=len(first_time))
    if not counts.all():
        raise InputError("A series measures only species that are absent from it. Leave it out with where (--where).")
    if (size := len(first_time) * counts.max()) > MAX_VALUES:
        raise InputError(
            f"The number of series times the measurements in the longest is {size:,}, past the limit of "
            f"{MAX_VALUES:,}. Thin the rows, or select some with where (--where)."
        )
    if not (time > first_time[series]).any():
        raise InputError("No series has more than one time. Check the columns given as time and as group.")
