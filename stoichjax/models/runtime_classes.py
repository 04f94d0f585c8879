"""Model classes that are made at run time, from a text or for a number of species."""

import keyword
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

from stoichjax.models.declarations import parameter

Recipe = tuple[Callable[..., type], tuple[Any, ...]]


def make_class(
    base: type,
    recipe: Recipe,
    parameters: Mapping[str, Mapping[str, Any]],
    attributes: Mapping[str, Any],
    switches: Mapping[str, Any] | None = None,
) -> Any:
    """A subclass of `base` with a field for each of `parameters`, given as the arguments of `parameter`.

    `recipe` is the cached function that calls this one, and its arguments. A pickle holds it in place of the class,
    so that another process makes the class once and compiles for it once. `switches` are fields that are no
    parameters, with their defaults.
    """
    fields = {name: eqx.field(default=value, static=True, kw_only=True) for name, value in (switches or {}).items()}
    for name, about in parameters.items():
        field = unicodedata.normalize("NFKC", name)
        field = field.replace(" ", "_")
        while keyword.iskeyword(field) or field == "cls" or hasattr(base, field) or field in fields:
            field += "_"
        fields[field] = parameter(**about, name=name)

    def reduce(self: Any, protocol: Any) -> Any:
        if type(self) is not made:  # someone's own subclass, which the recipe does not give
            return object.__reduce_ex__(self, protocol)
        return _restore, (recipe, dict(vars(self)))

    def copy(self: Any) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    namespace: dict[str, Any] = {"__copy__": copy, "__module__": base.__module__, "__doc__": base.__doc__}
    namespace |= {"__reduce_ex__": reduce, "_recipe": recipe}
    namespace |= {"__annotations__": dict.fromkeys(fields, float), **attributes, **fields}
    made = type(base)(base.__name__, (base,), namespace)
    return made


def recipe_of(cls: type) -> Recipe | None:
    """The recipe of a class that `make_class` made."""
    return vars(cls).get("_recipe")


def _restore(recipe: Recipe, values: Mapping[str, Any]) -> Any:
    model: Any = object.__new__(recipe[0](*recipe[1]))
    for field, value in values.items():
        object.__setattr__(model, field, value)
    return model
