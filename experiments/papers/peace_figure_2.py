"""Peace et al. (2013), figure 2: the grazer's nullcline has one, two and three segments in three models."""

import numpy as np
from common import HEADING, main, one_legend, panels

import stoichjax as sj


def reproduce(quick):
    figure, axes = panels(1, 3, 3.8, 3.6)
    models = [sj.model("rosenzweig-macarthur"), sj.model("lke", P=0.05), sj.model("knife-edge", P=0.05)]
    for ax, model in zip(axes, models):
        sj.plot.phase_plane(model, init=[], limits={"x": (0, 5), "y": (0, 1.8)}, sqrt=True, ax=ax, title=model.name)
    x, y = np.meshgrid(np.linspace(0.01, 5, 100), np.linspace(0, 1.6, 100))
    counts = [len(np.unique(model.derived(0, (x, y))["limitation"])) for model in models[1:]]
    rows = [(f"Regions of `{model.name}`", said, count) for model, said, count in zip(models[1:], "23", counts)]
    return one_legend(figure), [HEADING, *rows]


if __name__ == "__main__":
    main(__file__, __doc__, reproduce)
