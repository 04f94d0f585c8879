"""Arrays in a scalar program.

A small one is a NumPy array of values. A large one is `Stored` in a buffer or lies `InRow`, so that the work of
compiling hardly depends on its size.
"""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stoichjax.kernel.program import (
    INDEX,
    MAX_ENTRIES_WITHOUT_ROWS,
    SHORTEST_ROW,
    Buffer,
    Builder,
    Unsupported,
    Value,
    WantsRows,
    apply,
    where,
)

_SMALL = 64  # a constant with more entries is a table in memory


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """This member's part of a buffer, from `offset` on. In a series, `shape` is that of one row."""

    buffer: int
    offset: Value
    shape: tuple[int, ...]
    is_series: bool = False

    def row(self, index: Value) -> "Stored":
        return Stored(self.buffer, self.offset + index * math.prod(self.shape), self.shape)

    def read(self, starts: Sequence[Any], sizes: Sequence[int], as_row: bool = False) -> Any:
        builder, strides = self.offset.builder, _strides(self.shape)
        corner = sum((start * stride for start, stride in zip(starts, strides)), self.offset)
        places = np.tensordot(np.array(strides, int), np.indices(sizes), 1).ravel()
        if as_row and is_row(builder, places.size):
            return of_row(builder.load(self.buffer, corner + builder.table(places, INDEX)), sizes)
        return array_of([builder.load(self.buffer, corner + place) for place in places.tolist()], sizes)

    def write(self, array: Any) -> None:
        builder, size = self.offset.builder, math.prod(self.shape)
        if builder.rows and is_row(builder, size):
            builder.store(self.buffer, self.offset + builder.table(np.arange(size), INDEX), row_of(array))
            return
        for k, value in enumerate(values_of(array).flat):
            builder.store(self.buffer, self.offset + k, value)


@dataclasses.dataclass(frozen=True, eq=False)
class InRow:
    """The entries of `row` at `places`, which have the shape of the array."""

    row: Value
    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


def allocate(builder: Builder, buffer: Buffer) -> Stored:
    size = (builder.length if buffer.is_series else builder.constant(1, INDEX)) * math.prod(buffer.shape)
    offset = builder.member * size if buffer.per_member else builder.constant(0, INDEX)
    return Stored(builder.add_buffer(buffer), offset, buffer.shape, buffer.is_series)


def constant(builder: Builder, given: Any, dtype: np.dtype) -> Any:
    content = np.asarray(given, dtype)
    if content.size > _SMALL:
        return allocate(builder, Buffer(dtype, content.shape, content=np.array(content, order="C")))
    return array_of([builder.constant(number, dtype) for number in content.flat], content.shape)


def array_of(values: Any, shape: Sequence[int]) -> np.ndarray:
    return np.array(values, object).reshape(shape)


def shape_of(array: Any) -> tuple[int, ...]:
    return getattr(array, "shape", ())


def values_of(array: Any) -> Any:
    """Any array as a NumPy array of values."""
    if isinstance(array, InRow):
        return array_of([array.row.builder.take(array.row, k) for k in array.places.reshape(-1, 1)], array.shape)
    if not isinstance(array, Stored):
        return np.asarray(array, object)
    if array.is_series:
        raise Unsupported("an operation on a whole series")
    return array.read((), array.shape)


def row_of(array: Any, shape: Sequence[int] | None = None) -> Value:
    """Any array, broadcast to `shape`, as a row. If its entries are all the same, that one stands for the row."""
    array = _loaded(array)
    row, places = _placed(array)
    return row.builder.take(row, (places if shape is None else np.broadcast_to(places, shape)).ravel())


def of_row(row: Value, shape: Sequence[int]) -> Any:
    """The converse of `row_of`."""
    return InRow(row, np.arange(row.size).reshape(shape)) if row.size else np.broadcast_to(array_of(row, ()), shape)


def known(array: Any) -> np.ndarray | None:
    """The numbers of an array, if they are all constants."""
    row, places = _placed(_loaded(array))
    return np.reshape(row.data, -1)[places] if row.is_known else None


def each(function: Callable[..., Value], *arrays: Any) -> Any:
    """`function` on corresponding entries."""
    if all(type(array) is Value for array in arrays):
        return function(*arrays)
    shape = np.broadcast_shapes(*map(shape_of, arrays))
    if math.prod(shape) and is_row(builder_of(arrays[0]), math.prod(shape)):
        return of_row(function(*(row_of(array, shape) for array in arrays)), shape)
    return array_of([function(*entries) for entries in np.broadcast(*map(values_of, arrays))], shape)


def moved(rule: Callable[..., Any], *arrays: Any) -> Any:
    """The result of a NumPy function that only moves entries about, or its list of results."""
    arrays = tuple(map(_loaded, arrays))
    if not any(isinstance(array, InRow) for array in arrays):
        return rule(*arrays)
    sources = [_placed(array) if math.prod(array.shape) else (None, np.zeros(array.shape, int)) for array in arrays]
    rows = {row for row, _ in sources if row is not None}
    builder, starts, places = next(iter(rows)).builder, dict[Value, int](), []
    for row, at in sources:
        if row is not None and len(rows) > 1 and at.size < row.size:  # no more is copied than is needed
            row = builder.take(row, at.ravel())
            at = np.arange(at.size).reshape(at.shape) * bool(row.size)
        end = sum(part.size or 1 for part in starts)
        places.append(at if row is None else at + starts.setdefault(row, end))
    joined, found = builder.join(list(starts)), rule(*places)

    def viewed(places: np.ndarray) -> Any:
        array = InRow(joined, np.asarray(places))
        return array if array.places.size >= SHORTEST_ROW else values_of(array)

    return list(map(viewed, found)) if isinstance(found, list) else viewed(found)


