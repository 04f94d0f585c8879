"""The derivatives of a quantity that depends on the way to the attractor, for many members at once."""

import numpy as np
from jax import Array

from stoichjax.analysis.implicit import PATH_RTOL
from stoichjax.models.base import Model
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import path
from stoichjax.solve.settle.measure import Settled
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM
from stoichjax.solve.settle.stages import path_settings, take
from stoichjax.solve.stepper.progress import of_section

_TIGHTENING = 1e-2  # of a sweep's tolerance


def path_slopes(
    engine: Engine, model: Model, settings: Settings, k: int, rows: np.ndarray, reached: Settled, growing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Quantity `k` of each row, and its derivative by each parameter. NaN where the path does not converge.

    Each parameter gets a run of its own, so that the program is as small for many parameters as for one.
    """
    count = len(model.parameters)
    values, slopes = np.full((2, len(rows), count), np.nan, rows.dtype)
    sizes = np.where(rows == 0, 1, np.abs(rows))[:, :count]
    rtol = max(_TIGHTENING * settings.rtol, min(settings.rtol, PATH_RTOL), precision_of(rows).tightest)
    for outcome, follow in ((EQUILIBRIUM, _at_rest), (CYCLE, _on_cycle)):
        cell, parameter = np.nonzero(np.repeat(reached.outcome[:, None] == outcome, count, axis=1))
        if len(cell):
            directions = sizes[cell, parameter, None] * np.eye(count, rows.shape[1], dtype=rows.dtype)[parameter]
            request = path.Request(take(reached.orbit, cell), growing[cell], directions, cell >= 0)
            used = path_settings(settings, outcome, rtol)
            found = engine.map(follow, model, used, rows[cell], request, shared=(k,))
            values[cell, parameter], slopes[cell, parameter] = found
    return values[:, 0], slopes / sizes


def _at_rest(model: Model, settings: Settings, k: int, row: Array, request: path.Request) -> tuple[Array, Array]:
    return _quantity(path.to_equilibrium(model, settings, row, request), k)


def _on_cycle(model: Model, settings: Settings, k: int, row: Array, request: path.Request) -> tuple[Array, Array]:
    return _quantity(path.to_cycle(model, settings, row, request), k)


def _quantity(found: path.Path, k: int) -> tuple[Array, Array]:
    return of_section([found.values], k), of_section([found.slopes], k)
