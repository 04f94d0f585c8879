"""What to fit: the options of `fit`, from keywords or a TOML file, checked and in one form."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stoichjax.errors import InputError, finite, unknown, whole
from stoichjax.files import PathLike
from stoichjax.models.text.toml import parse_toml, read_text

ERRORS = ("lognormal", "normal", "poisson", "negative-binomial")
MAX_STARTS, MAX_BYTES = 4096, 1_000_000
SPEC_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Spec:
    """The options of `fit`, which documents them. All are plain data, so they can be saved."""

    observe: dict[str, str]
    time: dict[str, str]
    free: list[str]
    group: list[str]
    by: dict[str, list[str]]
    columns: dict[str, str]
    fixed: dict[str, float]
    init: dict[str, float | str]
    t_start: float | str | None
    bounds: dict[str, tuple[float, float]]
    error: dict[str, str]
    sigma: dict[str, float]
    sd: dict[str, str]
    share_sigma: list[str]
    factor: dict[str, float]
    limit: dict[str, float]
    upper_limit: dict[str, float]
    long: list[str]
    where: dict[str, list[str]]
    reading: dict[str, Any]
    priors: dict[str, str]
    starts: int
    seed: int
    level: float

    def column_names(self) -> list[str]:
        """Every column that the fit reads."""
        treatments = [column for columns in self.by.values() for column in columns]
        measured = self.long or self.observe.values()
        given = [*self.columns.values(), *self.sd.values()]
        return [*self.time.values(), *measured, *self.group, *treatments, *given, *self.where]


def make_spec(given: Mapping[str, Any]) -> Spec:
    """Check the form of each option. Names are checked later, against the model and the table."""
    known = [field.name for field in dataclasses.fields(Spec)]
    for name in given.keys() - known:
        raise unknown("setting of a fit", name, known)
    get = {name: value for name, value in given.items() if value is not None}.get
    observe = _mapping("observe", get("observe"), _text, observed=True)
    if not observe:
        raise InputError('Say what was measured: give observe={"x": "algae"} (--observe x=algae).')

    def each(option: str, convert: Callable[[str, Any], Any]) -> dict[str, Any]:
        """An option with one value for all observed variables, or one for each."""
        value = get(option)
        if value is not None and not isinstance(value, Mapping):
            value = dict.fromkeys(observe, value)
        found = _mapping(option, value, convert, observed=True)
        for name in found.keys() - observe:
            raise unknown(f"observed variable in {option}", name, observe)
        return found

    spec = Spec(
        observe=observe,
        time=each("time", _text),
        free=_texts("free", get("free", [])),
        group=_texts("group", get("group", [])),
        by=_mapping("by", get("by"), _texts),
        columns=_mapping("columns", get("columns"), _text),
        fixed=_mapping("fixed", get("fixed"), finite),
        init=_mapping("init", get("init"), _number_or_text),
        t_start=None if get("t_start") is None else _number_or_text("t_start", get("t_start")),
        bounds=_mapping("bounds", get("bounds"), _range),
        error=each("error", _error),
        sigma=each("sigma", _positive),
        sd=each("sd", _text),
        share_sigma=["".join(name.split()) for name in _texts("share_sigma", get("share_sigma", []))],
        factor=each("factor", _positive),
        limit=each("limit", finite),
        upper_limit=each("upper_limit", finite),
        long=_texts("long", get("long", [])),
        where=_mapping("where", get("where"), _texts),
        reading=_mapping("reading", get("reading"), lambda _, value: value),
        priors=_mapping("priors", get("priors"), _text),
        starts=whole("starts", get("starts", 64), 1, MAX_STARTS),
        seed=whole("seed", get("seed", 0), 0, 2**32 - 1),
        level=finite("level", get("level", 0.95)),
    )
    _check_together(spec)
    return spec


def _check_together(spec: Spec) -> None:
    for name in spec.observe.keys() - spec.time:
        raise InputError(f'Say which column holds the times of {name}: give time="day" (--time day).')
    if not (spec.free or spec.by):
        raise InputError('Say what to estimate: give free=["b", "x0"] (--free b,x0).')
    if len(spec.long) not in (0, 2):
        raise InputError(f"long takes two columns, the variable's name and its value, but is {spec.long}.")
    if not 0 < spec.level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, but is {spec.level:g}.")
    for name in set(spec.share_sigma) - spec.observe.keys():
        raise unknown("observed variable in share_sigma", name, spec.observe)
    if len(spec.share_sigma) == 1:
        raise InputError("share_sigma (--share-sigma) takes two or more observed variables, such as x,y.")
    for name in spec.limit.keys() & spec.upper_limit.keys():
        if spec.limit[name] >= spec.upper_limit[name]:
            raise InputError(f"The limit of {name}, {spec.limit[name]:g}, must lie below its upper_limit.")


def read_spec(path: PathLike) -> dict[str, Any]:
    """The settings in a TOML file, with the paths of its model and data taken from the file's own folder."""
    source = Path(path).expanduser()
    try:
        given = parse_toml(read_text(source, MAX_BYTES, "Give the data as DATA, and only the fit's settings here."))
    except InputError as error:
        raise InputError(f"Fit file '{path}': {error}") from None
    if (version := given.pop("version", SPEC_VERSION)) not in (SPEC_VERSION, str(SPEC_VERSION)):
        raise InputError(f"'{path}' has version {version!r}, but this stoichjax reads version {SPEC_VERSION}.")
    if "data" in given:
        given["data"] = source.parent / Path(_text("data", given["data"])).expanduser()
    if _text("model", given.get("model", "none")).lower().endswith((".toml", ".toml.txt")):
        given["model"] = str(source.parent / Path(given["model"]).expanduser())
    for table in given.keys() & {"set", "options"}:
        given[table] = _mapping(table, given[table], lambda _, value: value)
    return given


def _mapping(option: str, value: Any, convert: Callable[[str, Any], Any], observed: bool = False) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{option} must map names to values, as a dict does, but is {value!r}.")
    found = {}
    for key, entry in (value or {}).items():
        name = "".join(str(key).split()) if observed else str(key).strip()  # "y1 + y2" is y1+y2
        if name in found:
            raise InputError(f"{option} names {name} twice. Give it once.")
        found[name] = convert(f"{option} of {name}", entry)
    return found


def _text(what: str, value: Any) -> str:
    if not isinstance(value, str | numbers.Real) or not str(value).strip():
        raise InputError(f"{what} must be a name, but is {value!r}.")
    return str(value).strip()


def _texts(what: str, value: Any) -> list[str]:
    several = isinstance(value, list | tuple | np.ndarray)
    return list(dict.fromkeys(_text(what, entry) for entry in (value if several else [value])))


def _number_or_text(what: str, value: Any) -> float | str:
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            return _text(what, value)
    return finite(what, value)


def _error(what: str, value: Any) -> str:
    if value not in ERRORS:
        raise unknown("kind of error", value, ERRORS)
    return value


def _positive(what: str, value: Any) -> float:
    if (number := finite(what, value)) <= 0:
        raise InputError(f"{what} must be positive, but is {number:g}.")
    return number


def _range(what: str, value: Any) -> tuple[float, float]:
    try:
        low, high = (open_end if end is None else float(end) for end, open_end in zip(value, _ENDS, strict=True))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be two numbers, low and high, but is {value!r}.") from None
    if not low < high:
        raise InputError(f"{what} must rise from low to high, but is {value!r}. To fix a value, leave it out of free.")
    return low, high


_ENDS = (-math.inf, math.inf)
