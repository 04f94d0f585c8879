"""Marks by which the package's own functions are known in a traced program.

A mark is the name of a jitted call. It is not a Python identifier, so no function of a user's can have it by accident.
"""

from collections.abc import Callable
from typing import Any

import jax

KINK = "stoichjax:kink"  # the exact minimum of two scalars
CONTINUOUS = "stoichjax:continuous"  # its comparisons make no jump
SEARCH = "stoichjax:search"  # f(knots, x, ...) is the number of the first knot above x


def marked(mark: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted under the name `mark`."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = call.__qualname__ = mark
    return jax.jit(call)
