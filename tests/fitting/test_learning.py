"""Unknown functions, optimisers of Optax, and the functions for users' own JAX code. All data is SYNTHETIC."""

import importlib.util
import warnings
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from fitting.known import DAYS, Logistic, fit, logistic, tank
from scipy import integrate, stats

import stoichjax as sj
from stoichjax.fitting.design.spec import listed_names
from stoichjax.fitting.fit import objective_for
from stoichjax.fitting.search.training import penalty_of, probes
from stoichjax.models.learned import Network, learned_in
from stoichjax.models.text.model import from_text
from stoichjax.runtime import float64

ROOT = Path(__file__).parents[2]
EVENTS = '\n[[events]]\nevery = 4\nset = { x = "0.5 * x" }\n'
GROWTH = '[states]\nx = 0.2\n[parameters]\nT = 1\n[equations]\nx = "g * x"\n[learn]\n'


@pytest.fixture(scope="module")
def quality():
    spec = importlib.util.spec_from_file_location("quality", ROOT / "experiments" / "fitting" / "quality.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('g = "x"', "entries such as"),
        ("g = { of = [] }", "one to three"),
        ('g = { of = ["x", "x"] }', "one to three"),
        ('g = { of = ["X"] }', "Did you mean 'x'"),
        ('g = { of = ["x"], postive = true }', "Did you mean 'positive'"),
        ('g = { of = ["x"], positive = true, value = 0 }', "cannot be 0"),
        ('T = { of = ["x"] }', "Rename"),
    ],
)
def test_bad_entries(entry, cause):
    with pytest.raises(sj.InputError, match=cause):
        from_text(GROWTH + entry, "bad")


def test_an_unfitted_function_is_its_first_value_and_says_so():
    model = from_text(GROWTH + 'g = { of = ["x"], value = -0.5 }', "constant")
    with pytest.warns(sj.StoichWarning, match="has not been fitted"):
        assert sj.simulate(model, times=[2])["x"].item() == pytest.approx(0.2 / np.e)
    with pytest.raises(sj.InputError, match="two or more"):
        fit(tank(days=np.arange(30.0)), model, free=[])


def test_a_result_beyond_the_learned_range_says_so_and_the_summary_has_no_weights():
    # The argument enters as (asinh(x) - 1) / 1, so its range is 0 to sinh(2).
    model = from_text(GROWTH + 'g = { of = ["x"], value = -0.5 }', "constant").replace(g_h0=1, g_s1=1)
    assert "g_h0" not in str(model) and "g is an unknown function of x" in str(model)
    with warnings.catch_warnings(action="error"):
        sj.simulate(model, times=[2])
    with pytest.warns(sj.StoichWarning, match="from about 0 to 3.6, but here x runs from 37 to 37"):
        sj.simulate(model, times=[2], init={"x": 100})


def test_replicates_without_a_group_are_pointed_out_under_process_noise():
    model = from_text('[states]\nx = 1\n[parameters]\nr = 1\n[equations]\nx = "r * x"\n[noise]\nx = 0.1', "noisy")
    data = pd.DataFrame({"day": [1, 2, 3] * 2, "x": [1, 2, 4, 1, 3, 5]})
    with pytest.warns(sj.StoichWarning, match="samples of one tank"):
        objective_for(
            {"model": model, "data": data, "observe": {"x": "x"}, "free": ["r"], "process_noise": True, "time": "day"}
        )


@pytest.mark.slow
def test_the_penalty_is_the_mean_squared_second_derivative():
    rng = np.random.default_rng(0)
    with float64():
        network = Network.of(rng.normal(size=6 + 24 * 4 + 1), 2)
        bends = jax.vmap(jax.hessian(lambda s: network.features(s) @ network.output[1:]))(probes(2))
    form = network.output[1:] @ (penalty_of(network.hidden, 3.0) - penalty_of(network.hidden, 0.0)) @ network.output[1:]
    assert form == pytest.approx(3 * (np.asarray(bends) ** 2).sum(axis=(1, 2)).mean())


@pytest.mark.slow
def test_the_knife_edge_is_recovered_and_its_saved_model_runs(quality, cli):
    quality.fitted("knife edge", guesses=8).save("fit.json")
    result = sj.load_fit("fit.json")
    curve, truth = result.curve("g", {"Q": np.geomspace(0.01, 0.5, 30)}), quality.SHAPES["knife edge"][1]
    np.testing.assert_allclose(curve["fitted"], truth(curve["Q"]), rtol=0.1)
    assert list(result.estimates) == ["b", "c"] and 5 < result.parameter_count < 17 and not result.poor
    assert result.learned["g"]["gain_from_training"] > 1
    assert result.curve("g", {"Q": 1e6})["high"].item() == np.inf
    ratios = np.log(result.curve("g")["high"] / result.curve("g")["low"])
    assert ratios.iloc[-1] > 10 * ratios.min()  # few samples fall in the deepest troughs
    assert quality.agreement(result, "knife edge") > 0.95
    assert len(sj.plot.learned(result).axes) == 1


