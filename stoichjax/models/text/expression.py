"""Formulas as text: parsed against a whitelist into a tree, which `evaluation` interprets. Nothing is run as Python.

condition = sum (("<" | "<=" | ">" | ">=") sum)+
sum       = product (("+" | "-") product)*
product   = signed (("*" | "/") signed)*
signed    = ("+" | "-") signed | atom (("^" | "**") signed)?
atom      = number | name ("[" subscripts "]")? | function "(" sum ("," sum)* ")" | reduction "(" index "," sum ")"
            | "if(" condition "," sum "," sum ")" | "(" sum ")"
"""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.models import learned

MAX_DEPTH = 32

# What users write, and the name that NumPy and JAX share for it.
_PLAIN = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs")
_INVERSE = {prefix + name: f"arc{name}" for prefix in ("a", "arc") for name in ("sin", "cos", "tan")}
FUNCTIONS = {name: name for name in (*_PLAIN, "min", "max", "floor", "mod", "step")} | _INVERSE
FUNCTIONS |= {"ln": "log", "pow": "power", "if": "where", "network": "network"}
REDUCTIONS = ("sum", "prod", "mean", "min", "max", "count", "above", "integral")
_SUMS = {"+": "add", "-": "subtract"}
_PRODUCTS = {"*": "multiply", "/": "divide"}
_COMPARISONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\w+|\*\*|[<>]=|\S")
# Signs as they arrive when an equation is pasted from a paper.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "≤": "<=", "≥": ">="})


class Call(NamedTuple):
    function: str
    arguments: tuple["Node", ...]


class Chain(NamedTuple):
    """Operations from left to right. It is flat, so that a long sum is not a deep tree."""

    first: "Node"
    rest: tuple[tuple[str, "Node"], ...]


class Element(NamedTuple):
    """Each subscript is a label, or an index with a shift such as stage-1."""

    name: str
    subscripts: tuple[str, ...]


class Over(NamedTuple):
    """A sum, or the like, over an index."""

    function: str
    over: str
    body: "Node"


Node = float | str | Call | Chain | Element | Over


class Formula(NamedTuple):
    tree: Node
    names: frozenset[str]  # those that it uses
    size: int  # in tokens


def folded(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str, known: Collection[str], *, condition: bool = False, indices: Collection[str] = ()) -> Formula:
    """The formula in `text`, which may use the names in `known` and the `indices`."""
    parser = _Parser(text, known, indices)
    tree = parser.condition() if condition else parser.sum()
    parser.expect("")
    return Formula(tree, frozenset(parser.used), len(parser.tokens) - 1)


def _constant(function: str, *arguments: Any) -> float:
    """Numbers are combined as they are read, so that x^-2 has a whole exponent and 1/0 is refused at once."""
    with np.errstate(all="ignore"):
        value = float(getattr(np, function)(*arguments))
    if not math.isfinite(value):
        raise InputError(f"{function}({', '.join(f'{x:g}' for x in arguments)}) is not a finite number.")
    return value


def _call(function: str, *arguments: Node) -> Node:
    if function not in ("min", "max", "step", "network") and all(isinstance(argument, float) for argument in arguments):
        return _constant(function, *arguments)
    return Call(function, arguments)


