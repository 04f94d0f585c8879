"""Which derived quantities an analysis follows in the long run, and what its results call them.

A number gives its least and greatest value and its mean. A category gives the share of time under each of its words.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model
from stoichjax.models.indices import Variable, split_key, suffixed
from stoichjax.models.inspect import declared

LEVELS = ("min", "max", "mean")
LIMIT = "_limit"  # ends the name of the category that says which argument of a quantity's minimum is the least


class Column(NamedTuple):
    """One of the numbers that are followed: a quantity, or whether a category has the word `word`."""

    variable: Variable  # of the results, such as CP or eff_carbon
    source: str
    word: str | None

    @property
    def kinds(self) -> tuple[str, ...]:
        return LEVELS if self.word is None else ("mean",)

    def name(self, kind: str, element: str = "") -> str:
        """That of a field, or of one of its elements."""
        own = element or self.variable.name
        return suffixed(own, kind) if self.word is None else own


def classified_by(model: Model) -> tuple[str, ...]:
    """What a model watches for its own `classify`. That needs only the least value, which the audit finds for free."""
    return model.watched if type(model).classify is not Model.classify else ()


def watched_of(model: Model, watch: Any = None, limits: bool = False) -> tuple[str, ...]:
    """The checked, bare names of what the model watches and of what is in `watch`, and maybe of its named `limits`."""
    names = [] if watch is None else [watch] if isinstance(watch, str) else watch
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"watch must name a derived quantity, or list several, but is {watch!r}.")
    names = [*(name for name in model.watched if name not in classified_by(model)), *names]
    if not names and not (limits and any(name.endswith(LIMIT) for name in model.categories)):
        return ()
    known = {each.name: each for each in declared(model)[0]}
    for name in names:
        if name in model.states or split_key(name)[0] in {split_key(state)[0] for state in model.states}:
            raise InputError(f"{name} is a state, whose extremes are reported anyway. Watch a derived quantity.")
        if name not in known and name not in itertools.chain(*(each.elements for each in known.values())):
            raise unknown("derived quantity", name, known)
    names += [name for name in known if limits and name in model.categories and name.endswith(LIMIT)]
    return tuple(dict.fromkeys(split_key(name)[0] for name in names))


def columns_of(model: Model, watched: Sequence[str]) -> list[Column]:
    """In the order of the solver's values, in which each has an entry for each of its elements."""
    known, found = {each.name: each for each in declared(model)[0]} if watched else {}, []
    for name in watched:
        each = known.get(name, Variable(name))
        if name in model.categories:
            stem = name.removesuffix(LIMIT)
            found += [Column(each._replace(name=f"{stem}_{word}"), name, word) for word in model.categories[name]]
        else:
            found.append(Column(each, name, None))
    return found


def about(model: Model, column: Column) -> tuple[str, str]:
    """Its meaning and its units."""
    if column.word is None:
        return model.derived_meanings.get(column.source, ""), model.derived_units.get(column.source, "")
    if column.source.endswith(LIMIT):
        return f"share of time in which {column.word} limits {column.source.removesuffix(LIMIT)}", ""
    return f"share of time in which {column.source} is {column.word}", ""


def numbers_of(model: Model) -> list[str]:
    """Each element of each derived quantity that is no category."""
    return [name for each in declared(model)[0] if each.name not in model.categories for name in each.elements]


def watched_for(model: Model, of: Any) -> tuple[str, ...]:
    """The one element that a quantity such as CP_max is of, or nothing if it is of none."""
    if of == "period" or any(of in (name, *(suffixed(name, kind) for kind in LEVELS)) for name in model.states):
        return ()
    return tuple(name for name in numbers_of(model) if of in (name, *(suffixed(name, kind) for kind in LEVELS)))[:1]
