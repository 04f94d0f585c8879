"""Formulas: what they mean, what is refused, and seeded fuzzing."""

import math
import operator
import random

import jax
import numpy as np
import pytest

import stoichjax as sj
from stoichjax.models.text.evaluation import evaluate
from stoichjax.models.text.expression import FUNCTIONS, MAX_DEPTH, parse

pytestmark = pytest.mark.usefixtures("in_float64")
VALUES = {"x": 3.0, "y": -2.0, "n": 2.0, "h": 0.5}
MODEL = sj.model("lke")


def value(text, **values):
    return evaluate(parse(text, VALUES).tree, VALUES | values, MODEL)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("-2**2", -4),
        ("2^3^2", 512),
        ("n^x^n", 512),
        ("2 * x^2 + 1", 19),
        ("x^-2 * 18", 2),
        ("n^-n^n", 1 / 16),
        ("12 / x / n", 2),
        ("12 / n * x", 18),
        ("1 / 2 * x", 1.5),
        ("x - 1 - 1", 1),
        ("x - -y", 1),
        ("y^3", -8),
        ("y^x", -8),
        ("y^-n", 0.25),
        ("pow(y, 4 / 2)", 4),
        ("1e-1 + .5 + 2. + 1E+1", 12.6),
        ("min(x, 5, y) + max(y, h)", -1.5),
        ("abs(y) + ln(x) + cos(pi)", 1 + math.log(3)),
        ("2 × x − n·h", 5),
        ("step(x - 3) + 2 * step(-h) + 4 * step(0)", 5),
        ("if(h < n <= x, 7, 9) + if(x < h, 1, 0) + if(1 > 2, 5, 0)", 7),
        ("mod(x, n) + mod(-h, n) + mod(7, 4) + floor(-h)", 4.5),
        ("x\n\t+\u00a0n", 5),
        ("+".join(["x"] * 2000), 6000),
    ],
    ids=lambda given: str(given)[:24],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


NOT_IN_MATH = {"min", "max", "pow", "abs", "ln", "if", "mod", "step", "network"}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - NOT_IN_MATH))
def test_functions(name):
    expected = getattr(math, name.replace("arc", "a"))(0.5)
    assert [value(f"{name}(h)"), value(f"{name}(0.5)")] == pytest.approx([expected] * 2, rel=1e-14)


@pytest.mark.parametrize(("text", "y", "slope"), [("y^3", -2, 12), ("y^n", -2, -4), ("y^n", 0, 0), ("y^2", 0, 0)])
def test_slopes_of_powers(text, y, slope):
    # Forward mode gives the exponent a zero tangent, which must not meet a NaN.
    found = jax.jvp(lambda y, n: value(text, y=y, n=n), (float(y), 2.0), (1.0, 0.0))[1]
    assert found == pytest.approx(slope)


def test_a_root_of_a_negative_number_is_not_real():
    assert np.isnan(value("y^h")) and np.isnan(value("y^0.5"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found nothing"),
        ("x +", "after '\\+'"),
        ("(x", "'\\)'"),
        ("x)", "found '\\)'"),
        ("2x", "Write \\* to multiply"),
        ("x(1 - y)", "Write \\* to multiply"),
        ("0,5 * x", "point"),
        ("x²", "Write \\^"),
        ("X", "Did you mean 'x'"),
        ("e^x", "exp\\(1\\)"),
        ("exp x", "'\\('"),
        ("exp(x, y)", "one argument"),
        ("min(x)", "two or more"),
        ("if(x, 1, 2)", "Expected <, <=, > or >="),
        ("if(x < 1, 2)", "three arguments"),
        ("mod(x)", "two arguments"),
        ("sine(x)", "Did you mean 'sin'"),
        ("x / (1 - 1)", "divides by zero"),
        ("9^9^9^9", "not a finite number"),
        ("1e999", "too large"),
        ("x < 1", "found '<'"),
        ("x // 2", "found '/'"),
        ("x.real", "found '.'"),
        ("x[0]", "found '\\['"),
        ("x if y else n", "found 'if'"),
        ("__import__('os')", "Unknown function"),
        ("lambda: 1", "Unknown symbol"),
        *((opener * 5000 + "x", "nested") for opener in ("(", "-", "x^", "exp(")),
    ],
    ids=lambda given: given[:24],
)
def test_refusals(text, message):
    with pytest.raises(sj.InputError, match=message):
        parse(text, VALUES)


def test_nesting_up_to_the_limit():
    assert value("(1 + " * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == MAX_DEPTH + 3


OPERATORS = {"+": (operator.add, 1), "-": (operator.sub, 1), "*": (operator.mul, 2), "/": (operator.truediv, 2)}


def random_formula(rng, depth):
    """A text with only the brackets that it needs, its value, and how tightly it binds."""
    if depth == 0:
        name = rng.choice([*VALUES, "1.5", "7"])
        return name, VALUES.get(name) or float(name), 5

    def operand(binding):
        text, number, binds = random_formula(rng, rng.randrange(depth))
        return (text if binds >= binding else f"({text})"), number

    symbol = rng.choice([*OPERATORS, "^", "negative", "min"])
    if symbol == "negative":
        text, number = operand(3)
        return f"-{text}", -number, 3
    if symbol == "^":
        (text, number), (power, exponent) = operand(5), rng.choice([("2", 2), ("-1", -1), ("x", 3), ("-n", -2)])
        return f"{text}{rng.choice(['^', '**'])}{power}", number**exponent, 4
    if symbol == "min":
        (left, a), (right, b) = operand(0), operand(0)
        return f"min({left}, {right})", min(a, b), 5
    apply, binds = OPERATORS[symbol]
    (left, a), (right, b) = operand(binds), operand(binds + 1)
    return f"{left} {symbol} {right}", apply(a, b), binds


def test_random_formulas_have_their_value():
    rng, checked = random.Random(1), 0
    for _ in range(600):
        try:
            text, expected, _ = random_formula(rng, 6)
        except ZeroDivisionError:
            continue
        assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        checked += 1
    assert checked > 500


def test_random_text_is_refused_or_gives_a_number():
    rng, accepted = random.Random(2), 0
    pieces = [*"xynh" * 4, *"+-*/^()" * 2, *"0129.,e_ <=[]'\"\\;:@%\0\né²٣", "**", "min(", "exp(", "pi", "1e308"]
    for _ in range(20_000):
        try:
            found = value("".join(rng.choices(pieces, k=rng.randint(1, 8))))
        except sj.InputError:
            continue
        assert np.asarray(found).dtype == np.float64
        accepted += 1
    assert accepted > 500
