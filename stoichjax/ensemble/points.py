"""A table of points, sorted into the columns that a sweep varies and those that it only carries into its result."""

import difflib
import os
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, StoichWarning, unknown
from stoichjax.tables.columns import is_missing, tidy
from stoichjax.tables.dates import is_value
from stoichjax.tables.names import as_label, plain_name, unnamed
from stoichjax.tables.table import Table, open_table

_LIKENESS = 0.65  # by difflib's measure, "bb" is this like "b", and "lat" is not this like "a"
_SYMBOL = 2  # a name of up to this many letters is a parameter's symbol sooner than a word, unless it numbers the rows
_NUMBERINGS = ("id", "no", "nr", "#")


class Points(NamedTuple):
    varied: dict[str, np.ndarray]
    carried: dict[str, np.ndarray]


def open_points(path: str | os.PathLike[str], reading: Mapping[str, Any]) -> Table:
    """A file of points. A row of gaps is kept, so that it is refused and not skipped."""
    return open_table(path, (), dict(reading), as_cases=True)


def read_points(points: Any, names: Collection[str]) -> Points:
    """Sort a file, an open table, a DataFrame, a mapping of lists or a list of mappings. `names` can be varied."""
    if isinstance(points, str | os.PathLike):
        points = open_points(points, {})
    found = _from_table(points, names) if isinstance(points, Table) else _from_frame(_as_frame(points), names)
    if not found.varied:
        first = next((name for name in found.carried if _meant(name, names)), next(iter(found.carried), ""))
        raise InputError(f"No column of the points can be varied. {unknown('parameter or start', first, names)}")
    for name, cells in found.carried.items():
        given = [cell for cell in map(tidy, cells[:100]) if not is_missing(cell)]
        if name != "index" and 2 * sum(map(is_value, given)) > len(given):
            _warn_if_misspelt(name, names, found.varied)
    return found


def _name_of(header: Any, names: Collection[str], taken: Collection[str]) -> str:
    """What a column is called: a parameter's name without its units, as in "b (1/yr)", or else its own."""
    name = str(header).strip()
    if (bare := re.sub(r"\s*[(\[].*[)\]]$", "", name)) in names:
        name = bare
    if name in taken:
        raise InputError(f"The points have two columns for {name!r}. Remove or rename one.")
    return name


def _from_table(table: Table, names: Collection[str]) -> Points:
    found = Points({}, {})
    with table.gathering():
        for k, header in enumerate(table.names):
            is_index = header in (unnamed(1), "#") and "index" not in (*table.names, *found.carried)
            name = _name_of("index" if is_index else header, names, found.varied | found.carried)
            if name not in names:
                found.carried[name] = _as_text(table.columns[k])
                continue
            found.varied[name] = table.numbers(k, np.arange(len(table.rows)))
            for gap in np.flatnonzero(np.isnan(found.varied[name])).tolist():
                table.report(gap, k, "the value is missing. Fill it in or remove the row")
    return found


def _from_frame(frame: pd.DataFrame, names: Collection[str]) -> Points:
    found = Points({}, {})
    for header, column in [*_index_columns(frame), *frame.items()]:
        name = _name_of(header, names, found.varied | found.carried)
        is_numeric = pd.api.types.is_numeric_dtype(column)
        if name not in names:
            is_key = isinstance(column, pd.Index) and is_numeric  # numbers stay numbers, to join the result back on
            found.carried[name] = np.asarray(column) if is_key else _as_text(list(column))
        elif is_numeric and column.notna().all():
            found.varied[name] = np.array(column, float)
        else:
            single = pd.DataFrame({name: np.asarray(column, object)}, frame.index.to_flat_index().rename(None))
            found.varied.update(_from_table(open_table(single, (), {}), names).varied)
    return found


def _index_columns(frame: pd.DataFrame) -> list[tuple[Any, pd.Index]]:
    """The levels of an index that say something. Mere positions, and the row numbers of `read_table`, do not."""
    index = frame.index
    if index.name == "row" or (index.names == [None] and index.equals(pd.RangeIndex(len(index)))):
        return []
    defaults = ["index"] if index.nlevels == 1 else [f"level_{k}" for k in range(index.nlevels)]
    levels = [(defaults[k] if name is None else name, index.get_level_values(k)) for k, name in enumerate(index.names)]
    return [(name, level) for name, level in levels if name not in frame.columns]


def _as_frame(points: Any) -> pd.DataFrame:
    if isinstance(points, pd.DataFrame):
        return points
    if hasattr(points, "keys"):
        columns = {name: np.atleast_1d(np.asarray(points[name])) for name in list(points.keys())}
        if any(values.ndim != 1 for values in columns.values()):
            raise InputError("Every name in points must have a flat list of values.")
        if len({len(values) for values in columns.values()}) > 1:
            raise InputError("Every name in points must have the same number of values.")
        return pd.DataFrame(columns)
    rows = points if isinstance(points, list | tuple) else ()
    if not rows or not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        raise InputError(
            "points must be a file, a DataFrame, a mapping of names to lists, or a list of mappings with like names."
        )
    return _as_frame({name: [row[name] for row in rows] for name in rows[0]})


def _as_text(cells: list[Any]) -> np.ndarray:
    return np.array([cell if isinstance(cell, str) else as_label(tidy(cell)) for cell in cells], object)


def _meant(name: str, names: Collection[str]) -> str | None:
    """The name that `name` most resembles, if any does."""
    plain = {plain_name(other): other for other in names}
    bare = plain_name(re.sub(r"[(\[].*[)\]]$", "", name))
    near = difflib.get_close_matches(bare, plain, n=1, cutoff=_LIKENESS)
    return f"{name}0" if f"{name}0" in names else plain[near[0]] if near else None


def _warn_if_misspelt(name: str, names: Collection[str], varied: Collection[str]) -> None:
    meant = _meant(name, [other for other in names if other not in varied])
    if name.casefold() not in _NUMBERINGS and (meant or len(name) <= _SYMBOL):
        hint = f" Did you mean {meant!r}?" if meant else ""
        message = f"The column {name!r} is no parameter or start of the model, so it is only copied to the result."
        warnings.warn(message + hint, StoichWarning, stacklevel=6)
