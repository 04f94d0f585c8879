"""What a bifurcation diagram holds, and how its table and its multistable ranges come from its pieces."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stoichjax.analysis.bifurcations.dataset import Column, parameter_column, rows_of, state_column
from stoichjax.analysis.equilibria.axis import ParameterAxis
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.analysis.watched import table_columns
from stoichjax.display.results import bifurcation_sheet, diagram_sheet
from stoichjax.display.sheet import shown
from stoichjax.models.indices import suffixed
from stoichjax.results import described, flags
from stoichjax.solve.options import Settings

KINDS = (
    *("equilibrium", "cycle", "hopf", "fold", "transcritical", "pitchfork", "border"),
    *("cycle-fold", "cycle-transcritical", "period-doubling", "torus", "homoclinic", "heteroclinic", "canard"),
)
_HAIR = 1e-4  # in the parameter's coordinate: a branch that tends to a bifurcation stops this short of it
_NO_WIDTH, _TOUCHING = 1e-6, 1e-5  # a narrower range is rounding, and ranges with a narrower gap are one


@shown(bifurcation_sheet)
@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """A located point.

    Attributes:
        kind: hopf, fold, transcritical, pitchfork, border, cycle-fold, cycle-transcritical, period-doubling, torus,
            homoclinic, heteroclinic or canard.
        value: Of the parameter.
        state: The equilibrium, or a point on the cycle.
        period: Of the cycle, or of the small cycles at a Hopf point. Infinite where a cycle ends on a saddle or a
            fold, and None where no cycle is involved.
        note: What happens there, in words.
        rates: How fast each state that only adds up grows. Its entry in `state` is NaN.
    """

    kind: str
    value: float
    state: dict[str, float]
    period: float | None
    note: str
    rates: dict[str, float] = dataclasses.field(default_factory=dict)


class Multistable(NamedTuple):
    """A range with more than one attractor, and how many of them are equilibria and cycles."""

    low: float
    high: float
    equilibria: int
    cycles: int


@shown(diagram_sheet)
@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    """What `bifurcate` finds.

    Attributes:
        parameter: The name of the varied parameter.
        points: The bifurcations, by rising value.
        multistable: The ranges with more than one attractor.
        table: Rows in order along each `branch`, which has one `kind` (equilibrium or cycle) and one value of
            `stable`; then a row for each of `points`, with branch -1. `save` writes it.
    """

    parameter: str
    points: list[Bifurcation]
    multistable: list[Multistable]
    table: xr.Dataset = dataclasses.field(repr=False)
    intervals: Any = None  # a table, if members were drawn


class Row(NamedTuple):
    """An equilibrium or a cycle. The least and greatest value of each state are NaN for an accumulator."""

    value: float
    period: float
    low: np.ndarray
    high: np.ndarray
    rates: np.ndarray
    start: np.ndarray | None = None  # of a cycle, which closes after the time `lap`
    lap: float = 0.0


class Piece(NamedTuple):
    """A stretch of one kind and one stability."""

    kind: str
    stable: bool
    rows: list[Row]


def row_of(point: Bifurcation) -> Row:
    state, rates = (np.array([*each.values()]) for each in (point.state, point.rates))
    return Row(point.value, np.nan if point.period is None else point.period, state, state, rates)


def diagram_of(
    field: VectorField,
    pieces: list[Piece],
    points: list[Bifurcation],
    settings: Settings,
    watched: tuple[str, ...] = (),
) -> Diagram:
    (axis,), points = field.axes, sorted(points, key=lambda point: point.value)
    several = _multistable(axis, pieces, points)
    table = _table(field, pieces, points, settings, watched).assign_attrs(multistable=json.dumps(several))
    return Diagram(axis.name, points, several, table)


def _multistable(axis: ParameterAxis, pieces: list[Piece], points: list[Bifurcation]) -> list[Multistable]:
    marks = np.array([axis.low, axis.high, *(point.value for point in points)])
    spans = []
    for piece in (piece for piece in pieces if piece.stable):
        values = [row.value for row in piece.rows]
        ends = [(end, marks[np.argmin(np.abs(marks - end))]) for end in (min(values), max(values))]
        low, high = (mark if abs(axis.encode(mark) - axis.encode(end)) < _HAIR else end for end, mark in ends)
        spans.append((low, high, piece.kind))
    cuts = np.unique([end for span in spans for end in span[:2]])
    ranges: list[Multistable] = []
    for low, high in zip(cuts.tolist(), cuts[1:].tolist()):
        kinds = [kind for first, last, kind in spans if first <= low and high <= last]
        if len(kinds) > 1 and axis.encode(high) - axis.encode(low) > _NO_WIDTH:
            this = Multistable(low, high, kinds.count("equilibrium"), kinds.count("cycle"))
            if ranges and ranges[-1][2:] == this[2:] and axis.encode(low) - axis.encode(ranges[-1].high) < _TOUCHING:
                this = this._replace(low=ranges.pop().low)
            ranges.append(this)
    return ranges


def _table(
    field: VectorField, pieces: list[Piece], points: list[Bifurcation], settings: Settings, watched: tuple[str, ...]
) -> xr.Dataset:
    model, rows = field.model, [*(row for piece in pieces for row in piece.rows), *map(row_of, points)]
    owners = [(i, KINDS.index(piece.kind), piece.stable) for i, piece in enumerate(pieces) for _ in piece.rows]
    tags = np.array([*owners, *((-1, KINDS.index(point.kind), False) for point in points)], np.int32).reshape(-1, 3)
    columns: list[Column] = [
        ("branch", tags[:, 0], {}),
        ("kind", tags[:, 1].astype(np.int8), flags(KINDS)),
        ("stable", tags[:, 2].astype(bool), {}),
        parameter_column(model, field.axes[0].name, np.array([row.value for row in rows])),
        ("period", np.array([row.period for row in rows]), described("", model.time_unit)),
    ]
    for i, name in enumerate(model.states):
        columns.append(state_column(model, name, "_min", np.array([row.low[i] for row in rows])))
        columns.append(state_column(model, name, "_max", np.array([row.high[i] for row in rows])))
    for i, name in enumerate(field.accumulators):
        columns.append(
            (suffixed(name, "rate"), np.array([row.rates[i] for row in rows]), described(f"rate of {name}", ""))
        )
    columns += table_columns(model, settings, watched, field.axes[0].name, rows) if watched else []
    return rows_of("bifurcation", field, columns, settings)
