"""The periodic orbits of a forced or pulsed model: fixed points of the map over one or more periods of the forcing."""

import dataclasses

import numpy as np

from stoichjax.analysis.bifurcations.continuation import Point, passes, place_of
from stoichjax.analysis.bifurcations.families import SLICES, Families
from stoichjax.analysis.bifurcations.laps import Laps, run_laps
from stoichjax.analysis.bifurcations.periodic import Cycles, model_at
from stoichjax.analysis.bifurcations.progress import report
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.analysis.equilibria.roots import faces_of
from stoichjax.analysis.equilibria.totals import Totals
from stoichjax.errors import InputError
from stoichjax.models.base import name_of
from stoichjax.models.forcing import check_forcing
from stoichjax.models.inspect import start_of
from stoichjax.models.schedule import check_times, period_of
from stoichjax.solve.options import Settings

_SEEDED = -46.0  # the logarithm of a density too low to matter, but high enough for what it feeds to leave zero
_LANES, _STARTS, _SETTLED_STARTS = 512, 8, 4  # for Newton's method in all, and on a face; for settling at a value
_ITERATIONS, _PLAIN_LAPS = 30, 4  # half of the starts run freely for some laps first, which brings them near attractors
_ROUGH, _NEAR = 1e-8, 1e-4  # the solver's tolerance in the search, and a Newton step that ends it
_DEEPEST = 5e3  # a logarithm further from the start than this is on its way to a smaller face


def _check_periodic(field: VectorField) -> None:
    """Refuse a range over which the forcing does not keep a period."""
    (axis,) = field.axes
    for coordinate in axis.slices(3):
        model, where = model_at(field, coordinate), place_of(field.axes, np.array([coordinate]))
        try:
            start_of(model, dict(zip(model.states, field.whole_start.tolist())), check_domain=False)
            check_times(model)
            check_forcing(model)
        except InputError as error:
            raise InputError(f"At {where}: {error}") from None
        if not np.isfinite(period_of(model) or np.nan):
            raise InputError(
                f"At {where}, the forcing, events and inputs of {name_of(model)} have no common period, so no orbit "
                "repeats. Make their periods multiples of one parameter, or vary another."
            )


class ForcedCycles(Cycles):
    """The orbits of one face that repeat after `peaks` periods of the forcing. They may be at rest."""

    title = "periodic orbits"
    trivial = 0

    def feeds(self) -> np.ndarray:
        """Events may feed a species too, as births do, so each absent one is tried over a period."""
        absent, feeds = np.flatnonzero(~self.present), np.zeros((self.field.size,) * 2, bool)
        if len(absent) > 1:
            seeded = np.eye(self.field.size, dtype=bool)[absent]
            z = np.where(seeded, _SEEDED, self.centre)
            laps = run_laps(self.field, self.settings, z, self.present | seeded, self.axes[0].slices(1))
            feeds[:, absent] = (laps.end != 0).T
        return feeds

    def shape(self, lap: Laps) -> tuple[float, np.ndarray]:
        """The forcing sets the time, so an orbit's size is of no concern."""
        return 1.0, np.zeros(self.field.size + 1)

    def slows_towards(self, points: list[Point]) -> None:
        return None

    def covers(self, branch: list[Point], point: Point) -> bool:
        """An orbit of several periods may have been traced from another of them."""
        return passes(self, branch, point.u) if self.peaks == 1 else super().covers(branch, point)


