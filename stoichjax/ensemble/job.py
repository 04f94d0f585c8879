"""What a sweep computes for each cell, and the fields in which it reports it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis import implicit
from stoichjax.analysis.path_slopes import path_slopes
from stoichjax.analysis.sensitivity import quantity_index
from stoichjax.analysis.watched import by_column, on_attractors
from stoichjax.ensemble.basins import basins
from stoichjax.ensemble.exponents import exponents
from stoichjax.ensemble.invaders import Invader
from stoichjax.ensemble.lanes import settle_all
from stoichjax.errors import InputError
from stoichjax.models import watching
from stoichjax.models.base import Model, state_variables, states_of
from stoichjax.models.declarations import declared_parameters
from stoichjax.models.indices import Variable, as_arrays
from stoichjax.models.inspect import by_element, start_names, unpack
from stoichjax.models.methods import is_large
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.models.watching import classified_by, columns_of, watched_for
from stoichjax.results import described, flags
from stoichjax.runtime import float64
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.invader import invader_growth
from stoichjax.solve.settle.irregular import MOTIONS, REASONS
from stoichjax.solve.settle.measure import Settled
from stoichjax.solve.settle.member import (
    CYCLE,
    FAILED,
    INFEASIBLE,
    OUTCOMES,
)
from stoichjax.solve.settle.rhythm import has_rhythms, peak_intervals
from stoichjax.solve.settle.stages import AttractorResult, attractors, has_settled, retries, take

NO_CODE = -1  # in a field of codes: no value. In `outcome`: not computed yet.

Fields = dict[str, np.ndarray]


class Field(NamedTuple):
    blank: np.generic  # the value of a cell that has none; it sets the type
    attrs: dict[str, Any]
    variable: Variable = Variable("")  # it has an axis for each of its indices


def rows_of(model: Model, start: tuple[float, ...], cells: Mapping[str, np.ndarray], precision: str) -> np.ndarray:
    """A row for each cell: its parameters, then its start. `cells` has the values that differ from the model's."""
    defaults, cells = (
        dict(model.parameters) | dict(zip(start_names(model), start, strict=True)),
        by_element(model, cells),
    )
    if precision == "float32":
        _check_range(model, defaults | {name: cells[name] for name in defaults.keys() & cells.keys()})
    rows = np.tile(np.array([*defaults.values()], precision), (len(next(iter(cells.values()))), 1))
    for column, name in zip(rows.T, defaults):
        if name in cells:
            column[:] = cells[name]
    return rows


def put_elements(found: Fields, name: str, variables: Sequence[Variable], values: np.ndarray, which: Any) -> None:
    """Fill those of the fields that exist for some cells, from a row for each cell and a column for each element."""
    parts = np.split(values, np.cumsum([each.size for each in variables]), axis=1)
    for each, part in zip(variables, parts):
        if name.format(each.name) in found:
            found[name.format(each.name)][which] = part.reshape(len(part), *each.shape)


def elements_of(model: Model, found: Fields, name: str) -> np.ndarray:
    """The converse, for a field such as "{}_mean" that each state has."""
    fields = (found[name.format(each.name)] for each in state_variables(model))
    return np.hstack([field.reshape(len(field), -1) for field in fields])


