import numpy as np

from stoichjax.analysis.newton import Residuals, damped_newton


def test_each_start_finds_its_own_root_where_plain_steps_would_overshoot():
    targets = np.array([[-2.0], [0.5], [3.0]])

    def residuals(x, rows):
        return Residuals(np.arctan(x - targets[rows]), 1 / (1 + (x - targets[rows])[..., None] ** 2), 1e-12)

    points, solved = damped_newton(residuals, np.zeros((3, 1)), 100.0)
    assert solved.all()
    np.testing.assert_allclose(points, targets, atol=1e-12)


def test_a_step_out_of_the_domain_is_taken_back_and_a_start_outside_it_fails():
    def residuals(x, rows):
        return Residuals(np.log(np.where(x > 0, x, np.nan)), 1 / x[..., None], 1e-12)

    points, solved = damped_newton(residuals, np.array([[5.0], [-1.0]]), 100.0)
    assert solved.tolist() == [True, False] and abs(points[0, 0] - 1) < 1e-11


def test_a_continuum_is_met_at_its_nearest_point_and_a_contradiction_is_given_up_at_once():
    calls = []

    def residuals(x, rows):
        calls.append(rows.tolist())
        values = x.sum(axis=1, keepdims=True) - np.array([[2.0, 2.0], [-1.0, 1.0]])[rows]
        return Residuals(values, np.ones((len(x), 2, 2)), 1e-12)

    points, solved = damped_newton(residuals, np.array([[1.0, 0.0], [0.0, 0.0]]), 1.0)
    assert solved.tolist() == [True, False] and calls[1] == [0]
    np.testing.assert_allclose(points[0], [1.5, 0.5])
