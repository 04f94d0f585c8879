"""The verdicts of a diagram, each on made-up input."""

from types import SimpleNamespace

import numpy as np
import pytest

from stoichjax.analysis.bifurcations import audit, cycle_changes
from stoichjax.analysis.bifurcations.branches import determinant, invaders, with_products
from stoichjax.analysis.bifurcations.continuation import Arc, Detection, Point, Problem, stretches, unexplained
from stoichjax.analysis.bifurcations.envelopes import Envelope, are_alike, passages
from stoichjax.analysis.bifurcations.families import without_overlap
from stoichjax.analysis.bifurcations.periodic import distance_to_infinite_period, least_period
from stoichjax.analysis.bifurcations.return_map import refilled_unit
from stoichjax.analysis.invaders import GroupGrowth

DENSITIES = np.zeros(2)


def point(u, tangent=(0.0, 1.0), growth=-1.0, **data):
    tests = np.array([tangent[-1], 1.0, growth])
    return Point(np.array(u, float), None, None, SimpleNamespace(**data), tangent=np.array(tangent), tests=tests)


def envelope(low, high=None, period=np.nan):
    return Envelope(period, np.array(low, float), np.array(low if high is None else high, float))


class Scalar(Problem):
    def is_stable(self, point):
        return point.tests[-1] < 0


@pytest.mark.parametrize(("laps", "true", "least"), [(1, 1, 1), (2, 1, 1), (6, 2, 2), (6, 3, 3), (8, 8, 8), (4, 3, 4)])
def test_a_cycle_has_the_least_period_that_divides_its_laps(laps, true, least):
    assert least_period(laps, lambda k: 1e-9 if k % true == 0 else 1e-3) == least


def test_attractors_are_told_apart_by_period_kind_and_each_state_in_its_own_units():
    cycle = envelope([1e-9, 0], [2e-9, 5e8], 3.0)
    assert are_alike(cycle, envelope([1e-9, 1], [2e-9, 5e8 + 1], 3.0), DENSITIES)
    for other in (cycle._replace(period=6.0), cycle._replace(period=np.nan), envelope([1e-9, 0], [3e-9, 5e8], 3.0)):
        assert not are_alike(cycle, other, DENSITIES)
    assert not are_alike(envelope([1, 0]), envelope([1, 1e-20]), DENSITIES)
    assert are_alike(envelope([1, 0]), envelope([1, 1e-20]), np.array([0, 1.0]))


def test_the_audit_names_what_is_missing_and_what_is_drawn_twice():
    drawn = [envelope([1, 0]), envelope([1, 1], [2, 2], 5.0)]
    assert audit.unmatched([drawn[1], envelope([0, 1]), drawn[0]], drawn, DENSITIES) == [1]
    assert not audit.has_copies(drawn, DENSITIES) and audit.has_copies([*drawn, drawn[1]], DENSITIES)


def test_the_audit_visits_every_range_that_is_wide_enough_and_keeps_clear_of_bifurcations():
    marks, done = np.array([0, 0.5, 0.5001, 0.51, 1]), []
    while (value := audit.next_value(marks, [0.2, 0.3, 0.49999], done)) is not None:
        done.append(value)
    assert np.histogram(done, marks)[0].tolist() == [2, 0, 1, 1] and done[:2] == [0.2, 0.3]


def test_a_folded_branch_passes_a_value_twice():
    branch = [point([x, p], period=np.nan, low=np.array([x]), high=np.array([x])) for x, p in ((1, 0), (2, 1), (4, 0))]
    assert [each.envelope.high[0] for each in passages(branch, 0.5, np.zeros(1))] == [1.5, 3]


def test_a_branch_is_cut_where_its_stability_changes_and_a_change_needs_a_bifurcation():
    points = [point([0, p], growth=p - 2) for p in (0, 1, 2, 3, 4)]
    arcs = [Arc(points, [Detection(False, 2, points[2], points[1], points[3])], "range")]
    assert [(stable, len(run)) for stable, run in stretches(Scalar(), arcs)] == [(True, 3), (False, 3)]
    assert unexplained(Scalar(), arcs, np.array([2.0])) == [] and unexplained(Scalar(), arcs, np.array([3.5])) == [2]


