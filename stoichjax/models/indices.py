"""Indices, such as species, stages, patches or depths, and the variables that have an element for each."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, finite, unknown, whole

MAX_ELEMENTS = 2000  # of an index, and of all the states of a model
MAX_VALUES = 50_000  # of one variable, and of all the parameters
LAST = "last"  # stands for the last element of an index, whatever its count
_LEAST_CELLS = 4

Places = tuple[Any, ...]  # for each axis of a variable, the position of one element or else an `Index`


class Index(NamedTuple):
    """A set of elements. `base` names the index whose set it is, which may be itself."""

    name: str
    labels: tuple[str, ...]
    base: str
    is_counted: bool = False  # its labels are the numbers from 1
    is_ring: bool = False
    depth: str | float | None = None  # that of a water column, or the parameter that gives it

    @property
    def size(self) -> int:
        return len(self.labels)

    def position(self, label: str) -> int:
        """Where an element lies, counted from 0."""
        spellings = _spellings(self.labels)
        if spelt(label) in spellings:
            return spellings[spelt(label)]
        back = re.fullmatch(rf"{LAST}(?:-([0-9]{{1,9}}))?", label.replace(" ", ""))
        if back and int(back[1] or 0) < self.size:
            return self.size - 1 - int(back[1] or 0)
        if self.is_counted:
            raise InputError(f"{self.name} runs from 1 to {self.size}, so it has no element {label[:40]}.")
        raise unknown(f"label of {self.name}", label[:40], self.labels)


class Variable(NamedTuple):
    """A state, a parameter or a quantity as it is declared. A scalar has no indices."""

    name: str
    indices: tuple[Index, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(index.size for index in self.indices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(index.name for index in self.indices)

    @property
    def key(self) -> str:
        """As in K[r, i]."""
        return f"{self.name}[{', '.join(self.dims)}]" if self.indices else self.name

    @property
    def elements(self) -> tuple[str, ...]:
        """The name of each, as in K[P,green], with the last index running fastest."""
        return _elements(self) if self.indices else (self.name,)

    def places(self, subscripts: Sequence[str], indices: Mapping[str, Index]) -> Places:
        """What subscripts such as ("green", "z") pick. None at all pick every element."""
        if not subscripts:
            return self.indices
        self.check_rank(len(subscripts))
        return tuple(
            self.matching(own, indices[given]) if given in indices else own.position(given)
            for own, given in zip(self.indices, subscripts)
        )

    def check_rank(self, count: int) -> None:
        if count != len(self.indices):
            declared = f"is declared as {self.key}" if self.indices else "has no index"
            raise InputError(f"{self.name} {declared}, but is given {count or 'no'} subscript{'s' * (count > 1)}.")

    def matching(self, own: Index, given: Index) -> Index:
        if given.base != own.base:
            raise InputError(f"{self.name} is declared as {self.key}, so {given.name} cannot stand for {own.name}.")
        return given

    def mask(self, places: Places) -> np.ndarray:
        found = np.zeros(self.shape, bool)
        found[tuple(slice(None) if isinstance(place, Index) else place for place in places)] = True
        return found

    def assigned(self, old: Any, places: Places, new: Any) -> Any:
        """The array `old`, with `new` at `places`. That is one number, or has an axis for each index among them."""
        shape = tuple(place.size for place in places if isinstance(place, Index))
        if np.shape(new) not in ((), shape):
            needs = f"one number, or an array of shape {shape}" if shape else "one number"
            raise InputError(f"{self.key} needs {needs}, but gets the shape {np.shape(new)}.")
        arrays = module_of(old, new)
        if len(shape) == len(self.shape):
            return new if np.shape(new) == self.shape else arrays.broadcast_to(new, self.shape)
        axes = [place.size if isinstance(place, Index) and np.ndim(new) else 1 for place in places]
        return arrays.where(self.mask(places), module_of(new).reshape(new, axes) if np.ndim(new) else new, old)

    def numbers(self, what: str, given: Any) -> np.ndarray:
        """The finite numbers that a user has `given` for the whole variable, or for a part of it, as an array."""
        try:
            if np.asarray(given).dtype.kind not in "fiu":
                raise TypeError
            found = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a number, or lists of numbers that are equally long.") from None
        for value in found[~np.isfinite(found)]:
            finite(what, value)
        return found


def module_of(*values: Any) -> Any:
    """NumPy for constants, on which JAX would compile each operation."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def spelt(label: str) -> str:
    """A label as it stands in the name of an element."""
    return "_".join(label.split())


