"""Which element of a rate depends on which element of a state, in a graph of whole arrays."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from stoichjax.kernel.arrays import gathered_places
from stoichjax.kernel.primitives import rearranging
from stoichjax.models.symbolic.graph import TIME, Node
from stoichjax.models.symbolic.sums import Sum


def local_pattern(nodes: Sequence[Node], states: Sequence[Node], rates: Sequence[Node], sums: Sequence[Sum]) -> Any:
    """The sparse pattern of the Jacobian. Its unknowns are the `states`, and then the partial `sums`."""
    shapes = [*(node.shape for node in states), *(each.shape for each in sums)]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    eye = sparse.eye_array(ends[-1], dtype=bool, format="csr")
    own = [end - math.prod(shape) + _places(shape) for end, shape in zip(ends, shapes)]
    found = {node: eye[places.ravel()] for node, places in zip(states, own)}
    found |= {each.node: eye[np.ravel(each.value(places))] for each, places in zip(sums, own[len(states) :])}

    def of(node: Node) -> Any:
        return found[node] if node in found else sparse.csr_array((math.prod(node.shape), ends[-1]), dtype=bool)

    for node in nodes:
        if node not in found and node.op != "call" and node.varies - {TIME}:
            parts = (reads @ found[arg] for arg, reads in _readings(node) if arg in found)
            found[node] = functools.reduce(operator.add, parts, of(node))
    rows = [of(node) for node in rates]
    for each, places in zip(sums, own[len(states) :]):
        before = np.concatenate([places[:1], places[:-1]])
        rows.append(of(each.operand)[each.terms(_places(each.operand.shape)).ravel()] + eye[before.ravel()])
    return sparse.csr_array(sparse.vstack(rows) + eye)


def _readings(node: Node) -> Iterator[tuple[Node, Any]]:
    """Each operand, with the matrix that says which of its entries each entry of `node` reads."""
    if node.op == "result":
        call = node.args[0]
        yield from ((arg, _of_call(call, node, k)) for k, arg in enumerate(call.args) if arg.varies - {TIME})
        return
    for k, arg in enumerate(node.args):
        places = np.broadcast_to(_places(arg.shape), node.shape)
        if node.op == "where" and node.args[0].op == "const":
            places = np.where(node.args[0].data == (k == 1), places, -1)
        yield arg, _picking(places, arg)


def _of_call(call: Node, result: Node, k: int) -> Any:
    arg, name, params = call.args[k], call.data.primitive.name, getattr(call.data, "params", {})
    own, others = _places(arg.shape), [np.full(each.shape, -1) for each in call.args]
    if rule := rearranging(name, params, result.shape):
        moved = rule(*others[:k], own, *others[k + 1 :])
        return _picking(np.asarray(moved[result.data[0]] if isinstance(moved, list) else moved), arg)
    if name == "gather" and call.args[1].op == "const":
        how = params["dimension_numbers"], params["slice_sizes"]
        return _picking(gathered_places(arg.shape, call.args[1].data, *how)[0], arg)
    if name.startswith("reduce_") and "axes" in params:
        return _picking(np.broadcast_to(np.expand_dims(_places(result.shape), params["axes"]), arg.shape), result).T
    if name.startswith("cum"):
        lines = _picking(own - np.indices(arg.shape)[params["axis"]] * math.prod(arg.shape[params["axis"] + 1 :]), arg)
        return (sparse.triu if params["reverse"] else sparse.tril)(lines @ lines.T, format="csr")
    if name == "dot_general":
        return _of_product(call, k, result)
    if name == "scatter" and call.args[1].op == "const" and k == 0:
        return _picking(own, arg)
    if _is_entrywise(call.data):
        return _picking(np.broadcast_to(own, result.shape), arg)
    return sparse.csr_array(np.ones((math.prod(result.shape), own.size), bool))


def _of_product(call: Node, k: int, result: Node) -> Any:
    """A constant factor's zeros read nothing."""
    summed, batch = call.data.params["dimension_numbers"]

    def laid_out(side: int, values: np.ndarray) -> np.ndarray:
        """As (batch, free in the first, free in the second, summed)."""
        sizes = [math.prod(values.shape[axis] for axis in axes[side]) for axes in (batch, summed)]
        ends = (*range(len(batch[side])), *range(-len(summed[side]), 0))
        return np.expand_dims(
            np.moveaxis(values, (*batch[side], *summed[side]), ends).reshape(sizes[0], -1, sizes[1]), 2 - side
        )

    arg, other = call.args[k], call.args[1 - k]
    factor = laid_out(1 - k, other.data != 0 if other.op == "const" else np.ones(other.shape, bool))
    places, factor = np.broadcast_arrays(laid_out(k, _places(arg.shape)), factor)
    rows = np.broadcast_to(_places((*places.shape[:-1], 1)), places.shape)
    shape = math.prod(result.shape), math.prod(arg.shape)
    return sparse.csr_array((factor[factor], (rows[factor], places[factor])), shape)


def _is_entrywise(equation: Any) -> bool:
    from stoichjax.kernel.primitives import ELEMENTWISE, THROUGH_LIBRARY
    from stoichjax.kernel.program import LIBRARY

    name, params = equation.primitive.name, getattr(equation, "params", {})
    if name in ("custom_jvp_call", "jit", "pjit"):
        return all(map(_is_entrywise, (params.get("call_jaxpr") or params["jaxpr"]).eqns))
    if name == "broadcast_in_dim":
        return not equation.invars[0].aval.shape
    return name in (*ELEMENTWISE, *THROUGH_LIBRARY, *LIBRARY, "convert_element_type", "integer_pow")


def _picking(places: np.ndarray, source: Node) -> Any:
    """A row for each of `places`, which picks that entry of `source`, or none for -1."""
    rows = np.flatnonzero(places.ravel() >= 0)
    entries = np.ones(len(rows), bool), (rows, places.ravel()[rows])
    return sparse.csr_array(entries, (places.size, math.prod(source.shape)))


def _places(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)
