"""The lemming map beside its peers: settled, and over a fixed horizon at matched accuracy."""

import functools

import engine
import numpy as np
from common import SETTLING_YEARS, plane, rows_of, sample, table, timed
from matplotlib.figure import Figure
from peers import numba_loop, plain_vmap, scipy_loop, simd_loop

import stoichjax as sj

PERIOD_ERROR, STATE_ERROR = 1e-5, 1e-4
TOLERANCES = (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9)


def _scipy(method):
    return functools.partial(scipy_loop.final_states, method=method)


def _first_call(solve, rows):
    """What the first call costs beyond a later one, on a horizon that is too short to matter."""
    return max(timed(lambda: solve(rows, 1e-3, 1e-6))[0] - timed(lambda: solve(rows, 1e-3, 1e-6))[0], 0.0)


def settled(side, device):
    """Each peer gets the loosest settings at which 99% of the checked cells have the right outcome and period.

    Numba stops each cell once it has settled, and SciPy and the C loop are told those times for nothing. Plain `vmap`
    runs all cells to one horizon. The peers' periods are read off their final states afterwards, at no cost to them.
    """
    rows, model = rows_of(plane(side)), sj.model("lemming")
    checked = sample(512, len(rows))
    compiles = [_first_call(peer.final_states, rows) for peer in (numba_loop, plain_vmap)]
    reference = numba_loop.periods_from(rows[checked], numba_loop.final_states(rows[checked], 8000.0, 1e-11))

    def errors(periods, which=slice(None)):
        truth = reference[which]
        return np.where(np.isnan(periods) == np.isnan(truth), np.nan_to_num(np.abs(periods / truth - 1)), 1.0)

    first, _ = timed(lambda: sj.sweep(model, plane(side), device=device))
    ours, grid = timed(lambda: sj.sweep(model, plane(side), device=device), 5)
    error = errors(grid["period"].values.ravel()[checked])
    lines = [("stoichjax `sweep`", "default", first - ours, ours, 1.0, np.quantile(error, 0.99), error.max())]

    def loosest(solve, settings, which=slice(None)):
        """The first of `settings` that is accurate enough, the time that it took, and its errors."""
        for setting in settings:
            seconds, states = timed(functools.partial(solve, rows[checked][which], setting))
            error = errors(numba_loop.periods_from(rows[checked][which], states), which)
            if np.quantile(error, 0.99, method="lower") <= PERIOD_ERROR:
                break
        return setting, seconds, (np.quantile(error, 0.99, method="lower"), error.max())

    def stopping(some, setting):
        return numba_loop.settled(some, SETTLING_YEARS, *setting)[0]

    tries = [
        loosest(stopping, [(tolerance, calm) for tolerance in TOLERANCES]) for calm in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
    ]
    setting, _, worst = min(tries, key=lambda each: (each[2][0] > PERIOD_ERROR, each[1]))
    seconds = timed(functools.partial(stopping, rows, setting), 3)[0]
    lines.append(("Numba, stopping when settled", setting[0], compiles[0], seconds, seconds / ours, *worst))

    if simd_loop.library():
        years = numba_loop.settled(rows, SETTLING_YEARS, *setting)[1]
        tolerance, _, worst = loosest(lambda some, tol: simd_loop.final_states(some, years[checked], tol), TOLERANCES)
        seconds = timed(functools.partial(simd_loop.final_states, rows, years, tolerance), 5)[0]
        lines.append(("SIMD C, told when to stop", tolerance, "none", seconds, seconds / ours, *worst))

    tolerance, _, worst = loosest(
        lambda some, tolerance: plain_vmap.final_states(some, SETTLING_YEARS, tolerance), TOLERANCES[2:]
    )
    seconds = timed(functools.partial(plain_vmap.final_states, rows, SETTLING_YEARS, tolerance))[0]
    lines.append(("plain vmap", tolerance, compiles[1], seconds, seconds / ours, *worst))

    few = sample(side * 2, len(checked))
    years = numba_loop.settled(rows[checked][few], SETTLING_YEARS, *setting)[1]
    scipy_loop.final_states(rows[:2], 1.0, 1e-6)
    tolerance, seconds, worst = loosest(
        lambda some, tolerance: _scipy("odeint")(some, years, tolerance), TOLERANCES, few
    )
    seconds *= len(rows) / len(few)
    lines.append((f"SciPy `odeint`, scaled from {len(few)} cells", tolerance, "none", seconds, seconds / ours, *worst))
    header = ("Method", "Tolerance", "Compile, s", "Warm, s", "Ratio", "Period error, 99%", "Worst")
    table(f"Settled {side} x {side} lemming map", header, lines)


def fixed(side, device, picture):
    """100 years for all, at several tolerances. The error is the 90th percentile of that in the final logarithms."""
    rows = rows_of(plane(side))
    reference, few = numba_loop.final_states(rows, 100.0, 1e-13), sample(side // 2, len(rows))
    methods = {
        "stoichjax": functools.partial(engine.final_states, device=device),
        "plain vmap": plain_vmap.final_states,
        "Numba": numba_loop.final_states,
        **({"SIMD C": simd_loop.final_states} if simd_loop.library() else {}),
        **{f"SciPy {method}": _scipy(method) for method in ("DOP853", "odeint")},
    }
    ax, matched, lines = Figure(figsize=(7.5, 4.6), layout="constrained").subplots(), {}, []
    for name, solve in methods.items():
        which = few if name.startswith("SciPy") else slice(None)
        solve(rows[which], 1e-3, 1e-6)
        points = {}
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10):
            repeats = 1 if name.startswith(("SciPy", "plain")) else 5
            seconds, states = timed(functools.partial(solve, rows[which], 100.0, tolerance), repeats)
            error = np.quantile(np.abs(states - reference[which]).max(axis=1), 0.9)
            points[tolerance] = error, seconds * len(rows) / len(states)
        error, seconds = np.array(sorted(points.values())).T
        ax.loglog(error, seconds, "o-", label=name, linewidth=2.5 if name == "stoichjax" else 1.2, markersize=4)
        matched[name] = np.exp(np.interp(np.log(STATE_ERROR), np.log(error), np.log(seconds), np.nan, np.nan))
        lines.append((name, matched[name], matched[name] / matched["stoichjax"], *reversed(points[1e-7])))
    header = ("Method", f"Seconds at error {STATE_ERROR:g}", "Ratio", "Seconds at tolerance 1e-7", "Its error")
    table(f"{side} x {side} cells for 100 years (SciPy scaled from {len(few)} cells)", header, lines)
    ax.axvline(STATE_ERROR, color="0.6", linestyle=":")
    ax.set(xlabel="error in the final log densities, 90th percentile", ylabel="warm seconds")
    ax.set_title(f"{side} x {side} lemming cells for 100 years")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.figure.savefig(picture, dpi=90)
