"""Names of columns and labels in cells, matched as their typists meant them."""

import fnmatch
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from stoichjax.tables.columns import BLANK


def plain_name(name: object) -> str:
    """A name without what varies between typists: case, spacing, underscores and the form of its letters."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands among `names`: exactly, or loosely, or without units."""
    wanted = plain_name(name)
    return (
        [k for k, other in enumerate(names) if other == name]
        or [k for k, other in enumerate(names) if plain_name(other) == wanted]
        or [k for k, other in enumerate(names) if plain_name(re.sub(r"[(\[].*[)\]]$", "", other)) == wanted]
    )


def unnamed(number: int) -> str:
    """What a column with no name is called, by its number in the file."""
    return f"column {number}"


def one(name: str, names: Sequence[str], numbers: Sequence[int]) -> list[int]:
    """The columns that `name` could mean. Failing a name, "column 2", V2 and 2 mean that of `numbers`, the file's own.

    Where some columns are called 1 and 2, or V1 and V2, only the first of these forms counts columns.
    """
    if found := matches(name, names):
        return found
    match = re.fullmatch(r"(column|v|)([0-9]{1,7})", plain_name(name))
    if not match or (match[1] != "column" and any(re.fullmatch(rf"{match[1]}\d+", plain_name(n)) for n in names)):
        return []
    return [k for k, number in enumerate(numbers) if number == int(match[2])]


def several(name: str, names: Sequence[str], numbers: Sequence[int]) -> list[int]:
    """The columns that "a,b,c", "a+b", "a:c" or "rep*" names; none if `name` is itself a column or a part is not.

    A range from one name to another leaves out the columns between them that have none.
    """
    if one(name, names, numbers):
        return []
    if "*" in name:
        return [k for k, other in enumerate(names) if fnmatch.fnmatch(plain_name(other), plain_name(name))]
    for mark in ",+:":
        parts = [part.strip() for part in name.split(mark)]
        candidates = [one(part, names, numbers) for part in parts]
        if all(len(each) == 1 for each in candidates):
            found = [each[0] for each in candidates]
            if mark != ":":
                return list(dict.fromkeys(found))
            nameless = {k for k, number in enumerate(numbers) if names[k] == unnamed(number)}
            by_name = all(matches(part, names) for part in parts) and nameless.isdisjoint(found)
            return [k for k in range(min(found), max(found) + 1) if not (by_name and k in nameless)]
    return []


def as_label(cell: Any) -> str:
    """A cell as the name of a series or a treatment. 2, 2.0 and "2,0" are one label."""
    if isinstance(cell, str):
        text = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", cell)
        return "" if text.casefold() in BLANK else re.sub(r"^(-?\d+)\.00?$", r"\1", text)
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")
