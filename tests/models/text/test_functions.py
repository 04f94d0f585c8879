"""Every function of the formulas in a whole sweep, where a compiler may treat it otherwise than on its own."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from stoichjax.models.text.expression import FUNCTIONS

SAME_NAME = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
TERMS = {f"{name}(y)": getattr(np, name) for name in (*SAME_NAME, "arcsin", "arccos", "arctan")}
TERMS |= {
    "ln(y)": np.log,
    "asin(y)": np.arcsin,
    "acos(y)": np.arccos,
    "atan(y)": np.arctan,
    "pow(y, 1.5)": lambda y: y**1.5,
    "pow(2, y)": lambda y: 2**y,
    "abs(y - 0.5)": lambda y: abs(y - 0.5),
    "min(y, 0.45)": lambda y: min(y, 0.45),
    "max(y, 0.55)": lambda y: max(y, 0.55),
    "floor(y + 2)": lambda y: np.floor(y + 2),
    "mod(y + 3, 2)": lambda y: (y + 3) % 2,
    "step(y - 0.3)": lambda y: float(y >= 0.3),
    "if(y < 0.28, 0, y)": lambda y: 0 if y < 0.28 else y,
}
WEIGHTS = np.linspace(0.002, 0.004, len(TERMS))
MODEL = f"""
[states]
x = 0.5
y = 0.25
[parameters]
K = 1
[define]
g = "{" + ".join(f"{weight}*{term}" for weight, term in zip(WEIGHTS, TERMS))}"
f = "0.81*x/(0.45 + x)*(1 + g)"
[equations]
x = "1.2*x*(1 - x/K) - f*y"
y = "0.8*f*y - 0.25*y"
"""


def at_rest(capacity):
    def rates(t, state):
        x, y = state
        f = 0.81 * x / (0.45 + x) * (1 + WEIGHTS @ [term(y) for term in TERMS.values()])
        return 1.2 * x * (1 - x / capacity) - f * y, 0.8 * f * y - 0.25 * y

    return solve_ivp(rates, (0, 1000), [0.5, 0.25], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def test_the_model_holds_every_function():
    assert {term.partition("(")[0] for term in TERMS} == FUNCTIONS.keys() - {"network"}  # only [learn] writes that


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["kernel", "vmap"])
def test_a_sweep_agrees_with_scipy(tmp_path, engine):
    (tmp_path / "all.toml").write_text(MODEL)
    command = ["-m", "stoichjax", "sweep", tmp_path / "all.toml", "--vary", "K=0.45,0.55,0.6", "--engine", engine]
    as_for_users = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}  # XLA optimises fully
    done = subprocess.run([sys.executable, *command], env=as_for_users, capture_output=True, check=True)
    found = pd.read_csv(io.BytesIO(done.stdout))
    assert set(found.outcome) == {"equilibrium"} and b"vmap" not in done.stderr
    np.testing.assert_allclose(found[["x_mean", "y_mean"]], [at_rest(K) for K in found.K], rtol=1e-7)
