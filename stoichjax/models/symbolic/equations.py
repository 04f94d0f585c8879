"""A model's equations as every analysis evaluates them: mended where they cancel, and with their switches in view.

Every model takes this way, whether it comes from the catalogue, from a text or from a user's class.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.kernel.cache import digest_of
from stoichjax.kernel.program import Unsupported
from stoichjax.models import methods
from stoichjax.models.base import (
    Model,
    Scalar,
    Values,
    events_of,
    has_fixed_equations,
    parameter_arrays,
    state_variables,
    usual_values,
)
from stoichjax.models.declarations import declared_parameters, indices_of
from stoichjax.models.indices import as_arrays, as_elements
from stoichjax.models.inspect import signed_like, with_arrays, with_vector
from stoichjax.models.minimum import choose_side, is_watched, unwatched
from stoichjax.models.schedule import rounding
from stoichjax.models.symbolic import cancellation, enclosure, tracing
from stoichjax.models.symbolic.evaluation import evaluate
from stoichjax.models.symbolic.graph import TIME, Graph, Node, ancestors
from stoichjax.models.symbolic.instants import ties_resolved
from stoichjax.models.symbolic.sums import long_sums
from stoichjax.runtime import is_wide

KEPT = 256  # graphs
# Operations on whole arrays that only move entries or add them up, and so make no pulse.
_LINEAR = {"reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "concatenate", "stack", "unstack"}
_LINEAR |= {"split", "pad", "gather", "reduce_sum", "cumsum", "dot_general"}


class Evaluated(NamedTuple):
    rates: Values
    gaps: Values  # positive while each switch is on the side that was held: one for each sign, two for each level
    sides: Values  # a truth value for each sign, and then a number for each level


class Equations:
    """The graph of one of a model's methods."""

    def __init__(self, program: Any, signed: Sequence[bool], usual: Sequence[Any], keeps_arrays: bool = False) -> None:
        graph, roles = Graph(keeps_arrays), [TIME, *range(len(signed))]
        inputs = [
            graph.input(k, kind.dtype, roles[k] if k < len(roles) else None, kind.shape)
            for k, kind in enumerate(program.in_avals)
        ]
        written, self.obstacle = tracing.outputs_of(graph, program, inputs)
        self.inputs, self.written = inputs, written
        self.outputs: list[Node] = written and cancellation.mended(
            written, [i for i, s in enumerate(signed) if not s], [float(np.mean(each)) for each in usual]
        )
        self.nodes = ancestors(self.outputs)
        self.uses_time = any(TIME in node.uses for node in self.outputs)
        self.nudged = _divided_by_their_like(self.nodes)
        signs = [node for node in self.nodes if node.op == "sign"]
        jumps = [node for node in signs if node.data == tracing.JUMP or _turns_at(node) in self.nudged]
        # A kink in time alone is not held, as the pulse guard ends steps on it.
        kinks = [node for node in signs if node.data == tracing.KINK and node.uses != {TIME}]
        self.signs = [node for node in signs if node in jumps or node in kinks]
        self.watched = [node for node in self.signs if not node.shape]  # by `kinks`
        self.sums = long_sums(self.nodes) if keeps_arrays else []
        self.levels = [node for node in self.nodes if node.op == "level"]
        self.has_jumps = bool(jumps or self.levels)
        self.is_plain = self.outputs == written and not (self.uses_time or self.has_jumps)
        # Arrays compile sooner whole, so they are left so if the graph has nothing to add.
        has_arrays = any(getattr(v.aval, "size", 1) > 1 for equation in program.eqns for v in equation.outvars)
        self.is_whole = has_arrays and self.is_plain and not self.signs and not keeps_arrays
        calls = (node for node in self.nodes if node.op == "call" and TIME in node.varies)
        searches = {node.args[0].args[0] for node in self.levels}
        names = {node.data.primitive.name for node in calls if node not in searches}
        names -= _LINEAR if keeps_arrays else set()
        self.opaque = sorted(name for name in names if not name.startswith("custom_"))  # to the pulse guard
        self.probe = jax.jit(self._probe)  # so that it is traced and differentiated once

    def values(self, inputs: Sequence[Any], sides: Values | None) -> dict[Node, Any]:
        """Every node's value. With `sides`, a search that only a held level needs is dropped by the compiler."""
        return evaluate(self.nodes, inputs, dict(zip([*self.signs, *self.levels], sides or ())), self.nudged)

    @functools.cached_property
    def local_pattern(self) -> Any:
        """That of the Jacobian of a large model's rates, with the partial `sums` as further unknowns."""
        from stoichjax.models.symbolic.dependencies import local_pattern  # SciPy is slow to import

        return local_pattern(self.nodes, self.inputs[1 : 1 + len(self.outputs)], self.outputs, self.sums)

    def at_instant(self, inputs: Sequence[Any]) -> list[Scalar]:
        """The outputs, with a time that is within a rounding of a switch taken to be on it."""
        values = evaluate(self.nodes, inputs, ties_resolved(self.nodes, inputs, rounding(inputs[0])), self.nudged)
        return [values[node] for node in self.outputs]

    def _probe(self, inputs: Sequence[Any], sides: Values | None) -> Evaluated:
        values = self.values(inputs, sides)
        gaps = [jnp.where(values[node], values[node.args[1]], -values[node.args[1]]) for node in self.signs]
        for node in self.levels:
            below, above = enclosure.walls(node, values[node], values[node.args[2]] if len(node.args) > 2 else None)
            gaps += [values[node.args[1]] - below, above - values[node.args[1]]]
        sides = tuple(values[node] for node in (*self.signs, *self.levels))
        return Evaluated(tuple(values[node] for node in self.outputs), tuple(gaps), sides)


