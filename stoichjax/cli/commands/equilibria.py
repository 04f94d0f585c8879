import dataclasses
import re
from typing import Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.display.results import MOST_STATES, state_cells
from stoichjax.errors import InputError, NoAnswerError, listed
from stoichjax.files import inert, write_result


@with_picture_flags
def command(
    model: shared.ModelName,
    changes: shared.Set = None,
    init: shared.Init = None,
    watch: shared.Watch = None,
    out: shared.Out = None,
    plot: shared.Plot = None,
    sqrt: Annotated[bool, typer.Option("--sqrt", help="Plot on square-root axes.")] = False,
    show: Annotated[str | None, typer.Option(metavar="X,Y", help="The two states to plot.")] = None,
    t_end: Annotated[float | None, typer.Option(help="How long the plotted orbit runs.")] = None,
    as_json: shared.Json = False,
) -> None:
    """Find every equilibrium, with its eigenvalues and type. --plot draws the phase plane; --out writes CSV."""
    shared.check_outputs(out, (".csv",), plot)
    if plot is None and (sqrt or show is not None or t_end is not None):
        raise InputError("--sqrt, --show and --t-end change the picture. Add --plot FILE.")
    start, built = shared.starts(init), shared.load_model(model, changes)
    found = sj.equilibria(built, init=start, watch=watch)
    if plot is not None:
        names = None if show is None else [name.strip() for name in re.split(r",(?![^\[]*\])", show)]
        sj.plot.phase_plane(built, plot, init=start or None, t_end=t_end, show=names, sqrt=sqrt)
    if not found:
        raise NoAnswerError("The model has no equilibrium in its domain at these parameters.")
    if out is not None:
        import pandas as pd

        count = max(len(point.eigenvalues) for point in found)
        parts = [f"eigenvalue{i + 1}_{part}" for i in range(count) for part in ("re", "im")]
        rows = [
            [
                *p.state.values(),
                *p.rates.values(),
                *p.watched.values(),
                p.kind,
                p.stable,
                *p.eigenvalues.copy().view(float),
            ]
            for p in found
        ]
        names = [*built.states, *(f"{name}_rate" for name in found[0].rates), *found[0].watched]
        frame = pd.DataFrame(rows, columns=[*map(inert, names), "kind", "stable", *parts])
        write_result(out, (".csv",), lambda scratch: frame.to_csv(scratch, index=False), found)
    if as_json:
        print(shared.to_json({"equilibria": [*map(fields_of, found)]}))
    else:
        rows = [
            [
                *state_cells(p).values(),
                *p.watched.values(),
                p.kind,
                listed([*map(_complex, p.eigenvalues)], MOST_STATES),
            ]
            for p in found
        ]
        shared.print_table([*state_cells(found[0]), *found[0].watched, "kind", "eigenvalues"], rows)


def fields_of(point: Any) -> dict[str, Any]:
    """A point for JSON, with `rates` and `watched` only if there are any."""
    return {
        name: value for name, value in dataclasses.asdict(point).items() if name not in ("rates", "watched") or value
    }


def _complex(value: complex) -> str:
    return f"{value.real:.6g}" + (f"{value.imag:+.6g}i" if value.imag else "")
