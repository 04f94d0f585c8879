"""Outcome maps."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.analysis.sensitivity import quantity_index
from stoichjax.display.progress import progress_bar
from stoichjax.ensemble.caveats import Caveats
from stoichjax.ensemble.chunks import (
    ChunkSink,
    Execution,
    Memory,
    compute_chunks,
    missing_chunks,
    size_of,
)
from stoichjax.ensemble.grid import Chunk, Grid, make_grid
from stoichjax.ensemble.invaders import invader_of
from stoichjax.ensemble.job import Field, Fields, Job
from stoichjax.ensemble.layout import Layout
from stoichjax.ensemble.probabilities import probabilities
from stoichjax.ensemble.workers import CPU_CHUNK, Workers
from stoichjax.errors import InputError, whole
from stoichjax.files import PathLike, protecting_inputs
from stoichjax.models.base import Model
from stoichjax.models.declarations import parameters_of
from stoichjax.models.fitted import takes_fit
from stoichjax.models.forcing import check_forcing, repeats
from stoichjax.models.inspect import by_element, feasible, start_names, start_of, unpack
from stoichjax.models.methods import is_large
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.registry import record_of
from stoichjax.models.transport import has_transport
from stoichjax.models.watching import watched_of
from stoichjax.results import described, provenance
from stoichjax.runtime import float64
from stoichjax.solve.options import Options, with_engine
from stoichjax.solve.precision import check_tolerance, default_rtol
from stoichjax.solve.settle.member import CYCLE, UNRESOLVED
from stoichjax.solve.settle.rounds import RTOL, settings_for
from stoichjax.solve.settle.stages import check_attractors
from stoichjax.solve.simulate import index_coordinates

MAX_IN_MEMORY, MAX_STORED = 20_000_000, 4_000_000_000
MAX_STARTS = 1024
_CHECKED_CELLS = 4  # of a map, that run again on a coarser water column


@takes_fit
@float64()
@protecting_inputs()
def sweep(
    model: Model,
    vary: Mapping[str, ArrayLike | str] | None = None,
    *,
    points: Any = None,
    init: Mapping[str, float] | None = None,
    sensitivity: str | bool | None = None,
    lyapunov: bool = False,
    probes: int | None = None,
    starts: int | None = None,
    invader: str | Sequence[str] | None = None,
    watch: str | Sequence[str] | None = None,
    refine: bool = False,
    draw: Any = None,
    treatment: str | None = None,
    members: int | None = None,
    seed: int = 0,
    quantiles: ArrayLike | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    options: Options | None = None,
    engine: str | None = None,
    precision: str = "float64",
    device: str = "auto",
    threads: int | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    stop: threading.Event | None = None,
) -> xr.Dataset:
    """Settle every cell of a grid or of a list of points, and report its outcome and attractor.

    Args:
        vary: The values of each axis, by the name of a parameter or of a start such as "x0". A range is text, as
            on the command line: "0.1:0.7:64".
        points: Instead of axes, a table, or its file, with a column for each name and a row for each point.
        init: Starts that differ from the model's defaults.
        sensitivity: Add the indices of this quantity ("period", "y_max", ...) to each parameter. True is "period".
        lyapunov: Add the largest Lyapunov exponent.
        probes: Also settle this many starts, spread over the domain, and add `attractors` and each state's basin.
        starts: The earlier name of `probes`.
        invader: Leave this species out of the runs, and add its growth when rare, as NAME_invasion.
        watch: Derived quantities whose extremes and means to add, besides those that the model watches.
        refine: Compute a 2-D map only where neighbouring cells differ; the field `filled` marks the rest.
        draw, treatment, members, seed: As in `simulate`, with 200 members. The fields are then probabilities.
        quantiles: With `draw`, add these quantiles of each field of numbers.
        out: A .nc or .csv file to write, or a .zarr store to which finished chunks stream.
        resume: Go on with the store at `out`, if there is one.
        overwrite: Replace the store at `out`, if there is one.
        engine: "auto", "kernel" or "vmap", in place of that of `options`.
        precision: "float64", or "float32" for consumer GPUs.
        device: "cpu", "gpu", one of several such as "gpu:1", or "auto", which takes a GPU for large jobs.
        threads: How many chunks run at once; by default one for each core, or four for each GPU.
        chunk_size: The most cells in a chunk. No result depends on it.
        client: A Dask client, or the address of a Dask scheduler, to compute on.
        progress: Show a progress bar. By default long work has one in a terminal or a notebook.
        stop: An event that another thread sets to end the call, which then raises.

    Returns:
        A field for each result over the grid's axes. `stoichjax.labels` turns codes such as `outcome` into words.
    """
    start = start_of(model, init, check_domain=False)
    grid = make_grid(model, vary, points)
    execution = Execution(out, resume, overwrite, device, threads, chunk_size, client, progress, stop)
    _check_plan(grid, execution.store is not None, refine)
    options = with_engine(options, engine)
    rare = None if invader is None else invader_of(model, invader, init, grid.values)
    start = start if rare is None else rare.left_out_of(start)
    job = job_for(model, start, grid, options, precision, "period" if sensitivity is True else sensitivity, lyapunov)
    job = dataclasses.replace(job, invader=rare, watched=watched_of(model, watch, limits=True))
    if probes is not None and starts is not None:
        raise InputError("starts is the earlier name of probes. Give only one of them.")
    if (count := starts if probes is None else probes) is not None:
        if is_large(model):
            raise InputError(
                "probes (--probes) needs a model of at most 24 states. Vary the starts that matter instead."
            )
        job = dataclasses.replace(job, starts=whole("probes (once called starts)", count, 2, MAX_STARTS))
    for name in grid.values.keys() & job.fields().keys():
        raise InputError(f"{name} cannot be varied, as a field of the result has that name. Rename it in the model.")
    check_some_cell_feasible(job, grid)
    warn_if_noisy(model, "A sweep", grid.values)
    if any(each is not None for each in (draw, treatment, members, quantiles)):
        return probabilities(job, _layout(job, grid, refine), execution, draw, treatment, members, seed, quantiles)
    with execution.workers(grid.size * (job.starts or 1), len(model.states)) as workers:
        result = (_refined if refine else _every_cell)(job, _layout(job, grid, refine), execution, workers)
    if has_transport(model):
        check_attractors(model, job.settings, job.rows(grid.sample(_CHECKED_CELLS)).astype(float))
    return execution.saved(result)


def _every_cell(job: Job, layout: Layout, execution: Execution, workers: Workers) -> xr.Dataset:
    grid, is_outdated = layout.grid, functools.partial(_is_outdated, job)
    with execution.sink(layout, _chunk_shape(job, grid, execution, workers), is_outdated) as sink:
        missing, done = missing_chunks(layout, sink)
        with progress_bar(execution.progress, "Sweeping", grid.size, done) as advance:
            compute_chunks(job, missing, grid.cells, workers, _with_caveats(sink, grid, Caveats(job)), advance)
        return sink.result()


def _refined(job: Job, layout: Layout, execution: Execution, workers: Workers) -> xr.Dataset:
    """In memory the map is one tile, and each pass has a progress bar. For a store, one bar counts the tiles' cells."""
    from stoichjax.ensemble.refine import refine_tile, tile_shape

    grid, tiled, caveats = layout.grid, execution.store is not None, Caveats(job)

    def compute(values: dict[str, np.ndarray]) -> Fields:
        points = Grid(values, is_product=False)
        kept = Memory(Layout(xr.Dataset(), points, job.fields()), _chunk_shape(job, points, execution, workers))
        with progress_bar(not tiled and execution.progress, "Sweeping", points.size) as advance:
            compute_chunks(
                job,
                points.chunks(kept.chunk_shape),
                points.cells,
                workers,
                _with_caveats(kept, points, caveats),
                advance,
            )
        return kept.found

    shape = tile_shape(grid, execution.chunk_size or CPU_CHUNK) if tiled else grid.shape
    with execution.sink(layout, shape) as sink:
        missing, done = missing_chunks(layout, sink)
        with progress_bar(tiled and execution.progress, "Refining", grid.size, done) as advance:
            for tile in missing:
                sink.write(tile, refine_tile(grid, tile, job.fields(), compute), workers.engines(job))
                advance(size_of(tile))
        return sink.result()


