"""One trial step of any method. The side of each switch is held, so the field that a method sees is smooth."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stoichjax.models.base import Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.symbolic.equations import Evaluated
from stoichjax.solve.jacobian import Shifter
from stoichjax.solve.linear import combine
from stoichjax.solve.packing import packed, unpacked
from stoichjax.solve.stepper import rosenbrock
from stoichjax.solve.stepper.tableaus import Row, Tableau

Probe = Callable[[Scalar, Values], Evaluated]

_CHECKED_AT = 0.45  # the fraction of a step at which an interpolant is put into the equations: far from its stages
_DEFECT_SHARE = 0.1  # an error that changes its sign several times in a step is about this share of its slope


class Step(NamedTuple):
    end: Values
    errors: tuple[Values, ...]  # the estimate, and a second one of lower order if the method has one
    slopes: tuple[Values, Values]  # h z' at both ends, for Hermite interpolation
    probes: tuple[Evaluated, Evaluated, Evaluated]  # at the start, inside and at the end
    inside: float  # the fraction of the step at which the middle probe lies
    reach: Any = (0.0, 1.0)  # the step times the fastest rate, squared, as a numerator and a denominator
    dense: Any = ()  # the interpolant, if one was asked for: see `interpolated`
    dense_error: Values = ()


def explicit(
    tableau: Tableau, probe: Probe, t: Scalar, z: Values, h: Scalar, units: Values | None, dense: bool
) -> Step:
    """A Runge-Kutta step. Its last stage is not reused as the next one's first, since a branch may change.

    Stiffness is looked for if the `units` of the coordinates are given.
    """
    probes = [probe(t, z)]
    start, points, rates = packed(z), [], [packed(probes[0].rates)]

    def weighted(row: Row) -> list[Any]:
        return [h * combine(row, k) for k in zip(*rates)]

    def add_stages(stages: list[tuple[float, Row]]) -> None:
        for node, row in stages:
            points.append([v + move for v, move in zip(start, weighted(row))])
            probes.append(probe(t + node * h, unpacked(points[-1], z)))
            rates.append(packed(probes[-1].rates))

    add_stages(tableau.stages)
    middle = min(range(len(points)), key=lambda k: abs(tableau.stages[k][0] - 0.5))
    end, (first, last) = points[-1], ([h * rate for rate in each] for each in (rates[0], rates[-1]))
    errors, seen = (
        tuple(unpacked(weighted(row), z) for row in tableau.errors),
        (probes[0], probes[middle + 1], probes[-1]),
    )
    step = Step(unpacked(end, z), errors, (unpacked(first, z), unpacked(last, z)), seen, tableau.stages[middle][0])
    if units is not None:
        # The last two stages differ mostly along the fastest mode (Hairer and Wanner 1996, section IV.2).
        nudge, response = (_squared_distance(each[-2], each[-1], packed(units)) for each in (points, rates))
        step = step._replace(reach=(h * h * response, nudge))
    if not dense:
        return step
    add_stages(tableau.dense_stages)
    cubic = [(a, b - a, da - (b - a), 2 * (b - a) - da - db) for a, b, da, db in zip(start, end, first, last)]
    terms = tuple((*low, *high) for low, high in zip(cubic, zip(*map(weighted, tableau.dense))))
    at = jnp.full_like(h, _CHECKED_AT)
    point, slope = jax.jvp(functools.partial(interpolated, terms, z), (at,), (jnp.ones_like(at),))
    defect = tuple(_DEFECT_SHARE * (h * rate - own) for rate, own in zip(probe(t + at * h, point).rates, slope))
    return step._replace(dense=terms, dense_error=defect)


def with_reach_of_error(step: Step, probe: Probe, t: Scalar, h: Scalar, units: Values) -> Step:
    """The step with the rate of the mode that limits it, for one more evaluation.

    At a tight tolerance a fast mode is held so small that it shows in the error, but not between the stages.
    """
    t, h, end, error = jax.lax.stop_gradient((t, h, step.end, step.errors[0]))
    response, none = (
        jax.jvp(lambda z: probe(t + h, z).rates, (end,), (error,))[1],
        packed([jnp.zeros_like(v) for v in end]),
    )
    nudge, response = (_squared_distance(packed(each), none, packed(units)) for each in (error, response))
    return step._replace(reach=(h * h * response, nudge))


def interpolated(dense: Any, like: Values, s: Scalar) -> Values:
    """The coordinates at the fraction `s` of a step: a + s (b + (1 - s) (c + s (d + ...)))."""
    factors, found = (s, 1 - s), []
    for terms in dense:
        value = terms[-1]
        for k in reversed(range(len(terms) - 1)):
            value = terms[k] + factors[k % 2] * value
        found.append(value)
    return unpacked(found, like)


def on_cubic(z: Values, end: Values, slopes: tuple[Values, Values], s: Scalar) -> Values:
    """The coordinates at the fraction `s` of a step, on Hermite's cubic."""

    def value(a: Scalar, b: Scalar, da: Scalar, db: Scalar) -> Scalar:
        return a + s * (b - a + (1 - s) * ((1 - s) * (da - (b - a)) - s * (db - (b - a))))

    return tuple(map(value, z, end, *slopes))


def stiff(shifter: Shifter, probe: Probe, t: Scalar, z: Values, h: Scalar) -> Step:
    """A Rosenbrock step."""
    end, error, dense, diagonal = rosenbrock.step(lambda t, z: probe(t, z).rates, t, z, h, shifter)
    middle = tuple(rosenbrock.interpolate(*state, 0.5) for state in zip(z, end, dense))
    # The rate of a stiff state magnifies its error, so the slopes come from the interpolant.
    first = tuple(b - a + d[0] for a, b, d in zip(z, end, dense))
    last = tuple(b - a - d[0] - d[1] - d[2] for a, b, d in zip(z, end, dense))
    # A fast decay shows on the diagonal, whose sum is that of the eigenvalues, in any units.
    reach = (h * jnp.max(jnp.abs(joined(diagonal)))) ** 2, 1.0
    return Step(end, (error,), (first, last), (probe(t, z), probe(t + h / 2, middle), probe(t + h, end)), 0.5, reach)


def _squared_distance(a: Any, b: Any, units: Any) -> Scalar:
    a, b = jax.lax.stop_gradient((a, b))
    return functools.reduce(operator.add, (jnp.sum(((x - y) / unit) ** 2) for x, y, unit in zip(a, b, units)))
