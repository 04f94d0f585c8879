"""Cycles, sensitivities and bifurcations with intervals, from the same analysis of many drawn members."""

import dataclasses
import functools
import inspect
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.analysis import sensitivity as sensitivities
from stoichjax.analysis.bifurcations import bifurcate as diagrams
from stoichjax.analysis.bifurcations.diagram import Bifurcation, Diagram
from stoichjax.analysis.cycles import cycle as cycles
from stoichjax.display.progress import progress_bar
from stoichjax.ensemble.probabilities import MAX_MEMBERS, MEMBERS, quantiles_of
from stoichjax.ensemble.series.draws import make_draws
from stoichjax.ensemble.sweep import sweep
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, finite, whole
from stoichjax.models.base import Model
from stoichjax.models.fitted import takes_fit
from stoichjax.models.indices import suffixed
from stoichjax.models.inspect import by_element, start_names, start_of
from stoichjax.models.learned import weights_of

Drawn = Mapping[str, np.ndarray]
Spread = dict[str, tuple[float, Any]]  # for each quantity, its value and that of each member, which may be NaN

_OF_EQUILIBRIA = ("hopf", "fold", "transcritical", "pitchfork", "border")
_ARGUMENTS = {"draw": None, "treatment": None, "members": None, "seed": 0, "level": 0.95}
_MANUAL = f"""
With `draw`, as in `simulate`, the analysis is repeated for `members` draws ({MEMBERS} unless given). The result's
`intervals` then has each quantity's `value`, the `low` and `high` between which the share `level` of the members lie,
and the `share` of the members that have the quantity at all.
"""


def _with_intervals(analysis: Callable[..., Any], spread: Callable[..., Spread]) -> Callable[..., Any]:
    signature = inspect.signature(analysis)

    @functools.wraps(analysis)
    def drawing(*arguments: Any, **options: Any) -> Any:
        draw, treatment, members, seed, level = (options.pop(name, usual) for name, usual in _ARGUMENTS.items())
        if draw is None and treatment is None and members is None:
            return analysis(*arguments, **options)
        if not 0 < finite("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, but is {level}.")
        members = whole("members", MEMBERS if members is None else members, 2, MAX_MEMBERS)
        given = signature.bind(*arguments, **options).arguments
        model, seed = given.pop("model"), whole("seed", seed, 0, 2**32 - 1)
        start = start_of(model, given.get("init"), check_domain=False)
        draws = make_draws(model, start, draw, treatment, given.get("vary", ()), members, seed)
        if not draws.names:
            raise InputError("Nothing is drawn, so the members would all be alike. Give a fit as draw (--draw).")
        try:
            result = analysis(model, **given)
        except NoAnswerError as error:
            advice = "That is at the estimates. A sweep with the same draw gives the probability of each outcome."
            raise NoAnswerError(f"{error} {advice}") from None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StoichWarning)  # the analysis itself has given its caveats
            found = spread(result, model, draws.at(np.arange(members)), given)
        return dataclasses.replace(result, intervals=_table(found, members, level))

    added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=v) for name, v in _ARGUMENTS.items()]
    drawing.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    drawing.__doc__ = (analysis.__doc__ or "").rstrip() + "\n" + textwrap.indent(_MANUAL, "    ")
    return takes_fit(drawing)


def _table(found: Spread, members: int, level: float) -> pd.DataFrame:
    values = np.array([each for _, each in found.values()], float).reshape(len(found), members)
    low, high = quantiles_of(values, [(1 - level) / 2, (1 + level) / 2]).T
    columns = {"quantity": list(found), "value": [value for value, _ in found.values()], "low": low, "high": high}
    table = pd.DataFrame(columns | {"share": np.isfinite(values).mean(axis=1)})
    if (table["share"] < (1 + level) / 2).any():
        rarest = table.loc[table["share"].idxmin()]
        warnings.warn(
            f"Only {rarest['share']:.0%} of the members have the {rarest['quantity']}. An interval is that of the "
            "members that have its quantity, whose share stands beside it.",
            StoichWarning,
            stacklevel=4,
        )
    return table


def _one_by_one(analysis: Callable[..., Any], model: Model, drawn: Drawn, given: Mapping[str, Any]) -> Iterator[Any]:
    """The result for each member, or None where there is none."""
    rows, starts = pd.DataFrame(by_element(model, drawn)).to_dict("records"), start_names(model)
    quiet = {key: value for key, value in given.items() if key not in ("progress", "central", "init")}
    with progress_bar(given.get("progress"), "Drawing", len(rows)) as advance:
        for row in rows:
            init = dict(given.get("init") or {}) | {name: row.pop(name) for name in starts if name in row}
            try:
                yield analysis(model.replace(**row), init=init, **quiet)
            except (InputError, NoAnswerError):
                yield None
            advance(1)


