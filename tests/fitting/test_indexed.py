"""Fits, pure functions and draws of models with indices, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.fitting.fit import objective_for

PATCHES = """
[indices]
k = {{ count = {count}, ring = true }}
[states]
"x[k]" = "0.1 * c * k"
[parameters]
r = 1
c = 1
D = 0.1
"K[k]" = 2
[define]
total = "sum(k, x[k])"
"room[k]" = "K[k] - x[k]"
[equations]
"x[k]" = "r * x[k] * (1 - x[k] / K[k]) + D * (x[k - 1] - 2 * x[k] + x[k + 1])"
"""
DAYS = np.linspace(0, 10, 21)
SMALL, LARGE = 3, 30
SIZES = [SMALL, LARGE]
OBSERVE = {"x[1]": "first", "room[2]": "room", "x[2]+x[last]": "pair", "total": "total"}


@pytest.fixture
def patches(tmp_path):
    def model(count, more=""):
        (path := tmp_path / f"patches{count}.toml").write_text(PATCHES.format(count=count) + more)
        return sj.model(str(path))

    return model


def solved(K, r=1.0, c=1.0):
    def rates(t, x):
        return r * x * (1 - x / K) + 0.1 * (np.roll(x, 1) - 2 * x + np.roll(x, -1))

    start = 0.1 * c * np.arange(1, len(K) + 1)
    return solve_ivp(rates, (0, DAYS[-1]), start, "DOP853", DAYS, rtol=1e-12, atol=1e-14).y.T


def measured(K, noise=1e-4, **truth):
    x = solved(K, **truth)
    columns = {"first": x[:, 0], "room": K[1] - x[:, 1], "pair": x[:, 1] + x[:, -1], "total": x.sum(axis=1)}
    table = pd.DataFrame(columns)
    return (table * np.exp(np.random.default_rng(0).normal(0, noise, table.shape))).assign(day=DAYS)


def objective(model, table=None, **design):
    table = measured(np.full(len(model.states), 3.0)) if table is None else table
    return objective_for({"model": model, "data": table, "time": "day", "observe": {"total": "total"}} | design)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "free"), [(SMALL, "K"), (LARGE, "K[2]")])
def test_a_fit_recovers_the_truth_and_stands_for_its_model(patches, tmp_path, count, free):
    K = np.array([1.5, 3.0, 2.5]) if count == SMALL else np.where(np.arange(count) == 1, 3.0, 2.0)
    table = measured(K, r=0.8, c=0.5)
    fit = sj.fit(patches(count), table, time="day", observe=OBSERVE, free=["r", "c", free], guesses=4)
    truth = {"r": 0.8, "c": 0.5} | {f"K[{k + 1}]": K[k] for k in (range(count) if free == "K" else [1])}
    assert fit.estimates == pytest.approx(truth, rel=1e-3)

    fit.save(tmp_path / "fit.json")
    loaded = sj.load_fit(tmp_path / "fit.json")
    assert loaded.estimates == fit.estimates
    run = sj.simulate(loaded, times=DAYS)
    np.testing.assert_allclose(run["x"].transpose("t", "k"), solved(K, r=0.8, c=0.5), rtol=2e-3)
    np.testing.assert_allclose(sj.simulate(loaded, times=DAYS, init={"x": 0.7})["x"].isel(t=0), 0.7)
    assert set(loaded.predict()["variable"]) == set(OBSERVE)
    assert sj.pure.log_likelihood(loaded) == pytest.approx(fit.log_likelihood, rel=1e-4)
    assert set(loaded.drawn_for(None, ["K"], 5, 0)) == set(fit.estimates) | {f"x0[{k + 1}]" for k in range(count)}


@pytest.mark.slow
def test_process_noise_by_element_is_that_of_the_scalar_model(patches, tmp_path):
    noisy = patches(2, '[noise]\n"x[2]" = "0.1 * c"\n')
    (path := tmp_path / "scalar.toml").write_text(
        '[states]\na = 0.1\nb = 0.2\n[parameters]\nr = 1\n[define]\ntotal = "a + b"\n[noise]\nb = 0.1\n[equations]\n'
        'a = "r * a * (1 - a / 2) + 0.2 * (b - a)"\nb = "r * b * (1 - b / 2) + 0.2 * (a - b)"\n'
    )
    given = {"time": "day", "observe": {"total": "total"}, "free": ["r"], "sigma": 0.05, "process_noise": True}
    table = measured(np.full(2, 2.0), noise=0.05)
    ours, theirs = (sj.fit(model, table, guesses=1, **given) for model in (noisy, sj.model(str(path))))
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-4)
    assert abs(ours.particle_check.difference) < 4 * ours.particle_check.standard_error < 1


@pytest.mark.parametrize("count", SIZES)
def test_starts_by_bare_name_element_formula_and_treatment(patches, count):
    table = pd.concat([measured(np.full(count, 3.0)).assign(tank=tank) for tank in ("a", "b")])
    init = {"x": "K[k] / 4", "x0[1]": 0.3, "x[2]": "2 * x0[1]", "x[last][b]": 0.7}
    layout = objective(patches(count), table, group="tank", free=["r"], init=init, set={"K[k][b]": 4.0}).layout
    starts = layout.filled(layout.coordinates(layout.guess))[:, [name.startswith("x0") for name in layout.inputs]]
    np.testing.assert_allclose(starts, [[0.3, 0.6, *[0.5] * (count - 2)], [0.3, 0.6, *[1] * (count - 3), 0.7]])


@pytest.mark.parametrize(
    ("count", "design", "message"),
    [
        (SMALL, {"observe": {"x": "total"}}, "x has 3 elements"),
        (SMALL, {"observe": {"x[4]": "total"}}, "no element 4"),
        (SMALL, {"free": ["K[4]"]}, "no element 4"),
        (SMALL, {"init": {"x[1]": "K"}}, r"declared as K\[k\]"),
        (SMALL, {"init": {"x": "x0[k - 1]"}}, "itself a formula"),
        (70, {"free": ["K"]}, "the limits are 64"),
        (LARGE, {"process_noise": True}, "up to 12 states"),
    ],
)
def test_refusals(patches, count, design, message):
    model = patches(count, '[noise]\n"x[k]" = 0.1\n' if "process_noise" in design else "")
    with pytest.raises(sj.InputError, match=message):
        objective(model, **{"free": ["r"]} | design)


@pytest.mark.parametrize("count", SIZES)
def test_vector_field(patches, count):
    K, x = np.linspace(1, 3, count), np.linspace(0.5, 1, count)
    expected = x * (1 - x / K) + 0.1 * (np.roll(x, 1) - 2 * x + np.roll(x, -1))
    model = patches(count)
    with jax.enable_x64(True):
        found = jax.jit(sj.pure.vector_field)(0.0, jnp.asarray(x), model.replace(K=K))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("count", SIZES)
def test_a_trajectory_and_its_gradient_by_an_array(patches, count):
    K, model, step = np.linspace(1, 3, count), patches(count), 1e-5 * (np.arange(count) == 1)
    with jax.enable_x64(True):
        value, slopes = jax.value_and_grad(lambda K: sj.pure.trajectory(model.replace(K=K), DAYS)[6, 0])(K)
    assert value == pytest.approx(solved(K)[6, 0], rel=1e-6)
    assert slopes[1] == pytest.approx((solved(K + step) - solved(K - step))[6, 0] / 2e-5, rel=1e-4)


def test_a_large_model_has_no_pure_attractor(patches):
    with pytest.raises(sj.InputError, match=r"pure\.trajectory"):
        sj.pure.attractor_value(patches(LARGE), "x_mean[1]")


@pytest.mark.slow
@pytest.mark.parametrize("count", SIZES)
def test_a_drawn_sweep_has_an_axis_for_the_index(patches, count):
    draw = {"K": "uniform(1, 2)", "K[last]": "uniform(5, 6)"}
    model = patches(count).replace(D=0)
    found = sj.sweep(model, vary={"r": [1.0, 2.0]}, draw=draw, members=8, quantiles=[0, 1])
    assert found["x_probability"].dims == ("r", "k") and (found["x_probability"] == 1).all()
    means = found["x_mean"].transpose("r", "quantile", "k").values
    assert ((means[..., :-1] > 1) & (means[..., :-1] < 2)).all() and ((means[..., -1] > 5) & (means[..., -1] < 6)).all()
    assert (means[:, 0] < means[:, 1]).all()


def test_a_learned_function_takes_no_indexed_argument(patches):
    with pytest.raises(sj.InputError, match="x has an index"):
        patches(SMALL, '[learn]\ng = { of = ["x[k]"] }')


@pytest.mark.slow
def test_a_covariate_beside_a_start_that_is_a_formula(patches):
    table = measured(np.full(SMALL, 2.0), c=0.5).assign(rate=1 + 1e-9 * DAYS)
    fit = sj.fit(patches(SMALL), table, time="day", observe=OBSERVE, free=["c"], columns={"r": "rate"}, guesses=2)
    assert fit.estimates == pytest.approx({"c": 0.5}, rel=1e-3)
