"""The lemmings' risk of extinction under environmental noise, beside the regions of Wang (2010) without noise.

The strength of the noise and the threshold are illustrations. Neither is an estimate for any real population.
"""

import argparse
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import stoichjax as sj
from stoichjax.models.catalogue.lemming import Lemming

YEARS, THRESHOLD = 50, 1e-8  # kg C/ha; a millionth of the lemmings at the start


class NoisyLemming(Lemming):
    name = "lemming with noise"
    sigma: float = sj.parameter(0.3, "1/yr^0.5", "strength of the noise in moss and in lemmings")

    def noise(self):
        return {"x": self.sigma, "y": self.sigma}


def compute(side, members):
    """The regions, and the risk without and with noise."""
    plane, lemming = {"b": f"0.1:0.713:{side}", "P": f"0.1:0.5:{side}"}, sj.model("lemming")
    risk = {"t_end": YEARS, "vary": plane, "below": {"y": THRESHOLD}}
    noisy = sj.simulate(NoisyLemming(), **risk, members=members, progress=True)
    return sj.sweep(lemming, plane), sj.simulate(lemming, **risk), noisy


@matplotlib.rc_context({"font.size": 8})
def draw(regions, calm, noisy):
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    sj.plot.outcome_map(regions, by="region", ax=left, title="Regions without noise", legend="figure", letters="a")
    sj.plot.ensemble(calm, axes=middle, title="Without noise", letters="b")
    sj.plot.ensemble(noisy, axes=right, title=f"With noise, {noisy.members} members a cell", letters="c")
    return figure


def report(regions, calm, noisy):
    print("| Region | Cells | Share that fall without noise | Mean risk with noise | Mean risk in the other cells |")
    print("| --- | --- | --- | --- | --- |")
    for name in ("I", "II", "III"):
        inside = (regions["region"] == name).values
        fall, risk = calm["risk"].values[inside], noisy["risk"].values[inside]
        others = f"{np.mean(risk[fall == 0]):.2f}" if (fall == 0).any() else "none"
        if inside.any():
            print(f"| {name} | {inside.sum()} | {fall.mean():.2f} | {risk.mean():.2f} | {others} |")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=40, help="cells along each axis; default: %(default)s")
    parser.add_argument("--members", type=int, default=100, help="in each cell; default: %(default)s")
    parser.add_argument("--out", type=Path, default="extinction-risk.png", help="default: %(default)s")
    asked = parser.parse_args(argv)
    found = compute(asked.side, asked.members)
    report(*found)
    draw(*found).savefig(asked.out, dpi=130)


if __name__ == "__main__":
    main()
