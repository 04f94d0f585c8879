"""The coordinates that solvers work in: the logarithm of each density, so that it stays positive and accurate.

A signed state, or a density that starts at zero, is carried as it is. `logged` says which is which, state by state.
A density that has run out keeps its logarithm, at the value `RUN_OUT`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.models.base import Model, Scalar, Values, state_variables
from stoichjax.models.faces import least_among
from stoichjax.models.indices import joined, module_of
from stoichjax.models.inspect import signed_like
from stoichjax.models.methods import arranged, is_large, like, split
from stoichjax.models.structure import structure_of
from stoichjax.models.symbolic import equations
from stoichjax.models.symbolic.evaluation import quotient
from stoichjax.solve.linear import pinned
from stoichjax.solve.packing import statewise

RUN_OUT = -1e30
# Powers of the floor. Inflow below the first is the floor's own doing, unless it comes from a raised face: then the
# second holds.
_LEAST_INFLOW, _LEAST_INFLOW_WITHIN = 0.5, 0.925
# Likewise: what has died out is kept below the first, is tried over the span of the second, and counts as nothing
# below the third.
_DIED_OUT, _TRIED_SPAN, _NEGLIGIBLE = 1.5, 0.15, 0.3


class _Levels(NamedTuple):
    """Powers of the floor."""

    species: float  # a species with stages is shown no fainter than this
    pool: float  # nor a pool, with what feeds it
    gain: float  # far above both


_LEVELS = _Levels(0.85, 0.7, 0.5)
_SPREAD_LEVELS = _Levels(0.4, 0.3, 0.2)  # the cells of a column may differ by fifty orders of magnitude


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


def faint_gain(model: Model, like: Scalar) -> float:
    """A smaller gain of a raised density comes from its own face, and was raised with it."""
    return floor_of(like) ** _levels(model, like).gain


def _levels(model: Model, like: Scalar) -> _Levels:
    return _SPREAD_LEVELS if is_large(model) and jnp.result_type(like) == np.float64 else _LEVELS


def coarseness(model: Model, z: Values, logged: Values) -> Scalar:
    """By what factor the ratios within a faint face are rounded more than usual, as their logarithms are so large.

    A switch may lie on such a ratio, and then cannot be placed as finely.
    """
    faces = structure_of(model).faces
    shared = np.isin(np.arange(len(faces)), list(set().union(*(face for face in set(faces) if len(face) > 1))))
    if not (shared.any() and equations.equations_of(model, z).signs):
        return 1.0
    flat = joined(z)
    is_faint = (
        shared & flat_logged(model, logged) & (flat < _NEGLIGIBLE * math.log(floor_of(flat))) & (flat > RUN_OUT / 2)
    )
    return jnp.minimum(jnp.max(jnp.where(is_faint, -flat, 1)), jnp.finfo(flat.dtype).eps ** -0.4)


def has_zeros(model: Model, start: Values) -> bool:
    """Whether a density is zero anywhere in `start`, whose entries are numbers or NumPy arrays."""
    return any(not signed and bool(np.any(x == 0)) for x, signed in zip(start, signed_like(model, start)))


def encode(model: Model, state: Values, zeros: bool = True) -> tuple[Values, Values]:
    """The coordinates `z` of a state, and `logged`.

    A caller that knows no density to be zero says so with `zeros`. Then `logged` holds plain booleans, and the
    programs that use it are about half the size.
    """
    signed = signed_like(model, state)
    logged = tuple(not s and (jnp.asarray(x > 0) if zeros else True) for x, s in zip(state, signed))
    return tuple(either(log, logarithm(either(log, x, 1.0)), x) for x, log in zip(state, logged)), logged


def flat_logged(model: Model, logged: Values) -> Any:
    """`logged` as one array, with an entry for each element."""
    if not is_large(model) or len(logged) != len(state_variables(model)):
        return jnp.array(logged)
    shapes = (each.shape for each in state_variables(model))
    return jnp.asarray(joined([module_of(log).broadcast_to(log, shape) for log, shape in zip(logged, shapes)]))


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

    return statewise(decoded, z, logged, signed_like(model, z))


def floored(model: Model, state: Values) -> Values:
    """The state as the model's equations are shown it: with no density below the floor."""
    return tuple(x if signed else _at_least(floor_of(x), x) for x, signed in zip(state, signed_like(model, state)))


