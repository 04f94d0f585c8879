"""How an attractor follows the parameters. Everything here is pure.

A cycle solves R(z, p) - z = 0 and an equilibrium f(z, p) = 0. For either F, dz/dp = -(dF/dz)^-1 dF/dp. Where dF/dz is
singular the attractor is one of a continuum, and the derivative is taken along the path from the start instead.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis.cycles.shooting import Linearized, linearize
from stoichjax.models import methods
from stoichjax.models.base import Model, Scalar, Values, events_of
from stoichjax.models.inspect import with_vector
from stoichjax.models.structure import accumulators
from stoichjax.solve.coordinates import field, shown
from stoichjax.solve.linear import choose, factorize, least_squares, times
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle import path
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.measure import Orbit, Settled, faded, vanished
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM

PATH_RTOL = 1e-10  # no path needs a lower tolerance


class Derivatives(NamedTuple):
    values: Array  # in the order of `shooting.quantity_names`
    slopes: Array  # (quantity, parameter and then start); the start matters only on a continuum


class Local(NamedTuple):
    """What the attractor alone tells."""

    values: Array
    slopes: Array
    by_path: Array  # the quantities that depend on the way there, for which the above mean nothing
    growing: Array  # the states that add up for ever


def parameter_vector(model: Model, like: Array) -> Array:
    return jnp.array(list(model.parameters.values()), like.dtype)


def on_cycle(model: Model, settings: Settings, start: Values, orbit: Orbit, lap: Linearized) -> Local:
    n = len(orbit.z)
    size = orbit.sizes(*lap.quantities[1 : 1 + 2 * n].reshape(2, n))
    unit = jnp.where(orbit.logged | (size == 0), 1, size)
    jacobian = lap.d_end - jnp.eye(n, lap.d_end.shape[1], 0, lap.end.dtype)
    moves, inverse = _follow(model, settings, start, orbit, lap.end - orbit.z, jacobian)
    followed = times(lap.d_quantities[:, :n], moves)
    values = lap.quantities + followed[:, 0]
    slopes = jnp.pad(lap.d_quantities[:, n:], ((0, 0), (0, n))) + followed[:, 1:]
    return _local(model, settings, orbit, values, slopes, inverse * unit / unit[:, None])


def at_equilibrium(model: Model, settings: Settings, start: Values, point: Orbit) -> Local:
    """As for a cycle, with no period and each state's value as its least, greatest and mean."""
    point, adds_up = vanished(model, point), accumulators(model)
    n, logged = len(point.z), tuple(point.logged)

    def rates_and_quantities(inputs: Array) -> tuple[Array, Array]:
        changed, z = with_vector(model, inputs[n:]), inputs[:n]
        rates = jnp.stack(field(changed, jnp.zeros_like(z[0]), tuple(z), logged))
        both = jnp.concatenate([rates, path.quantities_at_rest(changed, z, logged, adds_up)])
        return both, both

    inputs = jnp.concatenate([point.z, parameter_vector(model, point.z)])
    jacobian, found = jax.jacfwd(rates_and_quantities, has_aux=True)(inputs)
    weight = _row_weights(jacobian[:n, :n], found[:n], point, adds_up)
    moves, inverse = _follow(model, settings, start, point, weight * found[:n], weight[:, None] * jacobian[:n])
    slopes = jnp.pad(jacobian[n:, n:], ((0, 0), (0, n))) + times(jacobian[n:, :n], moves[:, 1:])
    return _local(model, settings, point, found[n:], slopes, inverse)


def _row_weights(jacobian: Array, rates: Array, point: Orbit, adds_up: np.ndarray) -> Array:
    """Weights that take out each state's time scale, but do not bring back a row that only a dead species drove."""
    rows = jnp.max(jnp.where(point.gone[:, None] | point.gone, 0, jnp.abs(jacobian)), axis=1)
    fastest = jnp.maximum(jnp.max(rows), norm(jnp.where(point.gone & ~adds_up, rates, 0)))
    return 1 / jnp.maximum(rows, precision_of(rates).neutral * fastest + precision_of(rates).eps ** 2)


def _local(model: Model, settings: Settings, orbit: Orbit, values: Array, slopes: Array, inverse: Array) -> Local:
    adds_up, n = accumulators(model), len(orbit.z)
    isolated = norm(inverse) < 1 / precision_of(values).neutral
    rates = iter(values[1 + 3 * n :])
    growing = jnp.array([next(rates) != 0 if each else False for each in adds_up])
    levels, dead = (path.of_states(states, adds_up) for states in (jnp.array(adds_up), orbit.gone & ~adds_up))
    by_path = (levels | ~isolated) & ~path.of_states(growing, adds_up) & ~dead
    slopes = jnp.where(dead[:, None], 0, slopes)
    return Local(path.as_reported(values, orbit.gone, jnp.array(adds_up), adds_up), slopes, by_path, growing)


