"""Adaptive steps up to a given time, or up to the next peak of one state. Forward-differentiable."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stoichjax.models import schedule
from stoichjax.models.base import Model, Scalar, Values
from stoichjax.solve.coordinates import field
from stoichjax.solve.linear import choose
from stoichjax.solve.options import INTERPOLATING_SOLVER, STIFF_SOLVER
from stoichjax.solve.packing import packed
from stoichjax.solve.stepper import control, methods, stiffness
from stoichjax.solve.stepper.methods import Step
from stoichjax.solve.stepper.progress import (
    ARRIVED,
    FALLING,
    LEAVING,
    STUCK,
    Goal,
    Integrator,
    Observer,
    Stride,
    of_section,
)
from stoichjax.solve.stepper.stepper import Stepper
from stoichjax.solve.stepper.tableaus import tableau_of

__all__ = ["ARRIVED", "FALLING", "LEAVING", "STUCK", "Goal", "Integrator", "Observer", "begin", "run", "run_past"]


def begin(model: Model, z: Values, logged: Values, phase: Scalar, t: Scalar = 0.0) -> Integrator:
    t = jnp.asarray(t, z[0].dtype)
    return Integrator(t, z, control.first_size(model, t, z, logged), jnp.int32(phase), jnp.int32(0), jnp.bool_(False))


def run(
    model: Model,
    goal: Goal,
    integrator: Integrator,
    solver: str,
    limit: Scalar,
    observe: Observer | None = None,
    tally: Any = None,
    enough: Callable[[Any], Array] | None = None,
) -> tuple[Integrator, Any]:
    """Step until the integrator has ARRIVED or is STUCK, has taken `limit` steps in all, or has tallied `enough`."""
    stepper = Stepper(model, goal, solver, observe, integrator.z)

    def goes_on(stride: Stride) -> Array:
        is_open = (stride.integrator.phase < ARRIVED) & (stride.integrator.steps < limit)
        return is_open if enough is None else is_open & ~enough(stride.tally)

    def to_next_change(stride: Stride) -> Stride:
        """On to an event, a jump in the rates or a change of method."""
        stride = stepper.jump(stride) if stepper.has_stops else stride
        stop = schedule.next_event(stepper.model, stride.integrator.t, goal.recurring) if stepper.has_events else None
        for method in stepper.methods:

            def suits(stride: Stride, method: str = method) -> Array:
                is_wanted = stiffness.wants_stiff_method(stride.integrator.stiffness) == (method == STIFF_SOLVER)
                return goes_on(stride) & ~stride.halted & (len(stepper.methods) == 1 or is_wanted)

            stride = jax.lax.while_loop(suits, functools.partial(stepper.step, method, stop=stop), stride)
        return stride

    turn = to_next_change if stepper.has_stops or len(stepper.methods) > 1 else functools.partial(stepper.step, solver)
    last = jax.lax.while_loop(goes_on, turn, _first_stride(stepper, integrator, tally))
    if goal.until is not None:
        return last.integrator, last.tally
    on_peak = _onto_peak(model, goal, last.integrator)
    return (choose(last.halted, last.integrator, on_peak) if stepper.has_stops else on_peak), last.tally


def run_past(
    model: Model, goal: Goal, integrator: Integrator, limit: Scalar, times: Array, record: Callable[..., Any]
) -> tuple[Any, Integrator]:
    """Step to the goal with no regard for the sorted `times`, and interpolate there. The model must have no stops.

    Returns what `record(t, z, reached)` gives at each, and the integrator at its end.
    """

    def keep_interpolant(_: Any, t: Scalar, z: Values, h: Scalar, step: Step) -> Any:
        return t, 1 / h, step.dense

    stepper = Stepper(model, goal, INTERPOLATING_SOLVER, keep_interpolant, integrator.z, dense=True)

    def on_to(stride: Stride, until: Array) -> tuple[Stride, Any]:
        def goes_on(stride: Stride) -> Array:
            return (
                (stride.integrator.phase < ARRIVED) & (stride.integrator.steps < limit) & (stride.integrator.t < until)
            )

        stride = jax.lax.while_loop(
            goes_on, functools.partial(stepper.step, INTERPOLATING_SOLVER, output=until), stride
        )
        (t, per_h, dense), (now, end, *_) = stride.tally, stride.integrator
        z = choose(until < now, methods.interpolated(dense, end, (until - t) * per_h), end)
        return stride, record(until, z, (until <= now) & is_possible)

    is_possible, terms = integrator.phase != STUCK, len(tableau_of(INTERPOLATING_SOLVER).dense) + 4
    blank = integrator.t, integrator.h, tuple((v,) * terms for v in packed(integrator.z))
    last, records = jax.lax.scan(on_to, _first_stride(stepper, integrator, blank), times)
    return records, last.integrator


def _first_stride(stepper: Stepper, integrator: Integrator, tally: Any) -> Stride:
    integrator = integrator._replace(sliding=jnp.asarray(integrator.sliding))
    far, near = jnp.full_like(integrator.h, jnp.inf), stepper.near(integrator)
    return Stride(integrator, stepper.sides_behind(integrator), far, tally, jnp.bool_(False), near)


def _onto_peak(model: Model, goal: Goal, integrator: Integrator) -> Integrator:
    """One Newton step in time onto the peak. It is tiny, but its derivative is that of the time of arrival."""
    rates = field(model, integrator.t, integrator.z, goal.logged)
    held, t, z, flow = stop_gradient((model, integrator.t, integrator.z, rates))
    bend = of_section(jax.jvp(lambda z: field(held, t, z, goal.logged), (z,), (flow,))[1], goal.section)
    arrived = (integrator.phase == ARRIVED) & (bend < 0)
    dt = jnp.where(arrived, -of_section(rates, goal.section) / jnp.where(arrived, bend, 1), 0)
    return integrator._replace(t=integrator.t + dt, z=tuple(v + dt * rate for v, rate in zip(integrator.z, flow)))
