"""From a file's bytes to rows of cells under a header: encodings, separators, workbooks, titles and comments."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from itertools import takewhile
from pathlib import Path

from stoichjax.errors import InputError, unknown
from stoichjax.files import marked_encoding, note_input, plain_lines
from stoichjax.tables import headers
from stoichjax.tables.columns import MergedNumber, tidy
from stoichjax.tables.dates import is_clock, is_date, is_value
from stoichjax.tables.headers import COMMENT, TOP, WORD_AND_UNIT, Rows, Sheet, is_comment, is_note

MAX_BYTES, MAX_CELLS = 20_000_000, 2_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma or a space may also stand inside a cell, so they come last
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")


def read_sheets(
    path: Path, sheet: str | None, encoding: str | None, separator: str | None, header: int | None
) -> dict[str, Sheet]:
    """Each table in a file, by the name of its sheet. A text file has one, with no name."""
    note_input(path)
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"'{path}' is larger than {MAX_BYTES // 10**6} MB. Keep only the rows and columns to fit.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"'{path}' is an old or locked Excel file. Save it as .xlsx or .csv.")
    if raw.startswith(b"PK\x03\x04"):
        found = _tables_in(_workbook(path, raw, sheet), header)
    else:
        text, guess = _decode(path, raw, encoding)
        table = _split(path, text, separator, header)
        found = {"": table._replace(guessed_encoding=guess)} if table else {}
    if not found:
        raise InputError(
            f"Found no table in '{path}'. It needs rows of numbers, best under a row of column names. "
            "If it has them, set header (--header) to that row's number, or set separator (--separator)."
        )
    return found


def _decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and its encoding if that is a guess."""
    encoding = encoding or marked_encoding(raw)
    guess = None
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or mac-roman.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"'{path}' is not {encoding} text. Set another encoding (--encoding).") from None
        guess = "cp1252" if b"\n" in raw else "mac-roman"  # only old Macs end lines with CR alone
        text = raw.decode(guess, errors="replace")
    if "\0" in text and re.search("[\x01-\x08]", text):
        raise InputError(f"'{path}' is not text or an .xlsx workbook. Save the table as .csv or .xlsx.")
    return plain_lines(text).replace("\0", " "), guess  # loggers pad their files with zero bytes


def _tables_in(pages: dict[str, Rows], header: int | None) -> dict[str, Sheet]:
    """The tables of a workbook. A bare list counts only if no sheet has a table with names."""
    pages = {name: headers.with_number_sign(rows, None) for name, rows in pages.items()}
    tables = {name: headers.under_header(rows, header) or headers.under_comment(rows) for name, rows in pages.items()}
    if not any(tables.values()) or header == 0:
        tables = {
            name: headers.one_column(rows, header) or (None if header else headers.without_header(rows, ()))
            for name, rows in pages.items()
        }
    return {name: table for name, table in tables.items() if table}


def _split(path: Path, text: str, separator: str | None, header: int | None) -> Sheet | None:
    """The table in a text. Layouts are tried from the most to the least explicit, each with every separator."""
    lines = text.split("\n")
    marks = [mark for mark in ([separator] if separator else _SEPARATORS) if mark in text or mark == " "]
    top = lines[: TOP + (header or 0)]

    def splits(mark: str, part: list[str]) -> Iterator[Rows]:
        found = _alignments(path, part) if mark == " " else [_delimited(path, part, mark, part is lines)]
        return (headers.with_number_sign(rows, mark) for rows in found)

    def first(layout: Callable[[Rows, str], Sheet | None]) -> Sheet | None:
        for mark in marks:
            if any(layout(rows, mark) for rows in splits(mark, top)):  # the top rules out most separators cheaply
                for rows in splits(mark, lines):
                    if table := layout(rows, mark):
                        return table
        return None

    def named(rows: Rows, mark: str) -> Sheet | None:
        last = next((number for number in reversed(rows) if not is_note(rows[number])), 1)
        table = headers.with_row_names(rows, lines[last - 1].lstrip().startswith('"'), mark == ",")
        if not table or (header is not None and header >= min(table.rows)):
            table = headers.under_header(rows, header) or (None if header else headers.under_comment(rows))
        return table if table and (mark != " " or _ragged_row(table) is None) else None

    if header != 0:
        if table := first(named):
            return table
        whole_lines = {number: [tidy(line.strip().strip(';,|"'))] for number, line in enumerate(lines, 1)}
        if table := headers.one_column(whole_lines, header):
            return table
        if " " in marks:
            _refuse_ragged(path, headers.under_header(next(_alignments(path, lines)), header))
    comments = list(takewhile(lambda line: COMMENT.match(line) or not line.strip(), top))[::-1]
    return None if header else first(lambda rows, _: headers.without_header(rows, comments))


def _delimited(path: Path, lines: list[str], mark: str, strict: bool) -> Rows:
    # A lone quotation mark in a comment must not swallow the rows below it.
    safe = ((line.replace('"', "") if COMMENT.match(line) and line.count('"') % 2 else line) + "\n" for line in lines)
    reader = csv.reader(safe, delimiter=mark, skipinitialspace=True)
    rows: Rows = {}
    number, size = 1, 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > number or number == len(lines)
            if (
                strict
                and spans_lines
                and any(cell.count("\n") and cell.count(mark) > cell.count(" ") for cell in cells)
            ):
                raise csv.Error
            rows[number] = [tidy(cell) for cell in cells]
            number, size = reader.line_num + 1, _counted(path, size + len(cells))
    except csv.Error:
        raise InputError(f"'{path}', row {number}: a quotation mark opens and does not close. Remove it.") from None
    return rows


def _ragged_row(table: Sheet) -> int | None:
    """Where spaces set columns apart, a gap shifts cells, so every row must be full."""
    return next((n for n, cells in table.rows.items() if len(cells) != len(table.header) and not is_note(cells)), None)


