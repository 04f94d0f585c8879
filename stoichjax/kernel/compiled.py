"""`function(shared, *one member's arguments)` for many members, as `jax.vmap` would give it, from one kernel."""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from stoichjax.kernel import arrays, cache
from stoichjax.kernel.blocks import Layout, lay_out
from stoichjax.kernel.cuda import OnDevice
from stoichjax.kernel.elementary import WrittenOut
from stoichjax.kernel.jaxprs import reading_jaxprs
from stoichjax.kernel.lowering import SERIES_LENGTH, Lowering
from stoichjax.kernel.program import Buffer, Builder, WantsRows
from stoichjax.kernel.waiting import in_background
from stoichjax.runtime import float64, is_wide

_KEPT = 256  # kernels that stay loaded


class Series:
    """Marks an argument whose first axis may have any length without another compilation.

    The function may only `lax.scan` over it and return what the scan stacks. It must not use the length that it sees.
    All series of one call have the same length.
    """

    def __init__(self, values: Any) -> None:
        self.values = values


class Backend(Protocol):
    """Equal back ends share their compiled kernels."""

    @property
    def written_out(self) -> WrittenOut: ...

    @property
    def identity(self) -> str:
        """All that `build` depends on, besides this package."""

    def build(self, layout: Layout, buffers: Sequence[Buffer]) -> Any:
        """What is kept on disk."""

    def load(self, built: Any) -> Any: ...

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        """Room for a result, in the device's own memory."""

    def run(self, loaded: Any, arrays: Sequence[Any], buffers: Any, count: int, length: int, stop: Any) -> None:
        """Fill the result arrays. `arrays` has an entry for each of `buffers`, which is None if it is not used."""


class Translation(NamedTuple):
    layout: Layout
    buffers: list[Buffer]  # the arguments come first
    results: Any  # the function's results, each as the number of its buffer


class _Kernel(NamedTuple):
    code: Any
    buffers: list[Buffer]
    results: Any


_loaded: dict[Any, _Kernel] = {}
_compiling = threading.Lock()


def run(
    function: Callable[..., Any],
    shared: Any,
    *members: Any,
    backend: Backend,
    key: str | None = None,
    stop: threading.Event | None = None,
    resident: bool = False,
) -> Any:
    """The results for every member, as NumPy arrays. Each leaf of `members` has a first axis with an entry for each.

    Args:
        key: With the types of the arguments, all that the function depends on. It allows keeping the kernel on disk.
        stop: Ends the call with `Cancelled` when it is set.
        resident: Leave the results on the device, where another kernel may take them as arguments.

    Raises:
        Unsupported: The function cannot be a kernel.
    """
    leaves, structure, types = _flatten(shared, members)
    signature = function, structure, types, is_wide(), backend, key
    kernel = _loaded.get(signature) or in_background(lambda: _compile(signature, shared, members), stop)
    given = [_as_array(leaf, buffer.dtype) for leaf, buffer in zip(leaves, kernel.buffers)]
    (count,) = {len(array) for array, buffer in zip(given, kernel.buffers) if buffer.per_member} or {1}
    (length,) = {a.shape[b.per_member] for a, b in zip(given, kernel.buffers) if b.is_series} or {0}
    memory = [*given, *(buffer.content for buffer in kernel.buffers[len(given) :])]
    for k in jax.tree.leaves(kernel.results):
        buffer = kernel.buffers[k]
        memory[k] = backend.empty((count, *[length] * buffer.is_series, *buffer.shape), buffer.dtype)
    if count:
        backend.run(kernel.code, memory, kernel.buffers, count, length, stop)
    return jax.tree.map(lambda k: memory[k] if resident else np.asarray(memory[k]), kernel.results)


def count_of(members: Any) -> int:
    return len(_values(jax.tree.leaves(members)[0]))


