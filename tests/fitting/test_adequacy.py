"""What is said of a poor fit, and of a posterior sample."""

import numpy as np
import pandas as pd
import pytest
from fitting.known import fit, logistic, tank
from scipy import signal, stats

import stoichjax as sj
from stoichjax.fitting.uncertainty import posterior
from stoichjax.models.distributions import parse_distribution
from stoichjax.runtime import float64

pytestmark = pytest.mark.filterwarnings("error")
LONG = np.linspace(0, 15, 80)


def test_streaks_in_the_residuals_are_reported_and_agreement_is_then_no_assurance():
    table = tank(days=LONG, sigma=0.03)
    assert "8 of 8 guesses reached" in repr(fit(table))
    with pytest.warns(sj.StoichWarning, match="strongly autocorrelated.*intervals are too narrow"):
        result = fit(table.assign(algae=table["algae"] * np.exp(0.2 * np.sin(2 * LONG))))
    residual = result.residuals["residual"]
    assert result.autocorrelation["x"] == pytest.approx(residual.autocorr(), abs=0.01)
    assert result.summary()["poor"] and "guesses reached" not in repr(result) and "POOR" in repr(result)


def test_independent_errors_are_not_reported():
    assert not any(fit(tank(seed, days=LONG[::4]), starts=1).poor for seed in range(40))


@pytest.mark.parametrize("case", ["lognormal", "normal", "poisson", "negative-binomial", "censored"])
def test_a_fit_no_better_than_a_constant_is_reported(case):
    rng = np.random.default_rng(3)
    counts = rng.poisson(20, 80) if case == "poisson" else 1 + rng.negative_binomial(5, 0.2, 80)
    how = {"limit": 12.5} if case == "censored" else {"error": case}
    with pytest.warns(sj.StoichWarning) as caught:
        result = fit(pd.DataFrame({"day": LONG, "algae": np.r_[20, 20, 20, counts[3:]]}), **how)
    values, limited = result.residuals["value"], result.residuals["censored"]
    logs = np.log(values)
    if case == "poisson":
        top, count = stats.poisson(values.mean()).logpmf(values).sum(), 1
    elif case == "negative-binomial":
        sizes = np.geomspace(1, 100, 4000)[:, None]
        top, count = stats.nbinom(sizes, sizes / (sizes + values.mean())).logpmf(values.to_numpy()).sum(1).max(), 2
    elif case == "normal":
        top, count = stats.norm(*stats.norm.fit(values)).logpdf(values).sum(), 2
    else:
        law = stats.norm(*stats.norm.fit(stats.CensoredData.left_censored(logs, limited)))
        top, count = np.where(limited, law.logcdf(logs), law.logpdf(logs) - logs).sum(), 2
    assert result.constant_aic == pytest.approx(2 * count - 2 * top, abs=1e-3)
    assert result.poor and any("no better than a constant" in str(each.message) for each in caught)


@pytest.mark.slow
def test_wide_priors_are_named_and_a_uniform_prior_bounds_the_draws():
    pytest.importorskip("blackjax")
    table = tank(sigma=0).assign(sd=np.linspace(0.2, 1.4, 13))
    curve = logistic(table["day"], 1.0, 2.0, 0.1)
    result = fit(table.assign(algae=3 * curve), free=["x.factor", "r"], sd="sd", bounds={"r": (0.9999, 1.0001)})
    with pytest.warns(sj.StoichWarning, match=r"Wide priors stand in for those not given: r ~ lognormal\(0, 2\)\.$"):
        sample = result.sample({"x.factor": "uniform(2.9, 3.6)"}, chains=2, draws=800)
    factor, sd = sample["value"].sel(name="x.factor"), np.sum((curve / table["sd"]) ** 2) ** -0.5
    exact = stats.truncnorm(-0.1 / sd, 0.6 / sd, 3, sd)
    assert 2.9 < factor.min() < 2.91 and factor.max() < 3.6
    assert (factor.mean(), factor.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.15 * exact.std())
    assert (sample["ess_tail"] > 200).all()


def test_the_tails_have_their_own_effective_sample_size():
    """The draws are uncorrelated, but their size changes slowly, so that extremes come in clusters."""
    pytest.importorskip("blackjax")
    rng = np.random.default_rng(0)
    size = np.exp(signal.lfilter([0.15], [1, -0.995], rng.normal(size=(4, 2000))))
    draws, flat = np.stack([rng.normal(size=size.shape) * each for each in (1, size)], axis=-1), np.zeros(size.shape)
    with float64(), pytest.warns(sj.StoichWarning, match="b has only .* effective draws in its tails"):
        found = posterior._labelled(["a", "b"], draws, [parse_distribution("", "normal(0, 1)")] * 2, flat, flat, flat)
    np.testing.assert_allclose([*found["ess"], found["ess_tail"][0]], 8000, rtol=0.15)
