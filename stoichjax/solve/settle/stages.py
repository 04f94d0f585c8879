"""What becomes of members, in stages. Each stage is a program of its own, which only the members in need run.

1. They search for an attractor, and give up early if they seem to wander.
2. Those that gave up are observed in a plain run. That names their motion, or sends them back to search from its end.
3. Those whose end depends on the way there are followed again from their start.
4. Each equilibrium and cycle is audited. A member that fails, or is still open, falls back on a plain run to its end.

The search needs the whole Jacobian, so a large model has only the plain runs.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Values, state_variables
from stoichjax.models.forcing import is_inert
from stoichjax.models.inspect import row_of, unpack
from stoichjax.models.methods import is_large
from stoichjax.models.structure import accumulators
from stoichjax.models.watching import classified_by
from stoichjax.solve import resolution
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import path
from stoichjax.solve.settle.audit import audit_row, growth_on, invades_row, rare_states
from stoichjax.solve.settle.irregular import BUDGET, CHAOS, SLIDING, TORUS, Observation, observe_row
from stoichjax.solve.settle.large import has_returned, kicked
from stoichjax.solve.settle.measure import Orbit, Settled, faded, measure, rates_at_rest, vanished
from stoichjax.solve.settle.member import (
    CYCLE,
    EQUILIBRIUM,
    INFEASIBLE,
    RUNNING,
    SURVEYS,
    UNRESOLVED,
    Attempt,
    is_possible,
    logged_of,
    section_of,
)
from stoichjax.solve.settle.rounds import RTOL, settle_row

NO_REASON = -1
_PATH_RTOL = 1e-2  # of the search's: on a continuum no error dies away
_WEAK_CHAOS = 1.0  # a lower stretch from peak to peak may be the solver's own doing
_TIGHTER, _LONGER = 1e-3, 4  # the tolerance and the budget of the run that such chaos must survive
_BRIEF = 1500  # the budget of a large model's first plain run
_LONGEST = 8  # budgets, for the last plain run of a forced member
_AUDITED = ("period", "repeats", "low", "high", "mean")  # the fields of a result that the audit gives

# (model, settings, rows, attempts) -> what `settle_row` gives for each
Settler = Callable[[Model, Settings, np.ndarray, Attempt], Settled]


class AttractorResult(NamedTuple):
    """What has become of each member, as NumPy arrays. A number that a member does not have is NaN.

    The extremes and means are the audit's, or estimates for a motion that has a name.
    """

    settled: Settled
    reason: np.ndarray  # why it is unresolved
    period: np.ndarray  # the least
    repeats: np.ndarray  # how many such periods one lap of `settled.orbit` has
    low: np.ndarray  # of each state, and then of each watched quantity
    high: np.ndarray
    mean: np.ndarray
    rates: np.ndarray  # of the states that only add up
    totalled: np.ndarray  # which of those have stopped, and hold their totals in `settled.orbit`

    @property
    def outcome(self) -> np.ndarray:
        """As it is reported. A forced model has laps even at rest, so for `settled` it is always on a cycle."""
        return np.where((self.settled.outcome == CYCLE) & np.isnan(self.period), EQUILIBRIUM, self.settled.outcome)


def attractor_of(model: Model, start: Values, settings: Settings) -> tuple[AttractorResult, Settings]:
    """What becomes of one member, and the settings that it ended with, which may differ."""
    rows = row_of(model, start)[None]
    found = attractors(Engine(lanes=1), model, settings, rows)
    for _, others in retries(model, settings, rows, found):
        return attractor_of(model, start, others)
    return take(found, 0), settings


def attractors(
    engine: Engine, model: Model, settings: Settings, rows: np.ndarray, settler: Settler | None = None
) -> AttractorResult:
    """What becomes of each row. See `retries` for those that need other settings."""
    if is_large(model):
        return _PlainStages(engine, model, settings, rows).result
    stages = _Stages(engine, model, settings, rows, settler or functools.partial(engine.map, settle_row))
    stages.search_again()
    stages.confirm(np.flatnonzero(~stages.confirmed))
    stages.close()
    return stages.result


def check_attractors(model: Model, settings: Settings, rows: np.ndarray) -> None:
    """Warn if a water column's grid is too coarse for the attractors of these members."""

    def run(model: Model, settings: Settings, rows: np.ndarray) -> resolution.Compared:
        found = attractors(Engine(), model, settings, rows)
        ends = np.cumsum([0, *(each.size for each in state_variables(model))])[:-1]
        verdicts = np.column_stack([found.outcome, np.logical_and.reduceat(found.settled.orbit.gone, ends, axis=1)])
        decline, is_settled = np.zeros(len(rows)), has_settled(found.outcome)
        if (lost := is_settled & (found.settled.orbit.gone & ~accumulators(model)).any(axis=1)).any():
            decline[lost] = Engine().map(_decline, model, settings, *take((rows, found.settled, found.period), lost))
        return resolution.Compared(np.where(is_settled[:, None], found.mean, 0), verdicts, decline)

    resolution.check(run, model, dataclasses.replace(settings, rtol=max(settings.rtol, RTOL)), rows)


