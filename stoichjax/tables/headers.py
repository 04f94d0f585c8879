"""Where the table stands among a file's rows of cells, and what its columns are called."""

import bisect
import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, islice, takewhile
from typing import Any, NamedTuple

from stoichjax.tables.columns import is_missing, tidy
from stoichjax.tables.dates import is_date, is_value
from stoichjax.tables.names import as_label, plain_name, unnamed

Rows = dict[int, list[Any]]  # by the number that an editor or a spreadsheet shows

TOP = 200  # the header is sought in this many rows
COMMENT = re.compile(r"#(?!\d|n/?[av]\b|[a-z/0]+!)|//|% ", re.I)  # #3 is a tank, and #N/A a gap
WORD_AND_UNIT = re.compile(r'"[^"]*"|(?:[^\s(\[]+\s*)?[(\[][^)\]]*[)\]]|\S+')  # as in: prey (ind/ml)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°].*|units?|-?|d|h|days?|hours?|weeks?|years?|[mµμuk]?[glm]|ind\.?", re.I)


class Sheet(NamedTuple):
    header: list[str]  # with "" for a column that has no name
    rows: Rows
    guessed_encoding: str | None = None
    caveat: str | None = None
    units: tuple[str, ...] = ()  # the row under the names, if it holds units


class _Name(str):
    """A cell that begins as a comment does, but names a column."""


def is_comment(cells: list[Any]) -> bool:
    return type(cells[0]) is str and bool(COMMENT.match(cells[0]))


def is_note(cells: list[Any]) -> bool:
    return not any(map(is_value, reversed(cells)))  # labels and dates, which are slower to tell, tend to come first


def _filled(cells: list[Any]) -> list[int]:
    return [k for k, cell in enumerate(cells) if cell != ""]


def _plain(rows: Rows) -> Rows:
    """Rows that are neither empty nor comments."""
    return {n: cells for n, cells in rows.items() if cells.count("") < len(cells) and not is_comment(cells)}


def with_number_sign(rows: Rows, separator: str | None) -> Rows:
    """The rows, in which a lone # before other names is no comment where it heads a column, as data loggers write it.

    A tab or a space may also follow the # of a comment. So the row below must then have a cell under the #, and
    between spaces those cells must count the rows.
    """
    signed = [n for n, cells in rows.items() if cells[:1] == ["#"] and len(_filled(cells)) > 1 and is_note(cells)]
    filled = [n for n, cells in rows.items() if _filled(cells)] if signed else []
    for number in signed:
        at = bisect.bisect(filled, number)
        below = [rows[n] for n in filled[at : at + 3] if not _is_units(rows[n])]
        if not below or is_comment(below[0]) or is_note(below[0]):
            continue
        is_wide = len(below[0]) >= len(rows[number])
        counts = all(cells[0] == str(k) for k, cells in enumerate(below[:2], 1))
        if separator not in (" ", "\t") or (is_wide and (counts or separator == "\t")):
            rows[number][0] = _Name("#")
    return rows


def under_header(rows: Rows, header: int | None) -> Sheet | None:
    """The table among `rows`, without titles, comments, empty rows, a row of units or repeats of the header."""
    plain = _plain(rows)
    is_sought, header = header is None, _find_header(plain) if header is None else header
    if not header or not _filled(rows.get(header, [])):
        return None
    names = _uncommented(rows[header])
    if len(names) < 2:
        return None
    body = {number: cells for number, cells in plain.items() if number > header}
    if is_comment(rows[header]):  # another table's names would stand in a comment too
        later = {n: _uncommented(cells) for n, cells in rows.items() if n > header and cells and is_comment(cells)}
        others = {n: cells for n, cells in later.items() if len(cells) == len(names) and cells[0] == names[0]}
        body = dict(sorted((body | {n: cells for n, cells in others.items() if is_note(cells)}).items()))
    joined = _with_upper_row(rows.get(header - 1, []), [str(name) for name in names])
    repeats = [names] if joined is None else [names, rows[header - 1]]
    if joined is None and body and (joined := _with_numbers_below(names, body[min(body)])):
        repeats.append(body[min(body)])
    body, units = _without_repeats(body, repeats)
    caveat = (_names_above(plain, header) or _values_above(plain, header)) if is_sought and joined is None else None
    return Sheet(joined or [str(name) for name in names], body, caveat=caveat, units=units) if body else None


def _with_numbers_below(names: list[Any], lower: list[Any]) -> list[str] | None:
    """Names that span replicates, which the row below numbers and in which the first column is empty: Algae 1."""
    labels: list[str] = list(accumulate(names, lambda last, name: name or last))
    runs = Counter[str]()
    for k in _filled(lower):
        if not 0 < k < len(labels) or labels.count(labels[k]) < 2 or as_label(lower[k]) != str(runs[labels[k]] + 1):
            return None
        runs[labels[k]] += 1
    if min(runs.values(), default=0) < 2:
        return None
    return [
        f"{label} {as_label(n)}" if n != "" else str(name)
        for label, name, n in zip(labels, names, [*lower, *[""] * len(names)])
    ]


