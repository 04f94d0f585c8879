"""Sweeps, cycles and indices of models with pulses, events and switches."""

import jax.numpy as jnp
import numpy as np
import pytest
from known import words

import stoichjax as sj


class Culled(sj.Model):
    states = {"x": 1.0}
    r: float = 1.0
    w: float = 1.0
    t0: float = 200.0

    def rhs(self, t, state):
        pulse = jnp.exp(-((365 / np.pi * jnp.sin(np.pi * (t - self.t0) / 365) / self.w) ** 2))
        return (self.r * state[0] * (1 - state[0]) - 2 * pulse * state[0],)

    def forcing_period(self):
        return 365.0


DILUTED = """
states = { x = 0.5, H = 0.0 }
parameters = { r = 1.0, K = 2.0, keep = 0.4, T = 1.5, first = 1.5 }
equations = { x = "r * x * (1 - x / K)", H = "0" }
events = [{ every = "T", first = "first", set = { x = "keep * x", H = "H + (1 - keep) * x" } }]
"""


def diluted(r=1.0, K=2.0, keep=0.4, T=1.5, first=None):
    high = K * (keep * np.exp(r * T) - 1) / (keep * (np.exp(r * T) - 1))
    mean = K * (1 + np.log(keep) / (r * T))
    return {"x_min": keep * high, "x_max": high, "x_mean": mean, "H_rate": (1 - keep) * high / T, "period": T}


def written(tmp_path, text):
    (tmp_path / "model.toml").write_text(text)
    return sj.model(tmp_path / "model.toml")


@pytest.mark.parametrize("start", [0.5, 1.0])
def test_a_cell_at_rest_for_most_of_the_year_is_a_cycle(start):
    found = sj.sweep(Culled(), {"w": [0.25, 1, 2], "r": [0.02, 0.1, 1], "t0": [100, 200]}, init={"x": start})
    assert set(words(found.outcome)) == {"cycle"}
    for at, known in (({"w": 2, "r": 0.02}, (1.79767e-4, 0.0287205)), ({"w": 1, "r": 0.1}, (0.0370649, 0.902877))):
        np.testing.assert_allclose(np.transpose([found.x_min.sel(at), found.x_mean.sel(at)]), [known] * 2, rtol=1e-5)


def test_the_diluted_logistic_matches_its_closed_form(tmp_path):
    model, keep = written(tmp_path, DILUTED), np.array([0.2, 0.23, 0.4, 0.9])
    found = sj.sweep(model, {"first": [0, 0.4, 1.5, 7.0], "keep": keep})
    assert words(found.outcome) == ["equilibrium", "cycle", "cycle", "cycle"] * 4
    assert not found.x_persists[:, 0].any() and (found.H_rate[:, 0] == 0).all() and (found.H_mean[:, 0] > 0).all()
    for name, known in diluted(keep=keep[1:]).items():
        np.testing.assert_allclose(found[name][:, 1:], np.broadcast_to(known, (4, 3)), rtol=1e-5)

    cycle, known = sj.limit_cycle(model.replace(first=7.0)), diluted()
    assert cycle.multipliers == pytest.approx([np.exp(-1.5) / 0.4], rel=1e-7) and cycle.stable
    assert cycle.orbit.t[0] == 0 and float(cycle.orbit.x[-1]) == pytest.approx(cycle.state["x"], rel=1e-6)
    assert float(cycle.orbit.x.min()) == pytest.approx(known["x_min"], rel=1e-3)


@pytest.mark.parametrize("first", [0.4, 1.5])
@pytest.mark.parametrize("of", ["x_min", "x_max", "x_mean", "H_rate", "period"])
def test_indices_to_the_size_and_interval_of_an_event(tmp_path, of, first):
    model = written(tmp_path, DILUTED).replace(first=first)
    # A complex step gives the derivative of a closed form exactly.
    known = {
        name: np.imag(np.log(diluted(**{name: p * (1 + 1e-20j)})[of])) * 1e20 for name, p in model.parameters.items()
    }
    assert sj.sensitivity(model, of).indices == pytest.approx(known, abs=1e-6)
    cell = sj.sweep(model, {"r": [1.0]}, sensitivity=of).squeeze()
    assert {name: float(cell[f"sensitivity_{name}"]) for name in known} == pytest.approx(known, abs=1e-5)


