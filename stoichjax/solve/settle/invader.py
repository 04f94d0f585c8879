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

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack
from stoichjax.models.methods import split
from stoichjax.models.structure import structure_of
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
from stoichjax.solve.stepper.methods import Step

_BATCHES, _WARM_UP = 20, 2  # that share the budget of steps; in the first ones the invader's stages find their mix
_LEG = 256  # steps at most before the invader is put back to its level
# Powers of the floor. An invader of several states is carried at the first, which leaves room below it for their
# ratios. A leg ends once it has moved by the second, and at the third it is no trace any more.
_LEVEL, _DRIFT, _FELT = 0.4, 0.1, 0.15
# Likewise, relative to its greatest state: once one is below the first, all below the second are shown as high as that,
# and none below the third.
_FAR_BEHIND, _BEHIND, _LAST = 0.35, 0.25, 0.45


class _Run(NamedTuple):
    integrator: loop.Integrator
    debts: Array  # what must be added to the integrator's logarithms to give the true ones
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
    orbit, floor, has_ratios = vanished(model, reached.orbit), math.log(floor_of(row)), jnp.sum(face) > 1
    level = jnp.where(has_ratios, _LEVEL * floor, DEPTH * floor).astype(row.dtype)
    logged, total = logged_of(model, orbit.logged | face, settings), _BATCHES + _WARM_UP
    share = jnp.maximum(settings.max_steps // total, 1)

    def has_drifted(_: Array, t: Scalar, z: Values, h: Scalar, step: Step) -> Array:
        return has_ratios & (jnp.abs(upper_bound(joined(step.end), face) - level) > -_DRIFT * floor)

    def leg(run: _Run) -> _Run:
        until = forced_until(model, run.laps + 1, orbit.z, settings)
        goal = goal_of(logged, orbit.section, until, loose_tolerance(settings), settings, rough=True)

        def onward(z: Array) -> tuple[Array, loop.Integrator]:
            first, limit = run.integrator._replace(z=split(model, z)), run.integrator.steps + _LEG
            last, _ = loop.run(model, goal, first, settings.solver, limit, has_drifted, jnp.bool_(False), jnp.any)
            return joined(last.z), last

        if all(len(each) <= 1 for each in structure_of(model).faces):
            (z, last), debts = onward(joined(run.integrator.z)), run.debts
        else:  # a debt passes to the offspring of the state that has it
            z, debts, last = jax.jvp(onward, (joined(run.integrator.z),), (run.debts,), has_aux=True)
        arrived, here = last.phase == loop.ARRIVED, jnp.arange(total) == run.batch
        is_there, is_felt = face & (z > RUN_OUT / 2), has_ratios & (upper_bound(z, face) > _FELT * floor)
        true = z + jnp.where(debts < 0, debts, 0)
        top = upper_bound(true, is_there)
        mix = _within_reach(true - top, is_there, floor)
        z, gain = jnp.where(is_there, level + mix, z), jnp.where(is_felt, jnp.nan, top - level)
        ends = last.steps >= (run.batch + jnp.where(arrived, 1, 2)) * share
        return _Run(
            last._replace(z=split(model, z), phase=jnp.where(arrived, loop.LEAVING, last.phase)),
            jnp.where(is_there, true - top - mix, 0),
            run.laps + arrived,
            run.batch + ends,
            run.gains + jnp.where(here, gain, 0),
            run.times + jnp.where(here, last.t - run.integrator.t, 0),
        )

    def goes_on(run: Any) -> Array:
        return (run.batch < total) & (run.integrator.phase != loop.STUCK)

    first, blank = (
        loop.begin(model, split(model, jnp.where(face, level, orbit.z)), logged, loop.LEAVING),
        jnp.zeros(total, row.dtype),
    )
    run = jax.lax.while_loop(
        goes_on, leg, _Run(first, jnp.zeros_like(orbit.z), jnp.int32(0), jnp.int32(0), blank, blank)
    )
    gains, times = run.gains[_WARM_UP:], run.times[_WARM_UP:]
    rate = jnp.where(run.batch == total, jnp.sum(gains) / jnp.sum(times), jnp.nan)
    error = jnp.sqrt(jnp.sum((gains - rate * times) ** 2) * _BATCHES / (_BATCHES - 1)) / jnp.sum(times)
    is_wiped_out = jnp.any(run.gains == -jnp.inf)
    return jnp.where(is_wiped_out, -jnp.inf, rate), jnp.where(is_wiped_out, 0, error)


def _within_reach(mix: Array, members: Array, floor: float) -> Array:
    """The logarithms of a mix as the equations are shown them. The members that lag far behind are raised together.

    Year-classes that never mix drift apart without bound. The floor would hold up whichever is behind, and so add to
    the growth of both.
    """
    lags = members & (mix < _BEHIND * floor)
    raised = jnp.maximum(mix - upper_bound(mix, lags) + _BEHIND * floor, _LAST * floor)
    return jnp.where(lags & jnp.any(members & (mix < _FAR_BEHIND * floor)), raised, mix)