def retries(
    model: Model, settings: Settings, rows: np.ndarray, result: AttractorResult
) -> Iterator[tuple[np.ndarray, Settings]]:
    """The members that must start again, with the settings that they need."""
    if (stiff := result.outcome == RUNNING).any():
        yield stiff, settings.handed_over()
    # The model's own cycle does not lock to a forcing that has no strength, and would pass for a torus.
    if settings.forced and (unlocked := np.isin(result.reason, (TORUS, BUDGET))).any():
        unlocked[unlocked] = Engine(lanes=1).map(_is_unforced, model, settings, rows[unlocked])
        if unlocked.any():
            yield unlocked, dataclasses.replace(settings, forced=False)


def as_settled(model: Model, settings: Settings) -> Settings:
    """The settings for going on from an attractor. Unless told otherwise, a large model takes the stiff solver."""
    return settings.stiffened() if is_large(model) and settings.may_stiffen else settings


def path_settings(settings: Settings, outcome: int, rtol: float) -> Settings:
    """The settings for following an orbit all the way to an attractor of this kind."""
    settings = dataclasses.replace(settings, rtol=rtol, atol=min(settings.atol, 1e-6 * rtol))
    return settings.stiffened() if outcome == EQUILIBRIUM else settings


def take(arrays: Any, which: Any) -> Any:
    return jax.tree.map(lambda values: values[which], arrays)


def put(arrays: Any, which: Any, new: Any) -> None:
    for values, part in zip(jax.tree.leaves(arrays), jax.tree.leaves(new), strict=True):
        values[which] = part


