"""The extremes and means of derived quantities along a run, from samples of each step's Hermite cubic.

A quantity has no slopes of its own, and may have corners and jumps at which no step ends. So each step is cut into
panels for Simpson's rule, and a panel is sampled finely if it may hold a new extreme, or if a category changes in it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.models.structure import accumulators
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import flat_logged, floor_of, where_determined
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.member import goal_of, logged_of
from stoichjax.solve.settle.tally import tallying_solver
from stoichjax.solve.stepper import loop
from stoichjax.solve.stepper.methods import Step, on_cubic

_PANELS, _MOST_PANELS = 8, 512
_PER_FOLD = 4  # panels for each factor of e by which a density changes, since plain growth or decay takes long steps
_FINEST, _COARSEST = 256, 16  # samples in a panel: for one quantity, and for many, of which some always peak
_FAINT = 0.8  # as a power of the floor: a quantity that stays below it is in proportion to what has died out
_TIGHTER = 30.0  # steps that are accurate enough are still too long for the cubics
_WARM_UP, _ESTIMATE = 20, 2  # an irregular run skips one part in so many of the budget, and then watches one


class Watch(NamedTuple):
    """An entry for each element of each of `watching.columns_of`."""

    low: Array
    high: Array
    area: Array
    duration: Array

    def levels(self, t: Scalar, last: Array) -> Array:
        """The least, the greatest and the mean as three rows, at the time `t`, when the values are `last`."""
        # The last Newton step onto a peak is tiny, but its derivative is not.
        mean = (self.area + (t - self.duration) * jax.lax.stop_gradient(last)) / t
        return jnp.where(jnp.isnan(mean), jnp.nan, jnp.stack([self.low, self.high, mean]))


def values_at(model: Model, names: tuple[str, ...], t: Scalar, z: Values, logged: Values) -> Array:
    """A category has 1 or 0 for each of its words. What depends on a state that only adds up has no value."""

    def values(state: Values) -> Array:
        if (adds_up := accumulators(model)).any():
            state = tuple(jnp.where(unknown, jnp.nan, x) for x, unknown in zip(state, split(model, adds_up)))
        derived, found = equations.derived(model, t, state), []
        for name in names:
            words = model.categories.get(name)
            found += [derived[name]] if words is None else [derived[name] == code for code in range(len(words))]
        return joined([jnp.asarray(each, z[0].dtype) for each in found])

    return where_determined(values, model, z, logged)


def begun(first: Array) -> Watch:
    zero = jnp.zeros_like(first)
    return Watch(zero + jnp.inf, zero - jnp.inf, zero, zero[0])


def watching(model: Model, names: tuple[str, ...], logged: Values) -> loop.Observer:
    def observe(old: Watch, t: Scalar, z: Values, h: Scalar, step: Step) -> Watch:
        inset, fine = jnp.finfo(h.dtype).eps ** 0.45, max(_FINEST // len(old.low), _COARSEST)
        is_share = _shares(model, names, t, z, logged)
        panels = _panels(model, *jax.lax.stop_gradient((z, step.end)), logged)

        def at(place: Array) -> Array:
            """Just inside the step's ends, at which a quantity may jump."""
            s = jnp.clip(place / panels, inset, 1 - inset)
            return values_at(model, names, t + s * h, on_cubic(z, step.end, step.slopes, s), logged)

        def panel(carry: Any) -> Any:
            k, a, (low, high, area, duration) = carry
            m, b = at(k + 0.5), at(k + 1)
            changes = is_share & ((a != m) | (m != b))
            count = jnp.where(jnp.any(changes | (~is_share & _may_set_record(a, m, b, low, high))), fine, 0)

            def sample(carry: Any) -> Any:
                j, low, high, total = carry
                value = at(k + (j + 0.5) / fine)
                return j + 1, *_widened(low, high, value), total + value / fine

            first = jnp.zeros_like(k), *_widened(low, high, a, m, b), jnp.zeros_like(a)
            _, low, high, sampled = jax.lax.while_loop(lambda carry: carry[0] < count, sample, first)
            mean = jnp.where(changes, sampled, (a + 4 * m + b) / 6)
            return k + 1, b, Watch(low, high, area + mean * (h / panels), duration)

        zero = jnp.zeros_like(jax.lax.stop_gradient(h))
        new = jax.lax.while_loop(lambda carry: carry[0] < panels, panel, (zero, at(zero), old))[2]
        return new._replace(duration=old.duration + h)

    return observe


