"""Ensembles of time series: cells, draws, summaries, stores and the command."""

import io
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from known import lemming_rates
from scipy import stats
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.ensemble.series.job import SeriesJob
from stoichjax.ensemble.series.quantiles import Quantiles
from stoichjax.models.text.model import from_text

LEMMING = sj.model("lemming")
FORMATS = Path(__file__).parents[1] / "data" / "formats"
TEXT = """
[states]
x = 1
[parameters]
r = -0.3
c = 0
sigma = 0
[equations]
x = "x * (r - c * x)"
[noise]
x = "sigma"
"""
GROWTH = from_text(TEXT, "growth")
NOISY = GROWTH.replace(sigma=0.5)
SPREAD = {"r": "uniform(-1, 0)"}


def in_scipy(b, P, times, **more):
    return solve_ivp(
        lemming_rates, (0, times[-1]), np.log([10, 0.01]), "DOP853", times, args=(b, P), rtol=1e-12, atol=1e-12, **more
    )


def test_each_member_of_a_grid_is_the_run_that_scipy_gives():
    run = sj.simulate(LEMMING, 12, samples=25, vary={"b": "0.4:0.7:3", "P": [0.15, 0.3]})
    assert run.y.dims == ("b", "P", "t") and (run.status == "ok").all() and run.Q.units == "g P/g C"
    np.testing.assert_allclose(run.y.sel(b=0.7, P=0.15), np.exp(in_scipy(0.7, 0.15, run.t.values).y[1]), rtol=1e-6)
    one = sj.simulate(LEMMING.replace(b=0.4, P=0.3), 12, samples=25)
    xr.testing.assert_allclose(run.isel(b=0, P=1, drop=True).drop_vars("status"), one, rtol=1e-9)


def test_points_starts_unsorted_times_and_a_later_start():
    points = pd.DataFrame({"r": [0.1, -0.2, 1.0], "x0": [2, 3, 0]}, pd.Index(["a", "b", "c"], name="site"))
    run = sj.simulate(GROWTH, times=[3, -1, 3, 0], t_start=-1, points=points)
    assert run.site.values.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(run.x, (run.x0 * np.exp(run.r * (run.t + 1))), rtol=1e-9)
    np.testing.assert_allclose(sj.simulate(GROWTH, 7, t_start=5, samples=3).x, np.exp([0, -0.3, -0.6]), rtol=1e-9)


@pytest.mark.parametrize("engine", ["kernel", pytest.param("vmap", marks=pytest.mark.slow)])
def test_one_members_failure_costs_no_other_anything(engine):
    class Risky(sj.Model):
        states = {"x": 1.0}
        c: float = 1.0
        pull: float = sj.parameter(0.0)
        most: float = 1e300

        def rhs(self, t, state):
            return (self.c * state[0] ** 2 + self.pull * (2 - state[0]),)

        def domain(self, state):
            return {"x < most": state[0] < self.most}

    points = {"c": [-1, 1, 1, 0, 0], "pull": [0, 0, 0, 1e8, -1], "most": [9, 1e300, 3, 9, 9]}
    with pytest.warns(sj.StoichWarning) as caught:
        run = sj.simulate(Risky(), times=[0, 0.5, 2], points=points, options=sj.Options(max_steps=5000), engine=engine)
    assert "Of 5 members, 1 had parameters" in str(caught[-1].message)
    assert sj.labels(run.status).values.tolist() == ["ok", "failed", "left_domain", "ok", "infeasible"]
    expected = [[1, 2 / 3, 1 / 3], [1, 2, np.nan], [1, 2, np.nan], [1, 2, 2], [np.nan] * 3]
    np.testing.assert_allclose(run.x, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lemming", "lemming-mechanistic"])
def test_the_vmap_engine_is_diffeqsolve_and_agrees(name, monkeypatch):
    from stoichjax.solve import members

    arguments = {"t_end": 8, "samples": 17, "vary": {"b": [0.3, 0.6], "y0": [0, 0.01]}}
    kernel = sj.simulate(sj.model(name), **arguments)
    monkeypatch.setattr(members, "follow", None)
    vmap = sj.simulate(sj.model(name), **arguments, engine="vmap")
    assert vmap.engine == "vmap"
    xr.testing.assert_allclose(vmap, kernel, rtol=1e-6)


@pytest.mark.slow
def test_the_vmap_engine_honours_events():
    model = from_text(TEXT + '[[events]]\nat = [1]\nset = { x = "x / 2" }\n', "halved")
    run = sj.simulate(model, times=[1, 2], vary={"r": [0, 1]}, engine="vmap")
    np.testing.assert_allclose(run.x, [[1, 0.5], [np.e, np.e**2 / 2]], rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(1, 2)", stats.norm(1, 2)),
        ("lognormal(0.5, 0.3)", stats.lognorm(0.3, scale=np.exp(0.5))),
        ("gamma(3, 2)", stats.gamma(3, scale=0.5)),
        ("exponential(4)", stats.expon(scale=0.25)),
        ("uniform(-1, 2)", stats.uniform(-1, 3)),
    ],
)
def test_draws_have_their_law_and_reach_the_model(text, law):
    run = sj.simulate(GROWTH, times=[1], draw={"r": text, "x0": "uniform(1, 2)"}, members=3000, seed=1)
    assert stats.kstest(run.r, law.cdf).pvalue > 1e-3 and abs(np.corrcoef(run.r, run.x0)[0, 1]) < 0.06
    np.testing.assert_allclose(run.x[:, 0], run.x0 * np.exp(run.r), rtol=1e-9)
    fewer = sj.simulate(GROWTH, times=[1], draw={"r": text}, members=7, seed=1, chunk_size=2)
    np.testing.assert_array_equal(fewer.r, run.r[:7])


