"""A GPU's kernels on a CPU, 32 threads at a time and with real votes. It needs g++ on Linux."""

import ctypes
import dataclasses
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from stoichjax.kernel import cuda
from stoichjax.kernel.cuda_source import WARP


@dataclasses.dataclass(frozen=True)
class Replay(cuda.Cuda):
    """So many `warps` take turns, each with that much `fuel`. `work` sums the useful operations, and all."""

    warps: int = 8
    fuel: int = 2_000_000
    work: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2, np.int64), compare=False)

    def load(self, source):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.inc").write_text(source.text, encoding="utf-8")
            flags = ["-O1", "-march=native", "-ffp-contract=off", "-fno-strict-aliasing", "-shared", "-fPIC", "-I."]
            subprocess.run(["g++", *flags, Path(__file__).with_suffix(".cpp"), "-o", "warp.so"], cwd=folder, check=True)
            return ctypes.CDLL(f"{folder}/warp.so"), source.words

    def empty(self, shape, dtype):
        return np.empty(shape, dtype)

    def run(self, loaded, arrays, buffers, count, length, stop):
        (library, words), chosen = loaded, np.arange(WARP * min(self.warps, -(-count // WARP)))
        table = np.array([0 if array is None else array.ctypes.data for array in arrays], np.uint64)
        frames, counter = np.zeros(words * len(chosen), np.int64), np.zeros(1, np.int64)
        given = [frames.ctypes.data, table.ctypes.data, counter.ctypes.data, len(chosen), count, length, self.fuel]
        while len(chosen):
            arguments, paused = np.array([*given, cuda.least_busy(len(chosen))]), np.zeros_like(chosen)
            for places, reports in zip(chosen.reshape(-1, WARP), paused.reshape(-1, WARP)):
                library.launch_warp(arguments.ctypes, places.ctypes, reports.ctypes, self.work.ctypes)
            chosen = cuda.regrouped(chosen, paused == 1)
