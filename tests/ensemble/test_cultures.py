"""Laboratory cultures, and other small models whose long run is easily misjudged. The right values are SciPy's."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest
from known import words
from laboratory.comparison import load
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.ensemble import job
from stoichjax.solve.settle.member import CYCLE

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
slow = pytest.mark.slow


def culture(name, **changes):
    return sj.model(Path(__file__).parents[1] / "data" / "cultures" / f"{name}.toml", **changes)


def test_serial_transfers_settle_however_far_the_nutrient_is_drawn_down():
    found = sj.sweep(culture("transfers"), {"Ks": [0.1, 0.05, 0.01, 1e-3, 1e-6], "T": [2, 4, 7, 30]})
    assert set(words(found.outcome)) == {"cycle"} and found.N_persists.all() and found.A_persists.all()
    np.testing.assert_allclose(found.period, found["T"].broadcast_like(found.period))
    cell = found.sel(Ks=0.01, T=4)
    np.testing.assert_allclose([cell.A_max, cell.A_mean, cell.N_max], [1, 0.762398, 0.9], rtol=1e-6)


@pytest.mark.parametrize("engine", ["kernel", pytest.param("vmap", marks=slow)])
def test_a_pool_that_is_topped_up_does_not_die_out_with_what_leaks_into_it(engine):
    found = sj.sweep(culture("recycle"), {"K": [0.7, 1]}, engine=engine)
    assert found.N_persists.all() and not found.y_persists.any()
    np.testing.assert_allclose(found.N_max, 2, rtol=1e-6)


@slow
def test_cycle_agrees_on_the_pool():
    assert sj.limit_cycle(culture("recycle")).max == pytest.approx({"N": 2, "x": 10, "y": 0}, rel=1e-6)
    assert sj.limit_cycle(culture("transfers", Ks=0.01)).mean["A"] == pytest.approx(0.762398, rel=1e-6)


@slow
def test_a_birth_pulse_that_overshoots_is_no_extinction():
    found = sj.sweep(culture("birth-pulse"), {"b": [0.1, 150, 200]})
    assert found.A_persists.values.tolist() == found.J_persists.values.tolist() == [False, True, True]
    assert float(found.period[2]) == 1 and float(found.A_min[2]) == pytest.approx(4.743894, rel=1e-6)


def test_a_species_comes_back_from_a_depth_that_takes_a_million_transfers():
    found = sj.sweep(culture("washout", d=3.0, k=0.9), {"y0": [0.2, 3e6]})
    assert found.x_persists.all() and not found.y_persists.any()
    np.testing.assert_allclose(found.x_mean, 1 + math.log(0.9), rtol=1e-6)


def test_a_top_up_is_reached_from_any_start():
    found = sj.sweep(culture("top-up"), {"x0": [0, 0.5, 2, 100, 1e12]})
    np.testing.assert_allclose([found.x_min, found.x_max], [[math.exp(-0.2)] * 5, [1] * 5], rtol=1e-6)


def test_decline_that_is_slower_than_exponential_is_extinction():
    found = sj.sweep(culture("mating"), {"c": [0.5, 1.5]}, starts=8)
    assert found.x_persists.values.tolist() == [True, False] and found.attractors.values.tolist() == [1, 1]
    np.testing.assert_allclose(found.x_mean, [1, 0], rtol=1e-7)


@slow
@pytest.mark.parametrize("forced", [False, True])
def test_so_it_is_beside_a_survivor(forced):
    model = load(f"""
    {"forcing_period = 1" * forced}
    states = {{ a = 0.5, x = 0.5 }}
    parameters = {{ r = 0.0 }}
    equations = {{ a = "a * (1 {"+ 0.5 * sin(2 * pi * t)" * forced} - a - x)", x = "x * (r - a * x)" }}
    """)
    found = sj.sweep(model, {"r": [0, 1e-3, -1e-3]})
    assert found.x_persists.values.tolist() == [False, True, False] and words(found.reason) == [""] * 3
    np.testing.assert_allclose(found.a_mean[::2], 1, rtol=1e-5)


@slow
def test_a_total_takes_in_all_of_a_slow_decline():
    model = load("""
    states = { x = 0.5, H = 0.0 }
    parameters = { p = 1.5 }
    equations = { x = "-x^p", H = "x" }
    """)
    found = sj.sweep(model, {"p": [1.5, 1.8, 2, 3]})
    assert not found.x_persists.any()
    np.testing.assert_allclose(found.H_mean, [0.5**0.5 / 0.5, 0.5**0.2 / 0.2, np.nan, np.nan], rtol=1e-6)


@slow
def test_a_nutrient_with_no_supply_washes_out_with_the_algae():
    model = load("""
    states = { N = 1.0, A = 0.1 }
    parameters = { S = 0.0 }
    equations = { N = "0.1 * (S - N) - N * A + 0.9 * A", A = "N * A - A" }
    """)
    found = sj.sweep(model, {"S": [0, 0.5, 1e-30]})
    assert found.N_persists.values.tolist() == [False, True, True] and not found.A_persists.any()
    np.testing.assert_allclose(found.N_mean, found.S, rtol=1e-7)


@slow
def test_a_pool_whose_source_dries_up_is_empty():
    found = sj.sweep(culture("trait0"), {"th": [0, 1]}, starts=8)
    assert found.D_max.values.tolist() == [0, 0] and found.attractors.values.tolist() == [1, 1]
    np.testing.assert_allclose([found.n_mean, found.z_mean], [[1, 1], [0, 1]], atol=1e-8)


@slow
@pytest.mark.parametrize(("S", "U"), [(1, 1), (86400, 1e-6), (1e-3, 1e9)])
def test_a_closed_model_comes_to_rest_in_any_units(S, U):
    init = {"N": 4 * U, "P": 0.5 * U, "Z": 0.3 * U}
    found = sj.sweep(culture("npzd", S=S, U=U), {"mz": [0.195, 0.2, 0.25]}, init=init)
    assert words(found.outcome) == ["equilibrium"] * 3
    assert float(found.Z_mean[1]) / U == pytest.approx(0.485952, rel=1e-5)
    np.testing.assert_allclose(found.N_mean + found.P_mean + found.Z_mean + found.D_mean, 4.8 * U, rtol=1e-9)


@slow
def test_a_total_that_only_a_high_state_breaks_is_not_kept():
    """No sample below the start shows the overflow, which takes all that b has above 1.5."""
    model = load("""
    states = { a = 1.0, b = 1.0 }
    parameters = { k = 1.0 }
    equations = { a = "-k * a", b = "k * a - max(b - 1.5, 0)" }
    """)
    assert float(sj.sweep(model, {"k": [1.0]}).b_mean[0]) == pytest.approx(1.5, rel=1e-6)


@slow
def test_a_stage_that_an_event_empties_is_refilled_in_proportion_however_rare():
    model = load("""
    states = { A = 1.0, Z = 1.0, E = 0.0 }
    parameters = { d = 2.0 }
    equations = { A = "1 - A", Z = "-d * Z", E = "A * Z" }
    events = [{ every = 1, set = { Z = "Z + E", E = "0" } }]
    """)
    each_day = np.exp(-2) + (1 - np.exp(-2)) / 2
    np.testing.assert_allclose(sj.simulate(model, times=[200.5]).Z, each_day**200 * np.exp(-1), rtol=1e-7)
    found = sj.sweep(model, {"d": [2.0]})
    assert (found.outcome == "equilibrium").all() and not found.Z_persists.any()


@slow
def test_in_a_closed_jar_the_loser_dies_out_together_with_its_store():
    model = load("""
    states = { P = 5e-10, A = 0.4, SA = 4e-10, B = 0.3, SB = 2e-10 }
    parameters = { v = 1.0 }
    define = { f = "1e-9 * P / (1e-10 + P)" }
    [equations]
    P = "0.1 * (SA + SB) - f * (2 * A + v * B)"
    A = "A * (1 - 4e-10 * A / SA) - 0.1 * A"
    SA = "2 * f * A - 0.1 * SA"
    B = "B * (1 - 4e-10 * B / SB) - 0.1 * B"
    SB = "v * f * B - 0.1 * SB"
    """)
    found = sj.sweep(model, {"v": [1.0, 3.0]})
    assert (found.outcome == "equilibrium").all()
    assert [found[f"{name}_persists"].values.tolist() for name in ("A", "SA")] == [[True, False]] * 2
    assert [found[f"{name}_persists"].values.tolist() for name in ("B", "SB")] == [[False, True]] * 2


@slow
def test_a_narrow_square_wave_keeps_the_period_of_its_forcing():
    model = load("""
    forcing_period = 1
    states = { Q = 0.1 }
    parameters = { V = 1000 }
    equations = { Q = "V * (0.5 - Q) - step(0.5 - mod(t, 1)) * (Q - 0.05)" }
    """)
    np.testing.assert_allclose(sj.sweep(model, {"V": [10, 1000, 2e4, 2.5e5]}).period, 1)


@slow
def test_adults_with_only_quadratic_deaths_die_out_if_they_have_no_young():
    model = load("""
    states = { A = 0.0, Z = 0.1, J = 0.0 }
    parameters = { c = 0.2 }
    equations = { A = "A * (1 - A - Z)", Z = "0.2 * J - c * Z^2", J = "A * Z - 0.3 * J" }
    """)
    found = sj.sweep(model, {"c": [0.004, 0.2, 5], "A0": [0, 0.1]})
    assert found.outcome.isin(["equilibrium", "cycle"]).all() and (found.Z_persists == (found.A0 > 0)).all()


@slow
def test_a_saddle_is_no_attractor():
    found = sj.sweep(culture("patches"), {"a": [2]}, starts=16)
    assert found.attractors.item() == 2 and found.x1_basin.item() + found.x2_basin.item() == 1
    assert 0.25 < found.x1_basin.item() < 0.75
    grazer = sj.model(EXAMPLES / "grazer.toml")
    first, value = next(iter(grazer.parameters.items()))
    found = sj.sweep(grazer, {first: [value]}, init={"y": 0}, starts=16)
    assert found.attractors.item() == 1 and not found.y_persists.item() and found.y_basin.item() == 1


def test_a_cell_whose_forcing_does_not_repeat_is_refused_with_a_warning():
    with pytest.warns(sj.StoichWarning, match="do not repeat"):
        found = sj.sweep(culture("period"), {"P": [365, 730, 182.5]})
    assert words(found.outcome) == ["cycle", "infeasible", "cycle"]
    np.testing.assert_allclose([found.period[::2], found.x_mean[::2]], [[365, 182.5], [1, 1]], rtol=1e-6)


@slow
def test_the_least_period_is_that_of_the_forcing_which_has_an_effect():
    model = load("""
    states = { x = 0.5, y = 0.1 }
    parameters = { r = -1.0 }
    equations = { x = "x * (1 - x - y)", y = "y * (r - y)" }
    events = [{ every = 2, set = { x = "0.5 * x" } }, { every = 3, set = { y = "0.9 * y" } }]
    """)
    assert sj.sweep(model, {"r": [-1, 0.2]}).period.values.tolist() == pytest.approx([2, 6])
    assert sj.limit_cycle(model).period == pytest.approx(2)


@slow
def test_a_forcing_of_no_strength_leaves_the_models_own_cycle():
    model = load("""
    forcing_period = 7
    states = { x = 0.5, y = 0.25 }
    parameters = { swing = 0.0 }
    define = { f = "0.81 * x / (0.25 + x)" }
    equations.x = "1.2 * (1 + swing * sin(2 * pi * t / 7)) * x * (1 - x / 0.75) - f * y"
    equations.y = "(0.8 * f - 0.25) * y"
    """)
    own = sj.limit_cycle(sj.model("rosenzweig-macarthur", K=0.75)).period
    assert sj.sweep(model, {"swing": [0.0]}).period.item() == pytest.approx(own, rel=1e-5)


@slow
def test_weak_stretching_is_not_taken_for_chaos():
    init = {"A": 1.86, "B": 25.7, "X": 0.0108, "Y": 0.0947}
    found = sj.sweep(culture("steinmetz"), {"k7": [0.73, 0.75, 0.7166]}, init=init)
    assert words(found.reason)[:2] == ["torus", ""] and words(found.reason)[2] in ("torus", "budget")
    assert float(found.period[1]) == pytest.approx(332.163, rel=1e-5)


@slow
def test_the_exponent_after_washout_is_the_slowest_decline():
    found = sj.sweep(culture("washout"), {"k": [0.1, 0.3, 0.45]}, lyapunov=True)
    np.testing.assert_allclose(found.lyapunov, [-0.3, 1 + math.log(0.3), 0.7 + math.log(0.45)], rtol=1e-5)


def test_a_density_that_falls_through_zero_draws_a_warning(recwarn):
    assert sj.sweep(culture("trait"), {"th": [1]}).z_mean.item() == pytest.approx(1) and not recwarn.list
    with pytest.warns(sj.StoichWarning, match=r'z would fall through zero.*signed = \["z"\]'):
        sj.sweep(culture("trait"), {"th": [-1, 1]})


@slow
def test_every_cell_of_a_diluted_flask_is_named():
    found = sj.sweep(culture("droop-diluted"), {"I_in": [10, 30, 80, 150], "P_in": [10, 40, 80]}, lyapunov=True)
    assert "budget" not in words(found.reason) and "failed" not in words(found.outcome)
    assert found.R_persists.all() and np.isfinite(found.lyapunov).all()


@slow
def test_a_pool_that_is_all_but_empty_takes_inflow_again():
    """Recycling stops while the lamp is off, and the nutrient falls below exp(-100) before it starts again."""
    model = load("""
    forcing_period = 1
    states = { N = 1.0 }
    parameters = { k = 300.0 }
    equations = { N = "step(0.5 - mod(t, 1)) - k * N" }
    """)
    found = sj.sweep(model, {"k": [30, 300, 3000]})
    np.testing.assert_allclose([found.N_mean * found.k, found.N_max * found.k], [[0.5] * 3, [1] * 3], rtol=1e-5)


def test_a_false_claim_fails_the_audit_and_falls_back_on_a_plain_run(monkeypatch):
    """The search is made to say that the algae of a healthy culture die out, and that they peak elsewhere."""
    search, falsified = job.settle_all, []

    def falsify(*arguments):
        settled = jax.tree.map(np.array, search(*arguments))
        falsified.append(settled.outcome.tolist())
        settled.orbit.gone[0, 1] = True
        settled.orbit.z[1, 1] -= 0.01
        settled.orbit.gone[2, 0] = True
        return settled

    monkeypatch.setattr(job, "settle_all", falsify)
    found = sj.sweep(culture("transfers", Ks=0.01), {"A0": [0.01, 0.02, 0.03]}, threads=1)
    assert falsified == [[CYCLE] * 3] and found.A_persists.all() and found.N_persists.all()
    np.testing.assert_allclose(found.A_mean, 0.762398, rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-18])
def test_a_density_that_rises_from_zero_is_accurate_in_any_units(unit):
    right = solve_ivp(lambda t, I: np.exp(-t) - 50 * I * (1 + np.sin(20 * t)), (0, 1), [0], rtol=1e-11, atol=1e-14)
    found = sj.simulate(culture("zerotiny"), times=[1], init={"S": unit})
    assert found.I.item() / unit == pytest.approx(right.y[0, -1], rel=1e-8)


def test_stages_keep_their_ratio_however_rare():
    values, vectors = np.linalg.eig([[-0.5, 2], [0.5, -3]])
    right = vectors @ (np.exp(2000 * values) * np.linalg.solve(vectors, [1, 1]))
    found = sj.simulate(culture("stagefloor"), times=[2000])
    np.testing.assert_allclose([found.J.item(), found.A.item()], right, rtol=1e-7)


def test_times_that_differ_by_a_rounding_are_one_time():
    np.testing.assert_allclose(sj.simulate(culture("doses"), times=[0.4, 0.7, 1]).x, [1, 11, 111])
    model = load("""
    states = { a = 0.0, b = 0.0, c = 0.0, d = 0.0 }
    equations = { a = "0", b = "0", c = "0", d = "0" }
    [[events]]
    every = 0.3
    set = { a = "a+if(t >= 0.9, 1, 0)", b = "b+if(t < 0.9, 1, 0)", c = "c+if(t <= 0.9, 1, 0)", d = "floor(t / 0.9)" }
    """)
    found = sj.simulate(model, times=[1])
    assert [found[name].item() for name in "abcd"] == pytest.approx([1, 2, 3, 1])
