"""The faces of a large model. Elements that feed one another along an index, as by mixing, count as one *group*."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stoichjax.models.faces import Face, Vanishing, largest_faces, least_faces
from stoichjax.models.indices import Variable, as_arrays, joined, module_of

_MOST_EXACT = 100  # groups, among which the search for the least faces is quick
_MOST_TRIED = 16  # further groups for each set that is not yet a face


class Groups(NamedTuple):
    """For each declared state, the `axes` along which it is spread."""

    states: tuple[Variable, ...]
    axes: tuple[tuple[int, ...], ...]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self.states, self.axes)
        return [tuple(1 if axis in axes else n for axis, n in enumerate(state.shape)) for state, axes in pairs]

    def gathered(self, reduction: str, arrays: Sequence[Any]) -> Any:
        """A flat array with the "max", "all" or the like of each group, from an array for each state."""
        return joined(
            [getattr(module_of(x), reduction)(x, axis=axes) if axes else x for x, axes in zip(arrays, self.axes)]
        )

    def scattered(self, flat: Any) -> list[Any]:
        """The converse: an array for each state, with the value of each element's group."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        parts = (flat[end - math.prod(shape) : end].reshape(shape) for end, shape in zip(ends, self.shapes))
        return [module_of(part).broadcast_to(part, state.shape) for part, state in zip(parts, self.states)]

    def within(self, reduction: str, flat: Any) -> Any:
        """For each element, the reduction over its group."""
        return joined(self.scattered(self.gathered(reduction, as_arrays(self.states, flat))))

    @property
    def numbers(self) -> np.ndarray:
        """The group of each element."""
        return np.concatenate([x.ravel() for x in self.scattered(np.arange(sum(map(math.prod, self.shapes))))])


def halves(states: Sequence[Variable]) -> Iterator[tuple[int, int, np.ndarray]]:
    """A state, one of its axes, and half of its elements. Any two places on that axis are parted in both ways."""
    for k, state in enumerate(states):
        for axis, place in enumerate(np.indices(state.shape)):
            for bit in range((state.shape[axis] - 1).bit_length()):
                yield from ((k, axis, _only(states, k, (place >> bit) % 2 == side)) for side in (0, 1))


def own_orders(orders: Callable[[np.ndarray], np.ndarray], states: Sequence[Variable]) -> np.ndarray:
    """For each element, a bound from below on the order of its rate in itself."""
    sets = np.array([*(_only(states, k, True) for k in range(len(states))), *(half for *_, half in halves(states))])
    return np.where(sets, orders(sets), np.inf).min(axis=0)


def groups_of(vanishing: Vanishing, states: tuple[Variable, ...], densities: np.ndarray) -> Groups:
    """A state is spread along an index if some of its elements raise others from zero while all else is absent."""
    tried = list(halves(states))
    alone, *found = vanishing(np.array([densities, *(densities & ~half for *_, half in tried)]))
    axes: list[set[int]] = [set() for _ in states]
    for (k, axis, half), vanishes in zip(tried, found):
        if (_only(states, k, True) & densities & ~half & alone & ~vanishes).any():
            axes[k].add(axis)
    return Groups(states, tuple(tuple(sorted(each)) for each in axes))


def faces_of_groups(vanishing: Vanishing, densities: np.ndarray, reads: np.ndarray) -> list[Face]:
    """For each group, a small set of groups with it that is a face, or none. All arguments are about groups.

    Among very many, it is the group with all that feeds it. Where two must meet to feed it, one of them is added.
    """
    from scipy.sparse import csgraph, csr_array

    if len(densities) <= _MOST_EXACT:
        return list(least_faces(vanishing, densities))

    def are_faces(sets: np.ndarray) -> np.ndarray:
        return (vanishing(sets) | ~sets).all(axis=1) if len(sets) else np.zeros(0, bool)

    eye = np.eye(len(densities), dtype=bool)
    alone = densities & are_faces(eye)
    # A species is sought without the others first, since it would also vanish with its food.
    scopes = largest_faces(vanishing, np.array([densities & ~alone, densities]))
    feeds, known, sets = eye & False, alone, eye & alone
    for scope in scopes:
        fed, inside = np.flatnonzero(scope & ~known), np.flatnonzero(scope)
        if len(fed):
            feeds[np.ix_(fed, inside)] = ~vanishing(scope & ~eye[inside])[:, fed].T
            sets[fed] = np.isfinite(csgraph.shortest_path(csr_array(feeds), unweighted=True, indices=fed))
        for group in fed[~are_faces(sets[fed])]:
            further = np.flatnonzero(reads[sets[group]].any(axis=0) & scope & ~sets[group])[:_MOST_TRIED]
            tried = sets[group] | sets[further]
            sets[group] = min([scope, *tried[are_faces(tried)]], key=np.sum)
        known = known | scope
    return [tuple(np.flatnonzero(each).tolist()) for each in sets]


def faces_of_elements(groups: Groups, faces: Sequence[Face]) -> tuple[Face, ...]:
    numbers = groups.numbers
    elements = functools.cache(lambda face: tuple(np.flatnonzero(np.isin(numbers, face)).tolist()))
    return tuple(elements(faces[group]) for group in numbers)


def _only(states: Sequence[Variable], k: int, chosen: Any) -> np.ndarray:
    """A truth value for each element, which is false outside the state number `k`."""
    return np.concatenate([np.broadcast_to(chosen if i == k else False, s.shape).ravel() for i, s in enumerate(states)])
