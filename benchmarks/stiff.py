"""Stiff models with default options: a quota model beside the fixed solvers, and a diffusion chain beside LSODA."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numba
import numpy as np
from common import sample, table, timed
from scipy.integrate import odeint

import stoichjax as sj

DROOP = Path(__file__).parents[1] / "tests" / "data" / "cultures" / "droop.toml"
CELLS, TIMES = 64, np.linspace(0, 20, 11)
START = 0.01 + np.exp(-8 * np.linspace(0, 1, CELLS))


class Chain(sj.Model):
    """Logistic growth and diffusion in a closed column, in which the growth rate falls with depth."""

    states = {f"u{i}": float(start) for i, start in enumerate(START)}
    D: float = 0.1
    r: float = 1.0

    def rhs(self, t, state):
        u = jnp.stack(state)
        padded = jnp.concatenate([u[:1], u, u[-1:]])
        growth = self.r * u * (1 - np.arange(CELLS) / CELLS - u)
        return tuple(self.D * CELLS**2 * (padded[:-2] - 2 * u + padded[2:]) + growth)


@numba.njit(fastmath=True)
def _chain(u, t, D):
    rates = np.empty(CELLS)
    for i in range(CELLS):
        rates[i] = D * CELLS**2 * (u[max(i - 1, 0)] - 2 * u[i] + u[min(i + 1, CELLS - 1)])
        rates[i] += u[i] * (1 - i / CELLS - u[i])
    return rates


@numba.njit(fastmath=True)
def _bands(u, t, D):
    bands = np.full((3, CELLS), D * CELLS**2)
    bands[1] = 1 - np.arange(CELLS) / CELLS - 2 * u - 2 * D * CELLS**2
    bands[1, 0] += D * CELLS**2
    bands[1, -1] += D * CELLS**2
    return bands


def _by_lsoda(values, tolerance):
    how = {"ml": 1, "mu": 1, "rtol": tolerance, "atol": 1e-3 * tolerance, "mxstep": 10**6}
    return np.array([odeint(_chain, START, TIMES, (D,), _bands, **how) for D in values])


def quota(side, device):
    axes, lines = {"I_in": f"10:300:{side * 5 // 8}", "P_in": f"5:100:{side * 5 // 8}"}, []
    first = None
    for solver in ("rodas5p", "auto", "tsit5"):
        sweep = functools.partial(sj.sweep, sj.model(str(DROOP)), options=sj.Options(solver=solver), device=device)
        if solver == "tsit5":
            sweep({"I_in": [100.0]})
        seconds, found = timed(functools.partial(sweep, axes), 1 if solver == "tsit5" else 4)
        best, expected = first = first or (seconds, found)
        differences = (
            int((found.outcome != expected.outcome).sum()),
            float(abs(found.A_mean / expected.A_mean - 1).max()),
        )
        lines.append((f"`{solver}`", seconds, seconds / best, *differences))
    header = "Solver", "Warm, s", "Ratio", "Other outcomes", "Means differ by"
    table(f"A Droop alga and Daphnia, {found.outcome.size:,} cells", header, lines)


def chain(side, device):
    """On one core. LSODA gets its bands, a compiled Jacobian, and the loosest tolerance that matches our error."""
    values, lines = np.geomspace(0.03, 1, 16 * side), []
    few = sample(16, len(values))
    reference = _by_lsoda(values[few], 3e-14)

    def error(states):
        return float(np.median(np.abs(states / reference - 1).max(axis=(1, 2))))

    for rtol in (None, 1e-6):
        how = {"times": TIMES, "vary": {"D": values}, "options": sj.Options(rtol=rtol), "device": device, "threads": 1}
        simulate = functools.partial(sj.simulate, Chain(), **how)
        first, (ours, run) = timed(simulate)[0], timed(simulate)
        our_error = error(np.stack([run[name].values[few] for name in Chain.states], axis=-1))
        for tolerance in 10 ** np.arange(-4, -13.1, -0.25):
            if (their_error := error(_by_lsoda(values[few], tolerance))) <= 1.5 * our_error:
                break
        theirs = timed(functools.partial(_by_lsoda, values[few], tolerance), 3)[0] / len(few)
        each = ours / len(values)
        lines.append(
            (
                rtol or "default",
                first - ours,
                1e3 * each,
                our_error,
                tolerance,
                1e3 * theirs,
                their_error,
                theirs / each,
            )
        )
    header = "Our rtol", "Compile, s", "Ms a member", "Error", "LSODA's rtol", "Its ms", "Its error", "Ratio"
    table(f"{len(values):,} diffusion chains of {CELLS} states", header, lines)


def run(side, device):
    quota(side, device)
    chain(side, device)
