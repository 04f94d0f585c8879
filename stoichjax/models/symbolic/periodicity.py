"""Whether formulas repeat in time, read from their form. docs/methods/stepping.md gives the rules.

Each node gets a `_Behaviour`, which says what becomes of it when a period is added to the time. That depends on the
parameters, so the answer is a formula of them too: more nodes of the graph, which a member evaluates once.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.models.symbolic.arrays import minus, negated, plus, times
from stoichjax.models.symbolic.graph import BOOL, TIME, Node, ancestors, with_args

_SLACK = 4e-4  # the relative error of a frequency, which lets a period or pi be written to four digits
_MOST_SLACK = 4e-3  # in cycles, however many of them there are in a period
_START = 1e-9  # of a period: what holds only at time zero itself does not count
_ODD = {"sin", "tan", "sinh", "tanh", "asin", "atan", "erf", "cbrt"}
_EVEN = {"cos", "cosh", "abs"}
_LOOKUPS = {"jit", "pjit", "gather", "dynamic_slice"}  # a search among knots, and the reading of a table


class Proof(NamedTuple):
    """Two truth values that depend on the parameters and on the period."""

    holds: Node  # the formulas repeat
    is_blind: Node  # the time goes into a call that cannot be looked into, so they might repeat all the same


class _Behaviour(NamedTuple):
    """What is known of a function f of the time, with the states held, for a period P. A false entry says nothing."""

    fixed: Node  # f is the same at all times from zero on, and for all states
    value: Node  # f at the start
    shifts: Node  # f(t + P) = f(t) + drift
    drift: Node
    flips: Node  # f(t + P) = -f(t); for a truth value, its opposite
    monotonic: Node  # f never turns back, and uses no state

    @property
    def repeats(self) -> Node:
        return _all(self.shifts, _equal(self.drift, 0))

    def is_always(self, number: float) -> Node:
        return _all(self.fixed, _equal(self.value, number))


def proof(outputs: Sequence[Node], period: Node) -> Proof:
    """Whether `outputs` repeat after `period`, which is an input of their graph."""
    rules = _Rules(period)
    timed = [node for node in outputs if TIME in node.uses]
    blind = rules.no
    for node in ancestors(timed):
        rules.add(node)
        if _is_of_arrays(node) or (node.op == "call" and node.data.primitive.name not in _LOOKUPS):
            blind = _any(blind, *(_not(rules.known[arg].repeats) for arg in node.args))
    return Proof(_all(rules.yes, *(rules.known[node].repeats for node in timed)), blind)


def _is_of_arrays(node: Node) -> bool:
    """Nothing is known of such an operation, but that it repeats if its arguments do."""
    return node.graph.keeps_arrays and bool(node.shape)


class _Rules:
    """The behaviour of each node, from those of its arguments."""

    def __init__(self, period: Node) -> None:
        self._period, self._graph = period, period.graph
        self.yes, self.no = self._graph.constant(True, BOOL), self._graph.constant(False, BOOL)
        self._zero = self._graph.constant(0, period.dtype)
        self.known: dict[Node, _Behaviour] = {}

    def add(self, node: Node) -> None:
        found = self._of(node)
        if TIME not in node.uses:
            found = found._replace(shifts=self.yes, drift=self._zero)
        is_number = not node.shape and node.dtype is not None and node.dtype != BOOL
        self.known[node] = found._replace(
            shifts=_any(found.shifts, found.fixed),
            drift=self._graph.where(found.fixed, self._zero, found.drift),
            flips=_any(found.flips, found.is_always(0)) if is_number else found.flips,
            monotonic=_any(found.monotonic, found.fixed),
        )

    def _of(self, node: Node) -> _Behaviour:
        yes, no, args = self.yes, self.no, [self.known[arg] for arg in node.args]
        if not node.uses:
            return _Behaviour(yes, node, yes, self._zero, no, yes)
        if node.op == "input" and TIME in node.uses:
            return _Behaviour(no, self._period * _START, yes, self._period, no, yes)
        if node.op == "input":
            return _Behaviour(no, self._graph.constant(np.ones(node.shape), node.dtype), yes, self._zero, no, no)
        if node.op in ("sign", "level", "stop_gradient"):
            return args[0]
        # Whatever the operation, it repeats if its arguments do.
        value, repeats = with_args(node, [arg.value for arg in args]), _all(*(arg.repeats for arg in args))
        plain = _Behaviour(_all(*(arg.fixed for arg in args)), value, repeats, self._zero, no, no)
        if _is_of_arrays(node):
            return plain
        if node.op == "where":
            return self._choice(node, plain, *args)
        if node.op in ("lt", "le", "gt", "ge"):
            return self._comparison(node.op in ("gt", "ge"), plain, *args)
        if node.op in ("bitwise_and", "bitwise_or") and node.dtype == BOOL:
            decided = (arg.is_always(node.op == "bitwise_or") for arg in args)
            return plain._replace(fixed=_any(plain.fixed, *decided))
        if node.op in ("call", "result", "stack") or any(each.dtype.kind not in "fi" for each in (node, *node.args)):
            return plain
        return self._arithmetic(node, plain, args[0], args[-1])

    def _arithmetic(self, node: Node, plain: _Behaviour, a: _Behaviour, b: _Behaviour) -> _Behaviour:
        match node.op:
            case "convert_element_type":
                return a._replace(value=plain.value)
            case "neg":
                return a._replace(value=plain.value, drift=negated(a.drift))
            case "add" | "sub":
                return self._sum(plain, a, b if node.op == "add" else b._replace(drift=negated(b.drift)))
            case "mul" | "div" if node.dtype.kind == "f":
                return self._product(node.op == "div", plain, a, b)
            case "floor":  # its drift stays unrounded, so that of t - R floor(t / R) is zero even for a rough R
                shifts = _all(a.shifts, _is_nearly_whole(a.drift, 1))
                return plain._replace(shifts=shifts, drift=a.drift, monotonic=a.monotonic)
            case "pow":
                even, odd = (_all(b.fixed, _is_whole((self._real(b.value) + k) * 0.5)) for k in (0, 1))
                plain = plain._replace(fixed=_any(plain.fixed, a.is_always(1), b.is_always(0)))
            case "integer_pow":
                even, odd = (self.yes, self.no) if node.data % 2 == 0 else (self.no, self.yes)
            case _:
                even, odd = (self.yes if node.op in names else self.no for names in (_EVEN, _ODD))
        shifts, flips = _any(plain.shifts, _all(a.flips, even)), _all(a.flips, odd)
        if node.op in ("sin", "cos", "tan") and not a.drift.equals(0):
            halves = a.drift / math.pi  # of a cycle
            whole = _all(a.shifts, _is_nearly_whole(halves, 2))
            same = self.yes if node.op == "tan" else _is_whole(_nearest(halves) * 0.5)
            shifts, flips = _any(shifts, _all(whole, same)), _any(flips, _all(whole, _not(same)))
        return plain._replace(shifts=shifts, flips=flips)

    def _sum(self, plain: _Behaviour, a: _Behaviour, b: _Behaviour) -> _Behaviour:
        apply, drift, alike = self._graph.apply, plus(a.drift, b.drift), self.yes
        if not (a.drift.equals(0) or b.drift.equals(0)):
            rounding = apply("abs", a.drift) * (64 * float(np.finfo(drift.dtype).eps))
            drift = self._graph.where(apply("le", apply("abs", drift), rounding), self._zero, drift)
            alike = apply("ge", a.drift * b.drift, 0)
        shifts, flips, monotonic = _all(a.shifts, b.shifts), _all(a.flips, b.flips), _all(a.monotonic, b.monotonic)
        return plain._replace(shifts=shifts, drift=drift, flips=flips, monotonic=_all(monotonic, alike))

    def _product(self, divides: bool, plain: _Behaviour, a: _Behaviour, b: _Behaviour) -> _Behaviour:
        where, (first, second) = self._graph.where, (self._real(each.value) for each in (a, b))
        by_a = self.no if divides else a.fixed  # whether this is b times a constant
        vanishes = _any(a.is_always(0), self.no if divides else b.is_always(0))
        of_a = self._zero if a.drift.equals(0) else a.drift / second if divides else times(a.drift, second)
        return _Behaviour(
            fixed=_any(plain.fixed, vanishes),
            value=where(vanishes, self._graph.constant(0, plain.value.dtype), plain.value),
            shifts=_any(plain.shifts, _all(a.flips, b.flips), _all(by_a, b.shifts), _all(b.fixed, a.shifts)),
            drift=where(by_a, times(b.drift, first), where(b.fixed, of_a, self._zero)),
            flips=_any(_all(a.flips, b.repeats), _all(a.repeats, b.flips)),
            monotonic=_any(_all(by_a, b.monotonic), _all(b.fixed, a.monotonic)),
        )

    def _comparison(self, is_greater: bool, plain: _Behaviour, a: _Behaviour, b: _Behaviour) -> _Behaviour:
        gap = self._sum(plain, a, b._replace(drift=negated(b.drift)))
        in_the_end = self._graph.apply("gt" if is_greater else "lt", gap.drift, 0)
        is_past = _all(gap.shifts, gap.monotonic, self._graph.apply("eq", plain.value, in_the_end))
        fixed = _any(plain.fixed, is_past)
        return plain._replace(fixed=fixed, shifts=gap.repeats, flips=_all(gap.flips, _not(fixed)))

    def _choice(self, node: Node, plain: _Behaviour, c: _Behaviour, a: _Behaviour, b: _Behaviour) -> _Behaviour:
        where, constants = self._graph.where, _all(a.fixed, b.fixed)
        mirrored = opposite = self.no
        if node.dtype.kind == "f":
            is_negation = any(x.op == "neg" and x.args[0] is y for x, y in (node.args[1:], node.args[:0:-1]))
            mirrored = _all(c.flips, self.yes if is_negation else self.no)
            opposite = _all(c.flips, constants, _equal(a.value + b.value, 0))
        in_step = _all(c.repeats, a.shifts, b.shifts, _equal(minus(a.drift, b.drift), 0))
        either = plain._replace(
            fixed=_all(constants, self._graph.apply("eq", a.value, b.value)),
            shifts=_any(in_step, _all(mirrored, a.flips)),
            drift=where(in_step, a.drift, self._zero),
            flips=_any(_all(c.repeats, a.flips, b.flips), _all(mirrored, a.repeats), opposite),
        )
        return _Behaviour(*(where(c.fixed, where(c.value, x, y), z) for x, y, z in zip(a, b, either)))

    def _real(self, x: Node) -> Node:
        dtype = self._period.dtype
        return x if x.dtype == dtype else self._graph.node("convert_element_type", [x], dtype, dtype)


def _is_nearly_whole(x: Node, per_cycle: int) -> Node:
    """Only zero itself is nearly zero: a very slow wave is a trend."""
    if x.equals(0):
        return _equal(x, 0)
    apply, nearest = x.graph.apply, _nearest(x)
    allowed = apply("min", apply("abs", nearest) * _SLACK, _MOST_SLACK * per_cycle)
    return apply("le", apply("abs", x - nearest), allowed)


def _nearest(x: Node) -> Node:
    return x.graph.apply("floor", x + 0.5)


def _is_whole(x: Node) -> Node:
    return x.graph.apply("eq", x, _nearest(x))


def _equal(x: Node, number: float) -> Node:
    return x.graph.constant(x.equals(number), BOOL) if x.op == "const" else x.graph.apply("eq", x, number)


def _not(x: Node) -> Node:
    return _equal(x, False)


def _joined(op: str, deciding: bool, *truths: Node) -> Node:
    """`op` of truth values, leaving out those that are known. One of them that equals `deciding` decides."""
    unknown = [truth for truth in dict.fromkeys(truths) if truth.op != "const"]
    is_decided = any(truth.equals(deciding) for truth in truths)
    if is_decided or not unknown:
        return truths[0].graph.constant(deciding == is_decided, BOOL)
    return functools.reduce(functools.partial(truths[0].graph.apply, op), unknown)


_all = functools.partial(_joined, "bitwise_and", False)
_any = functools.partial(_joined, "bitwise_or", True)
