"""How often 95% intervals hold the truth in SYNTHETIC experiments with process noise, fitted with it and without.

python experiments/fitting/noisy_intervals.py [--repeat 200]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.fitting.result import Fit
from stoichjax.fitting.search.optimum import search
from stoichjax.runtime import float64

TRUTH = sj.model(Path(__file__).parents[2] / "docs" / "examples" / "noisy.toml")
DAYS, TANKS, ERROR = np.arange(2.0, 41, 2), 4, 0.15
DESIGN = {"time": "t", "t_start": 0, "group": "member", "observe": {"x": "x", "y": "y"}, "guesses": 2}
FREE = ["b", "K", "c", "d"]


def experiment(seed):
    run = sj.simulate(TRUTH, times=DAYS, members=TANKS, seed=seed, noise_step=0.1)
    table = run[["x", "y"]].to_dataframe().reset_index()
    table[["x", "y"]] *= np.random.default_rng(seed).lognormal(0, ERROR, (len(table), 2))
    return table


@float64()
def fitted(table, process_noise):
    """As `stoichjax.fit`, but without the particle check, which would take most of the time."""
    model = TRUTH.replace(b=1.0, K=1.0, c=0.7, d=0.2, sigma=0.2 * process_noise)
    design = DESIGN | {"free": FREE + ["sigma"] * process_noise, "process_noise": process_noise}
    objective = objective_for({"model": model, "data": table, **design})
    return Fit(objective, search(objective, lambda stage: None), None, {})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeat", type=int, default=200)
    warnings.simplefilter("ignore", sj.StoichWarning)
    rows = []
    for table in map(experiment, range(parser.parse_args().repeat)):
        for label, fit in (("process noise", fitted(table, True)), ("plain", fitted(table, False))):
            for name, (low, high) in fit.intervals.items():
                held = low <= TRUTH.parameters[name] <= high
                rows.append((label, name, TRUTH.parameters[name], fit.estimates[name], held, fit.poor, fit.converged))
    found = pd.DataFrame(rows, columns=["fit", "name", "truth", "estimate", "held", "poor", "converged"])
    how = {"truth": "first", "estimate": "median"} | dict.fromkeys(["held", "poor", "converged"], "mean")
    print(found.groupby(["fit", "name"], sort=False).agg(how).sort_index(level=0, sort_remaining=False).round(3))


if __name__ == "__main__":
    main()
