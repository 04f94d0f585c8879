"""What a finished lap shows: whether the last leap held, whether this is a cycle, and which lap to run next.

The mathematics is in docs/methods/settling.md.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model
from stoichjax.solve.coordinates import RUN_OUT, floor_of
from stoichjax.solve.linear import decided, times
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import pools
from stoichjax.solve.settle.leap import Leap, extrapolate, fading, norm
from stoichjax.solve.settle.member import (
    LapPlan,
    Member,
    Prediction,
    Progress,
    Units,
    carries_slope,
    directions_at,
    loose_tolerance,
)
from stoichjax.solve.settle.totals import normals_at, restored, within_levels
from stoichjax.solve.stepper import loop

MAX_PEAKS = 64  # in one period
_PATIENCE = 10  # laps before a survey of how many peaks a period has
_FIRST_SURVEY = 4  # peaks; each later one is twice as long
_LONG_LEAP = 8  # laps; while leaps that long hold, the member is getting somewhere and needs no survey

# A leap's errors, as shares of the residual: it is taken back past the first two, and widens the trust within the last.
_WORST_MISS, _WORST_BEND, _GOOD_MISS = 0.5, 0.9, 0.3
_WIDENING, _RECOVERY, _WIDEST = 2.0, 1.2, 2.0  # of the trust radius: after a good leap, after a plain lap, and its cap
_REACH = 0.45  # of the swing. Half would reach the centre of the oscillation, past which peaks are troughs.

_KANTOROVICH = 0.1  # curvature times distance; the theorem allows 0.5, but the curvature is only an estimate
_LEAST_CURVATURE = 0.5  # two slopes can agree by chance across an inflection
# Shares of the amplitude:
_ON_TOP = 1e-3  # from here, one leap may end the search
_NEAR = 0.05  # from here, laps are run at the final tolerance
_BLUR = 0.03  # how far the solver's error may throw a leap


class Lap(NamedTuple):
    """The return map at the lap's anchor, in the member's units, for the states that are `active`."""

    residual: Array  # from the anchor to the end
    slope: Array
    gone: Array  # the species that fade
    forgotten: Array  # the pools whose logarithms have no effect
    active: Array
    swing: Array  # the widest range of any state
    noise: Array  # what the solver's error may amount to

    @property
    def amplitude(self) -> Array:
        return jnp.minimum(self.swing, 1)


class StepAcceptance(NamedTuple):
    """How well the last leap predicted the lap that followed it."""

    refuted: Array
    borne_out: Array
    curvature: Array  # of the return map; inf if there was no lap before


class LapVerdict(NamedTuple):
    lapped: Array  # a lap has ended; if not, the rest means nothing
    refuted: Array
    on_cycle: Array
    neutral: Array  # the cycle is one of a family
    creeps: Array  # the lap ended near its anchor
    gone: Array
    forgotten: Array
    plan: LapPlan
    prediction: Prediction


def judge_lap(model: Model, member: Member, units: Units, settings: Settings) -> LapVerdict:
    plan, integrator = member.plan, member.progress.integrator
    lapped = (integrator.phase == loop.ARRIVED) & (member.progress.peaks >= plan.peaks)
    ordinary = (plan.peaks > 0) & ~plan.surveying  # neither the way to the first peak nor a survey
    lap = _linearize(model, member, units, settings)
    acceptance = _acceptance(member.prediction, lap, units.scale)
    radius = _trust_radius(plan.radius, member.prediction, acceptance)
    reach = jnp.where(lapped & (plan.peaks > 0) & carries_slope(plan), jnp.minimum(radius, _REACH * lap.swing), -1)
    # A species that is far too rare to be felt may come most of the way back in one leap.
    unfelt = jnp.where(member.logged & (lap.residual > 0), math.log(floor_of(reach)) / 2 - plan.anchor, 0)
    leap = extrapolate(lap.slope, lap.residual, jnp.where(reach > 0, jnp.maximum(reach, unfelt), reach))

    final = _final_tolerance(member, lap, leap, settings)
    converged = _has_converged(lap, leap, acceptance, settings) & (plan.tolerance <= 3 * final) & ~member.conserved
    closed = _has_closed(lap, leap, plan.tolerance)
    on_cycle = ordinary & (converged | closed) & carries_slope(plan)
    on_cycle = decided(on_cycle & (lap.amplitude > precision_of(radius).still), radius)
    # A leap in logarithms would break an invariant that is not among the totals.
    leaps = ordinary & ~member.conserved & (leap.laps > 1) & (_is_above_noise(lap, leap) & ~closed | converged)
    leaps = decided(leaps, radius)
    surveys = ordinary & ~on_cycle & (plan.laps >= _PATIENCE) & ~(acceptance.borne_out & (leap.laps >= _LONG_LEAP))

    creeps = norm(lap.residual) < _NEAR * lap.amplitude

    z = jnp.stack(integrator.z)
    anchor = jnp.where(leaps & lap.active, plan.anchor + leap.move * units.scale, z)
    anchor = restored(
        model, member.totals, jnp.where(surveys, z, anchor), units.logged, units.scale, lap.active & lapped
    )
    next_plan = LapPlan(
        anchor=anchor,
        section=plan.section,
        peaks=_next_peaks(
            plan, noting_nearest(member.progress, member, lap.gone | lap.forgotten, units, lapped), surveys
        ),
        tolerance=jnp.where(ordinary, _next_tolerance(member, lap, leap, final, settings), plan.tolerance),
        radius=radius,
        laps=jnp.where(plan.surveying, 0, plan.laps + 1),
        surveys=plan.surveys + surveys,
        surveying=surveys,
        is_near=leaps | (norm(lap.residual) < jnp.where(plan.surveys > 1, _ON_TOP, _NEAR) * lap.amplitude),
    )
    prediction = Prediction(
        pending=leaps & ~surveys,
        fallback=z,
        move=anchor - plan.anchor,
        residual=leap.residual * units.scale,
        slope=lap.slope,
        yardstick=jnp.maximum(norm(lap.residual), norm(leap.residual)),
        period=jnp.where(ordinary & ~surveys & carries_slope(plan), integrator.t, 0),
    )
    return LapVerdict(
        lapped, acceptance.refuted, on_cycle, ~leap.arrives, creeps, lap.gone, lap.forgotten, next_plan, prediction
    )


def noting_nearest(progress: Progress, member: Member, gone: Array, units: Units, arrived: Array) -> Progress:
    """A later peak must come twice as near as an earlier one to replace it, so that short periods win."""
    away = (jnp.stack(progress.integrator.z) - member.plan.anchor) / units.scale
    distance = norm(jnp.where(gone | ~units.present, 0, away))
    nearer = arrived & (distance < progress.nearest / 2)
    return progress._replace(
        nearest=jnp.where(nearer, distance, progress.nearest),
        nearest_peak=jnp.where(nearer, progress.peaks, progress.nearest_peak),
    )


def _linearize(model: Model, member: Member, units: Units, settings: Settings) -> Lap:
    plan, progress, (logged, present, scale) = member.plan, member.progress, units
    slope = times(progress.tangents.T, directions_at(model, plan.anchor, logged, settings)[1]) * scale / scale[:, None]
    residual = (jnp.stack(progress.integrator.z) - plan.anchor) / scale
    noise = plan.tolerance * (10 + progress.integrator.steps.astype(scale.dtype))
    slope = jnp.where(present[:, None], slope, jnp.eye(len(scale), dtype=scale.dtype))
    z, forgotten = jnp.stack(progress.integrator.z), jnp.zeros_like(present)
    if settings.forced:
        forgotten = member.logged & present & pools.is_forgotten(plan.anchor, z, progress.high, slope)
        slope = jnp.where(forgotten[:, None], 0, slope)
    # One that has just run out may be brought back, which only the next lap can show.
    declining = member.logged & present & ~forgotten & (residual < -noise) & (residual > RUN_OUT / 2)
    # Without a slope, which is then the identity, only a guess can be made. No verdict rests on such a lap.
    is_faint = z < jnp.max(jnp.where(member.logged, z, -jnp.inf)) + math.log(precision_of(z).faded)
    gone = fading(slope, residual, declining & (carries_slope(plan) | is_faint))
    active = decided(present & ~gone & ~forgotten, plan.radius)
    swing = norm(jnp.where(active, (progress.high - progress.low) / scale, 0))
    if settings.forced:
        swing = jnp.full_like(swing, jnp.inf)  # a forced model may come to rest, and its laps still have a length
    slope, residual = jnp.where(active[:, None] & active, slope, 0), jnp.where(active, residual, 0)
    normals, _ = normals_at(model, member.totals, z, logged, scale, active)
    return Lap(within_levels(normals, residual), within_levels(normals, slope), gone, forgotten, active, swing, noise)


def _acceptance(prediction: Prediction, lap: Lap, scale: Array) -> StepAcceptance:
    """The leap that led here holds if the map's value and slope are close to what was predicted."""
    move = jnp.where(lap.active, prediction.move / scale, 0)
    miss = norm(jnp.where(lap.active, lap.residual - prediction.residual / scale, 0))
    bend = norm(times(lap.slope - prediction.slope, move))

    def within(error: Array, share: float) -> Array:
        return error <= share * prediction.yardstick + lap.noise

    return StepAcceptance(
        refuted=~(within(miss, _WORST_MISS) & within(bend, _WORST_BEND)),
        borne_out=prediction.pending & within(miss, _GOOD_MISS),
        curvature=jnp.where(prediction.period > 0, jnp.maximum(bend / norm(move) ** 2, _LEAST_CURVATURE), jnp.inf),
    )


