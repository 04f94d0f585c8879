"""A rival with no ecology in it: the logarithms of the measured variables are a linear process with noise.

It is the multivariate autoregression in continuous time, with errors of measurement. So it takes gaps and detection
limits as the other models do, and its AIC compares with theirs.
"""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import stoichjax as sj


def model_of(levels):
    """For variables with these usual values. a_x_y is the effect of the logarithm of y on the growth of x."""
    lines = ['name = "autoregression"', 'time_unit = "day"', "[states]", *(f"{x} = {v}" for x, v in levels.items())]
    lines += ["[parameters]", *(f"level_{x} = {level}\nr_{x} = 0\ns_{x} = 0.2" for x, level in levels.items())]
    lines += [f"a_{x}_{y} = {-0.1 * (x == y) + 0.0}" for x in levels for y in levels]
    terms = {x: " + ".join(f"a_{x}_{y} * log({y} / level_{y})" for y in levels) for x in levels}
    lines += ["[equations]", *(f'{x} = "{x} * (r_{x} + {terms[x]})"' for x in levels)]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "model.toml").write_text(
            "\n".join([*lines, "[noise]", *(f'{x} = "s_{x}"' for x in levels)])
        )
        return sj.model(file)


def fitted(data, spec, levels, **options):
    """To the measurements that a fit file names."""
    design = tomllib.loads(Path(spec).read_text(encoding="utf-8"))
    design = {key: design[key] for key in ("time", "group", "observe", "reading", "limit", "where") if key in design}
    model = model_of(levels)
    free = [name for name in model.parameters if not name.startswith("level_")] + [f"{x}0" for x in levels]
    bounds = {name: (-np.inf, np.inf) for name in free if name[:2] in ("a_", "r_")}
    return sj.fit(model, data, free=free, bounds=bounds, process_noise=True, guesses=1, **design | options)
