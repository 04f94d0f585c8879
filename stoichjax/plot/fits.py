"""Fits over their data, alone or as rivals; and profiles, posteriors and learned functions."""

import json
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import stats

from stoichjax.errors import InputError, StoichWarning, unknown
from stoichjax.files import PathLike
from stoichjax.fitting.compare import matching_variables, rivals_of
from stoichjax.fitting.design.observations import natural
from stoichjax.fitting.design.variables import units_of
from stoichjax.fitting.result import Fit
from stoichjax.models.base import Model
from stoichjax.models.distributions import parse_distribution
from stoichjax.plot import colours, typeset
from stoichjax.plot.axes import legend, set_axis, set_title
from stoichjax.plot.page import FULL_WIDTH, Page, house_style
from stoichjax.plot.sizes import Size
from stoichjax.plot.wording import Wording

_MOST_COLUMNS = 8
_MOST_PANELS, _ACROSS = 24, 4  # of profiles or posteriors, and how many stand in a row
_CENSORED = {"v": "below the limit", "^": "above the limit"}
_DOT = 2.8  # points


@house_style
def fit(
    result: Fit,
    path: PathLike | None = None,
    *,
    series: Sequence[str] | None = None,
    log: bool | None = None,
    axes: Any = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """A row for each observed variable, above its residuals, and a column for each treatment.

    The dark band bounds the curve, and the light band the measurements. `series` picks some by name. Axes are
    logarithmic for lognormal errors, unless `log` says otherwise. `axes` holds your own, row by row, with or without
    the rows of residuals. With process noise the curve is the smoothed state, and each measurement has its one-step
    forecast, with a bar in place of the light band.
    """
    _require_fit(result, "fit")
    page, treatments = Page(path, size, dpi, axes), _treatments(result, series)
    curves, points, chosen = result.predict(), result.residuals, sum(treatments.values(), [])
    wording, (uppers, lowers) = Wording.of_model(result.given_model), _grid(page, len(result.observed), len(treatments))
    for (variable, (_, error)), above, below in zip(result.observed.items(), uppers, lowers):
        own_curves, own_points = (table[table["variable"] == variable] for table in (curves, points))
        for names, ax, under in zip(treatments.values(), above, below):
            _panel(ax, under, names, own_curves, own_points, colours.of_state(variable, wording.states))
        values = own_points["value"][own_points["series"].isin(chosen)]
        _value_axes(above, _label(result, wording, variable), values, error == "lognormal" if log is None else log)
        if below[0] is not None:
            set_axis(below[0], "y", "Residual")
    for (title, names), top, last, bottom in zip(treatments.items(), uppers[0], uppers[-1], lowers[-1]):
        set_title(top, typeset.literal(title))
        if 1 < len(names) <= len(colours.OTHERS):
            dots = {typeset.literal(name): _dot(colour) for name, colour in zip(names, colours.OTHERS)}
            legend(top, dots, fontsize="small", ncols=2, handletextpad=0, columnspacing=0.5)
        set_axis(bottom or last, "x", _time_label(result, wording))
    if page.is_own:
        keys = _keys(result, points)
        columns = len(keys) if (page.sizing.width or FULL_WIDTH) > 6 else 2
        legend(uppers[0][0].figure, keys, loc="outside lower center", ncols=columns)
        uppers[0][0].figure.align_ylabels()
    return page.finish(uppers[0][0])


@house_style
def comparison(
    fits: Any,
    path: PathLike | None = None,
    *,
    series: Sequence[str] | None = None,
    log: bool | None = None,
    axes: Any = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """Rival fits over their data, best first: a list of fits or of their files, or a dict that names them.

    A fit with process noise is drawn by its one-step forecasts, as its smoothed states follow the data under any model.
    """
    rivals = dict(sorted(rivals_of([fits]).items(), key=lambda item: item[1].aic)[: len(colours.OTHERS)])
    page, best = Page(path, size, dpi, axes), next(iter(rivals.values()))
    finest = max(rivals.values(), key=lambda each: len(set(each.treatments.values())))
    treatments, wording = _treatments(finest, series), Wording.of_model(finest.given_model)
    names = [f"{variable} {title}".strip() for variable in finest.observed for title in treatments]
    width, height = max(FULL_WIDTH, 1.6 * len(treatments)), 0.8 + 1.8 * len(finest.observed)
    panels = page.panels(names, width, height, len(treatments), sharex=True, sharey="row")
    rows = np.array(panels, object).reshape(len(finest.observed), -1)
    keys: dict[str, Any] = {"data": _dot("0.55")}
    for (name, rival), colour in zip(rivals.items(), colours.OTHERS):
        curves = rival.residuals if rival.process_noise else rival.predict()
        ours, theirs = finest.residuals, rival.residuals
        curves = curves.assign(time=np.polyval(np.polyfit(_span(theirs), _span(ours), 1), curves["time"]))
        for twin, row in zip(matching_variables(finest, rival).values(), rows):
            for own, ax in zip(treatments.values(), row):
                held = _holding(theirs, Counter(ours["value"][ours["series"].isin(own)]))
                chosen = curves[(curves["variable"] == twin) & curves["series"].isin(held)]
                for _, curve in chosen.groupby("series"):
                    style: dict[str, Any] = {"ls": "--", "lw": 0.7} if rival.process_noise else {"lw": 1.1}
                    ax.plot(curve["time"], curve["fitted"], color=colour, zorder=3 + (rival is best), **style)
        words = (
            f"{typeset.literal(name)}{', one-step forecasts' * rival.process_noise} (ΔAIC {rival.aic - best.aic:.1f})"
        )
        keys[words] = Line2D([], [], color=colour, linestyle="--" if rival.process_noise else "-")
    for (variable, (_, error)), row in zip(finest.observed.items(), rows):
        points = finest.residuals[finest.residuals["variable"] == variable]
        for own, ax in zip(treatments.values(), row):
            _points(ax, points[points["series"].isin(own)], "value", "0.55")
        _value_axes(
            row, _label(finest, wording, variable), points["value"], error == "lognormal" if log is None else log
        )
    for title, top, bottom in zip(treatments, rows[0], rows[-1]):
        set_title(top, typeset.literal(title))
        set_axis(bottom, "x", _time_label(finest, wording))
    if page.is_own:
        legend(panels[0].figure, keys, 60, loc="outside lower center", ncols=min(len(keys), 3))
    else:
        legend(panels[0], keys, fontsize="small")
    return page.finish(panels[0])


@house_style
def profiles(
    result: Fit,
    path: PathLike | None = None,
    *,
    names: str | Sequence[str] | None = None,
    axes: Any = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The profile likelihood of each estimate, or of `names`. Its interval is where it stays above the dotted line."""
    _require_fit(result, "profiles")
    page, names = Page(path, size, dpi, axes), _few(names, list(result.estimates))
    panels, cut = _small_panels(page, names), stats.chi2.ppf(result.level, 1) / 2
    for k, ((name, profile), ax) in enumerate(zip(result.profile(names).items(), panels)):
        ax.plot(profile.values, profile.log_likelihood - result.log_likelihood, color=colours.INK)
        ax.axhline(-cut, color="0.4", linestyle=":", linewidth=0.8)
        ax.axvspan(*np.clip(profile.interval, *_ends(profile.values)), color=colours.OTHERS[0], alpha=0.2, linewidth=0)
        ax.set_ylim(-1.6 * cut, 0.2 * cut)
        low, high = _ends(profile.values)
        set_axis(ax, "x", _estimate_label(name, result.given_model), 0 < 10 * low < high)
        set_axis(ax, "y", "" if k % _ACROSS else "Δ log-likelihood")
    return page.finish(panels[0])


@house_style
def posterior(
    sample: xr.Dataset,
    path: PathLike | None = None,
    *,
    names: str | Sequence[str] | None = None,
    axes: Any = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """The posterior of each fitted name, or of `names`: all draws, each chain in outline, and the prior."""
    if not isinstance(sample, xr.Dataset) or sample.attrs.get("kind") != "posterior":
        raise InputError("plot.posterior draws the result of fit.sample, or of --posterior.")
    page, names = Page(path, size, dpi, axes), _few(names, [str(name) for name in sample["name"].values])
    panels, units = _small_panels(page, names), json.loads(sample.attrs.get("units", "{}"))
    for k, (name, ax) in enumerate(zip(names, panels)):
        chains = sample["value"].sel(name=name).transpose("chain", "draw").values
        edges = np.histogram_bin_edges(chains, 30, tuple(np.quantile(chains, [0.001, 0.999]))).tolist()
        ax.hist(chains.ravel(), edges, density=True, color=colours.OTHERS[0], alpha=0.45)
        for chain in chains:
            ax.hist(chain, edges, density=True, histtype="step", color=colours.OTHERS[0], linewidth=0.4)
        prior = parse_distribution(name, str(sample["prior"].sel(name=name).item()), "prior").in_scipy()
        ax.plot(edges, prior.pdf(edges), "--", color=colours.INK, linewidth=0.8, scaley=False)
        set_axis(ax, "x", Wording().with_units(typeset.symbol(name), units.get(name, "")))
        ax.set(yticks=[], ylabel="" if k % _ACROSS else "Density")
    if page.is_own:
        keys = {"posterior": Patch(color=colours.OTHERS[0], alpha=0.45, linewidth=0)}
        lines = {"each chain": {"color": colours.OTHERS[0], "lw": 0.4}, "prior": {"color": colours.INK, "ls": "--"}}
        entries = keys | {word: Line2D([], [], **style) for word, style in lines.items()}  # type: ignore[arg-type]
        legend(panels[0].figure, entries, loc="outside lower center", ncols=3)
    return page.finish(panels[0])


@house_style
def learned(
    result: Fit,
    path: PathLike | None = None,
    *,
    name: str | None = None,
    axes: Any = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """Each learned function, or one by `name`, with its band: along each argument, with the others at their medians."""
    _require_fit(result, "learned")
    if not result.learned:
        raise InputError("This fit has no learned function. Declare one in the model's table [learn].")
    page, curves = (
        Page(path, size, dpi, axes),
        {each: result.curve(each) for each in ([name] if name else result.learned)},
    )
    pairs = [(each, argument) for each in curves for argument in result.learned[each]["visited"]]
    titles, columns = [f"{each} along {argument}" for each, argument in pairs], min(len(pairs), 3)
    panels = page.panels(titles, min(FULL_WIDTH, 0.9 + 2.6 * columns), 2.6 * -(-len(pairs) // columns), columns)
    for (each, argument), ax in zip(pairs, panels):
        own = curves[each][curves[each]["along"] == argument]
        ax.fill_between(own[argument], own["low"], own["high"], color=colours.OTHERS[0], alpha=0.3, linewidth=0)
        ax.plot(own[argument], own["fitted"], color=colours.OTHERS[0])
        low, high = _ends(own[argument])
        set_axis(ax, "x", _estimate_label(argument, result.given_model), 0 < 10 * low < high)
        set_axis(ax, "y", _estimate_label(each, result.given_model))
    return page.finish(panels[0])


def _require_fit(result: Any, plot: str) -> None:
    if not isinstance(result, Fit):
        raise InputError(f"plot.{plot} draws the result of stoichjax.fit, not {type(result).__name__}.")


def _few(names: str | Sequence[str] | None, known: list[str]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(names or known)
    if names is not None and len(chosen) > _MOST_PANELS:
        raise InputError(f"One picture has room for {_MOST_PANELS} names, but {len(chosen)} are asked for.")
    if len(chosen) > _MOST_PANELS:
        message = f"Only the first {_MOST_PANELS} of {len(chosen)} names are drawn. Choose others with names."
        warnings.warn(message, StoichWarning, stacklevel=4)
    for name in set(chosen).difference(known):
        raise unknown("fitted name", name, known)
    return chosen[:_MOST_PANELS]


def _small_panels(page: Page, names: list[str]) -> list[Axes]:
    columns = min(len(names), _ACROSS)
    return page.panels(names, min(FULL_WIDTH, 0.6 + 2.2 * columns), 0.3 + 1.7 * -(-len(names) // columns), columns)


def _ends(values: Any) -> tuple[float, float]:
    return float(np.min(values)), float(np.max(values))


def _holding(points: pd.DataFrame, values: Counter[float]) -> list[Any]:
    """The series that have these values, or some of them and no others. Rivals may name and group them differently."""
    own = {name: Counter(each) for name, each in points.groupby("series")["value"]}
    return [name for name, each in own.items() if each <= values or values <= each]


def _span(points: pd.DataFrame) -> tuple[float, float]:
    """Two times that fix a fit's clock."""
    first, last = _ends(points["time"])
    return first, last if last > first else first + 1


def _estimate_label(name: str, model: Model) -> str:
    return Wording.of_model(model).with_units(typeset.symbol(name), units_of(model, name))


def _label(result: Fit, wording: Wording, variable: str) -> str:
    """The axis is in the units of the table, which are the model's unless a factor stands between them."""
    column, error = result.observed[variable]
    units = "count" if error in ("poisson", "negative-binomial") else result.units[variable]
    return wording.label(variable, "" if wording.states.get(variable) and units else column, units)


def _time_label(result: Fit, wording: Wording) -> str:
    unit = result.given_model.time_unit
    if unit and not result.origin:
        return wording.with_units("Time", unit)
    return typeset.capital(typeset.literal(result.clock))


def _value_axes(row: Any, label: str, values: pd.Series, log: bool) -> None:
    logged = bool(log and (values > 0).any())
    for ax in row[::-1]:
        set_axis(ax, "y", label if ax is row[0] else "", logged)
        if logged:  # a model's trough can lie many decades below any measurement
            low, high = ax.get_ylim()
            ax.set_ylim(max(low, values[values > 0].min() / 10), min(high, values.max() * 10))


def _treatments(result: Fit, series: Sequence[str] | None) -> dict[str, list[str]]:
    """The series of each column of panels, by its title."""
    chosen = [str(name) for name in ([series] if isinstance(series, str) else series or result.series)]
    for name in set(chosen).difference(result.series):
        raise unknown("series", name, result.series)
    columns: dict[str, list[str]] = {}
    for name in sorted(chosen, key=lambda name: natural(result.treatments[name])):
        columns.setdefault(result.treatments[name], []).append(name)
    return columns if len(columns) <= _MOST_COLUMNS else {"": chosen}


def _grid(page: Page, variables: int, columns: int) -> tuple[Any, Any]:
    """The axes of the data and those of the residuals, which are None if the caller gave none."""
    if page.given is None:
        figure = page.figure(page.sizing.width or max(FULL_WIDTH, 1.6 * columns), 0.7 + 2.1 * variables)
        shared: dict[str, Any] = {"sharex": True, "sharey": "row", "squeeze": False}
        grid = figure.subplots(2 * variables, columns, height_ratios=[3, 1] * variables, **shared)
    elif len(page.given) in (variables * columns, 2 * variables * columns):
        grid = np.array(page.given, object).reshape(-1, columns)
    else:
        raise InputError(
            f"axes must hold {variables} rows of {columns}, or {2 * variables} rows with the residuals, "
            f"but holds {len(page.given)} in all."
        )
    return (grid[::2], grid[1::2]) if len(grid) > variables else (grid, np.full(grid.shape, None))


def _marked(points: pd.DataFrame) -> dict[str, pd.Series]:
    """Which measurements get each marker."""
    censored, above = points["censored"], points["above"]
    return {"o": ~censored, "v": censored & ~above, "^": censored & above}


def _dot(colour: str, marker: str = "o", fill: Any = "full") -> Line2D:
    return Line2D([], [], color=colour, marker=marker, fillstyle=fill, markersize=_DOT, linestyle="")


def _keys(result: Fit, points: pd.DataFrame) -> dict[str, Any]:
    level = f"{100 * result.level:g}%"
    keys: dict[str, Any] = {
        "data": _dot("0.3"),
        **{text: _dot("0.3", marker, "none") for marker, text in _CENSORED.items() if _marked(points)[marker].any()},
        "smoothed" if result.process_noise else "fit": Line2D([], [], color="0.3"),
        f"{level} band of the curve": Patch(color="0.3", alpha=0.35, linewidth=0),
    }
    if result.process_noise:
        bar = Line2D([], [], color="0.3", marker="+", markersize=7, markeredgewidth=0.6, linestyle="")
        return keys | {f"one-step forecast, with {level}": bar}
    return keys | {f"{level} band of measurements": Patch(color="0.3", alpha=0.12, linewidth=0)}


def _panel(
    ax: Axes, under: Axes | None, names: list[str], curves: pd.DataFrame, points: pd.DataFrame, alone: str
) -> None:
    """Each series in its own colour, or one in `alone`. Replicates that share a curve get it once, in grey."""
    by_name = {name: curves[curves["series"] == name] for name in names}
    one = all(np.array_equal(by_name[names[0]][["time", "fitted"]], c[["time", "fitted"]]) for c in by_name.values())
    for k, (name, curve) in enumerate(by_name.items()):
        colour = colours.OTHERS[k % len(colours.OTHERS)] if len(names) > 1 else alone
        if k == 0 or not one:
            ink, share = "0.25" if one and len(names) > 1 else colour, 1 if one else len(names)
            bands = [("scatter_low", "scatter_high", 0.12)] * ("forecast_low" not in points) + [("low", "high", 0.3)]
            for low, high, alpha in bands:
                ax.fill_between(curve["time"], curve[low], curve[high], color=ink, alpha=alpha / share**0.7, lw=0)
            ax.plot(curve["time"], curve["fitted"], color=ink, linewidth=1.1)
        own = points[points["series"] == name]
        if "forecast_low" in own:
            ax.vlines(own["time"], own["forecast_low"], own["forecast_high"], colour, alpha=0.5, linewidth=0.5)
            ax.plot(own["time"], own["fitted"], "_", color=colour, markersize=5, markeredgewidth=0.7)
        _points(ax, own, "value", colour)
        if under is not None:
            _points(under, own, "residual", colour)
    if under is not None:
        under.axhline(0, color=colours.FAINT, linewidth=0.6)


def _points(ax: Axes, points: pd.DataFrame, field: str, colour: str) -> None:
    for marker, chosen in _marked(points).items():
        if chosen.any():
            style: dict[str, Any] = {"fillstyle": "none" if marker in _CENSORED else "full", "markersize": _DOT}
            ax.plot(points["time"][chosen], points[field][chosen], marker, color=colour, **style)
