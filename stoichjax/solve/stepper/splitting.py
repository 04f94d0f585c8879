"""Ito noise, dx = f dt + sigma x dW, by Strang splitting around the adaptive stepper.

The noise alone multiplies x by exp(B), where B = sigma W - sigma^2 t / 2, exactly. Each step of the noise applies B up
to the step's middle, lets `loop.run` follow the equations with their events and pulses, and applies the rest. Steps
lie on a fixed grid. An output time or an event inside one cuts it into *legs* that share its middle, so asking for more
outputs does not change the path. The mathematics is in docs/methods/noise.md.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models import schedule
from stoichjax.models.base import Model, Scalar, Values, events_of
from stoichjax.solve.coordinates import either
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.packing import any_of, entry, locate
from stoichjax.solve.stepper import brownian, control, levels, loop, passage
from stoichjax.solve.stepper.methods import Step, on_cubic

_SAME_TIME = 1e-9  # of a step: an output this near to its end is on it

ByState = Mapping[int, Scalar]  # for some of the entries of the coordinates, by their place


class Noise(NamedTuple):
    sigmas: ByState
    key: brownian.Key
    origin: Scalar  # of the grid
    step: Scalar
    halvings: Any  # of each step, along the same Brownian path
    is_counted: Any  # each step counts against the budget


class Walk(NamedTuple):
    """How far a noisy run has come."""

    integrator: loop.Integrator
    done: Array  # steps that are over
    level: Values  # B, counted from the grid's last point
    dips: dict[int, passage.Dip]  # for each state that has a threshold
    bridges: dict[int, passage.Bridge]


class _Leg(NamedTuple):
    end: Scalar
    ends_step: Array
    at_event: Array  # it leads up to an event, or across one
    middle: Values  # B at the middle of the step
    last: Values  # B at the end of the leg


class Walker:
    """Steps one member. It stops where any state falls below its entry in `thresholds`, which counts elements."""

    def __init__(self, model: Model, settings: Settings, logged: Values, noise: Noise, thresholds: ByState) -> None:
        self.model, self.settings, self.logged, self.noise, self.thresholds = model, settings, logged, noise, thresholds
        self._parts = jnp.ones((), int) << noise.halvings
        # A member falls once its chance of having survived every bridge so far is below a uniform number of its own.
        self._uniforms = {i: brownian.uniforms(noise.key, np.uint32(0), _stream(i))[0] for i in thresholds}

    def begin(self, integrator: loop.Integrator) -> Walk:
        level = tuple(jnp.zeros_like(integrator.z[i]) for i in self.noise.sigmas)
        dips = {i: passage.no_dip() for i in self.thresholds}
        bridges = {i: passage.no_bridge() for i in self.thresholds}
        return Walk(integrator, jnp.zeros((), int), level, dips, bridges)

    def on_to(self, walk: Walk, until: Scalar) -> Walk:
        def goes_on(walk: Walk) -> Array:
            t, running = walk.integrator.t, walk.integrator.phase == loop.ARRIVED
            return running & (until - t > 4 * schedule.rounding(t)) & ~self._has_fallen(walk)

        return jax.lax.while_loop(goes_on, lambda walk: self._take(walk, self._next_leg(walk, until)), walk)

    def time_of_falling(self, walk: Walk) -> Scalar:
        """When the first state fell below its threshold; inf if none has."""
        times = []
        for i, uniform in self._uniforms.items():
            dip, bridge = walk.dips[i], walk.bridges[i]
            times.append(jnp.where(bridge.survival < uniform, bridge.time(self.noise.key, _stream(i)), dip.time()))
        return jnp.min(jnp.stack(times))

    def _has_fallen(self, walk: Walk) -> Array:
        return any_of([(walk.dips[i].t < np.inf) | (walk.bridges[i].survival < u) for i, u in self._uniforms.items()])

    def _next_leg(self, walk: Walk, until: Scalar) -> _Leg:
        """Up to the end of the step, the output time or the next event, whichever is first."""
        t, noise = walk.integrator.t, self.noise
        point, part, width = walk.done >> noise.halvings, walk.done & (self._parts - 1), 1.0 / self._parts
        step_end = noise.origin + (point + (part + 1) * width) * noise.step
        event = schedule.next_event(self.model, t)
        stop, slack = jnp.minimum(until, event), _SAME_TIME * noise.step + 8 * schedule.rounding(step_end)
        ends_step = stop >= step_end - slack
        reached = jnp.where(ends_step, (part + 1) * width, jnp.maximum((stop - noise.origin) / noise.step - point, 0))
        middle, last = self._levels(point.astype(np.uint32), (part + 0.5) * width, reached)
        at_event = event <= jnp.minimum(until, step_end + slack)
        leg = _Leg(jnp.where(stop > step_end + slack, step_end, stop), ends_step, at_event, middle, last)
        if not events_of(self.model):
            return leg
        # An event acts on the true state, so it has a leg to itself, too short for any noise.
        across = _Leg(schedule.just_after(t), jnp.bool_(False), jnp.bool_(True), walk.level, walk.level)
        return choose(event <= t + schedule.rounding(t), across, leg)

    def _levels(self, point: Array, *fractions: Scalar) -> list[Values]:
        """B at fractions of the way from one point of the grid to the next."""
        key, step, sigmas = self.noise.key, self.noise.step, self.noise.sigmas.values()
        whole = brownian.increments(key, point, list(sigmas))
        return [
            tuple(
                s * jnp.sqrt(step) * w - s * s * step / 2 * at
                for s, w in zip(sigmas, brownian.within(key, point, whole, at))
            )
            for at in fractions
        ]

    def _take(self, walk: Walk, leg: _Leg) -> Walk:
        model, settings, logged, before = self.model, self.settings, self.logged, walk.integrator
        first, second = (
            {i: b - a for i, a, b in zip(self.noise.sigmas, *ends)}
            for ends in ((walk.level, leg.middle), (leg.middle, leg.last))
        )
        z = self._kicked(before.z, first)
        leaving = before._replace(
            z=z, phase=jnp.where(control.in_domain(model, z, logged), loop.LEAVING, loop.STUCK).astype(np.int32)
        )
        goal = loop.Goal(
            logged, None, leg.end, settings.rtol, settings.atol, max_step=settings.max_step, recurring=False
        )
        observe = self._observer(before.t, leg.end, first, second) if self.thresholds else None
        after, dips = loop.run(model, goal, leaving, settings.solver, settings.max_steps + 1, observe, walk.dips)
        arrived = after.phase == loop.ARRIVED
        z = choose(arrived, self._kicked(after.z, second), after.z)
        phase = jnp.where(arrived & ~control.in_domain(model, z, logged), loop.STUCK, after.phase)
        bridges = {i: choose(arrived, self._bridge(walk, i, leg.end, z), walk.bridges[i]) for i in self.thresholds}
        done = walk.done + leg.ends_step
        on_grid = leg.ends_step & (done & (self._parts - 1) == 0)
        level = tuple(jnp.where(on_grid, 0, b) for b in leg.last)
        # A leg's last step is free if it is there only for an output time, or for a step of noise that is not counted.
        is_free = arrived & ~(leg.at_event | (on_grid & self.noise.is_counted))
        return Walk(after._replace(z=z, phase=phase, steps=after.steps - is_free), done, level, dips, bridges)

    def _kicked(self, z: Values, kicks: ByState) -> Values:
        return tuple(_kick(self.logged[i], v, kicks[i]) if i in kicks else v for i, v in enumerate(z))

    def _gap(self, i: int) -> Any:
        return functools.partial(levels.gap, self.model, i, self.thresholds[i], self.logged)

    def _bridge(self, walk: Walk, i: int, end: Scalar, z: Values) -> passage.Bridge:
        if levels.is_derived(self.model, i):
            (t, old), gap = walk.integrator[:2], self._gap(i)
            rate = levels.variance(functools.partial(gap, t), old, self.logged, self.noise.sigmas)
            return passage.next_bridge(walk.bridges[i], t, end - t, gap(t, old), gap(end, z), rate * (end - t))
        t, threshold, logged = walk.integrator.t, self.thresholds[i], entry(self.logged, z, i)
        first, last = (passage.gap(entry(at, z, i), logged, threshold) for at in (walk.integrator.z, z))
        variance = (_of_element(self.noise.sigmas, z, i) * _volatility(logged, threshold)) ** 2 * (end - t)
        return passage.next_bridge(walk.bridges[i], t, end - t, first, last, variance)

    def _observer(self, begin: Scalar, end: Scalar, first: ByState, second: ByState) -> loop.Observer:
        """Looks for dips in the mean path between the leg's ends, on which B is a straight line."""

        def observe(dips: Any, t: Scalar, z: Values, h: Scalar, step: Step) -> Any:
            def path(s: Scalar) -> Values:
                share = (t + s * h - begin) / (end - begin)
                moves = {k: share * (first[k] + second[k]) - first[k] for k in first}
                return self._kicked(on_cubic(z, step.end, step.slopes, s), moves)

            found = {}
            for i, threshold in self.thresholds.items():
                if levels.is_derived(self.model, i):
                    found[i] = levels.first_dip(dips[i], self._gap(i), t, h, path, samples=2)
                    continue
                logged, *cubic = (entry(each, z, i) for each in (self.logged, z, step.end, *step.slopes))
                ends, slopes = cubic[:2], cubic[2:]
                if locate(z, i)[0] in first:
                    early, late = _of_element(first, z, i), _of_element(second, z, i)
                    drift = (early + late) / (end - begin)
                    ends = [_kick(logged, v, drift * (at - begin) - early) for v, at in zip(ends, (t, t + h))]
                    slopes = [slope + h * drift * _volatility(logged, threshold) for slope in slopes]
                gaps = (passage.gap(v, logged, threshold) for v in ends)
                found[i] = passage.first_dip(dips[i], passage.Dip(t, h, *gaps, *slopes))
            return found

        return observe


def _kick(logged: Any, v: Scalar, kick: Scalar) -> Scalar:
    return either(logged, v + kick, v * jnp.exp(kick))


def _volatility(logged: Any, threshold: Scalar) -> Scalar:
    """The change in a gap, at the threshold, for each unit of B."""
    return either(logged, 1.0, threshold)


def _of_element(values: ByState, z: Values, i: int) -> Scalar:
    return entry([values.get(k, 0.0) for k in range(len(z))], z, i)


def _stream(state: int) -> np.uint32:
    return np.uint32(brownian.PASSAGE) + brownian.stream_of(state)
