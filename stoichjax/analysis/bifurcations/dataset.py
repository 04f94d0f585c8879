"""Diagrams and curves as datasets of rows."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.errors import InputError
from stoichjax.models.base import Model, state_variables, states_of
from stoichjax.models.declarations import parameters_of
from stoichjax.models.indices import suffixed
from stoichjax.models.inspect import by_element
from stoichjax.models.registry import record_of
from stoichjax.results import described, provenance, with_words
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, Settings
from stoichjax.solve.simulate import index_coordinates

Column = tuple[str, np.ndarray, dict[str, Any]]


def parameter_column(model: Model, name: str, values: np.ndarray) -> Column:
    about = parameters_of(model)[next(iter(by_element(model, {name: 0})))]
    return name, values, described(about.meaning, about.units)


def state_column(model: Model, name: str, suffix: str, values: np.ndarray) -> Column:
    about = states_of(model)[name]
    return suffixed(name, suffix[1:]) if suffix else name, values, described(about.meaning, about.units)


def rows_of(kind: str, field: VectorField, columns: Sequence[Column], settings: Settings | None = None) -> xr.Dataset:
    """The columns along `row`, with provenance. The attribute `vary` holds the ranges."""
    names = ["row", *(name for name, *_ in columns)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The result has a column {name!r} of its own. Give that state or parameter another name.")
    start = dict(zip(field.model.states, field.whole_start.tolist()))
    attributes = provenance(kind, record_of(field.model), start, settings or Options())
    for option in dataclasses.fields(Options) if settings is None else ():
        attributes.pop(option.name, None)  # nothing was integrated
    if settings is not None:
        attributes["engine"] = Engine().name(settings)
    attributes["vary"] = json.dumps({axis.name: [axis.low, axis.high] for axis in field.axes})
    found: dict[str, Any] = {name: ("row", values, about) for name, values, about in columns}
    indexed = [each for each in state_variables(field.model) if each.indices]
    for each in (each._replace(name=each.name + end) for each in indexed for end in ("", "_min", "_max", "_rate")):
        if each.elements[0] in found:
            _, parts, about = zip(*map(found.pop, each.elements))
            found[each.name] = ("row", *each.dims), np.stack(parts, axis=1).reshape(-1, *each.shape), about[0]
    coordinates = index_coordinates(field.model, indexed, [axis.name for axis in field.axes])
    return with_words(xr.Dataset(found, coordinates, attributes))
