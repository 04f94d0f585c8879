"""Which state a map shows unless it is told: the top consumer. Matplotlib is not loaded here."""

import json

import numpy as np
import xarray as xr

from stoichjax.errors import InputError
from stoichjax.results import labels, record_in

_RARE = 1e-6  # of a state's start
_MOST_STATES = 200  # in a larger model, the last state is shown


def top_consumer(grid: xr.Dataset) -> str:
    """The state at the end of the longest food chain, and of several such the last.

    Where the model cannot be built again, as a Python class cannot, it is the last state that dies out in any cell.
    """
    start = json.loads(grid.attrs["start"])
    names = list(start)
    is_plain = len(names) <= 2 and "model_text" not in grid.attrs  # the catalogue lists the food first
    if is_plain or not 1 < len(names) <= _MOST_STATES:
        return names[-1]
    try:
        ranks = _trophic_ranks(grid, np.array([*start.values()], float))
    except (InputError, KeyError):
        sample = grid.isel({name: slice(None, None, size // 100 + 1) for name, size in grid.sizes.items()})
        settled = np.isin(labels(sample["outcome"]).values, ["equilibrium", "cycle"])
        lost = [f"{name}_persists" in sample and (settled & ~sample[f"{name}_persists"].values).any() for name in names]
        ranks = np.array(lost, float)
    return names[len(names) - 1 - int(np.argmax(ranks[::-1]))]


def _trophic_ranks(grid: xr.Dataset, start: np.ndarray) -> np.ndarray:
    """One state eats another if it does worse without it, and the other does better without the first.

    A population, which cannot grow from nothing, ranks above every nutrient, quota and detritus.
    """
    import jax
    import jax.numpy as jnp

    from stoichjax.models.inspect import row_of, unpack
    from stoichjax.models.registry import from_record
    from stoichjax.models.symbolic.equations import rates
    from stoichjax.runtime import float64

    model, count = from_record(record_in(grid)), len(start)
    start = np.where(start != 0, start, 1e-3 * np.abs(start).max() or 1.0)
    starts = start * np.where(np.eye(count + 1, count, dtype=bool), _RARE, 1.0)  # each state rare in turn, then none

    def rates_at(row: jax.Array) -> jax.Array:
        changed, state = unpack(model, row)
        return jnp.concatenate([jnp.ravel(rate) for rate in rates(changed, 0.0, state)])

    with float64():
        table = np.asarray(jax.jit(jax.vmap(rates_at))(np.array([row_of(model, each) for each in starts])))
    gain, scale = table[:-1] - table[-1], np.abs(np.nan_to_num(table[-1]))  # by the rare state, then the affected
    eats = (gain < -1e-9 * scale) & (gain > 1e-9 * scale).T  # by the food, then its consumer
    levels = np.zeros(count)
    for _ in range(count):
        levels = np.minimum(np.where(eats, levels[:, None] + 1, 0).max(axis=0), count)
    is_population = np.abs(np.diag(table)) < 1e-3 * np.abs(np.nan_to_num(table)).max(axis=0)
    return levels + (count + 1) * is_population