def _with_caveats(sink: ChunkSink, grid: Grid, caveats: Caveats) -> Callable[[Chunk, Fields, set[str]], None]:
    def write(chunk: Chunk, found: Fields, engines: set[str]) -> None:
        sink.write(chunk, found, engines)
        caveats.look_at(functools.partial(grid.cells, chunk), found)

    return write


def _chunk_shape(job: Job, grid: Grid, execution: Execution, workers: Workers) -> tuple[int, ...]:
    values = len(job.model.states) + len(parameters_of(job.model)) / 16
    cost = (job.starts or 1) * (values / 4 if is_large(job.model) else 1)
    return grid.chunk_shape(execution.chunk_cells(workers, grid.size, cost))


def _is_outdated(job: Job, outcome: np.ndarray) -> bool:
    """Whether a chunk of release 0.1.0 needs more than blanks in the fields that it lacks."""
    adds_up = any(f"{state}_rate" in job.fields() for state in job.model.states)
    has_timed_cycles = "peak_interval" in job.fields() and bool((outcome == CYCLE).any())
    return adds_up or has_timed_cycles or bool(job.watched) or bool((outcome == UNRESOLVED).any())


def _check_plan(grid: Grid, stored: bool, refine: bool) -> None:
    if grid.size > MAX_STORED:
        raise InputError(f"The grid has {grid.size:,} cells, past the limit of {MAX_STORED:,}. Use fewer values.")
    if grid.size > MAX_IN_MEMORY and not stored:
        raise InputError(
            f"The grid has {grid.size:,} cells, past the limit of {MAX_IN_MEMORY:,} in memory. "
            "Use fewer values, or stream it to a store with --out map.zarr."
        )
    if refine and (len(grid.shape) != 2 or min(grid.shape) < 2):
        raise InputError("Refinement needs exactly two axes, each with at least two values.")
    if refine and any(len(set(np.sign(np.diff(values)))) > 1 for values in grid.values.values()):
        raise InputError("Refinement needs axes whose values rise or fall in order. Sort them.")


