"""A vector or a matrix from a file, matched by its labels: what a model reads as an indexed parameter or start."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stoichjax.errors import InputError, listed
from stoichjax.tables.table import Table, open_table

Labels = Mapping[str, Sequence[str]]  # by the name of each index


def read_array(source: Any, labels: Labels, column: str | None, reading: Mapping[str, Any]) -> np.ndarray:
    """The array with an axis for each index.

    The file is *long*, with a column of labels for each index and the values in `column`, or *wide*, with the labels
    of one index as its column names. Rows and columns may stand in any order, but none may be missing or unknown.
    """
    is_numbered = any(each[0].isdigit() for each in labels.values())  # such names would pass for values
    table, names = open_table(source, (), ({"header": 1} if is_numbered else {}) | dict(reading)), list(labels)
    headers = [_plain(name) for name in table.names]
    # If two indices have the same labels, the rows are the first.
    wide = [name for name in names if column is None and set(map(_plain, labels[name])) <= set(headers)][-1:]
    by_row = [name for name in names if name not in wide]
    filled = [headers.index(_plain(label)) for name in wide for label in labels[name]]
    filled = [table.find(column)] if column else filled
    left = [k for k in range(len(headers)) if k not in filled]
    named = all(name in table.names for name in by_row)
    keys = [table.find(name) for name in by_row] if named else left[: len(by_row)]
    rest = [k for k in left if k not in keys]
    if len(keys) < len(by_row) or (column is None and len(rest) != (0 if wide else 1)):
        wanted = "; ".join(f"{name}: {listed(list(labels[name]), 12)}" for name in names)
        raise InputError(
            f"{table.title} has the columns {listed(list(table.names), 12)}, which do not match the labels ({wanted}). "
            "Begin each row with its labels. Then give a column for each label of the last index, or name the column "
            'of values with column = "...".'
        )
    found = np.full([len(labels[name]) for name in (*by_row, *wide)], np.nan)
    with table.gathering():
        values = np.column_stack([table.numbers(k, np.arange(len(table.rows))) for k in filled or rest])
        places = [_positions(table, k, name, labels[name]) for k, name in zip(keys, by_row)]
    for row, place in enumerate(zip(*places) if places else [()] * len(values)):
        if not np.isnan(found[place]).all():
            raise InputError(f"{table.title}: row {table.rows[row]} repeats the labels of an earlier row. Remove one.")
        found[place] = values[row] if wide else values[row, 0]
    found = found.transpose([[*by_row, *wide].index(name) for name in names])
    for gap in np.argwhere(np.isnan(found))[:1]:
        missing = ", ".join(labels[name][k] for name, k in zip(names, gap))
        raise InputError(f"{table.title} has no value for {missing}. Add it.")
    return found


def _positions(table: Table, column: int, index: str, labels: Sequence[str]) -> list[int]:
    known, cells = {_plain(label): k for k, label in enumerate(labels)}, table.labels(column)
    for row, cell in enumerate(cells):
        if _plain(cell) not in known:
            table.report(row, column, f"this is no label of {index}. Those are {listed(list(labels), 12)}")
    return [known.get(_plain(cell), 0) for cell in cells]


def _plain(label: Any) -> str:
    return "_".join(str(label).split())
