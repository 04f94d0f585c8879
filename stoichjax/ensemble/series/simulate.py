"""Time series: one, or an ensemble of them."""

import dataclasses
import json
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.ensemble.chunks import Execution
from stoichjax.ensemble.grid import Grid, make_grid
from stoichjax.ensemble.identity import identity_of
from stoichjax.ensemble.layout import Layout
from stoichjax.ensemble.ranges import MAX_RUNS
from stoichjax.ensemble.series import convergence
from stoichjax.ensemble.series.design import Design
from stoichjax.ensemble.series.draws import make_draws
from stoichjax.ensemble.series.job import MEMBER, NOISY_RTOL, SeriesJob
from stoichjax.ensemble.series.run import Summary, run
from stoichjax.ensemble.series.summaries import LOSSES, QuantileSummary, RiskSummary, statuses_in
from stoichjax.ensemble.workers import find_devices
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, finite, unknown, whole
from stoichjax.files import PathLike, protecting_inputs
from stoichjax.models.base import Model, name_of, noise_of, state_variables, states_of
from stoichjax.models.fitted import takes_fit
from stoichjax.models.inspect import by_element, start_names, start_of
from stoichjax.models.methods import is_large
from stoichjax.models.noise import noisy_states
from stoichjax.models.registry import record_of
from stoichjax.models.schedule import check_span
from stoichjax.models.transport import has_transport
from stoichjax.models.watching import numbers_of
from stoichjax.results import described, provenance
from stoichjax.runtime import float64
from stoichjax.solve import simulate as single
from stoichjax.solve.coordinates import has_zeros
from stoichjax.solve.members import Plan
from stoichjax.solve.options import Options, resolve, with_engine
from stoichjax.solve.precision import check_tolerance, default_rtol
from stoichjax.solve.resolution import check_series
from stoichjax.solve.trajectory import with_outputs

MEMBERS = 1000  # where they are needed and not given
MAX_MEMBERS = 10**9  # in a cell
MAX_MEMBER_LABELS = 10**8  # where members are kept: their indices and drawn values, which even a store holds in memory
MAX_BYTES_IN_MEMORY, MAX_CSV_ROWS = 2 * 10**9, 25_000_000
MAX_NOISE_STEPS, MAX_QUANTILES, MAX_THRESHOLDS = 10**9, 101, 64
_FEWER_TIMES = "Ask for fewer times (--samples)"
_MEANINGS = {
    "infeasible": "had parameters or a start that the model does not admit",
    "left_domain": "left the model's domain",
    "failed": "blew up, slid along a switch or spent the budget of steps (--max-steps)",
}