def shown(model: Model, z: Values, logged: Values) -> Values:
    """The state at coordinates `z` as the equations are shown it."""
    return view(model, z, logged).state


def where_determined(quantities: Callable[[Values], Any], model: Model, z: Values, logged: Values) -> Any:
    """The array `quantities` of the shown state, with NaN for those that depend on a ratio of what has died out.

    The coordinates do not hold such a ratio's limit. So those densities are put at the floor, and then at two other
    mixes just above it.
    """
    state, mortal = shown(model, z, logged), np.array([bool(face) for face in structure_of(model).faces])
    if mortal.sum() < 2:
        return quantities(state)
    floor, flat = floor_of(z[0]), joined(z)
    is_out = split(model, mortal & jnp.where(flat_logged(model, logged), flat < _DIED_OUT * math.log(floor), flat <= 0))

    def at(heights: np.ndarray) -> Any:
        levels = split(model, (floor ** (1 - _TRIED_SPAN * heights)).astype(flat.dtype))
        return quantities(tuple(jnp.where(*each) for each in zip(is_out, levels, state)))

    # By the golden ratio, no two states rise alike.
    heights = np.cumsum(mortal) * (math.sqrt(5) - 1) / 2 % 1
    found, others = at(0 * heights), jax.lax.stop_gradient(jnp.stack([at(heights), at(1 - heights)]))
    differs = jnp.abs(others - found) > jnp.finfo(flat.dtype).eps ** 0.5 * jnp.abs(found) + floor**_NEGLIGIBLE
    is_endless = jnp.minimum(jnp.abs(others), jnp.abs(found)) > floor**-_NEGLIGIBLE
    return jnp.where(jnp.any(differs & ~is_endless, axis=0), jnp.nan, found)


def view(model: Model, z: Values, logged: Values) -> View:
    """The `floored` state at coordinates `z`. A face that is near the floor is first raised as a whole.

    That keeps the ratios of its members, on which their growth per head depends, however rare they all become.
    """
    floor = floor_of(z[0])
    raised, lifts, least_inflow = _raised_groups(model, z, logged) if is_large(model) else _raised(model, z, logged)

    def at_least_the_floor(v: Scalar, log: Any, signed: bool) -> Scalar:
        return v if signed else _at_least(floor, either(log, jnp.exp(v), v))

    return View(statewise(at_least_the_floor, raised, logged, signed_like(model, z)), lifts, least_inflow)


def _raised(model: Model, z: Values, logged: Values) -> tuple[Values, Values, Values]:
    """The coordinates with each faint face raised, and the last two fields of a `View`."""
    structure, floor = structure_of(model), floor_of(z[0])
    raised, lifts = list(z), list[Scalar]([0.0] * len(z))
    least_inflow: list[Any] = [floor**_LEAST_INFLOW] * len(z)
    for face in sorted({face for face in structure.faces if len(face) > 1}):
        level = math.log(floor) * (_LEVELS.species if face in structure.species else _LEVELS.pool)
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, (either(logged[i], z[i], 0.0) for i in face)))
        is_faint = (top < level) & (top > RUN_OUT / 2)
        for i in face:
            further = is_faint & (level - top > lifts[i])
            raised[i] = jnp.where(further, (z[i] - top) + level, raised[i])
            lifts[i] = jnp.where(further, level - top, lifts[i])
            if structure.faces[i] == face:
                within = (top < math.log(floor) * _LEAST_INFLOW / 2) & (top > RUN_OUT / 2)
                least_inflow[i] = jnp.where(within, floor**_LEAST_INFLOW_WITHIN, least_inflow[i]).astype(top.dtype)
    return raised, lifts, least_inflow


