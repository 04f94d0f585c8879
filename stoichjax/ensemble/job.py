"""What a sweep computes for each cell, and the fields in which it reports it."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis import implicit
from stoichjax.analysis.path_slopes import path_slopes
from stoichjax.analysis.sensitivity import quantity_index
from stoichjax.ensemble.basins import basins
from stoichjax.ensemble.lanes import settle_all
from stoichjax.models.base import Model, states_of
from stoichjax.models.inspect import start_names, unpack
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.models.symbolic import equations
from stoichjax.results import described, flags
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import RUN_OUT, decode, field, floor_of, floored
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.irregular import BUDGET, MOTIONS, REASONS
from stoichjax.solve.settle.lyapunov import largest_exponent
from stoichjax.solve.settle.measure import Settled, measure
from stoichjax.solve.settle.member import (
    CYCLE,
    EQUILIBRIUM,
    FAILED,
    INFEASIBLE,
    OUTCOMES,
    RUNNING,
    UNRESOLVED,
)
from stoichjax.solve.settle.stages import AttractorResult, fates, take

NO_CODE = -1  # in a field of codes: no value. In `outcome`: not computed yet.

Fields = dict[str, np.ndarray]


class Field(NamedTuple):
    blank: np.generic  # the value of a cell that has none; it sets the type
    attrs: dict[str, Any]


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

    def fields(self) -> dict[str, Field]:
        model, nan, no_code = self.model, np.dtype(self.precision).type(np.nan), np.int8(NO_CODE)
        found = {
            "outcome": Field(no_code, flags(OUTCOMES)),
            "period": Field(nan, described("", model.time_unit)),
        }
        for name, state in states_of(model).items():
            found |= {f"{name}_{kind}": Field(nan, described("", state.units)) for kind in ("min", "max", "mean")}
            found[f"{name}_persists"] = Field(np.False_, {})
        for name in model.watched:
            found[f"{name}_min"] = Field(nan, described("", model.derived_units.get(name, "")))
        for name in model.classify({name: np.full(0, each.blank) for name, each in found.items()}):
            found[name] = Field(no_code, flags(model.categories[name]))
        for name in model.parameters if self.sensitivity else ():
            found[f"sensitivity_{name}"] = Field(nan, described(f"index of {self.sensitivity} to {name}", ""))
        if self.lyapunov:
            found["lyapunov"] = Field(nan, described("largest Lyapunov exponent", f"1/{model.time_unit or 'time'}"))
        for (name, state), adds_up in zip(states_of(model).items(), accumulators(model)):
            units = f"{state.units}/{model.time_unit}" if state.units and model.time_unit else ""
            found |= {f"{name}_rate": Field(nan, described(f"mean gain of {name}", units))} if adds_up else {}
        found["reason"] = Field(no_code, flags(REASONS))
        if self.starts:
            found["attractors"] = Field(np.int16(0), described(f"attractors that {self.starts} starts reach", ""))
            for name in model.states:
                found[f"{name}_basin"] = Field(nan, described(f"share of starts from which {name} persists", ""))
        return found

    def rows(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row for each cell: its parameters, then its start."""
        parameters, aliases = self.model.parameters, {state: name for name, state in start_names(self.model).items()}
        columns: list[Any] = [cells.get(name, value) for name, value in parameters.items()]
        columns += [cells.get(aliases.get(state, ""), value) for state, value in zip(self.model.states, self.start)]
        return np.stack(np.broadcast_arrays(*columns), axis=1).astype(self.precision)

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
        with float64(), jax.enable_x64(self.precision == "float64"):
            rows = self.rows(cells)
            found = self._compute(rows, self.settings, engine)
            if self.starts:
                plain = Job(self.model, self.start, self.settings, self.precision)
                settle = functools.partial(plain._compute, settings=self.settings, engine=engine)
                found |= basins(engine, self.model, self.settings, rows, found, self.starts, settle)
            return found

    def _compute(self, rows: np.ndarray, settings: Settings, engine: Engine) -> Fields:
        found = {name: np.full(len(rows), each.blank) for name, each in self.fields().items()}
        fate = fates(engine, self.model, settings, rows, functools.partial(settle_all, engine))
        batch = _Batch(engine, self.model, settings, rows, fate, found)
        batch.measure_attractors()
        batch.describe_states()
        if self.sensitivity:
            batch.differentiate(self.sensitivity)
        if self.lyapunov:
            batch.find_exponents()
        stiff = found["outcome"] == RUNNING
        if stiff.any():
            for name, column in self._compute(rows[stiff], settings.stiffened(), engine).items():
                found[name][stiff] = column
        return found


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Members whose fate is known, and the steps that fill their fields in `found`."""

    engine: Engine
    model: Model
    settings: Settings
    rows: np.ndarray
    fate: AttractorResult
    found: Fields

    @property
    def settled(self) -> np.ndarray:
        return np.isin(self.found["outcome"], (CYCLE, EQUILIBRIUM))

    def each(self, chosen: np.ndarray, function: Any, *shared: Any) -> tuple[np.ndarray, Any]:
        """Run a function on some members. Like ones go side by side, as lanes wait for each other."""
        which = np.flatnonzero(chosen)
        if not len(which):
            return which, None
        which = which[np.argsort(self.fate.settled.outcome[which], kind="stable")]
        arguments = take((self.rows, self.fate.settled), which)
        return which, self.engine.map(function, self.model, self.settings, *arguments, shared=shared)

    def measure_attractors(self) -> None:
        outcome, reached = self.found["outcome"], self.fate.settled
        outcome[:] = reached.outcome
        which, summary = self.each(self.settled, summarize)
        if len(which):
            outcome[which], reached.orbit.peaks[which], values = summary
            for name, column in values.items():
                self.found[name][which] = column
        unexplained = (outcome == UNRESOLVED) & (self.fate.reason == NO_CODE)
        self.found["reason"][:] = np.where(unexplained, BUDGET, self.fate.reason)

    def describe_states(self) -> None:
        """Persistence, the estimates of what does not settle, the rates of what adds up, and the model's classes."""
        model, fate, found, settled = self.model, self.fate, self.found, self.settled
        estimated = np.isin(fate.reason, MOTIONS)
        has_run = ~np.isin(found["outcome"], (INFEASIBLE, FAILED))
        states = zip(model.states, signed_states(model), accumulators(model))
        for i, (name, signed, adds_up) in enumerate(states):
            for kind, estimates in zip(("min", "max", "mean"), fate.estimates[estimated, :, i].T):
                found[f"{name}_{kind}"][estimated] = estimates
                if adds_up:
                    found[f"{name}_{kind}"][~fate.totalled[:, i]] = np.nan
            alive = found[f"{name}_max"] != 0 if adds_up else ~fate.settled.orbit.gone[:, i]
            found[f"{name}_persists"] = has_run & (signed | alive)
            if adds_up:
                found[f"{name}_rate"][settled | estimated] = fate.rates[settled | estimated, i]
        for name, codes in model.classify(found).items():
            found[name] = np.where(settled, codes, NO_CODE).astype(np.int8)

    def differentiate(self, of: str) -> None:
        k = quantity_index(self.model, of)
        which, results = self.each(self.found["outcome"] == CYCLE if of == "period" else self.settled, indices, k)
        if not len(which):
            return
        values, by_path, growing = map(np.array, results)
        if by_path.any():
            rows, reached = take((self.rows, self.fate.settled), which[by_path])
            value, slopes = path_slopes(self.engine, self.model, self.settings, k, rows, reached, growing[by_path])
            values[by_path] = slopes * rows[:, : values.shape[1]] / np.where(value == 0, np.nan, value)[:, None]
        for name, column in zip(self.model.parameters, values.T):
            self.found[f"sensitivity_{name}"][which] = column

    def find_exponents(self) -> None:
        outcome, exponents, forced = self.found["outcome"], self.found["lyapunov"], self.settings.forced
        exponents[outcome == CYCLE] = 0.0
        which, values = self.each((outcome == UNRESOLVED) | (self.settled & forced), _exponent)
        exponents[which] = values
        which, values = self.each((outcome == EQUILIBRIUM) & (not forced), _linearization)
        if len(which):
            exponents[which] = np.linalg.eigvals(values).real.max(axis=1)


