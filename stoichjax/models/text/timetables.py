"""The [[events]] and [inputs] of a model file, and the tables that they read from other files.

The values of those files are added to the model's text, in a last line that TOML takes for a comment. So the text that
a result records stands alone, and it differs if a table does.
"""

import contextlib
import itertools
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stoichjax.errors import InputError, StoichWarning, unknown
from stoichjax.models.indices import Index, read_indices, split_key, variable
from stoichjax.models.text.document import MAX_ENTRIES, READING, formula_text
from stoichjax.models.timing import MAX_EVENTS, Clock, Event, Input

_MARK = "\n# Values of tables: "
_FROM_A_FILE = ("file", "time", "origin", *READING)

Tables = dict[
    str, list[Any]
]  # the times and any values, by an input's name or an event's number; or a variable's array


def with_tables(text: str, tables: Tables) -> str:
    return f"{text}{_MARK}{json.dumps(tables, separators=(',', ':'))}" if tables else text


def split_tables(text: str) -> tuple[str, Tables]:
    own, mark, rest = text.partition(_MARK)
    try:
        return own, dict(json.loads(rest)) if mark else {}
    except (ValueError, TypeError, RecursionError):
        raise InputError("Its last line, which holds the values of its tables, is damaged. Delete it.") from None


def read_files(document: Mapping[str, Any], folder: Path) -> tuple[Tables, Clock | None]:
    """The tables that the document names, and their clock. Dates count from the origin, or from the first one met."""
    named, indices = _in_files(document), read_indices(document["indices"])
    tables: Tables = _read_arrays(document, folder, indices)
    if not named:
        return tables, None
    from stoichjax.tables.series import read_series
    from stoichjax.tables.times import date_text

    origin = stated = _stated_origin(named.values())
    dated: list[str] = []
    for key, (what, entry) in named.items():
        with _located(what):
            is_input = key in document["inputs"]
            each = variable(key, indices)
            needed = ("file", "time", *["column"] * (is_input and not each.indices))
            _check_keys(entry, (*_FROM_A_FILE, *("column", "between", "repeat", "units", "label") * is_input))
            for name in needed:
                if not isinstance(entry.get(name), str):
                    raise InputError(f'It needs {name} = "...", in quotes. A table in a file has {", ".join(needed)}.')
            reading = {name: entry[name] for name in READING if name in entry}
            path, unit = folder / Path(entry["file"]).expanduser(), document.get("time_unit", "")
            columns = [",".join(labels) for labels in itertools.product(*(index.labels for index in each.indices))]
            wanted = [entry.get("column", "") + labels for labels in columns] if each.indices else entry.get("column")
            found = read_series(path, entry["time"], wanted, unit, reading, origin)
        for caveat in found.caveats:
            warnings.warn(f"In {what}: {caveat}", StoichWarning, stacklevel=4)
        if found.origin is not None:
            origin = date_text(found.origin)
            dated.append(key)
        tables[key] = [found.times.tolist(), *([found.values.reshape(-1, *each.shape).tolist()] if is_input else [])]
    return tables, None if origin is None else Clock(origin, () if stated else tuple(dated))


def _read_arrays(document: Mapping[str, Any], folder: Path, indices: Mapping[str, Index]) -> Tables:
    """The starts and parameters that come from files."""
    found: Tables = {}
    for table, kind in (("states", "start"), ("parameters", "value")):
        for key, source in ((key, entry[kind]) for key, entry in document[table].items()):
            if not isinstance(source, dict):
                continue
            from stoichjax.tables.arrays import read_array

            with _located(f"{key} in [{table}]"):
                if not isinstance(source.get("file"), str) or not isinstance(source.get("column", ""), str):
                    raise InputError('Give a number, a list, or a file as in { file = "K.csv" }.')
                labels = {index.name: index.labels for index in variable(key, indices).indices}
                reading = {name: source[name] for name in READING if name in source}
                path = folder / Path(source["file"]).expanduser()
                found[key] = read_array(path, labels, source.get("column"), reading).tolist()
    return found


def stated_clock(document: Mapping[str, Any]) -> Clock | None:
    """The clock of a text that holds its tables. Older results may hold one with origins that are now refused."""
    entries = [pair for pair in _in_files(document).values() if "origin" in pair[1]]
    with contextlib.suppress(InputError):
        if entries and (origin := _stated_origin(entries)):
            return Clock(origin)
    return None


def _in_files(document: Mapping[str, Any]) -> dict[str, tuple[str, Mapping[str, Any]]]:
    """Each entry that names a file, with what to call it, by its key in `Tables`."""
    named = {name: (f"the input {name}", entry) for name, entry in document["inputs"].items()}
    named |= {str(k): (f"event {k}", event.get("at")) for k, event in enumerate(document["events"], 1)}
    return {key: pair for key, pair in named.items() if isinstance(pair[1], dict) and "file" in pair[1]}


