"""Fit a model to a table of measurements."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.display.progress import report, showing
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, unknown
from stoichjax.files import PathLike
from stoichjax.fitting.design.initial import picked
from stoichjax.fitting.design.layout import with_elements
from stoichjax.fitting.design.observations import collect
from stoichjax.fitting.design.spec import OPTIONS, make_spec, read_spec, renamed
from stoichjax.fitting.design.variables import variables_of
from stoichjax.fitting.likelihood import particles
from stoichjax.fitting.likelihood.error_models import TINY
from stoichjax.fitting.likelihood.filtered import Filtered
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.result import Fit, load_fit
from stoichjax.fitting.search.learning import learn
from stoichjax.fitting.search.optimizers import check_optimizer
from stoichjax.fitting.search.optimum import search
from stoichjax.models import registry
from stoichjax.models.base import Model, name_of
from stoichjax.models.inspect import check_model
from stoichjax.models.noise import noisy_states
from stoichjax.models.text.model import counted_from
from stoichjax.runtime import float64
from stoichjax.solve.options import Options, with_engine
from stoichjax.tables.table import open_table


@float64()
def fit(
    model: Model | Fit | None = None,
    data: PathLike | pd.DataFrame | None = None,
    *,
    spec: PathLike | None = None,
    optimizer: Any = None,
    options: Options | None = None,
    engine: str | None = None,
    progress: Callable[[str], None] | None = None,
    **design: Any,
) -> Fit:
    """Estimate parameters by maximum likelihood, from all series at once.

    `fit(model, "tanks.csv", time="day", observe={"x": "algae"}, free=["b", "x0"], group="tank", by={"K": "light"})`

    `time`, `error`, `sigma`, `sd`, `factor` and the limits take one value for all observed variables, or one for each.

    Args:
        model: Its parameters are the fixed values, and the first guesses of the free ones.
        data: A file that `read_table` reads, or a DataFrame.
        spec: A TOML file with the model, the data and any options from `observe` on. Arguments take their place.
        optimizer: One of Optax, such as `optax.lbfgs()`, to descend from each guess and to train a learned function.
        engine: "auto", "kernel" or "vmap", in place of that of `options`.
        progress: Called with a few words as each stage begins. By default a terminal or a notebook shows them.
    """
    if optimizer is not None:
        check_optimizer(optimizer)
    given = {"model": model, "data": data, "spec": spec, "options": options, "engine": engine}
    with showing(None if progress is None else False):
        return solve(objective_for(given | design), progress or report, optimizer)


def _declare_options(function: Any) -> None:
    """Show each option in the signature and the manual of `fit`."""
    *own, _ = (signature := inspect.signature(function)).parameters.values()
    added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in OPTIONS]
    function.__signature__ = signature.replace(parameters=[*own, *added])
    lines = (f"    {name}: {option.help}" for name, option in OPTIONS.items())
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), *lines])


_declare_options(fit)


@float64()
def objective_for(given: Mapping[str, Any]) -> Objective:
    """Check and read everything that the arguments of `fit` name. Nothing is compiled yet."""
    given = renamed(given)
    entries = renamed(read_spec(given["spec"])) if "spec" in given else {}
    for name, value in given.items():
        merge = isinstance(value, Mapping) and isinstance(entries.get(name), Mapping) and name != "observe"
        entries[name] = {**entries[name], **value} if merge else value
    entries.pop("spec", None)
    model, data, changes, options = (entries.pop(name, None) for name in ("model", "data", "set", "options"))
    if model is None or data is None:
        raise InputError("A fit needs a model and data. Give both, or a TOML file that names them as spec (--spec).")
    if isinstance(model, str):
        model = load_fit(model) if model.lower().endswith(".json") else registry.model(model)
    earlier, model = (model, model.as_guess()[0]) if isinstance(model, Fit) else (None, model)
    check_model(model)
    treated = [name for name in changes or () if picked(model, name)[1]]
    if by_treatment := {name: changes.pop(name) for name in treated}:
        entries["fixed"] = {**entries.get("fixed", {}), **by_treatment}
    model = model.replace(**changes) if changes else model
    if isinstance(options, Mapping):
        for name in options.keys() - vars(Options()):
            raise unknown("solver option", name, vars(Options()))
        options = Options(**options)
    options = with_engine(options, entries.pop("engine", None))
    spec = with_elements(make_spec(entries), model)
    if earlier:
        spec = dataclasses.replace(spec, init=earlier.as_guess()[1] | spec.init)
    if not spec.process_noise and noisy_states(model, [*spec.free, *spec.by]):
        message = (
            f"A fit uses the deterministic part of {name_of(model)}, unless it has process_noise (--process-noise)."
        )
        warnings.warn(message, StoichWarning, stacklevel=5)
    variables = variables_of(model, spec)
    table = open_table(data, spec.column_names(), spec.reading)
    observations = collect(table, spec, variables, model)
    is_repeated = len(set(zip(observations.variable, observations.time))) < len(observations.time)
    if spec.process_noise and is_repeated and not spec.group:
        message = (
            "Some times have several measurements, which are taken as samples of one tank and so share its noise. "
            "If they come from separate tanks, name the column that tells them apart as group (--group)."
        )
        warnings.warn(message, StoichWarning, stacklevel=5)
    model = counted_from(model, observations.origin) if observations.origin else model
    return (Filtered if spec.process_noise else Objective)(model, spec, variables, observations, options)


@float64()
def solve(objective: Objective, progress: Callable[[str], None], optimizer: Any = None) -> Fit:
    """Search for the optimum, and raise its caveats as warnings."""
    if objective.layout.linear.any():
        optimum, learned = learn(objective, progress, optimizer)
    else:
        optimum, learned = search(objective, progress, optimizer), {}
    data, variables = objective.data, objective.variables
    logged = (np.array(variables.errors) != "normal")[data.variable]
    impossible = logged & (objective.fitted(optimum.u, optimum.accuracy)[0] <= np.log(TINY))
    if (impossible := impossible & (data.value > 0) & (~data.censored | data.above)).any():
        k = impossible.argmax()
        raise NoAnswerError(
            f"At best the model has {variables.names[data.variable[k]]} at or below zero where row {data.row[k]} "
            f"measures {data.value[k]:g}. Give it a positive or free start, or set error (--error) to normal."
        )
    checked = None
    if isinstance(objective, Filtered):
        progress("Checking with particles")
        checked = particles.check(
            objective, optimum.u, optimum.accuracy, objective.penalty_at(optimum.u) - optimum.cost
        )
    result = Fit(objective, optimum, checked, learned)
    for caveat in result.warnings:
        warnings.warn(caveat, StoichWarning, stacklevel=5)
    return result
