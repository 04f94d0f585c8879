"""A model from its TOML text."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model, Scalar, Values, parameter_arrays, state_variables, switches_of
from stoichjax.models.declarations import State, declared_parameters, indices_of
from stoichjax.models.indices import Variable, general_first, read_indices, split_key, variable
from stoichjax.models.inspect import check_names, start_of
from stoichjax.models.minimum import is_watched
from stoichjax.models.resizing import unsized
from stoichjax.models.runtime_classes import make_class
from stoichjax.models.text import timetables
from stoichjax.models.text.document import MAX_BYTES, declarations, read_document
from stoichjax.models.text.evaluation import Scope, of_entries, variables_of
from stoichjax.models.text.programs import Program, limits_of, programs_of, with_formulas
from stoichjax.models.text.toml import read_text
from stoichjax.models.timing import Clock, Event, clock_of
from stoichjax.models.watching import LIMIT


class TextModel(Model):
    """A model whose equations were read from text."""

    text: ClassVar[str] = ""
    _programs: ClassVar[Mapping[str, Program]]
    _keys: ClassVar[Mapping[str, str]] = {}  # as each name is declared
    _listed: ClassVar[tuple[Any, ...]] = ()  # for each event, its times if they are plain numbers
    _clock: ClassVar[Clock | None] = None

    def _run(self, part: str, t: Scalar, state: Values) -> dict[str, Scalar]:
        program, indices, states = self._programs[part], indices_of(self), state_variables(self)
        values = {each.name: value for each, value in zip(declared_parameters(self), parameter_arrays(self))}
        values |= {**{each.name: x for each, x in zip(states, state)}, "t": t}
        values |= {name: self.inputs[name](t) for name in program.inputs}
        scope = Scope(variables_of(list(self._keys.values()), self))
        for name, entries in program.steps.items():
            values[name] = of_entries(entries, variable(self._keys[name], indices), None, values, self, scope)
        found = {}
        for name, (key, entries) in program.outputs.items():
            old = (values[split_key(key)[0]] if state else 0.0) if program.is_partial else None
            found[name] = of_entries(entries, variable(key, indices), old, values, self, scope)
        return found

    def _run_traced(self, part: str, t: Scalar, state: Values) -> list[Scalar]:
        """JAX remembers the trace, as an analysis asks for it many times. Kinks that are watched must be seen anew."""
        traced = isinstance(state[0], jax.core.Tracer) and not is_watched()
        traced &= "inputs" not in vars(self)  # inputs that a fit has replaced would be lost on the way
        return (_remembered if traced else _results)(self, part, t, tuple(state))

    def rhs(self, t: Scalar, state: Values) -> Values:
        return tuple(self._run_traced("equations", t, state))

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return dict(zip(self._programs["define"].outputs, self._run_traced("define", t, state)))

    def domain(self, state: Values) -> dict[str, Scalar]:
        return self._run("domain", None, state)

    def invariants(self, state: Values) -> dict[str, Scalar]:
        return self._run("invariants", None, state)

    def forcing_period(self) -> Scalar | None:
        period = self._run("forcing_period", None, ()).get("forcing_period")
        return None if period is None else abs(period)  # 2 pi / omega, for an omega of either sign

    def events(self) -> list[Event]:
        found = []
        for number, listed in enumerate(self._listed, 1):
            timing = self._run(f"the times of event {number}", None, ())
            at = [value for key, value in timing.items() if key.startswith("at")] or listed
            changes = functools.partial(self._run, f"event {number}")
            found.append(Event(set=changes, every=timing.get("every"), first=timing.get("first"), at=at))
        return found

    def noise(self) -> dict[str, Scalar]:
        return self._run("noise", None, ())


def _results(model: TextModel, part: str, t: Scalar, state: Values) -> list[Scalar]:
    return list(model._run(part, t, state).values())


_remembered = jax.jit(_results, static_argnums=1, inline=True)


def _transport(table: Mapping[str, Any], model: TextModel, t: Scalar, state: Values) -> dict[str, Any]:
    """The `table` of the file, with a value for each formula."""
    values = iter(model._run_traced("transport", t, state))
    return with_formulas(table, lambda *_: next(values))


def _start(key: str, model: TextModel) -> Any:
    return model._run(f"the start of {key}", None, ())[key]


def from_file(path: Path) -> Model:
    """The model in a TOML file. It takes the file's name if it gives none."""
    try:
        text, tables = timetables.split_tables(read_text(path, MAX_BYTES, "Write so large a model as a Python class."))
        tables, clock = (
            (tables, None) if tables else timetables.read_files(read_document(text), path.expanduser().parent)
        )
        return from_text(timetables.with_tables(text, tables), path.stem, clock)
    except InputError as error:
        raise InputError(f"Model file '{path}': {error}") from None


