"""One member at given times. Steps end on each of them, unless they are many and can be interpolated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models import schedule
from stoichjax.models.base import Model, Scalar, Values, events_of
from stoichjax.models.indices import joined
from stoichjax.models.inspect import feasible
from stoichjax.models.methods import as_held
from stoichjax.models.symbolic.equations import equations_of, has_jumps
from stoichjax.solve.coordinates import decode, encode
from stoichjax.solve.options import Settings
from stoichjax.solve.stepper import loop

_MANY_TIMES = 1000  # interpolating nearly doubles the cost of the steps, which fewer outputs seldom repay
_FEW_TIMES = 10  # so few outputs cut hardly any step short
_LONG = 2000  # operations in the rates. Order 8 compiles twice as many copies of them, which is then too much.


def follow(
    model: Model,
    start: Values,
    t_start: Scalar,
    times: Array,
    settings: Settings,
    record: Callable[[Scalar, Values], Any] = lambda t, state: joined(state),
    rough: bool = False,
) -> tuple[Any, loop.Integrator]:
    """What `record` makes of the state at each of the sorted `times`, and the integrator at its end.

    From where the run gave up, the state is NaN. The step that ends on an output time is not counted against the
    budget. Forward-differentiable, and `times` may be a kernel's series.
    """
    first, logged = depart(model, start, t_start, settings)
    return _ending_on(model, first, goal_until(logged, t_start, settings, rough), times, settings, record)


def time_series(
    model: Model, start: Values, span: tuple[Scalar, Scalar], times: Array, settings: Settings, record: Any
) -> tuple[Any, loop.Integrator]:
    """As `follow`, for `times` that end where the `span` does. A member that proves stiff gives up, if it may."""
    first, logged = depart(model, start, span[0], settings)
    goal = goal_until(logged, span[1], settings)._replace(patience=settings.hand_over_at())
    if not settings.interpolates:
        return _ending_on(model, first, goal, times, settings, record)

    def recorded(t: Scalar, z: Values, reached: Array) -> Any:
        return record(t, _state(model, z, logged, reached))

    return loop.run_past(model, goal, leaving(first, span[1]), settings.max_steps + 1, times, recorded)


def with_outputs(settings: Settings, model: Model, count: int) -> Settings:
    """The settings for a time series without noise, at `count` times. Between stops there is little to interpolate."""
    if settings.may_stiffen and len(equations_of(model).nodes) > _LONG:
        return settings
    has_stops = bool(events_of(model)) or has_jumps(model)
    return settings.for_time_series(count >= _MANY_TIMES and not has_stops, count <= _FEW_TIMES and not has_stops)


def goal_until(logged: Values, until: Scalar, settings: Settings, rough: bool = False) -> loop.Goal:
    """For a run through the model's true schedule."""
    return loop.Goal(logged, None, until, settings.rtol, settings.atol, rough, settings.max_step, recurring=False)


def leaving(integrator: loop.Integrator, until: Scalar) -> loop.Integrator:
    """The integrator, set going unless it has given up or is there already."""
    moves = (integrator.phase == loop.ARRIVED) & (until > integrator.t)
    return integrator._replace(phase=jnp.where(moves, loop.LEAVING, integrator.phase))


def depart(model: Model, start: Values, t_start: Scalar, settings: Settings) -> tuple[loop.Integrator, Values]:
    """The integrator at the start, and which of its coordinates are logarithms."""
    # A species that an event will bring in starts as one that has run out, so that it too is followed in logarithms.
    start = as_held(model, start)
    z, logged = encode(model, start, settings.zeros and not events_of(model))
    return loop.begin(model, z, logged, jnp.where(feasible(model, start), loop.ARRIVED, loop.STUCK), t_start), logged


def onward(
    model: Model, integrator: loop.Integrator, logged: Values, until: Array, settings: Settings, rough: bool = False
) -> tuple[loop.Integrator, Values]:
    """The integrator and the state at the next output time."""
    return _onward(model, integrator, goal_until(logged, until, settings, rough), settings)


def lead_in(model: Model, start: Values, settings: Settings) -> Values:
    """The state at `schedule.onset`, from which on the events recur as if they always had. NaN if it gave up."""
    if not events_of(model):
        return start
    integrator, logged = depart(model, start, 0.0, settings)
    return onward(model, integrator, logged, schedule.onset(model, integrator.t), settings)[1]


def _onward(
    model: Model, before: loop.Integrator, goal: loop.Goal, settings: Settings
) -> tuple[loop.Integrator, Values]:
    first = leaving(before, goal.until)
    last, _ = loop.run(model, goal, first, settings.solver, settings.max_steps + 1)
    reached = (last.phase == loop.ARRIVED) & jnp.isfinite(jnp.asarray(goal.until))
    steps = last.steps - ((first.phase != before.phase) & reached)
    return last._replace(steps=steps), _state(model, last.z, goal.logged, reached)


def _ending_on(
    model: Model, first: loop.Integrator, goal: loop.Goal, times: Array, settings: Settings, record: Any
) -> tuple[Any, loop.Integrator]:
    def on_to(integrator: loop.Integrator, until: Array) -> tuple[loop.Integrator, Any]:
        integrator, state = _onward(model, integrator, goal._replace(until=until), settings)
        return integrator, record(until, state)

    last, records = jax.lax.scan(on_to, first, times)
    return records, last


def _state(model: Model, z: Values, logged: Values, reached: Array) -> Values:
    return tuple(x * jnp.where(reached, 1, jnp.nan) for x in decode(model, z, logged))
