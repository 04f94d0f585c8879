"""The other attractors of each cell: starts spread over the domain, and the distinct places where they end.

Half of the starts range over orders of magnitude around the cell's own. The others fill the domain or, where that
has no end, the region in which the first half found attractors.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.ensemble.invaders import Invader
from stoichjax.models import methods
from stoichjax.models.base import Model, state_variables
from stoichjax.models.conservation import conserved_sums
from stoichjax.models.inspect import feasible, unpack
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.solve.coordinates import decode, encode
from stoichjax.solve.engines import Engine
from stoichjax.solve.linear import factorize
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.irregular import CHAOS, GROWTH, HETEROCLINIC, MOTIONS, TORUS
from stoichjax.solve.settle.leap import norm
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM

_WIDE = 100.0  # the first starts lie within this factor of a density's own
_MARGIN = 2.0  # the others reach this many times as far as any attractor
_OCTAVES = 20  # the domain's end is sought within this many factors of 2 of the start
_DRAWS = 64  # for each start, to find one in the domain
_CORRECTIONS = 100  # Newton steps onto the conserved values
_SAME = 10.0  # times the closure of a cycle: the share of their size by which equal attractors may differ
_SAME_ESTIMATE = 0.25  # the share of its range by which the estimates of one irregular motion may differ

Fields = Mapping[str, np.ndarray]


def basins(
    engine: Engine,
    model: Model,
    settings: Settings,
    rows: np.ndarray,
    starts: int,
    settle: Callable[[np.ndarray], Fields],
    invader: Invader | None = None,
) -> dict[str, np.ndarray]:
    """`attractors` and the basin of each state, from `starts` starts, all without the `invader`."""
    _, ends = ends_of_starts(engine, model, settings, rows, starts, settle, invader)
    known, distinct = _is_known(ends), distinct_attractors(model, ends).sum(axis=1)
    with np.errstate(invalid="ignore"):
        shares = {
            f"{x.name}_basin": ((known.T & ends[f"{x.name}_persists"].T).sum(axis=-2) / known.sum(axis=1)).T
            for x in state_variables(model)
        }
    return {"attractors": distinct.astype(np.int16)} | {name: each.astype(rows.dtype) for name, each in shares.items()}


def ends_of_starts(
    engine: Engine,
    model: Model,
    settings: Settings,
    rows: np.ndarray,
    starts: int,
    settle: Callable[[np.ndarray], Fields],
    invader: Invader | None = None,
) -> tuple[np.ndarray, Fields]:
    """The row of each start in each cell, and the fields of where it ends.

    The first is the cell's own, nudged. So it leaves a saddle to which only a zero or a symmetry would have led it.
    """
    from scipy.stats import qmc

    n, signed, adds_up = len(model.states), np.array(signed_states(model)), accumulators(model)
    names = ["outcome", "reason", "period"]
    names += [f"{x.name}_{kind}" for kind in ("min", "max", "mean", "persists") for x in state_variables(model)]
    start = rows[:, -n:]
    absent = invader.face(model) if invader else np.zeros(n, bool)
    admit, kept = functools.partial(engine.map, _admit, model, settings, shared=(absent,)), adds_up | absent
    nudged, fits = admit(rows, np.where(kept, start, _nudged(start, signed)))
    every = np.hstack([rows[:, :-n], np.where(fits[:, None], nudged, start)])[:, None]
    own = settle(every[:, 0])
    ends = {name: own[name][:, None] for name in names}
    for wave, count in enumerate(((starts - 1) // 2, starts // 2)):
        if not count:
            continue
        points = qmc.Sobol(n, rng=wave).random_base2((count * _DRAWS - 1).bit_length())
        placed = _widely(start, signed)
        if wave:
            ceilings = engine.map(_ceilings, model, settings, rows, _sizes(start))
            placed = _evenly(start, signed, ceilings, *(_stacked(model, ends, kind) for kind in ("min", "max")))
        cell, slot = np.divmod(np.arange(len(rows) * count), count)
        members, missing = rows[cell], np.arange(len(cell))
        members[:, -n:] = np.nan  # which is infeasible
        for draw in range(_DRAWS):
            at = cell[missing]
            tried = np.where(kept, start[at], placed(at, points[draw * count + slot[missing]])).astype(rows.dtype)
            admitted, fits = admit(rows[at], tried)
            members[missing[fits], -n:], missing = admitted[fits], missing[~fits]
            if not len(missing):
                break
        found = settle(members)
        ends = {name: np.hstack([ends[name], found[name].reshape(-1, count, *found[name].shape[1:])]) for name in names}
        every = np.hstack([every, members.reshape(len(rows), count, -1)])
    return every, ends


def _is_known(ends: Fields) -> np.ndarray:
    return np.isin(ends["outcome"], (EQUILIBRIUM, CYCLE)) | np.isin(ends["reason"], MOTIONS)


def _stacked(model: Model, ends: Fields, kind: str) -> np.ndarray:
    """(cell, start, state)"""
    return np.dstack([ends[f"{x.name}_{kind}"].reshape(*ends["outcome"].shape, -1) for x in state_variables(model)])


def _sizes(start: np.ndarray) -> np.ndarray:
    """The size of each state's start. A zero takes that of the greatest, or 1."""
    greatest = np.abs(start).max(axis=1, keepdims=True)
    return np.where(start != 0, np.abs(start), np.where(greatest > 0, greatest, 1))


