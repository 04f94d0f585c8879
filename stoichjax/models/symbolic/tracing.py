"""From a jaxpr to a graph. Calls are inlined, small arrays dissolve into their entries, and switches are marked."""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.kernel.cache import digest_of
from stoichjax.kernel.jaxprs import is_literal
from stoichjax.kernel.primitives import rearranging
from stoichjax.models import marks
from stoichjax.models.symbolic import arrays
from stoichjax.models.symbolic.arrays import entries
from stoichjax.models.symbolic.evaluation import Unread, as_function, operate
from stoichjax.models.symbolic.graph import BOOL, TIME, Graph, Node, ancestors
from stoichjax.runtime import cpu_device

# The kinds of comparison: that of `Model.min`, that within any other minimum or an absolute value, and any other.
KINK, CORNER, JUMP = "kink", "corner", "jump"
_SMOOTH = {"pow", "sqrt", "rsqrt", "cbrt", "exp", "expm1", "log", "log1p"}
_SMOOTH |= {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "logistic", "erf", "erfc"}
_SMOOTH |= {"stop_gradient"}
_LOGICAL = {"and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not", "eq": "eq", "ne": "ne"}
_ARITHMETIC: dict[str, Any] = {"add": arrays.plus, "add_any": arrays.plus, "sub": arrays.minus, "neg": arrays.negated}
_ARITHMETIC |= {"mul": arrays.times, "div": arrays.over}
# Other functions of corresponding entries. Each entry becomes a call of its own.
_ENTRYWISE = {"asinh", "acosh", "atanh", "atan2", "lgamma", "digamma", "igamma", "igammac", "erf_inv", "is_finite"}
_ENTRYWISE |= {"pow", "rem", "xor", "abs", "sign", "select_n", "bessel_i0e", "bessel_i1e", "polygamma", "nextafter"}
_COMBINING = {"sum": "add", "prod": "mul"} | {name: name for name in ("add", "sub", "mul", "min", "max", "and", "or")}
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2")
_SEARCHES = [
    functools.partial(jnp.searchsorted, side=side, method=method)
    for method, side in itertools.product(("scan", "scan_unrolled", "sort", "compare_all"), ("left", "right"))
]
# The functions of jax.numpy that are read as one operation: their forms, and the name of that operation.
_LIBRARY: dict[str, tuple[list[Any], str]] = {
    "searchsorted": (_SEARCHES, marks.SEARCH),
    "remainder": ([jnp.remainder], "remainder()"),
    "floor_divide": ([jnp.floor_divide], "floor_divide()"),
}


def outputs_of(graph: Graph, program: Any, inputs: Sequence[Node]) -> tuple[list[Node], str | None]:
    """The scalar results of a jaxpr, and what kept it from being read, if anything. They are then those of one call."""
    try:
        found = [each if graph.keeps_arrays else entries(each)[()] for each in read(graph, program, inputs)]
        _try_operations(found)
    except Exception as error:
        jaxpr = getattr(program, "jaxpr", program)
        used = {id(v) for v in itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))}
        args = [
            node if id(v) in used else graph.constant(np.zeros(node.shape), node.dtype)
            for node, v in zip(inputs, jaxpr.invars)
        ]
        call = graph.node("call", args, None, Unread(program), key=id(program))
        found = [
            graph.node("result", [call], kind.dtype, (k, ()), kind.shape) for k, kind in enumerate(program.out_avals)
        ]
        return found, f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return found, None


def _try_operations(outputs: list[Node]) -> None:
    """Trace one node of each kind, so that one which JAX cannot run shows now, and not in the midst of a solver."""
    kinds = {node.data.primitive if node.op == "call" else node.op: node for node in ancestors(outputs)}
    for node in kinds.values():
        if node.op not in ("input", "const", "result", "stack"):
            arguments = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in node.args]
            jax.eval_shape(functools.partial(operate, node), arguments)


