"""Orbit diagrams: the peaks and troughs of the attractor along one parameter, with its Lyapunov exponent."""

import dataclasses
import functools
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.codes import with_words
from stoichjax.ensemble.basins import distinct_attractors, ends_of_starts
from stoichjax.ensemble.exponents import exponents
from stoichjax.ensemble.grid import Grid, make_grid
from stoichjax.ensemble.groups import Group, in_chunks, settled_groups
from stoichjax.ensemble.job import Fields, Job
from stoichjax.ensemble.sweep import MAX_STARTS, check_some_cell_feasible, job_for
from stoichjax.ensemble.workers import Local
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, unknown, whole
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model, states_of
from stoichjax.models.fitted import takes_fit
from stoichjax.models.indices import split_key
from stoichjax.models.inspect import start_of
from stoichjax.models.methods import is_large
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.registry import record_of
from stoichjax.models.structure import accumulators
from stoichjax.models.watching import numbers_of, watched_of
from stoichjax.results import described, flags, provenance
from stoichjax.runtime import float64
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Options, Settings
from stoichjax.solve.peaks import Quantities, extremes, samples
from stoichjax.solve.settle.irregular import BUDGET, CHAOS, REASONS, TORUS
from stoichjax.solve.settle.judge import MAX_PEAKS
from stoichjax.solve.settle.member import CYCLE, EQUILIBRIUM, OUTCOMES, section_of
from stoichjax.solve.settle.stages import has_settled, take

KINDS = ("max", "min", "period")
MAX, MIN, PERIOD = range(3)
MAX_POINTS = 20_000_000
_OWN_COLUMNS = ("row", "kind", "lyapunov", "outcome", "reason", "attractor")
_CHUNK = 256  # runs; a chaotic one takes milliseconds
_TRANSIENT = 64  # periods of the forcing that an irregular run is given to fall back into step with it
_LAPS = 3.0  # periods of a cycle, which hold a whole one after the first true peak and trough
_LONGEST = 8 * MAX_PEAKS  # in a period, as one state may peak more often than that by which the cycle is timed
_EXPONENT_SHARE = 4  # the exponent is averaged over one part in so many of the budget of steps
_FILL_VALUES, _FILL_PEAKS = 400, 64  # across the whole range of a bifurcation diagram
_WITHOUT_POINTS = {
    "infeasible": "the parameters or the start are outside the model's domain",
    "failed": "the solver failed",
    "heteroclinic": "the orbit approaches a heteroclinic cycle",
    "growth": "the orbit grows without bound",
    "sliding": "the orbit slides along a switch",
}


