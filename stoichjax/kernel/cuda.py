"""Kernels for NVIDIA GPUs, whose threads take members from a counter: compiled and launched by Warp.

Warp also has a device "cpu", on which the tests run this same code.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import platform
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stoichjax.kernel import cuda_source
from stoichjax.kernel.blocks import Layout
from stoichjax.kernel.cuda_source import WARP
from stoichjax.kernel.elementary import WRITTEN_OUT, WrittenOut
from stoichjax.kernel.program import Buffer, Unsupported
from stoichjax.kernel.waiting import Cancelled
from stoichjax.runtime import cache_folder

FRAME_BYTES = 2**29  # of the members that are under way at once
LAUNCH_SECONDS = 0.1  # short enough for Ctrl-C, and for a display driver's watchdog
FIRST_FUEL = 100_000  # operations of each thread in the first launch
_RESIDENT = 256  # threads that one multiprocessor holds: its 65,536 registers, at the 255 that each of ours takes
# A kernel's own functions round as they do on the CPU. In float32 CUDA's are used, since ours compute in float64, at
# which most GPUs are slow. Warp's CPU device lacks two of them.
_WRITTEN_OUT = {key: f for key, f in WRITTEN_OUT.items() if key[1] == 8 or key[0] in ("expm1", "log1p")}
_one_at_a_time = threading.RLock()  # Warp builds its modules in global state
_launches = itertools.count(time.time_ns())


class Source(NamedTuple):
    text: str
    words: int  # of one frame


@dataclasses.dataclass(frozen=True)
class Cuda:
    """The back end for one of Warp's devices, such as "cuda:0"."""

    device: str
    written_out: ClassVar[WrittenOut] = _WRITTEN_OUT
    identity: ClassVar[str] = "cuda"

    def __post_init__(self) -> None:
        _warp()

    def build(self, layout: Layout, buffers: Sequence[Buffer]) -> Source:
        return Source(cuda_source.write(layout), layout.words)

    def load(self, source: Source) -> Any:
        wp = _warp()
        with _one_at_a_time, _as_obstacle(gpu_advice()):  # a driver that is too old shows here
            kernel = _kernel(source.text)
            try:
                wp.load_module(kernel.module, self.device, block_dim=WARP)
            except Exception:  # what Warp kept on disk may be damaged
                kernel = _kernel(f"{source.text}\n// built again at {time.time_ns()}")
                wp.load_module(kernel.module, self.device, block_dim=WARP)
        return kernel, source.words

    def compile_for(self, source: Source, architecture: int, folder: Path, suffix: str = "cubin") -> Path:
        """Machine code, or with the `suffix` "ptx" its assembly, for a GPU that need not be here."""
        with _one_at_a_time:
            module = _kernel(source.text).module
            _warp().compile_aot_module(module, arch=architecture, module_dir=folder, use_ptx=suffix == "ptx")
        return next(folder.glob(f"*.{suffix}"))

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> "OnDevice":
        with _as_obstacle():
            return OnDevice(shape, dtype, _Stream(self.device).empty(math.prod(shape) * dtype.itemsize))

    def run(self, loaded: Any, arrays: Sequence[Any], buffers: Any, count: int, length: int, stop: Any) -> None:
        kernel, words = loaded
        with _as_obstacle():
            stream = _Stream(self.device)
            held = [a if a is None else a.memory if isinstance(a, OnDevice) else stream.upload(a) for a in arrays]
            table = stream.upload(np.array([0 if each is None else each.ptr or 0 for each in held], np.uint64))
            resident = _RESIDENT * (stream.device.sm_count or 1)
            places = _in_whole_warps(max(min(count, resident, FRAME_BYTES // (8 * words)), 1))
            frames, counter = stream.zeros(8 * words * places), stream.zeros(8)
            _finish(stream, kernel, places, [frames.ptr, table.ptr, counter.ptr, places, count, length], stop)


class OnDevice:
    """An array in a GPU's memory. Another kernel can read it there, and `np.asarray` fetches it."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, memory: Any) -> None:
        self.shape, self.dtype, self.memory = shape, dtype, memory

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        found = _Stream(self.memory.device).download(self.memory).view(self.dtype).reshape(self.shape)
        return np.asarray(found, dtype)


class _Stream:
    """This host thread's queue of work on a device. The queues of several threads share the device between them.

    Memory is a Warp array of bytes.
    """

    _own = threading.local()

    def __init__(self, device: Any) -> None:
        self._wp = _warp()
        self.device = self._wp.get_device(device)
        known = vars(self._own)
        if self.device.is_cuda and self.device.alias not in known:
            known[self.device.alias] = self._wp.Stream(self.device)
        self.queue = known.get(self.device.alias)

    def empty(self, size: int) -> Any:
        return self._allocated(self._wp.empty(size, dtype=self._wp.uint8, device=self.device))

    def zeros(self, size: int) -> Any:
        return self._allocated(self._wp.zeros(size, dtype=self._wp.uint8, device=self.device))

    def upload(self, array: np.ndarray) -> Any:
        memory = self.empty(array.nbytes)
        self._copy(memory, self._wrapped(array))
        return memory

    def download(self, memory: Any) -> np.ndarray:
        found = np.empty(memory.size, np.uint8)
        self._copy(self._wrapped(found), memory)
        return found

    def wait(self) -> None:
        if self.queue is not None:
            self._wp.synchronize_stream(self.queue)

    def _allocated(self, memory: Any) -> Any:
        """Warp allocates in the order of the device's own stream, which ours does not wait for."""
        if self.queue is not None:
            self._wp.synchronize_stream(self.device.stream)
        return memory

    def _wrapped(self, array: np.ndarray) -> Any:
        return self._wp.array(array.reshape(-1).view(np.uint8), device="cpu", copy=False)

    def _copy(self, target: Any, source: Any) -> None:
        self._wp.copy(target, source, stream=self.queue)
        self.wait()


def _finish(stream: _Stream, kernel: Any, places: int, arguments: list[int], stop: threading.Event | None) -> None:
    """Launch until every frame is done, with as much fuel each time as lasts about `LAUNCH_SECONDS`.

    Warp does not report every launch that fails, so each thread signs a report with a number that no earlier launch
    can have left in memory.
    """
    wp, fuel, chosen, reports = _warp(), FIRST_FUEL, np.arange(places), stream.empty(8 * places)
    while len(chosen):
        if stop is not None and stop.is_set():
            raise Cancelled
        began, signature, listed = time.perf_counter(), 2 * next(_launches), stream.upload(chosen)
        given = [*arguments, fuel, least_busy(len(chosen)), *map(_as_integers, (listed, reports)), signature]
        wp.launch(kernel, len(chosen), given, device=stream.device, stream=stream.queue, block_dim=WARP)
        stream.wait()
        paused = stream.download(reports).view(np.int64)[: len(chosen)] - signature
        if ((paused != 0) & (paused != 1)).any():
            raise RuntimeError(f"a launch of {len(chosen)} threads did not finish")
        chosen = regrouped(chosen, paused == 1)
        # A launch in which warps thinned out may have been short with fuel to spare.
        most = 2 if paused.all() or len(paused) == WARP else 1
        fuel = int(min(fuel * np.clip(LAUNCH_SECONDS / (time.perf_counter() - began + 1e-6), 0.25, most) + 1, 2**40))


def _as_integers(memory: Any) -> Any:
    return _warp().array(ptr=memory.ptr, dtype=_warp().int64, shape=memory.size // 8, device=memory.device)


def least_busy(threads: int) -> int:
    """A warp that has thinned to so many members pauses, so that the stragglers can be put together."""
    return WARP // 2 if threads > WARP else 0


def regrouped(places: np.ndarray, paused: np.ndarray) -> np.ndarray:
    """The frames that have work left, and as many others as fill the last warp."""
    return places[np.argsort(~paused, kind="stable")[: _in_whole_warps(int(paused.sum()))]]


def _in_whole_warps(threads: int) -> int:
    return -(-threads // WARP) * WARP


def gpu_advice() -> str:
    """What it takes to use a GPU on this operating system."""
    extras = "pip install '.[cuda13]' if nvidia-smi shows driver 580 or later, or '.[cuda12]' from driver 525"
    if platform.system() == "Darwin":
        return "stoichjax cannot use the GPU of a Mac."
    if platform.system() == "Windows":
        return f"On Windows, JAX can use an NVIDIA GPU only inside WSL2. Install stoichjax there, with {extras}."
    if "microsoft" in platform.release().lower():
        return f"For an NVIDIA GPU, install its driver in Windows and not in WSL2. Then run {extras}."
    return f"For an NVIDIA GPU, run {extras}."


@contextlib.contextmanager
def _as_obstacle(advice: str = "") -> Iterator[None]:
    try:
        yield
    except Cancelled:
        raise
    except Exception as error:  # Warp has no class of its own for a failed compilation, allocation or launch
        if "Failed to allocate" in str(error):
            raise MemoryError(str(error)) from error
        raise Unsupported(f"this GPU, on which Warp failed ({' '.join(str(error).split())[:200]})", advice) from error


@functools.cache
def _warp() -> Any:
    try:
        import warp
    except ImportError:
        raise Unsupported("a GPU without Warp", gpu_advice()) from None
    with _one_at_a_time, _as_obstacle():
        warp.config.log_level = max(warp.config.log_level, warp.LOG_WARNING)  # it would print on standard output
        with contextlib.suppress(OSError):
            warp.config.kernel_cache_dir = warp.config.kernel_cache_dir or str(cache_folder() / "warp")
        warp.init()
    return warp


def _kernel(text: str) -> Any:
    import warp as wp

    @wp.func_native(text)
    def advance(  # type: ignore[empty-body]
        frames: wp.uint64,
        buffers: wp.uint64,
        counter: wp.uint64,
        place: wp.int64,
        places: wp.int64,
        count: wp.int64,
        length: wp.int64,
        fuel: wp.int64,
        least: wp.int64,
    ) -> bool: ...

    @wp.kernel(module="unique", module_options={"fuse_fp": False, "enable_backward": False})
    def members(  # type: ignore[no-untyped-def]
        frames: wp.uint64,
        buffers: wp.uint64,
        counter: wp.uint64,
        places: wp.int64,
        count: wp.int64,
        length: wp.int64,
        fuel: wp.int64,
        least: wp.int64,
        chosen: wp.array(dtype=wp.int64),  # type: ignore[valid-type]
        reports: wp.array(dtype=wp.int64),  # type: ignore[valid-type]
        signature: wp.int64,
    ):
        thread = wp.tid()
        paused = advance(frames, buffers, counter, chosen[thread], places, count, length, fuel, least)
        reports[thread] = signature + wp.int64(paused)

    return members
