"""Members settled, in groups that ended with the same settings, for analyses that go on from their attractors."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stoichjax.display.progress import progress_bar
from stoichjax.ensemble.chunks import compute_chunks
from stoichjax.ensemble.grid import Chunk, Grid
from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.lanes import settle_all
from stoichjax.ensemble.workers import Work, Workers
from stoichjax.models.base import Model
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.stages import AttractorResult, as_settled, attractors, has_settled, retries, take

_BRIEF = 16  # one part in so many of the budget of steps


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
        yield Group(np.flatnonzero(kept), as_settled(model, settings), take(result, kept))


def soon_settled_groups(engine: Engine, model: Model, settings: Settings, rows: np.ndarray) -> Iterator[Group]:
    """The same, with the whole budget only for those that a `brief` one does not bring to an audited verdict.

    On a continuum, as under a conserved total that is not declared, the search spends any budget that it is given.
    """
    again = np.ones(len(rows), bool)
    for which, used, result in settled_groups(engine, model, brief(settings), rows):
        if (done := has_settled(result.outcome)).any():
            again[which[done]] = False
            yield Group(which[done], dataclasses.replace(used, max_steps=settings.max_steps), take(result, done))
    for group in settled_groups(engine, model, settings, rows[again]) if again.any() else ():
        yield group._replace(which=np.flatnonzero(again)[group.which])


def brief(settings: Settings) -> Settings:
    return dataclasses.replace(settings, max_steps=max(settings.max_steps // _BRIEF, 1))


def in_chunks(
    job: Work, cells: Mapping[str, np.ndarray], workers: Workers, size: int, label: str, progress: bool | None
) -> Fields:
    """The fields of all `cells`, computed so many at a time. The `label` is that of the progress bar."""
    grid, parts = Grid(dict(cells), is_product=False), {}

    def keep(chunk: Chunk, found: Fields, _: set[str]) -> None:
        parts[chunk[0].start] = found

    with progress_bar(progress, label, grid.size) as advance:
        compute_chunks(job, grid.chunks(grid.chunk_shape(size)), grid.cells, workers, keep, advance)
    return {name: np.concatenate([parts[at][name] for at in sorted(parts)]) for name in parts[0]}
