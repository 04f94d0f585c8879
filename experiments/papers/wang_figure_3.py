"""Wang (2010), figure 3: the amplitude and period of the cycle along P, theta and b."""

import numpy as np
from common import CYCLE, HEADING, interior, main, mosaic, one_legend

import stoichjax as sj

RANGES = {"P": (0.1, 0.5), "theta": (0.03, 0.09), "b": (0.1, 0.713)}  # the paper's text gives none for theta


def reproduce(quick):
    model = sj.model("lemming")
    figure, axes = mosaic("abg;cdg;efg", 14, 8, width_ratios=(1, 1, 1.4), per_subplot_kw={"g": {"projection": "3d"}})
    rows = [("Period at P 0.5 (yr)", "over 9", sj.limit_cycle(model.replace(P=0.5)).period)]
    for (name, ends), letters in zip(RANGES.items(), ("ab", "cd", "ef")):
        if quick and name != "b":
            continue
        diagram = sj.bifurcate(model, vary={name: ends}, cycles=not quick)
        for letter, quantity in zip(letters, ("y", "period")):
            sj.plot.bifurcation(diagram, show=quantity, ax=axes[letter])
            axes[letter].set_title(f"({letter})", loc="left")
        points = ", ".join(f"{point.kind} {point.value:.6g}" for point in diagram.points)
        rows.append((f"Bifurcations along {name}", "none", points or "none"))

    ax = axes["g"]
    ax.set(title="(g)", xlabel="$b$", ylabel="Moss, $x$", zlabel="Lemmings, $y$")
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.88)  # leaves room for the label of the vertical axis
    for b in np.linspace(0.25, 0.7, 2 if quick else 10):
        orbit = sj.limit_cycle(model.replace(b=b)).orbit
        ax.plot(np.full(orbit.sizes["t"], b), orbit["x"], orbit["y"], color=CYCLE, linewidth=1)
        ax.plot(b, *interior(sj.equilibria(model.replace(b=b)))[0].state.values(), "ko", mfc="white", markersize=4)
    return one_legend(figure), [HEADING, *rows]


if __name__ == "__main__":
    main(__file__, __doc__, reproduce)
