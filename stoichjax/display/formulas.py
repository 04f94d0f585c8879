"""Formulas as MathML, which a browser typesets without any script.

The text is only read, for display. So the grammar is wider than that of a model file, and takes the catalogue's way of
writing too: a product with no sign, as in `a x y`, and `sum_j`. What it cannot read stays plain text.
"""

import re
from typing import NamedTuple

from stoichjax.display import typeset
from stoichjax.display.sheet import Math, escaped

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\w+|\*\*|[<>]=|\S")
_PASTED = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "≤": "<=", "≥": ">="})
_RELATIONS = {"=": "=", "<": "&lt;", ">": "&gt;", "<=": "≤", ">=": "≥", "←": "←"}
_LARGE = {"sum": "∑", "prod": "∏"}
_FUNCTION = re.compile(r"ln|if|[a-z]{3,}[0-9]*p?")  # what is a function even with a space before its bracket
_ACCENTS = {"hat": "^", "bar": "¯", "tilde": "~"}
_SUM, _PRODUCT, _FRACTION, _POWER, _ATOM = range(5)  # how tightly a part binds
_LONGEST = 600  # characters
_THIN = '<mspace width="0.17em"></mspace>'


class _Part(NamedTuple):
    markup: str  # one element
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.markup if self.binding >= binding else _bracketed(self.markup)


def formula(text: str) -> Math | str:
    """A formula or an equation, typeset if it can be read. `x'` is the rate of change of x."""
    if len(text) > _LONGEST:
        return text
    try:
        reader = _Reader(text)
        markup = reader.listing("")
    except (ValueError, RecursionError):
        return text
    return Math(text, f'<math displaystyle="true" style="font-size: 1.15em">{markup}</math>')


class _Reader:
    """By recursive descent. Raises `ValueError` at what it cannot read."""

    def __init__(self, text: str) -> None:
        found = list(_TOKEN.finditer(text.translate(_PASTED)))
        self._tokens, self._at = [match[0] for match in found] + [""], 0
        self._touches = [a.end() == b.start() for a, b in zip(found, found[1:])] + [False]  # the next token

    def listing(self, end: str) -> str:
        """Items between commas, up to the token `end`."""
        return _joined(self._items(end), '<mspace width="1.5em"></mspace>' * (not end))

    def _items(self, end: str) -> list[_Part]:
        items = [self._relation()]
        while self._take(","):
            items.append(self._relation())
        if self._tokens[self._at] != end:
            raise ValueError(end)
        self._at += 1
        return items

    def _take(self, *signs: str) -> str:
        token = self._tokens[self._at]
        self._at += token in signs
        return token if token in signs else ""

    def _relation(self) -> _Part:
        part = self._sum()
        while sign := self._take(*_RELATIONS):
            part = _Part(_row(part.markup, f"<mo>{_RELATIONS[sign]}</mo>", self._sum().markup), _SUM)
        return part

    def _sum(self) -> _Part:
        part = self._signed() if self._tokens[self._at] in ("+", "-") else self._product()
        while sign := self._take("+", "-"):
            part = _Part(_row(part.markup, _sign(sign), self._product().within(_PRODUCT)), _SUM)
        return part

    def _signed(self) -> _Part:
        return _Part(_row(_sign(self._take("+", "-")), self._product().within(_PRODUCT)), _SUM)

    def _product(self) -> _Part:
        """A division puts the factors since the last one over its divisor."""
        done: list[_Part] = []
        factors = [self._power()]
        while True:
            if self._take("/"):
                above = _times(factors or [done.pop()])
                done.append(_Part(f"<mfrac>{above.markup}{self._power().markup}</mfrac>", _FRACTION))
                factors = []
            elif self._take("*") or re.match(r"[\w(]", self._tokens[self._at]):
                factors.append(self._power())
            else:
                return _times([*done, *factors])

    def _power(self) -> _Part:
        if sign := self._take("+", "-"):
            return _Part(_row(_sign(sign), self._power().within(_PRODUCT)), _SUM)
        base = self._atom()
        if self._take("^", "**"):
            return _Part(f"<msup>{base.within(_ATOM)}{self._power().markup}</msup>", _POWER)
        return base

    def _atom(self) -> _Part:
        token, at = self._tokens[self._at], self._at
        if self._take("("):
            (inner,) = self._items(")")
            return inner
        if not re.match(r"\w|\.[0-9]", token):
            raise ValueError(token)
        self._at += 1
        if token[0] in "0123456789.":
            return _number(token)
        is_function = _FUNCTION.fullmatch(token) and not typeset.is_symbol(token)
        if (self._touches[at] or is_function) and self._take("("):
            return _call(token, self._items(")"))
        word, _, index = token.partition("_")
        if word in _LARGE and len(index) == 1:
            return _large(word, _name(index), self._product())
        name = _name(token)
        if self._take("["):
            name = f"<msub>{name}{self.listing(']')}</msub>"
        if self._take("'"):
            d = '<mi mathvariant="normal">d</mi>'
            return _Part(f"<mfrac>{_row(d, name)}{_row(d, '<mi>t</mi>')}</mfrac>", _FRACTION)
        return _Part(name)


