"""Interval arithmetic over one step in time, which shows what a formula does between the times that a method samples.

A step *resolves* the equations if no function in them can rise and fall again unseen. The states stand still for this,
and the switches are held. docs/methods/stepping.md gives the rules.
"""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from stoichjax.models.symbolic.evaluation import operate
from stoichjax.models.symbolic.graph import TIME, Node

_SATURATED = 40.0  # past this argument, exp and tanh no longer change a sum in float64
_WIDTH = 2.0  # of the range of an argument that passes its function's centre; the stages are then at most 1.2 apart
_RADIANS = 1.0
_SHARP_POWER = 4  # a higher power can make a pulse of a wave
_PATHS_PER_TERM = 2  # a formula that uses no term twice has fewer paths than terms
_SIGMOIDS = ("tanh", "logistic", "erf", "erfc", "atan", "exp", "expm1", "sinh", "cosh")


class Span(NamedTuple):
    """A quantity at the two ends of the step, and bounds on it in between."""

    first: Any
    last: Any
    low: Any
    high: Any


class Verdict(NamedTuple):
    resolved: Any
    switch: Any  # the share of the step at which a switch in time seems to fall; inf if none does


def judge(nodes: Sequence[Node], now: Mapping[Node, Any], t: Any, h: Any, least: Any) -> Verdict:
    """Judge the step of length `h` from `t`, where `nodes` have the values `now`.

    A switch within the time `least` counts as passed.
    """
    spans: dict[Node, Span] = {}
    hidden, switch, restarts = [], jnp.full_like(h, jnp.inf), _restarts(nodes)
    rounding = 8 * jnp.finfo(h.dtype).eps * (1 + jnp.abs(t) / h)

    def span(node: Node) -> Span:
        return spans.get(node) or Span(*[now[node]] * 4)

    for node in nodes:
        if TIME in node.varies:
            args = [span(arg) for arg in node.args]
            spans[node] = Span(t, t + h, t, t + h) if node.op == "input" else _enclosed(node, now[node], args)
            if node in restarts:
                ends = spans[node][:2]
                spans[node] = Span(*ends, jnp.minimum(*ends), jnp.maximum(*ends))
            hidden += _hiding(node, args, [span(arg) for arg in divisor.args] if (divisor := _divisor(node)) else [])
        elif node.op in ("sign", "level") and TIME in node.args[1].varies:
            x = span(node.args[1])
            for gap in _gaps(node, x, now):
                share = gap.first / (gap.first - gap.last)
                crosses, ahead = (gap.first < 0) != (gap.last < 0), share * h > least
                if node.args[1].varies == {TIME}:  # where the states have a say, the stepper finds the switch
                    switch = jnp.min(jnp.where(crosses & ahead & (share < switch), share, switch))
                hidden.append(_dips(gap, rounding))
                if node.op == "sign" and node.args[1].varies == {
                    TIME
                }:  # one that the step has just left behind is read at its end
                    side = jnp.where(crosses & ~ahead, gap.last >= 0, gap.first >= 0)
                    spans[node] = Span(now[node], side, side, side)
    return Verdict(~functools.reduce(jnp.logical_or, map(jnp.any, hidden), jnp.bool_(False)), switch)


def walls(node: Node, level: Any, knots: Any) -> tuple[Any, Any]:
    """The ends of the piece that a node of the kind `level` numbers."""
    if knots is None:
        return level, level + 1
    knots, end = jnp.asarray(knots), jnp.asarray(jnp.inf, node.args[1].dtype)
    below, above = (knots.at[level + k].get(mode="clip", wrap_negative_indices=False) for k in (-1, 0))
    return jnp.where(level > 0, below, -end), jnp.where(level < len(knots), above, end)


def _restarts(nodes: Sequence[Node]) -> set[Node]:
    """The nodes whose bounds are taken afresh from the two ends of the step.

    Interval arithmetic takes each use of a term to be independent, so its bounds widen with the number of paths from
    the time. In a chain of definitions that each use the last one twice, that number doubles with every link.
    """
    found, paths, behind = set(), dict[Node, int](), dict[Node, int]()  # `behind` has a bit for each node on the paths
    for place, node in enumerate(node for node in nodes if TIME in node.varies):
        args = [arg for arg in node.args if arg in paths]
        counts = [paths[arg] for arg in args] or [1]
        paths[node] = max(counts) if node.op in ("where", "stack") else sum(counts)
        behind[node] = functools.reduce(operator.or_, (behind[arg] for arg in args), 1 << place)
        if paths[node] > _PATHS_PER_TERM * behind[node].bit_count() and node.op != "call" and node.dtype.kind == "f":
            found.add(node)
            paths[node], behind[node] = 1, 1 << place
    return found


def _gaps(node: Node, x: Span, now: Mapping[Node, Any]) -> list[Span]:
    if node.op == "sign":
        return [x]
    below, above = walls(node, now[node], now[node.args[2]] if len(node.args) > 2 else None)
    return [Span(*(v - below for v in x)), Span(above - x.first, above - x.last, above - x.high, above - x.low)]


