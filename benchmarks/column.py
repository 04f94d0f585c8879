"""A deep chlorophyll maximum against banded LSODA, and how the cost grows with the number of elements."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from common import sample, table, timed
from scipy.integrate import odeint

import stoichjax as sj
from stoichjax.kernel.compiled import Series
from stoichjax.models.inspect import row_of, start_of, unpack
from stoichjax.runtime import float64
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import resolve
from stoichjax.solve.trajectory import follow

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
CELLS, TIMES = 300, np.array([0.0, 2000.0, 10_000.0])
DEPTHS = np.arange(CELLS) + 0.5
START = np.column_stack([np.full(CELLS, 1e7), 0.01 + 10 * (DEPTHS / CELLS) ** 2]).ravel()
SIZES = np.tile([1e7, 1.0], CELLS)


def rates(u, t, kappa, v):
    """The same finite volumes, for cells of 1 m in which mixing outweighs sinking. P and N alternate."""
    P, N = u[::2], u[1::2]
    light = 600 * np.exp(-0.045 * DEPTHS - 6e-10 * (np.cumsum(P) - 0.5 * P))
    mu = 0.04 * np.minimum(N / (0.025 + N), light / (20 + light))
    down, up, found = np.zeros(CELLS + 1), np.zeros(CELLS + 1), np.empty_like(u)
    down[1:-1], down[-1] = v * (P[:-1] + P[1:]) / 2 - kappa * (P[1:] - P[:-1]), v * P[-1]
    up[1:-1], up[-1] = kappa * (N[1:] - N[:-1]), 2 * kappa * (10 - N[-1])
    found[::2] = (mu - 0.01) * P + down[:-1] - down[1:]
    found[1::2] = 1e-9 * (0.005 - mu) * P + up[1:] - up[:-1]
    return found


def by_lsoda(function, points, rtol, start=START, times=TIMES):
    """Its Jacobian is the band, without the shading, which only slows its iterations."""
    how = {"ml": 2, "mu": 2, "rtol": rtol, "atol": 1e-3 * rtol * SIZES, "mxstep": 10**7}
    return np.array([odeint(function, start, times, tuple(point), **how)[1:] for point in points])


def error_of(found, exact):
    """The median over members of the greatest error, as a share of the state's greatest value."""
    found, exact = (each.reshape(len(each), -1, CELLS, 2) for each in (found, exact))
    return float(np.median((np.abs(found - exact).max(axis=2) / exact.max(axis=2)).max(axis=(1, 2))))


def ensemble(side, compiled):
    kappa = np.geomspace(0.1, 1, side // 2)
    few = sample(4, len(kappa))
    points, model = [(each, 0.042) for each in kappa[few]], sj.model(EXAMPLES / "chlorophyll.toml")
    exact, lines = by_lsoda(compiled, points, 1e-12), []
    for rtol in (1e-4, 1e-7):
        how = {"times": TIMES[1:], "vary": {"kappa": kappa}, "options": sj.Options(rtol=rtol), "threads": 1}
        sj.simulate(model, **how | {"vary": {"kappa": kappa[:1]}})
        ours, run = timed(functools.partial(sj.simulate, model, **how))
        error = error_of(np.stack([run["P"].values[few], run["N"].values[few]], axis=-1), exact)
        loosest = next(
            t for t in 10 ** np.arange(-3, -12.1, -0.5) if error_of(by_lsoda(compiled, points, t), exact) <= 1.5 * error
        )
        theirs = [timed(functools.partial(by_lsoda, f, points, loosest))[0] / len(few) for f in (compiled, rates)]
        lines.append((rtol, error, 1e3 * ours / len(kappa), loosest, *(each * len(kappa) / ours for each in theirs)))
    header = "Our rtol", "Error", "Ms a member", "LSODA's rtol", "Ratio to Numba", "Ratio to NumPy"
    table(f"{len(kappa)} deep chlorophyll maxima of {CELLS} cells, on one core", header, lines)


def settled(side, compiled):
    """LSODA doubles its time until nothing changes, and checks neither stability nor the grid."""
    axes = {"kappa": np.geomspace(0.15, 1, side // 8), "v": np.linspace(0.01, 0.042, side // 8)}
    model = sj.model(EXAMPLES / "chlorophyll.toml")
    first = timed(lambda: sj.sweep(model, {"kappa": [0.5]}))[0]
    ours, found = timed(lambda: sj.sweep(model, axes, threads=1))
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, 2)
    few = sample(8, len(points))

    def settle(point):
        state, span = START, 1000.0
        while (
            np.abs((new := by_lsoda(compiled, [point], 1e-5, state, [0, span])[0, 0]) - state).max() > 1e-6 * new.max()
        ):
            state, span = new, 2 * span
        return new

    theirs, ends = timed(lambda: np.array([settle(point) for point in points[few]]))
    error = error_of(np.stack([found[name].values.reshape(-1, CELLS)[few] for name in ("P_mean", "N_mean")], -1), ends)
    line = len(points), int((found["outcome"] == "equilibrium").sum()), first, ours, error
    header = "Cells", "At rest", "First call, s", "Warm, s", "Differs by", "Ratio to Numba"
    table("Its settled map, on one core", header, [(*line, theirs / len(few) * len(points) / ours)])


def _steps(model, settings, times, row):
    return follow(*unpack(model, row), 0.0, times, settings)[1].steps


@float64()
def scaling():
    lines = []
    for name, index, counts in (("chlorophyll", "z", (100, 1000)), ("ring", "k", (50, 500))):
        costs = []
        for count in counts:
            model = sj.model(EXAMPLES / f"{name}.toml", **{index: count})
            rows, times = np.tile(row_of(model, start_of(model)), (8, 1)), Series(np.array([100.0]))

            def run(model=model, rows=rows, times=times):
                settings = dataclasses.replace(resolve(None, model, rtol=1e-8, max_steps=10**6), zeros=False)
                return Engine().map(_steps, model, settings, rows, shared=(times,))

            first, (warm, steps) = timed(run)[0], timed(run, 3)
            costs.append(np.array([first - warm, 1e6 * warm / steps.sum()]))
        lines.append((f"`{name}.toml`", "{} to {}".format(*counts), *costs[0], *(costs[1] / costs[0])))
    header = "Model", "Cells or patches", "Compile, s", "Microseconds a step", "Growth of the first", "Of the second"
    table("Ten times the elements", header, lines)


def run(side, device):
    import numba

    compiled = numba.njit(rates)
    scaling()
    ensemble(side, compiled)
    settled(side, compiled)
