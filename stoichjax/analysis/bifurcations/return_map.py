"""The return map of one face, in coordinates in which a unit step is a like change of any state.

A species has the logarithm of its density. Troughs can be thousands of e-folds deep, so that is compressed once more,
by asinh. A pool that is filled up in every period is on a scale that is linear near zero, as a signed state is: how far
it had been drawn down is ill-conditioned, and has no effect on anything.
"""

from typing import NamedTuple

import numpy as np

from stoichjax.analysis.bifurcations.laps import Laps, run_laps
from stoichjax.analysis.equilibria.field import TINY, VectorField
from stoichjax.solve.options import Settings

_EMPTY = 1e-12  # of its unit: the level from which a pool is run if it is lower. The map is linear there.
_TRACE, _FORGOTTEN = 1e-8, 1e-4  # a pool counts as refilled if so small a share of its mean has less than this effect
_TRIED, _WARM_UP = 3, 4  # values of the parameter at which that is tried, and the periods that are run first


class FixedPoint(NamedTuple):
    """The equations for a batch of fixed points. The columns are the coordinates, and then that of the parameter."""

    residual: np.ndarray  # for each state, and then for each conserved total
    jacobian: np.ndarray
    chain: np.ndarray  # the factor that turns each column of a lap's derivatives into these columns


class ReturnMap:
    """Coordinates `w` for the states that are `present` at the start of a lap, and the equations R(w) = w."""

    def __init__(self, field: VectorField, present: np.ndarray, pool_units: np.ndarray) -> None:
        self.field, self.present, self.pools = field, present, pool_units > 0
        self._linear = field.signed | self.pools
        self._centre = np.where(self._linear, 0, np.log(field.scale))
        self._unit = np.where(self.pools, pool_units, np.where(field.signed, field.scale, 1))

    def encode(self, z: np.ndarray) -> np.ndarray:
        """From the solver's coordinates."""
        return np.where(self.present, np.arcsinh((self._uncompressed(z) - self._centre) / self._unit), 0.0)

    def decode(self, w: np.ndarray) -> np.ndarray:
        values = self._centre + self._unit * np.sinh(w)
        return np.where(self.pools, np.log(np.maximum(values, _EMPTY * self._unit)), values)

    def equations(self, w: np.ndarray, coordinates: np.ndarray, laps: Laps) -> FixedPoint:
        """Given the `laps` from `decode(w)`."""
        field, present, (axis,), n = self.field, self.present, self.field.axes, self.field.size
        values, started = self._centre + self._unit * np.sinh(w), self._uncompressed(self.decode(w))
        stretch = np.column_stack([self._unit * np.cosh(w), axis.unit * np.cosh(coordinates)])
        chain = stretch * np.append(present, True)
        chain[:, :n] /= np.where(self.pools, started, 1)
        end = self._uncompressed(laps.end)
        with np.errstate(invalid="ignore"):
            rows = (np.where(self.pools, end, 1) * present / stretch[:, :n])[..., None]
            slope = np.where((rows != 0) & (chain[:, None] != 0), rows * laps.d_end * chain[:, None], 0.0)
            below = np.einsum("bij,bj->bi", slope[..., :n], (values - started) / stretch[:, :n])
        residual, jacobian = np.where(present, (end - values) / stretch[:, :n] + below, -w), slope - np.eye(n, n + 1)
        if field.conserved:
            state = np.where(self._linear, values, field.from_solver(values)) * present
            excess, gradient = field.totals.excess(state, coordinates[:, None])
            gradient *= stretch[:, None]
            gradient[..., :n] *= (np.where(self._linear, 1, state) * present)[:, None]
            size = np.maximum(np.abs(gradient).max(axis=2), np.abs(excess)).clip(TINY)
            residual, jacobian = np.hstack([residual, excess / size]), np.hstack([jacobian, gradient / size[..., None]])
        return FixedPoint(residual, jacobian, chain)

    def _uncompressed(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.pools, self.field.from_solver(z), z)


def pool_units(field: VectorField, settings: Settings, present: np.ndarray) -> np.ndarray:
    """For each pool that a forcing refills on this face, the level below which it is followed linearly; otherwise 0.

    A population with a trickle of immigrants belongs to no species either, but its troughs do matter. So each pool is
    tried: it starts a period as a trace, and the derivatives say what effect that trace has.
    """
    in_species = np.isin(np.flatnonzero(field.kept), [i for each in field.structure.species for i in each])
    tried, units = np.flatnonzero(present & ~field.signed & ~in_species), np.zeros(field.size)
    if not (settings.forced and len(tried)):
        return units
    coordinates = field.axes[0].slices(_TRIED)
    z = np.tile(field.to_solver(field.scale), (_TRIED, 1))
    z = run_laps(field, settings, z, present, coordinates, peaks=_WARM_UP).end
    means = run_laps(field, settings, z, present, coordinates).summary[:, 2]
    for i in tried:
        traces = np.where(np.arange(field.size) == i, field.to_solver(_TRACE * means), z)
        laps = run_laps(field, settings, traces, present, coordinates)
        sizes = np.where(field.signed, field.scale, laps.summary[:, 2]).clip(TINY)
        effect = np.abs(laps.d_summary[:, 2, :, i] / sizes)[:, present].max(axis=1)
        units[i] = refilled_unit(means[laps.came_round, i], effect[laps.came_round])
    return units


def refilled_unit(means: np.ndarray, effects: np.ndarray) -> float:
    """The amount of a pool that makes a difference, from its mean and the relative effect of a trace, in some trials.

    It is 0 if a trace matters in any of them.
    """
    if not (len(means) and (effects < _FORGOTTEN).all() and (means > 0).all()):
        return 0.0
    return float(np.median(means * _TRACE / np.maximum(effects, _TRACE)))
