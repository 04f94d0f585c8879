"""The likelihood under process noise, with the forecasts and the smoothed states that go with it."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from stoichjax.errors import InputError
from stoichjax.fitting.design.layout import PARAMETER, SIGMA
from stoichjax.fitting.likelihood import cubature, error_models
from stoichjax.fitting.likelihood.cubature import Belief, Filtering, Tank, Ticks
from stoichjax.fitting.likelihood.objective import Objective, Prediction, Score
from stoichjax.fitting.likelihood.trajectories import Accuracy, budgets
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import name_of
from stoichjax.models.noise import noisy_states
from stoichjax.runtime import float64
from stoichjax.solve.engines import Engine

MAX_STATES, _MOST_PARTS = 12, 100_000
_SLACK = 0.5  # the search's added noise at a gain of 1: the standard deviation of a logarithm after a usual interval
_FINEST = 32  # steps of the noise in a usual interval
# Changes in the log-likelihood from halving that step: one to warn of, one that will do, and one that is rounding
_COARSE, _STEP_ERROR, _EXACT = 0.5, 0.05, 2e-7
_FULL_ORDER = 30  # order 6 makes each change 64 times the next
_NUDGE = 1e-4  # of a coordinate, for the slopes of the smoothed states


class Filtered(Objective):
    """An objective in which every series is a course of its own, with its own noise.

    Attributes:
        interval: The usual time between samples.
        noise_step: The longest step of the noise. The search shortens it until the likelihood stays the same.
        step_error: By how much the log-likelihood changes if that step is halved.
        lead: See `Tank`. It is 0, for exact starts, unless that would leave the likelihood without a maximum.
    """

    shares_courses = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        layout, data, model = self.layout, self.data, self.given_model
        changing = [name for k, name in enumerate(layout.inputs) if k in layout.slots or np.ptp(layout.base[:, k])]
        first = dict(zip(layout.inputs, layout.base[0, layout.kinds == PARAMETER]))
        if not noisy_states(self.model.replace(**first), changing):
            raise InputError(
                f"{name_of(model)} has no noise to fit. Give a state its strength in a table [noise], as in x = "
                '"sigma", and free that parameter (--free sigma); or leave out process_noise (--process-noise).'
            )
        if len(model.states) > MAX_STATES:
            raise InputError(
                f"Process noise is fitted for up to {MAX_STATES} states, but there are {len(model.states)}."
            )
        wanted = dataclasses.replace(self.wanted, moving=tuple(layout.slots.tolist()))
        censored = tuple(bool(own.censored.any()) for own in self.measured)
        self.filtering = Filtering(wanted, tuple(layout.sigmas.tolist()), censored)
        self.samples = self._in_ticks()
        gaps = np.diff(self.samples.t, axis=1, prepend=data.first_time[:, None])
        self.interval = self.noise_step = float(np.median(gaps[gaps > 0]))
        self.lead = self.step_error = 0.0

    def _in_ticks(self) -> Ticks:
        """A second value of one variable at one time gets a tick of its own."""
        data = self.data
        repeat = pd.Series(data.time).groupby([data.series, data.time, data.variable]).cumcount().to_numpy()
        keys, place = np.unique(np.column_stack([data.series, data.time, repeat]), axis=0, return_inverse=True)
        tick = place.ravel() - np.searchsorted(keys[:, 0], data.series)
        t = np.full((len(data.first_time), tick.max() + 1), -np.inf)
        t[data.series, tick] = data.time
        fields = [np.full((*t.shape, len(self.variables.names)), blank) for blank in (False, 1.0, 0.0, 1.0)]
        for field, given in zip(fields, (True, data.value, data.censored * (1 - 2 * data.above), data.spread)):
            field[data.series, tick, data.variable] = given
        return Ticks(np.maximum.accumulate(t, axis=1), None, *fields)

    def timed(self, ticks: Ticks, t_start: np.ndarray) -> Ticks:
        """With their numbers of `parts`."""
        gaps = np.diff(ticks.t, axis=1, prepend=t_start[:, None])
        parts = np.where(gaps > 0, np.maximum(np.ceil(gaps / self.noise_step - 1e-6), 1), 0)
        if parts.max() > _MOST_PARTS:
            raise InputError(
                f"A time lies over {_MOST_PARTS:,} steps of the noise after the last. Ask for nearer ones."
            )
        return ticks._replace(parts=parts.astype(np.int32))

    def refine(self, u: np.ndarray, accuracy: Accuracy) -> bool:
        """Halve the noise's step for as long as that matters at the one row of `u`. Says whether it did."""
        first = step = self.noise_step

        def cost_with(step: float) -> float:
            self.noise_step = step
            return float(self.likelihood(u, accuracy).cost[0])

        costs = [cost_with(step), cost_with(step / 2)]
        while step > self.interval / _FINEST and np.isfinite(costs[-1]):
            change = self.step_error = abs(costs[-1] - costs[-2])
            costs.append(cost_with(step / 4))
            # Where the rule has its full order, as in a linear model, all digits are cheap.
            if change < _STEP_ERROR and not change > max(_EXACT, _FULL_ORDER * abs(costs[-1] - costs[-2])):
                break
            step /= 2
            self.step_error = abs(costs[-1] - costs[-2])
        self.noise_step = step
        return step < first

    @property
    def caveats(self) -> list[str]:
        found = []
        if self.lead:
            found.append(
                "With exact starts the likelihood has no maximum, as a sigma can shrink onto the first measurements. "
                "So each start is taken to be as uncertain as the noise makes a state in one sampling interval. For "
                "exact starts, give the sigmas (--sigma), or let series share their start."
            )
        if not self.step_error < _COARSE:
            found.append(
                f"Halving the step of the noise still changes the log-likelihood by {self.step_error:.2g}. A noisy "
                "state may be far faster than the sampling, or the model may be on the edge of its domain."
            )
        return found

    def starts_measured(self) -> np.ndarray:
        """The unknown sigmas of variables that are measured at the very start, where no noise has acted yet."""
        data, layout = self.data, self.layout
        early = np.unique(data.variable[(data.time == data.first_time[data.series]) & ~data.censored])
        exact = [layout.sigmas[v] for v in early if self.variables.errors[v] not in error_models.COUNTS]
        return (layout.kind_of == SIGMA) & np.isin(layout.slots[layout.slot_of], exact)

    def _run(self, function: Any, inputs: np.ndarray, series: Any, slack: Any, ticks: Ticks, accuracy: Accuracy) -> Any:
        """`function` of a `Tank` for each row of `inputs`."""
        ticks, count = self.timed(ticks, self.data.first_time[series]), ticks.t.shape[1]
        own = self.layout.applies[series], self.data.first_time[series], np.full(len(inputs), self.lead), slack
        stops = self.wanted.stops + int(ticks.parts.sum(axis=1).max())
        settings = accuracy.applied_to(self.settings, stops, count)
        tanks = Tank(inputs, *own, Ticks(*map(Series, ticks)))
        found = Engine().map(function, self.model, settings, tanks, shared=(self.filtering,))
        return jax.tree.map(lambda leaf: leaf[:, :count] if leaf.ndim > 1 else leaf, found)

    def _score(self, u: np.ndarray, accuracy: Accuracy, within: np.ndarray | None, gain: np.ndarray) -> Score:
        layout, series = self.layout, np.tile(self.leader, len(u))
        ticks = jax.tree.map(lambda field: field[series], self.samples)
        if within is not None:
            last = np.where(within, self.times, self.data.first_time[:, None]).max(axis=2).reshape(-1, 1)
            asked = ticks.asked & ((ticks.t <= last) & within.any(axis=2).reshape(-1, 1))[..., None]
            ticks = ticks._replace(t=np.minimum(ticks.t, last), asked=asked)
        inputs, slack = layout.inputs_at(u, self.leader), (_SLACK * gain.repeat(len(self.leader))) ** 2 / self.interval
        found, slopes, steps = self._run(
            cubature.terms, inputs.reshape(len(series), -1), series, slack, ticks, accuracy
        )
        curvature = np.zeros((len(series), *[len(layout.slots)] * 2))
        for v, kind in enumerate(self.variables.errors):
            # Fisher's information of a normal forecast, which has a mean and a scatter
            scatter, mean, spread = np.exp(found[..., v, 2]), slopes[..., v, 1], slopes[..., v, 2]
            by = error_models.Slopes(None, None, scatter**-2, 0.0, 2.0)
            if kind not in error_models.COUNTS:
                by = error_models.slopes(kind, ticks.value[..., v], ticks.side[..., v], found[..., v, 1], scatter)
            means, both, spreads = (np.where(ticks.asked[..., v], weight, 0.0)[..., None] for weight in by[2:])
            curvature += mean.mT @ (mean * means + spread * both) + spread.mT @ (mean * both + spread * spreads)
        shape = len(u), len(self.leader), len(layout.slots)
        cost, gradient = found[..., 0].reshape(len(u), -1).sum(axis=1), slopes[..., 0].sum(axis=(1, 3)).reshape(shape)
        stretch = layout.stretch(u)[:, self.index] * layout.active[self.leader]
        steps = steps / budgets(ticks.t.shape[1])
        return self._in_coordinates(cost, gradient, curvature.reshape(*shape, shape[2]), stretch, steps)

    def predict(self, u: np.ndarray, accuracy: Accuracy, series: np.ndarray, times: np.ndarray) -> Prediction:
        """Smoothed: given all of a series' measurements."""
        link, variance = self.estimated(u, accuracy, series, times, smoothed=True)
        slopes = np.zeros((*link.shape, len(self.layout.slots)))
        for slot in np.flatnonzero(self.layout.active[series].any(axis=0)):
            own = self.layout.slot_of == slot
            nudge = np.where(u + _NUDGE < self.layout.box[1], _NUDGE, -_NUDGE) * own
            moved = self.estimated(u + nudge, accuracy, series, times, smoothed=True)[0]
            slopes[..., slot] = (moved - link) / nudge[self.layout.index[series, slot], None, None]
        return Prediction(link, slopes, self.layout.inputs_at(u[None], series)[0][:, self.layout.sigmas], variance)

    def _expected(self, u: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        return self.estimated(u, accuracy, self.leader, self.times, smoothed=False)

    def estimated(
        self, u: np.ndarray, accuracy: Accuracy, series: np.ndarray, times: np.ndarray, smoothed: bool
    ) -> Any:
        """The mean and the variance of each link, as (series, variables, times). Unless it is `smoothed`, it is the
        forecast from earlier measurements alone."""
        with float64(), np.errstate(all="ignore"):
            belief = self.beliefs(u, accuracy, series, times, smoothed)
            return self.moments(self.filtering, self.layout.inputs_at(u[None], series)[0], times, belief)

    def moments(self, filtering: Filtering, inputs: np.ndarray, times: np.ndarray, belief: Belief) -> Any:
        flat = jax.tree.map(lambda each: each.reshape(times.size, *each.shape[2:]), belief)
        own = inputs.repeat(times.shape[1], axis=0), times.ravel(), flat
        found = Engine().map(cubature.moments, self.model, self.settings, *own, shared=(filtering,))
        return tuple(each.reshape(*times.shape, -1).mT for each in found)

    def beliefs(
        self, u: np.ndarray, accuracy: Accuracy, series: np.ndarray, times: np.ndarray, smoothed: bool
    ) -> Belief:
        """Likewise for the state."""
        ticks, rows = jax.tree.map(lambda field: field[series], self.samples), np.arange(len(series))[:, None]
        blanks = (np.zeros((*times.shape, *field.shape[2:]), field.dtype) for field in ticks[2:])
        order = np.argsort(np.hstack([times, ticks.t]), axis=1, kind="stable")
        ticks = jax.tree.map(lambda *parts: np.hstack(parts)[rows, order], Ticks(times, None, *blanks), ticks)
        inputs = self.layout.inputs_at(u[None], series)[0]
        before, after = self._run(cubature.beliefs, inputs, series, np.zeros(len(series)), ticks, accuracy)
        found = _smoothed(before, after) if smoothed else before._replace(transition=None)
        return jax.tree.map(lambda each: each[rows, np.argsort(order, axis=1)[:, : times.shape[1]]], found)


def _smoothed(before: Belief, after: Belief) -> Belief:
    """The backward pass of Rauch, Tung and Striebel."""
    mean, covariance = np.array(after.mean), np.array(after.covariance)
    eye = np.eye(mean.shape[2])
    ahead, transition = np.nan_to_num(before.covariance[:, 1:]), np.nan_to_num(before.transition[:, 1:])
    regular = ahead + (1e-9 * np.abs(ahead) + 1e-100) * eye
    gains = np.linalg.solve(regular, transition @ np.nan_to_num(covariance[:, :-1])).mT
    for k in reversed(range(mean.shape[1] - 1)):  # a forecast that failed, past the data, says nothing of the past
        gain = gains[:, k]
        mean[:, k] += (gain @ np.nan_to_num(mean[:, k + 1] - before.mean[:, k + 1])[..., None])[..., 0]
        covariance[:, k] += gain @ np.nan_to_num(covariance[:, k + 1] - before.covariance[:, k + 1]) @ gain.mT
    return Belief(mean, covariance, None)
