"""Periodic orbits."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.analysis.cycles import large, shooting
from stoichjax.analysis.cycles.shooting import Linearized
from stoichjax.analysis.watched import of_one
from stoichjax.display.progress import showing
from stoichjax.display.results import cycle_sheet
from stoichjax.display.sheet import shown
from stoichjax.errors import InputError, NoAnswerError, listed
from stoichjax.models import schedule
from stoichjax.models.base import Model, Values, name_of
from stoichjax.models.forcing import check_forcing
from stoichjax.models.indices import joined
from stoichjax.models.inspect import row_of, start_of
from stoichjax.models.methods import is_large, split
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.structure import accumulators
from stoichjax.models.watching import LEVELS, watched_of
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import RUN_OUT, decode, encode
from stoichjax.solve.engines import for_one
from stoichjax.solve.options import Options, Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import irregular, member
from stoichjax.solve.settle.measure import Orbit, faded, vanished
from stoichjax.solve.settle.rounds import RTOL, settings_for
from stoichjax.solve.settle.stages import AttractorResult, as_settled, attractor_of, check_attractors
from stoichjax.solve.settle.watch import levels_over
from stoichjax.solve.simulate import simulate
from stoichjax.solve.stepper import loop

NEUTRAL = 1e-6  # a multiplier this near to the unit circle counts as on it
_MOST_PEAKS_TRIED = 8
_FADE = 20.0  # takes a fading species out of the others' way, and leaves the ratios of its stages above the floor
_MOTIONS = {
    irregular.CHAOS: "the orbit is chaotic",
    irregular.TORUS: "the orbit winds on a torus, and never repeats",
    irregular.HETEROCLINIC: "the orbit approaches a heteroclinic cycle, on which each round lasts longer than the last",
    irregular.GROWTH: "the orbit grows without bound",
}


@shown(cycle_sheet)
@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic orbit.

    Attributes:
        period: The least period.
        min, max, mean: Of each state, and then of each watched quantity, over a period. All are 0 for a species that
            dies out, and NaN for a state that keeps adding up.
        multipliers: The Floquet multipliers by falling size, with the trivial 1 of an autonomous model. For a
            model of over 24 elements, only the leading ones of the survivors.
        stable: Whether every other multiplier lies inside the unit circle. A neutral cycle is not stable.
        state: A point on the cycle, at which `orbit` starts. What only adds up counts from 0 there.
        rate: The mean gain per unit of time of each state that only adds up.
    """

    period: float
    min: dict[str, float]
    max: dict[str, float]
    mean: dict[str, float]
    multipliers: np.ndarray
    stable: bool
    state: dict[str, float]
    _source: tuple[Model, Options | None] = dataclasses.field(repr=False)
    rate: dict[str, float] = dataclasses.field(default_factory=dict)
    intervals: Any = None  # a table, if members were drawn

    @functools.cached_property
    def orbit(self) -> xr.Dataset:
        """One period, as `simulate` returns it."""
        model, options = self._source
        with float64():
            onset = float(schedule.onset(model, np.float64(0)))  # from where the events are those of the long run
        run = simulate(model, onset + self.period, t_start=onset, init=self.state, options=options)
        return run.assign_coords(t=run["t"].copy(data=run["t"].values - onset))


