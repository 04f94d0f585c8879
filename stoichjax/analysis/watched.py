"""Watched quantities on attractors, and on the equilibria and cycles that other analyses have solved."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from stoichjax.models.base import Model, events_of
from stoichjax.models.inspect import by_element, unpack
from stoichjax.models.methods import split
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.models.watching import LEVELS, Column, about, columns_of
from stoichjax.results import described
from stoichjax.solve.coordinates import RUN_OUT, encode
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.irregular import CHAOS, TORUS
from stoichjax.solve.settle.measure import lap_time, vanished
from stoichjax.solve.settle.stages import AttractorResult, as_settled, has_settled, take
from stoichjax.solve.settle.watch import as_limits, levels_over, values_at


def on_attractors(
    engine: Engine,
    model: Model,
    settings: Settings,
    watched: tuple[str, ...],
    rows: np.ndarray,
    result: AttractorResult,
) -> tuple[np.ndarray, np.ndarray]:
    """The members that have an attractor, and for each the levels of `watched`, as (member, level, element)."""
    which = np.flatnonzero(has_settled(result.outcome) | np.isin(result.reason, (CHAOS, TORUS)))
    which = which[np.argsort(result.outcome[which], kind="stable")]  # as lanes wait for each other
    if not len(which):
        return which, np.empty((0, len(LEVELS), sum(each.variable.size for each in columns_of(model, watched))))
    members = take((rows, result.settled, result.period), which)
    settings = dataclasses.replace(as_settled(model, settings), watched=watched)
    return which, engine.map(_on_attractor, model, settings, *members)


def from_states(
    model: Model, settings: Settings, watched: tuple[str, ...], values: np.ndarray, states: np.ndarray, periods: Any
) -> np.ndarray:
    """The same for rows of the parameters' `values` and of `states` on orbits. A period of 0 stands for rest."""
    states, settings = np.where(accumulators(model), 0, states), dataclasses.replace(settings, watched=watched)
    settings = dataclasses.replace(
        settings.switching() if settings.may_stiffen else settings, zeros=not events_of(model)
    )
    logged = ~np.array(signed_states(model)) & ((states > 0) | (not settings.zeros))
    with np.errstate(all="ignore"):
        z = np.where(logged, np.where(states > 0, np.log(states), RUN_OUT), states)
    own = np.hstack([values, states]), z, logged, np.broadcast_to(np.asarray(periods, float), len(z)).copy()
    return Engine(lanes=1).map(levels_over, model, settings, *own)


def at_rest(model: Model, watched: tuple[str, ...], state: Mapping[str, float]) -> dict[str, float]:
    """The value of each element, by name."""
    levels = values_at(model, watched, np.float64(0), *encode(model, split(model, np.array([*state.values()]))))
    return of_one(model, watched, np.asarray(as_limits(jnp.stack([levels] * len(LEVELS)))), "mean")


def table_columns(
    model: Model, settings: Settings, watched: tuple[str, ...], parameter: str, rows: Sequence[Any]
) -> Iterator[tuple[str, np.ndarray, dict[str, str]]]:
    """The name, the values and the attributes of each further column, for the rows of a bifurcation diagram."""
    given = dict(model.parameters) | by_element(model, {parameter: np.array([row.value for row in rows])})
    values = np.column_stack([np.full(len(rows), each) for each in given.values()])
    levels = np.empty((0, len(LEVELS), sum(each.variable.size for each in columns_of(model, watched))))
    if rows:
        states = np.array([row.low if row.start is None else row.start for row in rows])
        levels = from_states(model, settings, watched, values, states, [row.lap for row in rows])
        levels[[row.start is None and not np.array_equal(row.low, row.high, equal_nan=True) for row in rows]] = np.nan
    for column, kind, part in by_column(model, watched, levels):
        for element, each in zip(column.variable.elements, part.T):
            yield column.name(kind, element), each, described(*about(model, column))


def by_column(model: Model, watched: tuple[str, ...], levels: np.ndarray) -> Iterator[tuple[Column, str, np.ndarray]]:
    """Each column and level that is reported, with its values as (member, element)."""
    columns = columns_of(model, watched)
    for column, part in zip(columns, np.split(levels, np.cumsum([each.variable.size for each in columns]), axis=2)):
        for kind in column.kinds:
            yield column, kind, part[:, LEVELS.index(kind)]


def of_one(model: Model, watched: tuple[str, ...], levels: np.ndarray, kind: str) -> dict[str, float]:
    """One level of each element, by name, from the `levels` of one member."""
    parts = ((column, values) for column, each, values in by_column(model, watched, levels[None]) if each == kind)
    return {
        name: value for column, values in parts for name, value in zip(column.variable.elements, values[0].tolist())
    }


def _on_attractor(model: Model, settings: Settings, row: Any, reached: Any, period: Any) -> Any:
    changed = unpack(model, row)[0]
    orbit = vanished(changed, reached.orbit)
    duration = jnp.where(has_settled(reached.outcome), lap_time(changed, settings, reached, period), jnp.inf)
    rtol: Any = jnp.minimum(reached.tolerance, settings.rtol)
    settings = dataclasses.replace(settings, rtol=rtol)
    return levels_over(model, settings, row, orbit.z, orbit.logged, duration)
