"""Members settled, in groups that ended with the same settings, for analyses that go on from their attractors."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.lanes import settle_all
from stoichjax.ensemble.workers import Work, Workers
from stoichjax.models.base import Model
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.stages import AttractorResult, attractors, retries, take


class Group(NamedTuple):
    which: np.ndarray  # its places among all rows
    settings: Settings
    result: AttractorResult


def settled_groups(engine: Engine, model: Model, settings: Settings, rows: np.ndarray) -> Iterator[Group]:
    """Each row is in one group. Most are in the last; the others proved stiff, or free of their forcing."""
    result, kept = (
        attractors(engine, model, settings, rows, functools.partial(settle_all, engine)),
        np.ones(len(rows), bool),
    )
    for again, others in retries(model, settings, rows, result):
        kept &= ~again
        for group in settled_groups(engine, model, others, rows[again]):
            yield group._replace(which=np.flatnonzero(again)[group.which])
    if kept.any():
        yield Group(np.flatnonzero(kept), settings, take(result, kept))


def in_chunks(
    job: Work, cells: Mapping[str, np.ndarray], workers: Workers, size: int
) -> Iterator[tuple[slice, Fields]]:
    """The fields of so many `cells` at a time, in the order in which they are done."""
    count = len(next(iter(cells.values())))
    parts = (slice(at, min(at + size, count)) for at in range(0, count, size))
    yield from workers.run(job, ((part, {name: values[part] for name, values in cells.items()}) for part in parts))
