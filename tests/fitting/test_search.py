"""Finding the optimum: oscillations, other kinds of model, failing starts, and the programs underneath."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitting.known import DAYS, FREE, Logistic, fit, logistic, tank
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.fitting.likelihood import trajectories as flow
from stoichjax.fitting.likelihood.objective import assemble
from stoichjax.fitting.search.descent import newton_step
from stoichjax.fitting.uncertainty import posterior
from stoichjax.models.distributions import parse_distribution
from stoichjax.runtime import float64
from stoichjax.solve.options import resolve

pytestmark = pytest.mark.filterwarnings("error")
NAMES = ["alpha", "beta", "gamma", "delta", "x0", "y0"]
TIGHT = flow.Accuracy(1e-10, 1e-16, 5000)


def lotka_volterra(table, **options):
    return sj.fit(
        sj.model("lotka-volterra"), table, time="year", observe={"x": "hare", "y": "lynx"}, free=NAMES, **options
    )


def test_lynx_hare_from_the_defaults(data):
    result = lotka_volterra(data / "lynx-hare/hudson-bay-lynx-hare.csv")
    expected = [0.540014, 0.0271561, 0.796599, 0.0237020, 34.5992, 5.84374]
    assert result.estimates == pytest.approx(dict(zip(NAMES, expected)), rel=1e-4)
    assert result.sigma == pytest.approx({"x": 0.218380, "y": 0.220084}, rel=1e-4)
    assert result.converged
    assert result.reached > 16


@pytest.mark.slow
def test_lynx_hare_posterior_matches_posteriordb(data):
    pytest.importorskip("blackjax")
    start = f"lognormal({np.log(10)}, 1)"
    priors = dict(zip(NAMES, ["normal(1, 0.5)", "normal(0.05, 0.05)"] * 2 + [start] * 2))
    priors |= dict.fromkeys(["x.sigma", "y.sigma"], "lognormal(-1, 1)")
    result = lotka_volterra(data / "lynx-hare/hudson-bay-lynx-hare.csv", starts=8)
    sample = result.sample(priors, chains=2, draws=600, warmup=200)
    means = [0.54686, 0.027747, 0.80010, 0.024086, 34.035, 5.9359, 0.24806, 0.25102]
    sds = np.array([0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.043, 0.043])
    assert (np.abs(sample["mean"] - means) < sds / 4).all()
    np.testing.assert_allclose(sample["sd"], sds, rtol=0.15)


@pytest.mark.parametrize(("years", "unit"), [(150, 1), (25, 1000)])
def test_many_cycles_and_other_units_are_fitted_from_the_defaults(years, unit):
    t, rng = np.arange(float(years)), np.random.default_rng(0)
    run = solve_ivp(
        lambda t, z: [(0.5 - 0.02 * z[1]) * z[0], (0.03 * z[0] - 0.7) * z[1]], (0, years), [40, 6], t_eval=t, rtol=1e-9
    )
    hare, lynx = unit * run.y * rng.lognormal(0, 0.2, run.y.shape)
    result = lotka_volterra(pd.DataFrame({"year": t, "hare": hare, "lynx": lynx}), level=0.999)
    for name, true in zip(NAMES, [0.5, 0.02 / unit, 0.7, 0.03 / unit, 40 * unit, 6 * unit]):
        assert result.intervals[name][0] < true < result.intervals[name][1] < 2 * true


def test_the_aquatron_example_recovers_its_truth():
    example = runpy.run_path(str(Path(__file__).parents[2] / "experiments/fitting/aquatron.py"))
    table = example["synthetic"](example["true_curves"](), seed=0)
    result = sj.fit(data=table, spec=example["SPEC"], starts=16, level=0.999)
    for name, true in example["TRUTH"].items():
        assert 0.8 * true < result.intervals[name][0] < true < result.intervals[name][1] < 1.25 * true
    assert list(result.sigma.values()) == pytest.approx(list(example["SIGMA"].values()), rel=0.15)
    assert result.converged
    assert result.reached > 4
    with pytest.raises(sj.InputError, match="leave some phosphorus"):
        sj.fit(data=table, spec=example["SPEC"], init={"y1": 5}, starts=2)


def test_a_signed_forced_model_from_toml(tmp_path):
    """v' = drift + push cos(t) runs on the table's own clock, and both of its unknown signs are found."""
    text = 'name = "swing"\nsigned = ["v"]\n[states]\nv = 1\n[parameters]\ndrift = 0\npush = 1\n[equations]\n'
    (tmp_path / "swing.toml").write_text(text + 'v = "drift + push * cos(t)"\n')
    t = np.linspace(2, 12, 30)
    table = pd.DataFrame({"t": t, "v": -1.5 - 0.3 * (t - 2) - 2 * (np.sin(t) - np.sin(2))})
    how = {"time": "t", "observe": {"v": "v"}, "free": ["drift", "push", "v0"], "sigma": 0.1, "starts": 8}
    result = sj.fit(sj.model(tmp_path / "swing.toml"), table, bounds={"push": (None, None)}, **how)
    assert result.estimates == pytest.approx({"drift": -0.3, "push": -2, "v0": -1.5}, rel=1e-5)
    result.save(tmp_path / "fit.json")
    (tmp_path / "swing.toml").unlink()
    np.testing.assert_allclose(sj.load_fit(tmp_path / "fit.json").predict(t)["fitted"], table["v"], atol=1e-4)


def test_a_stiff_model_changes_solver():
    class Follower(sj.Model):
        states = {"x": 1.0, "y": 1.0}
        k: float = 1.0

        def rhs(self, t, state):
            return -self.k * state[0], 1e6 * (state[0] - state[1])

    result = fit(
        pd.DataFrame({"day": DAYS, "y": np.exp(-0.4 * DAYS)}), Follower(), observe={"y": "y"}, free="k", sigma=0.1
    )
    assert result.estimates["k"] == pytest.approx(0.4, rel=1e-5)


@pytest.fixture(scope="module")
def objective():
    table = pd.concat([tank(0, days=np.linspace(0, 12, 40), tank=1), tank(1, tank=2), tank(2, tank=3, x0=0.1)])
    how = {"time": "day", "observe": {"x": "algae"}, "free": FREE, "group": "tank", "by": {"x0": "tank"}, "limit": 0.25}
    return objective_for({"model": Logistic(), "data": table, **how})


def test_a_point_that_fails_harms_no_other(objective):
    good = np.log([[0.7, 5, 0.2, 0.2, 0.1, 0.1]])
    alone, mixed = (
        objective(good, TIGHT),
        objective(np.vstack([good + [25, 0, 0, 0, 0, 0], good, good * np.nan]), TIGHT),
    )
    assert mixed.cost.tolist() == [np.inf, alone.cost[0], np.inf]
    np.testing.assert_array_equal(mixed.gradient[1], alone.gradient[0])


def test_trajectories_and_their_slopes_at_repeated_times(objective):
    times = np.sort(np.r_[0, 0, np.linspace(0, 9, 60), 4, 4, 9])[None]
    asked = np.ones((*times.shape, 1), bool)
    run = flow.Run(
        np.array([[0.7, 5, 1, 0.2, 1]]), np.zeros((1, 0), bool), *np.zeros((2, 1)), times, asked, 1.0 * asked
    )
    with float64():
        short, enough = (
            flow.flows(Logistic(), objective.settings, objective.wanted, accuracy, run)
            for accuracy in (flow.Accuracy(1e-14, 1e-16, 1), TIGHT)
        )
    assert np.isnan(short.links[0][0, 10:]).all()
    np.testing.assert_allclose(np.exp(enough.links[0][0]), logistic(times[0], 0.7, 5, 0.2), rtol=1e-8)
    exact = [np.log(logistic(times[0], *([0.7, 5, 0.2] + 1e-20j * unit))).imag * 1e20 for unit in np.eye(3)]
    np.testing.assert_allclose(enough.slopes[0][0].T, exact, rtol=1e-6, atol=1e-12)


def test_a_state_that_starts_at_zero_and_is_fed():
    class Filling(sj.Model):
        states = {"x": 0.0}
        inflow: float = 1.0

        def rhs(self, t, state):
            return (self.inflow - state[0],)

    days = np.linspace(0, 4, 30)
    table = pd.DataFrame({"day": days, "algae": 3 * (1 - np.exp(-days))})
    assert fit(table, Filling(), free="inflow", limit=0.01, sigma=0.1).estimates["inflow"] == pytest.approx(3, rel=1e-5)


def test_no_start_that_can_be_solved_is_no_answer():
    with pytest.raises(sj.NoAnswerError, match="max_steps"):
        fit(tank(), bounds={"r": (1e8, 1e9)}, options=sj.Options(solver="tsit5", max_steps=100))


def test_the_samplers_likelihood_is_the_searchs(objective):
    values = np.array([0.6, 4, 0.3, 0.2, 0.1, 0.2])
    score = objective(np.log(values)[None], TIGHT)
    with float64():
        value, gradient = jax.jit(jax.value_and_grad(objective.log_likelihood(TIGHT, True)))(values)
    assert float(value) == pytest.approx(-score.cost[0], rel=1e-9)
    np.testing.assert_allclose(np.asarray(gradient) * values, -score.gradient[0], rtol=1e-7)


def test_the_samplers_coordinates_respect_every_kind_of_bound(objective):
    layout = objective.layout
    bounds = np.array([[-np.inf, 1, -np.inf, 0, 0, 0], [np.inf, 9, 2, np.inf, np.inf, np.inf]])
    priors = [parse_distribution("x", "uniform(0.05, 0.5)" if k == 3 else "normal(0, 1)") for k in range(6)]
    space = posterior._Unbounded(type(layout)(**vars(layout) | {"bounds": bounds}), priors)
    values = np.array([-3, 8, -1, 0.4, 7, 0.1])
    with float64():
        np.testing.assert_allclose(space.values(space.coordinates(values, np.full(6, 1e-9))), values)
        ends = np.array([space.values(np.full(6, far)) for far in (-50.0, 50.0)])
    np.testing.assert_allclose(ends[:, [1, 3]], [[1, 0.05], [9, 0.5]])
    assert ends[:, 2].max() == 2


@given(st.integers(0, 1000), st.sampled_from([(1, 1, 1), (1, 2, 4), (4, 4, 4), (2, 1, 2)]))
def test_eliminating_the_unknowns_of_each_series_gives_the_dense_step(seed, levels):
    rng, size = np.random.default_rng(seed), sum(levels)
    index = np.arange(4)[:, None] % levels + np.cumsum([0, *levels[:-1]])
    slopes, held = rng.normal(size=(1, 4, 5, 3)), rng.random((1, size)) < 0.2
    curvature, gradient = slopes.mT @ slopes, rng.normal(size=(1, size)) * ~held
    dense = assemble(curvature, index, size)[0] * np.outer(~held, ~held) + 0.1 * np.eye(size)
    step = newton_step(curvature, gradient, held, index, np.array([0.1]))
    np.testing.assert_allclose(step[0], -np.linalg.solve(dense, gradient[0]), atol=1e-10)


def test_the_fitting_program_lowers_for_cuda_with_no_host_callback():
    model, wanted = sj.model("lke"), flow.Wanted((0, 1), ("Q",), ((0.0, 0.0, 1.0),), ("lognormal",))
    with float64():
        settings = resolve(None, model, rtol=1e-9, max_steps=5000)
        row, *rest = [jnp.ones((32, *shape)) for shape in ((len(model.parameters) + 3,), (0,), (), (), (24,), (24, 1))]
        program = jax.jit(jax.vmap(lambda run: flow.with_slopes(model, settings, wanted, run)))
        text = jax.export.export(program, platforms=["cuda"])(flow.Run(row, *rest, rest[-1])).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # which is what a callback lowers to


def test_chains_that_disagree_or_diverge_are_reported():
    pytest.importorskip("blackjax")
    draws, flat = np.random.default_rng(0).normal(size=(2, 600, 1)) + [[[0]], [[1]]], np.zeros((2, 600))
    with float64(), pytest.warns(sj.StoichWarning, match="2 transition.*R-hat is 1.1.*effective draws"):
        posterior._labelled(
            ["r"], draws, [parse_distribution("r", "normal(0, 1)")], flat, np.eye(2, 600, dtype=bool), flat
        )
