"""The groups in which absent states come in, and each group's growth when rare at a batch of equilibria or cycles."""

from typing import NamedTuple

import numpy as np
from jax import Array

from stoichjax.models.base import Model
from stoichjax.models.inspect import with_vector
from stoichjax.models.structure import Structure
from stoichjax.solve.engines import Engine
from stoichjax.solve.invasion import Invasion, growth_when_rare
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.member import logged_of

_FASTEST = 1e30  # stands for an infinite rate, as of what is lost in a finite time, so that rates can be subtracted


class GroupGrowth(NamedTuple):
    """The fields of an `Invasion` for each group, as NumPy arrays."""

    rate: np.ndarray
    stages: np.ndarray


def absent_groups(structure: Structure, absent: np.ndarray) -> np.ndarray:
    """A row for each set of `absent` states that feed one another, such as the stages of a species."""
    distinct = dict.fromkeys(structure.entering[absent])
    return np.array([absent & (structure.entering == each) for each in distinct], bool).reshape(-1, len(absent))


def invasions(
    engine: Engine,
    model: Model,
    settings: Settings,
    values: np.ndarray,
    z: np.ndarray,
    logged: np.ndarray,
    groups: np.ndarray,
    period: float | None = None,
) -> GroupGrowth:
    """With an entry for each row of the parameters' `values` and of the coordinates `z`, and within it for each group.

    Without a `period`, the states are at rest.
    """
    shape = len(z), len(groups)
    if not len(groups):
        return GroupGrowth(np.empty(shape), np.empty((*shape, z.shape[1])))
    own = [np.repeat(each, len(groups), axis=0) for each in (values, z, np.broadcast_to(logged, z.shape))]
    shared = (None if period is None else np.float64(period),)
    rate, stages = engine.map(growth_of_group, model, settings, *own, np.tile(groups, (len(z), 1)), shared=shared)
    return GroupGrowth(rate.reshape(shape).clip(-_FASTEST, _FASTEST), stages.reshape(*shape, -1))


def growth_of_group(
    model: Model, settings: Settings, period: Array | None, values: Array, z: Array, logged: Array, group: Array
) -> Invasion:
    model = with_vector(model, values)
    return growth_when_rare(model, settings, z, logged_of(model, logged, settings), group, period)
