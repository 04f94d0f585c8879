"""Running a job in chunks: who computes them, and where they are kept."""

import contextlib
import dataclasses
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol

import xarray as xr

from stoichjax.codes import with_words
from stoichjax.ensemble.grid import Chunk, shape_of
from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.layout import Layout, check_chunks
from stoichjax.ensemble.workers import Local, Workers, suited
from stoichjax.errors import InputError, whole
from stoichjax.files import PathLike, check_output
from stoichjax.results import SUFFIXES, save

MAX_CHUNK = 20_000_000
_MOST_CHUNK = 2**21  # a larger chunk takes gigabytes to compute, and is no faster
_LEAST_CHUNK = 512  # below this, idle lanes cost more than another core gains


class ChunkSink(Protocol):
    """Where finished chunks go: memory, or a store."""

    chunk_shape: tuple[int, ...]

    def has(self, chunk: Chunk) -> bool: ...

    def write(self, chunk: Chunk, found: Fields, engines: set[str]) -> None: ...

    def result(self) -> xr.Dataset: ...


class Memory:
    def __init__(self, layout: Layout, chunk_shape: tuple[int, ...]) -> None:
        self._layout, self.chunk_shape, self._engines = layout, chunk_shape, set[str]()
        try:
            if layout.bytes > _physical_memory():
                raise MemoryError  # some systems would grant it, and kill the process as it is filled
            self.found = layout.blank()
        except MemoryError:
            raise InputError(
                f"The result would take {layout.bytes / 1e9:,.1f} GB, which is more memory than is to be had here. "
                "Ask for a smaller one, or stream it to a store with --out map.zarr."
            ) from None

    def has(self, chunk: Chunk) -> bool:
        return False

    def write(self, chunk: Chunk, found: Fields, engines: set[str]) -> None:
        self._engines |= engines
        for name, values in self._layout.unflattened(chunk, found).items():
            self.found[name][chunk] = values

    def result(self) -> xr.Dataset:
        return with_words(self._layout.dataset(self.found).assign_attrs(engine=" ".join(sorted(self._engines))))


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows, which grants no more than it has
        return math.inf


@dataclasses.dataclass
class Execution:
    """The arguments of `sweep` and `simulate` that say where and how to compute, and change no result."""

    out: PathLike | None = None
    resume: bool = False
    overwrite: bool = False
    device: str = "auto"
    threads: int | None = None
    chunk_size: int | None = None
    client: Any = None
    progress: bool | None = False
    stop: threading.Event | None = None

    def __post_init__(self) -> None:
        self.target = None if self.out is None else check_output(self.out, (*SUFFIXES, ".zarr"))
        self.threads = None if self.threads is None else whole("threads", self.threads, 1, 1024)
        self.chunk_size = None if self.chunk_size is None else whole("chunk_size", self.chunk_size, 1, MAX_CHUNK)
        if self.resume and self.store is None:
            raise InputError("Only a store can be resumed. Give one with --out map.zarr.")
        if self.resume and self.overwrite:
            raise InputError("Choose one of --resume and --overwrite.")

    @property
    def store(self) -> Path | None:
        return self.target if self.target is not None and self.target.suffix.lower() == ".zarr" else None

    @contextlib.contextmanager
    def workers(self, work: float, states: int) -> Iterator[Workers]:
        """For so much `work`, in cells of a sweep, on a model of so many `states`."""
        device = suited(self.device, work, states)
        if self.client is None:
            yield Local(device, self.threads, self.stop)
            return
        from stoichjax.ensemble.cluster import Cluster, connected

        with connected(self.client) as dask:
            yield Cluster(dask, device, self.stop)

    def chunk_cells(self, workers: Workers, count: int, cost: float = 1) -> int:
        """How many of `count` cells go into a chunk, if each is `cost` times the work of a sweep's cell."""
        if self.chunk_size is None:
            shared = max(math.ceil(count / workers.workers), _LEAST_CHUNK / cost)
            return math.ceil(min(shared, workers.chunk_cells / cost))
        return min(self.chunk_size, math.ceil(_MOST_CHUNK / cost))

    @contextlib.contextmanager
    def sink(
        self, layout: Layout, chunk_shape: tuple[int, ...], is_outdated: Callable[[Any], bool] = lambda marker: True
    ) -> Iterator[ChunkSink]:
        if self.store is None:
            check_chunks(layout.grid.count_chunks(chunk_shape))
            yield Memory(layout, chunk_shape)
            return
        from stoichjax.ensemble.store import opened  # Zarr is slow to import

        how = {"resume": self.resume, "overwrite": self.overwrite}
        with opened(self.store, layout, chunk_shape, **how, is_outdated=is_outdated) as store:
            yield store

    def saved(self, result: xr.Dataset) -> xr.Dataset:
        if self.target is not None and self.store is None:
            save(result, self.target)
        return result


def missing_chunks(layout: Layout, sink: ChunkSink) -> tuple[Iterator[Chunk], int]:
    """The chunks that are still to compute, and how many cells the others hold."""
    missing = (chunk for chunk in layout.grid.chunks(sink.chunk_shape) if not sink.has(chunk))
    return missing, sum(size_of(chunk) for chunk in layout.grid.chunks(sink.chunk_shape) if sink.has(chunk))


def size_of(chunk: Chunk) -> int:
    return math.prod(shape_of(chunk))


def compute_chunks(
    job: Any,
    chunks: Iterable[Chunk],
    cells_of: Callable[[Chunk], Any],
    workers: Workers,
    write: Callable[[Chunk, Fields, set[str]], None],
    advance: Callable[[int], None],
) -> None:
    """Compute each chunk, and `write` it as soon as it is done."""
    with contextlib.closing(workers.run(job, ((chunk, cells_of(chunk)) for chunk in chunks))) as results:
        for chunk, fields in results:
            write(chunk, fields, workers.engines(job))
            advance(size_of(chunk))
