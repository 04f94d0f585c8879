"""Time in a model: events, at which the state jumps, and inputs, which are tables of a quantity against time."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, finite, unknown
from stoichjax.models.minimum import continuous

MAX_TIMES = 1_000_000  # knots of one input, or listed times of one event
MAX_FORMULAS = 256  # listed times of one event, if any of them depends on the parameters
MAX_EVENTS = 64
_END_SLACK = 1e-9  # of a table's span: a time this far beyond its end is rounding


class Clock(NamedTuple):
    """The date of a model's time 0, such as 2024-03-31.

    If nobody has stated it, it is the first date of the model's tables, and `movable` names those that have dates.
    """

    origin: str
    movable: tuple[str, ...] = ()


def clock_of(model: object) -> Clock | None:
    return getattr(type(model), "_clock", None)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """A jump in the state, such as a dilution or a harvest. A model's method `events` returns a list of them.

    Attributes:
        set: A function of the time and the state just before the event. It returns new values by the state's name.
        every: The interval of an event that repeats.
        first: The time of the first of those. By default it is one interval after time 0.
        at: Instead, the list of its times.
    """

    set: Callable[[Any, Sequence[Any]], Mapping[str, Any]]
    every: Any = None
    first: Any = None
    at: Any = None

    def __post_init__(self) -> None:
        if not callable(self.set):
            raise InputError("set must be a function, such as lambda t, state: {'x': 0.5 * state[0]}.")
        if (self.every is None) == (self.at is None):
            raise InputError("An event needs either every, an interval, or at, a list of times. Give one of the two.")
        if self.at is None:
            return
        if self.first is not None:
            raise InputError("first goes with every. With at, add that time to the list.")
        at = self.at if isinstance(self.at, list | tuple | range) or np.ndim(self.at) else [self.at]
        if isinstance(at, np.ndarray) or not any(isinstance(time, jax.core.Tracer) for time in at):
            at = np.sort(_numbers("at", at))
            if (repeated := np.diff(at) == 0).any():
                raise InputError(f"at lists the time {at[repeated.argmax()]:g} twice. List it once.")
        elif len(at) > MAX_FORMULAS:
            raise InputError(f"at may have {MAX_FORMULAS} times if some are formulas, but has {len(at):,}. Use every.")
        object.__setattr__(self, "at", at if isinstance(at, np.ndarray) else tuple(at))


class Input:
    """A measured or planned function of time. Call it with a time, as in `self.inputs["temp"](t)`.

    Args:
        times: The knots, in rising order. A time that stands twice is a jump from the first value to the second.
        values: The value at each knot, which may be an array.
        between: "linear" joins the values by straight lines, and "step" keeps each until the next knot.
        repeat: The period after which the table repeats. Without it, there is no value outside the table.
    """

    def __init__(self, times: Any, values: Any, between: str = "linear", repeat: float | None = None) -> None:
        self.times, self.values, self.between = _numbers("times", times), _numbers("values", values, True), between
        self.repeat = None if repeat is None else finite("repeat", repeat)
        if between not in ("linear", "step"):
            raise unknown("value of between", between, ("linear", "step"))
        if len(self.times) != len(self.values):
            raise InputError(f"It has {len(self.times)} times but {len(self.values)} values. Give one for each time.")
        if (falls := np.diff(self.times) < 0).any():
            pair = " is followed by ".join(f"{time:g}" for time in self.times[falls.argmax() :][:2])
            raise InputError(f"Its times must rise, but {pair}. Sort them.")
        if (thrice := self.times[2:] == self.times[:-2]).any():
            raise InputError(f"It has the time {self.times[thrice.argmax()]:g} three times. A jump needs it twice.")
        span = self.times[-1] - self.times[0]
        if self.repeat is not None and (self.repeat < span * (1 - _END_SLACK) or self.repeat <= 0):
            raise InputError(f"repeat must be positive and cover the times, which span {span:g}, but is {repeat:g}.")
        if self.repeat is None and not span:
            raise InputError("It has only one time. Give two or more, or make it a parameter.")

    def __call__(self, t: Any) -> Any:
        """The value at time `t`, or NaN outside the table."""
        times, values = self.times, self.values
        if self.repeat is not None and times[-1] < times[0] + self.repeat * (1 - _END_SLACK):
            times, values = np.append(times, times[0] + self.repeat), np.concatenate([values, values[:1]])

        def tabulated(t: Any) -> Any:
            t = t if self.repeat is None else t - jnp.floor((t - times[0]) / self.repeat) * self.repeat
            piece = jnp.searchsorted(jnp.asarray(times, t.dtype), t, side="right") - 1
            found = interpolated(times, values, self.between, jnp.clip(piece, 0, len(times) - 1), t)
            return found if self.repeat is not None else continuous(self._if_covered)(t, found)

        return jax.jit(tabulated)(jnp.asarray(t, jnp.result_type(float, t)))

    def covers(self, t: Any) -> Any:
        """Whether there is a value at time `t`."""
        slack = _END_SLACK * (self.times[-1] - self.times[0])
        return self.repeat is not None or (t >= self.times[0] - slack) & (t <= self.times[-1] + slack)

    def _if_covered(self, t: Any, value: Any) -> Any:
        return jnp.where(self.covers(t), value, jnp.nan)


def interpolated(times: np.ndarray, values: np.ndarray, between: str, piece: Any, t: Any) -> Any:
    """The value at `t` on the piece that begins at the knot `piece`. The last piece is level."""

    def at_piece(table: np.ndarray) -> Any:
        return jnp.asarray(table, t.dtype).at[piece].get(mode="clip", wrap_negative_indices=False)

    if between == "step":
        return at_piece(values)
    gaps = np.diff(times)
    slopes = np.concatenate([(np.diff(values, axis=0).T / np.where(gaps > 0, gaps, np.inf)).T, 0 * values[:1]])
    return at_piece(values) + at_piece(slopes) * (t - at_piece(times))


def _numbers(what: str, given: Any, may_nest: bool = False) -> np.ndarray:
    try:
        if np.asarray(given).dtype.kind in "Mm" or getattr(getattr(given, "dtype", None), "kind", "") == "M":
            raise TypeError  # NumPy would count them in its own unit, from 1970
        found = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of numbers, such as [3.5, 10.5], and not of dates or text.") from None
    if not (found.ndim == 1 or (may_nest and found.ndim)) or not 1 <= found.size <= MAX_TIMES:
        raise InputError(f"{what} must be a flat list of 1 to {MAX_TIMES:,} numbers, but has shape {found.shape}.")
    if not np.isfinite(found).all():
        raise InputError(f"{what} must be finite, but entry {np.isfinite(found).argmin() + 1} is not. Leave it out.")
    found.flags.writeable = False
    return found
