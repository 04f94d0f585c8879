"""What an ensemble of time series computes for a chunk of members."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from stoichjax.ensemble.job import NO_CODE, Field, Fields, rows_of
from stoichjax.errors import InputError
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model, events_of
from stoichjax.models.forcing import is_autonomous
from stoichjax.models.symbolic.equations import has_jumps
from stoichjax.results import flags
from stoichjax.runtime import float64
from stoichjax.solve import members
from stoichjax.solve.engines import Engine
from stoichjax.solve.members import FAILED, STATUSES, Plan
from stoichjax.solve.options import INTERPOLATING_SOLVER, Settings
from stoichjax.solve.simulate import attributes_of

MEMBER = "member"  # among a chunk's cells, each member's index
NOISY_RTOL = 1e-6  # the splitting's own error is far above this
_BRIEF = 50_000  # steps for which the lanes of `vmap` wait for a slow member
_ROUNDINGS = 64  # of the time; the stepper takes a few for one instant

# The default step of the noise is a power of two, from a run without noise. See docs/methods/noise.md.
_PILOT_TIMES = 64
_KICKS_TO_ANSWER = 0.15  # step times rate; the variance about an equilibrium is then too large by under 1%
_FEWEST_STEPS, _MOST_STEPS = 64, 2**20  # in a run

Cells = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class SeriesJob:
    """All that a worker needs, besides its members."""

    model: Model
    start: tuple[float, ...]
    settings: Settings
    plan: Plan
    times: np.ndarray  # in the user's order
    noise_step: float | None = None
    precision: str = "float64"

    def quantities(self) -> dict[str, Field]:
        """What a member has at each time."""
        nan = np.dtype(self.precision).type(np.nan)
        return {
            each.name: Field(np.int8(NO_CODE) if each.name in self.model.categories else nan, attrs, each)
            for each, attrs in attributes_of(self.model).items()
        }

    def fields(self) -> dict[str, Field]:
        return self.quantities() | {"status": Field(np.int8(NO_CODE), flags(STATUSES))}

    def uncut(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(self.quantities(), ("t",))

    def compute(self, cells: Cells, engine: Engine) -> Fields:
        rows = self.rows(cells)
        return self.run(rows, cells[MEMBER], self.steps(rows, engine), engine)

    @float64()
    def run(self, rows: np.ndarray, index: np.ndarray, steps: np.ndarray, engine: Engine) -> Fields:
        """The members with these rows, indices and steps of noise."""
        own = rows.astype(self.precision, copy=False), index.astype(np.uint32), steps
        if self.plan.noisy:
            self.check_resolved("The step of the noise", steps.min(), "a longer --noise-step")
        distinct, place = np.unique(self.times, return_inverse=True)
        with jax.enable_x64(self.precision == "float64"):
            if self.plan.thresholds:
                return self._until_done(engine, members.first_passage, own)
            found = self._until_done(engine, members.series, own, Series(distinct))
        # An engine may pad the times.
        chosen = slice(len(place)) if np.array_equal(distinct, self.times) else place
        return {name: values[:, chosen] if values.ndim > 1 else values for name, values in found.items()}

    def check_resolved(self, what: str, interval: float, mend: str) -> None:
        """Refuse a time `interval` that float32 could not tell from nothing at the ends of the run."""
        latest = max(abs(self.plan.t_start), abs(self.plan.t_end))
        if self.precision == "float32" and interval < _ROUNDINGS * np.finfo(np.float32).eps * latest:
            raise InputError(
                f"{what}, {interval:g}, is lost in the rounding of float32 at t = {latest:g}. Use float64, or {mend}."
            )

    def rows(self, cells: Cells) -> np.ndarray:
        return rows_of(self.model, self.start, cells, self.precision).astype(float, copy=False)

    @float64()
    def steps(self, rows: np.ndarray, engine: Engine) -> np.ndarray:
        """The step of the noise for each row. It depends on no other row."""
        span = float(self.plan.t_end - self.plan.t_start)
        if not self.plan.noisy or self.noise_step or not span:
            return np.full(len(rows), self.noise_step or 1.0)
        is_new = np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])
        # The times crowd towards the start, to see the transient, and are uneven, to miss no phase of a forcing.
        times = self.plan.t_start + span * np.linspace(0, 1, _PILOT_TIMES + 1)[1:] ** np.sqrt(3)
        settings = dataclasses.replace(self.settings, rtol=NOISY_RTOL, atol=1e-6 * NOISY_RTOL)
        seen = dataclasses.replace(self, settings=settings)._until_done(
            engine, members.pilot, (rows[is_new],), Series(times)
        )
        known = np.isfinite(seen["rate"])
        with np.errstate(all="ignore"):
            rate = np.sqrt(np.sum(seen["rate"] ** 2, axis=1, where=known) / known.sum(axis=1))
            step = np.fmin(_KICKS_TO_ANSWER / np.fmax(rate, seen["sigma"] ** 2), seen["mean_step"] / 2)
        step = np.fmin(np.fmax(step, span / _MOST_STEPS), min(span / _FEWEST_STEPS, self.settings.max_step or np.inf))
        return np.exp2(np.floor(np.log2(step)))[np.cumsum(is_new) - 1]

    def _until_done(self, engine: Engine, function: Callable[..., Any], own: tuple[Any, ...], *shared: Any) -> Fields:
        """Run the members, and then those that failed in each further way. The others do not wait for that."""
        found: Fields = {}
        for way, settings in self._ways(engine, function):
            which = np.flatnonzero(found["status"] == FAILED) if found else slice(None)
            chosen = [each[which] for each in own]
            if not len(chosen[0]):
                break
            fields, status = engine.map(way, self.model, settings, *chosen, shared=(self.plan, *shared))
            for name, values in {**fields, "status": status}.items():
                if isinstance(which, slice):
                    found[name] = values
                else:
                    found[name][which] = values
        return found

    def _ways(self, engine: Engine, function: Callable[..., Any]) -> Iterator[tuple[Callable[..., Any], Settings]]:
        settings, first = self.settings, function
        if settings.engine == "vmap" and function is members.series and self._suits_diffrax():
            from stoichjax.solve import by_diffrax  # slow to import

            first = by_diffrax.series
        if engine.name(settings) == "vmap" and settings.max_steps > _BRIEF:
            yield first, dataclasses.replace(settings, max_steps=_BRIEF)
        yield first, settings
        if first is not function:  # our stepper can follow a density to zero, and tell why a member stopped
            yield function, settings
        if settings.may_stiffen:
            yield function, settings.handed_over()

    def _suits_diffrax(self) -> bool:
        """Only the package's stepper knows of noise, events, jumps, the knots of inputs, pulses and DOP853."""
        timeless = is_autonomous(self.model) and not events_of(self.model) and not has_jumps(self.model)
        has_method = self.settings.may_stiffen or self.settings.solver != INTERPOLATING_SOLVER
        return timeless and has_method and not self.plan.noisy and self.settings.max_step is None
