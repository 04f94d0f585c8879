"""Questions that every analysis asks of a model: its start, its domain, and whether it is well formed."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, finite, listed, unknown
from stoichjax.models import indices, methods, transport
from stoichjax.models.base import Model, Values, changed_fields, name_of, parameter_arrays, state_variables, states_of
from stoichjax.models.declarations import declared_parameters, indices_of
from stoichjax.models.fingerprint import fingerprint_of
from stoichjax.models.indices import Variable
from stoichjax.models.schedule import check_events, check_times, is_possible

M = TypeVar("M", bound=Model)

MAX_STATES = 64  # as declared: an indexed state counts once


def with_values(model: M, values: Mapping[str, Any]) -> M:
    """A copy with parameters changed and not checked, so that they can be arrays or lie outside their range."""
    return _with_fields(model, changed_fields(model, values))


def with_vector(model: M, values: Any) -> M:
    """`with_values` for every element of every parameter, in order."""
    return with_arrays(model, indices.as_arrays(tuple(declared_parameters(model)), values))


def with_arrays(model: M, values: Sequence[Any]) -> M:
    """`with_values` for every declared parameter, in order."""
    return _with_fields(model, dict(zip((about.field for about in declared_parameters(model).values()), values)))


def _with_fields(model: M, values: Mapping[str, Any]) -> M:
    changed = copy.copy(model)
    for field, value in values.items():
        object.__setattr__(changed, field, value)
    return changed


def row_of(model: Model, start: Values) -> np.ndarray:
    """A member as one array: its parameters, then its start. So one program serves whatever is varied."""
    return np.array([*model.parameters.values(), *indices.as_elements(start)], float)


def unpack(model: M, row: Any) -> tuple[M, Values]:
    """The model and the start of a row."""
    count = sum(each.size for each in declared_parameters(model))
    return with_vector(model, row[:count]), methods.split(model, row[count:])


def start_names(model: Model) -> dict[str, str]:
    """The name under which each state's start stands beside the parameters, such as x0, and the state.

    Where a parameter or a state has that name, as N10 has beside N1, the start is N1_0.
    """
    pairs = zip(start_variables(model), state_variables(model))
    return {name: state for start, each in pairs for name, state in zip(start.elements, each.elements)}


def start_variables(model: Model) -> list[Variable]:
    taken, found = {each.name for each in (*declared_parameters(model), *state_variables(model))}, []
    for state in state_variables(model):
        stem = state.name
        while f"{stem}0" in taken:
            stem += "_"
        taken.add(f"{stem}0")
        found.append(state._replace(name=f"{stem}0"))
    return found


def by_element(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, with each name of several parameters, starts or states repeated for each element."""
    variables = *declared_parameters(model), *start_variables(model), *state_variables(model)
    return indices.by_element(variables, indices_of(model), given)


def start_of(model: Model, init: Mapping[str, Any] | None = None, *, check_domain: bool = True) -> tuple[float, ...]:
    """The model's default start with `init` laid over it, checked, with a number for each element.

    The model is checked too.
    """
    check_model(model)
    states, variables = states_of(model), state_variables(model)
    start = {name: finite(f"The start of {name}", state.start) for name, state in states.items()}
    if init is not None and not isinstance(init, Mapping):
        raise InputError(f"init must map state names to numbers, such as {start!r:.200}, but is {init!r}.")
    named = {each.name: state for both in zip(start_variables(model), variables) for each in both for state in both[1:]}
    changes = {}
    for key, value in (init or {}).items():
        name, subscripts = indices.split_key(key) if indices_of(model) else (key, ())
        if name not in named:
            raise unknown("state", key, [each.name for each in variables])
        check = named[name].numbers if named[name].indices else finite
        changes[named[name].name + key[key.index("[") :] if subscripts else named[name].name] = check(
            f"The start of {named[name].name}", value
        )
    arrays = methods.with_changes(model, methods.arranged(model, tuple(start.values())), changes, "init")
    start = dict(zip(start, map(float, indices.as_elements(arrays))))
    for name, value in start.items():
        if value < 0 and not states[name].signed:
            raise InputError(f"The start of {name} is {value:g}, but a density cannot be negative.")
    values = tuple(start.values())
    for condition, holds in (methods.domain(model, values) if check_domain else {}).items():
        if not holds:
            shown = listed([f"{name} = {value:g}" for name, value in start.items()])
            raise InputError(
                f"The start {shown} is outside the domain of {name_of(model)}, which needs {condition}. "
                "Change the start (init, --init) or the parameters."
            )
    check_times(model)
    if not all(_has_depth(model)):
        raise InputError(f"The depth of the water column of {name_of(model)} must be positive.")
    if (period := model.forcing_period()) is not None and not 0 < float(period) < np.inf:
        raise InputError(f"The forcing_period of {name_of(model)} is {period:g}, but must be positive and finite.")
    return values


