"""Blocks as C, for threads that each hold one member at a time, and take the next from a counter.

The 32 threads of a *warp* execute as one. They vote on which block to run, as the lanes of a CPU's vector do. A warp
works until its `fuel` is spent, and a later launch goes on from its frames. Frames are interleaved in memory, so that
neighbouring threads read neighbouring words. The hottest loop keeps its part of the frame in registers.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from stoichjax.kernel.blocks import Block, Layout, Nest, owner
from stoichjax.kernel.program import BOOL, LIBRARY, Value, viewed

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_SIGNS |= {"shl": "<<", "shr": ">>", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_CALLS = {"abs": "fabs"} | {name: name for name in ("sqrt", "floor", "rint", "fma", *LIBRARY)}

WARP = 32  # threads
# On Warp's CPU device, threads run one after another and each votes alone.
_VOTES = """#ifndef AMONG
#ifdef __CUDA_ARCH__
#define AMONG(holds) __popc(__ballot_sync(0xffffffffu, holds))
#else
#define AMONG(holds) ((int)(holds))
#endif
#define RUNS(is_due, work) (AMONG(is_due) && (fuel -= work, is_due))
#endif"""


def write(layout: Layout) -> str:
    """The body of `bool advance(frames, buffers, counter, place, places, count, length, fuel, least)`.

    The first three are addresses: of the frames, which begin as zeros; of the buffers' addresses; and of the number of
    the next member, of which there are `count`. The thread has the frame `place` among so many `places`. Its warp also
    pauses once no more than `least` of its threads have a member. The result is whether the thread still has work.
    """
    return "\n".join(_Writer(layout).lines())


def _type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return (
        "bool" if dtype == BOOL else "unsigned " * (dtype.kind == "u") + ("long long" if dtype.itemsize == 8 else "int")
    )


def _constant(number: np.generic) -> str:
    kind = _type(number.dtype)
    if number.dtype.kind != "f":
        return f"({kind}){int(number) % 2**64}ULL"
    if np.isfinite(number):
        return f"({kind})({float(number).hex()})"  # type: ignore[arg-type]
    return f"({kind})({'missing.value' if np.isnan(number) else '-' * bool(np.signbit(number)) + 'endless.value'})"


def _expression(value: Value, operands: Sequence[str]) -> str:
    op, dtype = value.op, value.args[-1].dtype
    if op == "copy":
        return operands[0]
    if op == "select":
        return "{} ? {} : {}".format(*operands)
    if op == "cast":
        return f"({_type(value.dtype)}){operands[0]}"
    if op in ("fms", "fnma"):
        op, operands = (
            "fma",
            [f"-{each}" if k == (2 if op == "fms" else 0) else each for k, each in enumerate(operands)],
        )
    if op in _CALLS:
        return f"::{_CALLS[op]}{'f' * (dtype.itemsize == 4)}({', '.join(operands)})"
    if dtype.kind == "i" and op in ("add", "sub", "mul", "neg", "shl"):  # C leaves a signed overflow undefined
        operands = [f"(unsigned {_type(dtype)}){each}" for each in operands]
    return f"-{operands[0]}" if op == "neg" else f" {_SIGNS[op]} ".join(operands)


