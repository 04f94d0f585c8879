"""A model's methods, as the package calls them.

A model sees an array for each indexed state. The solvers hold a scalar for each element, unless the model `is_large`:
then they keep the arrays. All here takes a state in either form, and gives states and rates in that same form.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.models import transport
from stoichjax.models.base import Model, Scalar, Values, name_of, noise_of, state_variables
from stoichjax.models.declarations import indices_of
from stoichjax.models.indices import Variable, as_arrays, as_elements, general_first, split_key, variable
from stoichjax.models.timing import Event

_MOST_SCALARS = 24  # elements. Up to here, writing each out compiles quickly and allows the fastest methods.


def is_large(model: Model) -> bool:
    """Whether the solvers keep the model's arrays whole."""
    return len(model.states) > _MOST_SCALARS and any(each.indices for each in state_variables(model))


def split(model: Model, flat: Any) -> Values:
    """An entry for each element, as the solvers hold them. `indices.joined` is the converse."""
    return arranged(model, flat) if is_large(model) else tuple(flat)


def arranged(model: Model, state: Any) -> Values:
    """A state as the model sees it."""
    variables = state_variables(model)
    is_flat = len(state) == len(model.states) and not (len(state) == len(variables) and any(map(np.ndim, state)))
    return as_arrays(variables, state) if is_flat and indices_of(model) else state


def as_held(model: Model, state: Values) -> Values:
    """A state in either form, as the solvers hold it."""
    return arranged(model, state) if is_large(model) else state


def like(state: Values, arrays: Sequence[Any]) -> Values:
    """`arrays`, which have an entry for each declared state, in the form of `state`."""
    return tuple(arrays) if any(map(np.ndim, state)) else as_elements(arrays)


def rates(model: Model, t: Scalar, state: Values) -> Values:
    """The right-hand side, with any transport."""
    if not indices_of(model):
        return model.rhs(t, state)
    variables, arrays = state_variables(model), arranged(model, state)
    found = model.rhs(t, arrays)
    if not isinstance(found, tuple | list) or len(found) != len(variables):
        keys = ", ".join(each.key for each in variables)
        raise InputError(f"rhs of {name_of(model)} must return a tuple with the rate of each of {keys}.")
    named = {each.name: each.assigned(None, each.indices, rate) for each, rate in zip(variables, found)}
    moves = model.transport(t, arrays) if transport.has_transport(model) else {}  # type: ignore[attr-defined]
    for key, how in moves.items():
        place = _place_of(model, split_key(key)[0], "transport")
        named[variables[place].name] += transport.gain(model, variables[place], arrays[place], how)
    return like(state, [*named.values()])


class Quantities(dict[str, Any]):
    """Scalars and arrays by their bare names. An element can be looked up too."""

    def __init__(self, variables: Sequence[Variable], values: Sequence[Any]) -> None:
        super().__init__(zip((each.name for each in variables), values))
        self.variables = {each.name: each for each in variables}

    def __missing__(self, key: str) -> Any:
        name, subscripts = split_key(key)
        if not subscripts:
            raise KeyError(key)
        return self[name][self.variables[name].places(subscripts, {})]

    def by_element(self) -> dict[str, Any]:
        return dict(
            zip((name for each in self.variables.values() for name in each.elements), as_elements(self.values()))
        )


def quantities(model: Model, found: Mapping[str, Any]) -> Quantities:
    """From what a method returns, by keys such as mu[i]."""
    variables = [variable(key, indices_of(model)) for key in found]
    pairs = zip(variables, found.values())
    return Quantities(variables, [each.assigned(None, each.indices, v) if each.indices else v for each, v in pairs])


def derived(model: Model, t: Scalar, state: Values) -> Quantities:
    return quantities(model, model.derived(t, arranged(model, state)))


def invariants(model: Model, state: Values) -> Quantities:
    return quantities(model, model.invariants(arranged(model, state)))


def domain(model: Model, state: Values) -> dict[str, Scalar]:
    found = model.domain(arranged(model, state))
    return {condition: jnp.all(holds) for condition, holds in found.items()} if indices_of(model) else found


def after(model: Model, event: Event, t: Scalar, state: Values) -> Values:
    """The state after an event."""
    arrays = arranged(model, state)
    changes = event.set(t, arrays)
    if not isinstance(changes, Mapping) or not changes:
        raise InputError("set must return a dict with one number for each state that changes.")
    return like(state, with_changes(model, arrays, changes, "set"))


def sigmas(model: Model) -> list[Any]:
    """The sigma of the noise of each declared state, which is a plain 0 where there is none."""
    return with_changes(model, [0.0] * len(state_variables(model)), noise_of(model), f"noise of {name_of(model)}")


def with_changes(model: Model, arrays: Sequence[Any], changes: Mapping[str, Any], what: str) -> list[Any]:
    """`arrays`, which have an entry for each declared state, with new values by keys such as B, B[i] or B[green]."""
    found, indices = list(arrays), indices_of(model)
    for key in general_first(changes, indices):
        name, subscripts = split_key(key) if indices else (key, ())
        place = _place_of(model, name, what)
        state = state_variables(model)[place]
        found[place] = state.assigned(found[place], state.places(subscripts, indices), changes[key])
    return found


def _place_of(model: Model, name: str, what: str) -> int:
    names = [each.name for each in state_variables(model)]
    if name not in names:
        raise InputError(f"{what}: {unknown('state', name, names)}")
    return names.index(name)