def _names_above(rows: Rows, header: int) -> str | None:
    """The caveat for words right above the header that span it, if the header could be a row of units or formats."""
    first, cells = header, [str(cell) for cell in rows[header]]
    if len(set(cells)) == len(cells) and not any(re.fullmatch(r"\d.*|TS|\S*[/%°]\S*", cell) for cell in cells):
        return None
    while len(_filled(above := rows.get(first - 1, [""]))) >= len(_filled(rows[header])) and is_note(above):
        first -= 1
    if first == header:
        return None
    return (
        f"the names are taken from row {header}. If they stand above it, in row {first} or so, set header (--header)."
    )


def _values_above(rows: Rows, header: int) -> str | None:
    """The caveat for rows above the header that are no title, since they hold nothing but values."""
    for number in takewhile(lambda number: number < header, rows):
        if len(cells := [cell for cell in rows[number] if cell != ""]) > 1 and all(map(is_value, cells)):
            return f"the names are taken from row {header}, so values above it, as in row {number}, are left out."
    return None


def _uncommented(cells: list[Any]) -> list[Any]:
    return [*filter(None, [_without_lead(cells[0])]), *cells[1:]] if is_comment(cells) else cells


def _without_repeats(body: Rows, repeats: list[list[Any]]) -> tuple[Rows, tuple[str, ...]]:
    """The rows without any that repeats the header, and without the units under each header; and those units.

    A header with other units than the first begins another table, and stays.
    """

    def spelling(cells: list[Any]) -> dict[int, str]:
        return {k: plain_name(cells[k]) for k in _filled(cells)}

    spellings, kept, heading = [spelling(cells) for cells in repeats], Rows(), Rows()
    units: list[Any] = []
    for number, cells in body.items():
        if cells in repeats or (is_note(cells) and spelling(cells) in spellings):
            heading[number] = cells
            continue
        if not ((heading or not (kept or units)) and _is_units(cells)):
            kept[number] = cells
        elif units and cells != units:
            kept |= heading | {number: cells}
        else:
            units = cells
        heading = {}
    return kept, tuple(units)


def _with_upper_row(upper: list[Any], names: list[str]) -> list[str] | None:
    """Names that repeat, told apart by the row above them: Tank 1 Mean, Tank 2 Mean. None if that row does not do so.

    A label in that row holds for the columns up to the next one.
    """
    counts = Counter(filter(None, names))
    if len(_filled(upper)) < 2 or is_comment(upper) or max(counts.values(), default=0) < 2:
        return None
    joined, label = [], ""
    for name, above in zip(names, [*map(as_label, upper), *[""] * len(names)]):
        label = above or label
        joined.append(f"{label} {name}".strip() if counts[name] > 1 else name or above)
    return joined if max(Counter(filter(None, joined)).values()) == 1 else None


def under_comment(rows: Rows) -> Sheet | None:
    """A table whose names are its last comment, as numpy.savetxt and gnuplot write them."""
    plain = _plain(rows)
    first = min(plain, default=0)
    above = [number for number, cells in rows.items() if number < first and _filled(cells)]
    if not above:
        return None
    names = _uncommented(rows[above[-1]])
    if not names or (len(above) > 1 and _is_units(names)) or _find_header({above[-1]: names} | plain) != above[-1]:
        return None
    return under_header(rows, above[-1])


def _without_lead(comment: str) -> str:
    return re.sub(r"^[#/%\s]*((columns?|fields?|variables?)\s*[:=]\s*)?", "", comment, flags=re.I)


def with_row_names(rows: Rows, is_quoted: bool, commas: bool) -> Sheet | None:
    """A table as R's write.table saves it: each row starts with its name, over which the header has no cell.

    Args:
        is_quoted: Whether the last row's first cell stands in quotation marks.
        commas: Whether commas separate the cells, so that a decimal comma could explain the extra cell.
    """
    plain = _plain(rows)
    width = len(plain[max(plain)]) if plain else 0
    header = next((number for number in reversed(plain) if len(plain[number]) != width), None)
    if header is None or len(_filled(plain[header])) != width - 1 or any(map(is_value, plain[header][:1])):
        return None
    body = {number: cells for number, cells in plain.items() if number > header}
    names = [cells[0] for cells in body.values()]
    if is_note(body[min(body)][1:]) or len(set(names)) < len(names) or len(plain[header]) != width - 1:
        return None
    if not is_quoted and (
        commas or is_date(names[0]) or not is_note(plain[header]) or is_note([cells[-1] for cells in body.values()])
    ):
        return None
    caveat = "each row has one cell more than the header, so the first is taken for the row's name, as R does."
    is_sure = is_quoted or names == [str(k + 1) for k in range(len(names))]
    return Sheet([unnamed(1), *plain[header]], body, caveat=None if is_sure else caveat)


