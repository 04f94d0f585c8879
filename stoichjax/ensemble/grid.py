"""The cells of a sweep: a product of axes or a list of points, cut into rectangular chunks."""

import dataclasses
import functools
import itertools
import math
import numbers
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from stoichjax.ensemble.points import read_points
from stoichjax.ensemble.ranges import MAX_AXIS, axes_of, axis_values
from stoichjax.errors import InputError, StoichWarning, flat_numbers, unknown
from stoichjax.models.base import Model, state_variables, states_of
from stoichjax.models.declarations import Parameter, declared_parameters, indices_of, parameters_of
from stoichjax.models.indices import spelt, split_key
from stoichjax.models.inspect import by_element, start_names, start_variables
from stoichjax.results import described

MAX_AXES = 16

Chunk = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Grid:
    values: dict[str, np.ndarray]
    is_product: bool
    carried: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # other columns of the points

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.values) if self.is_product else ("point",)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(len(values) for values in self.values.values())
        return lengths if self.is_product else lengths[:1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def chunk_shape(self, cells: int) -> tuple[int, ...]:
        """The shape of chunks of at most `cells` cells, filled from the last axis and cut evenly."""
        shape: list[int] = []
        for length in reversed(self.shape):
            most = max(cells // math.prod(shape), 1)
            shape.insert(0, math.ceil(length / math.ceil(length / most)))
        return tuple(shape)

    def count_chunks(self, shape: tuple[int, ...]) -> int:
        return math.prod(-(-length // step) for length, step in zip(self.shape, shape))

    def chunks(self, shape: tuple[int, ...]) -> Iterator[Chunk]:
        for corner in itertools.product(*(range(0, length, step) for length, step in zip(self.shape, shape))):
            yield tuple(slice(at, min(at + step, length)) for at, step, length in zip(corner, shape, self.shape))

    def cells(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """The varied values of each cell of a chunk, flat, in C order."""
        if not self.is_product:
            return {name: values[chunk[0]] for name, values in self.values.items()}
        mesh = np.meshgrid(*(values[part] for values, part in zip(self.values.values(), chunk)), indexing="ij")
        return {name: values.ravel() for name, values in zip(self.values, mesh)}

    def sample(self, count: int) -> dict[str, np.ndarray]:
        """The varied values of a few cells, from the first to the last."""
        chosen = np.unique(np.linspace(0, self.size - 1, count).astype(int))
        places = np.unravel_index(chosen, self.shape) if self.values else ()
        places = places if self.is_product else places * len(self.values)
        return {name: values[at] for (name, values), at in zip(self.values.items(), places)}

    def coordinates(self, model: Model, taken: Collection[str] = ()) -> dict[str, Any]:
        """The coordinates of a result. A carried column whose name is `taken` by a field gets the prefix point_."""
        about = variable_in(model)
        found: dict[str, Any] = {}
        for header, cells in self.carried.items():
            name = re.sub(r"/|^\W", "_", header) or "_"  # what NetCDF allows
            while name in (*taken, *found, *self.values, "point"):
                name = f"point_{name}"
            found[name] = ("point", cells)
        return found | {
            name: (name if self.is_product else "point", values, described(about[name].meaning, about[name].units))
            for name, values in self.values.items()
        }


def shape_of(chunk: Chunk) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in chunk)


def make_grid(model: Model, vary: Any, points: Any) -> Grid:
    """The checked grid of `sweep`."""
    if (vary is None) == (points is None):
        raise InputError("Say what to sweep: either axes (vary, --vary b=0.1:0.7:64) or a list of points, not both.")
    about = variable_in(model)
    given, carried = (vary, {}) if points is None else read_points(points, about)
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_AXES:
        raise InputError(f"vary must map 1 to {MAX_AXES} names to their values, such as {{'b': '0.1:0.7:64'}}.")
    given = {_variable(model, name, about): values for name, values in given.items()}
    checked = functools.partial(_axis, about=about)
    if points is None:
        return Grid(axes_of(given, checked), is_product=True)
    return Grid({name: checked(name, values) for name, values in given.items()}, is_product=False, carried=carried)


def variable_in(model: Model) -> dict[str, Parameter]:
    """Whatever can be varied: the parameters, then the starts. An indexed one stands for all its elements."""
    states = states_of(model)
    found = parameters_of(model) | {
        name: Parameter(name, states[x].units, f"start of {x}", "any" if states[x].signed else "non-negative")
        for name, x in start_names(model).items()
    }
    wholes = {each.name: found[each.elements[0]] for each in (*declared_parameters(model), *start_variables(model))}
    return {name: about._replace(meaning=split_key(about.meaning)[0]) for name, about in wholes.items()} | found


def _variable(model: Model, given: Any, about: Mapping[str, Parameter]) -> str:
    """The name of what is varied, as results spell it."""
    stem, subscripts = split_key(given) if indices_of(model) else (given, ())
    name = f"{stem}[{','.join(map(spelt, subscripts))}]" if subscripts else stem
    if name in about:
        return name
    if stem in [each.name for each in state_variables(model)]:
        raise InputError(f"To vary the start of {name}, call it {stem}0{name.removeprefix(stem)}.")
    if name in indices_of(model):
        raise InputError(f"{name} is an index, whose count cannot be varied. Run once for each, with --set {name}=...")
    if len(picked := by_element(model, {name: None})) == 1 and next(iter(picked)) in about:
        return next(iter(picked))
    raise unknown("parameter or start", name, about)


def _looks_like_a_range(given: Any) -> bool:
    """Whether `given` is a tuple that could be the arguments of numpy.linspace."""
    if not isinstance(given, tuple) or len(given) != 3 or not all(isinstance(v, numbers.Real) for v in given):
        return False
    return given[0] < given[1] and isinstance(given[2], numbers.Integral) and int(given[2]) > 1


def _axis(name: str, given: Any, about: Mapping[str, Parameter]) -> np.ndarray:
    if isinstance(given, str):
        given = axis_values(name, given)
    elif _looks_like_a_range(given):
        low, high, count = given
        message = (
            f"{name} takes just the three values {low:g}, {high:g} and {count}. For {count} values from {low:g} to "
            f'{high:g}, write "{low:g}:{high:g}:{count}". If you mean the three, write them as a list.'
        )
        warnings.warn(message, StoichWarning, stacklevel=5)
    values = flat_numbers(f"The values of {name}", given, MAX_AXIS, ', or a range such as "0.1:0.7:64"')
    if not np.isfinite(values).all():
        raise InputError(f"The values of {name} must be finite, but include {values[~np.isfinite(values)][0]}.")
    refused, sign = ~about[name].admits(values), about[name].sign
    if refused.all():
        raise InputError(f"{name} must be {sign}, but none of its values is. Change its range.")
    if refused.any():
        message = f"{name} must be {sign}; the cells at {refused.sum()} of its values are marked infeasible."
        warnings.warn(message, StoichWarning, stacklevel=5)
    return values
