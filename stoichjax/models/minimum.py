"""Liebig's minimum: exact, smoothed, or as a synthesizing unit; and a way to see and hold its branches."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax.numpy as jnp

from stoichjax.models import marks

KINDS = ("exact", "smooth", "su")

_kink = marks.marked(marks.KINK, jnp.minimum)
_WATCH: ContextVar[tuple[list[Any], Sequence[Any] | None] | None] = ContextVar("kinks", default=None)


@contextmanager
def kinks(branches: Sequence[Any] | None = None) -> Iterator[list[Any]]:
    """Collect the gap `b - a` of every exact `min(a, b)` that is evaluated in the block, in order.

    A gap is positive where `a` is the smaller, and a kink is where it is zero. With `branches`, the k-th minimum
    returns `a` if `branches[k]` is true and `b` if not, whichever is smaller: a smooth field that goes on past the
    kink. The gaps are traced values, so open the block inside any JAX transformation, not around it.
    """
    gaps: list[Any] = []
    token = _WATCH.set((gaps, branches))
    try:
        yield gaps
    finally:
        _WATCH.reset(token)


@contextmanager
def unwatched() -> Iterator[None]:
    """Hide a block from any `kinks` around it."""
    token = _WATCH.set(None)
    try:
        yield
    finally:
        _WATCH.reset(token)


def is_watched() -> bool:
    return _WATCH.get() is not None


def choose_side(truth: Any, gap: Any) -> Any:
    """Show a switch to the `kinks` that is open, if one is. Returns the side that it holds, or else the `truth`."""
    gaps, branches = _WATCH.get() or ([], None)
    gaps.append(gap)
    return truth if branches is None else branches[len(gaps) - 1]


def continuous(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function whose comparisons make no jump, so that the stepper does not stop at them."""
    return marks.marked(marks.CONTINUOUS, function)


def minimum(a: Any, b: Any, kind: str, sharpness: float, by_entry: bool = False) -> Any:
    """The minimum of `a` and `b`. That of arrays counts as a kink only `by_entry`.

    Both soft kinds are the value nearer to zero times a function of the ratio of the two, so that they do not depend
    on units. For positive values `smooth` is (a^-k + b^-k)^(-1/k) with k the sharpness, and `su` is Kooijman's
    1 / (1/a + 1/b - 1/(a + b)). Values of opposite sign have no such ratio, and get the exact minimum.
    """
    if kind != "exact":
        return continuous(functools.partial(_soft, kind, sharpness))(a, b)
    if jnp.ndim(a) or jnp.ndim(b):
        return (
            _kink(*(jnp.asarray(each, jnp.result_type(float, a, b)) for each in (a, b)))
            if by_entry
            else jnp.minimum(a, b)
        )
    return _exact(a, b)


def _soft(kind: str, sharpness: float, a: Any, b: Any) -> Any:
    a_nearer = jnp.abs(a) < jnp.abs(b)
    near, far = jnp.where(a_nearer, a, b), jnp.where(a_nearer, b, a)
    alike = ((a > 0) & (b > 0)) | ((a < 0) & (b < 0))
    ratio = jnp.where(alike, near, 1.0) / jnp.where(alike, far, 1.0)
    shrink = (1 + ratio) / (1 + ratio + ratio**2) if kind == "su" else (1 + ratio**sharpness) ** (-1 / sharpness)
    return jnp.where(alike, jnp.where(near > 0, near * shrink, far / shrink), jnp.minimum(a, b))


def _exact(a: Any, b: Any) -> Any:
    watch, dtype = _WATCH.get(), jnp.result_type(float, a, b)
    if watch is None:
        return _kink(jnp.asarray(a, dtype), jnp.asarray(b, dtype))
    side = choose_side(None, jnp.subtract(b, a))
    return jnp.minimum(a, b) if side is None else jnp.where(side, a, b)
