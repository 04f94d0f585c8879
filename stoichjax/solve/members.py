"""What an ensemble of time series computes for one member: its states at given times, or when it first falls.

Each function takes `(model, settings, plan, ...)` and then the member's row, its index and its step of noise.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models import methods
from stoichjax.models.base import Model, Scalar, Values, state_variables
from stoichjax.models.indices import joined
from stoichjax.models.inspect import feasible, signed_like, unit_state, unpack
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import decode, either, encode, field, floored
from stoichjax.solve.options import Settings
from stoichjax.solve.packing import entry
from stoichjax.solve.stepper import brownian, control, levels, loop, passage
from stoichjax.solve.stepper.methods import Step, on_cubic
from stoichjax.solve.stepper.splitting import Noise, Walker
from stoichjax.solve.trajectory import depart, follow, goal_until, leaving, time_series

STATUSES = ("ok", "infeasible", "left_domain", "failed")
OK, INFEASIBLE, LEFT_DOMAIN, FAILED = range(4)
_NUDGE = 1e-6  # a run that is stuck within this relative distance of its domain's edge has met the edge
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What all members have in common. A threshold has the place of its element, and noise that of its coordinates."""

    t_start: np.float64
    t_end: np.float64
    seed: np.uint32 = np.uint32(0)
    halvings: np.int64 = np.int64(0)  # of each step of noise
    counts_noise: np.int64 = np.int64(0)  # whether the steps of the noise count against the budget
    thresholds: dict[int, np.float64] = dataclasses.field(default_factory=dict)
    noisy: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)


def recorder(model: Model, start: Values, t_start: Scalar) -> Callable[[Scalar, Values], Any]:
    """A function that gives the states, derived quantities and invariants by name. They are NaN if the state is."""

    names = [each.name for each in state_variables(model)]

    def record(t: Scalar, state: Values) -> Any:
        lost = jnp.isnan(entry(state, state, 0))
        # The start is spared the logarithm's rounding.
        state = tuple(jnp.where((t == t_start) & ~lost, first, x) for first, x in zip(start, state))
        # At a zero density a quantity can be 0/0 or 0 * inf; its limit there is its value at the floor.
        exact, near = (
            {**equations.derived(model, t, x), **methods.invariants(model, x)} for x in (state, floored(model, state))
        )
        found = OrderedDict(zip(names, methods.arranged(model, state)))  # a plain dict would come back sorted
        for name, value in exact.items():
            value = jnp.where(jnp.isnan(value), near[name], value)
            found[name] = (
                jnp.where(lost, -1, jnp.int32(value)) if name in model.categories else jnp.where(lost, jnp.nan, value)
            )
        return found

    return record


def series(model: Model, settings: Settings, plan: Plan, times: Array, row: Array, member: Array, step: Array) -> Any:
    """What the `recorder` gives at each of the sorted `times`, and the status."""
    model, start = unpack(model, row)
    record = recorder(model, start, plan.t_start)
    first, logged, possible = _depart(model, settings, plan, start)
    if not plan.noisy:
        records, last = time_series(model, start, (plan.t_start, plan.t_end), times, settings, record)
        return records, _status(model, last, logged, possible)
    walker = Walker(model, settings, logged, _noise(model, plan, member, step), {})

    def on_to(walk: Any, until: Array) -> Any:
        walk = walker.on_to(walk, until)
        running = walk.integrator.phase == loop.ARRIVED
        return walk, record(
            until, tuple(jnp.where(running, x, jnp.nan) for x in decode(model, walk.integrator.z, logged))
        )

    walk, records = jax.lax.scan(on_to, walker.begin(first), times)
    return records, _status(model, walk.integrator, logged, possible)


def first_passage(model: Model, settings: Settings, plan: Plan, row: Array, member: Array, step: Array) -> Any:
    """When a state first falls below its threshold, or NaN, and the status up to then."""
    model, start = unpack(model, row)
    first, logged, possible = _depart(model, settings, plan, start)
    if plan.noisy:
        walker = Walker(model, settings, logged, _noise(model, plan, member, step), plan.thresholds)
        walk = walker.on_to(walker.begin(first), plan.t_end)
        last, time = walk.integrator, walker.time_of_falling(walk)
    else:
        last, time = _smooth_passage(model, settings, plan, first, logged)
    for i, threshold in plan.thresholds.items():
        is_derived = levels.is_derived(model, i)
        value = levels.value(model, i, first.t, floored(model, start)) if is_derived else entry(start, start, i)
        time = jnp.where(value < threshold, plan.t_start, time)
    fallen = possible & (time < np.inf)
    status = jnp.where(fallen, OK, _status(model, last, logged, possible))
    return {"time_below": jnp.where(fallen, time, jnp.nan)}, status