def from_text(text: str, name: str, clock: Clock | None = None) -> Model:
    """The model that `text` describes, called `name` if it gives none."""
    return _class_of(text, read_document(timetables.split_tables(text)[0]).get("name") or name, clock)()


def movable_tables(model: Model) -> tuple[str, ...]:
    """The dated tables of a model that states no origin, and so can count from another. A subclass cannot."""
    clock = clock_of(model)
    return clock.movable if clock and unsized(type(model)).__base__ is TextModel else ()


def counted_from(model: Model, origin: str) -> Model:
    """The model with time 0 at another date, if it has `movable_tables`. Times that are numbers stay as they are."""
    clock = clock_of(model)
    if not (isinstance(model, TextModel) and clock and movable_tables(model)):
        return model
    own, tables = timetables.split_tables(model.text)
    text = timetables.with_tables(own, timetables.moved(tables, clock, origin, model.time_unit))
    return from_text(text, model.name, Clock(origin)).replace(**model.parameters, **switches_of(model))


def undated_times(model: Model) -> list[str]:
    """What gives its times as numbers in a model that has `movable_tables`, and so would fall on other dates."""
    if not (isinstance(model, TextModel) and (dated := movable_tables(model))):
        return []
    found = [f"the input {name}" for name in model.inputs if name not in dated]
    found += [f"event {k}" for k in range(1, len(model._listed) + 1) if str(k) not in dated]
    return found + ["t in its formulas"] * any(program.uses_time for program in model._programs.values())