class _Stages:
    """The members after their first search, and the later stages, each of which changes `result`."""

    def __init__(self, engine: Engine, model: Model, settings: Settings, rows: np.ndarray, settler: Settler) -> None:
        self.engine, self.model, self.settings, self.rows, self.settler = engine, model, settings, rows, settler
        count, n, zeros = len(rows), len(model.states), np.zeros(len(rows), np.int32)
        reached = settler(model, settings, rows, Attempt(zeros + SURVEYS[0], zeros > 0, rows[:, -n:], zeros, zeros))
        self.settled: Settled = _writable(reached)
        self.adds_up = accumulators(model)
        self.path_rtol = max(_PATH_RTOL * settings.rtol, precision_of(rows).tightest)
        self.confirmed = np.zeros(count, bool)
        if self.adds_up.any() or not has_settled(self.settled.outcome).any():
            shapes = (count, count, (count, n + len(classified_by(model))), (count, n), (count, n))
            numbers = [np.empty(shape, np.int32 if k == 1 else rows.dtype) for k, shape in enumerate(shapes)]
        else:
            numbers = self._audit_in_place(reached)
        rates, totalled = np.full((count, n), np.nan, rows.dtype), np.zeros((count, n), bool)
        period, repeats, low, high, mean = numbers
        reason = np.full(count, NO_REASON, np.int8)
        self.result = AttractorResult(self.settled, reason, period, repeats, low, high, mean, rates, totalled)
        self._blank(np.flatnonzero(~self.confirmed))

    def _audit_in_place(self, reached: Settled) -> list[np.ndarray]:
        """Audit all members where the search has left them. Most pass at once, and cost the host nothing more."""
        found, settled = (
            _writable(self.engine.map(audit_row, self.model, self.settings, self.rows, reached)),
            self.settled,
        )
        self.confirmed = found.holds & ~found.may_invade & ~(settled.neutral & ~settled.conserved)
        rest = np.flatnonzero(~self.confirmed)
        found.gone[rest], found.peaks[rest] = settled.orbit.gone[rest], settled.orbit.peaks[rest]
        self.settled = settled._replace(orbit=settled.orbit._replace(gone=found.gone, peaks=found.peaks))
        return [getattr(found, name) for name in _AUDITED]

    def _blank(self, which: np.ndarray) -> None:
        for name in _AUDITED:
            getattr(self.result, name)[which] = 1 if name == "repeats" else np.nan

    def search_again(self) -> None:
        """Observe the members that gave up early. Those that may yet settle search again from where that ended."""
        for surveys in SURVEYS[1:]:
            which = np.flatnonzero(self._open() & (self.settled.steps < self.settings.max_steps))
            if len(which):
                seen = self._observe(which, last_try=False)
                which, orbit = take((which, seen.orbit), seen.reason == BUDGET)
            if len(which):
                put(self.settled, which, self._search_from(which, orbit, surveys))

    def confirm(self, which: np.ndarray) -> None:
        """Audit the verdicts on these members. One that fails is run plainly, with no trust in who died out."""
        for outcome in (EQUILIBRIUM, CYCLE):
            self._follow_paths(which[self.settled.outcome[which] == outcome], outcome)
        claimed = self.settled.outcome[which]
        self._audit(which[has_settled(claimed)])
        for outcome in (EQUILIBRIUM, CYCLE):
            failed = which[(claimed == outcome) & (self.settled.outcome[which] == UNRESOLVED)]
            self._fall_back(failed, outcome, take(self.settled.orbit, failed))

    def close(self) -> None:
        """Give each open member a last chance, and then its reason."""
        if len(which := np.flatnonzero(self._open())):
            seen = self._observe(which, last_try=True)
            # A forced model's own oscillation may take hundreds of laps, and so show itself only in a longer run.
            if self.settings.forced and (brief := seen.reason == BUDGET).any():
                put(seen, brief, self._observe(which[brief], last_try=True, budgets=_LONGEST))
            # A cycle of many peaks that attracts only weakly looks like a torus.
            if (returned := seen.returned & np.isin(seen.reason, (BUDGET, TORUS))).any():
                found = self._search_from(which[returned], take(seen.orbit, returned), SURVEYS[1])
                cycles, found = take((which[returned], found), found.outcome == CYCLE)
                put(self.settled, cycles, found)
                self.confirm(cycles)
                self.result.reason[self.settled.outcome == CYCLE] = NO_REASON
            for outcome, likely in ((EQUILIBRIUM, seen.resting), (CYCLE, ~seen.resting & seen.returned)):
                chosen, orbit = take((which, seen.orbit), likely & self._open()[which])
                self._fall_back(chosen, outcome, orbit)
        self.result.reason[self._open()] = BUDGET
        self.result.reason[(self.settled.outcome == UNRESOLVED) & self.settled.sliding] = SLIDING

    def _search_from(self, which: np.ndarray, orbit: Orbit, surveys: int) -> Settled:
        resumes = ~self.settled.conserved[which]  # the plain run's errors would stay in an invariant
        attempts = Attempt(np.full(len(which), surveys, np.int32), resumes, orbit.z, orbit.section, orbit.peaks)
        return _writable(self.settler(self.model, self.settings, self.rows[which], attempts))

    def _follow_paths(self, which: np.ndarray, outcome: int) -> None:
        """Follow the members that are on a continuum, and those in which a state has stopped adding up."""
        stopped = self._note_rates(which, outcome)
        # A member that has taken no leaps, and short steps, has kept to its own path.
        drifted = self.settled.neutral[which] & ~self.settled.conserved[which]
        which, stopped, drifted = take((which, stopped, drifted), drifted | stopped.any(axis=1))
        converged = self._follow(which, outcome, take(self.settled.orbit, which), stopped)
        if outcome == CYCLE:  # leaps can carry a growing state to where one lap's gain is lost in its size
            self.settled.outcome[which[drifted & ~converged]] = UNRESOLVED

    def _open(self) -> np.ndarray:
        return (self.settled.outcome == UNRESOLVED) & (self.result.reason == NO_REASON) & ~self.settled.sliding

    def _each(self, function: Callable[..., Any], which: np.ndarray, *more: Any) -> Any:
        return self.engine.map(function, self.model, self.settings, *take((self.rows, self.settled), which), *more)

    def _observe(self, which: np.ndarray, last_try: bool, budgets: int = 1) -> Observation:
        """Run plainly, and keep what was seen of the motions that now have a name."""

        def observed(which: np.ndarray, rtol: float, budgets: int) -> Observation:
            members, steps = take((self.rows, self.settled), which), min(budgets * self.settings.max_steps, 10**9)
            settings = dataclasses.replace(self.settings, rtol=rtol, max_steps=steps)
            return self.engine.map(observe_row, self.model, settings, *members, shared=(np.bool_(last_try),))

        seen, result = _writable(observed(which, self.settings.rtol, budgets)), self.result
        if (weak := (seen.reason == CHAOS) & (seen.stretch < _WEAK_CHAOS)).any():
            rtol = max(_TIGHTER * self.settings.rtol, precision_of(self.rows).tightest / 10)
            put(seen, weak, observed(which[weak], rtol, _LONGER * budgets))
        named, motion = take((which, seen), seen.reason != BUDGET)
        result.reason[named], result.rates[named] = motion.reason, motion.rate
        result.low[named, : len(self.model.states)] = motion.low
        result.high[named], result.mean[named] = motion.high, motion.mean
        put(self.settled.orbit, named, motion.orbit._replace(peaks=0))
        return seen

    def _note_rates(self, which: np.ndarray, outcome: int) -> np.ndarray:
        """Find the rates of what only adds up, and say which of those states have stopped."""
        if self.adds_up.any() and len(which):
            self.result.rates[which] = self._each(_rates_at_rest if outcome == EQUILIBRIUM else _rates_on_cycle, which)
        return self.adds_up & (self.result.rates[which] == 0)

    def _follow(self, which: np.ndarray, outcome: int, near: Orbit, stopped: np.ndarray) -> np.ndarray:
        """Run from the start with no leaps, to an attractor of this kind. Says which members reached one."""
        if not len(which):
            return which >= 0
        found = self._path(which, outcome, path.Request(near, self.adds_up & ~stopped, None, which >= 0))
        put(self.settled.orbit, which[found.converged], take(found.orbit, found.converged))
        self.result.totalled[which] = stopped & found.converged[:, None]
        return np.asarray(found.converged)

    def _path(self, which: np.ndarray, outcome: int, request: path.Request) -> path.Path:
        follow = path.to_equilibrium if outcome == EQUILIBRIUM else path.to_cycle
        settings = path_settings(self.settings, outcome, self.path_rtol)
        return self.engine.map(follow, self.model, settings, self.rows[which], request)

    def _fall_back(self, which: np.ndarray, outcome: int, near: Orbit) -> None:
        """A plain run to the end, which is reported only if it settles and passes the audit."""
        near = near._replace(gone=np.broadcast_to(self.adds_up, near.gone.shape))
        which = which[self._follow(which, outcome, near, np.zeros_like(near.gone))]
        self.settled.outcome[which], self.settled.tolerance[which] = outcome, self.path_rtol
        stopped = self._note_rates(which, outcome)
        totalling, stopped = take((which, stopped), stopped.any(axis=1))
        self._follow(totalling, outcome, take(self.settled.orbit, totalling), stopped)
        self._audit(which)

    def _audit(self, which: np.ndarray) -> None:
        """Keep the audit's numbers for the members that pass. The others are unresolved."""
        if not len(which):
            return
        which, result = which[np.argsort(self.settled.outcome[which], kind="stable")], self.result  # lanes wait
        found = self._each(audit_row, which)
        passed = np.array(found.holds)
        self.settled.orbit.gone[which[passed]] = found.gone[passed]
        self.settled.orbit.peaks[which[passed]] = found.peaks[passed]
        if (asked := passed & found.may_invade).any():
            passed[asked] = ~self._each(invades_row, which[asked], found.period[asked])
        self.settled.outcome[which[~passed]] = UNRESOLVED
        for name in _AUDITED:
            getattr(result, name)[which[passed]] = getattr(found, name)[passed]


