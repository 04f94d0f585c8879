"""Pictures of results with indices."""

import numpy as np
import pytest
from known_indexed import example

import stoichjax as sj
from stoichjax.plot.pooling import as_scalars

pytestmark = pytest.mark.slow


def test_species_get_lines_and_bars(tmp_path):
    run = sj.simulate(example("competition"), 100, samples=50, options=sj.Options(solver="tsit5"))
    species, resources = sj.plot.time_series(run, tmp_path / "lines.png").axes
    assert [line.get_label() for line in resources.lines] == ["N", "P", "Si"]
    assert species.lines[1].get_ydata() == pytest.approx(run["B"].sel(i=2).values)
    bars = sj.plot.elements(run, tmp_path / "bars.png").axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx(run["B"].values[-1])


def test_patches_get_a_picture_and_are_pooled_in_an_ensemble(tmp_path):
    many = sj.simulate(example("ring"), 60, samples=30, vary={"D": [0.03, 0.1]}, options=sj.Options(rtol=1e-5))
    assert as_scalars(many)["x"].values == pytest.approx(many["x"].mean("k").values)
    label = sj.plot.ensemble(many, tmp_path / "many.png").axes[1].get_ylabel()
    assert label.replace("\n", " ").startswith("Algae (mean over k)")
    one = many.isel(D=1).assign_attrs(kind="simulation")
    picture = sj.plot.time_series(one, tmp_path / "patches.png", show="y").axes[0].collections[0]
    assert np.asarray(picture.get_array()).ravel() == pytest.approx(one["y"].values.T.ravel())