def _row(*elements: str) -> str:
    return f"<mrow>{''.join(elements)}</mrow>"


def _bracketed(markup: str, left: str = "(", right: str = ")") -> str:
    grows = str("<mfrac>" in markup).lower()
    return _row(f'<mo stretchy="{grows}">{left}</mo>', markup, f'<mo stretchy="{grows}">{right}</mo>')


def _joined(items: list[_Part], space: str = "") -> str:
    return _row(f"<mo>,</mo>{space}".join(item.markup for item in items))


def _sign(sign: str) -> str:
    return f"<mo>{sign.replace('-', '−')}</mo>"


def _times(factors: list[_Part]) -> _Part:
    if len(factors) == 1:
        return factors[0]
    # A sum over an index reaches to the end of its term, so only the last factor may be a bare one.
    shown = [
        _bracketed(part.markup) if part.binding == _SUM or (k < len(factors) and _is_open(part)) else part.markup
        for k, part in enumerate(factors, 1)
    ]
    gaps = ("<mo>⋅</mo>" if re.match(r"(<m(row|sup)>)*<mn>", each) else _THIN for each in shown[1:])
    return _Part(_row(shown[0], *(gap + each for gap, each in zip(gaps, shown[1:]))), _PRODUCT)


def _is_open(part: _Part) -> bool:
    return part.binding == _PRODUCT and "<munder>" in part.markup


def _number(token: str) -> _Part:
    mantissa, _, exponent = token.lower().partition("e")
    if not re.fullmatch(r"[0-9.]+", mantissa):
        raise ValueError(token)
    if not exponent:
        return _Part(f"<mn>{mantissa}</mn>")
    power = f"<msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
    return _Part(power, _POWER) if mantissa == "1" else _Part(_row(f"<mn>{mantissa}</mn><mo>×</mo>", power), _PRODUCT)


def _name(name: str) -> str:
    parts = typeset.symbol_parts(name)
    if parts is None:
        return f"<mi>{escaped(name)}</mi>"
    letter, accent, below = parts
    markup = f"<mi>{letter}</mi>"
    if accent:
        markup = f'<mover accent="true">{markup}<mo stretchy="false">{_ACCENTS[accent]}</mo></mover>'
    subscripts = [_Part(f"<mn>{each}</mn>" if each.isdigit() else f"<mi>{each}</mi>") for each in below]
    return f"<msub>{markup}{_joined(subscripts)}</msub>" if below else markup


def _large(word: str, index: str, term: _Part) -> _Part:
    return _Part(_row(f"<munder><mo>{_LARGE[word]}</mo>{index}</munder>", term.within(_PRODUCT)), _PRODUCT)


def _call(name: str, arguments: list[_Part]) -> _Part:
    if name in _LARGE and len(arguments) > 1:
        return _large(name, _joined(arguments[:-1]), arguments[-1])
    if name == "sqrt" and len(arguments) == 1:
        return _Part(f"<msqrt>{arguments[0].markup}</msqrt>")
    if name == "abs" and len(arguments) == 1:
        return _Part(_bracketed(arguments[0].markup, "|", "|"))
    return _Part(_row(f"<mi>{escaped(name)}</mi>", _bracketed(_joined(arguments))))
