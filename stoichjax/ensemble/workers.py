"""Chunks dealt to local devices, each as it falls free.

Every device runs its own program. Sharding one adaptive solve across devices would make all wait at every step.
"""

import dataclasses
import queue
import re
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol

import jax
import numpy as np

from stoichjax.ensemble.job import Fields
from stoichjax.errors import InputError, NoAnswerError
from stoichjax.kernel.compiled import Backend, count_of
from stoichjax.kernel.cpu import Cpu, cores
from stoichjax.kernel.cuda import Cuda, gpu_advice
from stoichjax.kernel.program import Unsupported
from stoichjax.kernel.waiting import Cancelled
from stoichjax.runtime import cpu_device
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings

# Under `vmap`, a CPU wants its lanes' stages in the first-level cache, and a GPU enough to hide its launches.
CPU_LANES, ACCELERATOR_LANES = 64, 16_384
CPU_CHUNK, ACCELERATOR_CHUNK = 16_384, 524_288
_SHARE = 4  # threads that may join in one chunk, so that a small map, or the end of a large one, uses every core
_CHUNKS_ON_A_GPU = 4  # at once, so that the host's work and one chunk's stragglers overlap the others' launches
# What `auto` gives a GPU. Less work than this many cells of a sweep is done before its kernel would be compiled, and
# with more states NVIDIA's compiler takes minutes.
_LEAST_FOR_A_GPU, _MOST_STATES_ON_A_GPU = 200_000, 8

Task = tuple[Any, Mapping[str, np.ndarray]]  # a key, and the cells' values


class Work(Protocol):
    """All that a worker needs, besides its cells."""

    @property
    def settings(self) -> Settings: ...

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields: ...


class Workers(Protocol):
    workers: int  # how many chunks run at once
    chunk_cells: int  # the size of chunk that suits them

    def engines(self, job: Work) -> set[str]:
        """Those that have computed the job."""

    def run(self, job: Work, tasks: Iterable[Task]) -> Generator[tuple[Any, Fields], None, None]:
        """The key and the fields of each task, as it ends."""


def patience(stop: threading.Event | None) -> float:
    """Seconds to wait before looking at `stop` again. On Windows, Ctrl-C too cannot break into a wait."""
    if stop is not None and stop.is_set():
        raise Cancelled
    return 1.0 if stop is None else 0.01


def suited(device: str, work: float, states: int) -> str:
    """`device`, or "cpu" if the choice is ours and a GPU would not repay its compilation. `work` is in cells."""
    is_for_cpu = work < _LEAST_FOR_A_GPU or states > _MOST_STATES_ON_A_GPU
    return "cpu" if str(device).lower() == "auto" and is_for_cpu and cpu_device().platform == "cpu" else device


def find_devices(device: str) -> list[Any]:
    """The local devices that "auto", "cpu", "gpu" or "gpu:1" stands for."""
    match = re.fullmatch(r"(auto|cpu|gpu|cuda|tpu)(?::(\d{1,6}))?", str(device).lower())
    if match is None:
        raise InputError(f"Unknown device {device!r}. Choose auto, cpu, gpu, or one of several, as in gpu:1.")
    try:
        found = jax.local_devices(backend=None if match[1] == "auto" else match[1])
    except RuntimeError:
        advice = f" {gpu_advice()}" if match[1] in ("gpu", "cuda") else ""
        raise InputError(f"JAX finds no {match[1].upper()} here.{advice} To do without, use --device cpu.") from None
    if match[2] is not None and int(match[2]) >= len(found):
        raise InputError(f"There is no device {device}: the numbers here run from 0 to {len(found) - 1}.")
    return found if match[2] is None else [found[int(match[2])]]


def engine_on(device: Any, stop: threading.Event, threads: int, share: int = _SHARE) -> Engine:
    def backend() -> Backend:
        if device.platform == "cpu":
            return Cpu(threads=threads, share=share)
        if "cuda" not in device.client.platform_version.lower():
            raise Unsupported(f"the device {device.device_kind}")
        return Cuda(f"cuda:{device.local_hardware_id}")

    return Engine(device, backend, CPU_LANES if device.platform == "cpu" else ACCELERATOR_LANES, stop)


def compute_shrinking(job: Work, cells: Mapping[str, np.ndarray], engine: Engine) -> tuple[Fields, Engine]:
    """Compute cells, halving the batch whenever the device runs out of memory. Also returns the engine that fitted."""
    while True:
        try:
            return _in_batches(job, cells, engine), engine
        except jax.errors.JaxRuntimeError as error:  # under `vmap`, the lanes take the memory
            if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
                raise
            engine = dataclasses.replace(engine, lanes=engine.lanes // 2)
        except MemoryError:
            count = count_of(dict(cells))
            engine = dataclasses.replace(engine, batch=min(engine.batch or count, count) // 2)
        if 0 in (engine.lanes, engine.batch):
            raise NoAnswerError(f"{engine.device} has no memory for one member. Free some, or choose another --device.")


def _in_batches(job: Work, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
    if engine.batch is None:
        return job.compute(cells, engine)
    batches = (slice(at, at + engine.batch) for at in range(0, count_of(dict(cells)), engine.batch))
    parts = [job.compute({name: values[batch] for name, values in cells.items()}, engine) for batch in batches]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def as_done(
    tasks: Iterable[Task], submit: Callable[[Any], Any], first_done: Callable[[Any], Any], window: Callable[[], int]
) -> Iterator[tuple[Any, Any]]:
    """Results as they come, with only `window()` tasks under way, so that memory does not grow with their number."""
    waiting, pending = iter(tasks), dict[Any, Any]()
    while True:
        while len(pending) < window() and (task := next(waiting, None)) is not None:
            pending[submit(task[1])] = task[0]
        if not pending:
            return
        for future in first_done(list(pending)):
            yield pending.pop(future), future.result()


class Local:
    """This machine: a thread for each core of a CPU, or a few for each accelerator."""

    def __init__(self, device: str, threads: int | None, stop: threading.Event | None = None) -> None:
        self._devices, self._stop = find_devices(device), stop
        on_cpu = self._devices[0].platform == "cpu"
        self.workers = threads or (
            max(cores(), len(self._devices)) if on_cpu else _CHUNKS_ON_A_GPU * len(self._devices)
        )
        self.chunk_cells = CPU_CHUNK if on_cpu else ACCELERATOR_CHUNK

    def engines(self, job: Work) -> set[str]:
        return {Engine(device).name(job.settings) for device in self._devices}

    def run(self, job: Work, tasks: Iterable[Task]) -> Generator[tuple[Any, Fields], None, None]:
        stop, free = threading.Event(), queue.SimpleQueue[Engine]()
        for k in range(self.workers):
            free.put(engine_on(self._devices[k % len(self._devices)], stop, self.workers))

        def work(cells: Mapping[str, np.ndarray]) -> Fields:
            engine = free.get()
            try:
                fields, engine = compute_shrinking(job, cells, engine)
                return fields
            finally:
                free.put(engine)

        def first_done(futures: list[Future[Fields]]) -> Any:
            return wait(futures, timeout=patience(self._stop), return_when=FIRST_COMPLETED).done

        threads = ThreadPoolExecutor(self.workers)
        try:
            yield from as_done(tasks, lambda cells: threads.submit(work, cells), first_done, lambda: 2 * self.workers)
        finally:
            stop.set()
            # A caller that stops the job from another thread wants to start the next one at once.
            threads.shutdown(wait=self._stop is None, cancel_futures=True)
