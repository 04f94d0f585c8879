"""What an experiment fixes: starts, as numbers or formulas, and the starts and parameters of single treatments."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.fitting.design.spec import Spec
from stoichjax.models.base import Model, Values, parameter_arrays, state_variables, states_of, switches_of
from stoichjax.models.declarations import declared_parameters, indices_of
from stoichjax.models.fitted import split_treatment
from stoichjax.models.indices import Variable, as_elements, joined
from stoichjax.models.inspect import by_element, start_names, start_variables, unit_state
from stoichjax.models.methods import arranged, split
from stoichjax.models.text.evaluation import Scope, evaluate
from stoichjax.models.text.expression import Element, Formula, Node, parse
from stoichjax.solve.coordinates import field
from stoichjax.solve.packing import locate

Formulas = tuple[tuple[int, Node | None], ...]  # the state that each starts, and its tree; None for the model's own


class Start(NamedTuple):
    """One entry of `init`."""

    state: str
    treatment: str | None  # None for every series
    value: float | Formula

    @property
    def is_guess(self) -> bool:
        """Whether it is only the first guess, if the start is free."""
        return self.treatment is None and not isinstance(self.value, Formula)


class Fixed(NamedTuple):
    """One entry of `fixed`."""

    parameter: str
    treatment: str
    value: float


def picked(model: Model, text: str) -> tuple[str, str]:
    """The key that picks elements, such as K or K[P,i], and the treatment in brackets that follows it, if any."""
    match = re.fullmatch(r"\s*((\w+)\s*(?:\[[^\]]*\])?)(\[.*\])?\s*", text)
    indexed = [each.name for each in (*_variables(model), *state_variables(model)) if each.indices]
    if match and match[2] in indexed:
        return match[1], match[3] or ""
    name, treatment = split_treatment(text, [each.name for each in _variables(model)])
    return (name, f"[{treatment}]") if treatment and text.endswith("]") else (text, "")


def computed_starts(model: Model, start: Values, formulas: Formulas, applies: Any) -> Values:
    """`start`, with the value of each formula that `applies`."""
    if not formulas:
        return start
    arrays, found = arranged(model, start), list(as_elements(start))
    values: dict[Any, Any] = {}
    for k, (state, tree) in enumerate(formulas):
        which, place = locate(arrays, state)
        if (which, tree) not in values:
            values[which, tree] = _value(model, arrays, state_variables(model)[which], tree)
        found[state] = jnp.where(applies[k], values[which, tree][place], found[state])
    return split(model, found)


def own_start(model: Model, state: Variable) -> Any:
    """The start that an indexed model declares, which may be a formula of its parameters. Traceable."""
    start = model._declared_states[state].start
    return jnp.broadcast_to(jnp.asarray(start(model) if callable(start) else start, float), state.shape)


def _value(model: Model, starts: Values, state: Variable, tree: Node | None) -> Any:
    """Of a formula for each element of a state, whose indices it may use."""
    if tree is None:
        return own_start(model, state)
    variables = _variables(model)
    known = dict(zip((each.name for each in variables), (*parameter_arrays(model), *starts)))
    scope = Scope({each.name: each for each in variables if each.indices}, state.indices)
    return jnp.broadcast_to(evaluate(tree, known, model, scope), state.shape)


def _variables(model: Model) -> list[Variable]:
    return [*declared_parameters(model), *start_variables(model)]


def fixed_of(model: Model, fixed: Mapping[str, float]) -> list[Fixed]:
    found = []
    for key, value in fixed.items():
        name, treatment = split_treatment(key, model.parameters)
        if treatment is None:
            raise InputError(f"fixed takes a parameter and its treatment, such as {name}[low], but has {key!r}.")
        if name in switches_of(model):
            raise unknown("parameter", name, model.parameters)
        model.replace(**{name: value})  # checks the name and the sign
        found.append(Fixed(name, treatment, value))
    return found


def starts_of(model: Model, init: Mapping[str, float | str]) -> list[Start]:
    """The entries of `init`, with those for all series first, so that those for a treatment replace them."""
    states, aliases = states_of(model), start_names(model)
    found, formulas = [], dict[Any, float | Formula]()
    for key, value in init.items():
        name, treatment = (key, None) if key in states else split_treatment(key, [*states, *aliases])
        state = name if name in states else aliases.get(name)
        if state is None:
            raise unknown("state", name, states)
        variable = next(each for each in state_variables(model) if state in each.elements)
        if isinstance(value, str) and (variable, value) not in formulas:
            formulas[variable, value] = _formula(model, variable, key, value)
        start = Start(state, treatment, formulas[variable, value] if isinstance(value, str) else value)
        if not isinstance(start.value, Formula) and start.value < 0 and not states[state].signed:
            raise InputError(f"The start of {key} is {value:g}, but a density cannot be negative.")
        found.append(start)
    computed = {start.state for start in found if isinstance(start.value, Formula)}
    for start in found:
        for name in start.value.names if isinstance(start.value, Formula) else ():
            if aliases.get(name) in computed:
                raise InputError(f"The start of {start.state} uses {name}, which is itself a formula. Write it out.")
    return sorted(found, key=lambda start: start.treatment is not None)


def absent_states(
    model: Model,
    spec: Spec,
    starts: list[Start],
    treated: Mapping[str, list[bool]],
    settings: Mapping[str, list[float]],
    count: int,
    measured: np.ndarray,
) -> np.ndarray:
    """For each of `count` series, which `measured` states are densities that are fixed to start at zero and stay so."""
    absent = np.zeros((count, len(model.states)), bool)
    for k, (alias, (name, state)) in enumerate(zip(start_names(model), states_of(model).items())):
        own = [start for start in starts if start.state == name]
        usual = [state.start, *(start.value for start in own if start.treatment is None)][-1]
        absent[:, k] = np.equal(settings[alias], 0) if alias in settings else usual == 0
        absent[:, k] &= alias not in (*spec.free, *spec.by)
        for start in own:
            if start.treatment is not None:
                absent[treated[start.treatment], k] = start.value == 0
        absent[:, k] &= absent[:, k].any() and measured[k] and not state.signed and _has_no_source(model, k)
    return absent


def _has_no_source(model: Model, absent: int) -> bool:
    starts = [0.0 if k == absent else state.start or 1.0 for k, state in enumerate(states_of(model).values())]
    z = split(model, jnp.array(starts))
    return bool(joined(field(model, jnp.asarray(0.0), z, [False] * len(z)))[absent] == 0)


def _formula(model: Model, state: Variable, key: str, text: str) -> float | Formula:
    """Its `names` are those of the elements that it may read."""
    try:
        formula = parse(text, [each.name for each in _variables(model)], indices=indices_of(model))
        jax.eval_shape(lambda: _value(model, arranged(model, unit_state(model)), state, formula.tree))
    except InputError as error:
        raise InputError(f"The start of {key} must be a number or a formula of parameters. {error}") from None
    if isinstance(formula.tree, float):
        return formula.tree
    indexed = {each.name for each in _variables(model) if each.indices}
    keys = dict.fromkeys([*(formula.names - indexed), *_element_keys(formula.tree)])
    return formula._replace(names=frozenset(by_element(model, keys)))


def _element_keys(node: Any) -> Iterator[str]:
    """A neighbour such as K[i - 1] may be any element."""
    if isinstance(node, Element):
        is_shifted = any(re.search(r"[+-][0-9]+$", subscript) for subscript in node.subscripts)
        yield node.name if is_shifted else f"{node.name}[{','.join(node.subscripts)}]"
    elif isinstance(node, tuple):
        for part in node:
            yield from _element_keys(part)
