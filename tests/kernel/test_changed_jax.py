"""A later JAX may write its jaxprs otherwise. That costs the kernel, and nothing else."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax import lax

import stoichjax as sj
from stoichjax.models.fingerprint import fingerprint_of
from stoichjax.solve import engines
from stoichjax.solve.settle.rounds import settings_for

LEMMING = sj.model("lemming")


def with_equations(change):
    def changed(program):
        equations = [change(equation) for equation in program.eqns]
        return SimpleNamespace(
            jaxpr=program.jaxpr.replace(eqns=equations), consts=program.consts, out_avals=program.out_avals
        )

    return changed


CHANGES = {
    "attributes renamed": lambda program: SimpleNamespace(equations=program.eqns),
    "parameters renamed": with_equations(lambda e: e.replace(params={f"{k}_": v for k, v in e.params.items()})),
    "one more operand": with_equations(lambda e: e.replace(invars=[*e.invars, e.invars[0]])),
}


def change_jax(monkeypatch, change):
    def make_jaxpr(function, return_shape=False, proper=jax.make_jaxpr):
        def traced(*arguments):
            program, shape = proper(function, return_shape=True)(*arguments)
            return (change(program), shape) if return_shape else change(program)

        return traced

    monkeypatch.setattr(jax, "make_jaxpr", make_jaxpr)
    monkeypatch.setattr(engines, "_refusals", {})


@pytest.mark.parametrize("change", CHANGES)
def test_a_jaxpr_that_cannot_be_read_leads_to_a_warning_and_vmap(monkeypatch, change):
    def doubled(model, settings, x):
        return lax.while_loop(lambda x: x < 10, lambda x: 2 * x, x)

    engine, settings = engines.Engine(), settings_for(LEMMING, (1, 1), None)
    change_jax(monkeypatch, CHANGES[change])
    with pytest.warns(sj.StoichWarning, match=f"as JAX {jax.__version__} writes it.*vmap.*older JAX"):
        assert engine.map(doubled, LEMMING, settings, np.array([1.0, 3.0])).tolist() == [16, 12]
    assert engine.name(settings) == "vmap"


def test_an_error_of_the_function_itself_is_not_blamed_on_jax():
    engine, settings = engines.Engine(), settings_for(LEMMING, (1, 1), None)
    with pytest.raises(KeyError, match="absent"):
        engine.by_kernel(lambda model, settings, x: {}["absent"], LEMMING, settings, np.ones(2))
    assert engine.name(settings) == "kernel"


def test_a_changed_array_still_selects_another_program(monkeypatch):
    rates = np.linspace(0, 1, 5000)

    class Growth(sj.Model):
        states = {"x": 1.0}

        def rhs(self, t, state):
            return ((state[0] * rates.copy()).mean(),)

    model = Growth()
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests would have to compile again
    change_jax(monkeypatch, CHANGES["attributes renamed"])
    before = fingerprint_of(model)
    rates[2500] += 1e-12
    assert fingerprint_of(model) != before
