"""One member by `diffrax.diffeqsolve`, in the coordinates and with the error norm of the package's own stepper.

Under `jax.vmap` this is the `vmap` engine of an ensemble, and an independent check on the kernel.
"""

import functools
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.indices import joined
from stoichjax.models.inspect import feasible, unpack
from stoichjax.solve.coordinates import decode, encode, field
from stoichjax.solve.jacobian import shifter
from stoichjax.solve.members import FAILED, INFEASIBLE, OK, Plan, recorder
from stoichjax.solve.options import Settings
from stoichjax.solve.stepper import control, rosenbrock


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Values
    y1: Values
    dense: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Values:
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        return tuple(rosenbrock.interpolate(*state, s) for state in zip(self.y0, self.y1, self.dense))


class _Rodas5P(diffrax.AbstractAdaptiveSolver):
    """The stiff method as a diffrax solver, for states that are tuples and time that runs forward."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = _Interpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        size = jnp.where(t1 > t0, t1 - t0, 1e-100)
        rates = functools.partial(terms.vf, args=args)
        y1, error, dense, _ = rosenbrock.step(rates, t0, y0, size, shifter(args[0], rates, args[1], None))
        return y1, error, {"y0": y0, "y1": y1, "dense": dense}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


_SOLVERS: dict[str, Any] = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "rodas5p": _Rodas5P,
}


class _Controller(diffrax.PIDController):
    """diffrax's controller on `error_ratio`. It rejects a step that leaves the model's domain, and it keeps the budget
    of steps, which `diffeqsolve` would compile in."""

    def init(self, *arguments: Any) -> Any:  # type: ignore[override]
        t1, state = super().init(*arguments)
        return t1, (state, jnp.int32(0))

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, y_error: Any, *rest: Any) -> Any:  # type: ignore[override]
        (model, logged, rtol, atol, budget), (order, (state, steps)) = args, rest
        error = control.error_ratio(y_error, y0, y1, logged, rtol, control.absolute_tolerances(model, y0, logged, atol))
        error = jnp.where(control.in_domain(model, y1, logged) & jnp.isfinite(error), jnp.sqrt(error), jnp.inf)
        keep, t0, t1, jumped, state, result = super().adapt_step_size(t0, t1, 0.0, 0.0, args, error, order, state)
        spent = (steps >= budget) | ~(t1 - t0 > control.least_size(t0))
        result = diffrax.RESULTS.where(spent, diffrax.RESULTS.max_steps_reached, result)
        return keep, t0, t1, jumped, (state, steps + 1), result


def _vector_field(t: Scalar, z: Values, args: Any) -> Values:
    return field(args[0], t, z, args[1])


def series(model: Model, settings: Settings, plan: Plan, times: Array, row: Array, *unused: Any) -> Any:
    """As `members.series`, for a model that has no noise and makes no use of time."""
    model, start = unpack(model, row)
    (z, logged), possible = encode(model, start, settings.zeros), feasible(model, start)
    # The solve runs a little past the last output: diffrax 0.7 can stall or give inf when a solve has no length or an
    # output lies on its very end.
    span = jnp.where(times[-1] > plan.t_start, times[-1] - plan.t_start, 1e-6)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),
        # Where the choice is ours it is order 5, as the interpolant of Dopri8 loses digits that its steps have.
        _SOLVERS["tsit5" if settings.may_stiffen else settings.solver](),
        0.0,
        span * (1 + 1e-9),
        jnp.fmin(1e-3 * span, control.first_size(model, jnp.zeros_like(span), z, logged)),
        z,
        args=(model, logged, settings.rtol, settings.atol, jnp.where(possible, settings.max_steps, 0)),
        saveat=diffrax.SaveAt(ts=times - plan.t_start),
        stepsize_controller=_Controller(rtol=0.0, atol=1.0),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )

    def state_at(z: Values) -> tuple[Values, Array]:
        reached = possible & jnp.all(jnp.isfinite(joined(z)))
        state = tuple(jnp.where(reached, x, jnp.nan) for x in decode(model, z, logged))
        return state, jnp.all(jnp.isfinite(joined(state)))

    states, is_finite = jax.vmap(state_at)(solution.ys)
    status = jnp.where(possible, jnp.where(is_finite.all(), OK, FAILED), INFEASIBLE)
    return jax.vmap(recorder(model, start, plan.t_start))(times, states), status
