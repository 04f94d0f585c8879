"""The error of a reduced model against the full system."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model, Reduction, Values, name_of
from stoichjax.models.fitted import takes_fit
from stoichjax.models.inspect import start_of
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.registry import record_of
from stoichjax.results import described
from stoichjax.runtime import float64
from stoichjax.solve.options import Options
from stoichjax.solve.simulate import simulate


@takes_fit
@float64()
def reduction_error(
    model: Model,
    t_end: float | None = None,
    *,
    reduction: str | Model | None = None,
    init: Mapping[str, float] | None = None,
    times: ArrayLike | None = None,
    samples: int = 2001,
    options: Options | None = None,
) -> xr.Dataset:
    """Simulate a model and a reduction of it from matching starts. The other arguments are those of `simulate`.

    Args:
        reduction: The name of one that the model declares; it may be left out if there is only one. Or any model
            whose states are among this one's.

    Returns:
        The full model's time series. For each state N of the reduction, `N_reduced` and the relative error
        `N_error` = (N_reduced - N) / N; for each state R that it eliminates and can recover, `R_reduced`.
        The attribute `max_error` is the greatest size of any error, and `exact` is 1 if only the solver causes it.
    """
    name, chosen = _choose(model, start_of(model, init), reduction)
    start_of(chosen.model, chosen.start)
    warn_if_noisy(model, "reduction_error")
    full = simulate(model, t_end, init=init, times=times, samples=samples, options=options)
    reduced = simulate(chosen.model, init=chosen.start, times=full["t"].values, options=options)
    added = {
        f"{state}_reduced": ("t", reduced[state].values, full[state].attrs)
        for state in model.states
        if state in reduced
    }
    largest = 0.0
    for state in chosen.model.states:
        exact, approximate = full[state].values, reduced[state].values
        with np.errstate(all="ignore"):
            error = np.where(approximate == exact, 0.0, (approximate - exact) / exact)
        added[f"{state}_error"] = ("t", error, described(f"relative error in {state}", ""))
        largest = max(largest, float(np.abs(error).max()))
    for clash in added.keys() & full.keys():
        raise InputError(f"The result has a field {clash} of its own. Give that quantity of the model another name.")
    record = json.dumps(record_of(chosen.model) | {"start": json.loads(reduced.attrs["start"])})
    return full.assign(added).assign_attrs(reduction=name, reduced=record, exact=int(chosen.exact), max_error=largest)


def _choose(model: Model, start: Values, asked: object) -> tuple[str, Reduction]:
    starts = dict(zip(model.states, start))
    if isinstance(asked, Model):
        name, chosen = name_of(asked), Reduction(asked, {s: starts[s] for s in asked.states if s in starts})
    else:
        declared = model.reductions(start)
        if not declared:
            raise InputError(f"{name_of(model)} declares no reduction. Pass a smaller model: reduction=...")
        if asked is None and len(declared) > 1:
            raise InputError(f"{name_of(model)} has several reductions. Set reduction to one of {', '.join(declared)}.")
        name = next(iter(declared)) if asked is None else str(asked)
        if name not in declared:
            raise unknown("reduction", name, declared)
        chosen = declared[name]
    for state in chosen.model.states:
        if state not in starts:
            raise InputError(f"The reduction has a state {state}, and {name_of(model)} has none. Name them alike.")
    return name, chosen
