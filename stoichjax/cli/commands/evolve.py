import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.pictures import with_picture_flags

if TYPE_CHECKING:
    import xarray as xr


@with_picture_flags
@shared.with_solver_flags
def command(
    model: shared.ModelName,
    invader: Annotated[
        str, typer.Option(metavar="SPECIES", help="The mutant: a species, or its stages with commas between.")
    ],
    trait: Annotated[str, typer.Option(metavar="MUTANT=RESIDENT", help="The two parameters, as in theta2=theta1.")],
    ends: Annotated[str, typer.Option("--range", metavar="FROM:TO", help="The values that the trait may take.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUES", help="Follow the strategies along a parameter; twice for a map."),
    ] = None,
    changes: shared.Set = None,
    init: shared.Init = None,
    out: shared.Out = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    threads: shared.Threads = None,
    quiet: shared.Quiet = False,
    *,
    solver: shared.SolverFlags,
) -> None:
    """Find and classify the singular strategies of one trait.

    --plot draws the pairwise invasibility plot, or the strategies along --vary.
    """
    from stoichjax.ensemble.ranges import axes_of, axis_values

    shared.check_outputs(out, (".csv", ".nc"), plot)
    axes = axes_of(shared.pairs("--vary", vary), axis_values)
    found = sj.evolve(
        shared.load_model(model, changes),
        invader,
        trait,
        ends,
        axes or None,
        init=shared.starts(init),
        options=sj.Options(**solver),
        threads=threads,
        progress=False if quiet else None,
    )
    if out is not None:
        sj.save(found.table if out.suffix.lower() == ".csv" else found.dataset, out)
    if as_json:
        strategies = [each.pop("at") | each for each in map(dataclasses.asdict, found.strategies)]
        print(shared.to_json({"strategies": strategies, "caveats": found.caveats}))
    elif found.strategies:
        rows = [
            [*each.at.values(), each.value, each.kind, "yes" if each.corner else "no", each.outcome, each.note]
            for each in found.strategies
        ]
        shared.print_table([*axes, "value", "kind", "corner", "outcome", "note"], rows)
    else:
        print(_without_strategy(found.dataset))
    if plot is not None:
        sj.plot.evolution(found, plot)


def _without_strategy(found: "xr.Dataset") -> str:
    if (sj.labels(found["status"]) == "unsure").any():
        return "No singular strategy was found, but the gradient is unsure in a part of this range."
    rises, falls = bool((found["gradient"] > 0).any()), bool((found["gradient"] < 0).any())
    direction = "" if rises == falls else f" Selection favours {'higher' if rises else 'lower'} values throughout."
    return f"There is no singular strategy in this range.{direction}"
