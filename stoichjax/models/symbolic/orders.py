"""How fast formulas vanish as some densities do, found by trials at random values.

A formula has the *order* p in a set of densities if it shrinks like s^p when they are all scaled by a tiny s. Growth in
proportion to a population has order 1, mate finding 2, and inflow from elsewhere 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.models.indices import joined
from stoichjax.models.symbolic.cancellation import NUMPY
from stoichjax.models.symbolic.evaluation import evaluate
from stoichjax.models.symbolic.graph import BOOL, TIME, Node, ancestors
from stoichjax.runtime import float64

_TRIALS = 12
_SCALES = np.array([1e-30, 1e-60])
_AT_ONCE, _TRIALS_OF_ARRAYS = 8, 4
_RATIOS, _RESPONSE = np.array([1e-10, 1e10]), 1e-6

# From two factors for each case and each state, to the sizes of the formulas as (factor, case, trial, formula).
Trials = Callable[[np.ndarray], np.ndarray]


def orders(trials: Trials, sets: np.ndarray) -> np.ndarray:
    """The least order over all trials, for each row of `sets` and each formula. It is inf for what is zero.

    What the trials cannot evaluate has order 0.
    """
    large, small = trials(np.where(sets, _SCALES[:, None, None], 1.0))
    with np.errstate(all="ignore"):
        found = np.where(small == 0, np.inf, np.log(small / large) / np.log(_SCALES[1] / _SCALES[0]))
    return np.nan_to_num(np.fmin.reduce(found, 1), nan=0.0, posinf=np.inf, neginf=-np.inf)


def responses(trials: Trials, sets: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Whether each formula depends on the share of a row of `parts` in that of `sets`, however rare the set is."""
    less, more = trials(np.where(sets, _SCALES[1], 1.0) * np.where(parts, _RATIOS[:, None, None], 1.0))
    with np.errstate(all="ignore"):
        return (np.abs(more - less) > _RESPONSE * less).any(axis=1)


def trials_of_scalars(outputs: Sequence[Node], usual: Sequence[float], factors: np.ndarray) -> np.ndarray:
    """The `Trials` of `outputs`. `usual` holds a likely value for each input of the graph."""
    random, values = np.random.default_rng(0), dict[Node, Any]()

    def generic() -> np.ndarray:
        return random.uniform(0.7, 1.3, _TRIALS)

    def trial(node: Node) -> Any:
        """The axes are the scale, the set and the trial."""
        if node.op == "const" and not node.shape:
            return node.data
        if node.op == "input":
            # Half of the trials are near the usual values, and half near 1.
            value = np.resize([usual[node.data] or 1.0, 1.0], _TRIALS) * generic()
            return factors[:, :, sorted(node.uses - {TIME})].prod(axis=2, keepdims=True) * value
        if node.uses == {TIME} or node.op not in (*NUMPY, "integer_pow", "convert_element_type"):
            # A pulse that is off at nearly all times is still on at some.
            return generic() > 1 if node.dtype is not None and node.dtype == BOOL else generic()
        args = [values[arg] for arg in node.args]
        if node.op == "sign":  # the other states may come to lie on either side of a threshold
            return np.where(scaled(node) & (TIME not in node.uses), args[0], generic() > 1)
        if node.op in NUMPY:
            return NUMPY[node.op](*args)
        return (args[0] + 0.0) ** (node.data if node.op == "integer_pow" else 1)

    def scaled(node: Node) -> Any:
        return (factors[0][:, sorted(node.uses - {TIME})] != 1).any(axis=1, keepdims=True)

    with np.errstate(all="ignore"):
        for node in ancestors(outputs):
            values[node] = trial(node)
    return np.abs(np.stack([np.broadcast_to(values[node], (*factors.shape[:2], _TRIALS)) for node in outputs], -1))


def trials_of_arrays(inputs: Sequence[Node], outputs: Sequence[Node], usual: Sequence[Any]) -> Trials:
    """Those of a graph of whole arrays. Factors and results have an entry for each element."""
    nodes, random = ancestors(outputs), np.random.default_rng(0)
    states = [node for node in inputs if node.uses - {TIME}]
    ends = np.cumsum([math.prod(node.shape) for node in states])

    def generic(node: Node) -> np.ndarray:
        return random.uniform(0.7, 1.3, (_TRIALS_OF_ARRAYS, *node.shape))

    given = [generic(node) for node in inputs]
    for values, likely in zip(given, usual):
        values[::2] *= np.where(likely == 0, 1, likely)
    timed = [node for node in nodes if node.uses == {TIME} and node.op in ("sign", "level", "exp")]
    # Each pulse in time is on in one trial and off in the next.
    held = [
        np.resize([True, False], generic(node).T.shape).T if node.dtype == BOOL else generic(node) for node in timed
    ]
    kept = [(node, values) for node, values in zip(timed, held) if node.op != "level"]

    def trial(factors: Any, given: list[Any], held: list[Any]) -> Any:
        for node, end in zip(states, ends):
            given[node.data] = given[node.data] * factors[end - math.prod(node.shape) : end].reshape(node.shape)
        values = evaluate(nodes, given, dict(zip((node for node, _ in kept), held)))
        return joined([jnp.abs(values[node]) for node in outputs])

    trials = jax.vmap(trial, (None, 0, 0))
    program = jax.jit(jax.vmap(lambda factors: trials(factors, given, [values for _, values in kept])))

    def in_parts(factors: np.ndarray) -> np.ndarray:
        found = []
        for part in np.array_split(factors, np.arange(_AT_ONCE, factors.shape[1], _AT_ONCE), axis=1):
            filled = np.concatenate([np.resize(each, (_AT_ONCE, each.shape[1])) for each in part])
            with jax.core.eval_context(), float64():
                found.append(np.stack(np.split(np.asarray(program(filled)), 2))[:, : part.shape[1]])
        return np.concatenate(found, axis=1)

    return in_parts