def split_key(key: str) -> tuple[str, tuple[str, ...]]:
    """The name and the subscripts of a key such as K[r, i]."""
    match = re.fullmatch(r"\s*([^\[\]]*?)\s*\[([^\[\]]*)\]\s*", key) if isinstance(key, str) else None
    return (match[1], tuple(part.strip() for part in match[2].split(","))) if match else (key, ())


def suffixed(name: str, suffix: str) -> str:
    """As y_mean from y, and B_mean[green] from B[green]."""
    stem, bracket, rest = name.partition("[")
    return f"{stem}_{suffix}{bracket}{rest}"


def declares(key: str, indices: Mapping[str, Index]) -> bool:
    """Whether a key declares a variable, and does not pick elements of one."""
    return all(subscript in indices for subscript in split_key(key)[1])


def variable(key: str, indices: Mapping[str, Index]) -> Variable:
    """The variable that a key such as K[r, i] declares. In a model without indices, a key is just a name."""
    name, subscripts = split_key(key) if indices else (key, ())
    for subscript in subscripts:
        if subscript not in indices:
            raise InputError(f"{key[:80]}: {unknown('index', subscript[:40], indices)} Declare it with its indices.")
    if len(set(subscripts)) < len(subscripts):
        raise InputError(f'{key} has an index twice. Declare a second over the same set, as in j = "{subscripts[0]}".')
    found = Variable(name, tuple(indices[subscript] for subscript in subscripts))
    if found.size > MAX_VALUES:
        raise InputError(f"{key} has {found.size:,} elements, past the limit of {MAX_VALUES:,}. Use fewer.")
    return found


def general_first(keys: Iterable[str], indices: Mapping[str, Index]) -> list[str]:
    """An entry for fewer elements takes the place of one for more."""
    return sorted(keys, key=lambda key: sum(subscript not in indices for subscript in split_key(key)[1]))


