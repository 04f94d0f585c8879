"""Fits against SciPy's distributions and optimisers on the closed form of the logistic curve."""

import numpy as np
import pandas as pd
import pytest
from fitting.known import DAYS, FREE, fit, logistic, maximum, tank
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import stoichjax as sj
from stoichjax.fitting.likelihood import error_models

pytestmark = pytest.mark.filterwarnings("error")
LAWS = {
    "lognormal": lambda mean, sigma: stats.lognorm(sigma, scale=mean),
    "normal": stats.norm,
    "poisson": lambda mean, sigma: stats.poisson(mean),
    "negative-binomial": lambda mean, sigma: stats.nbinom(sigma**-2, 1 / (1 + sigma**2 * mean)),
}


@pytest.mark.parametrize("error", LAWS)
def test_each_kind_of_error_has_scipys_maximum(error):
    days, law = np.repeat(DAYS, 3), LAWS[error]
    values = law(20 * logistic(days, 0.7, 5, 0.2), 1.0 if error == "normal" else 0.3).rvs(random_state=1)
    result = fit(pd.DataFrame({"day": days, "algae": values}), error=error, factor=20)

    def log_likelihood(r, K, x0, sigma=None):
        frozen = law(20 * logistic(days, r, K, x0), sigma)
        return frozen.logpdf(values) if hasattr(frozen, "logpdf") else frozen.logpmf(values)

    best, top = maximum(log_likelihood, [0.7, 5, 0.2, 0.3][: 3 if error == "poisson" else 4])
    assert [*result.estimates.values(), *result.sigma.values()] == pytest.approx(best, rel=1e-4)
    assert result.log_likelihood == pytest.approx(top, abs=1e-6)
    assert result.aic == pytest.approx(2 * len(best) - 2 * top, abs=1e-5)
    assert result.converged
    band = result.predict([6]).iloc[0]
    # New measurements scatter around a curve that is itself uncertain: mix the law over the curve's own band.
    link, back = (np.array, np.array) if error == "normal" else (np.log, np.exp)
    normal, stretch = (
        stats.norm.ppf(0.975),
        1 if error in error_models.COUNTS else stats.t.isf(0.025, len(days) - 3) / 1.96,
    )
    spread = (link(band["high"]) - link(band["fitted"])) / normal
    curves = back(link(band["fitted"]) + spread * stats.norm.ppf(np.linspace(0, 1, 402)[1:-1]))
    mixed, ends = law(curves, best[-1] * stretch), np.array([band["scatter_low"], band["scatter_high"]])
    slack = 1 if error in error_models.COUNTS else 1e-3 * ends
    assert (mixed.cdf((ends - slack)[:, None]).mean(axis=1) < [0.025, 0.975]).all()
    assert (mixed.cdf((ends + slack)[:, None]).mean(axis=1) > [0.025, 0.975]).all()
    assert band["scatter_low"] < band["low"] < band["high"] < band["scatter_high"]


def test_values_below_a_detection_limit_are_censored():
    table = tank(days=np.repeat(DAYS, 2), x0=0.05, sigma=0.3)
    below = table["algae"] < 0.3

    def log_likelihood(r, K, x0, sigma):
        law = LAWS["lognormal"](logistic(table["day"], r, K, x0), sigma)
        return np.where(below, law.logcdf(0.3), law.logpdf(table["algae"]))

    best, top = maximum(log_likelihood, [0.7, 5, 0.05, 0.3])
    zeros = table.assign(algae=table["algae"].mask(below, 0))
    marked = table.assign(algae=table["algae"].astype(object).mask(below, "<0.3"))
    for result in (fit(table, limit=0.3), fit(zeros, limit={"x": 0.3}), fit(marked)):
        assert list(result.estimates.values()) == pytest.approx(best[:3], rel=1e-4)
        assert result.log_likelihood == pytest.approx(top, abs=1e-6)
        assert result.residuals["censored"].sum() == below.sum() > 3
    with pytest.warns(sj.StoichWarning, match=f"{below.sum()} zero.*censored"):
        unstated = fit(zeros)
    assert unstated.estimates == fit(zeros, limit=table["algae"][~below].min()).estimates


def test_values_beyond_either_limit_are_censored():
    table = tank(days=np.repeat(DAYS, 2), x0=0.05, sigma=0.3)
    below, above = table["algae"] < 0.3, table["algae"] > 4

    def log_likelihood(r, K, x0, sigma):
        law = LAWS["lognormal"](logistic(table["day"], r, K, x0), sigma)
        return np.select([below, above], [law.logcdf(0.3), law.logsf(4)], law.logpdf(table["algae"]))

    best, top = maximum(log_likelihood, [0.7, 5, 0.05, 0.3])
    marked = table.assign(algae=table["algae"].astype(object).mask(below, "<0.3").mask(above, ">4"))
    saturated = table.assign(algae=table["algae"].clip(upper=4))
    for result in (fit(table, limit=0.3, upper_limit=4), fit(saturated, limit=0.3, upper_limit=4), fit(marked)):
        assert list(result.estimates.values()) == pytest.approx(best[:3], rel=1e-4)
        assert result.log_likelihood == pytest.approx(top, abs=1e-6)
        assert result.residuals["above"].sum() == above.sum() > 3


