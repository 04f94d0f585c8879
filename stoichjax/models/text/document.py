"""A model file as checked tables: its encoding, its TOML, and the type of each entry."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from stoichjax.errors import InputError, finite, unknown, whole
from stoichjax.models.indices import Index, declares, read_indices, split_key, variable
from stoichjax.models.inspect import MAX_STATES
from stoichjax.models.learned import with_networks
from stoichjax.models.text.expression import folded
from stoichjax.models.text.toml import parse_toml

FORMAT_VERSION = 1
MAX_BYTES, MAX_LINE, MAX_ENTRIES, MAX_NAME = 100_000, 2_000, 500, 40

_TEXTS = ("name", "description", "source", "time_unit")
_LISTS = ("signed", "watched", "domain")
_SETTINGS = (*_TEXTS, *_LISTS, "stiff", "forcing_period", "format_version")
# The keys of an entry in each table. The first is required, and may stand for the whole entry.
_TABLES = {
    "states": ("start", "units", "meaning", "label"),
    "parameters": ("value", "units", "meaning", "sign", "label"),
    "define": ("formula", "units", "meaning", "label", "limits"),
    "invariants": ("formula", "units", "label"),
    "equations": ("formula",),
    "noise": ("formula",),
}
_MOST_LIMITS, _NO_LIMITS = 32, ("min", "max", "mean", "limit")
_OF_TIME = ("events", "inputs")  # `timetables` reads these
_OF_INDICES = ("indices", "transport")
READING = ("sheet", "header", "separator", "decimal", "dates", "encoding", "missing")
_FROM_A_FILE = ("file", "column", *READING)  # in place of the first key, for an array


def read_document(text: str) -> dict[str, Any]:
    """The settings and tables in `text`. Every list and table is present, and every entry is in its long form."""
    document = with_networks(_toml(text))
    if whole("format_version", document.get("format_version", 1), 1, 10**6) > FORMAT_VERSION:
        raise InputError(f"It has format version {document['format_version']}. Upgrade stoichjax.")
    for key, value in document.items():
        if key not in (*_SETTINGS, *_TABLES, *_OF_TIME, *_OF_INDICES):
            raise unknown("key", key, (*_TABLES, *_OF_TIME, *_OF_INDICES, "learn", *_SETTINGS))
        if key in _TEXTS:
            _require(isinstance(value, str), key, "text in quotes", value)
        elif key in _LISTS:
            fits = isinstance(value, list) and all(isinstance(item, str) for item in value)
            _require(fits, key, 'a list of texts, such as ["x"]', value)
        elif key in (*_TABLES, *_OF_INDICES, "inputs"):
            _require(isinstance(value, dict), key, f"a table, headed [{key}]", value)
    _require(isinstance(document.get("stiff", False), bool), "stiff", "true or false", document.get("stiff"))
    if "forcing_period" in document:
        document["forcing_period"] = formula_text("forcing_period", document["forcing_period"])
    document = {"indices": {}, "transport": {}} | document
    indices = read_indices(document["indices"])
    for table in _TABLES:
        entries, limit = document.get(table, {}), MAX_STATES if table == "states" else MAX_ENTRIES
        if len(entries) > limit:
            raise InputError(f"[{table}] has {len(entries)} entries, but may have at most {limit}.")
        document[table] = {name: _entry(table, name, value, indices) for name, value in entries.items()}
    document = {"events": [], "inputs": {}} | document
    fits = isinstance(document["events"], list) and all(isinstance(event, dict) for event in document["events"])
    _require(fits, "events", "tables, each headed [[events]] with double brackets", document["events"])
    for name in document["inputs"]:
        _check_name("inputs", name, indices)
    for name in document["equations"]:
        if name in _SETTINGS and name not in document["states"]:
            raise _misplaced(name)
    if "forcing_period" in document["parameters"] | document["define"]:
        document.setdefault("forcing_period", "forcing_period")
    _check_distinct(document, indices)
    return {key: [] for key in _LISTS} | document


def _toml(text: str) -> dict[str, Any]:
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE:
            raise InputError(f'Line {number} has over {MAX_LINE:,} characters. Break it, between """ and """.')
    return parse_toml(text)


def _entry(table: str, name: str, value: Any, indices: Mapping[str, Index]) -> dict[str, Any]:
    keys, what = _TABLES[table], f"{name[:MAX_NAME]!r} in [{table}]"
    if name in _SETTINGS and (isinstance(value, list | bool) or (isinstance(value, str) and keys[0] != "formula")):
        raise _misplaced(name)
    _check_name(table, name, indices)
    entry = dict(value) if isinstance(value, dict) else {keys[0]: value}
    is_array = bool(split_key(name)[1]) and keys[0] != "formula"
    if is_array and "file" in entry and keys[0] not in entry:
        entry[keys[0]] = {key: entry.pop(key) for key in _FROM_A_FILE if key in entry}
    for key, item in entry.items():
        if key not in keys:
            raise InputError(f"{what}: {unknown('key', key, keys)}")
        if key == "limits":
            _check_limits(what, item)
            continue
        _require(key == keys[0] or isinstance(item, str), f"{key} of {what}", "text in quotes", item)
    if keys[0] not in entry:
        raise InputError(f"{what} needs a {keys[0]}, as in {{ {keys[0]} = ... }}.")
    if keys[0] == "formula":
        return entry | {"formula": formula_text(what, entry["formula"])}
    number = entry[keys[0]]
    if is_array and isinstance(number, (list, dict, str) if table == "states" else (list, dict)):
        return entry
    _require(isinstance(number, int | float), what, "a number, without quotes (formulas go in [define])", number)
    return entry | {keys[0]: finite(what, number)}


def _check_limits(what: str, words: Any) -> None:
    fits = isinstance(words, list) and 2 <= len(words) <= _MOST_LIMITS and all(isinstance(w, str) for w in words)
    _require(fits, f"limits of {what}", f'a list of 2 to {_MOST_LIMITS} names, such as ["light", "phosphorus"]', words)
    for word in words:
        if not re.fullmatch(rf"\w{{1,{MAX_NAME}}}", word) or words.count(word) > 1 or word in _NO_LIMITS:
            raise InputError(
                f"{word[:MAX_NAME]!r} cannot be among the limits of {what}. Give each its own name, of letters, "
                f"digits and _, and none of {', '.join(_NO_LIMITS)}."
            )


def _check_name(table: str, key: str, indices: Mapping[str, Index]) -> None:
    name, subscripts = split_key(key)
    if subscripts and not indices:
        raise InputError(f"{key[:MAX_NAME]!r} in [{table}] has an index, but there is no table [indices]. Add one.")
    if not (name.isidentifier() and re.fullmatch(r"[^\W_]\w*", name)) or len(name) > MAX_NAME:
        raise InputError(
            f"{name[:MAX_NAME]!r} in [{table}] is not a name: use a letter, then letters, digits and _, "
            f"{MAX_NAME} at most."
        )


def formula_text(what: str, value: Any) -> str:
    _require(isinstance(value, str | int | float), what, "a formula in quotes", value)
    return value if isinstance(value, str) else repr(finite(what, value))


def _check_distinct(document: Mapping[str, Any], indices: Mapping[str, Index]) -> None:
    seen = {folded(name): "indices" for name in indices}
    for table in ("states", "parameters", "define", "invariants", "inputs"):
        for name in (split_key(key)[0] for key in declarations(document[table], indices)):
            if folded(name) == "t":
                raise InputError(f"t is the time, so it cannot be a name in [{table}]. Rename it.")
            if folded(name) in seen:
                raise InputError(f"{name!r} is in [{seen[folded(name)]}] and again in [{table}]. Rename one.")
            seen[folded(name)] = table


def declarations(keys: Collection[str], indices: Mapping[str, Index]) -> list[str]:
    """The keys that declare a variable. Each of the others picks some elements of one of these."""
    found = [key for key in keys if declares(key, indices)]
    for key in keys:
        if split_key(key)[0] not in {split_key(each)[0] for each in found}:
            variable(key, indices)  # which names what is no index
    return found


def _misplaced(name: str) -> InputError:
    return InputError(f"Move {name} to the top of the file, above the first [table].")


def _require(holds: bool, what: str, kind: str, value: Any) -> None:
    if not holds:
        shown = "a table" if isinstance(value, dict) else "a list" if isinstance(value, list) else repr(value)[:80]
        raise InputError(f"{what} must be {kind}, but is {shown}.")
