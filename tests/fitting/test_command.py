"""The command, its files and its plot."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting.known import DAYS, Logistic, fit, logistic, tank
from scipy import stats

import stoichjax as sj

MODEL = 'name = "logistic"\n[states]\nx = 0.1\n[parameters]\nr = 1\nK = 2\n[equations]\nx = "r * x * (1 - x / K)"\n'
COMMAND = "fit logistic.toml tanks.csv --time day --observe x=algae --free r,K,x0 --starts 8"


@pytest.fixture
def tanks(tmp_path):
    table = pd.concat(
        [tank(k, K=K, tank=k, light=light) for k, (K, light) in enumerate([(2, "low"), (6, "=$high$")] * 2)]
    )
    table.to_csv(tmp_path / "tanks.csv", index=False)
    (tmp_path / "logistic.toml").write_text(MODEL)
    return table


def test_json_files_and_plot(cli, tanks):
    run = cli(f"{COMMAND} --group tank --by K=light --bounds r=0.1: --json --profile --out fit.json --plot fit.png")
    printed, expected = json.loads(run.out), fit(tanks, group="tank", by={"K": "light"})
    assert (run.status, run.err, printed["converged"]) == (0, "", True)
    for field in ("estimates", "sigma", "log_likelihood", "aic"):
        assert printed[field] == pytest.approx(getattr(expected, field), rel=1e-4)
    for field in ("intervals", "profile_intervals"):
        assert printed[field]["K[low]"] == pytest.approx(expected.intervals["K[low]"], rel=0.01)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert sj.load_fit("fit.json").estimates == printed["estimates"]


def test_a_toml_file_holds_the_whole_fit(cli, tanks, tmp_path, monkeypatch):
    top = 'model = "logistic.toml"\ndata = "tanks.csv"\ntime = "day"\nfree = ["r", "K", "x0"]\nstarts = 8\n'
    tables = '[observe]\nx = "algae"\n[where]\nlight = "low"\n[set]\nr = 0.5\n[options]\nrtol = 1e-8\n'
    (tmp_path / "fit.toml").write_text(top + tables)
    flags = cli(f"{COMMAND} --where light=low --set r=0.5 --rtol 1e-8 --seed 3")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert cli("fit --spec ../fit.toml --seed 3 --out estimates.csv").out == flags.out
    assert "26 measurements" in flags.out
    assert pd.read_csv("estimates.csv")["name"].tolist() == ["r", "K", "x0", "x.sigma"]
    (tmp_path / "fit.toml").write_text("strats = 3\n" + top + tables)
    assert "Did you mean 'starts'" in cli("fit --spec ../fit.toml").err


@pytest.mark.slow
def test_the_posterior_of_a_poisson_factor_is_the_conjugate_gamma(cli, tanks):
    pytest.importorskip("blackjax")
    curve = logistic(DAYS, 1.0, 2.0, 0.1)
    counts = np.random.default_rng(0).poisson(0.5 * curve)
    pd.DataFrame({"day": DAYS, "algae": counts}).to_csv("tanks.csv", index=False)
    command = COMMAND.replace("r,K,x0", "x.factor")
    printed = json.loads(cli(f"{command} --error poisson --posterior draws.nc --prior x.factor=gamma(3,2) --json").out)
    assert printed["estimates"]["x.factor"] == pytest.approx(counts.sum() / curve.sum(), rel=1e-4)
    exact, found = stats.gamma(3 + counts.sum(), scale=1 / (2 + curve.sum())), printed["posterior"]["x.factor"]
    assert found["mean"] == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert found["sd"] == pytest.approx(exact.std(), rel=0.08)
    assert sj.load("draws.nc")["value"].shape == (4, 1000, 1)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--out absent/fit.json", "does not exist"),
        ("--out tanks.csv", "is the data file"),
        ("--bounds r=1", "two numbers"),
        ("--sigma x=wide", "one number"),
        ("--by K=dark", "Unknown column"),
        ("--prior r=normal(1,1)", "--posterior"),
        ("--spec absent.toml", "Cannot read"),
    ],
)
def test_bad_input_exits_with_2(cli, tanks, extra, message):
    run = cli(f"{COMMAND} {extra}")
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_a_saved_fit_comes_back_whole(tanks, tmp_path):
    result, path = fit(tanks, group="tank", by={"K": "light"}, bounds={"r": (0.1, None)}), tmp_path / "fit.json"
    result.save(path)
    with pytest.raises(sj.InputError, match="Pass it"):
        sj.load_fit(path)
    loaded = sj.load_fit(path, model=Logistic(scale=7))
    assert loaded.summary() == result.summary()
    assert loaded.model_for("low") == result.model_for("low")
    pd.testing.assert_frame_equal(loaded.predict(), result.predict())
    content = json.loads(path.read_text())
    for text, message in ((json.dumps(content | {"format_version": 99}), "Upgrade"), ("[1]", "not a saved fit")):
        path.write_text(text)
        with pytest.raises(sj.InputError, match=message):
            sj.load_fit(path)


def test_the_plot_shows_each_treatments_data_curve_and_residuals(tanks):
    result = fit(tanks, group="tank", by={"K": "light"})
    _, low, _, below = sj.plot.fit(result).axes
    assert low.get_title("left") == "light low"
    curve, first = low.lines[:2]
    truth = logistic(curve.get_xdata(), *(result.estimates[name] for name in ("r", "K[low]", "x0")))
    np.testing.assert_allclose(curve.get_ydata(), truth, rtol=1e-6)
    np.testing.assert_array_equal(first.get_ydata(), tanks["algae"][tanks["tank"] == 0])
    np.testing.assert_array_equal(below.lines[0].get_ydata(), result.residuals["residual"][:13])
    assert len(low.collections) == 2


def test_a_fit_file_takes_its_table_and_a_treatments_parameter_from_the_command(cli, tanks):
    Path("fit.toml").write_text(
        'model = "logistic.toml"\ntime = "day"\nobserve = { x = "algae" }\nfree = ["r", "K", "x0"]'
    )
    printed = json.loads(cli("fit tanks.csv --spec fit.toml --group tank --set K[low]=2 --starts 8 --json").out)
    assert printed["estimates"] == pytest.approx(fit(tanks, group="tank", fixed={"K[low]": 2}).estimates, rel=1e-4)
    assert printed["estimates"]["K"] == pytest.approx(6, rel=0.1)
