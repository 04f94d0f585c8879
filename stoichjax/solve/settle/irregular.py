"""A plain run of a member that has not settled: it names what the orbit does, and estimates its extremes and means.

The run goes from peak to peak with one tangent. Its peaks fall into windows, each twice as long as the last, and the
verdicts compare the last two. The mathematics is in docs/methods/settling.md.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Values
from stoichjax.models.inspect import unpack
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.solve.coordinates import RUN_OUT, decode
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.judge import MAX_PEAKS
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.measure import Orbit, Settled
from stoichjax.solve.settle.member import RUNNING, departure, forced_until, goal_of, loose_tolerance
from stoichjax.solve.settle.tally import empty_tally, tallying, tallying_solver
from stoichjax.solve.stepper import loop

REASONS = ("chaos", "torus", "heteroclinic", "growth", "budget", "sliding")
CHAOS, TORUS, HETEROCLINIC, GROWTH, BUDGET, SLIDING = range(6)
MOTIONS = (CHAOS, TORUS, HETEROCLINIC, GROWTH)  # the reasons that come with estimates

_LEG = 256  # steps at most between renormalizations of the tangent
_SILENCE = 1000  # steps with no peak and no species on the rise, after which the orbit is likely to be coming to rest
_FAINT = 18.0  # a species is faint at e^-18, or 1e-8, of its greatest density
_TREND = 2.0  # standard deviations between two windows' means. A steady drift gives over 5, and chaos far below 1.

_CLOSE, _RETURNS = 5e-3, 2  # so many returns in a row, each that close, with no stretching, suggest a cycle
_NO_STRETCH = 0.05

_WINDOW = 256  # peaks; no shorter window names chaos or a torus, as a shorter transient would pass for them
_STRETCHED = 5.0  # neighbours must part by e^5 in it for chaos; shear alone parts them by a factor of 2
_RIGID = 1.0  # and by less than e on a torus
_ALIKE, _ROUGHLY_ALIKE = 1e-3, 2e-2  # two windows' averages on a torus; the second once nothing else is left to try

_DEEP = 460.0  # a comeback from e^-460, the square of the floor, where the equations no longer tell depths apart
_ACCELERATIONS = 3  # comebacks, each deepening by more than the last, on a heteroclinic cycle
_JUMP, _JUMPS = 1.5, 2  # or so many deep comebacks in a row, each deeper by that factor, however few the peaks

_RISE, _RISES = 0.1, 5  # a state grows if its logarithm's record rises so much in so many doublings of time running
_LONG_RUN = 10_000  # steps; in fewer, any transient may look like growth


class Irregular(NamedTuple):
    reason: Array  # BUDGET if the orbit may yet settle
    orbit: Orbit  # where the run ended, with the peaks after which it seemed to return, or 0
    low: Array
    high: Array
    mean: Array
    rate: Array  # each state's mean gain


class _Window(NamedTuple):
    length: Array  # in peaks
    peaks: Array
    first: Array  # the coordinates at its start
    low: Array
    high: Array
    area: Array
    duration: Array
    stretch: Array  # the logarithm of the tangent's growth
    # Sums over the peaks with the weights of Das and Yorke, under which averages on a torus converge fast.
    weight: Array
    offset: Array  # from `first`
    square: Array
    weighted_stretch: Array

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each coordinate at the peaks."""
        offset = self.offset / self.weight
        return self.first + offset, jnp.sqrt(jnp.maximum(self.square / self.weight - offset**2, 0))


class _Recurrence(NamedTuple):
    """Brent's search for a cycle: each peak is compared with an earlier one."""

    anchor: Array
    peaks: Array  # since the anchor
    stretch: Array
    period: Array  # the peaks of the last close return
    returns: Array  # in a row


class _Comebacks(NamedTuple):
    """From how deep species have come back. Towards a heteroclinic cycle that grows geometrically."""

    depth: Array  # the record, as a rise of the logarithm
    deepening: Array  # when it was last broken
    accelerations: Array


