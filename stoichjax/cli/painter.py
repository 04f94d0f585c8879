"""Drawing in a second process, which loads Matplotlib on a core that is idle while the first loads JAX and compiles.

It only saves time. Whatever goes wrong there, the command draws the picture itself, and so reports the trouble.
"""

import contextlib
import gc
import io
import os
import pickle
import subprocess
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import stoichjax as sj
from stoichjax.files import WriteError
from stoichjax.plot.sizes import every_picture, sizing

_MOST_BYTES = 100_000_000  # a larger result is not copied to the other process


class Painter:
    """Make one before JAX loads, and call `draw` once. If it is dropped unused, its process ends of itself."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._process = path, None
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if path is not None and cores > 1 and not {"jax", "matplotlib"} & sys.modules.keys():
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                )

    def draw(self, plot: str, result: Any) -> None:
        """Call the function `plot` of `stoichjax.plot` on a dataset, if there is a path to draw to."""
        if self._process is not None:
            from stoichjax.plot.consumers import top_consumer

            is_small = result.nbytes <= _MOST_BYTES
            # Finding the top consumer may need JAX, which only this process has loaded.
            options = {"state": top_consumer(result)} if plot == "sweep" and "cycle_probability" not in result else {}
            job = pickle.dumps((plot, result.compute(), self._path, options, sizing())) if is_small else b""
            self._process.communicate(job)
            if self._process.returncode == 0:
                return
        if self._path is not None:
            getattr(sj.plot, plot)(result, self._path)


def _serve() -> None:
    gc.disable()
    import_module("stoichjax.plot.maps")
    from stoichjax.plot.axes import Picture

    rehearsal = Picture(figsize=(1, 1))  # loads the fonts, the typesetter and the encoder
    rehearsal.text(0, 0, "$x$ 1")
    rehearsal.savefig(io.BytesIO(), format="png")
    plot, result, path, options, (width, height, dpi) = pickle.load(sys.stdin.buffer)
    warnings.simplefilter("error", UserWarning)
    with every_picture((width, height) if height else width, dpi):
        try:
            getattr(sj.plot, plot)(result, path, **options)
        except WriteError as error:  # the first process will rescue the picture too, and say where
            if error.saved_as:
                Path(error.saved_as).unlink()
            raise
    os._exit(0)  # spares the wait for Python to shut down


if __name__ == "__main__":
    _serve()
