"""Tables as people save them, with columns found by name and read strictly."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, StoichWarning, unknown, whole
from stoichjax.files import PathLike
from stoichjax.tables import columns as parse
from stoichjax.tables.body import Body, named_columns, warn
from stoichjax.tables.dates import ORDERS, from_compact, is_clock, is_date, is_value, to_clocks, to_dates
from stoichjax.tables.faults import CellError, Faults
from stoichjax.tables.names import as_label, one, plain_name, several
from stoichjax.tables.sheets import MAX_CELLS, read_sheets
from stoichjax.tables.times import known_unit, unit_in_header

_BOUND = re.compile(r"(?:(<=?|≤)|>=?|≥) ?([+-]?[\d.,].*)")
_UNDETECTED = re.compile(r"< ?(lod|loq|m?dl|d\.l\.)|bdl|bld|b\.d\.l?\.?", re.I)
_SERIAL_DAYS = (18_000, 55_000)  # how spreadsheets number the days from about 1950 to 2050
_KIND_SAMPLE = 1_000  # this many cells, spread over a column, show whether it holds numbers, dates or clock times


def read_table(
    source: PathLike | pd.DataFrame,
    *,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, space-aligned text or .xlsx. The options are needed only where a file is ambiguous.

    Args:
        sheet: The name of the sheet, in a workbook with several tables.
        header: The number of the row of column names, counted from 1; or 0 if there is none.
        separator: The character between cells.
        decimal: "." or ",", for numbers such as 1,234.
        dates: "day-first", "month-first" or "year-first", for dates such as 01/02/2024.
        encoding: The text's encoding, such as "cp1250".
        missing: Further spellings of a gap, such as -999.

    Returns:
        Columns of floats, dates or text, indexed by the row's number in the file.
    """
    options = {"sheet": sheet, "header": header, "separator": separator, "encoding": encoding}
    table = open_table(source, (), options | {"decimal": decimal, "dates": dates, "missing": missing})
    frame = pd.DataFrame(dict(enumerate(map(table.typed, range(len(table.names))))), pd.Index(table.rows, name="row"))
    return frame.set_axis(table.names, axis=1)


