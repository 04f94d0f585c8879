import math
import sys
from typing import TYPE_CHECKING, Annotated

import typer

import stoichjax as sj
from stoichjax.cli import ensembles, fits, shared
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.cli.reading import Reading, points_in, with_reading_flags
from stoichjax.errors import InputError, finite, unknown

if TYPE_CHECKING:
    import xarray as xr

    from stoichjax.models.base import Model


@with_picture_flags
@with_reading_flags
@shared.with_solver_flags
@ensembles.with_execution_flags
def command(
    model: shared.ModelName,
    t_end: Annotated[float | None, typer.Option(help="The last time.")] = None,
    t_start: Annotated[float | None, typer.Option(help="The time at which the start holds; 0, or a fit's.")] = None,
    times: Annotated[str | None, typer.Option(metavar="T1,T2,...", help="Output at these times only.")] = None,
    samples: Annotated[int, typer.Option(help="How many even output times, without --times.")] = 2001,
    changes: shared.Set = None,
    init: shared.Init = None,
    vary: ensembles.Vary = None,
    points: ensembles.Points = None,
    draw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=DISTRIBUTION",
            help='Draw for each member, as in "b=uniform(0.3,0.7)", or from a FIT.json or POSTERIOR.nc. Repeats.',
        ),
    ] = None,
    treatment: Annotated[
        str | None, typer.Option(metavar="LABEL", help="Which one of a fit, where they differ.")
    ] = None,
    members: Annotated[int | None, typer.Option(metavar="N", help="Draws or noisy replicates in each cell.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the draws and the noise.")] = 0,
    noise_step: Annotated[
        float | None, typer.Option(metavar="TIME", help="The step of the noise; by default from the model's rates.")
    ] = None,
    quantiles: Annotated[
        str | None, typer.Option(metavar="Q1,Q2,...", help="Keep only these quantiles of each cell's members.")
    ] = None,
    below: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=VALUE", help="Keep only the risk of falling below this. Repeats: any counts."),
    ] = None,
    out: ensembles.Out = None,
    plot: shared.Plot = None,
    color_by: Annotated[str | None, typer.Option(metavar="NAME", help="Colour the plot, as by limitation.")] = None,
    log: Annotated[bool, typer.Option("--log", help="Plot on logarithmic axes.")] = False,
    precision: ensembles.Precision = "float64",
    as_json: shared.Json = False,
    *,
    execution: ensembles.ExecutionFlags,
    solver: shared.SolverFlags,
    reading: Reading,
) -> None:
    """Integrate a model through time, once or as an ensemble. Prints CSV unless there is --out, --plot or --json."""
    from stoichjax.ensemble.ranges import axes_of, axis_values

    shared.check_outputs(out, ensembles.SUFFIXES, plot)
    wanted = None if times is None else shared.numbers("--times", times)
    levels = None if quantiles is None else shared.numbers("--quantiles", quantiles)
    axes = axes_of(shared.pairs("--vary", vary), axis_values)
    thresholds = {name: finite(f"The threshold of {name}", v) for name, v in shared.pairs("--below", below).items()}
    if color_by is not None and any(
        each is not None for each in (vary or None, points, draw or None, members, levels, below or None)
    ):
        raise InputError("--color-by colours a single run, not an ensemble. Leave it out.")
    built = shared.load_model(model, changes)
    _check_color(built, color_by)
    from stoichjax.ensemble.series.simulate import simulate

    run = simulate(
        built,
        t_end,
        t_start=t_start or 0.0,
        init=shared.starts(init),
        times=wanted,
        samples=samples,
        vary=axes or None,
        points=points_in(points, reading),
        draw=fits.sources(draw or []),
        treatment=treatment,
        members=members,
        seed=seed,
        noise_step=noise_step,
        quantiles=levels,
        below=thresholds or None,
        out=out,
        options=sj.Options(**solver),
        precision=precision,
        **execution,
    )
    for note in _notes(run):
        print(note, file=sys.stderr)
    if as_json:
        shared.print_columns(run)
    elif out is None and plot is None:
        shared.print_csv(run)
    if plot is not None and run.attrs["kind"] == "ensemble":
        sj.plot.ensemble(run, plot, log=log)
    elif plot is not None:
        sj.plot.time_series(run, plot, color_by=color_by, log=log)


def _check_color(model: "Model", color_by: str | None) -> None:
    from stoichjax.models.inspect import declared

    if color_by is not None:
        categories = [name for each in declared(model)[0] if each.name in model.categories for name in each.elements]
        if color_by not in (*categories, *(name.replace("_limit", "") for name in categories)):
            raise unknown("category to colour by", color_by, categories)


def _notes(run: "xr.Dataset") -> list[str]:
    notes = []
    if "noise_step_typical" in run.attrs:
        error = run.attrs["noise_step_error"]
        trial = f"In a trial, halving the step moved means and spreads by up to {error:.1%} of a standard deviation."
        trial = "The step is unchecked, as the members of the trial failed." if math.isnan(error) else trial
        notes.append(f"Noise: seed {run.attrs['seed']}, typical step {run.attrs['noise_step_typical']:g}. {trial}")
    if "rank_error" in run and run.attrs.get("quantiles") == "approximate":
        notes.append(
            f"The quantiles are approximate: each level is right to within {float(run['rank_error'].max()):.2g}."
        )
    elif run.attrs.get("quantiles") == "exact":
        notes.append(f"The quantiles are exact, over {run.attrs['members']:,} members.")
    return notes
