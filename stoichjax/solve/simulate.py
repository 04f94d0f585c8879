"""One run without noise, as a labelled dataset. The public `simulate` adds noise and ensembles to it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax.codes import with_words
from stoichjax.errors import InputError, NoAnswerError, finite, flat_numbers, whole
from stoichjax.kernel.compiled import Series
from stoichjax.models.base import Model, states_of
from stoichjax.models.inspect import declared, start_of
from stoichjax.models.registry import record_of
from stoichjax.models.schedule import check_span
from stoichjax.results import described, flags, provenance
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import has_zeros
from stoichjax.solve.engines import Engine, for_one
from stoichjax.solve.members import recorder
from stoichjax.solve.options import Options, Settings, resolve, with_engine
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
    own = start, (np.float64(t_start), distinct[-1]), Series(distinct)
    found, last = for_one(_recorded, model, settings, *own)
    if last.phase != ARRIVED and settings.may_stiffen and not last.sliding:
        settings = settings.handed_over()
        found, last = for_one(_recorded, model, settings, *own)
    if last.phase != ARRIVED or not all(np.isfinite(found[name]).all() for name in model.states):
        raise _gave_up(last, distinct[-1])
    variables = {
        name: ("t", found[name][position].astype(np.int8 if name in model.categories else float), attrs)
        for name, attrs in attributes_of(model).items()
    }
    attributes = provenance("simulation", record_of(model), dict(zip(model.states, start)), settings)
    attributes |= {"engine": Engine().name(settings), "t_start": t_start}
    return with_words(xr.Dataset(variables, {"t": ("t", t, described("time", model.time_unit))}, attributes))


def _recorded(model: Model, settings: Settings, start: Any, span: Any, times: Any) -> Any:
    """What the `recorder` gives at each time, and the integrator at its end."""
    return time_series(model, start, span, times, settings, recorder(model, start, span[0]))


def attributes_of(model: Model) -> dict[str, dict[str, Any]]:
    """For each state, derived quantity and invariant."""
    found: dict[str, Any] = {name: described(state.meaning, state.units) for name, state in states_of(model).items()}
    derived, invariants, _ = declared(model)
    for name in (*derived, *invariants):
        is_code = name in model.categories
        found[name] = flags(model.categories[name]) if is_code else described("", model.derived_units.get(name, ""))
    return found


def _gave_up(last: Integrator, t_end: float) -> NoAnswerError:
    if last.sliding:
        return NoAnswerError(
            f"At t = {last.t:g} the solution slides along a switch: the rates on both sides of a step or an if "
            "lead onto it. Smooth the switch, for example with a steep Hill function."
        )
    return NoAnswerError(
        f"The solver gave up after t = {last.t:g}, short of {t_end:g}, in {int(last.steps):,} steps. If the solution "
        "does not blow up or leave the model's domain there, raise max_steps (--max-steps), loosen rtol (--rtol) or "
        "choose another solver (--solver)."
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
