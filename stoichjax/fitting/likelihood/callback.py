"""A function that NumPy and the kernel evaluate, made one that JAX can `jit`, `vmap` and differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.errors import InputError

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the value and the gradient at each row


def differentiable(evaluate: Evaluate) -> Callable[[Array], Array]:
    """The value as a function of one vector. Under `vmap` all rows are evaluated in one call."""

    @jax.custom_jvp
    def with_gradient(x: Array) -> tuple[Array, Array]:
        # Numbers cross as their bits, since JAX would round them to float32 on a thread that has its default settings.
        bits = jax.lax.bitcast_convert_type(x, np.uint32)

        def on_host(given: Any) -> np.ndarray:
            given = np.ascontiguousarray(given)
            value, gradient = evaluate(given.view(x.dtype).reshape(-1, x.size).astype(float))
            both = np.column_stack([value, gradient]).astype(x.dtype, order="C").view(np.uint32)
            return both.reshape(*given.shape[: -bits.ndim], *result.shape)

        result = jax.ShapeDtypeStruct((x.size + 1, *bits.shape[1:]), np.uint32)
        found = jax.pure_callback(on_host, result, bits, vmap_method="broadcast_all")
        both = jax.lax.bitcast_convert_type(found, x.dtype)
        return both[0], both[1:]

    @with_gradient.defjvp
    def second_derivative(primals: Any, tangents: Any) -> Any:
        raise InputError("A likelihood has first derivatives only. Difference the gradient for a second.")

    @jax.custom_jvp
    def value(x: Array) -> Array:
        return with_gradient(x)[0]

    @value.defjvp
    def first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        found, gradient = with_gradient(*primals)
        return found, jnp.sum(gradient * tangents[0])

    return value
