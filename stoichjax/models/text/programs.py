"""The formulas of a model file, parsed and sorted into a program for each of the model's methods."""

import graphlib
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from stoichjax.errors import InputError, unknown
from stoichjax.models import transport
from stoichjax.models.indices import Index, split_key, variable
from stoichjax.models.text.document import declarations, formula_text
from stoichjax.models.text.evaluation import Entry
from stoichjax.models.text.expression import Element, Formula, Node, Over, parse

MAX_TOKENS = 10_000
_LABELS = {
    "equations": "equation for",
    "define": "definition of",
    "invariants": "invariant",
    "transport": "transport of",
}


class Output(NamedTuple):
    key: str  # which gives its indices
    entries: list[Entry]


class Program(NamedTuple):
    """Formulas, after the definitions that they need. Others are left out, with their kinks and their use of time."""

    steps: dict[str, list[Entry]]
    outputs: dict[str, Output]
    inputs: tuple[str, ...]
    uses_time: bool  # other than through an input
    is_partial: bool  # an element that has no formula keeps its state, or has no noise


class _Text(NamedTuple):
    output: str
    declared: str  # the key of the whole output
    key: str
    formula: str


def programs_of(
    document: Mapping[str, Any], events: list[Any], indices: Mapping[str, Index], keys: Mapping[str, str]
) -> dict[str, Program]:
    """`keys` says how each name is declared."""
    states, inputs = ([split_key(key)[0] for key in declarations(document[t], indices)] for t in ("states", "inputs"))
    known = [name for name, key in keys.items() if name not in {split_key(key)[0] for key in document["invariants"]}]
    texts = _texts(document, events, indices, keys, states)
    barred = {"domain": ["t", *inputs], "invariants": ["t", *inputs]}
    fixed = [part for part in texts if part in ("forcing_period", "noise") or part.startswith("the ")]
    barred |= dict.fromkeys(fixed, ["t", *inputs, *states])
    parsed = {part: [_parse(part, text, [*known, "t"], indices) for text in each] for part, each in texts.items()}
    if sum(formula.size for each in parsed.values() for formula, _ in each) > MAX_TOKENS:
        raise InputError(f"Its formulas have over {MAX_TOKENS:,} names, numbers and signs. Write it as a Python class.")
    uses, definitions = defaultdict[str, set[str]](set), defaultdict[str, list[Entry]](list)
    for formula, entry in parsed["define"]:
        uses[split_key(entry.key)[0]] |= formula.names
        definitions[split_key(entry.key)[0]].append(entry)
    order, programs = _in_order(uses), {}
    for part, formulas in parsed.items():
        needed = set().union(*(formula.names for formula, _ in formulas))
        for name in reversed(order):
            if name in needed or part == "define":
                needed |= {name, *uses[name]}
        for name in barred.get(part, ()):
            if name in needed:
                raise InputError(
                    f"{part.replace('the ', 'The ')} cannot depend on {name}, either directly or through [define]."
                )
        outputs: dict[str, Output] = {}
        for text, (_, entry) in zip(texts[part], formulas):
            declared = _over_its_indices(entry.tree, indices) if part == "domain" else text.declared
            entry = entry._replace(key=declared) if part == "domain" else entry
            outputs.setdefault(text.output, Output(declared, [])).entries.append(entry)
        if part == "define":
            outputs = {keys[name]: _as_it_is(keys[name]) for name in (*definitions, *inputs)}
        steps = {name: definitions[name] for name in order if name in needed}
        read = tuple(name for name in inputs if name in needed or part == "define")
        programs[part] = Program(steps, outputs, read, "t" in needed, part == "noise" or part.startswith("event"))
    return programs


