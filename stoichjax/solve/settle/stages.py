"""What becomes of members, in stages. Each stage is a program of its own, which only the members in need run.

1. They try to settle, and give up early if they seem to wander.
2. Those that gave up are run plainly. That names their motion, or sends them back to settle from where it ended.
3. Those whose end depends on the way there are followed again from their start.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.models.inspect import row_of, unpack
from stoichjax.models.structure import accumulators
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import path
from stoichjax.solve.settle.irregular import BUDGET, SLIDING, Irregular, observe_row
from stoichjax.solve.settle.measure import Settled, faded, measure, rates_at_rest, vanished
from stoichjax.solve.settle.member import (
    CYCLE,
    EQUILIBRIUM,
    RUNNING,
    SURVEYS,
    UNRESOLVED,
    Attempt,
    logged_of,
)
from stoichjax.solve.settle.rounds import settle_row

NO_REASON = -1
_PATH_RTOL = 1e-2  # of settling's: on a continuum no error dies away

# (model, settings, rows, attempts) -> what `settle_row` gives for each
Settler = Callable[[Model, Settings, np.ndarray, Attempt], Settled]


class AttractorResult(NamedTuple):
    """What has become of each member, as NumPy arrays."""

    settled: Settled
    reason: Any  # why it is unresolved
    estimates: Any  # (3, states): the least, greatest and mean of a motion that has a name
    rates: Any  # of the states that only add up
    totalled: Any  # which of those have stopped, and hold their totals in `settled.orbit`


def attractor_of(model: Model, start: Values, settings: Settings) -> tuple[AttractorResult, Settings]:
    """The fate of one member, and the settings that it ended with, which may be stiff."""
    fate = take(fates(Engine(lanes=1), model, settings, row_of(model, start)[None]), 0)
    return attractor_of(model, start, settings.stiffened()) if fate.settled.outcome == RUNNING else (fate, settings)


def fates(
    engine: Engine, model: Model, settings: Settings, rows: np.ndarray, settler: Settler | None = None
) -> AttractorResult:
    """The fate of each row. One that is still RUNNING needs the stiff solver."""
    settler = settler or functools.partial(engine.map, settle_row)
    count, n = len(rows), len(model.states)
    zeros = np.zeros(count, np.int32)
    attempts = Attempt(zeros + SURVEYS[0], zeros > 0, rows[:, -n:], zeros, zeros)
    fate = AttractorResult(
        jax.tree.map(np.array, settler(model, settings, rows, attempts)),
        np.full(count, NO_REASON, np.int8),
        np.full((count, 3, n), np.nan, rows.dtype),
        np.full((count, n), np.nan, rows.dtype),
        np.zeros((count, n), bool),
    )
    settled = fate.settled

    def observe(which: np.ndarray, last_try: bool) -> Irregular:
        seen = engine.map(observe_row, model, settings, *take((rows, settled), which), shared=(np.bool_(last_try),))
        _record(fate, which, seen)
        return seen

    for surveys in SURVEYS[1:]:
        which = np.flatnonzero(_is_open(fate) & (settled.steps < settings.max_steps))
        if len(which):
            seen = observe(which, last_try=False)
            which, orbit = take((which, seen.orbit), seen.reason == BUDGET)
        if len(which):
            # The plain run's errors would stay in a conserved total.
            attempts = Attempt(zeros[which] + surveys, ~settled.conserved[which], orbit.z, orbit.section, orbit.peaks)
            put(settled, which, settler(model, settings, rows[which], attempts))
    _follow_paths(engine, model, settings, rows, fate)
    if len(which := np.flatnonzero(_is_open(fate))):
        fate.reason[which] = observe(which, last_try=True).reason
    fate.reason[(settled.outcome == UNRESOLVED) & settled.sliding] = SLIDING
    return fate


def path_settings(settings: Settings, outcome: int, rtol: float) -> Settings:
    """The settings for following an orbit all the way to an attractor of this kind."""
    settings = dataclasses.replace(settings, rtol=rtol, atol=min(settings.atol, 1e-6 * rtol))
    return settings.stiffened() if outcome == EQUILIBRIUM else settings


def take(arrays: Any, which: Any) -> Any:
    return jax.tree.map(lambda values: values[which], arrays)


def put(arrays: Any, which: Any, new: Any) -> None:
    for values, part in zip(jax.tree.leaves(arrays), jax.tree.leaves(new), strict=True):
        values[which] = part


def _is_open(fate: AttractorResult) -> np.ndarray:
    return (fate.settled.outcome == UNRESOLVED) & (fate.reason == NO_REASON) & ~fate.settled.sliding


def _record(fate: AttractorResult, which: np.ndarray, seen: Irregular) -> None:
    """Keep what was seen of the motions that now have a name."""
    which, seen = take((which, seen), seen.reason != BUDGET)
    fate.reason[which], fate.rates[which] = seen.reason, seen.rate
    fate.estimates[which] = np.stack([seen.low, seen.high, seen.mean], axis=1)
    put(fate.settled.orbit, which, seen.orbit._replace(peaks=0))


def _follow_paths(engine: Engine, model: Model, settings: Settings, rows: np.ndarray, fate: AttractorResult) -> None:
    """Find the rates of what only adds up. Follow the members in which it stops, and those on a continuum."""
    settled, adds_up = fate.settled, accumulators(model)
    rtol = max(_PATH_RTOL * settings.rtol, precision_of(rows).tightest)
    for outcome, rates, follow in ((EQUILIBRIUM, _rates_at_rest, path.to_equilibrium), (CYCLE, _rates, path.to_cycle)):
        which = np.flatnonzero(settled.outcome == outcome)
        if adds_up.any() and len(which):
            fate.rates[which] = engine.map(rates, model, settings, *take((rows, settled), which))
        stopped = adds_up & (fate.rates[which] == 0)
        # A member that conserves something has taken no leaps, and short steps.
        astray = settled.neutral[which] & ~settled.conserved[which]
        which, stopped, astray = take((which, stopped, astray), astray | stopped.any(axis=1))
        if not len(which):
            continue
        request = path.Request(take(settled.orbit, which), adds_up & ~stopped, None, which >= 0)
        found = engine.map(follow, model, path_settings(settings, outcome, rtol), rows[which], request)
        put(settled.orbit, which[found.converged], take(found.orbit, found.converged))
        fate.totalled[which] = stopped & found.converged[:, None]
        if outcome == CYCLE:  # leaps can carry a growing state to where one lap's gain is lost in its size
            settled.outcome[which[astray & ~found.converged]] = UNRESOLVED


def _rates_at_rest(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    point = vanished(model, reached.orbit, settings)
    return rates_at_rest(unpack(model, row)[0], point.z, logged_of(model, point.logged, settings))


def _rates(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    lap = measure(unpack(model, row)[0], faded(model, reached.orbit, settings), settings, reached.tolerance)
    return jnp.where(lap.gap <= precision_of(row).closure, lap.rate, jnp.nan)
