"""Pure functions on arrays, for your own `jit`, `vmap` and `grad`.

A model is a pytree, and `model.replace(b=b)` takes traced values. Nothing here raises on a bad value: where there is
no answer the result is NaN. Starts are arrays in the order of `model.states`. Work is in float64 whatever JAX's
settings are; results have the float type that those settings give. A model's noise is left out, except
from a likelihood.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from stoichjax.analysis import implicit
from stoichjax.analysis.cycles import shooting
from stoichjax.analysis.sensitivity import quantity_index
from stoichjax.errors import InputError, listed, unknown
from stoichjax.models.base import Model, events_of, name_of, states_of
from stoichjax.models.declarations import parameters_of
from stoichjax.models.indices import joined
from stoichjax.models.inspect import unpack, with_vector
from stoichjax.models.methods import is_large, split
from stoichjax.models.symbolic import equations
from stoichjax.models.watching import watched_for
from stoichjax.runtime import float64
from stoichjax.solve import simulate
from stoichjax.solve.coordinates import floored, has_zeros
from stoichjax.solve.options import Options, Settings, resolve, with_engine
from stoichjax.solve.settle import member, rounds
from stoichjax.solve.settle.audit import audit
from stoichjax.solve.settle.measure import settled_of
from stoichjax.solve.trajectory import follow

__all__ = ["attractor_value", "log_likelihood", "period", "trajectory", "vector_field"]


def trajectory(
    model: Model,
    times: ArrayLike,
    start: ArrayLike | None = None,
    *,
    t_start: float = 0.0,
    options: Options | None = None,
) -> Array:
    """The states at `times`, from `start` at the time `t_start`, as an array (times, states).

    Differentiable in the parameters, the start and the times.
    """
    values, zeros = _start(model, start)
    settings = resolve(with_engine(options, "vmap"), model, rtol=simulate.RTOL, max_steps=simulate.MAX_STEPS)
    t = times if isinstance(times, jax.core.Tracer) else np.asarray(times, float)
    if t.ndim != 1 or not t.size:
        raise InputError(f"times must be a flat array of at least one time, but has shape {t.shape}.")
    states = _call(_trajectory, dataclasses.replace(settings, zeros=zeros), model, values, t, [t_start])
    if not isinstance(t, jax.core.Tracer):
        return states
    rates = jax.vmap(functools.partial(_rates, model))(t, states)
    return states + (t - jax.lax.stop_gradient(t))[:, None] * jax.lax.stop_gradient(rates)


def period(model: Model, start: ArrayLike | None = None, *, options: Options | None = None) -> Array:
    """The period of the cycle that `start` leads to, or NaN. Its gradient is exact, by implicit differentiation."""
    return attractor_value(model, "period", start, options=options)


def attractor_value(model: Model, of: str, start: ArrayLike | None = None, *, options: Options | None = None) -> Array:
    """A quantity of the attractor that `start` leads to, named as in a sweep: "period", "y_max", "x_mean" and so on."""
    k = quantity_index(model, of)
    if is_large(model):
        raise InputError(
            f"{name_of(model)} has {len(model.states):,} states, too many to find its attractor in one program. "
            "Use pure.trajectory, or stoichjax.sensitivity."
        )
    values, zeros = _start(model, start)
    settings = rounds.settings_for(model, None, with_engine(options, "vmap"), shooting.RTOL)
    settings = dataclasses.replace(settings, zeros=zeros, may_stiffen=False, watched=watched_for(model, of))
    return _call(_attractor, settings, model, values, [k])


def vector_field(t: ArrayLike, state: Array, model: Model) -> Array:
    """The rates of the states, in the form that diffrax takes: `diffeqsolve(ODETerm(vector_field), ..., args=model)`.

    It works in the type of `state`. A model with events is refused, as the rates alone would not be that model.
    """
    if not isinstance(model, Model) or jnp.shape(state) != (len(model.states),):
        raise InputError("vector_field takes a time, an array with a number for each state, and the model (as args).")
    if events_of(model):
        raise InputError(f"{name_of(model)} has events, which a vector field cannot hold. Use pure.trajectory.")
    state = jnp.asarray(state, jnp.result_type(float, state) if jnp.result_type(state).kind != "f" else None)
    return _rates(model, jnp.asarray(t, state.dtype), state).astype(state.dtype)


def log_likelihood(fit: Any, values: Mapping[str, ArrayLike] | None = None) -> Array:
    """The log-likelihood of a fit's data at other `values` of its estimates or sigmas: {"b": 1.1, "x.sigma": 0.2}.

    It is the function that the fit maximised, with its process noise. It is -inf outside the fit's bounds, and where
    the solver fails. It is computed on the CPU, by the fit's own kernel.
    """
    if not hasattr(fit, "unknowns") or not isinstance(values, Mapping | None):
        raise InputError("log_likelihood takes a fit, and a dict with values for some of its estimates.")
    estimates, function = fit.unknowns, fit.log_likelihood_function
    for name in (values or {}).keys() - estimates.keys():
        raise unknown("fitted name", name, estimates)
    return function(jnp.array(list((estimates | dict(values or {})).values()), float))


def _rates(model: Model, t: Array, state: Array) -> Array:
    return jnp.asarray(joined(equations.rates(model, t, floored(model, split(model, state)))))


def _trajectory(settings: Settings, model: Model, start: Array, times: Array, t_start: Array) -> tuple[Array, Array]:
    order = jnp.argsort(times)

    def states(inputs: Array) -> tuple[Array, Array]:
        found = follow(*unpack(model, inputs), t_start[0], times[order], settings)[0]
        found = found[jnp.argsort(order)] * jnp.where(times[:, None] >= t_start[0], 1, jnp.nan)
        return found, found

    slopes, values = jax.jacfwd(states, has_aux=True)(jnp.append(implicit.parameter_vector(model, start), start))
    return values, slopes


def _attractor(settings: Settings, model: Model, start: Array, k: Array) -> tuple[Array, Array]:
    rough, state = dataclasses.replace(settings, rtol=max(settings.rtol, rounds.RTOL), watched=()), tuple(start)
    reached = settled_of(rounds.settle(model, member.begin(model, state, rough), rough))
    audited = audit(model, rough, reached)
    outcome = jnp.where(audited.holds & ~audited.may_invade, reached.outcome, member.UNRESOLVED)
    reached = reached._replace(outcome=outcome, orbit=reached.orbit._replace(peaks=audited.peaks, gone=audited.gone))
    values, slopes = implicit.on_attractor(
        model, state, reached, settings, jnp.minimum(reached.tolerance, settings.rtol)
    )
    # Only the one quantity leaves: in reverse mode the NaN of another, such as an equilibrium's period, would spread.
    which, share = k[0].astype(int), jnp.where(k[0] == 0, 1 / audited.repeats, 1)  # quantity 0 is the period
    return share * values[which], share * slopes[which]


def _start(model: Model, start: Any) -> tuple[list[Any], bool]:
    """The start as scalars, and whether a density in it may be zero."""
    values = [state.start for state in states_of(model).values()] if start is None else start
    if isinstance(values, Mapping) or not hasattr(values, "__len__") or len(values) != len(model.states):
        raise InputError(f"start must be an array with a number for each of {listed(list(model.states))}.")
    values = list(values)
    return values, any(isinstance(x, jax.core.Tracer) for x in values) or has_zeros(model, values)


class _Task(NamedTuple):
    """What selects a compiled program."""

    function: Callable[..., tuple[Array, Array]]
    settings: Settings
    structure: Any  # of the model
    traced: tuple[int, ...]  # which of the parameters and starts are traced
    dtype: Any


def _call(function: Callable[..., Any], settings: Settings, model: Model, start: list[Any], *times: Any) -> Array:
    """The value of `function`, with the slopes that it gives as its derivative in both of JAX's modes."""
    inputs, dtype = [*model.parameters.values(), *start], jnp.result_type(float)
    traced = tuple(i for i, value in enumerate(inputs) if isinstance(value, jax.core.Tracer))
    task = _Task(function, settings, jax.tree.structure(model), traced, dtype)
    fixed = _bits([0.0 if i in traced else value for i, value in enumerate(inputs)])
    rest = [t.astype(dtype) if isinstance(t, jax.core.Tracer) else _bits(t) for t in times]

    value = jax.custom_jvp(lambda *arguments: _program(task, 1, ())(*arguments)[0])
    both = jax.custom_jvp(_program(task, 2, ()))

    @value.defjvp
    def first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        values, slopes = both(*primals)
        # A GPU would otherwise multiply float32 matrices in TF32, which has three digits.
        return values, jnp.matmul(slopes[..., np.array(traced, int)], tangents[0], precision="highest")

    @both.defjvp
    def second_derivative(primals: Any, tangents: Any) -> Any:
        raise InputError("stoichjax.pure gives first derivatives only. Difference the gradient for a second.")

    return value(jnp.array([inputs[i] for i in traced], dtype), fixed, *rest)