def _refuse_ragged(path: Path, table: Sheet | None) -> None:
    if table and (number := _ragged_row(table)):
        raise InputError(
            f"'{path}', row {number}: {len(table.rows[number])} cells stand under the {len(table.header)} columns "
            f"{', '.join(table.header)}. Write NA in each gap, or save the table as CSV."
        )


def _alignments(path: Path, lines: list[str]) -> Iterator[Rows]:
    """The ways to split rows at spaces: at every one, at wide ones only, or so that what belongs together stays so."""
    _counted(path, sum(len(line.split()) for line in lines))
    words = {i: [tidy(w.strip('"')) for w in re.findall(r'"[^"]*"|\S+', line)] for i, line in enumerate(lines, 1)}
    yield words
    yield {i: [tidy(cell) for cell in re.split(r"\s{2,}|\t", line.strip())] for i, line in enumerate(lines, 1)}
    with_units = {
        i: [tidy(word.strip('"')) for word in WORD_AND_UNIT.findall(lines[i - 1])] if is_note(cells) else cells
        for i, cells in words.items()
    }
    yield with_units
    yield {i: _dates_with_clocks(cells) for i, cells in with_units.items()}
    yield from _at_gutters(lines, words)


def _dates_with_clocks(cells: list[str]) -> list[str]:
    joined: list[str] = []
    for cell in cells:
        if joined and is_clock(cell) and is_date(joined[-1]):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _at_gutters(lines: list[str], words: Rows) -> Iterator[Rows]:
    """Rows split at the gutters that run down the whole table, unless that leaves two values in one cell."""
    kept = [i for i, cells in words.items() if cells and not is_comment(cells)]
    start = next((k for k, i in enumerate(kept) if 2 * sum(map(is_value, words[i])) >= len(words[i])), 0)
    body = {i: lines[i - 1].expandtabs() for i in kept[max(start - 1, 0) :]}
    inked = {k for line in body.values() for k, letter in enumerate(line) if letter != " "}
    ink = "".join("x" if k in inked else " " for k in range(max(inked, default=0) + 1))
    for match in re.finditer("x+", ink):  # a word with nothing below it is part of the name next to it
        a, b = match.span()
        if not any(line[a:b].strip() for line in list(body.values())[1:]):
            gap = a - 1 if a > 1 and ink[a - 2] == "x" else b
            ink = ink[:gap] + "x" + ink[gap + 1 :] if ink[gap + 1 : gap + 2] == "x" else ink
    spans = [match.span() for match in re.finditer("x+", ink)]
    rows = {i: [tidy(line[a:b]) for a, b in spans] for i, line in body.items()}
    if not any(" " in cell and all(map(is_value, cell.split())) for cells in rows.values() for cell in cells):
        yield rows


def _workbook(path: Path, raw: bytes, sheet: str | None) -> dict[str, Rows]:
    import openpyxl

    found: dict[str, Rows] = {}
    merged: dict[str, list[tuple[int, int, int, int]]] = {}
    size = 0
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > 10 * MAX_BYTES:
            raise InputError(f"'{path}' unpacks to more than {MAX_BYTES // 10**5} MB. Keep only the sheet to fit.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            saved, typed = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=d) for d in (True, False))
            names = [page.title for page in saved.worksheets]
            chosen = [name for name in names if sheet is None or name.strip().casefold() == sheet.strip().casefold()]
            if not chosen:
                raise unknown("sheet", sheet, names)
            for name in chosen:
                found[name] = {}
                for book in (saved, typed):
                    book[name].reset_dimensions()  # some programs write a wrong size
                for number, (cells, formulas) in enumerate(zip(saved[name].rows, typed[name].values), 1):
                    size = _counted(path, size + len(cells))
                    # A formula that was never calculated stays as its text, so that it is not taken for a gap.
                    values = (f if c.value is None and c.data_type == "n" else c.value for c, f in zip(cells, formulas))
                    found[name][number] = [tidy(value) for value in values]
                with saved[name]._get_source() as source:  # openpyxl lists merged cells only if it loads every cell
                    merged[name] = [openpyxl.utils.range_boundaries(r.decode()) for r in _MERGED.findall(source.read())]
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise InputError(f"'{path}' is damaged or is not an .xlsx workbook. Save it again as .xlsx or .csv.") from None
    for name, rows in found.items():
        width = max(map(len, rows.values()), default=0)
        used = [row for row in rows.values() if any(cell != "" for cell in row)]
        size = _counted(path, size + sum(width - len(row) for row in used))
        for row in used:
            row += [""] * (width - len(row))
        _fill_merged(path, rows, merged[name])
    return found


def _fill_merged(path: Path, rows: Rows, ranges: list[tuple[int, int, int, int]]) -> None:
    """Give merged cells the value of the first, in each row that has anything else. So a title stays one cell."""
    filled, size = {number: len(cells) - cells.count("") for number, cells in rows.items()}, 0
    for left, top, right, bottom in ranges:
        if (value := next(iter(rows.get(top, [])[left - 1 : left]), "")) == "":
            continue
        copy = MergedNumber(value) if isinstance(value, int | float) else value
        right, bottom = min(right, len(rows[top])), min(bottom, len(rows))
        size = _counted(path, size + (right - left + 1) * (bottom - top + 1))
        for number in range(top, bottom + 1):
            if filled[number] > (number == top):
                rows[number][left - 1 : right] = [copy] * (right - left + 1)
        rows[top][left - 1] = value


def _counted(path: Path, cells: int) -> int:
    if cells > MAX_CELLS:
        raise InputError(f"'{path}' has more than {MAX_CELLS:,} cells. Keep only the rows and columns to fit.")
    return cells