def read(graph: Graph, program: Any, arguments: Sequence[Any], located: bool = True) -> list[Any]:
    """The results of a jaxpr, each a node or an array of nodes. Unless `located`, a comparison is no switch."""
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, arguments))
    known |= {
        v: graph.constant(given, v.aval.dtype) for v, given in zip(jaxpr.constvars, getattr(program, "consts", ()))
    }

    def value(variable: Any) -> Any:
        dtype = getattr(variable.aval, "dtype", None)
        return graph.constant(variable.val, dtype) if is_literal(variable) else known[variable]

    for equation in jaxpr.eqns:
        results = _Reader(graph, equation, located).results([value(variable) for variable in equation.invars])
        for variable, result in zip(equation.outvars, results if isinstance(results, list) else [results]):
            known[variable] = result[()] if isinstance(result, np.ndarray) and not result.ndim else result
    return [value(variable) for variable in jaxpr.outvars]


def _name_of(equation: Any) -> str:
    """That of the primitive, unless this is a call of a marked function or of one in `_LIBRARY`."""
    name, called = equation.primitive.name, equation.params.get("name")
    if name not in ("jit", "pjit"):
        return name
    if called in (marks.KINK, marks.CONTINUOUS, marks.SEARCH):
        return called
    if called in _LIBRARY and any(_is_call_of(form, equation) for form in _LIBRARY[called][0]):
        return _LIBRARY[called][1]
    return name


def _is_call_of(function: Any, equation: Any) -> bool:
    """Whether a call holds the very program that `function` gives. A name alone could be that of a user's function."""
    kinds, wanted = [variable.aval for variable in equation.invars], digest_of(equation.params["jaxpr"])
    for axes in (None, (None, 0), (0, None), (0, 0)):
        try:
            calls = jax.make_jaxpr(function if axes is None else jax.vmap(function, axes))(*kinds).eqns
        except (TypeError, ValueError):  # it takes no such arguments
            continue
        if any(digest_of(call.params["jaxpr"]) == wanted for call in calls if "jaxpr" in call.params):
            return True
    return False