def _follow(
    model: Model, settings: Settings, start: Values, point: Orbit, residual: Array, jacobian: Array
) -> tuple[Array, Array]:
    """The Newton step that is still left, and then the derivatives of z by the parameters and the start, as columns.

    Where the model declares invariants, they keep the values that they have at `start`. Also returns the inverse of
    the Jacobian under that condition, which is huge or NaN where the attractor is not isolated.
    """
    n, active = len(point.z), ~(point.gone if point.forgotten is None else point.gone | point.forgotten)
    eye = jnp.eye(n, dtype=residual.dtype)
    matrix = jnp.where(active[:, None] & active, -jacobian[:, :n], eye)
    right = jnp.where(active[:, None], jnp.column_stack([residual, jacobian[:, n:], jnp.zeros_like(eye), eye]), 0)
    if not methods.invariants(model, start) or events_of(model):  # an event may change them
        solved = jnp.stack(factorize(matrix)(list(right)))
        return solved[:, :-n], solved[:, -n:]

    def drift(z: Array, values: Array, first: Array) -> Array:
        changed = with_vector(model, values)
        here, there = (
            methods.invariants(changed, x).by_element()
            for x in (shown(model, tuple(z), tuple(point.logged)), tuple(first))
        )
        return jnp.stack([here[name] - there[name] for name in here])

    at = point.z, parameter_vector(model, point.z), jnp.stack(start)
    by_z, *by_inputs = jax.jacfwd(drift, (0, 1, 2))(*at)
    # An invariant that counts what has added up says nothing about the rest.
    usable = ~jnp.any((by_z != 0) & accumulators(model), axis=1, keepdims=True)
    weight = jnp.where(usable, 1 / jnp.linalg.norm(by_z, axis=1, keepdims=True), 0)
    kept = -jnp.column_stack([drift(*at), *by_inputs, jnp.zeros_like(by_z)])
    solved = least_squares(jnp.vstack([matrix, weight * by_z]), jnp.vstack([right, weight * kept]))
    return solved[:, :-n], solved[:, -n:]


def at_attractor(model: Model, settings: Settings, start: Values, reached: Settled, rtol: Scalar) -> Local:
    """For whatever a member has settled on, from one more period. NaN if it has not."""
    orbit, is_cycle = faded(model, reached.orbit), reached.outcome == CYCLE
    lap = linearize(model, settings, orbit, rtol)
    on_a_cycle, at_rest = on_cycle(model, settings, start, orbit, lap), at_equilibrium(model, settings, start, orbit)
    found = choose(is_cycle, on_a_cycle, at_rest)
    valid = (is_cycle & (lap.gap <= precision_of(orbit.z).closure)) | (reached.outcome == EQUILIBRIUM)
    values = jnp.where(valid, found.values, jnp.nan)
    slopes = jnp.where(jnp.isnan(values)[:, None], jnp.nan, found.slopes)
    return Local(values, slopes, valid & found.by_path, found.growing)


def on_attractor(model: Model, start: Values, reached: Settled, settings: Settings, rtol: Scalar) -> Derivatives:
    """`at_attractor`, and then the path if it matters, all in one program and with one solver."""
    local = at_attractor(model, settings, start, reached, rtol)
    row = jnp.concatenate([parameter_vector(model, local.values), jnp.stack(start)])
    settings = dataclasses.replace(settings, rtol=max(settings.rtol, PATH_RTOL))

    def along(direction: Array) -> tuple[Array, Array]:
        ends = [
            follow(model, settings, row, path.Request(reached.orbit, local.growing, direction, wanted))[2:]
            for follow, outcome in ((path.to_cycle, CYCLE), (path.to_equilibrium, EQUILIBRIUM))
            for wanted in [jnp.any(local.by_path) & (reached.outcome == outcome)]
        ]
        return choose(reached.outcome == CYCLE, *ends)

    sizes = jnp.where(row == 0, 1, jnp.abs(row))
    values, slopes = jax.lax.map(along, jnp.diag(sizes))
    values = jnp.where(local.by_path, values[0], local.values)
    slopes = jnp.where(local.by_path[:, None], slopes.T / sizes, local.slopes)
    return Derivatives(values, jnp.where(jnp.isnan(values)[:, None], jnp.nan, slopes))
