"""The options that several commands take, their parsing, and ways to print."""

import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stoichjax.cli.flags import Flag, with_group
from stoichjax.errors import InputError, finite
from stoichjax.files import PICTURES, check_output

if TYPE_CHECKING:
    from stoichjax.models.base import Model

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A catalogue name, a .toml model or a .json fit.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or a switch (minimum=smooth). Repeats."),
]
Init = Annotated[list[str] | None, typer.Option(metavar="STATE=VALUE", help="Change a start. Repeats.")]
Watch = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Add a derived quantity's extremes and mean. Repeats.")
]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the result; the extension sets the format.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result to a .png, .pdf, .svg, .eps or .tif.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Chunks at once; by default one for each core.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bar.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

_SOLVER_FLAGS = {
    "solver": Flag(str, "NAME", "auto, tsit5, dopri5, dopri8, dop853, or rodas5p (stiff)."),
    "rtol": Flag(float, "NUMBER", "Relative error allowed in a step."),
    "atol": Flag(float, "NUMBER", "Absolute error allowed in a step, for signed or zero starts."),
    "max_steps": Flag(int, "N", "Budget of steps for one run or cell."),
    "max_step": Flag(float, "TIME", "The longest step."),
    "engine": Flag(str, "NAME", "auto, kernel (native code) or vmap (JAX)."),
}
SolverFlags = dict[str, Any]
with_solver_flags = with_group("solver", _SOLVER_FLAGS)


def pairs(flag: str, items: Iterable[str] | None) -> dict[str, str]:
    """The NAME=VALUE items of a repeated flag."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, but got {item!r}.")
        if name in found:
            raise InputError(f"{flag} names {name} twice. Give it once.")
        found[name] = value
    return found


def numbers(flag: str, text: str) -> list[float]:
    """A list of numbers between commas."""
    return [finite(f"Each value of {flag}", part) for part in text.split(",")]


def interval(flag: str, text: str) -> tuple[float, float]:
    """The two ends of FROM:TO."""
    parts = text.split(":")
    if len(parts) != 2:
        raise InputError(f"{flag} takes NAME=FROM:TO, but got {text!r}.")
    return finite(f"FROM in {flag}", parts[0]), finite(f"TO in {flag}", parts[1])


def starts(items: Iterable[str] | None) -> dict[str, float]:
    return {name: finite(f"The start of {name}", value) for name, value in pairs("--init", items).items()}


def load_model(name: "str | Model", changes: Iterable[str] | None) -> "Model":
    """The model that a command names. This is where JAX loads, so check files and flags first."""
    values = {key: number_or_word(value) for key, value in pairs("--set", changes).items()}
    from stoichjax.models.registry import model
    from stoichjax.runtime import keep_compiled_programs

    keep_compiled_programs()
    return model(name, **values) if isinstance(name, str) else name.replace(**values)  # that of a fit


def check_outputs(out: Path | None, suffixes: Sequence[str], plot: Path | None) -> None:
    if out is not None:
        check_output(out, suffixes)
    if plot is not None:
        check_output(plot, PICTURES)


def to_json(data: Any) -> str:
    """Strict JSON: arrays become lists, a complex number [re, im], and what is not finite null."""
    return json.dumps(_plain(data), allow_nan=False)


def print_csv(result: Any) -> None:
    from stoichjax.results import write_csv

    write_csv(result, sys.stdout)


def print_columns(result: Any) -> None:
    """A result's table as JSON, with a list for each column. Only a part of the table is in memory at a time."""
    from stoichjax.results import table_parts

    first, *later = itertools.islice(table_parts(result), 2)
    for k, name in enumerate(first.columns):
        print(", " if k else "{", to_json(name), ": [", sep="", end="")
        for n, part in enumerate(table_parts(result) if later else [first]):
            print(", " if n else "", to_json(part[name].tolist())[1:-1], sep="", end="")
        print("]", end="")
    print("}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns on standard output, with numbers to eight digits."""
    cells = [[f"{cell:.8g}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def shortened(rows: Iterable[Sequence[Any]], most: int = 24) -> Iterator[Sequence[Any]]:
    """Rows that begin with a name. Of a variable with very many elements, only the first and the last few are kept."""
    for _, group in itertools.groupby(rows, key=lambda row: row[0].partition("[")[0]):
        found = list(group)
        yield from found if len(found) <= most else [*found[:3], ["...", *[""] * (len(found[0]) - 1)], *found[-3:]]


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _plain(data: Any) -> Any:
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, complex):
        data = [data.real, data.imag]
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