def builder_of(array: Any) -> Builder:
    if isinstance(array, InRow | Stored):
        return (array.row if isinstance(array, InRow) else array.offset).builder
    return values_of(array).flat[0].builder


def is_row(builder: Builder, size: int) -> bool:
    """Whether so many entries are treated as a row."""
    if size > MAX_ENTRIES_WITHOUT_ROWS and builder.may_restart:
        raise WantsRows
    return size >= SHORTEST_ROW and builder.rows


def window(array: Any, starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """A block of `sizes`. Its corner is moved to where it fits, as XLA does."""
    array = array if isinstance(array, Stored) and not array.is_series else _loaded(array)
    starts = [_within(start, length - size) for start, length, size in zip(starts, array.shape, sizes)]
    if isinstance(array, Stored):
        return array.read(starts, sizes, as_row=True)
    for axis, (start, size) in enumerate(zip(starts, sizes)):
        places = [start] if isinstance(start, int) else range(array.shape[axis] - size + 1)
        parts = [moved(operator.methodcaller("take", np.arange(at, at + size), axis), array) for at in places]
        array = pick(start, parts)
    return array


def pick(index: Value, choices: Sequence[Any]) -> Any:
    """The choice that `index` numbers, or the nearest to it."""
    chosen = choices[0]
    for k, choice in enumerate(choices[1:], 1):
        chosen = each(where, index if index.dtype == bool else index >= k, choice, chosen)
    return chosen


def gather(builder: Builder, array: Any, indices: Any, numbers: Any, sizes: Sequence[int], fill: Any) -> Any:
    """XLA's gather, whose dimension `numbers` say how to read `indices`. With a `fill`, that stands for a miss."""
    if builder.rows and math.prod(indices.shape) and (fixed := known(indices)) is not None:
        places, fits = gathered_places(array.shape, fixed, numbers, sizes)
        found = moved(lambda entries: entries.ravel()[places], array)
        return found if fill is None or fits.all() else each(where, constant(builder, fits, fits.dtype), found, fill)
    indices, shape = values_of(indices), array.shape
    windows = []
    for batch in np.ndindex(*indices.shape[:-1]):
        starts: list[Any] = [0] * len(shape)
        for axis, index_axis in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims):
            starts[axis] = batch[index_axis]
        inside = builder.constant(True, np.dtype(bool))
        for axis, start in zip(numbers.start_index_map, indices[batch]):
            starts[axis] = start
            inside &= (start >= 0) & (start <= shape[axis] - sizes[axis])
        found = window(array, starts, sizes)
        windows.append(values_of(found if fill is None else each(where, inside, found, fill)))
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [size for axis, size in enumerate(sizes) if axis not in dropped]
    result = np.array(windows, object).reshape([*indices.shape[:-1], *kept])
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), numbers.offset_dims)


def gathered_places(shape: Sequence[int], indices: np.ndarray, numbers: Any, sizes: Sequence[int]) -> Any:
    """The flat place that each entry of a gather reads, and whether its window lay inside the array."""
    batch, dropped = indices.shape[:-1], (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    starts = np.zeros((*batch, len(shape)), int)
    starts[..., list(numbers.start_index_map)] = indices
    for axis, index_axis in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims):
        starts[..., axis] = np.indices(batch)[index_axis]
    fitted, strides = np.clip(starts, 0, np.subtract(shape, sizes)), np.array(_strides(shape), int)
    offsets = np.tensordot(strides, np.indices(sizes), 1).squeeze(dropped)
    places, fits = np.add.outer(fitted @ strides, offsets), np.add.outer((fitted != starts).sum(-1), 0 * offsets) == 0
    return [np.moveaxis(each, range(len(batch), places.ndim), numbers.offset_dims) for each in (places, fits)]


def positions(builder: Builder, shape: Sequence[int]) -> np.ndarray:
    """An array that holds the flat position of each of its entries."""
    return array_of([builder.constant(k, INDEX) for k in range(math.prod(shape))], shape)


def scatter(array: Any, places: Any, updates: Any, combine: Callable[[Value, Value], Value]) -> np.ndarray:
    """`array` with each update combined into the entry at its flat place. The place -1 is nowhere."""
    result = values_of(array).copy()
    for place, update in zip(values_of(places).flat, values_of(updates).flat):
        for k in ([int(place.data)] if place.data >= 0 else []) if place.is_constant else range(result.size):
            result.flat[k] = where(apply("eq", place, k), combine(result.flat[k], update), result.flat[k])
    return result


def _loaded(array: Any) -> Any:
    """Any array as a NumPy array of values, or else `InRow`."""
    if isinstance(array, Stored) and not array.is_series:
        return array.read((), array.shape, as_row=array.offset.builder.rows)
    return array if isinstance(array, InRow) else values_of(array)


def _placed(array: Any) -> tuple[Value, np.ndarray]:
    """A row, or a scalar that stands for one, and the place in it of each entry."""
    if isinstance(array, InRow):
        return array.row, array.places
    distinct = array[tuple(slice(None if stride else 1) for stride in array.strides) + (...,)]
    row = distinct.flat[0].builder.row_of(distinct.ravel().tolist())
    return row, np.broadcast_to(np.arange(distinct.size).reshape(distinct.shape) * bool(row.size), array.shape)


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _within(start: Any, last: int) -> Any:
    if not isinstance(start, int):
        start = values_of(start)[()].to(INDEX)
        start = where(start < 0, 0, where(start > last, last, start)) if last else start * 0
    return start if isinstance(start, int) or not start.is_constant else int(start.data)
