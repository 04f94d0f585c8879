"""Figures as a journal takes them: titles, letters, legends, keys and file formats."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Annotation, Text
from PIL import Image

import stoichjax as sj
from stoichjax.models.registry import record_of
from stoichjax.plot.consumers import top_consumer
from stoichjax.plot.phase import _root_ticks
from stoichjax.results import provenance

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def grid():
    return sj.sweep(sj.model("lemming"), {"b": "0.1:0.713:12", "P": "0.1:0.5:10"})


def sample(kind):
    return sj.load(DATA / "formats" / f"{kind}-1.nc")


def texts(figure):
    return [text.get_text().replace("\n", " ") for text in figure.findobj(Text) if text.get_visible()]


def keyed(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_panels_have_letters_and_no_model_name_unless_the_caller_says_otherwise(grid):
    found = texts(sj.plot.sweep(grid))
    assert {"a", "b", "c"} <= set(found) and "lemming" not in found
    figure = sj.plot.sweep(grid, title="Mine, $x$ or $\\no{", letters="DEF", legend=False)
    assert {"D", "E", "F", r"Mine, $x$ or \$\no{"} <= set(texts(figure)) and not figure.findobj(Legend)
    assert "a" not in texts(sj.plot.sweep(grid, letters=False)) + texts(sj.plot.outcome_map(grid))
    for bad in ({"letters": "ab"}, {"legend": "under"}, {"title": 3}):
        with pytest.raises(sj.InputError, match=next(iter(bad))):
            sj.plot.sweep(grid, **bad)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_four_plots_keep_the_size_of_the_callers_axes(grid, layout):
    figure = Figure(figsize=(7.2, 6), layout=layout)
    axes = figure.subplots(2, 2).ravel()
    before = axes[0].get_position().size
    sj.plot.outcome_map(grid, ax=axes[0])
    sj.plot.field_map(grid, "period", ax=axes[1], title="A long title of my own, which would run off the page")
    sj.plot.bifurcation(sample("bifurcation"), ax=axes[2])
    sj.plot.bifurcation_curves(sample("bifurcation-curves"), ax=axes[3])
    figure.draw_without_rendering()
    for ax in axes:
        assert ax.get_position().size == pytest.approx(before, rel=0.12 if layout else 1e-12)
        assert ax.bbox.contains(*ax.get_legend().get_window_extent().p1)
    assert all(text.get_window_extent().x1 < figure.bbox.x1 for text in axes[1].findobj(Text) if "long" in str(text))


def test_plots_add_to_one_legend_of_the_figure(grid):
    figure = Figure(layout="constrained")
    for ax, name in zip(figure.subplots(1, 3), ("outcome", "period", "outcome")):
        sj.plot.field_map(grid, name, ax=ax, legend="figure")
    (legend,) = figure.findobj(Legend)
    assert texts(legend)[:3] == ["equilibrium without lemmings", "cycle", "no cycle"] and len(legend.get_texts()) == 3


def test_grey_has_a_key_and_a_constant_field_no_colour_bar(grid):
    ax, _ = sj.plot.field_map(grid, "period").axes
    assert keyed(ax) == ["no cycle"]
    (ax,) = sj.plot.field_map(grid.assign(period=3 + 1e-9 * grid["period"]), "period").axes
    assert keyed(ax) == ["3", "no cycle"]


@pytest.mark.parametrize(
    ("name", "top"),
    [("lemming-mechanistic", "y"), ("npzd.toml", "Z"), ("droop-diluted.toml", "Z"), ("transfers.toml", "A")],
)
def test_the_top_consumer_is_found_wherever_it_is_listed(name, top):
    model = sj.model(DATA / "cultures" / name if "." in name else name)
    start = {name: state.start for name, state in model.states.items()}
    assert top_consumer(xr.Dataset(attrs=provenance("sweep", record_of(model), start, sj.Options()))) == top


@pytest.mark.slow
def test_a_map_shows_a_grazer_that_is_listed_first(tmp_path):
    (tmp_path / "m.toml").write_text(
        "[states]\ny = 0.2\nx = 1\n[parameters]\nd = 0.5\n[equations]\nx = 'x * (1 - x - y)'\ny = '(x - d) * y'\n"
    )
    grid = sj.sweep(sj.model(tmp_path / "m.toml"), {"d": [0.3, 0.6]})
    assert sj.plot.sweep(grid).axes[2].get_title("left") == "Extremes of $y$"


def test_without_its_model_a_map_shows_the_last_state_that_dies_out(grid):
    unknown = grid.assign_attrs(start='{"y": 1, "x": 1}', model="gone", model_text="not a model")
    assert top_consumer(unknown) == "y"


def test_tags_of_special_points_do_not_overprint():
    curves, kinds = sample("bifurcation-curves"), ["cusp", "bogdanov-takens", "generalised-hopf"] * 2
    ranges = json.loads(curves.attrs["vary"])
    for shares in np.random.default_rng(0).uniform(0.45, 0.55, (3, 6, 2)):
        places = [{name: np.interp(s, (0, 1), ranges[name]) for name, s in zip(ranges, each)} for each in shares]
        curves.attrs["points"] = json.dumps([{"kind": k, "values": v} for k, v in zip(kinds, places)])
        figure = sj.plot.bifurcation_curves(curves)
        figure.draw_without_rendering()
        boxes = [Text.get_window_extent(tag) for tag in figure.findobj(Annotation)]
        assert len(boxes) >= 3 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_branch_that_a_log_axis_hides_is_mentioned():
    said = "not shown: stable and unstable branches at 0"
    assert said in texts(sj.plot.bifurcation(sample("bifurcation"), show="y", log=True))
    assert said not in texts(sj.plot.bifurcation(sample("bifurcation"), show="x", log=True))


def test_a_few_huge_values_do_not_flood_a_map(grid):
    skewed = grid.assign(period=grid["period"].where(grid["period"] != grid["period"].max(), 200))
    norms = [type(sj.plot.field_map(each, "period").axes[0].collections[0].norm) for each in (grid, skewed)]
    assert norms == [Normalize, LogNorm]


def test_square_root_axes_have_round_ticks():
    for high in 10 ** np.random.default_rng(0).uniform(-9, 9, 200):
        zero, *ticks = _root_ticks(high)
        assert zero == 0 and len(ticks) >= 3 and max(ticks) <= high
        assert {f"{tick:.6e}"[:8] for tick in ticks} <= {"1.000000", "2.000000", "5.000000"}


@pytest.mark.slow
def test_tiff_is_compressed_rgb_and_eps_has_no_transparency(tmp_path, caplog):
    fan = sample("ensemble-quantiles")
    sj.plot.ensemble(fan, tmp_path / "a.tif", size=(4, 3), dpi=150)
    with Image.open(tmp_path / "a.tif") as tiff:
        assert (tiff.mode, tiff.size, tiff.info["dpi"]) == ("RGB", (600, 450), (150, 150))
        assert tiff.info["compression"] == "tiff_lzw"
    figure = sj.plot.ensemble(fan, tmp_path / "a.eps", dpi=50)
    content = (tmp_path / "a.eps").read_text(encoding="latin-1")
    assert content.startswith("%!PS-Adobe-3.0 EPSF") and "/FontType 3" not in content
    assert "transparency" not in caplog.text and figure.axes[0].get_rasterization_zorder() is None
