"""Settling many members. Under `vmap` they stand side by side in lanes that refill, as a kernel's do of themselves."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model
from stoichjax.models.inspect import unpack
from stoichjax.runtime import jit_for_lanes
from stoichjax.solve.engines import Engine, padded, power_of
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.measure import Settled, settled_of
from stoichjax.solve.settle.member import Attempt, Member, begin
from stoichjax.solve.settle.rounds import advance, goes_on, settle_row

QUEUE = 256  # rows that one call can take, for each lane
_ROUNDS = 256  # in one call, so that Ctrl-C is felt soon


class Pool(NamedTuple):
    members: Member
    rows: Any  # which row each lane holds; past the end of the queue if it is idle
    taken: Any
    results: Settled


def settle_all(engine: Engine, model: Model, settings: Settings, rows: np.ndarray, attempts: Attempt) -> Settled:
    """Where each row leads. A kernel leaves that on its device."""
    found = engine.by_kernel(settle_row, model, settings, rows, attempts, resident=True)
    if found is not None:
        return found
    engine.repeat_refusal(settings)
    settings, lanes, parts = dataclasses.replace(settings, engine="vmap"), engine.lanes_for(len(rows)), []
    length = queue_length(engine, len(rows))
    for at in range(0, len(rows), length):
        queue, tries = jax.tree.map(lambda leaf, at=at: padded(leaf[at : at + length], length), (rows, attempts))
        pool, count, unfinished = empty_pool(model, queue, lanes, settings), np.int32(min(length, len(rows) - at)), True
        while unfinished:
            pool, unfinished = engine.call(_run_pool, model, settings, queue, count, pool, tries)
        parts.append(jax.device_get(pool.results))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


def queue_length(engine: Engine, count: int) -> int:
    """A CPU has one length, and so one program. An accelerator's long queue is cut to suit the job."""
    lanes = engine.lanes_for(count)
    return lanes * QUEUE if engine.device.platform == "cpu" else min(lanes * QUEUE, max(power_of(4, count), lanes))


def run_pool(
    model: Model, settings: Settings, queue: Array, count: Array, pool: Pool, attempts: Attempt | None = None
) -> tuple[Pool, Array]:
    """Advance the lanes for a bounded number of rounds. A lane whose member has settled takes the next row at once."""
    idle = len(queue)

    def one_round(row: Array, attempt: Attempt, member: Member, is_new: Array) -> tuple[Member, Array]:
        changed, start = unpack(model, row)
        member = choose(is_new, begin(changed, start, settings, attempt, is_new), member)
        member = choose(goes_on(member, settings), advance(changed, member, settings), member)
        return member, goes_on(member, settings)

    def turn(carry: tuple[Array, Pool]) -> tuple[Array, Pool]:
        members, rows, taken, results = carry[1]
        offered = taken + jnp.cumsum(rows == idle, dtype=jnp.int32) - 1
        is_new = (rows == idle) & (offered < count)
        rows = jnp.where(is_new, offered, rows)
        row, attempt = jax.tree.map(lambda leaf: leaf.at[rows].get(mode="clip"), (queue, attempts))
        members, busy = jax.vmap(one_round)(row, attempt, members, is_new)
        results = jax.tree.map(
            lambda all_, new: all_.at[rows].set(new, mode="drop"), results, jax.vmap(settled_of)(members)
        )
        return carry[0] + 1, Pool(members, jnp.where(busy, rows, idle), taken + is_new.sum(dtype=jnp.int32), results)

    def unfinished(pool: Pool) -> Array:
        return (pool.taken < count) | jnp.any(pool.rows != idle)

    _, pool = jax.lax.while_loop(lambda c: (c[0] < _ROUNDS) & unfinished(c[1]), turn, (jnp.int32(0), pool))
    return pool, unfinished(pool)


def empty_pool(model: Model, queue: np.ndarray, lanes: int, settings: Settings) -> Pool:
    members, results = (
        jax.tree.map(lambda leaf, n=n: np.zeros((n, *leaf.shape), leaf.dtype), shapes)
        for shapes, n in zip(_one_member.eval_shape(model, queue[0], settings), (lanes, len(queue)))
    )
    return Pool(members, np.full(lanes, len(queue), np.int32), np.int32(0), results)


@jax.jit
def _one_member(model: Model, row: Array, settings: Settings) -> tuple[Member, Settled]:
    member = begin(*unpack(model, row), settings)
    return member, settled_of(member)


_run_pool = jit_for_lanes(run_pool)
