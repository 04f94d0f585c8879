"""Long sums in a graph of whole arrays, such as the shade of all the plankton above a cell.

Such a sum would make the Jacobian dense. With its partial sums as further unknowns, each equation reads only a few.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from stoichjax.models.indices import module_of
from stoichjax.models.symbolic.graph import TIME, Node

_LONG = 12  # terms


class Sum(NamedTuple):
    """A sum or a running sum. Its terms and its partial sums are arrays of `shape`, which run along the first axis."""

    node: Node
    operand: Node
    axes: tuple[int, ...]
    is_running: bool
    is_reversed: bool

    @property
    def shape(self) -> tuple[int, ...]:
        rest = (length for axis, length in enumerate(self.operand.shape) if axis not in self.axes)
        return math.prod(self.operand.shape[axis] for axis in self.axes), *rest

    def terms(self, operand: Any) -> Any:
        found = module_of(operand).moveaxis(operand, self.axes, tuple(range(len(self.axes)))).reshape(self.shape)
        return found[::-1] if self.is_reversed else found

    def value(self, partial_sums: Any) -> Any:
        if not self.is_running:
            return partial_sums[-1]
        return module_of(partial_sums).moveaxis(
            partial_sums[::-1] if self.is_reversed else partial_sums, 0, self.axes[0]
        )


def long_sums(nodes: Sequence[Node]) -> list[Sum]:
    """Those that change with the states."""
    found = []
    for node in nodes:
        call = node.args[0] if node.op == "result" and node.varies - {TIME} else None
        if call is not None and (name := call.data.primitive.name) in ("reduce_sum", "cumsum"):
            params = call.data.params
            axes = (params["axis"],) if name == "cumsum" else tuple(params["axes"])
            found.append(Sum(node, call.args[0], axes, name == "cumsum", params.get("reverse", False)))
    return [each for each in found if each.shape[0] > _LONG]
