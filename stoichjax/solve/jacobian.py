"""What a stiff step needs of the Jacobian J of the coordinates' rates: the solutions of (shift - J) x = b."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.methods import is_large, split
from stoichjax.models.structure import structure_of
from stoichjax.models.symbolic.equations import equations_of
from stoichjax.solve import banded
from stoichjax.solve.coordinates import field_with_sums
from stoichjax.solve.linear import factorize, sparse_jacobian


class Shifted(NamedTuple):
    solve: Callable[[Values], Values]
    drift: Values  # the derivative of the rates by the time
    diagonal: Values  # of J


Shifter = Callable[[Scalar, Values, Scalar], Shifted]  # of the time, the coordinates and the shift


def shifter(model: Model, rates: Callable[[Scalar, Values], Values], logged: Values, sides: Values | None) -> Shifter:
    """`rates` are those of the model, with its switches held on these `sides`."""
    if is_large(model):
        return functools.partial(along_band, model, logged, sides)
    return functools.partial(written_out, rates, structure_of(model).reads)


def written_out(rates: Callable[..., Values], pattern: np.ndarray, t: Scalar, z: Values, shift: Scalar) -> Shifted:
    derivative = jax.linearize(rates, t, tuple(z))[1]
    jacobian = sparse_jacobian(functools.partial(derivative, jnp.zeros_like(t)), z, pattern)
    solve = factorize({(i, j): shift - entry if i == j else -entry for (i, j), entry in jacobian.items()})
    drift = derivative(jnp.ones_like(t), (jnp.zeros_like(z[0]),) * len(z))
    return Shifted(solve, drift, tuple(jacobian[i, i] for i in range(len(z))))


def along_band(model: Model, logged: Values, sides: Values | None, t: Scalar, z: Values, shift: Scalar) -> Shifted:
    """Each element may have its own shift. The partial sums of each long sum are further unknowns, with none."""
    rates = functools.partial(field_with_sums, model, logged=logged, sides=sides)
    graph, n = equations_of(model, z), len(model.states)
    sums = rates(t, z, None)[1] if graph.sums else ()
    derivative = jax.linearize(rates, t, tuple(z), sums)[1]
    ends = np.cumsum([n, *(each.size for each in sums)]).tolist()

    def along(direction: Array) -> Array:
        parts = tuple(direction[a:b].reshape(each.shape) for a, b, each in zip(ends, ends[1:], sums))
        moved, residuals = derivative(jnp.zeros_like(t), split(model, direction[:n]), parts)
        return joined([*moved, *residuals])

    band, none = banded.band_of(graph), np.zeros(ends[-1] - n, t.dtype)
    assert band is not None
    solve, diagonal = banded.shifted(band, along, joined([jnp.broadcast_to(shift, (n,)), none]))
    drift = jax.jvp(lambda t: rates(t, z, None)[0], (t,), (jnp.ones_like(t),))[1]
    return Shifted(lambda b: split(model, solve(joined([*b, none]))[:n]), drift, (diagonal[:n],))
