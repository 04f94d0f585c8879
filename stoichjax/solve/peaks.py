"""The points of an orbit diagram for one member: peaks and troughs, or a sample in each period of the forcing.

A peak is first seen among the ends of steps. It is then placed on the Hermite cubics of the two steps beside it, by a
search that needs no slope and so also finds a corner. Its value comes from a step of the solver onto that place.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import decode, where_determined
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.packing import entry
from stoichjax.solve.settle.measure import Settled, vanished
from stoichjax.solve.settle.member import forced_until, goal_of, logged_of
from stoichjax.solve.settle.tally import tallying_solver
from stoichjax.solve.stepper import loop
from stoichjax.solve.stepper.methods import Step, on_cubic
from stoichjax.solve.stepper.progress import of_section

_NOISE = 30.0  # times the tolerance: a smaller fall after a peak may be the solver's error
_GOLDEN, _SECTIONS = (math.sqrt(5) - 1) / 2, 28  # which place a peak to a millionth of a step
_SLIVER = 1e-3  # of the step before: a move across a switch, which is no step
_LANDING = 64  # steps at most onto a peak, where one is usual


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantities:
    """States and derived quantities, by name."""

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def at(self, model: Model, t: Scalar, z: Values, logged: Values) -> list[Array]:
        states, state = list(model.states), decode(model, z, logged)
        others = [name for name in self.names if name not in states]

        def derived(seen: Values) -> Array:
            found = equations.derived(model, t, seen)
            return jnp.stack([jnp.asarray(found[name], t.dtype) for name in others])

        found = dict(zip(others, where_determined(derived, model, z, logged))) if others else {}
        values = (entry(state, state, states.index(name)) if name in states else found[name] for name in self.names)
        return [jnp.asarray(value, t.dtype) for value in values]


class _Span(NamedTuple):
    """One step, with what its Hermite cubic needs."""

    t: Scalar
    h: Scalar
    z: Values
    end: Values
    slopes: tuple[Values, Values]

    def at(self, t: Scalar) -> Values:
        s = jnp.clip((t - self.t) / jnp.where(self.h > 0, self.h, 1), 0, 1)
        return on_cubic(self.z, self.end, self.slopes, s)


class _Climb(NamedTuple):
    """The way to a peak. A trough is a peak of the quantity's negative."""

    top: Scalar  # the greatest value at the end of a step
    before: _Span  # the step that ended there
    after: _Span
    on_top: Array  # the step after it has yet to come
    last: _Span
    value: Scalar  # at the end of that
    passed: Array


def samples(
    model: Model, settings: Settings, of: Quantities, slots: Array, row: Array, reached: Settled, count: Array
) -> Array:
    """The quantities at the start of `count` periods of the forcing, before any event there. The rest is NaN."""
    model, first, logged, rtol = _on_attractor(model, settings, row, reached)

    def sample(integrator: loop.Integrator, k: Array) -> tuple[loop.Integrator, Array]:
        is_there = (k < count) & (integrator.phase == loop.ARRIVED)
        found = jnp.where(is_there, jnp.stack(of.at(model, integrator.t, integrator.z, logged)), jnp.nan)
        goal = goal_of(logged, None, forced_until(model, k + 1, integrator.t, settings), rtol, settings)
        limit = jnp.where(is_there & (k + 1 < count), settings.max_steps, 0)
        return loop.run(model, goal, _leaving(integrator), settings.solver, limit)[0], found

    return jax.lax.scan(sample, first._replace(phase=jnp.int32(loop.ARRIVED)), slots)[1]


