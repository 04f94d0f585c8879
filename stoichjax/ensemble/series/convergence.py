"""A check on the step of the noise: some members run again at half the step, along the same Brownian paths."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from stoichjax.ensemble.series.design import Design
from stoichjax.ensemble.series.job import MEMBER, SeriesJob
from stoichjax.errors import StoichWarning
from stoichjax.models.base import state_variables
from stoichjax.models.structure import signed_states
from stoichjax.solve.engines import Engine
from stoichjax.solve.members import FAILED

CELLS, MEMBERS = 4, 64
_TIMES, _TRIED_FIRST = 16, 4
TOLERANCE = 0.02  # of the members' standard deviation
_STANDARD_ERRORS = 3  # chaos parts two paths whatever the step, so a shift counts only beyond its own scatter
_LEAST_SPREAD = 1e-3  # relative; members that differ by less are as good as alike


def check_step(job: SeriesJob, design: Design) -> dict[str, Any]:
    """Warn if the step of any noise matters, and return the findings as attributes."""
    if not job.plan.noisy or job.plan.t_end == job.plan.t_start:
        return {}
    cells = design.sample(CELLS, MEMBERS)
    plan, engine = dataclasses.replace(job.plan, thresholds={}), Engine()
    times = np.linspace(plan.t_start, plan.t_end, _TIMES + 1)[1:]
    job = dataclasses.replace(job, plan=plan, times=times, precision="float64")
    halved = dataclasses.replace(job, plan=dataclasses.replace(plan, halvings=np.int64(1)))
    rows, index = job.rows(cells), cells[MEMBER]
    steps = job.steps(rows, engine)
    # A member that fails may spend its whole budget first, so a few are tried before all.
    few = index < _TRIED_FIRST
    if (job.run(rows[few], index[few], steps[few], engine)["status"] == FAILED).all():
        return {"noise_step_typical": _typical(steps), "noise_step_error": np.nan}
    coarse, fine = (_coordinates(each, each.run(rows, index, steps, engine)) for each in (job, halved))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of cells whose members have all stopped
        shift, scatter = _shifts(coarse, fine)
    beyond = np.nan_to_num(shift - _STANDARD_ERRORS * scatter).max(axis=(0, 1))
    if beyond.max() > TOLERANCE:
        worst = int(beyond.argmax())
        step = _typical(steps.reshape(-1, MEMBERS)[worst])
        warnings.warn(
            f"The step of the noise, {step:g}, is too long: halving it moves the members' mean or spread by "
            f"{np.nanmax(shift[..., worst]):.0%} of their standard deviation. "
            f"Try noise_step (--noise-step) {step / 4:g}.",
            StoichWarning,
            stacklevel=2,
        )
    return {"noise_step_typical": _typical(steps), "noise_step_error": float(np.nan_to_num(shift).max())}


def _typical(steps: np.ndarray) -> float:
    return float(np.quantile(steps, 0.5, method="lower"))


def _coordinates(job: SeriesJob, found: Any) -> np.ndarray:
    """By state, cell, member and time: the logarithm of a density, or a signed state itself."""
    arrays = [found[each.name].reshape(-1, MEMBERS, _TIMES, each.size) for each in state_variables(job.model)]
    values = np.concatenate(arrays, axis=-1)
    return np.moveaxis(np.where(signed_states(job.model), values, np.log(np.maximum(values, 1e-300))), -1, 0)


def _shifts(coarse: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the mean and the spread, by state and cell: the change in standard deviations, and its standard error."""
    centre, spread = np.nanmean(fine, 2, keepdims=True), np.nanstd(fine, 2, keepdims=True) + _LEAST_SPREAD
    a, b = (coarse - centre) / spread, (fine - centre) / spread
    each = np.nanmean([a - b, (a * a - b * b) / 2], axis=-1)
    return np.abs(np.nanmean(each, -1)), np.nanstd(each, -1) / np.sqrt(np.isfinite(each).sum(-1))
