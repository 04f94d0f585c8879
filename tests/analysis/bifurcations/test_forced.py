"""The periodic orbits of forced and pulsed models."""

import numpy as np
import pytest
from known_systems import assert_points, from_text, rows
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import stoichjax as sj

DILUTED = """
states = { x = 0.5 }
parameters = { r = 0.5, K = 2.0, keep = 0.4, T = 3.0 }
equations = { x = "r * x * (1 - x / K)" }
events = [{ every = "T", set = { x = "keep * x" } }]
"""
# Between pulses the adults only die, so the map from pulse to pulse is Ricker's, x -> x exp(r - x).
RICKER = """
states = { x = 1.0 }
parameters = { r = 1.5 }
equations = { x = "-x" }
events = [{ every = 1, set = { x = "x * exp(1 + r - x)" } }]
"""
BATCHES = """
states = { N = 1.0, A = 0.1 }
parameters = { mu = 1.0, keep = 0.5, N_in = 2.0, K = 1.0 }
equations = { N = "-mu * N / (K + N) * A", A = "mu * N / (K + N) * A" }
events = [{ every = 2, set = { A = "keep * A", N = "keep * N + (1 - keep) * N_in" } }]
"""
BIRTHS = """
states = { J = 1.0, A = 1.0 }
parameters = { b = 3.0 }
equations = { J = "-1.5 * J", A = "0.5 * J - 0.4 * A" }
events = [{ every = 1, set = { J = "J + b * A / (1 + A)" } }]
"""
# With x' = x^2 (1 - x), a cull of fixed share leaves a stable orbit and a threshold, which meet.
ALLEE = """
states = { x = 1.0, H = 0.0 }
parameters = { keep = 0.8 }
equations = { x = "x^2 * (1 - x)", H = "x^2 * (1 - x)" }
events = [{ every = 2, set = { x = "keep * x" } }]
"""
# In a frame that turns with the forcing, a spiral with the multipliers exp(2 pi (m +- i / pi)) about (sin t, 0).
SPIRAL = """
forcing_period = "2 * pi"
signed = ["x", "y"]
states = { x = 0.5, y = 0.1 }
parameters = { m = -0.1 }
define = { u = "x - sin(t)", g = "m - u^2 - y^2" }
equations = { x = "cos(t) + g * u - y / pi", y = "g * y + u / pi" }
"""


@pytest.mark.parametrize(
    ("name", "ends", "washout"), [("T", (0.5, 8), np.log(2.5) / 0.5), ("keep", (0.05, 0.95), np.exp(-1.5))]
)
def test_the_diluted_logistic_has_its_exact_washout_and_orbit(tmp_path, name, ends, washout):
    diagram = sj.bifurcate(from_text(tmp_path, DILUTED), {name: ends})
    assert_points(diagram, [("cycle-transcritical", washout)], 1e-8)
    assert diagram.points[0].note == "x can invade above this value" and diagram.multistable == []
    orbit = rows(diagram, "cycle")
    keep, T = ({"keep": 0.4, "T": 3.0} | {name: orbit[name].values}).values()
    before = 2 * (keep * np.exp(0.5 * T) - 1) / (keep * (np.exp(0.5 * T) - 1))
    np.testing.assert_allclose([orbit["x_max"], orbit["x_min"]], [before, keep * before], atol=1e-6)
    np.testing.assert_allclose(orbit["period"], T, rtol=1e-12)
    np.testing.assert_allclose([orbit[name].min(), orbit[name].max()], [washout, ends[1]], rtol=1e-5)
    assert orbit["stable"].all()


def test_pulsed_births_double_their_period_as_rickers_map_does(tmp_path):
    diagram = sj.bifurcate(from_text(tmp_path, RICKER), {"r": (1, 2.6)})
    assert_points(diagram, [("period-doubling", 2), ("period-doubling", 2.526467726)], 1e-6)
    stable = rows(diagram, "cycle").where(lambda table: table["stable"], drop=True)
    assert set(np.round(stable["period"].values)) == {1, 2, 4} and diagram.multistable == []
    # No orbit is a shorter one run twice, so each period is there only from its own doubling on.
    first = rows(diagram, "cycle").to_dataframe().round({"period": 6}).groupby("period")["r"].min()
    np.testing.assert_allclose(first, [1, 2, 2.526467726], atol=1e-4)


