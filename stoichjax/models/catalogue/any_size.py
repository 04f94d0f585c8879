"""Models for any number of species. Each size is a class of its own, whose parameters are all scalars."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx

from stoichjax.errors import whole
from stoichjax.models.base import Model, Scalar, switches_of
from stoichjax.models.runtime_classes import make_class, recipe_of

MAX_SIZE = 16

# The arguments of `parameter` for each name, and class attributes such as `states`.
Declaration = tuple[dict[str, dict[str, Any]], dict[str, Any]]


def size(default: int) -> Any:
    """Declare a switch that counts species."""
    return eqx.field(default=default, static=True, kw_only=True, metadata={"size": True})


def numbers(count: int) -> range:
    """Species are numbered from 1, as in the papers."""
    return range(1, count + 1)


def about(default: float, units: str, meaning: str, sign: str = "non-negative") -> dict[str, Any]:
    """One parameter of a `Declaration`."""
    return {"default": default, "units": units, "meaning": meaning, "sign": sign}


def each(model: Model, symbol: str, count: int) -> list[Scalar]:
    """The parameters symbol1, symbol2, ..."""
    return [getattr(model, f"{symbol}{i}") for i in numbers(count)]


class Sized(Model):
    """A family of models. Calling it, as in `LKEGrazers(grazers=3, c3=0.7)`, gives a model of the size asked for."""

    def __new__(cls, *values: Any, **named: Any) -> Any:
        return super().__new__(_class_of(_family_of(cls), *_sizes(cls, named).items()))

    def __check_init__(self) -> None:
        for name, count in _sizes(type(self), {}).items():
            object.__setattr__(self, name, count)

    @classmethod
    def declare(cls, *sizes: Any, **named: Any) -> Declaration:
        """The parameters and states for the sizes, which come by name. No default may depend on a size."""
        raise NotImplementedError

    def replace(self, /, **changes: Any) -> Self:
        """A copy with parameters, switches or sizes changed. The species that remain keep their parameters."""
        sizes: dict[str, Any] = _sizes(type(self), changes)
        resized = _family_of(type(self))(**sizes)
        kept = {name: value for name, value in self.parameters.items() if hasattr(resized, name)}
        return Model.replace(resized, **kept | switches_of(self) | changes | sizes)  # type: ignore[return-value]


def _family_of(cls: Any) -> Any:
    return cls.__mro__[1] if recipe_of(cls) else cls


def _sizes(cls: Any, given: Mapping[str, Any]) -> dict[str, int]:
    own = dict(recipe[1][1:]) if (recipe := recipe_of(cls)) else {}
    defaults = {field.name: field.default for field in dataclasses.fields(cls) if "size" in field.metadata} | own
    return {name: whole(name, given.get(name, default), 1, MAX_SIZE) for name, default in defaults.items()}


@functools.cache
def _class_of(family: type[Sized], *sizes: tuple[str, int]) -> Any:
    parameters, attributes = family.declare(**dict(sizes))
    attributes["name"] = vars(family).get("name", "")
    return make_class(family, (_class_of, (family, *sizes)), parameters, attributes)
