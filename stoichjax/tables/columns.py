"""What the cells of one column mean: numbers, or nothing. Whatever has two readings is refused."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

# In a column of labels only these are gaps, since "none" or "-" may well name a treatment.
BLANK = frozenset({"", "na", "n/a", "nan", "#n/a", "<na>", "null"})
MISSING = BLANK | {"none", "nil", "missing", "n.a.", "nat", "-", "--", "---", "–", "—", ".", "?", "\\n", "#na", "#nv"}
MISSING |= {"#div/0!", "#value!", "#num!", "#null!"}
# Loggers and archives write a gap as a run of nines: -99, -99.9, 999, 9999.99. But 99 and 99.9 are common values.
_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 8) for decimals in range(4)]
_GAP_CODES = [-code for code in _NINES] + [code for code in _NINES if code > 100]
_GAP_CODES += [-6999.0, -7777.0, -7999.0, -8888.0, -32767.0, -32768.0]  # of some loggers, and of 16-bit integers
_FAR_OUT = 2  # a code is more than this many times as far from zero as any value on its side

# Full-width forms, the true minus sign, and marks that take no room.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("−", "-", "\ufeff\u200b")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?", re.I
    )
    for mark, other in (".,", ",.")
}
_GROUPED_BY_DOT = r"[+-]?[1-9]\d{0,2}\.\d{3}$"
# The commonest numbers, which Python reads as they stand.
_ORDINARY = re.compile(rf"(?!{_GROUPED_BY_DOT})[+-]?\d+(\.\d*)?(?:e[+-]?\d+)?", re.I)


class Unreadable(Exception):
    """A cell that is not what its column needs. An `ambiguous` one has two readings."""

    def __init__(self, row: Any, cause: str, ambiguous: bool = False) -> None:
        self.row, self.cause, self.ambiguous = row, cause, ambiguous


Report = Callable[[Unreadable], None]  # it may raise the fault; if it does not, the cell counts as a gap


def refuse(problem: Unreadable) -> None:
    raise problem


class MergedNumber(float):
    """A number in a workbook's merged cells, in any but the first of them."""


def tidy(cell: Any) -> Any:
    """A cell as trimmed text, a number or a moment. Every kind of gap becomes the empty text."""
    if isinstance(cell, str):
        return " ".join((cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_PLAIN))).split())
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, pd.Period):
        return cell.start_time
    kept = numbers.Real | datetime.date | datetime.timedelta
    return cell if isinstance(cell, kept) and not isinstance(cell, bool) else str(cell)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_number(text: str) -> bool:
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def readings(text: str) -> dict[str, float]:
    """The number that `text` is, for each decimal mark under which it is one."""
    if match := _ORDINARY.fullmatch(text):
        return dict.fromkeys("." if match[1] else ".,", float(text))
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text.lower().replace("d", "e")).replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def habits(cells: Iterable[Any]) -> set[str]:
    """What the unmistakable numbers among `cells` show: "." or "," for decimals, and "grouped ." or "grouped ,"."""
    seen = set()
    for text in {cell for cell in cells if isinstance(cell, str)}:
        if len(found := readings(text)) == 1:
            (mark,) = found
            other = "," if mark == "." else "."
            seen |= {mark, f"grouped {other}"} if other in text else {mark}
    return seen


def to_numbers(cells: Mapping[Any, Any], mark_of: Callable[[str], str | None], report: Report) -> np.ndarray:
    """Cells, given by row, as floats with NaN for gaps. `mark_of` gives the decimal mark for a text such as 1,234."""
    known: dict[Any, float] = {}
    for row, cell in cells.items():
        if cell not in known:
            try:
                known[cell] = _number(row, cell, mark_of)
            except Unreadable as problem:
                report(problem)
    values, rows = np.array([known.get(cell, math.nan) for cell in cells.values()], float), list(cells)
    for k in np.flatnonzero(gap_codes(values) & (values < 0)):
        report(Unreadable(rows[k], looks_like_a_gap(values[k]), ambiguous=True))
        values[k] = math.nan
    return values


def gap_codes(values: np.ndarray) -> np.ndarray:
    """Which values are runs of nines or the like, far outside the range of the others."""
    coded = np.isin(values, _GAP_CODES)
    others = values[~coded & ~np.isnan(values)]
    low, high = others.min(initial=0), others.max() if others.size else np.inf
    return coded & ((values / _FAR_OUT < low) | (values / _FAR_OUT > max(high, 0)))


def looks_like_a_gap(code: float) -> str:
    return f"{code:.10g} looks like a code for a gap. If it is one, empty it, or list it in missing (--missing)"


def _number(row: Any, cell: Any, mark_of: Callable[[str], str | None]) -> float:
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str) and (found := readings(cell)):
        mark = next(iter(found)) if len(set(found.values())) == 1 else mark_of(cell)
        if mark is None:
            cause = f"{cell!r} could be {found['.']:g} or {found[',']:g}. Set decimal (--decimal) to '.' or ','"
            raise Unreadable(row, cause, ambiguous=True)
        value = found[mark]
    elif isinstance(cell, datetime.timedelta):
        value = cell / datetime.timedelta(days=1)
    elif isinstance(cell, numbers.Real):
        value = float(cell)
    else:
        raise Unreadable(row, f"{str(cell)[:40]!r} is not a number. Correct it, or list it in missing (--missing)")
    if math.isinf(value):
        raise Unreadable(row, f"{cell!r} is not a finite number. Correct it or leave it empty")
    return value


def decimal_mark(text: str, seen: set[str], column: set[str] | None = None) -> str | None:
    """The decimal mark for a number such as 1,234, by the habits of its column, or failing those of its table."""
    mark, other = ",." if "," in text else ".,"
    if f"grouped {mark}" in seen:
        return None if mark in seen else other
    if mark == ".":
        if column is None:
            return mark if mark in seen else None
        return mark if other not in seen or (mark in seen and other not in column) else None
    return mark if mark in seen and other not in seen else None
