"""What to fit. Each option is declared here, once, for `fit`, for its TOML file and for the command line."""

import dataclasses
import datetime
import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from stoichjax.errors import InputError, finite, unknown, whole
from stoichjax.files import PathLike

ERRORS = ("lognormal", "normal", "poisson", "negative-binomial")
MAX_GUESSES, MAX_BYTES = 4096, 1_000_000
GUESSES, GUESSES_WITH_NOISE = 64, 16
SPEC_VERSION = 1
# The forms of an option: one value; a list; a value for each of some names; one for all observed variables or for each.
ONE, LIST, BY_NAME, BY_VARIABLE = range(4)


class Option(NamedTuple):
    form: int
    convert: Callable[[str, Any], Any]  # checks one value
    metavar: str | None  # of its flag; None if it has none, and empty if it takes no value
    help: str
    default: Any = None
    flag: str | None = None  # if it differs from the name
    typed: Callable[[str], Any] = str  # reads one value on the command line


def listed_names(text: str) -> list[str]:
    """The names between commas, of which those within brackets do not count."""
    return [name for name in re.split(r",(?![^\[]*\])", text) if name.strip()]


def _option(*arguments: Any, **named: Any) -> Any:
    return dataclasses.field(metadata={"option": Option(*arguments, **named)})


def _between(mark: str) -> Callable[[str], list[str | None]]:
    return lambda text: [part or None for part in text.split(mark)]


def _count(low: int, high: int) -> Callable[[str, Any], int]:
    return functools.partial(whole, low=low, high=high)


def _switch(what: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{what} must be true or false, but is {value!r}.")
    return bool(value)


def _unspaced(what: str, value: Any) -> str:
    return "".join(_text(what, value).split())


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
    several = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return list(dict.fromkeys(_text(what, entry) for entry in (value if several else [value])))


def _number_or_text(what: str, value: Any) -> float | str:
    if isinstance(value, datetime.date) or type(value).__name__ == "datetime64":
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


@dataclasses.dataclass(frozen=True)
class Spec:
    """The options of `fit`. All are plain data, so they can be saved."""

    observe: dict[str, str] = _option(
        BY_NAME, _text, "NAME=COLUMN", "The column for each state, derived quantity or sum, such as y1+y2."
    )
    time: dict[str, str] = _option(BY_VARIABLE, _text, "[NAME=]COLUMN", "The column of times or dates.")
    free: list[str] = _option(
        LIST, _text, "NAME,...", "What to estimate: parameters, starts (x0) and factors (x.factor).", typed=listed_names
    )
    group: list[str] = _option(LIST, _text, "COLUMN", "The columns that tell series apart.", typed=lambda name: [name])
    by: dict[str, list[str]] = _option(
        BY_NAME, _texts, "NAME=COLUMN", "Names to estimate once for each value of a column.", typed=_between(",")
    )
    columns: dict[str, str] = _option(
        BY_NAME, _text, "NAME=COLUMN", "Parameters, inputs or starts that a column gives.", flag="column"
    )
    fixed: dict[str, float] = _option(BY_NAME, finite, None, "Parameters that are known for a treatment, as P[low].")
    init: dict[str, float | str] = _option(
        BY_NAME,
        _number_or_text,
        "STATE=VALUE",
        "Starts, as numbers or formulas. One for a treatment, N2[Pc], is fixed.",
    )
    t_start: float | str | None = _option(
        ONE, _number_or_text, "TIME", "The time or date at which every series starts; by default its own first."
    )
    bounds: dict[str, tuple[float, float]] = _option(
        BY_NAME, _range, "NAME=LOW:HIGH", "A low and a high end for fitted names; one may be open.", typed=_between(":")
    )
    process_noise: bool = _option(ONE, _switch, "", "Make the model's noise part of the likelihood.", False)
    error: dict[str, str] = _option(
        BY_VARIABLE, _error, "[NAME=]KIND", "lognormal (the default), normal, poisson or negative-binomial."
    )
    sigma: dict[str, float] = _option(
        BY_VARIABLE, _positive, "[NAME=]VALUE", "A known scatter; otherwise it is fitted."
    )
    sd: dict[str, str] = _option(
        BY_VARIABLE, _text, "[NAME=]COLUMN", "A column of known standard deviations. Errors are then normal unless set."
    )
    share_sigma: list[str] = _option(
        LIST, _unspaced, "NAME,...", "Variables that have one sigma between them.", typed=listed_names
    )
    factor: dict[str, float] = _option(
        BY_VARIABLE, _positive, "[NAME=]VALUE", "The measurement that stands for one unit of the model."
    )
    limit: dict[str, float] = _option(
        BY_VARIABLE, finite, "[NAME=]VALUE", "A detection limit. Values below it are known only to lie below it."
    )
    upper_limit: dict[str, float] = _option(
        BY_VARIABLE, finite, "[NAME=]VALUE", "Likewise, the greatest value that can be measured."
    )
    long: list[str] = _option(
        LIST, _text, "NAMES,VALUES", "A long table's columns: the variable's name, and its value.", typed=_between(",")
    )
    where: dict[str, list[str]] = _option(
        BY_NAME,
        _texts,
        "COLUMN=LABEL,...",
        "Keep only rows with these labels, or in a range: 3:40.",
        typed=_between(","),
    )
    reading: dict[str, Any] = _option(BY_NAME, lambda _, value: value, None, "Options of `read_table`.")
    priors: dict[str, str] = _option(
        BY_NAME, _text, "NAME=PRIOR", "For the posterior only, such as normal(1,0.5).", flag="prior"
    )
    guesses: int = _option(
        ONE,
        _count(1, MAX_GUESSES),
        "N",
        f"From how many guesses to search; {GUESSES}, or {GUESSES_WITH_NOISE} with process noise.",
        typed=int,
    )
    seed: int = _option(ONE, _count(0, 2**32 - 1), "N", "Of the guesses, particles and sampler; 0.", 0, typed=int)
    level: float = _option(ONE, finite, "P", "Of intervals and bands; 0.95.", 0.95, typed=float)

    def column_names(self) -> list[str]:
        """Every column that the fit reads."""
        treatments = [column for columns in self.by.values() for column in columns]
        measured = self.long or self.observe.values()
        given = [*self.columns.values(), *self.sd.values()]
        return [*self.time.values(), *measured, *self.group, *treatments, *given, *self.where]


OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Spec)}
OPTIONS["starts"] = OPTIONS["guesses"]._replace(help="The earlier name of guesses.")