def with_formulas(table: Mapping[str, Any], value_of: Callable[[str, str, Any], Any]) -> dict[str, Any]:
    """The table [transport], with `value_of(state, what, formula)` in place of each formula."""
    found: dict[str, Any] = {}
    for state, entry in table.items():
        if not isinstance(entry, dict) or not entry:
            raise InputError(f'The transport of {state} must be a table, as in {{ diffusion = "D", sinking = "v" }}.')
        found[state] = {}
        for key, given in entry.items():
            if key not in transport.KEYS:
                raise InputError(f"The transport of {state}: {unknown('key', key, transport.KEYS)}")
            if key not in transport.ENDS:
                found[state][key] = value_of(state, key, given)
                continue
            kind, formula = transport.end_of(f"{key} in the transport of {state}", given)
            found[state][key] = {kind: value_of(state, key, formula)} if isinstance(given, dict) else kind
    return found


def _texts(
    document: Mapping[str, Any], events: list[Any], indices: Mapping[str, Index], keys: Mapping[str, str], states: Any
) -> dict[str, list[_Text]]:
    def of_variables(formulas: Mapping[str, str]) -> list[_Text]:
        return [_Text(*[keys[split_key(key)[0]]] * 2, key, formula) for key, formula in formulas.items()]

    def plain(formulas: Mapping[str, str]) -> list[_Text]:
        return [_Text(name, "value", name, formula) for name, formula in formulas.items()]

    tables = ("define", "invariants", "noise", "equations")
    texts = {part: of_variables({key: entry["formula"] for key, entry in document[part].items()}) for part in tables}
    texts["equations"].sort(key=lambda text: states.index(split_key(text.key)[0]))
    texts["domain"] = plain({condition: condition for condition in document["domain"]})
    texts["forcing_period"] = plain({key: document[key] for key in ("forcing_period",) if key in document})
    for number, (_, timing, changes) in enumerate(events, 1):
        texts |= {f"the times of event {number}": plain(timing), f"event {number}": of_variables(changes)}
    for name in states:
        starts = {key: entry["start"] for key, entry in document["states"].items() if split_key(key)[0] == name}
        if any(isinstance(start, str) for start in starts.values()):
            formulas = {key: formula_text(f"The start of {key}", start) for key, start in starts.items()}
            texts[f"the start of {keys[name]}"] = of_variables(formulas)
    texts["transport"] = []

    def note(key: str, what: str, formula: Any) -> None:
        declared = keys[split_key(key)[0]]
        transport.depth_axis(variable(declared, indices))
        text = formula_text(f"{what} in the transport of {key}", formula)
        texts["transport"].append(_Text(f"{key} {what}", declared, key, text))

    with_formulas(document["transport"], note)
    return texts


def _parse(part: str, text: _Text, known: Collection[str], indices: Collection[str]) -> tuple[Formula, Entry]:
    shown = text.formula if len(text.formula) <= 80 else text.formula[:77] + "..."
    where = f"{f'the {_LABELS[part]} {text.key}' if part in _LABELS else part}, {shown!r}"
    try:
        formula = parse(text.formula, known, condition=part == "domain", indices=indices)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None
    return formula, Entry(text.key, formula.tree, where)


def _as_it_is(key: str) -> Output:
    name, subscripts = split_key(key)
    return Output(key, [Entry(key, Element(name, subscripts) if subscripts else name, key)])


def _over_its_indices(tree: Node, indices: Collection[str]) -> str:
    """A key with each index that no sum in a condition runs over. The condition must hold for all their elements."""

    def free(node: Any) -> set[str]:
        if isinstance(node, Element):
            return {re.split(r"[+-]", subscript)[0] for subscript in node.subscripts}
        if isinstance(node, Over):
            return free(node.body) | {node.over} if node.function == "above" else free(node.body) - {node.over}
        return set().union(*map(free, node)) if isinstance(node, tuple) else {node}

    found = [name for name in indices if name in free(tree)]
    return f"condition[{','.join(found)}]" if found else "condition"


def _in_order(uses: Mapping[str, set[str]]) -> list[str]:
    # Sorted, so that every process traces the same program and finds it in the compilation cache.
    among = {name: sorted(names & uses.keys()) for name, names in uses.items()}
    try:
        return list(graphlib.TopologicalSorter(among).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"The definitions go in a circle: {' uses '.join(reversed(error.args[1]))}.") from None
