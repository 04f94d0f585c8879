import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import fits, shared
from stoichjax.cli.commands.equilibria import fields_of, state_cells
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.errors import InputError, finite, whole

if TYPE_CHECKING:
    from stoichjax.models.base import Model
    from stoichjax.solve.options import Options

_CELLS = 64  # along each axis of the map
Ranges = dict[str, tuple[float, float]]


@with_picture_flags
@shared.with_solver_flags
@fits.with_draw_flags(intervals=True)
def command(
    model: shared.ModelName,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FROM:TO", help="Once for a diagram; twice for curves, with :COUNT cells in the map."
        ),
    ] = None,
    changes: shared.Set = None,
    init: shared.Init = None,
    watch: shared.Watch = None,
    out: shared.Out = None,
    plot: shared.Plot = None,
    cycles: Annotated[bool, typer.Option(help="Follow cycles in a diagram.")] = True,
    with_map: Annotated[bool, typer.Option("--map/--no-map", help="Draw curves over a sweep's map.")] = True,
    log: Annotated[bool, typer.Option("--log", help="Plot a diagram's densities on logarithmic axes.")] = False,
    as_json: shared.Json = False,
    *,
    drawing: fits.Drawing,
    solver: shared.SolverFlags,
) -> None:
    """Locate bifurcations along one parameter, or their curves in the plane of two.

    For a forced or pulsed model, the periodic orbits are followed along one parameter.
    """
    shared.check_outputs(out, (".csv", ".nc"), plot)
    ranges, counts = _parse(shared.pairs("--vary", vary))
    start, built = shared.starts(init), shared.load_model(model, changes)
    options = sj.Options(**solver)
    if len(ranges) == 2 and drawing:
        raise InputError("Intervals are along one parameter. For a plane, use stoichjax sweep with --draw.")
    if len(ranges) == 2 and watch:
        raise InputError("--watch is for a diagram along one parameter. For a plane, use sweep --watch.")
    if len(ranges) == 2:
        _curves(built, ranges, counts if with_map else None, start, options, out, plot, as_json)
        return
    diagram = sj.bifurcate(
        built, ranges, init=start, cycles=cycles, watch=watch, options=options, progress=True, **drawing
    )
    if out is not None:
        sj.save(diagram.table, out)
    if plot is not None:
        from stoichjax.ensemble.orbits import fill_for

        fill = fill_for(built, diagram.table, start, options, watch) if cycles else None
        sj.plot.bifurcation(diagram, plot, log=log, fill=fill)
    if as_json:
        points, several = map(fields_of, diagram.points), (part._asdict() for part in diagram.multistable)
        shown = {"parameter": diagram.parameter, "points": [*points], "multistable": [*several]}
        print(shared.to_json(shown | fits.intervals_of(diagram)))
        return
    rows = [[p.kind, p.value, *state_cells(p).values(), p.period or "", p.note] for p in diagram.points]
    if rows:
        shared.print_table(["kind", diagram.parameter, *state_cells(diagram.points[0]), "period", "note"], rows)
    else:
        print("There is no bifurcation in this range.")
    for low, high, equilibria, loops in diagram.multistable:
        print(
            f"Several attractors for {diagram.parameter} from {low:.8g} to {high:.8g}: "
            f"equilibria {equilibria}, cycles {loops}"
        )
    fits.print_intervals(diagram)


def _parse(given: dict[str, str]) -> tuple[Ranges, dict[str, int]]:
    if len(given) not in (1, 2):
        raise InputError("Give --vary NAME=FROM:TO once for a diagram, or twice for curves in a plane.")
    ranges, counts = {}, dict.fromkeys(given, _CELLS)
    for name, text in given.items():
        if text.count(":") == 2 and len(given) == 2:
            text, _, count = text.rpartition(":")
            counts[name] = whole(f"COUNT in --vary {name}", finite(f"COUNT in --vary {name}", count), 2, 4096)
        ranges[name] = shared.interval("--vary", text)
    return ranges, counts


def _curves(
    model: "Model",
    ranges: Ranges,
    counts: dict[str, int] | None,
    start: dict[str, float],
    options: "Options",
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    import numpy as np

    from stoichjax.results import table

    curves = sj.bifurcation_curves(model, ranges, init=start, progress=True)
    if out is not None:
        sj.save(curves, out)
    if plot is not None:
        # The cells tile the ranges, so none has its centre at an end, where a parameter may not be allowed.
        centres = {
            name: np.linspace(min(ranges[name]), max(ranges[name]), 2 * n + 1)[1::2]
            for name, n in (counts or {}).items()
        }
        grid = sj.sweep(model, centres, init=start, options=options, progress=True) if centres else None
        sj.plot.bifurcation_curves(curves, plot, over=grid)
    found: list[dict[str, Any]] = [
        {
            "kind": rows["kind"].iloc[0],
            "species": rows["species"].iloc[0].split(),
            "values": rows[list(ranges)].to_dict("list"),
            "state": rows[list(model.states)].to_dict("list"),
        }
        for _, rows in table(curves).groupby("curve")
    ]
    points = json.loads(curves.attrs["points"])
    if as_json:
        print(shared.to_json({"curves": found, "points": points}))
    elif found:
        ends = [(f"{end} {name}", name, i) for end, i in (("first", 0), ("last", -1)) for name in ranges]
        lines = [[c["kind"], " ".join(c["species"]), *(c["values"][name][i] for _, name, i in ends)] for c in found]
        shared.print_table(["kind", "species", *(title for title, *_ in ends)], lines)
        if points:
            print()
            lines = [[p["kind"], *p["values"].values(), *p["state"].values()] for p in points]
            shared.print_table(["point", *ranges, *points[0]["state"]], lines)
    else:
        print("There is no curve in this plane.")
