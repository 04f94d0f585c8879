"""When a model's events fall, and after what period its forcing repeats. All but the checks can be traced.

A `recurring` schedule is that of the long run: each repeating event has always repeated, and listed events are over.
"""

import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError
from stoichjax.models import methods
from stoichjax.models.base import Model, Scalar, Values, events_of, inputs_of, name_of
from stoichjax.models.timing import MAX_EVENTS, Event, Input, clock_of

MAX_MULTIPLE = 10_000  # a common period is at most this many times each of the periods


def rounding(t: Scalar) -> Scalar:
    """Times no further apart than this are one time, as are 3 * 0.1 and 0.3."""
    return 4 * jnp.finfo(t.dtype).eps * jnp.abs(jax.lax.stop_gradient(t)) + jnp.finfo(t.dtype).tiny ** 0.25


def active(model: Model, recurring: bool) -> list[Event]:
    return [event for event in events_of(model) if event.every is not None or not recurring]


def next_time(event: Event, t: Scalar, recurring: bool) -> Scalar:
    """The first time of `event` that is not before `t`; inf if there is none."""
    earliest = jax.lax.stop_gradient(t) - rounding(t)
    if event.every is not None:
        first = event.every if event.first is None else event.first
        # Times count from the event's place within its interval. From `first`, a time just past 0 would be lost in
        # rounding, and the event there would take place again and again.
        first = jnp.asarray(first, t.dtype)
        whole = jax.lax.stop_gradient(jnp.floor((first + rounding(first)) / event.every))
        phase = first - whole * event.every
        phase -= jax.lax.stop_gradient(jnp.where(jnp.abs(phase) <= 2 * rounding(first), phase, 0))
        count = jax.lax.stop_gradient(jnp.ceil((earliest - phase) / event.every))
        return phase + (count if recurring else jnp.maximum(count, whole)) * event.every
    if isinstance(event.at, np.ndarray):
        times = jnp.asarray(np.append(event.at, np.inf), t.dtype)
        return times[jnp.searchsorted(times, earliest)]
    return functools.reduce(earlier, (jnp.where(at >= earliest, jnp.asarray(at, t.dtype), jnp.inf) for at in event.at))


def next_event(model: Model, t: Scalar, recurring: bool = False) -> Scalar:
    """The time of the first event that has not taken place when the integrator stands at `t`; inf if there is none."""
    times = [next_time(event, t, recurring) for event in active(model, recurring)]
    return functools.reduce(earlier, times, jnp.full_like(t, jnp.inf))


def just_after(t: Scalar) -> Scalar:
    """A run up to this time carries out the events at `t`, and next to nothing else."""
    return t + 8 * rounding(t)


def earlier(a: Scalar, b: Scalar) -> Scalar:
    """`jnp.minimum` would mix the derivatives of two equal times."""
    return jnp.where(b < a, b, a)


def period_of(model: Model) -> Scalar | None:
    """The period in which the declared forcing and all repeating events and inputs come round; NaN if they never do."""
    periods = [model.forcing_period(), *(event.every for event in events_of(model))]
    periods = [
        period for period in (*periods, *(each.repeat for each in inputs_of(model).values())) if period is not None
    ]
    return functools.reduce(lambda a, b: _common_multiple(*jnp.array([a, b]) * 1.0), periods) if periods else None


@jax.custom_jvp
def _common_multiple(a: Scalar, b: Scalar) -> Scalar:
    """By the convergents p / q of the continued fraction of a / b."""
    slack = jnp.finfo(a.dtype).eps ** 0.75

    def convergent(carry: Any) -> Any:
        rest, p, p_before, q, q_before = carry
        rest = 1 / (rest - jnp.floor(rest))
        return rest, jnp.floor(rest) * p + p_before, p, jnp.floor(rest) * q + q_before, q

    def fits(carry: Any) -> Any:
        return jnp.abs(carry[3] * a - carry[1] * b) <= slack * carry[3] * a

    one = jnp.ones_like(a)
    found = jax.lax.while_loop(
        lambda carry: ~fits(carry) & (carry[3] <= MAX_MULTIPLE),
        convergent,
        (a / b, jnp.floor(a / b), one, one, 0 * one),
    )
    return jnp.where(fits(found) & (jnp.maximum(found[1], found[3]) <= MAX_MULTIPLE), found[3] * a, jnp.nan)


@_common_multiple.defjvp
def _common_multiple_jvp(primals: Any, tangents: Any) -> Any:
    """If one period changes and the other does not, there is no common period any more, and so no derivative."""
    period, (of_a, of_b) = _common_multiple(*primals), (d / p for d, p in zip(tangents, primals))
    return period, jnp.where(jnp.abs(of_a - of_b) <= 1e-5 * jnp.abs(of_a), period * of_a, jnp.nan)


