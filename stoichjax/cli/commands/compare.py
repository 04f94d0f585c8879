from pathlib import Path
from typing import Annotated

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.files import inert, write_result


@with_picture_flags
def command(
    fits: Annotated[list[Path], typer.Argument(metavar="FIT.json...", help="Two or more fits to the same data.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table as .csv.")] = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
) -> None:
    """Rank rival fits by AIC, with its differences and weights. The plot lays their curves over the data."""
    shared.check_outputs(out, (".csv",), plot)
    from stoichjax.fitting.compare import rivals_of
    from stoichjax.runtime import keep_compiled_programs

    keep_compiled_programs()
    rivals = rivals_of(fits)
    table = sj.compare(rivals)
    if as_json:
        print(shared.to_json({"fits": table.to_dict("records")}))
    else:
        rows = [
            (
                name,
                f"{count:.4g}",
                f"{value:.2f}",
                f"{aic:.2f}",
                f"{delta:.2f}",
                f"{weight:.3g}",
                "yes" if poor else "no",
            )
            for name, count, value, aic, delta, weight, poor in table.itertuples(index=False)
        ]
        shared.print_table(list(table.columns), rows)
    if out is not None:
        safe = table.assign(name=table["name"].map(inert))
        write_result(out, (".csv",), lambda file: safe.to_csv(file, index=False), table)
    if plot is not None:
        sj.plot.comparison(rivals, plot)
