"""The periodic orbits of a forced or pulsed model: fixed points of the map over one or more periods of the forcing."""

import dataclasses

import numpy as np

from stoichjax.analysis.bifurcations.continuation import Point, passes, place_of
from stoichjax.analysis.bifurcations.families import SLICES, Families
from stoichjax.analysis.bifurcations.laps import Laps, run_laps
from stoichjax.analysis.bifurcations.periodic import Cycles
from stoichjax.analysis.bifurcations.starts import model_at, onto_totals, scattered
from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.analysis.equilibria.roots import faces_of
from stoichjax.analysis.newton import Residuals, damped_newton
from stoichjax.display.progress import report
from stoichjax.errors import InputError
from stoichjax.models.base import name_of
from stoichjax.models.forcing import check_forcing
from stoichjax.models.inspect import start_of
from stoichjax.models.schedule import check_times, period_of
from stoichjax.solve.options import Settings

_LANES, _STARTS = 512, 8  # for Newton's method: in all, and on a face at one value
_SPREADS = (0.7, 2.5)  # of those starts about the model's own, in coordinates
_PLAIN_LAPS = 4  # half of the starts run freely for so many laps first, which brings them near attractors
_ROUGH, _NOISE = 1e-8, 1e-6  # the solver's tolerance in the search, and the residual at which the search ends
_LONGEST_STEP = 1.0  # in the return map's coordinates, as are the next two
_SAME = 1e-3  # two orbits that are nearer are one
_DEEPEST = np.arcsinh(5e3)  # a species so many e-folds down is on its way to a smaller face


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

    def shape(self, lap: Laps) -> tuple[float, np.ndarray]:
        """The forcing sets the time, so an orbit's size is of no concern."""
        return 1.0, np.zeros(self.field.size + 1)

    def slows_towards(self, points: list[Point]) -> None:
        return None

    def is_known(self, point: Point) -> bool:
        """An orbit of one period has only one start, so it can be sought on a branch that does not pass its value."""
        single = (branch for problem, branch in self.known if problem.peaks == self.peaks == 1)
        return super().is_known(point) or any(passes(self, branch, point.u) for branch in single)


class ForcedSearch(Families):
    """The orbits of one period, by Newton's method on every face, and those that branch off them."""

    def __init__(self, field: VectorField, settings: Settings) -> None:
        _check_periodic(field)
        super().__init__(field, [], settings, ForcedCycles)
        (axis,), random = field.axes, np.random.default_rng(0)
        faces = self._invariant(faces_of(field))
        slices = axis.slices(int(np.clip(_LANES // (_STARTS * len(faces)), 2, SLICES)))
        for present in faces:
            for w, coordinate in self._fixed_points(present, slices, random):
                problem = self.problem(present, 0, 1)
                self.add(problem, problem.guess(problem.map.decode(w), coordinate), self.along)

    def _invariant(self, faces: np.ndarray) -> np.ndarray:
        """The faces on which no absent state flows in, at this model's values of the parameters."""
        field = self.field
        z = np.tile(field.to_solver(field.scale), (len(faces), 1))
        laps = run_laps(field, self.settings, z, faces, field.axes[0].slices(1))
        return faces[~((laps.end != 0) & ~faces).any(axis=1)]

    def _fixed_points(
        self, present: np.ndarray, slices: np.ndarray, random: np.random.Generator
    ) -> list[tuple[np.ndarray, float]]:
        """Each orbit that is found from random starts, with the parameter's coordinate."""
        field, return_map = self.field, self.return_map(present)
        rough = dataclasses.replace(self.settings, rtol=max(self.settings.rtol, _ROUGH))
        coordinates = np.repeat(slices, _STARTS if present.any() else 1)
        centres = np.tile(field.decode(np.zeros(field.size)), (len(coordinates), 1))
        z = scattered(field, centres, random.choice(_SPREADS, len(centres)), random)
        z = onto_totals(field, z, present, coordinates)
        z, coordinates = (each[np.isfinite(z).all(axis=1)] for each in (z, coordinates))
        if not len(z):
            return []
        z[::2] = run_laps(field, rough, z[::2], present, coordinates[::2], peaks=_PLAIN_LAPS).end

        def residuals(w: np.ndarray, rows: np.ndarray) -> Residuals:
            report(f"Seeking periodic orbits from {place_of(field.axes, coordinates[rows[:1]])}")
            laps = run_laps(field, rough, return_map.decode(w), present, coordinates[rows])
            residual, jacobian, _ = return_map.equations(w, coordinates[rows], laps)
            lost = (np.abs(w) > np.where(return_map.pools, np.inf, _DEEPEST)).any(axis=1)
            return Residuals(np.where(laps.came_round[:, None], residual, np.nan), jacobian[..., :-1], _NOISE, 1, lost)

        points, solved = damped_newton(residuals, return_map.encode(z), _LONGEST_STEP)
        found: list[tuple[np.ndarray, float]] = []
        for w, coordinate in zip(points[solved], coordinates[solved]):
            if not any(other == coordinate and np.abs(w - old).max() < _SAME for old, other in found):
                found.append((w, coordinate))
        return found
