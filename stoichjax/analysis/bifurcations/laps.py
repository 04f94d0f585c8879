"""One period of many orbits side by side, with the derivatives by their starts and by the varied parameter."""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from stoichjax.analysis.cycles.shooting import Linearized, linearize
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.models.base import Model
from stoichjax.models.inspect import by_element, with_vector
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.measure import Orbit
from stoichjax.solve.stepper import loop


class Laps(NamedTuple):
    """An entry for each orbit. The columns of a derivative are the coordinates, and then the varied parameter."""

    came_round: np.ndarray
    end: np.ndarray  # in the solver's coordinates; a state that was absent is as it is
    d_end: np.ndarray
    period: np.ndarray
    d_period: np.ndarray
    summary: np.ndarray  # a row each for the least, greatest and mean states
    d_summary: np.ndarray
    rates: np.ndarray  # of the accumulators, on average

    def take(self, index: int | np.ndarray) -> "Laps":
        return Laps(*(part[index] for part in self))


def run_laps(
    field: VectorField,
    settings: Settings,
    z: np.ndarray,
    present: np.ndarray,
    coordinates: ArrayLike,
    section: int = 0,
    peaks: int = 1,
) -> Laps:
    """From each row of `z`, in the solver's coordinates. What is not `present` starts at exactly zero."""
    count, kept, (axis,), n = len(z), field.kept, field.axes, len(field.kept)
    present = np.broadcast_to(present, z.shape)
    start, logged = field.whole(np.where(present, z, 0.0)), field.whole(present & ~field.signed, 0) > 0
    counts = (np.full(count, each, np.int32) for each in (np.flatnonzero(kept)[section], peaks, loop.LEAVING))
    orbit = Orbit(start, logged, next(counts), next(counts), field.whole(~present, 1) > 0, next(counts))
    values = field.parameters(np.broadcast_to(coordinates, count)[:, None])
    direction = np.array([[float(name in by_element(field.model, {axis.name: 0})) for name in field.model.parameters]])
    lap = Engine(lanes=1).map(linearize_along, field.model, settings, orbit, values, shared=(direction,))

    period, summary = lap.quantities[:, 0], lap.quantities[:, 1 : 1 + 3 * n].reshape(count, 3, n)
    d_end, d_quantities = (each[..., np.append(kept, True)] for each in (lap.d_end, lap.d_quantities))
    d_summary = d_quantities[:, 1 : 1 + 3 * n].reshape(count, 3, n, -1)[:, :, kept]
    came_round = np.isfinite(lap.gap) & (period > 0)
    rates = (lap.end - start)[:, ~kept] / np.where(came_round, period, np.nan)[:, None]
    end = lap.end[:, kept]
    return Laps(came_round, end, d_end[:, kept], period, d_quantities[:, 0], summary[..., kept], d_summary, rates)


def linearize_along(model: Model, settings: Settings, direction: Array, orbit: Orbit, values: Array) -> Linearized:
    return linearize(with_vector(model, values), settings, orbit, settings.rtol, direction)