def _trust_radius(radius: Array, prediction: Prediction, acceptance: StepAcceptance) -> Array:
    factor = jnp.where(acceptance.borne_out, _WIDENING, jnp.where(prediction.pending, 1.0, _RECOVERY))
    return jnp.minimum(factor * radius, _WIDEST)


def _final_tolerance(member: Member, lap: Lap, leap: Leap, settings: Settings) -> Array:
    """An error of the solver moves the fixed point by `gain` times as much, and a small cycle needs smaller errors."""
    tightest = precision_of(lap.noise).tightest
    needed = jnp.maximum(settings.rtol * lap.amplitude * jnp.minimum(1, 3 / leap.gain), tightest)
    return jnp.where(member.conserved, tightest, needed)


def _has_converged(lap: Lap, leap: Leap, acceptance: StepAcceptance, settings: Settings) -> Array:
    """Whether the leap ends on a stable fixed point, as nearly as the tolerance asks or the arithmetic allows.

    By Kantorovich's condition there is one if the curvature is small over the distance to it. Where a cycle has just
    vanished, orbits are slow too, but fail that.
    """
    distance, curvature = norm(leap.move), acceptance.curvature * leap.gain
    attainable = 10 * precision_of(distance).tightest * jnp.minimum(leap.gain, 1e3)
    goal = jnp.maximum(5 * settings.rtol * lap.amplitude, attainable)
    exists = (curvature * distance < _KANTOROVICH) & (distance < _ON_TOP * lap.amplitude)
    return leap.arrives & (exists & (curvature * distance**2 < goal) | (distance < goal))


