"""End states that depend on the way there, states that only add up, and the check of the indices."""

import jax
import numpy as np
import pytest
from known import ClosedNPZ, words
from scipy.special import lambertw

import stoichjax as sj
from stoichjax.models.structure import accumulators

BLOOM = """
states = { N = 10.0, A = 0.1 }
parameters = { mu = 1.0, K = 5.0, m = 0.4 }
equations = { N = "-mu*N/(K+N)*A", A = "mu*N/(K+N)*A-m*A" }
"""
BATCH = """
states = { N = 10.0, A = 0.1, B = 0.1 }
parameters = { muA = 1.0, muB = 0.8, KA = 2.0, KB = 0.5 }
define = { gA = "muA*N/(KA+N)", gB = "muB*N/(KB+N)" }
equations = { N = "-gA*A-gB*B", A = "gA*A", B = "gB*B" }
invariants = { total = "N+A+B" }
"""


class Epidemic(sj.Model):
    states = {"S": 0.99, "I": 0.01, "R": 0.0}
    beta: float = 2.0
    gamma: float = 1.0

    def rhs(self, t, state):
        infection, recovery = self.beta * state[0] * state[1], self.gamma * state[1]
        return -infection, infection - recovery, recovery

    def invariants(self, state):
        return {"people": sum(state)}


def final_size(beta, infected=0.01):
    """Those who were ever infected, and their index to beta."""
    spared = -lambertw(-beta * (1 - infected) * np.exp(-beta)).real / beta
    return 1 - spared, beta * spared / (1 - beta * spared)


class Harvest(sj.Model):
    states = {"x": 0.5, "y": 0.25, "H": 0.0}
    K: float = 0.75
    h: float = 0.05

    def rhs(self, t, state):
        x, y, _ = state
        eaten = 0.81 * x / (0.25 + x) * y
        return 1.2 * x * (1 - x / self.K) - eaten, 0.8 * eaten - (0.2 + self.h) * y, self.h * y


def written(tmp_path, text):
    (tmp_path / "model.toml").write_text(text)
    return sj.model(tmp_path / "model.toml")


@pytest.mark.slow
def test_what_a_bloom_leaves_over(tmp_path, cli):
    model, known = written(tmp_path, BLOOM), {"mu": -5.73357, "K": 3.46418, "m": 5.73357}
    found = sj.sensitivity(model, "N")
    assert found.value == pytest.approx(0.5602717, rel=1e-7) and found.indices == pytest.approx(known, abs=1e-5)
    assert (found.method, found.verified) == ("path", True)
    cell = sj.sweep(model, {"mu": [1.0]}, sensitivity="N_mean").squeeze()
    assert float(cell.N_mean) == pytest.approx(0.5602717, rel=1e-7) and not cell.A_persists
    assert {name: float(cell[f"sensitivity_{name}"]) for name in known} == pytest.approx(known, abs=1e-5)
    run = cli("sensitivity model.toml --of N")
    assert (run.status, run.err) == (0, "") and "-5.73357" in run.out


@pytest.mark.slow
def test_a_batch_whose_declared_total_does_not_fix_its_end(tmp_path):
    found = sj.sensitivity(written(tmp_path, BATCH), "A")
    assert found.value == pytest.approx(5.264044, rel=1e-7)
    assert found.indices == pytest.approx({"muA": 1.85487, "muB": -1.85487, "KA": -0.44074, "KB": 0.15171}, abs=1e-5)


@pytest.mark.parametrize("infected", [0.01, 1e-13])
@pytest.mark.slow
def test_the_final_size_of_an_epidemic(infected):
    beta, start = np.array([1.2, 2.0, 9.0]), {"S": 1 - infected, "I": infected}
    size, index = final_size(beta, infected)
    found = sj.sweep(Epidemic(), {"beta": beta}, init=start, sensitivity="R")
    np.testing.assert_allclose([found.R_mean, found.S_mean], [size, 1 - size], rtol=1e-6)
    np.testing.assert_allclose([found.sensitivity_beta, -found.sensitivity_gamma], [index, index], atol=1e-6)
    assert (found.R_rate == 0).all() and found.R_persists.all()
    assert sj.sensitivity(Epidemic(), "R", init=start).indices["beta"] == pytest.approx(index[1], abs=1e-7)