def _bits(values: Any) -> np.ndarray:
    """Plain numbers as pairs of integers, which JAX does not round to float32."""
    return np.array(values, np.float64)[:, None].view(np.uint32)


@functools.cache
def _program(task: _Task, wanted: int, batches: tuple[Any, ...]) -> Callable[..., Any]:
    """The task's first `wanted` results, under a `vmap` for each of `batches`.

    A user's `vmap` may come after `float64` has been left, so it is turned into one of ours, inside.
    """

    def evaluate(given: Array, *packed: Array) -> tuple[Array, ...]:
        vector, *times = (
            jax.lax.bitcast_convert_type(a, jnp.float64) if a.dtype == np.uint32 else a.astype(jnp.float64)
            for a in packed
        )
        blank = task.structure.unflatten([0.0] * task.structure.num_leaves)
        vector, count = vector.at[np.array(task.traced, int)].set(given), len(parameters_of(blank))
        found = task.function(task.settings, with_vector(blank, vector[:count]), vector[count:], *times)
        return tuple(part.astype(task.dtype) for part in found[:wanted])

    compiled = jax.jit(functools.reduce(jax.vmap, batches, evaluate))
    program = custom_vmap(float64(device=None)(lambda *arguments: compiled(*arguments)))

    @program.def_vmap
    def batched(size: int, is_batched: list[bool], *arguments: Array) -> Any:
        axes = tuple(0 if each else None for each in is_batched)
        return _program(task, wanted, (*batches, axes))(*arguments), (True,) * wanted

    return lambda *arguments: program(*arguments)