def probe(model: Model, t: Scalar, state: Values, sides: Values | None = None) -> Evaluated:
    """The rates, with each switch held on its side if `sides` are given."""
    equations = equations_of(model, state)
    if not equations.is_whole:
        found = equations.probe(inputs_at(model, t, state), sides)
        return found._replace(rates=methods.like(state, found.rates))
    with unwatched():
        return Evaluated(tuple(methods.rates(model, t, state)), (), ())


def with_sums(model: Model, t: Scalar, state: Values, sums: Values | None, sides: Values | None) -> Any:
    """The rates and the partial sums of each long sum; if those are given, the rates and their residuals."""
    equations = equations_of(model, state)
    held = dict(zip([*equations.signs, *equations.levels], sides or ()))
    held |= {each.node: each.value(given) for each, given in zip(equations.sums, sums or ())}
    values = evaluate(equations.nodes, inputs_at(model, t, state), held, equations.nudged)
    terms, rates = (each.terms(values[each.operand]) for each in equations.sums), [values[n] for n in equations.outputs]
    if sums is None:
        return rates, tuple(jnp.cumsum(each, 0) for each in terms)
    return rates, tuple(each - s + jnp.concatenate([0 * s[:1], s[:-1]]) for each, s in zip(terms, sums))


def rates(model: Model, t: Scalar, state: Values) -> Values:
    """What to call in place of `model.rhs`. In a block of `kinks`, a comparison that makes a jump counts as one."""
    equations = equations_of(model, state)
    if not (is_watched() and equations.watched):
        return probe(model, t, state).rates
    values = evaluate(equations.nodes, inputs_at(model, t, state), {}, equations.nudged, equations.watched, choose_side)
    return methods.like(state, [values[node] for node in equations.outputs])


def derived(model: Model, t: Scalar, state: Values) -> methods.Quantities:
    """`model.derived`, mended likewise."""
    with unwatched():
        found = methods.derived(model, t, state)
    if not found or (equations := _traced(_derived, model, state)).is_plain:
        return found
    variables, values = list(found.variables.values()), equations.at_instant(inputs_at(model, t, state))
    return methods.Quantities(variables, values if methods.is_large(model) else as_arrays(variables, values))


def after_event(model: Model, k: int, t: Scalar, state: Values) -> Values:
    """The state after the model's event number `k`, counted from 0. A state that it leaves alone is the same object."""
    equations = _traced(_after_event(k), model, state)
    found = zip(equations.at_instant(inputs_at(model, t, state)), equations.outputs, methods.as_held(model, state))
    after = [old if node.op == "input" and node.uses == {i} else new for i, (new, node, old) in enumerate(found)]
    return methods.like(state, after)


def judge_step(model: Model, t: Scalar, state: Values, sides: Values) -> Callable[[Scalar, Scalar], enclosure.Verdict]:
    """The function that judges a step from here, given its length and the time within which a switch is passed."""
    equations = equations_of(model, state)
    return functools.partial(enclosure.judge, equations.nodes, equations.values(inputs_at(model, t, state), sides), t)


def equations_of(model: Model, state: Values | None = None) -> Equations:
    """The graph of `model.rhs` for states of this type."""
    return _traced(_rates, model, state or (1.0,))


def domain_of(model: Model) -> Equations:
    """The graph of the conditions of the model's domain."""
    return _traced(_domain, model, (1.0,))


def jumps_of(model: Model) -> list[Equations]:
    """For each event, the graph of the state after it."""
    return [_traced(_after_event(k), model, (1.0,)) for k in range(len(events_of(model)))]


