"""The extremes and the integral of each state along a run, from Hermite cubics, with no stored trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import either, shown
from stoichjax.solve.options import EIGHTH_ORDER, Settings
from stoichjax.solve.packing import statewise
from stoichjax.solve.stepper import loop
from stoichjax.solve.stepper.methods import Step


class Tally(NamedTuple):
    low: Values  # of each coordinate, and then of each watched quantity
    high: Values
    area: Values  # under each state
    duration: Scalar


def empty_tally(z: Values, watched: int = 0) -> Tally:
    zero = jnp.zeros((), z[0].dtype)
    low, high, area = (tuple(jnp.full_like(v, value) for v in z) for value in (jnp.inf, -jnp.inf, 0))
    return Tally((*low, *[zero + jnp.inf] * watched), high, area, zero)


def tallying_solver(settings: Settings) -> str:
    """Steps of order 8 are too long for the cubics."""
    return "tsit5" if settings.solver in EIGHTH_ORDER else settings.solver


def tallying(model: Model, logged: Values, watched: tuple[str, ...] = ()) -> loop.Observer:
    def watch(t: Scalar, z: Values) -> Values:
        derived = equations.derived(model, t, shown(model, z, logged)) if watched else {}
        return tuple(derived[name] for name in watched)

    def observe(tally: Tally, t: Scalar, z: Values, h: Scalar, step: Step) -> Tally:
        def tallied(low: Scalar, high: Scalar, area: Scalar, log: Scalar, *cubic: Scalar) -> Values:
            a, b, da, db = cubic
            middle, turning = (a + b) / 2 + (da - db) / 8, _turning_value(*cubic)
            return (
                _least(low, turning, b),
                _greatest(high, turning, b),
                area + h * _mean(a, b, da, db, middle, log),
                middle,
            )

        lows, highs, areas, middle = zip(*statewise(tallied, *tally[:3], logged, z, step.end, *step.slopes))
        # A watched quantity has no slopes of its own; they come from the parabola through three values.
        for low, a, m, b in zip(tally.low[len(z) :], watch(t, z), watch(t + h / 2, middle), watch(t + h, step.end)):
            lows += (_least(low, _turning_value(a, b, 4 * m - 3 * a - b, a + 3 * b - 4 * m), b),)
        return Tally(lows, highs, areas, tally.duration + h)

    return observe


def _mean(a: Scalar, b: Scalar, da: Scalar, db: Scalar, middle: Scalar, logged: Scalar) -> Scalar:
    """The mean of a state over a step, by the quadrature of order 6 from three values and the slopes at both ends."""
    xa, xm, xb = (either(logged, jnp.exp(either(logged, v, 0.0)), v) for v in (a, middle, b))
    polynomial = (7 * (xa + xb) + 16 * xm) / 30 + either(logged, xa * da - xb * db, da - db) / 60
    if logged is False:
        return polynomial
    # Plain growth or decay is a straight line in the logarithm, and one step may cover many factors of e. Then the
    # exponential is integrated exactly, by parts, and the cubic's bulge to first order.
    rise = b - a
    p, q = da - rise, db - rise
    straight = logged & (abs(rise) > 0.5) & (abs(p) + abs(q) < 0.02 * abs(rise) ** 3)
    w = 1 / jnp.where(straight, rise, 1)
    third = 6 * (p + q) * w
    exponential = w * (
        xb * (1 + w * (w * (2 * p + 4 * q - third) - q)) - xa * (1 - w * (w * (4 * p + 2 * q + third) + p))
    )
    return jnp.where(straight, exponential, polynomial)


def _turning_value(a: Scalar, b: Scalar, da: Scalar, db: Scalar) -> Scalar:
    """The value of the Hermite cubic where it turns, or `b` if its slope keeps its sign."""
    quadratic, cubic = 3 * (b - a) - 2 * da - db, 2 * (a - b) + da + db
    # At a turning point the value does not depend on the position, so that needs no derivative.
    p, q, r, last = jax.lax.stop_gradient((da, quadratic, cubic, db))
    turns = p * last < 0
    s = jnp.where(turns, p / (-q + jnp.sign(p) * jnp.sqrt(jnp.abs(q * q - 3 * r * p))), 1)
    s = jnp.clip(jnp.where(jnp.isnan(s), 1, s), 0, 1)
    return a + s * (da + s * (quadratic + s * cubic))


def _least(least: Scalar, *values: Scalar) -> Scalar:
    """Of equal values the first is kept whole, where `jnp.minimum` would mix their derivatives."""
    for value in values:
        least = jnp.where(value < least, value, least)
    return least


def _greatest(greatest: Scalar, *values: Scalar) -> Scalar:
    for value in values:
        greatest = jnp.where(value > greatest, value, greatest)
    return greatest
