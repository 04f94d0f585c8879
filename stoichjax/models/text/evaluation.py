"""The value of a formula's tree. Where indices are in play it is an array, with an axis for each."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError
from stoichjax.models import learned
from stoichjax.models.base import Model, Scalar
from stoichjax.models.declarations import indices_of
from stoichjax.models.indices import Index, Variable, general_first, module_of, split_key, variable
from stoichjax.models.minimum import continuous, minimum
from stoichjax.models.text.expression import Call, Chain, Element, Node, Over
from stoichjax.models.transport import column

_IN_TURN = 24  # elements, up to which a minimum takes one after another, as that of so many scalars does


class Entry(NamedTuple):
    """A formula for the elements that its `key` picks."""

    key: str
    tree: Node
    where: str  # how a message names it


class Scope(NamedTuple):
    """The indices that run where a formula is evaluated. An inner one stands first, as its axis does."""

    variables: Mapping[str, Variable] = {}  # those that have indices
    running: tuple[Index, ...] = ()
    needed: Any = True  # the elements for which no other entry takes this one's place

    def axis(self, index: Index) -> int:
        if index not in self.running:
            raise InputError(
                f'Nothing says which {index.name} is meant. Give the entry that index, as in "x[{index.name}]", '
                f"or add up over it with sum({index.name}, ...)."
            )
        return self.running.index(index)

    def along(self, index: Index, values: Any) -> Any:
        return values.reshape([-1 if axis == self.axis(index) else 1 for axis in range(len(self.running))])


def of_entry(entry: Entry, values: Mapping[str, Any], model: Model, scope: Scope) -> Any:
    """With a full axis for each index that runs."""
    try:
        found, shape = evaluate(entry.tree, values, model, scope), tuple(index.size for index in scope.running)
    except InputError as error:
        raise InputError(f"In {entry.where}: {error}") from None
    return found if np.shape(found) == shape else module_of(found).broadcast_to(found, shape)


def of_entries(
    entries: Sequence[Entry], declared: Variable, old: Any, values: Mapping[str, Any], model: Model, scope: Scope
) -> Any:
    """The whole of a variable. An element without an entry keeps its `old` value, if there is one."""
    indices, by_key = indices_of(model), {entry.key: entry for entry in entries}
    if not indices:
        return evaluate(entries[0].tree, values, model)
    picks, covered = [], np.zeros(declared.shape, bool)
    for key in reversed(general_first(by_key, indices)):
        try:
            places = declared.places(split_key(key)[1], indices)
        except InputError as error:
            raise InputError(f"In {by_key[key].where}: {error}") from None
        needed = ~covered[tuple(slice(None) if isinstance(place, Index) else place for place in places)]
        picks.append((by_key[key], places, needed))
        covered |= declared.mask(places)
    if old is None and not covered.all():
        raise InputError(f'{declared.elements[covered.argmin()]} has no formula. Add one for "{declared.key}".')
    found = 0.0 if old is None else old
    for entry, places, needed in reversed(picks):
        running = tuple(place for place in places if isinstance(place, Index))
        new = of_entry(entry, values, model, scope._replace(running=running, needed=needed))
        found = declared.assigned(found, places, new)
    return found


def variables_of(keys: Sequence[str], model: Model) -> dict[str, Variable]:
    return {each.name: each for each in (variable(key, indices_of(model)) for key in keys) if each.indices}


def evaluate(node: Node, values: Mapping[str, Scalar], model: Model, scope: Scope = Scope()) -> Scalar:
    """The value of a tree. Minima and maxima are those of `model`."""
    if isinstance(node, float):
        return node
    if isinstance(node, str):
        return _named(node, values, model, scope)
    if isinstance(node, Element):
        return _elements(node, values, model, scope)
    if isinstance(node, Over):
        return _over(node, values, model, scope)
    if isinstance(node, Chain):
        total = evaluate(node.first, values, model, scope)
        for operation, operand in node.rest:
            total = _applied(operation, total, evaluate(operand, values, model, scope))
        return total
    arguments = [evaluate(argument, values, model, scope) for argument in node.arguments]
    if node.function in ("min", "max"):
        return getattr(model, node.function)(*arguments)
    if node.function in ("argmin", "argmax"):
        return _first_extreme(node.function, arguments)
    if node.function == "network":
        return learned.network(*arguments)
    if node.function == "abs":
        return 0.0 - minimum(arguments[0], -arguments[0], "exact", model.sharpness, by_entry=True)
    if node.function == "step":
        return jnp.where(arguments[0] >= 0, 1.0, 0.0)
    if node.function == "power":
        return _power(arguments[0], arguments[1], written=isinstance(node.arguments[1], float))
    return _applied(node.function, *arguments)


def _applied(function: str, *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return getattr(module_of(*arguments) if any(map(np.ndim, arguments)) else jnp, function)(*arguments)


def _first_extreme(function: str, values: Sequence[Any]) -> Any:
    """The place of the least value, or of the greatest. A soft minimum is nearest to that one too."""
    place: Any = 0
    best = values[0]
    for k, value in enumerate(values[1:], 1):
        beats = value < best if function == "argmin" else value > best
        place, best = jnp.where(beats, k, place), jnp.where(beats, value, best)
    return place


def _named(name: str, values: Mapping[str, Scalar], model: Model, scope: Scope) -> Scalar:
    if name in scope.variables:
        scope.variables[name].check_rank(0)
    if (index := indices_of(model).get(name)) is None:
        return values[name]
    return scope.along(index, np.arange(1.0, index.size + 1) if index.depth is None else column(model).depths)


def _elements(node: Element, values: Mapping[str, Scalar], model: Model, scope: Scope) -> Any:
    declared, indices = scope.variables.get(node.name, Variable(node.name)), indices_of(model)
    declared.check_rank(len(node.subscripts))
    found, axes = values[node.name], list[int]()
    for own, subscript in zip(declared.indices, node.subscripts):
        shifted, before = re.fullmatch(r"(\w+)([+-][0-9]{1,9})?", subscript), (slice(None),) * len(axes)
        if not shifted or shifted[1] not in indices:
            found = found[(*before, own.position(subscript))]
            continue
        index, shift = declared.matching(own, indices[shifted[1]]), int(shifted[2] or 0)
        if shift:
            wanted = np.arange(index.size) + shift
            outside = scope.along(index, (wanted < 0) | (wanted >= index.size)) & scope.needed
            if outside.any() and not index.is_ring:
                label = index.labels[np.argwhere(outside)[0][scope.axis(index)]]
                raise InputError(
                    f"{node.name}[{', '.join(node.subscripts)}] is past the end of {index.name} where that is {label}. "
                    "Give that element an entry of its own, or make the index a ring."
                )
            found = _shifted(found, before, shift, index)
        if scope.axis(index) in axes:  # a diagonal
            first = axes.index(scope.axis(index))
            pairs = module_of(found).moveaxis(found, (first, len(axes)), (0, 1))
            found = module_of(found).moveaxis(pairs[(np.arange(index.size),) * 2], 0, first)
        else:
            axes.append(scope.axis(index))
    shape = [index.size if axis in axes else 1 for axis, index in enumerate(scope.running)]
    return found.transpose(np.argsort(axes).tolist()).reshape(shape) if axes else found


def _shifted(values: Any, before: tuple[slice, ...], shift: int, index: Index) -> Any:
    """Past the end of an index that is no ring, an element stands for itself. Its result is not used."""
    if not index.is_ring:
        shift = max(min(shift, index.size), -index.size)
    cut, end = shift % index.size if index.is_ring else shift, index.size - shift
    parts = [slice(cut, None), slice(cut)]
    if not index.is_ring:
        parts = [slice(shift, None), slice(end, None)] if shift > 0 else [slice(-shift), slice(shift)]
    return module_of(values).concatenate([values[(*before, part)] for part in parts], len(before))


def _over(node: Over, values: Mapping[str, Scalar], model: Model, scope: Scope) -> Any:
    index = indices_of(model)[node.over]
    if node.function in ("above", "integral") and index.depth is None:
        raise InputError(f"{node.function} needs an index that has a depth, and {index.name} has none. Use sum.")
    if node.function in ("min", "max") and index in scope.running and index.is_counted:
        if _mentions(node.body, index.name):
            raise InputError(
                f"{node.function}({index.name}, ...) could compare the number {index.name}, or run over that index. "
                f"For the first, swap the arguments. For the second, make it a definition without [{index.name}]."
            )
        return evaluate(Call(node.function, (index.name, node.body)), values, model, scope)
    inner = scope._replace(needed=True) if node.function == "above" else scope._replace(running=(index, *scope.running))
    found, axis = evaluate(node.body, values, model, inner), inner.axis(index)
    shape = np.broadcast_shapes(np.shape(found), inner.along(index, np.empty(index.size)).shape)
    found = module_of(found).broadcast_to(found, shape)
    if node.function in ("above", "integral"):
        return getattr(column(model), node.function)(found, axis)
    if node.function in ("argmin", "argmax"):
        return _first_extreme(node.function, list(found))
    if node.function not in ("min", "max"):
        return getattr(module_of(found), node.function)(found, axis=0)
    while (half := len(found) // 2) >= _IN_TURN // 2 and index.size > _IN_TURN:
        found = jnp.concatenate(
            [getattr(model, node.function)(found[:half], found[half : 2 * half]), found[2 * half :]]
        )
    return functools.reduce(getattr(model, node.function), list(found))


def _mentions(node: Any, index: str) -> bool:
    """Whether an element in a tree has that index."""
    if isinstance(node, Element):
        return any(re.split(r"[+-]", subscript)[0] == index for subscript in node.subscripts)
    return isinstance(node, tuple) and any(_mentions(part, index) for part in node)


def _power(base: Any, exponent: Any, *, written: bool) -> Scalar:
    if written:
        return jnp.power(base, int(exponent) if exponent.is_integer() and abs(exponent) <= 1024 else exponent)
    return _signed_power(base, exponent)


@continuous
def _signed_power(base: Any, exponent: Any) -> Scalar:
    # The slope in the exponent holds log(base), whose NaN at a negative base would spoil every other derivative.
    odd = jnp.mod(exponent, 2.0)
    sign = jnp.where(odd == 0, 1.0, jnp.where(odd == 1, -1.0, math.nan))
    return jnp.where(base < 0, sign, 1.0) * jnp.power(jnp.where(base < 0, -base, base), exponent)
