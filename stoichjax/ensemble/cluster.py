"""Chunks dealt to a Dask cluster. Dask reruns the chunks of a worker that dies."""

import contextlib
import functools
import hashlib
import pickle
import queue
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

from stoichjax import __version__
from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.workers import (
    ACCELERATOR_CHUNK,
    CPU_CHUNK,
    Task,
    Work,
    as_done,
    compute_shrinking,
    engine_on,
    find_devices,
    patience,
)
from stoichjax.errors import InputError, NoAnswerError, StoichWarning
from stoichjax.kernel.cpu import cores

_CONNECT_SECONDS = 10


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Install the extra with pip install '.[cluster]'.") from None
    return distributed


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Dask client as it is, or a new one for a scheduler's address."""
    distributed = _distributed()
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a dask.distributed.Client or a scheduler's address, but is {client!r}.")
    try:
        own = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {client!r} ({error}). Check that one is running.") from None
    with own:
        yield own


class Cluster:
    def __init__(self, client: Any, device: str, stop: threading.Event | None = None) -> None:
        self._client, self._device, self._stop = client, device, stop
        with self._reporting_failure():
            self.workers = self._threads()
        self.chunk_cells = CPU_CHUNK if device in ("auto", "cpu") else ACCELERATOR_CHUNK
        self._refusals: set[str | None] = set()  # why workers had no kernel; None for those that had

    def engines(self, job: Work) -> set[str]:
        return {"vmap" if refusal else job.settings.engine for refusal in self._refusals or [None]}

    def run(self, job: Work, tasks: Iterable[Task]) -> Generator[tuple[Any, Fields], None, None]:
        import cloudpickle  # comes with Dask

        finished = queue.SimpleQueue[Any]()
        # As bytes, the job passes a scheduler that has no stoichjax, and waits until the worker's has been checked.
        task, packed, ours = _portable_task(), cloudpickle.dumps(job), edition()

        def submit(cells: Any) -> Any:
            future = self._client.submit(task, ours, packed, pickle.dumps(cells), self._device, pure=False)
            future.add_done_callback(finished.put)  # `distributed.wait` would need the client to be the current one
            return future

        def first_done(futures: list[Any]) -> list[Any]:
            with contextlib.suppress(queue.Empty):
                return [finished.get(timeout=patience(self._stop))]
            return []

        with self._reporting_failure():
            # The window follows the cluster as workers come and go.
            for key, (theirs, answer) in as_done(tasks, submit, first_done, lambda: 2 * self._threads() + 1):
                if theirs != ours:
                    raise InputError(f"A worker has {theirs}, but the client has {ours}. Install the same one on both.")
                fields, refusal = answer
                if refusal and refusal not in self._refusals:
                    warnings.warn(refusal, StoichWarning, stacklevel=2)
                self._refusals.add(refusal)
                yield key, fields

    @contextlib.contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        distributed = _distributed()
        try:
            yield
        except Exception as error:
            # A client that has lost its scheduler raises errors of many kinds, depending on what it was doing.
            expected = distributed.KilledWorker | distributed.CancelledError | OSError
            if self._client.status == "running" and not isinstance(error, expected):
                raise
            raise NoAnswerError(
                f"The cluster gave up ({type(error).__name__}). Check that its scheduler is running, and that its "
                "workers have enough memory. With a .zarr store, --resume goes on from here."
            ) from None

    def _threads(self) -> int:
        threads = sum(self._client.nthreads().values())
        if not threads:
            warnings.warn("The cluster has no workers, so the job waits for one.", StoichWarning, stacklevel=1)
        return max(threads, 1)


@functools.cache
def edition() -> str:
    """The version, with a digest of the source, since installs from different commits can share a version."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"stoichjax {__version__} (source {digest.hexdigest()[:8]})"


def _portable_task() -> Callable[..., Any]:
    """A nested function is pickled with its code, so it runs on a worker with any version of stoichjax, or none."""

    def chunk(wanted: str, job: bytes, cells: bytes, device: str) -> tuple:
        try:
            import stoichjax
            from stoichjax.ensemble import cluster
        except ImportError as error:
            return f"no stoichjax that works ({error})", None
        found = cluster.edition() if hasattr(cluster, "edition") else f"an earlier stoichjax {stoichjax.__version__}"
        return found, cluster.on_worker(job, cells, device) if found == wanted else None

    return chunk


def on_worker(packed: bytes, cells: bytes, device: str) -> tuple[Fields, str | None]:
    job = _unpacked(packed)
    # Dask has its own threads, so a chunk takes only one more.
    engine = engine_on(find_devices(device)[0], threading.Event(), cores(), 1)
    fields, engine = compute_shrinking(job, pickle.loads(cells), engine)
    return fields, engine.refusal(job.settings)


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Work:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(f"A worker cannot load the model ({error}). Install its module on every worker.") from None
