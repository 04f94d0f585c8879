"""The coordinates that solvers work in: the logarithm of each density, so that it stays positive and accurate.

A signed state, or a density that starts at zero, is carried as it is. `logged` says which is which, state by state.
A density that has run out keeps its logarithm, at the value `RUN_OUT`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.structure import signed_states, structure_of
from stoichjax.models.symbolic import equations
from stoichjax.models.symbolic.evaluation import quotient
from stoichjax.solve.linear import pinned
from stoichjax.solve.packing import statewise

RUN_OUT = -1e30
# Powers of the floor. A species with stages is shown no fainter than the first, and a pool with what feeds it than the
# second. Inflow below the third is the floor's own doing, unless it comes from such a face: then the fourth holds.
_SPECIES_LEVEL, _POOL_LEVEL, _LEAST_INFLOW, _LEAST_INFLOW_WITHIN = 0.85, 0.7, 0.5, 0.925


class View(NamedTuple):
    """The state as the model's equations are shown it."""

    state: Values
    lifts: Values  # by how much each logarithm was raised with the rest of its face
    least_inflow: Values  # a smaller gain of a density at the floor is none


def floor_of(value: Any) -> float:
    """The least density that a model's equations are shown.

    Growth rates per head have reached their limit there, and a quota, which divides by it, can still be
    differentiated twice without overflow. The logarithm itself is free to fall further.
    """
    return 1e-100 if jnp.result_type(value) == np.float64 else 1e-17


def has_zeros(model: Model, start: Values) -> bool:
    """Whether a density is zero anywhere in `start`, whose entries are numbers or NumPy arrays."""
    return any(not signed and bool(np.any(x == 0)) for x, signed in zip(start, signed_states(model)))


def encode(model: Model, state: Values, zeros: bool = True) -> tuple[Values, Values]:
    """The coordinates `z` of a state, and `logged`.

    A caller that knows no density to be zero says so with `zeros`. Then `logged` holds plain booleans, and the
    programs that use it are about half the size.
    """
    signed = signed_states(model)
    logged = tuple(not s and (jnp.asarray(x > 0) if zeros else True) for x, s in zip(state, signed))
    return tuple(either(log, logarithm(either(log, x, 1.0)), x) for x, log in zip(state, logged)), logged


def logarithm(x: Scalar) -> Scalar:
    return jnp.where(x == 0, RUN_OUT, jnp.log(x))


def ran_out(model: Model, z: Values, logged: Values) -> Values:
    """Which densities have reached zero, by an event or in finite time. It is plainly False where none can."""
    possible = structure_of(model).can_run_out
    return statewise(lambda v, log: log is not False and possible and log & (v < RUN_OUT / 2), z, logged)


def either(logged: Any, if_logged: Any, if_not: Any) -> Any:
    """`jnp.where` that costs nothing when `logged` is a plain boolean."""
    if isinstance(logged, bool):
        return if_logged if logged else if_not
    return jnp.where(logged, if_logged, if_not)


def decode(model: Model, z: Values, logged: Values) -> Values:
    """The state at coordinates `z`."""

    def decoded(v: Scalar, log: Any, signed: bool) -> Scalar:
        return v if signed else either(log, jnp.exp(either(log, v, 0.0)), _at_least(0.0, v))

    return statewise(decoded, z, logged, signed_states(model))


def floored(model: Model, state: Values) -> Values:
    """The state as the model's equations are shown it: with no density below the floor."""
    return tuple(x if signed else _at_least(floor_of(x), x) for x, signed in zip(state, signed_states(model)))


def shown(model: Model, z: Values, logged: Values) -> Values:
    """The state at coordinates `z` as the equations are shown it."""
    return view(model, z, logged).state


def view(model: Model, z: Values, logged: Values) -> View:
    """The `floored` state at coordinates `z`. A face that is near the floor is first raised as a whole.

    That keeps the ratios of its members, on which their growth per head depends, however rare they all become.
    """
    structure, floor = structure_of(model), floor_of(z[0])
    raised, lifts = list(z), list[Scalar]([0.0] * len(z))
    least_inflow: list[Any] = [floor**_LEAST_INFLOW] * len(z)
    for face in sorted({face for face in structure.faces if len(face) > 1}):
        level = math.log(floor) * (_SPECIES_LEVEL if face in structure.species else _POOL_LEVEL)
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, (either(logged[i], z[i], 0.0) for i in face)))
        is_faint = (top < level) & (top > RUN_OUT / 2)
        for i in face:
            further = is_faint & (level - top > lifts[i])
            raised[i] = jnp.where(further, (z[i] - top) + level, raised[i])
            lifts[i] = jnp.where(further, level - top, lifts[i])
            if structure.faces[i] == face:
                within = (top < math.log(floor) * _LEAST_INFLOW / 2) & (top > RUN_OUT / 2)
                least_inflow[i] = jnp.where(within, floor**_LEAST_INFLOW_WITHIN, least_inflow[i]).astype(top.dtype)

    def at_least_the_floor(v: Scalar, log: Any, signed: bool) -> Scalar:
        return v if signed else _at_least(floor, either(log, jnp.exp(v), v))

    return View(statewise(at_least_the_floor, raised, logged, signed_states(model)), lifts, least_inflow)


def field(model: Model, t: Scalar, z: Values, logged: Values) -> Values:
    """The time derivative of `z`. For a density that has run out it is the inflow, if there is any."""
    seen = view(model, z, logged)
    return _in_coordinates(model, t, z, logged, seen, equations.rates(model, t, seen.state))


def probe(model: Model, t: Scalar, z: Values, logged: Values, sides: Values | None) -> equations.Evaluated:
    """The `field` with its switches, which are held if `sides` are given."""
    seen = view(model, z, logged)
    found = equations.probe(model, t, seen.state, sides)
    return found._replace(rates=_in_coordinates(model, t, z, logged, seen, found.rates))


def _in_coordinates(model: Model, t: Scalar, z: Values, logged: Values, seen: View, rates: Values) -> Values:
    def converted(rate: Scalar, x: Scalar, least_inflow: Scalar, log: Any, signed: bool, out: Any) -> Scalar:
        rate = jnp.asarray(rate, x.dtype)
        if not signed:
            log = log if out is False else log & ~out
            absent = (x <= floor_of(x)) & (rate < least_inflow)
            rate = either(log, rate, jnp.where(absent, 0.0, rate))
        return pinned(rate, t) if log is False else quotient(rate, either(log, x, 1.0))

    outs = ran_out(model, z, logged)
    return statewise(converted, rates, seen.state, seen.least_inflow, logged, signed_states(model), outs)


def _at_least(least: float, value: Any) -> Any:
    return jnp.where(value < least, least, value)
