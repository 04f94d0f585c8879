"""SYNTHETIC dated samples, loggers and logs of events, which must all lie on one clock."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.models.timing import clock_of

pytestmark = pytest.mark.filterwarnings("error")
FORMATS = Path(__file__).parents[1] / "data" / "formats"
WARMED = 'time_unit = "day"\n[states]\nx = 1\n[parameters]\nr = 0.02\n[equations]\nx = "r*temp*x"\n[inputs]\n'
LOGGER = 'temp = {{ file = "logger.csv", time = "date", column = "temp"{} }}\n'
HALVED = '[[events]]\nat = {{ file = "log.csv", time = "date"{} }}\nset = {{ x = "x / 2" }}\n'
HOW = {"time": "date", "observe": {"x": "algae"}, "free": "r", "sigma": 0.1, "starts": 1}
DAYS = np.arange(0.0, 21, 4)
GROWN = np.exp(0.01 * (15 * DAYS + DAYS**2 / 4))  # from 11 May, when it is 15 degrees


def may(days):
    return pd.Timestamp("2024-04-30") + pd.to_timedelta(days, "D")


@pytest.fixture
def model(tmp_path):
    """A model beside a logger that runs through May, and a log of dilutions on its 13th and 19th."""
    pd.DataFrame({"date": may(range(1, 32)), "temp": 10 + np.arange(31) / 2}).to_csv(tmp_path / "logger.csv")
    (tmp_path / "log.csv").write_text("date\n2024-05-13\n2024-05-19\n")

    def build(text):
        (tmp_path / "model.toml").write_text(text)
        return sj.model(tmp_path / "model.toml")

    return build


def samples(values=GROWN):
    return pd.DataFrame({"date": may(11 + DAYS), "algae": values})


def designed(model, table=None, **options):
    return objective_for({"model": model, "data": samples() if table is None else table} | HOW | options)


@pytest.mark.slow
def test_samples_a_logger_and_a_log_of_events_lie_on_one_clock(model, tmp_path):
    dated, values = model(WARMED + LOGGER.format("") + HALVED.format("")), GROWN / [1, 2, 2, 4, 4, 4]
    result = sj.fit(dated, samples(values), **HOW)
    assert result.estimates["r"] == pytest.approx(0.01, rel=1e-6)
    assert (result.clock, result.summary()["origin"]) == ("days since 2024-05-11", "2024-05-11")
    result.save(tmp_path / "fit.json")
    for loaded in (sj.load_fit(tmp_path / "fit.json"), sj.load_fit(tmp_path / "fit.json", model=dated)):
        np.testing.assert_allclose(loaded.predict(DAYS)["fitted"], values, rtol=1e-5)
    run = sj.simulate(sj.load_fit(tmp_path / "fit.json").model, times=DAYS, init=result.init)
    np.testing.assert_allclose(run.x, values, rtol=1e-5)
    assert (run.origin, clock_of(dated).origin) == ("2024-05-11", "2024-05-01")
    with pytest.warns(sj.StoichWarning, match="fit's time 0 is 2024-05-11, but this run's is 2024-05-01"):
        sj.simulate(dated, times=[1], draw=result, members=2)
    with pytest.raises(sj.InputError, match="time 0 is 2024-05-11, but that of model is 2024-05-02"):
        sj.load_fit(tmp_path / "fit.json", model=model(WARMED + LOGGER.format(", origin = 2024-05-02")))


@pytest.mark.parametrize(("origin", "first"), [("2024-05-01", 10), ('"2024-05-11"', 0), ('"13.5.2024 12:00"', -2.5)])
def test_an_origin_is_time_0_for_everything(model, origin, first):
    found = designed(model(WARMED + LOGGER.format("") + HALVED.format(f", origin = {origin}")), t_start="2024-05-10")
    assert (found.data.time.tolist(), found.data.first_time[0]) == ((first + DAYS).tolist(), first - 1)
    assert found.model.inputs["temp"].times[0] == first - 10
    assert found.model.events()[0].at.tolist() == [first + 2, first + 8]


@pytest.mark.parametrize("unit", ["s", "day", "month"])
def test_an_event_and_a_sample_of_one_moment_get_the_same_time(model, tmp_path, unit):
    minutes = np.sort(np.random.default_rng(0).choice(10**7, 200, replace=False))
    moments = pd.Timestamp("2001-02-03") + pd.to_timedelta(minutes, "min")
    pd.DataFrame({"date": moments}).to_csv(tmp_path / "log.csv", index=False)
    diluted = model(WARMED.replace("*temp", "").replace("day", unit) + HALVED.format(""))
    found = designed(diluted, pd.DataFrame({"date": moments[150:], "algae": 1.0}))
    np.testing.assert_array_equal(found.model.events()[0].at[150:], found.data.time)


def test_the_text_that_a_result_records_keeps_its_stated_origin(model):
    text = model(WARMED + LOGGER.format(", origin = 2024-05-03")).text
    assert designed(model(text)).data.time[0] == 8


def test_a_time_0_that_is_a_guess_is_reported(model):
    weekly = '[[events]]\nevery = 7\nset = { x = "x / 2" }\n'
    with pytest.warns(sj.StoichWarning, match="time 0 is 2024-05-11.*event 1, t in its formulas.*origin"):
        designed(model(WARMED.replace("r*temp", "r*t*temp") + LOGGER.format("") + weekly))
    with pytest.warns(sj.StoichWarning, match="no dates.*2024-05-01.*origin"):
        designed(model(WARMED + LOGGER.format("")), samples().assign(date=DAYS))
    found = designed(model(WARMED + LOGGER.format(", origin = 2024-05-11") + weekly), samples().assign(date=DAYS))
    assert (found.data.clock, found.model.inputs["temp"].times[0]) == ("date, from 2024-05-11", -10)


def test_clocks_that_cannot_agree_are_refused(model):
    with pytest.raises(sj.InputError, match="2024-05-01 in the input temp and 2024-05-02 in event 1"):
        model(WARMED + LOGGER.format(", origin = 2024-05-01") + HALVED.format(", origin = 2024-05-02"))
    with pytest.raises(sj.InputError, match="origin must be a date"):
        model(WARMED + LOGGER.format(', origin = "01/05/2024"'))
    with pytest.raises(sj.InputError, match="from t = 2 to 32.*Time 0 is 2024-04-29"):
        designed(model(WARMED + LOGGER.format("")), samples().assign(date=may(DAYS - 1)))
    for dates in (samples()["date"], samples()["date"].dt.tz_localize("UTC"), pd.to_timedelta(DAYS, "D")):
        with pytest.raises(sj.InputError, match="not of dates"):
            sj.Input(dates, GROWN)


def test_two_rows_of_a_log_at_one_time_are_one_event_and_say_so(model, tmp_path):
    (tmp_path / "log.csv").write_text("date,litres\n2024-05-13,1\n2024-05-19,1\n2024-05-13,2\n,3\n")
    with pytest.warns(sj.StoichWarning, match="no time.*row 5"), pytest.warns(sj.StoichWarning, match="row 4.*once"):
        assert model(WARMED + LOGGER.format("") + HALVED.format("")).events()[0].at.tolist() == [12, 18]


@pytest.mark.slow
def test_a_column_that_drives_a_stepped_input_stays_stepped(model, tmp_path):
    lamp = 'light = { times = [0, 4, 12], values = [1, 0, 0], between = "step" }'
    day, lit = np.tile([0, 4, 8, 12], 2), np.array([0, 4, 4, 4, 0, 4, 8, 8])
    table = pd.DataFrame({"tank": [*"AAAABBBB"], "date": day, "lamp": [1, 0, 0, 0, 1, 1, 0, 0]})
    table["algae"] = np.exp(0.5 * lit - 0.1 * day)
    lamps = model(WARMED.replace("r*temp", "(r*light - 0.1)") + lamp)
    result = sj.fit(lamps, table, group="tank", columns={"light": "lamp"}, **HOW)
    assert result.estimates["r"] == pytest.approx(0.5, rel=1e-6)
    result.save(tmp_path / "fit.json")
    for path in (tmp_path / "fit.json", FORMATS / "synthetic-fit-3.json"):
        np.testing.assert_allclose(sj.load_fit(path).predict([6])["fitted"], np.exp([1.4, 2.4]), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "times", "fitted"),
    [
        ("dated", [0, 10, 25], [1, 5.4258962906, 243.79923448]),
        ("stepped", [2, 6], [2.2704998434, 2.1382762279, 3.1899332871, 23.103867078]),
    ],
)
def test_fits_of_the_second_format_predict_as_they_did(name, times, fitted):
    loaded = sj.load_fit(FORMATS / f"synthetic-fit-2-{name}.json")
    np.testing.assert_allclose(loaded.predict(times)["fitted"], fitted, rtol=1e-7)


SPEC = '# Müller\nmodel = "lke"\ndata = "t.csv"\ntime = "day"\nfree = ["b"]\n[observe]\nx = "algae (µg)"\n'


@pytest.mark.parametrize(
    "raw",
    [
        *(SPEC.encode(encoding) for encoding in ("cp1252", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        SPEC.replace("\n", "\r").encode(),
        SPEC.replace(" ", "\xa0").encode(),
    ],
)
def test_a_fit_file_is_read_as_a_model_file_is(tmp_path, raw):
    (tmp_path / "t.csv").write_text("day,algae (µg)\n0,1\n1,2\n", encoding="utf-8")
    (tmp_path / "fit.toml").write_bytes(raw)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*read as Windows-1252")
        assert objective_for({"spec": tmp_path / "fit.toml"}).data.value.tolist() == [1, 2]


def test_files_that_are_nested_too_deep_are_refused(cli):
    for text in ("free = " + "[" * 9999 + "]" * 9999, "free = " + "[" * 99 + "]" * 99, "time" + ".a" * 10**5 + " = 1"):
        Path("fit.toml").write_text(text)
        found = cli("fit --spec fit.toml")
        assert found.status == 2 and "nested too deep" in found.err
    saved = json.loads((FORMATS / "synthetic-fit-1.json").read_text())
    for text in ("[" * 10**5 + "]" * 10**5, json.dumps(saved | {"spec": []})):
        Path("fit.json").write_text(text)
        found = cli("plot fit.json --out fit.png")
        assert found.status == 2 and "damaged" in found.err
