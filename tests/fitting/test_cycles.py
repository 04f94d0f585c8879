"""The search on cycling and stiff data, and the examples on real data."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from fitting.known import FREE, SYNTHETIC, Logistic, tank

import stoichjax as sj
from stoichjax.fitting.fit import objective_for, solve
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy
from stoichjax.fitting.search.units import rescaling
from stoichjax.runtime import float64

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichWarning")
ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "experiments" / "fitting"
PROBLEMS = runpy.run_path(str(ROOT / "benchmarks" / "fitting_problems.py"))
CYCLE = {"model": sj.model("rosenzweig-macarthur"), "data": SYNTHETIC / "cycle.csv", "time": "day"}
CYCLE |= {"observe": {"x": "prey", "y": "pred"}, "free": ["b", "K", "c", "a", "e", "d", "x0", "y0"]}
TIGHT = Accuracy(1e-10, 1e-16, 5000)


@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_is_preferred_to_a_flat_line(seed):
    result = sj.fit(**CYCLE, seed=seed)
    assert result.log_likelihood > -268.665 and not result.poor


@pytest.mark.parametrize(
    "seed", [*range(100, 108), *(pytest.param(s, marks=pytest.mark.slow) for s in range(108, 132))]
)
def test_synthetic_cycles_reach_the_likelihood_of_their_truth(seed):
    problem = PROBLEMS["cycling"](seed)
    result = sj.fit(**problem.arguments(), seed=seed)
    assert result.log_likelihood > PROBLEMS["log_likelihood"](problem, problem.truth)
    by_scipy = PROBLEMS["log_likelihood"](problem, np.log(list(result.estimates.values())))
    assert result.log_likelihood == pytest.approx(by_scipy, abs=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "best"), [("Veilleux 1976 set C.csv", -693.64), ("Luckinbill 1973.csv", -376.05)])
def test_published_cycles(data, name, best, seed):
    assert sj.fit(data=data / "hiltunen" / name, spec=EXAMPLES / "hiltunen.toml", seed=seed).log_likelihood > best


def test_one_start_ends_no_worse_than_a_good_guess(data):
    guess = sj.model("rosenzweig-macarthur", b=1.5132, K=1e6, c=182.88, a=5926.5, e=0.42051, d=1.1908)
    how = {"spec": EXAMPLES / "hiltunen.toml", "init": {"x0": 114, "y0": 31.8}, "starts": 1}
    assert sj.fit(guess, data / "hiltunen" / "Veilleux 1976 set C.csv", **how).log_likelihood > -693.64


@pytest.mark.parametrize("starts", [1, 4])
def test_the_result_is_no_worse_than_any_point_that_was_scored(monkeypatch, starts):
    seen, score = [], Objective.__call__

    def recording(self, u, accuracy, horizon=1.0, gain=0.0):
        found = score(self, u, accuracy, horizon, gain)
        seen.extend(u[np.broadcast_to((np.equal(horizon, 1) & np.equal(gain, 0)), len(u)) & np.isfinite(found.cost)])
        return found

    monkeypatch.setattr(Objective, "__call__", recording)
    objective = objective_for(CYCLE | {"starts": starts})
    result = solve(objective, lambda stage: None)
    assert -result.log_likelihood <= score(objective, np.array(seen), TIGHT).cost.min() + 1e-3


@pytest.mark.parametrize("error", ["lognormal", "normal"])
def test_the_gradient_of_a_nudged_problem_is_exact(error):
    objective = objective_for(CYCLE | {"error": error})
    u = np.log([1.5, 300, 0.4, 1.0, 5, 100, 100, 40, 5, 5]) + 1e-5 * np.vstack([np.zeros(10), np.eye(10), -np.eye(10)])
    score = objective(u, TIGHT, 0.6, 0.4)
    np.testing.assert_allclose(score.gradient[0], (score.cost[1:11] - score.cost[11:]) / 2e-5, rtol=1e-4, atol=1e-3)


def test_a_gain_of_one_predicts_each_value_from_the_last():
    table = tank()
    objective = objective_for(
        {"model": Logistic(), "data": table, "time": "day", "observe": {"x": "algae"}, "free": FREE}
    )
    x, cost = table["algae"].to_numpy(), objective(np.log([[0.7, 5, 0.2, 1]]), TIGHT, gain=1.0).cost[0]
    predicted = np.r_[0.2, 5 / (1 + (5 / x[:-1] - 1) * np.exp(-0.7))]
    assert cost == pytest.approx(np.sum(np.log(x / predicted) ** 2 / 2 + np.log(x) + np.log(2 * np.pi) / 2))


def test_the_powers_of_the_units_follow_from_the_equations():
    objective = objective_for(CYCLE)
    with float64():
        found = rescaling(objective, np.log(objective.layout.guess))
    prey, predator = np.log(sj.read_table(CYCLE["data"])[["prey", "pred"]].median() / [0.5, 0.25])
    assert objective.layout.names[:6] == ["b", "K", "e", "d", "c", "a"]
    np.testing.assert_allclose(found.to_data[:6], [0, prey, predator - prey, 0, prey - predator, prey], atol=1e-2)
    np.testing.assert_allclose(found.faster[:6], [1, 0, 0, 1, 1, 0], atol=1e-3)


@pytest.mark.slow
def test_a_model_that_is_stiff_only_near_its_optimum_changes_solver(tmp_path):
    text = '[states]\nx = 1\ny = 0.01\n[parameters]\nk = 1\nfast = 1\n[equations]\nx = "-k * x"\ny = "fast * (x - y)"\n'
    (tmp_path / "lag.toml").write_text(text)
    t = np.r_[0, np.geomspace(2e-5, 20, 22)]
    exact = 3e4 / (3e4 - 0.4) * (np.exp(-0.4 * t) - np.exp(-3e4 * t)) + 0.01 * np.exp(-3e4 * t)
    table = tank(days=t).assign(algae=exact)
    how = {"time": "day", "observe": {"y": "algae"}, "free": ["k", "fast"], "sigma": 0.1, "starts": 4}
    result = sj.fit(sj.model(tmp_path / "lag.toml"), table, **how)
    assert result.estimates == pytest.approx({"k": 0.4, "fast": 3e4}, rel=1e-4)
    result.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["solver"] == "rodas5p"


@pytest.mark.slow
def test_a_stiff_benchmark_reaches_its_published_optimum(data):
    result = sj.fit(
        sj.model(Path(__file__).with_name("boehm.toml")),
        data / "boehm" / "measurementData_Boehm_JProteomeRes2014.tsv",
        time="time",
        long=("observableId", "measurement"),
        observe={"pA": "pSTAT5A_rel", "pB": "pSTAT5B_rel", "rA": "rSTAT5A_rel"},
        error="normal",
        free=["deg", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos"],
    )
    assert -138.223 < result.log_likelihood < -138.2


def example(cli, name, *arguments):
    run = cli("fit --json --spec", EXAMPLES / f"{name}.toml", *arguments)
    assert run.status == 0, run.err
    return json.loads(run.out)


def test_gauses_cultures_together(cli, data):
    printed = example(cli, "gause", data / "gause" / "gause_1934_science_f02_03.csv")
    assert printed["log_likelihood"] == pytest.approx(-360.790, abs=0.01)
    assert printed["estimates"]["r1"] / printed["estimates"]["a_1_1"] == pytest.approx(
        203, rel=0.03
    )  # the plateau alone


@pytest.mark.slow
def test_the_mesocosms_prefer_food_quality_and_the_jars_do_not(cli, data):
    table = data / "planktotron" / "Mastertable_fluctron.xlsx"
    quality = example(cli, "planktotron", table)
    quantity = example(cli, "planktotron", EXAMPLES / "models" / "food-quantity.toml", table)
    assert quantity["aic"] - quality["aic"] == pytest.approx(63.4, abs=1) and quality["poor"]
    for seed in (0, 1):
        carbon, lke = (
            example(cli, f"ptemp-{name}", data / "ptemp" / "p_temp_processed.csv", "--seed", seed)
            for name in ("carbon", "lke")
        )
        assert lke["aic"] - carbon["aic"] == pytest.approx(4.7, abs=0.2)


@pytest.mark.slow
def test_the_first_cycles_of_a_chemostat_beat_a_constant(cli, data):
    printed = example(cli, "blasius", data / "blasius" / "C1.csv")
    assert printed["aic"] < 298 and printed["constant_aic"] == pytest.approx(318.0, abs=0.1)


@pytest.mark.slow
def test_both_engines_reach_one_optimum():
    how = {"time": "day", "observe": {"x": "algae"}, "free": FREE, "starts": 4}
    kernel, vmap = (sj.fit(Logistic(), tank(), engine=engine, **how) for engine in ("kernel", "vmap"))
    assert (kernel.engine, vmap.engine) == ("kernel", "vmap")
    assert vmap.estimates == pytest.approx(kernel.estimates, rel=1e-5)
