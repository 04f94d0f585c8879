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
from numpy.typing import ArrayLike

from stoichjax.analysis.equilibria.axis import ParameterAxis
from stoichjax.analysis.equilibria.totals import ConservedTotals
from stoichjax.analysis.invaders import GroupGrowth, absent_groups, invasions
from stoichjax.errors import InputError
from stoichjax.kernel.cpu import Cpu
from stoichjax.models import methods
from stoichjax.models.base import Model
from stoichjax.models.conservation import sampled_moves
from stoichjax.models.declarations import parameters_of
from stoichjax.models.forcing import is_autonomous
from stoichjax.models.indices import joined
from stoichjax.models.inspect import by_element, with_vector
from stoichjax.models.minimum import kinks
from stoichjax.models.structure import signed_states, structure_of
from stoichjax.models.symbolic import equations
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import floor_of
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, Settings, resolve

FLOOR = float64()(floor_of)(np.float64(1))
TINY = 1e-300  # stands for zero in a divisor or a logarithm
NO_RATE = 1e-30  # a smaller rate is zero in any units
REACH = 50.0  # in coordinates: states are sought within a factor of e^50 of the start
_TRACE = FLOOR * 1e20  # a rate below this is there only because an absent species stands at the floor
SPREAD = 1.5  # in coordinates: the standard deviation of states that are scattered about the start
_PROBES, _FORCED_PROBES = 96, 8  # of such states, for conserved totals. With forcing, each gives many moves.
_DEPENDENT = 1e-12  # on a face, a total that differs by less from a sum of the others is not one of its own
# Under `vmap` these are the two batch sizes that are compiled. A few rows cost less than handing them to a thread.
_FEW, _MANY = Engine(backend=functools.partial(Cpu, share=0), lanes=8), Engine(lanes=1024)
_MOST_FEW = 64  # rows
MAX_SIZE = 1000  # states; the work on each Jacobian grows as the cube of this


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

    def take(self, index: int | np.ndarray) -> "FieldValues":
        return FieldValues(*(part[index] for part in self))