class _Jumps(NamedTuple):
    """The same at the end of each comeback, for a cycle that slows down so fast that few rounds can be afforded."""

    depth: Array  # after the last leg
    finished: Array  # when the last comeback ended
    streak: Array
    high: Array  # the records of height at that time
    widening: Array  # those had risen too


class _Growth(NamedTuple):
    t: Array  # of the last check
    record: Array  # the logarithm of each state's greatest size by then
    rises: Array


class _Run(NamedTuple):
    reason: Array
    integrator: loop.Integrator
    tangent: Array
    stretch: Array  # since the last peak
    peaks: Array
    last_peak: tuple[Array, Array]  # its time, and the steps by then
    invaded: Array  # a species rose in the last leg
    low: Array
    high: Array
    comeback: Array  # the greatest rise of each logarithm so far
    common_at: Array  # the last peak before which each species was not faint
    declining: Array
    window: _Window
    previous: _Window
    recurrence: _Recurrence
    comebacks: _Comebacks
    jumps: _Jumps
    growth: _Growth


def observe_row(model: Model, settings: Settings, last_try: Array, row: Array, reached: Settled) -> Irregular:
    """Run from the start until the motion has a name, or the budget is spent.

    Unless it is the `last_try`, the run also ends as soon as the orbit seems about to settle.
    """
    model, start = unpack(model, row)
    z, logged = departure(model, start, settings)
    is_log, counted = jnp.array(logged), ~jnp.array(accumulators(model))

    def turn(run: _Run) -> _Run:
        run, arrived = _run_leg(model, run, logged, counted, reached.orbit.section, settings)
        run = choose(arrived, _at_peak(run, is_log, counted), run)
        run, doubled = _with_growth_checked(run._replace(jumps=_jumps(run, is_log & counted)), is_log)
        full = run.window.peaks >= run.window.length
        run = run._replace(declining=jnp.where(full, is_log & counted & (_trend(run) < -_TREND), run.declining))
        reason = _reason(run, is_log, counted, full, last_try, settings)
        # Where there are no peaks, windows end as the time doubles.
        quiet = doubled & (run.integrator.t > 2 * run.last_peak[0]) & (norm(run.comeback) < _DEEP)
        window = _window(jnp.stack(run.integrator.z), jnp.where(full, 2, 1) * run.window.length)
        turned = run._replace(window=window, previous=run.window)
        return choose((full | quiet) & (reason == RUNNING), turned, run)._replace(reason=reason)

    first = _begin(model, z, logged, counted & (is_log | jnp.array(signed_states(model))))
    run = jax.lax.while_loop(lambda run: run.reason == RUNNING, turn, first)
    # Leaps may have shown a growth that is too slow for a plain run.
    leapt_away = jnp.any(counted & _has_escaped(reached.orbit.z, reached.orbit.logged, 0.9))
    run = run._replace(reason=jnp.where((run.reason == BUDGET) & leapt_away, GROWTH, run.reason))
    return _estimates(model, run, logged, counted, reached.orbit.section)


def _begin(model: Model, start: Values, logged: Values, moving: Array) -> _Run:
    z, zero, none = jnp.stack(start), jnp.zeros_like(start[0]), jnp.int32(0)
    counts, window = jnp.zeros(len(z), jnp.int32), _window(z, none + 1)
    return _Run(
        reason=jnp.int32(RUNNING),
        integrator=loop.begin(model, start, logged, loop.FALLING),
        tangent=jnp.where(moving & (z > RUN_OUT / 2), jnp.sqrt(jnp.arange(1, len(z) + 1, dtype=z.dtype)), 0),
        stretch=zero,
        peaks=none,
        last_peak=(zero, none),
        invaded=jnp.bool_(False),
        low=z,
        high=z,
        comeback=0 * z,
        common_at=counts,
        declining=counts > 0,
        window=window,
        previous=window,
        recurrence=_Recurrence(z, none, zero, none, none),
        comebacks=_Comebacks(zero, zero, none),
        jumps=_Jumps(zero, zero, none, z, jnp.bool_(False)),
        growth=_Growth(zero, z - jnp.inf, counts),
    )