def _spread(
    analysis: Callable[..., Any], numbers: Callable[[Any], dict[str, Any]], result: Any, *members: Any, **more: Any
) -> Spread:
    """`numbers` names a result's quantities as a sweep does. One sweep finds them all, if the attractor is stable."""
    model, drawn, given = members
    own = {name: value for name, value in numbers(result).items() if np.isfinite(value)}
    if not given.get("unstable"):
        grid = sweep(model, points=pd.DataFrame(drawn), init=given.get("init"), options=given.get("options"), **more)
        if all(name in grid for name in own):
            kept = grid["outcome"].isin(["cycle"] if "period" in own else ["cycle", "equilibrium"]).values
            return {name: (value, np.where(kept, grid[name].values, np.nan)) for name, value in own.items()}
    others = [numbers(each) if each else {} for each in _one_by_one(analysis, *members)]
    return {name: (value, [each.get(name, np.nan) for each in others]) for name, value in own.items()}


def _of_cycle(cycle: cycles.Cycle) -> dict[str, float]:
    kinds = {"min": cycle.min, "max": cycle.max, "mean": cycle.mean, "rate": cycle.rate}
    named = ((state, kind) for state in cycle.mean for kind in kinds if state in kinds[kind])
    return {"period": cycle.period} | {suffixed(state, kind): kinds[kind][state] for state, kind in named}


@functools.wraps(sensitivities.sensitivity)
def _without_weights(model: Model, *arguments: Any, **options: Any) -> sensitivities.Sensitivity:
    # The index of one weight of a learned function means nothing.
    found, weights = sensitivities.sensitivity(model, *arguments, **options), weights_of(model)
    if not weights:
        return found
    kept = [name for name in found.indices if name not in weights]
    fields = {key: getattr(found, key) for key in ("indices", "derivatives", "central")}
    shown: Any = {key: values and {name: values[name] for name in kept} for key, values in fields.items()}
    return dataclasses.replace(found, dataset=found.dataset.sel(parameter=kept), **shown)


def _sensitivity_spread(result: sensitivities.Sensitivity, model: Model, *members: Any) -> Spread:
    quantity = suffixed(result.quantity, "mean") if result.quantity in model.states else result.quantity

    def numbers(each: sensitivities.Sensitivity) -> dict[str, float]:
        return {quantity: each.value} | {f"sensitivity_{name}": index for name, index in each.indices.items()}

    return _spread(sensitivities.sensitivity, numbers, result, model, *members, sensitivity=result.quantity)


def _diagram_spread(diagram: Diagram, model: Model, drawn: Drawn, given: Mapping[str, Any]) -> Spread:
    """Cycles take most of the time, and are followed again only if a bifurcation of the diagram is theirs."""
    if not diagram.points:
        return {}
    if all(point.kind in _OF_EQUILIBRIA and (point.period is None or point.kind == "hopf") for point in diagram.points):
        given = {**given, "cycles": False}
    others = [_matched(diagram, each) for each in _one_by_one(diagrams.bifurcate, model, drawn, given)]
    kinds = [point.kind for point in diagram.points]
    names = [f"{kind} {kinds[: k + 1].count(kind)}" if kinds.count(kind) > 1 else kind for k, kind in enumerate(kinds)]
    return {name: (point.value, values) for name, point, values in zip(names, diagram.points, np.transpose(others))}


def _matched(diagram: Diagram, other: Diagram | None) -> np.ndarray:
    """For each point, the value of its counterpart: of the same kind, with the same species, and in the same order."""
    from scipy.optimize import linear_sum_assignment

    def key(point: Bifurcation) -> Any:
        return point.kind, [value == 0 for value in point.state.values()]

    found, theirs = np.full(len(diagram.points), np.nan), other.points if other else []
    for wanted in map(key, diagram.points):
        places = np.flatnonzero([key(point) == wanted for point in diagram.points])
        values = np.array([point.value for point in theirs if key(point) == wanted])
        # The least sum of squares keeps the order, and leaves out the farthest if the numbers differ.
        rows, columns = linear_sum_assignment(np.subtract.outer([diagram.points[k].value for k in places], values) ** 2)
        found[places[rows]] = values[columns]
    return found


limit_cycle = _with_intervals(cycles.limit_cycle, functools.partial(_spread, cycles.limit_cycle, _of_cycle))
sensitivity = _with_intervals(_without_weights, _sensitivity_spread)
bifurcate = _with_intervals(diagrams.bifurcate, _diagram_spread)