def test_a_step_onto_a_repeated_cycle_is_dropped_with_what_it_detected():
    points = [point([0, p]) for p in range(5)]
    true, false = (Detection(False, 1, points[i], points[i - 1], points[i + 1]) for i in (1, 3))
    kept = without_overlap(Arc(points, [true, false], "repeated"))
    assert [p.u[-1] for p in kept.points] == [0, 1, 2] and [d.point.u[-1] for d in kept.detections] == [1]


def test_only_a_jump_to_a_large_cycle_round_the_small_one_is_a_canard():
    def cycle(size, mean=1.0):
        return SimpleNamespace(size=size, low=np.array([mean - size]), high=np.array([mean + size]), mean=mean)

    assert cycle_changes.is_explosion(cycle(0.9), cycle(0.2), 1e-7)
    assert not cycle_changes.is_explosion(cycle(0.005), cycle(0.01), 1e-7)  # beside a Hopf point
    assert not cycle_changes.is_explosion(cycle(0.5), cycle(0.501), 1e-7)  # one cycle, reached from both sides
    assert not cycle_changes.is_explosion(cycle(0.9), cycle(0.2, mean=5.0), 1e-7)
    assert not cycle_changes.is_explosion(cycle(0.9), cycle(0.2), 1e-2)


def test_a_period_that_grows_as_at_a_fold_says_how_far_the_fold_is():
    def at(period, power):
        return point([np.log(period), -(period**-power)], (1.0, power * period**-power))

    assert distance_to_infinite_period(at(80.0, 2), at(100.0, 2)) == pytest.approx(1e-4)
    assert distance_to_infinite_period(at(80.0, 5), at(100.0, 5)) is None
    assert distance_to_infinite_period(at(8.0, 2), at(10.0, 2)) is None


def test_a_branch_that_stalls_has_ended_only_if_a_species_is_leaving_it():
    field = SimpleNamespace(size=1, signed=np.array([False]), scale=np.ones(1))
    problem = SimpleNamespace(field=field, present=np.array([True]))

    def arc(high, tangent):
        return Arc([point([0, 0, 1], tangent, high=np.array([high]))], [], "limit")

    falling = arc(0.1, (-1, 0, 1e-7))
    assert cycle_changes.stalls(falling) and not cycle_changes.stalls(arc(0.1, (-1, 0, 0.1)))
    assert cycle_changes.fades(problem, arc(1e-6, (-1, 0, 1e-7))) and not cycle_changes.fades(problem, falling)
    assert cycle_changes.falls_to_invasion(problem, falling, np.array([1.00001]))
    assert not cycle_changes.falls_to_invasion(problem, falling, np.array([1.1]))
    assert not cycle_changes.falls_to_invasion(problem, arc(0.1, (1, 0, 1e-7)), np.array([1.0]))


def test_a_pool_is_refilled_only_if_a_trace_of_it_never_matters():
    means = np.array([2e-6, 2e-6])
    assert refilled_unit(means, np.array([1e-9, 1e-12])) == pytest.approx(2e-6)
    assert refilled_unit(means, np.array([1e-6, 1e-6])) == pytest.approx(2e-8)
    assert refilled_unit(means, np.array([1e-9, 0.3])) == refilled_unit(means[:0], means[:0]) == 0


def test_invaders_come_with_their_equals_and_with_what_they_feed():
    assert invaders(GroupGrowth(np.array([1e-15, -0.3, -1e-15]), np.eye(3)), 0).tolist() == [1, 0, 1]
    linear = np.array([[0, 0, 0, 0], [1, -2, 0, 0], [0, 3, -1, 0], [0, 0, 0, -1.0]])
    np.testing.assert_allclose(with_products(linear, np.ones(4, bool), np.eye(4)[0]), [1, 0.5, 1.5, 0])


def test_the_determinant_keeps_its_sign_where_a_product_would_overflow():
    assert determinant(np.array([-1e200, 1e200 + 1e200j, 1e200 - 1e200j])) == -1e200
    assert determinant(np.array([1.0, 1e-17])) == 0