def _window(z: Array, length: Array) -> _Window:
    zero = jnp.zeros_like(z[0])
    return _Window(length.astype(jnp.int32), jnp.int32(0), z, z, z, 0 * z, zero, zero, zero, 0 * z, 0 * z, zero)


def _run_leg(
    model: Model, run: _Run, logged: Values, counted: Array, section: Array, settings: Settings
) -> tuple[_Run, Array]:
    """On to the next peak, or as far as a leg goes. Also returns whether the peak was reached."""
    until = forced_until(model, run.peaks + 1, run.low, settings)
    goal = goal_of(logged, section, until, loose_tolerance(settings), settings, rough=True)
    limit, observe = jnp.minimum(run.integrator.steps + _LEG, settings.max_steps), tallying(model, logged)

    def leg(z: Values) -> tuple[Values, Any]:
        first = run.integrator._replace(z=z)
        last, tally = loop.run(
            model,
            goal,
            first,
            tallying_solver(settings),
            limit,
            lambda *step: observe(*jax.lax.stop_gradient(step)),
            empty_tally(z),
        )
        return last.z, (last, tally)

    _, pushed, (integrator, tally) = jax.jvp(leg, (run.integrator.z,), (tuple(run.tangent),), has_aux=True)
    tangent = jnp.where(counted & ~(_is_faint(run) & run.declining), jnp.stack(pushed), 0)
    length = jnp.sqrt(jnp.sum(tangent**2))
    usable = jnp.isfinite(length) & (length > 0)
    low, high, window = jnp.stack(tally.low), jnp.stack(tally.high), run.window
    arrived, z = integrator.phase == loop.ARRIVED, jnp.stack(integrator.z)
    rise = jnp.where(jnp.minimum(run.low, low) > RUN_OUT / 2, jnp.maximum(high - run.low, z - low), 0)
    run = run._replace(
        integrator=integrator._replace(phase=jnp.where(arrived, loop.LEAVING, integrator.phase)),
        tangent=jnp.where(usable, tangent / length, run.tangent),
        stretch=run.stretch + jnp.where(usable, jnp.log(length), 0),
        invaded=jnp.any(jnp.array(logged) & counted & (z > jnp.stack(run.integrator.z) + _RISE)),
        low=jnp.minimum(run.low, low),
        high=jnp.maximum(run.high, high),
        comeback=jnp.where(jnp.array(logged) & counted, jnp.maximum(run.comeback, rise), 0),
        common_at=jnp.where(jnp.array(logged) & (high < run.high - _FAINT), run.common_at, run.peaks),
        window=window._replace(
            low=jnp.minimum(window.low, low),
            high=jnp.maximum(window.high, high),
            area=window.area + jnp.stack(tally.area),
            duration=window.duration + tally.duration,
        ),
    )
    return run, arrived


def _at_peak(run: _Run, is_log: Array, counted: Array) -> _Run:
    z, window = jnp.stack(run.integrator.z), run.window
    place = (window.peaks.astype(z.dtype) + 0.5) / window.length
    weight, offset = jnp.exp(4 - 1 / (place * (1 - place))), z - window.first
    window = window._replace(
        peaks=window.peaks + 1,
        stretch=window.stretch + run.stretch,
        weight=window.weight + weight,
        offset=window.offset + weight * offset,
        square=window.square + weight * offset**2,
        weighted_stretch=window.weighted_stretch + weight * run.stretch,
    )
    away = jnp.where(counted & ~_is_faint(run), (z - run.recurrence.anchor) / _unit(run, is_log), 0)
    return run._replace(
        stretch=jnp.zeros_like(run.stretch),
        peaks=run.peaks + 1,
        last_peak=(run.integrator.t, run.integrator.steps),
        window=window,
        recurrence=_recurrence(run, z, norm(away)),
        comebacks=_comebacks(run),
    )