@takes_fit
@float64()
@protecting_inputs()
def simulate(
    model: Model,
    t_end: float | None = None,
    *,
    t_start: float = 0.0,
    init: Mapping[str, float] | None = None,
    times: ArrayLike | None = None,
    samples: int = 2001,
    vary: Mapping[str, ArrayLike | str] | None = None,
    points: Any = None,
    draw: Any = None,
    treatment: str | None = None,
    members: int | None = None,
    seed: int = 0,
    noise_step: float | None = None,
    quantiles: ArrayLike | None = None,
    below: Mapping[str, float] | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    options: Options | None = None,
    engine: str | None = None,
    precision: str = "float64",
    device: str = "auto",
    threads: int | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Integrate a model through time, with its noise if it has any: once, or for every member of an ensemble.

    Args:
        t_end: The last time. Output is at `samples` even times from `t_start` to it, unless `times` is given.
        t_start: The time at which the start holds.
        init: Starts that differ from the model's defaults.
        times: Output times, in any order. They may repeat.
        vary, points: The ensemble's cells, as in `sweep`.
        draw: Distributions by name, as in {"b": "uniform(0.3, 0.7)"}; or a fit; or a posterior, or its .nc file; or
            a list with distributions and one of the others.
        treatment: The label of the treatment to draw for, if the fit's estimates differ by treatment.
        members: The draws, or noisy replicates, in each cell. If they are needed, the default is 1,000.
        seed: With a member's index, it fixes the member's draws and noise.
        noise_step: The time step of the noise. By default each member's own rates set it.
        quantiles: Keep only these quantiles of each cell's members, such as [0.05, 0.5, 0.95].
        below: Keep only each cell's risk that a state or a derived quantity falls below a threshold: {"y": 1e-4}.
        out: A .nc or .csv file to write, or a .zarr store to which finished chunks stream.
        engine: "auto", "kernel" or "vmap", in place of that of `options`.
        precision, resume, overwrite, device, threads, chunk_size, client, progress: As in `sweep`.

    Returns:
        Each state, derived quantity and invariant along `t`, with units and provenance. An ensemble has the cells' axes
        and `member` before `t`, and a `status` for each member. With `quantiles`, the axis `quantile` takes the place
        of `member`. With `below`, each cell has `risk`, `risk_low`, `risk_high` and `time_below`.
    """
    execution = Execution(out, resume, overwrite, device, threads, chunk_size, client, progress)
    options, seed = with_engine(options, engine), whole("seed", seed, 0, 2**32 - 1)
    start = start_of(model, init, check_domain=False)
    t_start = finite("t_start", t_start)
    t = single.output_times(t_start, t_end, times, samples)
    is_reduced = quantiles is not None or below is not None
    design = _design(model, start, vary, points, draw, treatment, members, seed, is_reduced)
    changing = [*design.grid.values, *design.draws.names]
    noisy = noisy_states(model, changing)
    is_single = not (changing or design.members or is_reduced or execution.store)
    if below is None:
        _check_memory(
            "One run", 8 * len(t) * sum(each.size for each in single.attributes_of(model)), _FEWER_TIMES + "."
        )
    if is_single and not noisy and precision == "float64":
        if device != "auto":
            find_devices(device)  # one run stays on the CPU, but a wrong name is still an error
        return execution.saved(single.simulate(model, t_start=t_start, init=init, times=t, options=options))
    if not changing:
        start_of(model, init)

    held = [each.elements for each in state_variables(model)] if is_large(model) else [[x] for x in model.states]
    plan = Plan(
        np.float64(t_start),
        np.float64(t.max() if t_end is None or below is None else t_end),
        np.uint32(seed),
        thresholds=_thresholds(model, below),
        counts_noise=np.int64(options.max_steps is not None),
        noisy=tuple(i for i, names in enumerate(held) if not set(noisy).isdisjoint(names)),
    )
    check_span(model, t_start, float(plan.t_end))
    job = _job(model, start, design, plan, t, options, noise_step, precision)
    summary = _summary(job, design, quantiles, execution)
    _check_size(job, design, summary, execution)
    layout = _layout(job, design, summary)
    if has_transport(model):
        rows = job.rows(design.sample(convergence.CELLS, 1))
        layout.frame.attrs |= check_series(model, job.settings, rows, t_start, float(plan.t_end))
    if is_single:  # the check is many runs, so it waits until this one has succeeded
        one = _as_one_run(run(job, design, summary, layout, dataclasses.replace(execution, progress=False)))
        return execution.saved(one.assign_attrs(convergence.check_step(job, design)))
    layout.frame.attrs |= convergence.check_step(job, design)
    result = run(job, design, summary, layout, execution)
    _report_losses(result, design, model, init)
    return execution.saved(result)


def _design(
    model: Model, start: Any, vary: Any, points: Any, draw: Any, treatment: Any, members: Any, seed: int, reduced: bool
) -> Design:
    grid = Grid({}, is_product=True) if vary is None and points is None else make_grid(model, vary, points)
    count = None if members is None else whole("members", members, 1, MAX_MEMBERS)
    draws = make_draws(model, start, draw, treatment, grid.values, count or MEMBERS, seed)
    if count is None and (draws.names or (reduced and noisy_states(model, grid.values))):
        count = MEMBERS
    if count is not None and count > 1 and not draws.names and not noise_of(model):
        message = (
            f"{name_of(model)} has no noise and nothing is drawn (--draw), so the members of a cell are all alike."
        )
        warnings.warn(message, StoichWarning, stacklevel=2)
    return Design(grid, count, draws)


def _thresholds(model: Model, below: Any) -> dict[int, np.float64]:
    if below is None:
        return {}
    states = states_of(model)
    if not isinstance(below, Mapping) or not below:
        raise InputError(f"below must map a state to its threshold, as in {{'{list(states)[-1]}': 1e-4}}.")
    if len(by_element(model, below)) > MAX_THRESHOLDS:
        raise InputError(f"below may watch {MAX_THRESHOLDS} elements. Name the ones that matter, as in B[green].")
    found = {}
    for name, value in by_element(model, below).items():
        places = list(states) if name in states else [*states, *numbers_of(model)]
        if name not in places:
            raise unknown("state or derived quantity", name, places)
        found[places.index(name)] = threshold = np.float64(finite(f"The threshold of {name}", value))
        if threshold <= 0 and name in states and not states[name].signed:
            raise InputError(
                f"A density never falls below {threshold:g}. Give {name} a positive threshold, such as 1e-6."
            )
    return found


def _job(
    model: Model, start: Any, design: Design, plan: Plan, t: np.ndarray, options: Options, step: Any, precision: str
) -> SeriesJob:
    rtol = default_rtol(precision, NOISY_RTOL if plan.noisy else single.RTOL)
    settings = resolve(options, model, rtol=rtol, max_steps=single.MAX_STEPS)
    if precision == "float32":
        check_tolerance("A run", precision, settings.rtol)
    given = by_element(model, {**design.grid.values, **design.draws.joint})
    zeros = has_zeros(model, [given.get(name, value) for name, value in zip(start_names(model), start)])
    zeros |= bool(by_element(model, design.draws.distributions).keys() & start_names(model))  # a draw can underflow
    if step is not None and finite("noise_step", step) <= 0:
        raise InputError(f"noise_step is a length of time and must be positive, but is {step}.")
    shortest = min(step or math.inf, settings.max_step or math.inf)
    if plan.noisy and (plan.t_end - plan.t_start) / shortest > MAX_NOISE_STEPS:
        raise InputError(f"A step of {shortest:g} would take more than {MAX_NOISE_STEPS:,} steps. Choose a longer one.")
    if not (plan.noisy or plan.thresholds):  # those look between the ends of a step by cubics, which need short steps
        settings = with_outputs(settings, model, len(t))
    settings = dataclasses.replace(settings, zeros=zeros).for_members(design.size)
    job = SeriesJob(model, start, settings, plan, t, step and float(step), precision)
    if not plan.thresholds:
        gaps = np.diff(np.unique(np.append(t, plan.t_start)))
        job.check_resolved("The time between outputs", gaps.min(initial=math.inf), "fewer times (--samples)")
    return job


def _summary(job: SeriesJob, design: Design, quantiles: Any, execution: Execution) -> Summary | None:
    if quantiles is not None and job.plan.thresholds:
        raise InputError("Choose one of quantiles (--quantiles) and below (--below).")
    if job.plan.thresholds:
        is_random = bool(job.plan.noisy or design.draws.names)
        return RiskSummary(design.each, is_random, float(job.plan.t_start), job.model.time_unit)
    if quantiles is None:
        return None
    if design.members is None:
        raise InputError("Quantiles are taken over the members of a cell. Draw some (--draw), or give the model noise.")
    levels = np.array([finite("Each quantile", level) for level in np.ravel(quantiles).tolist()])
    if not 1 <= len(levels) <= MAX_QUANTILES or levels.min() < 0 or levels.max() > 1:
        raise InputError(f"Give 1 to {MAX_QUANTILES} quantiles from 0 to 1, such as 0.05,0.5,0.95, not {quantiles!r}.")
    numeric = {name: each for name, each in job.quantities().items() if name not in job.model.categories}
    # An earlier release held fewer members at once. A store that it began is finished in the same way.
    begun = identity_of(execution.store) if execution.store is not None and execution.resume else None
    may_be_exact = begun is None or begun.attributes.get("quantiles") != "approximate"
    return QuantileSummary(levels, numeric, design.each, len(job.times), may_be_exact)


def _layout(job: SeriesJob, design: Design, summary: Summary | None) -> Layout:
    model, quantities = job.model, job.quantities()
    time = {"t": ("t", job.times, described("time", model.time_unit))}
    uncut: Mapping[str, tuple[str, ...]]
    if summary is None:
        grid, fields, uncut = design.every_member(), job.fields(), job.uncut()
        own = design.member_coordinates(model) | time
    else:
        grid, fields, uncut = design.grid, summary.fields(), summary.uncut()
        own = {"quantile": summary.levels} | time if isinstance(summary, QuantileSummary) else {}
    reserved = [MEMBER, "status", "quantile", *(summary.reserved if summary else ())]
    for name in {*quantities, *design.grid.values, *design.draws.names}.intersection(reserved) | (
        model.parameters.keys() & {MEMBER}
    ):
        raise InputError(f"An ensemble's result has its own use for the name {name}. Rename it in the model.")
    for name in quantities.keys() & {*design.grid.values, *design.draws.names}:
        raise InputError(f"{name} cannot differ between members, as a derived quantity has that name. Rename one.")
    varied = [*design.grid.values, *design.draws.names]
    own |= single.index_coordinates(model, [each.variable for each in fields.values()], varied)
    coordinates = design.grid.coordinates(model, taken=[*fields, *own]) | own
    frame = xr.Dataset(coords=coordinates, attrs=_attributes(job, design, summary) | {"fields": " ".join(fields)})
    return Layout(frame, grid, fields, uncut)


def _attributes(job: SeriesJob, design: Design, summary: Summary | None) -> dict[str, Any]:
    model, plan, settings = job.model, job.plan, job.settings
    attrs = provenance("ensemble", record_of(model), dict(zip(model.states, job.start)), settings)
    attrs |= {"solver": "auto" if settings.may_stiffen else settings.solver, "engine": settings.engine}
    attrs |= {"summary": "members" if summary is None else summary.name, "t_start": float(plan.t_start)}
    attrs |= {"varied": " ".join(design.grid.values), "layout": "axes" if design.grid.is_product else "points"}
    attrs |= {"drawn": " ".join(design.draws.names), "draw": json.dumps(design.draws.record())}
    attrs |= {"members": design.members or 1, "seed": int(plan.seed)}
    if job.precision != "float64":  # a store that was begun without this attribute is still the same job
        attrs["precision"] = job.precision
    if plan.noisy:
        attrs["noise_step"] = job.noise_step or "auto"
    if isinstance(summary, QuantileSummary):
        attrs["quantiles"] = "exact" if summary.is_exact else "approximate"
    if plan.thresholds:
        below = {[*model.states, *numbers_of(model)][i]: float(threshold) for i, threshold in plan.thresholds.items()}
        attrs |= {"below": json.dumps(below), "t_end": float(plan.t_end)}
    return attrs


def _check_size(job: SeriesJob, design: Design, summary: Summary | None, execution: Execution) -> None:
    """From counts alone, before anything of the job's size is made."""
    if design.size > MAX_RUNS:
        raise InputError(f"The ensemble has {design.size:,} members, past the limit of {MAX_RUNS:,}. Use fewer.")
    if isinstance(summary, QuantileSummary):
        _check_memory("Finding the quantiles of a cell", summary.working_bytes, _FEWER_TIMES + ".")
    most = MAX_MEMBER_LABELS // (1 + len(design.draws.names))
    if summary is None and design.each > most:
        raise InputError(
            f"With {len(design.draws.names)} drawn name(s), at most {most:,} members can be kept. "
            "Ask for fewer, or reduce them (--quantiles, --below)."
        )
    if execution.store is not None:
        return
    fields, uncut = (job.fields(), job.uncut()) if summary is None else (summary.fields(), summary.uncut())
    lengths = {"t": len(job.times), "quantile": len(summary.levels) if isinstance(summary, QuantileSummary) else 0}
    cells = design.size if summary is None else design.grid.size
    values = {name: cells * math.prod(lengths[axis] for axis in uncut.get(name, ())) for name in fields}
    mend = f"{_FEWER_TIMES} or members, reduce them (--quantiles, --below), or stream to --out run.zarr."
    sizes = (values[name] * each.variable.size * each.blank.itemsize for name, each in fields.items())
    _check_memory("The result", sum(sizes), mend)
    rows = max(values.values())
    if execution.target is not None and execution.target.suffix.lower() == ".csv" and rows > MAX_CSV_ROWS:
        raise InputError(f"The CSV file would have {rows:,} rows, past the limit of {MAX_CSV_ROWS:,}. {mend}")


def _check_memory(what: str, needed: int, mend: str) -> None:
    if needed > MAX_BYTES_IN_MEMORY:
        limit = f"past the limit of {MAX_BYTES_IN_MEMORY / 1e9:g} GB in memory"
        raise InputError(f"{what} would take {needed / 1e9:,.1f} GB, {limit}. {mend}")


def _as_one_run(result: xr.Dataset) -> xr.Dataset:
    """A single path, noisy or in float32, is an ordinary simulation, which either reaches its end or has no answer."""
    for word in LOSSES:
        if statuses_in(result)[word]:
            reached = result["t"].where(next(iter(result.values())).notnull()).max().fillna(result.attrs["t_start"])
            if "noise_step" not in result.attrs:
                raise NoAnswerError(f"After t = {float(reached):g} the run {_MEANINGS[word]}. Try it in float64.")
            raise NoAnswerError(
                f"After t = {float(reached):g} the noisy run {_MEANINGS[word]}. Try another seed, less noise or a "
                "shorter run, or count how often this happens with members (--members)."
            )
    of_ensembles = ("summary", "varied", "layout", "drawn", "draw", "members", "fields")
    one = result.drop_vars("status")
    one.attrs = {key: value for key, value in result.attrs.items() if key not in of_ensembles} | {"kind": "simulation"}
    return one


def _report_losses(result: xr.Dataset, design: Design, model: Model, init: Any) -> None:
    counts = statuses_in(result)
    if counts["infeasible"] == design.size:
        start_of(model, init)
        raise InputError("No member has parameters and a start that the model admits. Change what is varied or drawn.")
    if lost := [f"{counts[word]:,} {_MEANINGS[word]}" for word in LOSSES if counts[word]]:
        effect = {
            "members": "Each has its status, and no values from then on.",
            "quantiles": "The quantiles at each time are of the members still running.",
            "risk": "They do not count towards risk, but risk_high allows that all of them fell.",
        }[result.attrs["summary"]]
        warnings.warn(f"Of {design.size:,} members, {' and '.join(lost)}. {effect}", StoichWarning, stacklevel=2)
