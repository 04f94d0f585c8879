"""The C loop in simd_loop.c, built for this processor. It needs GCC and glibc's vector mathematics."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import START

from peers.numba_loop import A, E


@functools.cache
def library():
    """The built library, or None where it cannot be built."""
    flags = ["-Ofast", "-march=native", "-mprefer-vector-width=512", "-fopenmp", "-fPIC", "-c"]
    with tempfile.TemporaryDirectory() as folder:
        try:
            subprocess.run(["gcc", *flags, Path(__file__).with_suffix(".c")], cwd=folder, check=True)
            # Linking apart from -Ofast keeps the library from changing this process's floating-point mode.
            link = ["gcc", "-shared", "-fopenmp", "simd_loop.o", "-o", "loop.so", "-lmvec", "-lm"]
            subprocess.run(link, cwd=folder, check=True)
            return ctypes.CDLL(f"{folder}/loop.so")
        except (OSError, subprocess.CalledProcessError):
            return None


def final_states(rows, years, tolerance):
    """`years` may differ from row to row."""
    rows, found = np.ascontiguousarray(rows), np.empty((len(rows), 2))
    years, tolerance = np.array(np.broadcast_to(years, len(rows)), float), ctypes.c_double(tolerance)
    library().final_states(
        len(rows), rows.ctypes, START.ctypes, years.ctypes, tolerance, A.ctypes, E.ctypes, found.ctypes
    )
    return found
