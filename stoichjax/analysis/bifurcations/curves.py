"""Hopf, fold, persistence and border curves in the plane of two parameters."""

import copy
import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stoichjax.analysis.bifurcations.branches import Branches, EquilibriumChange
from stoichjax.analysis.bifurcations.codimension_two import labelled
from stoichjax.analysis.bifurcations.continuation import (
    Arc,
    Point,
    correct,
    passes,
    place_of,
    trace,
    within_ranges,
)
from stoichjax.analysis.bifurcations.curve_problem import SAME_POINT, Curve, squared_frequency
from stoichjax.analysis.bifurcations.dataset import Column, parameter_column, rows_of, state_column
from stoichjax.analysis.equilibria.axis import axes_of
from stoichjax.analysis.equilibria.equilibrium import totals_caveat, warn
from stoichjax.analysis.equilibria.field import VectorField, field_of, unit_rows
from stoichjax.analysis.equilibria.sliding import sliding_fields
from stoichjax.display.progress import showing
from stoichjax.models.base import Model
from stoichjax.models.fitted import takes_fit
from stoichjax.models.forcing import require_autonomous
from stoichjax.models.inspect import start_of, with_values
from stoichjax.models.noise import warn_if_noisy
from stoichjax.results import flags
from stoichjax.runtime import float64

KINDS = ("hopf", "fold", "persistence", "border")
_INNER_LINES = 4  # in each direction, beside one along each edge
_EDGES = (0.00141, 0.99859)  # where those lie in a range: just inside, and off round numbers
_LINE_STEPS, _LINE_SLICES, _LINE_STARTS = 20, 8, 256  # a line only has to find the curves, so it is searched coarsely
_MOVING = 1e-2  # a curve whose parameters move slower than this is all but at its end
_ASIDE = 1e-2  # how far from its guess a curve is picked up, and from a Bogdanov-Takens point


class _Traced(NamedTuple):
    curve: Curve
    arcs: list[Arc]
    rows: list[tuple[Point, str]]