@float64()
@showing(None, "Finding the cycle")
def limit_cycle(
    model: Model,
    *,
    init: Mapping[str, float] | None = None,
    unstable: bool = False,
    watch: str | Sequence[str] | None = None,
    options: Options | None = None,
) -> Cycle:
    """The cycle that the orbit from the start settles on, solved by shooting.

    With `unstable`, nothing settles: shooting begins at the start, and finds a cycle near it whatever its stability.
    `watch` names derived quantities whose extremes and means to add, besides those that the model watches.

    Raises:
        NoAnswerError: There is no such cycle, or the solve did not converge.
    """
    start, watched = start_of(model, init), watched_of(model, watch)
    warn_if_noisy(model, "A cycle")
    solve = _as_settled if is_large(model) else _by_shooting
    orbit, quantities, others, settings, totalled = solve(model, start, options, unstable)
    check_attractors(model, settings, row_of(model, start)[None])
    adds_up, n = accumulators(model), len(start)
    levels = quantities[1 : 1 + 3 * n].reshape(3, n)
    values = np.where(adds_up & ~totalled, np.nan, np.where(orbit.gone & ~adds_up, 0.0, levels))
    low, high, mean = (dict(zip(model.states, row)) for row in values.tolist())
    rate = dict(zip(itertools.compress(model.states, adds_up), quantities[1 + 3 * n :].tolist()))
    every = others if settings.forced else np.insert(others, np.sum(np.abs(others) > 1), 1.0)
    state = dict(zip(model.states, state_at(model, orbit.z, orbit.logged, orbit.gone)))
    if watched:
        lap = float(orbit.peaks * schedule.period_of(model) if settings.forced else quantities[0])
        point = vanished(model, orbit)
        own = row_of(model, start), point.z, point.logged, lap
        found = for_one(levels_over, model, dataclasses.replace(as_settled(model, settings), watched=watched), *own)
        for kind, table in zip(LEVELS, (low, high, mean)):
            table |= of_one(model, watched, found, kind)
    stable = bool(np.all(np.abs(others) < 1 - NEUTRAL))
    return Cycle(float(quantities[0]), low, high, mean, every, stable, state, (model, options), rate)


def state_at(model: Model, z: Any, logged: Any, gone: Any) -> list[float]:
    return np.where(gone, 0.0, np.array(joined(decode(model, split(model, z), split(model, logged))))).tolist()


def shooting_settings(model: Model, start: Values, options: Options | None) -> Settings:
    settings = settings_for(model, start, options, large.RTOL if is_large(model) else shooting.RTOL)
    check_forcing(model)
    if settings.forced and np.isnan(np.asarray(schedule.period_of(model))):
        raise InputError(
            f"The events and forcings of {name_of(model)} have no common period, so it has no cycle. "
            "Round their periods so that they have one, or use simulate."
        )
    return settings


def settled(model: Model, start: Values, options: Options | None) -> tuple[AttractorResult, Settings]:
    """Where the start leads, and the settings for shooting there. It is an equilibrium or a cycle."""
    fine = shooting_settings(model, start, options)
    # Settling only has to reach Newton's basin, so it keeps the tolerance of a sweep.
    result, used = attractor_of(model, start, dataclasses.replace(fine, rtol=max(fine.rtol, RTOL)))
    if int(result.reason) in _MOTIONS:
        raise NoAnswerError(
            f"No cycle or equilibrium was found within max_steps: {_MOTIONS[int(result.reason)]}. "
            "A sweep estimates its extremes and means."
        )
    if result.reason == irregular.SLIDING:
        raise NoAnswerError(
            "The orbit comes to slide along a switch: the rates on both sides lead onto it. "
            "Replace the switch by a steep smooth function, such as tanh."
        )
    if result.settled.outcome == member.UNRESOLVED:
        raise NoAnswerError(
            f"No cycle or equilibrium was found: the orbit had not settled after {fine.max_steps:,} steps. "
            "Raise max_steps (--max-steps)."
        )
    if result.settled.outcome not in (member.CYCLE, member.EQUILIBRIUM):
        raise NoAnswerError(
            "The solver gave up: the orbit blows up or leaves the model's domain. "
            "Try another start (--init) or solver (--solver)."
        )
    return result, dataclasses.replace(used, rtol=fine.rtol)


def _by_shooting(model: Model, start: Values, options: Options | None, unstable: bool) -> Any:
    """The orbit, its quantities and multipliers, the settings, and the states that have stopped adding up."""
    orbit, lap, settings, totalled = _solve(model, start, options, unstable)
    return orbit, lap.quantities, shooting.multipliers(model, settings, orbit, lap), settings, totalled