@takes_fit
@float64()
def orbit_diagram(
    model: Model,
    vary: Mapping[str, ArrayLike | str],
    of: str | Sequence[str] | None = None,
    *,
    init: Mapping[str, float] | None = None,
    probes: int | None = None,
    starts: int | None = None,
    peaks: int = 100,
    options: Options | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The peaks and troughs of the attractor at each value of one parameter; of a forced model, a sample each period.

    Args:
        vary: One parameter or start, with its values as for `sweep`: `{"b1": "2:3.2:1000"}`.
        of: A state or a derived quantity, or several. By default the last state.
        probes: Settle this many starts, spread over the domain, and give the points of each attractor that they reach.
        starts: Another name of `probes`, as in `sweep`.
        peaks: How many peaks, and as many troughs, to take from chaos or a torus. A cycle gives those of one period.

    Returns:
        A row for each point, with the parameter, `kind` (max, min or period) and the quantity. The attractor's
        `lyapunov`, `outcome` and `reason` follow, and with `probes` its number at that value, `attractor`.
    """
    start = start_of(model, init, check_domain=False)
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError("An orbit diagram runs along one parameter. Give one, as in --vary b1=2:3.2:1000.")
    grid, names = make_grid(model, vary, None), _quantities(model, of)
    for name in (*grid.values, *names):
        if name in _OWN_COLUMNS:
            raise InputError(f"The result has a column {name!r} of its own. Rename that in the model.")
    if probes is not None and starts is not None:
        raise InputError("starts is another name of probes. Give only one of them.")
    given = starts if probes is None else probes
    count = 0 if given is None else whole("probes", given, 2, MAX_STARTS)
    if count and is_large(model):
        raise InputError("probes (--probes) needs a model of at most 24 states. Try other starts with init (--init).")
    job = _OrbitJob(job_for(model, start, grid, options), names, whole("peaks", peaks, 1, 100_000), count)
    if (most := grid.size * max(count, 1) * len(names) * 2 * job.peaks) > MAX_POINTS:
        raise InputError(
            f"The diagram could have {most:,} points, past the limit of {MAX_POINTS:,}. "
            "Use fewer values, probes or peaks."
        )
    check_some_cell_feasible(job.plain, grid)
    warn_if_noisy(model, "An orbit diagram", grid.values)
    workers = Local("cpu", None if threads is None else whole("threads", threads, 1, 1024))
    size = math.ceil(_CHUNK / max(count, 1))
    found = in_chunks(job, grid.values, workers, size, "Following orbits", progress)
    _report_gaps(grid, found)
    return _dataset(job, grid, found).assign_attrs(engine=" ".join(sorted(workers.engines(job))))


def fill_for(
    model: Model, table: xr.Dataset, init: Mapping[str, float] | None, options: Options | None, watch: Any = None
) -> xr.Dataset | None:
    """The orbit diagram of all that a `bifurcate` table shows, where that has no stable branch. It may be nowhere."""
    ((name, (low, high)),) = json.loads(table.attrs["vary"]).items()
    values = np.linspace(low, high, 2 * _FILL_VALUES + 1)[1::2]
    along, branch = table[name].values, table["branch"].values
    for number in np.unique(branch[table["stable"].values]):
        values = values[(values < along[branch == number].min()) | (values > along[branch == number].max())]
    if not len(values):
        return None
    states = [state for state, adds_up in zip(model.states, accumulators(model)) if not adds_up]
    states += [name for name in numbers_of(model) if split_key(name)[0] in watched_of(model, watch)]
    try:
        return orbit_diagram(
            model, {name: values}, states, init=init, peaks=_FILL_PEAKS, progress=False, options=options
        )
    except (InputError, NoAnswerError) as error:
        warnings.warn(f"The ranges with no stable branch are left empty. {error}", StoichWarning, stacklevel=2)
        return None


def _quantities(model: Model, of: Any) -> tuple[str, ...]:
    states = list(model.states)
    names = (states[section_of(model)],) if of is None else (of,) if isinstance(of, str) else of
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"of must name a state or a derived quantity, or list several, but is {of!r}.")
    known = [*states, *numbers_of(model)]
    for name in names:
        if name not in known:
            raise unknown("quantity", name, known)
        if name in states and accumulators(model)[states.index(name)]:
            raise InputError(f"{name} only adds up, so it has no peaks. Define its rate, and ask for that.")
    return tuple(dict.fromkeys(names))


@dataclasses.dataclass(frozen=True)
class _OrbitJob:
    """Its fields have an entry for each point. A run without points has one entry, whose `kind` is -1."""

    plain: Job
    names: tuple[str, ...]
    peaks: int
    starts: int

    @property
    def settings(self) -> Settings:
        return self.plain.settings

    def compute(self, cells: Mapping[str, np.ndarray], engine: Engine) -> Fields:
        with float64():
            (along,), rows = cells.values(), self.plain.rows(cells)
            cell, number = np.arange(len(rows)), np.zeros(len(rows), int)
            if self.starts:
                cell, number, rows = self._one_start_for_each_attractor(engine, rows)
            parts = [
                self._of_group(engine, rows[group.which], group)
                for group in settled_groups(engine, self.plain.model, self.settings, rows)
            ]
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        found = take(found, np.argsort(found["run"], kind="stable"))
        run = found.pop("run")
        return found | {"along": along[cell[run]], "attractor": number[run].astype(np.int16)}

    def _one_start_for_each_attractor(self, engine: Engine, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The cell of each, its number there, and its row. A cell with no attractor keeps its own start."""
        model, settle = self.plain.model, functools.partial(self.plain.verdicts, engine)
        members, ends = ends_of_starts(engine, model, self.settings, rows, self.starts, settle)
        chosen = distinct_attractors(model, ends)
        chosen[:, 0] |= ~chosen.any(axis=1)
        return np.nonzero(chosen)[0], (np.cumsum(chosen, axis=1) - 1)[chosen], members[chosen]

    def _of_group(self, engine: Engine, rows: np.ndarray, group: Group) -> Fields:
        model, result = self.plain.model, group.result
        drawn = np.flatnonzero(has_settled(result.outcome) | np.isin(result.reason, (CHAOS, TORUS, BUDGET)))
        run, kind, values = drawn, np.zeros(0, int), np.zeros((0, len(self.names)))
        lyapunov = np.full(len(rows), np.nan)
        if len(drawn):
            chosen = group._replace(result=take(result, drawn))
            place, kind, values = (self._samples if group.settings.forced else self._extremes)(
                engine, rows[drawn], chosen
            )
            brief = dataclasses.replace(group.settings, max_steps=group.settings.max_steps // _EXPONENT_SHARE)
            run, lyapunov[drawn] = drawn[place], exponents(engine, model, brief, rows[drawn], chosen.result)
        for k, name in enumerate(self.names):
            if name in model.states:
                is_gone = result.settled.orbit.gone[run, list(model.states).index(name)]
                values[is_gone & ~np.isnan(values[:, k]), k] = 0
        empty = np.setdiff1d(np.arange(len(rows)), run)
        run = np.append(run, empty)
        return {
            "run": group.which[run],
            "kind": np.append(kind, np.full(len(empty), -1)).astype(np.int8),
            "values": np.vstack([values, np.full((len(empty), len(self.names)), np.nan)]),
            "lyapunov": lyapunov[run],
            "outcome": result.outcome[run].astype(np.int8),
            "reason": result.reason[run],
        }

    def _samples(self, engine: Engine, rows: np.ndarray, group: Group) -> tuple[np.ndarray, ...]:
        """The run of each point, its kind, and the values of all quantities."""
        reached = group.result.settled
        skipped = np.where(reached.outcome == CYCLE, 0, _TRANSIENT)
        count = np.where(reached.outcome == CYCLE, reached.orbit.peaks, _TRANSIENT + self.peaks).astype(np.int32)
        slots = np.arange(count.max(), dtype=np.int32)
        shared = Quantities(self.names), Series(slots)
        found = engine.map(samples, self.plain.model, group.settings, rows, reached, count, shared=shared)[
            :, : len(slots)
        ]
        kept = (slots >= skipped[:, None]) & ~np.isnan(found).all(axis=2)
        return np.nonzero(kept)[0], np.full(kept.sum(), PERIOD), found[kept]

    def _extremes(self, engine: Engine, rows: np.ndarray, group: Group) -> tuple[np.ndarray, ...]:
        """The same, with one quantity in each point. One that has no peak, as at rest, is its own peak and trough."""
        model, result = self.plain.model, group.result
        run, which = np.divmod(np.arange(len(rows) * len(self.names), dtype=np.int32), len(self.names))
        outcome, period = result.outcome[run], result.period[run]
        duration = np.select([outcome == EQUILIBRIUM, outcome == CYCLE], [0, _LAPS * period], np.inf)
        (times, values), level = np.full((2, len(run), 2 * max(self.peaks, _LONGEST) + 4), np.nan), np.empty(len(run))
        # A cycle runs to the end of its period however few peaks were asked for.
        for members, length in ((outcome == CYCLE, times.shape[1]), (outcome != CYCLE, 2 * self.peaks + 2)):
            if members.any():
                own = *take((rows, result.settled), run[members]), which[members], duration[members]
                shared = Quantities(self.names), Series(np.arange(length, dtype=np.int32))
                when, what, level[members] = engine.map(extremes, model, group.settings, *own, shared=shared)
                times[members, :length], values[members, :length] = when[:, :length], what[:, :length]
        times, values = times[:, 2:], values[:, 2:]
        # A period holds the peaks up to the one that repeats the first.
        miss = np.abs(times[:, 2::2] - times[:, :1] - period[:, None])
        count = np.where(
            np.isnan(miss).all(axis=1), values.shape[1], 2 + 2 * np.argmin(np.nan_to_num(miss, nan=np.inf), axis=1)
        )
        is_level = np.isnan(values[:, 0])
        values[is_level, :2] = level[is_level, None]
        member, slot = np.nonzero((np.arange(values.shape[1]) < count[:, None]) & ~np.isnan(values))
        table = np.where(which[member, None] == np.arange(len(self.names)), values[member, slot, None], np.nan)
        return run[member], np.where(slot % 2 == 0, MAX, MIN), table


def _report_gaps(grid: Grid, found: Fields) -> None:
    """Say where there are no points, and where they may be those of a transient."""
    (name,), empty = grid.values, found["kind"] < 0
    verdicts = np.where(found["reason"] >= 0, np.take(REASONS, found["reason"]), np.take(OUTCOMES, found["outcome"]))

    def where(chosen: np.ndarray) -> str:
        values = np.unique(found["along"][chosen])
        if len(values) == 1:
            return f"At {name} = {values[0]:.6g}"
        return f"At {len(values):,} values of {name}, from {values[0]:.6g} to {values[-1]:.6g},"

    causes = {word: _WITHOUT_POINTS.get(word, "the quantity has no value") for word in np.unique(verdicts[empty])}
    gaps = [f"{where(empty & (verdicts == word))} there are no points: {cause}." for word, cause in causes.items()]
    if empty.all():
        raise NoAnswerError(" ".join(gaps))
    if (unsettled := ~empty & (found["reason"] == BUDGET)).any():
        gaps.append(
            f"{where(unsettled)} the orbit had not settled, so the points may be a transient. "
            "Raise max_steps (--max-steps)."
        )
    for message in gaps:
        warnings.warn(message, StoichWarning, stacklevel=4)


def _dataset(job: _OrbitJob, grid: Grid, found: Fields) -> xr.Dataset:
    model, ((name, (_, values, about)),) = job.plain.model, grid.coordinates(job.plain.model).items()
    found, states = take(found, found["kind"] >= 0), states_of(model)
    columns = {name: (found["along"], about), "kind": (found["kind"], flags(KINDS))}
    for each, column in zip(job.names, found["values"].T):
        state, bare = states.get(each), split_key(each)[0]
        words = (
            (state.meaning, state.units)
            if state
            else (model.derived_meanings.get(bare, ""), model.derived_units.get(bare, ""))
        )
        columns[each] = column, described(*words)
    columns["lyapunov"] = found["lyapunov"], described("largest Lyapunov exponent", f"1/{model.time_unit or 'time'}")
    columns |= {"outcome": (found["outcome"], flags(OUTCOMES)), "reason": (found["reason"], flags(REASONS))}
    columns |= {"attractor": (found["attractor"], {})} if job.starts else {}
    attrs = provenance("orbits", record_of(model), dict(zip(model.states, job.plain.start)), job.settings)
    attrs |= {"solver": "auto" if job.settings.may_stiffen else job.settings.solver, "peaks": job.peaks}
    attrs |= {"vary": json.dumps({name: [values.min(), values.max()]}), "of": json.dumps(job.names)}
    attrs |= {"starts": job.starts} if job.starts else {}
    return with_words(xr.Dataset({key: ("row", *column) for key, column in columns.items()}, attrs=attrs))
