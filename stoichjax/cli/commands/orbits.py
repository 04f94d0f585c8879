from typing import Annotated

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.pictures import with_picture_flags


@with_picture_flags
@shared.with_solver_flags
def command(
    model: shared.ModelName,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUES", help="As FROM:TO:COUNT, FROM:TO:COUNT:log or V1,V2,...")
    ] = None,
    of: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A state or a derived quantity; the last state. Repeats.")
    ] = None,
    changes: shared.Set = None,
    init: shared.Init = None,
    out: shared.Out = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    probes: Annotated[
        int | None,
        typer.Option("--probes", "--starts", metavar="N", help="Settle N scattered starts; draw each attractor."),
    ] = None,
    peaks: Annotated[int, typer.Option(metavar="N", help="Peaks, or samples, to take from chaos or a torus.")] = 100,
    log: Annotated[bool, typer.Option("--log", help="Plot the quantity on a logarithmic axis.")] = False,
    threads: shared.Threads = None,
    quiet: shared.Quiet = False,
    *,
    solver: shared.SolverFlags,
) -> None:
    """Draw the attractor's peaks and troughs along one parameter, with its Lyapunov exponent.

    A forced model gives a sample in each period. With none of --out, --plot and --json, prints every point as CSV.
    """
    from stoichjax.ensemble.ranges import axes_of, axis_values

    shared.check_outputs(out, (".csv", ".nc"), plot)
    axes = axes_of(shared.pairs("--vary", vary), axis_values)
    diagram = sj.orbit_diagram(
        shared.load_model(model, changes),
        axes,
        of or None,
        init=shared.starts(init),
        probes=probes,
        peaks=peaks,
        options=sj.Options(**solver),
        threads=threads,
        progress=False if quiet else None,
    )
    if out is not None:
        sj.save(diagram, out)
    if as_json:
        shared.print_columns(diagram)
    elif out is None and plot is None:
        shared.print_csv(diagram)
    else:
        (name,) = axes
        print(f"{diagram.sizes['row']:,} points at {len(set(diagram[name].values)):,} values of {name}")
    if plot is not None:
        sj.plot.orbit_diagram(diagram, plot, log=log)
