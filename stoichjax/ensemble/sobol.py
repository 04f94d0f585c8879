"""Global sensitivity: Sobol indices over ranges of parameters, in which some members may have no cycle."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.analysis.cycles.shooting import quantity_names
from stoichjax.analysis.sensitivity import quantity_index
from stoichjax.ensemble.grid import MAX_AXES
from stoichjax.ensemble.sweep import sweep
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, finite, whole
from stoichjax.models.base import Model
from stoichjax.models.fitted import takes_fit
from stoichjax.models.inspect import check_model
from stoichjax.models.watching import watched_for
from stoichjax.results import by_element, described
from stoichjax.solve.options import Options
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM, OUTCOMES

MAX_SAMPLES = 2**18
_OF_A_SWEEP = ("layout", "sensitivity", "lyapunov", "refined", "fields", "watch")
_RESAMPLES = 400
_LEAST_USABLE = 16


@takes_fit
def sobol(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    of: str = "period",
    *,
    samples: int = 1024,
    seed: int = 0,
    init: Mapping[str, float] | None = None,
    options: Options | None = None,
    device: str = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """First-order and total Sobol indices of a quantity of the attractor, with 95% bootstrap intervals.

    Each name in `ranges` is uniform between its two ends. The design has `samples` x (names + 2) members.

    Returns:
        `first` and `total`, each with `_low` and `_high`, over `parameter` and `target`. The target `of` uses only
        members that have the quantity; the target "exists" says which parameters decide whether they do. The
        attributes count each outcome, and give the `share` of members that have the quantity.
    """
    from scipy.stats import qmc

    check_model(model)
    watched = watched_for(model, of)
    field = quantity_names(model, watched)[quantity_index(model, of)]
    low, high = _ends(ranges)
    count, k = whole("samples", samples, _LEAST_USABLE, MAX_SAMPLES), len(low)
    if k > MAX_AXES:
        raise InputError(f"There are ranges for {k} names, past the limit of {MAX_AXES}. Hold some of them fixed.")
    if count & (count - 1):
        raise InputError(f"samples must be a power of two, such as {1 << count.bit_length()}, but is {count}.")
    rng = np.random.default_rng(whole("seed", seed, 0, 2**32))
    a, b = np.hsplit(qmc.Sobol(2 * k, rng=rng).random(count), 2)
    design = low + (high - low) * np.stack([a, b, *(np.where(np.arange(k) == i, b, a) for i in range(k))])
    points = dict(zip(ranges, design.reshape(-1, k).T))
    members = sweep(model, points=points, init=init, watch=watched, options=options, device=device, progress=progress)
    settled = np.isin(members["outcome"], (EQUILIBRIUM, CYCLE))  # the others have estimates at best
    values = np.where(settled, by_element(members)[field], np.nan).reshape(k + 2, count)
    exists = np.isfinite(values)
    if (exists[0] & exists[1] & exists[2:]).sum(axis=1).min() < _LEAST_USABLE:
        raise NoAnswerError(
            f"Only {exists.sum()} of {exists.size} members have a {of}. Narrow the ranges or raise --samples."
        )
    if not exists.all():
        warnings.warn(
            f"{1 - exists.mean():.1%} of the members have no {of}. Its indices use the others alone, among which the "
            "parameters are not independent, so they are no exact shares of variance. See the indices of 'exists'.",
            StoichWarning,
            stacklevel=2,
        )
    targets = (values, exists.astype(float))
    estimates = np.stack([_indices(target) for target in targets])
    draws = (rng.integers(count, size=count) for _ in range(_RESAMPLES))
    bounds = np.quantile([[_indices(target[:, rows]) for target in targets] for rows in draws], [0.025, 0.975], axis=0)
    variables = {
        name + suffix: (("target", "parameter"), table[:, i], described(meaning, ""))
        for i, (name, meaning) in enumerate((("first", "first-order Sobol index"), ("total", "total Sobol index")))
        for suffix, table in (("", estimates), ("_low", bounds[0]), ("_high", bounds[1]))
    }
    attrs = {key: value for key, value in members.attrs.items() if key not in _OF_A_SWEEP}
    attrs |= {"kind": "sobol", "samples": count, "seed": seed, "share": float(exists.mean())}
    attrs |= {f"members_{word}": int((members["outcome"] == code).sum()) for code, word in enumerate(OUTCOMES)}
    coordinates = {"target": [of, "exists"], "parameter": list(ranges)}
    return xr.Dataset(variables, {**coordinates, "from": ("parameter", low), "to": ("parameter", high)}, attrs)


def _ends(ranges: Any) -> np.ndarray:
    if not isinstance(ranges, Mapping) or not ranges or any(np.shape(ends) != (2,) for ends in ranges.values()):
        raise InputError("ranges must map names to their two ends, such as {'b': (0.2, 0.7)}.")
    ends = np.array([[finite(f"An end of the range of {name}", end) for end in pair] for name, pair in ranges.items()])
    for name, (low, high) in zip(ranges, ends):
        if low >= high:
            raise InputError(f"The range of {name}, {low:g} to {high:g}, is empty. Put the lower end first.")
    return ends.T


def _indices(values: np.ndarray) -> np.ndarray:
    """Saltelli's first-order and Jansen's total estimator, on the rows that have values; NaN if nothing varies."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        a, b, *rest = values - np.nanmean(values[:2])
        change, variance = np.array(rest) - a, np.nanmean([a**2, b**2])
        found = np.array([np.nanmean(b * change, axis=1), np.nanmean(change**2, axis=1) / 2]) / variance
    return np.where(variance > 0, found, np.nan)
