"""Faces: sets of densities that stay at zero once all of them are zero. Only a face can die out.

Sets are rows of truth values, one for each state.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

# For each set, which states neither the flow nor an event raises from zero while the set is at zero.
Vanishing = Callable[[np.ndarray], np.ndarray]
# For each set and a part of it, which states respond to the share of that part while the set is rare.
Responding = Callable[[np.ndarray, np.ndarray], np.ndarray]
Face = tuple[int, ...]


def largest_faces(vanishing: Vanishing, sets: np.ndarray) -> np.ndarray:
    """The largest face within each set: those that something feeds are struck out, until none is."""
    while not np.array_equal(kept := sets & vanishing(sets), sets):
        sets = kept
    return sets


def least_faces(vanishing: Vanishing, densities: np.ndarray) -> tuple[Face, ...]:
    """For each state, a least face that holds it, which is empty if none does.

    That is the state's own species if it has one. Otherwise it is the state with what feeds it, as for detritus.
    """
    eye = np.eye(len(densities), dtype=bool)
    *alone, whole = largest_faces(vanishing, np.vstack([eye & densities, densities]))

    @functools.cache
    def within(face: Face) -> list[Face]:
        """The largest face without each member in turn, from the smallest up."""
        found = largest_faces(vanishing, eye[list(face)].any(axis=0) & ~eye[list(face)])
        return sorted({_members(each) for each in found} - {()}, key=lambda each: (len(each), each))

    def least(face: Face, member: int | None = None) -> Face:
        while len(face) > 1 and (smaller := [each for each in within(face) if member is None or member in each]):
            face = smaller[0]
        return face

    species: list[Face] = [(i,) for i in range(len(densities)) if alone[i][i]]
    while rest := _members(largest_faces(vanishing, (whole & ~eye[list(sum(species, ()))].any(axis=0))[None])[0]):
        species.append(least(rest))
    own = {i: face for face in species for i in face}
    return tuple(own.get(i) or (least(_members(whole), i) if whole[i] else ()) for i in range(len(densities)))


def stores_of(vanishing: Vanishing, responding: Responding, faces: Sequence[Face]) -> dict[Face, Face]:
    """The *stores* of each species that has any: pools that vanish with it, and on which its growth when rare depends.

    That may be by way of one another. The pools that must vanish for them to do so count too.
    """
    species, eye, found = least_among(faces), np.eye(len(faces), dtype=bool), dict[Face, Face]()
    pools = np.array([bool(face) for face in faces]) & ~eye[list(sum(species, ()))].any(axis=0)
    if not species or not pools.any():
        return found
    members = np.array([eye[list(each)].any(axis=0) for each in species])
    for each, own, scope in zip(species, members, largest_faces(vanishing, members | pools)):
        if not len(tried := np.flatnonzero(scope & pools)):
            continue
        responds, whole = responding(np.tile(scope, (len(tried), 1)), eye[tried]), own
        while not np.array_equal(further := whole | eye[tried[responds[:, whole].any(axis=1)]].any(axis=0), whole):
            whole = further
        if (whole & pools).any():
            whole = whole if vanishing(whole[None])[0, whole].all() else scope
            found[each], pools = _members(whole & pools), pools & ~whole
    return found


def with_stores(faces: Sequence[Face], stores: dict[Face, Face]) -> list[Face]:
    """The `faces`, where that of a pool holds a species only with all its stores, so that their ratios are kept.

    A store that is filled from food would vanish with the food too, but belongs with its species.
    """
    species, owners = set(least_among(faces)), {store: each for each, own in stores.items() for store in own}

    def whole(face: Face) -> Face:
        held = [each for each, own in stores.items() if not set(face).isdisjoint(each + own)]
        return tuple(sorted(set(face).union(*held, *(stores[each] for each in held))))

    return [face if face in species else whole(owners.get(i, face)) for i, face in enumerate(faces)]


def least_among(faces: Sequence[Face]) -> tuple[Face, ...]:
    """Those that hold no smaller one, given each member's own."""
    return tuple(
        sorted(face for face in set(faces) if face and all(faces[i] is face or faces[i] == face for i in face))
    )


def _members(states: np.ndarray) -> Face:
    return tuple(np.flatnonzero(states).tolist())
