"""A declared period is checked from the formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stoichjax as sj
from stoichjax.models.forcing import check_forcing, is_autonomous, repeats, require_period
from stoichjax.models.inspect import with_values

TEXT = """
forcing_period = 365
[states]
x = 0.5
[parameters]
p = {p}
[equations]
x = "x * (1 + {term} - x)"
"""
EVENT = '\n[[events]]\nevery = 73\nset = {{ x = "{formula}" }}\n'
TABLE = "\n[inputs]\nT = { times = [10, 20, 50], values = [1, 3, 2], repeat = 73 }\n"

# A term, the values of p at which it repeats after 365, and some at which it does not.
TERMS = [
    ("sin(2*pi*t/p)", [365, -365, 73, 1, 365.1], [730, 365.25, 100, 1e7, 2]),
    ("cos(2*p*t/365 + x)", [np.pi, 3.1416, 3.142, 0], [3.14, 3]),
    ("p*t", [0], [1e-3, 1e-15]),
    ("p*x*step(t - 5000)", [0], [0.1]),
    ("step(t - p)", [0, -3], [5000, 10, 1e-3]),
    ("if(t < 5000, 2, p)", [2], [1]),
    ("if(p < t < p + 1, 1, 0)", [-2], [0, 800]),
    ("if(p > 0, t, sin(2*pi*t))", [0], [1]),
    ("exp(-p*t) + (1 + p)^t", [0], [1, 1e-6]),
    ("sin(2*pi*t/(365 + p*t))", [0], [1e-4]),
    ("(1 + p*t)*sin(2*pi*t/365)", [0], [1e-6]),
    ("if(mod(t - 7, p) < 0.01, 1, 0)", [365, 5, 365 / 12], [1000, 730, 7]),
    ("exp(-(mod(t, p) - 300)^2/1e-4)", [365], [1000]),
    ("t/p - floor(t/p)", [73], [74]),
    ("mod(floor(t/p), 2)", [36.5, 182.5], [365, 73]),
    ("floor(t/p)", [], [365]),
    ("sin(pi*t/p)^2 + abs(cos(pi*t/p)) + tan(pi*t/p)", [365, 73], [730]),
    ("sin(pi*t/365)^p", [2, 20000, 0], [1, 3]),
    ("sin(pi*t/365)^2000 * tanh(cos(pi*t/365)) * sin(pi*t/p)", [365, 73], [182.5]),
    ("max(0, sin(pi*t/p))", [182.5], [365]),
    ("step(sin(pi*t/p))", [182.5], [365]),
    ("sin(2*pi*t/73) + cos(2*pi*t/5) + p*sin(t)", [0], [1e-9]),
    ("sin(2*pi*t/365 + p*sin(pi*t/365))", [0], [1]),
    ("t - p*t", [1], [1 + 1e-9]),
    ("sin(2*pi*t*x*p/365)", [0], [1]),
]


def verdicts(model, values):
    return np.asarray(jax.vmap(lambda p: repeats(with_values(model, {"p": p})))(np.array(values, float))).tolist()


@pytest.mark.parametrize(("term", "good", "bad"), TERMS, ids=[term for term, *_ in TERMS])
def test_the_formulas_decide(load, in_float64, term, good, bad):
    model = load(TEXT.format(term=term, p=1))
    assert verdicts(model, good + bad) == [True] * len(good) + [False] * len(bad)


def test_what_is_accepted_at_random_does_repeat(load, in_float64):
    random, accepted = np.random.default_rng(0), 0
    waves = ["sin(pi*t/365)", "cos(pi*t/73)", "sin(2*pi*t/365)", "mod(t, 73)", "mod(t, 146)", "p", "x", "(t/365)"]
    forms = ["({} + {})", "({} * {})", "abs({})", "{}^2", "cos({})", "tanh({})", "if({} > 0, {}, {})", "max({}, {})"]

    def formula(depth):
        return random.choice(forms).format(*(formula(depth - 1) for _ in range(3))) if depth else random.choice(waves)

    t = random.uniform(0, 3650, 200)
    for _ in range(25):
        model = load(TEXT.format(term=formula(2), p=random.choice([0, 0.7])))
        if repeats(model):
            now, later = np.broadcast_to(jax.jit(model.rhs)(np.array([t, t + 365]), (0.5,))[0], (2, t.size))
            np.testing.assert_allclose(later, now, rtol=1e-7, atol=1e-9)
            accepted += not is_autonomous(model)
    assert 3 <= accepted < 25


def test_events_and_inputs(load, in_float64):
    seasonal = load(TEXT.format(term="0", p=1) + EVENT.format(formula="x/2 + sin(2*pi*t/p)^2"))
    assert verdicts(seasonal, [730, 1000]) == [True, False]
    tabulated = load(TEXT.format(term="T + p*t", p=1).replace("forcing_period = 365", "") + TABLE)
    assert verdicts(tabulated, [0, 1]) == [True, False]
    with pytest.raises(sj.InputError, match="do not repeat after 73.*forcing_period"):
        check_forcing(tabulated)


def test_without_a_formula_in_time_there_is_nothing_to_check(load):
    assert repeats(load(TEXT.format(term="p", p=1) + EVENT.format(formula="x/2"))) is True


@pytest.mark.filterwarnings("error")
def test_what_cannot_be_looked_into_is_sampled_with_a_warning(in_float64):
    class Hidden(sj.Model):
        states = {"x": 0.5}
        p: float = 365.0

        def rhs(self, t, state):
            return (jax.lax.fori_loop(0, 2, lambda _, x: x + jnp.sin(2 * jnp.pi * t / self.p), -state[0]),)

        def forcing_period(self):
            return 365.0

    class Seen(Hidden):
        def rhs(self, t, state):
            return (jax.nn.softplus(jnp.sin(2 * jnp.pi * t / self.p)) - state[0],)

    with pytest.warns(sj.StoichWarning, match="only at sample times"):
        require_period(Hidden())
    require_period(Seen())
    assert (
        verdicts(Hidden(), [365, 73, 730, 360]) == verdicts(Seen(), [365, 73, 730, 360]) == [True, True, False, False]
    )


def test_only_the_long_run_needs_the_period(load):
    model = load(TEXT.format(term="step(t - 5000)", p=1))
    assert float(sj.simulate(model, times=[5100]).x[0]) == pytest.approx(2)
    for analysis in (sj.limit_cycle, lambda model: sj.sweep(model, {"p": [1, 2]})):
        with pytest.raises(sj.InputError, match="do not repeat"):
            analysis(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stoichjax.StoichWarning")
@pytest.mark.parametrize(("engine", "precision"), [("kernel", "float64"), ("vmap", "float64"), ("kernel", "float32")])
def test_a_sweep_refuses_only_the_cells_that_do_not_repeat(load, engine, precision):
    model = load(TEXT.format(term="0.5*sin(2*pi*t/p)", p=1000))
    grid = sj.sweep(model, {"p": [365, 730, 73]}, engine=engine, precision=precision)
    assert sj.labels(grid.outcome).values.tolist() == ["cycle", "infeasible", "cycle"] and grid.engine == engine
    np.testing.assert_allclose(grid.x_mean[::2], 1, rtol=1e-3 if precision == "float32" else 1e-6)
