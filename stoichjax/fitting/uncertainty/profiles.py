"""Profile likelihoods: hold one unknown at each of a row of values, and fit all the others again."""

import copy
from typing import NamedTuple

import numpy as np
from scipy import stats

from stoichjax.display.results import profile_sheet
from stoichjax.display.sheet import shown
from stoichjax.fitting.likelihood.filtered import Filtered
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy
from stoichjax.fitting.search.descent import levenberg_marquardt
from stoichjax.fitting.uncertainty.wald import Uncertainty

_ROUNDS = 60
_RISE = 0.4  # aimed at for each step, in the root of the deviance
_LAST_STRIDE = 0.2
_FARTHEST, _SHRINKING = np.log(1e4), np.log(5)


@shown(profile_sheet)
class Profile(NamedTuple):
    """The best log-likelihood at each value of one unknown, and the likelihood-ratio interval.

    Where the profile does not fall far enough within a factor of 10,000, that end of the interval is the bound.
    """

    values: np.ndarray
    log_likelihood: np.ndarray
    interval: tuple[float, float]


def profiles(
    objective: Objective, u: np.ndarray, cost: float, known: Uncertainty, accuracy: Accuracy, chosen: list[int]
) -> list[Profile]:
    """Of each of the `chosen` unknowns. With process noise, again with a shorter step if their far ends need one."""
    found, ends = _walk(objective, u, cost, known, accuracy, chosen)
    if isinstance(objective, Filtered):
        finer = copy.copy(objective)
        while any([finer.refine(end[None], accuracy) for end in ends]):  # noqa: C419 (every end is looked at)
            found, ends = _walk(finer, u, float(finer(u[None], accuracy).cost[0]), known, accuracy, chosen)
    return found


def _walk(
    objective: Objective, u: np.ndarray, cost: float, known: Uncertainty, accuracy: Accuracy, chosen: list[int]
) -> tuple[list[Profile], np.ndarray]:
    """Out from the optimum, both ways for each unknown, all at once. Also gives the points at which the walks end."""
    layout, box = objective.layout, objective.layout.box
    if isinstance(objective, Filtered) and not objective.lead:  # a sigma could shrink onto an exact start for ever
        box[0] = np.where(objective.starts_measured(), np.maximum(box[0], u - _SHRINKING), box[0])
    target = stats.norm.ppf((1 + objective.spec.level) / 2)
    which, side = np.repeat(chosen, 2), np.tile([0, 1], len(chosen))
    sign, variance = 2.0 * side - 1, np.diag(known.covariance)[which]
    top = np.maximum(u, layout.coordinates(layout.guess))  # an estimate that has gone to zero has far to come back
    wall = np.clip(box[side, which], u[which] - _FARTHEST, top[which] + _FARTHEST)
    stride = np.where(known.lost[which], 0.2, np.minimum(_RISE * np.sqrt(variance), 0.2))
    heading = known.covariance[which] / np.where(variance > 0, variance, 1.0)[:, None]
    here, root = np.tile(u, (len(which), 1)), np.zeros(len(which))
    paths = [[(u[k], cost)] for k in which]
    walking = sign * (wall - u[which]) > 0
    for _ in range(_ROUNDS):
        on = np.flatnonzero(walking)
        if not len(on):
            break
        at = np.arange(len(on)), which[on]
        step = sign[on] * np.minimum(stride[on], np.abs(wall[on] - here[on][at]))
        ends = np.tile(box[:, None], (1, len(on), 1))
        ends[0][at] = ends[1][at] = here[on][at] + step
        trial = np.clip(here[on] + np.clip(step[:, None] * heading[on], -1, 1), *ends)
        found = levenberg_marquardt(
            lambda points, _: objective(points, accuracy), objective.index, trial, ends, iterations=40, tolerance=1e-5
        )
        reached = np.sqrt(2 * np.maximum(found.score.cost - cost, 0))
        rise = reached - root[on]
        # A leap may have left the valley, and would make the interval too narrow: take it again, shorter.
        # So is a long step across the interval's end, which is interpolated.
        kept = (rise < 2.5 * _RISE) & ~((root[on] < target) & (reached > target) & (np.abs(step) > _LAST_STRIDE))
        stride[on] = np.where(kept, np.minimum(np.abs(step) * _RISE / np.maximum(rise, _RISE / 2), 1), abs(step) / 3)
        for i, k in zip(np.flatnonzero(kept).tolist(), on[kept].tolist()):
            heading[k], here[k], root[k] = (found.u[i] - here[k]) / step[i], found.u[i], reached[i]
            paths[k].append((here[k, which[k]], found.score.cost[i]))
            walking[k] = root[k] < target + _RISE / 2 and abs(wall[k] - here[k, which[k]]) > 1e-12

    def natural(k: int, coordinates: np.ndarray) -> np.ndarray:
        return layout.values(np.where(np.arange(len(u)) == k, coordinates[:, None], u))[:, k]

    def end(lane: int) -> float:
        at, costs = np.array(paths[lane]).T
        roots = np.sqrt(2 * np.maximum(costs - cost, 0))
        if roots.max() < target:
            return float(layout.bounds[side[lane], which[lane]])
        last = int((roots >= target).argmax())
        crossing = np.interp([target], roots[last - 1 : last + 1], at[last - 1 : last + 1])
        return float(natural(which[lane], crossing)[0])

    result = []
    for i, k in enumerate(chosen):
        at, costs = np.array(paths[2 * i][:0:-1] + paths[2 * i + 1]).T
        result.append(Profile(natural(k, at), objective.penalty_at(u) - costs, (end(2 * i), end(2 * i + 1))))
    return result, here
