"""The evolution of one trait: its singular strategies, and the pairwise invasibility plot."""

import dataclasses
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.codes import with_words
from stoichjax.ensemble.evolution.fitness import Fitness
from stoichjax.ensemble.evolution.landscape import (
    EXTINCT,
    NEUTRAL,
    OUTSIDE,
    PERSISTS,
    STATUSES,
    UNSETTLED,
    UNSURE,
    Landscape,
    Scan,
    scan,
)
from stoichjax.ensemble.evolution.strategies import KINDS, Doubt, Strategy, singular_strategies
from stoichjax.ensemble.grid import Grid, make_grid
from stoichjax.ensemble.invaders import invader_of
from stoichjax.ensemble.sweep import job_for
from stoichjax.ensemble.workers import Local
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, finite, unknown, whole
from stoichjax.models.base import Model
from stoichjax.models.declarations import parameters_of
from stoichjax.models.fitted import takes_fit
from stoichjax.models.forcing import check_forcing
from stoichjax.models.inspect import start_of
from stoichjax.models.methods import is_large
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.registry import record_of
from stoichjax.results import described, flags, provenance
from stoichjax.runtime import float64
from stoichjax.solve.options import Options, with_engine
from stoichjax.solve.settle.member import OUTCOMES

RTOL = 1e-9
MAX_ENVIRONMENTS = 4096
_SCANNED = 129  # residents across the range
_PLOTTED = 2  # every so many of them are the mutants of the pairwise invasibility plot
_FEW, _COUNTED = 64, 4  # in more environments than that, the attractors are counted for every so many residents
_COLUMNS = ("value", "kind", "convergent", "uninvadable", "corner", "curvature", "outcome", "note")
_OF_SCAN = ("gradient", "status", "attractors", "invasion")
_OWN_NAMES = (*_COLUMNS, "slopes", "state", "strategy", "environment", "resident", "mutant", *_OF_SCAN)
_CAVEATS = {
    EXTINCT: "The resident dies out",
    NEUTRAL: "The trait has no effect on fitness",
    UNSETTLED: "The residents reach no equilibrium or cycle, so no strategy is sought,",
    OUTSIDE: "The parameters or the start are outside the model's domain",
    UNSURE: (
        "Fitness changes otherwise than its slope says, as where it jumps with the trait. Make the jump smooth, or map "
        "fitness with sweep --invader. No strategy is sought"
    ),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Evolution:
    """What `evolve` finds.

    Attributes:
        strategies: The singular strategies, by the varied parameters and then by rising value.
        caveats: In words, where the resident dies out, has several attractors or does not settle. Each was a warning.
        dataset: The strategies along `strategy`; the selection `gradient`, the resident's `status` and its number of
            `attractors` along `resident`; and, unless something was varied, the `invasion` fitness of each `mutant`.
    """

    strategies: list[Strategy]
    caveats: list[str]
    dataset: xr.Dataset = dataclasses.field(repr=False)

    @property
    def table(self) -> xr.Dataset:
        """A row for each strategy."""
        return self.dataset[[name for name, each in self.dataset.items() if each.dims == ("strategy",)]]


@takes_fit
@float64()
def evolve(
    model: Model,
    invader: str | Sequence[str],
    trait: Mapping[str, str] | str,
    range: Sequence[float] | str,
    vary: Mapping[str, ArrayLike | str] | None = None,
    *,
    init: Mapping[str, float] | None = None,
    options: Options | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Evolution:
    """Find and classify the singular strategies of one trait, by exact selection gradients.

    Args:
        invader: The mutant, which is a second species of the model, as for `sweep`.
        trait: The mutant's parameter and the resident's: `{"theta2": "theta1"}`.
        range: The least and the greatest value of the trait.
        vary: One or two other parameters, with values as for `sweep`, at each of which the strategies are found.

    Raises:
        InputError: Among the rest, the mutant differs from the resident when their traits are equal.
        NoAnswerError: The resident persists nowhere in the range, or the trait has no effect.
    """
    start = start_of(model, init, check_domain=False)
    mutant, resident = _parameters(model, trait)
    ends, grid = _ends(model, (mutant, resident), range), _environments(model, vary, (mutant, resident))
    rare, options = invader_of(model, invader, init, grid.values), with_engine(options, None)
    job = job_for(model, rare.left_out_of(start), grid, dataclasses.replace(options, rtol=options.rtol or RTOL))
    if not grid.values:
        check_forcing(model)
    warn_if_noisy(model, "Evolution", grid.values)
    environments = grid.cells(tuple(slice(0, length) for length in grid.shape))
    workers = Local("cpu", None if threads is None else whole("threads", threads, 1, 1024))
    landscape = Landscape(Fitness(job, rare, mutant), resident, ends, environments, workers, progress)

    scanned = scan(landscape, _SCANNED)
    strategies, doubts = singular_strategies(landscape, scanned)
    every = 1 if landscape.count <= _FEW else _COUNTED
    attractors = landscape.attractors(np.arange(landscape.count)[:, None], scanned.traits[::every])
    attractors = attractors[:, (np.arange(_SCANNED) + every // 2) // every]
    caveats = list(_caveats(landscape, scanned, attractors, doubts))
    if not strategies and not (scanned.status == PERSISTS).any():
        verdict = "Selection cannot be told" if (scanned.status == UNSURE).any() else "Nothing evolves"
        raise NoAnswerError(" ".join([f"{verdict} in this range.", *caveats]))
    for message in caveats:
        warnings.warn(message, StoichWarning, stacklevel=3)
    dataset = _dataset(landscape, grid, scanned, attractors, strategies)
    return Evolution(strategies, caveats, dataset.assign_attrs(engine=" ".join(sorted(workers.engines(job)))))


def _parameters(model: Model, trait: Any) -> tuple[str, str]:
    if isinstance(trait, str) and "=" in trait:
        trait = {trait.partition("=")[0].strip(): trait.partition("=")[2].strip()}
    if not isinstance(trait, Mapping) or len(trait) != 1:
        raise InputError(
            f"trait must pair the mutant's parameter with the resident's, as in theta2=theta1, but is {trait!r}."
        )
    ((mutant, resident),) = trait.items()
    for name in (mutant, resident):
        if not isinstance(name, str) or name not in model.parameters:
            raise unknown("parameter", name, model.parameters)
    if mutant == resident:
        raise InputError(
            f"The mutant needs a parameter of its own, apart from the resident's {resident}. Add one to the model."
        )
    return mutant, resident


def _ends(model: Model, names: Sequence[str], given: Any) -> tuple[float, float]:
    parts = given.split(":") if isinstance(given, str) else given
    if not isinstance(parts, Sequence | np.ndarray) or len(parts) != 2:
        raise InputError(f"range must give the two ends of the trait, as in --range 0.005:0.2, but is {given!r}.")
    low, high = (finite("Each end of the range", part) for part in parts)
    if not low < high or not np.isfinite(high - low):
        raise InputError(f"The range {low:g}:{high:g} is empty or too wide. Its first end must be the lower.")
    for name in names:
        if not (about := parameters_of(model)[name]).admits(low):
            raise InputError(f"{name} must be {about.sign}, but the range starts at {low:g}.")
    return low, high


def _environments(model: Model, vary: Any, traits: Sequence[str]) -> Grid:
    grid = Grid({}, is_product=True) if vary is None else make_grid(model, vary, None)
    for name in grid.values:
        if name in traits:
            raise InputError(f"{name} is the trait, which runs over the range. Vary another parameter.")
        if name in _OWN_NAMES:
            raise InputError(
                f"{name} cannot be varied, as a field of the result has that name. Rename it in the model."
            )
    if len(grid.shape) > 2 or grid.size > MAX_ENVIRONMENTS:
        raise InputError(
            f"Strategies are followed along one or two parameters, over at most {MAX_ENVIRONMENTS:,} cells, "
            f"but this grid has {len(grid.shape)} axes and {grid.size:,} cells."
        )
    return grid


def _caveats(landscape: Landscape, scanned: Scan, attractors: np.ndarray, doubts: list[Doubt]) -> Iterator[str]:
    name = landscape.resident

    def among(environments: Any) -> str:
        if not landscape.environments:
            return ""
        spans = ", ".join(f"{key} {_span(values[environments])}" for key, values in landscape.environments.items())
        return f", in {len(environments):,} of the {landscape.count:,} cells ({spans})"

    def where(cells: np.ndarray) -> str:
        edges = np.flatnonzero(np.diff(np.pad(cells.any(axis=0), 1))).reshape(-1, 2)
        spans = " and ".join(_span(scanned.traits[first:last]) for first, last in edges)
        return f"for {'some ' * bool(landscape.environments)}{name} {spans}{among(np.flatnonzero(cells.any(axis=1)))}"

    for status, text in _CAVEATS.items():
        if (scanned.status == status).any():
            yield f"{text} {where(scanned.status == status)}."
    if is_large(landscape.fitness.plain.model):
        yield "In a model of over 24 elements no other attractor is sought. Try other starts with init (--init)."
    if (attractors > 1).any():
        yield (
            f"The residents have several attractors {where(attractors > 1)}. The results are for the one that the "
            "start leads to; try others with init (--init)."
        )
    for is_jump, text in ((True, "jump to another attractor"), (False, "do not settle")):
        if chosen := [doubt for doubt in doubts if doubt.is_jump == is_jump]:
            values, environments = (
                np.array([each.value for each in chosen]),
                sorted({each.environment for each in chosen}),
            )
            yield (
                f"Selection changes its direction for {name} {_span(values)}{among(environments)}, "
                f"but the residents {text} there, so no strategy is given."
            )


def _span(values: np.ndarray) -> str:
    return f"near {values[0]:.4g}" if values.min() == values.max() else f"from {values.min():.4g} to {values.max():.4g}"


def _dataset(
    landscape: Landscape, grid: Grid, scanned: Scan, attractors: np.ndarray, strategies: list[Strategy]
) -> xr.Dataset:
    """A strategy's own values of the varied parameters are fields, so the axes of the scan are called NAME_axis."""
    job, names = landscape.fitness.plain, (landscape.fitness.trait, landscape.resident)
    mutant, resident = (
        described(parameters_of(job.model)[name].meaning, parameters_of(job.model)[name].units) for name in names
    )
    axes, per_time = grid.coordinates(job.model), f"1/{job.model.time_unit or 'time'}"
    coords = {f"{name}_axis": (f"{name}_axis", values, about) for name, (_, values, about) in axes.items()}
    coords["resident"] = "resident", scanned.traits, resident

    def column(name: str, dtype: Any) -> np.ndarray:
        return np.array([getattr(each, name) for each in strategies], dtype)

    def codes(name: str, words: Sequence[str]) -> tuple[Any, ...]:
        return "strategy", np.array([words.index(getattr(each, name)) for each in strategies], np.int8), flags(words)

    fields: dict[str, Any] = {
        name: ("strategy", np.array([each.at[name] for each in strategies], float), axes[name][2]) for name in axes
    }
    fields |= {"value": ("strategy", column("value", float), resident), "kind": codes("kind", KINDS)}
    fields |= {name: ("strategy", column(name, bool), {}) for name in ("convergent", "uninvadable", "corner")}
    fields |= {"curvature": ("strategy", column("curvature", float), {}), "outcome": codes("outcome", OUTCOMES)}
    fields |= {"note": ("strategy", column("note", str), {})}
    for name, values, about in (
        (
            "gradient",
            np.where(scanned.status == EXTINCT, np.nan, scanned.gradient),
            described("selection gradient", ""),
        ),
        ("status", scanned.status, flags(STATUSES)),
        ("attractors", attractors, described("attractors of the residents", "")),
    ):
        fields[name] = tuple(coords), values.reshape(*grid.shape, -1), about
    if not grid.values:
        mutants, growth = scanned.traits[::_PLOTTED], np.full((_SCANNED, len(scanned.traits[::_PLOTTED])), np.nan)
        if (alive := np.isin(scanned.status[0], (PERSISTS, NEUTRAL, UNSURE))).any():
            growth[alive] = landscape.growth(np.zeros(1), scanned.traits[alive, None], mutants)
        coords["mutant"] = "mutant", mutants, mutant
        fields["invasion"] = ("resident", "mutant"), growth, described("growth of the mutant when rare", per_time)
    attrs = provenance("evolution", record_of(job.model), dict(zip(job.model.states, job.start)), job.settings)
    attrs |= {"solver": "auto" if job.settings.may_stiffen else job.settings.solver, "varied": " ".join(grid.values)}
    attrs |= {"invader": landscape.fitness.invader.name, "trait": json.dumps(names)}
    return with_words(xr.Dataset(fields, coords, attrs))
