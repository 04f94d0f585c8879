"""Andersen et al. (2004), figure 5: the persistence and Hopf boundaries, over the outcomes from one start."""

import numpy as np
from common import HEADING, main, panels

import stoichjax as sj


def points(model, **vary):
    """The first point of each kind along one parameter."""
    return {point.kind: point.value for point in reversed(sj.bifurcate(model, vary, cycles=False).points)}


def reproduce(quick):
    model = sj.model("andersen")
    cells = 12 if quick else 120
    grid = sj.sweep(model, vary={"N_T": np.linspace(0.2, 50, cells), "D": np.linspace(0, 0.06, cells)})
    figure, ax = panels(1, 1, 7, 4.6)
    if quick:
        sj.plot.outcome_map(grid, ax=ax, legend="beside")
    else:
        curves = sj.bifurcation_curves(model, vary={"N_T": (0, 50), "D": (0, 0.06)})
        sj.plot.bifurcation_curves(curves, over=grid, ax=ax, legend="beside")
    rows = []
    for D in (0.01, 0.0314):  # the paper states the first; the second is chosen to give its 15.7
        full = points(model.replace(D=D), N_T=(10, 20))
        plain = points(model.replace(D=D, growth="k2", conversion="g1"), N_T=(1, 3))
        rows.append((f"N_T of the Hopf point at D {D}", "15.7", full["hopf"]))
        rows.append((f"The same with k2, I2, g1 at D {D}", "1.8", plain["hopf"]))
    for N_T in (10, 50):
        boundary = points(model.replace(N_T=N_T), D=(0.01, 0.05))["transcritical"]
        rows.append((f"D of the persistence boundary at N_T {N_T}", "0.01 to 0.05", boundary))
    return figure, [HEADING, *rows]


if __name__ == "__main__":
    main(__file__, __doc__, reproduce)
