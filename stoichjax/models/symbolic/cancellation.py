"""Formulas that cancel at tiny densities, such as 1 - exp(-k x), rewritten so that they keep their digits.

Trials at random values show which differences, and which logarithms, vanish when some densities are zero. Near there
such a term is computed as its *change* from that anchor, by rules that subtract nothing alike: the change of exp(a) is
exp(a0) expm1(change of a), and so on (divided differences; Rall and Reps 2001). No spelling is looked for.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stoichjax.models.symbolic.graph import Graph, Node, ancestors, with_args

_TRIALS = 6
_NEAR = 0.1  # a term that is a larger share of its parts has lost one digit at most, and is left as it was written
_MOST_FOR_PAIRS = 12  # densities
NUMPY: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative}
NUMPY |= {"stop_gradient": np.positive, "broadcast": lambda x: x}
NUMPY |= {"pow": np.power, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
NUMPY |= {"eq": np.equal, "ne": np.not_equal, "where": np.where, "sign": lambda truth, gap: truth}
NUMPY |= {"rsqrt": lambda x: x**-0.5, "logistic": lambda x: 1 / (1 + np.exp(-x)), "atan": np.arctan}
NUMPY |= {
    name: getattr(np, name)
    for name in ["sqrt", "cbrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
}


def mended(outputs: list[Node], densities: Sequence[int], usual: Sequence[float]) -> list[Node]:
    """`outputs`, with each term that cancels rewritten. `usual` holds a likely value for each input of the graph."""
    nodes, graph = ancestors(outputs), outputs[0].graph
    faces = _faces(densities)
    cancelling = _cancelling(nodes, faces, usual) if faces else {}
    new: dict[Node, Node] = {}
    changes = {face: _Changes(graph, face) for face in faces}
    for node in nodes if cancelling else ():
        new[node] = with_args(node, [new[arg] for arg in node.args])
        if node in cancelling:
            new[node] = changes[cancelling[node]].careful(new[node])
    return [new.get(node, node) for node in outputs]


def _faces(densities: Sequence[int]) -> list[frozenset[int]]:
    """The sets of densities that are tried at zero, the smallest first."""
    sizes = {1, 2 if len(densities) <= _MOST_FOR_PAIRS else 1, len(densities) - 1, len(densities)} - {0, -1}
    return [frozenset(face) for size in sorted(sizes) for face in itertools.combinations(densities, size)]


def _cancelling(nodes: list[Node], faces: list[frozenset[int]], usual: Sequence[float]) -> dict[Node, frozenset[int]]:
    """The terms that vanish on some face although their parts do not, each with the smallest such face."""
    random, found = np.random.default_rng(0), {}
    values: dict[Node, Any] = {}

    def trial(node: Node) -> Any:
        if node.op == "const" and not node.shape:
            return node.data
        if node.op in NUMPY:
            return NUMPY[node.op](*(values[arg] for arg in node.args))
        if node.op in ("integer_pow", "convert_element_type"):
            return (values[node.args[0]] + 0.0) ** (node.data if node.op == "integer_pow" else 1)
        # Half of the trials are near the usual values, and half near 1. Row 0 has no density at zero.
        scale = np.resize([usual[node.data] or 1.0, 1.0], _TRIALS) if node.op == "input" else 1.0
        zeroed = np.array([False, *(bool(face & node.varies) for face in faces)])[:, None]
        return np.where(zeroed, 0.0 if node.op == "input" else np.nan, scale * random.uniform(0.7, 1.3, _TRIALS))

    with np.errstate(all="ignore"):
        for node in nodes:
            value = values[node] = trial(node)
            if (
                node.op in ("add", "sub", "log")
                and node.dtype.kind == "f"
                and np.ndim(value) == 2
                and not _is_exact(node)
            ):
                part = np.abs(values[node.args[0]])
                vanishes = (np.abs(value) <= 1e-14 * part) & (part > 0) & np.isfinite(part)
                outside = ~np.isfinite(value) | (part == 0)  # a trial may fall outside the formula's domain
                cancels = (vanishes | outside)[1:].all(axis=1) & (vanishes[1:] & ~vanishes[0]).any(axis=1)
                if cancels.any():
                    found[node] = faces[cancels.argmax()]
    return found


def _is_exact(node: Node) -> bool:
    """Whether this is like a - min(a, b), which is zero on a whole branch and loses nothing."""
    return (
        any(a.op == "where" and b in a.args[1:] for a, b in (node.args, node.args[::-1])) if node.op == "sub" else False
    )


@dataclasses.dataclass
class _Changes:
    """For nodes that vary with the densities of `face`: their value with those at zero, and their change from it."""

    graph: Graph
    face: frozenset[int]
    known: dict[Node, tuple[Node, Node]] = dataclasses.field(default_factory=dict)

    def careful(self, term: Node) -> Node:
        """The change of `term` where it is small and its anchor is zero, and else the term as it was."""
        for node in ancestors([term], lambda node: node.varies & self.face and node not in self.known):
            self.known[node] = self._split(node)
        apply, (anchor, change) = self.graph.apply, self.known[term]
        part = apply("abs", term.args[0])
        small = apply("lt", apply("abs", term), part * _NEAR)
        vanishes = apply("le", apply("abs", anchor), part * (8 * float(np.finfo(term.dtype).eps)))
        found = self.graph.where(apply("bitwise_and", small, vanishes), change, term)
        self.known[found] = anchor, change
        return found

    def _split(self, node: Node) -> tuple[Node, Node]:
        if node.op == "input":
            return self.graph.constant(np.zeros(node.shape), node.dtype), node
        anchors = [self.known[arg][0] if arg in self.known else arg for arg in node.args]
        if node.op == "where":  # the branch is that of the true state
            anchors[0] = node.args[0]
        anchor = with_args(node, anchors)
        if (node.shape and not self.graph.keeps_arrays) or node.dtype is None or node.dtype.kind != "f":
            return anchor, node
        zero = self.graph.constant(0, node.dtype)
        changes = [self.known[arg][1] if arg in self.known else zero for arg in node.args]
        return anchor, self._change(node, anchor, anchors[0], changes)

    def _change(self, node: Node, anchor: Node, a0: Node, changes: list[Node]) -> Node:
        apply, a, da, db = self.graph.apply, node.args[0], changes[0], changes[-1]
        match node.op:
            case "add" | "sub" | "neg" | "stop_gradient":
                return apply(node.op, *changes)
            case "where":
                return self.graph.where(a, *changes[1:])
            case "mul":
                return da * node.args[1] if db.equals(0) else a0 * db if da.equals(0) else da * node.args[1] + a0 * db
            case "div":
                return da / node.args[1] if db.equals(0) else (da - anchor * db) / node.args[1]
            case "exp" | "expm1":
                return apply("exp", a0) * apply("expm1", da)
            case "log" | "log1p":
                return apply("log1p", da / (a0 if node.op == "log" else a0 + 1))
            case "sqrt":
                return da / (node + anchor)
            case "pow" | "integer_pow" | "rsqrt" | "cbrt":
                power = node.args[1] if node.op == "pow" else {"rsqrt": -0.5, "cbrt": 1 / 3}.get(node.op, node.data)
                growth = db * apply("log", a) if da.equals(0) else apply("log1p", da / a0) * power
                if node.op == "pow" and not (da.equals(0) or db.equals(0)):
                    growth = growth + db * apply("log", a0)
                return self.graph.where(apply("eq", a0, 0), node - anchor, anchor * apply("expm1", growth))
            case "tanh":
                return apply("tanh", da) * -(node * anchor - 1)
            case "logistic":
                return node * (anchor - 1) * apply("expm1", -da)
            case "sin" | "cos" | "sinh" | "cosh":
                slope = {"sin": "cos", "cos": "sin", "sinh": "cosh", "cosh": "sinh"}[node.op]
                half = apply("sinh" if node.op.endswith("h") else "sin", da * 0.5) * apply(slope, a0 + da * 0.5)
                return half * (-2 if node.op == "cos" else 2)
            case "atan":
                return apply("atan", da / (a * a0 + 1))
        return node - anchor
