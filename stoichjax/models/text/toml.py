"""TOML files as editors save them: those of models, and those of fits."""

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from stoichjax.errors import InputError, StoichWarning
from stoichjax.files import marked_encoding, note_input, plain_lines

_MAX_DEPTH = 32  # of lists and tables in one another
_TOO_DEEP = "Its lists or tables are nested too deep."
# The parser's time and memory grow as the square of the parts of a key such as a.b.c.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MAX_DEPTH}}}""")


def read_text(path: Path, most: int, if_larger: str) -> str:
    """The text of a file of up to `most` bytes, with plain line ends. `if_larger` says what to do about a larger."""
    note_input(path)
    try:
        with path.expanduser().open("rb") as file:
            raw = file.read(most + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read it: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(raw) > most:
        raise InputError(f"It is larger than {most // 1000:,} kB. {if_larger}")
    encoding = marked_encoding(raw) or "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8" or 0 in raw:
            raise InputError("It is not text. Save it as plain text in UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
        message = f"'{path}' is not UTF-8, so it was read as Windows-1252. If letters look wrong, save it as UTF-8."
        warnings.warn(message, StoichWarning, stacklevel=4)
    # Text pasted from a web page has no-break spaces, which TOML does not count as spaces.
    return plain_lines(text).replace("\xa0", " ")


def parse_toml(text: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        lines, place = text.split("\n"), re.search(r"at line (\d+)", str(error))
        line = (lines[int(place[1]) - 1] if place else lines[-1]).strip()
        raise InputError(
            f"It is not valid TOML: {error}, in {line[:80]!r}. Give each name once, write decimals as in 0.5, and "
            'put formulas, and names with letters outside A-Z, in straight quotes (").'
        ) from None
    level: list[Any] = [document]
    for _ in range(_MAX_DEPTH):
        items = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        level = [item for item in items if isinstance(item, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return document