def _enclosed(node: Node, first: Any, args: list[Span]) -> Span:
    """An operation that has no rule here is taken to be monotonic."""
    if node.op == "where":
        return Span(first, *(jnp.where(args[0].last, yes, no) for yes, no in list(zip(*args[1:]))[1:]))
    last = operate(node, [arg.last for arg in args])
    if node.op in ("call", "stack") or node.dtype.kind != "f":
        return Span(first, last, first, last)
    a, b = args[0], args[-1]
    if node.op == "result":
        corners = [first, last]
    elif node.op in ("add", "sub"):
        ends = (b.low, b.high) if node.op == "add" else (b.high, b.low)
        return Span(first, last, operate(node, [a.low, ends[0]]), operate(node, [a.high, ends[1]]))
    elif len(args) == 2:
        xs, ys = ((s.low, s.high) if TIME in arg.varies else (s.first,) for s, arg in zip(args, node.args))
        corners = [operate(node, [x, y]) for x in xs for y in ys]
    else:
        corners = [operate(node, [end]) for end in (a.low, a.high)]
    low, high = functools.reduce(jnp.fmin, corners), functools.reduce(jnp.fmax, corners)
    if node.op in ("sin", "cos"):
        top = math.pi / 2 if node.op == "sin" else 0.0
        low, high = jnp.where(_holds(a, top + math.pi), -1, low), jnp.where(_holds(a, top), 1, high)
    elif node.op in ("cosh", "abs", "pow") or (node.op == "integer_pow" and node.data > 0 and node.data % 2 == 0):
        low = jnp.where((a.low < 0) & (a.high > 0), float(node.op == "cosh"), low)
    elif node.op == "mul" and node.args[0] is node.args[1]:
        low = jnp.where((a.low < 0) & (a.high > 0), 0, jnp.minimum(corners[0], corners[-1]))
    elif node.op in ("sqrt", "log"):
        low = jnp.where(a.low < 0, 0 if node.op == "sqrt" else -jnp.inf, low)
    return Span(first, last, low, high)


def _holds(angle: Span, phase: float) -> Any:
    return jnp.floor((angle.high - phase) / math.tau) > jnp.floor((angle.low - phase) / math.tau)


def _divisor(node: Node) -> Node | None:
    found = node.args[-1] if node.op in ("div", "rsqrt") or (node.op == "integer_pow" and node.data < 0) else None
    return found if found is not None and TIME in found.varies else None


def _hiding(node: Node, args: list[Span], terms: list[Span]) -> list[Any]:
    """The ways in which `node` could hide a pulse in this step. `terms` are the arguments of its divisor."""
    found = []
    if node.op in ("sin", "cos", "tan"):
        found.append(args[0].high - args[0].low > _RADIANS)
    if node.op in _SIGMOIDS:
        found += [_leaps(args[0]), *([_peaks(args[0])] if node.op == "exp" else [])]
    if node.op == "call" and node.data.primitive.name.startswith("custom_"):
        found += [_leaps(a) for a, arg in zip(args, node.args) if TIME in arg.varies and not arg.shape]
    if node.op == "pow" or (node.op == "integer_pow" and abs(node.data) > _SHARP_POWER):
        exponent = _product(_log_size(args[0]), args[1] if node.op == "pow" else Span(*[node.data] * 4))
        found += [_leaps(exponent), _peaks(exponent)]
    if (divisor := _divisor(node)) is not None:
        found.append(_peaks(_product(_log_size(args[-1]), Span(*[-1] * 4))))
        if divisor.op == "add":  # a quotient turns where the terms of its divisor are alike, as a Hill function does
            a, b = map(_log_size, terms)
            found.append(_leaps(Span(a.first - b.first, a.last - b.last, a.low - b.high, a.high - b.low)))
    return found


def _leaps(argument: Span) -> Any:
    """Whether an argument ranges further than its distance from zero, where the function turns, allows."""
    low, high = (jnp.clip(end, -_SATURATED, _SATURATED) for end in argument[2:])
    return high - low > _WIDTH + jnp.maximum(jnp.maximum(low, -high), 0)


def _peaks(logarithm: Span) -> Any:
    """Whether a quantity may be far larger inside the step than at its ends."""
    return (logarithm.high > jnp.maximum(logarithm.first, logarithm.last) + 1) & (logarithm.high > -10 * _SATURATED)


def _dips(gap: Span, rounding: Any) -> Any:
    """Whether a gap may pass zero and come back. `rounding` is that of the time, as a share of the step."""
    slack = rounding * jnp.abs(gap.first - gap.last)
    above, below = (
        gap.high > jnp.maximum(gap.first, gap.last) + slack,
        gap.low < jnp.minimum(gap.first, gap.last) - slack,
    )
    return (above & (gap.high > 0) & (jnp.minimum(gap.first, gap.last) < slack)) | (
        below & (gap.low < 0) & (jnp.maximum(gap.first, gap.last) > -slack)
    )


def _log_size(x: Span) -> Span:
    least = jnp.maximum(jnp.maximum(x.low, -x.high), 0)
    return Span(*(jnp.log(jnp.abs(v)) for v in (x.first, x.last, least, jnp.maximum(-x.low, x.high))))


def _product(a: Span, b: Span) -> Span:
    corners = [x * y for x in a[2:] for y in b[2:]]
    low, high = functools.reduce(jnp.fmin, corners), functools.reduce(jnp.fmax, corners)
    return Span(a.first * b.first, a.last * b.last, low, high)
