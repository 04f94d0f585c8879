"""Fit Searle's Daphnia mesocosms, with and without process noise.

python experiments/fitting/searle.py Mesocosmdata_dent_only.csv [--plot fit.png]
"""

import argparse
from pathlib import Path

import stoichjax as sj

MODEL = Path(__file__).parent / "models" / "daphnia.toml"
DESIGN = {"time": "time", "t_start": 0, "group": "rep", "observe": {"S": "dent.adult"}, "error": "negative-binomial"}
RATES = ["r", "f", "mS", "mJ"]


def tanks(path):
    """Those without parasites. The column `day` numbers the samples, which were taken every five days from day 7."""
    table = sj.read_table(path).query("parasite == 0")
    return table.assign(time=5.0 * table["day"] + 2)


def fitted(table, process_noise=True, **options):
    design = DESIGN | {"free": RATES + ["sigma"] * process_noise}
    model = sj.model(MODEL) if process_noise else sj.model(MODEL, sigma=0)
    return sj.fit(model, table, process_noise=process_noise, **design | options)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--plot", type=Path, help="where to draw the first three tanks")
    arguments = parser.parse_args()
    table = tanks(arguments.data)
    fits = {"process noise": fitted(table), "none": fitted(table, process_noise=False)}
    print(*fits.values(), sj.compare(fits).to_string(index=False), sep="\n\n")
    if arguments.plot:
        sj.plot.fit(fits["process noise"], arguments.plot, series=fits["none"].series[:3])


if __name__ == "__main__":
    main()
