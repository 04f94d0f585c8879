"""Every analysis on indexed models: against closed forms, reference values, SciPy, and the same model as scalars."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from known_indexed import CHAIN, EXAMPLES, LIGHT, example, random_metacommunity, ring_rates, written
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import stoichjax as sj
from stoichjax.models.inspect import start_of

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::stoichjax.StoichWarning")

DECAY = """
[indices]
k = 30
[states]
"x[k]" = "k"
[parameters]
"d[k]" = 0.1
sigma = 0
[equations]
"x[k]" = "-d[k] * x[k]"
[noise]
"x[k]" = "sigma * k / 30"
"""


@pytest.mark.slow
def test_a_large_ring_follows_scipy_and_has_a_column_for_each_element(tmp_path):
    model = example("ring", D=0.03)
    run = sj.simulate(model, times=[0, 40], out=tmp_path / "run.csv")
    exact = solve_ivp(ring_rates, (0, 40), start_of(model), "DOP853", args=(0.03, 1.5), rtol=1e-12, atol=1e-15).y[:, -1]
    assert run["x"].dims == run["Q"].dims == ("t", "k")
    assert pd.read_csv(tmp_path / "run.csv").loc[1, list(model.states)].to_numpy() == pytest.approx(exact, rel=1e-8)


@slow
@pytest.mark.parametrize(("seed", "species", "patches"), [(0, 2, 3), (1, 2, 13)])
@pytest.mark.filterwarnings("ignore:.*cannot be looked into")
def test_written_out_as_scalars_a_generated_model_gives_the_same(tmp_path, seed, species, patches):
    texts, options = random_metacommunity(seed, species, patches), sj.Options(solver="tsit5", rtol=1e-9)
    indexed, scalars = (sj.simulate(written(tmp_path, text), times=[7, 22], options=options) for text in texts)
    for i, k in np.ndindex(species, patches):
        assert indexed["B"].values[:, i, k] == pytest.approx(scalars[f"B{i}_{k + 1}"].values, rel=1e-6)


@slow
def test_huisman_and_weissing_cycle():
    cycle = sj.limit_cycle(example("competition"))
    assert [cycle.period, cycle.min["B[1]"], cycle.max["B[1]"]] == pytest.approx(
        [32.540466, 47.1933, 57.4698], rel=1e-6
    )


@slow
@pytest.mark.parametrize("stages", [20, 100])
def test_the_hopf_point_of_a_chain(tmp_path, stages):
    with pytest.warns(sj.StoichWarning, match="may be incomplete"):
        diagram = sj.bifurcate(written(tmp_path, CHAIN, stage=stages), {"r": (1, 2)}, cycles=False)
    w = np.pi / 2 / stages
    assert [(p.kind, p.value) for p in diagram.points] == [
        ("hopf", pytest.approx(stages * np.tan(w) / np.cos(w) ** stages))
    ]
    assert diagram.table["z_min"].dims == ("row", "stage")


@slow
def test_a_long_chain_cycles_as_scipy_finds_and_its_period_scales_with_time(tmp_path):
    model = written(tmp_path, CHAIN, stage=30, r=2)

    def rates(t, u):
        return np.append(2 * u[0] * (1 - u[-1]), 30 * (u[:-1] - u[1:]))

    run = solve_ivp(rates, (0, 150), start_of(model), "DOP853", events=lambda t, u: u[-1] - 1, rtol=1e-11, atol=1e-13)
    cycle, found = sj.limit_cycle(model), sj.sensitivity(model)
    assert cycle.period == pytest.approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-7) and cycle.stable
    assert cycle.mean["x"] == pytest.approx(1, rel=1e-6) and 0 < abs(cycle.multipliers[1]) < 1
    assert found.indices["tau"] - found.indices["r"] == pytest.approx(1, abs=1e-5) and found.verified


@slow
def test_the_ring_loses_its_even_state_where_it_should():
    with pytest.warns(sj.StoichWarning, match="may be incomplete"):
        even = [
            next(p for p in sj.equilibria(example("ring", D=D)) if p.state["y[7]"] == pytest.approx(0.48724129))
            for D in (0.022426, 0.022428)
        ]
    assert [point.stable for point in even] == [True, False] and even[0].state["N[3]"] == pytest.approx(2.059347e-4)


@slow
def test_a_bloom_needs_neither_too_much_mixing_nor_too_deep_a_column(tmp_path):
    model = written(tmp_path, LIGHT)
    points = {"H": [20, 50, 52, 100, 100], "D": [1e5, 1e5, 1e5, 12, 14]}
    with pytest.warns(sj.StoichWarning, match="too coarse"):
        sj.sweep(model, {"D": [0.02]})
    with warnings.catch_warnings():  # these lie beside thresholds, where the check rightly has doubts
        warnings.filterwarnings("ignore", "The grid may be too coarse")
        found = sj.sweep(model, points=points, out=tmp_path / "map.zarr")
    assert (found["outcome"] == "equilibrium").all() and found["w_persists"].dims == ("point", "z")
    assert found["w_persists"].sum("z").values.tolist() == [100, 100, 0, 100, 0]
    assert 20 * found["w_mean"].values[0].mean() == pytest.approx(4.1027198e11, rel=1e-4)


@slow
def test_the_deep_chlorophyll_maximum():
    found = sj.sweep(example("chlorophyll"), {"kappa": [0.18, 0.09]})
    cells = found["P_mean"].sel(kappa=0.18)
    assert (found["outcome"] == "equilibrium").all()
    assert [cells.sum(), (cells * found["z"]).sum() / cells.sum()] == pytest.approx([1.64574e9, 89.777], rel=2e-3)


@slow
def test_a_column_keeps_its_phosphorus_and_says_when_it_is_too_coarse():
    model, options = example("column", z=14), sj.Options(rtol=1e-8)
    run = sj.simulate(model, 10, samples=4, options=options)
    assert run["phosphorus"].values == pytest.approx(12 * 0.0235, rel=1e-7) and run.attrs["grid_error"] < 0.02
    with pytest.warns(sj.StoichWarning, match="too coarse"):
        sj.simulate(model.replace(D=0.05, H=40), 60, samples=4, options=options)


@slow
def test_ensembles_take_elements_noise_and_thresholds(tmp_path):
    model, k = written(tmp_path, DECAY), np.arange(1, 31)
    run = sj.simulate(model, times=[2], vary={"d": [0.5, 1], "x0[3]": [7]}, out=tmp_path / "run.zarr")
    assert run["x"].values[1, 0, 0] == pytest.approx(np.where(k == 3, 7, k) * np.exp(-2), rel=1e-9)
    noisy = sj.simulate(model.replace(sigma=0.5), times=[4], members=2000, quantiles=[0.1587, 0.8413])
    assert np.diff(np.log(noisy["x"].values[:, 0]), axis=0)[0] / 2 == pytest.approx(k / 30, rel=0.12)
    assert sj.simulate(model, 30, below={"x[20]": 2})["time_below"] == pytest.approx(10 * np.log(10), rel=1e-6)


@slow
def test_an_input_for_each_patch_and_the_vmap_engine(tmp_path):
    (tmp_path / "light.csv").write_text("day,b,a\n0,0,1\n2,4,1\n")
    text = '[indices]\ni = ["a", "b"]\n[states]\n"x[i]" = 1\n[equations]\n"x[i]" = "-L[i] * x[i]"\n[inputs]\n'
    run = sj.simulate(written(tmp_path, text + '"L[i]" = { file = "light.csv", time = "day" }'), times=[2])
    assert run["x"].sel(i=["a", "b"]).values[0] == pytest.approx(np.exp([-2, -4]), rel=1e-9)
    chain = written(tmp_path, CHAIN, stage=30, r=0)
    found = sj.simulate(chain, times=[0.5], vary={"tau": [1]}, engine="vmap", options=sj.Options(solver="rodas5p"))
    exact = expm(15 * (np.eye(31, k=-1) - np.diag(np.arange(31) > 0))) @ start_of(chain)
    assert found["z"].values[0, 0] == pytest.approx(exact[1:], rel=1e-8)


@slow
def test_the_commands_take_elements(tmp_path):
    def run(*arguments):
        done = subprocess.run(
            [sys.executable, "-m", "stoichjax", *arguments], capture_output=True, text=True, cwd=EXAMPLES
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert "P[300]" in run("models", "chlorophyll.toml")
    run("sweep", "stages.toml", "--set", "stage=2", "--vary", "J0[2]=0.01,0.02", "--out", tmp_path / "map.csv")
    assert {"J0[2]", "J_mean[1]", "J_persists[2]", "A_max"} <= set(pd.read_csv(tmp_path / "map.csv"))


@slow
def test_a_bloom_ends_where_its_growth_when_rare_does(tmp_path):
    with pytest.warns(sj.StoichWarning, match="may be incomplete"):
        diagram = sj.bifurcate(written(tmp_path, LIGHT), {"D": (5, 20)}, cycles=False)
        empty = sj.equilibria(written(tmp_path, LIGHT))[0]
    assert [(p.kind, p.value) for p in diagram.points] == [("transcritical", pytest.approx(12.87018, rel=2e-3))]
    assert empty.eigenvalues[0] == pytest.approx(0.00719885, rel=2e-3)


@slow
def test_a_forced_ring_has_the_means_and_exponents_of_its_closed_form(tmp_path):
    text = """forcing_period = 10
    indices = { k = { count = 15, ring = true } }
    states = { "x[k]" = "0.5 + 0.01 * k", "y[k]" = 0.1 }
    parameters = { d = 0.3 }
    events = [{ every = 10, set = { "y[k]" = "0.5 * y[k]" } }]
    [equations]
    "x[k]" = "x[k] * (1 + 0.5 * sin(2 * pi * t / 10) - x[k] - y[k]) + 0.1 * (x[k - 1] + x[k + 1] - 2 * x[k])"
    "y[k]" = "y[k] * (x[k] - d) + 0.1 * (y[k - 1] + y[k + 1] - 2 * y[k])"
    """
    found, loss = sj.sweep(written(tmp_path, text), {"d": [0.3, 0.92, 0.94]}, lyapunov=True), np.log(2) / 10
    assert found["y_persists"].sum("k").values.tolist() == [15, 15, 0]
    assert found["x_mean"].values[:, 4] == pytest.approx([0.3 + loss, 0.92 + loss, 1], rel=1e-5)
    assert found["lyapunov"].values[2] == pytest.approx(0.06 - loss, rel=1e-4)


TRACER = """
[indices]
z = { depth = 8, cells = 4 }
[states]
"x[z]" = 1
[parameters]
J = 0
[inputs]
"T[z]" = { times = [0, 20], values = [[1, 1, 3, 3], [1, 1, 3, 3]] }
[equations]
"x[z]" = "0.01 * T[z]"
[transport]
x = { diffusion = 20, bottom = { flux = "J" } }
"""


@slow
@pytest.mark.parametrize("cells", [8, 32])
def test_a_measured_profile_follows_the_grid_and_a_flux_from_an_empty_cell_is_reported(tmp_path, cells):
    model = written(tmp_path, TRACER, z=cells)
    run = sj.simulate(model.replace(J=-0.4), times=[10])
    assert run["x"].mean().item() == pytest.approx(1 + 0.2 - 4 / 8, rel=1e-8) and run.attrs["grid_error"] < 0.02
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        sj.simulate(model.replace(J=-2), 10, samples=11)
    assert any(f"x[{cells}] would have fallen through zero" in str(each.message) for each in given)


@slow
def test_a_class_that_is_bound_to_its_grid_runs_unchecked():
    class Fixed(sj.Model):
        indices = {"z": {"depth": 1.0, "cells": 8}}
        states = {"w[z]": 1.0}

        def rhs(self, t, state):
            return (-np.arange(8.0) * state[0],)

        def transport(self, t, state):
            return {"w": {"diffusion": 0.0}}

    with pytest.warns(sj.StoichWarning, match="could not be checked"):
        run = sj.simulate(Fixed(), times=[1])
    assert run["w"].values[0] == pytest.approx(np.exp(-np.arange(8.0)), rel=1e-9)