def test_a_distribution_is_cut_where_its_sign_is_wrong():
    with pytest.warns(sj.StoichWarning, match="16% of normal.* is cut off"):
        run = sj.simulate(GROWTH, 0, draw={"x0": "normal(1, 1)"}, members=3000)
    assert stats.kstest(run.x0, stats.truncnorm(-1, np.inf, 1, 1).cdf).pvalue > 1e-3


def test_draws_come_from_a_fit_or_a_posterior():
    fit = sj.load_fit(FORMATS / "synthetic-fit-1.json")
    run = sj.simulate(fit.model, times=[3], draw=fit, members=4000)
    np.testing.assert_allclose(np.quantile(run.K, [0.025, 0.975]), fit.intervals["K"], rtol=0.02)
    band = fit.predict([3])
    np.testing.assert_allclose(np.quantile(run.x, [0.025, 0.975]), [band.low[0], band.high[0]], rtol=0.02)
    posterior = sj.load(FORMATS / "synthetic-posterior-1.nc")
    run = sj.simulate(
        fit.model, times=[3], draw=[FORMATS / "synthetic-posterior-1.nc", {"x0": "uniform(1,2)"}], members=9
    )
    rows = posterior.value.sel(name=["r", "K"]).values.reshape(-1, 2).tolist()
    assert all([r, K] in rows for r, K in zip(run.r.values, run.K.values)) and (run.x0 > 1).all()


def test_a_treatment_chooses_among_a_fits_estimates():
    value = (("chain", "draw", "name"), [[[1.0, 2.0, 3.0, 0.1]]])
    names = ["r[low]", "r[high]", "x0", "x.sigma"]
    posterior = xr.Dataset({"value": value}, {"name": names}, {"kind": "posterior"})
    run = sj.simulate(GROWTH, times=[1], draw=posterior, treatment="high", members=2)
    np.testing.assert_allclose(run.x, 3 * np.exp(2), rtol=1e-9)
    with pytest.raises(sj.InputError, match="--treatment.*low; high"):
        sj.simulate(GROWTH, 1, draw=posterior)


def test_quantiles_are_numpys_whatever_the_chunks():
    arguments = {
        "t_end": 4,
        "samples": 5,
        "vary": {"P": [0.2, 0.3]},
        "draw": {"b": "uniform(0.3, 0.7)"},
        "members": 101,
    }
    expected = sj.simulate(LEMMING, **arguments)[["y", "Q"]].quantile([0.9, 0, 0.333], "member")
    for chunk_size in (None, 13):
        found = sj.simulate(LEMMING, **arguments, quantiles=[0.9, 0, 0.333], chunk_size=chunk_size)
        assert found.quantiles == "exact" and (found.counted == 101).all() and "limitation" not in found
        xr.testing.assert_allclose(found[["y", "Q"]], expected.transpose("P", ...), rtol=1e-13)


@given(st.integers(0, 10**6), st.integers(300, 5000), st.integers(1, 400))
def test_quantiles_of_more_members_than_are_held_keep_their_bound_in_any_order(seed, members, length):
    rng, levels = np.random.default_rng(seed), np.array([0, 0.01, 0.5, 0.8, 1])
    values = rng.normal(size=(6, members))
    values[1], values[2], values[3] = np.exp(30 * values[1]), np.minimum(values[2], -0.2), 7
    values[4, values[4] > 0.5] = values[5] = np.nan
    found = []
    for order in (np.arange(0, members, length), rng.permutation(np.arange(0, members, 77))):
        quantiles, step = Quantiles((6,), members, 256), length if not found else 77
        for first in order:
            quantiles.add(first, values[:, first : first + step])
        found.append(quantiles.result(levels))
    np.testing.assert_array_equal(found[0].values, found[1].values)
    assert np.isnan(found[0].values[5]).all() and found[0].rank_error.max() < 0.08
    assert found[0].values[2, 3] == -0.2 and (found[0].values[3] == 7).all()
    for row, estimates, counted, bounds in list(zip(values, *found[0]))[:5]:
        assert counted == np.isfinite(row).sum()
        low, high = (np.nanquantile(row, np.clip(levels + k * (bounds + 1 / counted), 0, 1)) for k in (-1, 1))
        assert (low <= estimates).all() and (estimates <= high).all()