@functools.cache  # One class for one text, since JAX compiles anew for each class.
def _class_of(text: str, name: str, clock: Clock | None = None) -> type[Model]:
    own, tables = timetables.split_tables(text)
    document = read_document(own)
    inputs, events = timetables.inputs_in(document, tables), timetables.events_in(document, tables)
    if min(name, default=" ") < " ":
        raise InputError(f"name must be one line of text, but is {name!r}.")
    indices = read_indices(document["indices"])
    declared = {
        table: {variable(key, indices): document[table][key] for key in declarations(document[table], indices)}
        for table in ("states", "parameters", "define", "invariants", "inputs")
    }
    quantities = declared["define"] | declared["invariants"] | declared["inputs"]
    named = declared["states"] | declared["parameters"] | quantities
    labels = {each.name: str(entry.pop("label")) for each, entry in named.items() if "label" in entry}
    _check_states(document, [each.name for each in declared["states"]])
    check_names(*([each.name for each in group] for group in (declared["states"], declared["parameters"], quantities)))
    for watched in document["watched"]:
        if watched not in [name for each in declared["define"] for name in (each.name, *each.elements)]:
            raise InputError(f"watched: {unknown('definition', watched, (each.name for each in declared['define']))}")
    categories = {name + LIMIT: words for name, words in limits_of(document).items()}
    for each in (each for each in named if each.name in categories):
        raise InputError(f"{each.name} is taken by the limits of {each.name.removesuffix(LIMIT)}. Rename it.")
    equations = sorted(document["equations"], key=lambda key: [each.name for each in named].index(split_key(key)[0]))
    lines = [f"{key}' = {document['equations'][key]['formula']}" for key in equations]
    lines += [f"{key} = {entry['formula']}" for key, entry in document["define"].items()]
    keys = {each.name: each.key for each in named}
    programs = programs_of(document, events, indices, keys)
    states = {}
    for each, entry in declared["states"].items():
        is_formula = f"the start of {each.key}" in programs
        start: Any = functools.partial(_start, each.key) if is_formula else _value(document, tables, "states", each)
        states[each.key] = State(**entry | {"start": start}, signed=each.name in _signed(document))
        if not (is_formula or states[each.key].signed) and np.min(start) < 0:
            mend = f'Add signed = ["{each.name}"] at the top.'
            raise InputError(f"{each.name} starts below zero, which a density cannot. {mend}")
    attributes: dict[str, Any] = {
        "__doc__": "\n".join([document.get("description", "A model read from text."), "", *lines]),
        "name": name,
        "text": text,
        "states": states,
        "derived_units": {each.name: str(entry.get("units", "")) for each, entry in quantities.items()},
        "derived_meanings": {each.name: entry["meaning"] for each, entry in quantities.items() if "meaning" in entry},
        "categories": categories,
        "watched": tuple(dict.fromkeys(document["watched"])),
        "inputs": inputs,
        "labels": labels,
        "_keys": keys,
        "_listed": tuple(listed for listed, *_ in events),
        "_clock": clock or timetables.stated_clock(document),
        "_programs": programs,
        **{key: document[key] for key in ("source", "time_unit", "stiff") if key in document},
        **({"indices": document["indices"]} if indices else {}),
    }
    if document["transport"]:
        attributes["transport"] = lambda *arguments: _transport(document["transport"], *arguments)
    parameters = {}
    for each, entry in declared["parameters"].items():
        about = {key: item for key, item in entry.items() if key != "value"} | {"index": ",".join(each.dims)}
        parameters[each.name] = {"sign": "any", "default": _value(document, tables, "parameters", each)} | about
    made = make_class(TextModel, (_class_of, (text, name, clock)), parameters, attributes)
    if indices:
        if not any(each.indices for each in (*declared["states"], *declared["parameters"])):
            raise InputError('No state or parameter has an index. Write one as in "B[i]" = 0.1, or remove [indices].')
        start_of(made(), check_domain=False)  # which evaluates each formula, and so finds a wrong subscript
    return made


def _value(document: Mapping[str, Any], tables: timetables.Tables, table: str, declared: Variable) -> Any:
    """A start or a parameter, with what further entries give to some of its elements."""
    indices, kind, found = read_indices(document["indices"]), "start" if table == "states" else "value", None
    for key in general_first((key for key in document[table] if split_key(key)[0] == declared.name), indices):
        given = document[table][key][kind]
        if not split_key(key)[1] and not declared.indices:
            return given
        given = declared.numbers(key, timetables.table_of(tables, key) if isinstance(given, dict) else given)
        found = declared.assigned(found, declared.places(split_key(key)[1], indices), given)
    return found


def _signed(document: Mapping[str, Any]) -> list[str]:
    return [split_key(key)[0] for key in document["signed"]]


def _check_states(document: Mapping[str, Any], states: list[str]) -> None:
    if not states:
        raise InputError("It has no states. Add a table [states] with the start of each, such as x = 0.5.")
    for table in ("signed", "equations", "noise", "transport"):
        for name in (split_key(key)[0] for key in document[table]):
            if name not in states:
                raise InputError(f"{table if table == 'signed' else f'[{table}]'}: {unknown('state', name, states)}")
    for name in states:
        if name not in [split_key(key)[0] for key in document["equations"]]:
            raise InputError(f'The state {name} has no equation. Add {name} = "..." to [equations].')
