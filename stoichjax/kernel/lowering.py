"""From a jaxpr to a scalar program: small arrays dissolve into their entries, calls are inlined, and loops stay."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from stoichjax.kernel import arrays, recurrences
from stoichjax.kernel.arrays import InRow, Stored, each, values_of
from stoichjax.kernel.elementary import WrittenOut
from stoichjax.kernel.jaxprs import is_literal
from stoichjax.kernel.primitives import ELEMENTWISE, THROUGH_LIBRARY, rule_for
from stoichjax.kernel.program import INDEX, LIBRARY, Buffer, Builder, Unsupported, Value, apply

SERIES_LENGTH = 7919  # what a series seems to have while it is traced; no other array is likely to
_UNROLLED = 8  # a counted loop of no more turns is written out
_TYPES = tuple(map(np.dtype, ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64")))
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
_CALLS |= dict.fromkeys(("closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")


class Lowering:
    """Runs jaxprs on the values of a builder. `written_out` holds the library functions that a back end expands."""

    def __init__(self, builder: Builder, written_out: WrittenOut) -> None:
        self._builder, self._written_out = builder, written_out
        self._elementwise = ELEMENTWISE | {name: functools.partial(self._call, name) for name in LIBRARY}
        self._elementwise |= {name: functools.partial(rule, self._call) for name, rule in THROUGH_LIBRARY.items()}

    def run(self, program: Any, *arguments: Any) -> list[Any]:
        """The results of a jaxpr, closed or not."""
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, given in zip(jaxpr.constvars, getattr(program, "consts", ())):
            known[variable] = self._constant(given, variable)

        def read(variable: Any) -> Any:
            return self._constant(variable.val, variable) if is_literal(variable) else known[variable]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(variable) for variable in equation.invars])
            results = results if isinstance(results, list) else [results]
            for variable, result in zip(equation.outvars, results, strict=True):
                if SERIES_LENGTH in variable.aval.shape and not isinstance(result, Stored):
                    raise Unsupported(f"the JAX primitive {equation.primitive.name} on a whole series")
                known[variable] = _plain(result)
        return [read(variable) for variable in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        for variable in equation.outvars:
            _check_type(variable, f"the JAX primitive {name}")
        if name in _CALLS:
            return self.run(params[_CALLS[name]], *operands)
        if name == "call_hi_primitive":  # newer JAX keeps a few operations whole, and can expand them on request
            expand = functools.partial(equation.primitive.to_lojax, **params)
            return self.run(jax.make_jaxpr(expand)(*(variable.aval for variable in equation.invars)), *operands)
        if name in ("stop_gradient", "copy"):
            return operands[0]
        if name in self._elementwise:
            return each(self._elementwise[name], *operands)
        if name == "while":
            return self._while(params, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "cond":  # as under `vmap`, every branch runs
            branches = [self.run(branch, *operands[1:]) for branch in params["branches"]]
            return [arrays.pick(values_of(operands[0])[()], choices) for choices in zip(*branches)]
        if name == "unstack" and not equation.outvars:  # of an empty array
            return []
        if not equation.outvars:
            raise Unsupported(f"the JAX primitive {name}")
        operands = [operand if isinstance(operand, Stored | InRow) else values_of(operand) for operand in operands]
        return rule_for(name, params, self._builder, equation.outvars[0].aval)(*operands)

    def _constant(self, given: Any, variable: Any) -> Any:
        _check_type(variable, "a constant")
        if not variable.aval.shape:
            return self._builder.constant(np.asarray(given), variable.aval.dtype)
        return arrays.constant(self._builder, given, variable.aval.dtype)

    def _call(self, name: str, *arguments: Value) -> Value:
        if name == "pow" and (arguments[1].equals(1) or arguments[1].equals(2)):
            return arguments[0] if arguments[1].equals(1) else arguments[0] * arguments[0]
        function = self._written_out.get((name, arguments[0].dtype.itemsize))
        if function is None:
            return apply(name, *arguments)
        return function(*(argument.to(np.float64) for argument in arguments)).to(arguments[0].dtype)

    def _loop(self, first: Sequence[Any], goes_on: Callable[..., Any], body: Callable[..., Any]) -> list[Any]:
        """`Builder.loop` over arrays."""
        shapes, builder = [arrays.shape_of(array) for array in first], self._builder
        sizes = [math.prod(shape) for shape in shapes]

        def flat(parts: Sequence[Any]) -> list[Value]:
            found: list[Value] = []
            for part, size in zip(parts, sizes):
                is_row = arrays.is_row(builder, size)
                found += [builder.sized(arrays.row_of(part), size)] if is_row else values_of(part).ravel().tolist()
            return found

        def shaped(values: list[Value]) -> list[Any]:
            rest = iter(values)
            return [
                arrays.of_row(next(rest), shape)
                if arrays.is_row(builder, size)
                else arrays.array_of([next(rest) for _ in range(size)], shape)[()]
                for shape, size in zip(shapes, sizes)
            ]

        final = self._builder.loop(
            flat(first), lambda values: values_of(goes_on(*shaped(values)))[()], lambda v: flat(body(*shaped(v)))
        )
        return shaped(final)

    def _while(self, params: Mapping[str, Any], operands: list[Any]) -> list[Any]:
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def holds(*carry: Any) -> Any:
            return self.run(params["cond_jaxpr"], *operands[:middle], *carry)[0]

        def body(*carry: Any) -> list[Any]:
            following = self.run(params["body_jaxpr"], *operands[middle:end], *carry)
            held = values_of(holds(*carry)) if params["cond_jaxpr"].out_avals[0].shape else None
            if held is None:
                return following
            # Under `vmap` there is a condition for each row, and the rows that are done keep their values.
            rows = [held.reshape(held.shape + (1,) * (len(arrays.shape_of(part)) - held.ndim)) for part in carry]
            return [each(ELEMENTWISE["select_n"], *parts) for parts in zip(rows, carry, following)]

        def goes_on(*carry: Any) -> Value:
            return functools.reduce(ELEMENTWISE["or"], values_of(holds(*carry)).flat)

        return self._loop(operands[end:], goes_on, body)

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        body, length, backward = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
        # What is sliced, or stacked, has one more axis outside the body than inside.
        sliced = sum(outer.aval.ndim > inner.ndim for outer, inner in zip(equation.invars, body.in_avals))
        carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals))
        end = len(operands) - sliced
        fixed, carry, inputs = operands[: end - carried], operands[end - carried : end], operands[end:]
        is_series = any(isinstance(each, Stored) and each.is_series for each in inputs)
        if not is_series and (found := self._along_rows(body, fixed, carry, inputs, backward)) is not None:
            return found
        if not is_series and (length <= _UNROLLED or inputs or len(body.out_avals) > carried):
            rows: list[Any] = []
            slices = [arrays.moved(list, array) for array in inputs]
            for k in range(length)[:: -1 if backward else 1]:
                results = self.run(body, *fixed, *carry, *(_plain(parts[k]) for parts in slices))
                carry = results[:carried]
                rows.insert(0 if backward else k, results[carried:])
            stacked = [arrays.moved(lambda *parts: np.stack(parts), *parts) for parts in zip(*rows)]
            return [*carry, *(stacked or [np.empty(v.aval.shape, object) for v in equation.outvars[carried:]])]

        builder = self._builder
        count = builder.length if is_series else builder.constant(length, INDEX)
        outputs = [
            arrays.allocate(builder, Buffer(y.dtype, y.shape, True, True, True)) for y in body.out_avals[carried:]
        ]

        def turn(k: Value, *carry: Any) -> list[Any]:
            at = count - 1 - k if backward else k
            results = self.run(body, *fixed, *carry, *(series.row(at) for series in inputs))
            for series, result in zip(outputs, results[carried:]):
                series.row(at).write(result)
            return [k + 1, *results[:carried]]

        return [*self._loop([builder.constant(0, INDEX), *carry], lambda k, *_: k < count, turn)[1:], *outputs]

    def _along_rows(self, body: Any, fixed: Any, carry: Any, inputs: Any, backward: bool) -> list[Any] | None:
        def turned(parts: Sequence[Any]) -> list[Any]:
            return [arrays.moved(lambda x: x[::-1], part) if backward else part for part in parts]

        def turn(builder: Builder, *arguments: Any) -> list[Any]:
            return Lowering(builder, self._written_out).run(body, *arguments)

        if any(equation.primitive.name == "while" for equation in body.eqns):
            return None
        found = recurrences.scanned(turn, fixed, carry, turned(inputs))
        return found and [*found[: len(carry)], *turned(found[len(carry) :])]


def _plain(array: Any) -> Any:
    return array[()] if isinstance(array, np.ndarray) and not array.ndim else array


def _check_type(variable: Any, what: str) -> None:
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype not in _TYPES:
        raise Unsupported(f"{what} with a result of type {dtype or variable.aval}")
