"""Peace et al. (2013), figure 3: the flow around an equilibrium in region III, where phosphorus is in excess."""

from common import HEADING, interior, main, panels

import stoichjax as sj


def reproduce(quick):
    model = sj.model("knife-edge", P=0.08)
    (point,) = interior(sj.equilibria(model))
    limits = {"x": (0.3, 0.75), "y": (1.1, 1.5)}
    figure, ax = panels(1, 1, 5.5, 4.2)
    sj.plot.phase_plane(model, init={"x": 0.65, "y": 1.2}, t_end=100, limits=limits, ax=ax, legend="beside")
    limitation = model.categories["limitation"][model.derived(0, tuple(point.state.values()))["limitation"]]
    return figure, [HEADING, ("Equilibrium at P 0.08", "stable spiral", point.kind), ("Its region", "III", limitation)]


if __name__ == "__main__":
    main(__file__, __doc__, reproduce)
