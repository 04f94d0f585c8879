"""Singular strategies, against closed forms and reference values."""

import json
from pathlib import Path

import numpy as np
import pytest
from laboratory import on_attractor, oracle
from laboratory.comparison import load

import stoichjax as sj

GRAZERS = Path(__file__).parents[2] / "docs" / "examples" / "two-grazers.toml"
TRAIT = "--invader y2 --trait theta2=theta1 --range 0.005:0.2"
# A species is active from its date of emergence until 0.8 of each year.
EMERGENCE = """
forcing_period = 1
[states]
x = 0.5
y = 0.1
[parameters]
u = 0.3
m = 0.3
[define]
g = "4 * sin(pi * t)^2"
[equations]
x = "x * (if(u < mod(t, 1) < 0.8, g, 0) - (0.8 - u) - 0.2 - x - y)"
y = "y * (step(mod(t, 1) - m) * step(0.8 - mod(t, 1)) * g - (0.8 - m) - 0.2 - x - y)"
"""
GAUSSIAN = """
[states]
n1 = 0.5
n2 = 0.5
[parameters]
x1 = 0
x2 = 0
w = 0.5
peak = 0
bend = 1
cost = 0
near = 1
[define]
overlap = "exp(-near * (x2 - x1)^2 / (2 * w^2))"
[equations]
n1 = "n1 * (1 - (n1 + overlap * n2) * exp(bend * (x1 - peak)^2 / 2))"
n2 = "n2 * (1 - cost - (n2 + overlap * n1) * exp(bend * (x2 - peak)^2 / 2))"
"""
# Faster uptake v costs deaths. The quota of the mutant settles while it is absent, at a level that its trait sets.
QUOTA = """
[states]
N = 1
B1 = 0.1
Q1 = 1
B2 = 0.1
Q2 = 1
[parameters]
v1 = 1
v2 = 1
[define]
mu1 = "1 - 0.5 / Q1"
mu2 = "1 - 0.5 / Q2"
[equations]
N = "0.3 * (1 - N) - N * (v1 * B1 + v2 * B2)"
B1 = "(mu1 - 0.1 - 0.1 * v1) * B1"
Q1 = "v1 * N - mu1 * Q1"
B2 = "(mu2 - 0.1 - 0.1 * v2) * B2"
Q2 = "v2 * N - mu2 * Q2"
"""
STORE = """
[states]
N = 1
B1 = 0.1
S1 = 0.1
B2 = 0.1
S2 = 0.1
[parameters]
v1 = 1
v2 = 1
[equations]
N = "(0.1 + 0.1 * v1) * S1 + (0.1 + 0.1 * v2) * S2 - N * (v1 * B1 + v2 * B2)"
B1 = "(0.9 - 0.5 * B1 / S1 - 0.1 * v1) * B1"
S1 = "v1 * N * B1 - (0.1 + 0.1 * v1) * S1"
B2 = "(0.9 - 0.5 * B2 / S2 - 0.1 * v2) * B2"
S2 = "v2 * N * B2 - (0.1 + 0.1 * v2) * S2"
"""
PULSES = '[[events]]\nevery = 2\nset = { N = "0.8 * N + 0.3", B1 = "0.8 * B1", B2 = "0.8 * B2" }\n'


def gaussian(vary=None, ends=(-1, 1), **changes):
    return sj.evolve(load(GAUSSIAN).replace(**changes), "n2", {"x2": "x1"}, ends, vary)


@pytest.mark.parametrize(
    ("w", "bend", "near", "kind"),
    [(0.5, 1, 1, "branching"), (2, 1, 1, "ess"), (0.5, -1, 1, "repeller"), (0.8, -1, -1, "garden-of-eden")],
)
def test_gaussian_competition(w, bend, near, kind):
    found = gaussian(w=w, bend=bend, near=near)
    (strategy,) = found.strategies
    assert (strategy.kind, strategy.corner, found.caveats) == (kind, False, [])
    assert abs(strategy.value) < 1e-9 and strategy.curvature == pytest.approx(near / w**2 - bend, rel=1e-6)
    x, m = found.dataset.resident, found.dataset.mutant
    np.testing.assert_allclose(found.dataset.gradient, -bend * x, atol=1e-9)
    fitness = 1 - np.exp(-near * (x - m) ** 2 / (2 * w * w) + bend * (m * m - x * x) / 2)
    np.testing.assert_allclose(found.dataset.invasion, fitness, atol=1e-9)


def test_strategies_follow_two_parameters_wherever_they_fall_between_the_scanned_values():
    peaks = np.random.default_rng(0).uniform(-0.95, 0.95, 7)
    found = gaussian({"peak": peaks, "w": [0.9, 1.1]})
    assert [each.value for each in found.strategies] == pytest.approx(np.repeat(peaks, 2), abs=1e-9)
    assert [each.kind for each in found.strategies] == ["branching", "ess"] * 7
    assert found.strategies[1].at == {"peak": peaks[0], "w": 1.1}
    assert "Evolved" in sj.plot.evolution(found).axes[1].get_ylabel()


