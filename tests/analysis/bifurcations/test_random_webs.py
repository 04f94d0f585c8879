"""Diagrams and equilibria of random food webs, against a brute-force search in SciPy."""

import warnings

import numpy as np
import pytest
from random_webs import random_web
from scipy.optimize import root

import stoichjax as sj


def drawn_at(diagram, names, K):
    """Each equilibrium that the diagram's branches pass through at K, with whether it is drawn as stable."""
    table = diagram.table
    values, branch = table["K"].values, table["branch"].values
    states = np.column_stack([table[f"{name}_max"].values for name in names])
    at_rest = (sj.labels(table["kind"]) == "equilibrium").values
    crossing = ((values[:-1] < K) != (values[1:] < K)) & (branch[:-1] == branch[1:]) & at_rest[1:]
    return [
        (
            states[i] + (states[i + 1] - states[i]) * (K - values[i]) / (values[i + 1] - values[i]),
            table.stable.values[i],
        )
        for i in np.flatnonzero(crossing)
    ]


def check_web(seed, folder):
    web = random_web(seed)
    model = web.model(folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sj.StoichWarning)
        warnings.filterwarnings("ignore", "The model conserves")
        diagram = sj.bifurcate(model, {"K": (0.1, 4)}, cycles=False)
        marks = np.unique([0.1, 4, *(point.value for point in diagram.points)])
        gaps = np.flatnonzero(np.diff(marks) > 1e-3)
        values = marks[gaps] + np.random.default_rng(seed).uniform(0.2, 0.8, len(gaps)) * np.diff(marks)[gaps]
        listed = {K: sj.equilibria(model.replace(K=K)) for K in values[:: 1 + len(values) // 3]}
    for K, points in listed.items():
        states = np.array([[point.state[name] for name in web.names] for point in points])
        for x, _ in web.equilibria(K, starts=15):
            assert np.isclose(states, x, rtol=1e-6, atol=0).all(axis=1).sum() == 1, (K, x)
        drawn = drawn_at(diagram, web.names, K)
        assert len(drawn) == len(points), K
        for x, point in zip(states, points):
            assert np.abs(web.rates(x, K)).max() < 1e-10
            assert (point.eigenvalues.real > 0).sum() == web.unstable_directions(x, K), (K, x)
            nearest, stable = min(drawn, key=lambda each, x=x: np.abs(each[0] - x).max())
            assert np.allclose(nearest, x, rtol=0.05, atol=1e-3) and stable == point.stable, (K, x)
    for point in diagram.points:
        check_point(web, point)
    return diagram


def check_point(web, point):
    """Just to either side, the equilibria nearby differ in number or in their unstable directions."""
    x = np.array([point.state[name] for name in web.names])
    assert np.abs(web.rates(x, point.value)).max() < 1e-8
    if point.kind == "border":
        return
    present, random = x > 0, np.random.default_rng(0)

    def nearby(K):
        def state(y):
            whole = np.zeros(len(x))
            whole[present] = x[present] * (1 + y)
            return whole

        def residual(y):
            per_head = web.rates(state(y), K)[present] / state(y)[present]
            return np.append(state(y).sum() - web.start.sum(), per_head[1:]) if web.closed else per_head

        solutions = [root(residual, random.normal(0, 1e-3, present.sum()), tol=1e-14).x for _ in range(8)]
        close = [y for y in solutions if np.abs(residual(y)).max() < 1e-12 and np.abs(y).max() < 0.05]
        return {web.unstable_directions(state(y), K) for y in close}

    assert nearby(point.value * (1 - 1e-6)) != nearby(point.value * (1 + 1e-6)), point


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 9))])
@pytest.mark.slow
def test_a_random_web_agrees_with_brute_force(seed, tmp_path):
    assert check_web(seed, tmp_path).points
