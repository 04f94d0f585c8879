"""A program of scalar operations and loops, and its builder, which simplifies as it goes.

The builder folds constants, computes equal expressions once, and puts each in the outermost loop that it can. So an
operation must be safe to run when its result is not wanted: integer divisors and indices are guarded before they get
here.

Written out entry by entry, a large Jacobian would take minutes to compile. So a value can also be a *row* of scalars,
on which an operation is a loop. Only five operations deal in rows: `table` is a row of constants, `join` lays values
end to end, `take` views entries of a row in any order, `item` is one entry, and `recur` runs a `Recurrence` along rows.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
MAX_OPERATIONS = 400_000  # a larger program takes minutes to compile
MAX_WITHOUT_ROWS = 30_000  # below this, entries are best written out, as those that are zero then drop away
MAX_ENTRIES_WITHOUT_ROWS = 120  # a larger array is a sign that the program will pass that
SHORTEST_ROW = 6
COMPARISONS = ("lt", "le", "eq", "ne")
# The functions of C's mathematics library that a back end must have, if it does not write them out.
LIBRARY = ("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh")
LIBRARY += ("tanh", "cbrt", "erf", "erfc", "fmod")  # type: ignore[assignment]

_FOLDS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs, "sqrt": np.sqrt},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal, "floor": np.floor, "rint": np.rint},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "shl": np.left_shift, "shr": np.right_shift},
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
}


class Unsupported(Exception):
    """The function cannot be made a kernel. The message names what stands in the way, and `advice` any mend."""

    def __init__(self, obstacle: str, advice: str = "") -> None:
        super().__init__(obstacle)
        self.advice = advice


class WantsRows(Exception):
    """The program has grown too large to be written out entry by entry."""


class Value:
    """A scalar, or a row of `size`: the result of `op` on `args`.

    `data` is a constant's number, the buffer that a load reads, or the places that `item` or `take` reads.
    Arithmetic on values builds new ones. `==` stays the identity, so that they can be keys.
    """

    __slots__ = ("op", "args", "dtype", "data", "scope", "builder", "size")

    def __init__(
        self, op: str, args: tuple["Value", ...], dtype: np.dtype, data: Any, scope: "Scope", size: int = 0
    ) -> None:
        self.op, self.args, self.dtype, self.data, self.scope = op, args, dtype, data, scope
        self.builder, self.size = scope.builder, size

    @property
    def is_constant(self) -> bool:
        return self.op == "const"

    @property
    def is_known(self) -> bool:
        """Whether `data` holds the number, or the numbers of the row."""
        return self.op in ("const", "table")

    def equals(self, number: float) -> bool:
        """Whether this is the constant `number`."""
        return self.op == "const" and self.data == number

    def to(self, dtype: Any) -> "Value":
        """The same number in another type."""
        return self.builder.convert("cast", self, np.dtype(dtype))

    def view(self, dtype: Any) -> "Value":
        """The same bits as another type."""
        return self.builder.convert("bitcast", self, np.dtype(dtype))

    def __add__(self, other: Any) -> "Value":
        return apply("add", self, other)

    def __sub__(self, other: Any) -> "Value":
        return apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Value":
        return apply("sub", other, self)

    def __mul__(self, other: Any) -> "Value":
        return apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Value":
        return apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Value":
        return apply("div", other, self)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __abs__(self) -> "Value":
        return apply("abs", self) if self.dtype.kind == "f" else where(self < 0, -self, self)

    def __lt__(self, other: Any) -> "Value":
        return apply("lt", self, other)

    def __le__(self, other: Any) -> "Value":
        return apply("le", self, other)

    def __gt__(self, other: Any) -> "Value":
        return apply("lt", other, self)

    def __ge__(self, other: Any) -> "Value":
        return apply("le", other, self)

    def __and__(self, other: Any) -> "Value":
        return apply("and", self, other)

    def __or__(self, other: Any) -> "Value":
        return apply("or", self, other)

    def __invert__(self) -> "Value":
        return apply("xor", self, ~self.dtype.type(0))

    __radd__, __rmul__ = __add__, __mul__


@dataclasses.dataclass(eq=False)
class Scope:
    """The values and loops of a program or of one loop's body, in an order in which they can run."""

    builder: "Builder"
    depth: int
    items: list["Value | Loop"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Loop:
    """`carried = first; if enter: repeat (body; carried = following) while again`."""

    body: Scope
    carried: list[Value]
    first: list[Value]
    enter: Value
    following: list[Value]
    again: Value


@dataclasses.dataclass(eq=False)
class Recurrence:
    """A straight run of scalar code, which takes a turn for each entry of some rows, as a running sum does.

    Its first `carried` arguments are the first results of the turn before. Its row holds those of the last turn, and
    then the other results of each turn.
    """

    arguments: list[Value]
    values: list[Value]
    results: list[Value]
    carried: int
    turns: int

    @property
    def width(self) -> int:
        return len(self.results) - self.carried


class Buffer(NamedTuple):
    """An array in memory. A series has one more axis in front of `shape`, whose length is known only at the call."""

    dtype: np.dtype
    shape: tuple[int, ...]
    per_member: bool = False
    is_series: bool = False
    is_result: bool = False
    content: np.ndarray | None = None  # of a table that the function closed over


def apply(op: str, *args: Any) -> Value:
    """`op` on arguments of one type, which may be plain numbers so long as one is a value."""
    like = next(arg for arg in args if isinstance(arg, Value))
    values = tuple(arg if isinstance(arg, Value) else like.builder.constant(arg, like.dtype) for arg in args)
    dtype = BOOL if op in COMPARISONS else like.dtype
    if op in _FOLDS and all(value.is_known for value in values):
        with np.errstate(all="ignore"):
            return like.builder.table(_FOLDS[op](*(value.data for value in values)), dtype)
    return (len(values) == 2 and _identity(op, *values)) or like.builder.value(op, values, dtype)


def where(condition: Value, yes: Any, no: Any) -> Value:
    builder, dtype = condition.builder, next((x.dtype for x in (yes, no) if isinstance(x, Value)), np.dtype(float))
    yes, no = (x if isinstance(x, Value) else builder.constant(x, dtype) for x in (yes, no))
    if condition.is_constant or yes is no:
        return yes if condition.data or yes is no else no
    if condition.is_known and yes.is_known and no.is_known:
        return builder.table(np.where(condition.data, yes.data, no.data), dtype)
    return builder.value("select", (condition, yes, no), dtype)


def viewed(value: Value) -> Value:
    """The value that must be in memory for this one to be read."""
    return value.args[0] if value.op == "take" else value


def _source(row: Value, places: np.ndarray) -> tuple[Value, np.ndarray]:
    """Where the entries of a row come from, past any view, and past any join of which they need only one part."""
    if row.op == "take":
        return _source(row.args[0], np.array(row.data)[places])
    start, low, high = 0, places.min(), places.max()
    for part in row.args if row.op == "join" else ():
        if start <= low and high < start + (part.size or 1):
            return _source(part, places - start)
        start += part.size or 1
    return row, places


def _identity(op: str, a: Value, b: Value) -> Value | None:
    """A result that needs no work.

    A product with the constant 0 is 0 even for NaN, as it is with JAX's symbolic zeros. This drops the many terms of
    a Jacobian that are known to vanish.
    """
    if op in ("add", "mul", "and", "or") and a.is_constant:
        a, b = b, a
    if not b.is_constant:
        return -b if op == "sub" and a.equals(0) and a.dtype.kind != "f" else None
    if b.data == 0:
        return a if op in ("add", "sub", "or", "xor", "shl", "shr") else b if op in ("mul", "and") else None
    if b.data == 1 and (op in ("mul", "div") or (op == "and" and a.dtype == BOOL)):
        return a
    return b if op == "or" and a.dtype == BOOL else None


class Builder:
    def __init__(self, rows: bool, may_restart: bool = True) -> None:
        """One without `rows` raises `WantsRows` when it has grown too large, if it `may_restart` with them."""
        self.rows, self.may_restart = rows, may_restart and not rows
        self.root = self.scope = Scope(self, 0)
        self.buffers: list[Buffer] = []
        self.recurrences: dict[Any, Recurrence] = {}  # by their form
        self._known: dict[Any, Value] = {}
        self.member = Value("member", (), INDEX, None, self.root)
        self.length = Value("length", (), INDEX, None, self.root)  # of every series

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        number = dtype.type(number)
        key = dtype, number.tobytes()
        if key not in self._known:
            self._known[key] = Value("const", (), dtype, number, self.root)
        return self._known[key]

    def table(self, numbers: Any, dtype: np.dtype) -> Value:
        """A row of constants, or the one constant if they are all the same."""
        numbers = np.ascontiguousarray(numbers, dtype).ravel()
        key = dtype, numbers.tobytes()
        if key[1] == numbers[:1].tobytes() * len(numbers):
            return self.constant(numbers[0], dtype)
        return self._known.setdefault(key, Value("table", (), dtype, numbers, self.root, len(numbers)))

    def value(
        self, op: str, args: tuple[Value, ...], dtype: np.dtype, data: Any = None, size: int | None = None
    ) -> Value:
        key = op, args, dtype, data
        found = self._known.get(key)
        if found is None:
            if len(self._known) > MAX_WITHOUT_ROWS and self.may_restart:
                raise WantsRows
            if len(self._known) > MAX_OPERATIONS:
                raise Unsupported(f"a program of more than {MAX_OPERATIONS:,} operations")
            scope = max((arg.scope for arg in args), key=lambda scope: scope.depth)
            size = max(arg.size for arg in args) if size is None else size
            found = self._known[key] = Value(op, args, dtype, data, scope, size)
            scope.items.append(found)
        return found

    def row_of(self, entries: Sequence[Value]) -> Value:
        """Scalars as one row. If they are all the same, that one stands for the row."""
        counts = collections.Counter(entries)
        if len(counts) == 1:
            return entries[0]
        if all(entry.is_constant for entry in counts):
            return self.table([entry.data for entry in entries], entries[0].dtype)
        shares = collections.Counter(entry.args[0] for entry in counts if entry.op == "item")
        starts: dict[Value, int] = {}
        places, end = {}, 0
        for entry in counts:
            # A few entries of a long row are copied one by one.
            whole = entry.op == "item" and (
                4 * shares[entry.args[0]] >= entry.args[0].size or shares[entry.args[0]] == len(counts)
            )
            source = entry.args[0] if whole else entry
            if source not in starts:
                starts[source], end = end, end + (source.size or 1)
            places[entry] = starts[source] + (entry.data if whole else 0)
        return self.take(self.join(list(starts)), np.array([places[entry] for entry in entries]))

    def join(self, parts: Sequence[Value]) -> Value:
        if len(parts) == 1 and parts[0].size:
            return parts[0]
        return self.value("join", tuple(parts), parts[0].dtype, size=sum(part.size or 1 for part in parts))

    def take(self, row: Value, places: np.ndarray) -> Value:
        """The entries of `row` at some flat `places`. One that is the same at all of them stands for the row."""
        row, places = _source(row, places)
        if row.op == "table":
            return self.table(row.data[places], row.dtype)
        if not row.size or np.array_equal(places, np.arange(row.size)):
            return row
        if (places == places[0]).all():
            return self.value("item", (row,), row.dtype, int(places[0]), size=0)
        return self.value("take", (row,), row.dtype, tuple(places.tolist()), len(places))

    def sized(self, row: Value, size: int) -> Value:
        """A true row, also for a scalar that stands for one."""
        return row if row.size else self.value("take", (self.join([row]),), row.dtype, (0,) * size, size)

    def convert(self, op: str, value: Value, dtype: np.dtype) -> Value:
        if value.dtype == dtype:
            return value
        if value.is_known:
            with np.errstate(all="ignore"):
                return self.table(value.data.view(dtype) if op == "bitcast" else value.data.astype(dtype), dtype)
        return apply("ne", value, 0) if dtype == BOOL else self.value(op, (value,), dtype)

    def add_buffer(self, buffer: Buffer) -> int:
        self.buffers.append(buffer)
        return len(self.buffers) - 1

    def load(self, buffer: int, index: Value) -> Value:
        """Buffers are either read or written, so a load is as pure as any other operation."""
        dtype, *_, content = self.buffers[buffer]
        if content is not None and index.is_known:
            return self.table(content.flat[index.data], dtype)
        return self.value("load", (index,), dtype, buffer)

    def store(self, buffer: int, index: Value, value: Value) -> None:
        self.scope.items.append(Value("store", (index, value), value.dtype, buffer, self.scope, index.size))

    def loop(
        self, first: Sequence[Value], goes_on: Callable[[list[Value]], Value], body: Callable[[list[Value]], Any]
    ) -> list[Value]:
        """The values that `body` has made of `first` when `goes_on` no longer holds."""
        outer, enter = self.scope, goes_on(list(first))
        self.scope = inner = Scope(self, outer.depth + 1)
        carried = [Value("carried", (), value.dtype, None, inner, value.size) for value in first]
        following = list(body(carried))
        # Rows are handed on one after another, so one that is read from another's place is first copied.
        following = [
            self.value("copy", (new,), new.dtype) if new.size and new is not old and viewed(new) in carried else new
            for old, new in zip(carried, following)
        ]
        loop = Loop(inner, carried, list(first), enter, following, goes_on(following))
        self.scope = outer
        outer.items.append(loop)
        return [
            start if new is old else Value("final", (old,), old.dtype, None, outer, old.size)
            for start, old, new in zip(first, carried, following)
        ]
