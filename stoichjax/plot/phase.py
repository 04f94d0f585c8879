"""Phase planes."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stoichjax.analysis.equilibria.equilibrium import Equilibrium, equilibria
from stoichjax.analysis.equilibria.field import FLOOR, VectorField, field_of
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, unknown
from stoichjax.files import PathLike
from stoichjax.models import methods
from stoichjax.models.base import Model, states_of
from stoichjax.models.inspect import feasible, start_of
from stoichjax.models.noise import warn_if_noisy
from stoichjax.plot import colours
from stoichjax.plot.axes import entries_of, legend_beside, set_axis
from stoichjax.plot.conditions import conditions_of
from stoichjax.plot.maps import single_size
from stoichjax.plot.page import Page, house_style
from stoichjax.plot.plane import GRID, Plane, Scale, evaluate, fitted_scale, given_scale
from stoichjax.plot.sizes import Size
from stoichjax.plot.wording import TERMS, Wording
from stoichjax.results import by_element
from stoichjax.runtime import float64
from stoichjax.solve.options import Options
from stoichjax.solve.simulate import simulate

_SAMPLES = 16384
_TICK_GAP = 0.14  # of the axis
_RELAXATIONS = 150  # an orbit runs for this many of the equilibria's usual time scales


@house_style
@float64()
def phase_plane(
    model: Model,
    path: PathLike | None = None,
    *,
    init: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    t_end: float | None = None,
    show: Sequence[str] | None = None,
    limits: Mapping[str, Sequence[float]] | None = None,
    sqrt: bool = False,
    options: Options | None = None,
    ax: Axes | None = None,
    size: Size = None,
    dpi: float | None = None,
) -> Figure:
    """Nullclines, flow, the feasible region, the regions of limitation, equilibria and orbits.

    A model with one state gets its rate against the state. One with more than two gets its equilibria and orbits,
    projected onto two states. A state that only adds up, such as a harvest, is left out unless `show` names it.

    Args:
        init: The start of an orbit, or a list of starts. An empty list draws no orbit.
        t_end: How long the orbits run. By default it follows from the eigenvalues.
        show: The horizontal and the vertical state.
        limits: The (low, high) of either state. By default every equilibrium and orbit is in view.
        sqrt: Use square-root axes, which spread out low densities.
    """
    page, inits, limits = (
        Page(path, size, dpi, ax),
        list(init) if isinstance(init, list | tuple) else [init],
        limits or {},
    )
    start = start_of(model, inits[0] if inits else None, check_domain=False)  # type: ignore[arg-type]
    _check_names(model, show, limits)
    points = equilibria(model, init=dict(zip(model.states, start)))
    warn_if_noisy(model, "A phase plane")
    field, wording = field_of(model, start), Wording.of_model(model)
    if not set(show or ()) <= set(field.names):
        field = VectorField(model, start)
    drawn = field.size > 1 and (init is not None or feasible(model, start))
    orbits = _orbits(model, inits if drawn else [], points, t_end, options)
    scales = [
        given_scale(name, limits[name], sqrt) if name in limits else fitted_scale(field, name, points, orbits, sqrt)
        for name in show or field.names[:2].tolist()
    ]
    ax = page.panel(*single_size(page))
    if field.size == 1:
        _phase_line(ax, field, scales[0], wording)
    elif field.size == 2:
        _plane(ax, Plane(field, scales), wording)
    for orbit in orbits:
        style: dict[str, Any] = {"linewidth": 0.7, "marker": "o", "markersize": 2.5, "markevery": [0], "zorder": 3}
        ax.plot(
            *(by_element(orbit)[scale.name] for scale in scales),
            color=colours.INK,
            label="orbit, from the dot",
            **style,
        )
    _equilibria(ax, [p for p in points if all(s.low <= p.state[s.name] <= s.high for s in scales)], scales)
    for scale, letter in zip(scales, "xy"):
        about = states_of(model)[scale.name]
        _set_scale(ax, letter, scale)
        set_axis(ax, letter, wording.label(scale.name, about.meaning, about.units))
    legend_beside([ax], entries_of([ax]), page.is_own)
    return page.finish(ax)


def _check_names(model: Model, show: Sequence[str] | None, limits: Mapping[str, Any]) -> None:
    for name in [*(show or ()), *limits]:
        if name not in model.states:
            raise unknown("state", name, model.states)
    if show is not None and not len(show) == len(set(show)) == min(2, len(model.states)):
        raise InputError(f"show must name two different states, but is {show!r}.")


def _orbits(
    model: Model, inits: list[Any], points: list[Equilibrium], t_end: Any, options: Options | None
) -> list[Any]:
    if t_end is None:
        rates = [abs(value) for point in points for value in point.eigenvalues if value and np.isfinite(value)]
        t_end = _RELAXATIONS / np.median(rates or [1.0])
    orbits = []
    for init in inits:
        try:
            orbits.append(simulate(model, t_end, init=init, samples=_SAMPLES, options=options))
        except NoAnswerError as error:
            warnings.warn(f"An orbit is left out. {error}", StoichWarning, stacklevel=5)
    return orbits


def _set_scale(ax: Axes, letter: str, scale: Scale) -> None:
    if scale.sqrt:
        getattr(ax, f"set_{letter}scale")("function", functions=(scale.forward, scale.inverse))
        ax.set(**{f"{letter}ticks": _root_ticks(scale.high)} if scale.low == 0 else {})
    ax.set(**{f"{letter}lim": (scale.low, scale.high)})


def _root_ticks(high: float) -> list[float]:
    """Zero and round numbers, far enough apart on a square-root axis that ends at `high`."""
    ticks, top = list[float](), int(np.floor(np.log10(high)))
    for value in (float(f"{digit}e{top - k}") for k in range(3) for digit in (5, 2, 1)):
        place = np.sqrt(value / high)
        if _TICK_GAP <= place <= 1 and (not ticks or np.sqrt(ticks[-1] / high) - place >= _TICK_GAP):
            ticks.append(value)
    return [0.0, *reversed(ticks)]


def _phase_line(ax: Axes, field: VectorField, scale: Scale, wording: Wording) -> None:
    values = scale.at(np.linspace(1e-9, 1, GRID))
    table, inside = evaluate(field, values[:, None])
    ax.plot(values, np.where(inside, table[:, 0], np.nan), color=colours.STATES[0])
    ax.axhline(0, color=colours.FAINT, linewidth=0.6)
    set_axis(ax, "y", f"Rate of change of {wording.symbol(scale.name)}")


def _equilibria(ax: Axes, points: list[Equilibrium], scales: list[Scale]) -> None:
    for kind in dict.fromkeys(point.kind for point in points):
        alike = [point for point in points if point.kind == kind]
        x, y = np.array([[*(point.state[scale.name] for scale in scales), 0.0] for point in alike]).T[:2]
        shape = "X" if kind == "saddle" else "s" if "node" in kind else "o" if "focus" in kind else "D"
        fill = colours.OUTCOMES["equilibrium"] if alike[0].stable else "white"
        (marks,) = ax.plot(x, y, shape, mfc=fill, mec="black", mew=0.7, markersize=6, label=kind, zorder=5)
        marks.set_clip_on(False)


def _plane(ax: Axes, plane: Plane, wording: Wording) -> None:
    regions = [
        (text, colours.tint(hue, colours.BACKGROUND), where & plane.inside)
        for text, hue, where in _regions(plane, wording)
    ]
    for text, colour, where in (*regions, (TERMS["infeasible"], colours.OUTCOMES["infeasible"], ~plane.inside)):
        if where.any():
            ax.contourf(plane.x, plane.y, where.astype(float), [0.5, 1.5], colors=[colour], zorder=0)
            ax.fill([], [], facecolor=colour, edgecolor=colours.FAINT, linewidth=0.4, label=text)
    for line in plane.kink_lines():
        ax.plot(*line.T, ":", color=colours.FAINT, linewidth=0.7)
    for k, scale in enumerate(plane.scales):
        colour = colours.of_state(scale.name, wording.states)
        ax.plot([], [], color=colour, linewidth=1.5, label=f"nullcline of {wording.noun(scale.name)}")
        for x, y in plane.nullclines(k):
            ax.plot(x, y, color=colour, linewidth=1.5)
        if plane.stays_at_zero(k):
            (ax.axhline if k else ax.axvline)(0, color=colour, linewidth=3)
    across, up = plane.directions()
    if np.ma.count(across):
        style: dict[str, Any] = {"color": "0.62", "linewidth": 0.4, "arrowsize": 0.6, "density": 0.8, "zorder": 1.5}
        ax.streamplot(plane.shares, plane.shares, across, up, transform=ax.transAxes, **style)


def _regions(plane: Plane, wording: Wording) -> Iterator[tuple[str, str, np.ndarray]]:
    """Where each factor limits, with its colour: in the model's own words, or else by the sides of its minima."""
    model, states = plane.field.model, np.where(plane.field.signed, plane.states, plane.states.clip(FLOOR))
    derived = (
        jax.vmap(lambda x: dict(methods.derived(model, 0.0, tuple(x))))(plane.field.whole(states))
        if model.categories
        else {}
    )
    for name, words in model.categories.items():
        if name in derived:
            codes = np.asarray(derived[name]).reshape(plane.inside.shape)
            for code, (word, colour) in enumerate(zip(words, colours.of_words(words, wording.meanings))):
                yield wording.category(word), colour, codes == code
            return
    firsts = [np.ma.getdata(gap) >= 0 for gap in plane.gaps]
    changing = [k for k, first in enumerate(firsts) if len(np.unique(first[plane.inside])) == 2]
    if not changing:
        return
    conditions, sides = conditions_of(model), np.stack([firsts[k] for k in changing], axis=-1)
    for number, side in enumerate(np.unique(sides[plane.inside], axis=0)):
        text = " and ".join(dict.fromkeys(conditions[k][int(not first)] for k, first in zip(changing, side)))
        yield text, colours.SIDES[number % len(colours.SIDES)], (sides == side).all(axis=-1)
