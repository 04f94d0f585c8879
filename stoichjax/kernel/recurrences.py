"""A scan along rows as one loop, which all lanes take together: a running sum, or a banded elimination."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stoichjax.kernel import arrays
from stoichjax.kernel.arrays import InRow, values_of
from stoichjax.kernel.program import Builder, Recurrence, Value

_SHORTEST = 17  # turns; fewer are written out


def scanned(
    body: Callable[..., Sequence[Any]], fixed: Sequence[Any], first: Sequence[Any], inputs: Sequence[Any]
) -> list[Any] | None:
    """The last carry and the stacked outputs, as from `lax.scan` with `body(builder, *fixed, *carry, *slices)`.

    It is None if the scan is short, or if its body has loops or tables, or results of several types.
    """
    turns = inputs[0].shape[0] if inputs else 0
    if turns < _SHORTEST or not all(math.prod(arrays.shape_of(each)) for each in (*first, *inputs)):
        return None
    outer, inner = arrays.builder_of(inputs[0]), Builder(rows=False, may_restart=False)
    if not arrays.is_row(outer, turns):
        return None
    given: list[Value] = []
    arguments: list[Value] = []

    def argument(value: Value, is_carried: bool) -> Value:
        if value.is_constant and not is_carried:
            return inner.constant(value.data, value.dtype)
        given.append(value)
        arguments.append(Value("argument", (), value.dtype, None, inner.root))
        return arguments[-1]

    def inside(values: Any, shape: Sequence[int], is_carried: bool = False) -> Any:
        return arrays.array_of([argument(value, is_carried) for value in values], shape)[()]

    carry = [inside(values_of(each).flat, arrays.shape_of(each), True) for each in first]
    carried = len(given)
    held = [inside(values_of(each).flat, arrays.shape_of(each)) for each in fixed]
    columns = [arrays.moved(lambda x: list(x.reshape(turns, -1).T), each) for each in inputs]
    slices = [inside(map(arrays.row_of, parts), each.shape[1:]) for parts, each in zip(columns, inputs)]
    found = [values_of(result) for result in body(inner, *held, *carry, *slices)]
    results = [value for result in found for value in result.flat]
    values = [item for item in inner.root.items if isinstance(item, Value)]
    if inner.buffers or len(values) < len(inner.root.items) or len({value.dtype for value in results}) != 1:
        return None
    needed = _needed(values, results).union(arguments[:carried])
    given = [value for value, argument in zip(given, arguments) if argument in needed]
    arguments, values = ([value for value in each if value in needed] for each in (arguments, values))
    recurrence = Recurrence(arguments, values, results, carried, turns)
    recurrence = outer.recurrences.setdefault(_form_of(recurrence), recurrence)
    row = outer.value("recur", tuple(given), results[0].dtype, recurrence, carried + turns * recurrence.width)
    starts = np.cumsum([0, *(result.size for result in found)])
    places = [start + np.arange(result.size).reshape(result.shape) for start, result in zip(starts, found)]
    last = [values_of(InRow(row, np.asarray(at))) for at in places[: len(first)]]
    return last + [InRow(row, np.add.outer(np.arange(turns) * recurrence.width, at)) for at in places[len(first) :]]


def _form_of(body: Recurrence) -> Any:
    """What equal recurrences share, so that they are computed once."""
    numbers = {value: k for k, value in enumerate([*body.arguments, *body.values])}

    def named(values: Sequence[Value]) -> tuple[Any, ...]:
        return tuple((numbers[value] if value in numbers else value.data.tobytes(), value.dtype) for value in values)

    return tuple((v.op, v.dtype, named(v.args)) for v in body.values), named(body.results), body.carried, body.turns


def _needed(values: list[Value], results: list[Value]) -> set[Value]:
    needed = set(results)
    for value in reversed(values):
        needed.update(value.args if value in needed else ())
    return needed
