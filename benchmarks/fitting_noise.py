"""A fit with process noise against pypomp's iterated particle filter (IF2), on Searle's Daphnia tanks.

Both begin at the model file's values, and both answers are judged by one particle filter. IF2 runs in rounds until it
is within 1.5 of the fit's log-likelihood. Compilation is not counted. It needs pypomp, which is in the extra `pomp`.

    python benchmarks/fitting_noise.py Mesocosmdata_dent_only.csv
"""

import importlib.util
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from common import table

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.fitting.likelihood import particles
from stoichjax.fitting.search.optimum import search
from stoichjax.runtime import float64

EXPERIMENTS = Path(__file__).parents[1] / "experiments" / "fitting"
DAYS, STEP = 52.0, 0.25  # of a tank, and of Euler's method
PARTICLES, ITERATIONS, ROUNDS, WALK, COOLING = 1000, 20, 12, 0.02, 0.85
NEAR = 1.5


def first_state(theta_, key, covars, t0):
    return {"S": 3.0, "J": 0.0, "F": 16.667}


def step(X_, theta_, key, covars, t, dt):
    """The tanks lie end to end in time, so that they share their parameters."""
    is_new = jnp.abs(t - DAYS * jnp.round(t / DAYS)) < STEP / 2
    S, J, F = (jnp.where(is_new, first, X_[name]) for name, first in first_state(None, None, None, None).items())
    r, f, mS, mJ, sigma = (jnp.exp(theta_[name]) for name in ("r", "f", "mS", "mJ", "sigma"))
    kick = jnp.exp(sigma * jnp.sqrt(dt) * jax.random.normal(key) - sigma**2 * dt / 2)
    return {
        "S": jnp.maximum(S + dt * (0.1 * J - (mS + 0.013) * S), 1e-9),
        "J": jnp.maximum(J + dt * (r * f * F * S - (0.113 + mJ) * J), 0) * kick,
        "F": jnp.maximum(F + dt * (0.37 - f * F * (S + J) - 0.013 * F), 0),
    }


def density(Y_, X_, theta_, covars, t):
    size = jnp.exp(-2 * theta_["S.sigma"])
    return jnp.nan_to_num(jax.scipy.stats.nbinom.logpmf(Y_["S"], size, size / (size + X_["S"])), nan=-1e3, neginf=-1e3)


def iterated(tanks, names, u):
    """The logarithms of the estimates after each round, with the time so far."""
    times = tanks["time"] + DAYS * pd.factorize(tanks["rep"])[0]
    counts = pd.DataFrame({"S": tanks["dent.adult"].to_numpy(float)}, index=times.to_numpy()).sort_index()

    def model():
        theta = pypomp.PompParameters(dict(zip(names, u.tolist())))
        return pypomp.Pomp(counts, theta, ["S", "J", "F"], 0.0, first_state, step, dmeas=density, dt=STEP)

    def advance(peer, k):
        walk = pypomp.RWSigma(dict.fromkeys(names, WALK * COOLING**k))
        peer.mif(J=PARTICLES, M=ITERATIONS, rw_sd=walk, key=jax.random.key(k))
        return peer.traces().iloc[-1][names].to_numpy(float)

    peer, spent = model(), 0.0
    first = peer.theta
    advance(peer, 0)  # this compiles
    peer.theta = first
    for k in range(ROUNDS):
        began = time.process_time()
        found = advance(peer, k)
        spent += time.process_time() - began
        yield found, spent


def main():
    spec = importlib.util.spec_from_file_location("searle", EXPERIMENTS / "searle.py")
    spec.loader.exec_module(searle := importlib.util.module_from_spec(spec))
    warnings.simplefilter("ignore", sj.StoichWarning)
    tanks, rows = searle.tanks(sys.argv[1]), []
    design = searle.DESIGN | {"model": sj.model(searle.MODEL), "data": tanks, "free": [*searle.RATES, "sigma"]}

    @float64()
    def judged(u):
        return particles.estimate(objective, u, best.accuracy, 500, np.random.default_rng(0))

    for guesses in (1, 1, 16):  # the first compiles
        with float64():
            objective, began = objective_for(design | {"process_noise": True, "guesses": guesses}), time.process_time()
            best = search(objective, lambda stage: None)
        rows.append([f"stoichjax, {guesses} guess(es)", time.process_time() - began, *judged(best.u)])
    layout = objective.layout
    for k, (u, spent) in enumerate(iterated(tanks, layout.names, np.log(layout.guess)), 1):
        row = [f"pypomp, 1 guess, {k * ITERATIONS} iterations", spent, *judged(u)]
        if row[2] > rows[-1][2] - NEAR:
            break
    rows = [(name, seconds, f"{value:.1f} ± {error:.1f}") for name, seconds, value, error in (*rows[1:], row)]
    table("Process noise", ["Method", "CPU seconds", "Log-likelihood by particles"], rows)


if __name__ == "__main__":
    main()
