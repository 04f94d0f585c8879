"""Questions that every analysis asks of a model: its start, its domain, and whether it is well formed."""

import copy
from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, finite, unknown
from stoichjax.models.base import Model, Values, name_of, noise_of, parameters_of, states_of
from stoichjax.models.fingerprint import fingerprint_of
from stoichjax.models.schedule import check_events, check_times, is_possible

M = TypeVar("M", bound=Model)

MAX_STATES = 64


def with_values(model: M, values: Mapping[str, Any]) -> M:
    """A copy with parameters changed and not checked, so that they can be arrays or lie outside their range."""
    changed = copy.copy(model)
    about = parameters_of(model)
    for name, value in values.items():
        object.__setattr__(changed, about[name].field, value)
    return changed


def with_vector(model: M, values: Any) -> M:
    """`with_values` for every parameter, in order."""
    return with_values(model, dict(zip(model.parameters, values)))


def row_of(model: Model, start: Values) -> np.ndarray:
    """A member as one array: its parameters, then its start. So one program serves whatever is varied."""
    return np.array([*model.parameters.values(), *start], float)


def unpack(model: M, row: Any) -> tuple[M, Values]:
    """The model and the start of a row."""
    count = len(model.parameters)
    return with_vector(model, row[:count]), tuple(row[count:])


def start_names(model: Model) -> dict[str, str]:
    """The name under which each state's start stands beside the parameters, such as x0, and the state.

    Where a parameter or a state has that name, as N10 has beside N1, the start is N1_0.
    """
    taken = {*parameters_of(model), *model.states}
    names: dict[str, str] = {}
    for state in model.states:
        stem = state
        while f"{stem}0" in taken or f"{stem}0" in names:
            stem += "_"
        names[f"{stem}0"] = state
    return names


def start_of(model: Model, init: Mapping[str, Any] | None = None, *, check_domain: bool = True) -> tuple[float, ...]:
    """The model's default start with `init` laid over it, checked. The model is checked too."""
    check_model(model)
    states, aliases = states_of(model), start_names(model)
    start = {name: finite(f"The start of {name}", state.start) for name, state in states.items()}
    if init is not None and not isinstance(init, Mapping):
        raise InputError(f"init must map state names to numbers, such as {start}, but is {init!r}.")
    for given, value in (init or {}).items():
        name = given if given in states else aliases.get(given)
        if name is None:
            raise unknown("state", given, states)
        start[name] = finite(f"The start of {name}", value)
    for name, value in start.items():
        if value < 0 and not states[name].signed:
            raise InputError(f"The start of {name} is {value:g}, but a density cannot be negative.")
    values = tuple(start.values())
    for condition, holds in (model.domain(values) if check_domain else {}).items():
        if not holds:
            shown = ", ".join(f"{name} = {value:g}" for name, value in start.items())
            raise InputError(
                f"The start {shown} is outside the domain of {name_of(model)}, which needs {condition}. "
                "Change the start (init, --init) or the parameters."
            )
    check_times(model)
    if (period := model.forcing_period()) is not None and not 0 < float(period) < np.inf:
        raise InputError(f"The forcing_period of {name_of(model)} is {period:g}, but must be positive and finite.")
    return values


def feasible(model: Model, state: Values) -> Any:
    """Whether parameters and state are finite and in the model's domain. Traceable."""
    checks = [jnp.isfinite(x) & ((x >= 0) | about.signed) for x, about in zip(state, states_of(model).values())]
    checks += [jnp.isfinite(p) & a.admits(p) for p, a in zip(model.parameters.values(), parameters_of(model).values())]
    checks += [*model.domain(state).values(), *is_possible(model)]
    return jnp.all(jnp.stack([jnp.asarray(check) for check in checks]))


def check_model(model: Any) -> None:
    """Refuse what is not a model, or is one whose `rhs` does not give a number for each state."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as stoichjax.model('lemming'), but got {model!r}.")
    if not isinstance(model.states, Mapping):
        raise InputError(f"states of {name_of(model)} must map each name to its start, as in {{'x': 0.5}}.")
    if not 1 <= len(model.states) <= MAX_STATES:
        raise InputError(f"{name_of(model)} has {len(model.states)} states, but must have 1 to {MAX_STATES}.")
    state = (1.0,) * len(model.states)
    try:
        rates = jax.eval_shape(_rates, model, 0.0, state)
        derived, invariants, _ = declared(model)
        check_events(model, state)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"JAX cannot trace the equations of {name_of(model)}. Use self.min and self.max for min and max, "
            "jax.numpy for math and numpy, and jax.numpy.where for if."
        ) from error
    check_names(model.states, parameters_of(model), [*derived, *invariants])
    if not isinstance(rates, tuple) or [rate.shape for rate in rates] != [()] * len(model.states):
        raise InputError(f"rhs of {name_of(model)} must return a tuple with one number for each of its states.")
    for name in noise_of(model).keys() - model.states.keys():
        raise InputError(f"noise of {name_of(model)}: {unknown('state', name, model.states)}")
    fingerprint_of(model)  # so that nothing stale is read from here on


def check_names(states: Collection[str], parameters: Collection[str], quantities: Collection[str]) -> None:
    """Refuse names that would hide one another, a switch, or a field that results have of their own."""
    for kind, names, taken in (
        ("state", states, ("t", "outcome", "period", *parameters)),
        ("parameter", parameters, ("t", "minimum", "sharpness", "outcome", "point", "self")),
        ("derived quantity", quantities, ("t", "outcome", *states)),
    ):
        for name in names:
            if name in taken:
                raise InputError(f"A {kind} cannot be called {name}, as that name has another use. Rename it.")


def declared(model: Model) -> list[list[str]]:
    """The names of the model's derived quantities, of its invariants, and of the conditions of its domain."""
    return [list(names) for names in jax.eval_shape(_declared, model, 0.0, (1.0,) * len(model.states))]


def _rates(model: Model, t: Any, state: Values) -> Any:
    rates: Any = model.rhs(t, state)
    return tuple(map(jnp.asarray, rates)) if isinstance(rates, tuple | list) or getattr(rates, "shape", None) else rates


def _declared(model: Model, t: Any, state: Values) -> Any:
    """JAX would sort the keys of a plain dict."""
    return [OrderedDict(each) for each in (model.derived(t, state), model.invariants(state), model.domain(state))]
