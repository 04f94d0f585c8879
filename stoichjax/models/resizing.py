"""A model with other counts of stages, patches or cells. Each set of counts is a class of its own."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from stoichjax.models.declarations import State, counts_of, declared_parameters, indices_of
from stoichjax.models.indices import read_indices, refitted, variable, with_count
from stoichjax.models.runtime_classes import make_class
from stoichjax.models.timing import Input


def resized(model: Any, counts: Mapping[str, Any]) -> Any:
    """The model with these `counts`, and its parameters and switches as they were."""
    written = unsized(type(model))
    wanted = read_indices(_table(written, counts_of(model) | dict(counts)))
    sizes = {name: wanted[name].size for name in counts_of(model)}
    cls = _class_of(object.__new__(written), tuple(sizes.items()))
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    for (old, about), new in zip(declared_parameters(model).items(), declared_parameters(cls)):
        if old.shape != new.shape:
            values[about.field] = refitted(f"The parameter {old.name}", values[about.field], old, new)
    return cls(**values)


def unsized(cls: Any) -> Any:
    """The class as it was written."""
    return vars(cls).get("_written", cls)


def _table(cls: Any, counts: Mapping[str, Any]) -> dict[str, Any]:
    return {name: with_count(entry, counts[name]) if name in counts else entry for name, entry in cls.indices.items()}


def _class_of(blank: Any, counts: tuple[tuple[str, int], ...]) -> Any:
    """It takes an instance, since a class that was made at run time cannot be pickled."""
    written: Any = type(blank)
    return _made(written, counts)


@functools.cache
def _made(written: Any, counts: tuple[tuple[str, int], ...]) -> Any:
    if dict(counts) == counts_of(written):
        return written
    blank, table = object.__new__(written), _table(written, dict(counts))
    old, new = indices_of(written), read_indices(table)

    def fitted(key: str, what: str, value: Any) -> Any:
        if callable(value) or not np.ndim(value):
            return value
        return refitted(what, value, variable(key, old), variable(key, new)).tolist()

    states = {
        each.key: State(fitted(each.key, f"The start of {each.name}", state.start), *state[1:])
        for each, state in written._declared_states.items()
    }
    defaults: dict[str, Any] = {field.name: field for field in dataclasses.fields(written)}
    fields = {
        about.field: eqx.field(
            default_factory=functools.partial(np.array, fitted(each.key, f"The parameter {each.name}", default)),
            metadata={key: item for key, item in defaults[about.field].metadata.items() if key != "static"},
        )
        for each, about in declared_parameters(written).items()
        if each.indices and (default := defaults[about.field].default_factory()) is not None
    }
    attributes = {"indices": table, "states": states, "_written": written, "name": vars(written).get("name", "")}
    attributes |= {"__annotations__": dict.fromkeys(fields, Any), **fields}
    attributes |= {"text": vars(written)["text"]} if "text" in vars(written) else {}
    if keys := getattr(written, "_keys", None):  # only a file says which indices an input has
        attributes["inputs"] = {
            name: Input(
                table.times,
                [fitted(keys[name], f"The input {name}", value) for value in table.values],
                table.between,
                table.repeat,
            )
            for name, table in written.inputs.items()
        }
    return make_class(written, (_class_of, (blank, counts)), {}, attributes)
