"""A job that is too large is refused before it takes memory, and no run goes on without end."""

import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax import results
from stoichjax.ensemble import chunks
from stoichjax.ensemble.series import quantiles
from stoichjax.ensemble.series.simulate import simulate
from stoichjax.models.text.model import from_text

LEMMING = sj.model("lemming")
DRAW = {"b": "uniform(0.3, 0.6)", "P": "uniform(0.2, 0.3)"}
SMOOTH = '[states]\nx = 1\n[parameters]\nr = 0.3\nc = 0\nsigma = 0.5\n[equations]\nx = "x * (r - c * x)"\n'
TEXT = SMOOTH + '[noise]\nx = "sigma"\n'
NOISY = from_text(TEXT, "growth")


def plane(count):
    return {"b": f"0.1:0.7:{count}", "P": f"0.1:0.5:{count}"}


def series(**arguments):
    return simulate(LEMMING, 1, **arguments)


OVERSIZED = {
    "members in memory": (lambda: series(draw=DRAW, members=3 * 10**7), "The result would take"),
    "members in a store": (lambda: series(draw=DRAW, members=10**8, samples=2, out="a.zarr"), "33,333,333 members"),
    "members in all": (lambda: series(vary=plane(100), draw={"d": DRAW["b"]}, members=10**9), "ensemble has"),
    "quantiles": (lambda: series(draw=DRAW, samples=10**6, quantiles=[0.5]), "quantiles of a cell would"),
    "quantiles to a store": (lambda: series(draw=DRAW, samples=10**5, quantiles=[0.5], out="a.zarr"), "quantiles of"),
    "chunks of members": (lambda: series(draw=DRAW, members=10**9, below={"y": 1}, chunk_size=1), "chunks, past"),
    "chunks": (lambda: sj.sweep(LEMMING, plane(4000), chunk_size=1), "16,000,000 chunks"),
    "chunks of a store": (lambda: sj.sweep(LEMMING, plane(4000), chunk_size=1, out="a.zarr", resume=True), "chunks"),
    "cells": (lambda: sj.sweep(LEMMING, plane(5000)), "in memory"),
    "axes": (lambda: sj.sweep(LEMMING, dict.fromkeys(LEMMING.parameters, "0.1:1:2000000")), "limit of any job"),
    "ranges": (lambda: sj.sobol(LEMMING, {f"k{i}": (0, 1) for i in range(99)}, samples=2**18), "99 names"),
}


@pytest.mark.parametrize("case", OVERSIZED)
def test_an_oversized_job_is_refused_before_it_takes_memory(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attempt, message = OVERSIZED[case]
    tracemalloc.start()
    try:
        with pytest.raises(sj.InputError, match=message):
            attempt()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert not (tmp_path / "a.zarr").exists()


def test_one_run_with_too_many_values_is_refused():
    wide = from_text(SMOOTH + "[define]\n" + "".join(f'q{k} = "x + {k}"\n' for k in range(300)), "wide")
    with pytest.raises(sj.InputError, match="One run would take 2.4 GB"):
        simulate(wide, 1, samples=10**6)


def test_a_map_larger_than_the_machines_memory_is_refused(monkeypatch):
    monkeypatch.setattr(chunks, "_physical_memory", lambda: 10**9)
    with pytest.raises(sj.InputError, match=r"1\.\d GB.*--out map\.zarr"):
        sj.sweep(LEMMING, plane(4400))


def test_a_long_table_is_written_in_parts_that_add_up_to_it(cli, monkeypatch):
    command = "simulate lemming --t-end 1 --samples 4 --vary b=0.3,0.4 --vary P=0.2,0.3,0.4 --quiet"
    text, columns = cli(command).out, cli(f"{command} --json").out
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(columns)), pd.read_csv(io.StringIO(text)), rtol=1e-12)
    monkeypatch.setattr(results, "_ROWS_AT_ONCE", 9)
    assert cli(f"{command} --out a.zarr --json").out == columns and cli(f"{command} --out a.csv").status == 0
    assert max(map(len, results.table_parts(sj.load("a.zarr")))) <= 9
    with open("a.csv") as file:
        assert file.read() == text


@pytest.mark.parametrize("flags", ["", "--vary b=0.3,0.4"])
def test_columns_come_in_their_declared_order(cli, flags):
    declared = [*LEMMING.derived(0.0, (1.0, 0.1)), *LEMMING.invariants((1.0, 0.1))]
    header = cli(f"simulate lemming --t-end 1 --samples 4 --quiet {flags}").out.splitlines()[0].split(",")
    assert [name for name in header if name in declared] == declared != sorted(declared)


def test_the_size_of_a_batch_changes_no_quantile():
    values, levels, found = np.random.default_rng(0).lognormal(size=(5, 3000)), np.array([0.1, 0.5]), []
    for batch in (0, 700, 2048):
        summary = quantiles.Quantiles((5,), 3000, 256, batch)
        for first in range(0, 3000, 110):
            summary.add(first, values[:, first : first + 110])
        found.append(summary.result(levels))
    assert all(np.array_equal(a, b) for other in found[1:] for a, b in zip(found[0], other))


def test_quantiles_that_were_begun_as_approximate_are_finished_so(tmp_path, monkeypatch):
    arguments = {"samples": 3, "vary": {"d": [6, 7]}, "draw": DRAW, "members": 300, "quantiles": [0.5]}
    monkeypatch.setattr(quantiles, "_MOST_EDGE_VALUES", 1)
    assert series(**arguments).quantiles == "exact"
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(quantiles, "_BATCH", 1)
        begun = series(**arguments, out=tmp_path / "a.zarr", chunk_size=300).load()
    (tmp_path / "a.zarr" / "failed" / "c.1").unlink()
    assert begun.quantiles == "approximate"
    xr.testing.assert_identical(series(**arguments, out=tmp_path / "a.zarr", resume=True), begun)


def test_the_steps_of_the_noise_count_against_a_budget_that_is_given_and_output_times_do_not():
    def run(max_steps):
        return simulate(NOISY, 1, samples=5000, noise_step=1e-3, options=sj.Options(max_steps=max_steps))

    assert run(1100).x.equals(run(None).x)
    with pytest.raises(sj.NoAnswerError, match=r"After t = 0\.[45].*--max-steps"):
        run(500)


def test_an_ensemble_that_spends_its_budget_says_that_its_step_is_unchecked(cli, tmp_path):
    (tmp_path / "growth.toml").write_text(TEXT)
    done = cli("simulate growth.toml --t-end 1e12 --set r=0 --samples 2 --members 3 --max-steps 1000 --quiet")
    assert done.status == 0 and done.out.count("failed") == 6 and "The step is unchecked" in done.err


@pytest.mark.slow
def test_events_count_against_the_budget_of_a_noisy_run(cli, tmp_path):
    (tmp_path / "often.toml").write_text(TEXT + '[[events]]\nevery = 1e-9\nset = { x = "x" }\n')
    done = cli("simulate often.toml --t-end 10 --max-steps 1000")
    assert done.status == 3 and "--max-steps" in done.err
