"""Verdicts on a sample of generated laboratory models, and tests of the generator and the oracle that judge them.

`python benchmarks/verdicts.py --show SEED` prints a model, and both answers for each cell that disagrees.
"""

import math
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from laboratory.comparison import check_sweep
from laboratory.diagrams import check_diagram, check_value
from laboratory.equations import Equations
from laboratory.generator import NATURAL, draw_units, laboratory
from laboratory.oracle import Verdict, settle
from laboratory.references import reference
from laboratory.relations import RELATIONS, check_relation

TESTS = Path(__file__).parent
CHAIN = (TESTS.parent / "docs" / "examples" / "food-chain.toml").read_text(encoding="utf-8")


def text_of(start, equations, every=None, **changes):
    lines = ["[states]", *(f"{name} = {value}" for name, value in start.items()), "[parameters]", "[equations]"]
    lines += [f'{name} = "{formula}"' for name, formula in zip(start, equations)]
    if every:
        lines += ["[[events]]", f"every = {every}", *(f'set.{name} = "{new}"' for name, new in changes.items())]
    return "\n".join(lines)


def summary(result):
    return [(each["cell"], each["kind"], each["what"]) for each in result["findings"]]


def test_the_oracle_and_the_generator_share_no_code_with_the_package():
    code = "import sys, laboratory.references; assert not {'stoichjax', 'jax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=TESTS, check=True)


def test_the_oracle_refills_a_pool_that_was_drawn_down_to_nothing():
    uptake = "1.5 * N / (0.01 + N) * A"
    text = text_of({"N": 1, "A": 0.01}, [f"-{uptake}", uptake], 4, N="0.1 * N + 0.9", A="0.1 * A")
    found = settle(text, {}, [["A"]])
    assert (found.period, found.persists) == (4, {"N": True, "A": True})
    assert [found.high["A"], found.mean["A"], found.high["N"]] == pytest.approx([1, 0.762398, 0.9], rel=1e-5)


@pytest.mark.parametrize("start", [0, 2, 1e6])
def test_the_oracle_tops_up_from_any_start(start):
    found = settle(text_of({"x": start}, ["-0.2 * x"], 1, x="max(x, 1)"), {}, [["x"]])
    assert [found.low["x"], found.high["x"]] == pytest.approx([math.exp(-0.2), 1])


def test_the_oracle_comes_back_from_a_trough_below_the_least_float():
    # While y falls from 3000, x sinks to about exp(-3000).
    found = settle(text_of({"x": 0.5, "y": 3000}, ["x * (1 - x - y)", "-y"]), {}, [["x"], ["y"]])
    assert found.persists == {"x": True, "y": False} and found.mean["x"] == pytest.approx(1)


def test_the_oracle_brings_stages_back_from_such_a_trough():
    equations = ["-(0.6 + y) * J", "0.4 * J - (0.2 + y) * A", "-y"]
    text = text_of({"J": 0, "A": 1, "y": 1000}, equations, 1, J="J + 200 * exp(-(J + A)) * A")
    found = settle(text, {}, [["J", "A"], ["y"]])
    assert found.period == 1 and found.low["A"] == pytest.approx(4.743894, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "level"),
    [("x^2 / (1 + x) - 1.5 * x^2", 0), ("x * (-1e-5 - x)", 0), ("x * (1e-5 - x)", 1e-5)],
)
def test_the_oracle_tells_slow_decline_from_a_low_level(rate, level):
    found = settle(text_of({"x": 0.5}, [rate]), {}, [["x"]])
    assert found.persists["x"] == (level > 0) and found.mean["x"] == pytest.approx(level, rel=1e-4)


@pytest.mark.parametrize(("r", "period"), [(2.95, 1), (3.2, 2), (3.5, 4), (3.835, 3)])
def test_the_oracle_finds_the_least_periods_of_the_logistic_map(r, period):
    text = text_of({"x": 0.3}, ["-x"], 1, x=f"{r} * exp(1) * x * (1 - exp(1) * x)")
    assert settle(text, {}, [["x"]]).period == period