def test_the_command_its_files_and_its_refusals(cli):
    Path("g.toml").write_text(GAUSSIAN, encoding="utf-8")
    command = "evolve g.toml --invader n2 --trait x2=x1 --range -1:1"
    (found,) = json.loads(cli(f"{command} --json --out g.nc").out)["strategies"]
    assert [found[key] for key in ("convergent", "uninvadable", "corner", "kind")] == [True, False, False, "branching"]
    assert cli("plot g.nc --dpi 60").status == 0 and Path("g.png").exists()
    assert cli(f"{command} --vary w=0.5,2 --out g.csv --plot g.png --dpi 60").status == 0
    assert [line.split(",")[2] for line in Path("g.csv").read_text().splitlines()] == ["kind", "branching", "ess"]
    assert "favours higher values" in cli(f"{command} --set peak=3").out
    differs, idle = cli(f"{command} --set cost=0.001"), cli(f"{command} --set bend=0")
    assert differs.status == 2 and "differs in more than this trait" in differs.err
    assert idle.status == 3 and "no effect" in idle.err
    assert "no trait of the mutant alone" in cli("evolve g.toml --invader n2 --trait x1=x2 --range -1:1").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--trait theta2 --range 0.01:0.1", "must pair"),
        ("--trait theta2=theta2 --range 0.01:0.1", "a parameter of its own"),
        ("--trait theta2=teta1 --range 0.01:0.1", "Did you mean 'theta1'"),
        ("--trait theta2=theta1 --range 0.1:0.01", "must be the lower"),
        ("--trait theta2=theta1 --range 0:0.1", "must be positive"),
        ("--trait theta2=theta1 --range 0.01:0.1:5", "two ends"),
        ("--trait theta2=theta1 --range 0.01:0.1 --vary theta1=0.01,0.02", "is the trait"),
        ("--trait theta2=theta1 --range 0.01:0.1 --vary K=0.1:1:100 --vary P=0.01:0.1:100", "at most 4,096"),
    ],
)
def test_bad_input(cli, flags, message):
    found = cli(f"evolve --invader y2 {flags}", GRAZERS)
    assert found.status == 2 and message in found.err


@pytest.mark.slow
def test_the_grazers_ratio_on_liebigs_corner_and_on_a_cycle(cli):
    found = cli(f"evolve {TRAIT} --vary K=0.4,1 --json", GRAZERS)
    corner, cycling = json.loads(found.out)["strategies"]
    assert (corner["kind"], corner["corner"], corner["K"]) == ("ess", True, 0.4) and "dies out" in found.err
    assert corner["value"] == pytest.approx(0.0481008164, abs=1e-10)
    assert corner["slopes"] == pytest.approx([0.8946, -4.303], rel=1e-4)
    assert [corner["state"]["x"], corner["state"]["y1"]] == pytest.approx([0.14860178, 0.37113992], abs=1e-8)

    def fitness(factor):
        values = {"K": 1, "theta1": cycling["value"], "theta2": factor * cycling["value"], "y2": 0}
        run = oracle.attractor(
            GRAZERS.read_text(encoding="utf-8"), values, [["x"], ["y1"], ["y2"]], (), oracle.CAREFUL
        )[1]
        return on_attractor.growth_when_rare(run, ["y2"])

    below, above, step = fitness(0.995), fitness(1.005), 0.005 * cycling["value"]
    assert (cycling["outcome"], cycling["kind"], cycling["corner"]) == ("cycle", "ess", False)
    assert (below + above) / step**2 == pytest.approx(cycling["curvature"], rel=0.01)
    assert abs((above - below) / (2 * step) / cycling["curvature"]) < 1e-4 * cycling["value"]

    assert "several attractors" in cli(f"evolve {TRAIT} --set K=0.61", GRAZERS).err
    barren = cli(f"evolve {TRAIT} --set K=0.05", GRAZERS)
    assert barren.status == 3 and "The resident dies out for theta1 from 0.005 to 0.2" in barren.err


@pytest.mark.slow
@pytest.mark.parametrize("text", [QUOTA, STORE], ids=["quota", "store"])
def test_a_mutant_with_a_quota_evolves_to_need_the_least_nutrient(text):
    """With deaths d = (1 + v) / 10, it needs N = d / (2 v (1 - d)), which is least where v^2 + 2 v = 9."""
    (strategy,) = sj.evolve(load(text), "B2", "v2=v1", "0.5:8").strategies
    assert (strategy.kind, strategy.corner) == ("ess", False) and strategy.value == pytest.approx(10**0.5 - 1, rel=1e-7)


@pytest.mark.slow
def test_the_gradient_takes_in_the_quota_under_pulses():
    found, text = sj.evolve(load(QUOTA + PULSES), "B2", "v2=v1", "1:3"), QUOTA + PULSES
    runs = (
        oracle.attractor(text, {"v1": 1, "v2": v, "B2": 0}, [["B1"], ["B2"]], (), oracle.CAREFUL)[1]
        for v in (0.99, 1.01)
    )
    below, above = (on_attractor.growth_when_rare(run, ["B2"]) for run in runs)
    assert float(found.dataset.gradient[0]) == pytest.approx((above - below) / 0.02, rel=1e-3)


@pytest.mark.slow
def test_a_trait_that_is_the_time_of_a_switch():
    found = sj.evolve(load(EMERGENCE), "y", "m=u", "0.02:0.45")
    (strategy,) = found.strategies
    assert (strategy.kind, strategy.corner, found.caveats) == ("ess", False, [])
    assert strategy.value == pytest.approx(1 / 6, abs=1e-8)
    np.testing.assert_allclose(found.dataset.gradient, 1 - 4 * np.sin(np.pi * found.dataset.resident) ** 2, atol=1e-6)


@pytest.mark.slow
def test_a_gradient_that_fitness_belies_is_not_followed():
    """The larger of two wins each contest, however small its lead, while the slope favours the smaller."""
    text = """
        [states]
        x = 0.5
        y = 0.1
        [parameters]
        u = 0.3
        m = 0.3
        [equations]
        x = "x * (1 - u - x - y)"
        y = "y * (1 - m - x - y + if(m > u, 0.1, 0) * x - if(m < u, 0.1, 0) * x)"
    """
    with pytest.raises(sj.NoAnswerError, match=r"Selection cannot be told.* for u from 0\.1 to 0\.5"):
        sj.evolve(load(text), "y", "m=u", "0.1:0.5")
