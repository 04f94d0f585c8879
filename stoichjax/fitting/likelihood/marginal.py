"""One measurement whose link is uncertain: its likelihood, and what it says about that link. Runs in a kernel."""

import functools
import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from stoichjax.fitting.likelihood import error_models

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_NEWTON_STEPS = 6
_LEAST_VARIANCE = 1e-12
_SHIFT, _STIRLING = 8, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_FAR_TAIL, _MILLS = -25.0, (1, -1, 3, -15, 105)  # erfc underflows at about -37


class Marginal(NamedTuple):
    cost: Any  # minus the log-likelihood
    score: Any  # the derivative of the log-likelihood by the link's mean,
    information: Any  # and minus its second derivative
    scatter: Any  # the standard deviation of the forecast's error, on the scale of the link


def marginal(kind: str, value: Any, censored: Any, mean: Any, variance: Any, sigma: Any) -> Marginal:
    """For a normal link with this mean and variance: in closed form, or for counts by Gauss-Hermite quadrature."""

    def cost(link: Any, sigma: Any) -> Any:
        return error_models.cost(kind, value, censored, link, sigma, jnp, _SPECIAL)

    if kind not in error_models.COUNTS:
        scatter = jnp.sqrt(variance + sigma**2)
        found, slope, bend = _to_second_order(functools.partial(cost, sigma=scatter), mean)
        return Marginal(found, -slope, bend, scatter)
    spread, extra = jnp.sqrt(variance + _LEAST_VARIANCE), 0.0 if kind == "poisson" else sigma**2
    centre, width = _peak(cost, *stop_gradient((value, mean, spread, sigma, extra)))
    nodes = centre + width * _NODES
    logs = np.log(_WEIGHTS / math.sqrt(math.tau)) + (_NODES**2 - nodes**2) / 2 - cost(mean + spread * nodes, sigma)
    top = stop_gradient(logs.max())
    weights = jnp.exp(logs - top)
    total = weights.sum()
    shift = (weights * nodes).sum() / total
    left = (weights * (nodes - shift) ** 2).sum() / total
    scatter = jnp.sqrt(variance + extra + stop_gradient(jnp.exp(-jnp.maximum(mean + variance / 2, -100))))
    return Marginal(-top - jnp.log(total * width), shift / spread, (1 - left) / spread**2, scatter)


def _peak(cost: Any, value: Any, mean: Any, spread: Any, sigma: Any, extra: Any) -> tuple[Any, Any]:
    """The mode and the width of the link's posterior, in standard deviations of its prior."""
    x = spread * (jnp.log(value + 0.5) - mean) / (spread**2 + extra + 1 / (value + 0.5))
    for _ in range(_NEWTON_STEPS):
        _, slope, bend = _to_second_order(lambda x: x**2 / 2 + cost(mean + spread * x, sigma), x)
        x -= jnp.clip(slope / bend, -1 / spread, 1 / spread)
    return x, 1 / jnp.sqrt(bend)


def _to_second_order(function: Any, x: Any) -> tuple[Any, Any, Any]:
    one = jnp.ones_like(x)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(function, (x,), (one,)), (x,), (one,))
    return value, slope, bend


def log_gamma(x: Any) -> Any:
    """By Stirling's series, as a kernel has no such function."""
    y = x + _SHIFT
    series = sum(term / y ** (2 * k + 1) for k, term in enumerate(_STIRLING))
    return (
        (y - 0.5) * jnp.log(y) - y + math.log(math.tau) / 2 + series - jnp.log(math.prod(x + k for k in range(_SHIFT)))
    )


def log_normal_cdf(x: Any) -> Any:
    near, far = jnp.maximum(x, _FAR_TAIL - 1), jnp.minimum(x, _FAR_TAIL + 1)
    mills = sum(term / far ** (2 * k) for k, term in enumerate(_MILLS))
    tail = jnp.log(-mills / far) - far**2 / 2 - math.log(math.tau) / 2
    return jnp.where(x < _FAR_TAIL, tail, jnp.log(jax.lax.erfc(-near / math.sqrt(2)) / 2))


_SPECIAL = SimpleNamespace(gammaln=log_gamma, log_ndtr=log_normal_cdf)
