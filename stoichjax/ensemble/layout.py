"""The shape of a result that is filled chunk by chunk."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from stoichjax.ensemble.grid import Chunk, Grid, shape_of
from stoichjax.ensemble.job import Field, Fields
from stoichjax.errors import InputError

MAX_CHUNKS = 1_000_000  # in a job; each costs a call, and in a store a file for each field


def check_chunks(count: int) -> None:
    if count > MAX_CHUNKS:
        raise InputError(
            f"The job would have {count:,} chunks, past the limit of {MAX_CHUNKS:,}. "
            "Give a larger chunk_size (--chunk-size), or ask for a smaller job."
        )


@dataclasses.dataclass(frozen=True)
class Layout:
    frame: xr.Dataset  # the coordinates and attributes
    grid: Grid  # the axes that are cut into chunks, which every field has
    fields: Mapping[str, Field]
    uncut: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)  # a field's further axes

    def dims(self, name: str) -> tuple[str, ...]:
        return (*self.grid.dims, *self.uncut.get(name, ()), *self.fields[name].variable.dims)

    def shape(self, name: str, cut: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """Of a whole field, or of a chunk whose shape on the grid is `cut`."""
        further = (*(self.frame.sizes[axis] for axis in self.uncut.get(name, ())), *self.fields[name].variable.shape)
        return (*(self.grid.shape if cut is None else cut), *further)

    @property
    def bytes(self) -> int:
        return sum(math.prod(self.shape(name)) * each.blank.itemsize for name, each in self.fields.items())

    def blank(self) -> Fields:
        """All the memory is asked for before any is filled, so that a refusal comes at once."""
        found = {name: np.empty(self.shape(name), each.blank.dtype) for name, each in self.fields.items()}
        for name, values in found.items():
            values.fill(self.fields[name].blank)
        return found

    def unflattened(self, chunk: Chunk, found: Fields) -> Fields:
        """The fields of a chunk's cells, in the chunk's shape."""
        return {name: found[name].reshape(self.shape(name, shape_of(chunk))) for name in self.fields}

    def dataset(self, found: Fields) -> xr.Dataset:
        return self.frame.assign({name: (self.dims(name), found[name], f.attrs) for name, f in self.fields.items()})
