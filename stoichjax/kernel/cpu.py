"""Kernels for the CPU: compiled by the LLVM that llvmlite brings, and run on a pool of threads."""

import ctypes
import dataclasses
import functools
import os
import re
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple

import llvmlite
import llvmlite.binding as binding
import numpy as np

from stoichjax.kernel import llvm
from stoichjax.kernel.blocks import Layout
from stoichjax.kernel.elementary import WRITTEN_OUT, WrittenOut
from stoichjax.kernel.program import Buffer, Unsupported
from stoichjax.kernel.waiting import wait_for

_LEAST_SHARE = 16  # members for a thread, which fill its lanes once
_ALIGNMENT = 64  # bytes, of the widest vector


class Processor(NamedTuple):
    triple: str
    name: str
    features: str
    lanes: int  # of float64


class Machine(NamedTuple):
    """What is kept of a compiled kernel."""

    code: bytes
    frame_bytes: int
    imports: tuple[str, ...]  # from C's mathematics library


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def host() -> Processor:
    _start_llvm()
    triple = binding.get_process_triple()
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # not every system tells; the processor's name implies them
        features = binding.FeatureMap()
    if triple.startswith("x86") and not features.get("fma", True):
        raise Unsupported("a processor without fused multiply-add")
    # NEON's vectors hold two numbers, but it has registers enough to treat two vectors as one.
    return Processor(triple, binding.get_host_cpu_name(), features.flatten(), 8 if features.get("avx512dq") else 4)


@dataclasses.dataclass(frozen=True)
class Cpu:
    """The back end for a processor. A call is shared by up to `share` of the pool's `threads`.

    With a `share` of 0 it runs in the caller's thread, which spares the hand-over but cannot be interrupted.
    """

    processor: Processor = dataclasses.field(default_factory=host)
    threads: int = dataclasses.field(default_factory=cores, compare=False)
    share: int = dataclasses.field(default=1024, compare=False)
    written_out: ClassVar[WrittenOut] = WRITTEN_OUT

    @property
    def identity(self) -> str:
        return f"{self.processor} llvmlite {llvmlite.__version__}"

    def build(self, layout: Layout, buffers: Sequence[Buffer]) -> Machine:
        source = self._source(layout, buffers)
        code = self._target().emit_object(self._module(source.text))
        return Machine(code, source.frame_bytes, tuple(re.findall(r"^declare \w+ @(\w+)\(", source.text, re.M)))

    def assembly(self, layout: Layout, buffers: Sequence[Buffer]) -> str:
        return self._target().emit_assembly(self._module(self._source(layout, buffers).text))

    def load(self, machine: Machine) -> Any:
        """The kernel's function, with what must stay alive for it."""
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), self._target())
        for name in machine.imports:
            if binding.address_of_symbol(name) is None:  # LLVM would abort
                raise Unsupported(f"the function {name}, which this system's C library lacks")
        engine.add_object_file(binding.ObjectFileRef.from_data(machine.code))
        engine.finalize_object()
        address = engine.get_function_address("kernel")
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address), machine.frame_bytes, engine

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return np.empty(shape, dtype)

    def run(self, loaded: Any, arrays: Sequence[Any], buffers: Any, count: int, length: int, stop: Any) -> None:
        function, frame_bytes, _ = loaded
        addresses = np.array([0 if array is None else array.ctypes.data for array in arrays], np.uintp)
        control = np.zeros(4, np.int64)
        control[llvm.COUNT], control[llvm.LENGTH] = count, length

        def work(held: Any = (arrays, loaded)) -> None:  # they outlive an interrupted caller
            frames = np.zeros(frame_bytes + _ALIGNMENT, np.uint8)
            function(frames.ctypes.data + -frames.ctypes.data % _ALIGNMENT, addresses.ctypes.data, control.ctypes.data)

        if not self.share:
            return work()
        try:
            helpers = min(self.threads, self.share, -(-count // _LEAST_SHARE))
            for future in [_pool(self.threads).submit(work) for _ in range(helpers)]:
                wait_for(future, stop)
        finally:
            control[llvm.STOP] = 1

    def _source(self, layout: Layout, buffers: Sequence[Buffer]) -> llvm.Source:
        single = all(buffer.dtype != np.float64 for buffer in buffers)
        return llvm.write(layout, self.processor.lanes * (2 if single else 1))

    def _target(self) -> Any:
        _start_llvm()
        triple, name, features, _ = self.processor
        # Static code is what llvmlite's own users load on x86; the other processors need the default.
        reloc = "static" if triple.startswith("x86") else "default"
        target = binding.Target.from_triple(triple)
        return target.create_target_machine(name, features, opt=1, reloc=reloc, codemodel="jitdefault", jit=True)

    def _module(self, text: str) -> Any:
        """The builder has simplified the program, so LLVM's optimisation passes would only cost time."""
        module = binding.parse_assembly(text, binding.create_context())
        module.triple = self.processor.triple
        module.verify()
        return module


@functools.cache
def _start_llvm() -> None:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()


_POOLS_LOCK = threading.Lock()
_POOLS: dict[tuple[int, int], ThreadPoolExecutor] = {}


def _pool(threads: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets a pool of its own."""
    with _POOLS_LOCK:
        return _POOLS.setdefault((os.getpid(), threads), ThreadPoolExecutor(threads, "stoichjax-kernel"))
