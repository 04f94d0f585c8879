"""The classes into which a map sorts its cells, each with its words and its colour."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from stoichjax.errors import unknown
from stoichjax.plot import colours
from stoichjax.plot.wording import TERMS, Wording

_MOST_NAMED = 3  # lost species that one entry of a legend names


class Class(NamedTuple):
    text: str
    colour: str
    cells: np.ndarray  # whether each cell is in it
    tag: str = ""  # a short word to write on the map


def own_categories(grid: xr.Dataset) -> list[str]:
    """The fields in which the model classifies cells in its own words."""
    coded = [str(name) for name, field in grid.data_vars.items() if "flag_meanings" in field.attrs]
    return [name for name in coded if name not in ("outcome", "reason")]


def categorical(grid: xr.Dataset) -> list[str]:
    """The fields that are drawn as classes. The first is the one to show if none is asked for."""
    others = [
        name
        for name in map(str, grid.data_vars)
        if name in ("reason", "attractors", "filled") or name.endswith("_persists")
    ]
    return [*own_categories(grid), "outcome", *others]


def classes_of(grid: xr.Dataset, by: str, wording: Wording) -> list[Class]:
    """The classes of the field `by` that hold any cells. Each cell is in exactly one."""
    if by not in categorical(grid):
        raise unknown("category", by, categorical(grid))
    outcomes = cells_of(grid["outcome"])
    if by == "outcome":
        settled = [each for kind in colours.LOSSES for each in _by_losses(grid, kind, outcomes[kind], wording)]
    elif by == "reason":
        settled = [Class("settled", colours.NO_VALUE, outcomes["cycle"] | outcomes["equilibrium"])]
    elif by == "attractors":
        settled = list(_by_count(grid[by].values))
    elif by == "filled":
        filled = grid[by].values.astype(bool)
        settled = [Class("computed", colours.INK, ~filled), Class("interpolated", colours.NO_VALUE, filled)]
    elif by in own_categories(grid):
        settled = list(_by_category(grid, by, wording))
    else:
        known, there = outcomes["cycle"] | outcomes["equilibrium"], grid[by].values.astype(bool)
        state = by.removesuffix("_persists")
        settled = [
            Class(f"with {wording.noun(state)}", colours.of_state(state, wording.states), known & there),
            Class(f"without {wording.noun(state)}", colours.LOSSES["equilibrium"][0], known & ~there),
        ]
    left, found = np.ones(grid["outcome"].shape, bool), []
    for each in (*settled, *_unsettled(grid, outcomes), Class("no value", colours.NO_VALUE, left.copy())):
        if (cells := each.cells & left).any():
            found.append(each._replace(cells=cells))
            left &= ~cells
    return found


def codes_of(classes: list[Class]) -> np.ndarray:
    """The number of each cell's class."""
    return np.select([each.cells for each in classes], range(len(classes)))


def estimates(grid: xr.Dataset) -> np.ndarray:
    """The cells that did not settle. Any number that they have is an estimate from a finite run."""
    return cells_of(grid["outcome"])["unresolved"]


def cells_of(field: xr.DataArray) -> dict[str, np.ndarray]:
    codes = field.values
    return {word: codes == code for code, word in enumerate(field.attrs["flag_meanings"].split())}


def _unsettled(grid: xr.Dataset, outcomes: dict[str, np.ndarray]) -> Iterator[Class]:
    for word, cells in cells_of(grid["reason"]).items() if "reason" in grid else ():
        if word in TERMS:
            yield Class(TERMS[word], colours.OUTCOMES[word], cells & outcomes["unresolved"])
    for word in ("unresolved", "infeasible", "failed"):
        yield Class(TERMS[word], colours.OUTCOMES[word], outcomes[word])
    yield Class("not computed", colours.OUTCOMES["not computed"], ~np.any(list(outcomes.values()), axis=0))


def _lost(grid: xr.Dataset, wording: Wording) -> np.ndarray:
    """The states that each cell has lost, as the bits of a number. The last state is the lowest bit."""
    lost = np.zeros(grid["outcome"].shape, np.uint64)
    for state in wording.states:
        lost = lost * np.uint64(2) + ~grid[f"{state}_persists"].values.astype(bool)
    return lost


def _by_losses(grid: xr.Dataset, kind: str, cells: np.ndarray, wording: Wording) -> Iterator[Class]:
    """Cells with one kind of attractor, by who is lost. If the colours run out, the rarest losses share the last."""
    lost, muted, states = _lost(grid, wording), colours.LOSSES[kind], list(wording.states)
    yield Class(kind, colours.OUTCOMES[kind], cells & (lost == 0))
    sets, counts = np.unique(lost[cells & (lost > 0)], return_counts=True)
    free = list(muted if len(sets) <= len(muted) else muted[:-1])
    for bits in sorted(sets[np.argsort(-counts, kind="stable")][: len(free)].tolist()):
        colour = muted[bits - 1] if bits <= len(muted) and muted[bits - 1] in free else free[-1]
        free.remove(colour)
        gone = [state for k, state in enumerate(states) if bits >> (len(states) - 1 - k) & 1]
        names = [wording.noun(state) if len(gone) <= _MOST_NAMED else wording.symbol(state) for state in gone]
        listed = " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
        everyone = kind == "equilibrium" and len(gone) == len(states) > 1
        yield Class("all die out" if everyone else f"{kind} without {listed}", colour, cells & (lost == bits))
    yield Class(f"{kind} with other losses", muted[-1], cells)


def _by_category(grid: xr.Dataset, by: str, wording: Wording) -> Iterator[Class]:
    """A class of the model's own is muted if each of its cells has lost a species."""
    cells, lost, muted = cells_of(grid[by]), _lost(grid, wording) > 0, list(colours.LOSSES["equilibrium"])
    for (word, where), colour in zip(cells.items(), colours.of_words(list(cells), wording.meanings)):
        if where.any() and lost[where].all() and muted and colour not in colours.LIMITATIONS.values():
            colour = muted.pop(0)
        yield Class(wording.category(word), colour, where, word)


def _by_count(counts: np.ndarray) -> Iterator[Class]:
    words = ("one attractor", "two attractors (bistable)", "three attractors", "four or more attractors")
    for k, (text, colour) in enumerate(zip(words, colours.ATTRACTORS), 1):
        yield Class(text, colour, np.minimum(counts, len(words)) == k)
