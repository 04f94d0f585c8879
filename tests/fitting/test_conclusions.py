"""A fit carried into the other analyses: as MODEL, as draws, and beside its rivals. All data is SYNTHETIC."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting.known import DAYS, SYNTHETIC, fit, logistic, tank
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stoichjax as sj
from stoichjax.ensemble.probabilities import quantiles_of

FORMATS = Path(__file__).parents[1] / "data" / "formats"
MODEL = sj.model(SYNTHETIC / "logistic.toml")
# The predator persists from K = a d / (e c - d) = 0.157, and cycles from K = a (e c + d) / (e c - d).
PREDATION = sj.model("rosenzweig-macarthur", b=1.2, c=0.81, e=0.8, d=0.25, a=0.25)
HOPF = (0.648 + 0.25) / (0.648 - 0.25)  # times a
DRAW = {"a": "uniform(0.2, 0.3)"}


@pytest.fixture(scope="module")
def tanks():
    return pd.concat(
        [tank(k, K=K, tank=k, light=light, cap=K) for k, (K, light) in enumerate([(2, "low"), (6, "high")])]
    )


@pytest.fixture(scope="module")
def by_light(tanks):
    return fit(tanks, MODEL, group="tank", by={"K": "light"})


def test_a_saved_fit_is_a_model_with_its_start_and_its_first_time(cli, tanks):
    later = fit(tanks.assign(day=tanks["day"] + 100), MODEL, group="tank", by={"K": "light"})
    later.save("fit.json")
    r, K, x0 = (later.estimates[name] for name in ("r", "K[high]", "x0"))
    run = cli("simulate fit.json --treatment high --times 100,103 --json")
    assert (run.err, json.loads(run.out)["x"]) == ("", pytest.approx(logistic([0, 3], r, K, x0)))
    assert sj.simulate(later, times=[103], treatment="high")["x"].item() == pytest.approx(logistic(3, r, K, x0))
    changed = json.loads(cli("simulate fit.json --set K=9 --init x=1 --times 103 --json").out)
    assert changed["x"] == pytest.approx([logistic(3, r, 9, 1)])
    unnamed = cli("simulate fit.json --t-end 110")
    assert unnamed.status == 2 and "K differs by treatment" in unnamed.err and "low; high" in unnamed.err
    assert "Did you mean 'high'" in cli("equilibria fit.json --treatment hihg").err
    assert "FIT.json as MODEL" in cli("equilibria lke --treatment high").err


@pytest.mark.slow
def test_a_treatment_brings_its_fixed_values_and_covariates(tanks):
    fixed = fit(tanks, MODEL, group="tank", columns={"K": "cap"}, free=["r", "x0"])
    for model in (fixed, MODEL):
        run = sj.simulate(model, times=[200], draw=fixed, treatment="1", members=3)
        np.testing.assert_allclose(run["x"], 6, rtol=1e-6)
    warming = fit(
        tanks.assign(cap=tanks["cap"] + tanks["day"] / 10), MODEL, group="tank", columns={"K": "cap"}, free="r"
    )
    expected = warming.predict([5]).query("series == '1'")["fitted"].item()
    assert sj.simulate(warming, times=[5], treatment=1)["x"].item() == pytest.approx(expected)
    np.testing.assert_allclose(sj.sweep(warming, {"K": [3, 4]})["x_mean"], [3, 4], rtol=1e-5)


def test_an_estimate_that_the_user_changes_is_not_drawn(by_light):
    model = by_light.model_for("low").replace(r=0.3)
    run = sj.simulate(model, times=[1], init=by_light.init, draw=by_light, treatment="low", members=3)
    assert run.attrs["drawn"] == "K x0"


def test_what_is_set_is_not_drawn_from_a_posterior(cli):
    fit, sample = (FORMATS / name for name in ("synthetic-fit-1.json", "synthetic-posterior-1.nc"))
    run = cli("simulate --set K=9 --init x=1 --times 1 --members 3 --json", fit, "--draw", sample)
    found = json.loads(run.out)
    assert len(set(found["r"])) == 3 and found["x"] == pytest.approx(logistic(1, np.array(found["r"]), 9, 1))


def test_compare_ranks_by_aic_and_refuses_other_data(cli, tanks, by_light):
    shared = fit(tanks, MODEL, group="tank")
    shared.save("=shared.json"), by_light.save("light.json")
    run = cli("compare =shared.json light.json --json --out table.csv")
    best, other = json.loads(run.out)["fits"]
    assert (best["name"], best["parameters"], other["parameters"], best["delta_aic"]) == ("light", 5, 4, 0)
    assert other["delta_aic"] == pytest.approx(shared.aic - by_light.aic)
    assert other["weight"] == pytest.approx(1 / (1 + np.exp(other["delta_aic"] / 2)))
    assert "'=shared" in Path("table.csv").read_text()
    reordered = fit(tanks[::-1].assign(day=tanks["day"].values[::-1] + 7), MODEL, group="tank")
    with pytest.warns(sj.StoichWarning, match="Even the best"):
        assert sj.compare(shared, reordered)["weight"].tolist() == pytest.approx([0.5, 0.5], abs=1e-4)
    for table, options, cause in (
        (tanks[1:], {}, "26 and 25 measurements"),
        (tanks.assign(algae=tanks["algae"] * 1.001), {}, "values, times or limits"),
        (tanks.assign(day=DAYS[::-1].tolist() * 2), {}, "values, times or limits"),
        (tanks, {"limit": 0.3}, "values, times or limits"),
    ):
        with pytest.raises(sj.InputError, match=cause):
            sj.compare(shared, fit(table, MODEL, group="tank", **options))
    assert cli("compare light.json").status == 2


@pytest.mark.slow
def test_counts_are_not_compared_with_densities():
    table = tank().assign(algae=np.arange(1, 14))
    with pytest.raises(sj.InputError, match="for counts"):
        sj.compare(fit(table), fit(table, error="poisson"))


@given(st.integers(0, 1000))
def test_quantiles_leave_out_members_that_have_no_value(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((5, 7)) < 0.3, np.nan, rng.normal(size=(5, 7)))
    values[:, 0] = 1
    np.testing.assert_allclose(quantiles_of(values, [0, 0.3, 1]), np.nanquantile(values, [0, 0.3, 1], axis=1).T)


@pytest.mark.slow
def test_probabilities_follow_the_closed_forms_in_memory_and_in_a_store(tmp_path):
    K, how = np.array([0.1, 0.15, 0.4, 0.52, 0.6, 0.8]), {"draw": DRAW, "members": 1000, "quantiles": [0.25, 0.5]}
    grid = sj.sweep(PREDATION, {"K": K}, **how)
    below = stats.uniform(0.2, 0.1).cdf
    np.testing.assert_allclose(grid["cycle_probability"], below(K / HOPF), atol=0.05)
    np.testing.assert_allclose(grid["y_probability"], below(K * 0.398 / 0.25), atol=0.05)
    np.testing.assert_allclose(grid["cycle_probability"] + grid["equilibrium_probability"], 1, atol=0.005)
    np.testing.assert_allclose(grid["x_mean"].sel(K=0.4), np.array([0.225, 0.25]) * 0.25 / 0.398, rtol=0.02)
    stored = sj.sweep(PREDATION, {"K": K}, out=tmp_path / "map.zarr", chunk_size=2, **how)
    for name in grid:
        np.testing.assert_array_equal(stored[name], grid[name])
    for other in ({"seed": 1}, {"quantiles": [0.1, 0.5]}, {"draw": {"a": "uniform(0.2, 0.4)"}}):
        with pytest.raises(sj.InputError, match="Cannot resume"):
            sj.sweep(PREDATION, {"K": K}, out=tmp_path / "map.zarr", resume=True, **how | other)


@pytest.mark.slow
def test_a_probability_map_from_a_saved_fit_and_the_plots(cli, tanks, by_light):
    by_light.save("fit.json"), fit(tanks, MODEL, group="tank").save("shared.json")
    run = cli(
        "sweep fit.json --vary r=0.5,1 --treatment high --draw fit.json --members 2000 "
        "--quantiles 0.025,0.975 --out a.nc --plot a.png"
    )
    assert run.status == 0
    np.testing.assert_allclose(sj.load("a.nc")["x_mean"][0], by_light.intervals["K[high]"], rtol=0.02)
    assert (
        cli("plot a.nc --field x_mean --out b.png").status
        == cli("compare fit.json shared.json --plot c.png").status
        == 0
    )
    assert "Nothing is drawn" in cli("sweep fit.json --vary K=1,2 --quantiles 0.5").err
    assert "Add --draw" in cli("sweep fit.json --vary K=1,2 --members 5").err
    assert len(sj.plot.profiles(by_light).axes) == 4
    sample = sj.load(FORMATS / "synthetic-posterior-1.nc")
    assert len(sj.plot.posterior(sample).axes) == sample.sizes["name"]


@pytest.mark.slow
def test_intervals_of_bifurcations_cycles_and_indices(cli):
    drawn = sj.simulate(PREDATION, times=[1], draw=DRAW, members=8)["a"].values
    run = cli(
        "bifurcate rosenzweig-macarthur --vary K=0.05:1 --draw a=uniform(0.2,0.3) --members 8 --json",
        *(f"--set={k}={v}" for k, v in PREDATION.parameters.items()),
    )
    found, ends = json.loads(run.out)["intervals"], np.quantile(drawn, [0.025, 0.975])
    assert [found["hopf"][key] for key in ("low", "high", "share")] == pytest.approx([*HOPF * ends, 1], rel=1e-6)
    model, how = PREDATION.replace(K=0.8), {"draw": DRAW, "members": 8, "level": 0.9}
    periods = [sj.limit_cycle(model.replace(a=a)).period for a in drawn]
    indices = [sj.sensitivity(model.replace(a=a)).indices["d"] for a in drawn]
    for result, name, values in (
        (sj.limit_cycle(model, **how), "period", periods),
        (sj.sensitivity(model, **how), "sensitivity_d", indices),
    ):
        row = result.intervals.set_index("quantity").loc[name]
        assert [row["low"], row["high"]] == pytest.approx(np.quantile(values, [0.05, 0.95]), rel=1e-4)
    with pytest.warns(sj.StoichWarning, match="of the members have the period"):
        near = sj.limit_cycle(model.replace(K=0.6), **how)
    assert near.intervals["share"][0] == (HOPF * drawn < 0.6).mean()
