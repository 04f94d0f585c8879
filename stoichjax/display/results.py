"""The summary of each result that is not a dataset. A dataset has the table that xarray gives it."""

from collections.abc import Sequence
from typing import Any

from stoichjax.display import typeset
from stoichjax.display.sheet import Sheet, Table, first_few, plain

MOST_STATES = 24  # that get a column each


def state_cells(point: Any) -> dict[str, float]:
    """The columns of a table for a point's state. One that only adds up has its rate in its place.

    Where they would be too many, an indexed state has the mean of its elements.
    """
    cells: dict[str, list[float]] = {}
    for name, x in point.state.items():
        title = name if len(point.state) <= MOST_STATES or "[" not in name else f"mean {name.partition('[')[0]}"
        cells.setdefault(f"{title}_rate" if name in point.rates else title, []).append(point.rates.get(name, x))
    return {title: sum(values) / len(values) for title, values in cells.items()}


def cycle_sheet(cycle: Any) -> Sheet:
    model = cycle._source[0]
    units = {name: typeset.units(getattr(state, "units", ""), math=False) for name, state in model.states.items()}
    rows = [(n, cycle.min.get(n), cycle.max.get(n), cycle.mean[n], cycle.rate.get(n), units.get(n)) for n in cycle.mean]
    period = f"{plain(cycle.period)} {model.time_unit}".rstrip()
    return Sheet(
        f"A cycle of period {period}, {'stable' if cycle.stable else 'not stable'}",
        [
            Table(("state", "min", "max", "mean", "rate", "units"), rows),
            f"Multipliers: {first_few(cycle.multipliers)}",
            *_intervals(cycle),
        ],
    )


def equilibrium_sheet(point: Any) -> Sheet:
    eigenvalues = f"; eigenvalues {first_few(point.eigenvalues)}" if len(point.eigenvalues) else ""
    return Sheet(f"{point.kind} at {_place(point)}{eigenvalues}")


def equilibria_sheet(points: Sequence[Any]) -> Sheet:
    if not points:
        return Sheet("No equilibrium")
    rows = [
        [*state_cells(point).values(), *point.watched.values(), point.kind, first_few(point.eigenvalues)]
        for point in points
    ]
    title = f"{_count(len(points), 'equilibrium', 'equilibria')}, {sum(point.stable for point in points)} stable"
    return Sheet(title, [Table([*state_cells(points[0]), *points[0].watched, "kind", "eigenvalues"], rows)])


def bifurcation_sheet(point: Any) -> Sheet:
    period = f", period {plain(point.period)}" if point.period else ""
    return Sheet(f"{point.kind} at {plain(point.value)} ({_place(point)}{period}){point.note and ': '}{point.note}")


def diagram_sheet(diagram: Any) -> Sheet:
    points, name = diagram.points, diagram.parameter
    rows = [[p.kind, p.value, *state_cells(p).values(), p.period, p.note] for p in points]
    header = ["kind", name, *(state_cells(points[0]) if points else ()), "period", "note"]
    several = [
        f"Several attractors for {name} from {plain(low)} to {plain(high)}: equilibria {equilibria}, cycles {cycles}"
        for low, high, equilibria, cycles in diagram.multistable
    ]
    return Sheet(
        f"{_count(len(points), 'bifurcation', 'bifurcations')} along {name}",
        [Table(header, rows), *several, *_intervals(diagram)],
    )


def sensitivity_sheet(found: Any) -> Sheet:
    names = sorted(found.indices, key=lambda name: -abs(found.indices[name]))
    rows = [(name, found.indices[name], (found.central or {}).get(name), found.derivatives[name]) for name in names]
    return Sheet(
        f"Sensitivity of {found.quantity} = {plain(found.value)}",
        [
            Table(("parameter", "index", "central", "derivative"), rows),
            "" if found.verified else "A finite difference did NOT bear these indices out.",
            *_intervals(found),
        ],
    )


def fit_sheet(fit: Any) -> Sheet:
    """The lines that a fit prints around its table."""
    table, (title, *lines) = _from_frame(fit.table()), repr(fit).splitlines()
    rows = [k for k, line in enumerate(lines) if line.lstrip().startswith(f"{table.rows[-1][0]} ")]
    return Sheet(title, [table, *lines[rows[-1] + 1 if rows else 0 :]])


def profile_sheet(profile: Any) -> Sheet:
    low, high = map(plain, profile.interval)
    return Sheet(f"A profile at {len(profile.values)} values, with the interval {low} to {high}")


def _intervals(result: Any) -> list[Table]:
    """Those of a result for which members were drawn."""
    return [] if getattr(result, "intervals", None) is None else [_from_frame(result.intervals)]


def _from_frame(frame: Any) -> Table:
    frame = frame if frame.index.name is None else frame.reset_index()
    return Table(list(map(str, frame.columns)), list(frame.itertuples(index=False)))


def _place(point: Any) -> str:
    return first_few([f"{name} = {plain(value)}" for name, value in state_cells(point).items()])


def _count(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"
