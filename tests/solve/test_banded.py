"""The stiff solver's linear algebra for large models, and their faces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known_indexed import CHAIN, example, written

import stoichjax as sj
from stoichjax.models import spread, structure
from stoichjax.models.indices import joined
from stoichjax.models.inspect import start_of
from stoichjax.models.methods import split
from stoichjax.models.structure import structure_of
from stoichjax.models.symbolic.equations import equations_of
from stoichjax.runtime import float64
from stoichjax.solve import banded, jacobian
from stoichjax.solve.coordinates import encode, field

SHARED = """
[indices]
i = 60
r = 2
[states]
"B[i]" = "0.1 + 0.01 * i"
"R[r]" = [1, 2]
[equations]
"B[i]" = "B[i] * (prod(r, R[r] / (R[r] + i / 30)) - 0.1)"
"R[r]" = "1 - R[r] - r * sum(i, B[i] * R[r])"
"""
DENSE = """
[indices]
i = 40
j = "i"
[states]
"B[i]" = "0.1 + 0.01 * i"
[parameters]
"A[i, j]" = 0.01
[equations]
"B[i]" = "B[i] * (1 - max(j, B[j] * exp(-(i - j)^2 / 50)) - A[i, i] * B[i])"
"""


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: example("chlorophyll", z=30),
        pytest.param(lambda folder: example("ring", k=8), marks=pytest.mark.slow),
        pytest.param(lambda folder: written(folder, SHARED), marks=pytest.mark.slow),
        pytest.param(lambda folder: written(folder, DENSE), marks=pytest.mark.slow),
    ],
    ids=["shaded", "ring", "shared resources", "dense"],
)
@float64()
def test_it_solves_as_the_dense_jacobian_does(tmp_path, make):
    model = make(tmp_path)
    random, n = np.random.default_rng(0), len(model.states)
    z, logged = encode(model, split(model, np.array(start_of(model)) * random.uniform(0.5, 2, n)), zeros=False)
    b, t = random.normal(size=n), jnp.zeros(())

    @jax.jit
    def both(z):
        solve = jacobian.shifter(model, None, logged, None)(t, split(model, z), t + 3).solve
        return joined(solve(split(model, b))), jax.jacfwd(lambda z: joined(field(model, t, split(model, z), logged)))(z)

    found, dense = both(joined(z))
    assert found == pytest.approx(np.linalg.solve(3 * np.eye(n) - dense, b), rel=1e-9, abs=1e-12)


@float64()
def test_the_band_does_not_widen_with_the_size(tmp_path):
    for model in (example("chlorophyll", z=1000), written(tmp_path, SHARED, i=900)):
        band = banded.band_of(equations_of(model))
        assert max(band.lower, band.upper) <= 6 and len(band.border) <= 4


def test_a_dense_model_that_is_too_large_is_refused_the_stiff_solver(tmp_path):
    model = written(tmp_path, DENSE.replace('"A[i, j]" = 0.01', '"A[i]" = 0.01').replace("A[i, i]", "A[i]"), i=300)
    with pytest.raises(sj.InputError, match="stiff solver cannot take"):
        sj.simulate(model, 1, options=sj.Options(solver="rodas5p"))


@pytest.mark.slow
@pytest.mark.parametrize("most_exact", [100, 0])
def test_what_is_mixed_dies_as_one_and_what_stays_does_not(tmp_path, monkeypatch, most_exact):
    monkeypatch.setattr(spread, "_MOST_EXACT", most_exact)
    monkeypatch.setattr(structure, "_structures", {})

    def species(model):
        names = list(model.states)
        return sorted((names[face[0]], len(face)) for face in structure_of(model).species)

    assert species(example("ring", k=7)) == [("x[1]", 7), *((f"y[{k}]", 1) for k in range(1, 8))]
    assert species(example("chlorophyll", z=20)) == [("P[1]", 20)]
    assert species(example("stages", stage=30)) == [("J[1]", 31), ("x", 1)]
    assert species(written(tmp_path, CHAIN, stage=30)) == [("x", 1)]