def _check_range(model: Model, values: Mapping[str, Any]) -> None:
    """Refuse what float32 would make infinite, and a start that it would make zero."""
    limits, starts = np.finfo(np.float32), start_names(model)
    for name, sizes in ((name, np.abs(np.atleast_1d(each))) for name, each in values.items()):
        lost = np.isfinite(sizes) & (sizes > limits.max) | (sizes > 0) & (sizes < limits.tiny) & (name in starts)
        if lost.any():
            raise InputError(f"{name} = {sizes[lost][0]:g} is out of float32's range. Use float64, or other units.")


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a worker needs, besides its cells."""

    model: Model
    start: tuple[float, ...]
    settings: Settings
    precision: str = "float64"
    sensitivity: str | None = None
    lyapunov: bool = False
    starts: int = 0  # how many to spread over the domain in each cell, its own among them
    invader: Invader | None = None
    watched: tuple[str, ...] = ()
    verdicts_only: bool = False  # as for the further starts of a cell

    def fields(self) -> dict[str, Field]:
        model, nan, no_code = self.model, np.dtype(self.precision).type(np.nan), np.int8(NO_CODE)
        found = {
            "outcome": Field(no_code, flags(OUTCOMES)),
            "period": Field(nan, described("", model.time_unit)),
        }
        elements, states = states_of(model), state_variables(model)
        units = {each: elements[each.elements[0]].units for each in states}
        for each in states:
            found |= {f"{each.name}_{k}": Field(nan, described("", units[each]), each) for k in ("min", "max", "mean")}
            found[f"{each.name}_persists"] = Field(np.False_, {}, each)
        for name in classified_by(model):
            found[f"{name}_min"] = Field(nan, described("", model.derived_units.get(name, "")))
        for name in model.classify(
            {name: np.full((0, *each.variable.shape), each.blank) for name, each in found.items()}
        ):
            found[name] = Field(no_code, flags(model.categories[name]))
        for each in declared_parameters(model) if self.sensitivity else ():
            about = described(f"index of {self.sensitivity} to {each.name}", "")
            found[f"sensitivity_{each.name}"] = Field(nan, about, each)
        if self.lyapunov:
            found["lyapunov"] = Field(nan, described("largest Lyapunov exponent", f"1/{model.time_unit or 'time'}"))
        for each, adds_up in zip(states, as_arrays(states, accumulators(model))):
            per_time = f"{units[each]}/{model.time_unit}" if units[each] and model.time_unit else ""
            about = described(f"mean gain of {each.name}", per_time)
            found |= {f"{each.name}_rate": Field(nan, about, each)} if adds_up.any() else {}
        found["reason"] = Field(no_code, flags(REASONS))
        if self.starts:
            found["attractors"] = Field(np.int16(0), described(f"attractors that {self.starts} starts reach", ""))
            for each in states:
                about = described(f"share of starts from which {each.name} persists", "")
                found[f"{each.name}_basin"] = Field(nan, about, each)
        if self.invader:
            meanings = f"growth of {self.invader.name} when rare", "its standard error"
            for name, meaning in zip(self.invader.fields, meanings):
                found[name] = Field(nan, described(meaning, f"1/{model.time_unit or 'time'}"))
        if has_rhythms(model, self.settings):
            found["peak_interval"] = Field(nan, described("mean time between major peaks", model.time_unit))
        for column in columns_of(model, self.watched):
            for name in map(column.name, column.kinds):
                if name in found and column.source not in classified_by(model):
                    raise InputError(f"A sweep has a field {name} already, so {column.source} needs another name.")
                found[name] = Field(nan, described(*watching.about(model, column)), column.variable)
        return found

    def rows(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        return rows_of(self.model, self.start, cells, self.precision)

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
        with float64(), jax.enable_x64(self.precision == "float64"):
            rows = self.rows(cells)
            found = self._compute(rows, self.settings, engine)
            if self.starts:
                settle = functools.partial(self.verdicts, engine)
                found |= basins(engine, self.model, self.settings, rows, self.starts, settle, self.invader)
            return found

    def verdicts(self, engine: Engine, rows: np.ndarray) -> Fields:
        """The fields that every sweep has, with nothing that was asked for besides."""
        plain = Job(self.model, self.start, self.settings, self.precision, verdicts_only=True)
        return plain._compute(rows, self.settings, engine)

    def _compute(self, rows: np.ndarray, settings: Settings, engine: Engine) -> Fields:
        found = {name: np.full((len(rows), *each.variable.shape), each.blank) for name, each in self.fields().items()}
        result = attractors(engine, self.model, settings, rows, functools.partial(settle_all, engine))
        batch = _Batch(engine, self.model, settings, rows, result, found)
        batch.describe()
        if self.sensitivity:
            batch.differentiate(self.sensitivity)
        if self.lyapunov:
            found["lyapunov"][:] = exponents(engine, self.model, settings, rows, result)
        if self.invader:
            (rate, error), face = self.invader.fields, self.invader.face(self.model)
            found[rate][:], found[error][:] = invader_growth(engine, self.model, settings, rows, result, face)
        if "peak_interval" in found and not self.verdicts_only:
            found["peak_interval"][:] = peak_intervals(engine, self.model, settings, rows, result)
        if self.watched:
            batch.watch(self.watched)
        for again, others in retries(self.model, settings, rows, result):
            for name, column in self._compute(rows[again], others, engine).items():
                found[name][again] = column
        return found


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Members whose attractors are known, and the steps that fill their fields in `found`."""

    engine: Engine
    model: Model
    settings: Settings
    rows: np.ndarray
    result: AttractorResult
    found: Fields

    @property
    def settled(self) -> np.ndarray:
        return has_settled(self.result.settled.outcome)

    def describe(self) -> None:
        """The verdict, each state's extremes, mean and persistence, the rates of what adds up, and the classes."""
        model, result, found, settled = self.model, self.result, self.found, self.settled
        found["outcome"][:], found["reason"][:], found["period"][:] = result.outcome, result.reason, result.period
        has_values = settled | np.isin(result.reason, MOTIONS)
        has_run = (found["outcome"] != INFEASIBLE) & (found["outcome"] != FAILED)
        adds_up, n = accumulators(model), len(model.states)
        columns = {"min": result.low[:, :n], "max": result.high, "mean": result.mean}
        if adds_up.any():
            columns = {kind: np.where(adds_up & ~result.totalled, np.nan, values) for kind, values in columns.items()}
            columns["rate"] = np.where(has_values[:, None] & adds_up, result.rates, np.nan)
        alive = np.where(adds_up, columns["max"] != 0, ~(result.settled.orbit.gone & has_values[:, None]))
        columns["persists"] = has_run[:, None] & (alive | signed_states(model))
        for kind, values in columns.items():
            put_elements(found, f"{{}}_{kind}", state_variables(model), values, slice(None))
        for name, values in zip(classified_by(model), result.low[:, len(model.states) :].T):
            found[f"{name}_min"][:] = values
        for name, codes in model.classify(found).items():
            found[name] = np.where(settled, codes, NO_CODE).astype(np.int8)

    def watch(self, watched: tuple[str, ...]) -> None:
        which, levels = on_attractors(self.engine, self.model, self.settings, watched, self.rows, self.result)
        for column, kind, values in by_column(self.model, watched, levels):
            self.found[column.name(kind)][which] = values.reshape(len(which), *column.variable.shape)

    def differentiate(self, of: str) -> None:
        k, outcome = quantity_index(self.model, of), self.found["outcome"]
        which = np.flatnonzero(outcome == CYCLE if of == "period" else self.settled)
        if not len(which):
            return
        which = which[np.argsort(outcome[which], kind="stable")]  # like ones side by side, as lanes wait for each other
        rows, reached = take((self.rows, self.result.settled), which)
        settings = dataclasses.replace(self.settings, watched=watched_for(self.model, of))
        if is_large(self.model):
            values, by_path = np.empty((len(which), len(self.model.parameters))), which >= 0
            growing = accumulators(self.model) & ~self.result.totalled[which]
        else:
            results = self.engine.map(indices, self.model, settings, rows, reached, shared=(k,))
            values, by_path, growing = map(np.array, results)
        if by_path.any():
            rows, reached = take((rows, reached), by_path)
            value, slopes = path_slopes(self.engine, self.model, settings, k, rows, reached, growing[by_path])
            values[by_path] = slopes * rows[:, : values.shape[1]] / np.where(value == 0, np.nan, value)[:, None]
        put_elements(self.found, "sensitivity_{}", list(declared_parameters(self.model)), values, which)


def indices(model: Model, settings: Settings, k: int, row: Array, reached: Settled) -> tuple[Array, Array, Array]:
    """The index of quantity `k` to every parameter; whether that takes the path instead; what keeps growing."""
    model, start = unpack(model, row)
    # The steps are chosen for the orbit, whose derivatives are a little less accurate.
    rtol = jnp.maximum(reached.tolerance / 10, precision_of(row).tightest)
    found = implicit.at_attractor(model, settings, start, reached, rtol)
    count = len(model.parameters)
    index = jnp.where(found.values[k] == 0, jnp.nan, found.slopes[k, :count] * row[:count] / found.values[k])
    return index, found.by_path[k], found.growing
