"""The bifurcations on a branch of cycles, and how each of its ends comes about."""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.optimize import nnls

from stoichjax.analysis.bifurcations.branches import EquilibriumChange, invasion_note
from stoichjax.analysis.bifurcations.continuation import DETERMINANT, GROWTH, TURN, Arc, Detection, Point, bracketed
from stoichjax.analysis.bifurcations.periodic import PERIOD, CycleData, Cycles, invaders_at
from stoichjax.analysis.bifurcations.starts import model_at
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.analysis.equilibria.roots import Root, find_roots
from stoichjax.analysis.equilibria.spectrum import REAL, all_eigenvalues, real_parts
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model
from stoichjax.solve.engines import for_one
from stoichjax.solve.options import Settings
from stoichjax.solve.trajectory import follow

_STALLED = 1e-4  # the parameter's share of a step, below which a branch is all but vertical
_FADED = 1e-4  # a density, relative to its start
_NEAR = 0.05  # of a cycle's range: how near it comes to a saddle that it ends on
_SAMPLES = 256  # of one period
_STARTS = 1024  # of the search for that saddle
_SHORTER = 0.93  # of the last period: an earlier cycle with less shows where the added time is spent
_CLEAR_SHARE = 0.1  # of a step, from which the period or a state counts as changing
_STEPS_LEFT = 3.0  # e-folds of the period, within which a stalled branch reaches a bifurcation of equilibria
_SUM_WEIGHT = 10.0  # of the condition that the saddles' shares add up to 1, in least squares
_EXPLOSION = 1e-4  # the most that the parameter's coordinate changes across a canard explosion
_LARGE, _GROWN = 0.1, 1.2  # the least relative size after one, and the least factor by which some range grows


class CycleChange(NamedTuple):
    kind: str
    coordinate: float
    state: np.ndarray
    period: float
    note: str
    rates: np.ndarray
    confirmed: bool = True


def change_at(problem: Cycles, detection: Detection) -> CycleChange | None:
    """What a zero of a test means, if anything, judged between two cycles that are solved afresh on either side."""
    if (change := _meaning(problem, detection)) is None:
        return None
    seen = bracketed(problem, detection)
    if seen is None:
        return change._replace(confirmed=False)
    return _meaning(problem, seen) if seen.flips(seen.index) else None


def _meaning(problem: Cycles, detection: Detection) -> CycleChange | None:
    cycle, index = detection.point.data, detection.index - GROWTH
    kind = note = ""
    if detection.index == TURN and detection.flips(DETERMINANT):
        kind, note = "cycle-fold", "two cycles meet"
    elif detection.index == DETERMINANT and not detection.flips(TURN):
        kind, note = "cycle-transcritical", "another branch of cycles meets this one"
    elif (direction := invaders_at(detection)) is not None:
        kind, note = "cycle-transcritical", invasion_note(problem.field, direction > 0, detection)
    elif 0 <= index < len(cycle.multipliers):
        if abs(cycle.multipliers[index].imag) > REAL:
            kind, note = "torus", "a second frequency sets in"
        elif cycle.multipliers[index].real < 0:
            kind, note = "period-doubling", "a cycle of twice the period branches off"
    return CycleChange(kind, detection.point.u[-1], cycle.peak, cycle.period, note, cycle.rates) if kind else None


def end_of(problem: Cycles, arc: Arc) -> EquilibriumChange | CycleChange | None:
    """The bifurcation of equilibria at which the cycles end, or the saddle connection, if it is either."""
    last = arc.points[-1]
    if arc.end == "shrunk":
        return problem.shrinks_onto(last)
    if arc.end == "slowed":
        return problem.slows_towards(arc.points)
    if problem.settings.forced:
        return None
    earlier = [point for point in arc.points if point.data.period < _SHORTER * last.data.period]
    if not stalls(arc) or not earlier or last.tangent[PERIOD] < _CLEAR_SHARE:
        return None
    for change in problem.changes:
        if change.kind != "hopf" and abs(change.u[-1] - last.u[-1]) < _STEPS_LEFT * abs(last.tangent[-1]):
            return change
    return _connection(problem, earlier[-1], last)


