"""An invader's growth when rare on whatever the residents have settled on.

On an equilibrium or a cycle it is that of `solve.invasion`. An orbit that never repeats has no matrix whose leading
eigenvalue would give it, so there the same rare face is carried along the orbit, and its growth is averaged.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.solve.coordinates import RUN_OUT, floor_of
from stoichjax.solve.engines import Engine
from stoichjax.solve.invasion import DEPTH, upper_bound
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.audit import growth_on
from stoichjax.solve.settle.irregular import CHAOS, TORUS
from stoichjax.solve.settle.measure import Settled, vanished
from stoichjax.solve.settle.member import forced_until, goal_of, logged_of, loose_tolerance
from stoichjax.solve.settle.stages import AttractorResult, as_settled, has_settled, take
from stoichjax.solve.stepper import loop

_BATCHES, _WARM_UP = 20, 2  # that share the budget of steps; in the first ones the invader's stages find their mix
_LEG = 256  # steps at most before the invader is put back to its depth


class _Run(NamedTuple):
    integrator: loop.Integrator
    laps: Array
    batch: Array
    gains: Array  # of the invader's logarithm, in each batch
    times: Array


def invader_growth(
    engine: Engine, model: Model, settings: Settings, rows: np.ndarray, result: AttractorResult, face: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The growth when rare of `face` for each member, and its standard error, which is 0 unless it is an average.

    Both are NaN where the residents have no attractor.
    """
    settings = as_settled(model, settings)
    rate, error = np.full((2, len(rows)), np.nan, rows.dtype)
    settled = np.flatnonzero(has_settled(result.outcome))
    if len(settled):
        settled = settled[np.argsort(result.outcome[settled], kind="stable")]  # as lanes wait for each other
        members = take((rows, result.settled, result.period), settled)
        rate[settled], error[settled] = engine.map(growth_if_settled, model, settings, *members, shared=(face,))[0], 0
    if (irregular := np.isin(result.reason, (CHAOS, TORUS))).any():
        members = take((rows, result.settled), irregular)
        rate[irregular], error[irregular] = engine.map(_mean_growth, model, settings, *members, shared=(face,))
    return rate, np.where(np.isnan(rate), np.nan, error)


def growth_if_settled(
    model: Model, settings: Settings, face: Array, row: Array, reached: Settled, period: Array
) -> tuple[Array, Array]:
    """On an equilibrium or a cycle, with a bound on the solver's error."""
    model = unpack(model, row)[0]
    return growth_on(model, settings, reached._replace(orbit=vanished(model, reached.orbit)), period, face)


def _mean_growth(model: Model, settings: Settings, face: Array, row: Array, reached: Settled) -> tuple[Array, Array]:
    """With its standard error, by batch means. Batches end on peaks, so that the swing within a lap cancels."""
    model = unpack(model, row)[0]
    orbit, depth = vanished(model, reached.orbit), DEPTH * math.log(floor_of(row))
    logged, total = logged_of(model, orbit.logged | face, settings), _BATCHES + _WARM_UP
    share = jnp.maximum(settings.max_steps // total, 1)

    def leg(run: _Run) -> _Run:
        until = forced_until(model, run.laps + 1, orbit.z, settings)
        goal = goal_of(logged, orbit.section, until, loose_tolerance(settings), settings, rough=True)
        last, _ = loop.run(model, goal, run.integrator, settings.solver, run.integrator.steps + _LEG)
        z, arrived, here = joined(last.z), last.phase == loop.ARRIVED, jnp.arange(total) == run.batch
        gain = upper_bound(z, face) - depth
        gain = jnp.where(gain > RUN_OUT / 2, gain, -jnp.inf)
        z = jnp.where(face & (z > RUN_OUT / 2), z - gain, z)
        ends = last.steps >= (run.batch + jnp.where(arrived, 1, 2)) * share
        return _Run(
            last._replace(z=split(model, z), phase=jnp.where(arrived, loop.LEAVING, last.phase)),
            run.laps + arrived,
            run.batch + ends,
            run.gains + jnp.where(here, gain, 0),
            run.times + jnp.where(here, last.t - run.integrator.t, 0),
        )

    def goes_on(run: Any) -> Array:
        return (run.batch < total) & (run.integrator.phase != loop.STUCK)

    first, blank = (
        loop.begin(model, split(model, jnp.where(face, depth, orbit.z)), logged, loop.LEAVING),
        jnp.zeros(total, row.dtype),
    )
    run = jax.lax.while_loop(goes_on, leg, _Run(first, jnp.int32(0), jnp.int32(0), blank, blank))
    gains, times = run.gains[_WARM_UP:], run.times[_WARM_UP:]
    rate = jnp.where(run.batch == total, jnp.sum(gains) / jnp.sum(times), jnp.nan)
    error = jnp.sqrt(jnp.sum((gains - rate * times) ** 2) * _BATCHES / (_BATCHES - 1)) / jnp.sum(times)
    is_wiped_out = jnp.any(run.gains == -jnp.inf)
    return jnp.where(is_wiped_out, -jnp.inf, rate), jnp.where(is_wiped_out, 0, error)
