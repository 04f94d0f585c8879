"""Descent by an optimiser of Optax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.errors import InputError
from stoichjax.solve.linear import choose

_ROUND, _MOST_ROUNDS = 50, 12  # steps in one compiled call, and calls
_AT_REST, _PATIENCE = 1e-3, 3  # with no greater gain in log-likelihood in so many rounds, the points have arrived


def check_optimizer(optimizer: Any) -> None:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(f"optimizer must be one of Optax, such as optax.adam(0.05), but is {optimizer!r:.80}.")


def minimize(
    optimizer: Any, cost: Callable[[Array], Array], u: np.ndarray, box: Any, rounds: int = _MOST_ROUNDS
) -> Any:
    """The best point that the optimiser visits from each row of `u`, within the box.

    A point with no finite cost or gradient is not learned from: the step that led there is halved.
    """
    import optax  # only a fit that uses it waits for it to load

    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: Any, _: None) -> Any:
        u, before, state, best, least = carry
        value, gradient = jax.value_and_grad(cost)(u)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        best, least = choose(sound & (value < least), (u, value), (best, least))
        gradient = jnp.where(sound, gradient, 0.0)
        update, later = optimizer.update(gradient, state, u, value=value, grad=gradient, value_fn=cost)
        onward = jnp.clip(u + jnp.nan_to_num(update), *box), u, later
        return (*choose(sound, onward, ((u + before) / 2, before, state)), best, least), None

    def one_round(carry: Any) -> Any:
        return jax.lax.scan(step, carry, length=_ROUND)[0]

    def alone(carry: Any) -> Any:  # which is far quicker to trace and to compile
        return jax.tree.map(lambda leaf: leaf[None], one_round(jax.tree.map(lambda leaf: leaf[0], carry)))

    # XLA's simplifier goes in circles on reverse mode through a solver, at length, and reports each time as an error.
    advance = jax.jit(
        alone if len(u) == 1 else jax.vmap(one_round), compiler_options={"xla_disable_hlo_passes": "algsimp"}
    )
    carry = jax.tree.map(np.asarray, (u, u, jax.vmap(optimizer.init)(u), u, np.full(len(u), np.inf)))
    idle = 0
    for _ in range(rounds):
        least, carry = carry[-1], jax.tree.map(np.asarray, advance(carry))
        idle = 0 if (carry[-1] < least - _AT_REST).any() else idle + 1
        if idle == _PATIENCE:
            break
    return np.array(carry[3])
