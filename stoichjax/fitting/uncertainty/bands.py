"""Fitted curves with their bands, and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, flat_numbers
from stoichjax.fitting.design.covariates import check_covered
from stoichjax.fitting.design.observations import MAX_VALUES
from stoichjax.fitting.likelihood import error_models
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
    half, tail = known.quantile * np.sqrt(np.maximum(variance, 0)), (1 - objective.spec.level) / 2
    parts = []
    for s, name in enumerate(names):
        for v, kind in enumerate(variables.errors):
            own, sigma = (s, v), found.sigma[s, v] * _spread_along(objective, s, v, grid[s])
            link = np.where(grid[s] < first[s], np.nan, found.link[own])
            with np.errstate(over="ignore"):
                curves = [error_models.from_link(kind, link + side * half[own]) for side in (0, -1, 1)]
            curves += [error_models.quantile(kind, probability, link, sigma) for probability in (tail, 1 - tail)]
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
    """A censored measurement has its detection limit for a value, so its residual is only a bound."""
    data, (link, sigma) = objective.data, objective.fitted(best.u, best.accuracy)
    fitted, residual = np.zeros((2, len(data.value)))
    for v, kind in enumerate(objective.variables.errors):
        own = data.variable == v
        fitted[own] = error_models.from_link(kind, link[own])
        residual[own] = error_models.standardized(kind, data.value[own], link[own], sigma[own])
    labels = {"series": np.array(names)[data.series], "variable": np.array(objective.variables.names)[data.variable]}
    measured = {"row": data.row, "time": data.time, "value": data.value, "censored": data.censored}
    return pd.DataFrame(labels | measured | {"fitted": fitted, "residual": residual, "above": data.above})


def _times(times: Any, most: int) -> np.ndarray:
    wanted = np.unique(flat_numbers("times", times, most, " on the clock of the data"))
    if not np.isfinite(wanted).all():
        raise InputError("times must be finite numbers, on the clock of the data.")
    return wanted
