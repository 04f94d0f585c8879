"""One period of many orbits side by side, with the derivatives that continuation needs and no others."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.models.base import Model, Scalar
from stoichjax.models.inspect import with_vector
from stoichjax.solve.engines import Engine
from stoichjax.solve.linear import push_forward
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.measure import Orbit, measure
from stoichjax.solve.stepper import loop


class Laps(NamedTuple):
    """An entry for each orbit. The columns of a derivative are the coordinates, and then the varied parameter."""

    came_round: np.ndarray
    end: np.ndarray  # in the solver's coordinates
    d_end: np.ndarray
    period: np.ndarray
    d_period: np.ndarray
    summary: np.ndarray  # a row each for the least, greatest and mean states
    d_range: np.ndarray  # of the greatest less the least
    rates: np.ndarray  # of the accumulators, on average

    def take(self, index: Any) -> "Laps":
        return Laps(*(part[index] for part in self))


def run_laps(
    field: VectorField,
    settings: Settings,
    z: np.ndarray,
    present: np.ndarray,
    coordinates: Any,
    section: int = 0,
    peaks: int = 1,
) -> Laps:
    """From each row of `z`, in the solver's coordinates. What is not `present` starts at exactly zero."""
    count, kept, (axis,) = len(z), field.kept, field.axes
    present = np.broadcast_to(present, z.shape)
    start, logged = field.whole(np.where(present, z, 0.0)), field.whole(present & ~field.signed, 0) > 0
    counts = (np.full(count, each, np.int32) for each in (np.flatnonzero(kept)[section], peaks, loop.LEAVING))
    orbit = Orbit(start, logged, next(counts), next(counts), field.whole(~present, 1) > 0, next(counts))
    values = field.parameters(np.broadcast_to(coordinates, count)[:, None])
    direction = np.array([float(name == axis.name) for name in field.model.parameters])
    found = Engine(lanes=1).map(linearize, field.model, settings, orbit, values, shared=(direction,))
    (end, period, summary, gap), (d_end, d_period, d_range) = found
    came_round, columns = np.isfinite(gap) & (period > 0), np.append(kept, True)
    d_end, d_range = (each[:, kept][:, :, columns] for each in (d_end, d_range))
    rates = (end - start)[:, ~kept] / np.where(came_round, period, np.nan)[:, None]
    return Laps(came_round, end[:, kept], d_end, period, d_period[:, columns], summary[..., kept], d_range, rates)


def linearize(model: Model, settings: Settings, direction: Array, orbit: Orbit, values: Array) -> Any:
    n = len(orbit.z)

    def run(inputs: Array) -> tuple[Array, tuple[Scalar, ...]]:
        changed = with_vector(model, values + inputs[n] * direction)
        found = measure(changed, orbit._replace(z=inputs[:n]), settings, settings.rtol)
        summary = jnp.stack([found.low[:n], found.high[:n], found.mean[:n]])
        outputs = jnp.concatenate([found.end, found.period[None], summary[1] - summary[0]])
        return outputs, (found.end, found.period, summary, found.gap)

    inputs = jnp.append(orbit.z, 0.0)
    slopes, results = push_forward(run, inputs, jnp.eye(n + 1, dtype=inputs.dtype), settings.engine == "kernel")
    return results, (slopes.T[:n], slopes.T[n], slopes.T[n + 1 :])