def _has_closed(lap: Lap, leap: Leap, tolerance: Array) -> Array:
    """On a neutral family of cycles, only a return within the tightest solve's own error counts."""
    limits = precision_of(tolerance)
    returned = norm(lap.residual) <= jnp.minimum(lap.noise, limits.still * lap.amplitude)
    return (leap.neutral | leap.arrives) & returned & (tolerance <= limits.tightest)


def _is_above_noise(lap: Lap, leap: Leap) -> Array:
    """A leap on the solver's error alone would wander."""
    return (norm(lap.residual) > lap.noise) | (leap.gain * lap.noise < _BLUR * lap.amplitude)


def _next_tolerance(member: Member, lap: Lap, leap: Leap, final: Array, settings: Settings) -> Array:
    """Far from the cycle, a lap needs only the first three digits of its residual."""
    drift = norm(lap.residual)
    near = leap.arrives & (norm(leap.move) < _NEAR * lap.amplitude) | (drift <= lap.noise)
    loose = jnp.minimum(loose_tolerance(settings) * lap.amplitude, 1e-3 * drift)
    return jnp.where(near | member.conserved, final, jnp.maximum(loose, final))


def _next_peaks(plan: LapPlan, progress: Progress, surveys: Array) -> Array:
    """A member that does not converge runs a survey: one long lap, to see after how many peaks it comes nearest."""
    length = jnp.minimum(_FIRST_SURVEY << jnp.minimum(plan.surveys, 8), MAX_PEAKS)
    return jnp.where(surveys, length, jnp.where(plan.surveying, progress.nearest_peak, jnp.maximum(plan.peaks, 1)))
