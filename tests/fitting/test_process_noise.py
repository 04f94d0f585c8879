"""Fits with process noise, against Kalman's filter, quadrature and published values."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.fitting.likelihood import error_models, marginal, particles
from stoichjax.fitting.likelihood.trajectories import Accuracy
from stoichjax.models.text.model import from_text
from stoichjax.runtime import float64

TIGHT = Accuracy(1e-10, 1e-14, 100_000)
# Dennis et al. (2006): American redstarts, 1966 to 1995
REDSTARTS = [18, 10, 9, 14, 17, 14, 5, 10, 9, 5, 11, 11, 4, 5, 4, 8, 2, 3, 9, 2, 4, 7, 4, 1, 2, 4, 11, 11, 9, 6]
BIRDS = pd.DataFrame({"year": np.arange(1966.0, 1996), "count": REDSTARTS})
GOMPERTZ = """
[states]
x = 18
[parameters]
mu = 1.9
theta = 0.25
beta = 0.35
[equations]
x = "x * (theta * (mu - log(x)) + beta^2 / 2)"
[noise]
x = "beta"
"""
HOW = {"time": "year", "observe": {"x": "count"}, "free": ["mu", "theta", "beta"], "process_noise": True}
MODEL = from_text(GOMPERTZ, "gompertz")


def joint(times, mu, theta, beta, first=1966, x0=18):
    """The mean and the covariance of the logarithms, which are an Ornstein-Uhlenbeck process."""
    t = np.asarray(times, float) - first
    decay = np.exp(-theta * np.abs(t - t[:, None])) - np.exp(-theta * (t + t[:, None]))
    return mu + (np.log(x0) - mu) * np.exp(-theta * t), beta**2 / (2 * theta) * decay


def exact(table, mu, theta, beta, sigma):
    (mean, covariance), logs = joint(table["year"], mu, theta, beta), np.log(table["count"])
    return stats.multivariate_normal(mean, covariance + sigma**2 * np.eye(len(logs))).logpdf(logs) - logs.sum()


@pytest.fixture(scope="module")
def birds():
    with pytest.warns(sj.StoichWarning, match="beta sits on its bound"):  # the counts alone ask for no process noise
        return sj.fit(MODEL, BIRDS, **HOW, bounds={"beta": (0.3, None)})


def test_a_log_linear_model_has_kalmans_likelihood_and_gradient(birds):
    values = {"mu": 1.9, "theta": 0.25, "beta": 0.35, "x.sigma": 0.5}
    with float64():
        value, slopes = jax.value_and_grad(lambda values: sj.pure.log_likelihood(birds, values))(values)
    assert float(value) + np.log(REDSTARTS).sum() == pytest.approx(-27.1318158, abs=1e-6)
    for name, step in zip(values, 1e-5 * np.eye(4)):
        ends = [exact(BIRDS, *(list(values.values()) + side * step)) for side in (1, -1)]
        assert float(slopes[name]) == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=1e-5)
    assert birds.log_likelihood == pytest.approx(exact(BIRDS, *birds.estimates.values(), birds.sigma["x"]), abs=1e-6)
    check = birds.particle_check
    assert birds.converged and not birds.poor and check.agrees and abs(check.difference) < 4 * check.standard_error < 1


@given(st.integers(0, 1000))
def test_any_rate_with_irregular_and_repeated_times(seed):
    rng = np.random.default_rng(seed)
    table = BIRDS.assign(year=1966 + np.r_[0, rng.uniform(0, 20, 29).round()])
    values = np.exp(rng.uniform([0, -3, -2, -2], [1, 0.7, 0, 0]))
    objective = objective_for({"model": MODEL, "data": table, **HOW})
    objective.refine(np.log(values)[None], TIGHT)
    assert -objective(np.log(values)[None], TIGHT).cost[0] == pytest.approx(exact(table, *values), abs=1e-6)


@pytest.mark.slow
def test_smoothed_states_and_forecasts_are_the_conditional_normals(birds):
    times, logs, sigma = np.array([1966, 1970.5, 1980, 1995, 2000]), np.log(REDSTARTS), birds.sigma["x"]
    mean, covariance = joint([*BIRDS["year"], *times], *birds.estimates.values())

    def conditional(wanted, known):
        gain = np.linalg.solve(covariance[:known, :known] + sigma**2 * np.eye(known), covariance[:known, wanted])
        spread = covariance[wanted, wanted] - (gain * covariance[:known, wanted]).sum(axis=0)
        return mean[wanted] + (logs - mean[:30])[:known] @ gain, spread

    link, variance = conditional(np.arange(30, 35), 30)
    found = birds._objective.predict(birds._optimum.u, TIGHT, np.arange(1), times[None])
    np.testing.assert_allclose([found.link[0, 0], found.variance[0, 0]], [link, variance], atol=1e-5)
    curves = birds.predict(times)
    assert (np.log(curves["high"]) >= link + 1.96 * np.sqrt(variance) - 1e-6).all()
    assert (curves["scatter_high"] > curves["high"]).all()
    link, variance = np.array([conditional(k, k) for k in range(1, 30)]).T
    np.testing.assert_allclose(
        birds.residuals["residual"][1:], (logs[1:] - link) / np.sqrt(variance + sigma**2), atol=1e-5
    )


@pytest.mark.slow
def test_noise_that_the_data_does_not_ask_for_goes_to_zero_and_draws_still_work():
    with pytest.warns(sj.StoichWarning, match="beta has gone to 0"):
        result = sj.fit(MODEL, BIRDS, **HOW)
    draws = result.draws(50)
    assert result.intervals["beta"] == (0, np.inf) and draws["beta"].max() < 0.01 < draws["mu"].std()
    high, bounds = result.profile("beta")["beta"].interval[1], [(1, 3), (0.1, 50), (result.sigma["x"] / 5, 1)]
    best = optimize.minimize(lambda p: -exact(BIRDS, p[0], p[1], high, p[2]), [1.9, 5, 0.2], bounds=bounds)
    assert result.log_likelihood + best.fun == pytest.approx(1.92, abs=0.1)


def test_a_stored_fit_of_format_4_has_its_filter():
    stored = sj.load_fit(Path(__file__).parents[1] / "data" / "formats" / "redstarts-fit-4.json")
    assert stored.particle_check.agrees and stored.guesses == 16
    with float64():
        found = float(sj.pure.log_likelihood(stored))
    assert found == pytest.approx(exact(BIRDS, *stored.unknowns.values()), abs=1e-6)


def test_the_command_and_its_file(cli, birds, tmp_path):
    BIRDS.to_csv("birds.csv", index=False)
    (tmp_path / "gompertz.toml").write_text(GOMPERTZ)
    command = "fit gompertz.toml birds.csv --time year --observe x=count --free mu,theta,beta --process-noise"
    printed = json.loads(cli(f"{command} --bounds beta=0.3: --json --out fit.json").out)
    loaded = sj.load_fit("fit.json")
    assert printed["particle_check"] == birds.particle_check._asdict() == loaded.particle_check._asdict()
    pd.testing.assert_frame_equal(loaded.residuals.drop(columns="row"), birds.residuals.drop(columns="row"))
    assert "particle filter gives" in repr(loaded)
    refused = cli(command.replace("gompertz.toml", "lke").replace("mu,theta,beta", "b"))
    assert refused.status == 2 and "no noise to fit" in refused.err


@pytest.mark.parametrize(
    ("kind", "value", "side"),
    [("poisson", 0, 0), ("poisson", 400, 0), ("negative-binomial", 7, 0), ("lognormal", 2.0, 1), ("normal", 1.0, -1)],
)
def test_one_measurement_against_quadrature(kind, value, side):
    mean, variance, sigma = 1.5, 0.6, 0.3
    x = np.linspace(-12, 12, 20001)
    density = np.exp(-error_models.cost(kind, value, side, x, sigma)) * stats.norm(mean, variance**0.5).pdf(x)
    total, first, second = (integrate.simpson(density * (x - mean) ** k, x=x) for k in range(3))
    expected = (
        -np.log(total),
        first / total / variance,
        (variance - second / total + (first / total) ** 2) / variance**2,
    )
    with float64():
        found = jax.jit(marginal.marginal, static_argnums=0)(kind, float(value), float(side), mean, variance, sigma)
    np.testing.assert_allclose(found[:3], expected, rtol=1e-3)


def test_the_kernels_special_functions():
    x, z = np.geomspace(1e-6, 1e8, 50), np.linspace(-60, 8, 50)
    with float64():
        np.testing.assert_allclose(jax.jit(marginal.log_gamma)(x), special.gammaln(x), rtol=1e-11, atol=1e-11)
        np.testing.assert_allclose(jax.jit(marginal.log_normal_cdf)(z), special.log_ndtr(z), rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize(
    ("difference", "error", "words"), [(1.5, 0.1, ""), (-3, 0.2, "differs"), (0, 2, "cannot check")]
)
def test_the_check_speaks_when_it_matters(difference, error, words):
    caveats = particles.ParticleCheck(-100, error, 1000, difference).caveats
    assert len(caveats) == bool(words) and words in "".join(caveats)


@pytest.mark.slow
def test_starts_by_tank_do_not_collapse_the_sigma():
    rng, years = np.random.default_rng(0), np.arange(1966.0, 1972)
    mean, covariance = joint(years, 1.9, 0.25, 0.35)
    logs = rng.multivariate_normal(mean, covariance + 0.15**2 * np.eye(6), 12)
    table = pd.DataFrame({"year": np.tile(years, 12), "count": np.exp(logs).ravel(), "tank": np.arange(12).repeat(6)})
    with pytest.warns(sj.StoichWarning, match="no maximum"):
        result = sj.fit(MODEL, table, **HOW, by={"x0": "tank"})
    truth = sum(exact(own, 1.9, 0.25, 0.35, 0.15) for _, own in table.groupby("tank"))
    assert result.log_likelihood < truth + 16


CULTURE = """
domain = ["x < 50"]
[states]
N = 0
x = 0.3
[parameters]
r = 1
supply = 2
T = 20
s = 0.1
[define]
Q = "N / (1 + N)"
[equations]
N = "supply * (1 - N / 5) - r * Q * x"
x = "(r * min(Q, 0.7) * T / 20 - 0.2) * x"
[noise]
x = "s"
N = "s / 2"
[[events]]
every = 2.5
set = { x = "0.6 * x" }
"""


@pytest.mark.slow
def test_events_covariates_zero_starts_censoring_and_derived_variables_agree_with_particles():
    model, days = from_text(CULTURE, "culture"), np.arange(1.0, 16)
    run, rng = sj.simulate(model, times=days, members=6, seed=1), np.random.default_rng(0)
    table = run[["x", "Q"]].to_dataframe().reset_index()
    table = table.assign(x=table["x"] * rng.lognormal(0, 0.1, 90), Q=table["Q"] + rng.normal(0, 0.02, 90))
    table["warmth"] = 20 + 0.01 * table["t"]
    table = pd.concat([table, table[table["t"] == 1].assign(t=0.0, x=np.nan, Q=np.nan)])
    how = {"observe": {"x": "x", "Q": "Q"}, "error": {"Q": "normal"}, "limit": {"x": 0.8}, "columns": {"T": "warmth"}}
    result = sj.fit(
        model.replace(r=2, s=0), table, time="t", group="member", free=["r", "supply", "s"], process_noise=True, **how
    )
    assert result.converged and result.residuals["censored"].any() and not result.warnings
    assert abs(result.particle_check.difference) < 1
    for name, (low, high) in result.intervals.items():
        assert low - (high - low) / 2 < model.parameters[name] < high + (high - low) / 2
    assert len(sj.plot.fit(result).axes) == 4


@pytest.mark.slow
def test_searles_daphnia_reach_the_published_likelihood(data):
    table = sj.read_table(data / "searle" / "Mesocosmdata_dent_only.csv").query("parasite == 0")
    model = sj.model(Path(__file__).parents[2] / "experiments" / "fitting" / "models" / "daphnia.toml")
    how = {"time": "time", "t_start": 0, "group": "rep", "observe": {"S": "dent.adult"}, "error": "negative-binomial"}
    with pytest.warns(sj.StoichWarning, match="mJ sits|differs from the fit's"):
        result = sj.fit(
            model, table.assign(time=5.0 * table["day"] + 2), free=list(model.parameters), process_noise=True, **how
        )
    assert result.particle_check.log_likelihood > -503 and result.particle_check.standard_error < 1 and not result.poor
