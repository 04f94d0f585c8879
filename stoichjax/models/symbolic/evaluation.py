"""Running a graph on JAX's numbers, with some of its switches held."""

import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from stoichjax.models.symbolic.graph import BOOL, Node

_FULL = ("where", "broadcast")  # these need each argument in the shape of their result


class Unread:
    """Stands where an equation would in a call, for a whole program that could not be read."""

    primitive = types.SimpleNamespace(name="formulas that cannot be looked into")

    def __init__(self, program: Any) -> None:
        self.program = program


def evaluate(
    nodes: Sequence[Node],
    inputs: Sequence[Any],
    held: Mapping[Node, Any],
    nudged: Collection[Node] = (),
    watched: Collection[Node] = (),
    watch: Any = None,
) -> dict[Node, Any]:
    """The value of each of `nodes`. Those in `nudged` are never quite zero, since they are divided by their like.

    `watch(truth, gap)` gives the side of each sign in `watched`.
    """
    values: dict[Node, Any] = {}
    truths: dict[Node, Any] = {}  # of conditions that a held switch may have falsified
    for node in nodes:
        args = [values[arg] for arg in node.args]
        value = held[node] if node in held else inputs[node.data] if node.op == "input" else operate(node, args)
        value = watch(*args) if node in watched else value
        if (
            node.dtype is not None
            and node.dtype == BOOL
            and (node in held or node in watched or any(arg in truths for arg in node.args))
        ):
            truths[node] = operate(node, [truths.get(arg, values[arg]) for arg in node.args])
        elif node.op == "where" and node.args[0] in truths and node.dtype.kind == "f":
            # A branch need not be defined past its switch, as a root is not.
            value = jnp.where(jnp.isnan(value), jnp.where(truths[node.args[0]], args[1], args[2]), value)
        elif node.op == "div" and nudged:
            value = quotient(*jnp.broadcast_arrays(*args)) if node.shape else quotient(*args)
        if node in nudged:
            value = value + jnp.where(value == 0, jnp.finfo(node.dtype).tiny ** 0.25, 0)
        values[node] = value
    return values


def operate(node: Node, args: Sequence[Any]) -> Any:
    if node.shape and node.op not in ("const", "level", "stack", "result"):
        args = [jnp.broadcast_to(arg, node.shape) if np.ndim(arg) or node.op in _FULL else arg for arg in args]
    match node.op:
        case "const":
            return node.data
        case "sign" | "level" | "broadcast":
            return args[0]
        case "where":
            return lax.select(*args)
        case "stack":
            return jnp.stack(args).reshape(node.shape)
        case "call":
            return as_function(node.data)(*args)
        case "result":
            return args[0][node.data[0]][node.data[1]] if node.data[1] else args[0][node.data[0]]
    return getattr(lax, node.op)(*args) if node.data is None else getattr(lax, node.op)(*args, node.data)


def as_function(equation: Any) -> Any:
    """An equation as a program of its own, which spares us knowing how each primitive is bound."""
    if isinstance(equation, Unread):
        return jaxpr_as_fun(equation.program)
    blank = jax.make_jaxpr(lambda *operands: None)(*(variable.aval for variable in equation.invars)).jaxpr
    alone = blank.replace(
        eqns=[equation.replace(invars=blank.invars)], outvars=equation.outvars, effects=equation.effects
    )
    return jaxpr_as_fun(ClosedJaxpr(alone, []))


@jax.custom_jvp
def quotient(a: Any, b: Any) -> Any:
    """a / b, with a derivative that ends in a division and is exactly zero where a = b, however small they are."""
    return a / b


@quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> Any:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]
