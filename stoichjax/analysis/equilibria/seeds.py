"""Where to look for the equilibria of a model with too many faces to try: at settled states, and after invasions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.models.base import Model
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.solve.coordinates import decode
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, Settings, resolve
from stoichjax.solve.settle.tally import empty_tally, tallying
from stoichjax.solve.stepper import loop
from stoichjax.solve.trajectory import depart, goal_until, leaving

_RTOL, _BUDGET = 1e-6, 4000  # settling only has to reach Newton's basin
_FEW = 8
_LONG = 1e10  # times the first step
_RARE, _GONE = 1e-3, 1e-12  # relative to a species' start: as an invader, and once it has died out


def settled_from(field: VectorField, states: np.ndarray, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point at the late mean of the run from each of `states`, and who is present there.

    `settings` has the coordinates of the varied parameters for each. A run that comes to nothing stays at its start.
    """
    rows = np.hstack([field.parameters(settings), field.whole(states)])
    how = resolve(Options(engine=field.engine), field.model, rtol=_RTOL, max_steps=_BUDGET).stiffened()
    means = Engine().map(_late_mean, field.model, how, rows)[:, field.kept]
    means = np.where(np.isfinite(means).all(axis=1, keepdims=True), means, states)
    for group in field.absent_groups(field.signed):
        can_die = all(field.structure.faces[i] for i in np.flatnonzero(field.whole(group, 0)))
        means[np.ix_(can_die & (means[:, group] < _GONE * field.scale[group]).all(axis=1), group)] = 0
    return points_at(field, means, settings)


def _late_mean(model: Model, settings: Settings, row: Array) -> Any:
    """Over the second half of the budget, or at the end if the run has come to rest by then."""
    model, start = unpack(model, row)
    first, logged = depart(model, start, 0.0, settings)
    goal = goal_until(logged, _LONG * first.h, settings)
    observe, blank = tallying(model, logged), empty_tally(first.z)

    def half(carry: Any) -> Any:
        limit = carry[0] * settings.max_steps // 2
        return carry[0] + 1, *loop.run(model, goal, carry[1], settings.solver, limit, observe, blank)

    _, last, tally = jax.lax.while_loop(lambda carry: carry[0] <= 2, half, (1, leaving(first, goal.until), blank))
    return jnp.where(
        last.phase == loop.ARRIVED, joined(decode(model, last.z, logged)), joined(tally.area) / tally.duration
    )


def points_at(field: VectorField, states: np.ndarray, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = (states != 0) | field.signed
    return np.hstack([field.encode(states) * present, settings]), present


def without_species(field: VectorField) -> np.ndarray:
    """The start with only what cannot die out."""
    return np.where([bool(face) for face in field.structure.faces], 0, field.whole(field.scale))[field.kept]


def invaded(field: VectorField, u: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The equilibrium with a trace of all the absent species that grow there; and if they are few, of each alone."""
    (rate,), (stages,) = field.invasion(u[None], present)
    state = field.decode(u[: field.size], present)
    coming = stages[rate > 0] > 0
    together = coming.any(axis=0, keepdims=True)[: int(len(coming) > 1)]
    return np.where(np.vstack([together, coming[: len(coming) * (len(coming) <= _FEW)]]), _RARE * field.scale, state)