def pilot(model: Model, settings: Settings, plan: Plan, times: Array, row: Array, *unused: Any) -> Any:
    """A run without noise, which shows how short a step the noise needs.

    It gives the fastest rate at which the equations answer a kick at each of `times`, and the solver's mean step.
    """
    model, start = unpack(model, row)
    _, logged, possible = _depart(model, settings, plan, start)
    rates, last = follow(model, start, plan.t_start, times, settings, lambda t, x: _response(model, plan, t, x))
    mean_step = jnp.where(last.steps > 0, (last.t - plan.t_start) / last.steps, np.inf)
    sigma = jnp.max(joined(list(_sigmas(model, plan).values())))
    return {"rate": rates, "mean_step": mean_step, "sigma": sigma}, _status(model, last, logged, possible)


def _response(model: Model, plan: Plan, t: Scalar, state: Values) -> Scalar:
    """The largest entry in the noisy states' columns of the Jacobian, among those that are rates whatever the units."""
    z, logged = encode(model, floored(model, state), zeros=False)
    signed, noisy = signed_like(model, z), jnp.array(plan.noisy)

    def column(k: Array, largest: Scalar) -> Scalar:
        here = [noisy[k] == j for j in range(len(z))]
        slopes = jax.jvp(
            lambda z: field(model, t, z, logged), (z,), (tuple(jnp.full_like(v, on) for on, v in zip(here, z)),)
        )[1]
        is_density = ~jnp.array(signed)[noisy[k]]
        rates = [
            jnp.where(on | (is_density & (not s)), jnp.abs(slope), 0) for slope, on, s in zip(slopes, here, signed)
        ]
        return jnp.maximum(largest, jnp.max(joined(rates)))

    return jax.lax.fori_loop(0, len(plan.noisy), column, jnp.zeros_like(t))


def _smooth_passage(model: Model, settings: Settings, plan: Plan, first: loop.Integrator, logged: Values) -> Any:
    def observe(dips: Any, t: Scalar, z: Values, h: Scalar, step: Step) -> Any:
        found = {}
        for i, threshold in plan.thresholds.items():
            if levels.is_derived(model, i):
                gap = functools.partial(levels.gap, model, i, threshold, logged)
                found[i] = levels.first_dip(dips[i], gap, t, h, functools.partial(on_cubic, z, step.end, step.slopes))
                continue
            gaps = (passage.gap(entry(at, z, i), entry(logged, z, i), threshold) for at in (z, step.end))
            found[i] = passage.first_dip(dips[i], passage.Dip(t, h, *gaps, *(entry(s, z, i) for s in step.slopes)))
        return found

    goal = goal_until(logged, plan.t_end, settings)._replace(patience=settings.hand_over_at())
    none = {i: passage.no_dip() for i in plan.thresholds}
    last, dips = loop.run(model, goal, leaving(first, plan.t_end), settings.solver, settings.max_steps, observe, none)
    return last, jnp.min(jnp.stack([dip.time() for dip in dips.values()]))


def _depart(model: Model, settings: Settings, plan: Plan, start: Values) -> tuple[loop.Integrator, Values, Array]:
    first, logged = depart(model, start, plan.t_start, settings)
    possible = feasible(model, start)
    for sigma in _sigmas(model, plan).values():
        possible &= jnp.all(jnp.isfinite(sigma) & (sigma >= 0))
    return first._replace(phase=jnp.where(possible, first.phase, loop.STUCK)), logged, possible


def _sigmas(model: Model, plan: Plan) -> dict[int, Array]:
    sigmas = methods.sigmas(model) if plan.noisy else []
    sigmas = [
        np.broadcast_to(s, x.shape) if x.indices and not np.ndim(s) else s
        for s, x in zip(sigmas, state_variables(model))
    ]
    held = methods.like(unit_state(model), sigmas)
    return {i: jnp.asarray(held[i], float) for i in plan.noisy}


def _noise(model: Model, plan: Plan, member: Array, step: Array) -> Noise:
    key = brownian.Key(plan.seed, member)
    return Noise(_sigmas(model, plan), key, plan.t_start, step, plan.halvings, plan.counts_noise != 0)


def _status(model: Model, last: loop.Integrator, logged: Values, possible: Array) -> Array:
    rates = field(model, last.t, last.z, logged)
    speed = jnp.max(
        joined([jnp.abs(r) / either(log, 1, jnp.abs(v) + _NUDGE) for r, v, log in zip(rates, last.z, logged)])
    )
    ahead = tuple(v + jnp.where(speed > 0, _NUDGE * rate / speed, 0) for v, rate in zip(last.z, rates))
    is_finite = jnp.all(jnp.isfinite(joined(decode(model, last.z, logged))))
    outside = is_finite & ~(control.in_domain(model, last.z, logged) & control.in_domain(model, ahead, logged))
    status = jnp.where((last.phase == loop.ARRIVED) & is_finite, OK, jnp.where(outside, LEFT_DOMAIN, FAILED))
    return jnp.where(possible, status, INFEASIBLE)
