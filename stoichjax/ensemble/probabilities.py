"""A sweep with drawn parameters: how probable each outcome is in each cell."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.display.progress import progress_bar
from stoichjax.ensemble.chunks import Execution, compute_chunks, missing_chunks
from stoichjax.ensemble.grid import Chunk
from stoichjax.ensemble.job import Field, Fields, Job
from stoichjax.ensemble.layout import Layout
from stoichjax.ensemble.ranges import MAX_RUNS
from stoichjax.ensemble.series.draws import Draws, make_draws
from stoichjax.errors import InputError, StoichWarning, flat_numbers, whole
from stoichjax.models.inspect import by_element, start_names
from stoichjax.results import described
from stoichjax.solve.coordinates import has_zeros
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.irregular import MOTIONS
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM, OUTCOMES

MEMBERS, MAX_MEMBERS, MAX_QUANTILES = 200, 100_000, 101
_MAX_BYTES_IN_MEMORY = 2 * 10**9
_AT_ONCE = 2**17  # members of all cells, whatever size of chunk is asked for
_OUTCOMES = {
    "equilibrium_probability": "probability of an equilibrium",
    "cycle_probability": "probability of a cycle",
    "irregular_probability": "probability of irregular motion",
    "unknown_probability": "share of draws with no verdict",
}


@dataclasses.dataclass(frozen=True)
class DrawnJob:
    """A sweep's job for every member of each cell. Only the summaries leave the worker."""

    plain: Job
    draws: Draws
    members: int
    levels: tuple[float, ...]  # of the quantiles

    @property
    def settings(self) -> Settings:
        return self.plain.settings

    def fields(self) -> dict[str, Field]:
        own = self.plain.fields()
        found = {"outcome": own["outcome"]}
        found |= {name: Field(np.float64(np.nan), described(words, "")) for name, words in _OUTCOMES.items()}
        for name in self._persistence():
            if (probability := name.replace("_persists", "_probability")) in found:
                raise InputError(f"The result has its own use for the name {probability}. Rename that state.")
            words = f"probability that {name.replace('_persists', '')} persists"
            found[probability] = Field(np.float64(np.nan), described(words, ""), own[name].variable)
        return found | {name: own[name] for name in self.numbers()}

    def numbers(self) -> list[str]:
        """The fields that have quantiles."""
        return [name for name, each in self.plain.fields().items() if self.levels and each.blank.dtype.kind == "f"]

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
        count, step = len(next(iter(cells.values()))), max(_AT_ONCE // self.members, 1)
        drawn, parts = self.draws.at(np.arange(self.members)), []
        for at in range(0, count, step):
            rows = {name: np.repeat(values[at : at + step], self.members) for name, values in cells.items()}
            rows |= {name: np.tile(values, min(step, count - at)) for name, values in drawn.items()}
            found = self.plain.compute(rows, engine)
            by_cell = {name: values.reshape(-1, self.members, *values.shape[1:]) for name, values in found.items()}
            parts.append(self._summary(by_cell))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _persistence(self) -> list[str]:
        return [name for name, each in self.plain.fields().items() if "_persists" in name and each.blank.dtype == bool]

    def _summary(self, found: Fields) -> Fields:
        outcome = found["outcome"]
        kinds = [outcome == EQUILIBRIUM, outcome == CYCLE, np.isin(found["reason"], MOTIONS)]
        known = np.any(kinds, axis=0)
        summary = {name: members.mean(axis=1) for name, members in zip(_OUTCOMES, [*kinds, ~known])}
        summary["outcome"] = np.argmax([(outcome == k).sum(axis=1) for k in range(len(OUTCOMES))], 0).astype(np.int8)
        for name in self._persistence():
            summary[name.replace("_persists", "_probability")] = (found[name].T & known.T).T.mean(axis=1)
        return summary | {name: quantiles_of(found[name], self.levels) for name in self.numbers()}


def quantiles_of(values: np.ndarray, levels: Any) -> np.ndarray:
    """Along axis 1, among the entries that are not NaN. `numpy.nanquantile` would loop over the rows in Python."""
    ordered, last = np.sort(values, axis=1), np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0)
    place = last * np.reshape(levels, (-1, *[1] * (values.ndim - 2)))
    low, high = (np.take_along_axis(ordered, end(place).astype(int), axis=1) for end in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + place % 1 * (high - low)).astype(values.dtype)


