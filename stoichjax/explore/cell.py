"""All about one cell of a map: where it leads, its run, its phase plane and the indices of its period."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stoichjax.analysis.equilibria.equilibrium import Equilibrium, equilibria
from stoichjax.analysis.equilibria.field import field_of
from stoichjax.analysis.sensitivity import sensitivity
from stoichjax.ensemble.sweep import sweep
from stoichjax.errors import InputError, NoAnswerError
from stoichjax.explore.view import View
from stoichjax.models.base import Model
from stoichjax.models.forcing import is_autonomous
from stoichjax.models.inspect import start_names, start_of
from stoichjax.plot.plane import Plane, Scale
from stoichjax.runtime import float64
from stoichjax.solve.simulate import simulate

_PERIODS, _PEAKS = 10, 30  # how many a run shows, of a cycle and of what does not settle
_AT_REST = 0.02  # of a state's range in the run
_DOUBLINGS = 40
_SAMPLES, _GRID = 4000, 160


class CellRun(NamedTuple):
    outcome: xr.Dataset  # a sweep of this one cell
    series: xr.Dataset


class Indices(NamedTuple):
    values: dict[str, float]
    excuse: str = ""  # why there are none


class Geometry(NamedTuple):
    equilibria: list[Equilibrium]
    nullclines: dict[str, list[tuple[np.ndarray, np.ndarray]]]


def study(view: View, place: Mapping[str, float], shown: Sequence[str], stop: threading.Event) -> Iterator[object]:
    """The run, the indices and the geometry in the states `shown`, each as it is ready."""
    starts = start_names(view.original)
    model = view.model.replace(**{name: value for name, value in place.items() if name not in starts})
    init = dict(zip(model.states, start_of(model, view.init, check_domain=False)))
    init |= {starts[name]: value for name, value in place.items() if name in starts}
    start = start_of(model, init)
    vary = {name: [value] for name, value in place.items()}
    outcome = sweep(view.model, vary, init=view.init, options=view.options, stop=stop)
    series = _run(model, init, view, outcome, stop)
    yield CellRun(outcome, series)
    try:
        if not np.isfinite(outcome["period"].item()):
            raise NoAnswerError("This cell does not settle on a cycle, so it has no period.")
        yield Indices(sensitivity(model, "period", init=init, options=view.options).indices)
    except (InputError, NoAnswerError) as error:
        yield Indices({}, str(error))
    if len(shown) == 2 and is_autonomous(model):
        yield _geometry(model, start, series, shown)


def _run(model: Model, init: dict[str, float], view: View, outcome: xr.Dataset, stop: threading.Event) -> xr.Dataset:
    """Some periods of a cycle. Any other run doubles in length until it rests, has many peaks, or cannot go on."""

    def until(t_end: float) -> xr.Dataset:
        return simulate(model, t_end, init=init, samples=_SAMPLES, options=view.options)

    if np.isfinite(period := outcome["period"].item()):
        return until(_PERIODS * period)
    t_end, ends = 2.0**-10, np.array([outcome[f"{name}_mean"].item() for name in model.states])
    run, rests = (
        until(t_end),
        outcome["outcome"].attrs["flag_meanings"].split()[outcome["outcome"].item()] == "equilibrium",
    )
    for _ in range(_DOUBLINGS):
        states = np.array([run[name].values for name in model.states])
        gaps = np.abs(states[:, _SAMPLES // 2 :] - ends[:, None]).max(axis=1)
        near = ~(gaps > _AT_REST * np.ptp(states, axis=1) + 1e-6 * np.abs(ends))  # a state that adds up has no end
        peaks = (np.diff(np.sign(np.diff(states)), axis=1) == -2).sum(axis=1).max()
        if stop.is_set() or (rests and near.all()) or peaks >= (10 * _PEAKS if rests else _PEAKS):
            break
        try:
            run = until(t_end := 2 * t_end)
        except NoAnswerError:
            break
    return run


@float64()
def _geometry(model: Model, start: Sequence[float], series: xr.Dataset, shown: Sequence[str]) -> Geometry:
    try:
        points = equilibria(model, init=dict(zip(model.states, start)))
    except (InputError, NoAnswerError):  # the model is too large for the search
        points = []
    field = field_of(model, start)
    if set(field.names) != set(shown):
        return Geometry(points, {})
    plane = Plane(field, [Scale(name, *extent(series[name].values)) for name in shown], _GRID)
    return Geometry(points, {name: plane.nullclines(k) for k, name in enumerate(shown)})


def extent(values: np.ndarray) -> tuple[float, float]:
    """The range of a phase plane's axis: from zero, with room around the orbit."""
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    margin = 0.15 * (high - low) or 1.0
    return low - margin * (low < 0), high + margin
