"""How measurements scatter around the model: lognormal, normal, Poisson or negative binomial.

Each kind has a link, the logarithm of the fitted value or for normal errors the value itself, and all but Poisson
have a `sigma`. The negative binomial's variance is mean + (sigma mean)^2. `censored` is 1 for a value that is known
only to lie below the one given, -1 for one above it, and 0 for an ordinary one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

COUNTS = ("poisson", "negative-binomial")
TINY = 1e-300  # a fitted value that has a logarithm is no smaller
_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)


class Slopes(NamedTuple):
    """Derivatives of minus the log-likelihood by the link and by log sigma, and the information about them."""

    link: Any
    sigma: Any
    link_link: Any
    link_sigma: Any
    sigma_sigma: Any


def link_of(kind: str, value: Any, xp: Any = np) -> Any:
    return value if kind == "normal" else xp.log(xp.where(value < TINY, TINY, value))


def from_link(kind: str, link: np.ndarray) -> np.ndarray:
    return link if kind == "normal" else np.exp(link)


def cost(kind: str, value: Any, censored: Any, link: Any, sigma: Any, xp: Any = np, sp: Any = special) -> Any:
    """Minus the log-likelihood of each value, constants included. `xp` and `sp` are NumPy and SciPy's, or JAX's."""
    if kind == "poisson":
        return xp.exp(link) - value * link + sp.gammaln(value + 1)
    if kind == "negative-binomial":
        size = sigma**-2
        ways = sp.gammaln(value + size) - sp.gammaln(size) - sp.gammaln(value + 1)
        return (size + value) * xp.log1p(xp.exp(link) / size) - value * (link - xp.log(size)) - ways
    observed = link_of(kind, value, xp)
    z = (observed - link) / sigma
    # The last term makes it a density of the value and not of its logarithm, so that AIC compares across kinds.
    density = z**2 / 2 + xp.log(sigma) + _HALF_LOG_TAU + (observed if kind == "lognormal" else 0.0)
    if isinstance(censored, np.ndarray) and not censored.any():
        return density
    return xp.where(censored, -sp.log_ndtr(censored * z), density)


def slopes(kind: str, value: np.ndarray, censored: np.ndarray, link: np.ndarray, sigma: np.ndarray) -> Slopes:
    """The gradient of `cost`, and a curvature that is never negative and is Fisher's information at the optimum."""
    if kind == "poisson":
        return Slopes(np.exp(link) - value, 0.0, np.exp(link), 0.0, 0.0)
    if kind == "negative-binomial":
        mean, size = np.exp(link), sigma**-2
        share = mean / (size + mean)
        by_size = special.digamma(value + size) - special.digamma(size) - np.log1p(mean / size)
        by_sigma = 2 * size * (by_size + (mean - value) / (size + mean))
        return Slopes((mean - value) * (1 - share), by_sigma, size * share, 0.0, 2 * share**2)
    z = (link_of(kind, value) - link) / sigma
    # 1 + z^2 sums to the usual 2n at the optimum, and far from it keeps a step in log sigma below 1.
    seen = Slopes(-z / sigma, 1 - z**2, 1 / sigma**2, 0.0, 1 + z**2)
    if not censored.any():
        return seen
    z = censored * z
    hazard = _hazard(z)
    bend = np.clip(hazard * (hazard + z), 0, 1)
    beyond = Slopes(censored * hazard / sigma, hazard * z, bend / sigma**2, censored * bend * z / sigma, bend * z**2)
    return Slopes(*(np.where(censored, a, b) for a, b in zip(beyond, seen)))


def _hazard(z: np.ndarray) -> np.ndarray:
    """Minus the mean of a standard normal number, given that it lies below `z`."""
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def widened(kind: str, link: np.ndarray, sigma: Any, variance: Any) -> tuple[str, np.ndarray, Any]:
    """The kind, link and sigma of measurements around a link that is itself uncertain, with this variance.

    For counts it is the negative binomial with the right mean and variance.
    """
    if kind not in COUNTS:
        return kind, link, np.sqrt(sigma**2 + variance)
    if not np.any(variance):
        return kind, link, sigma
    extra = np.expm1(variance + (0.0 if kind == "poisson" else np.log1p(sigma**2)))
    return "negative-binomial", link + variance / 2, np.sqrt(extra + 1e-12)


def standardized(kind: str, link: np.ndarray, sigma: np.ndarray, value: np.ndarray, censored: Any = 0) -> np.ndarray:
    """Residuals in standard deviations; Pearson's for counts. A censored value has the mean of those it could have."""
    if kind not in COUNTS:
        z = (link_of(kind, value) - link) / sigma
        return np.where(censored, -censored * _hazard(censored * z), z)
    mean = np.exp(link)
    return (value - mean) / np.sqrt(mean + (0.0 if kind == "poisson" else sigma * mean) ** 2)


def quantile(kind: str, link: np.ndarray, sigma: Any, probability: float) -> np.ndarray:
    """The value that measurements stay below with this probability."""
    if kind == "poisson":
        return stats.poisson.ppf(probability, np.exp(link))
    if kind == "negative-binomial":
        return stats.nbinom.ppf(probability, sigma**-2, 1 / (1 + sigma**2 * np.exp(link)))
    return from_link(kind, link + sigma * stats.norm.ppf(probability))
