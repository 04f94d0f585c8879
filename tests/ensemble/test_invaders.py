"""A sweep's growth when rare, against closed forms and reference values."""

import json
from pathlib import Path

import numpy as np
import pytest
from laboratory.comparison import load

import stoichjax as sj
from stoichjax.ensemble.invaders import species_of

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
GRAZERS = (EXAMPLES / "two-grazers.toml").read_text(encoding="utf-8")
# Juveniles and adults that would live on the producer of a food chain, whose mean gives the first its growth.
CHAIN = (
    (EXAMPLES / "food-chain.toml")
    .read_text(encoding="utf-8")
    .replace("[parameters]", "w = 1\nJ = 1\nA = 1\n[parameters]")
)
CHAIN += 'w = "(x - 0.5 - w) * w"\nJ = "2 * A + (x - 1.5 - A) * J"\nA = "J + (x - 2.5 - A) * A"\n'
CLOSED = """
[states]
N = 1
A = 0.5
B = 0.5
[parameters]
m = 0.1
[equations]
N = "0.2 * A + m * B - N * (A + B)"
A = "(N - 0.2) * A"
B = "(N - m) * B"
"""
STORE = """
[states]
x = 0.5
y = 0.1
p = 0.01
[parameters]
K = 1
[define]
Q = "p / y"
eff = { formula = "min(1, Q / 0.1)", limits = ["carbon", "phosphorus"] }
eaten = "x * y"
food = "x / y"
[equations]
x = "x * (1 - x / K) - eaten"
y = "eff * eaten - 2 * y"
p = "0.05 * x * y - 2 * p"
"""
BIENNIAL = """
[states]
x = 0.5
J = 0.1
A = 0.1
[parameters]
r = 3
[equations]
x = "0"
J = "0"
A = "0"
[[events]]
every = 1
set = { x = "x * exp(r * (1 - x - A))", J = "8 * A * exp(-x - A)", A = "0.5 * J" }
"""


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (GRAZERS, "--invader y3 --vary K=1,2", "Unknown state 'y3'"),
        (GRAZERS, "--invader y1,y2 --vary K=1,2", "not stages of one species"),
        (GRAZERS, "--invader y2 --vary y20=0.1,0.2", "takes no start"),
        (GRAZERS, "--invader y2 --vary K=1,2 --init y2=0.1", "takes no start"),
        (CLOSED, "--invader N --vary m=1,2", "N cannot invade"),
    ],
    ids=range(5),
)
def test_bad_input(cli, text, flags, message):
    Path("model.toml").write_text(text, encoding="utf-8")
    found = cli(f"sweep model.toml {flags}")
    assert found.status == 2 and message in found.err


@pytest.mark.slow
def test_invading_a_cycle_and_mutual_invasibility(cli):
    lke = GRAZERS.replace("theta1 / (theta1 + h)", "0.8").replace("theta2 / (theta2 + h)", "0.8")
    Path("two.toml").write_text(lke, encoding="utf-8")
    points = {"theta2": [0.03, 0.025, 0.035, 0.03], "c2": [0.81, 0.81, 0.81, 1], "a2": [0.25, 0.25, 0.25, 0.36]}
    grid = sj.sweep(sj.model("two.toml", K=0.75), points=points, invader="y2")
    np.testing.assert_allclose(grid.y2_invasion, [0, 0.01694098, -0.01734035, 0.00226897], atol=2e-8)
    assert (grid.y2_invasion_error == 0).all() and not grid.y2_persists.any()

    for name in ("y1", "y2"):
        flags = f"--set K=0.75 --vary c2=0.9:1.1:3 --vary a2=0.3:0.42:3 --invader {name} --out {name}.nc --json"
        assert json.loads(cli(f"sweep two.toml {flags}").out)["outcome"]["cycle"] > 0
    assert cli("plot y2.nc --against y1.nc --dpi 60").status == 0 and Path("y2.png").exists()
    assert "Run one with the other species" in cli("plot y2.nc --against y2.nc").err
    figure = sj.plot.invasion(sj.load("y2.nc"), against=sj.load("y1.nc"))
    assert "zero growth of mutant grazer" in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.slow
