"""A plain run of a member that has not settled: it names what the orbit does, and estimates its extremes and means.

The run goes from peak to peak with one tangent. The detectors that name its motion are in `windows` and `escapes`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.solve.coordinates import RUN_OUT, decode, flat_logged
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import escapes, pools, windows
from stoichjax.solve.settle.escapes import DEEP, FAINT, RISE, Comebacks, Depths, Heights
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.lyapunov import first_tangent, stretched
from stoichjax.solve.settle.measure import Orbit, Settled
from stoichjax.solve.settle.member import RUNNING, forced_until, goal_of, loose_tolerance, outset
from stoichjax.solve.settle.tally import Tally, empty_tally, tallying, tallying_solver
from stoichjax.solve.settle.windows import Recurrence, Window
from stoichjax.solve.stepper import loop

REASONS = ("chaos", "torus", "heteroclinic", "growth", "budget", "sliding")
CHAOS, TORUS, HETEROCLINIC, GROWTH, BUDGET, SLIDING = range(6)
MOTIONS = (CHAOS, TORUS, HETEROCLINIC, GROWTH)  # the reasons that come with estimates

_LEG = 256  # steps at most between renormalizations of the tangent
_SILENCE = 1000  # steps with no peak and no species on the rise, after which the orbit is likely to be coming to rest
_STILL = 1e-2  # a narrower relative range may be an orbit that is at rest but for the solver's error
_LONG_RUN = 10_000  # steps; in fewer, any transient may look like growth


class Observation(NamedTuple):
    """What a plain run has shown."""

    reason: Array  # BUDGET if the orbit may yet settle
    orbit: Orbit  # near the end of the run, with the peaks after which it seemed to return, or 0 if not on a peak
    low: Array
    high: Array
    mean: Array
    rate: Array  # each state's mean gain
    stretch: Array  # the logarithm of a tangent's growth from one peak to the next, on average
    resting: Array  # it has stopped peaking, or barely moves
    returned: Array  # it has lately come close to an earlier peak


class _Position(NamedTuple):
    """How far the run has come."""

    integrator: loop.Integrator
    tangent: Array
    peaks: Array
    peak_time: Array  # of the last peak
    peak_steps: Array  # by then
    stretch: Array  # since then
    high: Array  # since then


class _Ranges(NamedTuple):
    """What each coordinate has done so far."""

    low: Array
    high: Array
    comeback: Array  # the greatest rise of each logarithm
    common_at: Array  # the last peak before which each species was not faint
    declining: Array  # from the window before the last to the last
    rising: Array  # in the last leg


class _Run(NamedTuple):
    reason: Array
    position: _Position
    ranges: _Ranges
    window: Window
    previous: Window
    recurrence: Recurrence
    depths: Depths
    comebacks: Comebacks
    heights: Heights

    @property
    def z(self) -> Array:
        return joined(self.position.integrator.z)

    @property
    def faint(self) -> Array:
        return self.position.peaks - self.ranges.common_at > 2

    @property
    def fading(self) -> Array:
        return self.faint & self.ranges.declining

    def weights(self, logged: Array, counted: Array) -> Array:
        """The factors that make differences of the `counted` coordinates relative."""
        size = jnp.max(
            jnp.abs(jnp.stack([self.window.low, self.window.high, self.previous.low, self.previous.high])), 0
        )
        return jnp.where(counted, 1 / jnp.where(logged | (size == 0), 1, size), 0)


def observe_row(model: Model, settings: Settings, last_try: Array, row: Array, reached: Settled) -> Observation:
    """Run from the start until the motion has a name, or the budget is spent.

    Unless it is the `last_try`, the run also ends as soon as the orbit seems about to settle.
    """
    model, start = unpack(model, row)
    z, logged, t = outset(model, start, settings)
    is_log, counted, section = flat_logged(model, logged), ~jnp.array(accumulators(model)), reached.orbit.section

    def turn(run: _Run) -> _Run:
        run, arrived = _run_leg(model, run, logged, counted, section, settings)
        level = pools.linear_near_zero(model, run.z, is_log, run.position.high) if settings.forced else run.z
        run = choose(arrived, _at_peak(run, level, run.weights(is_log, counted & ~run.faint)), run)
        ranges, t, full = run.ranges, run.position.integrator.t, run.window.is_full
        # Where there are no peaks, windows end as the time doubles.
        quiet = (t >= 2 * run.heights.t) & (t > 2 * run.position.peak_time) & (norm(ranges.comeback) < DEEP)
        sizes = jnp.where(is_log, ranges.high, jnp.log(jnp.maximum(jnp.abs(ranges.low), jnp.abs(ranges.high))))
        declining = is_log & counted & (windows.trend(run.window, run.previous) < -windows.TREND)
        run = run._replace(
            ranges=ranges._replace(declining=jnp.where(full, declining, ranges.declining)),
            comebacks=run.comebacks.with_depth(norm(ranges.comeback), ranges.high, is_log & counted),
            heights=run.heights.at_time(t, sizes),
        )
        reason = _reason(run, is_log, counted, last_try, settings)
        window = Window.empty(level, jnp.where(full, 2, 1) * run.window.length)
        turned = run._replace(window=window, previous=run.window)
        return choose((full | quiet) & (reason == RUNNING), turned, run)._replace(reason=reason)

    first = _begin(model, z, t, logged, counted & (is_log | jnp.array(signed_states(model))))
    run = jax.lax.while_loop(lambda run: run.reason == RUNNING, turn, first)
    # Leaps may have shown a growth that is too slow for a plain run.
    leapt_away = jnp.any(counted & escapes.has_escaped(reached.orbit.z, reached.orbit.logged, 0.9))
    run = run._replace(reason=jnp.where((run.reason == BUDGET) & leapt_away, GROWTH, run.reason))
    return _estimates(model, run, logged, counted, section, settings)


def _begin(model: Model, start: Values, t: Array, logged: Values, moving: Array) -> _Run:
    z, zero, none = joined(start), jnp.zeros_like(t), jnp.int32(0)
    counts, window = jnp.zeros(len(z), jnp.int32), Window.empty(z, none + 1)
    integrator, tangent = (
        loop.begin(model, start, logged, loop.FALLING, t),
        first_tangent(z, moving & (z > RUN_OUT / 2)),
    )
    return _Run(
        reason=jnp.int32(RUNNING),
        position=_Position(integrator, tangent, none, zero, none, zero, z),
        ranges=_Ranges(z, z, 0 * z, counts, counts > 0, counts > 0),
        window=window,
        previous=window,
        recurrence=Recurrence(z, none, zero, none, none),
        depths=Depths(zero, zero, none),
        comebacks=Comebacks(zero, zero, none, z, jnp.bool_(False)),
        heights=Heights(zero, z - jnp.inf, counts),
    )


def _run_leg(
    model: Model, run: _Run, logged: Values, counted: Array, section: Array, settings: Settings
) -> tuple[_Run, Array]:
    """On to the next peak, or as far as a leg goes. Also returns whether the peak was reached."""
    position, window = run.position, run.window
    until = forced_until(model, position.peaks + 1, run.z, settings)
    goal = goal_of(logged, section, until, loose_tolerance(settings), settings, rough=True)
    limit = jnp.minimum(position.integrator.steps + _LEG, settings.max_steps)
    integrator, tally, tangent, growth = stretched(
        *(model, goal, position.integrator, tallying_solver(settings), limit),
        *(position.tangent, counted & ~run.fading, tallying(model, logged), empty_tally(split(model, run.z))),
    )
    low, high, arrived = joined(tally.low), joined(tally.high), integrator.phase == loop.ARRIVED
    # A pool's return from nothing is no comeback, and no invasion.
    returning = flat_logged(model, logged) & counted & ~(pools.fed(model) & settings.forced)
    run = run._replace(
        position=position._replace(
            integrator=integrator._replace(phase=jnp.where(arrived, loop.LEAVING, integrator.phase)),
            tangent=tangent,
            stretch=position.stretch + jnp.where(jnp.isfinite(growth), growth, 0),
            high=jnp.maximum(position.high, high),
        ),
        ranges=_widened(run, tally, joined(integrator.z), flat_logged(model, logged), returning),
        window=window._replace(
            low=jnp.minimum(window.low, low),
            high=jnp.maximum(window.high, high),
            area=window.area + joined(tally.area),
            duration=window.duration + tally.duration,
        ),
    )
    return run, arrived


def _widened(run: _Run, tally: Tally, z: Array, logged: Array, returning: Array) -> _Ranges:
    """The ranges after a leg that ended at `z`."""
    old, low, high = run.ranges, joined(tally.low), joined(tally.high)
    rise = jnp.where(jnp.minimum(old.low, low) > RUN_OUT / 2, jnp.maximum(high - old.low, z - low), 0)
    return old._replace(
        low=jnp.minimum(old.low, low),
        high=jnp.maximum(old.high, high),
        comeback=jnp.where(returning, jnp.maximum(old.comeback, rise), 0),
        common_at=jnp.where(logged & (high < old.high - FAINT), old.common_at, run.position.peaks),
        rising=returning & (z > run.z + RISE),
    )


def _at_peak(run: _Run, level: Array, weights: Array) -> _Run:
    integrator, tangent, peaks, *_, stretch, _ = run.position
    return run._replace(
        position=_Position(integrator, tangent, peaks + 1, integrator.t, integrator.steps, 0 * stretch, run.z),
        window=run.window.with_peak(level, stretch),
        recurrence=run.recurrence.with_peak(level, stretch, weights, peaks),
        depths=run.depths.with_peak(norm(run.ranges.comeback)),
    )


def _reason(run: _Run, is_log: Array, counted: Array, last_try: Array, settings: Settings) -> Array:
    """RUNNING, or why the run ends here."""
    integrator, peaks, staying = (
        run.position.integrator,
        (run.window, run.previous, run.recurrence),
        counted & ~run.fading,
    )
    spent = (integrator.steps >= settings.max_steps) | (integrator.phase == loop.STUCK)
    spent |= integrator.t > precision_of(run.z).largest
    silent = _is_silent(run) & ~jnp.any(run.ranges.rising)
    may_settle = windows.may_repeat(run.window, run.recurrence) | (silent & (not settings.forced))
    rises = jnp.any(counted & escapes.keeps_rising(run.heights)) & (integrator.steps >= _LONG_RUN)
    slows_down = escapes.is_slowing_down(run.depths, run.comebacks, spent)
    # An orbit that leaves every bounded region may also stretch, and one that stretches is on no torus. So the first
    # verdict that holds is the one.
    verdicts: list[tuple[Any, int]] = [
        (jnp.any(counted & escapes.has_escaped(run.z, is_log)) | (slows_down & run.comebacks.widening), GROWTH),
        (slows_down, HETEROCLINIC),
        (spent & last_try & rises, GROWTH),
        (windows.is_chaotic(*peaks, staying), CHAOS),
        (spent & windows.has_stretched(*peaks) & (run.depths.depth <= DEEP), CHAOS),
        (windows.is_on_torus(*peaks, run.weights(is_log, staying), last_try), TORUS),
        (integrator.sliding, SLIDING),
        (spent | (may_settle & ~last_try), BUDGET),
    ]
    reason = jnp.int32(RUNNING)
    for holds, verdict in reversed(verdicts):
        reason = jnp.where(holds, verdict, reason).astype(jnp.int32)
    return reason


def _is_silent(run: _Run) -> Array:
    integrator = run.position.integrator
    return (integrator.steps - run.position.peak_steps > _SILENCE) | (integrator.t > precision_of(run.z).largest)


def _estimates(
    model: Model, run: _Run, logged: Values, counted: Array, section: Array, settings: Settings
) -> Observation:
    """From the last two windows, which leave out the first quarter of the peaks or more."""
    window, previous, ranges, is_log, z = run.window, run.previous, run.ranges, flat_logged(model, logged), run.z
    ends = jnp.minimum(window.low, previous.low), jnp.maximum(window.high, previous.high), previous.first, z
    low, high, first, last = (joined(decode(model, split(model, each), logged)) for each in ends)
    duration = window.duration + previous.duration
    mean = (window.area + previous.area) / duration
    heteroclinic, growth = run.reason == HETEROCLINIC, run.reason == GROWTH
    stays_down = is_log & (z < ranges.high - FAINT) & (ranges.comeback < FAINT / 2)
    dying = jnp.where(heteroclinic | growth, run.faint | stays_down, ranges.declining)
    gone = pools.as_one(model, counted & (dying | ((high == 0) & ~jnp.array(signed_states(model)))))
    low = jnp.where((heteroclinic | growth) & (ranges.comeback > DEEP / 10), 0, low)
    unbounded = growth & counted & (escapes.keeps_rising(run.heights) | escapes.has_escaped(z, is_log))
    low, high = jnp.where(unbounded & (last < 0), -jnp.inf, low), jnp.where(unbounded & (last > 0), jnp.inf, high)
    mean = jnp.where(unbounded, jnp.sign(last) * jnp.inf, mean)
    # A search goes on from a peak if it can: from the last close return, or under a forcing from any earlier one.
    returned = (run.recurrence.period > 0) | settings.forced
    on_peak = returned | (run.position.peak_steps == run.position.integrator.steps)
    peaks, resumed = jnp.where(on_peak, jnp.maximum(run.recurrence.period, 1), 0), run.recurrence.anchor
    resumed = jnp.where(returned & ((run.reason == BUDGET) | (run.reason == TORUS)), resumed, z)
    orbit = Orbit(resumed, is_log, section, peaks, gone | ~counted, jnp.int32(loop.LEAVING), 0 * z, gone & False)
    low, high, mean = (jnp.where(gone, 0, each) for each in (low, high, mean))
    stretch = (window.stretch + previous.stretch) / jnp.maximum(window.peaks + previous.peaks, 1)
    swing = norm((window.high - window.low) * run.weights(is_log, counted & ~run.faint & ~gone))
    resting = (_is_silent(run) | (swing < _STILL)) & (not settings.forced)
    rate = (last - first) / duration
    return Observation(run.reason, orbit, low, high, mean, rate, stretch, resting, run.recurrence.period > 0)
