"""Invasion fitness, which is a mutant's growth when rare among settled residents, and its slope in the mutant's trait.

A state such as the mutant's cell quota lives on while the mutant is absent, and settles where its trait puts it. Such
*followers* add to the slope, by the implicit function theorem. The mathematics is in docs/invasion.md.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.ensemble.basins import basins
from stoichjax.ensemble.groups import Group, soon_settled_groups
from stoichjax.ensemble.invaders import Invader, species_of
from stoichjax.ensemble.job import Fields, Job
from stoichjax.errors import InputError
from stoichjax.models import methods
from stoichjax.models.base import Model, events_of
from stoichjax.models.indices import joined
from stoichjax.models.inspect import feasible, unpack
from stoichjax.models.methods import split
from stoichjax.models.structure import accumulators
from stoichjax.models.symbolic.equations import has_jumps
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import field
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.settle.invader import growth_if_settled
from stoichjax.solve.settle.measure import Settled, lap_time, vanished
from stoichjax.solve.settle.member import CYCLE, goal_of, logged_of
from stoichjax.solve.settle.stages import has_settled, take
from stoichjax.solve.stepper import loop

_HALVINGS = 20  # of a start that is outside the domain
_NUDGE = 1e-8  # of the trait's width: enough to part a switch of the mutant from the resident's
_NO_EFFECT = 1e-11  # a smaller derivative of a rate, or of the state after a lap, is rounding


@dataclasses.dataclass(frozen=True)
class Fitness:
    """The work for pairs of a mutant and a resident. A field is NaN where the residents do not settle.

    The fields are `growth`, with a bound on its `error`; its `slope` in the mutant's trait; the residents' `outcome`,
    `reason` and `levels`; and `twin`, the least gap from `growth` to that of a species that has died out.
    """

    plain: Job
    invader: Invader
    trait: str  # the mutant's parameter
    width: Callable[[np.ndarray], np.ndarray] | None = None  # a large change of the trait; without it, no slope

    @property
    def settings(self) -> Settings:
        return self.plain.settings

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
        with float64():
            rows = _rows(self.plain, cells, engine)
            found = {name: np.full(len(rows), np.nan) for name in ("growth", "error", "slope", "twin")}
            found |= {name: np.zeros(len(rows), np.int8) for name in ("outcome", "reason")}
            found["levels"] = np.zeros((len(rows), len(self.plain.model.states)))
            for group in soon_settled_groups(engine, self.plain.model, self.settings, rows):
                which, settings, result = group
                found["outcome"][which], found["reason"][which] = result.outcome, result.reason
                found["levels"][which] = np.where(
                    accumulators(self.plain.model),
                    0,
                    result.mean[:, : rows.shape[1] - len(self.plain.model.parameters)],
                )
                if (settled := has_settled(result.outcome)).any():
                    chosen = Group(which[settled], settings, take(result, settled))
                    for name, values in self._on_attractors(engine, rows[chosen.which], chosen).items():
                        found[name][chosen.which] = values
            return found

    def _on_attractors(self, engine: Engine, rows: np.ndarray, group: Group) -> Fields:
        model, face = self.plain.model, self.invader.face(self.plain.model)
        members = rows, group.result.settled, group.result.period

        def growth_of(face: np.ndarray, members: Any) -> Any:
            return engine.map(growth_if_settled, model, group.settings, *members, shared=(face,))

        growth, error = growth_of(face, members)
        if self.width is None:
            return {"growth": growth, "error": error}
        twin = np.full(len(rows), np.inf)
        for species in species_of(model):
            if not (species & face).any() and (lost := group.result.settled.orbit.gone[:, species].all(axis=1)).any():
                own = growth_of(species, take(members, lost))[0]
                twin[lost] = np.fmin(twin[lost], np.abs(np.nan_to_num(own) - np.nan_to_num(growth[lost])))
        slope = self._slopes(engine, group.settings, members, _NUDGE * self.width(rows[:, self._along_trait.argmax()]))
        return {"growth": growth, "error": error, "slope": slope, "twin": twin}

    @property
    def _along_trait(self) -> np.ndarray:
        """The row that is 1 for the trait, and otherwise 0."""
        model = self.plain.model
        return np.eye(1, len(model.parameters) + len(model.states), list(model.parameters).index(self.trait))[0]

    def _slopes(self, engine: Engine, settings: Settings, members: Any, nudges: np.ndarray) -> np.ndarray:
        """The solver crosses switches that fall together as one, with the derivative of only one's time.

        A mutant's do fall on those of an equal resident. So where there are any, the slope is the mean of both sides.
        """
        model, (rows, *attractors), found = self.plain.model, members, []
        for side in (-1, 1) if has_jumps(model) or events_of(model) else (0,):
            nudged = rows + side * np.outer(nudges, self._along_trait), *attractors
            direction = self._direction(engine, settings, nudged)
            found.append(engine.map(_slope, model, settings, *nudged, direction, shared=(self.invader.face(model),)))
        return np.ma.masked_invalid(found).mean(axis=0).filled(np.nan)

    def _direction(self, engine: Engine, settings: Settings, members: Any) -> np.ndarray:
        """How the parameters and then the attractor's coordinates change with the mutant's trait."""
        model, (rows, reached, _) = self.plain.model, members
        count, n = len(model.parameters), len(model.states)
        direction = np.tile(self._along_trait, (len(rows), 1))
        present = ~(reached.orbit.gone | self.invader.face(model))
        pushed = np.where(present, engine.map(_response, model, settings, *members, direction), 0)
        size = np.abs(rows[:, :count] * direction[:, :count]).max(axis=1, keepdims=True)
        moved = np.abs(pushed) * np.where(size > 0, size, 1) > _NO_EFFECT
        if not len(which := np.flatnonzero(moved.any(axis=1))):
            return direction
        each = np.repeat(which, n)
        seeds = np.tile(np.eye(n, count + n, count), (len(which), 1))
        jacobian = engine.map(_response, model, settings, *take(members, each), seeds).reshape(-1, n, n).swapaxes(1, 2)
        feels, followers = present[which, :, None] & (np.abs(jacobian) > _NO_EFFECT), moved[which]
        while not np.array_equal(further := followers | (feels & followers[:, None]).any(axis=2), followers):
            followers = further
        for i in np.flatnonzero(followers.any(axis=0) & species_of(model).any(axis=0)):
            raise InputError(
                f"{self.trait} changes {list(model.states)[i]} even while {self.invader.name} is absent, so it is no "
                "trait of the mutant alone. Name the mutant's parameter first, as in --trait theta2=theta1."
            )
        block = np.where(followers[:, :, None] & followers[:, None], np.nan_to_num(jacobian), np.eye(n))
        moves = -np.einsum("bij,bj->bi", np.linalg.pinv(block), np.where(followers, pushed[which], 0))
        direction[which, count:] = np.where(followers, moves, 0)
        return direction


@dataclasses.dataclass(frozen=True)
class Attractors:
    """The work of counting the residents' attractors, as a sweep from several starts does."""

    plain: Job
    invader: Invader
    starts: int

    @property
    def settings(self) -> Settings:
        return self.plain.settings

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
        with float64():
            rows, settle = _rows(self.plain, cells, engine), functools.partial(self.plain.verdicts, engine)
            return basins(engine, self.plain.model, self.settings, rows, self.starts, settle, self.invader)