def extremes(
    model: Model,
    settings: Settings,
    of: Quantities,
    slots: Array,
    row: Array,
    reached: Settled,
    which: Array,
    duration: Array,
) -> tuple[Array, Array, Array]:
    """The times and values of the peaks and troughs of quantity number `which`, in turn, and its value at the start.

    The first peak may be only the start of the run. Slots that are left after `duration` hold NaN.
    """
    model, first, logged, rtol = _on_attractor(model, settings, row, reached)
    goal, solver = goal_of(logged, None, duration, rtol, settings), tallying_solver(settings)

    def quantity(t: Scalar, z: Values) -> Scalar:
        return of_section(of.at(model, t, z, logged), which)

    def next_extreme(carry: Any, k: Array) -> Any:
        integrator, old = carry
        sign = jnp.where(k % 2 == 0, 1, -1).astype(rtol.dtype)

        def height(t: Scalar, z: Values) -> Scalar:
            return sign * quantity(t, z)

        limit = jnp.where(old.passed & (integrator.phase < loop.ARRIVED), settings.max_steps, 0)
        climb = _Climb(-old.value, old.last, old.last, jnp.bool_(True), old.last, -old.value, jnp.bool_(False))
        integrator, climb = loop.run(
            *(model, goal, integrator._replace(steps=jnp.int32(0)), solver, limit),
            *(_climbing(height, _NOISE * rtol), climb),
            enough=lambda climb: climb.passed,
        )
        t, span = _summit(height, climb)
        departure = _leaving(integrator)._replace(t=span.t, z=span.z, h=integrator.h + span.h)
        there, _ = loop.run(model, goal._replace(until=t), departure, solver, _LANDING * (climb.passed & (t > span.t)))
        top = jnp.maximum(climb.top, height(there.t, there.z))
        return (integrator, climb), (jnp.where(climb.passed, t, jnp.nan), jnp.where(climb.passed, sign * top, jnp.nan))

    value, still = quantity(first.t, first.z), tuple(0 * v for v in first.z)
    span, yes = _Span(first.t, 0 * first.t, first.z, first.z, (still, still)), jnp.bool_(True)
    first = first._replace(phase=jnp.where(duration > 0, first.phase, loop.ARRIVED).astype(jnp.int32))
    return *jax.lax.scan(next_extreme, (first, _Climb(-value, span, span, yes, span, -value, yes)), slots)[1], value


def _on_attractor(
    model: Model, settings: Settings, row: Array, reached: Settled
) -> tuple[Model, loop.Integrator, Values, Array]:
    model = unpack(model, row)[0]
    orbit = vanished(model, reached.orbit)
    logged = logged_of(model, orbit.logged, settings)
    first = loop.begin(model, split(model, orbit.z), logged, loop.LEAVING)
    return model, first, logged, jnp.minimum(reached.tolerance, settings.rtol)


def _leaving(integrator: loop.Integrator) -> loop.Integrator:
    return integrator._replace(phase=jnp.int32(loop.LEAVING), steps=jnp.int32(0))


def _climbing(height: Callable[[Scalar, Values], Scalar], noise: Scalar) -> loop.Observer:
    def observe(old: _Climb, t: Scalar, z: Values, h: Scalar, step: Step) -> _Climb:
        span = _Span(t, h, tuple(z), tuple(step.end), (tuple(step.slopes[0]), tuple(step.slopes[1])))
        value = height(t + h, step.end)
        rises = value > old.top
        return _Climb(
            top=jnp.where(rises, value, old.top),
            before=choose(rises, span, old.before),
            after=choose(old.on_top, span, old.after),
            on_top=rises | (old.on_top & (h < _SLIVER * old.before.h)),
            last=span,
            value=value,
            passed=value < old.top - noise * jnp.abs(old.top),
        )

    return observe


def _summit(height: Callable[[Scalar, Values], Scalar], climb: _Climb) -> tuple[Scalar, _Span]:
    """The time of a peak that has been passed, by golden sections, and the step that holds it."""

    def span_at(t: Scalar) -> _Span:
        return choose(t < climb.after.t, climb.before, climb.after)

    def narrowed(carry: Any) -> Any:
        """The peak lies between `near` and `far`, and `best` is the highest point so far, which is nearer to `near`."""
        count, near, far, best, top = carry
        tried = near + _GOLDEN * (far - near)
        value = height(tried, span_at(tried).at(tried))
        return count + 1, *choose(value > top, (best, far, tried, value), (tried, near, best, top))

    near, far = climb.before.t, climb.after.t + climb.after.h
    best = far + _GOLDEN * (near - far)
    first = jnp.int32(0), near, far, best, height(best, span_at(best).at(best))
    t = jax.lax.while_loop(lambda carry: climb.passed & (carry[0] < _SECTIONS), narrowed, first)[3]
    return t, span_at(t)