@pytest.mark.slow
def test_a_total_that_only_the_events_break_is_not_conserved(tmp_path, recwarn):
    diagram = sj.bifurcate(from_text(tmp_path, BATCHES), {"keep": (0.1, 0.9)})
    assert_points(diagram, [("cycle-transcritical", np.exp(-2 * 2 / 3))], 1e-8)
    orbit = rows(diagram, "cycle")
    np.testing.assert_allclose(orbit["N_min"] + orbit["A_max"], 2, rtol=1e-6)
    assert not [each for each in recwarn if each.category is sj.StoichWarning]


@pytest.mark.slow
def test_stages_that_a_pulse_of_births_joins_invade_together(tmp_path):
    young, old = np.exp(-1.5), np.exp(-0.4)
    threshold = (1 - young) * (1 - old) / (0.5 * (old - young) / 1.1)
    diagram = sj.bifurcate(from_text(tmp_path, BIRTHS), {"b": (0.5, 3)})
    assert_points(diagram, [("cycle-transcritical", threshold)], 1e-8)
    assert diagram.points[0].note == "J and A can invade above this value"


@pytest.mark.slow
def test_a_culled_orbit_folds_and_its_yield_is_reported(tmp_path):
    def time_to_regrow(x, keep):
        return 1 / (keep * x) - 1 / x + np.log((1 - keep * x) / (keep * (1 - x)))

    sizes = np.linspace(0.3, 0.9, 60001)
    fold = brentq(lambda keep: time_to_regrow(sizes, keep).min() - 2, 0.3, 0.95)
    diagram = sj.bifurcate(from_text(tmp_path, ALLEE), {"keep": (0.4, 0.9)})
    assert_points(diagram, [("cycle-fold", fold)], 1e-7)
    np.testing.assert_allclose(diagram.multistable, [(fold, 0.9, 1, 1)], atol=1e-7)
    orbit = rows(diagram, "cycle")
    np.testing.assert_allclose(time_to_regrow(orbit["x_max"], orbit["keep"]), 2, rtol=1e-5)
    np.testing.assert_allclose(orbit["H_rate"], orbit["x_max"] * (1 - orbit["keep"]) / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_forced_orbit_gives_way_to_a_torus(tmp_path):
    with pytest.warns(sj.StoichWarning, match="torus"):
        diagram = sj.bifurcate(from_text(tmp_path, SPIRAL), {"m": (-0.2, 0.05)})
    assert_points(diagram, [("torus", 0)], 1e-8)


@pytest.mark.slow
def test_a_grazer_invades_a_seasonal_producer_where_its_mean_growth_is_zero():
    (point,) = sj.bifurcate(sj.model("docs/examples/seasonal.toml"), {"K": (0.1, 0.25)}).points

    def rates(t, state):
        x, light = state[0], point.value * (1 + 0.3 * np.sin(2 * np.pi * t / 365))
        return 1.2 * x * (1 - x / light), 0.8 * min(1, 0.025 / x / 0.03) * 0.81 * x / (0.25 + x) - 0.25

    growth = solve_ivp(rates, (0, 730), [0.15, 0], "DOP853", [365, 730], rtol=1e-11, atol=1e-12).y[1]
    assert growth[1] - growth[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torus")
def test_a_closed_branch_of_two_year_cycles_counts_once(tmp_path):
    text = """
    forcing_period = "2 * pi"
    states = { x = 0.3, y = 0.3 }
    parameters = { K = 0.8 }
    define = { f = "2 * x / (0.3 + x)" }
    equations = { x = "x * (1 + 0.1 * sin(t)) * (1 - x / K) - f * y", y = "f * y - y" }
    """
    diagram = sj.bifurcate(from_text(tmp_path, text), {"K": (0.2, 1.3)})
    assert [point.kind for point in diagram.points] == ["cycle-transcritical", "torus", "cycle-fold", "cycle-fold"]
    assert diagram.multistable == []
    for fold in diagram.points[2:]:
        start = np.array([*fold.state.values()])

        def rates(t, state, K=fold.value):
            x, y = state
            return x * (1 + 0.1 * np.sin(t)) * (1 - x / K) - 2 * x * y / (0.3 + x), 2 * x * y / (0.3 + x) - y

        def two_years(state, rates=rates):
            return solve_ivp(rates, (0, 4 * np.pi), state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]

        slope = np.array([(two_years(start + h) - two_years(start - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
        np.testing.assert_allclose(two_years(start), start, rtol=1e-6)
        assert np.abs(np.linalg.eigvals(slope) - 1).min() < 1e-4


def test_what_a_forced_model_cannot_have_is_refused(tmp_path):
    model = from_text(tmp_path, DILUTED)
    with pytest.raises(sj.InputError, match="--no-cycles"):
        sj.bifurcate(model, {"r": (0.1, 1)}, cycles=False)
    with pytest.raises(sj.InputError, match="autonomous"):
        sj.bifurcation_curves(model, {"r": (0.1, 1), "K": (1, 2)})
    faster = SPIRAL.replace("(t)", "(w * t)").replace("m = -0.1", "m = -0.1, w = 1")
    with pytest.raises(sj.InputError, match="do not repeat"):
        sj.bifurcate(from_text(tmp_path, faster), {"w": (0.5, 2)})
    with pytest.raises(sj.InputError, match="common period"):
        sj.bifurcate(from_text(tmp_path, "forcing_period = 6" + DILUTED), {"T": (2, 3)})


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_plants_that_come_only_from_seeds_invade_with_them(tmp_path):
    text = """
    states = { P = 0.5, S = 0.5 }
    parameters = { b = 5.0 }
    equations = { P = "-0.2 * P - P^2", S = "b * P - 0.1 * S" }
    events = [{ every = 1, set = { P = "0.5 * S", S = "0.5 * S" } }]
    """
    threshold = (1 - 0.5 * np.exp(-0.1)) / (0.5 * (np.exp(-0.1) - np.exp(-0.2)) / 0.1)
    diagram = sj.bifurcate(from_text(tmp_path, text), {"b": (0.2, 5)})
    assert_points(diagram, [("cycle-transcritical", threshold)], 1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model conserves", "error:At m =", "error::RuntimeWarning")
def test_a_closed_jar_whose_pulses_recycle_has_its_washout(tmp_path):
    text = """
    states = { N = 0.9, P = 0.1 }
    parameters = { m = 0.2 }
    equations = { N = "m * P - N * P", P = "N * P - m * P" }
    events = [{ every = 1, set = { P = "0.8 * P", N = "N + 0.2 * P" } }]
    """
    diagram = sj.bifurcate(from_text(tmp_path, text), {"m": (0.2, 1.5)})
    assert_points(diagram, [("cycle-transcritical", 1 + np.log(0.8))], 1e-8)
    orbit = rows(diagram, "cycle")
    np.testing.assert_allclose(orbit["N_min"] + orbit["P_max"], 1, rtol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.slow
def test_a_nutrient_that_is_drawn_down_to_nothing_is_no_obstacle(tmp_path, unit):
    """After a transfer, N + A = 1 from A0 = A / 10, and the time that A takes to grow back has a closed form."""
    model = from_text(tmp_path, BATCHES, keep=0.1, N_in=unit, K=1e-3 * unit)
    diagram = sj.bifurcate(model, {"mu": (0.5, 6)}, init={"N": unit, "A": 0.01 * unit})
    assert_points(diagram, [("cycle-transcritical", 1.001 * np.log(10) / 2)], 1e-8)
    orbit = rows(diagram, "cycle")
    assert orbit["stable"].all() and float(orbit["mu"].max()) == pytest.approx(6) and diagram.multistable == []
    mu, A = orbit["mu"].values, orbit["A_max"].values / unit
    left = (1 - A / 10) * np.exp(-(2 * mu - 1.001 * np.log(10)) / 1e-3)
    np.testing.assert_allclose(A + left, 1, atol=1e-6)
    np.testing.assert_allclose(orbit["N_max"] / unit, 1 - A / 10, atol=1e-6)
