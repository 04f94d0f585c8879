"""Changing between methods, sparse Jacobians, and the order and interpolation of time series."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import lemming_rates
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import stoichjax as sj
from stoichjax.runtime import float64
from stoichjax.solve import linear, sparsity, trajectory
from stoichjax.solve.engines import for_one
from stoichjax.solve.options import resolve
from stoichjax.solve.stepper import loop, stiffness

CULTURES = Path(__file__).parents[1] / "data" / "cultures"


class Relaxing(sj.Model):
    """x follows cos t, at a rate that is `fast` around t = 10 and 1 long before and after. So x = cos t exactly."""

    states = {"x": sj.State(1.0, signed=True), "clock": sj.State(0.0, signed=True)}
    fast: float = 1e6

    def rhs(self, t, state):
        x, clock = state
        return (1 + self.fast * jnp.exp(-((clock - 10) ** 2))) * (jnp.cos(clock) - x) - jnp.sin(clock), 1.0


def _at_three_times(model, settings, row):
    integrator, logged = trajectory.depart(model, tuple(row), 0.0, settings)

    def on_to(integrator, until):
        goal = trajectory.goal_until(logged, until, settings)
        last, _ = loop.run(model, goal, trajectory.leaving(integrator, until), settings.solver, settings.max_steps)
        return last, (last.z[0], stiffness.wants_stiff_method(last.stiffness), last.steps)

    return jax.lax.scan(on_to, integrator, jnp.array([4.0, 10.0, 30.0]))[1]


@pytest.mark.slow
@float64()
def test_a_member_changes_to_the_stiff_method_and_back():
    settings = dataclasses.replace(resolve(None, Relaxing(), rtol=1e-8, max_steps=10**7), zeros=False).switching()
    x, is_stiff, steps = for_one(_at_three_times, Relaxing(), settings, np.array([1.0, 0.0]))
    np.testing.assert_allclose(x, np.cos([4, 10, 30]), atol=1e-7)
    assert is_stiff.tolist() == [False, True, False]
    assert steps[-1] < 5_000  # an explicit method needs 500,000


@pytest.mark.parametrize("count", [3, pytest.param(120, marks=pytest.mark.slow)])
def test_each_member_of_an_ensemble_gets_the_method_that_it_needs(count):
    times, options = np.linspace(0, 30, 7), sj.Options(max_steps=30_000)
    run = sj.simulate(Relaxing(), times=times, vary={"fast": np.geomspace(1, 1e9, count)}, options=options)
    np.testing.assert_allclose(run.x, np.tile(np.cos(times), (count, 1)), atol=1e-9)


def test_the_method_changes_only_on_repeated_evidence():
    def wishes(evidence):
        count, found = jnp.int32(0), ""
        for is_stiff in evidence:
            count = stiffness.with_hysteresis(count, stiffness.counted(count, is_stiff == "s", 100.0))
            found += "s" if stiffness.wants_stiff_method(count) else "e"
        return found

    assert wishes("se" * 10) == "e" * 20
    assert wishes("s" * 6 + "es" * 5 + "e" * 6) == "e" * 5 + "s" * 16 + "e"
    assert stiffness.counted(3, True, room=2.0) == 3  # a stop is so near that longer steps would gain nothing


@given(st.integers(2, 14), st.floats(0.05, 0.6), st.integers(0, 10**6))
def test_a_sparse_matrix_is_solved_as_by_lapack_even_with_zeros_on_its_diagonal(n, density, seed):
    random = np.random.default_rng(seed)
    pattern = (random.random((n, n)) < density) | np.eye(n, dtype=bool) | np.roll(np.eye(n, dtype=bool), 1, 0)
    matrix, right = pattern * random.normal(size=(n, n)) + 3 * np.roll(np.eye(n), 1, 0), random.normal(size=n)
    matrix[np.diag_indices(n)] *= random.random(n) < 0.5
    with float64():
        entries = {(i, j): np.float64(matrix[i, j]) for i, j in np.argwhere(pattern).tolist()}
        found = np.array(linear._eliminate(entries, sparsity.pivots(pattern))(list(right)))
    assert np.abs(matrix @ found - right).max() < 1e-12 * (1 + np.abs(found).max())


@given(st.integers(2, 30), st.floats(0.02, 0.5), st.integers(0, 10**6))
def test_columns_of_one_colour_share_no_row(n, density, seed):
    pattern = np.random.default_rng(seed).random((n, n)) < density
    colours = sparsity.colours(pattern)
    assert all(pattern[:, colours == colour].sum(axis=1).max() <= 1 for colour in set(colours))


@pytest.mark.parametrize("shape", ["chain", "ring", "shared nutrient"])
def test_the_work_of_elimination_grows_as_the_states_do(shape):
    def work(n):
        pattern = np.abs(np.subtract.outer(*[np.arange(n)] * 2)) <= 1
        pattern[0, -1] = pattern[-1, 0] = shape == "ring"
        pattern[0] |= shape == "shared nutrient"
        pattern[:, 0] |= shape == "shared nutrient"
        assert shape != "chain" or sparsity.colours(pattern).max() == 2
        return sum(pivot.work for pivot in sparsity.pivots(pattern))

    assert work(256) < 4.6 * work(64) and work(64) <= 64 * linear._WORK_FOR_A_ROW


SIZE = 16
SPREAD = np.diag([1.0] * (SIZE - 1), 1) + np.diag([1.0] * (SIZE - 1), -1)
SPREAD -= np.diag(SPREAD.sum(axis=0))


class Diffusion(sj.Model):
    states = {f"u{i}": 1.0 + i**2 for i in range(SIZE)}
    D: float = 1.0

    def rhs(self, t, state):
        u = jnp.stack(state)
        return tuple(self.D * SPREAD @ u - 0.1 * u)


@pytest.mark.slow
def test_a_stiff_chain_follows_its_matrix_exponential():
    rates, start = [0.1, 30.0, 1e5], np.array([*Diffusion.states.values()])
    run = sj.simulate(Diffusion(), times=[0.01, 10], vary={"D": rates}, options=sj.Options(max_steps=20_000))
    known = [[expm(t * (D * SPREAD - 0.1 * np.eye(SIZE))) @ start for t in (0.01, 10)] for D in rates]
    np.testing.assert_allclose(np.stack([run[name] for name in Diffusion.states], axis=-1), known, rtol=2e-9)


@pytest.mark.parametrize(
    ("rtol", "samples", "solver"), [(1e-4, 11, "tsit5"), (None, 11, "dopri8"), (None, 4001, "dop853")]
)
def test_the_method_suits_the_tolerance_and_the_outputs(rtol, samples, solver):
    run, tight = sj.simulate(sj.model("lemming"), 8, samples=samples, options=sj.Options(rtol=rtol)), 1e-13
    known = solve_ivp(
        lemming_rates, (0, 8), np.log([10, 0.01]), "DOP853", run.t.values, args=(0.6, 0.2), rtol=tight, atol=tight
    )
    assert run.solver == solver
    np.testing.assert_allclose(np.log([run.x, run.y]), known.y, atol=300 * (rtol or 1e-11))


@pytest.mark.slow
def test_interpolation_keeps_the_tolerance_where_stability_limits_the_steps():
    run = sj.simulate(Relaxing(fast=300), 30, samples=5001, options=sj.Options(rtol=1e-8))
    assert run.solver == "dop853" and np.abs(run.x - np.cos(run.t)).max() < 5e-8


class Rings(sj.Model):
    """Seven damped pairs, of which the first is a cycle of period 2 pi and radius sqrt(mu) if mu is positive."""

    states = {f"{letter}{i}": sj.State(0.3, signed=True) for i in range(7) for letter in "xy"}
    timed_by = "x0"
    mu: float = 0.01

    def rhs(self, t, state):
        x, y, growth = *state[:2], self.mu - state[0] ** 2 - state[1] ** 2
        return growth * x - y, growth * y + x, *(state[i - 2] - state[i] for i in range(2, 14))


@pytest.mark.slow
def test_a_large_model_finds_a_weak_cycle_although_its_first_laps_carry_no_slope():
    found = sj.sweep(Rings(), {"mu": [-0.01, 0.002, 0.5]})
    assert sj.labels(found).outcome.values.tolist() == ["equilibrium", "cycle", "cycle"]
    np.testing.assert_allclose(
        [found.period[1:], found.x0_max[1:]], [[2 * np.pi] * 2, np.sqrt([0.002, 0.5])], rtol=1e-5
    )


@pytest.mark.slow
def test_a_stiff_map_is_the_same_with_either_way_to_the_stiff_method():
    droop, axes = sj.model(str(CULTURES / "droop.toml")), {"I_in": "10:300:12", "P_in": "5:100:12"}
    switching, fixed = (sj.sweep(droop, axes, options=sj.Options(solver=name)) for name in ("auto", "rodas5p"))
    assert set(sj.labels(fixed).outcome.values.flat) == {"equilibrium", "cycle"}
    for name in ("outcome", "period", "Z_mean", "A_max"):
        np.testing.assert_allclose(np.asarray(switching[name], float), np.asarray(fixed[name], float), rtol=2e-5)
    assert sj.sweep(droop, axes, chunk_size=50).identical(switching)
