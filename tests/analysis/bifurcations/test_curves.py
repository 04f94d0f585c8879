import json

import known_systems as known
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import stoichjax as sj


def by_kind(curves):
    kinds = sj.labels(curves["kind"]).values
    return {kind: curves.isel(row=kinds == kind) for kind in set(kinds)}


@pytest.mark.slow
def test_andersen_curves_pass_through_the_reference_points():
    curves = sj.bifurcation_curves(sj.model("andersen"), {"N_T": (5, 50), "D": (0.005, 0.04)})
    found = by_kind(curves)
    assert {kind: len(np.unique(curve["curve"])) for kind, curve in found.items()} == dict.fromkeys(
        ["hopf", "fold", "persistence", "border"], 1
    )

    def along(kind, x, y):
        curve = found[kind].sortby(x)
        return CubicSpline(curve[x], curve[y])

    np.testing.assert_allclose(along("persistence", "N_T", "D")([10, 50]), [0.0311966, 0.0361759], atol=6e-8)
    assert along("hopf", "D", "N_T")(0.01) == pytest.approx(14.18167, abs=6e-6)
    assert along("border", "D", "N_T")(0.01) == pytest.approx(15.51805, abs=6e-6)
    assert set(found["persistence"]["species"].values) == {"y"}
    assert curves.attrs["points"] == "[]"  # where the fold curve meets the boundary, rounding must not make a cusp


def test_a_fold_curve_is_followed_through_its_cusp():
    curves = sj.bifurcation_curves(known.Cubic(), {"r": (-1, 1), "h": (-1, 1)})
    assert set(by_kind(curves)) == {"fold"} and set(curves["curve"].values) == {0}
    np.testing.assert_allclose(27 * curves["h"] ** 2, 4 * curves["r"] ** 3, atol=1e-9)
    np.testing.assert_allclose(sorted(curves["h"][[0, -1]]), np.sqrt(4 / 27) * np.array([-1, 1]))


def test_a_plane_with_no_curve_is_an_empty_result(tmp_path):
    curves = sj.bifurcation_curves(known.Cubic(), {"r": (-2, -1), "h": (1, 2)})
    sj.save(curves, tmp_path / "curves.csv")
    assert (tmp_path / "curves.csv").read_text().split() == ["curve,kind,species,r,h,x"]


def special(curves):
    return {point["kind"]: list(point["values"].values()) for point in json.loads(curves.attrs["points"])}


@pytest.mark.parametrize(
    ("model", "names", "kind"),
    [
        (known.Cubic(), "rh", "cusp"),
        (known.Takens(), "ab", "bogdanov-takens"),
        (known.Rings(), "mb", "generalised-hopf"),
    ],
)
def test_normal_forms_have_their_one_special_point_at_the_origin(model, names, kind):
    curves = sj.bifurcation_curves(model, dict.fromkeys(names, (-1, 1.3)))
    assert special(curves) == {kind: pytest.approx([0, 0], abs=1e-8)} and len(json.loads(curves.attrs["points"])) == 1
    assert set(curves["point"].values) == {"", kind}
    if kind == "bogdanov-takens":  # beyond it there are only saddles whose eigenvalues add up to zero
        assert by_kind(curves)["hopf"]["b"].max() == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_the_special_points_of_bazykins_model_meet_their_conditions(tmp_path):
    text = """
    states = { x = 3.0, y = 1.0 }
    parameters = { a = 0.3, d = 0.2 }
    define = { f = "x * y / (1 + a * x)" }
    equations = { x = "x - f - 0.01 * x^2", y = "f - y - d * y^2" }
    """
    curves = sj.bifurcation_curves(known.from_text(tmp_path, text), {"a": (0.01, 1), "d": (1e-4, 5)})
    points = json.loads(curves.attrs["points"])
    assert sorted(point["kind"] for point in points) == ["bogdanov-takens"] * 2 + ["cusp"] * 2 + ["generalised-hopf"]
    for point in points:
        (a, d), (x, y) = point["values"].values(), point["state"].values()
        g = 1 + a * x
        jacobian = np.array([[1 - y / g**2 - 0.02 * x, -x / g], [y / g**2, x / g - 1 - 2 * d * y]])
        if point["kind"] == "bogdanov-takens":
            np.testing.assert_allclose([np.trace(jacobian), np.linalg.det(jacobian)], 0, atol=1e-8)
        elif point["kind"] == "cusp":  # the cubic whose roots are the equilibria has a triple one
            X = np.polynomial.Polynomial([0, 1])
            cubic = X - (1 + a * X) - d * (1 - 0.01 * X) * (1 + a * X) ** 2
            np.testing.assert_allclose([cubic.deriv(k)(x) for k in range(3)], 0, atol=1e-6)
        else:  # the planar formula for the first Lyapunov coefficient, with derivatives by hand
            second, third = np.array([[-2 * a * y / g**3, g**-2], [g**-2, 0]]), np.zeros((2, 2, 2))
            third[0, 0, 0], third[0, 0, 1], third[0, 1, 0], third[1, 0, 0] = 6 * a * a * y / g**4, *[-2 * a / g**3] * 3
            w = np.sqrt(np.linalg.det(jacobian))
            P = np.column_stack([[1, 0], jacobian[:, 0] / w])
            B, Q = np.array([-second - np.diag([0.02, 0]), second - np.diag([0, 2 * d])]), np.linalg.inv(P)
            u, v = np.einsum("ai,ijk,jb,kc->abc", Q, B, P, P)
            U, V = np.einsum("ai,ijkl,jb,kc,ld->abcd", Q, np.array([-third, third]), P, P, P)
            quadratic = u[0, 1] * np.trace(u) - v[0, 1] * np.trace(v) - u[0, 0] * v[0, 0] + u[1, 1] * v[1, 1]
            assert quadratic / w == pytest.approx(-np.trace(U[0] + V[1]), rel=1e-5)