@pytest.mark.slow
def test_two_arguments_with_events_and_a_band_that_draws_follow():
    true = from_text(GROWTH.replace("g * x", "T * (1 - x / 3) * x").replace("[learn]", EVENTS), "true")
    run = sj.simulate(true, times=DAYS, vary={"T": [0.5, 0.7, 0.9, 1.1, 1.3]})["x"].to_dataframe().reset_index()
    run["x"] *= np.random.default_rng(0).lognormal(0, 0.03, len(run))
    model = from_text(GROWTH + 'g = { of = ["x", "T"], value = 0.3 }' + EVENTS, "unknown")
    result = sj.fit(model, run, time="t", observe={"x": "x"}, columns={"T": "T"}, guesses=4)
    at = result.curve("g", {"x": [0.5, 1.0, 1.5], "T": 0.8})
    np.testing.assert_allclose(at["fitted"], 0.8 * (1 - at["x"] / 3), atol=0.04)
    drawn = sj.simulate(result.stand_in(held=["T"]).model.replace(T=0.8), times=[0], init={"x": 1}, draw=result)
    np.testing.assert_allclose(np.quantile(drawn["g"], [0.025, 0.975]), at.loc[1, ["low", "high"]].tolist(), atol=0.004)
    assert [function.of for function in learned_in(result.given_model)] == [("x", "T")]


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)])
def test_an_optimiser_of_optax_reaches_the_same_optimum(optimizer):
    calls = []

    def update(*arguments, **extra):
        jax.debug.callback(lambda: calls.append(1))
        return optax.with_extra_args_support(optimizer).update(*arguments, **extra)

    result = fit(tank(), optimizer=optax.GradientTransformationExtraArgs(optimizer.init, update))
    assert result.estimates == pytest.approx(fit(tank()).estimates, rel=1e-4) and result.reached > 4 and calls
    with pytest.raises(sj.InputError, match="one of Optax"):
        fit(tank(), optimizer="adam")


@pytest.mark.parametrize("engine", ["kernel", pytest.param("vmap", marks=pytest.mark.slow)])
def test_the_log_likelihood_under_the_users_own_transformations(engine):
    table = tank()
    result = fit(table, bounds={"r": (0, 2)}, engine=engine)
    _, K, x0 = result.estimates.values()

    def exact(r):
        return stats.lognorm(result.sigma["x"], scale=logistic(DAYS, r, K, x0)).logpdf(table["algae"]).sum()

    own = jax.jit(jax.vmap(jax.value_and_grad(lambda r: sj.pure.log_likelihood(result, {"r": r}))))
    values, slopes = own(jnp.array([0.5, 1.0, 3.0]))  # in float32, as JAX is by default
    np.testing.assert_allclose(values, [exact(0.5), exact(1.0), -np.inf], rtol=1e-5)
    np.testing.assert_allclose(slopes[0], (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6, rtol=1e-5)
    with pytest.raises(sj.InputError, match="first derivatives"):
        jax.hessian(lambda r: sj.pure.log_likelihood(result, {"r": r}))(0.5)


@pytest.mark.slow
def test_the_vector_field_in_the_users_own_solve():
    def final(r):
        term, steps = diffrax.ODETerm(sj.pure.vector_field), diffrax.PIDController(1e-6, 1e-8)
        start, model = jnp.array([0.1]), Logistic().replace(r=r)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.1, start, model, stepsize_controller=steps).ys[0, 0]

    exact = logistic(3, 0.7 + 1e-20j, 2, 0.1)
    assert jax.value_and_grad(final)(0.7) == pytest.approx((exact.real, exact.imag * 1e20), rel=1e-4)
    with pytest.raises(sj.InputError, match="events"):
        sj.pure.vector_field(
            0.0, jnp.ones(1), from_text(GROWTH.replace("g * x", "x").replace("[learn]", EVENTS), "diluted")
        )


def test_a_censored_value_has_the_mean_of_the_residuals_that_it_could_have():
    table = tank(days=np.arange(-12.0, 13), x0=0.2)
    result = fit(table, limit=0.3)
    own = result.residuals.query("censored")
    bounds = np.log(0.3 / own["fitted"]) / result.sigma["x"]
    assert bounds.max() > 30
    means = [integrate.quad(lambda z: z * stats.norm.pdf(z), -12, min(b, 12))[0] / stats.norm.cdf(b) for b in bounds]
    np.testing.assert_allclose(own["residual"], means, atol=1e-8)


@pytest.mark.slow
def test_elements_with_brackets_are_freed_fixed_and_observed():
    class Indexed(sj.Model):
        indices = {"n": ["P"], "i": ["green"]}
        states = {"B[i]": 0.1}
        r: jnp.ndarray = sj.parameter(1.0, index="i")
        K: jnp.ndarray = sj.parameter(2.0, index="n,i")

        def rhs(self, t, state):
            return (self.r * state[0] * (1 - state[0] / self.K[0]),)

    table = pd.concat([tank(k, K=K, x0=0.1, light=light) for k, (K, light) in enumerate([(2, "low"), (6, "high")])])
    how = {"observe": {"B[green]": "algae"}, "free": ["r"], "by": {"K[P, green]": "light"}}
    result = fit(table, Indexed(), **how, fixed={"K[P,green][low]": 2})
    assert result.estimates == pytest.approx({"r[green]": 0.7, "K[P,green][high]": 6}, rel=0.1)
    assert result.stand_in("low").model.parameters["K[P,green]"] == 2
    assert list(result.drawn_for("high", (), 3, 0)) == ["r[green]", "K[P,green]"]
    assert listed_names("r,K[P,green],B0[a]") == ["r", "K[P,green]", "B0[a]"]
