"""Experiments as they are run, and what is said when they cannot answer the question."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from fitting.known import DAYS, FREE, Logistic, fit, logistic, tank
from scipy import optimize

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.fitting.search.optimum import Search
from stoichjax.runtime import float64

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def tanks():
    design = [("low", 2.0, 0.1), ("low", 2.0, 0.3), ("high", 6.0, 0.2), ("high", 6.0, 0.05)]
    parts = [tank(k, K=K, x0=x0, tank=k + 1, light=light, inoculum=x0) for k, (light, K, x0) in enumerate(design)]
    return pd.concat(parts, ignore_index=True)


def test_treatments_and_starts_by_series_match_scipy(tanks):
    result = fit(tanks, group="tank", by={"K": "light", "x0": "tank"})

    def misfit(u):
        r, high, low, *starts = np.exp(u)
        K, x0 = np.where(tanks["light"] == "low", low, high), np.array(starts)[tanks["tank"] - 1]
        return np.log(tanks["algae"] / logistic(tanks["day"], r, K, x0))

    best = np.exp(optimize.least_squares(misfit, np.zeros(7) - 0.1).x)
    names = ["r", "K[high]", "K[low]", "x0[1]", "x0[2]", "x0[3]", "x0[4]"]
    assert result.estimates == pytest.approx(dict(zip(names, best)), rel=1e-4)
    assert (
        result.model_for("low")
        == result.model_for(2)
        == Logistic(r=result.estimates["r"], K=result.estimates["K[low]"])
    )
    assert result.init_for(3) == {"x": result.estimates["x0[3]"]}
    with pytest.raises(sj.InputError, match="differ in K"):
        _ = result.model


def test_the_form_of_the_table_does_not_matter(tanks):
    warnings.filterwarnings("ignore", "The fit is poor")  # the inocula differ, and here the tanks share one start
    how = {"group": "tank", "by": {"K": "light"}}
    expected = fit(tanks, **how)
    shuffled = tanks.sample(frac=1, random_state=0)
    dates = pd.Timestamp("2024-02-20") + pd.to_timedelta(tanks["day"], "D")
    forms = [
        (shuffled, {}),
        (tanks.assign(day=tanks["day"] + 1990 + 10 * tanks["tank"]), {}),
        (tanks.assign(day=dates), {}),
        (tanks.assign(day=dates.dt.strftime("%d/%m/%Y")), {}),
        (tanks.assign(day=dates.dt.strftime("%Y%m%d").astype(int)), {}),
        (tanks.assign(tank=tanks["tank"] % 2), {}),  # numbered within each treatment
        (tanks.assign(light=tanks["light"].where(tanks["day"] == 0)), {}),  # written once for each tank
        (tanks.rename(columns={"algae": " Algae (mg/L)", "day": "DAY"}), {}),
        (tanks.set_index(["tank", "day"]), {}),
        (pd.concat([tanks, tanks.assign(day=tanks["day"] + 0.5, algae=np.nan)]), {}),
        (pd.concat([tanks, tanks.assign(tank=9, algae="broken")]), {"where": {"tank": [1, 2, 3, 4]}}),
        (shuffled.melt(["tank", "light", "day"]), {"long": ("variable", "value")}),
    ]
    for table, extra in forms:
        result = fit(table, **how, **extra)
        assert result.estimates == pytest.approx(expected.estimates, rel=1e-4)
        assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)


def test_two_instruments_with_their_own_times_and_a_fitted_factor():
    late = np.array([7.3, 1.1, 4.0, 4.0, 11.9])
    table = pd.concat([tank(sigma=0), pd.DataFrame({"when": late, "cells": 4e7 * logistic(late, 0.7, 5, 0.2)})], axis=1)
    with pytest.warns(sj.StoichWarning, match="sigma sits on its bound"):
        result = fit(
            table,
            observe={"x": "algae", "2 * x": "cells"},
            time={"x": "day", "2*x": "when"},
            free=[*FREE, "2*x.factor"],
        )
    assert result.estimates == pytest.approx({"r": 0.7, "K": 5, "x0": 0.2, "2*x.factor": 2e7}, rel=1e-6)
    assert result.converged
    assert len(result.residuals) == 18


def test_values_from_columns(tanks):
    table = pd.concat([tank(sigma=0, r=0.7 * scale, tank=scale, speed=scale, volume=3 / scale) for scale in (0.5, 2)])
    table["algae"] *= table["volume"]
    how = {"columns": {"scale": "speed", "x.factor": "volume"}, "sigma": 0.1}
    result = fit(table.assign(again=table["algae"]), group="tank", **how)
    assert result.estimates == pytest.approx({"r": 0.7, "K": 5, "x0": 0.2}, rel=1e-5)
    twice = fit(
        table, observe={"x": "algae", "1*x": "algae"}, sigma=0.1, columns=how["columns"] | {"1*x.factor": "volume"}
    )
    assert twice.estimates == pytest.approx(result.estimates, rel=1e-5)
    assert twice.model_for(0.5).scale == 0.5


def test_a_first_row_with_no_value_sets_the_time_of_the_start():
    table = tank(sigma=0)
    table.loc[:2, "algae"] = np.nan
    assert fit(table, sigma=0.1).init == pytest.approx({"x": 0.2}, rel=1e-5)


def test_long_series_and_many_series():
    lengths = [100, 3, 24, 25, *[8] * 36]
    table = pd.concat(
        tank(sigma=0, days=np.linspace(0, 9, n), x0=0.01 * n + 0.001 * k, tank=k) for k, n in enumerate(lengths)
    )
    result = fit(table, group="tank", by={"x0": "tank"}, sigma=0.1, starts=2)
    assert list(result.estimates.values()) == pytest.approx(
        [0.7, 5, *(0.01 * n + 0.001 * k for k, n in enumerate(lengths))], 1e-5
    )


def test_a_bound_is_kept_and_reported():
    with pytest.warns(sj.StoichWarning, match="K sits on its bound, 4"):
        result = fit(tank(), bounds={"K": (None, 4)})
    assert result.estimates["K"] == pytest.approx(4, rel=1e-12)
    assert result.intervals["K"][0] < result.intervals["K"][1] <= 4
    assert result.converged


def test_a_rate_that_runs_to_zero_is_reported():
    falling = pd.concat(tank(r=-0.1, K=1e6, x0=x0, tank=x0) for x0 in (1, 30))
    with pytest.warns(sj.StoichWarning) as caught:
        result = fit(falling, group="tank", by={"x0": "tank"}, bounds={"K": (100, 1000)})
    assert any("r sits on its bound, 0" in str(warning.message) for warning in caught)
    assert 0 == result.intervals["r"][0] < result.estimates["r"] < 1e-4


def test_a_ceiling_that_is_never_approached_is_not_identified():
    with pytest.warns(sj.StoichWarning, match="cannot identify K"):
        result = fit(tank(3, K=1e9, days=DAYS[:8]))
    assert result.intervals["K"][1] > 100 * result.intervals["K"][0]
    assert result.profile("K")["K"].interval[1] == np.inf
    assert result.intervals["r"][0] < 0.7 < result.intervals["r"][1] < 1


def test_names_that_trade_off_exactly_are_reported_and_spare_the_others():
    with pytest.warns(sj.StoichWarning, match="cannot identify K, x0, x.factor:"):
        result = fit(tank(), free=[*FREE, "x.factor"], sigma=0.1)
    assert result.intervals["K"] == (0, np.inf)
    assert result.intervals["r"] == pytest.approx(fit(tank(), sigma=0.1).intervals["r"], rel=1e-4)


def test_runs_are_seeded():
    assert fit(tank(), seed=5).summary() == fit(tank(), seed=5).summary()
    how = {"model": Logistic(), "data": tank(), "time": "day", "observe": {"x": "algae"}, "free": FREE}
    with float64():
        first, again, other = (Search(objective_for(how | {"seed": seed})).choose_guesses() for seed in (5, 5, 6))
    assert (first == again).all() and (first[1:, :3] != other[1:, :3]).mean() > 0.9


def changed(column, value):
    table = tank(tank="A", light="low").astype({column: object})
    table.loc[4, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("algae", "1.2.3"), {}, "row 4, column 'algae': '1.2.3' is not a number"),
        (changed("algae", -1), {}, "row 4, column 'algae': -1 is negative"),
        (changed("algae", np.inf), {}, "row 4, column 'algae'.*finite"),
        (changed("day", None), {}, "row 4, column 'day': the time is missing"),
        (changed("tank", ""), {"group": "tank"}, "row 4, column 'tank': the cell is empty"),
        (changed("light", "lwo"), {"group": "tank", "by": {"K": "light"}}, "row 4, column 'light': it is 'lwo'"),
        (tank(speed=DAYS % 2 + 1), {"columns": {"x.factor": "speed"}}, "column 'speed'.*must stay the same"),
        (tank(speed=-1), {"columns": {"scale": "speed"}}, "scale must be non-negative"),
        (tank(), {"error": "poisson"}, "row 0, column 'algae'.*not a count"),
        (tank().assign(algae=0), {}, "every value is zero"),
        (tank().assign(algae=np.nan), {}, "no value"),
        (tank(), {"group": "day"}, "more than one time"),
        (tank()[:3], {}, "3 measurements cannot determine 3"),
        (tank(), {"time": "dya"}, "Did you mean 'day'"),
        (tank(), {"time": None}, "times of x"),
        (tank(), {"free": ["k"]}, "Did you mean 'K'"),
        (tank(), {"free": []}, "what to estimate"),
        (tank(), {"observe": {"z": "algae"}}, "Unknown quantity to observe"),
        (tank(), {"observe": {"open('x')": "algae"}}, "Cannot observe"),
        (tank(), {"bounds": {"K": (3, 1)}}, "must rise"),
        (tank(), {"bounds": {"K": (-3, -1)}}, "must be positive"),
        (tank(), {"bounds": {"scale": (1, 2)}}, "not fitted"),
        (tank(), {"columns": {"x0": "algae"}}, "stay the same"),
        (tank(cap=5), {"columns": {"K": "cap"}}, "both fitted and read"),
        (tank(), {"error": "gauss"}, "kind of error"),
        (tank(), {"sigma": {"y": 1}}, "observed variable in sigma"),
        (tank(sd=DAYS), {"sd": "sd"}, "row 0, column 'sd'.*above zero"),
        (tank(sd=1), {"sd": "sd", "error": "poisson"}, "take no sd"),
        (tank(), {"share_sigma": ["x"]}, "two or more"),
        (tank(), {"limit": 2, "upper_limit": 1}, "must lie below"),
        (tank(), {"t_start": 1}, "row 0, column 'day'.*before t_start"),
        (tank(), {"t_start": "2024-03-01"}, "t_start must be a number"),
        (tank(), {"init": {"x": "K / 2"}}, "x0 is free, but is fixed"),
        (tank(), {"init": {"x": "__import__('os')"}}, "a number or a formula"),
        (tank(), {"init": {"x": "x0"}, "free": "r"}, "itself a formula"),
        (tank(tank="A"), {"group": "tank", "init": {"x[B]": 1}}, "Unknown treatment 'B'"),
        (tank(a="hi", b="hi"), {"init": {"x[hi]": 1}}, r"Write \[a:hi\]"),
        (tank(tank="A"), {"fixed": {"K[A]": -1}}, "must be positive"),
        (tank(), {"fixed": {"K": 1}}, "and its treatment"),
        (tank(speed=1 - DAYS), {"columns": {"scale": "speed"}}, "scale must be non-negative"),
        (tank(speed=[*DAYS[:-1], None]), {"columns": {"scale": "speed"}}, "from time 0 to 11, but it is needed at 12"),
        (tank(speed=DAYS), {"columns": {"scael": "speed"}}, "Did you mean 'scale'"),
        (tank(), {"starts": 0}, "guesses must be"),
        (tank(), {"level": 95}, "level must be"),
        ([1, 2], {}, "path or a pandas DataFrame"),
        ("absent.csv", {}, "Cannot read 'absent.csv'"),
    ],
)
def test_bad_input_names_its_cause(table, options, message):
    with pytest.raises(sj.InputError, match=message):
        fit(table, **options)


def test_sampling_checks_its_priors_and_names_a_missing_extra(monkeypatch):
    result = fit(tank())
    wrong = {"normal(1)": "normal.mean, sd", "normal(1, 0)": "positive", "uniform(-2, -1)": "outside", "1": "text such"}
    for prior, message in wrong.items():
        with pytest.raises(sj.InputError, match=message):
            result.sample({"r": prior})
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(sj.InputError, match=r"stoichjax\[bayes\]"):
        result.sample(dict.fromkeys([*FREE, "x.sigma"], "exponential(1)"))
