"""Diagrams and curves as datasets of rows."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.errors import InputError
from stoichjax.models.base import Model, parameters_of, states_of
from stoichjax.models.registry import record_of
from stoichjax.results import described, provenance, with_words
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, Settings

Column = tuple[str, np.ndarray, dict[str, Any]]


def parameter_column(model: Model, name: str, values: np.ndarray) -> Column:
    about = parameters_of(model)[name]
    return name, values, described(about.meaning, about.units)


def state_column(model: Model, name: str, suffix: str, values: np.ndarray) -> Column:
    about = states_of(model)[name]
    return name + suffix, values, described(about.meaning, about.units)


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
    return with_words(xr.Dataset({name: ("row", values, about) for name, values, about in columns}, attrs=attributes))
