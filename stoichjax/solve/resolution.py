"""Whether a water column has enough cells: some members run again on half as many."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model, state_variables
from stoichjax.models.declarations import declared_parameters
from stoichjax.models.fingerprint import fingerprint_of
from stoichjax.models.indices import Variable, as_arrays, joined, refitted
from stoichjax.models.inspect import check_model, unpack
from stoichjax.models.transport import depth_index, has_transport
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.trajectory import follow

TOLERANCE = 0.02  # the relative error, as estimated, from which the grid is too coarse
_RICHARDSON = 3  # at second order, half the cells have four times the error
_RTOL, _TIMES = 1e-5, 16


class Compared(NamedTuple):
    """What a run on each grid gives."""

    states: np.ndarray  # with the elements on the last axis
    verdicts: Any = 0
    decline: Any = 0.0  # the growth when rare of what has died out


Run = Callable[[Model, Settings, np.ndarray], Compared]  # for some rows


def check_series(model: Model, settings: Settings, rows: np.ndarray, t_start: float, t_end: float) -> dict[str, float]:
    """`check` for time series, without their noise."""
    times = np.linspace(t_start, t_end, _TIMES + 1)[1:]

    def run(model: Model, settings: Settings, rows: np.ndarray) -> Compared:
        settings = dataclasses.replace(settings, rtol=max(settings.rtol, _RTOL), atol=max(settings.atol, 1e-6 * _RTOL))
        states = Engine().map(_states, model, settings, rows, shared=(np.float64(t_start), Series(times)))
        return Compared(states[:, :_TIMES])

    return check(run, model, settings, rows) if t_end > t_start else {}


def check(run: Run, model: Model, settings: Settings, rows: np.ndarray) -> dict[str, float]:
    """Warn if the grid is too coarse, and return its estimated error as an attribute."""
    index = depth_index(model)
    if index is None or not has_transport(model):
        return {}
    advice = f"Give it more cells, as with {index.name}={2 * index.size} (--set)."
    try:
        coarse = model.replace(**{index.name: index.size // 2})
        check_model(coarse)
    except (InputError, TypeError, ValueError) as obstacle:  # a class may hold an array of its own for each cell
        message = f"The {index.size} cells of the column could not be checked against half as many: {obstacle}"
        warnings.warn(message, StoichWarning, stacklevel=2)
        return {}
    old, new = ([*declared_parameters(each), *state_variables(each)] for each in (model, coarse))
    others = np.array([joined(_refitted(row, old, new)) for row in rows], rows.dtype)
    fine, verdicts, decline = run(model, settings, rows)
    rough, rough_verdicts, rough_decline = run(
        coarse, dataclasses.replace(settings, fingerprint=fingerprint_of(coarse)), others
    )
    old, new, error = list(state_variables(model)), list(state_variables(coarse)), 0.0
    for a, b in zip(fine.reshape(-1, fine.shape[-1]), rough.reshape(-1, rough.shape[-1])):
        for ours, theirs in zip(_refitted(a, old, new), as_arrays(new, b)):
            size = max(np.abs(ours).sum(), np.abs(theirs).sum())
            error = np.fmax(error, np.abs(ours - theirs).sum() / size / _RICHARDSON) if size > 0 else error
    if not np.array_equal(verdicts, rough_verdicts) or np.any(2 * decline > rough_decline):
        message = f"The grid may be too coarse: a run on half of its {index.size} cells suggests another outcome."
        warnings.warn(f"{message} {advice}", StoichWarning, stacklevel=2)
    elif error > TOLERANCE:
        message = f"The grid is too coarse: a run on half of its {index.size} cells suggests an error of {error:.0%}."
        warnings.warn(f"{message} {advice}", StoichWarning, stacklevel=2)
    return {"grid_error": float(error)}


def _refitted(flat: np.ndarray, old: list[Variable], new: list[Variable]) -> list[np.ndarray]:
    return [np.atleast_1d(refitted(a.name, x, a, b)) for x, a, b in zip(as_arrays(old, flat), old, new)]


def _states(model: Model, settings: Settings, t_start: Any, times: Any, row: Any) -> Any:
    return follow(*unpack(model, row), t_start, times, settings)[0]