def translate(function: Callable[..., Any], shared: Any, *members: Any, written_out: WrittenOut) -> Translation:
    """The function as blocks, for arguments of these types."""
    _, structure, types = _flatten(shared, members)
    buffers = [buffer for buffer, _ in types]
    shapes = [(*[SERIES_LENGTH] * buffer.is_series, *buffer.shape) for buffer in buffers]
    abstract = [jax.ShapeDtypeStruct(shape, b.dtype, weak_type=weak) for shape, (b, weak) in zip(shapes, types)]
    # JAX remembers the trace of a function, which would miss a change in what the function closes over.
    traced, shaped = jax.make_jaxpr(lambda *flat: function(*structure.unflatten(flat)), return_shape=True)(*abstract)
    with reading_jaxprs():
        try:
            builder, numbers = _lowered(traced, buffers, written_out, rows=False)
        except WantsRows:
            builder, numbers = _lowered(traced, buffers, written_out, rows=True)
    results = jax.tree.unflatten(jax.tree.structure(shaped), numbers)
    return Translation(lay_out(builder, numbers), builder.buffers, results)


def _lowered(traced: Any, buffers: list[Buffer], written_out: WrittenOut, rows: bool) -> tuple[Builder, list[int]]:
    """The program, and the buffer of each result."""
    builder = Builder(rows)
    arguments = [arrays.allocate(builder, buffer) for buffer in buffers]
    # Scalars are loaded at once. Of a larger array, only the entries that are used are.
    arguments = [each if each.shape or each.is_series else arrays.values_of(each)[()] for each in arguments]
    numbers = []
    for result, kind in zip(Lowering(builder, written_out).run(traced, *arguments), traced.out_avals):
        if not (isinstance(result, arrays.Stored) and result.is_series and result.buffer >= len(arguments)):
            values, result = result, arrays.allocate(builder, Buffer(kind.dtype, kind.shape, True, is_result=True))
            result.write(values)
        numbers.append(result.buffer)
    return builder, numbers


def _compile(signature: Any, shared: Any, members: Any) -> _Kernel:
    function, structure, types, wide, backend, key = signature
    # Threads that want the same kernel wait for the first.
    with _compiling, float64(), jax.enable_x64(wide), _without_collection():
        if signature not in _loaded:
            name = key and repr((key, structure, types, wide, backend.identity))
            kept = name and cache.read(name)
            if not kept:
                layout, buffers, results = translate(function, shared, *members, written_out=backend.written_out)
                kept = _Kernel(backend.build(layout, buffers), buffers, results)
                if name:
                    cache.write(name, kept)
            if len(_loaded) >= _KEPT:
                del _loaded[next(iter(_loaded))]
            _loaded[signature] = kept._replace(code=backend.load(kept.code))
        return _loaded[signature]


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes millions of objects that stay, which Python would search again and again for garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _flatten(shared: Any, members: Any) -> tuple[list[Any], Any, tuple[tuple[Buffer, bool], ...]]:
    """The leaves, their structure, and for each its buffer and whether it is a plain number, whose type gives way."""
    leaves, structure = jax.tree.flatten((shared, *members))
    first_member, types = len(jax.tree.leaves(shared)), []
    for k, leaf in enumerate(leaves):
        values, per_member, is_series = _as_array(leaf), k >= first_member, isinstance(leaf, Series)
        dtype = jax.dtypes.canonicalize_dtype(values.dtype)
        buffer = Buffer(np.dtype(dtype), values.shape[per_member + is_series :], per_member, is_series)
        types.append((buffer, type(leaf) in (int, float)))
    return leaves, structure, tuple(types)


def _as_array(leaf: Any, dtype: Any = None) -> Any:
    return (
        leaf if isinstance(leaf, OnDevice) else np.asarray(_values(leaf), dtype, order=None if dtype is None else "C")
    )


def _values(leaf: Any) -> Any:
    return leaf.values if isinstance(leaf, Series) else leaf
