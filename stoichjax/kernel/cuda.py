"""Kernels for NVIDIA GPUs, with a thread for each member: compiled and launched by Warp.

Warp also has a device "cpu", on which the tests run this same code.
"""

import contextlib
import dataclasses
import functools
import platform
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stoichjax.kernel import cuda_source
from stoichjax.kernel.blocks import Layout
from stoichjax.kernel.elementary import WRITTEN_OUT, WrittenOut
from stoichjax.kernel.program import Buffer, Unsupported
from stoichjax.kernel.waiting import Cancelled
from stoichjax.runtime import cache_folder

FRAME_BYTES = 2**29  # of the members that are under way at once
LAUNCH_SECONDS = 0.1  # short enough for Ctrl-C, and for a display driver's watchdog
FIRST_FUEL = 100_000  # operations of each thread in the first launch
_THREADS_IN_A_BLOCK = 64  # small, as each thread needs many registers
# A kernel's own functions round as they do on the CPU. In float32 CUDA's are used, since ours compute in float64, at
# which most GPUs are slow. Warp's CPU device lacks two of them.
_WRITTEN_OUT = {key: f for key, f in WRITTEN_OUT.items() if key[1] == 8 or key[0] in ("expm1", "log1p")}
_one_at_a_time = threading.RLock()  # Warp builds its modules in global state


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
                wp.load_module(kernel.module, self.device, block_dim=_THREADS_IN_A_BLOCK)
            except Exception:  # what Warp kept on disk may be damaged
                kernel = _kernel(f"{source.text}\n// built again at {time.time_ns()}")
                wp.load_module(kernel.module, self.device, block_dim=_THREADS_IN_A_BLOCK)
        return kernel, source.words

    def compile_for(self, source: Source, architecture: int, folder: Path, suffix: str = "cubin") -> Path:
        """Machine code, or with the `suffix` "ptx" its assembly, for a GPU that need not be here."""
        with _one_at_a_time:
            module = _kernel(source.text).module
            _warp().compile_aot_module(module, arch=architecture, module_dir=folder, use_ptx=suffix == "ptx")
        return next(folder.glob(f"*.{suffix}"))

    def run(self, loaded: Any, arrays: Sequence[Any], buffers: Any, count: int, length: int, stop: Any) -> None:
        wp, (kernel, words) = _warp(), loaded
        with _as_obstacle():
            copies = [None if a is None else wp.array(_bytes(a), device=self.device) for a in arrays]
            addresses = np.array([0 if copy is None else copy.ptr or 0 for copy in copies], np.uint64)
            table, batch = wp.array(addresses, device=self.device), max(FRAME_BYTES // (8 * words), 1)
            for first in range(0, count, batch):
                threads = min(batch, count - first)
                frames = wp.zeros(threads * words, wp.uint64, self.device)
                self._finish(kernel, threads, [frames.ptr, table.ptr, threads, first, length], stop)
            for array, copy, buffer in zip(arrays, copies, buffers):
                if buffer.is_result and copy is not None:
                    _bytes(array)[:] = copy.numpy()

    def _finish(self, kernel: Any, threads: int, arguments: list[int], stop: threading.Event | None) -> None:
        """Launch until every thread is done, with as much fuel each time as lasts about `LAUNCH_SECONDS`.

        Warp does not report every launch that fails, so each thread counts itself as paused or finished. The counts go
        on from a number that no earlier call can have left in memory.
        """
        wp, fuel, finished = _warp(), FIRST_FUEL, 0
        before = np.full(2, time.time_ns(), np.int64)
        counts = wp.array(before, device=self.device)
        while finished < threads:
            if stop is not None and stop.is_set():
                raise Cancelled
            began = time.perf_counter()
            wp.launch(kernel, threads, [*arguments, fuel, counts], device=self.device, block_dim=_THREADS_IN_A_BLOCK)
            wp.synchronize_device(self.device)
            after = counts.numpy().copy()
            (paused, finished), before = (after - before).tolist(), after
            if paused + finished != threads:
                raise RuntimeError(f"a launch of {threads} threads did not finish")
            fuel = int(min(fuel * np.clip(LAUNCH_SECONDS / (time.perf_counter() - began + 1e-6), 0.25, 2) + 1, 2**40))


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


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


@contextlib.contextmanager
def _as_obstacle(advice: str = "") -> Iterator[None]:
    try:
        yield
    except Cancelled:
        raise
    except Exception as error:  # Warp has no class of its own for a failed compilation, allocation or launch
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
        thread: wp.int64,
        threads: wp.int64,
        first: wp.int64,
        length: wp.int64,
        fuel: wp.int64,
    ) -> bool: ...

    @wp.kernel(module="unique", module_options={"fuse_fp": False, "enable_backward": False})
    def members(  # type: ignore[no-untyped-def]
        frames: wp.uint64,
        buffers: wp.uint64,
        threads: wp.int64,
        first: wp.int64,
        length: wp.int64,
        fuel: wp.int64,
        counts: wp.array(dtype=wp.int64),  # type: ignore[valid-type]
    ):
        if advance(frames, buffers, wp.int64(wp.tid()), threads, first, length, fuel):  # type: ignore[arg-type]
            wp.atomic_add(counts, 0, wp.int64(1))
        else:
            wp.atomic_add(counts, 1, wp.int64(1))

    return members