@takes_fit
@float64()
def bifurcation_curves(
    model: Model,
    vary: Mapping[str, Sequence[float]],
    *,
    init: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The curves on which equilibria bifurcate, in the plane of two parameters. No guess is needed.

    Args:
        vary: The two parameters, each with its range: `{"N_T": (0, 50), "D": (0, 0.06)}`.
        init: A start, as for `equilibria`.
        progress: Say what a long run is doing. By default it does so in a terminal or a notebook.

    Returns:
        Rows in order along each `curve`, with its `kind` (hopf, fold, persistence or border), the two parameters and
        the equilibrium. On a persistence curve, `species` names those that can just invade. The attribute `points`
        lists, as JSON, the Bogdanov-Takens, cusp and generalised Hopf points. If there are any, the column `point`
        names them in their rows.
    """
    start = start_of(model, init, check_domain=False)
    require_autonomous(model, "bifurcation_curves")
    warn_if_noisy(model, "A bifurcation curve")
    field = field_of(model, start, axes_of(model, vary, 2))
    caveats = totals_caveat(field)
    if sliding_fields(field, caveats):
        caveats.append("The equations jump at a switch. States at rest on it have no curves, apart from their borders.")
    with showing(progress):
        found = sorted(_curves(field, caveats), key=lambda each: KINDS.index(each.curve.kind))
    rows = [(number, each.curve, *row) for number, each in enumerate(found) for row in each.rows]
    warn(caveats)
    return _dataset(field, rows)


def _curves(field: VectorField, caveats: list[str]) -> list[_Traced]:
    found: list[_Traced] = []

    def add(curve: Curve, seed: Point | None) -> None:
        known = (arc for old in found if old.curve.key == curve.key for arc in old.arcs)
        if seed is None or not within_ranges(curve, seed) or any(passes(curve, arc.points, seed.u) for arc in known):
            return
        arcs = trace(curve, seed)
        found.append(traced := _Traced(curve, arcs, _along(curve, arcs)))
        caveats.extend(
            f"A {curve.kind} curve could not be followed past {place_of(field.axes, arc.points[-1].u)}."
            for arc in arcs
            if arc.end == "stuck" and np.abs(arc.points[-1].tangent[-2:]).max() > _MOVING
        )
        for point, kind in traced.rows:
            if kind == "bogdanov-takens":
                add(*_other_curve(curve, point))

    for change, u, across in _crossings(field, caveats):
        curve = Curve(field, change)
        add(curve, correct(curve, u, np.eye(len(u))[across], change.detection.point.held, _ASIDE))
    return found


def _other_curve(curve: Curve, point: Point) -> tuple[Curve, Point | None]:
    """A Hopf curve and a fold curve meet at a Bogdanov-Takens point. Given one, the other, and a point on it."""
    other = copy.copy(curve)
    other.kind = "hopf" if curve.kind == "fold" else "fold"
    here = other.at(point.u, point.held)
    if here is not None:
        along = np.linalg.svd(unit_rows(here.jacobian, here.residual)[0])[2][-1]
        for step in (_ASIDE, -_ASIDE):
            seed = correct(other, point.u + step * along, along, point.held, _ASIDE)
            if seed is not None and (other.kind == "fold" or squared_frequency(seed) > 0):
                return other, seed
    return other, None


def _along(curve: Curve, arcs: list[Arc]) -> list[tuple[Point, str]]:
    """The points of a curve from one end to the other, each with the kind of special point that it is."""
    halves = [labelled(curve, arc.points) for arc in arcs]
    return halves[0] if len(halves) == 1 else halves[0][:0:-1] + halves[1]


def _crossings(field: VectorField, caveats: list[str]) -> list[tuple[EquilibriumChange, np.ndarray, int]]:
    """The bifurcations along lines of the plane: each with its point, and the coordinate that its line holds fixed."""
    crossings = []
    for i, (fixed, moving) in enumerate([field.axes, field.axes[::-1]]):
        edges = fixed.encode(np.interp(_EDGES, (0, 1), (fixed.low, fixed.high)))
        for coordinate in [*fixed.slices(_INNER_LINES), *edges]:
            model = with_values(field.model, {fixed.name: float(fixed.decode(coordinate))})
            line = VectorField(
                model,
                field.whole_start,
                [dataclasses.replace(moving, steps=_LINE_STEPS)],
                accumulators=field.accumulators,
            )
            branches = Branches(line, _LINE_SLICES, _LINE_STARTS)
            caveats += ["Some equilibria form a continuum, and have no curves."] * branches.continuum
            for change in branches.changes:
                if change.kind in KINDS or change.direction is not None:
                    u = np.insert(change.u, field.size + i, coordinate)
                    crossings.append((change, u, field.size + i))
    return crossings


def _dataset(field: VectorField, rows: list[tuple[int, Curve, Point, str]]) -> xr.Dataset:
    u = np.array([point.u for _, _, point, _ in rows]).reshape(-1, field.size + 2)
    states = np.array([point.data.local.state for _, _, point, _ in rows]).reshape(-1, field.size)
    model, whole = field.model, field.whole(states, np.nan)
    columns: list[Column] = [
        ("curve", np.array([number for number, *_ in rows], np.int32), {}),
        ("kind", np.array([KINDS.index(curve.kind) for _, curve, *_ in rows], np.int8), flags(KINDS)),
        ("species", np.array([" ".join(field.names[curve.invaders]) for _, curve, *_ in rows], str), {}),
        *(parameter_column(model, name, values) for name, values in field.varied(u).items()),
        *(state_column(model, name, "", values) for name, values in zip(model.states, whole.T)),
    ]
    special: list[tuple[str, Point]] = []
    for *_, point, kind in rows:
        # A Bogdanov-Takens point lies on two curves.
        if kind and not any(kind == k and np.abs(point.u - p.u).max() < SAME_POINT for k, p in special):
            special.append((kind, point))
    if special:
        columns.append(("point", np.array([kind for *_, kind in rows], str), {}))
    points = [
        {
            "kind": kind,
            "values": {name: float(value) for name, value in field.varied(point.u).items()},
            "state": dict(zip(field.names.tolist(), point.data.local.state.tolist())),
        }
        for kind, point in special
    ]
    return rows_of("bifurcation-curves", field, columns).assign_attrs(points=json.dumps(points))
