"""Blocks as LLVM's text, for vectors whose lanes each hold a member.

A block is a function that computes for all lanes, and changes the frames of those whose turn it is. The kernel calls
the blocks in order, repeating those of a loop, and gives every lane that is done the next member in the queue.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.kernel.blocks import Block, Layout, Nest, owner
from stoichjax.kernel.llvm_text import Function
from stoichjax.kernel.program import BOOL, INDEX, Value, viewed

# The integers through which a caller and its threads talk to a kernel.
NEXT, COUNT, LENGTH, STOP = range(4)
_TURN = np.dtype(np.int32)  # the type of a block's number
_INTERLEAVED = 2500  # a longer block has enough independent work without a second vector
_PARAMETERS = "ptr noalias %frames, ptr noalias %buffers, ptr %control"
# Without the widths, LLVM would split AVX-512 vectors in two on Intel processors.
_ATTRIBUTES = 'attributes #0 = { noinline nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }'


class Source(NamedTuple):
    text: str  # of a function `kernel(frames, buffers, control)`
    frame_bytes: int


def write(layout: Layout, lanes: int) -> Source:
    return _Module(layout, lanes).source()


class _BlockWriter:
    """Writes one block for some groups of lanes. A value has a name in each group."""

    def __init__(self, out: Function, layout: Layout, block: Block, frames: list[str]) -> None:
        self._out, self._layout, self._block, self._frames = out, layout, block, frames
        self._turns = [out.emit(f"load {out.type(_TURN)}, ptr {frame}, align 8") for frame in frames]
        self._masks = [
            out.emit(f"icmp eq {out.type(_TURN)} {turn}, splat (i32 {block.number})") for turn in self._turns
        ]
        self._own = set(block.values)
        self._names: dict[tuple[Value, int | str], list[str]] = {}  # by the entry, which for a scalar is 0

    def write(self) -> None:
        out, block = self._out, self._block
        for size, values in block.runs():
            with out.repeated(size) if size else contextlib.nullcontext(0) as k:
                for value in values:
                    self._compute(value, k)
        tests = self._named(block.test) if block.test is not None else ["zeroinitializer"] * len(self._frames)
        scalars = [(slot, self._named(new)) for slot, new in block.moves.items() if slot is not new and not slot.size]
        for slot, new in block.moves.items():
            if slot.size:
                with out.repeated(slot.size) as k:
                    self._keep(slot, self._named(new, k), k)
        for slot, names in scalars:
            self._keep(slot, names)
        for frame, mask, turn, test in zip(self._frames, self._masks, self._turns, tests):
            following = out.select(_TURN, test, f"splat (i32 {block.then})", f"splat (i32 {block.otherwise})")
            self._store(_TURN, out.select(_TURN, mask, following, turn), frame)

    def _compute(self, value: Value, k: int | str) -> None:
        out, word = self._out, self._layout.scratch.get(value, 0)
        if value.op == "join":
            for part in value.args:
                with out.repeated(part.size) if part.size else contextlib.nullcontext(0) as j:
                    for name, place in zip(self._named(part, j), self._places(word, j)):
                        self._store(value.dtype, name, place)
                word += part.size or 1
            return
        if value.op == "recur":
            return self._recur(value, word)
        if value.op == "item":
            names = self._named(value.args[0], value.data)
        else:
            each = zip(zip(*(self._named(arg, k) for arg in value.args)), self._masks)
            is_access = value.op in ("load", "store")
            names = [out.access(value, *one) if is_access else out.operation(value, one[0]) for one in each]
        self._names[value, k] = names
        for name, place in zip(names, self._places(word, k) if word else ()):
            self._store(value.dtype, name, place)
        if value in self._block.moves and not value.size:
            self._keep(value, names)

    def _recur(self, value: Value, word: int) -> None:
        out, body, kind = self._out, value.data, self._out.type(value.dtype)
        first = [self._named(arg) for arg in value.args[: body.carried]]
        with out.repeated(body.turns) as k:
            heads = [[out.carried(kind, k, name) for name in names] for names in first]
            for place, (argument, arg) in enumerate(zip(body.arguments, value.args)):
                self._names[argument, 0] = heads[place] if place < body.carried else self._named(arg, k)
            for inner in body.values:
                self._compute(inner, 0)
            results, at = [self._named(result) for result in body.results], out.emit(f"mul i64 {k}, {body.width}")
            for names, following in zip(heads, results):
                for name, new in zip(names, following):
                    out.carry_on(name, new)
            for j in range(body.carried, len(results)):
                for name, place in zip(results[j], self._places(word + j, at)):
                    self._store(value.dtype, name, place)
        for j in range(body.carried):
            for name, place in zip(results[j], self._places(word, j)):
                self._store(value.dtype, name, place)

    def _named(self, value: Value, k: int | str = 0) -> list[str]:
        out, k = self._out, k if value.size else 0
        if value.is_constant:
            return [out.constant(value.data)] * len(self._frames)
        if value.op == "table":
            return [out.splat(value.dtype, out.entry(value.data, k))] * len(self._frames)
        if value.op == "length":
            return [out.splat(INDEX, out.emit(f"load i64, ptr {out.address('%control', 8 * LENGTH)}"))] * len(
                self._frames
            )
        if (value, k) not in self._names:
            kept, at = viewed(value), out.looked_up(value.data, str(k)) if value.op == "take" else k
            word = self._layout.scratch[kept] if kept in self._own else self._layout.slots[owner(kept)]
            self._names[value, k] = [self._load(value.dtype, place) for place in self._places(word, at)]
        return self._names[value, k]

    def _keep(self, slot: Value, names: list[str], k: int | str = 0) -> None:
        """Change a slot in the lanes whose turn it is."""
        for name, mask, place in zip(names, self._masks, self._places(self._layout.slots[slot], k)):
            self._store(slot.dtype, self._out.select(slot.dtype, mask, name, self._load(slot.dtype, place)), place)

    def _places(self, word: int, k: int | str) -> list[str]:
        out, width = self._out, 8 * self._out.lanes
        if isinstance(k, int):
            return [out.address(frame, width * (word + k)) for frame in self._frames]
        return [
            out.emit(f"getelementptr [{width} x i8], ptr {out.address(f, width * word)}, i64 {k}") for f in self._frames
        ]

    def _load(self, dtype: np.dtype, place: str) -> str:
        return self._out.emit(f"load {self._out.type(dtype)}, ptr {place}, align 8")

    def _store(self, dtype: np.dtype, name: str, place: str) -> None:
        self._out.lines.append(f"store {self._out.type(dtype)} {name}, ptr {place}, align 8")


class _Module:
    """Lanes come in groups of one vector each, with a frame for each group. It begins with the blocks' numbers."""

    def __init__(self, layout: Layout, lanes: int) -> None:
        self._layout, self._lanes, self._declarations = layout, lanes, dict[str, None]()
        # The steps of a short calculation wait for each other, and a second vector fills the gaps.
        self._hot = [part for part in layout.nest.hottest().parts if isinstance(part, Block)]
        self._groups = 2 if sum(block.work for block in self._hot) < _INTERLEAVED else 1
        self._frame = 8 * lanes * layout.words
        self._done, self._retired = len(layout.blocks), len(layout.blocks) + 1

    def source(self) -> Source:
        functions = [*map(self._block, self._layout.blocks), self._refill(), self._kernel()]
        return Source("\n".join([*functions, *self._declarations, _ATTRIBUTES]), self._groups * self._frame)

    def _block(self, block: Block) -> str:
        out = Function(self._lanes, self._declarations)
        frames = [out.address("%frames", k * self._frame) for k in range(self._groups if block in self._hot else 1)]
        _BlockWriter(out, self._layout, block, frames).write()
        return "\n".join([f"define internal void @block{block.number}({_PARAMETERS}) #0 {{", *out.lines, "ret void }"])

    def _refill(self) -> str:
        """Gives each lane of one group that is done the next member, or retires it if there is none."""
        return f"""define internal void @refill({_PARAMETERS}) #0 {{
            entry:
              br label %look
            look:
              %lane = phi i64 [0, %entry], [%following, %on]
              %turn.at = getelementptr i32, ptr %frames, i64 %lane
              %turn = load i32, ptr %turn.at
              %done = icmp eq i32 %turn, {self._done}
              br i1 %done, label %take, label %on
            take:
              %next.at = getelementptr i64, ptr %control, i64 {NEXT}
              %member = atomicrmw add ptr %next.at, i64 1 monotonic
              %count.at = getelementptr i64, ptr %control, i64 {COUNT}
              %count = load i64, ptr %count.at
              %exists = icmp slt i64 %member, %count
              %first = select i1 %exists, i32 0, i32 {self._retired}
              store i32 %first, ptr %turn.at
              %members = getelementptr i8, ptr %frames, i64 {8 * self._lanes}
              %member.at = getelementptr i64, ptr %members, i64 %lane
              store i64 %member, ptr %member.at
              br label %on
            on:
              %following = add i64 %lane, 1
              %more = icmp ult i64 %following, {self._lanes}
              br i1 %more, label %look, label %end
            end:
              ret void }}"""

    def _kernel(self) -> str:
        out, everything = Function(self._lanes, self._declarations), self._layout.nest
        frames = [out.address("%frames", k * self._frame) for k in range(self._groups)]
        waits = [out.emit("alloca i32") for _ in self._layout.blocks]  # of the loop that begins at each block

        def count(first: int, last: int, among: Sequence[str] = frames) -> str:
            """How many lanes are at the blocks from `first` to `last`."""
            total, kind, bits = "0", out.type(_TURN), f"i{self._lanes}"
            for frame in among:
                past = out.emit(f"sub {kind} {out.emit(f'load {kind}, ptr {frame}, align 8')}, splat (i32 {first})")
                within = out.emit(f"icmp ule {kind} {past}, splat (i32 {last - first})")
                packed = out.emit(f"zext {bits} {out.emit(f'bitcast {out.type(BOOL)} {within} to {bits}')} to i32")
                total = out.emit(f"add i32 {total}, {out.call('i32', 'llvm.ctpop.i32', ('i32', packed))}")
            return total

        def label(name: str) -> None:
            out.lines += [f"br label %{name}", f"{name}:"]

        def repeat(name: str, lanes: str, *conditions: str) -> None:
            """Go back to `name` if there are `lanes`, the conditions hold, and nobody has asked to stop."""
            stop = out.emit(f"load volatile i64, ptr {out.address('%control', 8 * STOP)}")
            again = out.emit(f"icmp ne i32 {lanes}, 0")
            for condition in (out.emit(f"icmp eq i64 {stop}, 0"), *conditions):
                again = out.emit(f"and i1 {again}, {condition}")
            out.lines += [f"br i1 {again}, label %{name}, label %{name}.end", f"{name}.end:"]

        def run(nest: Nest) -> None:
            for part in nest.parts:
                if isinstance(part, Nest):
                    loop(part, nest)
                    continue
                for k, among in enumerate([frames] if part in self._hot else [[frame] for frame in frames]):
                    name, due = f"b{part.number}.{k}", count(part.number, part.number, among)
                    out.lines += [f"br i1 {out.emit(f'icmp ne i32 {due}, 0')}, label %{name}, label %{name}.end"]
                    out.lines += [
                        f"{name}:",
                        f"call void @block{part.number}(ptr {among[0]}, ptr %buffers, ptr %control)",
                    ]
                    label(f"{name}.end")

        def loop(nest: Nest, outer: Nest) -> None:
            patience = outer.patience(nest, self._lanes * self._groups)
            out.lines.append(f"store i32 0, ptr {waits[nest.first]}")
            label(f"loop{nest.first}")
            run(nest)
            inside = count(nest.first, nest.last)
            waiting = out.emit(f"sub i32 {count(0, self._done)}, {inside}")
            waited = out.emit(f"add i32 {out.emit(f'load i32, ptr {waits[nest.first]}')}, {waiting}")
            out.lines.append(f"store i32 {waited}, ptr {waits[nest.first]}")
            repeat(f"loop{nest.first}", inside, out.emit(f"icmp ule i32 {waited}, {patience}"))

        out.lines += [f"store {out.type(_TURN)} splat (i32 {self._done}), ptr {frame}, align 8" for frame in frames]
        label("members")
        out.lines += [f"call void @refill(ptr {frame}, ptr %buffers, ptr %control)" for frame in frames]
        run(everything)
        repeat("members", count(0, self._done))
        return "\n".join([f"define void @kernel({_PARAMETERS}) #0 {{", *out.lines, "ret void }"])
