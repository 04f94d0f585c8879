import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import ensembles, fits, shared
from stoichjax.cli.painter import Painter
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.cli.reading import Reading, points_in, with_reading_flags

if TYPE_CHECKING:
    import xarray as xr


@with_picture_flags
@with_reading_flags
@shared.with_solver_flags
@ensembles.with_execution_flags
@fits.with_draw_flags(intervals=False)
def command(
    model: shared.ModelName,
    vary: ensembles.Vary = None,
    points: ensembles.Points = None,
    changes: shared.Set = None,
    init: shared.Init = None,
    watch: shared.Watch = None,
    out: ensembles.Out = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    sensitivity: Annotated[
        str | None, typer.Option(metavar="QUANTITY", help="Add the indices of period, y_max, ... for every cell.")
    ] = None,
    lyapunov: Annotated[bool, typer.Option("--lyapunov", help="Add the largest Lyapunov exponent.")] = False,
    starts: Annotated[
        int | None,
        typer.Option("--probes", "--starts", metavar="N", help="Also settle N scattered starts; count the attractors."),
    ] = None,
    invader: Annotated[
        str | None, typer.Option(metavar="SPECIES", help="Leave a species out, and add its growth when rare.")
    ] = None,
    refine: Annotated[bool, typer.Option("--refine", help="Compute a 2-D map only where neighbours differ.")] = False,
    precision: ensembles.Precision = "float64",
    quantiles: fits.Quantiles = None,
    *,
    drawing: fits.Drawing,
    execution: ensembles.ExecutionFlags,
    solver: shared.SolverFlags,
    reading: Reading,
) -> None:
    """Map outcomes over parameters and starts.

    Prints the count of each outcome; or, with none of --out, --plot and --json, every cell as CSV.
    """
    from stoichjax.ensemble.ranges import axes_of, axis_values

    shared.check_outputs(out, ensembles.SUFFIXES, plot)
    painter = Painter(plot)
    axes = axes_of(shared.pairs("--vary", vary), axis_values)
    grid = sj.sweep(
        shared.load_model(model, changes),
        axes or None,
        points=points_in(points, reading),
        init=shared.starts(init),
        sensitivity=sensitivity,
        lyapunov=lyapunov,
        starts=starts,
        invader=invader,
        watch=watch,
        refine=refine,
        out=out,
        options=sj.Options(**solver),
        precision=precision,
        quantiles=None if quantiles is None else shared.numbers("--quantiles", quantiles),
        **drawing,
        **execution,
    )
    summary = _summary(grid)
    if as_json:
        print(shared.to_json(summary))
    elif out is None and plot is None:
        shared.print_csv(grid)
        print(_in_words(summary), file=sys.stderr)
    else:
        print(_in_words(summary))
    for hint in _hints(summary):
        print(hint, file=sys.stderr)
    has_numbers = quantiles or not drawing
    picture = "sensitivity_maps" if sensitivity else "invasion" if invader else "sweep"
    painter.draw(picture if has_numbers else "sweep", grid)


def _summary(grid: "xr.Dataset") -> dict[str, Any]:
    from stoichjax.results import count_codes

    counts = {str(name): count_codes(field) for name, field in grid.items() if "flag_meanings" in field.attrs}
    if not any(counts.get("reason", {}).values()):
        counts.pop("reason", None)
    return {
        "cells": grid["outcome"].size,
        **counts,
        **({"members": int(grid.attrs["members"])} if "members" in grid.attrs else {}),
        **({"multistable": int((grid["attractors"] > 1).sum())} if "attractors" in grid else {}),
        **({"filled": int(grid["filled"].sum())} if "filled" in grid else {}),
    }


def _hints(summary: dict[str, Any]) -> list[str]:
    reasons = dict(summary.get("reason", {}))
    spent, sliding = reasons.pop("budget", 0), reasons.pop("sliding", 0)
    estimated = sum(reasons.values())
    hints = {
        f"{spent:,} cell(s) spent their budget of steps; raise --max-steps.": spent,
        f"{sliding:,} cell(s) slide along a switch. Replace the switch by a steep smooth function.": sliding,
        f"In {estimated:,} unresolved cell(s), the extremes, means and persistence are estimates.": estimated,
    }
    return [hint for hint, count in hints.items() if count]


def _in_words(summary: dict[str, Any]) -> str:
    return "\n".join(
        f"{name}: " + (", ".join(f"{k} {n}" for k, n in value.items()) if isinstance(value, dict) else str(value))
        for name, value in summary.items()
    )
