"""Bogdanov-Takens, cusp and generalised Hopf points, located between the points of a traced curve."""

import itertools
from collections.abc import Callable

import numpy as np

from stoichjax.analysis.bifurcations.continuation import Point, correct, locate
from stoichjax.analysis.bifurcations.curve_problem import Curve, squared_frequency
from stoichjax.analysis.bifurcations.normal_form import lyapunov_coefficient
from stoichjax.analysis.equilibria.field import unit_rows

_AT_ZERO = 1e-3  # of a test's size at the ends of its step: if it stays larger, it has passed a pole or a jump
_ASIDE = 3e-3  # how far along a curve a cusp is confirmed
_SINGULAR = 1e-6  # a least singular value at which branches of equilibria cross
_SAME_WAY = 0.5  # the least cosine between the two ways from a cusp

Test = Callable[[Point], float]


def labelled(curve: Curve, points: list[Point]) -> list[tuple[Point, str]]:
    """The points of an arc with the special ones among them, each with its kind or the empty word."""
    found = [(points[0], "")]
    for first, last in itertools.pairwise(points):
        if (first.held == last.held).all():  # at a kink the tests jump
            special = _on_fold_curve(curve, first, last) if curve.kind == "fold" else []
            special += _on_hopf_curve(curve, first, last) if curve.kind == "hopf" else []
            found += sorted(special, key=lambda each: each[0].u @ first.tangent)
        # Past a Bogdanov-Takens point, the condition of a Hopf curve holds at saddles, where nothing happens.
        if curve.kind != "hopf" or squared_frequency(last) > 0:
            found.append((last, ""))
    return found


def _on_fold_curve(curve: Curve, first: Point, last: Point) -> list[tuple[Point, str]]:
    found = []
    if len(first.data.within) > 1 and (point := _zero(curve, first, last, _second_eigenvalue)):
        found.append((point, "bogdanov-takens"))
    # At a cusp the equilibrium moves on, while both parameters stop and go back.
    if point := _zero(curve, first, last, lambda p: p.tangent[-2:] @ first.tangent[-2:]):
        rows = unit_rows(point.jacobian[:-1], point.residual[:-1])[0]
        if _turns_back(curve, point) and np.linalg.svd(rows, compute_uv=False)[len(point.u) - 3] > _SINGULAR:
            found.append((point, "cusp"))
    return found


def _on_hopf_curve(curve: Curve, first: Point, last: Point) -> list[tuple[Point, str]]:
    if not squared_frequency(last) > 0:
        point = _zero(curve, first, last, squared_frequency)
        return [(point, "bogdanov-takens")] if point else []

    def coefficient(point: Point) -> tuple[float, float]:
        return lyapunov_coefficient(curve.face.field, curve.face.present, point, squared_frequency(point) ** 0.5)

    (before, noise), (after, more_noise) = coefficient(first), coefficient(last)
    if not (before * after < 0 and abs(before - after) > noise + more_noise):
        return []
    point = _zero(curve, first, last, lambda p: coefficient(p)[0], noise)
    return [(point, "generalised-hopf")] if point else []


def _turns_back(curve: Curve, point: Point) -> bool:
    """Whether the curve, solved afresh to either side, leaves the point's parameters in one direction."""
    a, b = (correct(curve, point.u + s * point.tangent, point.tangent, point.held, _ASIDE) for s in (-_ASIDE, _ASIDE))
    if a is None or b is None:
        return False
    one, other = (a.u - point.u)[-2:], (b.u - point.u)[-2:]
    return bool(one @ other > _SAME_WAY * np.linalg.norm(one) * np.linalg.norm(other))


def _second_eigenvalue(point: Point) -> float:
    """On a fold curve, the slope of the characteristic polynomial at zero, scaled so that it cannot overflow."""
    values = point.data.within[np.argsort(np.abs(point.data.within))]
    return float(values[:2].sum().real * np.sign(np.prod(values[2:] / np.abs(values[2:])).real))


def _zero(curve: Curve, first: Point, last: Point, test: Test, noise: float = 0.0) -> Point | None:
    point = locate(curve, first, last, test)
    if point is None or not abs(test(point)) <= noise + _AT_ZERO * max(abs(test(first)), abs(test(last))):
        return None
    return point