def has_jumps(model: Model) -> bool:
    """Whether the rates jump somewhere, as at `step`, `if`, `mod`, `floor` or the knots of an input."""
    return equations_of(model).has_jumps


def _rates(model: Model, t: Scalar, state: Values) -> Any:
    return [jnp.asarray(rate, t.dtype) for rate in methods.rates(model, t, state)]


def _derived(model: Model, t: Scalar, state: Values) -> Any:
    found = methods.derived(model, t, state).values()
    return list(as_elements(found) if indices_of(model) and not methods.is_large(model) else found)


def _domain(model: Model, t: Scalar, state: Values) -> Any:
    return [jnp.all(jnp.asarray(holds)) for holds in methods.domain(model, state).values()]


@functools.cache
def _after_event(k: int) -> Callable[..., Any]:
    def after(model: Model, t: Scalar, state: Values) -> Any:
        return [jnp.asarray(x, t.dtype) for x in methods.after(model, events_of(model)[k], t, state)]

    return after


_graphs: dict[Any, Equations] = {}
_latest = threading.local()  # the model with traced parameters that was last asked about, and its graphs


def _traced(method: Callable[..., Any], model: Model, state: Values) -> Equations:
    """A user's class may read an array that has changed, so it is traced anew for each program that uses it."""
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float, *state))
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in parameter_arrays(model)):
        return _graph(method, model, scalar)
    if getattr(_latest, "model", lambda: None)() is not model:
        _latest.model, _latest.graphs = weakref.ref(model), {}
    known = _latest.graphs
    if (method, scalar) not in known:
        known[method, scalar] = _graph(method, model, scalar)
    return known[method, scalar]


def _graph(method: Callable[..., Any], model: Model, scalar: jax.ShapeDtypeStruct) -> Equations:
    is_large = methods.is_large(model)
    declared = (*state_variables(model), *declared_parameters(model))
    n = len(state_variables(model) if is_large else model.states)
    shapes = [(), *(each.shape for each in declared)] if is_large else [()] * (1 + sum(each.size for each in declared))

    def flat(t: Scalar, *rest: Scalar) -> Any:
        with unwatched():
            return method((with_arrays if is_large else with_vector)(model, rest[n:]), t, rest[:n])

    trace = functools.cache(lambda: jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(s, scalar.dtype) for s in shapes)))
    try:
        version: object = has_fixed_equations(model) or digest_of(trace())
    except Unsupported:  # JAX has changed, and so no earlier graph can be known to fit
        version = object()
    key = jax.tree.structure(model), method, scalar, is_wide(), version
    if (found := _graphs.get(key)) is None:
        if len(_graphs) >= KEPT:
            _graphs.clear()
        found = _graphs[key] = Equations(trace(), signed_like(model, range(n)), usual_inputs(model), is_large)
    return found


def usual_inputs(model: Model) -> list[Any]:
    """A likely value for each input of the model's graphs."""
    usual, declared = usual_values(model), (*state_variables(model), *declared_parameters(model))
    return [1.0, *(as_arrays(declared, np.array(usual)) if methods.is_large(model) else usual)]


def inputs_at(model: Model, t: Scalar, state: Values) -> list[Any]:
    """The parameters are read by name: a class that was sent to a cluster's worker has none of them as leaves."""
    dtype: np.dtype = jnp.result_type(float, *state)
    parameters = parameter_arrays(model) if methods.is_large(model) else model.parameters.values()
    return [jnp.asarray(value, dtype) for value in (t, *methods.as_held(model, state), *parameters)]


def _turns_at(sign: Node) -> Node | None:
    """The a of |a|, min(a, 0) or max(a, 0)."""
    a, b = sign.args[0].args
    found = a if b.equals(0) or (b.op == "neg" and b.args[0] is a) else b if a.equals(0) else None
    while found is not None and found.op == "neg":
        found = found.args[0]
    return found


def _divided_by_their_like(nodes: list[Node]) -> set[Node]:
    """Each a at whose zero something turns, and which is a divisor too. So a / |a| is seen to jump."""
    turning = {_turns_at(node) for node in nodes if node.op == "sign" and node.data != tracing.JUMP}
    vanishing = [node.args[1] for node in nodes if node.op == "div"]
    found, seen = set(), set()
    while vanishing:
        node = vanishing.pop()
        if node in turning:
            found.add(node)
        if node not in seen and (node.op in ("neg", "mul", "where") or any(arg.equals(0) for arg in node.args)):
            vanishing += node.args[node.op == "where" :]
        seen.add(node)
    return found
