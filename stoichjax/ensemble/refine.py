"""A 2-D map that is computed only where neighbouring cells differ, and filled in elsewhere."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.ndimage import binary_dilation

from stoichjax.ensemble.grid import Chunk, Grid
from stoichjax.ensemble.job import Field, Fields

_COARSEST = 16  # the first lattice takes every 16th cell, or more where that would leave under `_LEAST` on an axis
_LEAST = 32
_JUMP = 0.1  # periods that differ by more than this share across a box count as different
# Cells before and after a tile that can have a say in it, through the boxes around a box at every pass.
_HALO = (2 * _COARSEST, 3 * _COARSEST)
_TILE_CHUNKS = 64  # a tile holds this many chunks, of which about a tenth are computed
_AT_ONCE = 2**18  # cells that are interpolated together, which takes some hundred bytes for each

Compute = Callable[[dict[str, np.ndarray]], Fields]


def tile_shape(grid: Grid, chunk_cells: int) -> tuple[int, ...]:
    """The shape of the tiles in which a map is refined for a store: nearly square, and cut on the first lattice."""
    side = max(math.sqrt(_TILE_CHUNKS * chunk_cells), _COARSEST)
    return tuple(min(_COARSEST * math.ceil(n / math.ceil(n / side) / _COARSEST), n) for n in grid.shape)


def refine_tile(grid: Grid, tile: Chunk, fields: Mapping[str, Field], compute: Compute) -> Fields:
    """Every field on a tile, and `filled`, which marks the cells that were not computed. Tiling changes nothing."""
    stride = _COARSEST
    while stride > 1 and min(grid.shape) < _LEAST * stride:
        stride //= 2
    before, after = (cells * stride // _COARSEST for cells in _HALO)
    wider = [slice(max(part.start - before, 0), part.stop + after + 1) for part in tile]
    around = Grid({name: values[part] for (name, values), part in zip(grid.values.items(), wider)}, is_product=True)
    inner = tuple(slice(part.start - wide.start, part.stop - wide.start) for part, wide in zip(tile, wider))
    return {name: values[inner] for name, values in _refine(around, stride, fields, compute).items()}


def _refine(grid: Grid, stride: int, fields: Mapping[str, Field], compute: Compute) -> Fields:
    """Start from a lattice of every `stride`th cell.

    Each pass halves the lattice. It computes the new cells of a box whose corners differ, and of the boxes around
    it, since a boundary can enter a box between two corners.
    """
    found = {name: np.full((*grid.shape, *each.variable.shape), each.blank) for name, each in fields.items()}
    known, filled = np.zeros(grid.shape, bool), np.zeros(grid.shape, bool)
    axes = list(grid.values.values())

    def lattice(stride: int) -> list[np.ndarray]:
        return [np.union1d(np.arange(0, n, stride), [n - 1]) for n in grid.shape]

    def compute_at(i: np.ndarray, j: np.ndarray) -> None:
        if len(i):
            for name, values in compute(dict(zip(grid.values, (axes[0][i], axes[1][j])))).items():
                found[name][i, j] = values
            known[i, j], filled[i, j] = True, False

    compute_at(*(index.ravel() for index in np.meshgrid(*lattice(stride), indexing="ij")))
    while stride > 1:
        coarse, stride = lattice(stride), stride // 2
        uneven = binary_dilation(_differs(found, coarse), np.ones((3, 3), bool))
        i, j = (index.ravel() for index in np.meshgrid(*lattice(stride), indexing="ij"))
        box = [np.clip(np.searchsorted(edges, at, "right") - 1, 0, len(edges) - 2) for edges, at in zip(coarse, (i, j))]
        needed = uneven[box[0], box[1]] & (~known[i, j] | filled[i, j])
        guessed = ~known[i, j] & ~needed
        for some in np.array_split(np.flatnonzero(guessed), 1 + len(guessed) // _AT_ONCE):
            corners = [(edges[b[some]], edges[b[some] + 1]) for edges, b in zip(coarse, box)]
            _interpolate(found, (i[some], j[some]), corners)
        known[i[guessed], j[guessed]] = filled[i[guessed], j[guessed]] = True
        compute_at(i[needed], j[needed])
    return found | {"filled": filled}


def _differs(found: Fields, lattice: list[np.ndarray]) -> np.ndarray:
    """For each box of the lattice, whether its corners differ in a category or much in period."""
    differs = np.zeros([len(edges) - 1 for edges in lattice], bool)
    for name, values in found.items():
        if values.dtype.kind != "f" or name == "period":
            at = values[np.ix_(*lattice)]
            corners = np.stack([at[:-1, :-1], at[1:, :-1], at[:-1, 1:], at[1:, 1:]])
            low, high = corners.min(axis=0), corners.max(axis=0)
            apart = high > low * (1 + _JUMP) if name == "period" else high != low
            differs |= apart.reshape(*differs.shape, -1).any(axis=2)
    return differs


def _interpolate(
    found: Fields, at: tuple[np.ndarray, np.ndarray], corners: list[tuple[np.ndarray, np.ndarray]]
) -> None:
    """Bilinear in the cell's index; in the logarithm where all four corners are positive."""
    s, t = ((index - low) / (high - low) for index, (low, high) in zip(at, corners))
    weights = np.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
    for values in found.values():
        four = np.stack([values[i, j] for i in corners[0] for j in corners[1]])
        if values.dtype.kind != "f":
            values[at] = four[0]
            continue
        positive = (four > 0).all(axis=0)
        shares = weights.reshape(*weights.shape, *[1] * (values.ndim - 2))
        mixed = np.sum(shares * np.where(positive, np.log(np.where(positive, four, 1)), four), axis=0)
        values[at] = np.where(positive, np.exp(np.where(positive, mixed, 0)), mixed)
