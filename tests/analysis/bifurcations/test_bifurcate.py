import known_systems as known
import numpy as np
import pytest
from known_systems import assert_points, from_text, rows
from scipy.integrate import solve_ivp

import stoichjax as sj

KNIFE_EDGE = [
    ("transcritical", 0.0162037),
    ("fold", 0.0315104),
    ("hopf", 0.0586522),
    ("transcritical", 0.11664),
    ("fold", 0.121203),
]


@pytest.mark.parametrize("ends", [(0, 0.2), (500, 0.001)])
def test_knife_edge_points_do_not_depend_on_the_range(ends):
    diagram = sj.bifurcate(sj.model("knife-edge"), {"P": ends}, cycles=False)
    assert_points(diagram, KNIFE_EDGE, 6e-8, without=["border"])
    assert [p.value for p in diagram.points if "meet at the kink" in p.note] == [pytest.approx(0.0189950, abs=5e-8)]
    np.testing.assert_allclose(diagram.multistable, [(0.11664, 0.121203, 2, 0)], atol=1e-9)


def test_lke_points_and_no_border_where_only_an_absent_species_feels_the_kink():
    diagram = sj.bifurcate(sj.model("lke"), {"K": (0.05, 2.2)}, cycles=False)
    expected = [("transcritical", 0.157035), ("hopf", 0.564070), ("fold", 0.979435), ("transcritical", 1.91)]
    assert_points(diagram, expected, 5e-7, without=["border"])
    assert all(point.state["y"] > 0 for point in diagram.points if point.kind == "border")


@pytest.mark.parametrize(
    ("changes", "vary", "expected", "tolerance"),
    [
        ({}, {"N_T": (2, 100)}, [("hopf", 14.18167), ("border", 15.51805)], 5e-6),
        ({"growth": "k2", "conversion": "g1"}, {"N_T": (1, 50)}, [("hopf", 1.626235)], 5e-7),
        ({}, {"D": (0, 2)}, [("transcritical", 0.0311966), ("transcritical", 1.2)], 5e-8),
    ],
)
def test_andersen_points(changes, vary, expected, tolerance):
    assert_points(sj.bifurcate(sj.model("andersen", **changes), vary, cycles=False), expected, tolerance)


def test_two_grazers_coexist_between_two_invasions():
    diagram = sj.bifurcate(sj.model("lke-two-grazers"), {"K": (0.92, 1.1)}, cycles=False)
    first, last = (point for point in diagram.points if point.kind == "transcritical")
    assert (first.state["y1"], last.state["y2"]) == (0, 0)
    both = diagram.table.where((diagram.table["y1_min"] > 0) & (diagram.table["y2_min"] > 0), drop=True)
    assert both["stable"].all()
    np.testing.assert_allclose([both["K"].min(), both["K"].max()], [first.value, last.value], atol=1e-7)
    np.testing.assert_allclose(both["x_min"], 0.591846, atol=5e-7)


@pytest.mark.parametrize(
    ("model", "vary", "expected"),
    [
        (known.Cubic(), {"r": (-1, 1)}, [("pitchfork", 0)]),
        (known.Cubic(r=1e-3), {"h": (-1, 1)}, [("fold", -np.sqrt(4e-9 / 27)), ("fold", np.sqrt(4e-9 / 27))]),
        (known.Crossing(), {"r": (-5, 5)}, [("transcritical", 1), ("fold", 2.5), ("fold", 3.5)]),
        (known.Chemostat(), {"D": (0, 2)}, [("transcritical", 2 / 3)]),
        (known.Stages(), {"b": (0, 5)}, [("transcritical", 1.2)]),
        (sj.model("lotka-volterra"), {"alpha": (0, 2)}, []),
    ],
)
def test_closed_forms(model, vary, expected):
    assert_points(sj.bifurcate(model, vary, cycles=False), expected)


@pytest.mark.slow
def test_a_conserved_total_whose_weights_are_varied():
    with pytest.warns(sj.StoichWarning, match="conserves"):
        assert_points(sj.bifurcate(known.ClosedCycle(m=2), {"q": (0.2, 1)}), [("transcritical", 0.5)])


