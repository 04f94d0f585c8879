"""Whether a kernel gives the same results on a GPU as on the CPU, as nearly as rounding lets it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stoichjax.kernel.compiled import Series, count_of
from stoichjax.runtime import is_wide

_MEMBERS = 8  # that are compared
_AGREEING = 0.75  # the share of them that must agree in every result
_FLOAT32_COPIES = 32


def agree(on_gpu: Callable[[Any], Any], on_cpu: Callable[[Any], Any], members: Any) -> bool:
    """Run a few of the members on both, and compare.

    In float64 the two round alike. In float32 each uses its own exp and log, and an adaptive solver makes a difference
    in the last bit into other steps. So each member is run in copies whose inputs differ in their last bits, and the
    scatter of the CPU's copies shows how much of each result is rounding.
    """
    copies, tolerance = (1, 1e-6) if is_wide() else (_FLOAT32_COPIES, 1e-3)
    chosen = np.unique(np.linspace(0, count_of(members) - 1, _MEMBERS).astype(int))
    sample = jax.tree.map(functools.partial(_copied, chosen, copies), members)
    found, expected = (
        np.concatenate([leaf.reshape(len(chosen), copies, -1) for leaf in jax.tree.leaves(run(sample))], 2, dtype=float)
        for run in (on_gpu, on_cpu)
    )
    most_copies = _within_scatter(found, expected, tolerance).mean(axis=1) > 0.5
    return bool(most_copies.all(axis=1).mean() >= _AGREEING)


def _copied(chosen: np.ndarray, copies: int, leaf: Any) -> Any:
    if isinstance(leaf, Series):
        return Series(_copied(chosen, copies, leaf.values))
    values = np.asarray(leaf)[chosen].repeat(copies, axis=0)
    if values.dtype.kind != "f":
        return values
    factors = 1 + np.tile(np.arange(copies), len(chosen)) * np.finfo(np.float32).eps
    return (values.T * factors).T.astype(values.dtype)


def _within_scatter(found: np.ndarray, expected: np.ndarray, tolerance: float) -> np.ndarray:
    """Both are laid out as (member, copy, result). The range of the copies is widened by its width on each side."""
    finite = np.where(np.isfinite(expected), expected, np.nan)
    low, high = (extreme.reduce(finite, axis=1, keepdims=True) for extreme in (np.fmin, np.fmax))
    with np.errstate(over="ignore"):
        margin = high - low + tolerance * (1 + np.maximum(abs(low), abs(high)))
        inside = (low - margin <= found) & (found <= high + margin)
    for is_special in (np.isnan, np.isposinf, np.isneginf):
        inside |= is_special(found) & is_special(expected).any(axis=1, keepdims=True)
    return inside
