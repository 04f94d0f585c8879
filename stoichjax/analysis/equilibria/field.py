"""A model's equations as root finding and continuation see them: one compiled program, and NumPy around it.

A point `u` holds a coordinate for each state and then one for each varied parameter. All are logarithmic far from
zero, so that a step is a relative change and nothing depends on units. A density's equation is its growth per head,
which has no root at zero. Equilibria on the boundary are sought face by face, where `present` says who is there.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from stoichjax.analysis.equilibria.axis import ParameterAxis
from stoichjax.analysis.equilibria.totals import Totals
from stoichjax.kernel.cpu import Cpu
from stoichjax.models.base import Model
from stoichjax.models.forcing import is_autonomous
from stoichjax.models.inspect import with_vector
from stoichjax.models.minimum import kinks
from stoichjax.models.structure import signed_states, structure_of
from stoichjax.models.symbolic import equations
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import floor_of
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, Settings, resolve

FLOOR = float64()(floor_of)(np.float64(1))
REACH = 50.0  # in coordinates: states are sought within a factor of e^50 of the start
_TRACE = FLOOR * 1e20  # a rate below this is there only because an absent species stands at the floor
_PROBES = 96  # more than a model has states
# Under `vmap` these are the two batch sizes that are compiled. A few rows cost less than handing them to a thread.
_FEW, _MANY = Engine(backend=functools.partial(Cpu, share=0), lanes=8), Engine(lanes=1024)


class FieldValues(NamedTuple):
    """The equations at a batch of points."""

    state: np.ndarray
    rates: np.ndarray  # the time derivatives
    linear: np.ndarray  # their Jacobian in the states
    residual: np.ndarray  # an equation for each state, then one for each conserved total
    jacobian: np.ndarray  # of the residual, in u
    gaps: np.ndarray  # of each exact minimum
    slopes: np.ndarray  # of the gaps, in u
    inside: np.ndarray  # finite, and in the model's domain

    def take(self, index: Any) -> "FieldValues":
        return FieldValues(*(part[index] for part in self))


class VectorField:
    """The equations of `model`. The `start` sets the scale of each state and the level of any conserved total.

    The states in `accumulators` only add up. They are no part of a point, and `names` and `size` leave them out.
    """

    def __init__(
        self,
        model: Model,
        start: Any,
        axes: Sequence[ParameterAxis] = (),
        engine: str = "auto",
        accumulators: Sequence[str] = (),
    ) -> None:
        self.model, self.axes, self.engine, self.accumulators = model, tuple(axes), engine, tuple(accumulators)
        self.kept = np.array([name not in accumulators for name in model.states])
        self.names, self.whole_start = np.array(list(model.states))[self.kept], np.array(start, float)
        self.start, self.signed = self.whole_start[self.kept], np.array(signed_states(model))[self.kept]
        self.size, self.kinks = len(self.start), structure_of(model).switches
        self.scale = np.where(self.start == 0, np.abs(self.start).max() or 1.0, np.abs(self.start))
        self._settings = resolve(Options(engine=engine), model, rtol=1.0, max_steps=1)
        self._values = np.array(list(model.parameters.values()), float)
        self._varied = [list(model.parameters).index(axis.name) for axis in axes]
        self._directions = np.zeros((2, len(self._values)))
        self._directions[range(len(axes)), self._varied] = 1

    @functools.cached_property
    def totals(self) -> Totals:
        probes = self.probes()

        def rates(setting: np.ndarray) -> np.ndarray:
            return self.evaluate(probes, self.parameters(setting[None]))[0][:, : self.size, 0]

        return Totals(rates, self.start, self.scale, self.axes)

    @property
    def conserved(self) -> int:
        return self.totals.count

    def probes(self) -> np.ndarray:
        """States scattered about the start."""
        return self.decode(np.random.default_rng(0).normal(0, 1.5, (_PROBES, self.size)))

    def whole(self, state: np.ndarray, accumulators: Any = None) -> np.ndarray:
        """`state` with the accumulators in their places, at their start unless they are given."""
        whole = np.empty((*state.shape[:-1], len(self.kept)))
        whole[..., self.kept] = state
        whole[..., ~self.kept] = self.whole_start[~self.kept] if accumulators is None else accumulators
        return whole

    def by_name(self, state: np.ndarray) -> dict[str, float]:
        """A state as users get it. An accumulator has no value of its own."""
        return dict(zip(self.model.states, self.whole(state, np.nan).tolist()))

    def free_directions(self, u: np.ndarray, present: np.ndarray) -> np.ndarray:
        """An orthonormal basis, in units of `scale`, for the moves within a face that keep every conserved total."""
        if not self.conserved:
            return np.eye(present.sum())
        return scipy.linalg.null_space((self.totals.weights(u[self.size :]) * self.scale)[:, present])

    def restricted(self, u: np.ndarray, present: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The Jacobian `within` a face, for the directions in which an orbit can move."""
        if not self.conserved:
            return within
        basis, scale = self.free_directions(u, present), self.scale[present]
        return basis.T @ (within * scale / scale[:, None]) @ basis

    def switch_attraction(self, linear: np.ndarray) -> int:
        """On a switch, whether it attracts (1), repels (-1) or is only circled (0). Elsewhere nothing is to tell."""
        return 1

    def stretch(self, state: np.ndarray) -> np.ndarray:
        """The change in each state for a unit step of its coordinate."""
        return np.where(self.signed, np.hypot(self.scale, state), state)

    def decode(self, z: np.ndarray, present: Any = True) -> np.ndarray:
        return np.where(present, self.scale * np.where(self.signed, np.sinh(z), np.exp(z)), 0.0)

    def encode(self, state: np.ndarray) -> np.ndarray:
        ratio = state / self.scale
        return np.where(self.signed, np.arcsinh(ratio), np.log(np.where(ratio > 0, ratio, 1.0)))

    def varied(self, u: np.ndarray) -> dict[str, Any]:
        """The value of each varied parameter, from the last coordinates of `u`."""
        return {axis.name: axis.decode(u[..., i - len(self.axes)]) for i, axis in enumerate(self.axes)}

    def parameters(self, u: np.ndarray) -> np.ndarray:
        """The value of every parameter at a batch of points."""
        values = np.tile(self._values, (len(u), 1))
        for column, value in zip(self._varied, self.varied(u).values()):
            values[:, column] = value
        return values

    def evaluate(self, state: np.ndarray, values: np.ndarray, held: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        """A row for each rate and then each gap, holding its value and derivatives; and whether the state is inside.

        `held` is 1 or -1 for the side on which to hold each minimum, or 0 for the true minima.
        """
        table, inside = self._table(state, values, held)
        if self.accumulators:
            rows, columns = np.r_[self.kept, [True] * self.kinks].astype(bool), np.r_[True, self.kept, True, True]
            table = table[:, rows][:, :, columns]
        return table, inside

    def accumulator_rates(self, state: np.ndarray, values: np.ndarray, held: Any = 0) -> np.ndarray:
        """How fast each accumulator grows at a batch of states."""
        if not self.accumulators:
            return np.empty((len(state), 0))
        rates = self._table(state, values, held)[0][:, np.flatnonzero(~self.kept), 0]
        return np.where(np.abs(rates) < _TRACE, 0.0, rates)

    def _table(self, state: np.ndarray, values: np.ndarray, held: Any) -> tuple[np.ndarray, np.ndarray]:
        n, count = len(self.kept), len(self._values)
        rows = np.empty((len(state), n + count + self.kinks))
        rows[:, :n] = self.whole(np.where(self.signed, state, np.maximum(state, FLOOR)))
        rows[:, n : n + count], rows[:, n + count :] = values, held
        engine = _FEW if len(rows) <= 8 * _FEW.lanes else _MANY
        table = engine.map(linearize, self.model, self._settings, rows, shared=(self._directions,))
        return table[:, :-1], table[:, -1, 0] > 0

    def __call__(self, u: np.ndarray, present: np.ndarray, held: Any = 0) -> FieldValues:
        n, width = self.size, u.shape[1]
        z, values = u[:, :n], self.parameters(u)
        with np.errstate(all="ignore"):
            state = self.decode(z, present)
            table, inside = self.evaluate(state, values, held)
            table = table[:, :, : 1 + width]
            table[:, :n][np.abs(table[:, :n]) < _TRACE] = 0
            units = [axis.unit for axis in self.axes]
            stretch = np.hstack([np.where(self.signed, self.scale * np.cosh(z), state), units * np.cosh(u[:, n:])])
            rates, derivatives = table[:, :n, 0], table[:, :, 1:] * stretch[:, None]
            per = np.where(self.signed, self.scale, state)
            residual = np.where(present, rates / per, z)
            own = np.eye(n, width)
            jacobian = derivatives[:, :n] / per[..., None] - own * (residual * ~self.signed)[..., None]
            jacobian = np.where(present[..., None], jacobian, own)
            if self.conserved:
                excess, gradient = self.totals.excess(state, u[:, n:])
                residual = np.hstack([residual, excess])
                jacobian = np.hstack([jacobian, gradient * stretch[:, None]])
        inside &= np.isfinite(residual).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        linear = table[:, :n, 1 : 1 + n]
        return FieldValues(state, rates, linear, residual, jacobian, table[:, n:, 0], derivatives[:, n:], inside)


def field_of(model: Model, start: Any, axes: Sequence[ParameterAxis] = (), engine: str = "auto") -> VectorField:
    """The model's equations without its accumulators. One that a conserved total ties to the other states is kept."""
    names = [name for name, adds_up in zip(model.states, structure_of(model).accumulators) if adds_up]
    if not names:
        return VectorField(model, start, axes, engine)

    def without(accumulators: Sequence[str]) -> VectorField:
        return VectorField(model, start, axes, engine, accumulators)

    least = without(names)
    if not is_autonomous(model):  # an event may break the total
        return least
    tied = [name for name in names if without([n for n in names if n != name]).conserved > least.conserved]
    return without([name for name in names if name not in tied]) if tied else least


def unit_rows(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equations divided by their largest derivatives, so that a residual is about the distance to its zero."""
    sizes = np.abs(jacobian).max(axis=-1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return jacobian / sizes[..., None], residual / sizes


def linearize(model: Model, settings: Settings, directions: jax.Array, row: jax.Array) -> jax.Array:
    """The rates and gaps at one row of states, parameters and held sides, with their derivatives; then the domain."""
    n, count = len(model.states), len(model.parameters)
    state, values, held = row[:n], row[n : n + count], row[n + count :]

    def table(state: jax.Array, values: jax.Array, sides: Any) -> jax.Array:
        with kinks(sides) as gaps:
            rates = equations.rates(with_vector(model, values), jnp.zeros_like(row[0]), tuple(state))
        return jnp.array([*rates, *gaps], row.dtype)

    sides = [jnp.where(side == 0, gap >= 0, side > 0) for side, gap in zip(held, table(state, values, None)[n:])]
    seeds = jnp.eye(n + 2, n), jnp.concatenate([jnp.zeros((n, count)), directions])
    along = functools.partial(jax.jvp, functools.partial(table, sides=sides), (state, values))
    value, derivatives = jax.vmap(along, out_axes=(None, 1))(seeds)
    inside = jnp.all(jnp.array([True, *with_vector(model, values).domain(tuple(state)).values()]))
    return jnp.vstack([jnp.column_stack([value, derivatives]), jnp.full(n + 3, inside, row.dtype)])
