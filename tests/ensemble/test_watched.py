"""Derived quantities in the long run, against closed forms and SciPy."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from laboratory import on_attractor
from laboratory.comparison import load
from scipy.stats import norm

import stoichjax as sj

TESTS = Path(__file__).parents[1]
# For m > 0 the attractor is a circle of radius sqrt(m). No rate has the minimum in `eff`, so no step ends on it.
CIRCLE = """
signed = ["x", "y"]
[states]
x = 0.5
y = 0
[parameters]
m = 4
c = 1
[define]
grown = { formula = "c * exp(x)", meaning = "a test signal", units = "mg" }
eff = { formula = "2 * min(c, x)", limits = ["carbon", "phosphorus"] }
[equations]
x = "(m - x^2 - y^2) * x - y"
y = "(m - x^2 - y^2) * y + x"
"""
RING = """
[indices]
patch = { count = 26, ring = true }
[states]
"N[patch]" = 0.5
"M[patch]" = 0.1
[parameters]
K = 2
r = 0.7
[define]
"room[patch]" = { formula = "min(1 - N[patch] / K, patch - 1.5)", limits = ["crowding", "place"] }
total = "sum(patch, N[patch])"
[equations]
"N[patch]" = "N[patch] * (1 - (N[patch] + M[patch]) / K) + N[patch + 1] - N[patch]"
"M[patch]" = "M[patch] * (r - (N[patch] + M[patch]) / 4) + M[patch - 1] - M[patch]"
"""
I0, I1 = 2.279585302336067, 1.590636854637329  # Bessel's functions at 2


@pytest.mark.slow
def test_a_dose_that_decays_within_one_step():
    text = '[states]\nx = 1\n[parameters]\nk = 1\n[define]\nq = "3 * x"\n[equations]\nx = "-k * x"\n'
    k = np.array([0.1, 5, 60])
    grid = sj.sweep(load(text + '[[events]]\nevery = 1\nset = { x = "x + 1" }'), {"k": k}, watch="q")
    np.testing.assert_allclose([grid.q_mean, grid.q_max], [3 / k, -3 / np.expm1(-k)], rtol=2e-5)
    assert (grid.peak_interval == 1).all()


@pytest.mark.slow
def test_a_sweep_gives_extremes_means_and_the_shares_of_named_limits():
    m = np.array([-1, 0.25, 4, *np.random.default_rng(0).uniform(1.1, 9, 20)])
    grid, radius = sj.sweep(load(CIRCLE), {"m": m}, watch=["grown", "eff"]), np.sqrt(m.clip(0))
    for kind, right in (("min", np.exp(-radius)), ("max", np.exp(radius)), ("mean", np.i0(radius))):
        np.testing.assert_allclose(grid[f"grown_{kind}"], right, rtol=3e-6)
    np.testing.assert_allclose(grid.eff_max, 2 * radius.clip(max=1), atol=2e-6)
    np.testing.assert_allclose(grid.eff_carbon, np.arccos(1 / radius.clip(1)) / np.pi, atol=2e-5)
    np.testing.assert_allclose(grid.eff_carbon + grid.eff_phosphorus, 1)
    assert grid.grown_max.attrs == {"long_name": "a test signal", "units": "mg"} and "peak_interval" not in grid


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"phosphorus"]', '"phosphorus", "light"]', "has 2 arguments, but there are 3 limits"),
        ("2 * min(c, x)", "c * x", "one min or max, but it has 0"),
        ("2 * min(c, x)", "min(c, x) * min(c, y)", "but it has 2"),
        ('"phosphorus"]', '"carbon"]', "its own name"),
        ('"phosphorus"]', '"total P"]', "its own name"),
        ('["carbon", "phosphorus"]', '"carbon"', "a list of 2 to 32 names"),
        ("grown =", "eff_limit =", "taken by the limits of eff"),
    ],
)
def test_bad_limits(old, new, message):
    with pytest.raises(sj.InputError, match=message):
        load(CIRCLE.replace(old, new))


@pytest.mark.parametrize(("name", "message"), [("grwn", "Did you mean 'grown'"), ("x", "is a state"), (3, "must name")])
def test_bad_names(name, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(load(CIRCLE), {"m": [1]}, watch=name)


@pytest.mark.slow
def test_every_command_takes_them(cli):
    Path("a.toml").write_text('watched = ["grown"]' + CIRCLE, encoding="utf-8")
    cycle = json.loads(cli("cycle a.toml --watch eff --json").out)
    assert [cycle[kind]["grown"] for kind in ("min", "max", "mean")] == pytest.approx(
        [math.exp(-2), math.exp(2), I0], 1e-8
    )
    assert cycle["min"]["eff"] == pytest.approx(-4) and "grown" in cli("cycle a.toml").out
    (point,) = json.loads(cli("equilibria a.toml --watch eff --set c=3 --json").out)["equilibria"]
    assert point["watched"] == pytest.approx({"grown": 3, "eff": 0})

    assert cli("bifurcate a.toml --vary m=-1:2 --out b.nc --plot b.png --dpi 60").status == 0
    table = sj.load("b.nc")
    radius = np.sqrt(table.m.clip(0)) * (table.kind == "cycle")
    np.testing.assert_allclose([table.grown_max, table.grown_mean], [np.exp(radius), np.i0(radius)], rtol=1e-4)
    assert cli("plot b.nc --field grown --dpi 60").status == 0

    assert cli("simulate a.toml --t-end 7 --color-by eff --plot c.png --out c.nc --dpi 60").status == 0
    run = sj.load("c.nc")
    assert ((run.eff_limit == "phosphorus") == (run.x < 1)).all() and run.grown.attrs["long_name"] == "a test signal"


@pytest.mark.slow
def test_their_indices():
    model = load(CIRCLE)
    assert sj.sensitivity(model, "grown_mean").indices == pytest.approx({"m": I1 / I0, "c": 1}, rel=1e-7)
    assert sj.sensitivity(model, "grown_min").indices == pytest.approx({"m": -1, "c": 1}, rel=1e-5)
    grid = sj.sweep(model, {"m": [-1, 4]}, sensitivity="grown_max")
    np.testing.assert_allclose([grid.sensitivity_m, grid.sensitivity_c], [[0, 1], [1, 1]], atol=1e-4)
    with pytest.raises(sj.NoAnswerError, match="Ask for grown_mean"):
        sj.sensitivity(model, "grown")
    shares = sj.sobol(model, {"m": (-2, -1), "c": (1, 2)}, "grown_mean", samples=256).total[0]
    np.testing.assert_allclose(shares, [0, 1], atol=0.02)


@pytest.mark.slow
def test_the_risk_that_one_falls_below_a_threshold():
    """The logarithm of x is a Brownian motion with drift, and q is a monotonic function of it."""
    text = '[states]\nx = 1\n[parameters]\ns = 0.5\n[define]\nq = "2 * x^2"\n[equations]\nx = "-0.1 * x"\n'
    plain = sj.simulate(load(text), 20, vary={"s": [0.5]}, below={"q": 0.5})
    assert float(plain.time_below[0]) == pytest.approx(10 * math.log(2), rel=1e-8)
    noisy = sj.simulate(load(text + '[noise]\nx = "s"\n'), 2, members=20_000, below={"q": 0.5})
    drift, depth, spread = -2 * 0.225, math.log(0.5), 0.5 * math.sqrt(2)
    right = norm.cdf((depth - drift) / spread) + math.exp(drift * depth / 0.25) * norm.cdf((depth + drift) / spread)
    assert float(noisy.risk) == pytest.approx(right, abs=0.015)


@pytest.mark.slow
def test_a_slow_oscillation_under_dilution_has_its_time_scale():
    grid = sj.sweep(sj.model(TESTS / "data" / "cultures" / "droop-diluted.toml"), {"I_in": [30]}, watch=["PC", "CP"])
    assert float(grid.peak_interval[0]) == pytest.approx(215, rel=0.02)
    np.testing.assert_allclose([grid.PC_mean, grid.PC_max], [grid.Q_mean, grid.Q_max], rtol=0.03)
    np.testing.assert_allclose(grid.CP_min, 31_000 / 12 / grid.PC_max, rtol=1e-4)


@pytest.mark.slow
def test_many_elements_are_watched_and_invaded():
    grid = sj.sweep(load(RING), {"K": [2, 4]}, watch="total", invader="M")
    np.testing.assert_allclose([grid.total_mean, grid.M_invasion], [[52, 104], [0.2, -0.3]], rtol=1e-5)
    assert grid.room_place.dims == ("K", "patch") and grid.room_place[0].values.tolist() == [1] + [0] * 25


@pytest.mark.slow
@pytest.mark.parametrize("seed", [17])
def test_generated_laboratories(seed):
    lab = on_attractor.in_natural_units(seed)
    for pairs, tolerance in (
        (on_attractor.check_watched(lab, "mu_A"), {"rel": 1e-3, "abs": 1e-5}),
        (on_attractor.check_orbits(lab, "A"), {"rel": 1e-3, "abs": 1e-6}),
        (on_attractor.check_invasion(lab, lab.species[-1]), {"abs": 2e-5}),
    ):
        assert len(pairs) >= 3
        for found, right in pairs:
            assert found == pytest.approx(right, **tolerance)
