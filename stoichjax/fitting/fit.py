"""Fit a model to a table of measurements."""

import datetime
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.errors import InputError, NoAnswerError, StoichWarning, unknown
from stoichjax.files import PathLike
from stoichjax.fitting.design.observations import collect
from stoichjax.fitting.design.spec import make_spec, read_spec
from stoichjax.fitting.design.variables import variables_of
from stoichjax.fitting.likelihood.error_models import TINY
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.result import Fit
from stoichjax.fitting.search.optimum import search
from stoichjax.models import registry
from stoichjax.models.base import Model
from stoichjax.models.inspect import check_model
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.text.model import counted_from
from stoichjax.runtime import float64
from stoichjax.solve.options import Options, with_engine
from stoichjax.tables.table import open_table

Names = str | Sequence[str]


@float64()
def fit(
    model: Model | None = None,
    data: PathLike | pd.DataFrame | None = None,
    *,
    time: str | Mapping[str, str] | None = None,
    observe: Mapping[str, str] | None = None,
    free: Names | None = None,
    group: Names | None = None,
    by: Mapping[str, Names] | None = None,
    columns: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    init: Mapping[str, float | str] | None = None,
    t_start: float | str | datetime.date | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    error: str | Mapping[str, str] | None = None,
    sigma: float | Mapping[str, float] | None = None,
    sd: str | Mapping[str, str] | None = None,
    share_sigma: Sequence[str] | None = None,
    factor: float | Mapping[str, float] | None = None,
    limit: float | Mapping[str, float] | None = None,
    upper_limit: float | Mapping[str, float] | None = None,
    long: tuple[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int | None = None,
    level: float | None = None,
    spec: PathLike | None = None,
    options: Options | None = None,
    engine: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, from all series at once.

    `time`, `error`, `sigma`, `sd`, `factor` and the limits take one value for all observed variables, or one for each.

    Args:
        model: Its parameters are the fixed values, and the first guesses of the free ones.
        data: A file that `read_table` reads, or a DataFrame.
        time: The column of times or dates.
        observe: The column for each state, derived quantity or sum: {"x": "algae", "y1+y2": "daphnia"}.
        free: What to estimate: parameters, starts (x0) and unit factors (x.factor).
        group: The column or columns that tell series apart.
        by: Names to estimate once for each value of a column: {"K": "light", "x0": "tank"}.
        columns: Names whose value in each series a column gives: {"P": "total_p"}. A parameter or an input may vary
            along a series, and is then linear between its rows, unless it is a stepped input.
        fixed: Parameters that are known for a treatment: {"P[DEF]": 0.155}.
        init: Starts, as numbers or formulas of parameters. For a free start a number is the first guess. One for a
            treatment, as in {"N2[Pc]": 0}, is fixed.
        t_start: The time or date of every series' start. By default each starts at its own first time.
        bounds: (low, high) for fitted names; None leaves an end open.
        error: "lognormal" (the default), "normal" (the default if signed), "poisson" or "negative-binomial".
        sigma: A known scatter. It is fitted if not given.
        sd: A column with the known standard deviation of each value. Errors are then normal unless set.
        share_sigma: Variables that have one sigma between them.
        factor: The measurement that stands for one unit of the model. The default is 1.
        limit: A detection limit. Values below it are censored: known only to lie below it.
        upper_limit: The greatest value that can be measured. Values from there on are censored too.
        long: For a long table, the column that names the variable and the column of values.
        where: Keep only rows with these labels, or in a range: {"temperature": [20, 24], "day": "3:40"}.
        reading: Options of `read_table`, such as {"decimal": ","}.
        starts: How many searches to run. The default is 64.
        seed: Of the starts. The default is 0.
        level: Of intervals and bands. The default is 0.95.
        spec: A TOML file with any of the above. Arguments take the place of its entries.
        engine: "auto", "kernel" or "vmap", in place of that of `options`.
        progress: Called with a few words as each stage begins.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    objective = objective_for({name: value for name, value in given.items() if name != "progress"})
    return solve(objective, progress or (lambda stage: None))


@float64()
def objective_for(given: Mapping[str, Any]) -> Objective:
    """Check and read everything that the arguments of `fit` name. Nothing is compiled yet."""
    entries = read_spec(given["spec"]) if "spec" in given else {}
    for name, value in given.items():
        merge = isinstance(value, Mapping) and isinstance(entries.get(name), Mapping) and name != "observe"
        entries[name] = {**entries[name], **value} if merge else value
    entries.pop("spec", None)
    model, data, changes, options = (entries.pop(name, None) for name in ("model", "data", "set", "options"))
    if model is None or data is None:
        raise InputError("A fit needs a model and data. Give both, or a TOML file that names them as spec (--spec).")
    model = registry.model(model) if isinstance(model, str) else model
    check_model(model)
    if by_treatment := {name: changes.pop(name) for name in list(changes or ()) if name.endswith("]")}:
        entries["fixed"] = {**entries.get("fixed", {}), **by_treatment}
    model = model.replace(**changes) if changes else model
    if isinstance(options, Mapping):
        for name in options.keys() - vars(Options()):
            raise unknown("solver option", name, vars(Options()))
        options = Options(**options)
    warn_if_noisy(model, "A fit")
    options = with_engine(options, entries.pop("engine", None))
    spec = make_spec(entries)
    variables = variables_of(model, spec)
    table = open_table(data, spec.column_names(), spec.reading)
    observations = collect(table, spec, variables, model)
    model = counted_from(model, observations.origin) if observations.origin else model
    return Objective(model, spec, variables, observations, options)


@float64()
def solve(objective: Objective, progress: Callable[[str], None]) -> Fit:
    """Search for the optimum, and raise its caveats as warnings."""
    optimum = search(objective, progress)
    data, variables = objective.data, objective.variables
    logged = (np.array(variables.errors) != "normal")[data.variable]
    impossible = logged & (objective.fitted(optimum.u, optimum.accuracy)[0] <= np.log(TINY))
    if (impossible := impossible & (data.value > 0) & (~data.censored | data.above)).any():
        k = impossible.argmax()
        raise NoAnswerError(
            f"At best the model has {variables.names[data.variable[k]]} at or below zero where row {data.row[k]} "
            f"measures {data.value[k]:g}. Give it a positive or free start, or set error (--error) to normal."
        )
    result = Fit(objective, optimum)
    for caveat in result.warnings:
        warnings.warn(caveat, StoichWarning, stacklevel=5)
    return result