class _PlainStages(_Stages):
    """The stages of a large model. Each verdict is the end of a plain run, which a second reaches after a kick."""

    def __init__(self, engine: Engine, model: Model, settings: Settings, rows: np.ndarray) -> None:
        settings = as_settled(model, settings)
        super().__init__(engine, model, settings, rows, _unsettled)
        self.path_rtol = settings.rtol
        everyone = np.flatnonzero(engine.map(_is_possible, model, settings, rows))
        self.settled.outcome[everyone] = UNRESOLVED
        self.settings = dataclasses.replace(settings, max_steps=min(settings.max_steps, _BRIEF))
        self._fall_back(everyone, CYCLE if settings.forced else EQUILIBRIUM, take(self.settled.orbit, everyone))
        self.settings = settings
        if len(which := np.flatnonzero(self._open())):
            seen = self._observe(which, last_try=False)
            for outcome, likely in ((CYCLE, seen.returned & ~seen.resting), (EQUILIBRIUM, not settings.forced)):
                chosen, orbit = take((which, seen.orbit), likely & self._open()[which])
                self._fall_back(chosen, outcome, orbit)
        if len(which := np.flatnonzero(self._open())):
            self._observe(which, last_try=True)
        self.result.reason[self._open()] = BUDGET

    def _path(self, which: np.ndarray, outcome: int, request: path.Request) -> path.Path:
        found = _writable(super()._path(which, outcome, request._replace(resumes=which < 0)))
        self.settled.orbit.section[which] = found.orbit.section
        if (ended := np.flatnonzero(found.converged)).size:
            first, again = take((found, request), ended)
            after_kick = super()._path(
                which[ended], outcome, again._replace(orbit=kicked(first.orbit), resumes=ended >= 0)
            )
            found.converged[ended] = has_returned(self.model, first, after_kick)
        return found