@pytest.mark.slow
def test_rings_have_their_exact_envelope_fold_and_bistable_range():
    diagram = sj.bifurcate(known.Rings(), {"m": (-0.6, 0.4)})
    assert_points(diagram, [("cycle-fold", -0.25), ("hopf", 0)])
    assert diagram.points[1].note == "an unstable cycle branches off"
    np.testing.assert_allclose(diagram.multistable, [(-0.25, 0, 1, 1)], atol=1e-9)
    cycles = rows(diagram, "cycle")
    square = cycles["x_max"].values ** 2
    np.testing.assert_allclose(square**2 - square, cycles["m"], atol=1e-7)
    np.testing.assert_allclose(cycles["period"], 2 * np.pi, rtol=1e-7)
    clear = np.abs(square - 0.5) > 1e-5
    np.testing.assert_array_equal(cycles["stable"].values[clear], square[clear] > 0.5)


def test_an_unstable_cycle_is_found_with_no_bifurcation_in_the_range():
    cycles = rows(sj.bifurcate(known.Rings(), {"m": (-0.2, -0.1)}), "cycle")
    assert sorted(bool(branch["stable"][0]) for _, branch in cycles.groupby("branch")) == [False, True]


def test_a_ring_ends_on_a_fold():
    diagram = sj.bifurcate(known.Rings(b=-1, s=1), {"m": (1, 3)})
    assert_points(diagram, [("fold", 2)])
    assert diagram.points[0].period == np.inf


@pytest.mark.slow
def test_the_knife_edge_cycle_runs_from_the_hopf_point_to_the_fold():
    diagram = sj.bifurcate(sj.model("knife-edge"), {"P": (0.02, 0.1)})
    assert_points(diagram, KNIFE_EDGE[1:3], 6e-8, without=["border", "cycle-fold"])
    notes = {point.kind: point.note for point in diagram.points}
    assert "a cycle ends on it" in notes["fold"] and notes["hopf"] == "a stable cycle branches off"
    # Between two close folds, where the cycle first touches a kink, independent orbits settle on two cycles.
    (several,) = diagram.multistable
    assert several.cycles == 2
    P, peaks = (several.low + several.high) / 2, []

    def rates(t, state):
        x, y = state
        Q = (P - 0.03 * y) / x
        eaten = min(0.81 * x / (0.25 + x), 0.0243 / Q)
        return 1.2 * x * (1 - x / min(1.5, Q * x / 0.0038)) - eaten * y, (min(0.8, Q / 0.03) * eaten - 0.25) * y

    for fold in (point for point in diagram.points if point.kind == "cycle-fold"):
        run = solve_ivp(
            rates, (0, 1500), [*fold.state.values()], rtol=1e-8, atol=1e-10, events=lambda t, s: rates(t, s)[1]
        )
        peaks.append((fold.state["y"], run.y_events[0][-2:, 1].max()))
    (low_start, low_end), (high_start, high_end) = sorted(peaks)
    assert low_end < low_start < high_start < high_end


@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
@pytest.mark.slow
def test_the_lemming_cycle_folds_and_its_unstable_partner_ends_on_the_saddle():
    diagram = sj.bifurcate(sj.model("lemming", P=0.4), {"b": (0.1, 0.6)})
    fold, end = diagram.points
    assert (fold.kind, end.kind) == ("cycle-fold", "homoclinic")
    assert fold.value == pytest.approx(0.22501, abs=5e-6)
    saddle = sj.equilibria(sj.model("lemming", P=0.4, b=end.value))[-1]
    assert saddle.kind == "saddle" and end.state == pytest.approx(saddle.state)
    np.testing.assert_allclose(diagram.multistable, [(fold.value, 0.6, 1, 1)], atol=1e-9)
    narrow = sj.bifurcate(sj.model("lemming", P=0.4), {"b": (0.2, 0.22502)})
    assert_points(narrow, [("cycle-fold", fold.value)])


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"k": (0, 1)}, "Did you mean 'K'"),
        ({"x0": (0, 1)}, "is a start"),
        ({"K": (1, 1)}, "no length"),
        ({"K": (-1, 1)}, "must be positive"),
        ({"K": (0, np.inf)}, "finite"),
        ({"K": (0, 1, 2)}, "two numbers"),
        ({"K": (0, 1), "P": (0, 1)}, "bifurcation_curves"),
        ("K", "must map one parameter"),
    ],
)
def test_bad_ranges(vary, message):
    with pytest.raises(sj.InputError, match=message):
        sj.bifurcate(sj.model("lke"), vary)


