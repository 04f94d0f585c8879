"""Fitting: the rate of success on cycles, and the time to the optimum, against SciPy on every core.

    python benchmarks/fitting.py [--problems 52] [--peer-starts 16]

The peers solve with `odeint`, on log densities and log parameters. `least_squares` gets the very starts that stoichjax
chose, in the data's units and screened by its slopes. `differential_evolution` gets the box that holds them, and the
time that stoichjax took. A fit succeeds if it reaches the likelihood of the truth. All data is SYNTHETIC but for the
lynx and hare, which are used if STOICHJAX_DATA names a folder that has them.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import runpy
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from common import CORES, table, timed
from fitting_problems import FAMILIES, Aquatron, Problem, cycling, log_likelihood
from scipy import optimize

AQUATRON = Path(__file__).parents[1] / "experiments" / "fitting" / "aquatron.py"
STARTS = 64
TOLERANCE, SAME = 1e-6, 0.05  # of the peers' solves, and of log-likelihoods


def misfit(problem, u, tolerance=TOLERANCE):
    try:
        return np.nan_to_num(problem.observed - problem.predict(u, tolerance), nan=1e3, posinf=1e3, neginf=-1e3)
    except ArithmeticError:
        return np.full(problem.observed.shape, 1e3)


def reached(problem, u):
    with contextlib.suppress(ArithmeticError):
        return np.nan_to_num(log_likelihood(problem, u), nan=-np.inf)
    return -np.inf


def least_squares(problem, u, sigma=1.0, ftol=1e-4):
    @functools.lru_cache(1)  # the Jacobian is asked for where the residuals just were
    def residuals(*u):
        return (misfit(problem, u) / sigma).ravel()

    def jacobian(moved):  # the default step would measure the solver's error
        at, step = u + moved, TOLERANCE**0.5 / 10
        here = residuals(*at)
        return np.column_stack([(residuals(*at + step * unit) - here) / step for unit in np.eye(len(u))])

    # Counting from the start makes the first trust region one e-fold wide, which succeeds more often than the default.
    found = optimize.least_squares(lambda moved: residuals(*u + moved).copy(), 0 * u, jacobian, ftol=ftol, max_nfev=50)
    return u + found.x


def reweighted(problem, u):
    """The optimum of the likelihood, in which each variable has its own sigma."""
    for _ in range(2):
        squares = misfit(problem, u) ** 2
        u = least_squares(problem, u, np.sqrt(squares.mean(tuple(range(1, squares.ndim)), keepdims=True)), 1e-6)
    return u


def until_success(problem, starts, goal):
    """Whether one of the starts succeeds, and the processor time until it has. No user could know when to stop."""
    began = time.process_time()
    success = any(reached(problem, least_squares(problem, u)) >= goal for u in starts)
    return success, time.process_time() - began


def evolution(problem, starts, goal, seconds):
    end = time.process_time() + seconds
    found = optimize.differential_evolution(
        lambda u: (misfit(problem, u) ** 2).sum(),
        np.quantile(starts, [0, 1], axis=0).T,
        init=starts,
        rng=0,
        polish=False,
        callback=lambda *_: time.process_time() > end,
    )
    return reached(problem, least_squares(problem, found.x)) >= goal  # its polishing is not charged


def ours(arguments, repeats=1):
    """The least wall time of a fit, the fit, and the logarithms of its starts."""
    import stoichjax as sj
    from stoichjax.fitting.fit import objective_for
    from stoichjax.fitting.search.optimum import Search
    from stoichjax.runtime import float64

    objective = objective_for(arguments)
    with float64():
        starts = Search(objective).choose_guesses()  # this compiles
    seconds, fit = timed(lambda: sj.fit(**arguments), repeats)
    return seconds, fit, starts[:, : len(fit.estimates)]


def success(pool, count, peer_starts):
    problems = [cycling(seed) for seed in range(count)]
    goals = [log_likelihood(problem, problem.truth) - SAME for problem in problems]
    usual, few = ([ours(p.arguments() | {"starts": n}) for p in problems] for n in (STARTS, peer_starts))
    # The screened starts come last, and are the better ones.
    tasks = [(p, np.roll(run[2], -(peer_starts // 4), axis=0), goal) for p, run, goal in zip(problems, few, goals)]
    local = pool.starmap(until_success, tasks, chunksize=1)
    tasks = [(p, run[2], goal, CORES * run[0]) for p, run, goal in zip(problems, usual, goals)]
    evolved = pool.starmap(evolution, tasks, chunksize=1)
    methods = {
        f"stoichjax, {STARTS} starts": [(run[1].log_likelihood >= goal, run[0]) for run, goal in zip(usual, goals)],
        f"stoichjax, {peer_starts} starts": [(run[1].log_likelihood >= goal, run[0]) for run, goal in zip(few, goals)],
        f"least_squares, {peer_starts} starts, told when to stop": [(won, seconds / CORES) for won, seconds in local],
        "differential_evolution, equal time": [(won, run[0]) for won, run in zip(evolved, usual)],
    }
    families, rows = np.array([problem.family for problem in problems]), []
    for name, outcomes in methods.items():
        won, seconds = np.array(outcomes).T
        shares = [f"{won[families == family].sum():.0f} of {(families == family).sum()}" for family in FAMILIES]
        each = seconds.sum() / won.sum() if won.any() else "none"
        rows.append((name, *shares, f"{won.mean():.0%}", float(seconds.mean()), each))
    header = "Method", *FAMILIES, "Success", "Seconds a problem", "Seconds a success"
    table(f"Fits of {count} synthetic cycles of 3 to 20 periods, {CORES} cores", header, rows)


def one_start(problem, u):
    began = time.process_time()
    u = least_squares(problem, u)
    return reached(problem, u), u, time.process_time() - began


def race(pool, title, problem, arguments):
    seconds, fit, starts = ours(arguments, repeats=5)
    runs = pool.starmap(one_start, [(problem, u) for u in starts], chunksize=1)
    best = max(runs, key=lambda run: run[0])
    polishing, u = timed(lambda: reweighted(problem, best[1]))
    # SciPy is charged only for as many starts as find the optimum 19 times in 20, which no user could know.
    misses = np.mean([not run[0] >= best[0] - 10 * SAME for run in runs])
    needed = next((count for count in range(1, STARTS) if misses**count <= 0.05), STARTS)
    total = np.mean([run[2] for run in runs]) * needed / CORES
    values = f"{fit.log_likelihood:.2f}", f"{reached(problem, u):.2f}"
    return title, *values, seconds, needed, total + polishing, (total + polishing) / seconds


def lynx_and_hare():
    path = Path(os.environ.get("STOICHJAX_DATA", "")) / "lynx-hare" / "hudson-bay-lynx-hare.csv"
    problem = Problem("Lotka-Volterra", np.arange(21.0), None)
    if path.exists():
        import stoichjax as sj

        return "Lynx and hare", problem._replace(
            observed=np.log(sj.read_table(path)[["Hare", "Lynx"]].values.T)[:, None]
        )
    exact = problem.predict(np.log([0.54, 0.027, 0.8, 0.024, 34.6, 5.8]), 1e-10)
    noise = np.random.default_rng(0).normal(0, 0.22, exact.shape)
    return "Synthetic, like lynx and hare", problem._replace(observed=exact + noise)


def speed(pool, example):
    title, problem = lynx_and_hare()
    rows = [race(pool, title, problem, problem.arguments())]
    rows.append(race(pool, "Synthetic Rosenzweig-MacArthur", cycling(1), cycling(1).arguments()))
    tanks = example["synthetic"](example["true_curves"](), seed=0)
    observed = np.log(tanks.sort_values(["tank", "day"])[list(example["SIGMA"])].to_numpy().T).reshape(3, 2, 4, -1)
    problem = Aquatron(example["DAYS"], observed)
    rows.append(race(pool, "Synthetic Aquatron", problem, {"data": tanks, "spec": example["SPEC"]}))
    header = "Data", "Log-likelihood", "SciPy's", "stoichjax, s", "Starts that SciPy needs", "SciPy, s", "Ratio"
    table(f"A whole fit, warm, {CORES} cores", header, rows)


def growth(example):
    """Time and peak memory at 1 and 10 times the tanks, each with a fitted start of its own."""
    import stoichjax as sj

    curves, rows = example["true_curves"](), []
    for size in (1, 10):
        tanks = example["synthetic"](curves, seed=0, tanks=4 * size)
        how = {"data": tanks, "spec": example["SPEC"], "by": {"x0": "tank"}, "starts": 16}
        seconds, fit, _ = ours(how)
        tracemalloc.start()  # it slows the run, so memory is measured apart from time
        sj.fit(**how)
        rows.append((8 * size, len(fit.estimates), seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    table("Growth with the experiment, 16 starts", ("Tanks", "Estimates", "Seconds", "Peak of NumPy's MB"), rows)


def run(side=None, device=None, problems=52, peer_starts=16):
    """Fits run on the CPU, and have no map whose side could change."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which already fill the cores
    example = runpy.run_path(str(AQUATRON))
    quiet = functools.partial(warnings.simplefilter, "ignore")
    with warnings.catch_warnings(), multiprocessing.get_context("spawn").Pool(CORES, quiet) as pool:
        quiet()
        speed(pool, example)
        success(pool, problems, peer_starts)
        growth(example)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=52)
    parser.add_argument("--peer-starts", type=int, default=16, help="for least_squares, and for stoichjax beside it")
    run(**vars(parser.parse_args()))