@pytest.mark.slow
def test_many_members_give_the_closed_forms_in_memory_that_does_not_grow():
    def peak(members, **summary):
        tracemalloc.start()
        found = sj.simulate(GROWTH, 2, samples=3, draw=SPREAD, members=members, chunk_size=2000, threads=1, **summary)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, most

    found = []
    for summary in ({"quantiles": [0.05, 0.5]}, {"below": {"x": np.exp(-0.5)}}):
        peak(10, **summary)
        (_, few), (result, many) = peak(50_000, **summary), peak(400_000, **summary)
        assert many < 1.2 * few + 500_000
        found.append(result)
    assert found[0].quantiles == "approximate" and 0 < found[0].rank_error.max() < 0.02
    np.testing.assert_allclose(np.log(found[0].x.sel(t=2)), [-1.9, -1], atol=0.006)
    assert found[1].risk_low < 0.75 < found[1].risk_high and float(found[1].time_below) == pytest.approx(0.8, rel=0.005)


def test_a_dip_between_steps_counts_and_its_time_is_scipys():
    times = np.linspace(0, 6, 60_001)
    lowest = np.exp(in_scipy(0.6, 0.2, times).y[1].min())
    assert sj.simulate(LEMMING, 6, below={"y": 0.999 * lowest}).risk == 0
    found = sj.simulate(LEMMING, 6, below={"x": 1e-9, "y": 1.001 * lowest})
    events = in_scipy(0.6, 0.2, times, events=lambda t, z, *_: z[1] - np.log(1.001 * lowest), max_step=0.002).t_events
    assert found.risk == found.risk_low == 1 and float(found.time_below) == pytest.approx(events[0][0], abs=1e-5)
    assert sj.simulate(LEMMING, 6, t_start=2, below={"y": 0.02}).time_below == 2


def test_the_interval_of_a_risk_is_wilsons_and_an_infeasible_cell_has_none():
    with pytest.warns(sj.StoichWarning, match="200 had parameters"):
        found = sj.simulate(NOISY, 2, vary={"sigma": [-1, 0.5]}, members=200, below={"x": 0.3}, chunk_size=70)
    wilson = stats.binomtest(round(200 * float(found.risk[1])), 200).proportion_ci(method="wilson")
    np.testing.assert_allclose([found.risk_low, found.risk_high], np.transpose([[np.nan] * 2, wilson]))
    assert found.infeasible.values.tolist() == [200, 0]


@pytest.mark.parametrize("summary", [{}, {"quantiles": [0.1, 0.9]}, {"below": {"x": 0.3}}])
def test_a_store_resumes_to_the_result_in_memory(tmp_path, monkeypatch, summary):
    arguments = {"t_end": 2, "samples": 5, "vary": {"c": [0, 1, 2]}, "draw": SPREAD, "members": 40} | summary
    whole, path = sj.simulate(NOISY, **arguments), tmp_path / "run.zarr"
    assert sj.simulate(NOISY, **arguments, out=path, chunk_size=25).identical(whole)
    min(path.glob(f"{next(iter(whole))}/c.1*")).write_bytes(b"")
    with pytest.raises(sj.InputError, match="damaged"):
        sj.load(path)
    for change, message in (({"seed": 1}, "seed was 0"), ({"draw": {"r": "uniform(0,1)"}}, "r in draw was")):
        with pytest.raises(sj.InputError, match=message):
            sj.simulate(NOISY, **arguments | change, out=path, resume=True)
    cells, compute = [], SeriesJob.compute
    monkeypatch.setattr(SeriesJob, "compute", lambda job, c, engine: (cells.append(c["c"]), compute(job, c, engine))[1])
    with pytest.warns(sj.StoichWarning, match="computed again"):
        assert sj.simulate(NOISY, **arguments, out=path, resume=True).identical(whole)
    assert set(np.concatenate(cells)) == {1}


