"""Sweeps against the reference maps, closed forms and SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import Bautin, ClosedNPZ, Rossler, Seasonal, lemming_rates, peaks_of, words
from scipy.integrate import solve_ivp

import stoichjax as sj

LEMMING = sj.model("lemming")


def reference(name):
    return pd.read_csv(Path(__file__).parents[1] / "data" / f"{name}_map.csv")


@pytest.mark.parametrize("name", ["lemming", "andersen"])
def test_reference_maps_agree_in_every_cell(name):
    known = reference(name)
    found = sj.sweep(sj.model(name), points=known.iloc[:, :2])
    assert words(found.outcome) == known.outcome.tolist()
    assert found.y_persists.values.tolist() == known.y_persists.tolist()
    np.testing.assert_allclose(found.period, known.period, rtol=1e-5)
    np.testing.assert_allclose(found.y_max, known.y_max.fillna(0), rtol=1e-4)
    np.testing.assert_allclose(found.y_min, known.y_min.fillna(0), rtol=1e-3)
    if "region" in known:
        assert words(found.region) == known.region.tolist()


def test_float32_gives_the_lemming_map_within_its_stated_error():
    known = reference("lemming")
    found = sj.sweep(LEMMING, points=known.iloc[:, :2], precision="float32")
    assert found.period.dtype == np.float32
    assert words(found.region) == known.region.tolist()
    np.testing.assert_allclose(found.period, known.period, rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("lemming", {"b": 0.6}, {"period": 3.6233735, "y_min": 4.32770e-6, "y_max": 1.502591}),
        ("lemming", {"b": 0.713, "P": 0.5}, {"period": 10.044853, "y_min": 5.174e-22}),
        ("lemming-ceiling", {"b": 0.6}, {"period": 4.0031424}),
        ("lemming-mechanistic", {"b": 0.6}, {"period": 3.6083531}),
        ("lke", {"K": 0.25}, {"x_mean": 0.157035, "y_mean": 0.224237}),
        ("lke", {"K": 0.75}, {"period": 20.969008}),
        ("lke", {"K": 1}, {"x_mean": 0.59375, "y_mean": 0.5078125}),
        ("lke", {"K": 2}, {"x_mean": 2, "y_persists": False}),
        ("knife-edge", {"P": 0.03}, {"x_mean": 1.007030, "y_mean": 0.612028}),
        ("knife-edge", {"P": 0.05}, {"period": 15.668323}),
        ("knife-edge", {"P": 0.08}, {"x_mean": 0.523790, "y_mean": 1.309003}),
        ("knife-edge", {"P": 0.2}, {"y_persists": False}),
        ("knife-edge-bounded", {"P": 0.05}, {"period": 33.371464}),
        ("knife-edge-bounded", {"P": 0.08}, {"period": 55.452529}),
        ("knife-edge-bounded", {"P": 0.2}, {"period": 175.06198}),
        ("lke-two-grazers", {"K": 1}, {"x_mean": 0.591846, "y1_mean": 0.264375, "y2_mean": 0.170324}),
        ("lke-two-grazers", {"K": 0.9}, {"period": 100.72361, "y1_persists": False, "y2_persists": True}),
        ("lke-two-grazers", {"K": 1.1}, {"y1_persists": True, "y2_persists": False}),
        ("lke-two-grazers", {"K": 0.397}, {"period": 20.53, "y1_persists": False}),
        ("andersen", {"N_T": 10}, {"x_mean": 0.205575, "y_mean": 0.283757}),
        ("andersen", {"N_T": 50}, {"period": 195.60100}),
    ],
)
def test_settled_states_and_periods(name, point, expected):
    cell = sj.sweep(sj.model(name), points=[point]).squeeze()
    assert words(cell.outcome) == ["cycle" if "period" in expected else "equilibrium"]
    for field, value in expected.items():
        digits = 1e-3 if field == "y_min" or value == 20.53 else 1e-5
        assert float(cell[field]) == pytest.approx(float(value), rel=digits, abs=0)


def test_the_transient_of_wangs_table_3_is_no_cycle():
    found = sj.sweep(LEMMING.replace(P=0.4), {"b": [0.22, 0.2249, 0.22499, 0.22503]})
    assert words(found.region)[:3] == ["II"] * 3
    assert words(found.outcome) == ["equilibrium"] * 3 + ["cycle"]


def test_both_sides_of_bifurcations_that_slow_everything_down():
    hopf = sj.sweep(sj.model("lke"), {"K": [0.5640, 0.5641, 0.15703, 0.15704]})
    assert words(hopf.outcome) == ["equilibrium", "cycle", "equilibrium", "equilibrium"]
    assert hopf.y_persists.values.tolist() == [True, True, False, True]


@pytest.mark.parametrize(("b", "P"), [(0.6, 0.2), (0.26, 0.45)])
def test_means_and_the_least_index_agree_with_scipy(b, P):
    cell = sj.sweep(LEMMING, points=[{"b": b, "P": P}]).squeeze()
    times, states = peaks_of(lambda t, z: lemming_rates(t, z, b, P), np.log([10, 0.01]), 500)
    period = times[-1] - times[-2]
    t = np.linspace(0, period, 40000, endpoint=False)
    x, y = np.exp(solve_ivp(lemming_rates, (0, period), states[-1], "DOP853", t, args=(b, P), rtol=1e-12, atol=1e-12).y)
    index = np.minimum(1, (P - 0.06 * y) / x / 0.06) * (x + 63) / x
    found = [cell[name] for name in ("x_mean", "y_mean", "x_min", "x_max")]
    np.testing.assert_allclose(found, [x.mean(), y.mean(), x.min(), x.max()], rtol=1e-4)
    assert float(cell.index_min) == pytest.approx(index.min(), rel=1e-3)


def test_troughs_of_hundreds_of_orders_of_magnitude_stall_no_cell():
    def rates(t, z):
        x, y = np.exp(np.clip(z, -600, 50))
        left = 1000 - 30 * y
        growth = (0.64 * x / (0.2 + x) - 0.2) * min(1, left / (30 * x))
        return [1.2 * (1 - 3.8 * x / left) - 0.01 - 0.8 * y / (0.2 + x), growth - 0.03]

    found = sj.sweep(sj.model("andersen"), {"N_T": np.linspace(300, 1000, 15), "D": [0, 0.01, 0.02, 0.03]})
    assert set(words(found.outcome)) == {"cycle"}
    times, _ = peaks_of(rates, np.log([0.1, 0.005]), 10_000)
    troughs = peaks_of(rates, np.log([0.1, 0.005]), 10_000, state=0, direction=1)[1]
    cell = found.sel(N_T=1000, D=0.01)
    np.testing.assert_allclose([cell.period, cell.x_min], [times[-1] - times[-2], np.exp(troughs[-1, 0])], rtol=1e-4)


@given(st.floats(-0.4, 0.3), st.floats(0.01, 2.0))
def test_every_start_ends_in_its_own_basin(mu, radius):
    cell = sj.sweep(Bautin(mu=mu), {"x0": [2 + radius]}).squeeze()
    root = np.sqrt(max(1 + 4 * mu, 0))
    if min(abs(mu), abs(mu + 0.25), abs(radius**2 - (1 - root) / 2)) < 1e-5:
        return
    if mu > -0.25 and radius**2 > (1 - root) / 2:
        outer = (1 + root) / 2
        assert float(cell.period) == pytest.approx(2 * np.pi / (2 + outer / 2), rel=1e-5)
        assert float(cell.y_max) == pytest.approx(np.sqrt(outer), rel=1e-4)
    else:
        assert words(cell.outcome) == ["equilibrium"]
        assert float(cell.x_mean) == pytest.approx(2, rel=1e-8)


def test_leaps_neither_cross_an_unstable_cycle_nor_stop_at_a_ghost():
    # Fast turning makes each lap a tiny step, so that nearly all of the way is covered by leaps.
    slow = Bautin(omega=300.0)
    starts = 2 + np.sqrt(0.2) * np.array([0.99, 0.9999, 1.0001, 1.01])
    assert words(sj.sweep(slow, {"x0": starts}).outcome) == ["equilibrium"] * 2 + ["cycle"] * 2
    found = sj.sweep(slow, {"mu": -0.25 + np.array([-1e-3, -1e-5, 1e-5, 1e-3])})
    assert words(found.outcome) == ["equilibrium"] * 2 + ["cycle"] * 2


def test_a_barely_damped_oscillation_is_an_equilibrium():
    found = sj.sweep(Bautin(beta=-1.0), {"mu": [-1e-2, -1e-4, -1e-5, 1e-5, 1e-2]})
    assert words(found.outcome) == ["equilibrium"] * 3 + ["cycle"] * 2


@pytest.mark.slow
def test_period_doubling_and_chaos():
    found = sj.sweep(Rossler(), {"c": [2.5, 3.5, 4.0, 5.7, 5.3]}, lyapunov=True)
    assert words(found.outcome) == ["cycle"] * 3 + ["unresolved", "cycle"]
    for k, peaks in ((0, 1), (1, 2), (2, 4), (4, 3)):
        times, _ = peaks_of(Rossler(c=float(found.c[k])).rhs, [1, 1, 0], 900)
        assert float(found.period[k]) == pytest.approx(times[-1] - times[-1 - peaks], rel=1e-5)
    assert found.lyapunov.values[[0, 1, 2, 4]].tolist() == [0] * 4
    assert float(found.lyapunov[3]) == pytest.approx(0.0714, abs=0.006)  # Sprott (2003)


def test_the_exponent_of_an_equilibrium_is_its_leading_eigenvalue():
    found = sj.sweep(LEMMING.replace(b=0.1, P=0.1), {"u": [2.0, 9.0]}, lyapunov=True)
    x = 0.1 / 0.00057
    np.testing.assert_allclose(found.lyapunov, [-2, 0.1 * 0.1 / 0.06 * 1071 / (x + 63) - 6.4], rtol=1e-6)


def test_a_forced_model_locks_to_its_forcing_or_comes_to_rest():
    found = sj.sweep(Seasonal(), {"swing": [0.5, 0.0]})
    assert words(found.outcome) == ["cycle", "equilibrium"]
    assert float(found.period[0]) == pytest.approx(2 * np.pi / 3)
    np.testing.assert_allclose(found.x_max, [20 + 0.5 / np.hypot(3, 0.05), 20], rtol=1e-5)


def test_forcing_without_a_period_is_refused():
    class Drifting(Seasonal):
        def forcing_period(self):
            return None

    with pytest.raises(sj.InputError, match="autonomous"):
        sj.sweep(Drifting(), {"loss": [1.0]})


def test_a_conserved_total_is_kept_though_the_model_does_not_declare_it():
    found = sj.sweep(ClosedNPZ(), {"n0": [0.01, 1.0]}, init={"p": 0.1})
    assert words(found.outcome) == ["equilibrium", "cycle"]
    np.testing.assert_allclose(found.n_mean + found.p_mean + found.z_mean, [0.31, 1.3], rtol=1e-6)


def test_one_bad_cell_harms_no_other():
    starts = [{"y0": 0.01, "d": 6.4}, {"y0": 9.0, "d": 6.4}, {"y0": 0.01, "d": -1}, {"y0": 0.01, "d": 1e300}]
    with pytest.warns(sj.StoichWarning, match="infeasible"):
        found = sj.sweep(LEMMING, points=[*starts, {"y0": 0.0, "d": 6.4}], options=sj.Options(solver="tsit5"))
    outcomes = words(found.outcome)
    assert outcomes[:3] == ["cycle", "infeasible", "infeasible"] and outcomes[3] in ("failed", "equilibrium")
    assert float(found.period[0]) == pytest.approx(3.6233735, rel=1e-6)
    assert found.x_mean[1:3].isnull().all() and words(found.region)[1:3] == ["", ""]
    assert float(found.x_mean[4]) == pytest.approx(0.2 / 0.00057) and not found.y_persists[4]


def test_what_has_not_settled_is_unresolved_and_not_extinct():
    cell = sj.sweep(LEMMING, {"b": [0.6]}, options=sj.Options(max_steps=60)).squeeze()
    assert words(cell.outcome) == ["unresolved"] and words(cell.region) == [""]
    assert cell.y_persists and np.isnan(cell.period) and np.isnan(cell.y_max)


def test_a_stiff_cell_is_handed_to_the_stiff_solver():
    class VanDerPol(sj.Model):
        states = {"x": sj.State(2.0, signed=True), "v": sj.State(0.0, signed=True)}
        timed_by = "x"
        mu: float = 1.0

        def rhs(self, t, state):
            x, v = state
            return v, self.mu * (1 - x * x) * v - x

    found = sj.sweep(VanDerPol(), {"mu": [1.0, 1000.0]})
    np.testing.assert_allclose(found.period, [6.6632868593, 1614.40112581], rtol=1e-5)
