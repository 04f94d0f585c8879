import math
from typing import Annotated

import typer

import stoichjax as sj
from stoichjax.cli import fits, shared
from stoichjax.cli.pictures import with_picture_flags


@with_picture_flags
@shared.with_solver_flags
@fits.with_draw_flags(intervals=True)
def command(
    model: shared.ModelName,
    changes: shared.Set = None,
    init: shared.Init = None,
    watch: shared.Watch = None,
    unstable: Annotated[bool, typer.Option("--unstable", help="Find the cycle near the start, stable or not.")] = False,
    out: shared.Out = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    *,
    drawing: fits.Drawing,
    solver: shared.SolverFlags,
) -> None:
    """Solve for a cycle: period, extremes, multipliers and the orbit."""
    shared.check_outputs(out, (".csv", ".nc"), plot)
    built, options = shared.load_model(model, changes), sj.Options(**solver)
    cycle = sj.limit_cycle(built, init=shared.starts(init), unstable=unstable, watch=watch, options=options, **drawing)
    if as_json:
        keys = ("period", "min", "max", "mean", "stable", "multipliers", "state", *["rate"] * bool(cycle.rate))
        print(shared.to_json({key: getattr(cycle, key) for key in keys} | fits.intervals_of(cycle)))
    else:
        print(
            f"period {cycle.period:.9g} {built.time_unit}".rstrip() + (", stable" if cycle.stable else ", not stable")
        )
        print("multipliers", ", ".join(f"{m:.6g}" if m.imag else f"{m.real:.6g}" for m in cycle.multipliers))
        rows = (
            (name, cycle.min.get(name, ""), cycle.max.get(name, ""), cycle.mean[name])
            for name in cycle.mean
            if not math.isnan(cycle.mean[name])
        )
        shared.print_table(("state", "min", "max", "mean"), shared.shortened(rows))
        for name, rate in cycle.rate.items():
            print(f"{name} only adds up, at a mean rate of {rate:.9g}")
        fits.print_intervals(cycle)
    if out is not None:
        sj.save(cycle.orbit, out)
    if plot is not None:
        sj.plot.time_series(cycle.orbit, plot)