def job_for(
    model: Model,
    start: Any,
    grid: Grid,
    options: Options | None,
    precision: str = "float64",
    of: Any = None,
    lyapunov: bool = False,
) -> Job:
    if of:
        quantity_index(model, of)
    given = by_element(model, grid.values)
    varied = {state: given[name] for name, state in start_names(model).items() if name in given}
    starts = [varied.get(state, value) for state, value in zip(model.states, start)]
    settings = settings_for(model, starts, options, default_rtol(precision, RTOL)).for_members(grid.size)
    check_tolerance("A sweep", precision, settings.rtol)
    return Job(model, start, settings, precision, of or None, bool(lyapunov))


def check_some_cell_feasible(job: Job, grid: Grid) -> None:
    """A start outside the domain, or a forcing that does not repeat, is an error unless some cell is free of it."""
    try:
        start_of(job.model, dict(zip(job.model.states, job.start)))
        check_forcing(job.model)
    except InputError:
        check = jax.vmap(lambda row: feasible(*unpack(job.model, row)) & repeats(unpack(job.model, row)[0]))
        chunks = grid.chunks(grid.chunk_shape(64 * CPU_CHUNK))
        if not any(check(job.rows(grid.cells(chunk))).any() for chunk in chunks):
            raise


def _layout(job: Job, grid: Grid, refine: bool) -> Layout:
    fields = job.fields() | (
        {"filled": Field(np.False_, described("interpolated, not computed", ""))} if refine else {}
    )
    attrs = provenance("sweep", record_of(job.model), dict(zip(job.model.states, job.start)), job.settings)
    attrs |= {"solver": "auto" if job.settings.may_stiffen else job.settings.solver, "precision": job.precision}
    attrs |= {"varied": " ".join(grid.values), "layout": "axes" if grid.is_product else "points"}
    attrs |= {"sensitivity": job.sensitivity or "none", "lyapunov": int(job.lyapunov), "refined": int(refine)}
    attrs |= {"starts": job.starts} if job.starts else {}
    asked = [name for name in job.watched if name not in watched_of(job.model, limits=True)]
    attrs |= {"watch": " ".join(asked)} if asked else {}
    attrs |= {"invader": job.invader.name} if job.invader else {}
    attrs |= {"engine": job.settings.engine, "fields": " ".join(fields)}
    indices = index_coordinates(job.model, [each.variable for each in fields.values()], grid.values)
    frame = xr.Dataset(coords=grid.coordinates(job.model, taken=[*fields, *indices]) | indices, attrs=attrs)
    return Layout(frame, grid, fields)