def _nudged(start: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Each start moved by a small share of its own, and each absent density brought in as a trace."""
    limits, place = precision_of(start), np.arange(1, start.shape[1] + 1)
    shares = np.where(signed | (start != 0), limits.capture * (np.sqrt(2) * place % 1), limits.eps)
    return (start + shares * _sizes(start)).astype(start.dtype)


def _widely(start: np.ndarray, signed: np.ndarray) -> Callable[..., np.ndarray]:
    """From points of the unit cube to starts that are uniform in the logarithm of each density."""
    size = _sizes(start)

    def place(cell: np.ndarray, u: np.ndarray) -> np.ndarray:
        return size[cell] * np.where(signed, _MARGIN**2 * (2 * u - 1), _WIDE ** (2 * u - 1))

    return place


def _evenly(
    start: np.ndarray, signed: np.ndarray, ceilings: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Callable[..., np.ndarray]:
    """The same for starts that are uniform in the square root of each density.

    They reach the domain's end, or else beyond every attractor. A species that has not yet persisted may need to start
    numerous, so it goes as high as the others do, up to the top of the first starts.
    """
    size, own = np.maximum(np.abs(low), np.abs(high)), _sizes(start)
    seen = np.where(np.isfinite(size), size, 0).max(axis=1)
    seen = np.where(seen > 0, seen, np.minimum(seen.max(axis=1, keepdims=True), _WIDE * own))
    reach = np.where(np.isfinite(ceilings), ceilings, _MARGIN * np.maximum(seen, own))
    return lambda cell, u: reach[cell] * np.where(signed, 2 * u - 1, u**2)


def _ceilings(model: Model, _: Settings, row: Array, sizes: Array) -> Array:
    """For each state, with the others at their starts, a value just past the domain's end; inf if there is none."""
    model, start = unpack(model, row)

    def lower(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, ceilings = carry
        states = jnp.where(jnp.eye(len(start), dtype=bool), tried, jnp.stack(start))
        inside = jax.vmap(lambda state: feasible(model, tuple(state)))(states)
        return jnp.where(inside, tried, tried / 2), jnp.where(inside, ceilings, tried)

    unbounded = jnp.full_like(sizes, jnp.inf)
    if not methods.domain(model, start):
        return unbounded
    tried, ceilings = jax.lax.fori_loop(0, 2 * _OCTAVES, lower, (sizes * 2.0**_OCTAVES, unbounded))
    return jnp.where(tried > sizes / 2.0**_OCTAVES, ceilings, jnp.inf)  # else it is another state that is outside


def _admit(model: Model, settings: Settings, absent: Array, row: Array, tried: Array) -> tuple[Array, Array]:
    """`tried`, moved to where what is conserved has its values at the cell's start; and whether that is feasible."""
    model, start = unpack(model, row)
    laws, (z, logged) = conserved_sums(model, start), encode(model, tuple(tried))
    movable, limits = ~accumulators(model), precision_of(row)

    def conserved(state: Any) -> Array:
        return jnp.stack(
            [*jnp.sum(laws * jnp.stack(state), axis=1), *methods.invariants(model, state).by_element().values()]
        )

    def excess(z: Array) -> tuple[Array, Array]:
        value = conserved(decode(model, tuple(z), logged)) - conserved(start)
        return value, value

    def correct(carry: Any) -> Any:
        count, z, _ = carry
        jacobian, miss = jax.jacfwd(excess, has_aux=True)(z)
        jacobian = jnp.where(absent, 0, jacobian)
        length = jnp.sqrt(jnp.sum(jacobian**2, axis=1))
        binding = (length > 0) & ~jnp.any((jacobian != 0) & ~movable, axis=1)
        jacobian, miss = (
            jnp.where(binding[:, None], jacobian / length[:, None], 0),
            jnp.where(binding, miss / length, 0),
        )
        normal = jnp.sum(jacobian[:, :, None] * jacobian[:, None], axis=0) + limits.eps**0.5 * jnp.eye(
            len(z), dtype=z.dtype
        )
        move = jnp.stack(factorize(normal)(list(jnp.sum(jacobian * miss[:, None], axis=0))))
        return count + 1, z - move / jnp.maximum(norm(move), 1), norm(miss)

    first = jnp.int32(0), jnp.stack(z), jnp.full_like(z[0], jnp.inf)
    _, moved, miss = jax.lax.while_loop(lambda c: (c[0] < _CORRECTIONS) & (c[2] > limits.faded), correct, first)
    state = decode(model, tuple(moved), logged)
    return jnp.stack(state), (miss <= limits.faded) & feasible(model, state)


def distinct_attractors(model: Model, ends: Fields) -> np.ndarray:
    """Which starts are the first to reach their attractor: in each cell take one, strike out its equals, and repeat."""
    counted, adds_up = _is_known(ends) & (ends["reason"] != GROWTH), accumulators(model)
    low, high, mean, persists = (
        _stacked(model, ends, kind)[..., ~adds_up] for kind in ("min", "max", "mean", "persists")
    )
    size = np.where(counted[..., None], np.maximum(np.abs(low), np.abs(high)), 0)
    # A signed state may rest at zero, where only its size elsewhere gives it a unit.
    signed = np.array(signed_states(model))[~adds_up]
    size = np.where(signed, size.max(axis=(1, 2), keepdims=True) + precision_of(low).still, size)
    same = _SAME * precision_of(low).closure
    reason, left, chosen = ends["reason"], counted.copy(), np.zeros_like(counted)
    with np.errstate(invalid="ignore"):
        slack = same * size + np.where(np.isin(reason, (CHAOS, TORUS))[..., None], _SAME_ESTIMATE * (high - low), 0)
        slack[reason == HETEROCLINIC] = np.inf  # its means never converge
        while len(cells := np.flatnonzero(left.any(axis=1))):
            first = cells[:, None], left[cells].argmax(axis=1)[:, None]
            equal = (ends["outcome"][cells] == ends["outcome"][first]) & (reason[cells] == reason[first])
            equal &= ~(np.abs(ends["period"][cells] / ends["period"][first] - 1) > same)
            equal &= (persists[cells] == persists[first]).all(axis=2)
            for values in (low, high, mean):
                equal &= ~(np.abs(values[cells] - values[first]) > slack[first]).any(axis=2)
            left[cells] &= ~equal
            chosen[first] = True
    return chosen