def _unsettled(model: Model, settings: Settings, rows: np.ndarray, _: Attempt) -> Settled:
    """Members that have not run."""
    count, n = len(rows), len(model.states)
    z, none, no = np.zeros((count, n), rows.dtype), np.zeros(count, np.int32), np.zeros((count, n), bool)
    orbit = Orbit(z, no, none + section_of(model), none + 1, no | accumulators(model), none, z, no)
    return Settled(*jax.tree.map(np.copy, (none + INFEASIBLE, orbit, z[:, 0], no[:, 0], no[:, 0], none, no[:, 0])))


def _decline(model: Model, settings: Settings, row: Array, reached: Settled, period: Array) -> Array:
    return growth_on(unpack(model, row)[0], settings, reached, period, rare_states(model, reached.orbit))[0]


def _is_possible(model: Model, settings: Settings, row: Array) -> Array:
    return is_possible(*unpack(model, row), settings)


def has_settled(outcome: Any) -> np.ndarray:
    return (outcome == EQUILIBRIUM) | (outcome == CYCLE)


def _writable(arrays: Any) -> Any:
    """As NumPy arrays on the host, copied only if they must be."""
    return jax.tree.map(lambda leaf: np.require(np.asarray(leaf), requirements="W"), arrays)


def _is_unforced(model: Model, settings: Settings, row: Array) -> Array:
    return is_inert(*unpack(model, row))


def _rates_at_rest(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    point = vanished(model, reached.orbit)
    return rates_at_rest(unpack(model, row)[0], point.z, logged_of(model, point.logged, settings))


def _rates_on_cycle(model: Model, settings: Settings, row: Array, reached: Settled) -> Array:
    lap = measure(unpack(model, row)[0], faded(model, reached.orbit), settings, reached.tolerance)
    return jnp.where(lap.gap <= precision_of(row).closure, lap.rate, jnp.nan)