def onset(model: Model, like: Scalar) -> Scalar:
    """A time from which the schedule is the recurring one. If there is a period, it is a whole number of them."""
    last = jnp.full_like(like, -jnp.inf)  # of the times at which the two schedules differ
    for event in events_of(model):
        if event.every is not None:
            last = jnp.maximum(last, 0.0 if event.first is None else event.first - event.every)
        else:
            last = functools.reduce(jnp.maximum, event.at[-1:] if isinstance(event.at, np.ndarray) else event.at, last)
    period = period_of(model)
    later = just_after(just_after(last)) if period is None else period * (jnp.floor(just_after(last) / period) + 1)
    return jnp.where(last >= 0, later, 0).astype(like.dtype)


def is_possible(model: Model) -> list[Any]:
    """Conditions on the parameters, without which the events have no times."""
    checks = []
    for event in events_of(model):
        times = [event.every, event.first, *(event.at if isinstance(event.at, tuple) else ())]
        checks += [jnp.isfinite(time) for time in times if time is not None]
        checks += [event.every > 0] if event.every is not None else []
    return checks


def check_events(model: Model, state: Values) -> None:
    """Refuse events that are malformed at the model's parameters."""
    events = events_of(model)
    if not isinstance(events, list | tuple) or not all(isinstance(event, Event) for event in events):
        raise InputError(f"events of {name_of(model)} must return a list of stoichjax.Event(...).")
    if len(events) > MAX_EVENTS:
        raise InputError(
            f"{name_of(model)} has {len(events)} events, past the limit of {MAX_EVENTS}. Join them with at."
        )
    for number, event in enumerate(events, 1):
        try:
            jax.eval_shape(functools.partial(methods.after, model, event), 1.0, state)
        except InputError as error:
            raise InputError(f"Event {number} of {name_of(model)}: {str(error).removeprefix('set: ')}") from None


def check_span(model: Model, first: float, last: float) -> None:
    """Refuse a run from `first` to `last` for which an input has no values, or the events have no times."""
    check_times(model)
    for name, table in inputs_of(model).items():
        if table.covers(first) and table.covers(last):
            continue
        events = events_reading(model, name)
        for t in (first, last) if events is None else [t for event in events for t in _ends(event, first, last)]:
            if not table.covers(t):
                clock = clock_of(model)
                raise InputError(
                    f"The input {name} has values from t = {table.times[0]:g} to {table.times[-1]:g}, but the run "
                    f"needs t = {t:g}. Keep within that range (--t-start, --t-end), extend the table, or give repeat."
                    + (f" Time 0 is {clock.origin}." if clock else "")
                )


def events_reading(model: Model, name: str) -> list[Event] | None:
    """The events that read an input, if the rates do not. None if they do, or if nothing is seen to read it."""
    inputs, watched = _Noted(model.inputs), copy.copy(model)
    object.__setattr__(watched, "inputs", inputs)

    def reads(method: Callable[[Scalar, Values], object]) -> bool:
        inputs.asked.clear()
        jax.eval_shape(lambda t, state: method(t, state), 1.0, methods.arranged(model, (1.0,) * len(model.states)))
        return name in inputs.asked

    events = list(events_of(watched))
    shared = events if name in inputs.asked else None  # it was looked up once for all of them
    in_rates = reads(functools.partial(methods.rates, watched))
    return None if in_rates else [event for event in events if reads(event.set)] or shared


class _Noted(Mapping[str, Input]):
    """Inputs that note which of them are asked for."""

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        self._inputs = inputs
        self.asked: set[str] = set()

    def __getitem__(self, name: str) -> Input:
        self.asked.add(name)
        return self._inputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)


def _ends(event: Event, first: float, last: float) -> list[float]:
    """The first and the last time at which a run carries out an event. One at its very end is not carried out."""
    start, end = (t - float(rounding(jnp.asarray(float(t)))) for t in (first, last))
    if event.every is None:
        times = np.asarray(event.at, float)
    else:
        every = float(event.every)
        origin = every if event.first is None else float(event.first)
        counts = np.ceil((np.array([start, end]) - origin) / every) - [0, 1]
        times = origin + every * np.maximum(counts, 0)
    times = times[(times >= start) & (times < end)]
    return [times.min(), times.max()] if times.size else []


def check_times(model: Model) -> None:
    for number, event in enumerate(events_of(model), 1):
        which = f"Event {number} of {name_of(model)}"
        if event.every is not None and not 0 < float(event.every) < np.inf:
            raise InputError(f"{which} repeats every {event.every:g}, but that must be positive and finite.")
        if event.first is not None and not np.isfinite(float(event.first)):
            raise InputError(f"{which} is first at {event.first:g}, but that must be a finite time.")


def count_stops(model: Model) -> int:
    """How many knots and listed times there are. Each takes a few steps."""
    listed = sum(len(event.at) for event in events_of(model) if event.at is not None)
    return listed + sum(len(table.times) for table in inputs_of(model).values())
