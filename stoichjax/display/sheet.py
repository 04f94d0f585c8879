"""A short summary with tables, as plain text for `print` and as HTML for a notebook."""

import html
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from stoichjax.display import typeset

_Class = TypeVar("_Class", bound=type)

MOST_ROWS, MOST_COLUMNS = 30, 12  # a longer table loses its middle
_LONGEST_CELL = 160  # characters
_MOST_LISTED = 6
_GAP = "…"


class Math(NamedTuple):
    """A cell that a notebook typesets. Its MathML holds no text of a user's that has not been escaped."""

    text: str
    mathml: str


class Table(NamedTuple):
    """`cell` is applied only to the rows that are shown, so it may be costly. An empty header is not shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    cell: Callable[[Any], Any] = lambda value: value


class Sheet(NamedTuple):
    """A title, and then lines of text and tables."""

    title: str
    parts: Sequence[str | Table] = ()

    def text(self) -> str:
        blocks, after_table = [_line(self.title)], False
        for part in filter(_has_content, self.parts):
            is_table = isinstance(part, Table)
            blocks += [""] * (is_table or after_table) + (_aligned(part) if isinstance(part, Table) else [_line(part)])
            after_table = is_table
        return "\n".join(blocks)

    def html(self) -> str:
        parts = (
            _html_table(part) if isinstance(part, Table) else f'<p style="margin: 0.3em 0">{escaped(part)}</p>'
            for part in filter(_has_content, self.parts)
        )
        title = f'<p style="margin: 0.3em 0"><b>{escaped(self.title)}</b></p>'
        return f'<div class="stoichjax tex2jax_ignore mathjax_ignore">{title}{"".join(parts)}</div>'


def shown(sheet_of: Callable[[Any], Sheet], text: str | None = "__repr__") -> Callable[[_Class], _Class]:
    """A class decorator, by which `print` and a notebook show an instance as `sheet_of` sums it up.

    `text` is the method that gives the plain form: "__str__" to keep a brief `repr`, or None if the class has its own.
    """
    methods: dict[str, Callable[..., Any]] = {"_repr_html_": lambda self: sheet_of(self).html()}
    if text is not None:
        methods[text] = lambda self: sheet_of(self).text()
        methods["_repr_pretty_"] = lambda self, printer, is_cycle: printer.text(str(self))

    def decorate(cls: _Class) -> _Class:
        for name, method in methods.items():
            setattr(cls, name, method)
        return cls

    return decorate


def escaped(text: object) -> str:
    """As HTML. A mark that could open TeX gets an element of its own, across which MathJax does not read."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(_line(text)))


def plain(value: Any) -> str:
    """A cell as text, with six digits of a number. What has no value is blank."""
    if isinstance(value, Math):
        value = value.text
    elif isinstance(value, numbers.Complex) and not isinstance(value, numbers.Integral):
        z = complex(value)
        return "" if z != z else f"{z.real + 0.0:.6g}" + (f"{z.imag:+.6g}i" if z.imag else "")
    text = "" if value is None else _line(value)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + _GAP


def first_few(values: Sequence[Any]) -> str:
    """The first few values, on one line."""
    rest = [f"and {len(values) - _MOST_LISTED:,} more"] * (len(values) > _MOST_LISTED)
    return ", ".join([*map(plain, values[:_MOST_LISTED]), *rest])


def _line(text: object) -> str:
    """With no control characters, which a terminal would obey."""
    return re.sub(r"[\x80-\x9f]", " ", typeset.literal(text, math=False))


def _has_content(part: str | Table) -> bool:
    return len(part.rows if isinstance(part, Table) else part) > 0


def _shortened(table: Table) -> tuple[list[list[Any]], list[bool], str]:
    """The header and the rows that are shown, whether each column holds numbers, and what was left out."""
    rows, width = list(table.rows), len(table.rows[0])
    sizes = {"rows": (len(rows), MOST_ROWS), "columns": (width, MOST_COLUMNS)}
    left_out = " and ".join(
        f"{size - most:,} of {size:,} {word}" for word, (size, most) in sizes.items() if size > most
    )
    cells = [
        [_GAP] * min(width, MOST_COLUMNS + 1) if row is _GAP else _ends(list(map(table.cell, row)), MOST_COLUMNS)
        for row in _ends(rows, MOST_ROWS)
    ]
    header = _ends(list(table.header) or [""] * width, MOST_COLUMNS)
    columns = [column for column in zip(header, *cells) if any(map(plain, column[1:]))]
    numeric = [any(isinstance(cell, numbers.Number) for cell in column) for column in columns]
    return [list(row) for row in zip(*columns)], numeric, left_out and f"({left_out} are not shown)"


def _ends(items: list[Any], most: int) -> list[Any]:
    return items if len(items) <= most else [*items[: most - most // 3], _GAP, *items[-(most // 3) :]]


def _aligned(table: Table) -> list[str]:
    rows, numeric, left_out = _shortened(table)
    texts = [list(map(plain, row)) for row in rows[not table.header :]]
    widths = [max(map(len, column)) for column in zip(*texts)]
    lines = [
        "  ".join((text.rjust if right else text.ljust)(n) for text, n, right in zip(row, widths, numeric)).rstrip()
        for row in texts
    ]
    return lines + [left_out] * bool(left_out)


def _html_table(table: Table) -> str:
    rows, numeric, left_out = _shortened(table)

    def line(row: list[Any], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if right else "left"}; max-width: none">'
            f"{cell.mathml if isinstance(cell, Math) else escaped(plain(cell))}</{tag}>"
            for cell, right in zip(row, numeric)
        )
        return f"<tr{'' if table.header else ' style=background:none'}>{''.join(cells)}</tr>"

    head = f"<thead>{line(rows[0], 'th')}</thead>" if table.header and rows else ""
    body = "".join(line(row, "td") for row in rows[1:])
    note = f"<p>{left_out}</p>" if left_out else ""
    return f'<table style="margin: 0.6em 0; table-layout: auto">{head}<tbody>{body}</tbody></table>{note}'
