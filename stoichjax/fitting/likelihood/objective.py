"""Minus the log-likelihood of many points at once, with its gradient and curvature.

This is the one likelihood, which the search, the profiles, the posterior and users all call. Each series is
differentiated by its own few slots only, however many unknowns the whole fit has.
"""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stoichjax.fitting.design.covariates import check_covered, following
from stoichjax.fitting.design.layout import SIGMA, START, lay_out
from stoichjax.fitting.design.observations import Observations
from stoichjax.fitting.design.spec import Spec
from stoichjax.fitting.design.variables import Variables
from stoichjax.fitting.likelihood import error_models
from stoichjax.fitting.likelihood.callback import differentiable
from stoichjax.fitting.likelihood.trajectories import Accuracy, Flow, Run, Wanted, flows
from stoichjax.kernel.cpu import cores
from stoichjax.models.base import Model
from stoichjax.models.schedule import count_stops
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import has_zeros
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, resolve

RTOL, MAX_STEPS = 1e-9, 500_000
_CHUNK_NUMBERS = 2**19  # derivatives in one chunk, so that memory does not grow with the starts
_FEWEST_TIMES = 3  # in a horizon
_LEAST = 1e-100  # stands for a value of 0 where its logarithm is needed
_OVERFLOW = 1e100  # a curvature from which a point counts as failed


class Score(NamedTuple):
    cost: np.ndarray  # (points,); inf where a series is infeasible or the solver gave up
    gradient: np.ndarray  # (points, unknowns)
    curvature: np.ndarray  # (points, courses, slots, slots)
    steps: np.ndarray  # (points,); the most that a course took, for each 24 output times


class Prediction(NamedTuple):
    """For each series, variable and time: the link of the fitted value, its derivative by each slot, sigma,
    and the variance that process noise leaves in the link."""

    link: np.ndarray
    slopes: np.ndarray
    sigma: np.ndarray
    variance: np.ndarray


class Measured(NamedTuple):
    """The measurements of one variable, sorted by their `cell`: their place in an array of (courses, times)."""

    entry: np.ndarray  # the place in the data
    course: np.ndarray
    cell: np.ndarray
    value: np.ndarray
    censored: np.ndarray  # as `error_models` takes it
    spread: np.ndarray  # what sigma is multiplied by
    firsts: np.ndarray  # where each cell's measurements begin


