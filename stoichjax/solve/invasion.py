"""Growth when rare: the one calculation of whether a face could come back, through its stages and the events.

It is the leading exponent of the face's block of the linearized model, at an equilibrium or along a periodic orbit of
the other states. The mathematics is in docs/methods/settling.md.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.methods import is_large, split
from stoichjax.models.structure import structure_of
from stoichjax.solve.coordinates import RUN_OUT, field, floor_of, shown
from stoichjax.solve.jacobian import along_band
from stoichjax.solve.linear import diagonal, push_forward, times
from stoichjax.solve.options import Settings
from stoichjax.solve.stepper import loop

_SQUARINGS = 44  # the power 2^44 leaves an error of about 1e-13 in the logarithm of the leading eigenvalue
_MIXINGS = 8  # a face whose growth is linear needs two, and one with a quota a few more
DEPTH = 8.0  # times the floor's logarithm. No season's growth lifts a trace from there to where it is felt.
_TRACE = 0.6  # as a power of the floor: too rare to be felt, and still above the levels at which a face is raised
_WIDE_TRACE = 0.3  # likewise for a spread species, whose thinnest cells must stay above the floor too
_AHEAD = 1e-3  # of the spread of the rates: it keeps the shift above the leading eigenvalue
_LEGS, _INVERSIONS = 5000, 200
_WIDEST_MIX = 0.1  # as a power of the floor: the least ratio of two stages that is tried


class Invasion(NamedTuple):
    rate: Array  # per unit of time. It is inf if something outside feeds the face, and -inf if the face is empty.
    stages: Array  # the mix in which the face's states then grow, with 1 for the greatest and 0 outside the face


def growth_when_rare(
    model: Model, settings: Settings, z: Array, logged: Values, face: Array, duration: Scalar | None = None
) -> Invasion:
    """How fast the densities in `face` grow from a trace, while the others are at the coordinates `z`.

    Without a `duration` the others rest there. With one, they run from time 0 for so long, which should be one period
    of their orbit. If `face` holds several species, the result is that of the fastest.
    """
    logged = tuple(log if log is True else log | inside for log, inside in zip(logged, split(model, face)))
    if is_large(model) and duration is not None:
        return _by_running(model, settings, z, logged, face, duration)
    if is_large(model) and settings.has_stiff_method:
        return _by_inverse_iteration(model, z, logged, face)
    floor, tolerance = math.log(floor_of(z)), jnp.finfo(z.dtype).eps ** 0.6

    def mixed(carry: Any) -> Any:
        count, mix, old, _ = carry
        if duration is None:
            rate, change = _at_rest(model, jnp.where(face, _TRACE * floor + mix, z), logged, face)
        else:
            rate, change = _on_orbit(model, settings, jnp.where(face, DEPTH * floor + mix, z), logged, face, duration)
        stages = jnp.exp(mix) * change
        stages = jnp.where(face, stages / jnp.max(stages), 0)
        # At the right mix the rate does not change with it, so the rate's derivative needs none of the mix.
        new = jnp.maximum(jnp.log(jax.lax.stop_gradient(stages)), _WIDEST_MIX * floor)
        goes_on = (jnp.abs(rate - old.rate) > tolerance * jnp.abs(rate)) & (jnp.sum(face) > 1)
        return count + 1, new, Invasion(rate, stages), goes_on

    first = jnp.int32(0), 0 * face.astype(z.dtype), Invasion(jnp.full_like(z[0], -jnp.inf), jnp.zeros_like(z))
    return jax.lax.while_loop(lambda c: c[3] & (c[0] < _MIXINGS), mixed, (*first, jnp.any(face)))[2]


def upper_bound(changes: Array, face: Array) -> Array:
    """A rare face grows no faster than the fastest of its members, whatever their mix (Collatz and Wielandt).

    `changes` are those of their logarithms, in any one span of time.
    """
    return jnp.max(jnp.where(face, changes, -jnp.inf))


def perron_root(matrix: Array) -> tuple[Array, Array]:
    """The logarithm of the leading eigenvalue of a matrix with no negative entry, and its eigenvector."""

    def square(_: Any, carry: Any) -> Any:
        power, logarithm, weight = carry
        size = jnp.max(power)
        power = power / jnp.where(size > 0, size, 1)
        return times(power, power), logarithm + weight * jnp.log(size), weight / 2

    zero = jnp.zeros_like(matrix[0, 0])
    power, logarithm, _ = jax.lax.fori_loop(0, _SQUARINGS, square, (matrix, zero, zero + 1))
    vector = jnp.sum(power, axis=1)
    return logarithm, jnp.where(jnp.max(vector) > 0, vector, 1)


def _by_inverse_iteration(model: Model, z: Array, logged: Values, face: Array) -> Invasion:
    """Noda's (1971) iteration, for a large model at rest. Its shift is the growth of the fastest cell.

    It ends when the fullest cells grow as fast as that. The rate is NaN if they never do.
    """
    floor, t, eps = floor_of(z), jnp.zeros_like(z[0]), jnp.finfo(z.dtype).eps

    def iterate(carry: Any) -> Any:
        count, mix, _, _ = carry
        at = split(model, jnp.where(face, _WIDE_TRACE * math.log(floor) + mix, z))
        rates = joined(field(model, t, at, logged))
        fastest, fullest = upper_bound(rates, face), -upper_bound(-rates, face & (mix > -1))
        apart = fastest - fullest
        # An endless shift takes the other states out of the system.
        shifted = along_band(model, logged, None, t, at, jnp.where(face, fastest + _AHEAD * apart - rates, 1 / floor))
        step = jnp.log(jnp.abs(joined(shifted.solve(split(model, face.astype(z.dtype))))))
        rounding = -30 * math.log(floor) * eps * upper_bound(jnp.abs(shifted.diagonal[0]) + jnp.abs(rates), face)
        rate = jnp.where(fastest > floor**-0.1, jnp.inf, fastest)
        goes_on, moved = (apart > rounding) & jnp.isfinite(rate), mix + step
        moved = jnp.maximum(moved - upper_bound(moved, face), math.log(floor) / 2)
        return count + 1, jnp.where(goes_on & face, moved, mix), rate, goes_on

    first = jnp.int32(0), 0 * face.astype(z.dtype), t - jnp.inf
    _, mix, rate, goes_on = jax.lax.while_loop(lambda c: c[3] & (c[0] < _INVERSIONS), iterate, (*first, jnp.any(face)))
    return Invasion(jnp.where(goes_on, jnp.nan, rate), jnp.where(face, jnp.exp(mix), 0))


def _by_running(model: Model, settings: Settings, z: Array, logged: Values, face: Array, duration: Scalar) -> Invasion:
    """The power method, for a large model on an orbit: a trace is followed and scaled back, one period after another.

    The rate is NaN if it does not converge.
    """
    floor, groups = math.log(floor_of(z)), structure_of(model).groups
    goal = loop.Goal(logged, None, duration, settings.rtol, settings.atol, max_step=settings.max_step)
    level = _WIDE_TRACE * floor

    def lap(carry: Any) -> Any:
        count, mix, old, _ = carry
        first = loop.begin(model, split(model, jnp.where(face, level + mix, z)), logged, loop.LEAVING)
        last, _ = loop.run(model, goal, first, settings.solver, settings.max_steps)
        end = jnp.where(face, joined(last.z) - level, -jnp.inf)
        growth = jnp.where(last.phase == loop.ARRIVED, jnp.max(end), jnp.nan)
        growth = jnp.where(growth > -0.8 * level, jnp.inf, growth)  # it is no trace any more
        # No cell that holds anything to speak of may outgrow the fullest.
        fastest = upper_bound(end - mix, face & (end > groups.within("max", end) + level))
        error = 10 * settings.rtol * (1 + jnp.abs(growth))
        goes_on = (jnp.abs(growth - old) > error) | (fastest > growth + 100 * error)
        return count + 1, jnp.maximum(end - growth, floor / 2), growth, goes_on & jnp.isfinite(growth)

    first = jnp.int32(0), 0 * face.astype(z.dtype), jnp.full_like(z[0], -jnp.inf), jnp.any(face)
    _, mix, growth, goes_on = jax.lax.while_loop(lambda c: c[3] & (c[0] < _LEGS), lap, first)
    return Invasion(jnp.where(goes_on, jnp.nan, growth / duration), jnp.where(face, jnp.exp(mix), 0))


def _at_rest(model: Model, z: Array, logged: Values, face: Array) -> tuple[Array, Array]:
    def rates(z: Array) -> tuple[Array, Array]:
        value = joined(field(model, jnp.zeros_like(z[0]), split(model, z), logged))
        return value, value

    jacobian, rate = jax.jacfwd(rates, has_aux=True)(z)
    own, eye = diagonal(jacobian) + rate, jnp.eye(len(z), dtype=bool)
    # What is lost in a finite time, as to a fixed harvest, has no finite rate of decline.
    counted = face & (own > -(floor_of(z) ** -0.1))
    fed = face & (rate * joined(shown(model, split(model, z), logged)) > floor_of(z) ** 0.45)
    # Adding a constant to the diagonal leaves no negative entry, and moves every eigenvalue by that constant.
    shift = 2 * jnp.max(jnp.where(counted, jnp.abs(own), 0))
    matrix = jnp.where(counted[:, None] & counted, jnp.where(eye, own + shift, jnp.maximum(jacobian, 0)), 0)
    logarithm, vector = perron_root(matrix)
    leading = jnp.where(jnp.sum(counted) > 1, jnp.exp(logarithm) - shift, upper_bound(own, counted))
    return jnp.where(jnp.any(fed), jnp.inf, leading), vector


def _on_orbit(
    model: Model, settings: Settings, z: Array, logged: Values, face: Array, duration: Scalar
) -> tuple[Array, Array]:
    goal = loop.Goal(logged, None, duration, settings.rtol, settings.atol, max_step=settings.max_step)

    def run(z: Array) -> tuple[Array, Any]:
        first = loop.begin(model, split(model, z), logged, loop.LEAVING)
        last, _ = loop.run(model, goal, first, settings.solver, settings.max_steps)
        return joined(last.z), (joined(last.z), last.phase == loop.ARRIVED)

    slopes, (end, arrived) = push_forward(run, z, jnp.diag(face.astype(z.dtype)), settings.engine == "kernel")
    floor = math.log(floor_of(z))
    fed = face & (end > floor / 2)
    # A pool that another state at the floor holds up says nothing about the face.
    counted = face & (end > RUN_OUT / 2) & ((end < 1.2 * floor) | (jnp.sum(slopes, axis=0) > 0.5))
    greatest = upper_bound(end - z, counted)
    matrix = jnp.where(counted[:, None] & face, jnp.exp(end - z - greatest)[:, None] * jnp.maximum(slopes.T, 0), 0)
    logarithm, vector = perron_root(matrix)
    rate = jnp.where(jnp.any(fed), jnp.inf, (greatest + logarithm) / duration)
    return jnp.where(arrived, rate, jnp.nan), vector
