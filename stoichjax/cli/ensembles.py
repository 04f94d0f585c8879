"""The options that `sweep` and `simulate` share: the cells, and where and how to compute them."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from stoichjax.cli.flags import Flag, with_flags

Precision = Annotated[str, typer.Option(metavar="TYPE", help="float64, or float32 for consumer GPUs.")]
Vary = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUES", help="An axis, as FROM:TO:COUNT, FROM:TO:COUNT:log or V1,V2,... Repeats."),
]
Points = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of points, instead of axes.")]
SUFFIXES = (".nc", ".csv", ".zarr")
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write .nc or .csv, or stream to a .zarr store.")]

_FLAGS = {
    "resume": Flag(bool, None, "Go on with the .zarr store.", False),
    "overwrite": Flag(bool, None, "Replace the .zarr store.", False),
    "device": Flag(str, "NAME", "auto, cpu, gpu, or one of several: gpu:1.", "auto"),
    "threads": Flag(int, "N", "Chunks at once; by default one for each core, or four for each GPU."),
    "chunk_size": Flag(int, "N", "The most cells or members in a chunk."),
    "scheduler": Flag(str, "ADDRESS", "Compute on this Dask cluster."),
    "quiet": Flag(bool, None, "Show no progress bar.", False),
}
ExecutionFlags = dict[str, Any]


def with_execution_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags. It gets them, under their Python names, as its keyword argument `execution`."""

    def call(flags: dict[str, Any], given: dict[str, Any]) -> None:
        flags["client"], flags["progress"] = flags.pop("scheduler"), not flags.pop("quiet")
        if flags["client"] is not None:
            logging.disable()  # Dask would log a failure, with tracebacks, that the command reports in one line
        try:
            command(**given, execution=flags)
        except KeyboardInterrupt:
            stored = given["out"] is not None and given["out"].suffix.lower() == ".zarr"
            print("Stopped." + " The finished chunks are kept; go on with --resume." * stored, file=sys.stderr)
            raise
        finally:
            logging.disable(logging.NOTSET)

    return with_flags(command, _FLAGS, call, "execution")