class ForcedSearch(Families):
    """Orbits of one period by Newton's method on every face, and then any others by settling."""

    def __init__(self, field: VectorField, settings: Settings) -> None:
        _check_periodic(field)
        super().__init__(field, [], settings, ForcedCycles)
        (axis,), random = field.axes, np.random.default_rng(0)
        # What the equations conserve, an event may not.
        field.totals = Totals(self._moves, field.start, field.scale, field.axes, 1e3 * settings.rtol)
        faces = self._invariant(faces_of(field))
        slices = axis.slices(int(np.clip(_LANES // (_STARTS * len(faces)), 2, SLICES)))
        for present in faces:
            for z, coordinate in self._fixed_points(present, slices, random):
                problem = self.problem(present, 0, 1)
                self.add(problem, problem.guess(z, coordinate), np.eye(field.size + 2)[-1])
        for coordinate in self._probes():
            for start in [self.own_start(), *field.decode(random.normal(0, 1.5, (_SETTLED_STARTS - 1, field.size)))]:
                self.settle(start, coordinate)

    def _solver_coordinates(self, state: np.ndarray) -> np.ndarray:
        return np.where(self.field.signed, state, np.log(np.abs(state).clip(1e-300)))

    def _moves(self, setting: np.ndarray) -> np.ndarray:
        """How scattered states change over a period."""
        field = self.field
        states = field.probes()[: 2 * field.size + 14]
        laps = run_laps(field, self.settings, self._solver_coordinates(states), np.array(True), setting)
        ends = np.where(field.signed, laps.end, np.exp(laps.end.clip(None, 700)))
        return (ends - states)[laps.came_round]

    def _invariant(self, faces: np.ndarray) -> np.ndarray:
        """The faces on which no absent species flows in. The last one has them all."""
        field = self.field
        z = np.tile(self._solver_coordinates(field.scale), (len(faces), 1))
        laps = run_laps(field, self.settings, z, faces, field.axes[0].slices(1))
        return faces[~((laps.end != 0) & ~faces).any(axis=1)]

    def _probes(self) -> np.ndarray:
        """Slices, and a value between each two bifurcations."""
        marks = np.unique([detection.point.u[-1] for f in self.found for arc in f.arcs for detection in arc.detections])
        between = (marks[:-1] + 0.4382 * np.diff(marks))[np.diff(marks) > 1e-4]
        return np.concatenate([self.field.axes[0].slices(SLICES), between[:: 1 + len(between) // SLICES]])

    def _fixed_points(
        self, present: np.ndarray, slices: np.ndarray, random: np.random.Generator
    ) -> list[tuple[np.ndarray, float]]:
        """Newton's method from random starts, side by side. Each orbit that it finds, with its parameter."""
        field, n = self.field, self.field.size
        coordinates = np.repeat(slices, _STARTS if present.any() else 1)
        spread = random.choice([0.7, 2.5], (len(coordinates), 1))
        z = self._solver_coordinates(field.decode(random.normal(size=(len(coordinates), n)) * spread))
        centre, unit = np.where(field.signed, 0, np.log(field.scale)), np.where(field.signed, field.scale, 1)
        rough = dataclasses.replace(self.settings, rtol=max(self.settings.rtol, _ROUGH))
        free = (np.arange(len(z)) % 2 == 1) & (not field.conserved)
        found: list[tuple[np.ndarray, float]] = []
        for iteration in range(_ITERATIONS):
            report(f"Seeking periodic orbits from {place_of(field.axes, coordinates[:1])}")
            laps = run_laps(field, rough, z, present, coordinates)
            good = laps.came_round & np.isfinite(laps.d_end[:, present][:, :, :n][:, :, present]).all(axis=(1, 2))
            z, coordinates, free, laps = z[good], coordinates[good], free[good], laps.take(good)
            step, misfit = self._newton_step(present, z, coordinates, laps, unit)
            done = (np.abs(step).max(axis=1) < _NEAR) & (misfit < 100 * _NEAR)
            for each, coordinate in zip(z[done] + step[done] * unit, coordinates[done]):
                if not any(
                    c == coordinate and (np.abs(each - old) < 10 * _NEAR * unit)[present].all() for old, c in found
                ):
                    found.append((each, coordinate))
            # Far from the start, as in a deep trough, a step may be longer.
            excess = (np.abs(step) / (1 + np.abs(z - centre) / unit / 2)).max(axis=1, keepdims=True)
            z = np.where(free[:, None] & (iteration < _PLAIN_LAPS), laps.end, z + step * unit / excess.clip(1))
            live = ~done & (np.abs(z - centre) < _DEEPEST * unit)[:, present].all(axis=1)
            z, coordinates, free = z[live], coordinates[live], free[live]
            if not len(z):
                break
        return found

    def _newton_step(
        self, present: np.ndarray, z: np.ndarray, coordinates: np.ndarray, laps: Laps, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """In units of `unit`, by least squares with the conserved totals; and the size of the residual."""
        field, n = self.field, self.field.size
        residual = np.where(present, (laps.end - z) / unit, 0.0)
        jacobian = np.where(present & present[:, None], laps.d_end[..., :n] * unit / unit[:, None], 0.0) - np.eye(n)
        if field.conserved:
            state = np.where(field.signed, z, np.exp(z.clip(None, 50))) * present
            excess, gradient = field.totals.excess(state, coordinates[:, None])
            residual = np.hstack([residual, excess])
            jacobian = np.hstack([jacobian, gradient[..., :n] * np.where(field.signed, unit, state)[:, None]])
        return -np.einsum("bij,bj->bi", np.linalg.pinv(jacobian), residual), np.abs(residual).max(axis=1)
