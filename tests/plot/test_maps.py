"""Maps, and what every plot shares: words, colours, sizes and the caller's axes."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import stoichjax as sj
from stoichjax.plot import colours
from stoichjax.results import flags

PLANE = {"b": np.linspace(0.1, 0.713, 24), "P": np.linspace(0.1, 0.5, 20)}
DIAGRAM = Path(__file__).parents[1] / "data" / "formats" / "bifurcation-1.nc"


@pytest.fixture(scope="module")
def grid():
    return sj.sweep(sj.model("lemming"), PLANE)


def texts(figure):
    figure.draw_without_rendering()
    return {text.get_text().replace("\n", " ") for text in figure.findobj(Text)}


def key(ax):
    legend = ax.get_legend()
    pairs = zip(legend.get_texts(), legend.legend_handles)
    return {text.get_text().replace("\n", " "): to_hex(patch.get_facecolor()).upper() for text, patch in pairs}


def painted(ax):
    """The colour of each cell, indexed as the sweep is."""
    mesh = ax.collections[0]
    return np.array([[to_hex(rgba).upper() for rgba in row] for row in mesh.to_rgba(mesh.get_array())]).T


def test_each_cell_has_the_colour_that_the_legend_gives_its_meaning(grid):
    regions, period, amplitude = sj.plot.sweep(grid).axes
    assert key(regions) == {
        "I: limited by food quantity": colours.LIMITATIONS["quantity"],
        "II: lemmings die out": colours.LOSSES["equilibrium"][0],
        "III: at times limited by food quality": colours.LIMITATIONS["quality"],
    }
    assert (painted(regions) == np.array([*key(regions).values()])[grid["region"].values]).all()
    np.testing.assert_array_equal(period.collections[0].get_array().filled(np.nan).T, grid["period"])
    spread = (grid["y_max"] - grid["y_min"]).where(grid["period"] > 0)
    np.testing.assert_array_equal(amplitude.collections[0].get_array().filled(np.nan).T, spread)
    assert {"Total phosphorus, $P$ (kg P ha$^{-1}$)", "Period (yr)"} <= texts(regions.figure)


def test_a_meaning_keeps_its_colour_from_plot_to_plot(grid):
    whole, part = (key(sj.plot.outcome_map(each, by="outcome").axes[0]) for each in (grid, grid.isel(b=slice(0, 2))))
    assert whole == {"equilibrium without lemmings": colours.LOSSES["equilibrium"][0], "cycle": "#0072B2"}
    assert part.items() < whole.items()
    branches = {line.get_label(): line.get_color() for line in sj.plot.bifurcation(sj.load(DIAGRAM)).axes[0].lines}
    assert branches["stable equilibrium"] == colours.OUTCOMES["equilibrium"]
    run = sj.plot.time_series(sj.simulate(sj.model("lemming"), 5), color_by="limitation")
    assert {line.get_label(): line.get_color() for line in run.axes[0].lines} == {
        f"limited by food {word}": colours.LIMITATIONS[word] for word in ("quantity", "quality")
    }


def test_reasons_estimates_and_several_attractors_are_shown(grid):
    made, words = grid.copy(deep=True), ("chaos", "torus", "heteroclinic", "growth", "budget")
    made["reason"] = made["outcome"].copy(data=np.full((24, 20), -1, np.int8)).assign_attrs(flags(words))
    made["outcome"][-1, :5] = made["outcome"].attrs["flag_meanings"].split().index("unresolved")
    made["reason"][-1, :5], made["outcome"][0, 0], made["region"][-1, :5], made["region"][0, 0] = range(5), -1, -1, -1
    made["attractors"] = 1 + (made["b"] > 0.5) * (made["P"] > 0.3)
    regions, _, _, counts = sj.plot.sweep(made).axes
    assert painted(regions)[-1, :5].tolist() == [colours.OUTCOMES[word] for word in words]
    assert {"chaos", "unbounded growth", "not computed", "hatched: estimates"} <= texts(regions.figure)
    assert ((painted(counts) == key(counts)["two attractors (bistable)"]) == (made["attractors"] == 2)).all()


def test_many_kinds_of_loss_never_share_a_colour(grid):
    made, names = grid.drop_vars("region"), [f"n{k}" for k in range(6)]
    made.attrs = {**grid.attrs, "start": str(dict.fromkeys(names, 1)).replace("'", '"'), "wording": "{}"}
    for name, there in zip(names, np.random.default_rng(0).random((6, 24, 20)) > 0.3):
        made[f"{name}_persists"] = (("b", "P"), there)
    found = key(sj.plot.outcome_map(made).axes[0])
    assert len(set(found.values())) == len(found) and "cycle with other losses" in found


@pytest.mark.parametrize(
    ("ends", "ticks"),
    [
        ((20, 90), ["20", "40", "60", "80"]),
        ((2, 60), ["2", "5", "10", "20", "50"]),
        ((0.01, 10), ["0.01", "0.1", "1", "10"]),
    ],
)
def test_logarithmic_ticks_are_plain(ends, ticks):
    (ax,) = sj.plot.time_series(sj.simulate(sj.model("lemming"), 5), show="x", log=True).axes
    ax.set_ylim(ends)
    ax.figure.draw_without_rendering()
    labels = [text for text in ax.get_yticklabels(which="both") if ends[0] <= text.get_position()[1] <= ends[1]]
    assert [text.get_text() for text in labels if text.get_text()] == ticks


def test_a_text_models_labels_outlast_its_file_and_stay_text(cli, tmp_path):
    (tmp_path / "own.toml").write_text(
        "[states]\nx = { start = 1, label = 'Algae $\\nosuch{$ <b>', units = 'ug C/L' }\n"
        "[parameters]\nr = { value = 1, label = 'Growth, $mu_max$' }\nN_T = 1\n[equations]\nx = 'r * x * (N_T - x)'\n"
    )
    assert cli("sweep own.toml --vary r=1:2:3 --vary N_T=1:2:3 --out map.nc").status == 0
    (tmp_path / "own.toml").unlink()
    found = texts(sj.plot.field_map(sj.load("map.nc"), "x_mean"))
    assert {r"Growth, $μ_{\mathrm{max}}$", "$N_{T}$", r"Mean of Algae \$\nosuch{\$ <b> (µg C L$^{-1}$)"} <= found


def test_size_and_dpi_set_the_pixels(cli, grid):
    sj.save(grid, "map.nc")
    assert cli("plot map.nc --size 5x2 --dpi 50").status == 0 and Image.open("map.png").size == (250, 100)
    assert cli("plot map.nc --field period --size 8.89cm --dpi 100").status == 0
    assert Image.open("map.png").width == 350
    assert sj.plot.sweep(grid, size=(6, 3)).get_size_inches().tolist() == [6, 3]


@pytest.mark.parametrize("bad", ["--dpi 0", "--dpi nan", "--size wide", "--size 1.2.3", "--size 99x99 --dpi 2000"])
def test_a_bad_size_is_refused_before_any_work(cli, bad):
    run = cli(f"sweep nosuch --vary b=1,2 --plot a.png {bad}")
    assert run.status == 2 and re.search("dpi|size", run.err)


@pytest.mark.parametrize("suffix", ["pdf", "svg"])
def test_a_million_cells_make_a_small_vector_file(grid, tmp_path, suffix):
    picks = {name: np.arange(1000) * len(values) // 1000 for name, values in PLANE.items()}
    large = grid.isel(picks).assign_coords({name: np.linspace(0.1, 0.5, 1000) for name in PLANE})
    large["period"] = large["period"] * (1 + large["b"] * large["P"])  # so that no two cells are alike
    sj.plot.field_map(large, "period", tmp_path / f"map.{suffix}")
    content = (tmp_path / f"map.{suffix}").read_bytes()
    assert len(content) < 500_000 and b"/Type3" not in content


def test_the_callers_axes_and_settings_are_kept(grid):
    before, figure = dict(matplotlib.rcParams), Figure()
    axes = figure.subfigures(2)[0].subplots(1, 4)
    assert sj.plot.sweep(grid, axes=axes[:3]) is sj.plot.outcome_map(grid, ax=axes[3]) is figure
    assert all(ax.collections and ax.xaxis.label.get_size() == before["font.size"] for ax in axes)
    with matplotlib.rc_context({"font.size": 13}):
        assert sj.plot.outcome_map(grid).axes[0].xaxis.label.get_size() == 13
    assert dict(matplotlib.rcParams) == before
    for bad in ({"axes": axes}, {"axes": axes[:3], "size": 5}, {"axes": figure}):
        with pytest.raises(sj.InputError):
            sj.plot.sweep(grid, **bad)


@pytest.mark.slow
def test_the_second_process_draws_what_the_first_would_and_loads_no_more_than_it_needs(grid, tmp_path):
    sj.save(grid, tmp_path / "map.nc")
    script = """
import sys, stoichjax as sj
from pathlib import Path
from stoichjax.cli.painter import Painter
painter, grid = Painter(Path("second.png")), sj.load("map.nc")
painter.draw("sweep", grid)
assert painter._process is None or "matplotlib" not in sys.modules
sj.plot.sweep(grid, "first.png")
assert not {"jax", "matplotlib.pyplot", "scipy.ndimage"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "first.png").read_bytes() == (tmp_path / "second.png").read_bytes()
