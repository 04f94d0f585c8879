"""Fit a whole chemostat run with process noise, and compare it with a log-linear autoregression.

Data: Blasius et al. (2020), doi:10.6084/m9.figshare.10045976.v1.

    python experiments/fitting/blasius.py C1.csv [--guesses 4] [--plot fit.png]
"""

import argparse
import tomllib
from pathlib import Path

import autoregression

import stoichjax as sj

SPEC = Path(__file__).with_suffix(".toml")
WHOLE = {"time": "0:"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--guesses", type=int, default=4)
    parser.add_argument("--plot", type=Path, help="where to draw the chemostat's fit")
    arguments = parser.parse_args()
    free = [*tomllib.loads(SPEC.read_text(encoding="utf-8"))["free"], "s_A", "s_R"]
    fit = sj.fit(data=arguments.data, spec=SPEC, free=free, where=WHOLE, process_noise=True, guesses=arguments.guesses)
    levels = fit.residuals.groupby("variable")["value"].median().to_dict()
    rivals = {"chemostat": fit, "autoregression": autoregression.fitted(arguments.data, SPEC, levels, where=WHOLE)}
    for each in rivals.values():
        print(each, f"autocorrelation {each.autocorrelation}", *each.warnings, sep="\n", end="\n\n")
    print(sj.compare(rivals).to_string(index=False))
    if arguments.plot:
        sj.plot.fit(fit, arguments.plot)


if __name__ == "__main__":
    main()
