"""Fitted curves with their bands, and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stoichjax.errors import InputError, flat_numbers
from stoichjax.fitting.design.covariates import check_covered
from stoichjax.fitting.design.observations import MAX_VALUES
from stoichjax.fitting.likelihood import error_models
from stoichjax.fitting.likelihood.error_models import COUNTS
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.search.optimum import Optimum
from stoichjax.fitting.uncertainty.wald import Uncertainty


def predict(objective: Objective, best: Optimum, known: Uncertainty, names: list[str], times: Any) -> pd.DataFrame:
    """Bands are by the delta method, on the scale of the link. Before a series begins its values are missing."""
    variables, first = objective.variables, objective.data.first_time
    if times is None:
        grid = np.linspace(first, objective.times[objective.course, -1], max(200, 2 * objective.times.shape[1]), axis=1)
    else:
        grid = np.tile(_times(times, MAX_VALUES // len(first)), (len(first), 1))
    check_covered(objective.model, objective.spec, objective.data, np.maximum(grid[:, -1], first))
    found = objective.predict(best.u, best.accuracy, np.arange(len(first)), np.maximum(grid, first[:, None]))
    index = objective.layout.index
    variance = ((found.slopes @ known.covariance[index[:, None, :, None], index[:, None, None, :]]) * found.slopes).sum(
        -1
    )
    tail = (1 - objective.spec.level) / 2
    stretch = known.quantile / stats.norm.isf(tail)  # of a normal quantile, to Student's
    variance = stretch**2 * (np.maximum(variance, 0) + found.variance)
    half = stats.norm.isf(tail) * np.sqrt(variance)
    parts = []
    for s, name in enumerate(names):
        for v, kind in enumerate(variables.errors):
            own, sigma = (s, v), found.sigma[s, v] * _spread_along(objective, s, v, grid[s])
            link = np.where(grid[s] < first[s], np.nan, found.link[own])
            with np.errstate(over="ignore", invalid="ignore"):
                curves = [error_models.from_link(kind, link + side * half[own]) for side in (0, -1, 1)]
                scatter = error_models.widened(kind, link, sigma * (1 if kind in COUNTS else stretch), variance[own])
                low, high = (error_models.quantile(*scatter, probability) for probability in (tail, 1 - tail))
            # The negative binomial only stands for the counts' true mixture, whose band holds that of the curve.
            curves += (
                [np.minimum(low, np.floor(curves[1])), np.fmax(high, np.ceil(curves[2]))]
                if kind in COUNTS
                else [low, high]
            )
            columns = dict(zip(("fitted", "low", "high", "scatter_low", "scatter_high"), curves))
            parts.append(pd.DataFrame({"series": name, "variable": variables.names[v], "time": grid[s], **columns}))
    return pd.concat(parts, ignore_index=True)


def _spread_along(objective: Objective, series: int, v: int, times: np.ndarray) -> Any:
    """Known standard deviations, interpolated between the measurements."""
    data = objective.data
    if objective.variables.names[v] not in objective.spec.sd:
        return 1.0
    own = (data.series == series) & (data.variable == v)
    return np.interp(times, data.time[own], data.spread[own]) if own.any() else np.nan


def residuals(objective: Objective, best: Optimum, names: list[str]) -> pd.DataFrame:
    """With process noise they are the errors of one-step forecasts, whose bands are given too."""
    data, (link, sigma, variance) = objective.data, objective.fitted(best.u, best.accuracy)
    fitted, residual, low, high = np.zeros((4, len(data.value)))
    side, tail = data.censored * (1 - 2 * data.above), (1 - objective.spec.level) / 2
    for v, kind in enumerate(objective.variables.errors):
        own = data.variable == v
        forecast = error_models.widened(kind, link[own], sigma[own], variance[own])
        fitted[own] = error_models.from_link(kind, forecast[1])
        residual[own] = error_models.standardized(*forecast, data.value[own], side[own])
        low[own], high[own] = (error_models.quantile(*forecast, probability) for probability in (tail, 1 - tail))
    band = {"forecast_low": low, "forecast_high": high} if objective.spec.process_noise else {}
    labels = {"series": np.array(names)[data.series], "variable": np.array(objective.variables.names)[data.variable]}
    measured = {"row": data.row, "time": data.time, "value": data.value, "censored": data.censored}
    return pd.DataFrame(labels | measured | {"fitted": fitted, "residual": residual, "above": data.above} | band)


def _times(times: Any, most: int) -> np.ndarray:
    wanted = np.unique(flat_numbers("times", times, most, " on the clock of the data"))
    if not np.isfinite(wanted).all():
        raise InputError("times must be finite numbers, on the clock of the data.")
    return wanted
