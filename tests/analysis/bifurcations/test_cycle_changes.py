"""Bifurcations of cycles whose places are known exactly."""

import known_systems as known
import numpy as np
import pytest
from known_systems import assert_points, rows
from scipy.integrate import solve_ivp

import stoichjax as sj


@pytest.mark.slow
def test_period_doubling():
    diagram = sj.bifurcate(known.Twist(), {"m": (-0.1, 0.1)})
    assert_points(diagram, [("period-doubling", 0)], 1e-7)
    doubled = rows(diagram, "cycle").where(lambda table: table["period"] > 7, drop=True)
    assert doubled["stable"].all() and doubled["m"].max() == pytest.approx(0.1)
    assert np.isclose(doubled["m"], 0.1).sum() == 1  # it is not traced again from its other peak
    np.testing.assert_allclose(doubled["period"], 4 * np.pi, rtol=1e-7)
    assert diagram.multistable == []


@pytest.mark.slow
def test_invasion_of_a_cycle():
    diagram = sj.bifurcate(known.Twist(), {"k": (-0.7, -0.3)})
    assert_points(diagram, [("cycle-transcritical", -0.5)], 1e-7)
    invaded = rows(diagram, "cycle").where(lambda table: table["w_min"] > 0, drop=True)
    np.testing.assert_allclose([invaded["k"].min(), invaded["k"].max()], [-0.5, -0.3], atol=1e-5)


@pytest.mark.slow
def test_a_torus_point_and_a_word_on_the_torus():
    with pytest.warns(sj.StoichWarning, match="torus"):
        diagram = sj.bifurcate(known.Spiral(), {"m": (-0.1, 0.05)})
    assert_points(diagram, [("torus", 0)], 1e-8)
    cycles = rows(diagram, "cycle").where(lambda table: np.abs(table["m"]) > 1e-6, drop=True)
    np.testing.assert_array_equal(cycles["stable"], cycles["m"] < 0)


@pytest.mark.slow
def test_a_loop_through_two_saddles_is_not_put_down_to_the_focus_between_them():
    diagram = sj.bifurcate(known.Eye(), {"m": (-0.1, 0.4)})
    assert_points(diagram, [("hopf", 0), ("heteroclinic", 0.25)], 1e-7)
    assert abs(diagram.points[1].state["x"]) == pytest.approx(1) and diagram.points[1].period == np.inf


@pytest.mark.parametrize("e", [0.01, pytest.param(0.001, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_van_der_pols_canard_is_where_the_series_puts_it(e):
    diagram = sj.bifurcate(known.VanDerPol(e=e), {"a": (0.8, 1.1)})
    assert_points(diagram, [("canard", 1 - e / 8 - 3 * e**2 / 32 - 173 * e**3 / 1024), ("hopf", 1)], 1e-7)
    cycles = rows(diagram, "cycle")
    assert cycles["stable"].all() and diagram.multistable == []
    np.testing.assert_allclose([cycles["a"].min(), cycles["a"].max()], [0.8, 1])


@pytest.mark.slow
def test_a_mild_canard_is_followed_without_a_gap():
    diagram = sj.bifurcate(known.VanDerPol(e=0.1), {"a": (0.8, 1.1)})
    assert_points(diagram, [("hopf", 1)])
    cycles = rows(diagram, "cycle")
    assert len(set(cycles["branch"].values)) == 1 and np.abs(np.diff(cycles["x_min"])).max() < 0.6


@pytest.mark.slow
def test_fitzhugh_nagumo_is_bistable_from_each_canard_to_its_hopf_point():
    diagram = sj.bifurcate(known.FitzHughNagumo(), {"I": (0, 2)})
    v = -np.sqrt(1 - 0.8 * 0.08)
    hopf, canard = (v + 0.7) / 0.8 - v + v**3 / 3, diagram.points[0].value
    assert_points(diagram, [("canard", canard), ("hopf", hopf), ("hopf", 1.75 - hopf), ("canard", 1.75 - canard)], 1e-6)
    np.testing.assert_allclose(
        diagram.multistable, [(canard, hopf, 1, 1), (1.75 - hopf, 1.75 - canard, 1, 1)], atol=1e-6
    )
    for side in (-1, 1):
        model = known.FitzHughNagumo(I=canard + side * 1e-6)
        run = solve_ivp(model.rhs, (0, 400), [2, 0], "DOP853", np.arange(300, 400), rtol=1e-10, atol=1e-12)
        assert (run.y[0].max() > 0.5) == (side > 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
def test_the_food_chains_cycle_is_not_drawn_again_as_two_laps():
    diagram = sj.bifurcate(sj.model("docs/examples/food-chain.toml"), {"b1": (2.1, 2.31)})
    assert_points(diagram, [("hopf", 2.1137865), ("period-doubling", 2.2908832)], 1e-6)
    stable = rows(diagram, "cycle").where(lambda table: table["stable"] & (table["b1"] < 2.29), drop=True).sortby("b1")
    assert diagram.multistable == []
    assert np.interp(2.2, stable["b1"], stable["period"]) == pytest.approx(57.7923, abs=2e-3)


@pytest.mark.slow
def test_cycles_that_grow_steeply_from_a_hopf_point_are_no_canard(tmp_path):
    text = """
    states = { A = 1.86, B = 25.7, X = 0.0108, Y = 0.0947 }
    parameters = { k7 = 0.7 }
    define = { p = "0.1631021 * A * B * X", q = "0.046875 * A * B * Y" }
    [equations]
    A = "-p - q + k7 - 0.1175 * A"
    B = "-p - q + 0.5"
    X = "p - 2500 * X^2 + 2 * q - 20 * X + 0.001"
    Y = "-q + 2500 * X^2 - 1.104 * Y"
    """
    diagram = sj.bifurcate(known.from_text(tmp_path, text), {"k7": (0.7115, 0.7126)})
    (hopf,) = diagram.points
    assert (hopf.kind, hopf.note) == ("hopf", "a stable cycle branches off")
    cycles = rows(diagram, "cycle").where(lambda table: table["k7"] > hopf.value, drop=True)
    law = (cycles["Y_max"] - cycles["Y_min"]) / np.sqrt(cycles["k7"] - hopf.value)
    np.testing.assert_allclose(law, law.mean(), rtol=0.02)
