"""The thresholds and tolerances that depend on the floating-point type."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, unknown

PRECISIONS = ("float64", "float32")
_SINGLE_RTOL = 1e-5


class Precision(NamedTuple):
    eps: float
    tightest: float  # the least tolerance of a lap
    capture: float  # the relative distance from which a stable equilibrium has captured an orbit
    faded: float  # the influence below which a declining species no longer matters
    closure: float  # how near to its start, relative to its amplitude, a cycle must return
    largest: float  # a state or time beyond this has escaped
    still: float  # a relative swing or change that counts as none
    neutral: float  # a multiplier this near to 1, or a scaled Jacobian this near to a singular one, is taken for that


_DOUBLE = Precision(float(np.finfo(np.float64).eps), 1e-12, 1e-4, 1e-8, 1e-4, 1e100, 1e-6, 1e-6)
_SINGLE = Precision(float(np.finfo(np.float32).eps), 2e-6, 1e-2, 1e-5, 1e-2, 1e15, 1e-3, 1e-4)


def precision_of(value: Any) -> Precision:
    return _DOUBLE if jnp.result_type(value) == np.float64 else _SINGLE


def default_rtol(precision: str, in_float64: float) -> float:
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    return in_float64 if precision == "float64" else _SINGLE_RTOL


def check_tolerance(what: str, precision: str, rtol: float) -> None:
    if rtol < (tightest := precision_of(np.dtype(precision)).tightest):
        raise InputError(f"{what} in {precision} needs rtol of at least {tightest:g}, but it is {rtol:g}.")