def _raised_groups(model: Model, z: Values, logged: Values) -> tuple[Values, Values, Values]:
    """The same for a large model, for all its faces at once."""
    structure, floor = structure_of(model), floor_of(z[0])
    groups, own = structure.groups, structure.faces_of_groups
    sizes = np.bincount(groups.numbers)
    faces, species = sorted({face for face in own if sizes[list(face)].sum() > 1}), least_among(own)
    if not faces:
        return z, [0.0] * len(z), [floor**_LEAST_INFLOW] * len(z)
    heights = arranged(model, [either(log, v, jnp.zeros_like(v)) for v, log in zip(z, logged)])
    tops = jnp.max(groups.gathered("max", jax.lax.stop_gradient(heights))[_padded(faces)], axis=1)
    powers = _levels(model, z[0])
    levels = math.log(floor) * np.array([powers.species if face in species else powers.pool for face in faces])
    is_there = tops > RUN_OUT / 2
    lifts = jnp.append(jnp.where(is_there & (tops < levels), levels - tops, 0), 0)
    within = jnp.append(is_there & (tops < math.log(floor) * _LEAST_INFLOW / 2), False)
    holding: list[list[int]] = [[len(faces)] for _ in own]
    for k, face in enumerate(faces):
        for group in face:
            holding[group].append(k)
    places = {face: k for k, face in enumerate(faces)}
    is_within = within[np.array([places.get(face, len(faces)) for face in own])]
    least = jnp.where(is_within, floor**_LEAST_INFLOW_WITHIN, floor**_LEAST_INFLOW).astype(tops.dtype)
    raised, least_inflow = (like(z, groups.scattered(x)) for x in (jnp.max(lifts[_padded(holding)], axis=1), least))
    return statewise(jnp.add, z, raised), raised, least_inflow


def _padded(lists: Sequence[Sequence[int]]) -> np.ndarray:
    longest = max(map(len, lists))
    return np.array([[*each, *[each[-1]] * (longest - len(each))] for each in lists])


def field(model: Model, t: Scalar, z: Values, logged: Values) -> Values:
    """The time derivative of `z`. For a density that has run out it is the inflow, if there is any."""
    seen = view(model, z, logged)
    return _in_coordinates(model, t, z, logged, seen, equations.rates(model, t, seen.state))


def probe(model: Model, t: Scalar, z: Values, logged: Values, sides: Values | None) -> equations.Evaluated:
    """The `field` with its switches, which are held if `sides` are given."""
    seen = view(model, z, logged)
    found = equations.probe(model, t, seen.state, sides)
    return found._replace(rates=_in_coordinates(model, t, z, logged, seen, found.rates))


def field_with_sums(model: Model, t: Scalar, z: Values, sums: Values | None, logged: Values, sides: Any) -> Any:
    """The `field` of a large model, as `equations.with_sums` gives its rates."""
    seen = view(model, z, logged)
    rates, found = equations.with_sums(model, t, seen.state, sums, sides)
    return _in_coordinates(model, t, z, logged, seen, rates), found


def _in_coordinates(model: Model, t: Scalar, z: Values, logged: Values, seen: View, rates: Values) -> Values:
    def converted(rate: Scalar, x: Scalar, least_inflow: Scalar, log: Any, signed: bool, out: Any) -> Scalar:
        rate = jnp.asarray(rate, x.dtype)
        if not signed:
            log = log if out is False else log & ~out
            absent = (x <= floor_of(x)) & (rate < least_inflow)
            rate = either(log, rate, jnp.where(absent, 0.0, rate))
        return pinned(rate, t) if log is False else quotient(rate, either(log, x, 1.0))

    outs = ran_out(model, z, logged)
    return statewise(converted, rates, seen.state, seen.least_inflow, logged, signed_like(model, z), outs)


def _at_least(least: float, value: Any) -> Any:
    return jnp.where(value < least, least, value)
