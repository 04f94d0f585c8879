"""The one description of a model's structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from laboratory.comparison import load
from laboratory.generator import laboratory
from scipy.sparse.csgraph import connected_components

import stoichjax as sj
from stoichjax.kernel.cache import digest_of
from stoichjax.models.conservation import conserved_sums
from stoichjax.models.faces import least_faces
from stoichjax.models.inspect import start_of
from stoichjax.models.structure import structure_of
from stoichjax.runtime import float64
from stoichjax.solve.settle.rounds import settings_for


def model_of(events="", **equations):
    states, rates = (
        ", ".join(f"{k} = {v!r}" for k, v in d.items()) for d in (dict.fromkeys(equations, 1.0), equations)
    )
    return load(f"forcing_period = 1\nstates = {{ {states} }}\nequations = {{ {rates} }}\nevents = [{events}]")


@pytest.mark.parametrize(
    ("equations", "event", "faces"),
    [
        ({"N": "-N * A", "A": "N * A"}, "", [(0,), (1,)]),
        ({"N": "-N * A", "A": "N * A"}, 'N = "N + 1"', [(), (1,)]),
        ({"N": "exp(-(t - 500)^2) - N", "A": "N * A"}, "", [(), (1,)]),
        ({"N": "max(A - 50, 0) - N", "A": "1 - A"}, "", [(), ()]),
        ({"J": "-J", "A": "J - A"}, 'J = "J + 5 * (1 - exp(-A))"', [(0, 1), (0, 1)]),
        ({"x": "-x"}, 'x = "max(x, 1)"', [()]),
        ({"x": "x^2 / (1 + x) - sqrt(x)", "D": "x - D"}, "", [(0,), (0, 1)]),
    ],
)
def test_faces_are_those_of_the_flow_and_the_events_together(equations, event, faces):
    model = model_of(event and f"{{ every = 1, set = {{ {event} }} }}", **equations)
    assert list(structure_of(model).faces) == faces


@pytest.mark.parametrize("seed", range(12))
def test_the_species_of_generated_models_are_found(seed):
    lab = laboratory(seed)
    model = load(lab.text())
    names = list(model.states)
    found = [{names[i] for i in face} for face in structure_of(model).species]
    restocked = {"restocking", "topping_up", "feeding", "droop_mass"} & set(lab.parts)
    assert restocked or all(set(stages) in found for stages in lab.species)


@given(st.lists(st.lists(st.booleans(), min_size=6, max_size=6), min_size=6, max_size=6))
def test_in_a_linear_model_a_face_is_all_that_feeds_a_state(feeds):
    feeds = np.array(feeds) & np.array(feeds)[::-1]  # about a quarter of the links
    faces = least_faces(lambda sets: ~(~sets @ feeds.T), np.ones(6, bool))
    upstream = np.linalg.matrix_power(feeds | np.eye(6, dtype=bool), 6)
    assert faces == tuple(tuple(np.flatnonzero(row)) for row in upstream)
    _, groups = connected_components(feeds, connection="strong")
    assert all(faces[i] == faces[j] for i in range(6) for j in range(6) if groups[i] == groups[j])


def test_a_stacked_state_that_only_adds_up_is_seen():
    class Stacked(sj.Model):
        states = {"x": 0.5, "H": 0.0}

        def rhs(self, t, state):
            n = jnp.stack(state)
            return n[0] * (1 - n[0]), n[0]

    structure = structure_of(Stacked())
    assert structure.accumulators.tolist() == [False, True] and structure.reads.tolist() == [[True, False]] * 2


@float64()
@pytest.mark.parametrize(("event", "count"), [("P = '0.8 * P', N = 'N + 0.6 * P'", 1), ("P = '0.8 * P'", 0)])
def test_a_sum_is_conserved_if_the_events_keep_it_too(event, count):
    model = model_of(f"{{ every = 1, set = {{ {event} }} }}", N="3 * P - 3 * N * P", P="N * P - P")
    sums = np.array(jax.jit(lambda: conserved_sums(model, tuple(jnp.ones(2))))())
    sums = sums[sums.any(axis=1)]
    assert len(sums) == count and all(row[1] == pytest.approx(3 * row[0]) for row in sums)


@float64()
@pytest.mark.parametrize("name", ["lemming", "lemming-mechanistic"])
def test_an_empty_subclass_of_a_catalogue_model_is_the_same_program(name):
    from stoichjax.solve.stepper import loop

    def program(model):
        logged, settings = (True,) * len(model.states), settings_for(model, start_of(model), None)

        def run(*z):
            goal = loop.Goal(logged, None, 1.0, settings.rtol, settings.atol)
            return loop.run(model, goal, loop.begin(model, z, logged, loop.LEAVING), "tsit5", 10)[0]

        return digest_of(jax.make_jaxpr(run)(*np.ones(len(logged))))

    own = sj.model(name)
    assert program(own) == program(type("Empty", (type(own),), {})())
