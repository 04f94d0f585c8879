"""Starts at a value of the varied parameter, and where the orbits from them settle."""

import dataclasses
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.equilibria.field import TINY, VectorField
from stoichjax.analysis.newton import Residuals, damped_newton
from stoichjax.models.base import Model, events_of
from stoichjax.models.inspect import row_of, with_values
from stoichjax.solve.engines import Engine, for_one
from stoichjax.solve.options import Settings
from stoichjax.solve.settle import member
from stoichjax.solve.settle.irregular import BUDGET, REASONS
from stoichjax.solve.settle.measure import Settled
from stoichjax.solve.settle.rounds import RTOL, settle_row
from stoichjax.solve.settle.stages import attractors, retries, take

_FARTHEST = 4.0  # in coordinates, of a scattered start. Further out, orbits are costly and seldom tell more.
_ESCAPED = 1e4  # times the start: an orbit that is still unsettled so far out has run away
_ON_TOTAL = 1e-12  # the relative error that is left in a start's conserved totals


class Destination(NamedTuple):
    """Where an orbit has settled. The arrays leave out the accumulators."""

    outcome: str  # equilibrium, cycle, failed, infeasible, escaped, or the reason why it is unresolved
    z: np.ndarray  # in the solver's coordinates
    present: np.ndarray
    section: int
    peaks: int
    neutral: bool  # it may be one of a continuum
    settings: Settings  # that the orbit needed, which may be stiff


def model_at(field: VectorField, coordinate: float) -> Model:
    """The model with its varied parameter at `coordinate`."""
    (axis,) = field.axes
    return with_values(field.model, {axis.name: float(axis.decode(coordinate))})


def scattered(field: VectorField, centres: np.ndarray, spreads: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A random start about each row of `centres`, in the solver's coordinates."""
    moves = (random.normal(size=centres.shape) * spreads[:, None]).clip(-_FARTHEST, _FARTHEST)
    return field.to_solver(field.decode(field.encode(centres) + moves))


def onto_totals(field: VectorField, z: np.ndarray, present: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Each row of `z`, changed by least squares so that the conserved totals have their levels. NaN if they cannot."""
    if not field.conserved:
        return z

    def residuals(z: np.ndarray, rows: np.ndarray) -> Residuals:
        state = field.from_solver(z) * present
        excess, gradient = field.totals.excess(state, coordinates[rows, None])
        slopes = gradient[..., : field.size] * (field.stretch(state) * present)[:, None]
        size = np.abs(slopes).max(axis=2).clip(TINY) + np.abs(excess) / _FARTHEST
        unit = np.where(field.signed, field.stretch(state), 1)
        return Residuals(excess / size, slopes / size[..., None], _ON_TOTAL, unit)

    moved, solved = damped_newton(residuals, z, _FARTHEST / 2)
    return np.where(solved[:, None], moved, np.nan)


def is_inside(field: VectorField, states: np.ndarray, coordinate: float) -> np.ndarray:
    """Which rows of `states` are in the model's domain."""
    inside = field.evaluate(states, field.parameters(np.array([[coordinate]])))[1]
    return inside & np.isfinite(states).all(axis=1)


def destinations(field: VectorField, settings: Settings, starts: np.ndarray, coordinate: float) -> list[Destination]:
    """For each row of `starts`, at time 0 as in a sweep."""
    if not len(starts):
        return []
    model, settings = model_at(field, coordinate), _coarse(field, settings)
    rows = np.array([row_of(model, tuple(start)) for start in field.whole(starts)])
    result = attractors(Engine(lanes=1), model, settings, rows)
    found = [_destination(field, take(result.settled, i), int(why), settings) for i, why in enumerate(result.reason)]
    for again, others in retries(model, settings, rows, result):
        for i, reached in zip(np.flatnonzero(again), destinations(field, others, starts[again], coordinate)):
            found[i] = reached
    return found


def destination_beside(field: VectorField, settings: Settings, z: np.ndarray, coordinate: float) -> Destination:
    """For a point beside an equilibrium or cycle. It starts in the long run, after any events that do not repeat."""
    model, settings = model_at(field, coordinate), _coarse(field, settings)
    start = field.whole(np.where(field.signed, z, field.from_solver(z).clip(TINY)), 1.0)
    counts = np.array([member.UNLIMITED, member.section_of(model), 0], np.int32)
    attempt = member.Attempt(counts[0], np.True_, field.whole(z, 0.0), *counts[1:])
    for used in (settings, settings.stiffened()):
        settled = for_one(settle_row, model, used, row_of(model, tuple(start)), attempt)
        if settled.outcome != member.RUNNING:
            break
    return _destination(field, settled, BUDGET, used)


def _coarse(field: VectorField, settings: Settings) -> Settings:
    """Settling only has to reach Newton's basin, so it keeps the tolerance of a sweep."""
    zeros = settings.zeros and not events_of(field.model)
    return dataclasses.replace(settings, rtol=max(settings.rtol, RTOL), zeros=zeros)


def _destination(field: VectorField, settled: Settled, reason: int, settings: Settings) -> Destination:
    orbit, outcome = settled.orbit, member.OUTCOMES[settled.outcome]  # one that is still running counts as failed
    z, present = orbit.z[field.kept], ~orbit.gone[field.kept] | field.signed
    z = np.where(orbit.logged[field.kept], z, field.to_solver(z))
    if outcome in ("unresolved", "failed") and not (np.abs(field.from_solver(z)) < _ESCAPED * field.scale).all():
        outcome = "escaped"
    elif outcome == "unresolved":
        outcome = REASONS[reason]
    section = min(int(field.kept[: orbit.section].sum()), field.size - 1)
    neutral = bool(settled.neutral or settled.conserved)
    return Destination(outcome, z, present, section, int(orbit.peaks), neutral, settings)
