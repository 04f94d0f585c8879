"""Where the searches begin: around the first guess, and later around the best points found."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from stoichjax.fitting.design.layout import FACTOR, SIGMA, START
from stoichjax.fitting.likelihood.error_models import TINY
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy
from stoichjax.fitting.search.units import Rescaling
from stoichjax.models.base import states_of

_NEAR, _FAR = 0.7, (0.3, 2.0)  # standard deviations of the logarithms, around the guess and around its rescalings
_MEASURED_START = 0.3  # the share of that for a start that was measured
_TEMPO_DOUBT = 0.7  # the standard deviation of the logarithm of the model's speed
_RUNAWAY = 4.0  # an unknown this far in its logarithm from every candidate has gone to a limit, and has no slope back
_JOLT = 0.05, 1.0  # the least and the greatest size of a random move from a good point


def with_factors(objective: Objective, guess: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """The guess, with each free unit factor that the user gave no value set to match the size of the data."""
    layout, data, guess = objective.layout, objective.data, guess.copy()
    for k in np.flatnonzero(layout.kind_of == FACTOR):
        v = objective.variables.names.index(layout.inputs[layout.slots[layout.slot_of[k]]].removesuffix(".factor"))
        if objective.variables.names[v] not in objective.spec.factor:
            own, link = data.variable == v, objective.fitted(guess, accuracy)[0]
            fitted = np.abs(link[own]) if objective.variables.errors[v] == "normal" else np.exp(link[own])
            if np.isfinite(fitted).all() and fitted.max() > TINY and data.value[own].any():
                guess[k] += np.log(np.abs(data.value[own]).mean() / fitted.mean())
    return np.clip(guess, *layout.box)


def candidates(
    objective: Objective, guess: np.ndarray, units: Rescaling, near: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Sobol points: the guess, those `near` it, and then far ones, most of which are in the units of the data.

    All unknowns of one slot move together, so that series do not dilute the design.
    """
    layout = objective.layout
    kind, box, inputs = layout.kind_of, layout.box, layout.slots[layout.slot_of]
    draws = qmc.Sobol(len(layout.slots), rng=rng).random_base2((count - 1).bit_length())[:count, layout.slot_of]
    far = (np.arange(count) >= near)[:, None]

    def some(share: float) -> np.ndarray:
        return far & (rng.random(far.shape) < share)

    measured = objective.variables.weights[:, : len(objective.model.states)].any(axis=0)
    told = np.isin(inputs, np.flatnonzero(layout.kinds == START)[measured])
    is_penalised = np.diag(objective.penalty)[layout.slot_of] > 0 if objective.penalty.size else False
    spread = np.where((kind == SIGMA) | is_penalised, 0.0, np.where(told, _MEASURED_START, 1.0))
    spread = spread * np.where(far, rng.uniform(*_FAR, far.shape), _NEAR)
    pool = guess + spread * special.ndtri(np.clip(draws, 1e-4, 1 - 1e-4))
    pool += some(0.75) * units.to_data
    pool += some(0.75) * rng.normal(units.tempo, _TEMPO_DOUBT, far.shape) * units.faster
    # Measured starts may lie outside the domain that the fixed parameters allow, where the default start does not.
    pool[near::8] = np.where(kind == START, layout.coordinates(_default_starts(objective)), pool[near::8])

    closed = np.isfinite(layout.bounds).all(axis=0) & (kind != SIGMA)
    low, high = np.where(closed, layout.bounds, 1.0)
    across = layout.coordinates(low + draws * (high - low))  # evenly between two bounds, or in their logarithms
    across = np.where(low > 0, box[0] + draws * (box[1] - box[0]), across)
    outside = (pool < box[0]) | (pool > box[1])
    pool = np.where(closed & (outside | some(0.5)), across, np.clip(pool, *box))
    pool[0] = guess
    return pool


def _default_starts(objective: Objective) -> np.ndarray:
    layout, model = objective.layout, objective.model
    defaults = np.zeros(len(layout.inputs))
    defaults[layout.kinds == START] = [state.start for state in states_of(model).values()]
    values = defaults[layout.slots[layout.slot_of]]
    return np.where(values > 0, values, layout.guess)


def hops(
    objective: Objective, parents: np.ndarray, others: np.ndarray, pool: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A new guess from each of `parents`, as in basin hopping.

    It is jolted, and unknowns that ran away come back to a point of `pool`. Where treatments have unknowns of their
    own, only those of one treatment may change, to the values that it has in one of `others` or that another has.
    """
    layout, index = objective.layout, objective.index
    size = np.exp(rng.uniform(np.log(_JOLT[0]), np.log(_JOLT[1]), (len(parents), 1)))
    jolts = size * rng.normal(size=parents.shape) * (layout.kind_of != SIGMA)
    fresh = pool[rng.integers(len(pool), size=len(parents))]
    usual = np.quantile(pool, [0.1, 0.9], axis=0)
    away = ((parents < usual[0] - _RUNAWAY) | (parents > usual[1] + _RUNAWAY)) & (layout.kind_of != SIGMA)
    children = np.where(away & (rng.random(parents.shape) < 0.5), fresh, parents + jolts)
    own = (index != index[0]).any(axis=0) & (layout.kinds[layout.slots] != SIGMA)
    for k in range(0, len(parents) if own.any() else 0, 2):
        block, other = index[rng.integers(len(index), size=2)][:, own]
        choices = others[rng.integers(len(others)), block], parents[k, other], fresh[k, block], children[k, block]
        changed = choices[rng.integers(len(choices))].copy()
        children[k] = parents[k]
        children[k, block] = changed
    return np.clip(children, *layout.box)