@pytest.mark.parametrize("error", [None, "lognormal"])
def test_known_standard_deviations_weigh_each_value(error):
    table = tank().assign(sd=lambda t: t["algae"] * np.linspace(0.05, 0.3, 13))
    values, sd = table["algae"].to_numpy(), table["sd"].to_numpy()
    if error:
        values, sd = np.log(values), np.sqrt(np.log1p((sd / values) ** 2))
    curve = log_curve if error else lambda t, *u: logistic(t, *np.exp(u))
    u, covariance = optimize.curve_fit(curve, DAYS, values, np.log([0.7, 5, 0.2]), sd, absolute_sigma=True)
    result = fit(table, sd={"x": "sd"}, error=error)
    expected = np.exp(u[:, None] + stats.norm.ppf(0.975) * np.outer(np.diag(covariance) ** 0.5, [-1, 1]))
    np.testing.assert_allclose([result.intervals[name] for name in FREE], expected, rtol=1e-4)
    z = (values - curve(DAYS, *u)) / sd
    np.testing.assert_allclose(result.residuals["residual"], z, atol=1e-3)
    assert result.sigma == {}
    scaled = fit(table, sd="sd", error=error, free=[*FREE, "x.sigma"])
    assert scaled.sigma["x"] == pytest.approx(np.sqrt(np.mean(z**2)), rel=1e-4)


def test_variables_can_share_one_sigma():
    table = tank(0).assign(again=2 * tank(1, sigma=0.3)["algae"])
    result = fit(table, observe={"x": "algae", "2*x": "again"}, share_sigma=["x", "2 * x"])

    def log_likelihood(r, K, x0, sigma):
        return LAWS["lognormal"](np.outer(logistic(DAYS, r, K, x0), [1, 2]), sigma).logpdf(table[["algae", "again"]])

    best, top = maximum(log_likelihood, [0.7, 5, 0.2, 0.2])
    assert result.sigma == pytest.approx({"x": best[3], "2*x": best[3]}, rel=1e-4)
    assert result.aic == pytest.approx(8 - 2 * top, abs=1e-5)


def test_draws_spread_as_the_intervals_say():
    result = fit(tank(), sigma=0.1)
    draws = result.draws(20_000, seed=1)
    np.testing.assert_allclose(draws.quantile([0.025, 0.975]).T, [result.intervals[name] for name in FREE], rtol=0.01)
    np.testing.assert_allclose(np.log(draws).corr(), result.correlations, atol=0.02)
    pd.testing.assert_frame_equal(result.draws(5, seed=1), draws[:5])
    with pytest.warns(sj.StoichWarning, match="cannot identify"):
        vague = fit(tank(), free=[*FREE, "x.factor"])
    with pytest.raises(sj.NoAnswerError, match="K, x0, x.factor"):
        vague.draws(5)


@given(st.sampled_from(list(LAWS)), st.integers(1, 50), st.integers(-1, 1), st.floats(-3, 5), st.floats(-2, 1))
def test_slopes_are_the_derivatives_of_the_cost(kind, value, censored, link, log_sigma):
    def cost(a, b):
        return error_models.cost(kind, np.float64(value), censored, link + a, np.exp(log_sigma + b))

    found, h = error_models.slopes(kind, np.float64(value), np.int64(censored), link, np.exp(log_sigma)), 1e-5
    expected = (cost(h, 0) - cost(-h, 0)) / (2 * h), (cost(0, h) - cost(0, -h)) / (2 * h)
    assert (found.link, found.sigma) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert found.link_link * found.sigma_sigma >= found.link_sigma**2 * (1 - 1e-12)


def log_curve(t, *u):
    return np.log(logistic(t, *np.exp(u)))


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_intervals_correlations_and_bands_are_those_of_nonlinear_regression(sigma):
    table = tank()
    result = fit(table, sigma=sigma, level=0.9)
    known = {"sigma": np.full(13, sigma), "absolute_sigma": True} if sigma else {}
    u, covariance = optimize.curve_fit(log_curve, DAYS, np.log(table["algae"]), np.log([0.7, 5, 0.2]), **known)
    errors, quantile = np.sqrt(np.diag(covariance)), (stats.norm if sigma else stats.t(10)).ppf(0.95)
    expected = np.exp(u[:, None] + quantile * np.outer(errors, [-1, 1]))
    np.testing.assert_allclose([result.intervals[name] for name in FREE], expected, rtol=1e-4)
    np.testing.assert_allclose(result.correlations, covariance / np.outer(errors, errors), atol=1e-4)
    slope = optimize.approx_fprime(u, lambda u: log_curve(4.5, *u))
    band = result.predict([-1, 4.5])
    assert np.isnan(band["fitted"][0])
    assert np.log(band["high"] / band["fitted"])[1] == pytest.approx(
        quantile * (slope @ covariance @ slope) ** 0.5, 1e-3
    )
    residuals = (np.log(table["algae"]) - log_curve(DAYS, *u)) / result.sigma["x"]
    np.testing.assert_allclose(result.residuals["residual"], residuals, atol=1e-3)


def test_a_profile_interval_ends_where_the_likelihood_ratio_says():
    table = tank(days=DAYS[:8], sigma=0.15)
    result = fit(table)
    profile = result.profile("K")["K"]
    assert (np.diff(profile.values) > 0).all()
    assert profile.log_likelihood.max() == result.log_likelihood
    for K in profile.interval:
        _, top = maximum(
            lambda r, x0, s, K=K: LAWS["lognormal"](logistic(DAYS[:8], r, K, x0), s).logpdf(table["algae"]),
            [1, 0.2, 0.1],
        )
        assert result.log_likelihood - top == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.03)


def test_intervals_cover_as_often_as_they_say():
    """With 13 points for 3 unknowns, intervals without the small-sample corrections would cover only 88%."""
    truth = {"r": 0.7, "K": 5.0, "x0": 0.2}
    found = [fit(tank(seed), starts=1).intervals for seed in range(80)]
    covered = np.mean([low < truth[name] < high for ends in found for name, (low, high) in ends.items()])
    assert 0.92 < covered < 0.98
