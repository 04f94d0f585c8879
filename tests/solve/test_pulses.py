"""A pulse in a formula is never stepped over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import stoichjax as sj

ONE_DAY = """
[states]
x = 100
[parameters]
r = 0.1
m = 1.0
[equations]
x = "r*x - m*x*(tanh(50*(t-9)) - tanh(50*(t-10)))/2"
"""

# Each has the area 1, its centre at c and about the width w.
SHAPES = {
    "tanh": lambda t, c, w: (jnp.tanh(20 * (t - c) / w + 10) - jnp.tanh(20 * (t - c) / w - 10)) / (2 * w),
    "gauss": lambda t, c, w: jnp.exp(-(((t - c) / w) ** 2)) / (w * np.sqrt(np.pi)),
    "logistic": lambda t, c, w: (1 / (1 + jnp.exp(-(t - c) / w - 3)) - jax.nn.sigmoid((t - c) / w - 3)) / (6 * w),
    "sech": lambda t, c, w: 1 / (np.pi * w * jnp.cosh(jnp.clip((t - c) / w, -300, 300))),
    "rational": lambda t, c, w: 4 * np.sin(np.pi / 8) / (np.pi * w * (1 + ((t - c) / w) ** 8)),
    "window": lambda t, c, w: jnp.where((t > c) & (t <= c + w), 1 / w, 0.0),
    "distance": lambda t, c, w: jnp.where(jnp.abs(t - c) < w, 0.5 / w, 0.0),
    "square": lambda t, c, w: ((t - c) ** 2 < w**2) * 0.5 / w,
    "triangle": lambda t, c, w: jnp.maximum(0, 1 - jnp.abs(t - c) / w) / w,
    "ramps": lambda t, c, w: jnp.minimum(jnp.maximum(0, t - c), jnp.maximum(0, c + 2 * w - t)) / w**2,
    "interp": lambda t, c, w: jnp.interp(t, jnp.array([0, c, c + w, c + 2 * w, 1e5]), jnp.array([0, 0, 1 / w, 0, 0])),
    "several": lambda t, c, w: jnp.exp(-(((t - c * jnp.array([0.5, 0.7, 1])) / w) ** 2)).mean() / (w * np.sqrt(np.pi)),
}


def struck(shape):
    class Struck(sj.Model):
        states = {"x": 1.0}
        c: float = 50.0
        w: float = 0.1

        def rhs(self, t, state):
            return (-shape(t, self.c, self.w) * state[0],)

    return Struck


MODELS = {name: struck(shape) for name, shape in SHAPES.items()}


@pytest.mark.parametrize("engine", ["kernel", "vmap"])
def test_a_day_of_mortality_after_a_quiet_stretch(toml, engine):
    run = sj.simulate(toml(ONE_DAY), times=[0, 9, 9.5, 10, 28], engine=engine)
    assert float(run.x[-1]) == pytest.approx(604.9647, rel=1e-7) and run.engine == engine
    assert float(sj.simulate(toml(ONE_DAY), times=[28], engine=engine).x[0]) == pytest.approx(100 * np.exp(1.8), 1e-9)


@pytest.mark.parametrize("shape", SHAPES)
@given(st.integers(0, 2**32), st.sampled_from([1e-5, 1e-9]))
@settings(max_examples=4)
def test_a_pulse_of_known_area_at_any_time_and_width(shape, seed, rtol):
    random = np.random.default_rng(seed)
    pulses = {"c": random.uniform(20, 9000, 200), "w": 10 ** random.uniform(-5, -0.5, 200)}
    run = sj.simulate(MODELS[shape](), times=[1e4], points=pulses, options=sj.Options(rtol=rtol))
    rounding = 1e-13 * pulses["c"] / pulses["w"]  # of the time, against the width
    np.testing.assert_array_less(np.abs(np.log(run.x.values.ravel()) + 1), 100 * rtol + rounding)


@pytest.mark.parametrize(
    ("formula", "area"),
    [
        ("sin(pi*t/365)^20000", 365 * special.beta(10000.5, 0.5) / np.pi),
        ("exp(500*cos(2*pi*t/365 - 2))/exp(500)", 365 * special.ive(0, 500)),
        ("step(sin(2*pi*t/365) - 0.99999)", 365 * np.arccos(0.99999) / np.pi),
        ("if(200 < mod(t, 365) < 200.01, 1, 0)", 0.01),
        ("max(0, sin(2*pi*t/365) - 0.9999)", 365 * (np.sqrt(1 - 0.9999**2) - 0.9999 * np.arccos(0.9999)) / np.pi),
    ],
)
def test_narrow_periodic_pulses(toml, formula, area):
    run = sj.simulate(toml(f'[states]\nx = 1\n[equations]\nx = "-{formula} * x / {area}"'), times=[3650])
    assert np.log(float(run.x[0])) == pytest.approx(-10, abs=1e-7)


def test_a_narrow_window_whose_threshold_is_a_state(toml):
    text = '[states]\nx = 1\nc = 0.99999\n[equations]\nx = "-step(sin(2*pi*t/365) - c) * x"\nc = "0"'
    area = 365 * np.arccos(0.99999) / np.pi
    assert np.log(float(sj.simulate(toml(text), times=[3650]).x[0])) == pytest.approx(-10 * area, rel=1e-7)


def test_what_cannot_be_looked_into_is_said_and_max_step_is_the_mend():
    def hidden(t, c, w):
        return jax.lax.fori_loop(0, 1, lambda _, total: total + SHAPES["gauss"](t, c, w), 0.0)

    with pytest.warns(sj.StoichWarning, match="passes t through scan.*--max-step"):
        sj.simulate(struck(hidden)(), times=[100])
    run = sj.simulate(struck(hidden)(), times=[100], options=sj.Options(max_step=0.05))
    assert float(run.x[0]) == pytest.approx(np.exp(-1), rel=1e-8)
    with pytest.raises(sj.InputError, match="positive"):
        sj.Options(max_step=0)


def test_an_array_that_a_model_reads_may_change():
    level = np.array([1.0, 1.0])

    class Reading(sj.Model):
        states = {"x": 1.0}

        def rhs(self, t, state):
            return (jnp.interp(t, np.array([0.0, 9.0]), level) * state[0],)

    assert float(sj.simulate(Reading(), times=[2]).x[0]) == pytest.approx(np.exp(2))
    level[:] = 2
    assert float(sj.simulate(Reading(), times=[2]).x[0]) == pytest.approx(np.exp(4))


def test_a_random_draw_in_the_equations_is_refused():
    with pytest.raises(sj.InputError, match="numpy.random.*noise"):
        sj.simulate(struck(lambda t, c, w: np.random.normal())(), 1)


@pytest.mark.parametrize("link", ["2*{0} - {0}", "{0} + sin({0})^2 + cos({0})^2 - 1"])
@pytest.mark.slow
def test_a_pulse_behind_a_long_chain_of_definitions(toml, link):
    chain = "\n".join(f'd{k + 1} = "{link.format(f"d{k}")}"' for k in range(30))  # each is t
    text = f'[states]\nx = 1\n[define]\nd0 = "t"\n{chain}\n[equations]\nx = "-x * exp(-((d30 - 7) / 0.01)^2) / 0.01"'
    run = sj.simulate(toml(text), times=[10], options=sj.Options(max_steps=20_000))
    assert np.log(float(run.x[0])) == pytest.approx(-np.sqrt(np.pi), abs=1e-8)
