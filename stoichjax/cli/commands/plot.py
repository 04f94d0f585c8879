from pathlib import Path
from typing import Annotated

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.errors import InputError, finite

# The kinds of result that each option is for.
_TAKEN_BY = {
    "--field": ("sweep", "simulation", "ensemble", "bifurcation", "orbits"),
    "--at": ("sweep", "ensemble"),
    "--log": ("simulation", "ensemble", "bifurcation", "fit", "orbits"),
    "--color-by": ("simulation",),
    "--against": ("sweep",),
}


@with_picture_flags
def command(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A saved .nc file, .zarr store or .json fit.")],
    out: Annotated[
        Path | None, typer.Option("--out", "--plot", metavar="FILE", help="The picture; by default RESULT as .png.")
    ] = None,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="Draw one field; for a sweep, 'sensitivity' draws every index.")
    ] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Where to cut an axis of a grid. Repeats.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Put densities on logarithmic axes.")] = False,
    color_by: Annotated[str | None, typer.Option(metavar="NAME", help="Colour a run, as by limitation.")] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="RESULT", help="The sweep with the other invader, for mutual invasibility.")
    ] = None,
) -> None:
    """Draw a saved result, also a partial or very large one."""
    out = out or result.absolute().with_suffix(".png")
    shared.check_outputs(None, (), out)
    cut = {name: finite(f"--at {name}", value) for name, value in shared.pairs("--at", at).items()}
    saved = None if result.suffix.lower() == ".json" else sj.load(result)
    kind = "fit" if saved is None else saved.attrs["kind"]
    for flag, given in zip(_TAKEN_BY, (field, cut, log, color_by, against)):
        if given and kind not in _TAKEN_BY[flag]:
            raise InputError(f"'{result}' holds a {kind}, and {flag} is for these: {', '.join(_TAKEN_BY[flag])}.")
    if saved is None:
        sj.plot.fit(sj.load_fit(result), out, log=log or None)
    elif kind == "simulation":
        sj.plot.time_series(saved, out, show=field, log=log, color_by=color_by)
    elif kind == "ensemble":
        sj.plot.ensemble(saved, out, show=field, log=log, at=cut)
    elif kind == "sweep" and (against or "invader" in saved.attrs and field in (None, "invasion")):
        sj.plot.invasion(saved, out, against=against and sj.load(against), at=cut)
    elif kind == "sweep" and field not in (None, "sensitivity"):
        sj.plot.field_map(saved, field, out, at=cut)
    elif kind == "sweep":
        (sj.plot.sensitivity_maps if field else sj.plot.sweep)(saved, out, at=cut)
    elif kind in ("sensitivity", "sobol"):
        sj.plot.indices(saved, out)
    elif kind == "bifurcation":
        sj.plot.bifurcation(saved, out, show=field, log=log)
    elif kind == "bifurcation-curves":
        sj.plot.bifurcation_curves(saved, out)
    elif kind == "orbits":
        sj.plot.orbit_diagram(saved, out, show=field, log=log)
    elif kind == "evolution":
        sj.plot.evolution(saved, out)
    elif kind == "posterior":
        sj.plot.posterior(saved, out)
    else:
        raise InputError(f"'{result}' holds a {kind}, which has no plot. Open it with xarray.")
    print(out)
