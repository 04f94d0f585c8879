import itertools

import jax
import jax.numpy as jnp
import known_systems as known
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import stoichjax as sj
from stoichjax.analysis.equilibria import spectrum


def states(found):
    return np.array([list(point.state.values()) for point in found])


def knife_edge_interior(P, K):
    """By bisection along the grazer's nullcline: in Q = (P - theta y) / x, growth is monotone in x."""
    b, theta, q, e, d, c, a = 1.2, 0.03, 0.0038, 0.8, 0.25, 0.81, 0.25
    lowest = a * d / (e * c - d)

    def on_nullcline(s):  # its three straight or curved parts, joined end to end
        if s < 1:  # too rich a food
            return lowest + (1 - s) * 50, e * c * theta / d
        if s < 2:  # too little food
            return lowest, np.interp(s, (1, 2), (e * c * theta / d, e * theta))
        x = lowest + (s - 2) * 50
        return x, d * theta * (a + x) / (c * x)

    def balance(s):
        x, Q = on_nullcline(s)
        y = (P - Q * x) / theta
        return b * x * (1 - x / min(K, Q * x / q)) - min(c * x / (a + x), c * theta / Q) * y

    near = np.geomspace(1e-10, 1, 1500)
    grid = np.concatenate([1 - near[::-1], np.linspace(1, 2, 300), 2 + near])
    signs = np.sign([balance(s) for s in grid])
    roots = [on_nullcline(brentq(balance, *grid[i : i + 2], xtol=1e-15)) for i in np.flatnonzero(np.diff(signs))]
    return np.array(sorted((x, (P - Q * x) / theta) for x, Q in roots if Q * x < P)).reshape(-1, 2)


@pytest.mark.parametrize(
    ("name", "changes", "state"),
    [
        ("lke", {"K": 0.25}, (0.157035, 0.224237)),
        ("lke", {"K": 1}, (0.59375, 0.5078125)),
        ("lke", {"K": 2}, (2, 0)),
        ("knife-edge", {"P": 0.03}, (1.007030, 0.612028)),
        ("knife-edge", {"P": 0.08}, (0.523790, 1.309003)),
        ("knife-edge", {"P": 0.2}, (1.5, 0)),
        ("andersen", {}, (0.205575, 0.283757)),
        ("lke-two-grazers", {}, (0.591846, 0.264375, 0.170324)),
    ],
)
def test_the_one_stable_equilibrium_is_the_reference(name, changes, state):
    stable = [point for point in sj.equilibria(sj.model(name, **changes)) if point.stable]
    np.testing.assert_allclose(states(stable), [state], atol=6e-7)


def test_types_and_eigenvalues_on_the_boundary_and_inside():
    found = sj.equilibria(sj.model("knife-edge", P=0.03))
    assert [point.kind for point in found] == ["saddle", "saddle", "unstable focus", "saddle", "stable node"]
    assert found[0].state == {"x": 0, "y": 0}
    np.testing.assert_allclose(found[0].eigenvalues, [1.2, -0.25], rtol=1e-12)
    np.testing.assert_allclose(found[1].eigenvalues, [0.81 / 1.75 - 0.25, -1.2], rtol=1e-12)


@pytest.mark.parametrize(("P", "count"), [(0.01899497, 1), (0.01899498, 3), (0.03151041, 3), (0.03151042, 1)])
def test_close_pairs_at_a_kink_and_at_a_fold(P, count):
    assert len(sj.equilibria(sj.model("knife-edge", P=P))) == 2 + count


