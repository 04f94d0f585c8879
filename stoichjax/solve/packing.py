"""Many states as one array. JAX traces and differentiates that much sooner, and a kernel makes a short loop of it."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MANY = 8  # states; fewer are left as they are


def packed(values: Sequence[Any]) -> tuple[Any, ...]:
    return (jnp.stack(values),) if len(values) > _MANY and not _has_arrays(values) else tuple(values)


def unpacked(values: Sequence[Any], like: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(values) if len(values) == len(like) else tuple(jnp.unstack(values[0]))


def total(values: Iterable[Any]) -> Any:
    """The sum of all entries of some scalars and arrays."""
    return functools.reduce(jnp.add, (jnp.sum(value) if np.ndim(value) else value for value in values))


def any_of(conditions: Iterable[Any]) -> Any:
    each = (jnp.any(condition) if np.ndim(condition) else condition for condition in conditions)
    return functools.reduce(jnp.logical_or, each, jnp.bool_(False))


def entry(values: Sequence[Any], like: Sequence[Any], i: int) -> Any:
    """The value for the element `i`, where `values` has an entry for each of the scalars and arrays in `like`."""
    k, place = locate(like, i)
    return values[k][place] if np.ndim(values[k]) else values[k]


def locate(like: Sequence[Any], i: int) -> tuple[int, tuple[int, ...]]:
    """Which of some scalars and arrays holds the element `i`, and where."""
    ends = np.cumsum([np.size(each) for each in like])
    k = int(np.searchsorted(ends, i, side="right"))
    return k, tuple(map(int, np.unravel_index(i - ends[k] + np.size(like[k]), np.shape(like[k]))))


def flags_like(flags: np.ndarray, like: Sequence[Any]) -> list[Any]:
    """A truth value for each element, in the shapes of `like`. Where those of an array agree, a plain one stands."""
    parts = np.split(flags, np.cumsum([np.size(each) for each in like])[:-1])
    return [part.reshape(np.shape(x)) if part.any() != part.all() else bool(part[0]) for part, x in zip(parts, like)]


def _has_arrays(values: Iterable[Any]) -> bool:
    return any(np.ndim(value) for value in values)


def statewise(function: Callable[..., Any], *columns: Iterable[Any]) -> tuple[Any, ...]:
    """`map` for an elementwise function. Many states whose plain arguments are the same share one call."""
    rows, groups = list(zip(*columns)), defaultdict(list)
    for i, row in enumerate(rows):
        groups[tuple(value if isinstance(value, bool | np.bool_ | float) else None for value in row)].append(i)
    found: dict[int, Any] = {}
    for plain, group in groups.items():
        if len(group) <= _MANY or None not in plain or any(_has_arrays(jax.tree.leaves(rows[i])) for i in group):
            found |= {i: function(*rows[i]) for i in group}
            continue
        stacked = [jnp.stack(column) if v is None else v for v, column in zip(plain, zip(*(rows[i] for i in group)))]
        leaves, shape = jax.tree.flatten(function(*stacked))
        entries = [jnp.unstack(leaf) if jnp.ndim(leaf) else [leaf] * len(group) for leaf in leaves]
        found |= {i: jax.tree.unflatten(shape, [each[k] for each in entries]) for k, i in enumerate(group)}
    return tuple(found[i] for i in range(len(rows)))
