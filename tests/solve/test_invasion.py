"""Growth when rare, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from laboratory.comparison import load
from scipy.linalg import expm

from stoichjax.models.inspect import start_of
from stoichjax.runtime import float64
from stoichjax.solve import invasion
from stoichjax.solve.engines import for_one
from stoichjax.solve.settle.rounds import settings_for

STAGES = """
states = { R = 1.0, J = 1.0, A = 1.0 }
parameters = { b = 2.0, inflow = 0.0 }
equations = { R = "1 - R - R * A", J = "inflow + b * R * A - 0.7 * J", A = "0.5 * J - 0.4 * A - A^2" }
"""


def growth(model, settings, z, face, duration):
    return invasion.growth_when_rare(model, settings, z, (True,) * len(z), face, duration)


@float64()
def found(model, face, duration=None):
    settings = settings_for(model, start_of(model), None, 1e-10)
    return for_one(growth, model, settings, np.zeros(len(face)), np.array(face), duration)


@pytest.mark.parametrize("b", [0.1, 0.56, 2.0])
def test_stages_grow_at_the_leading_eigenvalue_of_their_block(b):
    values, vectors = np.linalg.eig([[-0.7, b], [0.5, -0.4]])
    rate, stages = found(load(STAGES).replace(b=b), [False, True, True])
    leading = np.abs(vectors[:, values.argmax()])
    assert rate == pytest.approx(values.max(), abs=1e-10)
    np.testing.assert_allclose(stages, [0, *leading / leading.max()], rtol=1e-8)


def test_what_is_fed_from_outside_is_no_face():
    assert found(load(STAGES).replace(inflow=1e-20), [False, True, True]).rate == np.inf


@pytest.mark.parametrize("b", [0.2, 1.2718674, 5.0])
def test_an_event_between_the_stages_counts(b):
    model = load("""
    states = { P = 0.5, S = 0.5 }
    parameters = { b = 5.0 }
    equations = { P = "-0.2 * P - P^2", S = "b * P - 0.1 * S" }
    events = [{ every = 1, set = { P = "0.5 * S", S = "0.5 * S" } }]
    """)
    lap = expm(np.array([[-0.2, 0], [b, -0.1]])) @ [[0, 0.5], [0, 0.5]]
    right = np.log(np.abs(np.linalg.eigvals(lap)).max())
    assert found(model.replace(b=b), [True, True], 1.0).rate == pytest.approx(right, abs=1e-8)


@float64()
@given(st.integers(0, 1000))
def test_the_perron_root_and_its_bound(seed):
    random = np.random.default_rng(seed)
    matrix = np.exp(random.normal(0, 3, (4, 4))) * (random.random((4, 4)) < 0.5) + np.roll(np.eye(4), 1, 0)
    right, mix = np.log(np.abs(np.linalg.eigvals(matrix)).max()), random.random(4)
    assert invasion.perron_root(jnp.array(matrix))[0] == pytest.approx(right, abs=1e-9)
    assert invasion.upper_bound(jnp.log(matrix @ mix / mix), np.ones(4, bool)) >= right - 1e-12
