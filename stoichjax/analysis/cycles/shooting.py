"""Shooting: a cycle as a fixed point z = R(z, p) of the map R from a peak to the same peak one period later."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis.invaders import absent_groups, invasions
from stoichjax.analysis.newton import Residuals, damped_newton
from stoichjax.models.base import Model, Scalar
from stoichjax.models.indices import suffixed
from stoichjax.models.inspect import with_vector
from stoichjax.models.structure import accumulators, structure_of
from stoichjax.solve.coordinates import RUN_OUT
from stoichjax.solve.engines import Engine, for_one
from stoichjax.solve.linear import push_forward
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.measure import Orbit, measure
from stoichjax.solve.settle.path import quantities

RTOL = 1e-11
_TIGHTEST = 1e-14  # the solver's tolerance, which falls with a cycle's amplitude
_LONGEST_STEP = 0.5  # of Newton's method, as a relative change
_LEAST_AMPLITUDE = 1e-7  # below it, an orbit has shrunk onto an equilibrium
_LAP_ERROR = 1e3  # times the tolerance of a step


class Linearized(NamedTuple):
    """One period and its derivatives. The columns of each derivative are the coordinates, then the parameters."""

    end: Array
    d_end: Array
    quantities: Array  # in the order of `quantity_names`
    d_quantities: Array
    gap: Array


def quantity_names(model: Model) -> list[str]:
    rates = (suffixed(state, "rate") for state, adds_up in zip(model.states, accumulators(model)) if adds_up)
    return ["period", *(suffixed(state, kind) for kind in ("min", "max", "mean") for state in model.states), *rates]


def linearize(
    model: Model, settings: Settings, orbit: Orbit, rtol: Scalar, directions: Array | None = None
) -> Linearized:
    """Run one period from `orbit.z`, with forward derivatives for every coordinate and parameter. Pure.

    If `directions` are given, the derivatives by the parameters are only those along each of its rows.
    """
    n, values = len(orbit.z), jnp.array(list(model.parameters.values()), orbit.z.dtype)
    rows = jnp.eye(len(values), dtype=values.dtype) if directions is None else directions

    def run(inputs: Array) -> tuple[Array, tuple[Array, Array]]:
        found = measure(with_vector(model, inputs[n:]), orbit._replace(z=inputs[:n]), settings, rtol)
        outputs = jnp.concatenate([found.end, quantities(found, accumulators(model))])
        return outputs, (outputs, found.gap)

    inputs = jnp.concatenate([orbit.z, values])
    seeds = jnp.vstack([jnp.eye(n, len(inputs), dtype=inputs.dtype), jnp.pad(rows, ((0, 0), (n, 0)))])
    slopes, (outputs, gap) = push_forward(run, inputs, seeds, settings.engine == "kernel")
    return Linearized(outputs[:n], slopes.T[:n], outputs[n:], slopes.T[n:], gap)


def linearized(model: Model, orbit: Orbit, settings: Settings, rtol: float) -> Linearized:
    """`linearize`, called from Python."""
    return for_one(linearize, model, settings, orbit, rtol)


def levels(lap: Linearized) -> np.ndarray:
    """The least, the greatest and the mean of each state, as three rows."""
    return np.asarray(lap.quantities)[1 : 1 + 3 * len(lap.end)].reshape(3, -1)


def scales(orbit: Orbit, lap: Linearized) -> tuple[np.ndarray, float]:
    """The unit in which each coordinate's distances are counted, and the cycle's amplitude in those units."""
    low, high, _ = levels(lap)
    size = np.maximum(orbit.sizes(low, high), 1e-300)
    amplitude = np.max(np.where(orbit.gone, 0, (high - low) / size))
    return np.where(np.asarray(orbit.logged) | np.asarray(orbit.gone), 1, size), min(float(amplitude), 1.0)


def shoot(model: Model, orbit: Orbit, settings: Settings) -> tuple[Orbit, Linearized] | None:
    """Newton's method for the cycle near `orbit`, stable or not. None if it does not converge to one."""
    n, active = len(orbit.z), ~np.asarray(orbit.gone) & ~_forgotten(orbit)
    laps, amplitude = [], 1.0

    def residuals(points: np.ndarray, _: np.ndarray) -> Residuals:
        nonlocal amplitude
        z, rtol = np.array(orbit.z), max(settings.rtol * amplitude, _TIGHTEST)
        z[active] = points[0]
        lap = linearized(model, orbit._replace(z=z), settings, rtol)
        laps.append((orbit._replace(z=z), lap))
        unit, size = scales(orbit, lap) if np.isfinite(lap.gap) else (np.full(n, np.nan), amplitude)
        amplitude = 1.0 if settings.forced else size
        slope = (lap.d_end[:, :n] * unit / unit[:, None] - np.eye(n))[np.ix_(active, active)]
        values = ((lap.end - z) / unit)[active]
        shrunk = amplitude < _LEAST_AMPLITUDE
        return Residuals(np.array([values]), np.array([slope]), _LAP_ERROR * rtol, unit[active], shrunk)

    _, (solved,) = damped_newton(residuals, np.asarray(orbit.z)[None, active], _LONGEST_STEP)
    return laps[-1] if solved else None


def multipliers_within(slope: Array | np.ndarray, forced: bool, conserved: int = 0) -> np.ndarray:
    """The Floquet multipliers by falling size, from the `slope` of the return map among the states that are present.

    Left out are the 1 of each `conserved` total, and the 0 that a map from peak to peak has where the flow has its 1.
    """
    values = sorted(np.linalg.eigvals(slope).astype(complex), key=abs)[int(not forced) :]
    return _by_falling_size(sorted(values, key=lambda value: abs(value - 1))[conserved:])


def multipliers(model: Model, settings: Settings, orbit: Orbit, lap: Linearized) -> np.ndarray:
    """The Floquet multipliers by falling size, without the trivial 1 of an autonomous model.

    They include the growth over one period of each species that dies out, but not of one that is at zero.
    """
    gone, period = np.asarray(orbit.gone), float(lap.quantities[0])
    slope = np.where(_forgotten(orbit) | _forgotten(orbit)[:, None], 0.0, lap.d_end[:, : len(gone)])
    found = [*multipliers_within(slope[np.ix_(~gone, ~gone)], settings.forced)]
    dying = gone & orbit.logged & (orbit.z > RUN_OUT / 2) & ~accumulators(model)
    groups = absent_groups(structure_of(model), dying)
    values = np.array([[*model.parameters.values()]], float)
    (rates,), _ = invasions(Engine(lanes=1), model, settings, values, orbit.z[None], orbit.logged, groups, period)
    for group, rate in zip(groups, rates):
        # A species with stages has further multipliers, which say how fast their mix settles.
        block = np.exp((lap.end - orbit.z)[group])[:, None] * slope[np.ix_(group, group)]
        found += [np.exp(rate * period), *np.sort_complex(np.linalg.eigvals(block))[:-1]]
    return _by_falling_size(found)


def _forgotten(orbit: Orbit) -> np.ndarray:
    return np.zeros(len(orbit.z), bool) if orbit.forgotten is None else np.asarray(orbit.forgotten)


def _by_falling_size(values: Sequence[complex]) -> np.ndarray:
    return np.array(sorted(values, key=lambda value: (-abs(value), -value.imag)), complex)