def _stated_origin(entries: Iterable[tuple[str, Mapping[str, Any]]]) -> str | None:
    from stoichjax.tables.dates import ORDERS, to_date
    from stoichjax.tables.times import date_text

    stated: dict[str, str] = {}
    for what, entry in entries:
        if "origin" in entry:
            date = to_date(str(entry["origin"]), next((name for name in ORDERS if name == entry.get("dates")), None))
            if date is None:
                raise InputError(f"In {what}: origin must be a date such as 2024-03-31, but is {entry['origin']!r}.")
            stated.setdefault(date_text(date), what)
    if len(stated) > 1:
        both = " and ".join(f"{date} in {what}" for date, what in stated.items())
        raise InputError(f"The origin is {both}, but a model has one time 0. Give it once.")
    return next(iter(stated), None)


def moved(tables: Tables, clock: Clock, origin: str, unit: str) -> Tables:
    """The tables with their dates counted from another origin, to the same bits as if they had been read so."""
    from stoichjax.tables.times import as_dates, in_unit

    old, new = np.datetime64(clock.origin, "us"), np.datetime64(origin, "us")
    times = {key: in_unit(as_dates(tables[key][0], unit, old), unit, new).tolist() for key in clock.movable}
    return tables | {key: [own, *tables[key][1:]] for key, own in times.items()}


def inputs_in(document: Mapping[str, Any], tables: Tables) -> dict[str, Input]:
    if len(document["inputs"]) > MAX_ENTRIES:
        raise InputError(f"[inputs] has {len(document['inputs'])} entries, but may have at most {MAX_ENTRIES}.")
    found = {}
    for name, entry in document["inputs"].items():
        with _located(f"the input {name}"):
            if not isinstance(entry, dict) or not ("file" in entry or entry.keys() >= {"times", "values"}):
                raise InputError(
                    'Write { times = [...], values = [...] } or { file = "...", time = "...", column = "..." }.'
                )
            if "file" not in entry:
                _check_keys(entry, ("times", "values", "between", "repeat", "units", "label"))
            times, values = table_of(tables, name) if "file" in entry else (entry["times"], entry["values"])
            each = variable(name, read_indices(document["indices"]))
            found[each.name] = Input(times, values, entry.get("between", "linear"), entry.get("repeat"))
            if found[each.name].values.shape[1:] != each.shape:
                raise InputError(
                    f"Each of its values must be {f'of shape {each.shape}' if each.shape else 'a number'}."
                )
    return found


def events_in(document: Mapping[str, Any], tables: Tables) -> list[tuple[Any, dict[str, str], dict[str, str]]]:
    """For each event: its times if they are plain numbers, the formulas of its timing, and those of its changes."""
    if len(document["events"]) > MAX_EVENTS:
        raise InputError(f"It has {len(document['events'])} events, past the limit of {MAX_EVENTS}. Join them with at.")
    found = []
    for number, entry in enumerate(document["events"], 1):
        with _located(f"event {number}"):
            _check_keys(entry, ("every", "first", "at", "set"))
            changes, at = entry.get("set"), entry.get("at")
            if not isinstance(changes, dict) or not changes:
                raise InputError('Say what changes, as in set = { x = "0.5 * x" }.')
            states = dict.fromkeys(split_key(key)[0] for key in document["states"])
            for name in {split_key(key)[0] if document["indices"] else key for key in changes} - states.keys():
                raise unknown("state", name, states)
            at = table_of(tables, str(number))[0] if isinstance(at, dict) else at
            at = at if isinstance(at, list | None) else [at]
            timing = {key: formula_text(key, entry[key]) for key in ("every", "first") if key in entry}
            if at and not all(type(time) in (int, float) for time in at):
                timing |= {f"at {k}": formula_text("Each time in at", time) for k, time in enumerate(at, 1)}
                at = range(len(at))
            checked = Event(set=lambda t, state: {}, every=timing.get("every"), first=timing.get("first"), at=at)
            changes = {name: formula_text(f"{name} in set", value) for name, value in changes.items()}
            found.append((None if "at 1" in timing else checked.at, timing, changes))
    return found


def table_of(tables: Tables, key: str) -> list[Any]:
    if key not in tables:
        raise InputError('It names no file that could be read. Write { file = "...", time = "..." }.')
    return tables[key]


def _check_keys(entry: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in entry:
        if key not in known:
            raise unknown("key", key, known)


@contextlib.contextmanager
def _located(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {what}: {error}") from None