class _Reader:
    """Reads one equation."""

    def __init__(self, graph: Graph, equation: Any, located: bool) -> None:
        self._graph, self._equation, self._params, self._located = graph, equation, equation.params, located
        self._out: Any = equation.outvars[0].aval if equation.outvars else None

    def results(self, operands: list[Any]) -> Any:
        name, equation = _name_of(self._equation), self._equation
        if self._out is None:
            return self._whole(operands)
        if (known := self._folded(name, operands)) is not None:
            return known
        variables = (*equation.invars, *equation.outvars)
        if self._graph.keeps_arrays and any(getattr(v.aval, "shape", ()) for v in variables):
            return self._of_whole_arrays(name, operands)
        small = all(_is_plain(v) and math.prod(v.aval.shape) <= arrays.MAX_ENTRIES for v in variables)
        if name == marks.SEARCH and self._out.size <= arrays.MAX_TERMS:
            return self._segments(operands)
        if small and (found := self._entrywise(name, operands)) is not None:
            return self._kept_whole(found, operands)
        if equation.primitive.name in _CALLS:
            return self._inlined(name, operands)
        found = self._of_arrays(name, operands) if small else None
        return self._whole(operands) if found is None else self._kept_whole(found, operands)

    def _inlined(self, name: str, operands: list[Any]) -> list[Any]:
        inner = self._params.get("jaxpr") or self._params["call_jaxpr"]
        return read(self._graph, inner, operands, self._located and name != marks.CONTINUOUS)

    def _of_whole_arrays(self, name: str, operands: list[Node]) -> Any:
        """Nothing dissolves."""
        if name == marks.SEARCH and not operands[1].shape:
            return self._segments(operands)
        rule = (lambda x: x) if name == "broadcast_in_dim" and not operands[0].shape else self._rule(name)
        if rule is None:
            return self._inlined(name, operands) if self._equation.primitive.name in _CALLS else self._whole(operands)
        found, shape = rule(*operands), self._out.shape
        return found if found.shape == shape else self._graph.node("broadcast", [found], found.dtype, shape=shape)

    def _folded(self, name: str, operands: list[Any]) -> list[Node] | None:
        """The results as constants, if the operands are, so that indices and the zeros of matrices are known."""
        equation, given = self._equation, [arrays.numbers(operand) for operand in operands]
        if any(each is None for each in given) or equation.effects or "callback" in name:
            return None
        if not all(map(_is_plain, (*equation.invars, *equation.outvars))):
            return None
        known: list[Any] = [np.asarray(each, v.aval.dtype) for each, v in zip(given, equation.invars)]
        if name == "convert_element_type" and np.can_cast(known[0].dtype, self._out.dtype, "same_kind"):
            return [self._graph.constant(known[0], self._out.dtype)]
        if rule := rearranging(name, self._params, self._out.shape):
            found = moved if isinstance(moved := rule(*known), list) else [moved]
        else:
            with _at_once():
                found = as_function(equation)(*known)
        return [self._graph.constant(each, v.aval.dtype) for each, v in zip(found, equation.outvars)]

    def _kept_whole(self, found: Any, operands: list[Any]) -> Any:
        """An array of parameters stays whole, as a table is best, until its entries meet the time or a state."""
        if not any(v.aval.shape for v in self._equation.outvars) or _uses(operands):
            return found
        results = self._whole(operands)
        for k, parts in enumerate(found if isinstance(found, list) else [found]):
            if results[k].shape:
                self._graph.parts[results[k]] = entries(parts)
            else:
                results[k] = parts
        return results

    def _entrywise(self, name: str, operands: list[Any]) -> Any:
        rule = self._rule(name)
        if rule is None:
            return None
        broadcast = np.broadcast(*map(entries, operands))
        terms = list(broadcast)
        if not arrays.are_few(terms):
            return None
        return np.array([rule(*each) for each in terms], object).reshape(broadcast.shape)

    def _rule(self, name: str) -> Any:
        """The function of corresponding entries, if the equation is one."""
        graph, real = self._graph, self._out.dtype.kind == "f"
        match name:
            case "select_n" if self._equation.invars[0].aval.dtype == BOOL:
                return lambda condition, no, yes: graph.where(condition, yes, no)
            case "convert_element_type":
                return functools.partial(self._converted, self._out.dtype)
            case "lt" | "le" | "gt" | "ge":
                return functools.partial(self._compared, JUMP, name)
            case "integer_pow" | "square":
                return lambda x: graph.node("integer_pow", [x], x.dtype, self._params.get("y", 2))
            case "min" | "max" | marks.KINK:
                return functools.partial(self._extreme, name)
            case "clamp":
                return lambda low, x, high: self._extreme("min", self._extreme("max", x, low), high)
            case "copy" | "copy_p":
                return lambda x: x
            case "abs" if real and self._equation.invars[0].aval.dtype.kind == "f":
                return lambda x: graph.where(self._compared(CORNER, "ge", x, graph.constant(0, x.dtype)), x, -x)
            case "sign" if real:
                return self._sign
            case "floor" | "ceil" | "round" | "rem" | "remainder()" | "floor_divide()" if real:
                return functools.partial(self._rounded, name)
            case "exp2":
                return lambda x: graph.apply("exp", x * math.log(2))
        if name in _ARITHMETIC:
            return _ARITHMETIC[name]
        if (name in _SMOOTH or name in _LOGICAL) and len({v.aval.dtype for v in self._equation.invars}) == 1:
            return functools.partial(graph.apply, _LOGICAL.get(name, name))
        if name in _ENTRYWISE and self._out.shape and not graph.keeps_arrays:
            scalars = [jax.ShapeDtypeStruct((), v.aval.dtype) for v in self._equation.invars]
            scalar = jax.make_jaxpr(functools.partial(self._equation.primitive.bind, **self._params))(*scalars)
            return lambda *each: read(graph, scalar, each, self._located)[0]
        return None

    def _compared(self, kind: str, op: str, a: Node, b: Node) -> Node:
        truth = self._graph.apply(op, a, b)
        if not (self._located and truth.varies and a.dtype.kind == "f"):
            return truth
        return self._graph.node("sign", (truth, b - a if op in ("lt", "le") else a - b), BOOL, kind)

    def _extreme(self, name: str, a: Node, b: Node) -> Node:
        kind = KINK if name == marks.KINK else CORNER
        a, b = (b, a) if b.op == "const" and kind == CORNER else (a, b)  # so that a NaN, which loses, is chosen
        return self._graph.where(self._compared(kind, "ge" if name == "max" else "le", a, b), a, b)

    def _sign(self, x: Node) -> Node:
        zero = self._graph.constant(0, x.dtype)
        above, below = (self._converted(x.dtype, self._compared(JUMP, op, x, zero)) for op in ("gt", "lt"))
        return above - below

    def _floor(self, x: Node) -> Node:
        level = self._graph.apply("floor", x)
        return self._graph.node("level", (level, x), x.dtype) if self._located and x.varies else level

    def _truncated(self, x: Node) -> Node:
        return self._graph.where(self._compared(JUMP, "ge", x, x * 0), self._floor(x), -self._floor(-x))

    def _rounded(self, name: str, x: Node, by: Any = None) -> Node:
        if by is not None:
            x, by = (self._converted(self._out.dtype, each) for each in (x, by))
            times = (self._truncated if name == "rem" else self._floor)(x / by)
            return times if name == "floor_divide()" else x - times * by
        if name == "round" and not x.varies:
            return self._graph.node("round", [x], x.dtype, self._params["rounding_method"])
        return -self._floor(-x) if name == "ceil" else self._floor(x + 0.5 if name == "round" else x)

    def _converted(self, dtype: Any, x: Node) -> Node:
        if x.dtype == dtype:
            return x
        x = self._truncated(x) if x.dtype.kind == "f" and dtype.kind in "iu" else x
        if x.op == "const":
            return self._graph.constant(x.data.astype(dtype), dtype)
        return self._graph.node("convert_element_type", [x], dtype, dtype)

    def _segments(self, operands: list[Any]) -> Any:
        """A search among knots, for the values `operands[1]`."""
        (found,), graph = self._whole(operands), self._graph
        knots, levels = found.args[0].args[0], entries(found).copy()
        for index, x in np.ndenumerate(entries(operands[1])):
            x = x.args[0] if x.op == "stop_gradient" else x  # the time of reaching a knot has a derivative
            if self._located and x.varies and not knots.varies:
                levels[index] = graph.node("level", (levels[index], x, knots), found.dtype)
        return levels

    def _of_arrays(self, name: str, operands: list[Any]) -> Any:
        """The results entry by entry, or None if the equation must stay whole."""
        equation, params = self._equation, self._params
        if name == "cond":
            return self._chosen(operands) if len(params["branches"]) == 2 else None
        if name == "scan":
            return self._unrolled(operands)
        if name == "custom_jvp_call":
            return self._with_own_derivative(operands) if self._out.shape else None
        if name in ("dot_general", "conv_general_dilated"):
            convert = np.frompyfunc(functools.partial(self._converted, self._out.dtype), 1, 1)
            a, b = (entries(convert(entries(operand))) for operand in operands)
            with _at_once():
                rule = arrays.product if name == "dot_general" else arrays.convolved
                return rule(equation, a, b, self._graph.constant(0, self._out.dtype))
        if name.startswith("reduce_") and (combine := self._combining(name[7:])):
            return arrays.reduced(combine, entries(operands[0]), params["axes"], self._out.shape)
        if name.startswith("cum") and (combine := self._combining(name[3:])):
            return arrays.accumulated(combine, entries(operands[0]), params["axis"], params["reverse"])
        with _at_once():
            if name.startswith("scatter"):
                combine = (lambda _, new: new) if params["update_jaxpr"] is None else self._combining(name[8:])
                return combine and arrays.scattered(equation, operands, combine)
            return arrays.moved(equation, operands)

    def _combining(self, word: str) -> Any:
        """The function of two entries that a word in the name of a reduction or of a scatter stands for."""
        return self._rule(_COMBINING[word]) if word in _COMBINING else None

    def _chosen(self, operands: list[Any]) -> Any:
        index = operands[0]
        no, yes = (read(self._graph, branch, operands[1:], self._located) for branch in self._params["branches"])
        chosen = index.args[0] if index.op == "convert_element_type" else self._graph.apply("gt", index, 0)
        choose = np.frompyfunc(functools.partial(self._graph.where, chosen), 2, 1)
        return [choose(entries(a), entries(b)) for a, b in zip(yes, no)] if chosen.dtype == BOOL else None

    def _unrolled(self, operands: list[Any]) -> Any:
        """A short loop over the states, such as that over the layers of a lake, written out."""
        equation, (body, length) = self._equation, (self._params[key] for key in ("jaxpr", "length"))
        if not 0 < length * len(body.eqns) <= arrays.MAX_TERMS or TIME in (uses := _uses(operands)) or not uses:
            return None
        # What is sliced, or stacked, has one more axis outside the body than inside.
        end = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.invars, body.in_avals))
        carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals))
        fixed, carry = operands[: end - carried], operands[end - carried : end]
        stacked = [np.empty(v.aval.shape, object) for v in equation.outvars[carried:]]
        size = len(self._graph.nodes)
        for k in range(length)[:: -1 if self._params["reverse"] else 1]:
            found = read(self._graph, body, [*fixed, *carry, *(entries(x)[k] for x in operands[end:])], self._located)
            if len(self._graph.nodes) - size > arrays.MAX_TERMS:
                return None
            carry = found[:carried]
            for rows, row in zip(stacked, found[carried:]):
                rows[k] = entries(row)[()]
        return [*carry, *stacked]

    def _with_own_derivative(self, operands: list[Any]) -> list[Any]:
        """A function such as softplus stays a call, for its derivative's sake. Its body shows what each entry uses."""
        found = []
        for result, body in zip(self._whole(operands), read(self._graph, self._params["call_jaxpr"], operands, False)):
            found.append(np.empty(result.shape, object))
            for index, like in np.ndenumerate(entries(body)):
                found[-1][index] = self._graph.entry(result, index, like)
        return found

    def _whole(self, operands: list[Any]) -> list[Node]:
        """The equation as it is."""
        graph, equation = self._graph, self._equation
        key = equation.primitive, tuple(map(_hashable, sorted(self._params.items(), key=operator.itemgetter(0))))
        args = [arrays.whole(graph, each, v.aval.dtype) for each, v in zip(operands, equation.invars)]
        call = graph.node("call", args, None, equation, key=key)
        return [
            graph.node("result", [call], v.aval.dtype, (k, ()), v.aval.shape) for k, v in enumerate(equation.outvars)
        ]


@contextlib.contextmanager
def _at_once() -> Iterator[None]:
    """Compute on constants now, although the reader may be called while JAX traces."""
    with jax.core.eval_context(), jax.default_device(cpu_device()):
        yield


def _uses(operands: list[Any]) -> frozenset[int]:
    return frozenset().union(*(node.uses for operand in operands for node in np.asarray(operand, object).flat))


def _is_plain(variable: Any) -> bool:
    return isinstance(getattr(variable.aval, "dtype", None), np.dtype)


def _hashable(thing: Any) -> Any:
    try:
        return hash(thing), thing
    except TypeError:
        return id(thing)
