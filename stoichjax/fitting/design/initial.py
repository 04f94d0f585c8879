"""What an experiment fixes: starts, as numbers or formulas, and the starts and parameters of single treatments."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.fitting.design.spec import Spec
from stoichjax.models.base import Model, states_of, switches_of
from stoichjax.models.fitted import split_treatment
from stoichjax.models.inspect import start_names
from stoichjax.models.text.expression import Formula, parse
from stoichjax.solve.coordinates import field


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
    found = []
    for key, value in init.items():
        name, treatment = split_treatment(key, [*states, *aliases])
        state = name if name in states else aliases.get(name)
        if state is None:
            raise unknown("state", name, states)
        start = Start(state, treatment, _formula(model, key, value) if isinstance(value, str) else value)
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
) -> np.ndarray:
    """For each of `count` series, which states are densities that are fixed to start at zero and stay so."""
    absent = np.zeros((count, len(model.states)), bool)
    for k, (alias, (name, state)) in enumerate(zip(start_names(model), states_of(model).items())):
        own = [start for start in starts if start.state == name]
        usual = [state.start, *(start.value for start in own if start.treatment is None)][-1]
        absent[:, k] = np.equal(settings[alias], 0) if alias in settings else usual == 0
        absent[:, k] &= alias not in (*spec.free, *spec.by)
        for start in own:
            if start.treatment is not None:
                absent[treated[start.treatment], k] = start.value == 0
        absent[:, k] &= absent[:, k].any() and not state.signed and _has_no_source(model, k)
    return absent


def _has_no_source(model: Model, absent: int) -> bool:
    z = [jnp.asarray(0.0 if k == absent else state.start or 1.0) for k, state in enumerate(states_of(model).values())]
    return bool(field(model, jnp.asarray(0.0), z, [False] * len(z))[absent] == 0)


def _formula(model: Model, key: str, text: str) -> float | Formula:
    try:
        formula = parse(text, [*model.parameters, *start_names(model)])
    except InputError as error:
        raise InputError(f"The start of {key} must be a number or a formula of parameters. {error}") from None
    return formula.tree if isinstance(formula.tree, float) else formula
