"""Carry a model's parameters over to the units of the data.

Measuring the states or the time in other units changes the parameters by powers of the ratios, and leaves the
dynamics as they are. The powers follow from the equations: with rates per head g, growing the states by the factors
exp(s) and the speed by exp(tau) asks for changes k in the logarithms of the parameters with

    (dg / d log parameters) k + (dg / d log states) s = tau g

at every state. Where fixed parameters break this symmetry, k is the least-squares solution.
"""

from typing import Any, NamedTuple

import numpy as np

from stoichjax.fitting.design.layout import PARAMETER, START
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.models.base import Model, states_of
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import is_large
from stoichjax.models.symbolic import equations
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings

_PROBES = 24  # states at which the symmetry must hold
_STEP = 1e-6  # of the difference quotients
_RIDGE = 1e-3  # a parameter with less effect than this, relative to the others, stays as it is


class Rescaling(NamedTuple):
    """Changes to the coordinates of the unknowns."""

    to_data: np.ndarray  # makes the states as large as the measurements
    faster: np.ndarray  # makes the model e times as fast
    tempo: float  # the logarithm of how much faster the data changes than the model


def rescaling(objective: Objective, guess: np.ndarray) -> Rescaling:
    layout, model = objective.layout, objective.model
    count = len(model.parameters)
    usual = np.array([abs(state.start) or 1.0 for state in states_of(model).values()])
    sizes = np.r_[np.full(count, np.nan), np.log(_sizes(objective) / usual)]
    known, inputs = np.isfinite(sizes), layout.slots[layout.slot_of]
    free = np.isin(np.arange(len(sizes)), inputs[(layout.scale == 0) & (layout.kind_of <= START)]) & ~known
    moved = free | known | (not is_large(model))  # a large model has too many entries to move each
    rates, slopes = _rates_and_slopes(objective, np.r_[layout.filled(guess)[0, :count], usual], moved)
    weight = 1 / np.maximum(np.linalg.norm(slopes, axis=1), np.finfo(float).tiny)
    matrix = np.vstack([slopes[:, free[moved]] * weight[:, None], _RIDGE * np.eye(free.sum())])
    wanted = np.column_stack([-slopes[:, known[moved]] @ sizes[known], rates]) * weight[:, None]
    powers = np.zeros((len(layout.inputs), 2))
    powers[np.flatnonzero(free)] = np.linalg.lstsq(matrix, np.pad(wanted, ((0, free.sum()), (0, 0))))[0]
    to_data, faster = powers[inputs].T
    speeds = _speed(objective), np.abs(rates).mean() if len(rates) else 0.0
    tempo = float(np.log(speeds[0] / speeds[1])) if min(speeds) > 0 else 0.0
    return Rescaling(to_data, faster * (layout.kind_of == PARAMETER), tempo)


def _rates_and_slopes(objective: Objective, row: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rates per head around the state in `row`, in turn, and their slopes by the logarithm of each `moved` entry."""
    rng, count = np.random.default_rng(0), len(objective.model.parameters)
    probes = row * np.exp(rng.normal(0, 0.5, (_PROBES, len(row))) * (np.arange(len(row)) >= count))
    steps = _STEP * (np.r_[np.flatnonzero(moved), -1][:, None] == np.arange(len(row)))
    rows = (probes[:, None] * (1 + steps)).reshape(-1, len(row))
    times = rng.choice(objective.data.time, _PROBES).repeat(len(steps))
    found = Engine().map(rates_per_head, objective.model, objective.settings, rows, times)
    found = found.reshape(_PROBES, len(steps), -1).mT.reshape(-1, len(steps))
    found = found[np.isfinite(found).all(axis=1) & found.any(axis=1)]
    return found[:, -1], (found[:, :-1] - found[:, -1:]) / _STEP


def rates_per_head(model: Model, settings: Settings, row: Any, t: Any) -> Any:
    model, state = unpack(model, row)
    return joined([rate / x for rate, x in zip(equations.rates(model, t, state), state)])


def _sizes(objective: Objective) -> np.ndarray:
    """The usual size of each state that is measured in known units, alone or in a sum. NaN for the others."""
    layout, variables, data = objective.layout, objective.variables, objective.data
    sizes = np.full(len(objective.model.states), np.nan)
    for v in np.argsort(-np.count_nonzero(variables.weights, axis=1), kind="stable"):
        weights, factor = variables.weights[v], layout.inputs.index(f"{variables.names[v]}.factor")
        seen = np.abs(data.value[(data.variable == v) & (data.value != 0)])
        if len(seen) and factor not in layout.slots and not weights[len(sizes) :].any():
            sizes[weights[: len(sizes)] != 0] = (
                np.median(seen) / np.median(layout.base[:, factor]) / np.abs(weights).sum()
            )
    return sizes


def _speed(objective: Objective) -> float:
    """The mean relative rate at which the measurements change."""
    data = objective.data
    order = np.lexsort((data.time, data.variable, data.series))
    value, gap = data.value[order], np.diff(data.time[order])
    size = np.abs(value[1:]) + np.abs(value[:-1])
    along = (np.diff(data.series[order]) == 0) & (np.diff(data.variable[order]) == 0) & (gap > 0) & (size > 0)
    return float((2 * np.abs(np.diff(value))[along] / size[along]).sum() / gap[along].sum()) if along.any() else 0.0