class Table:
    """Named columns of cells. A column is interpreted only when asked for, so a fault in another does no harm."""

    def __init__(self, title: str, body: Body, decimal: str | None, dates: str | None) -> None:
        self.names, self._places, self.rows, self.columns, self._units = body
        self.title, self.decimal, self.dates = title, decimal, dates
        self._faults = Faults(title)
        self.gathering = self._faults.gathering
        self._origins: dict[int, list[str]] = {}  # for a stacked column, the name that each cell stood under
        self._column_habits: dict[int, set[str]] = {}

    def find(self, name: str) -> int:
        """The position of a column. "date+time" names a date and a clock time together."""
        found = one(name, self.names, self._places)
        if not found:
            parts = sorted(several(name, self.names, self._places), key=self._kind)
            if [self._kind(k) for k in parts] != ["clock", "date"]:
                raise unknown("column", name, self.names)
            return self._joined(name, *parts)
        if len(found) > 1:
            places = " and ".join(f"{self._places[k]} ({self.names[k]!r})" for k in found)
            raise InputError(f"In {self.title}, {name!r} could be column {places}. Give its number, or rename it.")
        return found[0]

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse, in one message, each of `names` that is no column or could be several."""
        messages = []
        for name in dict.fromkeys(names):
            try:
                self.find(name)
            except InputError as error:
                messages.append(str(error))
        if messages:
            raise InputError("\n".join(messages))

    def _joined(self, name: str, clock: int, date: int) -> int:
        """Add a column of each date with its clock time."""
        clocks = self.labels(clock)
        cells = [
            "" if parse.is_missing(day) or parse.is_missing(time) else f"{from_compact(day) or day} {time}"
            for day, time in zip(self.labels(date), clocks)
        ]
        self.names, self.columns = [*self.names, name], [*self.columns, cells]
        return len(self.names) - 1

    def stacked(self, names: Sequence[str]) -> "Table":
        """The table with replicates that stand side by side put below one another, and numbered in "replicate".

        Each of `names` that means several columns, such as "rep1,rep2", "rep1:rep3" or "rep*", becomes one column.
        Any other of them is not repeated, so that no measurement counts twice.
        """
        groups = {name: found for name in names if (found := several(name, self.names, self._places))}
        if not groups:
            return self
        if summed := next((name for name in groups if "+" in name and "," not in name), None):
            raise InputError(f"Columns cannot be added up, as in {summed!r}. List replicates with commas between them.")
        count, gaps = max(map(len, groups.values())), [""] * len(self.rows)
        once = {k for name in names for k in one(name, self.names, self._places)}
        columns = [cells + gaps * (count - 1) if k in once else cells * count for k, cells in enumerate(self.columns)]
        table = Table(
            self.title,
            Body(list(self.names), self._places, self.rows * count, columns, self._units),
            self.decimal,
            self.dates,
        )
        for name, group in groups.items():
            table._origins[len(columns)] = [self.names[k] for k in group for _ in self.rows]
            table.names.append(name)
            columns.append([cell for k in group for cell in self.columns[k]] + gaps * (count - len(group)))
        if "replicate" not in self.names:
            table.names.append("replicate")
            columns.append([str(k + 1) for k in range(count) for _ in self.rows])
        return table

    def fault(self, position: int, column: int, cause: str) -> CellError:
        origins = self._origins.get(column, [])
        name = origins[position] if position < len(origins) else self.names[column]
        return self._faults.error(f"row {self.rows[position]}, column {name!r}", cause, (position, column))

    def report(self, position: int, column: int, cause: str) -> None:
        """Raise a fault: at once, or together with all others at the end of a block of `gathering`."""
        self._faults.report(self.fault(position, column, cause))

    def labels(self, column: int) -> np.ndarray:
        known = {cell: as_label(cell) for cell in set(self.columns[column])}
        return np.array([known[cell] for cell in self.columns[column]], object)

    def numbers(self, column: int, among: np.ndarray, strict: bool = False) -> np.ndarray:
        """The numbers at the positions `among`, which may repeat. If `strict`, 9999 far above the rest is a fault."""
        distinct, place = np.unique(among, return_inverse=True)
        with self._located(column) as report:
            return self._numbers(column, self._cells(column, distinct), report, strict)[place]

    def censored(self, column: int, among: np.ndarray, limit: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The numbers at the positions `among`, and the side of each: -1 for <0.01, 1 for >95, and otherwise 0.

        A word such as <LOD stands for a value below `limit`. A number in merged cells was measured once.
        """
        cells, sides = self._cells(column, among), np.zeros(len(self.rows), np.int8)
        with self._located(column) as report:
            for i, cell in cells.items():
                if isinstance(cell, parse.MergedNumber):
                    cells[i] = ""
                elif bound := _BOUND.fullmatch(str(cell)):
                    cells[i], sides[i] = bound[2], -1 if bound[1] else 1
                elif _UNDETECTED.fullmatch(str(cell)):
                    if limit is None:
                        self.report(i, column, f"{cell!r} names no detection limit. Give it with limit (--limit)")
                    cells[i], sides[i] = "" if limit is None else limit, -1
            return self._numbers(column, cells, report), sides[among]

    def times(self, column: int, among: np.ndarray, unit: str | None = None) -> np.ndarray:
        """Numbers, dates as datetime64, or clock times as timedelta64. `unit` is that of the model, if known."""
        cells, kind = self._cells(column, among), self._kind(column)
        with self._located(column) as report:
            if kind == "number":
                numbers = self._numbers(column, cells, report)
                self._warn_of_other_unit(column, unit, numbers)
                return numbers
            times = to_clocks(cells, report) if kind == "clock" else self._dates(column, cells, report)
        self._warn_of_other_half(column, kind, times)
        return times

    def earliest(self, column: int) -> np.datetime64:
        """The first date in a column of dates, whichever rows are in use."""
        cells = {i: cell for i, cell in enumerate(self._in_full(column)) if is_date(cell)}
        with self._located(column) as report:
            return np.nanmin(to_dates(cells, self.dates, report))

    def _cells(self, column: int, among: np.ndarray) -> dict[int, Any]:
        cells = self.columns[column]
        return {i: cells[i] for i in among.tolist()}

    def _kind(self, column: int) -> str:
        """What most of a column holds: "date", "clock" or "number"."""
        given = [cell for cell in self.columns[column] if not parse.is_missing(cell)]
        given = given[:: len(given) // _KIND_SAMPLE + 1]
        if 2 * sum(map(is_date, given)) > len(given) or (given and all(from_compact(as_label(c)) for c in given)):
            return "date"
        return "clock" if 2 * sum(map(is_clock, given)) > len(given) else "number"

    def _in_full(self, column: int) -> list[Any]:
        """A column of dates, with 20240331 written out."""
        cells = self.columns[column]
        first = next(cell for cell in cells if not parse.is_missing(cell))
        return [from_compact(as_label(cell)) or cell for cell in cells] if from_compact(as_label(first)) else cells

    def _dates(self, column: int, among: Iterable[int], report: parse.Report) -> np.ndarray:
        cells = self._in_full(column)
        return to_dates({i: cells[i] for i in among}, self.dates, report, cells)

    def _warn_of_other_unit(self, column: int, unit: str | None, numbers: np.ndarray) -> None:
        serial = ((numbers > _SERIAL_DAYS[0]) & (numbers < _SERIAL_DAYS[1])).all()
        if unit is not None and serial and "date" in plain_name(self.names[column]):
            warn(
                f"{self.title}: the column {self.names[column]!r} looks like a spreadsheet's numbers for dates, but "
                "they are used as they stand. Format the column as dates, and save it again."
            )
        below = dict(enumerate(self._units, 1)).get(self._places[column], "") if column < len(self._places) else ""
        stated, wanted = unit_in_header(self.names[column]) or known_unit(below.strip("()[]")), known_unit(unit or "")
        if stated and wanted and stated != wanted:
            warn(
                f"{self.title}: the column {self.names[column]!r} is in {stated}s, but the model's time is in "
                f"{wanted}s. The numbers are used as they stand; convert them, or change the model's time_unit."
            )

    def _warn_of_other_half(self, column: int, kind: str, times: np.ndarray) -> None:
        """A date without the clock time beside it, or the reverse, puts rows at the wrong times."""
        given, day = times[~np.isnat(times)], np.timedelta64(1, "D")
        if not given.size or ((given >= day) if kind == "clock" else given != given.astype("datetime64[D]")).any():
            return
        for other in {max(column - 1, 0), min(column + 1, len(self.names) - 1)}:
            if {kind, self._kind(other)} == {"clock", "date"} and len(set(self.labels(other)) - {""}) > 1:
                pair = "+".join(self.names[k] for k in sorted((column, other)))
                warn(f"{self.title}: the times leave out the column {self.names[other]!r}. To use it, name {pair!r}.")
                return
        if kind == "clock" and ((np.diff(given) < np.timedelta64(-12, "h")) & (given[1:] < given[0])).any():
            warn(f"{self.title}: the column {self.names[column]!r} seems to pass midnight. Write 25:00, or add dates.")

    def typed(self, column: int) -> Any:
        """A column as numbers or dates if all of it can be read so, and as text if not."""
        cells = dict(enumerate(self.columns[column]))
        given = [cell for cell in cells.values() if not parse.is_missing(cell)]
        try:
            if given and is_date(given[0]):
                return to_dates(cells, self.dates, parse.refuse)
            return self._numbers(column, cells, parse.refuse)
        except parse.Unreadable as problem:
            fault = self.fault(problem.row, column, problem.cause)
            mostly_values = 2 * sum(map(is_value, given)) > len(given)
            if problem.ambiguous and all(map(is_value, given)):
                raise fault from None
            named_tanks = all(re.fullmatch(r"\d{1,3}|[^\W\d]\w*", as_label(cell)) for cell in given)
            if mostly_values and not named_tanks and not all(map(is_clock, given)):
                warnings.warn(f"{fault} The column is kept as text.", StoichWarning, stacklevel=3)
            return [label or None for label in self.labels(column)]

    def _numbers(self, column: int, cells: dict[int, Any], report: parse.Report, strict: bool = False) -> np.ndarray:
        values = parse.to_numbers(cells, lambda text: self.decimal or self._decimal_mark(column, text), report)
        if (coded := parse.gap_codes(values)).any():  # a high one, which unlike -9999 may well be a value
            position, cause = list(cells)[coded.argmax()], parse.looks_like_a_gap(values[coded][0])
            if strict:
                self.report(position, column, f"{cause}. If it is not, set missing = []")
            else:
                warn(f"{self.fault(position, column, cause)} It is taken for a value.")
        return values

    def _decimal_mark(self, column: int, text: str) -> str | None:
        own = self._habits(column)
        if mark := parse.decimal_mark(text, own):
            return mark
        return parse.decimal_mark(text, set().union(*map(self._habits, range(len(self.columns)))), own)

    def _habits(self, column: int) -> set[str]:
        if column not in self._column_habits:
            texts = (cell.lstrip("<>=≤≥ ") for cell in self.columns[column] if isinstance(cell, str))
            self._column_habits[column] = parse.habits(texts)
        return self._column_habits[column]

    @contextmanager
    def _located(self, column: int) -> Iterator[parse.Report]:
        """Gather the faults of a column. One that is raised, and not reported, ends the reading."""
        with self.gathering():
            try:
                yield lambda problem: self.report(problem.row, column, problem.cause)
            except parse.Unreadable as problem:
                raise self.fault(problem.row, column, problem.cause) from None


def open_table(source: Any, wanted: Sequence[str], options: dict[str, Any], as_cases: bool = False) -> Table:
    """The table in a file or a DataFrame. In a workbook it is the one sheet that has the `wanted` columns.

    A row with no value is taken for a note and left out, unless the rows are read `as_cases` and it spans the table.
    """
    decimal, dates, missing, how = _checked(options)
    if isinstance(source, pd.DataFrame):
        if source.size > MAX_CELLS:
            raise InputError(f"The table has more than {MAX_CELLS:,} cells. Keep only the rows and columns to fit.")
        indexed = [name for name in source.index.names if name not in (None, "row", *source.columns)]
        frame = source.reset_index(indexed) if indexed else source
        title, names = "The table", [str(parse.tidy(name)) for name in frame.columns]
        columns = [[parse.tidy(cell) for cell in column] for _, column in frame.items()]
        body = Body(names, list(range(1, len(names) + 1)), list(frame.index), columns)
    elif isinstance(source, str | os.PathLike):
        sheets = read_sheets(Path(source).expanduser(), **how)
        fitting = [name for name, sheet in sheets.items() if _has_all(wanted, sheet.header)]
        if len(fitting or sheets) > 1:
            raise InputError(f"'{source}' has tables on the sheets {', '.join(sheets)}. Choose with sheet (--sheet).")
        name = (fitting or list(sheets))[0]
        title = f"'{source}'" + (f", sheet {name!r}" if name else "")
        body = named_columns(title, sheets[name], as_cases, how["header"] is not None)
    else:
        raise InputError(f"The data must be a file's path or a pandas DataFrame, but is {type(source).__name__}.")
    if missing:
        gaps = {cell for cell in set().union(*body.columns) if _spelling(cell) in missing}
        body = body._replace(columns=[["" if cell in gaps else cell for cell in column] for column in body.columns])
    return Table(title, body, decimal, dates)


def _spelling(cell: Any) -> str | float:
    """What the option `missing` compares, so that -9999 also finds -9999.000."""
    label = as_label(cell).casefold()
    return parse.readings(label).get(".", label)


def _has_all(wanted: Sequence[str], names: Sequence[str]) -> bool:
    numbers = range(1, len(names) + 1)
    return all(one(name, names, numbers) or several(name, names, numbers) for name in wanted)


def _checked(options: dict[str, Any]) -> tuple[Any, Any, set[str | float], dict[str, Any]]:
    known = ("sheet", "header", "separator", "encoding", "decimal", "dates", "missing")
    for name, value in options.items():
        if name not in known:
            raise unknown("option for reading", name, known)
        if name not in ("header", "missing") and not isinstance(value, str | None):
            raise InputError(f"{name} must be text, but is {value!r}.")
    how = {name: options.get(name) for name in known}
    decimal, dates, missing = how.pop("decimal"), how.pop("dates"), how.pop("missing")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', but is {decimal!r}.")
    if dates not in (None, *ORDERS):
        raise unknown("order of dates", dates, ORDERS)
    if how["header"] is not None:
        how["header"] = whole("header", how["header"], 0, MAX_CELLS)
    mark = how["separator"] = "\t" if how["separator"] in ("tab", "\\t") else how["separator"]
    if mark is not None and (len(mark) != 1 or mark in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', or 'tab', but is {mark!r}.")
    spellings = missing if isinstance(missing, list | tuple | set) else [missing]
    return decimal, dates, {_spelling(parse.tidy(word)) for word in spellings} - {""}, how