class _Writer:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._hot = layout, layout.nest.hottest()
        self._slots = layout.slots
        self._tables: dict[tuple[str, str], str] = {}  # names, by the type and the entries
        self._in_registers: dict[Value, None] = {}

    def lines(self) -> Iterator[str]:
        yield "union { unsigned long long bits; double value; } endless = {0x7FFULL << 52}, missing = {0xFFFULL << 51};"
        done, member = len(self._layout.blocks), self._slot(next(iter(self._slots)))
        yield _VOTES
        yield "unsigned long long* frame = (unsigned long long*)frames + place;"
        yield f"int turn = (int)frame[0] ^ {done};"  # so that a frame of zeros is one that wants a member
        body = list(self._parts(self._layout.nest))
        yield from (f"static const {kind} {name}[] = {{{entries}}};" for (kind, entries), name in self._tables.items())
        yield "do {"
        yield f"if (turn == {done}) {{"
        yield f"{member} = wp::atomic_add((wp::int64*)counter, (wp::int64)1);"
        yield f"turn = {member} < count ? 0 : {done + 1};"  # past `done`, a thread has retired
        yield "}"
        yield f"if (AMONG(turn < {done}) <= least && AMONG(turn > {done})) break;"
        yield from body
        yield "} while (fuel > 0);"
        yield f"frame[0] = turn ^ {done};"
        yield f"return turn <= {done};"

    def _slot(self, slot: Value, k: str = "0") -> str:
        return f"s{self._slots[slot]}" if slot in self._in_registers else _word(slot, self._slots[slot], k)

    def _entry(self, table: np.ndarray, k: str) -> str:
        """A float is kept as its bits, since C has no constant for one that is not finite."""
        whole = table.view(f"u{table.itemsize}") if table.dtype.kind == "f" else table
        key = _type(whole.dtype), ", ".join(map(_constant, whole))
        return f"(({_type(table.dtype)} const*){self._tables.setdefault(key, f'table{len(self._tables)}')})[{k}]"

    def _parts(self, nest: Nest) -> Iterator[str]:
        for part in nest.parts:
            yield from self._block(part) if isinstance(part, Block) else self._loop(part, nest)

    def _loop(self, nest: Nest, outer: Nest) -> Iterator[str]:
        inside, waited = f"turn >= {nest.first} && turn <= {nest.last}", f"waited{nest.first}"
        blocks = self._layout.blocks[nest.first : nest.last + 1] if nest is self._hot else []
        written = {slot: None for block in blocks for slot in block.moves if not slot.size}
        read = {
            owner(value): None
            for block in blocks
            for value in block.operands()
            if owner(value) in self._slots and not value.size
        }
        yield f"if (AMONG({inside})) {{ int {waited} = 0;"
        yield from (f"{_type(slot.dtype)} s{self._slots[slot]} = {self._slot(slot)};" for slot in written | read)
        around, self._in_registers = self._in_registers, self._in_registers | written | read
        yield "do {"
        yield from self._parts(nest)
        yield f"{waited} += AMONG(turn <= {len(self._layout.blocks)} && !({inside}));"
        yield f"}} while (AMONG({inside}) && {waited} <= {outer.patience(nest, WARP)} && fuel > 0);"
        self._in_registers = around
        yield from (f"{self._slot(slot)} = s{self._slots[slot]};" for slot in written)
        yield "}"

    def _block(self, block: Block) -> Iterator[str]:
        scratch, own = self._layout.scratch, {value: f"v{k}" for k, value in enumerate(block.values)}
        in_loop: set[Value] = set()

        def named(value: Value, k: str = "k") -> str:
            if value.is_constant or value.op == "length":
                return _constant(value.data) if value.is_constant else "length"
            if value.op == "table":
                return self._entry(value.data, k)
            if value.op == "take":
                k = self._entry(np.array(value.data, np.int32), k)
            elif value in own and (not value.size or value in in_loop):
                return own[value]
            kept, k = viewed(value), k if value.size else "0"
            return f"({_word(kept, scratch[kept], k) if kept in own else self._slot(owner(kept), k)})"

        def statement(value: Value) -> str:
            name, kind = own[value], _type(value.dtype)
            if value.op == "join":
                words = itertools.accumulate((part.size or 1 for part in value.args), initial=scratch[value])
                return "\n".join(
                    f"{_each(p.size or 1)} {_word(p, w, 'k')} = {named(p)};" for p, w in zip(value.args, words)
                )
            if value.op == "recur":
                return "\n".join(recurrence(value))
            operands = [named(arg, str(value.data) if value.op == "item" else "k") for arg in value.args]
            if value.op in ("load", "store"):
                place = f"(({kind}**)buffers)[{value.data}][{operands[0]}]"
                return f"{place} = {operands[1]};" if value.op == "store" else f"{kind} {name} = {place};"
            if value.op == "bitcast":
                union = f"union {{ {_type(value.args[0].dtype)} from; {kind} to; }} u{name} = {{{operands[0]}}};"
                return f"{union} {kind} {name} = u{name}.to;"
            return f"{kind} {name} = {operands[0] if value.op == 'item' else _expression(value, operands)};"

        def recurrence(value: Value) -> Iterator[str]:
            body, name, kind = value.data, own[value], _type(value.dtype)
            own.update({inner: f"{name}_{k}" for k, inner in enumerate([*body.arguments, *body.values])})
            given = [f"{_type(a.dtype)} {own[a]} = {named(arg)};" for a, arg in zip(body.arguments, value.args)]
            carried = [own[argument] for argument in body.arguments[: body.carried]]
            yield from [*given[: body.carried], f"{_each(body.turns)} {{", *given[body.carried :]]
            yield from map(statement, body.values)
            yield from (f"{kind} r{j} = {named(result)};" for j, result in enumerate(body.results))
            for j in range(len(body.results)):
                place = _word(value, scratch[value] + j, f"k * {body.width}")
                yield f"{carried[j] if j < body.carried else place} = r{j};"
            yield from ["}", *(f"{_word(value, scratch[value], str(j))} = {each};" for j, each in enumerate(carried))]

        yield f"if (RUNS(turn == {block.number}, {block.work})) {{"
        for size, values in block.runs():
            in_loop = set(values) if size else set()
            kept = (f"{_word(value, scratch[value], 'k')} = {own[value]};" for value in values if value in scratch)
            yield from [f"{_each(size)} {{", *map(statement, values), *kept, "}"] if size else map(statement, values)
        in_loop, scalars = set(), [slot for slot in block.moves if not slot.size]
        yield f"turn = {'true' if block.test is None else named(block.test)} ? {block.then} : {block.otherwise};"
        yield from (f"{_type(slot.dtype)} m{k} = {named(block.moves[slot])};" for k, slot in enumerate(scalars))
        yield from (f"{_each(s.size)} {self._slot(s, 'k')} = {named(new)};" for s, new in block.moves.items() if s.size)
        yield from (f"{self._slot(slot)} = m{k};" for k, slot in enumerate(scalars))
        yield "}"


def _word(value: Value, word: int, k: str) -> str:
    return f"*({_type(value.dtype)}*)(frame + ({word} + {k}) * places)"


def _each(count: int) -> str:
    return f"for (int k = 0; k < {count}; k++)"