class Objective:
    """A model, its data and the unknowns.

    Replicates with the same inputs and first time follow one *course*, which is solved once, unless series
    are to be left out or have their own noise.
    `course` has that of
    each series, `leader` a series of each course, and `index` the unknown in each slot of each course. `times` has
    the distinct times of each course, of which there are `ticks`, padded with repeats. `model` follows the
    covariates, and `given_model` is the user's. `penalty` is the matrix, by slot, of a learned function's roughness.
    """

    shares_courses = True

    def __init__(self, model: Model, spec: Spec, variables: Variables, data: Observations, options: Options) -> None:
        self.options, self.penalty = options, np.zeros((0, 0))
        self.given_model, self.spec, self.variables, self.data = model, spec, variables, data
        model, numbered = following(model, spec, data)
        self.model, settings = model, resolve(options, model, rtol=RTOL, max_steps=MAX_STEPS)
        self.layout = layout = lay_out(model, spec, variables, numbered)
        moving = tuple(k for k in layout.slots.tolist() if layout.kinds[k] != SIGMA)
        weights = tuple(map(tuple, variables.weights.tolist()))
        knots = (max(len(times) for times, _ in series) for series in data.covariates.values())
        stops = count_stops(model) + sum(knots)
        self.wanted = Wanted(moving, variables.derived, weights, tuple(variables.errors), layout.formulas, stops)
        zeros = has_zeros(model, list(layout.filled(layout.coordinates(layout.guess))[:, layout.kinds == START].T))
        self.settings = dataclasses.replace(settings, zeros=zeros or bool(layout.formulas))
        # The first guesses of slots may differ between replicates, but their unknowns decide.
        fixed = layout.base.copy()
        fixed[:, layout.slots] *= ~layout.active
        keys = np.column_stack([layout.index, layout.active, fixed, layout.applies, data.first_time])
        keys = keys if self.shares_courses and not layout.linear.any() else np.arange(len(keys))[:, None]
        _, self.leader, course = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.course, self.index = course.ravel(), layout.index[self.leader]
        self._sigma_slots = [next(iter(np.flatnonzero(layout.slots == k)), None) for k in layout.sigmas]
        self._arrange_in_cells()
        check_covered(model, spec, data, self.times[self.course, -1])

    def _arrange_in_cells(self) -> None:
        data, course = self.data, self.course[self.data.series]
        tick = pd.Series(data.time).groupby(course).rank("dense").to_numpy(int) - 1
        self.times = np.full((len(self.leader), tick.max() + 1), -np.inf)
        self.times[course, tick] = data.time
        self.ticks, self.times = np.isfinite(self.times).sum(axis=1), np.maximum.accumulate(self.times, axis=1)
        cell, side = course * self.times.shape[1] + tick, data.censored * (1 - 2 * data.above)
        self.asked = np.zeros((*self.times.shape, len(self.variables.names)), bool)
        self.asked[course, tick, data.variable] = True
        self.targets, self.measured = np.full(self.asked.shape, np.nan), []
        for v, kind in enumerate(self.variables.errors):
            entry = np.flatnonzero(data.variable == v)
            entry = entry[np.argsort(cell[entry], kind="stable")]
            firsts = np.flatnonzero(np.diff(cell[entry], prepend=-1))
            known = data.value[entry], side[entry], data.spread[entry]
            self.measured.append(Measured(entry, course[entry], cell[entry], *known, firsts))
            scale = kind if kind == "lognormal" else "normal"
            total = np.add.reduceat(error_models.link_of(scale, data.value[entry]), firsts)
            mean = error_models.from_link(scale, total / np.diff(firsts, append=len(entry)))
            self.targets[course[entry[firsts]], tick[entry[firsts]], v] = mean

    def __call__(
        self, u: np.ndarray, accuracy: Accuracy, horizon: Any = 1.0, gain: Any = 0.0, kept: Any = None
    ) -> Score:
        """`likelihood`, with the penalty if there is one."""
        score = self.likelihood(u, accuracy, horizon, gain, kept)
        if not self.penalty.size:
            return score
        by_slot = u[:, self.index[0]] @ self.penalty
        score.gradient[:, self.index[0]] += by_slot
        return score._replace(
            cost=score.cost + self.penalty_at(u), curvature=score.curvature + self.penalty / len(self.index)
        )

    def fix(self, values: Mapping[str, float]) -> None:
        """Change parameters that are not fitted, in every series."""
        self.given_model, self.model = self.given_model.replace(**values), self.model.replace(**values)
        self.layout.base[:, [self.layout.inputs.index(name) for name in values]] = list(values.values())

    def penalty_at(self, u: np.ndarray) -> Any:
        own = u[..., self.index[0]]
        return (own @ self.penalty * own).sum(axis=-1) / 2 if self.penalty.size else 0.0

    def log_likelihood(self, accuracy: Accuracy, penalised: bool) -> Callable[[Any], Any]:
        """As a function of the unknowns' values that JAX can transform. It is -inf outside the bounds."""
        layout, scored = self.layout, self if penalised else self.likelihood

        def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with np.errstate(all="ignore"):
                slack = 1e-7 * np.abs(values)  # a value on its bound may have been rounded to float32
                inside = ((values + slack >= layout.bounds[0]) & (values - slack <= layout.bounds[1])).all(axis=1)
                u = layout.coordinates(np.where(layout.scale == 0, np.maximum(values, _LEAST), values))
                score = scored(np.where(inside[:, None], u, np.nan), accuracy)
                return -score.cost, np.where(np.isfinite(score.cost)[:, None], -score.gradient / layout.stretch(u), 0.0)

        evaluate(layout.guess[None])  # so that nothing is compiled within a callback
        return differentiable(evaluate)

    def likelihood(
        self, u: np.ndarray, accuracy: Accuracy, horizon: Any = 1.0, gain: Any = 0.0, kept: Any = None
    ) -> Score:
        """Score each row of `u` on the share `horizon` of each series' times, with its state nudged by `gain`.

        `kept` says for each row which courses count.
        """
        horizon, gain = np.full(len(u), horizon), np.full(len(u), gain)
        engine, size = Engine(), _CHUNK_NUMBERS // (self.asked.size * len(self.layout.slots))
        by_kernel = engine.name(self.settings) == "kernel"
        size = max(size if by_kernel else 0, engine.lanes // len(self.leader), 1)

        def score(at: int) -> Score:
            own, within = slice(at, at + size), None
            if kept is not None or (horizon[own] < 1).any():
                count = np.minimum(np.maximum(np.ceil(horizon[own, None] * self.ticks), _FEWEST_TIMES), self.ticks)
                within = np.arange(self.times.shape[1]) < (count if kept is None else count * kept[own])[..., None]
            return self._score(u[own], accuracy, within, gain[own])

        parts = in_threads(score, list(range(0, len(u), size)))
        return parts[0] if len(parts) == 1 else Score(*map(np.concatenate, zip(*parts)))

    def predict(self, u: np.ndarray, accuracy: Accuracy, series: np.ndarray, times: np.ndarray) -> Prediction:
        """At one point, every variable in each of `series`, at its row of `times`."""
        layout, shape = self.layout, (*times.shape, len(self.variables.names))
        inputs = layout.inputs_at(u[None], series)
        with float64(), np.errstate(all="ignore"):
            flow = self._flow(inputs, accuracy, series, np.zeros(1), times, np.ones(shape, bool), np.zeros(shape))
        slopes = np.zeros((len(series), shape[2], shape[1], len(layout.slots)))
        slopes[..., : len(self.wanted.moving)] = np.stack(flow.slopes, axis=1)
        slopes *= (layout.stretch(u)[layout.index[series]] * layout.active[series])[:, None, None]
        return Prediction(np.stack(flow.links, axis=1), slopes, inputs[0][:, layout.sigmas], np.zeros(slopes.shape[:3]))

    def fitted(self, u: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """At one point, three rows in the order of `data`: each measurement's expected link, its sigma, and the
        variance of that link. With process noise these are one-step forecasts."""
        (link, variance), found = self._expected(u, accuracy), np.zeros((3, len(self.data.value)))
        sigmas = self.layout.inputs_at(u[None], self.leader)[0][:, self.layout.sigmas]
        for v, own in enumerate(self.measured):
            sigma = sigmas[own.course, v] * own.spread
            found[:, own.entry] = link[:, v].ravel()[own.cell], sigma, variance[:, v].ravel()[own.cell]
        return found

    def _expected(self, u: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        found = self.predict(u, accuracy, self.leader, self.times)
        return found.link, found.variance

    def _flow(
        self, inputs: np.ndarray, accuracy: Accuracy, series: np.ndarray, gain: np.ndarray, *sampled: Any
    ) -> Flow:
        """Solve `inputs`, of (points, series). The other arrays are spread over these where they lack an axis."""
        points = len(inputs)

        def spread(array: np.ndarray, axes: int) -> np.ndarray:
            array = array if array.ndim > axes + 1 else array[None].repeat(points, axis=0)
            return array.reshape(points * len(series), *array.shape[2:])

        rows = inputs.reshape(points * len(series), -1)[:, : -len(self.variables.names)]
        own = spread(self.layout.applies[series], 1), spread(self.data.first_time[series], 0), gain.repeat(len(series))
        runs = Run(rows, *own, *map(spread, sampled, (1, 2, 2)))
        return flows(self.model, self.settings, self.wanted, accuracy, runs)

    def _score(self, u: np.ndarray, accuracy: Accuracy, within: np.ndarray | None, gain: np.ndarray) -> Score:
        """`within` says which times count, as (points, courses, times), unless all do."""
        layout, moving = self.layout, len(self.wanted.moving)
        inputs, times, asked = layout.inputs_at(u, self.leader), self.times, self.asked
        if within is not None:
            last = np.where(within, times, self.data.first_time[self.leader, None]).max(axis=2, keepdims=True)
            times, asked = np.minimum(times, last), asked & within[..., None]
        flow = self._flow(inputs, accuracy, self.leader, gain, times, asked, self.targets)
        shape = len(u), len(self.leader), len(layout.slots)
        cost, gradient, curvature = np.zeros(len(u)), np.zeros(shape), np.zeros((*shape, shape[2]))
        for v, sigma in enumerate(layout.sigmas):
            terms = self.terms(v, flow.links[v].reshape(len(u), *self.times.shape), inputs[..., sigma])
            if within is not None:
                terms = [np.where(within, term, 0.0) for term in terms]
            by, slopes = error_models.Slopes(*terms[1:]), flow.slopes[v].reshape(*terms[0].shape, moving)
            cost += terms[0].sum(axis=(1, 2))
            gradient[..., :moving] += (by.link[..., None, :] @ slopes)[..., 0, :]
            curvature[..., :moving, :moving] += slopes.mT @ (slopes * by.link_link[..., None])
            if (slot := self._sigma_slots[v]) is not None:
                gradient[..., slot] += by.sigma.sum(axis=2)
                curvature[..., slot, slot] += by.sigma_sigma.sum(axis=2)
                if self.measured[v].censored.any():
                    curvature[..., slot, :moving] += (by.link_sigma[..., None, :] @ slopes)[..., 0, :]
                    curvature[..., :moving, slot] = curvature[..., slot, :moving]
        stretch = layout.stretch(u)[:, self.index] * layout.active[self.leader]
        stretch[..., moving:] = 1.0  # the slopes of the error models are by the logarithm of sigma already
        return self._in_coordinates(cost, gradient, curvature, stretch, flow.steps)

    def _in_coordinates(self, cost: Any, gradient: Any, curvature: Any, stretch: Any, steps: np.ndarray) -> Score:
        """The score, from the slopes by each course's slots and the steps of each course."""
        gradient *= stretch
        curvature *= stretch[..., None] * stretch[..., None, :]
        failed = ~(np.isfinite(cost) & (np.abs(curvature).max(axis=(1, 2, 3)) < _OVERFLOW))
        cost[failed], gradient[failed], curvature[failed] = np.inf, 0.0, 0.0
        steps = steps.reshape(len(cost), -1).max(axis=1)
        return Score(cost, scatter(gradient, self.index, len(self.layout.names)), curvature, steps)

    def terms(self, v: int, link: np.ndarray, sigma: np.ndarray) -> list[Any]:
        """The cost of one variable and its five `Slopes`, summed over replicates, each as (points, courses, times)."""
        own, kind = self.measured[v], self.variables.errors[v]
        if len(own.cell) == len(own.firsts) == self.times.size:  # one measurement in each cell, so nothing need move
            value, censored, spread = (each.reshape(self.times.shape) for each in (own.value, own.censored, own.spread))
            given = kind, value, censored, link, sigma[..., None] * spread
            return [error_models.cost(*given), *error_models.slopes(*given)]
        given = (
            kind,
            own.value,
            own.censored,
            link.reshape(len(link), -1)[:, own.cell],
            sigma[:, own.course] * own.spread,
        )
        terms = np.zeros((6, len(link), self.times.size))
        for row, term in zip(terms, (error_models.cost(*given), *error_models.slopes(*given))):
            if np.ndim(term):  # the others are zero
                row[:, own.cell[own.firsts]] = np.add.reduceat(term, own.firsts, axis=1)
        return list(terms.reshape(6, *link.shape))


def scatter(parts: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """For each row of `parts`, the sums of its entries by their `index`."""
    at = np.arange(len(parts))[:, None] * size + index.ravel()
    return np.bincount(at.ravel(), parts.ravel(), len(parts) * size).reshape(len(parts), size)


def assemble(curvature: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """The series' small matrices, added into one for each point."""
    pairs = index[:, :, None] * size + index[:, None, :]
    return scatter(curvature, pairs, size * size).reshape(len(curvature), size, size)


def in_threads(work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """`work` on each item, on every core: XLA runs a small program on one, and frees the interpreter meanwhile."""

    def run(item: Any) -> Any:
        with float64(), np.errstate(all="ignore"):
            return work(item)

    if len(items) == 1:
        return [run(items[0])]
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the queue
