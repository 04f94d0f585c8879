"""The species that a sweep leaves out of its runs, so as to ask whether it could invade."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stoichjax.analysis.invaders import absent_groups
from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model
from stoichjax.models.indices import suffixed
from stoichjax.models.inspect import by_element, start_names
from stoichjax.models.structure import accumulators, signed_states, structure_of


class Invader(NamedTuple):
    name: str  # the first that was given, after which its fields are called
    states: tuple[int, ...]  # the places of all its stages and stores

    @property
    def fields(self) -> tuple[str, str]:
        """Those of its growth when rare, and of the standard error."""
        return suffixed(self.name, "invasion"), suffixed(self.name, "invasion_error")

    def face(self, model: Model) -> np.ndarray:
        return np.isin(np.arange(len(model.states)), self.states)

    def left_out_of(self, start: Sequence[float]) -> tuple[float, ...]:
        return tuple(0.0 if i in self.states else value for i, value in enumerate(start))


def invader_of(model: Model, given: Any, init: Mapping[str, Any] | None, varied: Collection[str]) -> Invader:
    """The checked invader. `given` names a species or some of its stages, as a list or with commas between."""
    names = [name.strip() for name in re.split(r",(?![^\[]*\])", given)] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"invader must name a species, or list the stages of one, but is {given!r}.")
    states, structure = list(model.states), structure_of(model)
    named = np.zeros(len(states), bool)
    for name in names:
        # The bare name of an indexed state stands for all its elements.
        elements = np.array([state == name.replace(" ", "") or state.startswith(f"{name}[") for state in states])
        if not elements.any():
            raise unknown("state", name, states)
        named |= elements
    groups = species_of(model)
    for i in np.flatnonzero(named & ~groups.any(axis=0)).tolist():
        raise InputError(f"{states[i]} cannot invade, as {_why_no_species(model, i)}. Name a species.")
    chosen = groups[(groups & named).any(axis=1)]
    declared = {states[i].partition("[")[0] for i in np.flatnonzero(named)}
    if len(chosen) > 1 and len(declared) > 1:
        first, second = (states[np.argmax(group & named)] for group in chosen[:2])
        raise InputError(
            f"{first} and {second} are not stages of one species, as neither gives rise to the other. Name one."
        )
    face = chosen.any(axis=0)
    if (face | structure.accumulators).all():
        raise InputError(f"Without {names[0]} the model has nothing left to invade. Add the residents to it.")
    varied = by_element(model, dict.fromkeys(varied))
    for (key, state), inside in zip(start_names(model).items(), face):
        if inside and (key in varied or any(np.any((init or {}).get(each, 0)) for each in (key, state))):
            raise InputError(f"The invader is left out of the run, so {state} takes no start. Do not set or vary it.")
    return Invader(names[0].replace(" ", ""), tuple(np.flatnonzero(face).tolist()))


def species_of(model: Model) -> np.ndarray:
    """A row for each species, which marks its stages and its stores."""
    structure = structure_of(model)
    groups = absent_groups(structure, np.array([bool(face) for face in structure.faces]))
    members = np.isin(np.arange(len(model.states)), [i for species in structure.species for i in species])
    return groups[(groups & members).any(axis=1)]


def _why_no_species(model: Model, i: int) -> str:
    if signed_states(model)[i]:
        return "it is signed, and so no density"
    if accumulators(model)[i]:
        return "it only adds up"
    return "it does not stay at zero: an inflow, an event or another state feeds it"
