"""What selects a model's compiled programs: all that its methods compute, with the values that they close over."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError
from stoichjax.kernel.cache import digest_of
from stoichjax.models.base import (
    Model,
    Values,
    events_of,
    has_fixed_equations,
    inputs_of,
    name_of,
    noise_of,
    parameters_of,
    states_of,
    switches_of,
    usual_values,
)


def fingerprint_of(model: Model) -> str:
    """A user's class is traced each time, as it may read an array that has changed since. Our own read none."""
    if has_fixed_equations(model):  # the cache knows this package's source
        cls = type(model)
        described = (
            cls.__qualname__,
            vars(cls).get("text"),
            list(model.states),
            list(model.parameters),
            switches_of(model),
        )
        return hashlib.sha256(repr(described).encode()).hexdigest()
    found = _traced(model)
    if found != _traced(model):
        raise InputError(
            f"The equations of {name_of(model)} change from one call to the next, as with numpy.random. JAX would "
            "freeze a single draw. For random fluctuations, give the model a method noise(self); see simulate."
        )
    return found


def _traced(model: Model) -> str:
    names: list[Any] = []

    def methods(model: Model, t: Any, state: Values) -> Any:
        rates = model.rhs(t, state)
        found = model.derived(t, state), model.invariants(state), model.domain(state)
        names.extend(map(list, found))
        events = [(event.set(t, state), event.every, event.first, event.at) for event in events_of(model)]
        names.extend(map(list, (noise_of(model), *(changes for changes, *_ in events))))
        numbers = [jnp.asarray(leaf) for leaf in jax.tree.leaves((events, noise_of(model)))]
        return rates, found, model.forcing_period(), numbers

    # The derivative is traced too, since a function may have a rule of its own for it.
    at = jax.tree.map(lambda _: np.float64(1), (model, 1, (1,) * len(model.states)))
    with jax.enable_x64(True):
        try:
            program = jax.make_jaxpr(lambda *at: jax.jvp(methods, at, at))(*at)
        except (
            ValueError,
            TypeError,
            NotImplementedError,
        ):  # it has none, as a callback does not, but may be simulated
            names.clear()
            program = jax.make_jaxpr(lambda *at: methods(*at))(*at)
    declared = parameters_of(model), states_of(model), model.watched, model.timed_by, dict(model.categories)
    timing = (
        [each.repeat for each in inputs_of(model).values()],
        [(e.every is None, e.first is None) for e in events_of(model)],
    )
    return hashlib.sha256(repr((digest_of(program), names, declared, timing, usual_values(model))).encode()).hexdigest()
