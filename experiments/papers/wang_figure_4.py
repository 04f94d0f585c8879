"""Wang (2010), figure 4: the greatest and least lemming density over the (b, P) plane."""

import numpy as np
from common import COLOURS, GRAZER, HEADING, main, mosaic
from wang_figure_2 import plane

import stoichjax as sj


def reproduce(quick):
    grid = plane("lemming", quick)
    figure, axes = mosaic("abc", 13.5, 3.8, per_subplot_kw={"a": {"projection": "3d"}})
    ax = axes["a"]
    ax.set(title="Maximum and minimum of lemmings, $y$", xlabel="$b$", ylabel="$P$")
    b, P = np.meshgrid(grid["b"], grid["P"], indexing="ij")
    ax.plot_wireframe(b, P, grid["y_max"].values, color=GRAZER, linewidth=0.5, rcount=20, ccount=20)
    ax.plot_wireframe(b, P, grid["y_min"].values, color=COLOURS.FAINT, linewidth=0.5, rcount=20, ccount=20)
    ax.view_init(25, -125)
    ax.locator_params(nbins=3)
    sj.plot.field_map(grid, "y_max", ax=axes["b"])
    sj.plot.field_map(grid, "y_min", ax=axes["c"])
    cycles = (sj.labels(grid["outcome"]) == "cycle").values[grid["y_persists"].values]
    return figure, [
        HEADING,
        ("Share of regions I and III that cycles", "1", cycles.mean()),
        ("Deepest trough (kg C/ha)", "extremely small", grid["y_min"].where(grid["y_persists"]).min()),
    ]


if __name__ == "__main__":
    main(__file__, __doc__, reproduce)