def stalls(arc: Arc) -> bool:
    """Whether an arc is lost where its cycles still change, but the parameter all but stands still."""
    return arc.end in ("limit", "stuck") and abs(arc.points[-1].tangent[-1]) < _STALLED


def is_explosion(one: CycleData, other: CycleData, distance: float) -> bool:
    """Whether two cycles, so far apart in the parameter's coordinate, are the two sides of a canard explosion.

    Beside a Hopf point the parameter all but stands still too, but there the cycles are all small.
    """
    small, large = sorted((one, other), key=lambda cycle: cycle.size)
    nested = ((large.low <= small.mean) & (small.mean <= large.high)).all()
    grown = (large.high - large.low > _GROWN * (small.high - small.low)).any()
    return bool(nested and grown and large.size > _LARGE and abs(distance) < _EXPLOSION)


def fades(problem: Cycles, arc: Arc) -> bool:
    """Whether the arc ends because a species vanishes from the whole cycle, which then lies on a smaller face."""
    field, high = problem.field, arc.points[-1].data.high
    return arc.end == "limit" and bool((problem.present & ~field.signed & (high < _FADED * field.scale)).any())


def falls_to_invasion(problem: Cycles, arc: Arc, invasions: np.ndarray) -> bool:
    """Whether an arc stalls at one of these coordinates while a species declines, as if it barely limited itself."""
    last, n = arc.points[-1], problem.field.size
    declines = (last.tangent[:n] < -_CLEAR_SHARE) & problem.present & ~problem.field.signed
    return stalls(arc) and bool(declines.any() and (np.abs(invasions - last.u[-1]) < _STALLED).any())


def _connection(problem: Cycles, earlier: Point, last: Point) -> CycleChange | None:
    """As the period grows, all the added time is spent at saddles. So the mean state over it must be a mix of them."""
    field, old, new = problem.field, earlier.data, last.data
    dwelling = (new.mean * new.period - old.mean * old.period) / (new.period - old.period)
    span = np.where(new.high > new.low, new.high - new.low, 1.0)
    times, start = Series(np.linspace(0, new.period, _SAMPLES)), field.whole(problem.start_at(last))
    orbit = for_one(_states_at, model_at(field, last.u[-1]), problem.settings, start, times)[:, field.kept]
    roots = [root for root in find_roots(field, last.u[None, -1:], _STARTS) if _may_be_saddle(field, root)]
    states = [field.decode(root.u[:-1], root.present) for root in roots]
    states = [x for x in states if (np.abs(orbit - x) < _NEAR * span).all(axis=1).any()]
    if not states:
        return None
    offsets = ((np.array(states) - dwelling) / span).T
    rows = np.vstack([offsets, np.full(len(states), _SUM_WEIGHT)])
    shares, misfit = nnls(rows, np.append(np.zeros(len(span)), _SUM_WEIGHT))
    if misfit > _NEAR:
        return None
    nearest = np.linalg.norm(offsets, axis=0)
    if nearest.min() < _NEAR:
        kind, saddle, note = "homoclinic", states[np.argmin(nearest)], "a cycle ends on this saddle"
    else:
        kind, saddle, note = (
            "heteroclinic",
            states[np.argmax(shares)],
            "a cycle ends on a loop through this saddle and others",
        )
    rates = field.accumulator_rates(saddle[None], field.parameters(last.u[None]))[0]
    return CycleChange(kind, last.u[-1], saddle, np.inf, note, rates)


def _states_at(model: Model, settings: Settings, start: Array, times: Array) -> Array:
    return follow(model, tuple(start), 0.0, times, settings)[0]


def _may_be_saddle(field: VectorField, root: Root) -> bool:
    values = all_eigenvalues(field, root.u, root.present)
    return values is None or bool(real_parts(values).min() <= 0 <= real_parts(values).max())