def _recurrence(run: _Run, z: Array, distance: Array) -> _Recurrence:
    old = run.recurrence
    peaks, stretch = old.peaks + 1, old.stretch + run.stretch
    close = (distance < _CLOSE) & (stretch < _NO_STRETCH)
    # The anchor is renewed at each close return, and otherwise as it may be left over from the transient.
    stale = peaks >= jnp.clip(run.peaks // 4, 4, MAX_PEAKS)
    returns = jnp.where(close, jnp.where(peaks == old.period, old.returns, 0) + 1, 0)
    renewed = _Recurrence(z, 0 * peaks, 0 * stretch, jnp.where(close, peaks, 0), returns)
    return choose(close | stale, renewed, old._replace(peaks=peaks, stretch=stretch))


def _comebacks(run: _Run) -> _Comebacks:
    old, depth = run.comebacks, norm(run.comeback)
    deepening = depth - old.depth
    accelerations = jnp.maximum(old.accelerations + jnp.where(deepening > old.deepening, 1, -1), 0)
    return choose(deepening > 0, _Comebacks(depth, deepening, accelerations), old)


def _jumps(run: _Run, species: Array) -> _Jumps:
    old, depth = run.jumps, norm(run.comeback)
    ended = (depth < old.depth + _RISE) & (depth > old.finished + _FAINT)
    streak = jnp.where((old.finished > _DEEP / 2) & (depth > _JUMP * old.finished), old.streak + 1, 0)
    # An oscillation that swings out for ever deepens too, but also rises with the logarithm of its depth.
    widening = jnp.any(species & (run.high - old.high > 0.3 * (1 - old.finished / depth)))
    return choose(ended, _Jumps(depth, depth, streak, run.high, widening), old._replace(depth=depth))


def _with_growth_checked(run: _Run, is_log: Array) -> tuple[_Run, Array]:
    """Also returns whether the time has doubled since the last check."""
    old, t = run.growth, run.integrator.t
    record = jnp.where(is_log, run.high, jnp.log(jnp.maximum(jnp.abs(run.low), jnp.abs(run.high))))
    new, doubled = _Growth(t, record, jnp.where(record > old.record + _RISE, old.rises + 1, 0)), t >= 2 * old.t
    return run._replace(growth=choose(doubled, new, old)), doubled


def _reason(run: _Run, is_log: Array, counted: Array, full: Array, last_try: Array, settings: Settings) -> Array:
    """RUNNING, or why the run ends here. Of the verdicts that hold, the last in the list wins."""
    integrator, window, previous, comebacks = run.integrator, run.window, run.previous, run.comebacks
    spent = (integrator.steps >= settings.max_steps) | (integrator.phase == loop.STUCK)
    spent |= integrator.t > precision_of(run.low).largest
    long = full & (window.length >= _WINDOW)
    # While a species is still on its way in or out, the motion of the others is not final.
    steady = ~jnp.any(counted & (jnp.abs(_trend(run)) > _TREND) & ~(_is_faint(run) & run.declining))
    returning, deep = run.recurrence.returns > 0, comebacks.depth > _DEEP
    stretching = (window.stretch > _STRETCHED) & (previous.stretch > 0)
    stretched = (window.stretch + previous.stretch > 2 * _STRETCHED) & (run.peaks >= _WINDOW // 8)
    rigid = jnp.abs(window.weighted_stretch / window.weight) * window.length < _RIGID
    on_torus = (
        long
        & rigid
        & (last_try | ~returning)
        & _windows_agree(run, is_log, counted, jnp.where(last_try, _ROUGHLY_ALIKE, _ALIKE))
    )
    silent = (integrator.steps - run.last_peak[1] > _SILENCE) & ~run.invaded & (not settings.forced)
    may_settle = (run.recurrence.returns >= _RETURNS) | silent | (long & (window.stretch < _RIGID))
    slows_down = deep & (comebacks.accelerations >= jnp.where(spent, 2, _ACCELERATIONS))
    slows_down |= run.jumps.streak >= jnp.where(spent, 1, _JUMPS)
    grows = jnp.any(counted & (run.growth.rises >= _RISES)) & (integrator.steps >= _LONG_RUN)
    verdicts: list[tuple[Any, Any]] = [
        (spent | (may_settle & ~last_try), BUDGET),
        (integrator.sliding, SLIDING),
        (on_torus, TORUS),
        ((long & stretching & steady | spent & stretched & ~deep) & ~returning, CHAOS),
        (spent & last_try & grows, GROWTH),
        (slows_down, jnp.where(run.jumps.widening, GROWTH, HETEROCLINIC)),
        (jnp.any(counted & _has_escaped(jnp.stack(integrator.z), is_log)), GROWTH),
    ]
    reason = jnp.int32(RUNNING)
    for holds, verdict in verdicts:
        reason = jnp.where(holds, verdict, reason).astype(jnp.int32)
    return reason


def _windows_agree(run: _Run, is_log: Array, counted: Array, tolerance: Array) -> Array:
    """Whether the peaks of both windows have one mean and one spread, which is more than the solver's error."""
    weight = jnp.where(counted & ~(_is_faint(run) & run.declining), 1 / _unit(run, is_log), 0)
    (mean, spread), (old_mean, old_spread) = run.window.moments(), run.previous.moments()
    size, change = (
        norm(weight * spread),
        jnp.maximum(norm(weight * (mean - old_mean)), norm(weight * (spread - old_spread))),
    )
    # Peaks that keep returning may be those of a cycle, unless they are spread far more widely than they miss.
    least = jnp.where(run.recurrence.returns < _RETURNS, _CLOSE / 10, 10 * _CLOSE)
    return (change < tolerance * size) & (size > least)


def _trend(run: _Run) -> Array:
    """By how many standard deviations each coordinate's mean has risen since the last window."""
    (mean, spread), (old_mean, _) = run.window.moments(), run.previous.moments()
    return (mean - old_mean) / (spread + precision_of(mean).capture * jnp.abs(mean))


def _unit(run: _Run, is_log: Array) -> Array:
    size = jnp.max(jnp.abs(jnp.stack([run.window.low, run.window.high, run.previous.low, run.previous.high])), axis=0)
    return jnp.where(is_log | (size == 0), 1, size)


def _is_faint(run: _Run) -> Array:
    return run.peaks - run.common_at > 2


def _has_escaped(z: Array, is_log: Array, power: float = 1.0) -> Array:
    largest = precision_of(z).largest ** power
    return jnp.where(is_log, z > math.log(largest), jnp.abs(z) > largest)


def _estimates(model: Model, run: _Run, logged: Values, counted: Array, section: Array) -> Irregular:
    """From the last two windows, which leave out the first quarter of the peaks or more."""
    window, previous, is_log, z = run.window, run.previous, jnp.array(logged), jnp.stack(run.integrator.z)
    ends = jnp.minimum(window.low, previous.low), jnp.maximum(window.high, previous.high), previous.first, z
    low, high, first, last = (jnp.stack(decode(model, tuple(each), logged)) for each in ends)
    duration = window.duration + previous.duration
    mean = (window.area + previous.area) / duration
    heteroclinic, growth = run.reason == HETEROCLINIC, run.reason == GROWTH
    stays_down = is_log & (z < run.high - _FAINT) & (run.comeback < _FAINT / 2)
    dying = jnp.where(heteroclinic | growth, _is_faint(run) | stays_down, run.declining)
    gone = counted & (dying | ((high == 0) & ~jnp.array(signed_states(model))))
    low = jnp.where((heteroclinic | growth) & (run.comeback > _DEEP / 10), 0, low)
    unbounded = growth & counted & ((run.growth.rises >= _RISES) | _has_escaped(z, is_log))
    low, high = jnp.where(unbounded & (last < 0), -jnp.inf, low), jnp.where(unbounded & (last > 0), jnp.inf, high)
    mean = jnp.where(unbounded, jnp.sign(last) * jnp.inf, mean)
    on_peak = run.last_peak[1] == run.integrator.steps
    peaks = jnp.where(on_peak, jnp.maximum(run.recurrence.period, 1), 0)
    orbit = Orbit(z, is_log, section, peaks, gone | ~counted, jnp.int32(loop.LEAVING), jnp.zeros_like(z))
    low, high, mean = (jnp.where(gone, 0, each) for each in (low, high, mean))
    return Irregular(run.reason, orbit, low, high, mean, (last - first) / duration)
