"""Whether a fit is poor: its residuals run in streaks, or a constant describes the data as well."""

from typing import NamedTuple

import numpy as np

from stoichjax.fitting.likelihood import error_models
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy

_STRONG = 0.4  # an autocorrelation from which intervals are too narrow by a third or more
_BEYOND_CHANCE = 3.09  # standard errors of Fisher's z, which independent residuals pass once in 1,000
_EXACT = 1e-4  # residuals this small beside the values are the solver's error, or rounding
_FEWEST_PAIRS = 6
_SCORING_STEPS = 50


class Adequacy(NamedTuple):
    autocorrelation: dict[str, float]  # of each variable's residuals, from one sampling time to the next
    streaky: list[str]  # the variables for which it is strong, and more than chance
    aic: float
    constant_aic: float  # of a level for each variable, with no dynamics

    @property
    def is_poor(self) -> bool:
        return bool(self.streaky) or self.aic >= self.constant_aic

    @property
    def caveats(self) -> list[str]:
        found = []
        if self.aic >= self.constant_aic:
            found.append(
                f"The fit is poor: it is no better than a constant (AIC {self.aic:.1f} against "
                f"{self.constant_aic:.1f}). The estimates mean little, and the intervals are too narrow. Look at the "
                "plot (--plot); the model may be unable to follow this data."
            )
        if self.streaky:
            worst = min(0.99, max(self.autocorrelation[name] for name in self.streaky))
            listed = " and ".join(f"{name} ({self.autocorrelation[name]:.2f})" for name in self.streaky)
            found.append(
                f"The fit is poor: the residuals of {listed} are strongly autocorrelated, so the model misses a "
                f"pattern in the data. The intervals are too narrow, perhaps by a factor of "
                f"{np.sqrt((1 + worst) / (1 - worst)):.1f}. Look at the residuals (--plot)."
            )
        return found


def adequacy(objective: Objective, u: np.ndarray, aic: float, accuracy: Accuracy) -> Adequacy:
    data, variables = objective.data, objective.variables
    link, sigma, variance = objective.fitted(u, accuracy)
    correlations, streaky, constant_aic = {}, [], 0.0
    for v, (name, kind) in enumerate(zip(variables.names, variables.errors)):
        # A censored value's residual is only an expectation, and a row of them would seem a streak.
        own = (data.variable == v) & ~data.censored
        forecast = error_models.widened(kind, link[own], sigma[own], variance[own])
        residual = error_models.standardized(*forecast, data.value[own])
        correlations[name], pairs = lag_one(residual, data.series[own], data.time[own])
        misfit = np.abs(error_models.from_link(kind, link[own]) - data.value[own])
        exact = misfit.max(initial=0) <= _EXACT * np.abs(data.value[own]).max(initial=0)
        if (
            not exact
            and pairs >= _FEWEST_PAIRS
            and correlations[name] >= max(_STRONG, np.tanh(_BEYOND_CHANCE / np.sqrt(pairs)))
        ):
            streaky.append(name)
        constant_aic += _constant_aic(objective, v, sigma)
    return Adequacy(correlations, streaky, aic, constant_aic)


def lag_one(residual: np.ndarray, series: np.ndarray, time: np.ndarray) -> tuple[float, int]:
    """The autocorrelation about zero, pooled over series, and its number of pairs. Repeats count as their mean."""
    firsts = np.flatnonzero((np.diff(series, prepend=-1) != 0) | (np.diff(time, prepend=np.nan) != 0))
    along = np.diff(series[firsts]) == 0
    if not along.any():
        return 0.0, 0
    means = np.add.reduceat(residual, firsts) / np.diff(firsts, append=len(residual))
    before, after = means[:-1][along], means[1:][along]
    size = np.sqrt((before @ before) * (after @ after))
    return float(before @ after / size) if size > 0 else 0.0, int(along.sum())


def _constant_aic(objective: Objective, v: int, sigmas: np.ndarray) -> float:
    """For one variable, by Fisher scoring. Its sigma is fitted if the fit's own is."""
    own, kind, layout = objective.measured[v], objective.variables.errors[v], objective.layout
    fitted = layout.sigmas[v] in layout.slots
    gaussian = kind in ("normal", "lognormal")
    values = error_models.link_of(kind, own.value) if gaussian else own.value
    level = values.mean() if gaussian else np.log(values.mean() + error_models.TINY)
    sigma = sigmas[own.entry]
    if fitted:
        sigma = own.spread * (np.sqrt(np.mean(((values - level) / own.spread) ** 2)) or 1e-9 if gaussian else 1.0)
    for _ in range(_SCORING_STEPS):
        by = error_models.Slopes(
            *np.broadcast_arrays(*error_models.slopes(kind, own.value, own.censored, level, sigma))
        )
        shift = by.link.sum() / (by.link_link.sum() + error_models.TINY)
        stretch = np.clip(by.sigma.sum() / (by.sigma_sigma.sum() + error_models.TINY), -0.2, 0.2) if fitted else 0.0
        level, sigma = level - shift, sigma * np.exp(-stretch)
        if abs(shift * by.link.sum()) + abs(stretch * by.sigma.sum()) < 1e-6:
            break
    return float(2 * (error_models.cost(kind, own.value, own.censored, level, sigma).sum() + 1 + fitted))
