"""The three kinds of minimum."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stoichjax as sj
from stoichjax.models.minimum import kinks, minimum
from stoichjax.models.structure import structure_of
from stoichjax.runtime import float64

SOFT = ["smooth", "su"]
sizes = st.floats(-6, 6).map(lambda power: 10.0**power)
values = st.one_of(sizes, sizes.map(lambda size: -size), st.just(0.0))


@given(sizes, sizes)
@float64()
def test_closed_forms(a, b):
    assert_allclose(minimum(a, b, "smooth", 8.0), (a**-8 + b**-8) ** (-1 / 8), rtol=1e-12)
    assert_allclose(minimum(a, b, "su", 8.0), 1 / (1 / a + 1 / b - 1 / (a + b)), rtol=1e-12)


@pytest.mark.parametrize("kind", SOFT)
@given(a=values, b=values, unit=sizes)
def test_a_soft_minimum_is_symmetric_no_greater_and_free_of_units(kind, a, b, unit):
    with float64():
        soft = float(minimum(a, b, kind, 20.0))
        assert soft == minimum(b, a, kind, 20.0)
        assert soft <= min(a, b)
        assert_allclose(minimum(a * unit, b * unit, kind, 20.0), soft * unit, rtol=1e-12)


@pytest.mark.parametrize("kind", SOFT)
def test_a_model_in_other_units_has_the_same_rates(kind, in_float64):
    m, C, P = sj.model("knife-edge", minimum=kind), 1e3, 1e-6
    other = m.replace(K=m.K * C, a=m.a * C, P=m.P * P, theta=m.theta * P / C, q=m.q * P / C)
    x, y = np.geomspace(0.01, 3, 50), np.linspace(0.1, 1.5, 50)
    assert_allclose(other.rhs(0.0, (x * C, y * C)), C * np.array(m.rhs(0.0, (x, y))), rtol=1e-11)
    assert not np.allclose(m.rhs(0.0, (x, y)), m.replace(minimum="exact").rhs(0.0, (x, y)), rtol=1e-3)


@pytest.mark.parametrize(("kind", "at_a_tie"), [("smooth", 2 ** (-1 / 20) / 2), ("su", 1 / 3)])
def test_slopes_are_smooth_at_a_tie_and_finite_far_from_it(kind, at_a_tie, in_float64):
    slope = jax.jit(jax.vmap(jax.grad(lambda a: minimum(a, 1.0, kind, 20.0))))
    found = slope(np.array([1 - 1e-9, 1, 1 + 1e-9, 1e-100, 1e100]))
    assert_allclose(found, [at_a_tie] * 3 + [1, 0], atol=1e-7)


def test_sharpness_bounds_the_error(in_float64):
    a = np.geomspace(0.1, 10, 101)
    for sharpness in (5.0, 500.0):
        error = 1 - minimum(a, 1.0, "smooth", sharpness) / np.minimum(a, 1)
        assert_allclose(error.max(), 1 - 2 ** (-1 / sharpness))


def test_a_branch_can_be_held_past_its_kink(in_float64):
    with kinks([True, False]) as gaps:
        found = minimum(3.0, 1.0, "exact", 20.0), minimum(1.0, 5.0, "exact", 20.0)
    assert_allclose([found, gaps], [[3, 5], [-2, 4]])


def test_a_soft_minimum_leaves_no_kink_in_any_model():
    assert structure_of(sj.model("knife-edge")).switches == 3
    assert not any(structure_of(model.replace(minimum="su")).switches for model in sj.catalogue().values())
