"""Formulas at one instant, such as that of an event, where times that differ by a rounding are the same time.

Three times 0.3 falls just short of 0.9. Yet an event at that time must read the knot at 0.9, and find `t >= 0.9` true
and `t < 0.9` false. So each comparison is also made a rounding earlier and later, and counts as a tie if that matters.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from stoichjax.models.symbolic.evaluation import operate
from stoichjax.models.symbolic.graph import TIME, Node, ancestors

_AT_A_TIE = {"lt": False, "gt": False, "ne": False, "le": True, "ge": True, "eq": True}


def ties_resolved(nodes: Sequence[Node], inputs: Sequence[Any], rounding: Any) -> Mapping[Node, Any]:
    """The value of each comparison and each level among `nodes` that depends on the time, which is `inputs[0]`."""
    discrete = [node for node in nodes if TIME in node.uses and (node.op == "level" or node.op in _AT_A_TIE)]
    t, *rest = jax.lax.stop_gradient(inputs)
    before, after = dict[Node, Any](), dict[Node, Any]()
    for node in ancestors(discrete):
        for values, time in ((before, t - rounding), (after, t + rounding)):
            args = [values[arg] for arg in node.args]
            values[node] = [time, *rest][node.data] if node.op == "input" else operate(node, args)
        if node.op == "level" and TIME in node.uses:  # a piece includes its lower end
            before[node] = after[node] = jnp.maximum(before[node], after[node])
        elif node.op in _AT_A_TIE and TIME in node.uses:
            a, b = node.args
            tie = (before[a] < before[b]) != (after[a] < after[b])
            before[node] = after[node] = jnp.where(tie, _AT_A_TIE[node.op], before[node])
    return {node: before[node] for node in discrete}