def renamed(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are given, under their present names."""
    found = {name: value for name, value in given.items() if value is not None}
    if "starts" in found and "guesses" in found:
        raise InputError("starts is the earlier name of guesses. Give only one of them.")
    return {"guesses" if name == "starts" else name: value for name, value in found.items()}


def make_spec(given: Mapping[str, Any]) -> Spec:
    """Check the form of each option. Names are checked later, against the model and the table."""
    for name in given.keys() - OPTIONS.keys():
        raise unknown("setting of a fit", name, OPTIONS)
    given, found = renamed(given), dict[str, Any]()
    for name in (field.name for field in dataclasses.fields(Spec)):
        form, convert, *_ = option = OPTIONS[name]
        value = given.get(name, option.default)
        if form == ONE:
            found[name] = None if value is None else convert(name, value)
        elif form == LIST:
            found[name] = [convert(name, entry) for entry in _texts(name, [] if value is None else value)]
        else:
            if form == BY_VARIABLE and not isinstance(value, Mapping | None):
                value = dict.fromkeys(found["observe"], value)
            found[name] = _mapping(name, value, convert, observed=form == BY_VARIABLE or name == "observe")
        if not found["observe"]:
            raise InputError('Say what was measured: give observe={"x": "algae"} (--observe x=algae).')
        for variable in found[name].keys() - found["observe"].keys() if form == BY_VARIABLE else ():
            raise unknown(f"observed variable in {name}", variable, found["observe"])
    found["guesses"] = found["guesses"] or (GUESSES_WITH_NOISE if found["process_noise"] else GUESSES)
    _check_together(spec := Spec(**found))
    return spec


def _check_together(spec: Spec) -> None:
    for name in spec.observe.keys() - spec.time:
        raise InputError(f'Say which column holds the times of {name}: give time="day" (--time day).')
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
    from stoichjax.models.text.toml import parse_toml, read_text  # the command line reads OPTIONS without JAX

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
