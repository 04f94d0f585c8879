"""How fast formulas vanish as some densities do, found by trials at random values.

A formula has the *order* p in a set of densities if it shrinks like s^p when they are all scaled by a tiny s. Growth in
proportion to a population has order 1, mate finding 2, and inflow from elsewhere 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stoichjax.models.symbolic.cancellation import NUMPY
from stoichjax.models.symbolic.graph import BOOL, TIME, Node, ancestors

_TRIALS = 12
_SCALES = np.array([1e-30, 1e-60])


def orders(outputs: Sequence[Node], sets: np.ndarray, usual: Sequence[float]) -> np.ndarray:
    """The least order over all trials, for each row of `sets` and each of `outputs`. It is inf for what is zero.

    `usual` holds a likely value for each input of the graph. What the trials cannot evaluate has order 0.
    """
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
            return np.where(scaled(node), _SCALES[:, None, None] * value, value)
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
        return sets[:, sorted(node.uses - {TIME})].any(axis=1, keepdims=True)

    with np.errstate(all="ignore"):
        for node in ancestors(outputs):
            values[node] = trial(node)
        large, small = np.abs([np.broadcast_to(values[node], (2, len(sets), _TRIALS)) for node in outputs]).swapaxes(
            0, 1
        )
        found = np.where(small == 0, np.inf, np.log(small / large) / np.log(_SCALES[1] / _SCALES[0]))
    return np.nan_to_num(np.fmin.reduce(found, axis=2), nan=0.0, posinf=np.inf, neginf=-np.inf).T