def test_the_oracle_leaves_out_a_forcing_that_has_no_effect():
    text = text_of({"x": 0.5}, ["x * (1 - x)"], 2, x="0.5 * x") + '\n[[events]]\nevery = 3\nset.x = "max(x, {})"'
    assert [settle(text.format(stock), {}, [["x"]]).period for stock in (0.01, 0.9)] == [2, 6]


def test_the_oracle_times_a_cycle_and_gives_no_verdict_on_chaos():
    species = [["x"], ["y"], ["z"]]
    assert settle(CHAIN, {"b1": 2.2}, species).period == pytest.approx(57.7923, rel=1e-5)
    assert not settle(CHAIN, {"b1": 3}, species).settled


@pytest.mark.parametrize("doomed", [False, True])
def test_generated_models_are_well_posed_in_any_units(doomed):
    """Nothing leaves an empty state, closed systems keep their totals, and the unit parameters only rescale."""
    closed = 0
    for seed in range(40):
        lab, draws = laboratory(seed, doomed), random.Random(seed)
        units, t = draw_units(draws), draws.uniform(0, 10)
        natural, scaled = (Equations(lab.text(), each, lab.species) for each in (NATURAL, units))
        scales = np.array([lab.scale(name, units) for name in lab.start])
        x = np.array([value or 0.1 for value in lab.start.values()])
        rates = np.array(natural.rates(t, x))
        rescaled = scaled.rates(t * units["uT"], x * scales)
        assert rescaled / scales * units["uT"] == pytest.approx(rates), seed
        for (*times, _, apply), (*own_times, _, own) in zip(*(m.repeating + m.listed for m in (natural, scaled))):
            assert own(0, x * scales) / scales == pytest.approx(apply(0, x)) and min(apply(0, x)) >= 0, seed
            assert np.divide(own_times, units["uT"]) == pytest.approx(times), seed
        for k, name in enumerate(lab.start):
            empty = [1e-30 if other in (name, f"S_{name}") else v for other, v in zip(lab.start, x)]
            if not name.startswith(("Q_", "S_")):  # stores stay above the least quota
                assert natural.rates(t, empty)[k] > -1e-20, (seed, name)
        for total in map(natural.quantity, lab.totals.values()):
            closed += 1
            assert total(t, x + 1e-6 * rates) == pytest.approx(total(t, x - 1e-6 * rates), abs=1e-13), seed
            assert all(total(t, apply(t, x)) == pytest.approx(total(t, x)) for *_, apply in natural.repeating), seed
    assert closed >= 3


@pytest.mark.slow
def test_planted_faults_are_found():
    lab = laboratory(8)
    verdicts = [reference(lab, cell) for cell in lab.cells]
    verdicts[0] = verdicts[0]._replace(persists=verdicts[0].persists | {"P": False})
    verdicts[1] = verdicts[1]._replace(period=2 * verdicts[1].period)
    verdicts[2] = verdicts[2]._replace(mean=verdicts[2].mean | {"P": 1.01 * verdicts[2].mean["P"]})
    verdicts[3] = Verdict("unresolved", "budget")
    expected = [
        (0, "wrong", "survivors: P"),
        (1, "wrong", "period"),
        (2, "wrong", "means: P"),
        (3, "unsettled", "budget"),
    ]
    assert summary(check_sweep(lab, (verdicts, []))) == expected

    right = reference(lab, lab.start)
    false = right._replace(high={name: 2 * value + 1 for name, value in right.high.items()})
    for drawn, kinds in [([right], []), ([], ["missing"]), ([right, false], ["false"]), ([right, right], ["false"])]:
        findings, _ = check_value(lab, {}, [(each, each) for each in drawn], random.Random(0))
        assert [each["kind"] for each in findings] == kinds


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 7, 9, 37])
def test_a_sweep_agrees_with_scipy(seed):
    result = check_sweep(laboratory(seed))
    assert summary(result) == [] and result["judged"] >= 15


@pytest.mark.slow
@pytest.mark.parametrize("relation", RELATIONS)
def test_no_verdict_is_altered(relation):
    result = check_relation(laboratory(37), relation)
    assert summary(result) == [] and result["judged"] >= 15


@pytest.mark.slow
def test_a_diagram_has_the_attractors_that_scipy_reaches():
    result = check_diagram(laboratory(123))
    assert summary(result) == [] and result["judged"] == result["cells"]
