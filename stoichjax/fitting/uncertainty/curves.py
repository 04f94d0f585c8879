"""A learned function with its band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, flat_numbers, unknown
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.search.training import network_of
from stoichjax.fitting.uncertainty.wald import Uncertainty
from stoichjax.models.learned import Learned
from stoichjax.runtime import float64

_POINTS, _MOST_POINTS = 200, 1_000_000


@float64()
def curve(
    objective: Objective, u: np.ndarray, known: Uncertainty, function: Learned, visited: Mapping[str, Any], at: Any
) -> pd.DataFrame:
    """The network is linear in its output layer, so the band needs no approximation beyond that of the intervals."""
    network, (low, middle, high) = network_of(objective, function, u), np.array([visited[n] for n in function.of]).T
    if at is None:
        unit = np.asarray(network.unit)
        along = unit * np.sinh(np.linspace(np.arcsinh(low / unit), np.arcsinh(high / unit), _POINTS))
        along[[0, -1]] = low, high
        points = np.vstack([np.where(own, along, middle) for own in np.eye(len(low), dtype=bool)])
        table = pd.DataFrame(points, columns=list(function.of)).assign(along=np.repeat(function.of, _POINTS))
    else:
        table = pd.DataFrame(points := _points(function, at, middle), columns=list(function.of))
    places = [objective.layout.names.index(name) for name in function.output]
    basis = np.column_stack([np.ones(len(points)), network.features(network.scaled(points))])
    half = known.quantile * np.sqrt((basis @ known.covariance[np.ix_(places, places)] * basis).sum(axis=1))
    inside = ((points >= low) & (points <= high)).all(axis=1) & ~known.lost[places].any()
    with np.errstate(over="ignore"):
        levels = basis @ network.output + np.array([0 * half, *np.outer([-1, 1], np.where(inside, half, np.inf))])
        values = np.exp(levels) if function.positive else function.size * levels
    return table.assign(fitted=values[0], low=values[1], high=values[2])


def _points(function: Learned, at: Any, middle: np.ndarray) -> np.ndarray:
    if not isinstance(at, Mapping):
        raise InputError(f"at must give values for the arguments, as in {{{function.of[0]!r}: [0.1, 0.2]}}.")
    for name in at.keys() - set(function.of):
        raise unknown("argument", name, function.of)
    columns = [flat_numbers(name, at.get(name, usual), _MOST_POINTS) for name, usual in zip(function.of, middle)]
    if len({len(column) for column in columns} - {1}) > 1:
        raise InputError("The arguments in at must have one value each, or equally many.")
    return np.column_stack(np.broadcast_arrays(*columns))
