"""A model's summary: its equations, states and parameters."""

import inspect
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from stoichjax.display import typeset
from stoichjax.display.formulas import formula
from stoichjax.display.sheet import Math, Sheet, Table, escaped, plain

# Words up to a colon or "with", an equation, and any words that follow it.
_SENTENCE = re.compile(
    r"((?:[^=←]*?(?::| with) +)?)(\w+(?:\[[^]]*\])?'? *[=←] .*?)(\.(?: .*)?|, (?:and|where .*)| is conserved.*)?"
)


def model_sheet(
    model: Any, name: str, states: Mapping[str, Any], parameters: Mapping[str, Any], switches: Mapping[str, Any]
) -> Sheet:
    """`states`, `parameters` and `switches` are what the model declares of each."""
    about, lines = _written(type(model))
    values, usual = model.parameters, {"minimum": "exact", "sharpness": 20.0}
    chosen = ", ".join(f"{key} = {plain(value)}" for key, value in switches.items() if usual.get(key) != value)

    def row(key: str, value: Any, each: Any) -> tuple[Any, ...]:
        return key, value, typeset.units(each.units, math=False), each.meaning

    return Sheet(
        f"{name}: {about}" if about else name,
        [
            Table((), [[line] for line in lines], _equation),
            Table(("state", "start", "units", "meaning"), [row(key, s.start, s) for key, s in states.items()]),
            Table(("parameter", "value", "units", "meaning"), [row(k, values[k], p) for k, p in parameters.items()]),
            chosen and f"Switches: {chosen}",
            model.time_unit and f"Unit of time: {model.time_unit}",
            model.source and f"Source: {model.source}",
        ],
    )


def _equation(line: str) -> Math | str:
    """Words may stand before and after the formulas of a line."""
    parts = _SENTENCE.fullmatch(line)
    if parts is None or not isinstance(middle := formula(parts[2]), Math):
        return line
    return Math(line, escaped(parts[1]) + middle.mathml + escaped(parts[3] or ""))


def _written(cls: type) -> tuple[str, list[str]]:
    """The description and the equations, from the class's own text or docstring. A subclass may have changed both."""
    while cls.__name__ == cls.__mro__[1].__name__ and "text" not in vars(cls):  # the same model at another size
        cls = cls.__mro__[1]
    if isinstance(text := vars(cls).get("text"), str):
        try:
            document = tomllib.loads(text)
            return str(document.get("description", "")), list(_lines_of(document))
        except tomllib.TOMLDecodeError:
            pass
    doc = inspect.cleandoc(vars(cls).get("__doc__") or "")
    if doc.startswith(f"{cls.__name__}("):  # what a dataclass without a docstring gets
        return "", []
    about, _, rest = doc.partition("\n\n")
    lines = [line for line in rest.splitlines() if line.strip()]
    # A variant in the catalogue is written as a change to another model, whose equations must then be seen too.
    named = re.match(r"As `([\w-]+)`", rest)
    if parent := next((each for each in cls.__mro__[1:] if named and vars(each).get("name") == named[1]), None):
        lines += [f"In `{vars(parent)['name']}`:", *_written(parent)[1]]
    return " ".join(about.split()), lines


def _lines_of(document: Mapping[str, Any]) -> Iterator[str]:
    def text(entry: Any) -> str:
        return " ".join(str(entry.get("formula", "") if isinstance(entry, dict) else entry).split())

    for name, entry in document.get("equations", {}).items():
        yield f"{name}' = {text(entry)}"
    for name, entry in document.get("define", {}).items():
        yield f"{name} = {text(entry)}"
    for name, entry in document.get("transport", {}).items():
        yield f"Transport of {name}: {_settings(entry)}"
    for name, entry in document.get("learn", {}).items():
        yield f"{name} is an unknown function of {_settings(entry.get('of', ''))}."
    for event in document.get("events", ()):
        when = f"Every {event['every']}" if "every" in event else "At listed times"
        yield f"{when}: {', '.join(f'{name} ← {text(new)}' for name, new in event.get('set', {}).items())}"
    for name, entry in document.get("noise", {}).items():
        yield f"Noise in {name}, of strength {text(entry)}."


def _settings(entry: Any) -> str:
    if isinstance(entry, dict):
        return ", ".join(f"{key} {_settings(value)}" for key, value in entry.items())
    return ", ".join(map(str, entry)) if isinstance(entry, list) else str(entry)