def levels_over(model: Model, settings: Settings, row: Array, z: Array, logged: Array, duration: Array) -> Array:
    """The least, the greatest and the mean of `settings.watched` from the coordinates `z`, as three rows.

    The `duration` is 0 at rest and a period on a cycle. If it is inf, they are estimated within the budget of steps.
    """
    model, names = unpack(model, row)[0], settings.watched
    logs, start, is_open = logged_of(model, logged, settings), split(model, z), jnp.isinf(duration)
    rtol = jnp.where(is_open, settings.rtol, jnp.maximum(settings.rtol / _TIGHTER, precision_of(z).tightest))
    goal, observe = goal_of(logs, None, duration, rtol.astype(z.dtype), settings), watching(model, names, logs)
    integrator = loop.begin(model, start, logs, loop.LEAVING)
    first = values_at(model, names, integrator.t, start, logs)

    def leg(carry: Any) -> Any:
        count, integrator, _ = carry
        share = jnp.where(count == 0, _WARM_UP, _ESTIMATE)
        limit = jnp.where(is_open, integrator.steps + settings.max_steps // share, settings.max_steps * (duration > 0))
        return count + 1, *loop.run(model, goal, integrator, tallying_solver(settings), limit, observe, begun(first))

    legs = jnp.where(is_open, 0, 1).astype(jnp.int32), integrator, begun(first)
    _, last, seen = jax.lax.while_loop(lambda carry: carry[0] < 2, leg, legs)
    has_run = jnp.where(is_open, last.phase != loop.STUCK, last.phase == loop.ARRIVED)
    levels = jnp.where(has_run, seen.levels(seen.duration, jnp.zeros_like(first)), jnp.nan)
    return as_limits(jnp.where(duration > 0, levels, first))


def as_limits(levels: Array) -> Array:
    """With 0 for a quantity that is in proportion to what has died out, and inf for one that divides by it."""
    faint = floor_of(levels) ** _FAINT
    levels = jnp.where(jnp.max(jnp.abs(levels), axis=0) < faint, 0, levels)
    return jnp.where(jnp.min(jnp.abs(levels), axis=0) > 1 / faint, levels * jnp.inf, levels)


def _panels(model: Model, z: Values, end: Values, logged: Values) -> Array:
    a, b = (jnp.maximum(joined(each), math.log(floor_of(z[0]))) for each in (z, end))
    folds = jnp.max(jnp.where(flat_logged(model, logged), jnp.abs(b - a), 0))
    return jnp.where(_PER_FOLD * folds > _PANELS, jnp.minimum(jnp.floor(_PER_FOLD * folds), _MOST_PANELS), _PANELS)


def _shares(model: Model, names: tuple[str, ...], t: Scalar, z: Values, logged: Values) -> np.ndarray:
    """Which of the values are those of a category."""
    sizes = (len(jax.eval_shape(lambda name=name: values_at(model, (name,), t, z, logged))) for name in names)
    return np.repeat([name in model.categories for name in names], list(sizes))


def _may_set_record(a: Array, m: Array, b: Array, low: Array, high: Array) -> Array:
    """Whether the parabola through three values turns in the panel or beside it, near an extreme so far or beyond."""
    slope, bend = 4 * m - 3 * a - b, 2 * (a + b) - 4 * m
    turns = (slope - 0.2 * bend) * (slope + 2.2 * bend) < 0
    return turns & jnp.where(bend < 0, m - bend > high, m - bend < low)


def _widened(low: Array, high: Array, *values: Array) -> tuple[Array, Array]:
    """Of equal values the first is kept whole, where `jnp.minimum` would mix their derivatives."""
    for value in values:
        low, high = jnp.where(value < low, value, low), jnp.where(value > high, value, high)
    return low, high
