"""The two sides of each minimum or switch in a model, written out for a legend: 'Q/θ < 1'.

They are read from the program that JAX traces, so a model in Python gets them as one in TOML does.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stoichjax.display import typeset
from stoichjax.models import methods
from stoichjax.models.base import Model
from stoichjax.models.inspect import with_vector
from stoichjax.models.minimum import kinks
from stoichjax.models.symbolic.equations import rates

_SUM, _PRODUCT, _ATOM = range(3)  # how tightly a formula binds
_OPERATORS = {"add": (" + ", _SUM), "sub": (" − ", _SUM), "mul": (" ", _PRODUCT), "div": ("/", _PRODUCT)}
_COPIES = ("convert_element_type", "copy", "broadcast_in_dim", "squeeze", "reshape")
_FUNCTIONS = ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "min", "max")
_LONGEST = 32  # characters. A longer term is not written out.


class _Formula(NamedTuple):
    text: str
    binding: int = _ATOM
    operation: str = ""
    operands: tuple["_Formula | None", ...] = ()


def conditions_of(model: Model) -> list[tuple[str, str]]:
    """For each gap of the model's `Field`, what holds where it is positive, and what holds where it is negative."""
    count, derived_names = len(model.parameters), list[str]()

    def equations(*values: Any) -> Any:
        changed, state = with_vector(model, values[:count]), values[count:]
        derived = methods.derived(changed, 0.0, state)
        derived_names.extend(derived)
        with kinks() as gaps:
            rates(changed, 0.0, state)
        return list(derived.values()), gaps

    names = [*model.parameters, *model.states]
    program, inputs = jax.make_jaxpr(equations)(*[1.0] * len(names)), [_Formula(typeset.symbol(n)) for n in names]
    # A term that is one of the model's derived quantities goes by that name. One name may build on another.
    known: dict[str, str] = {}
    for _ in range(3):
        for name, formula in zip(derived_names, _written(program, inputs, known)):
            if formula is not None and formula.operation and formula.text:
                known.setdefault(formula.text, typeset.symbol(name))
    gaps = _written(program, inputs, known)[len(derived_names) :]
    return [_sides(gap, k) for k, gap in enumerate(gaps, 1)]


def _sides(gap: _Formula | None, number: int) -> tuple[str, str]:
    terms = [term for term in (gap.operands if gap is not None and gap.operation == "sub" else ()) if term is not None]
    if len(terms) != 2:
        if gap is not None and typeset.length(gap.text) <= _LONGEST:
            return f"{gap.text} > 0", f"{gap.text} < 0"
        return f"one side of switch {number}", f"the other side of switch {number}"
    second, first = terms
    signs = "<", ">"
    if _negated(first).text == second.text:  # an absolute value
        second = _Formula("0", _ATOM, "number")
    elif "neg" in (first.operation, second.operation):  # a maximum
        first, second, signs = _negated(first), _negated(second), signs[::-1]
    if first.operation == "number" or typeset.length(first.text) < typeset.length(second.text):
        first, second, signs = (first, second, signs) if second.operation == "number" else (second, first, signs[::-1])
    return f"{first.text} {signs[0]} {second.text}", f"{first.text} {signs[1]} {second.text}"


def _written(program: Any, inputs: Sequence[_Formula | None], known: Mapping[str, str]) -> list[_Formula | None]:
    """Each result of a traced program as a formula, or None if it is too long or has no plain spelling."""
    jaxpr = getattr(program, "jaxpr", program)
    formulas: dict[Any, _Formula | None] = dict(zip(jaxpr.invars, inputs))

    def read(variable: Any) -> _Formula | None:
        if not hasattr(variable, "val"):
            return formulas.get(variable)
        return _Formula(typeset.number(float(variable.val)), _ATOM, "number") if np.ndim(variable.val) == 0 else None

    for equation in jaxpr.eqns:
        operands, name = [read(variable) for variable in equation.invars], equation.primitive.name
        if name in ("jit", "pjit"):
            formulas.update(zip(equation.outvars, _written(equation.params["jaxpr"], operands, known)))
        elif len(equation.outvars) == 1 and (formula := _applied(name, operands, equation.params)) is not None:
            formulas[equation.outvars[0]] = _Formula(known[formula.text]) if formula.text in known else formula
    return [read(variable) for variable in jaxpr.outvars]


def _applied(operation: str, operands: Sequence[_Formula | None], params: Mapping[str, Any]) -> _Formula | None:
    if operation in _COPIES:
        return operands[0]
    if operation == "select_n":
        return _selected(*operands) if len(operands) == 3 else None
    given = [each for each in operands if each is not None and 0 < typeset.length(each.text) <= _LONGEST]
    if not given or len(given) < len(operands):
        return None
    if operation == "neg":
        return _negated(given[0])
    if operation in ("lt", "le", "gt", "ge", "ne"):
        return _Formula("", _SUM, operation, tuple(given))
    if operation in _OPERATORS:
        sign, binding = _OPERATORS[operation]
        left = _within(given[0], _ATOM if operation == "mul" and given[0].operation == "div" else binding)
        text = left + sign + _within(given[1], binding + (operation in ("sub", "div")))
        return _Formula(text, binding, operation, tuple(given))
    if operation == "integer_pow":
        return _Formula(f"{_within(given[0], _ATOM)}$^{{{int(params['y'])}}}$", _PRODUCT, operation)
    if operation == "pow":
        return _Formula("^".join(_within(each, _ATOM) for each in given), _PRODUCT, operation)
    if operation in _FUNCTIONS:
        return _Formula(f"{operation}({', '.join(each.text for each in given)})", _ATOM, operation)
    return None


def _selected(test: _Formula | None, otherwise: _Formula | None, then: _Formula | None) -> _Formula | None:
    """A choice between two values, where it is their minimum or maximum, or only guards one against NaN."""
    if test is None or otherwise is None or len(test.operands) != 2:
        return None
    left, right = test.operands
    if test.operation == "ne":
        return otherwise if left == right else None
    if right is not None and right.text == "0" and left is not None and left.operation == "sub":
        left, right = left.operands
    if then is None or {left, right} != {then, otherwise}:
        return None
    is_least = (then == left) == (test.operation in ("lt", "le"))
    return _applied("min" if is_least else "max", (then, otherwise), {})


def _negated(formula: _Formula) -> _Formula:
    if formula.operation == "neg" and formula.operands[0] is not None:
        return formula.operands[0]
    if formula.operation == "number":
        return formula._replace(text=f"−{formula.text}".replace("−−", "") if formula.text != "0" else "0")
    return _Formula(f"−{_within(formula, _PRODUCT)}", _SUM, "neg", (formula,))


def _within(formula: _Formula, binding: int) -> str:
    return formula.text if formula.binding >= binding else f"({formula.text})"
