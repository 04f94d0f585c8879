"""Models by name and size, bad parameters, Python classes, records and pickles."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stoichjax as sj
from stoichjax.models.base import states_of
from stoichjax.models.declarations import parameters_of
from stoichjax.models.forcing import is_autonomous
from stoichjax.models.inspect import start_names, start_of, with_values
from stoichjax.models.registry import from_record, record_of
from stoichjax.models.structure import signed_states
from stoichjax.models.symbolic import equations
from stoichjax.runtime import float64

DOCS = Path(__file__).parents[3] / "docs"


class Logistic(sj.Model):
    states = {"x": 0.1}
    r: float = 1.0
    K: float = sj.parameter(2.0, sign="positive")

    def rhs(self, t, state):
        (x,) = state
        return (self.r * x * (1 - x / self.K),)


@pytest.mark.parametrize("name", sj.catalogue())
def test_every_model_is_whole(name, in_float64):
    model = sj.model(name)
    start = start_of(model)
    assert np.isfinite([*model.rhs(0.0, start), *model.derived(0.0, start).values()]).all()
    assert is_autonomous(model) and model.source
    assert all(about.meaning for about in parameters_of(model).values())
    assert type(model).__name__ in sj.models.__all__
    assert f"`{name}`" in (DOCS / "models.md").read_text(encoding="utf-8")
    record = json.loads(json.dumps(record_of(model.replace(minimum="su"))))
    assert "text" not in record
    assert from_record(record) == model.replace(minimum="su")


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("leming", {}, "Did you mean 'lemming'"),
        (3, {}, "catalogue name"),
        ("lemming", {"thetta": 1}, "Did you mean 'theta'"),
        ("lemming", {"d": -1}, "must be non-negative"),
        ("lemming", {"P": 0}, "must be positive"),
        ("lemming", {"b": float("nan")}, "finite"),
        ("lemming", {"b": [1, 2]}, "one number"),
        ("lemming", {"b": "high"}, "one number"),
        ("lemming", {"x0": 1}, "is a start"),
        ("lemming", {"minimum": "soft"}, "exact, smooth, su"),
        ("lemming", {"sharpness": 0.5}, "at least 1"),
        ("andersen", {"growth": "k4"}, "k1, k2, k3"),
        ("lke-grazers", {"c3": 1}, "Unknown parameter 'c3'"),
        *(("lke-grazers", {"grazers": size}, "whole number from 1 to 16") for size in (0, 17, 2.5, "many", True)),
        ("biotic-resources", {"beta_1_2": -1}, "must be non-negative"),
    ],
)
def test_bad_names_and_values(name, changes, message):
    with pytest.raises(sj.InputError, match=message):
        sj.model(name, **changes)


@pytest.mark.parametrize(
    ("name", "init", "message"),
    [
        ("lke", {"y": 1}, "theta y < P"),
        ("lke", {"x": -1}, "cannot be negative"),
        ("lke-grazers", {"y2": 1}, r"s1 y1 \+ s2 y2 < P"),
        ("lemming-mechanistic", {"p": 0.3}, "free phosphorus"),
        ("essential-resources-reduced", {"N1": 1}, "K2"),
    ],
)
def test_starts_outside_the_domain(name, init, message):
    with pytest.raises(sj.InputError, match=message):
        start_of(sj.model(name), init)


def test_a_size_picks_one_class_however_it_is_given():
    model = sj.model("lke-grazers", grazers=3.0, c3=0.7)
    assert model == sj.models.LKEGrazers(grazers=3, c3=0.7) == from_record(record_of(model))
    assert list(model.states) == ["x", "y1", "y2", "y3"]
    assert type(model.replace(K=2)) is type(model) is type(type(model)())
    assert type(model.grazers) is int


def test_resizing_keeps_the_species_that_remain():
    model = sj.model("biotic-resources", consumers=3, beta_1_2=0.7, d3=0.9, minimum="su").replace(resources=1)
    assert (model.consumers, model.beta_1_2, model.d3, model.minimum) == (3, 0.7, 0.9, "su")
    assert "d3" not in model.replace(consumers=2).parameters


def test_the_largest_size_has_a_valid_start_and_a_name_for_each():
    start_of(sj.model("lke-grazers", grazers=16))
    names = start_names(sj.model("competition", species=10))
    assert (names["N1_0"], names["N20"], names["N100"], len(names)) == ("N1", "N2", "N10", 10)


def test_a_size_can_be_set_on_the_command_line(cli):
    found = json.loads(cli("models competition --set species=3 --set a_3_1=0.7 --json").out)
    assert found["parameters"]["a_3_1"]["value"] == 0.7


def test_a_sized_model_takes_traced_values(in_float64):
    model = sj.model("competition", species=3)
    assert jax.grad(lambda a: model.replace(a_3_1=a).rhs(0.0, (2.0, 1.0, 5.0))[0])(0.5) == -10


def test_a_python_class_is_simulated_and_its_source_recorded():
    run = sj.simulate(Logistic(r=0.5), 10)
    np.testing.assert_allclose(run.x, 2 / (1 + 19 * np.exp(-0.5 * run.t)), rtol=1e-9)
    assert "self.r * x * (1 - x / self.K)" in run.attrs["model_text"]


def test_stored_python_is_not_run_nor_taken_for_a_catalogue_model():
    impostor = type("Impostor", (sj.models.Lemming,), {"name": "lemming"})
    for model in (Logistic(), impostor()):
        with pytest.raises(sj.InputError, match="never run"):
            from_record(record_of(model))


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"rhs": lambda self, t, s: (min(s[0], 1.0),)}, "self.min"),
        ({"rhs": lambda self, t, s: (np.exp(s[0]),)}, "jax.numpy"),
        ({"rhs": lambda self, t, s: (s[0], s[0])}, "one number for each"),
        ({"rhs": lambda self, t, s: (jnp.ones(2),)}, "one number for each"),
        ({"rhs": lambda self, t, s: None}, "one number for each"),
        ({"states": {"t": 1.0}}, "cannot be called t"),
        ({"states": ("x",)}, "must map"),
        ({"states": {"x": float("nan")}}, "finite"),
        ({"derived": lambda self, t, s: {"x": s[0]}}, "cannot be called x"),
        ({"forcing_period": lambda self: -1.0}, "positive"),
    ],
)
def test_mistakes_in_a_class(attributes, message):
    with pytest.raises(sj.InputError, match=message):
        start_of(type("Mistaken", (Logistic,), attributes)())


@pytest.mark.slow
def test_models_reach_a_fresh_process(in_float64):
    class Local(sj.models.Competition):
        def rhs(self, t, state):
            return tuple(2 * rate for rate in super().rhs(t, state))

    made = [sj.model(DOCS / "examples" / "seasonal.toml", K=0.4), sj.model("knife-edge-grazers", grazers=3, c3=0.6)]
    made.append(with_values(made[1], {"d1": -1.0}))
    assert all(type(pickle.loads(pickle.dumps(model))) is type(model) for model in made)
    models = [*made, Local(species=3, r2=0.3)]
    script = """
