"""Wald intervals and correlations from the information at the optimum, and what the data leaves open."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from stoichjax.errors import NoAnswerError
from stoichjax.fitting.design.layout import SIGMA
from stoichjax.fitting.likelihood.objective import Objective

_WIDE = np.log(10)  # half of an interval that spans a factor of 100
_VAGUE = 10.0  # a standard error, in a logarithm, that leaves the value open


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # in coordinates, leaving out the combinations that the data says nothing about
    lost: np.ndarray  # the unknowns in such combinations
    quantile: float  # standard errors from an estimate to the end of its interval


def uncertainty(objective: Objective, information: np.ndarray) -> Uncertainty:
    """Invert the information, with the small-sample corrections of nonlinear regression if a sigma was fitted."""
    layout = objective.layout
    size = np.sqrt(np.diag(information))
    size = np.where(size > 1e-14 * size.max(), size, np.inf)  # below this an unknown's effect is rounding
    strengths, combinations = np.linalg.eigh(information / np.outer(size, size))
    known = strengths > 1e-11
    scaled = combinations[:, known] / size[:, None]
    covariance = (scaled / strengths[known]) @ scaled.T
    lost = np.linalg.norm(combinations[:, ~known], axis=1) > 1e-3
    count, tail = len(objective.data.value), (1 + objective.spec.level) / 2
    if not (layout.kind_of == SIGMA).any():
        return Uncertainty(covariance, lost, float(stats.norm.ppf(tail)))
    spare = count - int((layout.kind_of != SIGMA).sum())
    return Uncertainty(covariance * count / spare, lost, float(stats.t.ppf(tail, spare)))


def correlations(known: Uncertainty) -> np.ndarray:
    errors = np.where(known.lost, np.nan, np.sqrt(np.diag(known.covariance)))
    return np.clip(known.covariance / np.outer(errors, errors), -1, 1)


def _is_vague(known: Uncertainty) -> np.ndarray:
    return known.lost | (np.diag(known.covariance) > _VAGUE**2)


def _silent(objective: Objective, u: np.ndarray, known: Uncertainty) -> np.ndarray:
    """The strengths of noise that have gone to zero. There the likelihood has no curvature, as they act by squares."""
    layout = objective.layout
    return layout.of_noise & _is_vague(known) & (np.abs(layout.values(u)) < 0.01 * np.abs(layout.guess))


def normal_draws(objective: Objective, u: np.ndarray, known: Uncertainty, count: int, seed: int) -> np.ndarray:
    """Coordinates of the unknowns from the normal approximation. `layout.values` cuts them at the bounds."""
    layout = objective.layout
    # An estimate that ran off to a limit has a variance that says nothing, and its draws would overflow.
    silent = _silent(objective, u, known)
    if (vague := _is_vague(known) & ~silent & (layout.kind_of != SIGMA)).any():
        raise NoAnswerError(
            f"The data cannot identify {listed(np.array(layout.names)[vague])}, so no values can be drawn. Fix some of "
            "these and fit again, or sample the posterior with priors (--posterior)."
        )
    variances, directions = np.linalg.eigh(known.covariance * np.outer(~silent, ~silent))
    root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
    return u + np.random.default_rng(seed).standard_normal((count, len(u))) @ root


def intervals(objective: Objective, u: np.ndarray, known: Uncertainty) -> tuple[np.ndarray, list[str]]:
    """The two ends of each unknown's interval, and the caveats that a reader must hear."""
    layout = objective.layout
    names, values, box = np.array(layout.names), layout.values(u), layout.box
    half = np.where(known.lost, np.inf, known.quantile * np.sqrt(np.diag(known.covariance)))
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.where(half > 100, layout.bounds, layout.values(u + np.outer([-1, 1], np.minimum(half, 100))))
    # A logarithm never gets to zero, and near it says nothing of how large the value could be: there the interval
    # is taken on the value's own scale.
    vanished = (layout.scale == 0) & (layout.bounds[0] == 0) & (values < 0.01 * layout.guess) & (half > 10)
    silent = _silent(objective, u, known)
    vanished &= ~known.lost & ~silent
    ends[0, vanished], ends[1, vanished] = 0.0, np.minimum(values * (1 + half), layout.bounds[1])[vanished]
    on_bound = (vanished | (u <= box[0] + 1e-9) | (u >= box[1] - 1e-9)) & ~known.lost & ~silent
    ends[:, silent], caveats = layout.bounds[:, silent], []
    if silent.any():
        caveats.append(
            f"The noise {listed(names[silent])} has gone to 0, where draws keep it. Its profile (--profile) says how "
            "large it could be."
        )
    for k in np.flatnonzero(on_bound & (layout.kind_of != SIGMA)):
        caveats.append(
            f"{names[k]} sits on its bound, {0 if vanished[k] else values[k]:g}, so its interval is rough. If it may "
            f"lie beyond, widen its bounds (--bounds); if not, fix it there."
        )
    for k in np.flatnonzero(on_bound & (layout.kind_of == SIGMA)):
        caveats.append(f"{names[k]} sits on its bound, {values[k]:g}: the data's own scatter lies beyond it.")
    if (lost := known.lost & ~silent).any():
        caveats.append(
            f"The data cannot identify {listed(names[lost])}: other values fit exactly as well. Fix at least "
            "one of these, or observe another variable."
        )
    if (weak := (half > _WIDE) & ~known.lost & ~on_bound & ~silent & ~layout.linear & (layout.kind_of != SIGMA)).any():
        caveats.append(
            f"The data cannot identify {listed(names[weak])} to within a factor of 10. Fix some of these from other "
            "knowledge, or look at their profiles."
        )
    return ends, caveats


def listed(names: Any) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
