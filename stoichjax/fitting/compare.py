"""Rival fits to the same measurements, ranked by Akaike's criterion."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, StoichWarning
from stoichjax.fitting.likelihood.error_models import COUNTS
from stoichjax.fitting.result import Fit, load_fit
from stoichjax.fitting.uncertainty.wald import listed

MAX_RIVALS = 64


def compare(*fits: Any) -> pd.DataFrame:
    """Rank fits to the same measurements: `compare(a, "b.json")`, or with names, `compare({"quality": a, ...})`.

    Returns:
        A row for each fit, best first: its `name`, its number of `parameters`, `log_likelihood` and `aic`; `delta_aic`,
        by which it trails the best; its Akaike `weight`; and whether it is `poor`.
    """
    rivals = rivals_of(fits)
    rows = [(name, fit.parameter_count, fit.log_likelihood, fit.aic) for name, fit in rivals.items()]
    table = pd.DataFrame(rows, columns=["name", "parameters", "log_likelihood", "aic"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = (support := np.exp(-table["delta_aic"] / 2)) / support.sum()
    table["poor"] = [fit.poor for fit in rivals.values()]
    table = table.sort_values("aic", kind="stable", ignore_index=True)
    if table["poor"][0]:
        _warn(f"Even the best fit, {table['name'][0]}, is poor, so the differences in AIC overstate the evidence.")
    if unfinished := [name for name, fit in rivals.items() if not fit.converged]:
        _warn(f"The search did not converge for {listed(unfinished)}, whose AIC may be too high.")
    if doubted := [name for name, fit in rivals.items() if fit.particle_check and not fit.particle_check.agrees]:
        _warn(f"The particle check does not bear out the likelihood of {listed(doubted)}, so its AIC is in doubt.")
    return table


def rivals_of(given: Any) -> dict[str, Fit]:
    """Fits or their files by name, once they are known to be comparable. A file gives its own name."""
    given = given[0] if len(given) == 1 and isinstance(given[0], Mapping | list | tuple) else given
    items = list(given.items()) if isinstance(given, Mapping) else [(None, each) for each in given]
    if not 2 <= len(items) <= MAX_RIVALS:
        raise InputError(f"A comparison takes 2 to {MAX_RIVALS} fits, but got {len(items)}.")
    rivals: dict[str, Fit] = {}
    for number, (name, fit) in enumerate(items, 1):
        if isinstance(fit, str | os.PathLike):
            name, fit = Path(fit).stem if name is None else name, load_fit(fit)
        if not isinstance(fit, Fit):
            raise InputError(f"A comparison takes fits, or the .json files they were saved to, not {fit!r:.80}.")
        name = fit.name if name is None else str(name)
        rivals[f"{name} ({number})" if name in rivals else name] = fit
    (first, reference), *others = rivals.items()
    for name, fit in others:
        try:
            matching_variables(reference, fit)
        except InputError as error:
            raise InputError(
                f"{first} and {name} cannot be compared: {error}. AIC ranks only fits to the same measurements, so "
                "fit both with the same table, rows (--where), variables and limits."
            ) from None
    return rivals


def matching_variables(one: Fit, other: Fit) -> dict[str, str]:
    """For each variable of `one`, that of `other` with the same measurements. Models may name them differently."""
    ours, theirs = _measurements(one), _measurements(other)
    if (sizes := [sum(map(len, each.values())) for each in (ours, theirs)])[0] != sizes[1]:
        raise InputError(f"they have {sizes[0]:,} and {sizes[1]:,} measurements")
    found = {}
    for name, own in ours.items():
        column, error = one.observed[name]
        twin = next((key for key, each in theirs.items() if each.shape == own.shape and _alike(own, each)), None)
        if twin is None:
            raise InputError(f"their values, times or limits of {column!r} differ")
        if (error in COUNTS) != (other.observed[twin][1] in COUNTS):
            raise InputError(f"one takes {column!r} for counts, with probabilities, and the other gives it densities")
        found[name] = twin
        del theirs[twin]
    return found


def _measurements(fit: Fit) -> dict[str, np.ndarray]:
    """Each variable's values, censoring and order in time. That order is the same in any unit and from any origin."""
    data = fit._objective.data
    rows = np.column_stack([data.value, data.censored, data.above, np.unique(data.time, return_inverse=True)[1]])
    order = np.lexsort(rows.T)
    return {name: rows[order][data.variable[order] == v] for v, name in enumerate(fit.observed)}


def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=1e-12, atol=0)


def _warn(message: str) -> None:
    warnings.warn(message, StoichWarning, stacklevel=3)
