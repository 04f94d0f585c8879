"""What selects a model's compiled programs: all that its methods compute, with the values that they close over."""

import hashlib
import uuid
import weakref
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError
from stoichjax.kernel.cache import digest_of
from stoichjax.kernel.program import Unsupported
from stoichjax.models import methods as calls
from stoichjax.models.base import (
    Model,
    Values,
    events_of,
    has_fixed_equations,
    inputs_of,
    name_of,
    noise_of,
    states_of,
    switches_of,
    usual_values,
)
from stoichjax.models.declarations import parameters_of

_LIBRARIES = str(Path(jax.__file__).parent / "_src"), str(Path(__file__).parents[1] / "models")
_attempt = jax.make_user_context()  # JAX reuses no trace that it made under another value of this
# For each class, by its switches: the fingerprint under which JAX may remember its programs.
_latest: weakref.WeakKeyDictionary[type[Model], dict[str, str]] = weakref.WeakKeyDictionary()


def fingerprint_of(model: Model) -> str:
    """A user's class is traced each time, as it may read a global that has changed since. Our own read none.

    JAX remembers a trace by the function, and misses such a change. So when there has been one, its caches are cleared.
    """
    if has_fixed_equations(model):  # the cache knows this package's source
        cls = type(model)
        described = (
            cls.__qualname__,
            vars(cls).get("text"),
            list(model.states),
            list(parameters_of(model)),
            switches_of(model),
        )
        return hashlib.sha256(repr(described).encode()).hexdigest()
    try:
        remembered, has_helpers = _traced(model)
    except Unsupported:  # JAX has changed, and so no compiled program can be known to fit
        jax.clear_caches()
        return uuid.uuid4().hex
    found = remembered
    if has_helpers:
        with _attempt(object()):
            found, _ = _traced(model)
    known, switches = _latest.setdefault(type(model), {}), repr(switches_of(model))
    if found == remembered == known.get(switches):
        return found
    if not found == remembered == known.get(switches, found):
        jax.clear_caches()
    if found != _traced(model)[0]:
        raise InputError(
            f"The equations of {name_of(model)} change from one call to the next, as with numpy.random. JAX would "
            "freeze a single draw. For random fluctuations, give the model a method noise(self); see simulate."
        )
    known[switches] = found
    return found


def _traced(model: Model) -> tuple[str, bool]:
    """A digest of the model's methods, and whether they have helpers whose traces JAX may have remembered."""
    names: list[Any] = []

    def methods(model: Model, t: Any, state: Values) -> Any:
        rates = calls.rates(model, t, state)
        found = model.derived(t, state), model.invariants(state), model.domain(state)
        names.extend(map(list, found))
        events = [(event.set(t, state), event.every, event.first, event.at) for event in events_of(model)]
        names.extend(map(list, (noise_of(model), *(changes for changes, *_ in events))))
        numbers = [jnp.asarray(leaf) for leaf in jax.tree.leaves((events, noise_of(model)))]
        return rates, found, model.forcing_period(), numbers

    # The derivative is traced too, since a function may have a rule of its own for it.
    at = jax.tree.map(
        lambda leaf: np.ones(np.shape(leaf))[()], (model, 1, calls.arranged(model, (1.0,) * len(model.states)))
    )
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
    described = digest_of(program), names, declared, timing, usual_values(model)
    return hashlib.sha256(repr(described).encode()).hexdigest(), any(map(_is_helper, program.eqns))


def _is_helper(equation: Any) -> bool:
    """Whether this is a loop, a branch or a call, unless of a function of JAX's or of ours."""
    inner = [
        each for each in (*equation.params.values(), *equation.params.get("branches", ())) if hasattr(each, "eqns")
    ]
    if equation.primitive.name not in ("jit", "pjit"):
        return bool(inner)
    sources = (getattr(getattr(each, "jaxpr", each), "debug_info", None) for each in inner)
    return not all(str(getattr(source, "func_filename", "")).startswith(_LIBRARIES) for source in sources)