class VectorField:
    """The equations of `model`. The `start` sets the scale of each state and the level of any conserved total.

    The states in `accumulators` only add up. They are no part of a point, and `names` and `size` leave them out.
    """

    def __init__(
        self,
        model: Model,
        start: ArrayLike,
        axes: Sequence[ParameterAxis] = (),
        engine: str = "auto",
        accumulators: Sequence[str] = (),
    ) -> None:
        self.model, self.axes, self.engine, self.accumulators = model, tuple(axes), engine, tuple(accumulators)
        self.kept = np.array([name not in accumulators for name in model.states])
        self.names, self.whole_start = np.array(list(model.states))[self.kept], np.array(start, float)
        self.start, self.signed = self.whole_start[self.kept], np.array(signed_states(model))[self.kept]
        self.structure = structure_of(model)
        self.size, self.kinks = len(self.start), self.structure.switches
        self.scale = np.where(self.start == 0, np.abs(self.start).max() or 1.0, np.abs(self.start))
        self.is_large = methods.is_large(model)
        if self.size > MAX_SIZE:
            raise InputError(
                f"Equilibria and bifurcations are sought for at most {MAX_SIZE:,} states, and there are {self.size:,}. "
                "Use fewer cells or patches, or sweep."
            )
        self._settings = resolve(Options(engine=engine), model, rtol=1.0, max_steps=1)
        self._values = np.array(list(model.parameters.values()), float)
        self._varied = [np.isin(list(model.parameters), list(by_element(model, {axis.name: 0}))) for axis in axes]
        self._directions = np.array([*self._varied, *[np.zeros(len(self._values))] * (2 - len(axes))], float)

    @functools.cached_property
    def totals(self) -> ConservedTotals:
        # These reach far to both sides of the start, since a total may hold on only one side of a switch.
        probes = self.decode(np.random.default_rng(0).normal(0, SPREAD, (max(_PROBES, 2 * self.size), self.size)))

        def moves(setting: np.ndarray) -> np.ndarray:
            values = self.parameters(setting[None])
            if not self.forced:
                return self.rates(probes, values)
            starts = self.whole(probes[:_FORCED_PROBES])
            found = _FEW.map(moves_below, self.model, self._settings, starts, shared=(values[0],))
            return np.vstack(found.transpose(0, 2, 1))[:, self.kept]

        return ConservedTotals(moves, self.start, self.scale, self.axes)

    @functools.cached_property
    def forced(self) -> bool:
        return not is_autonomous(self.model)

    @property
    def conserved(self) -> int:
        return self.totals.count

    @property
    def least_sizes(self) -> np.ndarray:
        """The least size of each state, against which a difference is measured. A signed state may be at zero."""
        return np.where(self.signed, self.scale, 0.0)

    def whole(self, state: np.ndarray, accumulators: float | None = None) -> np.ndarray:
        """`state` with the accumulators in their places, at their start unless they are given."""
        whole = np.empty((*state.shape[:-1], len(self.kept)))
        whole[..., self.kept] = state
        whole[..., ~self.kept] = self.whole_start[~self.kept] if accumulators is None else accumulators
        return whole

    def by_name(self, state: np.ndarray) -> dict[str, float]:
        """A state as users get it. An accumulator has no value of its own."""
        return dict(zip(self.model.states, self.whole(state, np.nan).tolist()))

    def free_directions(self, u: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns for the moves within a face that keep every conserved total, and the state that each one moves by 1.

        The state that holds the most of each total makes up for the others. An orthogonal basis would mix fast states
        into slow ones, whose rates would be lost in the rounding.
        """
        basis = np.eye(present.sum())
        if not (self.conserved and present.any()):
            return basis, np.arange(len(basis))
        unit = self.stretch(self.decode(u[: self.size]))[present]
        shares = self.totals.weights(u[self.size :])[:, present] * unit
        shares /= np.abs(shares).max(axis=1, keepdims=True).clip(TINY)
        _, triangle, order = scipy.linalg.qr(shares, mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > _DEPENDENT)
        bound, free = order[:rank], order[rank:]
        basis = basis[:, free]
        basis[bound] = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]) * unit[bound, None] / unit[free]
        return basis, free

    def restricted(self, u: np.ndarray, present: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The Jacobian `within` a face, for the directions in which an orbit can move."""
        if not self.conserved:
            return within
        basis, free = self.free_directions(u, present)
        return within[free] @ basis

    def absent_groups(self, present: np.ndarray) -> np.ndarray:
        """A row for each set of absent states that come in together, such as the stages of a species."""
        return absent_groups(self.structure, self.whole(~present, 0) > 0)[:, self.kept]

    def least_groups(self, present: np.ndarray) -> np.ndarray:
        """A row for each absent state, with all its cells or patches if it is spread over them."""
        numbers = self.structure.group_numbers[self.kept]
        return (np.unique(numbers[~present])[:, None] == numbers) & ~present

    def invasion(self, u: np.ndarray, present: np.ndarray, held: np.ndarray | int = 0) -> GroupGrowth:
        """The growth when rare of each of the `absent_groups`, at a batch of equilibria."""
        return self.invasion_along(self.to_solver(self.decode(u[:, : self.size])), present, u, self._settings, None)

    def invasion_along(
        self, z: np.ndarray, present: np.ndarray, u: np.ndarray, settings: Settings, period: float | None
    ) -> GroupGrowth:
        """The same along a `period` of each orbit from the solver's coordinates `z`, at the parameters of `u`."""
        z, logged = self.whole(np.where(present, z, 0.0)), self.whole(present & ~self.signed, 0) > 0
        groups, engine = self.whole(self.absent_groups(present), 0) > 0, _FEW if period is None else Engine(lanes=1)
        rate, stages = invasions(engine, self.model, settings, self.parameters(u), z, logged, groups, period)
        return GroupGrowth(rate, stages[..., self.kept])

    def switch_attraction(self, linear: np.ndarray) -> int:
        """On a switch, whether it attracts (1), repels (-1) or is only circled (0). Elsewhere nothing is to tell."""
        return 1

    def stretch(self, state: np.ndarray) -> np.ndarray:
        """The change in each state for a unit step of its coordinate."""
        return np.where(self.signed, np.hypot(self.scale, state), state)

    def decode(self, z: np.ndarray, present: np.ndarray | bool = True) -> np.ndarray:
        return np.where(present, self.scale * np.where(self.signed, np.sinh(z), np.exp(z)), 0.0)

    def encode(self, state: np.ndarray) -> np.ndarray:
        ratio = state / self.scale
        return np.where(self.signed, np.arcsinh(ratio), np.log(np.where(ratio > 0, ratio, 1.0)))

    def to_solver(self, state: np.ndarray) -> np.ndarray:
        """The coordinates in which orbits are integrated: a density's logarithm, and a signed state as it is."""
        return np.where(self.signed, state, np.log(np.abs(state).clip(TINY)))

    def from_solver(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.signed, z, np.exp(z.clip(None, -np.log(TINY))))

    def varied(self, u: np.ndarray) -> dict[str, Any]:
        """The value of each varied parameter, from the last coordinates of `u`."""
        return {axis.name: axis.decode(u[..., i - len(self.axes)]) for i, axis in enumerate(self.axes)}

    def parameters(self, u: np.ndarray) -> np.ndarray:
        """The value of every parameter at a batch of points."""
        values = np.tile(self._values, (len(u), 1))
        for column, value in zip(self._varied, self.varied(u).values()):
            values[:, column] = value[:, None]
        return values

    def evaluate(
        self, state: np.ndarray, values: np.ndarray, held: np.ndarray | int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row for each rate and then each gap, holding its value and derivatives; and whether the state is inside.

        `held` is 1 or -1 for the side on which to hold each minimum, or 0 for the true minima.
        """
        table, inside = self._table(state, values, held)
        if self.accumulators:
            rows, columns = np.r_[self.kept, [True] * self.kinks].astype(bool), np.r_[True, self.kept, True, True]
            table = table[:, rows][:, :, columns]
        return table, inside

    def rates(self, state: np.ndarray, values: np.ndarray, held: np.ndarray | int = 0) -> np.ndarray:
        """Only the rates, which for a large model are far less work."""
        if not self.is_large:
            return self.evaluate(state, values, held)[0][:, : self.size, 0]
        return self._table(state, values, held, False)[0][:, np.flatnonzero(self.kept), 0]

    def accumulator_rates(self, state: np.ndarray, values: np.ndarray, held: np.ndarray | int = 0) -> np.ndarray:
        """How fast each accumulator grows at a batch of states."""
        if not self.accumulators:
            return np.empty((len(state), 0))
        rates = self._table(state, values, held, False)[0][:, np.flatnonzero(~self.kept), 0]
        return np.where(np.abs(rates) < _TRACE, 0.0, rates)

    def _table(self, state: np.ndarray, values: np.ndarray, held: np.ndarray | int, derivatives: bool = True) -> Any:
        n, count = len(self.kept), len(self._values)
        rows = np.empty((len(state), n + count + self.kinks))
        rows[:, :n] = self.whole(np.where(self.signed, state, np.maximum(state, FLOOR)))
        rows[:, n : n + count], rows[:, n + count :] = values, held
        if self.is_large:
            table = np.array([self._by_columns(row, n + 2 if derivatives else 1) for row in rows])
        else:
            engine = _FEW if len(rows) <= _MOST_FEW else _MANY
            table = engine.map(linearize, self.model, self._settings, rows, shared=(self._directions,))
        return table[:, :-1], table[:, -1, 0] > 0

    def _by_columns(self, row: np.ndarray, count: int) -> np.ndarray:
        """The first columns of one table, each from a member of its own."""
        engine, shared = _FEW if count <= _MOST_FEW else _MANY, (self._directions, row)
        found = engine.map(linearize_along, self.model, self._settings, np.arange(count), shared=shared)
        return np.column_stack([found[0, :, 0], *found[:, :, 1]])

    def __call__(self, u: np.ndarray, present: np.ndarray, held: np.ndarray | int = 0) -> FieldValues:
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


def field_of(model: Model, start: ArrayLike, axes: Sequence[ParameterAxis] = (), engine: str = "auto") -> VectorField:
    """The model's equations without its accumulators. One that a conserved total ties to the other states is kept."""
    names = [name for name, adds_up in zip(model.states, structure_of(model).accumulators) if adds_up]
    if not names:
        return VectorField(model, start, axes, engine)

    def without(accumulators: Sequence[str]) -> VectorField:
        return VectorField(model, start, axes, engine, accumulators)

    least = without(names)
    if least.forced:  # a lap starts each of them afresh
        return least
    tied = [name for name in names if without([n for n in names if n != name]).conserved > least.conserved]
    return without([name for name in names if name not in tied]) if tied else least


def unit_rows(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equations divided by their largest derivatives, so that a residual is about the distance to its zero."""
    sizes = np.abs(jacobian).max(axis=-1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return jacobian / sizes[..., None], residual / sizes


def moves_below(model: Model, settings: Settings, values: jax.Array, start: jax.Array) -> jax.Array:
    return sampled_moves(with_vector(model, values), tuple(start))


def linearize(model: Model, settings: Settings, directions: jax.Array, row: jax.Array) -> jax.Array:
    """The rates and gaps at one row of states, parameters and held sides, with their derivatives; then the domain."""
    return _linearized(model, directions, row, jnp.eye(len(model.states) + 2, dtype=row.dtype))


def linearize_along(model: Model, settings: Settings, directions: jax.Array, row: jax.Array, k: jax.Array) -> jax.Array:
    """The same with only the derivative number `k`."""
    return _linearized(model, directions, row, (jnp.arange(len(model.states) + 2) == k).astype(row.dtype)[None])


def _linearized(model: Model, directions: jax.Array, row: jax.Array, seeds: jax.Array) -> jax.Array:
    n, count = len(model.states), len(parameters_of(model))
    state, values, held = row[:n], row[n : n + count], row[n + count :]

    def table(state: jax.Array, values: jax.Array, sides: list[jax.Array] | None) -> jax.Array:
        with kinks(sides) as gaps:
            rates = equations.rates(with_vector(model, values), jnp.zeros_like(row[0]), methods.split(model, state))
        return joined([jnp.asarray(each, row.dtype) for each in (*rates, *gaps)])

    sides = [jnp.where(side == 0, gap >= 0, side > 0) for side, gap in zip(held, table(state, values, None)[n:])]
    along = functools.partial(jax.jvp, functools.partial(table, sides=sides), (state, values))
    moves = seeds[:, :n], seeds[:, n, None] * directions[0] + seeds[:, n + 1, None] * directions[1]
    value, derivatives = jax.vmap(along, out_axes=(None, 1))(moves)
    conditions = methods.domain(with_vector(model, values), methods.split(model, state)).values()
    inside = jnp.full(len(seeds) + 1, jnp.all(jnp.array([True, *conditions])), row.dtype)
    return jnp.vstack([jnp.column_stack([value, derivatives]), inside])
