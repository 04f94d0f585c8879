"""Arrays of scalar nodes, and the operations of JAX that move, add up or multiply their entries.

An array is either a NumPy array of scalar nodes, or one node with a shape, which is said to be *whole*.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import lax

from stoichjax.kernel.primitives import rearranging
from stoichjax.models.symbolic.graph import Graph, Node

MAX_ENTRIES = 128 * 128  # a larger array stays whole,
MAX_TERMS = 2048  # and so does an operation that takes more scalar ones than this

Combine = Callable[[Node, Node], Node]


def entries(array: Any) -> Any:
    """Any array as a NumPy array of scalar nodes."""
    if not isinstance(array, Node) or not array.shape:
        return np.asarray(array, object)
    graph = array.graph
    if array not in graph.parts:
        found = graph.parts[array] = np.empty(array.shape, object)
        for index in np.ndindex(*array.shape):
            if array.op == "const":
                found[index] = graph.constant(array.data[index], array.dtype)
            else:
                found[index] = graph.node("result", array.args, array.dtype, (array.data[0], index))
    return graph.parts[array]


def whole(graph: Graph, array: Any, dtype: Any) -> Node:
    """Any array as one node."""
    if isinstance(array, Node):
        return array
    if (known := numbers(array)) is not None:
        return graph.constant(known, dtype)
    return graph.node("stack", array.ravel(), dtype, array.shape, array.shape)


def numbers(array: Any) -> np.ndarray | None:
    """The values of an array, if all are constants."""
    if isinstance(array, Node):
        return array.data if array.op == "const" else None
    if any(node.op != "const" for node in array.flat):
        return None
    return np.array([node.data for node in array.flat]).reshape(array.shape)


def plus(a: Node, b: Node) -> Node:
    return b if a.equals(0) else a if b.equals(0) else a + b


def minus(a: Node, b: Node) -> Node:
    return a if b.equals(0) else a - b


def negated(a: Node) -> Node:
    return a if a.equals(0) else -a


def times(a: Node, b: Node) -> Node:
    """A product with a constant zero depends on nothing."""
    return a if a.equals(0) or b.equals(1) else b if b.equals(0) or a.equals(1) else a * b


def over(a: Node, b: Node) -> Node:
    return a if a.equals(0) else a / b


def are_few(terms: Iterable[Any]) -> bool:
    return len(set(terms)) <= MAX_TERMS


def moved(equation: Any, operands: list[Any]) -> Any:
    """The result of an equation that only moves entries about. None if it is another, or its indices may change."""
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0].aval
    if rule := rearranging(name, params, out.shape):
        return rule(*map(entries, operands))
    count = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}.get(name)  # of operands before the indices
    if count is None or any(numbers(operand) is None for operand in operands[count:]):
        return None
    sources, indices = [entries(operand) for operand in operands[:count]], map(numbers, operands[count:])
    pool = [node for source in sources for node in source.flat]
    if name == "gather":
        fill = params["fill_value"]
        pool.append(pool[0].graph.constant(0 if fill is None else fill, out.dtype))
        params = params | {"fill_value": -1}
    places = [_places(source.shape) + k * sources[0].size for k, source in enumerate(sources)]
    return np.array(pool, object)[np.asarray(equation.primitive.bind(*places, *indices, **params))]


def scattered(equation: Any, operands: list[Any], combine: Combine) -> Any:
    """The result of `x.at[indices].set(updates)` and its like, or None if the indices may change."""
    indices, params = numbers(operands[1]), equation.params
    if indices is None:
        return None
    found, updates = entries(operands[0]).copy(), entries(operands[2])

    def added(updates: Any) -> Any:
        blank = np.zeros(found.shape, np.float32)
        return lax.scatter_add(blank, indices, updates, params["dimension_numbers"], mode=params["mode"])

    # The transpose of adding reads the place to which each update goes, or zero if it is dropped.
    (targets,) = jax.vjp(added, np.zeros(updates.shape, np.float32))[1](_places(found.shape).astype(np.float32) + 1)
    for target, update in zip(np.asarray(targets, int).flat, updates.flat):
        if target:
            found.flat[target - 1] = combine(found.flat[target - 1], update)
    return found


def reduced(combine: Combine, x: Any, axes: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape)
    return np.frompyfunc(combine, 2, 1).reduce(rows, axis=0) if are_few(x.flat) else None


def accumulated(combine: Combine, x: Any, axis: int, reverse: bool) -> Any:
    if not are_few(x.flat):
        return None
    turned = (axis,) * reverse
    return np.flip(np.frompyfunc(combine, 2, 1).accumulate(np.flip(x, turned), axis), turned)


def product(equation: Any, a: Any, b: Any, zero: Node) -> Any:
    """The result of `dot_general`, or None if it has too many terms."""
    (summed_a, summed_b), (batch_a, batch_b) = equation.params["dimension_numbers"]

    def laid_out(x: Any, batch: Any, summed: Any) -> Any:
        """As (batch, free, summed)."""
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed)]
        x = np.moveaxis(x, (*batch, *summed), (*range(len(batch)), *range(-len(summed), 0)))
        return x.reshape(sizes[0], -1, sizes[1])

    a, b = laid_out(a, batch_a, summed_a), laid_out(b, batch_b, summed_b)
    lines = [zip(row, column) for rows, columns in zip(a, b) for row in rows for column in columns]
    return _sums_of_products(lines, zero, equation.outvars[0].aval.shape)


def convolved(equation: Any, x: Any, weights: Any, zero: Node) -> Any:
    """The result of a convolution, or None if it has too many terms."""
    shape = equation.outvars[0].aval.shape
    if weights.size * math.prod(shape) > MAX_ENTRIES:
        return None
    params, places = equation.params | {"preferred_element_type": None}, _places(x.shape).astype(np.float32) + 1
    # With one weight set to 1, a convolution of the places shows which entry that weight meets, or zero if none.
    units = np.eye(weights.size, dtype=np.float32).reshape(-1, *weights.shape)
    met = np.array([np.ravel(equation.primitive.bind(places, unit, **params)) for unit in units]).round().astype(int)
    pool = np.array([zero, *x.flat], object)
    return _sums_of_products([zip(pool[line], weights.flat) for line in met.T], zero, shape)


def _sums_of_products(lines: list[Any], zero: Node, shape: tuple[int, ...]) -> Any:
    sums, count = [], 0
    for line in lines:
        sums.append([(a, b) for a, b in line if not (a.equals(0) or b.equals(0))])
        if (count := count + len(sums[-1])) > MAX_TERMS:
            return None
    totals = [functools.reduce(plus, (times(a, b) for a, b in terms), zero) for terms in sums]
    return np.array(totals, object).reshape(shape)


def _places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
