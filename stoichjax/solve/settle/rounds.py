"""Settling on an attractor, a bounded round at a time.

A member runs from peak to peak of one state, carrying the derivative of that return map. After each lap it leaps
ahead along the linearized map, and the next lap checks the leap: one that the map does not bear out is taken back.
It ends on a cycle when a stable fixed point is proven near, and on an equilibrium when one has captured it.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Values, events_of
from stoichjax.models.forcing import is_autonomous, require_period
from stoichjax.models.inspect import unpack
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.solve.coordinates import RUN_OUT, decode, either, has_zeros
from stoichjax.solve.linear import choose, decided, push_forward
from stoichjax.solve.options import STIFF_SOLVER, Options, Settings, methods_of, resolve
from stoichjax.solve.packing import statewise
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.capture import Capture, capture
from stoichjax.solve.settle.judge import LapVerdict, judge_lap, noting_nearest
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.measure import Settled, settled_of
from stoichjax.solve.settle.member import (
    CYCLE,
    EQUILIBRIUM,
    FAILED,
    NEAR_ZERO,
    RUNNING,
    SURVEYS,
    UNRESOLVED,
    Attempt,
    LapPlan,
    Member,
    Progress,
    Units,
    begin,
    carries_slope,
    forced_until,
    fresh_lap,
    goal_of,
    logged_of,
)
from stoichjax.solve.settle.totals import Totals
from stoichjax.solve.stepper import loop

RTOL, MAX_STEPS = 1e-7, 100_000
_ROUND = 48  # steps
_MOST_DRIFT = 1e-3  # of a conserved sum, that the solver's error may explain
_OVERDUE = 4  # times the last period; a lap that lasts longer after a leap has been thrown off the cycle
_SURVEYS_IF_SLOW = 3  # more, for a member that nearly returns, which leaps serve better than a plain run
_ABYSS = 1000.0  # a species whose logarithm comes back by so much may be on a heteroclinic cycle


def settings_for(model: Model, start: Values | None, options: Options | None, rtol: float = RTOL) -> Settings:
    """The settings for settling `model` from `start`, which holds numbers or NumPy arrays, or is None if traced."""
    forced = not is_autonomous(model)
    if forced:
        require_period(model)
    settings = resolve(options, model, rtol=rtol, max_steps=MAX_STEPS)
    # With events, a zero is carried as a density that has run out.
    zeros = not events_of(model) and (start is None or has_zeros(model, start))
    return dataclasses.replace(settings, forced=forced, zeros=zeros)


def settle_row(model: Model, settings: Settings, row: Array, attempt: Attempt) -> Settled:
    model, start = unpack(model, row)
    return settled_of(settle(model, begin(model, start, settings, attempt), settings))


def settle(model: Model, member: Member, settings: Settings) -> Member:
    """Advance until there is an outcome or, if the settings allow it, until the stiff solver should take over."""
    return jax.lax.while_loop(lambda m: goes_on(m, settings), lambda m: advance(model, m, settings), member)


def goes_on(member: Member, settings: Settings) -> Array:
    stiff = settings.may_stiffen and member.progress.integrator.stiffness >= settings.hand_over_at()
    return (member.outcome == RUNNING) & jnp.logical_not(stiff)


def advance(model: Model, member: Member, settings: Settings) -> Member:
    """One round: up to the next peak or a fixed number of steps, and then the decisions."""
    logged = logged_of(model, member.logged, settings)
    member = member._replace(progress=_run_round(model, member, logged, settings))
    member = member._replace(largest=_largest(member), totals=_totals_borne_out(model, member, logged))
    present = (member.logged | (member.largest > 0)) & ~accumulators(model) & ~_is_out(member, member.progress.high)
    units = Units(logged, present, jnp.where(member.logged | ~present, 1, member.largest))

    verdict = _with_leap_checked(judge_lap(model, member, units, settings), member)
    rest = _capture(model, member, units, verdict, settings)
    stopped = _is_stuck(member) & ~verdict.refuted
    failed, gives_up = stopped & ~member.progress.integrator.sliding, stopped
    gives_up |= _is_spent(member, units, settings) | _is_wandering(model, member, verdict, settings)
    outcome = jnp.where(failed, FAILED, jnp.where(gives_up, UNRESOLVED, RUNNING))
    outcome = jnp.where(rest.captured, EQUILIBRIUM, jnp.where(verdict.on_cycle, CYCLE, outcome)).astype(jnp.int32)

    moved = _moved_on(model, member, units, verdict, settings)
    stays = decided((outcome != RUNNING) & (outcome != CYCLE), member.plan.tolerance)
    anchor = jnp.where(rest.captured, rest.point, jnp.where(stays, member.plan.anchor, moved.plan.anchor))
    return moved._replace(
        outcome=outcome,
        logged=jnp.where(stays, member.logged, moved.logged),
        gone=~present | jnp.where(rest.captured, rest.dying, verdict.on_cycle & verdict.gone),
        forgotten=verdict.on_cycle & verdict.forgotten,
        neutral=jnp.where(rest.captured, rest.neutral, verdict.on_cycle & verdict.neutral),
        plan=moved.plan._replace(anchor=anchor),
    )


def _size(progress: Progress) -> Array:
    return jnp.maximum(jnp.abs(progress.low), jnp.abs(progress.high))


def _is_out(member: Member, z: Array) -> Array:
    """Which densities have run out at `z`."""
    return member.logged & (z < RUN_OUT / 2)


def _spent(member: Member) -> Array:
    return member.steps + member.progress.integrator.steps


def _largest(member: Member) -> Array:
    """The way to the first peak is forgotten, as a start may lie far outside all that follows."""
    after_first_peak = (member.plan.laps == 1) & (member.plan.surveys == 0)
    return jnp.maximum(_size(member.progress), jnp.where(after_first_peak, 0, member.largest))


def _totals_borne_out(model: Model, member: Member, logged: Values) -> Totals:
    """The sums were found from a sample of states and times. If the orbit changes one after all, none is kept."""
    integrator, totals = member.progress.integrator, member.totals
    error = jnp.minimum(10 * member.plan.tolerance * (10 + integrator.steps), _MOST_DRIFT)
    first, last = (jnp.stack(decode(model, tuple(z), logged)) for z in (member.plan.anchor, integrator.z))
    broken = totals.drift(first, last) > error
    return choose(broken, jax.tree.map(jnp.zeros_like, totals), totals)


def _is_stuck(member: Member) -> Array:
    integrator = member.progress.integrator
    return (integrator.phase == loop.STUCK) | ~jnp.all(jnp.isfinite(jnp.stack(integrator.z)))


def _with_leap_checked(verdict: LapVerdict, member: Member) -> LapVerdict:
    """A leap is also refuted by a lap that does not come round. Nothing is concluded from the lap after such a leap."""
    overdue = member.progress.integrator.t > _OVERDUE * member.prediction.period
    refuted = member.prediction.pending & ((verdict.lapped & verdict.refuted) | _is_stuck(member) | overdue)
    refuted = decided(refuted, member.plan.tolerance)
    lapped = decided(verdict.lapped & ~refuted, member.plan.tolerance)
    return verdict._replace(lapped=lapped, refuted=refuted, on_cycle=verdict.on_cycle & lapped)


def _capture(model: Model, member: Member, units: Units, verdict: LapVerdict, settings: Settings) -> Capture:
    """Whether an equilibrium has captured the orbit. Where an untested leap has put it does not count."""
    z, no = jnp.stack(member.progress.integrator.z), jnp.bool_(False)
    if settings.forced:
        return Capture(no, z, ~units.present, no)
    scale = jnp.where(member.logged | ~units.present, 1, jnp.maximum(jnp.abs(z), NEAR_ZERO * member.largest))
    out = _is_out(member, z)
    found = capture(model, z, units.logged, scale, units.present & ~out, member.totals, member.conserved)
    trusted = (~member.prediction.pending | verdict.lapped) & ~_is_stuck(member)
    return found._replace(captured=decided(found.captured & trusted, member.plan.tolerance), dying=found.dying | out)


def _is_spent(member: Member, units: Units, settings: Settings) -> Array:
    """Whether the budget is used up, or a state or the time has outgrown the arithmetic."""
    integrator, largest = member.progress.integrator, precision_of(units.scale).largest
    beyond = jnp.where(member.logged, jnp.stack(integrator.z) > math.log(largest), _size(member.progress) > largest)
    escaped = jnp.any(beyond & units.present) | (integrator.t > largest)
    return (_spent(member) >= settings.max_steps) | (escaped & ~member.prediction.pending)


def _is_wandering(model: Model, member: Member, verdict: LapVerdict, settings: Settings) -> Array:
    """Whether to leave the member to a plain run, which is cheaper, to see if it settles at all."""
    low = member.progress.low
    returning = member.logged & ~_is_out(member, low) & ~(pools.fed(model) & settings.forced)
    comeback = jnp.where(returning, jnp.stack(member.progress.integrator.z) - low, 0)
    wandering = (member.patience == SURVEYS[0]) & (jnp.max(comeback) > _ABYSS) & ~member.prediction.pending
    # In the plane there is neither chaos nor a torus. A forcing counts as a dimension.
    if np.sum(~accumulators(model)) + settings.forced > 2:
        # With the stiff solver, a plain run takes longer to compile than a few surveys do to run. A forced lap is often
        # short beside the transient.
        slow = verdict.creeps | (STIFF_SOLVER in methods_of(settings.solver) or settings.forced)
        wandering |= verdict.lapped & (verdict.plan.surveys > member.patience + _SURVEYS_IF_SLOW * slow)
    return wandering


def _moved_on(model: Model, member: Member, units: Units, verdict: LapVerdict, settings: Settings) -> Member:
    """The member set for its next round: further along its lap, on the next one, back before a leap, or afresh."""
    progress, prediction, integrator = member.progress, member.prediction, member.progress.integrator
    arrived = integrator.phase == loop.ARRIVED
    back = member.plan._replace(anchor=prediction.fallback, radius=norm(prediction.move / units.scale) / 4)
    restarts, anew, risen = _restart(model, member, verdict, settings)
    plan = choose(restarts, anew, choose(verdict.refuted, back, choose(verdict.lapped, verdict.plan, member.plan)))
    logged = member.logged | (risen & restarts)

    renewed = verdict.lapped | verdict.refuted | restarts
    # After a change of section, the next peak must follow a rise that is seen whole.
    fresh = fresh_lap(model, plan, logged_of(model, logged, settings), integrator, loop.LEAVING, settings)
    further = progress._replace(
        integrator=integrator._replace(phase=jnp.where(arrived, loop.LEAVING, integrator.phase))
    )
    dropped = prediction._replace(pending=jnp.bool_(False), period=0 * prediction.period)
    return member._replace(
        logged=logged,
        steps=jnp.where(renewed, _spent(member), member.steps),
        plan=plan,
        prediction=choose(verdict.lapped & ~restarts, verdict.prediction, choose(renewed, dropped, prediction)),
        progress=choose(
            renewed, fresh, noting_nearest(further, member, verdict.gone | verdict.forgotten, units, arrived)
        ),
    )


def _restart(model: Model, member: Member, verdict: LapVerdict, settings: Settings) -> tuple[Array, LapPlan, Array]:
    """Whether to start afresh from here, the plan for that, and the densities that have risen from zero.

    That is done when one has, so as to carry its logarithm, and when another state would time the laps better.
    """
    plan, turns, integrator = member.plan, member.progress.turns, member.progress.integrator
    z, arrived, adds_up = jnp.stack(integrator.z), integrator.phase == loop.ARRIVED, accumulators(model)
    place = jnp.arange(len(z))
    others, own = jnp.where((place == plan.section) | adds_up, 0, turns), jnp.sum(turns * (place == plan.section))
    silent = ~arrived & (jnp.max(others) > 3 + 2 * own + 4 * plan.surveys) & (not settings.forced)
    risen = ~member.logged & ~(np.array(signed_states(model)) | adds_up) & (z > 0)
    free = ~member.prediction.pending & ~verdict.on_cycle & ~_is_stuck(member) & (arrived | (not settings.forced))
    busiest = jnp.max(jnp.where(others == jnp.max(others), place, 0))  # argmax fails to lower in `pure`
    anew = plan._replace(
        anchor=jnp.where(risen, jnp.log(z), z),
        section=jnp.where(silent, busiest, plan.section).astype(jnp.int32),
        peaks=jnp.int32(0),
        surveying=jnp.bool_(False),
    )
    return decided((silent | jnp.any(risen)) & free, plan.tolerance), anew, risen


def _run_round(model: Model, member: Member, logged: Values, settings: Settings) -> Progress:
    plan, progress = member.plan, member.progress
    until = forced_until(model, progress.peaks + 1, plan.anchor, settings)
    goal = goal_of(logged, plan.section, until, plan.tolerance, settings, rough=True)
    if settings.may_stiffen:  # stiffness is counted here, and acted on between rounds
        goal = goal._replace(patience=math.inf)
    limit = jnp.minimum(progress.integrator.steps + _ROUND, settings.max_steps - member.steps)
    limit = jnp.where(goes_on(member, settings), limit, 0)

    def tallied(low: Array, high: Array, turns: Array, log: Any, end: Array, before: Array, after: Array) -> Values:
        noise = 100 * plan.tolerance * either(log, 1, jnp.abs(end))
        turned = (before > 0) & (after <= 0) & (before - after > noise)
        return jnp.minimum(low, end), jnp.maximum(high, end), turns + turned

    def observe(tally: Any, t: Any, z: Values, h: Any, step: Any) -> Any:
        ends, slopes = jax.lax.stop_gradient((step.end, step.slopes))
        return tuple(zip(*statewise(tallied, *tally, logged, ends, *slopes)))

    def run(limit: Array, z: Array) -> tuple[Array, Progress]:
        tally = (tuple(progress.low), tuple(progress.high), tuple(progress.turns))
        start = progress.integrator._replace(z=tuple(z))
        integrator, tally = loop.run(model, goal, start, settings.solver, limit, observe, tally)
        low, high, turns = map(jnp.stack, tally)
        peaks = progress.peaks + (integrator.phase == loop.ARRIVED)
        return jnp.stack(integrator.z), progress._replace(
            integrator=integrator, peaks=peaks, low=low, high=high, turns=turns
        )

    z, sloped, together = jnp.stack(progress.integrator.z), carries_slope(plan), settings.engine == "kernel"
    tangents, further = push_forward(functools.partial(run, limit * sloped), z, progress.tangents, together)
    further = further._replace(tangents=tangents)
    return further if sloped is True else choose(sloped, further, run(limit * ~sloped, z)[1])
