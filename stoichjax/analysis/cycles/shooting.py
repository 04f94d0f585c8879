"""Shooting: a cycle as a fixed point z = R(z, p) of the map R from a peak to the same peak one period later."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Model, Scalar
from stoichjax.models.inspect import with_values
from stoichjax.models.structure import accumulators
from stoichjax.solve.coordinates import RUN_OUT
from stoichjax.solve.engines import for_one
from stoichjax.solve.linear import push_forward
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.measure import Orbit, measure
from stoichjax.solve.settle.path import quantities

RTOL = 1e-11
_ITERATIONS = 30
_LONGEST_STEP = 0.5
_LEAST_AMPLITUDE = 1e-7  # below it, an orbit has shrunk onto an equilibrium
_NEUTRAL = 1e-6  # a singular value of I - dR/dz that counts as zero
_LAP_ERROR = 1e3  # times the tolerance of a step


class Linearized(NamedTuple):
    """One period and its derivatives. The columns of each derivative are the coordinates, then the parameters."""

    end: Array
    d_end: Array
    quantities: Array  # in the order of `quantity_names`
    d_quantities: Array
    gap: Array


def quantity_names(model: Model) -> list[str]:
    rates = (f"{state}_rate" for state, adds_up in zip(model.states, accumulators(model)) if adds_up)
    return ["period", *(f"{state}_{kind}" for kind in ("min", "max", "mean") for state in model.states), *rates]


def linearize(model: Model, settings: Settings, orbit: Orbit, rtol: Scalar) -> Linearized:
    """Run one period from `orbit.z`, with forward derivatives for every coordinate and parameter. Pure."""
    n, names = len(orbit.z), list(model.parameters)

    def run(inputs: Array) -> tuple[Array, tuple[Array, Array]]:
        changed = with_values(model, dict(zip(names, inputs[n:])))
        found = measure(changed, orbit._replace(z=inputs[:n]), settings, rtol)
        outputs = jnp.concatenate([found.end, quantities(found, accumulators(model))])
        return outputs, (outputs, found.gap)

    inputs = jnp.concatenate([orbit.z, jnp.array(list(model.parameters.values()), orbit.z.dtype)])
    directions = jnp.eye(len(inputs), dtype=inputs.dtype)
    slopes, (outputs, gap) = push_forward(run, inputs, directions, settings.engine == "kernel")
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
    n, active = len(orbit.z), ~np.asarray(orbit.gone)
    best, step, amplitude = np.inf, np.zeros(n), 1.0
    base = z = np.asarray(orbit.z)
    for _ in range(_ITERATIONS):
        rtol = max(settings.rtol * amplitude, 1e-14)
        lap = linearized(model, orbit._replace(z=z), settings, rtol)
        came_round = np.isfinite(lap.gap) and np.isfinite(lap.d_end[:, :n]).all()
        scale, amplitude = scales(orbit, lap) if came_round else (np.ones(n), amplitude)
        amplitude = 1.0 if settings.forced else amplitude
        residual = ((lap.end - z) / scale)[active]
        size = np.max(np.abs(residual), initial=0) if came_round else np.inf
        if amplitude < _LEAST_AMPLITUDE or not (came_round or step.any()):
            return None
        if size > best + _LAP_ERROR * rtol:
            step = step / 4
            z = base + step
            continue
        matrix = (np.eye(n) - lap.d_end[:, :n] * scale / scale[:, None])[np.ix_(active, active)]
        # Directions with a multiplier of 1 lead to the neighbours in a neutral family, and are left alone.
        left, singular, right = np.linalg.svd(matrix)
        move = right.T @ np.where(singular > _NEUTRAL, left.T @ residual / np.maximum(singular, _NEUTRAL), 0)
        length = np.max(np.abs(move), initial=0)
        if size <= _LAP_ERROR * rtol and (length <= _LAP_ERROR * rtol or size > best / 2):
            return orbit._replace(z=z), lap
        best, base, step = size, z, np.zeros(n)
        step[active] = move * scale[active] * min(1.0, _LONGEST_STEP / max(length, 1e-300))
        z = base + step
    return None


def multipliers(orbit: Orbit, lap: Linearized, forced: bool) -> np.ndarray:
    """The Floquet multipliers by falling size, without the trivial 1 of an autonomous model.

    They include the growth over one period of each species that dies out, but not of one that is at zero.
    """
    logged, gone = np.asarray(orbit.logged) & (orbit.z > RUN_OUT / 2), np.asarray(orbit.gone)
    growth = np.exp(np.where(logged & gone, lap.end - orbit.z, 0))
    slope, values = growth[:, None] * lap.d_end[:, : len(gone)], []
    for block, trivial in ((~gone, int(not forced)), (logged & gone, 0)):
        found = np.linalg.eigvals(slope[np.ix_(block, block)]).astype(complex)
        values += sorted(found, key=abs)[trivial:]  # the return map has a 0 where the flow has its 1
    return np.array(sorted(values, key=lambda value: (-abs(value), -value.imag)), complex)