def feasible(model: Model, state: Values) -> Any:
    """Whether parameters and state are finite and in the model's domain. Traceable."""
    checks = [jnp.isfinite(x) & ((x >= 0) | signed) for x, signed in zip(state, signed_like(model, state))]
    declared = zip(parameter_arrays(model), declared_parameters(model).values())
    checks += [jnp.isfinite(p) & about.admits(p) for p, about in declared]
    checks += [*methods.domain(model, state).values(), *is_possible(model), *_has_depth(model)]
    return jnp.all(jnp.stack([jnp.all(check) if np.ndim(check) else jnp.asarray(check) for check in checks]))


def _has_depth(model: Model) -> list[Any]:
    return [transport.column(model).thickness > 0] if transport.depth_index(model) else []


def signed_like(model: Model, state: Sequence[Any]) -> tuple[bool, ...]:
    """For each entry of `state`, in either of its forms, whether it may be negative."""
    declared = model.states if len(state) == len(model.states) else model._declared_states
    return tuple(getattr(each, "signed", False) for each in declared.values())


def unit_state(model: Model) -> Values:
    """A state of ones, at which to trace the model."""
    return methods.split(model, np.ones(len(model.states))) if methods.is_large(model) else (1.0,) * len(model.states)


def check_model(model: Any) -> None:
    """Refuse what is not a model, or is one whose `rhs` does not give a number for each state."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as stoichjax.model('lemming'), but got {model!r}.")
    if not isinstance(model.states, Mapping):
        raise InputError(f"states of {name_of(model)} must map each name to its start, as in {{'x': 0.5}}.")
    variables = state_variables(model)
    if not 1 <= len(variables) <= MAX_STATES:
        raise InputError(f"{name_of(model)} has {len(variables)} states, but must have 1 to {MAX_STATES}. Use indices.")
    state = unit_state(model)
    try:
        rates = jax.eval_shape(_rates, model, 0.0, state)
        derived, invariants = declared(model)
        check_events(model, state)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"JAX cannot trace the equations of {name_of(model)}. Use self.min and self.max for min and max, "
            "jax.numpy for math and numpy, and jax.numpy.where for if."
        ) from error
    names = ([each.name for each in group] for group in (variables, declared_parameters(model), derived + invariants))
    check_names(*names, indices_of(model))  # type: ignore[call-arg]
    if not isinstance(rates, tuple) or [rate.shape for rate in rates] != [np.shape(x) for x in state]:
        raise InputError(f"rhs of {name_of(model)} must return a tuple with one number for each of its states.")
    jax.eval_shape(methods.sigmas, model)
    fingerprint_of(model)  # so that nothing stale is read from here on


def check_names(
    states: Collection[str], parameters: Collection[str], quantities: Collection[str], axes: Collection[str] = ()
) -> None:
    """Refuse names that would hide one another, a switch, or a field that results have of their own."""
    for kind, names, taken in (
        ("state", states, ("t", "outcome", "period", *parameters)),
        ("parameter", parameters, ("t", "minimum", "sharpness", "outcome", "point", "self")),
        ("derived quantity", quantities, ("t", "outcome", *states)),
        (
            "set of elements",
            axes,
            ("outcome", "period", "point", "member", "quantile", *states, *parameters, *quantities),
        ),
    ):
        for name in names:
            if name in taken:
                raise InputError(f"A {kind} cannot be called {name}, as that name has another use. Rename it.")


def declared(model: Model) -> list[list[Variable]]:
    """The model's derived quantities, and its invariants."""
    found: list[list[Variable]] = []

    def note(model: Model, t: Any, state: Values) -> None:
        methods.domain(model, state)
        for each in (methods.derived(model, t, state), methods.invariants(model, state)):
            found.append(list(each.variables.values()))

    jax.eval_shape(note, model, 0.0, unit_state(model))
    return found


def _rates(model: Model, t: Any, state: Values) -> Any:
    rates: Any = methods.rates(model, t, state)
    return tuple(map(jnp.asarray, rates)) if isinstance(rates, tuple | list) or getattr(rates, "shape", None) else rates
