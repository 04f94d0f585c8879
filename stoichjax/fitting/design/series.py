"""Which rows of a table belong to one series, and what its columns say of each series."""

import re
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, StoichWarning, unknown
from stoichjax.fitting.design.spec import Spec
from stoichjax.tables.names import as_label, matches, plain_name
from stoichjax.tables.table import Table

_LISTED = 50  # labels in an error message

Treatment = list[tuple[str, str]]  # columns, each with the label that it must have


class Grouping(NamedTuple):
    series: np.ndarray  # of each entry; -1 for one of a series with no measurement
    labels: dict[str, list[str]]  # for each column that tells series apart, its label in each series
    varying: set[str]  # the columns of `spec.columns` that change along a series


def selected(table: Table, spec: Spec) -> np.ndarray:
    """Which rows `where` keeps."""
    kept = np.ones(len(table.rows), bool)
    for name, wanted in spec.where.items():
        kept &= np.any([_rows_wanted(table, table.find(name), as_label(label)) for label in wanted], axis=0)
    if not kept.any():
        raise InputError(f"{table.title} has no row" + (" that meets all of where." if spec.where else "s."))
    return kept


def _rows_wanted(table: Table, column: int, text: str) -> np.ndarray:
    """Those with a label, or with a number in a range such as 3:40 or :40."""
    try:
        low, high = (float(end or far) for end, far in zip(text.split(":"), ("-inf", "inf"), strict=True))
    except ValueError:
        return rows_labelled(table, column, text)
    if text in table.labels(column):
        return rows_labelled(table, column, text)
    values = table.numbers(column, np.arange(len(table.rows)))
    return (low <= values) & (values <= high)


def rows_labelled(table: Table, column: int, label: str) -> np.ndarray:
    labels = table.labels(column)
    known = sorted(set(labels) - {""})
    if not (found := matches(label, known)):
        raise unknown(f"value of the column {table.names[column]}", label, known[:_LISTED])
    _warn_of_twins(table, column, labels)
    return np.isin(labels, [known[k] for k in found])


def treatment_named(table: Table, spec: Spec, text: str) -> Treatment:
    """What "Pc", "low,20" or "light:low" stands for. A label is looked for first in the columns that the fit names."""
    named = list(dict.fromkeys([*(name for names in spec.by.values() for name in names), *spec.group]))

    def holding(names: list[str], label: str) -> list[str]:
        return [name for name in names if label in table.labels(table.find(name))]

    def one(part: str) -> tuple[str, str]:
        label = as_label(part.strip())
        found = holding(named, label) or holding([n for n in table.names if table.names.count(n) == 1], label)
        if not found and ":" in part:
            name, label = (as_label(half.strip()) for half in part.split(":", 1))
            return name, table.labels(table.find(name))[rows_labelled(table, table.find(name), label)][0]
        if not found:
            known = (each for name in named for each in table.labels(table.find(name)) if each)
            raise unknown("treatment", label, list(dict.fromkeys(known))[:_LISTED])
        if len(found) > 1:
            raise InputError(f"{label!r} is a label of {' and of '.join(found)}. Write [{found[0]}:{label}].")
        return found[0], label

    return [one(part) for part in ([text] if holding(named, text) else text.split(","))]


def group(
    table: Table,
    spec: Spec,
    rows: np.ndarray,
    time: np.ndarray,
    measured: np.ndarray,
    treatments: list[str],
    may_vary: Collection[str],
) -> Grouping:
    """Sort entries into series by the group, the `treatments` and the columns of settings."""
    keys: dict[str, np.ndarray] = {}
    series, varying = np.zeros(len(rows), int), set()
    for name in dict.fromkeys([*spec.group, *treatments, *spec.columns.values()]):
        column, is_setting = table.find(name), name not in (*spec.group, *treatments)
        if is_setting:
            labels = np.array([as_label(float(x)) if x == x else "" for x in table.numbers(column, rows)], object)
        else:
            _warn_of_twins(table, column, table.labels(column))
            labels = table.labels(column)[rows]
        if name not in spec.group and (spec.group or is_setting):
            try:
                labels = _settled(table, column, rows, time, series, labels, bool(spec.group))
            except InputError:
                if not is_setting or name not in may_vary:
                    raise
                varying.add(name)
                continue
        for row in rows[measured & (labels == "")]:
            table.report(row, column, "the cell is empty, so the row has no series. Fill it in")
        ranks = {label: k for k, label in enumerate(sorted(set(labels), key=natural))}
        series = np.unique(series * len(ranks) + [ranks[label] for label in labels], return_inverse=True)[1]
        keys[name] = labels
    used, first = np.unique(series[measured], return_index=True)
    first = np.flatnonzero(measured)[first]
    numbered = np.where(np.isin(series, used), np.searchsorted(used, series), -1)
    return Grouping(numbered, {name: labels[first].tolist() for name, labels in keys.items()}, varying)


def _settled(
    table: Table, column: int, rows: np.ndarray, time: np.ndarray, series: np.ndarray, labels: np.ndarray, grouped: bool
) -> np.ndarray:
    """A treatment's labels, with gaps filled from the rest of their group. It may not change along a series.

    A group with several labels is taken for replicates numbered within treatments, if these were sampled side by side.
    """
    labels = labels.copy()
    for members in pd.Series(series).groupby(series).indices.values():
        given = members[labels[members] != ""]
        spans = pd.Series(time[given]).groupby(labels[given]).agg(["min", "max"])
        if len(spans) == 1 and grouped:
            labels[members] = spans.index[0]
        elif len(spans) > 1:
            late, early = spans["min"].idxmax(), spans["max"].idxmin()
            together = pd.Series(labels[given]).groupby(time[given]).nunique().max() > 1
            if not together or spans["min"].max() >= min(spans["max"].min(), np.median(time[given])):
                other = early if early != late else next(label for label in spans.index if label != late)
                cause = f"it is {late!r} here but {other!r} elsewhere in the series, and must stay the same. If these"
                position = rows[given[labels[given] == late][0]]
                raise table.fault(position, column, f"{cause} are separate series, add the column to group (--group)")
    return labels


def _warn_of_twins(table: Table, column: int, labels: np.ndarray) -> None:
    seen: dict[str, str] = {}
    for position, label in enumerate(labels):
        if (twin := seen.setdefault(plain_name(label), label)) != label:
            cause = f"{label!r} and {twin!r} differ only in case or spacing, and count as different labels"
            warnings.warn(str(table.fault(position, column, cause)), StoichWarning, stacklevel=2)
            return


def natural(label: str) -> list[Any]:
    """A key that sorts tank 2 before tank 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [[float(part) if k % 2 else part for k, part in enumerate(parts)], label]
