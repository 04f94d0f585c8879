"""The two moves of a run: a step of the method, and a jump across an event or a switch."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stoichjax.models import schedule
from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.structure import structure_of
from stoichjax.models.symbolic.equations import Evaluated, equations_of
from stoichjax.solve import coordinates, jacobian
from stoichjax.solve.linear import choose, decided
from stoichjax.solve.options import STIFF_SOLVER, methods_of
from stoichjax.solve.packing import any_of, statewise
from stoichjax.solve.stepper import control, jumps, methods, pulses, stiffness, switches
from stoichjax.solve.stepper.methods import Step
from stoichjax.solve.stepper.progress import (
    ARRIVED,
    FALLING,
    RISING,
    STUCK,
    Goal,
    Integrator,
    Observer,
    Stride,
    of_section,
)
from stoichjax.solve.stepper.tableaus import tableau_of

_INSTANT = 1e3  # times the least step: the shortest time that steps of any tolerance can still divide
_JUDGED = ("end", "errors", "slopes", "probes", "dense_error")  # what the control reads of a step


class _Place(NamedTuple):
    t: Scalar
    z: Values
    tally: Any


class Stepper:
    """The parts of one run. A model pays only for those that it needs."""

    def __init__(
        self, model: Model, goal: Goal, solver: str, observe: Observer | None, z: Values, dense: bool = False
    ) -> None:
        """With `dense`, each step has an interpolant that is as accurate as its end."""
        self.model, self.goal, self.methods, self.observe, self.dense = model, goal, methods_of(solver), observe, dense
        self._counts_stiffness = len(self.methods) > 1 or goal.patience is not None
        counted = self.methods if self._counts_stiffness else []
        self._limiting_reach = {method: stiffness.limiting_reach(method, self.methods, goal.rtol) for method in counted}
        graph = equations_of(model, z)
        self.uses_time, self.has_jumps = graph.uses_time, graph.has_jumps
        self.can_run_out = structure_of(model).can_run_out
        self.has_events = bool(schedule.active(model, goal.recurring))
        self.has_stops = self.has_events or self.has_jumps
        # How near a step must end to a switch, as a share of a full step. At a kink the state's error goes as its
        # square, but the error of a derivative goes as the miss itself.
        self._slack = goal.rtol**0.6 if goal.rough else jnp.maximum(goal.rtol, jnp.finfo(z[0].dtype).eps ** 0.7)
        # Jitted, so that it is traced and differentiated once, not once for each stage.
        self._probe = jax.jit(lambda t, z, sides: coordinates.probe(model, t, z, goal.logged, sides))

    def sides_behind(self, integrator: Integrator) -> Values:
        """A run that starts on a switch has yet to cross it."""
        t, z = stop_gradient((integrator.t, integrator.z))
        here = self._probe(t, z, None)
        if not self.has_jumps:
            return here.sides
        back = -self.near(integrator) / 4
        return self._probe(t + back, jumps.moved(z, back, here.rates), None).sides

    def step(self, method: str, stride: Stride, stop: Scalar | None = None, output: Scalar | None = None) -> Stride:
        """Try one step, which goes no further than the goal or than the event at `stop`. It may pass an `output`."""
        (t, z, h, phase, steps, sliding, count), sides = stride.integrator, stride.sides
        near = self.near(stride.integrator)
        end_time, is_goal = _first_of(self.goal.until, stop)
        used, h = self._length(stride, end_time)
        start, size = stop_gradient((z, used))
        atols = control.absolute_tolerances(self.model, start, self.goal.logged, self.goal.atol)
        step = self._attempt(method, sides, t, z, used, atols)
        judged = step._replace(**stop_gradient({name: getattr(step, name) for name in _JUDGED}))
        error = self._error(t, judged, size, start, atols)
        inside = control.in_domain(self.model, judged.end, self.goal.logged)
        accurate = decided((error <= 1) & inside, t)

        gaps = list(zip(*(each.gaps for each in judged.probes)))
        roots = self._roots(judged, gaps, phase, stop_gradient(h) / size)
        landing = switches.land(roots, gaps, error, accurate, size, near, stride.aim < h)
        turned = [hit | lost for hit, lost in zip(landing.reached, landing.wrong_branch)]
        sides = sides if self.has_jumps else tuple(side ^ turn for side, turn in zip(sides, turned))
        halted, later = any_of(turned if self.has_jumps else []), t + used
        if end_time is not None:
            at_end = landing.keep & (used == end_time - t)
            arrived, halted, later = at_end & is_goal, halted | (at_end & ~is_goal), jnp.where(at_end, end_time, later)
        if self.goal.until is None:
            arrived, may_peak = landing.reached[-1] & ~halted, halted & (phase == RISING)  # as `jump` will see
            phase = jnp.where(landing.keep & ~may_peak, _phase_after(self.goal, phase, judged, size), phase)

        h = self._next_size(method, t, h, size, error, accurate, landing)
        tally = self._observed(landing.keep, stride.tally, t, z, used, step)
        t, z = choose(landing.keep, (later, step.end), (t, z))
        if self.can_run_out:
            z, h = self._through_zero(t, z, h, judged, size, landing.keep, atols)
        too_short = ~accurate & ~(h > control.least_size(t))
        at_edge = ~inside & control.barely_moves(start, judged.end, self.goal.logged)
        gives_up = too_short | at_edge
        if self._counts_stiffness:
            stop = end_time if output is None else output
            room = jnp.inf if stop is None else stop_gradient(stop - t) / size
            count, is_too_stiff = self._stiffness(method, count, step, error, room)
            gives_up |= is_too_stiff
        phase = jnp.where(arrived, ARRIVED, jnp.where(gives_up, STUCK, phase))
        return Stride(Integrator(t, z, h, phase, steps + 1, sliding, count), sides, landing.aim, tally, halted, near)

    def jump(self, stride: Stride) -> Stride:
        """Carry out the events here, cross the switch here, and move just past both, so that neither is met again."""
        goal, (t, z, h, phase, steps, _, count) = self.goal, stride.integrator
        left = jnp.inf if goal.until is None else stop_gradient(goal.until - t)
        # A value at an event's time is the one just before it.
        moves, reach = left > 4 * schedule.rounding(t), jnp.minimum(2 * stride.near, left)
        place, fired = self._fire_events(_Place(t, z, stride.tally), stride.sides, moves)
        if self.has_events and self.has_jumps:  # the search for a switch looks ahead along the rates
            rates = self._probe(place.t, place.z, stride.sides).rates
            place = place._replace(z=self._refilled(place, rates, stride.near)[0])
        # Where a gap barely dips below zero, its root has only half of the digits, and the step may have passed it.
        behind = jnp.where(fired, reach, reach + jnp.finfo(h.dtype).eps ** 0.5 * h)
        place, crossing = self._reach_switch(place, stride.sides, moves, reach, behind)
        found, (z, rates) = fired | crossing.found, self._refilled(place, crossing.after, stride.near)
        place = place._replace(z=z)

        if goal.until is None:
            # A peak can be a corner. The run then ends on it, and its time has the derivative of the switch's.
            arrived = crossing.found & (phase == RISING) & (of_section(rates, goal.section) < 0)
            delay = jnp.where(arrived, stop_gradient(crossing.delay), crossing.delay)
            place = self._glide(found, place, reach - delay, rates)
        else:
            arrived = ~moves | (found & (reach >= left))
            place = self._glide(found, place, reach - crossing.delay, rates)
            place = self._glide(arrived, place, goal.until - place.t, rates)
        phase = jnp.where(crossing.sliding, STUCK, jnp.where(arrived, ARRIVED, phase))
        integrator = Integrator(place.t, place.z, h, phase, steps + (stride.halted & ~found), crossing.sliding, count)
        return Stride(integrator, crossing.sides, jnp.full_like(h, jnp.inf), place.tally, arrived, stride.near)

    def near(self, integrator: Integrator) -> Scalar:
        """The time within which a step has reached a switch."""
        t, h = stop_gradient((integrator.t, integrator.h))
        if not (self.has_stops or self.uses_time):
            return self._slack * h
        # After a quiet stretch a step can be far longer than anything that follows, so only its rounding counts.
        coarseness = coordinates.coarseness(self.model, stop_gradient(integrator.z), self.goal.logged)
        return jnp.finfo(h.dtype).eps ** 0.8 * coarseness * h + 8 * control.least_size(t)

    def _attempt(self, method: str, sides: Values, t: Scalar, z: Values, h: Scalar, atols: Values) -> Step:
        def probe(t: Scalar, z: Values) -> Evaluated:
            return self._probe(t, z, sides)

        if method == STIFF_SOLVER:
            shifter = jacobian.shifter(self.model, lambda t, z: probe(t, z).rates, self.goal.logged, sides)
            return methods.stiff(shifter, probe, t, z, h)
        explicit = functools.partial(methods.explicit, tableau_of(method), probe, t, z, h, dense=self.dense)
        if not self._counts_stiffness:
            return explicit(None)
        units = control.units(stop_gradient(z), self.goal.logged, self.goal.rtol, atols)
        if len(self.methods) > 1:
            return methods.with_reach_of_error(explicit(None), probe, t, h, units)
        return explicit(units)

    def _stiffness(self, method: str, old: Array, step: Step, error: Scalar, room: Scalar) -> Any:
        """The new count, and whether to give up. A step that failed says nothing, as it may have run into anything."""
        (above, below), limit = stop_gradient((step.reach, self._limiting_reach[method]))
        new = jnp.where(error <= 1, stiffness.counted(old, above > limit**2 * below, room), old)
        if len(self.methods) > 1:
            return stiffness.with_hysteresis(old, new), False
        return new, stiffness.is_past(self.goal.patience, new, room)

    def _fire_events(self, place: _Place, sides: Values, wanted: Array) -> tuple[_Place, Array]:
        """The place after the events that are due, and whether any is."""
        if not self.has_events:
            return place, jnp.bool_(False)
        due = schedule.next_event(self.model, place.t, self.goal.recurring)
        fired = wanted & (due <= place.t + schedule.rounding(place.t))
        t, z, tally = self._glide(fired, place, due - place.t, self._probe(place.t, place.z, sides).rates)
        z = choose(fired, jumps.after_events(self.model, t, z, self.goal.logged, self.goal.recurring), z)
        return self._glide(fired, _Place(t, z, tally), jnp.zeros_like(t), z), fired  # so that the new state is seen

    def _refilled(self, place: _Place, rates: Values, near: Scalar) -> tuple[Values, Values]:
        return jumps.refilled(
            self.model, place.z, self.goal.logged, rates, near + _INSTANT * control.least_size(place.t)
        )

    def _reach_switch(
        self, place: _Place, sides: Values, wanted: Array, reach: Scalar, behind: Scalar
    ) -> tuple[_Place, jumps.Crossing]:
        """The place exactly on the switch that is at hand, if one is, and what lies beyond."""
        if not self.has_jumps:
            rates, _, sides = self._probe(place.t, place.z, None)
            return place, jumps.Crossing(jnp.zeros_like(place.t), rates, rates, sides, *[jnp.bool_(False)] * 2)
        crossing = jumps.cross(self._probe, place.t, place.z, sides, reach, behind)
        crossing = crossing._replace(found=wanted & crossing.found, sliding=wanted & crossing.sliding)
        # What is seen at the corner lies a little past the step's end, so that it is the corner that counts.
        past = place._replace(z=jumps.moved(place.z, reach / 2, crossing.before))
        on_it, seen = (self._glide(crossing.found, each, crossing.delay, crossing.before) for each in (place, past))
        return on_it._replace(tally=seen.tally), crossing

    def _roots(self, step: Step, gaps: Sequence[Values], phase: Array, full: Scalar) -> Values:
        """Where in the step each gap falls through zero, and then the rise of the section's state if that is sought.

        `full` is the length of a full step, in units of this one.
        """
        roots = [switches.falling_root(values, step.inside) for values in gaps]
        if self.goal.until is None:
            climb = [of_section(each.rates, self.goal.section) for each in step.probes]
            peak = jnp.where(phase == RISING, switches.falling_root(climb, step.inside), jnp.inf)
            # On a small cycle, rounding hides the peak's place to this width. A Newton step ends the run in any case.
            roots.append(jnp.where(jnp.abs(peak - 1) < jnp.finfo(peak.dtype).eps ** 0.5 * full, 1, peak))
        return roots

    def _next_size(
        self, method: str, t: Scalar, h: Scalar, size: Scalar, error: Scalar, accurate: Array, landing: Any
    ) -> Scalar:
        """A step that was cut short, or taken back, for a switch says nothing against the size `h` that was planned."""
        was_cut = size < (h - control.least_size(t) / 4 if self.uses_time else h)
        scaled = size * control.growth(method, error, accurate)
        planned = jnp.where(accurate & (was_cut | ~landing.keep), h, scaled)
        return jnp.where(any_of([*landing.wrong_branch, landing.false_root]), h / 4, planned)

    def _length(self, stride: Stride, end_time: Scalar | None) -> tuple[Scalar, Scalar]:
        """The length of the next step, and the one that later steps are planned from."""
        t, z, h = stride.integrator[:3]
        h = h if self.goal.max_step is None else jnp.minimum(h, self.goal.max_step)
        used = jnp.minimum(h, stride.aim)
        if end_time is not None:
            used = jnp.where(end_time - t <= used, end_time - t, used)
        if self.uses_time:
            state, least = coordinates.shown(self.model, z, self.goal.logged), self.near(stride.integrator)
            safe, narrowed = pulses.guarded(self.model, t, state, stride.sides, used, least)
            used, h = jnp.where(safe < used, safe, used), jnp.where(narrowed, safe, h)
            # In a narrow pulse a step is only a few roundings of the time long, so it must be a whole number of them.
            exact = used + stop_gradient((t + used) - t - used)
            used = exact if end_time is None else jnp.where(used == end_time - t, used, exact)
        return used, h

    def _error(self, t: Scalar, step: Step, size: Scalar, start: Values, atols: Values) -> Scalar:
        goal, outs = self.goal, coordinates.ran_out(self.model, start, self.goal.logged)
        # No state needs to be more accurate than the rounding of the time allows.
        share = _INSTANT / 16 * control.least_size(t) / size

        def judged(error: Scalar, slope: Scalar, atol: Scalar, out: Any) -> tuple[Scalar, Scalar]:
            allowed = atol + share * jnp.abs(slope)
            # Inflow to a density that has run out must be caught as it begins.
            return coordinates.either(out, slope * (goal.rtol / allowed), error), allowed

        errors, allowed = zip(*statewise(judged, step.errors[0], step.slopes[1], atols, outs))

        def ratio(error: Values) -> Scalar:
            return control.error_ratio(error, start, step.end, goal.logged, goal.rtol, allowed)

        def in_the_living(error: Values) -> Scalar:
            return ratio(statewise(lambda out, each: coordinates.either(out, 0.0, each), outs, error))

        found = ratio(errors)
        if len(step.errors) > 1:
            found = control.of_higher_order(found, in_the_living(step.errors[1]))
        # No tolerance covers what flows into an empty stage of a species, which may be rare without limit.
        kinds = jumps.can_die_out(self.model, start), jumps.unfed(self.model, start)
        for out, rate, mortal, is_unfed in zip(outs, step.probes[0].rates, *kinds):
            if mortal is not False and not is_unfed and out is not False:
                found = jnp.where(jnp.any(mortal & out & (rate > 0)), jnp.inf, found)
        return jnp.maximum(found, in_the_living(step.dense_error)) if step.dense_error else found

    def _through_zero(
        self, t: Scalar, z: Values, h: Scalar, step: Step, size: Scalar, kept: Array, atols: Values
    ) -> Any:
        """The coordinates and the next step's size, once densities have run out or come back."""
        logged, least, first = self.goal.logged, control.least_size(t), step.probes[0].rates
        # No step can be short enough for an inflow that is already under way.
        inflow, dt = choose(kept, (step.probes[-1].rates, size), (first, _INSTANT * least))
        filled, _ = jumps.refilled(self.model, z, logged, [jnp.where(kept, 0, rate) for rate in first], dt)
        back = jumps.coming_back(self.model, filled, logged, inflow, dt, atols)
        out = jumps.running_out(self.model, back, logged, first, h, least)
        changed = jumps.any_changed(back, out) | jumps.any_changed(z, filled)
        return out, jnp.where(changed, jnp.maximum(h, _INSTANT * least), h)

    def _glide(self, wanted: Array, place: _Place, dt: Scalar, rates: Values) -> _Place:
        """A move too short to need a method."""
        t, z, tally = place
        end, still = jumps.moved(z, dt, rates), tuple(jnp.zeros_like(v) for v in z)
        step = Step(end, (still,), (still, still), (Evaluated(rates, (), ()),) * 3, 0.5)
        t_after, z_after = choose(wanted, (t + dt, end), (t, z))
        return _Place(t_after, z_after, self._observed(wanted, tally, t, z, dt, step))

    def _observed(self, kept: Array, tally: Any, *step: Any) -> Any:
        return tally if self.observe is None else choose(kept, self.observe(tally, *step), tally)


def _first_of(until: Scalar | None, stop: Scalar | None) -> tuple[Scalar | None, Array]:
    """The time that a step must not pass, and whether it is the goal. An event at the goal waits for the next run."""
    if until is None or stop is None:
        return stop if until is None else until, jnp.bool_(until is not None)
    is_goal = ~(stop < until - schedule.rounding(stop))
    return jnp.where(is_goal, until, stop), is_goal


def _phase_after(goal: Goal, phase: Array, step: Step, size: Scalar) -> Array:
    """A rise in a logarithm counts only if it is more than the solver's error."""
    climb = of_section(step.probes[-1].rates, goal.section)
    logged = [jnp.broadcast_to(log, v.shape) if v.ndim else log for log, v in zip(goal.logged, step.end)]
    rises = climb * size > goal.rtol * of_section(logged, goal.section)
    return jnp.where(climb < 0, FALLING, jnp.where(rises & (phase == FALLING), RISING, phase))
