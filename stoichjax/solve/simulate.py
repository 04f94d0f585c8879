"""One run without noise, as a labelled dataset. The public `simulate` adds noise and ensembles to it."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.codes import with_words
from stoichjax.errors import InputError, NoAnswerError, finite, flat_numbers, whole
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model, state_variables, states_of
from stoichjax.models.declarations import declared_parameters
from stoichjax.models.indices import Variable
from stoichjax.models.inspect import declared, row_of, start_of
from stoichjax.models.methods import split
from stoichjax.models.registry import record_of
from stoichjax.models.schedule import check_span
from stoichjax.models.transport import column, has_transport
from stoichjax.results import described, flags, provenance
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import has_zeros
from stoichjax.solve.engines import Engine, for_one
from stoichjax.solve.held import check_run
from stoichjax.solve.members import recorder
from stoichjax.solve.options import Options, Settings, resolve, with_engine
from stoichjax.solve.resolution import check_series
from stoichjax.solve.stepper.loop import ARRIVED, Integrator
from stoichjax.solve.trajectory import time_series, with_outputs

MAX_TIMES = 10_000_000
RTOL, MAX_STEPS = 1e-11, 2_000_000


@float64()
def simulate(
    model: Model,
    t_end: float | None = None,
    *,
    t_start: float = 0.0,
    init: Mapping[str, float] | None = None,
    times: ArrayLike | None = None,
    samples: int = 2001,
    options: Options | None = None,
    engine: str | None = None,
) -> xr.Dataset:
    """Each state, derived quantity and invariant along `t`. The arguments are those of `stoichjax.simulate`."""
    start, t_start = start_of(model, init), finite("t_start", t_start)
    t = output_times(t_start, t_end, times, samples)
    check_span(model, t_start, float(t.max()))
    settings = resolve(with_engine(options, engine), model, rtol=RTOL, max_steps=MAX_STEPS)
    distinct, position = np.unique(t, return_inverse=True)
    settings = with_outputs(dataclasses.replace(settings, zeros=has_zeros(model, start)), model, len(distinct))
    own = split(model, np.array(start)), (np.float64(t_start), distinct[-1]), Series(distinct)
    found, last = for_one(_recorded, model, settings, *own)
    if last.phase != ARRIVED and settings.may_stiffen and not last.sliding:
        settings = settings.handed_over()
        found, last = for_one(_recorded, model, settings, *own)
    if last.phase != ARRIVED or not all(np.isfinite(found[name]).all() for name, _ in state_variables(model)):
        raise _gave_up(model, last, distinct[-1])
    check_run(model, distinct, found)
    variables = {
        each.name: (("t", *each.dims), found[each.name][position].astype(type_of(model, each)), attrs)
        for each, attrs in attributes_of(model).items()
    }
    attributes = provenance("simulation", record_of(model), dict(zip(model.states, start)), settings)
    attributes |= {"engine": Engine().name(settings), "t_start": t_start}
    attributes |= check_series(model, settings, row_of(model, start)[None], t_start, distinct[-1])
    coordinates = {"t": ("t", t, described("time", model.time_unit))} | index_coordinates(model, attributes_of(model))
    return with_words(xr.Dataset(variables, coordinates, attributes))


def _recorded(model: Model, settings: Settings, start: Any, span: Any, times: Any) -> Any:
    """What the `recorder` gives at each time, and the integrator at its end."""
    return time_series(model, start, span, times, settings, recorder(model, start, span[0]))


def attributes_of(model: Model) -> dict[Variable, dict[str, Any]]:
    """For each state, derived quantity and invariant."""
    states = states_of(model)
    about = {each: states[each.elements[0]] for each in state_variables(model)}
    found: dict[Variable, Any] = {each: described(state.meaning, state.units) for each, state in about.items()}
    for each in (each for group in declared(model) for each in group):
        words = model.categories.get(each.name)
        meaning, units = (table.get(each.name, "") for table in (model.derived_meanings, model.derived_units))
        found[each] = described(meaning, units) if words is None else flags(words)
    return found


def type_of(model: Model, quantity: Variable) -> Any:
    return np.int8 if quantity.name in model.categories else float


def index_coordinates(model: Model, variables: Iterable[Variable], varied: Collection[str] = ()) -> dict[str, Any]:
    """The coordinates of the indices that `variables` have. A depth that is `varied` gives the cells' numbers."""
    found = {}
    for index in dict.fromkeys(index for each in variables for index in each.indices):
        values: Any = np.arange(1, index.size + 1) if index.is_counted else np.array(index.labels, object)
        attrs = {"index": "depth" if index.depth is not None else "count" if index.is_counted else "labels"}
        if index.depth is not None and index.depth not in varied:
            about = declared_parameters(model).get(Variable(str(index.depth)))
            values, attrs = column(model).depths, attrs | described("depth", about.units if about else "")
        found[index.name] = index.name, values, attrs
    return found


def _gave_up(model: Model, last: Integrator, t_end: float) -> NoAnswerError:
    if last.sliding:
        return NoAnswerError(
            f"At t = {last.t:g} the solution slides along a switch: the rates on both sides of a step or an if "
            "lead onto it. Smooth the switch, for example with a steep Hill function."
        )
    return NoAnswerError(
        f"The solver gave up after t = {last.t:g}, short of {t_end:g}, in {int(last.steps):,} steps. If the solution "
        "does not blow up or leave the model's domain there, raise max_steps (--max-steps), loosen rtol (--rtol) or "
        "choose another solver (--solver)."
        + " A diffusion that is negative counts as outside the domain."
        * has_transport(model)
    )


def output_times(t_start: float, t_end: Any, times: Any, samples: Any) -> np.ndarray:
    too_early = f"before the start, {t_start:g}" if t_start else "negative"
    mend = "To start earlier, give t_start (--t-start)."
    if t_end is not None and finite("t_end", t_end) < t_start:
        raise InputError(f"t_end must not be {too_early}, but is {t_end}. {mend}")
    if times is None:
        if t_end is None:
            raise InputError("Say how long to run: give t_end (--t-end) or times (--times).")
        count = whole("samples", samples, 2, MAX_TIMES) if float(t_end) > t_start else 1
        return np.linspace(t_start, float(t_end), count)
    t = flat_numbers("times", times, MAX_TIMES)
    if not np.isfinite(t).all() or t.min() < t_start:
        raise InputError(f"times must be finite and not {too_early}. {mend}")
    if t_end is not None and t.max() > float(t_end):
        raise InputError(f"times reach {t.max():g}, past t_end = {t_end}. Raise t_end or leave it out.")
    return t
