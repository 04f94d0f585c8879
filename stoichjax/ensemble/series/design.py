"""Who the members of an ensemble are: cells, and in each cell draws or noisy replicates."""

import dataclasses
from typing import Any

import numpy as np

from stoichjax.ensemble.grid import Chunk, Grid, variable_in
from stoichjax.ensemble.series.draws import Draws
from stoichjax.ensemble.series.job import MEMBER, Cells
from stoichjax.models.base import Model
from stoichjax.results import described

_DRAWN_AT_ONCE = 2**18  # members; drawing takes many times the memory of its result


@dataclasses.dataclass(frozen=True)
class Design:
    grid: Grid  # with no axes if nothing is varied
    members: int | None  # None for one in each cell, with no axis for it
    draws: Draws

    @property
    def each(self) -> int:
        return self.members or 1

    @property
    def size(self) -> int:
        return self.grid.size * self.each

    def every_member(self) -> Grid:
        """A grid with the cells' axes and then that of the members. Only its shape has a meaning."""
        sizes = dict(zip(self.grid.dims, self.grid.shape)) | ({MEMBER: self.members} if self.members else {})
        return Grid({name: np.broadcast_to(0, size) for name, size in sizes.items()}, is_product=True)

    def cells(self, chunk: Chunk) -> Cells:
        """The members of a chunk of `every_member`, or of a chunk of the cells and a slice of members."""
        count = len(self.grid.shape)
        index = np.arange(chunk[count].start, chunk[count].stop) if len(chunk) > count else np.arange(1)
        return self._crossed(self.grid.cells(chunk[:count]), index)

    def sample(self, cells: int, members: int) -> Cells:
        """The first members of a few cells, from the first to the last."""
        return self._crossed(self.grid.sample(cells), np.arange(members))

    def member_coordinates(self, model: Model) -> dict[str, Any]:
        if self.members is None:
            return {}
        index, about = np.arange(self.members), variable_in(model)
        drawn = {name: np.empty(self.members) for name in self.draws.names}
        for at in range(0, self.members, _DRAWN_AT_ONCE):
            for name, values in self.draws.at(index[at : at + _DRAWN_AT_ONCE]).items():
                drawn[name][at : at + _DRAWN_AT_ONCE] = values
        found = {name: (MEMBER, v, described(about[name].meaning, about[name].units)) for name, v in drawn.items()}
        return found | {MEMBER: index}

    def _crossed(self, varied: Cells, index: np.ndarray) -> Cells:
        cells = len(next(iter(varied.values()), [None]))
        own = {name: np.tile(values, cells) for name, values in (self.draws.at(index) | {MEMBER: index}).items()}
        return {name: np.repeat(values, len(index)) for name, values in varied.items()} | own
