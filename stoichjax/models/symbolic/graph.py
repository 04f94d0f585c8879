"""Operations on scalars, each held once, in an order in which they can run."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

TIME = -1  # among the things that a node depends on; a state, or the array of an indexed one, is its own number
BOOL = np.dtype(bool)


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """The result of `op` on `args`. `op` is the name of a function in `jax.lax`, or one of these:

    input: the argument number `data`.             const: the number or table `data`.
    call: any other equation of JAX's, `data`.     result: output `data[0]` of a call, or its entry `data[1]`.
    stack: an array of the shape `data`.           where: a choice, by a truth value.
    broadcast: `args[0]`, repeated to fill the node's shape.
    sign: whether `args[0]` holds, a comparison whose gap `args[1]` is positive if so. `data` is its kind.
    level: the whole number `args[0]`, which says in which piece `args[1]` lies: of the knots `args[2]`, if given.
    """

    op: str
    args: tuple["Node", ...] = dataclasses.field(repr=False)
    dtype: Any
    data: Any
    shape: tuple[int, ...]
    uses: frozenset[int]  # the time and the states that it depends on,
    varies: frozenset[int]  # and those with which it changes while every switch is held
    number: int  # in the order of making
    graph: "Graph" = dataclasses.field(repr=False)

    def equals(self, number: float) -> bool:
        return self.op == "const" and not self.shape and bool(self.data == number)

    def __add__(self, other: Any) -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self.graph.apply("sub", self, other)

    def __mul__(self, other: Any) -> "Node":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return self.graph.apply("div", self, other)

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)


class Graph:
    def __init__(self, keeps_arrays: bool = False) -> None:
        """If it `keeps_arrays`, an operation on corresponding entries is one node, which has their shape."""
        self.keeps_arrays = keeps_arrays
        self.nodes: dict[Any, Node] = {}
        self.parts: dict[Node, np.ndarray] = {}  # the scalar entries of nodes that have a shape

    def input(self, number: int, dtype: Any, stands_for: int | None, shape: tuple[int, ...] = ()) -> Node:
        """An argument: the time, a state, or for None a parameter."""
        uses = frozenset(() if stands_for is None else [stands_for])
        return self.nodes.setdefault(number, Node("input", (), dtype, number, shape, uses, uses, len(self.nodes), self))

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value, dtype)
        return self.node("const", (), value.dtype, value, value.shape, key=value.tobytes())

    def node(self, op: str, args: Any, dtype: Any, data: Any = None, shape: Any = (), key: Any = None) -> Node:
        """`key` stands for `data`, where that cannot be compared."""
        if self.keeps_arrays and op not in ("call", "result", "stack"):
            shape = np.broadcast_shapes(shape, *(arg.shape for arg in (args[:1] if op == "level" else args)))
        key = op, tuple(args), dtype, shape, data if key is None else key
        if key not in self.nodes:
            uses = _union(arg.uses for arg in args)
            varies = frozenset() if op in ("sign", "level") else _union(arg.varies for arg in args)
            self.nodes[key] = Node(op, tuple(args), dtype, data, shape, uses, varies, len(self.nodes), self)
        return self.nodes[key]

    def entry(self, array: Node, index: tuple[int, ...], like: Node) -> Node:
        """One entry of the result of a call, which is known to depend on no more than `like` does."""
        data = array.data[0], index
        made = Node("result", array.args, array.dtype, data, (), like.uses, like.varies, len(self.nodes), self)
        return self.nodes.setdefault(("result", array.args, array.dtype, (), data), made)

    def apply(self, op: str, *args: Any) -> Node:
        """`op` on arguments of one type, which may be plain numbers so long as one is a node."""
        dtype = next(arg.dtype for arg in args if isinstance(arg, Node))
        nodes = [arg if isinstance(arg, Node) else self.constant(arg, dtype) for arg in args]
        return self.node(op, nodes, BOOL if op in ("lt", "le", "gt", "ge", "eq", "ne", "is_finite") else dtype)

    def where(self, condition: Node, yes: Node, no: Node) -> Node:
        if condition.op == "const" and not condition.shape:
            return yes if condition.data else no
        return yes if yes is no else self.node("where", (condition, yes, no), yes.dtype)


def with_args(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, node.args)):
        return node
    return node.graph.node(node.op, args, node.dtype, node.data, node.shape, key=node if node.op == "call" else None)


def ancestors(outputs: Any, wanted: Any = lambda node: True) -> list[Node]:
    """The nodes that it takes to compute `outputs`, each after its arguments. The search ends at those not `wanted`."""
    needed, pending = set[Node](), list(outputs)
    while pending:
        if (node := pending.pop()) not in needed and wanted(node):
            needed.add(node)
            pending.extend(node.args)
    return sorted(needed, key=lambda node: node.number)


def _union(sets: Any) -> frozenset[int]:
    return functools.reduce(lambda a, b: a if b <= a else a | b, sets, frozenset())
