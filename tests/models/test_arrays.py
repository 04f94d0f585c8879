"""Array code in a Python model: its graph has the same values, and knows exactly which states each rate uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.models.symbolic.equations import equations_of, has_jumps

BAND = np.diag([1.0, 2, 3, 4]) + np.diag([0.5, 0.25, 2], 1)
CODE = {
    "index": lambda n, a: jnp.stack([n[0], n[-1] * n[1], n[2], n[0]]),
    "slices": lambda n, a: jnp.concatenate([n[1:], n[4:], n[:1]]) * jnp.tile(n[::2], 2) + n[::-1],
    "diff": lambda n, a: jnp.diff(n, prepend=a) + jnp.diff(jnp.pad(n, 1, "edge"), 2) ** 2,
    "gradient": lambda n, a: jnp.gradient(n),
    "roll": lambda n, a: jnp.roll(n, 1) * jnp.roll(n, jnp.array(2)),
    "set": lambda n, a: n.at[0].set(a).at[1:3].set(n[2:]),
    "add": lambda n, a: jnp.zeros(4).at[1:].add(n[:-1]).at[jnp.array([0, 0, 9])].add(n[1:]).at[3].multiply(n[0]),
    "apply": lambda n, a: n.at[2].subtract(n[0]).at[1].max(n[1] * n[3] + 9),
    "take": lambda n, a: n[jnp.array([3, 3, 0, -3])] + n.at[jnp.arange(4) + 2].get(mode="fill", fill_value=2.0),
    "mask": lambda n, a: jnp.repeat(n[np.array([True, False, False, True])], 2),
    "window": lambda n, a: lax.dynamic_update_slice(n, lax.dynamic_slice(n, (2,), (2,)), (0,)),
    "cumsum": lambda n, a: jnp.exp(-a * jnp.cumsum(n)),
    "cumprod": lambda n, a: lax.cumprod(n, reverse=True),
    "matrix": lambda n, a: BAND @ n + n @ (a * jnp.eye(4)),
    "integers": lambda n, a: jnp.dot(np.eye(4, k=1, dtype=int), n),
    "of parameters": lambda n, a: (jnp.diag(jnp.full(3, a), -1).at[0, 3].set(a**2) / a) @ n,
    "triangle": lambda n, a: jnp.tril(jnp.outer(n, n)).sum(axis=1),
    "masked sum": lambda n, a: (BAND * n / (a + n)).sum(axis=1),
    "by hand": lambda n, a: jnp.array([sum(BAND[i, j] * n[j] for j in range(4)) for i in range(4)]),
    "einsum": lambda n, a: jnp.einsum("bij,bj->bi", BAND[:2].reshape(2, 2, 2), n.reshape(2, 2)).ravel(),
    "where": lambda n, a: jnp.where(jnp.arange(4) < 2, n, jnp.where(n > a, n[0] * n, n[0] + n)),
    "convolve": lambda n, a: jnp.convolve(n, jnp.array([a, -2, 0]), "same"),
    "special": lambda n, a: (
        jnp.arcsinh(n) + jax.scipy.special.gammaln(n) + n ** jnp.arange(1, 5) + lax.clamp(0.0, n, 9.0)
    ),
    "softplus": lambda n, a: jax.nn.softplus(n) + jax.nn.relu(jnp.roll(n, 1)),
    "scan": lambda n, a: lax.scan(lambda light, x: (light * jnp.exp(-x), light), a, n)[1],
    "loop": lambda n, a: lax.fori_loop(1, 4, lambda i, x: x.at[i].add(n[i - 1]), n),
    "vmap": lambda n, a: jax.vmap(lambda row: row @ n)(BAND),
    "grad": lambda n, a: jax.grad(lambda x: jnp.sum(x[1:] * x[:-1]))(n),
}


def model_of(code, count=4):
    class Arrays(sj.Model):
        states = {f"n{i}": 0.5 + 0.1 * i for i in range(count)}
        a: float = 0.7

        def rhs(self, t, state):
            return code(jnp.stack(state), self.a)

    return Arrays()


@pytest.mark.parametrize("name", CODE)
def test_values_and_dependencies_are_those_of_jax(in_float64, name):
    n, graph = np.random.default_rng(0).uniform(0.5, 2, 4), equations_of(model_of(CODE[name]))
    rates, slopes = jax.jit(lambda n: (CODE[name](n, 0.7), jax.jacfwd(CODE[name])(n, 0.7)))(n)
    np.testing.assert_allclose(graph.probe([np.float64(x) for x in (0, *n, 0.7)], None).rates, rates, rtol=1e-13)
    assert [set(node.uses) for node in graph.outputs] == [set(np.flatnonzero(row)) for row in np.array(slopes)]


def test_a_sparse_matrix_of_the_largest_size_dissolves(in_float64):
    graph = equations_of(model_of(lambda n, a: (a * jnp.eye(64, k=1) - jnp.eye(64)) @ n, 64))
    assert [set(node.uses) for node in graph.outputs] == [{i, min(i + 1, 63)} for i in range(64)]


def test_indexing_in_a_run():
    run = sj.simulate(model_of(lambda n, a: (n[0] * (1 - n[0]), -n[1]), 2), times=[1.0])
    assert float(run.n0[0]) == pytest.approx(1 / (1 + np.exp(-1)), rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_water_column_in_every_analysis():
    def column(n, a, numpy=jnp):
        flux = numpy.concatenate([numpy.zeros(1), -0.3 * numpy.diff(n), numpy.zeros(1)])
        return (a * numpy.exp(-numpy.cumsum(n)) - 0.2) * n - numpy.diff(flux)

    model, accuracy = model_of(column, 3), {"rtol": 1e-11, "atol": 1e-13}
    rest = solve_ivp(lambda t, n: column(n, 0.7, np), (0, 500), [0.5, 0.6, 0.7], **accuracy).y[0, -1]
    assert float(sj.sweep(model, {"a": [0.7]}).n0_mean[0]) == pytest.approx(rest, rel=1e-6)
    assert [each.state["n0"] for each in sj.equilibria(model) if each.stable] == pytest.approx([rest], rel=1e-8)


@pytest.mark.parametrize(
    "name", ["kink", "continuous", "tabulated", "segment_of", "searchsorted", "remainder", "floor_divide"]
)
def test_the_name_of_a_users_function_means_nothing(in_float64, name):
    def helper(t, x):
        return jnp.where(t > 1, 3 * t + x, x)

    helper.__name__ = name

    class Named(sj.Model):
        states = {"x": 1.0}

        def rhs(self, t, state):
            return (jax.jit(helper)(t, state[0]),)

    graph = equations_of(Named())
    assert graph.probe([np.float64(2), np.float64(5)], None).rates == (11,)
    assert len(graph.signs) == 1 and not graph.levels and has_jumps(Named())


@pytest.mark.parametrize(
    "code",
    [
        lambda n, a: n % a,
        lambda n, a: n // 2,
        lambda n, a: jnp.interp(n, jnp.arange(3.0), jnp.array([1, a, 0])),
        lambda n, a: jax.vmap(lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([1, a, 0])))(n),
        lambda n, a: jax.jit(jax.vmap(jnp.remainder, (0, None)))(n, a),
    ],
)
def test_the_functions_of_jax_numpy_are_still_known(in_float64, code):
    assert len(equations_of(model_of(code)).levels) == 4