@pytest.mark.slow
def test_the_final_size_takes_grad():
    with jax.enable_x64(True):
        value, slope = jax.value_and_grad(lambda beta: sj.pure.attractor_value(Epidemic(beta=beta), "R"))(2.0)
    assert (float(value), 2 * float(slope) / float(value)) == pytest.approx(final_size(2.0), rel=1e-6)


@pytest.mark.slow
def test_an_undeclared_total_gives_the_indices_of_a_declared_one():
    class Declared(ClosedNPZ):
        def invariants(self, state):
            return {"total": sum(state)}

    for of, start in (("period", {"p": 0.1}), ("z_mean", {"n": 0.01, "p": 0.1})):
        along, within = (sj.sensitivity(model, of, init=start) for model in (ClosedNPZ(), Declared()))
        assert (along.method, within.method) == ("path", "attractor")
        assert along.indices == pytest.approx(within.indices, abs=1e-6)


@pytest.mark.slow
def test_a_harvest_hides_nothing_and_has_a_rate(cli):
    K = [0.1, 0.4, 0.75, 1.5]
    found, alone = sj.sweep(Harvest(), {"K": K}), sj.sweep(sj.model("rosenzweig-macarthur"), {"K": K})
    assert words(found.outcome) == ["equilibrium"] * 2 + ["cycle"] * 2
    np.testing.assert_allclose([found.period, found.y_mean], [alone.period, alone.y_mean], rtol=1e-5)
    np.testing.assert_allclose(found.H_rate, 0.05 * found.y_mean, rtol=1e-5)
    assert float(found.H_mean[0]) == pytest.approx(sj.simulate(Harvest(K=0.1), 600).H[-1].item(), rel=1e-6)
    assert found.H_mean[1:].isnull().all()

    cycle = sj.limit_cycle(Harvest())
    assert cycle.stable and len(cycle.multipliers) == 2 and np.isnan(cycle.mean["H"])
    assert cycle.rate == pytest.approx({"H": 0.05 * cycle.mean["y"]}, rel=1e-7)
    assert float(cycle.orbit.H[-1]) == pytest.approx(cycle.rate["H"] * cycle.period, rel=1e-6)
    for model in (Harvest(), Harvest(K=0.4)):
        rate, mean = (sj.sensitivity(model, of).indices for of in ("H_rate", "y_mean"))
        assert rate == pytest.approx({"K": mean["K"], "h": mean["h"] + 1}, abs=1e-6)
    with pytest.raises(sj.NoAnswerError, match="H_rate"):
        sj.sensitivity(Harvest(), "H_max")


@pytest.mark.parametrize(
    ("equation", "event", "adds_up"),
    [
        ("x", "H + x / 2", True),
        ("0", "x + H - 1", True),
        ("x", "0", False),
        ("x", "x - H", False),
        ("x", "H + H", False),
        ("x - 1e-30 * H", "H", False),
        ("if(H > 1e9, 0, x)", "H", False),
    ],
)
def test_only_what_nothing_reads_adds_up(tmp_path, equation, event, adds_up):
    text = f"""
    states = {{ x = 1.0, H = 0.0 }}
    equations = {{ x = "x * (1 - x)", H = "{equation}" }}
    events = [{{ every = 1, set = {{ H = "{event}" }} }}]
    """
    assert accumulators(written(tmp_path, text)).tolist() == [False, adds_up]


def test_indices_on_a_kink_are_not_borne_out():
    class Liebig(sj.Model):
        states = {"x": 0.5}
        N: float = 1.0
        P: float = 1.0

        def rhs(self, t, state):
            return (state[0] * (self.min(self.N, self.P) - state[0]),)

    assert sj.sensitivity(Liebig(P=1.1), "x").verified
    with pytest.warns(sj.StoichWarning, match="does not bear the indices out"):
        assert not sj.sensitivity(Liebig(), "x").verified