def test_no_false_point_stands_beside_a_pitchfork(tmp_path):
    text = """
    states = { X = 0.2, Y = 0.1 }
    parameters = { S = 1.0 }
    [equations]
    X = "0.1 + (S * X)^2 / ((S * X)^2 + Y^2 / 4 + 0.25) - X"
    Y = "0.1 + (S * Y)^2 / ((S * Y)^2 + X^2 / 4 + 0.25) - Y"
    """
    diagram = sj.bifurcate(from_text(tmp_path, text), {"S": (0.1, 2.5)}, cycles=False)
    pitchforks = [("pitchfork", 0.8588378), ("pitchfork", 1.0061644)]
    assert_points(diagram, [("fold", 0.8236916)] * 2 + pitchforks + [("fold", 1.1273898)] * 2, 1e-7)
    assert [each.equilibria for each in diagram.multistable] == [3, 2, 3]
    assert min(np.ptp(piece["X_max"].values) for _, piece in rows(diagram, "equilibrium").groupby("branch")) > 1e-3


@pytest.mark.slow
def test_two_eigenvalues_that_pass_zero_together_are_one_point():
    diagram = sj.bifurcate(known.Trio(), {"a": (0.5, 3)}, cycles=False)
    assert_points(diagram, [("fold", 1.5)] * 3 + [("transcritical", 8 - np.sqrt(40))], 1e-8)


def test_washout_does_not_depend_on_how_a_formula_is_spelt(tmp_path):
    diagram = sj.bifurcate(from_text(tmp_path, known.SHADE), {"D": (0.1, 3)}, cycles=False)
    assert_points(diagram, [("transcritical", 2 / 3)])
    assert diagram.multistable == []


@pytest.mark.slow
def test_a_harvest_hides_nothing_and_gets_its_rate(tmp_path):
    model, x = from_text(tmp_path, known.HARVEST), 0.0625 / 0.398
    diagram = sj.bifurcate(model, {"K": (0.05, 0.8)})
    assert_points(diagram, [("transcritical", x), ("hopf", 0.25 + 2 * x)])
    rest, cycle = rows(diagram, "equilibrium"), rows(diagram, "cycle").isel(row=-1)
    np.testing.assert_allclose(rest["H_rate"], 0.05 * rest["y_max"], rtol=1e-12)
    assert rest["H_max"].isnull().all() and float(cycle["K"]) == pytest.approx(0.8)
    run = solve_ivp(model.replace(K=0.8).rhs, (0, 600), [0.5, 0, 0.25], "DOP853", rtol=1e-9, dense_output=True)
    gained = run.sol(600)[1] - run.sol(600 - float(cycle["period"]))[1]
    assert float(cycle["H_rate"] * cycle["period"]) == pytest.approx(gained, rel=1e-4)


@pytest.mark.slow
def test_a_branch_goes_on_along_a_switch(tmp_path):
    diagram = sj.bifurcate(from_text(tmp_path, known.THRESHOLD), {"c": (0.1, 1.5)})
    assert_points(diagram, [("border", 0.4), ("border", 1)])
    stock = diagram.table.where(diagram.table["stable"], drop=True)
    np.testing.assert_allclose(stock["x_max"], stock["c"].clip(0.4, 1), atol=1e-9)
    np.testing.assert_allclose(stock["H_rate"], stock["x_max"] * (1 - stock["x_max"]), atol=1e-9)
    assert np.diff(np.sort(stock["c"])).max() < 0.03 and diagram.multistable == []


def test_a_switch_in_the_parameter_is_reported(tmp_path):
    text = 'states = { x = 1.0 }\nparameters = { p = 1.0 }\nequations = { x = "x * (if(p < 2, p, 1) - x)" }'
    with pytest.warns(sj.StoichWarning, match="stops at p = 2,"):
        diagram = sj.bifurcate(from_text(tmp_path, text), {"p": (0.5, 3)})
    stable = diagram.table.where(diagram.table["stable"] & (np.abs(diagram.table["p"] - 2) > 1e-6), drop=True)
    np.testing.assert_allclose(stable["x_max"], np.where(stable["p"] < 2, stable["p"], 1))


@pytest.mark.parametrize(("b", "note"), [(-1, "supercritical"), (1, "subcritical"), (0, "")])
def test_a_hopf_point_has_its_criticality_without_cycles(b, note):
    assert [p.note for p in sj.bifurcate(known.Rings(b=b), {"m": (-1, 1)}, cycles=False).points] == [note]


def test_a_change_of_stability_with_no_located_point_is_reported(monkeypatch):
    monkeypatch.setattr("stoichjax.analysis.bifurcations.branches._meaning", lambda problem, event: None)
    with pytest.warns(sj.StoichWarning, match="stability of a branch of equilibria changes near m ="):
        sj.bifurcate(known.Rings(), {"m": (-1, 1)}, cycles=False)