def summarize(model: Model, settings: Settings, row: Array, reached: Settled) -> tuple[Array, Array, dict[str, Array]]:
    """A settled member's final outcome, the peaks in its least period, and its numeric fields.

    This last period is also a check: an orbit that does not close is unresolved, whatever its laps suggested.
    """
    (model, _), orbit, limits = unpack(model, row), reached.orbit, precision_of(row)
    n, dead = len(orbit.z), orbit.gone & ~accumulators(model)
    # Under a sharp pulse, steps that are accurate enough are still too long for the cubics that find the extremes.
    rtol = jnp.maximum(reached.tolerance / 30, limits.tightest) if settings.forced else reached.tolerance
    found = measure(model, orbit, settings, rtol, limits.closure)
    state = jnp.where(dead, 0, jnp.stack(decode(model, tuple(orbit.z), tuple(orbit.logged))))
    derived = equations.derived(model, jnp.zeros_like(row[0]), floored(model, tuple(state))) if model.watched else {}
    outcome = jnp.where((reached.outcome == CYCLE) & ~(found.gap <= limits.closure), UNRESOLVED, reached.outcome)
    if settings.forced:
        size = orbit.sizes(found.low[:n], found.high)
        at_rest = jnp.all(orbit.gone | (found.high - found.low[:n] <= limits.still * size))
        outcome = jnp.where((outcome == CYCLE) & at_rest, EQUILIBRIUM, outcome)

    def value(on_cycle: Array, at_rest: Any) -> Array:
        return jnp.where(outcome == CYCLE, on_cycle, jnp.where(outcome == EQUILIBRIUM, at_rest, jnp.nan))

    values = {"period": value(found.period, jnp.nan)}
    for i, name in enumerate(model.states):
        for kind, of_cycle in (("min", found.low), ("max", found.high), ("mean", found.mean)):
            values[f"{name}_{kind}"] = value(jnp.where(dead[i], 0, of_cycle[i]), state[i])
    values |= {f"{name}_min": value(found.low[n + i], derived[name]) for i, name in enumerate(model.watched)}
    return outcome, found.peaks, values


