"""An ensemble's chunks, kept whole or reduced as they arrive."""

import math
from typing import Any

import xarray as xr

from stoichjax.display.progress import progress_bar
from stoichjax.ensemble.chunks import (
    ChunkSink,
    Execution,
    compute_chunks,
    missing_chunks,
    size_of,
)
from stoichjax.ensemble.grid import Chunk
from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.layout import Layout, check_chunks
from stoichjax.ensemble.series.design import Design
from stoichjax.ensemble.series.job import SeriesJob
from stoichjax.ensemble.series.summaries import Accumulator, QuantileSummary, RiskSummary

Summary = QuantileSummary | RiskSummary

_VALUES_FOR_A_CELL = 128  # a member with this many values takes as much room in a chunk as a cell of a sweep may
_MOST_VALUES = 2**26  # in a chunk, whatever size is asked for
_NOISY_COST = 4  # a noisy member is at least this many times the work of such a cell


def run(job: SeriesJob, design: Design, summary: Summary | None, layout: Layout, execution: Execution) -> xr.Dataset:
    values = (
        1 if job.plan.thresholds else len(job.times) * sum(each.variable.size for each in job.quantities().values())
    )
    cost = max(values / _VALUES_FOR_A_CELL, _NOISY_COST if job.plan.noisy else 1)
    with execution.workers(design.size * cost, len(job.model.states)) as workers:
        most = min(execution.chunk_cells(workers, design.size, cost), max(_MOST_VALUES // values, 1))
        if summary is not None and most == execution.chunk_size:  # a cell's members may take many chunks
            check_chunks(-(-design.size // most))
        shape = layout.grid.chunk_shape(most if summary is None else max(most // design.each, 1))
        with execution.sink(layout, shape) as sink:
            chunks: Any
            chunks, done = missing_chunks(layout, sink)
            write = sink.write
            if summary is not None:
                chunks = (part for block in chunks for part in _parts(block, design.each, most))
                write, done = _Reducer(summary, sink).write, done * design.each
            with progress_bar(execution.progress, "Simulating", design.size, done) as advance:
                compute_chunks(job, chunks, design.cells, workers, write, advance)
            return sink.result()


def _parts(block: Chunk, members: int, most: int) -> Any:
    """A block of cells, with each slice of their members in turn."""
    length = math.ceil(members / math.ceil(members / max(most // size_of(block), 1)))
    return ((*block, slice(at, min(at + length, members))) for at in range(0, members, length))


class _Reducer:
    """Sums up the blocks of cells that are under way, and hands on each once all its members are in."""

    def __init__(self, summary: Summary, sink: ChunkSink) -> None:
        self._summary, self._sink = summary, sink
        self._open: dict[tuple[int, ...], tuple[Accumulator, int]] = {}

    def write(self, chunk: Chunk, found: Fields, engines: set[str]) -> None:
        block, members = chunk[:-1], chunk[-1]
        corner, cells = tuple(part.start for part in block), size_of(block)
        summed, count = self._open.pop(corner) if corner in self._open else (self._summary.accumulator(cells), 0)
        summed.add(members.start, {name: v.reshape(cells, -1, *v.shape[1:]) for name, v in found.items()})
        count += members.stop - members.start
        if count < self._summary.members:
            self._open[corner] = summed, count
        else:
            self._sink.write(block, summed.result(), engines)