class _Parser:
    def __init__(self, text: str, known: Collection[str], indices: Collection[str]) -> None:
        self.indices = indices
        self.tokens = [*_TOKEN.findall(text.translate(_TYPESET)), ""]
        self.known = {folded(name): name for name in (*known, *indices)}
        self.used: set[str] = set()
        self.at = self.depth = 0

    def take(self, *choices: str) -> str | None:
        if self.tokens[self.at] not in choices:
            return None
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            token = self.tokens[self.at]
            hint = " Write * to multiply." if token[:1].isalnum() or token == "(" else ""
            hint = " Decimals take a point, as in 0.5." if token == "," else hint
            raise self.unexpected(f"an operator or {wanted!r}" if wanted else "an operator or the end", hint)

    def unexpected(self, wanted: str, hint: str = "") -> InputError:
        token = self.tokens[self.at]
        place = f"after {self.tokens[self.at - 1][:40]!r}" if self.at else "at the start"
        return InputError(f"Expected {wanted} {place}, but found {repr(token[:40]) if token else 'nothing'}.{hint}")

    def condition(self) -> Node:
        left, parts = self.sum(), []
        while comparison := self.take(*_COMPARISONS):
            right = self.sum()
            parts.append(Call(_COMPARISONS[comparison], (left, right)))
            left = right
        if not parts:
            raise self.unexpected("<, <=, > or >=")
        return Chain(parts[0], tuple(("logical_and", part) for part in parts[1:]))

    def sum(self) -> Node:
        return self.chain(_SUMS, functools.partial(self.chain, _PRODUCTS, self.signed))

    def chain(self, operations: Mapping[str, str], operand: Callable[[], Node]) -> Node:
        first = operand()
        rest: list[tuple[str, Node]] = []
        while symbol := self.take(*operations):
            following = operand()
            if not rest and isinstance(first, float) and isinstance(following, float):
                first = _constant(operations[symbol], first, following)
            elif symbol == "/" and following == 0.0:
                raise InputError("It divides by zero.")
            else:
                rest.append((operations[symbol], following))
        return Chain(first, tuple(rest)) if rest else first

    def signed(self) -> Node:
        if self.depth > MAX_DEPTH:
            raise InputError(f"It is nested more than {MAX_DEPTH} deep. Move a part of it to [define].")
        self.depth += 1
        if sign := self.take("+", "-"):
            node = self.signed() if sign == "+" else _call("negative", self.signed())
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = _call("power", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.take("("):
            node = self.sum()
            self.expect(")")
            return node
        token = self.tokens[self.at]
        if re.match(r"\.?[0-9]", token):
            self.at += 1
            if not math.isfinite(float(token)):
                raise InputError(f"The number {token[:40]} is too large.")
            return float(token)
        if not token.isidentifier():
            raise self.unexpected("a number, a name or '('", " Write ^ for a power." if token[:1].isalpha() else "")
        self.at += 1
        name = self.known.get(folded(token))
        if self.indices and token in REDUCTIONS and (found := self.reduction(token)):
            return found
        if (name is None or token in FUNCTIONS) and self.take("("):
            return self.call(token)
        if name is not None:
            self.used.add(name)
            if self.tokens[self.at : self.at + 3] == ["(", "t", "-"]:
                raise InputError(
                    f"{name}(t - ...) is a delay, which an ODE cannot have. Pass {name} through a chain of stages "
                    "instead, as the manual's page on indexed models shows."
                )
            return Element(name, self.subscripts()) if self.indices and self.take("[") else name
        if token in ("pi", "π"):
            return math.pi
        if token in FUNCTIONS:
            raise self.unexpected("'('")
        hint = " For Euler's number write exp(1)." if token == "e" else ""
        raise InputError(f"{unknown('symbol', token[:40], self.known.values())}{hint}")

    def subscripts(self) -> tuple[str, ...]:
        found = [""]
        while self.tokens[self.at] not in ("]", "[", ""):
            token = self.tokens[self.at]
            is_next_word = found[-1][-1:].isalpha() and token[0].isalnum()
            found[-1:] = [found[-1], ""] if token == "," else [found[-1] + "_" * is_next_word + token]
            self.at += 1
        self.expect("]")
        return tuple(found)

    def reduction(self, name: str) -> Over | None:
        """None if what follows is not the arguments of one."""
        opening, index, following = [*self.tokens[self.at : self.at + 3], "", ""][:3]
        if opening != "(":
            return None
        if index not in self.indices or following != (")" if name == "count" else ","):
            if name in FUNCTIONS:
                return None
            example = f"{name}({next(iter(self.indices))}{'' if name == 'count' else ', ...'})"
            raise InputError(f"{name} takes an index first, as in {example}.")
        before, self.at = self.at, self.at + 3
        if name == "count":
            return Over("sum", index, 1.0)
        body = self.sum()
        if name in FUNCTIONS and self.tokens[self.at] == ",":
            self.at = before
            return None
        self.expect(")")
        return Over(name, index, body)

    def call(self, name: str) -> Node:
        if name not in FUNCTIONS:
            raise unknown("function", name[:40], FUNCTIONS)
        arguments = [self.condition() if name == "if" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")")
        count = len(arguments)
        if name in ("min", "max"):
            needs, fits = "two or more arguments", count >= 2
        elif name == "network":
            needs, fits = "the arguments and weights that [learn] gives it", count in learned.ARGUMENTS
        elif name == "if":
            needs, fits = "three arguments, as in if(x < 1, a, b)", count == 3
        else:
            needs, fits = ("two arguments", count == 2) if name in ("pow", "mod") else ("one argument", count == 1)
        if not fits:
            raise InputError(f"{name} takes {needs}, but has {count}.")
        return _call(FUNCTIONS[name], *arguments)