def indices(model: Model, settings: Settings, k: int, row: Array, reached: Settled) -> tuple[Array, Array, Array]:
    """The index of quantity `k` to every parameter; whether that takes the path instead; what keeps growing."""
    model, start = unpack(model, row)
    # The steps are chosen for the orbit, whose derivatives are a little less accurate.
    rtol = jnp.maximum(reached.tolerance / 10, precision_of(row).tightest)
    found = implicit.at_attractor(model, settings, start, reached, rtol)
    count = len(model.parameters)
    index = jnp.where(found.values[k] == 0, jnp.nan, found.slopes[k, :count] * row[:count] / found.values[k])
    return index, found.by_path[k], found.growing


def _exponent(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    return largest_exponent(unpack(model, row)[0], reached.orbit, settings)


def _linearization(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    """A matrix similar to the Jacobian at an equilibrium. A species that never was there gets a very negative entry."""
    (model, _), orbit = unpack(model, row), reached.orbit

    def rates(z: Array) -> Array:
        return jnp.stack(field(model, jnp.zeros_like(z[0]), tuple(z), tuple(orbit.logged)))

    # A species that has run out counts by its decline when rare, unless it would grow, or falls infinitely fast.
    out, floor = orbit.logged & (orbit.z < RUN_OUT / 2), floor_of(row)
    z = jnp.where(out, math.log(floor) + 1, orbit.z)
    growth = jnp.where(orbit.logged, rates(z), 0)
    matrix = jax.jacfwd(rates)(z) + jnp.diag(growth)
    there = (orbit.logged | jnp.array(signed_states(model))) & ~accumulators(model)
    there &= ~out | ((growth < 0) & (growth > -(floor**-0.1)))
    matrix = jnp.where(there[:, None] & there, matrix, 0)
    return jnp.where(there[:, None] & there, matrix, -2 * len(there) * jnp.max(jnp.abs(matrix)) * jnp.eye(len(there)))
