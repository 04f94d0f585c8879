"""Whether the attractor of a large model is stable, found without its Jacobian: the orbit must return after a kick."""

import numpy as np

from stoichjax.models.base import Model
from stoichjax.models.structure import structure_of
from stoichjax.solve.settle.measure import Orbit
from stoichjax.solve.settle.path import Path

_KICK = 1e-2  # relative. The solver's own damping would put out a much smaller oscillation.
_RETURN = 10 * _KICK  # on a continuum of attractors, the orbit ends about as far away as it was kicked


def kicked(orbit: Orbit) -> Orbit:
    """Each state is moved by its own share, so that no symmetry is kept."""
    shares = _KICK * np.random.default_rng(0).uniform(-1, 1, orbit.z.shape[1]).astype(orbit.z.dtype)
    sizes = np.where(orbit.logged, 1, np.maximum(np.abs(orbit.z), orbit.least))
    return orbit._replace(z=np.where(orbit.gone, orbit.z, orbit.z + shares * sizes))


def has_returned(model: Model, first: Path, after_kick: Path) -> np.ndarray:
    """Whether two runs have ended with the same means."""
    n, orbit = first.orbit.z.shape[1], first.orbit
    (low, high, mean), other = (
        np.split(first.values[:, 1 : 1 + 3 * n], 3, 1),
        after_kick.values[:, 1 + 2 * n : 1 + 3 * n],
    )
    sizes = np.array([structure_of(model).groups.within("max", each) for each in orbit.sizes(low, high)])
    return after_kick.converged & (orbit.gone | ~(np.abs(other - mean) > _RETURN * sizes)).all(axis=1)