def probabilities(
    job: Job, layout: Layout, execution: Execution, draw: Any, treatment: Any, members: Any, seed: Any, quantiles: Any
) -> xr.Dataset:
    """What `sweep` returns if it is given `draw`, in place of the result that `layout` describes."""
    grid, seed = layout.grid, whole("seed", seed, 0, 2**32 - 1)
    members = whole("members", MEMBERS if members is None else members, 1, MAX_MEMBERS)
    if job.starts or layout.frame.attrs["refined"]:
        raise InputError("A sweep with draws takes neither probes (--probes) nor refine (--refine). Leave them out.")
    if (runs := grid.size * members) > MAX_RUNS:
        raise InputError(f"The cells have {runs:,} members in all, past the limit of {MAX_RUNS:,}. Use fewer.")
    draws = make_draws(job.model, job.start, draw, treatment, grid.values, members, seed)
    if not draws.names:
        raise InputError("Nothing is drawn, so all members are alike. Draw a name that is not varied (--draw).")
    starts = by_element(job.model, draws.at(np.arange(members)))
    zeros = has_zeros(job.model, [starts.get(name, 1.0) for name in start_names(job.model)])
    settings = dataclasses.replace(job.settings, zeros=job.settings.zeros or zeros).for_members(runs)
    drawn = DrawnJob(dataclasses.replace(job, settings=settings), draws, members, _levels(quantiles))
    layout, unknown = _layout(drawn, layout), []
    if execution.store is None and layout.bytes > _MAX_BYTES_IN_MEMORY:
        raise InputError(f"The result would take {layout.bytes / 1e9:,.1f} GB. Stream it to a store: --out map.zarr.")
    with execution.workers(runs, len(job.model.states)) as workers:
        shape = grid.chunk_shape(execution.chunk_cells(workers, grid.size, members))
        with execution.sink(layout, shape) as sink:

            def write(chunk: Chunk, found: Fields, engines: set[str]) -> None:
                sink.write(chunk, found, engines)
                unknown.append(found["unknown_probability"].sum() * members)

            missing, done = missing_chunks(layout, sink)
            with progress_bar(execution.progress, "Sweeping", grid.size, done) as advance:
                compute_chunks(drawn, missing, grid.cells, workers, write, advance)
            result = sink.result()
    if lost := round(sum(unknown)):
        warnings.warn(
            f"{lost:,} of {runs:,} members were infeasible, failed or did not settle. A cell's probabilities may each "
            "be too low by its unknown_probability.",
            StoichWarning,
            stacklevel=2,
        )
    return execution.saved(result)


def _levels(quantiles: Any) -> tuple[float, ...]:
    levels = np.empty(0) if quantiles is None else flat_numbers("quantiles", quantiles, MAX_QUANTILES)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"Quantiles lie from 0 to 1, as in 0.05,0.5,0.95, but are {quantiles!r}.")
    return tuple(np.unique(levels).tolist())


def _layout(job: DrawnJob, plain: Layout) -> Layout:
    fields, frame = job.fields(), plain.frame
    for name in {*map(str, frame.coords)} & {*fields, "quantile"}:
        raise InputError(f"The result has its own use for the name {name}. Rename it in the model or the points.")
    frame = frame.assign_coords(quantile=np.array(job.levels)) if job.levels else frame
    attrs = {"drawn": " ".join(job.draws.names), "draw": json.dumps(job.draws.record()), "members": job.members}
    frame = frame.assign_attrs(attrs | {"seed": job.draws.seed, "fields": " ".join(fields)})
    if job.levels:  # so that a store is not resumed with others
        frame.attrs["quantiles"] = " ".join(map(repr, job.levels))
    return Layout(frame, plain.grid, fields, dict.fromkeys(job.numbers(), ("quantile",)))