def by_element(variables: Iterable[Variable], indices: Mapping[str, Index], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, with a key that picks several elements, as a bare name does, repeated for each. Others stay."""
    known, found = {each.name: each for each in variables if each.indices}, {}
    for key in general_first(given, indices) if known else given:
        name, subscripts = split_key(key)
        if name in known:
            picked = known[name].mask(known[name].places(subscripts, indices))
            found |= dict.fromkeys(itertools.compress(known[name].elements, picked.flat), given[key])
        else:
            found[key] = given[key]
    return found


def as_arrays(variables: Sequence[Variable], flat: Any) -> tuple[Any, ...]:
    """A value for each variable, from an array or a sequence that has one for each element."""
    if not any(each.indices for each in variables):
        return tuple(flat)
    found, start = [], 0
    for each in variables:
        part = flat[start : start + each.size] if each.indices else flat[start]
        if isinstance(part, list | tuple):
            part = module_of(*part).stack(part)
        found.append(part.reshape(each.shape) if each.indices else part)
        start += each.size
    return tuple(found)


def as_elements(values: Iterable[Any]) -> tuple[Any, ...]:
    """Each entry of some scalars and arrays."""
    parts = (module_of(value).ravel(value) if np.ndim(value) else [value] for value in values)
    return tuple(entry for part in parts for entry in (part.tolist() if isinstance(part, np.ndarray) else part))


def joined(values: Sequence[Any]) -> Any:
    """Scalars and arrays as one flat array."""
    if not any(np.ndim(value) for value in values):
        return jnp.stack(values)
    return module_of(*values).concatenate([module_of(value).ravel(value) for value in values])


def refitted(what: str, values: Any, old: Variable, new: Variable) -> Any:
    """Values for other counts. A profile is interpolated, and otherwise the elements must have one value."""
    values = np.broadcast_to(values, old.shape)
    for axis, (before, after) in enumerate(zip(old.indices, new.indices)):
        if before.size == after.size:
            continue
        if before.depth is None and np.ptp(values, axis).any():
            raise InputError(f"{what} differs along {before.name}, so that count cannot change. Make it a formula.")
        here, there = ((np.arange(index.size) + 0.5) / index.size for index in (before, after))
        values = np.apply_along_axis(functools.partial(np.interp, there, here), axis, values)
    return values


def read_indices(declared: Mapping[str, Any]) -> dict[str, Index]:
    """The indices of a model, from its table of them."""
    found: dict[str, Index] = {}
    for name, entry in sorted(declared.items(), key=lambda pair: isinstance(pair[1], str)):
        try:
            if not str(name).isidentifier() or name in ("t", LAST):
                raise InputError("Give it another name, of letters, digits and _.")
            if isinstance(entry, str) and entry not in found:
                raise unknown("index", entry[:40], found)
            found[name] = found[entry]._replace(name=name) if isinstance(entry, str) else _index(name, entry)
            for label in set(map(spelt, found[name].labels)) & set(declared):
                raise InputError(f"Its label {label} is the name of an index too. Rename one.")
        except InputError as error:
            raise InputError(f"In the index {str(name)[:40]}: {error}") from None
    if len({index.base for index in found.values() if index.depth is not None}) > 1:
        raise InputError("Only one index may have a depth.")
    return {name: found[name] for name in declared}


def with_count(entry: Any, count: int) -> Any:
    """An entry of the table of indices, with another count."""
    return dict(entry) | {"cells" if "depth" in entry else "count": count} if isinstance(entry, Mapping) else count


def _index(name: str, entry: Any) -> Index:
    if not isinstance(entry, Mapping):
        entry = {"labels" if isinstance(entry, list | tuple) else "count": entry}
    keys = ("depth", "cells") if "depth" in entry or "cells" in entry else ("count", "labels", "ring")
    for key in entry.keys() - keys:
        raise unknown("key", key, keys)
    if not isinstance(is_ring := entry.get("ring", False), bool):
        raise InputError("ring must be true or false.")
    if "labels" in entry and "count" not in entry:
        return Index(name, _labels(entry["labels"]), name, is_ring=is_ring)
    depth = entry.get("depth")
    if "labels" in entry or ("cells" in entry) != ("depth" in entry):
        raise InputError('Give a count, a list of labels, or a column as in { depth = "H", cells = 100 }.')
    if not isinstance(depth, str | None) and (depth := finite("depth", depth)) <= 0:
        raise InputError(f"depth must be positive, but is {depth:g}.")
    key, least = ("count", 1) if depth is None else ("cells", _LEAST_CELLS)
    count = whole(key, entry.get(key), least, MAX_ELEMENTS)
    return Index(name, tuple(map(str, range(1, count + 1))), name, True, is_ring, depth)


def _labels(given: Any) -> tuple[str, ...]:
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= MAX_ELEMENTS:
        raise InputError(f"Give a list of 1 to {MAX_ELEMENTS:,} labels.")
    for label in given:
        if not isinstance(label, str) or not re.fullmatch(r"\w[\w .-]{0,39}", label):
            raise InputError(
                f"A label is text in quotes, of up to 40 letters, digits, spaces and _ . -, not {label!r:.60}."
            )
    if len(set(map(spelt, given))) < len(given):
        raise InputError("It has a label twice.")
    return tuple(given)


@functools.lru_cache(256)
def _spellings(labels: tuple[str, ...]) -> dict[str, int]:
    return {spelt(label): k for k, label in enumerate(labels)}


@functools.lru_cache(1024)
def _elements(variable: Variable) -> tuple[str, ...]:
    labels = itertools.product(*(map(spelt, index.labels) for index in variable.indices))
    return tuple(f"{variable.name}[{','.join(each)}]" for each in labels)
