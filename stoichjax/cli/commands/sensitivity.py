import dataclasses
from typing import Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import fits, shared
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.errors import InputError


@with_picture_flags
@shared.with_solver_flags
@fits.with_draw_flags(intervals=True)
def command(
    model: shared.ModelName,
    of: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="period; y_min, y_max or y_mean; y for its final value; or y_rate if y only adds up."
        ),
    ] = "period",
    changes: shared.Set = None,
    init: shared.Init = None,
    central: Annotated[bool, typer.Option("--central", help="Also print Wang's 1% central difference.")] = False,
    unstable: Annotated[bool, typer.Option("--unstable", help="Use the cycle or equilibrium near the start.")] = False,
    sobol: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FROM:TO", help="Sobol indices over these ranges instead. Repeats.")
    ] = None,
    samples: Annotated[int, typer.Option(help="Base samples for --sobol, a power of two.")] = 1024,
    seed: Annotated[int, typer.Option(help="Seed for --sobol and --draw.")] = 0,
    out: shared.Out = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    *,
    drawing: fits.Drawing,
    solver: shared.SolverFlags,
) -> None:
    """Exact normalized sensitivity indices, or Sobol indices."""
    shared.check_outputs(out, (".csv", ".nc"), plot)
    ranges = {name: shared.interval("--sobol", text) for name, text in shared.pairs("--sobol", sobol).items()}
    if ranges and (central or unstable or drawing):
        raise InputError("--central, --unstable and --draw are for exact indices. Leave them or --sobol out.")
    built, options = shared.load_model(model, changes), sj.Options(**solver)
    start = shared.starts(init)
    result: Any
    if ranges:
        result = dataset = sj.sobol(built, ranges, of, samples=samples, seed=seed, init=start, options=options)
        headline = f"{result.attrs['share']:.1%} of the members have a {of}"
    else:
        result = sj.sensitivity(built, of, init=start, central=central, unstable=unstable, options=options, **drawing)
        dataset, headline = result.dataset, f"{of} {result.value:.9g}"
    from stoichjax.results import table

    rows = table(dataset)
    if as_json and ranges:
        print(shared.to_json({"quantity": of, "share": result.attrs["share"], "sobol": rows.to_dict("records")}))
    elif as_json:
        shown = {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.repr}
        print(shared.to_json(shown | fits.intervals_of(result)))
    else:
        print(headline)
        rows = rows.dropna(subset="total") if ranges else rows  # what does not vary has no indices
        shared.print_table(list(rows.columns), rows.itertuples(index=False))
        if drawing:
            fits.print_intervals(result)
    if out is not None:
        sj.save(dataset, out)
    if plot is not None:
        sj.plot.indices(dataset, plot)