@pytest.mark.slow
def test_doses_that_decay_and_a_species_that_is_cleared_and_sown(tmp_path):
    text = """
    states = { drug = 0.0, crop = 0.0, weed = 1.0 }
    parameters = { k = 1.0 }
    equations = { drug = "-k * drug", crop = "0.2 * crop", weed = "weed * (1 - weed)" }
    events = [
        { every = 10, first = 2, set = { drug = "drug + 1", crop = "0.1" } },
        { every = 10, first = 7, set = { crop = "0" } },
        { at = [33], set = { weed = "0" } },
    ]
    """
    model, k = written(tmp_path, text), np.array([0.01, 1.0, 30.0])
    found = sj.sweep(model, {"k": k})
    assert found.crop_persists.all() and (found.crop_min == 0).all() and not found.weed_persists.any()
    np.testing.assert_allclose([found.drug_mean, found.drug_max], [0.1 / k, -1 / np.expm1(-10 * k)], rtol=1e-5)
    np.testing.assert_allclose(found.crop_mean, 0.05 * (np.e - 1), rtol=1e-5)
    assert sj.limit_cycle(model).stable and sj.sensitivity(model, "drug_mean").indices["k"] == pytest.approx(-1)


@pytest.mark.slow
def test_periods_with_no_common_multiple_have_no_cycle(tmp_path):
    model = written(tmp_path, "forcing_period = 1" + DILUTED)
    assert words(sj.sweep(model, {"T": [1.5, 2**0.5]}).outcome) == ["cycle", "infeasible"]
    with pytest.raises(sj.InputError, match="no common period"):
        sj.limit_cycle(model.replace(T=2**0.5))


@pytest.mark.slow
def test_a_jump_in_the_rates_enters_the_indices(tmp_path):
    text = """
    states = { x = 0.6, y = 0.25 }
    parameters = { K = 1.0, h = 0.1, c = 0.5 }
    define = { f = "0.81*x/(0.25+x)", on = "(1+(x-c)/abs(x-c))/2" }
    equations = { x = "1.2*x*(1-x/K)-f*y", y = "0.8*f*y-0.25*y-h*on*y" }
    """
    found = sj.sweep(written(tmp_path, text), {"K": [1, 1.5]}, sensitivity="period")
    np.testing.assert_allclose(found.period, [28.812809, 36.205019], rtol=1e-7)
    np.testing.assert_allclose([found[f"sensitivity_{p}"][0] for p in "Khc"], [0.53106, 0.25523, 0.03990], atol=1e-5)


def test_sliding_along_a_switch_is_named(tmp_path):
    text = """
    states = { x = 0.1 }
    parameters = { h = 1.0 }
    equations = { x = "x * (1 - x) - h * step(x - 0.5) * x" }
    """
    model = written(tmp_path, text)
    found = sj.sweep(model, {"h": [0.2, 1.0]})
    assert words(found.reason) == ["", "sliding"] and float(found.x_mean[0]) == pytest.approx(0.8)
    with pytest.raises(sj.NoAnswerError, match="slide"):
        sj.sensitivity(model, "x")


@pytest.mark.slow
def test_formulas_that_cancel_and_densities_that_run_out(tmp_path):
    shade = """
    states = { A = 1.0 }
    parameters = { D = 0.8 }
    define = { I = "100*(1-exp(-0.1*A))/(0.1*A)" }
    equations = { A = "I/(50+I)*A-D*A" }
    """
    found = sj.sweep(written(tmp_path, shade), {"D": [0.5, 0.666, 0.667, 0.7, 2.5]})
    assert found.A_persists.values.tolist() == [True, True, False, False, False]
    root = """
    states = { x = 0.3, y = 0.4 }
    parameters = { K = 2 }
    equations = { x = "x * (1 - x / K) - sqrt(x) * y", y = "0.5 * sqrt(x) * y - 0.25 * y" }
    """
    found = sj.sweep(written(tmp_path, root), {"K": [0.8, 1, 2]})
    assert words(found.outcome) == ["cycle", "equilibrium", "equilibrium"]
    assert (found.x_persists | found.y_persists).values.tolist() == [True, False, False]
