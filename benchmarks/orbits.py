"""An orbit diagram of the Hastings-Powell food chain beside a SciPy loop, and the cost of a sweep's invader."""

import math
import warnings
from pathlib import Path

import numpy as np
from common import table, timed
from scipy.integrate import odeint, solve_ivp

import stoichjax as sj

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
_PEAKS, _TIMED = 100, 5  # in chaos; and the values at which SciPy runs
_TRANSIENT, _RECORDED, _LEG = 5000.0, 5000.0, 500.0  # in time; the recorded part has somewhat fewer peaks than ours
_TOLERANCES = {"rtol": 1e-7, "atol": 1e-10}


def _rates(t, s, b1):
    x, y, z, u, v, w = s.tolist()
    p, q = 1 / (1 + b1 * x), 1 / (1 + 2 * y)
    f, g = 5 * x * p * y, 0.1 * y * q * z
    df, dg = 5 * p * (p * u * y + x * v), 0.1 * q * (q * v * z + y * w)
    return x * (1 - x) - f, f - g - 0.4 * y, g - 0.01 * z, (1 - 2 * x) * u - df, df - dg - 0.4 * v, dg - 0.01 * w


def _by_scipy(b1, fast):
    """The extremes of z and the exponent. `fast` takes `odeint`, which has no events, and reads samples instead."""
    state, extremes, stretch = np.array([0.8, 0.2, 8.0, 1, 1, 1]), [], 0.0
    for begin in np.arange(0, _TRANSIENT + _RECORDED, _LEG):
        counts = begin >= _TRANSIENT
        if fast:
            times = np.linspace(0, _LEG, 5001 if counts else 2)
            path = odeint(_rates, state, times, (b1,), tfirst=True, mxstep=10**6, **_TOLERANCES)
            state, found = path[-1], path[1:-1, 2][np.diff(np.sign(np.diff(path[:, 2]))) != 0]
        else:
            events = (lambda t, s, b1: 0.1 * s[1] / (1 + 2 * s[1]) - 0.01) if counts else None
            leg = solve_ivp(_rates, (0, _LEG), state, args=(b1,), events=events, t_eval=[_LEG], **_TOLERANCES)
            state, found = leg.y[:, -1], leg.y_events[0].reshape(-1, 6)[:, 2] if counts else []
        length = np.linalg.norm(state[3:])
        state[3:] /= length
        extremes, stretch = [*extremes, *found], stretch + counts * math.log(length)
    return np.array(extremes), stretch / _RECORDED


def run(side, device):
    model, values = sj.model(EXAMPLES / "food-chain.toml"), np.linspace(2, 3.2, round(1000 * side / 64))
    warnings.filterwarnings("ignore", ".* had not settled", sj.StoichWarning)
    first, _ = timed(lambda: sj.orbit_diagram(model, {"b1": [2, 2.2, 3]}, "z", peaks=_PEAKS))
    ours, diagram = timed(lambda: sj.orbit_diagram(model, {"b1": values}, "z", peaks=_PEAKS, threads=1))
    few, rows = values[((np.arange(_TIMED) + 0.5) * len(values) / _TIMED).astype(int)], []
    for name, fast in (("solve_ivp with events", False), ("odeint with samples", True)):
        theirs, found = timed(lambda fast=fast: [_by_scipy(b1, fast) for b1 in few])
        gap = max(abs(diagram.z[diagram.b1 == b1].max() / each.max() - 1) for b1, (each, _) in zip(few, found))
        theirs *= len(values) / len(few)
        rows.append((name, first, ours, theirs, theirs / ours, float(gap)))
    table(
        f"An orbit diagram of {len(values):,} values, on one thread. SciPy runs {len(few)} of them to t = 10,000",
        ("SciPy loop", "Compile, s", "Ours, s", "SciPy, s for all", "Ratio", "Greatest peak, relative gap"),
        rows,
    )

    grazers, plane = sj.model(EXAMPLES / "two-grazers.toml"), {"K": f"0.2:2:{side}", "theta1": f"0.02:0.04:{side}"}
    jobs = {"invader": "y2"}, {"init": {"y2": 0}}, {}
    times = [timed(lambda job=job: sj.sweep(grazers, plane, device=device, **job), 3)[0] for job in jobs]
    table(
        f"A {side} x {side} map of two grazers",
        ("With an invader, s", "Times the map without that species", "Times the map with both"),
        [(times[0], times[0] / times[1], times[0] / times[2])],
    )