def _as_settled(model: Model, start: Values, options: Options | None, unstable: bool) -> Any:
    """The same for a large model."""
    large.refuse_unstable(unstable)
    found, settings = settled(model, start, options)
    orbit = found.settled.orbit
    if found.outcome == member.EQUILIBRIUM:
        raise no_cycle(model, orbit, settings)
    parts = [found.period], found.low[: len(start)], found.high, found.mean, found.rates[accumulators(model)]
    multipliers = large.leading_multipliers(model, settings, row_of(model, start), faded(model, orbit, _FADE))
    return orbit, np.concatenate(parts), multipliers, settings, found.totalled


def _solve(
    model: Model, start: Values, options: Options | None, unstable: bool
) -> tuple[Orbit, Linearized, Settings, np.ndarray]:
    """The cycle as a converged fixed point of the return map, and the states that have stopped adding up."""
    if unstable:
        settings = shooting_settings(model, start, options)
        return *shoot_from(model, start, settings), settings, np.zeros(len(start), bool)
    result, settings = settled(model, start, options)
    if result.settled.outcome == member.EQUILIBRIUM:
        raise no_cycle(model, result.settled.orbit, settings)
    orbit, lap = polish(model, result, settings)
    require_motion(model, orbit, lap, settings)
    return orbit, lap, settings, result.totalled


def require_motion(model: Model, orbit: Orbit, lap: Linearized, settings: Settings) -> None:
    """A forced model has laps even at rest."""
    if shooting.scales(orbit, lap)[1] < precision_of(orbit.z).still:
        raise no_cycle(model, orbit, settings)


def polish(model: Model, found: AttractorResult, settings: Settings) -> tuple[Orbit, Linearized]:
    """Shoot for the cycle that a member has settled on. The lap's period is the least one."""
    solved = shooting.shoot(model, faded(model, found.settled.orbit, _FADE), settings)
    if solved is None:
        raise NoAnswerError(
            "Shooting did not converge on the cycle; it may be about to vanish. "
            "Change rtol (--rtol), or raise max_steps (--max-steps)."
        )
    orbit, lap = solved
    share = np.where(np.arange(len(lap.quantities)) == 0, 1 / found.repeats, 1)
    return orbit, lap._replace(quantities=lap.quantities * share, d_quantities=lap.d_quantities * share[:, None])


def _lap(model: Model, orbit: Orbit, settings: Settings) -> Linearized:
    return shooting.linearized(model, orbit, settings, settings.rtol)


def shoot_from(model: Model, start: Values, settings: Settings) -> tuple[Orbit, Linearized]:
    z, logged = (np.array(part) for part in encode(model, tuple(map(np.float64, start)), settings.zeros))
    adds_up = accumulators(model)
    first = Orbit(z, logged, np.int32(member.section_of(model)), np.int32(1), adds_up, np.int32(loop.FALLING))
    reached = _lap(model, first, settings)
    absent = adds_up | np.where(logged, z < RUN_OUT / 2, z == 0) & (reached.end == z)
    if np.isfinite(reached.gap):
        for peaks in range(1, _MOST_PEAKS_TRIED + 1):
            peak = z if settings.forced else reached.end
            orbit = first._replace(z=peak, peaks=np.int32(peaks), gone=absent, phase=np.int32(loop.LEAVING))
            if solved := shooting.shoot(model, orbit, settings):
                return solved
    raise NoAnswerError("Shooting found no cycle near the start. Give a start nearer to one (init, --init).")


def no_cycle(model: Model, point: Orbit, settings: Settings) -> NoAnswerError:
    state = zip(model.states, state_at(model, point.z, point.logged, point.gone), accumulators(model))
    where = listed([f"{name} = {value:.6g}" for name, value, adds_up in state if not adds_up], 24)
    return NoAnswerError(
        f"There is no cycle from this start: the orbit settles at the equilibrium {where}. "
        "Another start (init, --init) may reach one, and unstable (--unstable) looks for one near the start."
    )
