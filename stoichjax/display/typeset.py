"""Names and units as a journal prints them: theta as θ, N_T with its subscript, ug P/L as µg P L⁻¹.

With `math` the result is for Matplotlib, and without it plain Unicode. All mathematics is built here from letters and
digits that a pattern has admitted, so no text of a user's reaches Matplotlib's parser as mathematics.
"""

import re

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = dict(zip(f"{_LOWER} omega {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_LETTERS = "A-Za-z" + "".join(_GREEK.values())
_ACCENTS = {"hat": "\u0302", "bar": "\u0304", "tilde": "\u0303"}
# A letter and its subscripts, as in y1, muA and Q_min. A name such as "growth" or "DOC" is a word, and stays one.
_SYMBOL = re.compile(
    rf"(?:({'|'.join(_GREEK)})([A-Z]?[0-9]*|max|min)|([{_LETTERS}])([0-9]*|(?<=[A-Zμ])max|(?<=[A-Z])min))"
    rf"((?:_[{_LETTERS}0-9]+)*)"
)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_UNRAISED = {raised: plain for plain, raised in _RAISED.items()}
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_POWER = "[⁻⁰¹²³⁴-⁹]+"
_MICRO = re.compile(r"\bu(?=(?:g|mol|M|L|l|m|E|S|atm|eq)(?![a-z]))")
_WRITTEN_POWER = re.compile(r"(?:\^|\*\*)\{?(-?[0-9]+)\}?(?![.0-9])|(?<=[A-Za-z])(-[123])\b|(?<=m)([23])\b")
_WORD = re.compile(r"\(.*\)$|(?:\\\$|\$[^$]*\$|\S)+")  # the units at the end of a label count as one


def literal(text: object, math: bool = True) -> str:
    """Text that is shown as it is."""
    line = re.sub(r"[\x00-\x1f\x7f]", " ", str(text))
    # A last backslash would escape the dollar sign of a symbol that follows.
    return line.replace("$", r"\$") + " " * line.endswith("\\") if math else line


def is_symbol(name: object) -> bool:
    return _SYMBOL.fullmatch(str(name)) is not None


def symbol_parts(name: object) -> tuple[str, str | None, list[str]] | None:
    """The letter, the accent and the subscripts of a name, or None if it is a word."""
    match = _SYMBOL.fullmatch(str(name))
    if match is None:
        return None
    parts = [_GREEK.get(part, part) for part in (match[2] or match[4], *match[5].split("_")) if part]
    accent = next((part for part in parts if part in _ACCENTS), None)
    return _GREEK.get(match[1], match[3]), accent, [part for part in parts if part != accent]


def symbol(name: object, math: bool = True) -> str:
    """The name of a state, a parameter or a quantity."""
    if (found := symbol_parts(name)) is None:
        return literal(str(name).replace("_", " ") if str(name).isidentifier() else name, math)
    letter, accent, parts = found
    if not math:
        below = ",".join(parts)
        below = below.translate(_LOWERED) if below.replace(",", "").isdigit() or not below else f"_{below}"
        return letter + _ACCENTS.get(accent or "", "") + below
    below = ",".join(part if len(part) == 1 or part.isdigit() else rf"\mathrm{{{part}}}" for part in parts)
    return "$" + (rf"\{accent}{{{letter}}}" if accent else letter) + (f"_{{{below}}}" if below else "") + "$"


def phrase(text: object, math: bool = True) -> str:
    r"""A label or a meaning. A name between dollar signs, such as $N_T$ or $\theta$, is set as a symbol."""
    pieces = re.split(r"(?<!\$)(\$[\w\\{}]+\$)(?!\$)", str(text))
    names = [re.sub(r"[$\\{}]", "", piece) for piece in pieces]
    return "".join(
        symbol(name, math) if k % 2 and is_symbol(name) else literal(piece, math)
        for k, (piece, name) in enumerate(zip(pieces, names))
    )


def units(text: object, math: bool = True) -> str:
    """Units with powers in place of slashes."""
    if not re.fullmatch(r"[\w\s/()^*·°%.{}-]*", str(text)):
        return literal(text, math)
    written = _MICRO.sub("µ", str(text)).replace("degC", "°C")
    written = _WRITTEN_POWER.sub(lambda match: match[match.lastindex or 0].translate(_RAISED), written)
    above, *below = (part.strip() for part in written.split("/"))
    if above and all(part and part.count("(") == part.count(")") for part in below):
        written = " ".join([above] * (above != "1" or not below) + [_inverse(part) for part in below])
    shown = literal(written, math)
    return re.sub(_POWER, lambda match: f"$^{{{match[0].translate(_UNRAISED)}}}$", shown) if math else shown


def number(value: float, math: bool = True, digits: int = 4) -> str:
    """A number in plain digits, or with a power of ten if it is very large or small."""
    mantissa, _, exponent = f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 6)}g}".partition("e")
    if not exponent:
        return mantissa.replace("-", "−")
    power = f"10$^{{{int(exponent)}}}$" if math else "10" + str(int(exponent)).translate(_RAISED)
    return {"1": "", "-1": "−"}.get(mantissa, mantissa.replace("-", "−") + "×") + power


def capital(text: str) -> str:
    """Text as the start of a sentence. Words such as pH and q10 keep their case."""
    return text[0].upper() + text[1:] if re.match(r"[a-z]{3,}(?![\w])", text) else text


def length(text: str) -> int:
    """About how many characters wide a line of typeset text is."""
    return len(re.sub(r"\\[a-z]+|[$^_{}]", "", text))


def wrapped(text: str, width: float) -> str:
    """Typeset text in lines of about `width` characters."""
    lines: list[str] = []
    for word in _WORD.findall(text) if length(text) > width else [text]:
        if lines and length(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return "\n".join(lines)


def _inverse(unit: str) -> str:
    if re.fullmatch(r"\([^()]*\)", unit):  # a product, as in 1/(prey time)
        return " ".join(map(_inverse, re.split(r"[ *·]+", unit[1:-1].strip())))
    if " " in unit:  # a unit of something, as in mg C
        return f"({unit})⁻¹"
    power = re.search(f"{_POWER}$", unit)
    if power is None:
        return f"{unit}⁻¹"
    return unit[: power.start()] + (power[0][1:] if power[0][0] == "⁻" else f"⁻{power[0]}")
