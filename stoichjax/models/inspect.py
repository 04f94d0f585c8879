"""Questions that every analysis asks of a model: its start, its domain, its kinks, whether it uses time."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, finite, unknown
from stoichjax.models.base import Model, Values, events_of, inputs_of, name_of, noise_of, parameters_of, states_of
from stoichjax.models.schedule import check_events, check_times, is_possible, period_of
from stoichjax.runtime import float64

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
    _check_forcing(model, values)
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


def is_autonomous(model: Model) -> bool:
    """Whether, in the long run, nothing depends on the time."""
    return not _uses_of_time(model) and all(event.every is None for event in events_of(model))


def require_period(model: Model) -> None:
    """Refuse a forced model that has no long run, for an analysis of its attractors."""
    needs = f"This analysis needs an autonomous model or a periodic forcing, but {name_of(model)}"
    for name, table in inputs_of(model).items():
        if table.repeat is None:
            span = f"from t = {table.times[0]:g} to {table.times[-1]:g}"
            raise InputError(f"{needs} has the input {name}, with values only {span}. Give it repeat, or use simulate.")
    uses = _uses_of_time(model) | _uses_of_time(
        model, lambda m, t, x: [e.set(t, x) for e in events_of(m) if e.every is not None]
    )
    if model.forcing_period() is None and (uses - {"tabulated"} or period_of(model) is None):
        raise InputError(f"{needs} uses t and gives no forcing_period. Add one to the model, or use simulate.")


def _uses_of_time(model: Model, method: Any = lambda model, t, state: model.rhs(t, state)) -> set[str]:
    """The names of the operations that take `t` itself."""
    program = jax.make_jaxpr(lambda *at: method(*at))(model, jnp.zeros(()), (1.0,) * len(model.states)).jaxpr
    return _users(program, program.invars[len(model.parameters)])


def _users(program: Any, variable: Any) -> set[str]:
    """A call is looked into, as it may be handed the variable and not use it. That of an input stands for itself."""
    found = {"result" for result in program.outvars if result is variable}
    for equation in program.eqns:
        name = equation.params.get("name", equation.primitive.name)
        for place in (k for k, operand in enumerate(equation.invars) if operand is variable):
            if equation.primitive.name in ("jit", "pjit") and name != "tabulated":
                called = getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])
                found |= _users(called, called.invars[place])
            else:
                found.add(name)
    return found


def require_autonomous(model: Model, analysis: str) -> None:
    """Refuse a forced model for an analysis that has no meaning under forcing."""
    if not is_autonomous(model):
        raise InputError(
            f"{analysis} needs an autonomous model, but the equations of {name_of(model)} use t, or it has events "
            "that repeat. Remove the forcing, or use simulate."
        )


@float64()
def _check_forcing(model: Model, start: Values) -> None:
    """Refuse a forcing period that the equations do not have: laps of that length would give wrong answers."""
    period = model.forcing_period()
    if period is None:
        return
    if not 0 < float(period) < np.inf:
        raise InputError(f"The forcing_period of {name_of(model)} is {period:g}, but must be positive and finite.")
    state = tuple(jnp.asarray(x or 0.5) for x in start)
    times = float(period) * np.add.outer((0, 1), (0.137, 0.413, 0.779))
    now, later = np.array([[model.rhs(jnp.asarray(t), state) for t in lap] for lap in times], float)
    # The slack lets a period or pi be written to a few digits.
    if np.any(np.abs(later - now) > 1e-3 * np.ptp(now, axis=0) + 1e-9 * np.abs(now)):
        raise InputError(
            f"The equations of {name_of(model)} do not repeat after its forcing_period, {period:g}. "
            "Give the period as a formula of the same parameters, or leave it out."
        )


def _rates(model: Model, t: Any, state: Values) -> Any:
    rates: Any = model.rhs(t, state)
    return tuple(map(jnp.asarray, rates)) if isinstance(rates, tuple | list) or getattr(rates, "shape", None) else rates


def _declared(model: Model, t: Any, state: Values) -> Any:
    return model.derived(t, state), model.invariants(state), model.domain(state)
