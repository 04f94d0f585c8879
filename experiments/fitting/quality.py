"""Learn the grazers' efficiency from SYNTHETIC tanks, made with a knife edge and with a plain minimum.

python experiments/fitting/quality.py [--plot learned.png]
"""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import stoichjax as sj

MODEL = Path(__file__).parents[2] / "docs" / "examples" / "quality.toml"
# Efficiency rises with the food's P:C up to the grazer's own. On the knife edge it falls again from 0.07.
SHAPES = {
    "knife edge": (
        "0.8 * min(min(1, Q / 0.03), 0.07 / Q)",
        lambda Q: 0.8 * np.minimum(np.minimum(1, Q / 0.03), 0.07 / Q),
    ),
    "minimum": ("0.8 * min(1, Q / 0.03)", lambda Q: 0.8 * np.minimum(1, Q / 0.03)),
}
TANKS = [(K, P) for K in (0.5, 1.0, 1.6) for P in (0.015, 0.03, 0.05, 0.08)]
DESIGN = {"time": "day", "observe": {"x": "algae", "y": "grazers"}, "group": "tank", "free": ["b", "c"]}
DESIGN |= {"columns": {"K": "light", "P": "phosphorus"}, "guesses": 16}


def true_model(shape):
    text = re.sub(r"\[learn\]\n.*\n\n\[define\]", f'[define]\ng = "{SHAPES[shape][0]}"', MODEL.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "true.toml").write_text(text, "utf-8")
        return sj.model(file)


def tanks(shape, seed=0):
    """Twelve tanks, sampled every two days for 40 days with errors of 10%."""
    days, rng = np.arange(0.0, 41, 2), np.random.default_rng(seed)
    run = sj.simulate(true_model(shape), times=days, points=pd.DataFrame(TANKS, columns=["K", "P"]))
    table = run[["x", "y"]].to_dataframe().reset_index()
    table[["x", "y"]] *= rng.lognormal(0, 0.1, (len(table), 2))
    names = {"point": "tank", "t": "day", "x": "algae", "y": "grazers", "K": "light", "P": "phosphorus"}
    return table.rename(columns=names)[list(names.values())]


def fitted(shape, seed=0, **options):
    return sj.fit(sj.model(MODEL, b=1, c=0.6), tanks(shape, seed), **DESIGN | options)


def fall(curve):
    """From the greatest value to the last, as a share of the greatest."""
    return 1 - curve["fitted"].iloc[-1] / curve["fitted"].max()


def agreement(fit, shape):
    """The share of cells with the true outcome and the true fate of the grazer, over the range of the tanks."""
    plane = {"K": "0.5:1.6:32", "P": "0.015:0.08:32"}
    learned, true = sj.sweep(fit, plane), sj.sweep(true_model(shape), plane)
    return float(
        ((learned["outcome"].values == true["outcome"].values) & (learned["y_persists"] == true["y_persists"])).mean()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plot", type=Path, help="where to draw the learned functions")
    arguments = parser.parse_args()
    figure = Figure((7.2, 2.9), layout="constrained")
    for (shape, (_, truth)), ax in zip(SHAPES.items(), figure.subplots(1, 2, sharey=True)):
        fit = fitted(shape)
        curve = fit.curve("g")
        error, held = (
            np.abs(curve["fitted"] / truth(curve["Q"]) - 1),
            truth(curve["Q"]).between(curve["low"], curve["high"]),
        )
        print(fit, fit.learned, sep="\n")
        print(
            f"{shape}: median error {error.median():.1%}, greatest {error.max():.1%}; the band holds {held.mean():.0%}"
        )
        print(f"fall from the peak {fall(curve):.1%}; cells of the map that agree {agreement(fit, shape):.1%}\n")
        sj.plot.learned(fit, axes=[ax])
        ax.plot(curve["Q"], truth(curve["Q"]), "k--", linewidth=0.8)
        ax.set_title(f"Synthetic, with a {shape} (dashed)", fontsize="medium")
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=130)


if __name__ == "__main__":
    main()
