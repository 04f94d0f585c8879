"""Warnings about a sweep's cells that its fields alone would not explain."""

import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.ensemble.job import Fields, Job, elements_of
from stoichjax.errors import StoichWarning
from stoichjax.models.base import Model, Values, name_of, state_variables
from stoichjax.models.forcing import repeats
from stoichjax.models.inspect import unpack
from stoichjax.models.structure import structure_of
from stoichjax.solve import held
from stoichjax.solve.engines import padded
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM, INFEASIBLE

_LOOKED_AT = 64  # cells of each chunk, for each kind of warning


class Caveats:
    """Looks at each finished chunk, and gives each warning once."""

    def __init__(self, job: Job) -> None:
        self._job, self._given = job, set[str]()

    def look_at(self, cells: Callable[[], Mapping[str, np.ndarray]], found: Fields) -> None:
        model, outcome = self._job.model, found["outcome"]
        refused = np.flatnonzero(outcome == INFEASIBLE)
        if self._job.settings.forced and len(refused) and "period" not in self._given:
            self._check_periods(self._job.rows(cells())[_spread(refused)])
        settled = np.isin(outcome, (EQUILIBRIUM, CYCLE))
        lost, start = settled[:, None] & ~elements_of(model, found, "{}_persists"), 0
        for state in state_variables(model):
            own, start = slice(start, start + state.size), start + state.size
            if (
                lost[:, own].any()
                and state.name not in self._given
                and structure_of(model).pushed_below_zero[own].any()
            ):
                means = elements_of(model, found, "{}_mean")
                rows = np.hstack([self._job.rows(cells())[:, : len(model.parameters)], means])
                self._check_sign(own, state.name, rows, lost)

    def _check_periods(self, rows: np.ndarray) -> None:
        model = self._job.model
        if not jax.vmap(lambda row: jnp.asarray(repeats(unpack(model, row)[0])))(rows.astype(float)).all():
            self._warn(
                "period",
                f"In some cells the equations of {name_of(model)} do not repeat after its forcing_period, so those are "
                "marked infeasible. Give forcing_period as a formula of the same parameters. A trend, a single pulse "
                "or a lasting change has no period: use simulate.",
            )

    def _check_sign(self, own: slice, name: str, rows: np.ndarray, lost: np.ndarray) -> None:
        which = _spread(np.flatnonzero(lost[:, own].any(axis=1)))
        falling = jax.vmap(lambda row: _is_falling(*unpack(self._job.model, row))[own])(rows[which].astype(float))
        if (lost[which, own] & falling).any():
            self._warn(
                name,
                f"In some cells {name} would fall through zero. It is a density, so it is held there and counts as "
                f"having died out. {held.advice(name)}",
            )

    def _warn(self, kind: str, message: str) -> None:
        self._given.add(kind)
        warnings.warn(message, StoichWarning, stacklevel=2)


def _is_falling(model: Model, state: Values) -> jax.Array:
    return held.is_falling(model, 0.0, state)


def _spread(which: np.ndarray) -> np.ndarray:
    """Always as many, so that one program serves."""
    return padded(which[:: -(-len(which) // _LOOKED_AT)], _LOOKED_AT)
