"""A model from its TOML text."""

import functools
import graphlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax

from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model, Scalar, State, Values, switches_of
from stoichjax.models.inspect import check_names
from stoichjax.models.minimum import is_watched
from stoichjax.models.runtime_classes import make_class
from stoichjax.models.text import timetables
from stoichjax.models.text.document import MAX_BYTES, read_document
from stoichjax.models.text.expression import Formula, Node, evaluate, parse
from stoichjax.models.text.toml import read_text
from stoichjax.models.timing import Clock, Event, clock_of

MAX_TOKENS = 10_000


class Program(NamedTuple):
    """Formulas, after the definitions that they need. Others are left out, with their kinks and their use of time."""

    steps: dict[str, Node]
    outputs: dict[str, Node]
    inputs: tuple[str, ...]
    uses_time: bool  # other than through an input


class TextModel(Model):
    """A model whose equations were read from text."""

    text: ClassVar[str] = ""
    _programs: ClassVar[Mapping[str, Program]]
    _listed: ClassVar[tuple[Any, ...]] = ()  # for each event, its times if they are plain numbers
    _clock: ClassVar[Clock | None] = None

    def _run(self, part: str, t: Scalar, state: Values) -> dict[str, Scalar]:
        program = self._programs[part]
        values = {**self.parameters, **dict(zip(self.states, state)), "t": t}
        values |= {name: self.inputs[name](t) for name in program.inputs}
        for name, node in program.steps.items():
            values[name] = evaluate(node, values, self)
        return {name: evaluate(node, values, self) for name, node in program.outputs.items()}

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
    return clock.movable if clock and type(model).__base__ is TextModel else ()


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
    quantities = document["define"] | document["invariants"] | document["inputs"]
    named = document["states"] | document["parameters"] | quantities
    labels = {key: str(entry.pop("label")) for key, entry in named.items() if "label" in entry}
    states = _states(document)
    check_names(states, document["parameters"], quantities)
    for watched in document["watched"]:
        if watched not in document["define"]:
            raise InputError(f"watched: {unknown('definition', watched, document['define'])}")
    lines = [f"{state}' = {document['equations'][state]['formula']}" for state in states]
    lines += [f"{key} = {entry['formula']}" for key, entry in document["define"].items()]
    attributes: dict[str, Any] = {
        "__doc__": "\n".join([document.get("description", "A model read from text."), "", *lines]),
        "name": name,
        "text": text,
        "states": states,
        "derived_units": {key: str(entry.get("units", "")) for key, entry in quantities.items()},
        "watched": tuple(dict.fromkeys(document["watched"])),
        "inputs": inputs,
        "labels": labels,
        "_listed": tuple(listed for listed, *_ in events),
        "_clock": clock or timetables.stated_clock(document),
        "_programs": _programs(document, events),
        **{key: document[key] for key in ("source", "time_unit", "stiff") if key in document},
    }
    parameters = {key: {"sign": "any"} | entry for key, entry in document["parameters"].items()}
    for entry in parameters.values():
        entry["default"] = entry.pop("value")
    return make_class(TextModel, (_class_of, (text, name, clock)), parameters, attributes)


def _states(document: Mapping[str, Any]) -> dict[str, State]:
    entries = document["states"]
    if not entries:
        raise InputError("It has no states. Add a table [states] with the start of each, such as x = 0.5.")
    for key, where in (("signed", "signed"), ("equations", "[equations]"), ("noise", "[noise]")):
        for name in document[key]:
            if name not in entries:
                raise InputError(f"{where}: {unknown('state', name, entries)}")
    for name, entry in entries.items():
        if name not in document["equations"]:
            raise InputError(f'The state {name} has no equation. Add {name} = "..." to [equations].')
        if entry["start"] < 0 and name not in document["signed"]:
            raise InputError(f'{name} starts below zero, which a density cannot. Add signed = ["{name}"] at the top.')
    return {name: State(**entry, signed=name in document["signed"]) for name, entry in entries.items()}


def _programs(document: Mapping[str, Any], events: list[Any]) -> dict[str, Program]:
    states, defined, inputs = (list(document[table]) for table in ("states", "define", "inputs"))
    known = [*states, *document["parameters"], *defined, *inputs, "t"]
    texts = {
        part: {k: entry["formula"] for k, entry in document[part].items()} for part in ("define", "invariants", "noise")
    }
    texts["equations"] = {state: document["equations"][state]["formula"] for state in states}
    texts["domain"] = {condition: condition for condition in document["domain"]}
    texts["forcing_period"] = {key: document[key] for key in ("forcing_period",) if key in document}
    barred = {"domain": ["t", *inputs], "invariants": ["t", *inputs]}
    barred["forcing_period"] = barred["noise"] = ["t", *inputs, *states]
    for number, (_, timing, changes) in enumerate(events, 1):
        texts |= {f"the times of event {number}": timing, f"event {number}": changes}
        barred[f"the times of event {number}"] = barred["noise"]
    parsed = {part: {k: _parse(part, k, text, known) for k, text in each.items()} for part, each in texts.items()}
    if sum(formula.size for each in parsed.values() for formula in each.values()) > MAX_TOKENS:
        raise InputError(f"Its formulas have over {MAX_TOKENS:,} names, numbers and signs. Write it as a Python class.")
    definitions = parsed["define"]
    order = _in_order(definitions)
    programs = {}
    for part, formulas in parsed.items():
        needed = set().union(*(formula.names for formula in formulas.values()))
        for name in reversed(order):
            if name in needed or part == "define":
                needed |= {name, *definitions[name].names}
        for name in barred.get(part, ()):
            if name in needed:
                raise InputError(
                    f"{part.replace('the ', 'The ')} cannot depend on {name}, either directly or through [define]."
                )
        steps = {name: definitions[name].tree for name in order if name in needed}
        outputs = {k: k for k in (*formulas, *inputs)} if part == "define" else {k: f.tree for k, f in formulas.items()}
        read = tuple(name for name in inputs if name in needed or part == "define")
        programs[part] = Program(steps, outputs, read, "t" in needed)
    return programs


def _parse(part: str, name: str, text: str, known: Collection[str]) -> Formula:
    try:
        return parse(text, known, condition=part == "domain")
    except InputError as error:
        labels = {"equations": "equation for", "define": "definition of", "invariants": "invariant"}
        where = f"the {labels[part]} {name}" if part in labels else part
        raise InputError(f"In {where}, {text if len(text) <= 80 else text[:77] + '...'!r}: {error}") from None


def _in_order(definitions: Mapping[str, Formula]) -> list[str]:
    # Sorted, so that every process traces the same program and finds it in the compilation cache.
    uses = {name: sorted(formula.names & definitions.keys()) for name, formula in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"The definitions go in a circle: {' uses '.join(reversed(error.args[1]))}.") from None