def test_stages_on_an_equilibrium_a_cycle_and_chaos():
    """The stages' matrix is x plus a constant one, whose leading eigenvalue is -0.5. So they grow as w does."""
    model, axis = load(CHAIN), {"b1": [2.0, 2.2, 3.0]}
    grid = sj.sweep(model, axis, invader="A")
    assert sj.labels(grid.reason).values.tolist() == ["", "", "chaos"] and not grid.J_persists.any()
    np.testing.assert_allclose(grid.A_invasion[:2], grid.x_mean[:2] - 0.5, rtol=1e-5)
    # The mean of x is by SciPy's LSODA at 1e-10 from t = 5,000 to 405,000, with a standard error of 0.00016.
    rate, error = float(grid.A_invasion[2]), float(grid.A_invasion_error[2])
    assert 1e-5 < error < 2e-3 and abs(rate - (0.74477 - 0.5)) < 4 * error


@pytest.mark.slow
def test_other_starts_leave_the_invader_out_and_keep_the_total():
    grid = sj.sweep(load(CLOSED), {"m": [0.1, 0.3]}, invader="B", starts=6)
    np.testing.assert_allclose(grid.B_invasion, [0.1, -0.1], rtol=1e-7)
    np.testing.assert_allclose(grid.A_mean, 1.3, rtol=1e-6)
    assert (grid.attractors == 1).all() and (grid.B_basin == 0).all()


@pytest.mark.parametrize(
    ("changes", "invader"),
    [
        ({}, [False, True, True, False]),
        ({"x / K": "x / (K - p)"}, [False, True, True, False]),
        ({"0.05 * x * y": "D"}, [False, True, True, True]),
        ({"eff * eaten": "(1 + p + D) * eaten"}, [False, True, False, False]),
    ],
    ids=["store", "felt by the food", "filled through another", "felt only when common"],
)
def test_a_store_belongs_to_the_species_whose_growth_when_rare_depends_on_it(changes, invader):
    text = STORE.replace("[parameters]", "D = 0.1\n[parameters]") + 'D = "x * y - D"\n'
    for old, new in changes.items():
        text = text.replace(old, new)
    assert species_of(load(text)).tolist() == [[True, False, False, False], invader]


@pytest.mark.slow
@pytest.mark.parametrize("invader", ["y", "y,p"])
def test_a_store_that_is_filled_from_another_species(invader):
    """Under phosphorus limitation y' = 10 K p - 2 y and p' = K y / 20 - 2 p."""
    capacity = np.array([1, 2.5, 4])
    grid = sj.sweep(load(STORE), {"K": capacity}, invader=invader)
    np.testing.assert_allclose(grid.y_invasion, capacity / 2**0.5 - 2, rtol=1e-8)


@pytest.mark.slow
def test_a_store_through_the_seasons():
    """The rates are by SciPy, from the equation of the quota. A plain sweep's verdicts agree with them."""
    model = load("forcing_period = 10\n" + STORE.replace("0.05 *", "0.05 * (1 + 0.8 * sin(2 * pi * t / 10)) *"))
    axis = {"K": [2, 2.5, 3.5]}
    np.testing.assert_allclose(sj.sweep(model, axis, invader="y").y_invasion, [-0.649, -0.313, 0.358], atol=5e-4)
    assert sj.sweep(model, axis).y_persists.values.tolist() == [False, False, True]


@pytest.mark.slow
def test_a_ratio_of_what_has_died_out_has_no_value():
    model = load(STORE)
    grid = sj.sweep(model, {"K": [1, 2.5, 4]}, watch=["Q", "eaten", "food"])
    assert grid.y_persists.values.tolist() == [False, False, True]
    for name in ("Q_min", "Q_max", "Q_mean", "eff_phosphorus"):
        np.testing.assert_allclose(grid[name], [np.nan, np.nan, 0.005**0.5 if "Q" in name else 1], rtol=1e-5)
    assert grid.eaten_max.values[:2].tolist() == [0, 0] and grid.food_min.values[:2].tolist() == [np.inf] * 2
    with pytest.warns(sj.StoichWarning, match="At K = 1 there are no points: the quantity has no value"):
        points = sj.orbit_diagram(model, {"K": [1, 4]}, of="Q")
    np.testing.assert_allclose(points.Q, 0.005**0.5, rtol=1e-5)


@pytest.mark.slow
def test_year_classes_that_never_mix():
    """A class grows by 4 exp(-x) in two years, and the mean of x is 1, in odd years as in even ones."""
    grid = sj.sweep(load(BIENNIAL), {"r": [2.9, 2.95, 3, 3.05, 3.3, 3.5]}, invader="A")
    assert (grid.A_invasion_error < 0.004).all()
    assert (abs(grid.A_invasion - (np.log(2) - 0.5)) < 3 * grid.A_invasion_error).all()
