"""Counting attractors from many starts."""

import numpy as np
import pytest
from known import Bautin, ClosedNPZ, Rossler, words
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.ensemble.job import Job


class Rivals(sj.Model):
    states = {"x": 0.1, "y": 0.1}
    a: float = 2.0
    b: float = 2.0

    def rhs(self, t, state):
        x, y = state
        return x * (1 - x - self.a * y), y * (1 - y - self.b * x)


def test_two_competitors_share_the_starts_as_their_equations_say():
    found = sj.sweep(Rivals(), {"a": [0.5, 2.0], "b": [0.5, 2.0]}, init={"x": 0.1001}, starts=128)
    assert found.attractors.values.tolist() == [[1, 1], [1, 2]]
    np.testing.assert_allclose([found.x_basin, found.y_basin], [[[1, 1], [0, 0.5]], [[1, 0], [1, 0.5]]], atol=0.05)
    plain = sj.sweep(Rivals(), {"a": [0.5, 2.0], "b": [0.5, 2.0]}, init={"x": 0.1001})
    assert found[list(plain)].equals(plain)


def test_peaces_bistable_window(cli):
    P = [0.03, 0.05, 0.115, 0.1170, 0.119, 0.121, 0.1215, 0.2]  # the window is 0.11664 to 0.121203
    run = cli(f"sweep knife-edge --vary P={','.join(map(str, P))} --starts 32 --out map.nc")
    found = sj.load("map.nc")
    assert run.status == 0 and found.attractors.values.tolist() == [1, 1, 1, 2, 2, 2, 1, 1]
    assert (found.y_basin[:3] == 1).all() and (found.y_basin[6:] == 0).all()
    assert (np.diff(found.y_basin[2:7]) <= 0).all() and found.y_basin[5] > 0 and found.y_basin[3] < 1


@pytest.mark.slow
def test_a_cycle_around_a_stable_point_and_one_chaotic_attractor():
    assert sj.sweep(Bautin(), {"mu": [-0.3, -0.16, 0.1]}, starts=256).attractors.values.tolist() == [1, 2, 1]
    found = sj.sweep(Rossler(), {"c": [3.5, 5.7]}, starts=8)
    assert found.attractors.values.tolist() == [1, 1] and words(found.reason) == ["", "chaos"]


def test_starts_keep_what_is_conserved():
    found = sj.sweep(ClosedNPZ(), {"n0": [0.01, 1.0]}, init={"p": 0.1}, starts=8)
    assert found.attractors.values.tolist() == [1, 1] and (found.z_basin == 1).all()
    assert sj.sweep(sj.model("lotka-volterra"), {"beta": [0.05]}, starts=8).attractors.item() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "parameter", "values"),
    [
        ("lemming", {"P": 0.4}, "b", np.linspace(0.1, 0.6, 11)),
        ("andersen", {"N_T": 15}, "D", np.linspace(0.0315, 0.0365, 11)),
        ("andersen", {"N_T": 30}, "D", np.array([0.02, 0.035, 0.0354, 0.0355, 0.036, 0.06])),
        ("andersen", {"growth": "k2", "N_T": 30}, "D", np.linspace(0.001, 0.1, 12)),
        ("andersen", {"conversion": "g1"}, "N_T", np.linspace(1, 20, 12)),
    ],
)
def test_the_count_is_that_of_the_stable_branches(name, changes, parameter, values):
    model, known = sj.model(name, **changes), np.ones(len(values), int)
    for low, high, equilibria, cycles in sj.bifurcate(
        model, {parameter: (0.99 * values[0], 1.01 * values[-1])}
    ).multistable:
        known[(low < values) & (values < high)] = equilibria + cycles
    assert sj.sweep(model, {parameter: values}, starts=256).attractors.values.tolist() == known.tolist()


@pytest.mark.slow
def test_the_grazers_share_is_that_of_brute_force(monkeypatch):
    tried, compute = [], Job._compute
    monkeypatch.setattr(
        Job, "_compute", lambda job, rows, *a, **k: (tried.extend(rows), compute(job, rows, *a, **k))[1]
    )
    cell = sj.sweep(sj.model("andersen", N_T=15), {"D": [0.0335]}, starts=16).squeeze()
    tried = np.unique(tried, axis=0)  # the stiff solver has some of them again
    tried = tried[(tried[:, -2:] != [0.1, 0.005]).any(axis=1)]  # the cell's own start counts once it is nudged

    def rates(t, z):
        x, y = np.exp(z)
        left = 15 - 30 * y
        growth = (0.64 * x / (0.2 + x) - 0.2) * min(1, left / (30 * x))
        return [1.2 * (1 - 3.8 * x / left) - 0.0335 - 0.8 * y / (0.2 + x), growth - 0.0535]

    ends = np.array(
        [solve_ivp(rates, (0, 60_000), np.log(row[-2:]), "LSODA", rtol=1e-8, atol=1e-8).y[1, -1] for row in tried]
    )
    assert len(tried) == 16 and 0 < float(cell.y_basin) == np.mean(ends > -10) < 1 and cell.attractors == 2
