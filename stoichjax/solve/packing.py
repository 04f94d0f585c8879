"""Many states as one array. JAX traces and differentiates that much sooner, and a kernel makes a short loop of it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MANY = 8  # states; fewer are left as they are


def packed(values: Sequence[Any]) -> tuple[Any, ...]:
    return (jnp.stack(values),) if len(values) > _MANY else tuple(values)


def unpacked(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(jnp.unstack(values[0])) if jnp.ndim(values[0]) else tuple(values)


def statewise(function: Callable[..., Any], *columns: Iterable[Any]) -> tuple[Any, ...]:
    """`map` for an elementwise function. Many states whose plain arguments are the same share one call."""
    rows, groups = list(zip(*columns)), defaultdict(list)
    for i, row in enumerate(rows):
        groups[tuple(value if isinstance(value, bool | np.bool_ | float) else None for value in row)].append(i)
    found: dict[int, Any] = {}
    for plain, group in groups.items():
        if len(group) <= _MANY or None not in plain:
            found |= {i: function(*rows[i]) for i in group}
            continue
        stacked = [jnp.stack(column) if v is None else v for v, column in zip(plain, zip(*(rows[i] for i in group)))]
        leaves, shape = jax.tree.flatten(function(*stacked))
        entries = [jnp.unstack(leaf) if jnp.ndim(leaf) else [leaf] * len(group) for leaf in leaves]
        found |= {i: jax.tree.unflatten(shape, [each[k] for each in entries]) for k, i in enumerate(group)}
    return tuple(found[i] for i in range(len(rows)))