import json, pickle, sys
a, b, *rest = models = [pickle.loads(each) for each in pickle.load(sys.stdin.buffer)]
assert type(b) is type(rest[0])
print(json.dumps([float(m.rhs(9.0, (0.1,) * len(m.states))[1]) for m in models]))
"""
    sent = pickle.dumps([cloudpickle.dumps(model) for model in models])
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    here = [model.rhs(9.0, (0.1,) * len(model.states))[1] for model in models]
    np.testing.assert_allclose(json.loads(done.stdout), here, rtol=1e-5)  # the other process is in float32


def test_assigning_to_the_parameters_warns_and_names_the_right_spelling():
    model = sj.model("lemming")
    with pytest.warns(sj.StoichWarning, match=r"model.replace\(b=...\)"):
        model.parameters["b"] = 0.3
    with pytest.warns(sj.StoichWarning, match=r"model.replace\(P=...\)"):
        model.parameters.update(P=0.3)
    assert model.b == 0.6 and type(pickle.loads(pickle.dumps(model.parameters))) is dict
    assert jax.tree.map(lambda value: 2 * value, model.parameters)["b"] == 1.2


@pytest.mark.parametrize("name", sj.catalogue())
def test_the_catalogue_needs_none_of_the_care_that_a_users_equations_get(name):
    """It is evaluated as it stands, so it may not cancel, use time, or lose a density faster than in proportion."""
    model = sj.model(name)
    with float64():
        graph = equations._traced(equations._rates, model, (1.0,))
        assert not graph.uses_time and (graph.is_plain or "essential" in name)
        start = np.array([state.start for state in states_of(model).values()])
        for i in np.flatnonzero(~np.array(signed_states(model))):
            rare = [
                float(model.rhs(0.0, np.where(np.arange(len(start)) == i, x, start))[i]) / x for x in (1e-60, 1e-100)
            ]
            assert rare[1] >= 2 * min(rare[0], 0)
