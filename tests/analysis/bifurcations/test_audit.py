"""Each part of the search is broken in turn, and the audit must mend the diagram or say so."""

import known_systems as known
import numpy as np
import pytest
from known_systems import assert_points, rows

import stoichjax as sj
from stoichjax.analysis.bifurcations import branches, cycle_search, periodic

# A stable focus at the origin, an unstable ring and a stable one.
BISTABLE = {"m": (-0.2, -0.1)}


@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
def test_attractors_that_the_search_has_missed_are_followed(monkeypatch):
    monkeypatch.setattr(branches, "find_roots", lambda *_: [])
    monkeypatch.setattr(cycle_search.AutonomousSearch, "_values", lambda _: [])
    diagram = sj.bifurcate(known.Rings(), {"m": (-0.4, -0.1)})
    assert_points(diagram, [("cycle-fold", -0.25)])
    np.testing.assert_allclose(diagram.multistable, [(-0.25, -0.1, 1, 1)], atol=1e-9)
    np.testing.assert_allclose(rows(diagram, "equilibrium")["x_max"], 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "stable", "message"),
    [
        (branches.Equilibria, False, "lacks, or draws as unstable"),
        (periodic.Cycles, True, "does not return to it"),
    ],
)
def test_a_wrong_stability_is_reported(monkeypatch, problem, stable, message):
    monkeypatch.setattr(problem, "is_stable", lambda *_: stable)
    with pytest.warns(sj.StoichWarning, match=message):
        sj.bifurcate(known.Rings(), BISTABLE)


@pytest.mark.slow
def test_an_attractor_that_is_drawn_twice_is_reported(monkeypatch):
    monkeypatch.setattr(branches, "passes", lambda *_: False)
    monkeypatch.setattr(branches, "find_roots", lambda *given, find=branches.find_roots: find(*given)[:2])
    with pytest.warns(sj.StoichWarning, match="the same attractor"):
        sj.bifurcate(known.Rings(), BISTABLE)
