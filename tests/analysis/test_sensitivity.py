import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import Bautin
from scipy.integrate import quad

import stoichjax as sj

LEMMING = sj.model("lemming")
REGION_I = (-0.881242, -0.014433, 0.902288, -0.887855, 0.827092, -0.902288, 0.629500, -0.945850)
REGION_III = (-0.974888, -0.129311, 2.128128, -1.998817, 0.889874, -2.128128, -0.750673, -0.914987)


def test_the_lemming_indices_at_a_point_and_in_a_sweep():
    grid = sj.sweep(LEMMING, points={"b": [0.6, 0.26, 0.22], "P": [0.2, 0.45, 0.4]}, sensitivity="period")
    mapped = np.array([grid[f"sensitivity_{name}"] for name in LEMMING.parameters]).T
    np.testing.assert_allclose(mapped, [REGION_I, REGION_III, [np.nan] * 8], atol=1e-5)
    for model, known in ((LEMMING, REGION_I), (LEMMING.replace(b=0.26, P=0.45), REGION_III)):
        assert list(sj.sensitivity(model).indices.values()) == pytest.approx(known, abs=2e-6)


def test_the_knife_edge_indices():
    known = {"b": -0.520872, "K": 0.447978, "P": -0.364877, "theta": 0.364877, "q": 0, "e": -0.052605}
    known |= {"d": -0.515491, "c": 0.036363, "a": -0.083101}
    assert sj.sensitivity(sj.model("knife-edge")).indices == pytest.approx(known, abs=2e-6)


@pytest.mark.parametrize("minimum", ["exact", "smooth"])
@given(st.floats(0.35, 0.713), st.floats(0.2, 0.5), st.floats(1.5, 2.5))
@pytest.mark.slow
def test_changing_units_gives_exact_identities(minimum, b, P, u):
    i = sj.sensitivity(LEMMING.replace(b=b, P=P, u=u, minimum=minimum)).indices
    assert (i["u"] + i["a"] + i["d"], i["q"] + i["P"] + i["theta"], i["P"] + i["c"]) == pytest.approx(
        (-1, 0, 0), abs=1e-6
    )


@pytest.mark.parametrize("of", ["x_min", "x_max", "x_mean", "y_min", "y_max", "y_mean"])
def test_extremes_and_means_agree_with_differences(of):
    found, (state, kind) = sj.sensitivity(LEMMING, of), of.split("_")
    up, down = (getattr(sj.limit_cycle(LEMMING.replace(b=0.6 * f)), kind)[state] for f in (1.001, 0.999))
    assert found.indices["b"] == pytest.approx(np.log(up / down) / np.log(1.001 / 0.999), rel=1e-4, abs=1e-5)
    assert found.indices["P"] + found.indices["c"] == pytest.approx(1, abs=1e-6)


def test_the_central_difference_is_near_but_not_equal():
    found = sj.sensitivity(LEMMING, central=True)
    assert found.central == pytest.approx(found.indices, abs=2e-4)
    assert abs(found.central["c"] - found.indices["c"]) > 5e-5


def test_an_equilibrium_matches_its_closed_form():
    model = sj.model("knife-edge", K=0.4, P=0.02)  # x = a d / (e c - d)
    share = 0.648 / (0.648 - 0.25)
    known = dict.fromkeys(model.parameters, 0) | {"a": 1, "d": share, "e": -share, "c": -share}
    assert sj.sensitivity(model, "x").indices == pytest.approx(known, abs=1e-8)
    saddle = sj.sensitivity(LEMMING, "x", unstable=True, init={"x": 0.6, "y": 0.1})
    assert saddle.value == pytest.approx(63 * 6.4 / (0.6 * 1071 - 6.4)) and saddle.indices["c"] == pytest.approx(1)


def test_near_a_fold_the_index_is_right_and_comes_with_a_warning():
    mu = -0.25 + 1e-6
    with pytest.warns(sj.StoichWarning, match="ill-conditioned"):
        found = sj.sensitivity(Bautin(mu=mu), "y_max")
    root = np.sqrt(1 + 4 * mu)
    assert found.indices["mu"] == pytest.approx(mu / (root * (1 + root)), rel=1e-4)


