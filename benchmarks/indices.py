"""All eight period indices of the lemming model, beside Wang's method in SciPy and in Numba."""

import functools

import numpy as np
from common import NAMES, SETTLING_YEARS, plane, rows_of, sample, table, timed
from peers import numba_loop, scipy_loop

import stoichjax as sj


def _nudged(rows, step):
    """Each row, and then each with one parameter raised, and lowered, by the share `step`."""
    factors = np.vstack([np.ones(8), 1 + step * np.eye(8), 1 - step * np.eye(8)])
    return (rows[:, None] * factors).reshape(-1, 8)


def _central(periods, step):
    periods = periods.reshape(-1, 17)
    return (periods[:, 1:9] - periods[:, 9:]) / (2 * step * periods[:, :1])


def _reference(rows):
    """Richardson's extrapolation of two central differences, from long and tight Numba runs."""
    found = []
    for step in (0.004, 0.008):
        nudged = _nudged(rows, step)
        found.append(_central(numba_loop.periods_from(nudged, numba_loop.final_states(nudged, 600.0, 1e-13)), step))
    return (4 * found[0] - found[1]) / 3


def run(side, device):
    model, axes = sj.model("lemming"), {"b": np.linspace(0.35, 0.713, 16), "P": np.linspace(0.2, 0.5, 16)}
    rows = rows_of(axes)
    few = sample(max(side // 8, 1), len(rows))
    first, _ = timed(lambda: sj.sweep(model, axes, sensitivity="period", device=device))
    ours, grid = timed(lambda: sj.sweep(model, axes, sensitivity="period", device=device), 5)
    exact = np.stack([grid[f"sensitivity_{name}"].values.ravel()[few] for name in NAMES], axis=1)
    # SciPy is told, for nothing, the point's own cycle to start from and how long each run takes to settle.
    nudged, cycles = _nudged(rows[few], 0.01), numba_loop.final_states(rows[few], SETTLING_YEARS, 1e-10)
    starts, guesses = cycles.repeat(17, axis=0), numba_loop.periods_from(rows[few], cycles).repeat(17)
    years = numba_loop.settled(nudged, SETTLING_YEARS, 1e-9, 1e-6, starts)[1]
    solve = functools.partial(scipy_loop.settled_periods, nudged, years, starts, guesses, 1e-8)
    seconds, periods = timed(solve, 2)
    seconds, reference = seconds * len(rows) / len(few), _reference(rows[few])
    peer = f"SciPy `odeint`, 17 runs a point, scaled from {len(few)} points"

    def by_numba(tolerance):
        """Each nudged run starts on the point's own cycle."""
        own = numba_loop.settled(rows, SETTLING_YEARS, tolerance, 100 * tolerance)[0].repeat(17, axis=0)
        return _central(
            numba_loop.settled(_nudged(rows, 0.01), SETTLING_YEARS, tolerance, 100 * tolerance, own)[2], 0.01
        )

    # Differences of 1% cannot reach our error, so Numba need only come near their own best.
    errors = {tol: np.abs(by_numba(tol)[few] - reference).max() for tol in 10 ** np.arange(-6, -10.1, -0.5)}
    tolerance = next(tol for tol, error in errors.items() if error <= 1.5 * min(errors.values()))
    compiled = timed(functools.partial(by_numba, tolerance), 3)[0]
    lines = [
        ("stoichjax `sweep`", first - ours, ours, 1.0, np.abs(exact - reference).max()),
        (f"Numba at tolerance {tolerance:.0e}", "not timed", compiled, compiled / ours, errors[tolerance]),
        (peer, "none", seconds, seconds / ours, np.abs(_central(periods, 0.01) - reference).max()),
    ]
    table("Eight indices at 256 points", ("Method", "Compile, s", "Warm, s", "Ratio", "Worst error"), lines)
    plain, full = (
        timed(lambda of=of: sj.sweep(model, plane(side), sensitivity=of, device=device), 3)[0]
        for of in (None, "period")
    )
    table(f"A {side} x {side} map", ("Without indices, s", "With all eight, s", "Ratio"), [(plain, full, full / plain)])
