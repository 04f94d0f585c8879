"""The random numbers, and the method for noise against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import stoichjax as sj
from stoichjax.ensemble.series.job import SeriesJob
from stoichjax.models.text.model import from_text
from stoichjax.runtime import float64
from stoichjax.solve.engines import Engine
from stoichjax.solve.members import Plan
from stoichjax.solve.options import resolve
from stoichjax.solve.stepper import brownian

pytestmark = pytest.mark.filterwarnings("error::stoichjax.StoichWarning")

GROWTH = """
[states]
x = 1
[parameters]
r = 0.3
c = 0
sigma = 0.5
[equations]
x = "x * (r - c * x)"
[noise]
x = "sigma"
"""
GBM = from_text(GROWTH, "growth")
LOGISTIC = GBM.replace(r=1, c=1)


def follows(sample, law):
    return stats.kstest(np.ravel(sample), law).pvalue > 1e-3


def test_the_generator_is_jaxs_threefry():
    words = np.random.default_rng(0).integers(0, 2**32, (20, 4), np.uint32)
    ours = np.transpose(brownian.threefry(brownian.Key(*words.T[:2]), *words.T[2:]))
    np.testing.assert_array_equal(ours, [threefry_2x32(jnp.asarray(row[:2]), jnp.asarray(row[2:])) for row in words])


@float64()
def test_the_tree_has_the_covariance_of_independent_brownian_motions():
    at = np.array([0.1, 0.25, 0.5, 0.5004, 0.9, 1.0])

    def path(member):
        key, step = brownian.Key(jnp.uint32(5), member), jnp.uint32(7)
        whole = brownian.increments(key, step, (0.0,) * 3)
        return jax.vmap(lambda fraction: jnp.stack(brownian.within(key, step, whole, fraction)), out_axes=1)(at)

    found = np.asarray(jax.jit(jax.vmap(path))(jnp.arange(20_000, dtype=np.uint32)))
    np.testing.assert_allclose(np.cov(found.reshape(-1, 18).T), np.kron(np.eye(3), np.minimum.outer(at, at)), atol=0.03)
    assert follows(found[:, 2, 0] / np.sqrt(0.1), "norm")


def test_geometric_brownian_motion_has_its_law_between_steps_too():
    run = sj.simulate(GBM, times=[0, 0.013, 0.7, 2], members=20_000, noise_step=0.5)
    assert (run.x.sel(t=0) == 1).all() and (run.status == "ok").all()
    for t in (0.013, 0.7, 2):
        assert follows(np.log(run.x.sel(t=t)), stats.norm((0.3 - 0.125) * t, 0.5 * np.sqrt(t)).cdf)
    last = run.x.sel(t=2)
    assert float(last.mean()) == pytest.approx(np.exp(0.6), rel=0.02)  # Stratonovich's would be 28% higher
    assert float(last.var()) == pytest.approx(np.exp(1.2) * np.expm1(0.5), rel=0.1)


def fallen_by(t, drift, sigma, depth):
    """The chance that a Brownian motion with drift has fallen by `depth`."""
    spread = sigma * np.sqrt(t)
    mirrored = np.exp(-2 * drift * depth / sigma**2) * stats.norm.cdf((drift * t - depth) / spread)
    return stats.norm.cdf((-depth - drift * t) / spread) + mirrored


@pytest.mark.parametrize("step", [None, 4.0])
def test_first_passage_is_exact_for_geometric_brownian_motion_even_in_one_step(step):
    found = sj.simulate(GBM, 4, vary={"r": [-0.2, 0.3]}, members=20_000, below={"x": 0.5}, noise_step=step)
    drift = found.r.values - 0.125
    risk = fallen_by(4, drift, 0.5, np.log(2))
    np.testing.assert_allclose(found.risk, risk, atol=0.01)
    np.testing.assert_allclose(fallen_by(found.time_below.values, drift, 0.5, np.log(2)), risk / 2, atol=0.01)


def test_a_signed_state_keeps_its_sign_and_falls_as_its_size_rises():
    class Debt(sj.Model):
        states = {"x": sj.State(-1.0, signed=True)}

        def rhs(self, t, state):
            return (0.1 * state[0],)

        def noise(self):
            return {"x": 0.5}

    found = sj.simulate(Debt(), 2, members=10_000, below={"x": -2})
    assert float(found.risk) == pytest.approx(fallen_by(2, 0.025, 0.5, np.log(2)), abs=0.015)


@pytest.mark.parametrize(("r", "sigma"), [(1, 0.5), (40, 2)])
def test_the_default_step_gives_the_stationary_law_of_the_logistic(r, sigma):
    run = sj.simulate(GBM.replace(r=r, c=r, sigma=sigma), times=[200 / r], init={"x": 1e-3}, members=4000)
    assert follows(run.x, stats.gamma(2 * r / sigma**2 - 1, scale=sigma**2 / (2 * r)).cdf)


def test_too_long_a_step_is_noticed():
    with pytest.warns(sj.StoichWarning, match="step of the noise, 2, is too long.*--noise-step"):
        sj.simulate(LOGISTIC, 40, samples=2, members=10, noise_step=2)


@float64()
def test_the_orders_of_convergence_are_one_for_a_path_and_two_for_a_moment():
    settings = resolve(None, LOGISTIC, rtol=1e-9, max_steps=10**5)

    def ends(halvings):
        plan = Plan(np.float64(0), np.float64(4), halvings=np.int64(halvings), noisy=(0,))
        job = SeriesJob(LOGISTIC, (1.0,), dataclasses.replace(settings, zeros=False), plan, np.array([4.0]), 1.0)
        return np.log(job.compute({"member": np.arange(40_000)}, Engine())["x"])

    exact, found = ends(5), [ends(halvings) for halvings in range(3)]
    strong = [np.sqrt(np.mean((each - exact) ** 2)) for each in found]
    weak = [each.var() - exact.var() for each in found]
    np.testing.assert_allclose(np.diff(np.log2(strong)), -1, atol=0.15)
    np.testing.assert_allclose(np.diff(np.log2(weak)), -2, atol=0.35)


def test_a_path_depends_on_the_seed_and_the_members_index_alone():
    run = sj.simulate(LOGISTIC, 5, samples=11, members=50, seed=3)
    other = sj.simulate(LOGISTIC, 5, samples=11, vary={"c": [3, 1]}, members=90, seed=3, chunk_size=7, threads=3)
    np.testing.assert_array_equal(other.x.sel(c=1)[:50], run.x)
    np.testing.assert_array_equal(sj.simulate(LOGISTIC, 5, samples=11, seed=3).x, run.x[0])
    odd = sj.simulate(LOGISTIC, times=[0.31, 5], members=50, seed=3)
    dense = sj.simulate(LOGISTIC, 5, samples=501, members=50, seed=3)
    np.testing.assert_allclose(dense.x[:, ::50], run.x, rtol=1e-6)
    np.testing.assert_allclose(dense.x[:, [31, 500]], odd.x, rtol=1e-6)
    assert (sj.simulate(LOGISTIC, 5, samples=11, members=50, seed=4).x != run.x)[:, 1:].all()


def test_without_noise_the_run_is_the_deterministic_one():
    run = sj.simulate(LOGISTIC, 5, samples=6, init={"x": 0.1}, vary={"sigma": [0, 0.5]})
    np.testing.assert_allclose(run.x[0], 1 / (1 + 9 * np.exp(-run.t)), rtol=1e-6)
    assert (run.x[1, 1:] != run.x[0, 1:]).all()


def test_noise_that_a_varied_parameter_switches_on_is_not_missed():
    model = from_text(GROWTH.replace('x = "sigma"', 'x = "if(c > 1, sigma, 0)"'), "switched")
    spread = sj.simulate(model, times=[1], vary={"c": [0, 2]}, members=5).x.std("member")
    assert spread[0] < 1e-12 < 0.01 < spread[1]


def test_events_act_on_the_true_state_and_inputs_drive_it():
    text = GROWTH.replace("x * (r - c * x)", "x * r * season")
    text += '[inputs]\nseason = { times = [0, 0.45], values = [2, 0], between = "step", repeat = 1 }\n'
    text += '[[events]]\nat = [0.3, 1]\nset = { x = "2" }\n'
    model = from_text(text, "reset")
    run = sj.simulate(model, times=[0.3, 1, 1.1, 2], members=5000, noise_step=0.25)
    for t, start, since, growing in [(0.3, 1, 0.3, 0.3), (1, 2, 0.7, 0.15), (1.1, 2, 0.1, 0.1), (2, 2, 1, 0.45)]:
        law = stats.norm(np.log(start) + 0.6 * growing - 0.125 * since, 0.5 * np.sqrt(since))
        assert follows(np.log(run.x.sel(t=t)), law.cdf), t


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_fall_by_an_event_counts_though_it_is_over_within_the_step(sigma):
    text = GROWTH + '[[events]]\nat = [0.3]\nset = { x = "0.1 * x" }\n[[events]]\nat = [0.31]\nset = { x = "10 * x" }\n'
    found = sj.simulate(from_text(text, "dip").replace(sigma=sigma), 2, members=20, below={"x": 0.5}, noise_step=1)
    assert found.risk == 1 and float(found.time_below) == pytest.approx(0.3)


def test_members_that_leave_the_domain_are_counted():
    class Fenced(sj.Model):
        states = {"x": 1.0}

        def rhs(self, t, state):
            return (0.125 * state[0],)

        def domain(self, state):
            return {"x < 2": state[0] < 2}

        def noise(self):
            return {"x": 0.5}

    with pytest.warns(sj.StoichWarning, match="Of 4,000 members, .* left the model's domain"):
        run = sj.simulate(Fenced(), 2, samples=5, members=4000, noise_step=2**-9)
        risk = sj.simulate(Fenced(), 2, members=4000, below={"x": 1e-3}, noise_step=2**-9)
    left = run.status == "left_domain"
    assert float(left.mean()) == pytest.approx(fallen_by(2, 0, 0.5, np.log(2)), abs=0.03)
    assert (run.x[:, -1].isnull() == left).all() and not (run.x >= 2).any()
    assert risk.left_domain == left.sum() and risk.risk == 0 and risk.risk_high > left.mean()
    with pytest.raises(sj.NoAnswerError, match="left the model's domain"):
        sj.simulate(Fenced(), 50, init={"x": 1.99})


def test_other_analyses_say_that_they_leave_the_noise_out():
    with pytest.warns(sj.StoichWarning, match="A sweep uses the deterministic part"):
        assert sj.sweep(LOGISTIC, {"c": [2]}).x_mean[0] == pytest.approx(0.5)


class Grazing(sj.Model):
    states = {"x": 0.5, "y": 0.25}

    def rhs(self, t, state):
        x, y = state
        return x * (1 - x / 2 - y / (0.5 + x)), y * (0.8 * x / (0.5 + x) - 0.3)

    def noise(self):
        return {"x": 0.3, "y": 0.15}


@pytest.mark.slow
def test_the_distribution_is_that_of_diffraxs_solver():
    import diffrax

    def one(key):
        """Milstein's method on the densities themselves, so that it shares no step of the derivation."""
        path = diffrax.UnsafeBrownianPath((2,), key)
        drift = diffrax.ODETerm(lambda t, x, _: jnp.stack(Grazing().rhs(t, x)))
        noise = diffrax.ControlTerm(lambda t, x, _: jnp.diag(jnp.array([0.3, 0.15]) * x), path)
        terms, start = diffrax.MultiTerm(drift, noise), jnp.array([0.5, 0.25])
        return diffrax.diffeqsolve(terms, diffrax.ItoMilstein(), 0, 12, 0.005, start, adjoint=diffrax.ForwardMode()).ys[
            0
        ]

    with jax.enable_x64(True):
        theirs = np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 4000)))
    ours = sj.simulate(Grazing(), times=[12], members=20_000)
    assert follows(ours.x, theirs[:, 0]) and follows(ours.y, theirs[:, 1])
    assert follows(ours.x / ours.y, theirs[:, 0] / theirs[:, 1])


@pytest.mark.slow
def test_both_engines_follow_the_same_path():
    for arguments in ({"samples": 8}, {"below": {"x": 0.2}}):
        kernel, vmap = (sj.simulate(Grazing(), 12, members=40, engine=e, **arguments) for e in ("kernel", "vmap"))
        assert (kernel.engine, vmap.engine) == ("kernel", "vmap")
        for name in kernel:
            np.testing.assert_allclose(kernel[name], vmap[name], rtol=1e-7)