def one_column(rows: Rows, header: int | None) -> Sheet | None:
    """A name above a single column of values."""
    plain = _plain(rows)
    places = {k for cells in plain.values() for k in _filled(cells)}
    if len(places) != 1:
        return None
    column = {number: [cells[min(places)]] for number, cells in plain.items()}
    first = next((number for number, cells in column.items() if not is_note(cells)), 0)
    above = [number for number, (cell,) in column.items() if number < first and _is_name(cell)]
    if len(above) > 1 and re.fullmatch(r"[(\[].*[)\]]", column[above[-1]][0]):
        del column[above.pop()]
    header = max(above, default=0) if header is None else header
    body = {number: cells for number, cells in column.items() if number > header}
    given = [cell for (cell,) in body.values() if not is_missing(cell)]
    if header not in column or _is_unsplit(str(column[header][0])) or 2 * sum(map(is_value, given)) <= len(given):
        return None
    empty = [n for n in range(header + 1, max(body)) if n in rows and not _filled(rows[n])]
    if len(empty) < len(body) - 1:  # these are empty cells, unless the whole file is double-spaced
        body = dict(sorted((body | {number: [""] for number in empty}).items()))
    return Sheet([str(column[header][0])], body)


def _is_name(cell: str) -> bool:
    """Whether a text above a column of values could name it, and is not a gap or a value gone wrong."""
    return not is_missing(cell) and not re.fullmatch(r"[+-]?inf(inity)?|.*\d[.,]\d.*", cell, re.I)


def without_header(rows: Rows, comments: Iterable[str]) -> Sheet | None:
    """A table that starts with its values. The nearest of the `comments` above it that fits gives the names."""
    plain = _plain(rows)
    while plain and len(_filled(plain[min(plain)])) == 1 and is_note(plain[min(plain)]):
        del plain[min(plain)]  # a title
    top = list(islice(plain.values(), TOP))
    if not top or is_note(top[0]) or any(len(cells) != len(top[0]) for cells in top):
        return None
    if any(_is_unsplit(cell) for cells in top for cell in cells if not is_value(cell)):
        return None  # the separator is another
    width = max(_filled(cells)[-1] for cells in top) + 1
    names = next(filter(None, (_names_in(comment, width) for comment in comments)), None)
    caveat = "found no row of names, so the first row counts as values. If it has names, set header (--header)."
    is_sure = names or all(is_value(cell) or is_missing(cell) for cell in top[0])
    return Sheet(names or [unnamed(k + 1) for k in range(width)], plain, caveat=None if is_sure else caveat)


def _is_unsplit(text: str) -> bool:
    """Whether a cell is rather a row of values."""
    parts = re.split(r"[\s,;|]+", text)
    return len(parts) > 1 and 2 * sum(map(is_value, parts)) > len(parts)


def _names_in(comment: str, width: int) -> list[str] | None:
    text = _without_lead(comment)
    for parts in (*(text.split(mark) for mark in "\t;|,"), re.split(r"\s{2,}", text), WORD_AND_UNIT.findall(text)):
        names = [tidy(part).strip('"') for part in parts]
        if len(names) == width and all(re.match(r"[^\W\d]", name) for name in names):
            return names
    return None


def _is_units(cells: list[Any]) -> bool:
    return is_note(cells) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _find_header(rows: Rows) -> int | None:
    """The first row of names that spans the columns in use and has values right below it."""
    top = list(islice(rows.items(), TOP))
    data = [cells for _, cells in top if not is_note(cells)]
    use = Counter(k for cells in data for k, cell in enumerate(cells) if is_value(cell))
    needed = {k for k, count in use.items() if 3 * count > len(data)}
    # Later passes allow columns with no name, which the table then reports, and names that are numbers.
    for nameless, numbered in ((0, False), (len(needed) // 2, False), (0, True)):
        for i, (number, cells) in enumerate(top[:-1]):
            named = _filled(cells)
            too_few = len(named) < 2 and not (named == [1] and len(cells) == 2)  # the other may hold row names
            if too_few or len(needed - {0, *named}) > nameless or (i and _is_units(cells)):
                continue
            worded = any(k in needed and not is_value(cells[k]) and not is_missing(cells[k]) for k in named)
            if is_note(cells) or (numbered and i == 0 and worded):
                below = [row for _, row in top[i + 1 : i + 3] if not _is_units(row)]
                if below and not is_note(below[0]):
                    return number
    return None