@settings(max_examples=15)
@given(st.floats(0.004, 0.15), st.floats(0.2, 4))
def test_every_interior_equilibrium_agrees_with_bisection(P, K):
    found = states(sj.equilibria(sj.model("knife-edge", P=P, K=K)))
    np.testing.assert_allclose(found[:2], [[0, 0], [min(K, P / 0.0038), 0]], rtol=1e-10)
    np.testing.assert_allclose(found[2:], knife_edge_interior(P, K), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_a_start_in_other_units_loses_nothing(unit):
    usual = states(sj.equilibria(sj.model("knife-edge", P=0.03)))
    scaled = sj.model("knife-edge", P=0.03 * unit, K=1.5 * unit, a=0.25 * unit)
    np.testing.assert_allclose(states(sj.equilibria(scaled)) / unit, usual, rtol=1e-9)


def test_every_face_of_seven_competitors_agrees_with_linear_algebra():
    matrix = np.eye(7) + np.random.default_rng(1).uniform(0, 0.7, (7, 7))
    expected = []
    for face in map(np.array, itertools.product([False, True], repeat=7)):
        x = np.zeros(7)
        x[face] = np.linalg.solve(matrix[np.ix_(face, face)], np.ones(face.sum()))
        expected += [x] * bool((x[face] > 0).all())
    expected.sort(key=lambda x: (np.count_nonzero(x), *x))
    np.testing.assert_allclose(states(sj.equilibria(known.competition(matrix))), expected, atol=1e-10)


def test_signed_states_and_multiple_roots():
    np.testing.assert_allclose(states(sj.equilibria(known.Cubic())), [[-1], [0], [1]], atol=1e-12)
    assert [point.kind for point in sj.equilibria(known.Cubic(r=0))] == ["non-hyperbolic"]
    np.testing.assert_allclose(states(sj.equilibria(known.Cubic(r=3, h=2))), [[-1], [2]], atol=1e-7)


def test_a_boundary_with_inflow_holds_no_equilibrium():
    S = 1e-3 * 0.3 / 0.7
    np.testing.assert_allclose(
        states(sj.equilibria(known.Chemostat())), [[2e-3, 0], [S, (2e-3 - S) / 1e-9]], rtol=1e-10
    )


def test_a_conserved_total_keeps_the_level_of_the_start():
    with pytest.warns(sj.StoichWarning, match=r"conserves .*\(N, A\)"):
        found = sj.equilibria(known.ClosedCycle(), init={"N": 2})
    np.testing.assert_allclose(states(found), [[2.5, 0], [0.5, 8]], rtol=1e-10)
    np.testing.assert_allclose([point.eigenvalues for point in found], [[2], [-2]], rtol=1e-10)


def test_a_continuum_is_listed_once():
    with pytest.warns(sj.StoichWarning, match="continuum"):
        found = sj.equilibria(known.Epidemic())
    assert [(point.kind, point.state["I"]) for point in found] == [("non-hyperbolic", 0), ("non-isolated", 0)]


def test_a_point_with_no_jacobian_claims_no_eigenvalues():
    origin, _, inside = sj.equilibria(known.RatioDependent())
    assert (origin.kind, origin.stable, len(origin.eigenvalues)) == ("singular", False, 0)
    assert inside.state == pytest.approx({"x": 0.7, "y": 0.175})


def test_a_centre_is_not_stable():
    centre = sj.equilibria(sj.model("lotka-volterra"))[1]
    assert (centre.kind, centre.stable) == ("centre", False)
    np.testing.assert_allclose(centre.eigenvalues, [1j, -1j], atol=1e-12)


def test_forced_models_are_refused():
    class Forced(known.Cubic):
        def rhs(self, t, state):
            return (jnp.sin(t) - state[0],)

    with pytest.raises(sj.InputError, match="autonomous"):
        sj.equilibria(Forced())


@pytest.mark.slow
def test_beyond_twelve_densities_the_list_has_the_attractor_and_may_be_incomplete():
    with pytest.warns(sj.StoichWarning, match="incomplete"):
        (stable,) = (each for each in sj.equilibria(known.competition(np.eye(13))) if each.stable)
    assert list(stable.state.values()) == pytest.approx([1] * 13, rel=1e-10)


def test_growth_when_rare_does_not_depend_on_how_a_formula_is_spelt(tmp_path):
    (empty,) = sj.equilibria(known.from_text(tmp_path, known.SHADE))
    assert empty.stable and empty.eigenvalues == pytest.approx([2 / 3 - 0.8], rel=1e-12)


def test_a_state_that_only_adds_up_has_a_rate_and_no_value(tmp_path):
    found = sj.equilibria(known.from_text(tmp_path, known.HARVEST, K=0.4))
    assert [point.kind for point in found] == ["saddle", "saddle", "stable focus"]
    x = 0.0625 / 0.398
    y = 1.2 * (1 - x / 0.4) * (0.25 + x) / 0.81
    np.testing.assert_allclose(states(found)[-1], [x, np.nan, y], rtol=1e-10)
    assert [point.rates for point in found] == [{"H": 0}, {"H": 0}, {"H": pytest.approx(0.05 * y)}]


def test_a_sink_that_a_conserved_total_fixes_keeps_its_value(tmp_path):
    text = 'states = { x = 2.0, sunk = 1.0 }\nparameters = { k = 1.0 }\nequations = { x = "-k * x", sunk = "k * x" }'
    with pytest.warns(sj.StoichWarning, match="conserves"):
        (point,) = sj.equilibria(known.from_text(tmp_path, text))
    assert point.state == pytest.approx({"x": 0, "sunk": 3}) and point.stable and point.rates == {}


@pytest.mark.parametrize("switch", ["step(x - c)", "if(x < c, 0, 1)", "(1 + (x - c) / abs(x - c)) / 2"])
def test_a_stock_is_held_on_its_threshold(tmp_path, switch):
    _, held = sj.equilibria(known.from_text(tmp_path, known.THRESHOLD.replace("step(x - c)", switch)))
    assert (held.kind, held.stable) == ("stable sliding", True)
    assert (held.state["x"], held.rates["H"]) == pytest.approx((0.5, 0.25), rel=1e-10)


def test_a_switch_that_repels_parts_two_attractors(tmp_path):
    found = sj.equilibria(known.from_text(tmp_path, known.THRESHOLD, h=-1, c=1.5))
    assert [point.kind for point in found] == ["unstable node", "stable node", "unstable sliding", "stable node"]


def test_sliding_has_the_eigenvalues_of_the_flow_along_the_switch(tmp_path):
    text = """
    states = { x = 0.9, y = 0.1 }
    parameters = { c = 0.5 }
    equations = { x = "x * (1 - x - y) - 0.6 * x * step(x - c)", y = "y * (x - 0.3 - y)" }
    """
    (held,) = (point for point in sj.equilibria(known.from_text(tmp_path, text)) if point.stable)
    assert held.state == pytest.approx({"x": 0.5, "y": 0.2}) and held.eigenvalues == pytest.approx([-0.2])


def test_a_switch_that_is_circled_leaves_stability_open(tmp_path):
    text = """
    states = { x = 0.9, y = 0.1 }
    parameters = { c = 0.5 }
    equations = { x = "x * (1 - x - y)", y = "y * (step(x - c) - 0.3)" }
    """
    with pytest.warns(sj.StoichWarning, match="stability is unknown"):
        inside = sj.equilibria(known.from_text(tmp_path, text))[-1]
    assert inside.kind == "switching" and inside.state == pytest.approx({"x": 0.5, "y": 0.5})


def test_a_jump_that_is_no_switch_is_reported(tmp_path):
    with pytest.warns(sj.StoichWarning, match="equations jump, for example at x = 1,"):
        sj.equilibria(known.from_text(tmp_path, known.THRESHOLD.replace("step(x - c)", "floor(x / c)"), c=0.5))


def test_a_wrong_derivative_is_reported():
    class Frozen(known.Cubic):
        def rhs(self, t, state):
            (x,) = state
            return (self.r * x - x**3 - 0.5 * (x - jax.lax.stop_gradient(x)),)

    with pytest.warns(sj.StoichWarning, match="equation of x disagrees with a finite difference"):
        sj.equilibria(Frozen())


def test_an_array_that_has_changed_is_read_again():
    capacity = np.array([1.0, 1.0])

    class Tabled(sj.Model):
        states = {"x": 0.5}
        p: float = 0.5

        def rhs(self, t, state):
            return (state[0] * (jnp.interp(self.p, jnp.array([0.0, 1.0]), capacity) - state[0]),)

    for value in (1, 3):
        capacity[:] = value
        assert sj.equilibria(Tabled())[-1].state["x"] == pytest.approx(value)


def test_rates_that_lie_twenty_orders_apart_keep_their_totals_and_slow_eigenvalues(tmp_path):
    text = """
    [states]
    X1 = 1.6563516576558746
    X2 = 352329753.92793924
    X3 = 1.0
    X4 = 0.0038843824790898043
    X5 = 3.7708607296986027e-10
    X6 = 0.08021161610521155
    [parameters]
    k8 = 1601057615.0026472
    [define]
    free = "2.8384448207706775e-09 * X2 - 2.276606366932523e-10 * X1"
    a = "1.0000091094346868 * X3"
    b = "29473.54319518398 * X5"
    c = "0.01816749288551057 * X4"
    d = "0.002345143593835089 * X4"
    e = "2.499174147678733e-05 * X6"
    f = "k8 * X1 * X5"
    g = "0.0005160737862267585 * X1 * X6"
    [equations]
    X1 = "free - f - g"
    X2 = "f + g - free"
    X3 = "d + f - a"
    X4 = "b - c - d + g"
    X5 = "a - b + e - f"
    X6 = "c - e - g"
    """
    with pytest.warns(sj.StoichWarning) as caught:
        (point,) = sj.equilibria(known.from_text(tmp_path, text))
    conserves, precision = (str(each.message) for each in caught)
    assert "(X1, X2; X3, X4, X5, X6)" in conserves and "beyond float64" in precision
    assert (point.state["X1"], point.state["X3"]) == pytest.approx((1.6563516576558746, 1), rel=1e-9)
    np.testing.assert_allclose(point.eigenvalues[:2], [0.00322988j, -0.00322988j], atol=5e-9)


def test_small_eigenvalues_survive_beside_a_huge_one():
    slow = np.array([[-1e-3, 2e-3], [-2e-3, -1e-3]])
    feeds, fed = np.array([[1.0, 0.5]]), np.array([[0.3], [0.7]])
    matrix = np.block([[slow - fed @ feeds, fed], [1e13 * feeds, np.array([[-1e13]])]])
    # The fast state follows `feeds` at once, which leaves `slow` to first order in 1e-13.
    found = spectrum.eigenvalues(matrix)
    np.testing.assert_allclose(found, [-1e-3 + 2e-3j, -1e-3 - 2e-3j, -1e13], rtol=1e-9)
    assert spectrum.is_beyond_precision(found, 1e-12) and not spectrum.is_beyond_precision(found[:2], 1e-12)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([-1, -2 + 1j, -2 - 1j], "stable node"),
        ([3, 1 + 1j, 1 - 1j], "unstable focus"),
        ([1, 0, -1], "saddle"),
        ([1e-15 + 1j, 1e-15 - 1j, -1], "centre"),
        ([1e-15, -1], "non-hyperbolic"),
    ],
)
def test_the_kind_follows_from_the_eigenvalues(values, kind):
    assert spectrum.kind_of(np.array(values, complex), 0.0) == kind


def test_algae_with_a_quota_of_their_own_store_wash_out_at_their_exact_rate(tmp_path):
    """When rare their quota is 1 + uptake / 2 = 2, at which they grow at the rate 1."""
    text = """
    states = { P = 1.0, A = 0.1, S = 0.3 }
    parameters = { D = 1.5 }
    define = { uptake = "4 * P / (1 + P) * A" }
    equations = { P = "D * (1 - P) - uptake", A = "2 * (1 - A / S) * A - D * A", S = "uptake - D * S" }
    """
    model = known.from_text(tmp_path, text)
    (empty,) = sj.equilibria(model)
    assert empty.stable and empty.eigenvalues == pytest.approx([-0.5, -1.5])
    known.assert_points(sj.bifurcate(model, {"D": (0.5, 1.5)}, cycles=False), [("transcritical", 1)])
