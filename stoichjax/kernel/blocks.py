"""A scalar program cut at its loops into blocks, which are straight runs of code.

Each member has a *frame*, with a slot for every value that outlives its block, and the number of its next block. That
is all its state. So the lanes of a vector can be at different places, a lane can take a new member while the others go
on, and a GPU thread can pause between two launches, or hand its member to another thread.
"""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from stoichjax.kernel.program import Builder, Loop, Scope, Value, viewed

_TURNS = 4  # a guess at how often a loop's body runs, for weighing it against other code
_WHOLE = ("join", "recur")  # these make a row by loops of their own
_LONGEST = 4000  # values in a block; the time that LLVM takes to allot registers grows as the square of this


@dataclasses.dataclass(eq=False)
class Block:
    """Compute `values`, fill some slots all at once, and go to block `then` if `test` holds or else to `otherwise`."""

    number: int
    values: list[Value] = dataclasses.field(default_factory=list)
    moves: dict[Value, Value] = dataclasses.field(default_factory=dict)  # the slot's owner, and what it gets
    test: Value | None = None
    then: int = 0
    otherwise: int = 0

    def operands(self) -> Iterator[Value]:
        for value in self.values:
            yield from map(viewed, value.args)
        yield from map(viewed, self.moves.values())
        if self.test is not None:
            yield self.test

    @property
    def work(self) -> int:
        return sum(value.size or 1 for value in (*self.values, *self.moves)) + 1

    def runs(self) -> list[tuple[int, list[Value]]]:
        """The values in an order in which rows of one size share few loops. Scalars have runs of size 0."""
        stage: dict[Value, int] = {}
        for value in self.values:
            # Work on an entry can follow that on the same entry of another row. Any other use waits for the loop's end.
            reads = ((viewed(arg), arg.op == "take" or value.op in ("item", *_WHOLE)) for arg in value.args)
            stage[value] = max(
                (stage[arg] + (waits and arg.size > 0) for arg, waits in reads if arg in stage), default=0
            )

        def place(value: Value) -> tuple[int, int]:
            return stage[value], 0 if value.op in _WHOLE else value.size

        return [(size, list(run)) for (_, size), run in itertools.groupby(sorted(self.values, key=place), place)]

    def scratch(self, end: int) -> tuple[dict[Value, int], int]:
        """A place from the word `end` on for each row that is read outside its own loop, and the new end.

        A place is used again after its row's last reading, so that long rows stay in the processor's cache.
        """
        runs = [run for _, run in self.runs()]
        run_of = {value: k for k, run in enumerate(runs) for value in run}
        last = {value: k for value, k in run_of.items() if value.op in _WHOLE}
        last |= {viewed(arg): k for value, k in run_of.items() for arg in value.args if run_of.get(arg) != k}
        last |= dict.fromkeys(map(viewed, self.moves.values()), len(runs))
        places: dict[Value, int] = {}
        free, ending = collections.defaultdict(list), collections.defaultdict(list)
        for k, run in enumerate(runs):
            for row in (value for value in run if value.size and value in last):
                if not free[row.size]:
                    free[row.size].append(end)
                    end += row.size
                places[row] = free[row.size].pop()
                ending[last[row]].append(row)
            for row in ending[k]:
                free[row.size].append(places[row])
        return places, end


