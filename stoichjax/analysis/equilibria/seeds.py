"""Where to look for the equilibria of a model with too many faces to try: at settled states, and after invasions."""

import numpy as np

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options
from stoichjax.solve.settle.rounds import settings_for
from stoichjax.solve.settle.stages import attractors, retries

_RTOL = 1e-6  # settling only has to reach Newton's basin
_BUDGET = 20_000  # steps
_RARE = 1e-3  # an invader's density, relative to its start


def settled_from(field: VectorField, states: np.ndarray, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point at the mean of the attractor that each of `states` leads to, and who is present there.

    `settings` has the coordinates of the varied parameters for each. A run that comes to nothing stays at its start.
    """
    model, rows = field.model, np.hstack([field.parameters(settings), field.whole(states)])
    how = settings_for(model, None, Options(engine=field.engine, max_steps=_BUDGET), _RTOL)
    found = attractors(Engine(), model, how, rows)
    for again, others in retries(model, how, rows, found):
        found.mean[again] = attractors(Engine(), model, others, rows[again]).mean
    means = found.mean[:, field.kept]
    return points_at(field, np.where(np.isfinite(means).all(axis=1, keepdims=True), means, states), settings)


def points_at(field: VectorField, states: np.ndarray, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = (states != 0) | field.signed
    return np.hstack([field.encode(states) * present, settings]), present


def without_species(field: VectorField) -> np.ndarray:
    """The start with only what cannot die out."""
    return np.where([bool(face) for face in field.structure.faces], 0, field.whole(field.scale))[field.kept]


def invaded(field: VectorField, u: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The equilibrium with a trace of each absent species that grows there, a row for each."""
    (rate,), (stages,) = field.invasion(u[None], present)
    state = field.decode(u[: field.size], present)
    return np.where(stages > 0, _RARE * field.scale, state)[rate > 0]
