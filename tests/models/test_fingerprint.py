"""A global that changes gives the new answer, and a JAX that cannot be read gives a warning and a plain run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stoichjax as sj
from stoichjax import pure
from stoichjax.kernel import cache
from stoichjax.models.fingerprint import fingerprint_of
from stoichjax.models.inspect import check_model
from stoichjax.models.symbolic import arrays, evaluation, tracing

SETTING = {"K": 1.0}


def crowding(x):
    return x / SETTING["K"]


def layer(total, x):
    return total + crowding(x), None


def turn(_, pair):
    return pair[0] + crowding(pair[1] / 2), pair[1]


jitted, checkpointed = jax.jit(crowding), jax.checkpoint(crowding)
WAYS = {
    "plain": crowding,
    "scan": lambda x: lax.scan(layer, 0 * x, jnp.full(4, x / 4))[0],
    "fori_loop": lambda x: lax.fori_loop(0, 2, turn, (0 * x, x))[0],
    "cond": lambda x: lax.cond(x > -1, crowding, jnp.abs, x),
    "jit": jitted,
    "checkpoint": checkpointed,
}


def logistic(way):
    class Logistic(sj.Model):
        states = {"x": 0.1}
        r: float = 1.0

        def rhs(self, t, state):
            return (self.r * state[0] * (1 - way(state[0])),)

    return Logistic()


@pytest.fixture(autouse=True)
def restored(monkeypatch):
    monkeypatch.setitem(SETTING, "K", 1.0)


@pytest.mark.slow  # clearing JAX's caches slows the tests that follow
@pytest.mark.parametrize("way", WAYS)
def test_a_change_is_seen_through_any_helper(way):
    prints = []
    for SETTING["K"] in (1.0, 2.0, 1.0):
        model = logistic(WAYS[way])  # a class that is defined again, as in a notebook, with the same helper
        check_model(model)
        assert jax.jit(model.rhs)(0.0, (0.5,))[0] == pytest.approx(0.5 * (1 - 0.5 / SETTING["K"]))
        prints.append(fingerprint_of(model))
    assert prints[0] == prints[2] != prints[1]


def test_no_change_clears_nothing(monkeypatch):
    model = logistic(lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.sqrt(y), x) + jnp.interp(x, *np.eye(2)[::-1]))
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    assert fingerprint_of(model) == fingerprint_of(model.replace(r=2))
    assert not cleared


ANALYSES = {
    "simulate": lambda model: sj.simulate(model, times=[60]).x[0],
    "ensemble": lambda model: sj.simulate(model, times=[60], vary={"r": [1, 2]}, engine="vmap").x.max(),
    "sweep": lambda model: sj.sweep(model, {"r": [1]}).x_mean[0],
    "equilibria": lambda model: max(each.state["x"] for each in sj.equilibria(model)),
    "pure": lambda model: pure.trajectory(model, [60.0])[0, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ANALYSES)
def test_each_analysis_gives_the_new_answer(analysis):
    model = logistic(WAYS["plain" if analysis == "ensemble" else "scan"])
    for SETTING["K"] in (1.0, 2.0):
        assert float(ANALYSES[analysis](model)) == pytest.approx(SETTING["K"], rel=1e-6)


def broken(*arguments):
    raise KeyError("a parameter that has been renamed")


@pytest.mark.parametrize(
    ("module", "name", "analysis"),
    [
        (arrays, "rearranging", "simulate"),
        pytest.param(evaluation, "lax", "equilibria", marks=pytest.mark.slow),
        pytest.param(tracing, "read", "sweep", marks=pytest.mark.slow),
    ],
)
def test_a_jax_that_has_changed_under_the_reader(monkeypatch, module, name, analysis):
    monkeypatch.setattr(module, name, broken)
    with pytest.warns(sj.StoichWarning, match="cannot be looked into under JAX.*vmap"):
        assert float(ANALYSES[analysis](logistic(lambda x: jnp.stack([x, x])[0] / 3))) == pytest.approx(3, rel=1e-6)


@pytest.mark.slow
def test_a_jax_whose_programs_have_no_digest(monkeypatch):
    monkeypatch.setattr(cache, "_parts_of_jaxpr", broken)
    model = logistic(lambda x: crowding(x % 10))
    for SETTING["K"] in (1.0, 2.0):
        with pytest.warns(sj.StoichWarning, match="vmap"):
            assert float(ANALYSES["simulate"](model)) == pytest.approx(SETTING["K"], rel=1e-6)
