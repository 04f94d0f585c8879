"""What a model class declares: its states, its parameters and their indices. Functions take a model or a class."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx

from stoichjax.errors import InputError, unknown
from stoichjax.models import indices as indexing
from stoichjax.models.indices import Index, Variable


class State(NamedTuple):
    """A state variable. It is a density, which cannot be negative, unless it is `signed`.

    The `start` of an indexed state may be an array, or a function of the model that gives one.
    """

    start: Any
    units: str = ""
    meaning: str = ""
    signed: bool = False


class Parameter(NamedTuple):
    """What a model declares about one parameter."""

    field: str
    units: str = ""
    meaning: str = ""
    sign: str = "any"

    def admits(self, value: Any) -> Any:
        """Whether finite values have the right sign, elementwise."""
        return value > 0 if self.sign == "positive" else (value >= 0) | (self.sign == "any")


def parameter(
    default: Any,
    units: str = "",
    meaning: str = "",
    *,
    sign: str = "non-negative",
    name: str | None = None,
    index: str = "",
) -> Any:
    """Declare a parameter of a model class.

    `sign` is "positive", "non-negative" or "any". `name` is what users call it, where that cannot be the field's
    name, as with `lambda`. A plain field such as `b: float = 1.2` is a parameter too, of any sign.
    With an `index` such as "r, i" the parameter is an array.
    """
    if sign not in ("positive", "non-negative", "any"):
        raise unknown("sign", sign, ("positive", "non-negative", "any"))
    metadata = {"name": name, "about": (units, meaning, sign), "index": index}
    if index:
        return eqx.field(default_factory=lambda: default, metadata=metadata)
    return eqx.field(default=default, metadata=metadata)


def switch(default: str, *choices: str) -> Any:
    """Declare a field that picks one of several forms of an equation."""
    return eqx.field(default=default, static=True, kw_only=True, metadata={"choices": choices})


def declared_parameters(model: Any) -> Mapping[Variable, Parameter]:
    """What the model declares about each parameter, which may be an array."""
    return _parameters(model if isinstance(model, type) else type(model))[0]


def parameters_of(model: Any) -> dict[str, Parameter]:
    """What the model declares about each parameter, or each element of one, by name."""
    return dict(_parameters(model if isinstance(model, type) else type(model))[1])


@functools.lru_cache(256)
def _parameters(cls: Any) -> tuple[dict[Variable, Parameter], dict[str, Parameter]]:
    declared = {}
    for field in (field for field in dataclasses.fields(cls) if not field.metadata.get("static")):
        name, index = field.metadata.get("name") or field.name, field.metadata.get("index")
        if index and not cls._indices:
            raise InputError(f"The parameter {name} has the index {index}, but the model has no table of indices.")
        each = indexing.variable(f"{name}[{index}]", cls._indices) if index else Variable(name)
        declared[each] = Parameter(field.name, *field.metadata.get("about", ()))
    if (count := sum(each.size for each in declared)) > indexing.MAX_VALUES:
        raise InputError(f"The parameters have {count:,} elements, past the limit of {indexing.MAX_VALUES:,}.")
    return declared, {name: about for each, about in declared.items() for name in each.elements}


def indices_of(model: Any) -> Mapping[str, Index]:
    return model._indices


def counts_of(model: Any) -> dict[str, int]:
    """The size of each index that has a count of its own."""
    return {name: index.size for name, index in model._indices.items() if index.is_counted and index.base == name}
