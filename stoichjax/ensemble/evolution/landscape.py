"""Invasion fitness over one trait, in each of some environments, and the scan of it along the diagonal."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from stoichjax.ensemble.evolution.fitness import Attractors, Fitness
from stoichjax.ensemble.groups import brief, in_chunks
from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.workers import Work, Workers
from stoichjax.errors import InputError
from stoichjax.models.methods import is_large
from stoichjax.solve.settle.member import INFEASIBLE
from stoichjax.solve.settle.rounds import RTOL

STATUSES = ("persists", "extinct", "neutral", "unsettled", "infeasible", "unsure")
PERSISTS, EXTINCT, NEUTRAL, UNSETTLED, OUTSIDE, UNSURE = range(6)
_WIDE = 10.0  # a positive range whose ends differ by this factor is searched evenly in the logarithm
_STARTS = 8
_LEAST_CHUNK, _MOST_CHUNK = 64, 4096
_SAME_GROWTH = 1e-5  # of the typical difference in fitness across the range
_ERROR_MARGIN = 1e3  # times the bound on the error of one rate, which leaves out that of the attractor
_STEP = 1e-3  # of the trait's width: the distance of the mutants whose fitness checks the gradient
_LEEWAY = 0.05  # of the slopes that they give, and of the typical one


@dataclasses.dataclass(frozen=True)
class Landscape:
    """An *environment* is one cell of the varied parameters, and is given by its place in `environments`."""

    fitness: Fitness
    resident: str  # its parameter
    ends: tuple[float, float]
    environments: dict[str, np.ndarray]
    workers: Workers
    progress: bool | None = None

    @property
    def count(self) -> int:
        return len(next(iter(self.environments.values()), [0]))

    @property
    def is_geometric(self) -> bool:
        return 0 < _WIDE * self.ends[0] <= self.ends[1]

    def traits(self, count: int) -> np.ndarray:
        return (np.geomspace if self.is_geometric else np.linspace)(*self.ends, count)

    def width(self, traits: np.ndarray) -> np.ndarray:
        """A large change of the trait at these values."""
        return traits if self.is_geometric else np.full_like(traits, self.ends[1] - self.ends[0])

    def at(self, environment: np.ndarray, resident: np.ndarray, mutant: np.ndarray) -> Fields:
        """The fields of `Fitness`, in the shape to which the arguments broadcast."""
        return self._computed(dataclasses.replace(self.fitness, width=self.width), environment, resident, mutant)

    def growth(self, environment: np.ndarray, resident: np.ndarray, mutant: np.ndarray) -> np.ndarray:
        return self._computed(self.fitness, environment, resident, mutant)["growth"]

    def attractors(self, environment: np.ndarray, resident: np.ndarray) -> np.ndarray:
        """How many the residents have. A start that does not soon reach one is not counted."""
        plain = self.fitness.plain
        if is_large(plain.model):
            return np.zeros(np.broadcast_shapes(environment.shape, resident.shape), np.int16)
        plain = dataclasses.replace(
            plain, settings=dataclasses.replace(brief(plain.settings), rtol=max(plain.settings.rtol, RTOL))
        )
        return self._computed(Attractors(plain, self.fitness.invader, _STARTS), environment, resident, resident)[
            "attractors"
        ]

    def _computed(self, work: Work, *arguments: np.ndarray) -> Fields:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        environment, resident, mutant = (np.broadcast_to(each, shape).ravel() for each in arguments)
        cells = {name: values[environment.astype(int)] for name, values in self.environments.items()}
        cells |= {self.resident: resident, self.fitness.trait: mutant}
        size = min(max(math.ceil(len(resident) / self.workers.workers), _LEAST_CHUNK), _MOST_CHUNK)
        progress = self.progress if len(resident) > _MOST_CHUNK else False
        whole = in_chunks(work, cells, self.workers, size, "Settling residents", progress)
        return {name: values.reshape(shape + values.shape[1:]) for name, values in whole.items()}


class Scan(NamedTuple):
    """Mutants that equal their residents, with a row for each environment and a column for each of `traits`."""

    traits: np.ndarray
    gradient: np.ndarray  # 0 where it is within its error, and NaN where there is none
    status: np.ndarray
    typical: np.ndarray  # for each environment, the difference in fitness that a large change of the trait makes
    sizes: np.ndarray  # for each environment, the greatest mean of each state


def scan(landscape: Landscape, count: int) -> Scan:
    traits, environment = landscape.traits(count), np.arange(landscape.count)[:, None]
    found = landscape.at(environment, traits, traits)
    effect = np.abs(found["slope"]) * landscape.width(traits)
    typical = np.ma.median(np.ma.masked_invalid(effect), axis=1).filled(0)
    status = status_of(landscape, found, np.broadcast_to(traits, effect.shape), typical[:, None])
    is_flat = effect <= 10 * found["error"]
    # One value at which the gradient is zero is a singular strategy. Several in a row are not.
    beside = np.pad(is_flat, ((0, 0), (1, 1)))
    status[(status == PERSISTS) & is_flat & (beside[:, :-2] | beside[:, 2:])] = NEUTRAL
    is_unsure = np.isin(status, (PERSISTS, NEUTRAL)) & _belies_slope(landscape, found, traits, typical[:, None])
    status[is_unsure] = UNSURE
    sizes = np.nan_to_num(np.abs(found["levels"]), posinf=0).max(axis=1)
    return Scan(traits, np.select([is_unsure, is_flat], [np.nan, 0], found["slope"]), status, typical, sizes)


def _belies_slope(landscape: Landscape, found: Fields, traits: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Where the slope does not lie between the differences of fitness to either side, as it does even near a corner."""
    width, environment = landscape.width(traits), np.arange(landscape.count)[:, None]
    steps = np.array([-_STEP, _STEP])[:, None, None] * width
    with np.errstate(invalid="ignore"):
        sides = (landscape.growth(environment, traits, traits + steps) - found["growth"]) / steps
        leeway = _LEEWAY * (np.abs(sides).min(axis=0) + typical / width) + 10 * found["error"] / (_STEP * width)
        return (found["slope"] < sides.min(axis=0) - leeway) | (found["slope"] > sides.max(axis=0) + leeway)


def no_growth(found: Fields, typical: np.ndarray) -> np.ndarray:
    """The greatest rate that cannot be told from zero."""
    return _ERROR_MARGIN * found["error"] + _SAME_GROWTH * typical


def status_of(landscape: Landscape, found: Fields, traits: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """What has become of residents whose mutants equal them.

    Such a mutant neither grows nor declines while its resident persists, and otherwise grows as that would when rare.
    """
    growth, tolerance = np.abs(np.nan_to_num(found["growth"], nan=0)), no_growth(found, typical)
    is_lost = growth > tolerance
    if (differs := is_lost & (found["twin"] > tolerance + _SAME_GROWTH * growth)).any():
        worst, fitness = np.unravel_index(np.argmax(differs * growth), growth.shape), landscape.fitness
        raise InputError(
            f"With {fitness.trait} = {landscape.resident} = {traits[worst]:.6g}, {fitness.invader.name} grows at "
            f"{found['growth'][worst]:.3g} when rare, where a copy of the resident would grow at 0. So the "
            "mutant differs in more than this trait. Give it the resident's equations and other parameters."
        )
    has_no_slope = ~np.isfinite(found["slope"])
    choose = functools.partial(np.select, default=PERSISTS)
    return choose([found["outcome"] == INFEASIBLE, is_lost, has_no_slope], [OUTSIDE, EXTINCT, UNSETTLED]).astype(
        np.int8
    )
