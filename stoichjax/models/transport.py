"""A water column: its cells, integrals over depth, and diffusion and sinking by finite volumes.

The mathematics is in docs/indexed.md.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model, Scalar, name_of
from stoichjax.models.declarations import declared_parameters, indices_of
from stoichjax.models.indices import Index, Variable
from stoichjax.models.minimum import continuous

ENDS = ("top", "bottom")
KEYS = ("diffusion", "sinking", *ENDS)


class Column(NamedTuple):
    """The cells of a water column, from the surface down. They are equally thick."""

    cells: int
    thickness: Scalar

    @property
    def depths(self) -> Any:
        """The depth of each cell's middle."""
        return (np.arange(self.cells) + 0.5) * self.thickness

    def above(self, values: Any, axis: int = -1) -> Any:
        """The integral of `values` from the surface to the middle of each cell."""
        return (jnp.cumsum(values, axis) - 0.5 * values) * self.thickness

    def integral(self, values: Any, axis: int = -1) -> Any:
        """The integral of `values` over the whole column."""
        return jnp.sum(values, axis) * self.thickness


def depth_index(model: Model) -> Index | None:
    return next(
        (each for each in indices_of(model).values() if each.depth is not None and each.base == each.name), None
    )


def column(model: Model) -> Column:
    """The water column of a model, at its parameters."""
    index = depth_index(model)
    if index is None:
        raise InputError(f"{name_of(model)} has no water column. Give it an index as in {{ depth = 50, cells = 100 }}.")
    scalars = {each.name: about.field for each, about in declared_parameters(model).items() if not each.indices}
    if isinstance(index.depth, str) and index.depth not in scalars:
        raise InputError(f"The depth of {index.name}: {unknown('parameter', index.depth, scalars)}")
    depth: Any = getattr(model, scalars[index.depth]) if isinstance(index.depth, str) else index.depth
    return Column(index.size, depth / index.size)


def has_transport(model: Model) -> bool:
    return depth_index(model) is not None and callable(getattr(model, "transport", None))


def depth_axis(state: Variable) -> int:
    axes = [axis for axis, index in enumerate(state.indices) if index.depth is not None]
    if len(axes) != 1:
        raise InputError(f"{state.key} cannot be transported, as it needs exactly one index that has a depth.")
    return axes[0]


def end_of(name: str, given: Any) -> tuple[str, Any]:
    """The kind of a column's end, and its value or flux."""
    if isinstance(given, str) and given in ("closed", "open"):
        return given, 0.0
    if isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) in ("value", "flux"):
        return next(iter(given.items()))
    raise InputError(f'{name} must be "closed", "open", {{ value = ... }} or {{ flux = ... }}.')


def gain(model: Model, state: Variable, values: Any, transport: Mapping[str, Any]) -> Any:
    """What diffusion and sinking add to the rate of a state that has these `values`."""
    for key in transport.keys() - KEYS:
        raise InputError(f"The transport of {state.name}: {unknown('key', key, KEYS)}")
    axis, ends = depth_axis(state), [end_of(end, transport.get(end, "closed")) for end in ENDS]

    def by_depth(given: Any) -> Any:
        try:
            return jnp.moveaxis(jnp.broadcast_to(given, state.shape), axis, 0)
        except ValueError:
            raise InputError(f"The transport of {state.key} has an array of shape {np.shape(given)}.") from None

    arrays = [by_depth(each) for each in (values, transport.get("diffusion", 0.0), transport.get("sinking", 0.0))]
    arrays += [by_depth(number)[edge] for (_, number), edge in zip(ends, (0, -1))]
    net = _net_inflow(tuple(kind for kind, _ in ends), "sinking" in transport)(column(model).thickness, *arrays)
    return jnp.moveaxis(net, 0, axis)


@functools.cache
def _net_inflow(kinds: tuple[str, ...], sinks: bool) -> Any:
    @continuous
    def net_inflow(h: Scalar, w: Any, diffusion: Any, speed: Any, top: Any, bottom: Any) -> Any:
        diffusion = jnp.where(diffusion < 0, jnp.nan, diffusion)
        mixing, rise = _harmonic_mean(diffusion[:-1], diffusion[1:]) / h, w[1:] - w[:-1]
        downward = -mixing * rise
        if sinks:
            downward += _carried(w, rise, (speed[:-1] + speed[1:]) / 2, mixing)
        entering = [
            _through_end(kind, number, w[k], sign * (1.5 * speed[k] - 0.5 * speed[k + sign]), 2 * diffusion[k] / h)
            for kind, number, k, sign in zip(kinds, (top, bottom), (0, -1), (1, -1))
        ]
        downward = jnp.concatenate([entering[0][None], downward, -entering[1][None]])
        return (downward[:-1] - downward[1:]) / h

    return net_inflow


def _carried(w: Any, rise: Any, speed: Any, mixing: Any) -> Any:
    """The flux by sinking between cells: central as far as mixing keeps that positive, and van Leer's for the rest."""
    slopes = jnp.concatenate([0 * w[:1], _harmonic_mean(rise[:-1], rise[1:]), 0 * w[:1]])
    central = _central_part(speed, 2 * mixing)
    upstream = jnp.where(speed > 0, w[:-1] + slopes[:-1] / 2, w[1:] - slopes[1:] / 2)
    return central * (w[:-1] + w[1:]) / 2 + (speed - central) * upstream


def _through_end(kind: str, number: Any, w: Any, inward: Any, mixing: Any) -> Any:
    """The flux into the column, whose last cell there holds `w`."""
    if kind == "value":
        central = _central_part(inward, mixing)
        return mixing * (number - w) + central * number + (inward - central) * jnp.where(inward > 0, number, w)
    return jnp.where(inward < 0, inward * w, 0) if kind == "open" else number + 0 * w


def _central_part(speed: Any, most: Any) -> Any:
    return jnp.where(speed > most, most, jnp.where(speed < -most, -most, speed))


def _harmonic_mean(a: Any, b: Any) -> Any:
    """It is 0 unless both have one sign."""
    alike = ((a > 0) & (b > 0)) | ((a < 0) & (b < 0))
    return jnp.where(alike, 2 * a * (b / jnp.where(alike, a + b, 1)), 0 * (a + b))