def _rows(job: Job, cells: Mapping[str, np.ndarray], engine: Engine) -> np.ndarray:
    """A trait such as P:C may put the start outside the domain. The species then start from less."""
    rows, species = job.rows(cells), species_of(job.model).any(axis=0)
    if methods.domain(job.model, job.start):
        rows[:, -len(job.start) :] = engine.map(_within_domain, job.model, job.settings, rows, shared=(species,))
    return rows


def _within_domain(model: Model, settings: Settings, species: Array, row: Array) -> Array:
    model, start = unpack(model, row)

    def is_outside(carry: Any) -> Array:
        return (carry[0] < _HALVINGS) & ~feasible(model, split(model, carry[1]))

    def halved(carry: Any) -> Any:
        return carry[0] + 1, jnp.where(species, carry[1] / 2, carry[1])

    return jax.lax.while_loop(is_outside, halved, (jnp.int32(0), joined(start)))[1]


def _along(function: Any, model: Model, row: Array, reached: Settled, direction: Array) -> Array:
    """The derivative of `function(row, reached)` in a `direction` of the parameters and the attractor's coordinates."""
    count = len(model.parameters)

    def moved(inputs: Array) -> Array:
        return function(
            jnp.append(inputs[:count], row[count:]), reached._replace(orbit=reached.orbit._replace(z=inputs[count:]))
        )

    return jax.jvp(moved, (jnp.append(row[:count], reached.orbit.z),), (direction,))[1]


def _slope(
    model: Model, settings: Settings, face: Array, row: Array, reached: Settled, period: Array, direction: Array
) -> Array:
    def growth(row: Array, reached: Settled) -> Array:
        return growth_if_settled(model, settings, face, row, reached, period)[0]

    return _along(growth, model, row, reached, direction)


def _response(model: Model, settings: Settings, row: Array, reached: Settled, period: Array, direction: Array) -> Array:
    """The derivative of what is zero on the attractor: the rates at rest, or else the change over one period."""
    cycles = reached.outcome == CYCLE

    def residual(row: Array, reached: Settled) -> Array:
        changed = unpack(model, row)[0]
        orbit = vanished(changed, reached.orbit)
        z, logged = split(changed, orbit.z), logged_of(changed, orbit.logged, settings)
        until = lap_time(changed, settings, reached, period)
        goal, first = (
            goal_of(logged, None, until, settings.rtol, settings),
            loop.begin(changed, z, logged, loop.LEAVING),
        )
        last, _ = loop.run(changed, goal, first, settings.solver, jnp.where(cycles, settings.max_steps, 0))
        return jnp.where(cycles, joined(last.z) - orbit.z, joined(field(changed, first.t, z, logged)))

    return _along(residual, model, row, reached, direction)