def test_the_command_prints_long_tables(cli, monkeypatch):
    def table(command):
        done = cli(f"simulate noisy.toml --t-end 2 --samples 3 --quiet {command}")
        assert done.status == 0, done.err
        return pd.read_csv(io.StringIO(done.out))

    Path("noisy.toml").write_text(TEXT.replace("sigma = 0", "sigma = 0.5"))
    Path("sites.csv").write_text("site,c\n=north,1\nsouth,2\n")
    full = table("--vary c=0:1:2 --draw r=uniform(0,1) --members 4 --seed 1")
    assert list(full) == ["c", "r", "member", "t", "x", "status"] and len(full) == 24
    assert full.t.tolist() == [0, 1, 2] * 8 and full.member.tolist()[:6] == [0, 0, 0, 1, 1, 1]
    monkeypatch.setattr("stoichjax.results._ROWS_AT_ONCE", 7)
    assert table("--vary c=0:1:2 --draw r=uniform(0,1) --members 4 --seed 1").equals(full)
    assert list(table("")) == ["t", "x"]
    assert table("--points sites.csv").site.tolist() == ["'=north"] * 3 + ["south"] * 3
    assert list(table("--members 9 --quantiles 0.1,0.9"))[:3] == ["quantile", "t", "x"]
    risk = table("--members 99 --vary c=0,1 --below x=0.3")
    assert list(risk)[:5] == ["c", "risk", "risk_low", "risk_high", "time_below"] and len(risk) == 2
    assert json.loads(cli("simulate noisy.toml --t-end 2 --members 99 --below x=0.3 --json").out)["risk"] == [
        risk.risk[0]
    ]
    assert cli("simulate noisy.toml --t-end 2 --points sites.csv --out sites.csv").status == 2
    assert cli("simulate noisy.toml --t-end 2 --below x=0.3 --vary c=0,1 --out a.nc --plot a.png").status == 0
    assert sj.load("a.nc").members == 1000 and Path("a.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draw": {"b": "unifrom(0, 1)"}}, "Did you mean 'uniform'"),
        ({"draw": {"b": "uniform(1, 0)"}}, "above low"),
        ({"draw": {"b": "uniform(-2, -1)"}}, "non-negative"),
        ({"draw": {"y": "uniform(0, 1)"}}, "call it y0"),
        ({"draw": "uniform(0, 1)"}, "Cannot draw from"),
        ({"draw": {"b": "uniform(0, 1)"}, "vary": {"b": [1]}}, "both varied and drawn"),
        ({"draw": {"y0": "uniform(5, 6)"}, "members": 3}, "No member"),
        ({"draw": FORMATS / "synthetic-posterior-1.nc"}, "which this model lacks"),
        ({"vary": {"b": [0.5]}, "init": {"y": 5}}, "theta y < P"),
        ({"members": 0}, "members must be"),
        ({"seed": -1}, "seed must be"),
        ({"quantiles": [0.5]}, "over the members"),
        ({"draw": {"b": "uniform(0, 1)"}, "quantiles": [5, 95]}, "from 0 to 1"),
        ({"draw": {"b": "uniform(0, 1)"}, "quantiles": [0.5], "below": {"y": 1}}, "Choose one"),
        ({"below": {"y": 0}}, "positive threshold"),
        ({"below": {"Y": 1}}, "Did you mean 'y'"),
        ({"draw": {"b": "uniform(0, 1)"}, "members": 10**6}, r"98\.\d GB.*--quantiles.*\.zarr"),
        ({"vary": {"b": "0:1:15000"}, "out": "run.csv"}, "rows, past the limit"),
        ({"vary": {"b": "0:1:100000", "P": "0.1:1:100000"}, "out": "run.zarr"}, "GB free"),
        ({"t_start": 2}, "before the start"),
        ({"model": GROWTH.replace(sigma=-1)}, "cannot be negative"),
        ({"model": NOISY, "noise_step": 0}, "must be positive"),
        ({"model": NOISY, "noise_step": 1e-12}, "longer one"),
    ],
)
def test_bad_input(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sj.InputError, match=message):
        sj.simulate(**{"model": LEMMING, "t_end": 1} | arguments)


def test_the_samples_of_each_format_open():
    members, quantiles, risk = (
        sj.load(FORMATS / f"ensemble-{name}") for name in ("1.nc", "quantiles-1.nc", "risk-1.zarr")
    )
    np.testing.assert_allclose(members.x, np.exp(members.r * members.t), rtol=1e-9)
    np.testing.assert_allclose(quantiles.x, members.x.quantile([0.1, 0.5, 0.9], "member"), rtol=1e-9)
    again = sj.simulate(NOISY, 2, vary={"c": [0, 1]}, members=50, below={"x": 0.3})
    xr.testing.assert_allclose(risk, again, rtol=1e-5)  # a seed keeps its meaning