class Nest(NamedTuple):
    """The blocks and inner loops of a loop or of the whole program. Its blocks have consecutive numbers."""

    parts: list["Block | Nest"]
    first: int
    last: int

    @property
    def work(self) -> int:
        """About how many operations one turn takes."""
        return sum(_TURNS * p.work if isinstance(p, Nest) else p.work for p in self.parts)

    def patience(self, inner: "Nest", lanes: int) -> int:
        """How many turns of an `inner` loop the lanes that have left it may wait, in all.

        The wait is least if they are served, and the others wait instead, once it has cost as much as serving them.
        """
        return min(lanes * (self.work - _TURNS * inner.work) // inner.work, 2**30)

    def hottest(self) -> "Nest":
        """The loop in whose own blocks most of the time is likely to go."""

        def weighed(nest: Nest, weight: int) -> Iterator[tuple[int, Nest]]:
            yield weight * sum(part.work for part in nest.parts if isinstance(part, Block)), nest
            for part in nest.parts:
                yield from weighed(part, weight * _TURNS) if isinstance(part, Nest) else ()

        return max(weighed(self, 1), key=lambda pair: pair[0])[1]


class Layout(NamedTuple):
    nest: Nest
    blocks: list[Block]  # a member that goes to the number after the last is done
    slots: dict[Value, int]  # the word of the frame at which each begins; the first is the member's number
    scratch: dict[Value, int]  # likewise for rows while their block runs
    words: int  # of a frame, whose word 0 holds the number of the next block


def owner(value: Value) -> Value:
    """The value under which this one is kept: a loop's result stays in the slot in which it was carried."""
    return value.args[0] if value.op == "final" else value


def lay_out(builder: Builder, wanted: Collection[int]) -> Layout:
    """The blocks that it takes to write the `wanted` buffers."""
    blocks: list[Block] = []
    nest = _cut(builder.root, _needed(builder.root, wanted), blocks)
    blocks[-1].then = blocks[-1].otherwise = len(blocks)
    home = {value: block for block in blocks for value in block.values}
    slots = {builder.member: None} | {slot: None for block in blocks for slot in block.moves}
    for block in blocks:
        for value in list(block.operands()):
            if home.get(value, block) is not block:
                slots[value], home[value].moves[value] = None, value
    for block in blocks:
        _fuse_products(block)
        for recurrence in (value.data for value in block.values if value.op == "recur"):
            body = Block(0, recurrence.values, dict(zip(recurrence.results, recurrence.results)))
            _fuse_products(body)
            recurrence.values = body.values
    kept, first_free = _packed(slots, 1)
    temporary = [block.scratch(first_free) for block in blocks]
    scratch = {row: word for places, _ in temporary for row, word in places.items()}
    return Layout(nest, blocks, kept, scratch, max(end for _, end in temporary))


def _packed(values: Collection[Value], first: int) -> tuple[dict[Value, int], int]:
    words = list(itertools.accumulate((value.size or 1 for value in values), initial=first))
    return dict(zip(values, words)), words[-1]


def _fuse_products(block: Block) -> None:
    """Join each product that has one use, in a sum, into a multiply-add.

    Doing so here, and not in a compiler, makes the rounding the same for every processor, vector width and GPU.
    """
    uses = collections.Counter(block.operands())
    products = {value for value in block.values if value.op == "mul" and value.dtype.kind == "f" and uses[value] == 1}
    fused = set()
    for value in block.values:
        sides = [side for side in (1, 0) if value.op in ("add", "sub") and value.args[side] in products]
        sides = [side for side in sides if value.args[side].size == value.size]
        if sides:
            product, other = value.args[sides[0]], value.args[1 - sides[0]]
            value.op = "fma" if value.op == "add" else "fnma" if sides[0] else "fms"  # ab + c, c - ab, ab - c
            value.args = (*product.args, other)
            fused.add(product)
    block.values = [value for value in block.values if value not in fused]


def _needed(root: Scope, wanted: Collection[int]) -> set[Value | Loop]:
    needs: dict[Value | Loop, list[Value | Loop]] = {}
    pending: list[Value | Loop] = []

    def survey(scope: Scope, around: list[Loop]) -> None:
        for item in scope.items:
            if isinstance(item, Loop):
                needs[item] = [item.enter, item.again, *around]
                needs.update({old: [item, *ends] for old, *ends in zip(item.carried, item.first, item.following)})
                survey(item.body, [item])
            elif item.op == "store" and item.data in wanted:
                pending.extend([item, *around])

    survey(root, [])
    needed: set[Value | Loop] = set()
    while pending:
        item = pending.pop()
        if item not in needed:
            needed.add(item)
            pending.extend(needs[item] if isinstance(item, Loop) or item in needs else item.args)
    return needed


def _cut(scope: Scope, needed: set[Value | Loop], blocks: list[Block]) -> Nest:
    def new_block() -> Block:
        blocks.append(Block(len(blocks)))
        parts.append(blocks[-1])
        return blocks[-1]

    parts: list[Block | Nest] = []
    first = block = new_block()
    for item in filter(needed.__contains__, scope.items):
        if isinstance(item, Value):
            if len(block.values) >= _LONGEST:
                block.then = block.otherwise = len(blocks)
                block = new_block()
            block.values += [item] * (item.op != "take")  # which is only a way to read a row
            continue
        inner = _cut(item.body, needed, blocks)
        for end, values, test in ((block, item.first, item.enter), (blocks[-1], item.following, item.again)):
            end.moves = {old: new for old, new in zip(item.carried, values) if old in needed and new is not old}
            end.test, end.then, end.otherwise = test, inner.first, inner.last + 1
        parts.append(inner)
        block = new_block()
    return Nest(parts, first.number, block.number)