@pytest.mark.slow
def test_on_a_neutral_family_the_start_is_held():
    model = sj.model("lotka-volterra")
    i = sj.sensitivity(model).indices
    up, down = (sj.limit_cycle(model.replace(beta=0.05 * f)).period for f in (1.001, 0.999))
    assert sum(i.values()) == pytest.approx(-1, abs=1e-6)
    assert i["beta"] == pytest.approx(np.log(up / down) / np.log(1.001 / 0.999), abs=1e-5)


def test_what_has_no_index_says_so():
    gone = LEMMING.replace(b=0.22, P=0.4)
    for model, of, message in ((gone, "period", "no cycle"), (gone, "y", "is 0"), (LEMMING, "y", "y_mean")):
        with pytest.raises(sj.NoAnswerError, match=message):
            sj.sensitivity(model, of)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_the_period_takes_jit_vmap_and_grad(x64):
    with jax.enable_x64(x64):
        both = jax.value_and_grad(lambda b: sj.pure.period(LEMMING.replace(b=b)))
        b = jnp.array([0.6, 0.1])
        periods, slopes = (jax.jit(jax.vmap(both)) if x64 else jax.vmap(jax.jit(both)))(b)
        assert periods.dtype == b.dtype
        np.testing.assert_allclose(periods, [3.6233735, np.nan], rtol=2e-7)
        np.testing.assert_allclose(slopes * b / periods, [0.629500, np.nan], atol=2e-6)
        with pytest.raises(sj.InputError, match="first derivatives"):
            jax.eval_shape(jax.grad(lambda b: both(b)[1]), 0.6)


def test_a_trajectory_takes_jit_and_vmap_and_any_order_of_times():
    times = np.array([5.0, 0.0, 2.0, 2.0, -1.0, np.nan])
    found = jax.jit(jax.vmap(lambda b: sj.pure.trajectory(LEMMING.replace(b=b), times)))(jnp.array([0.5, 0.625]))
    for b, states in zip((0.5, 0.625), found):
        run = sj.simulate(LEMMING.replace(b=b), times=[0, 2, 5])
        np.testing.assert_allclose(states[:4], np.column_stack([run.x, run.y])[[2, 0, 1, 1]], rtol=1e-6)
        assert np.isnan(states[4:]).all()


def test_a_rejected_step_outside_the_domain_does_not_poison_the_gradient():
    model, times = LEMMING.replace(P=0.5, b=0.713), np.array([3.0, 0.0, 12.0])

    def last(start, rtol=1e-4):  # near theta y = P, and loose enough that trial steps go past it
        return jnp.log(sj.pure.trajectory(model, times, start, options=sj.Options(rtol=rtol))[0, 1])

    with jax.enable_x64(True):
        slope = jax.grad(last)(jnp.array([300.0, 8.3]))
    up, down = (sj.simulate(model, times=[3], init={"x": 300, "y": 8.3 + h}).y.item() for h in (1e-4, -1e-4))
    assert float(slope[1]) == pytest.approx(np.log(up / down) / 2e-4, rel=0.02)


def test_sobol_indices_of_a_product():
    # The period is 2 pi / omega on a cycle, which exists if mu > -1/4; cx changes neither.
    ranges = {"omega": (1.0, 3.0), "mu": (-0.35, 0.05), "cx": (1.9, 2.1)}
    with pytest.warns(sj.StoichWarning, match="have no period"):
        found = sj.sobol(Bautin(twist=0.0), ranges, samples=512)
    assert found.share == pytest.approx(0.75, abs=0.01) and found.members_cycle + found.members_equilibrium == 2560
    np.testing.assert_allclose(found.total, [[1, 0, 0], [0, 1, 0]], atol=0.05)
    assert (found.first_low <= found.first + 1e-12).all() and (found.first <= found.first_high + 1e-12).all()

    # x_max = cx + r(mu) is a sum, so each index is that term's share of the variance.
    moments = [quad(lambda mu, k=k: ((1 + np.sqrt(1 + 4 * mu)) / 2) ** (k / 2), -0.2, 0.2)[0] / 0.4 for k in (1, 2)]
    variances = np.array([moments[1] - moments[0] ** 2, 0.2**2 / 12])
    found = sj.sobol(Bautin(), {"mu": (-0.2, 0.2), "cx": (1.9, 2.1)}, "x_max", samples=512).sel(target="x_max")
    np.testing.assert_allclose([found.first, found.total], [variances / variances.sum()] * 2, atol=0.01)
    with pytest.raises(sj.NoAnswerError, match="Only 0"):
        sj.sobol(Bautin(), {"mu": (-0.9, -0.5)}, samples=16)
