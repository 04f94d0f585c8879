"""Each primitive, and random programs, against JAX: on the CPU, and as a GPU would run them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from stoichjax.kernel import blocks, compiled
from stoichjax.kernel.cpu import Cpu
from stoichjax.kernel.cuda import Cuda
from stoichjax.kernel.primitives import ELEMENTWISE, THROUGH_LIBRARY
from stoichjax.kernel.program import LIBRARY, Unsupported

REALS = [0.0, -0.0, 0.3, -0.5, 1.0, -1.0, 1.5, 2.5, -7.25, 40.0, 3e9, -1e19, np.inf, -np.inf, np.nan]
WHOLE = [0, 1, -1, 2, 7, -13, 31, 32, 64, 2**31 - 1, -(2**31)]
TABLE = np.random.default_rng(0).normal(size=(30, 4))
SHARED = ["add", "sub", "mul", "div", "rem", "min", "max", "eq", "ne", "lt", "le", "gt", "ge"]


@pytest.fixture(params=["cpu", "warp"])
def backend(request):
    return Cpu() if request.param == "cpu" else Cuda("cpu")


def pairs(values, dtype):
    return tuple(np.array(list(itertools.product(values, repeat=2))).astype(dtype).T)


def of_reals(a, b):
    unary = "neg abs sign floor ceil round sqrt rsqrt cbrt square is_finite exp exp2 expm1 log log1p logistic tanh"
    found = {name: getattr(lax, name)(a) for name in f"{unary} asin acos atan sinh cosh erf erfc".split()}
    found |= {name: getattr(lax, name)(jnp.where(abs(a) < 1e10, a, jnp.nan)) for name in ("sin", "cos", "tan")}
    found |= {name: getattr(lax, name)(a, b) for name in (*SHARED, "pow", "atan2")}
    found |= {f"to {kind}": a.astype(kind) for kind in ("bool", "int32", "int64", "uint32", "float32", "float64")}
    found |= {f"power {k}": a**k for k in (-3, 0, 1, 2, 7)}
    other = lax.clamp(-jnp.ones_like(a), a, b), jnp.round(a), jnp.where(a > b, a, b), lax.stop_gradient(a), jnp.copy(a)
    return (
        found,
        other,
        jnp.searchsorted(jnp.array([-1, 0, 2.5], a.dtype), a),
        jnp.searchsorted(np.arange(99.0), a, side="right"),
    )


def of_integers(a, b):
    shifts = "shift_left", "shift_right_logical", "shift_right_arithmetic", "bitwise_and", "bitwise_or", "bitwise_xor"
    found = {name: getattr(lax, name)(a, b) for name in (*SHARED, *shifts)}
    found |= {f"to {kind}": a.astype(kind) for kind in ("bool", "int32", "int64", "uint64", "float32", "float64")}
    bits = lax.bitcast_convert_type(a, f"uint{8 * a.dtype.itemsize}")
    return found, -a, abs(a), ~a, jnp.sign(a), a**3, bits, ~(a > b), (a > 0) ^ (b > 0), lax.select_n(a % 3, a, b, a * b)


def of_arrays(x, m, i):
    table, at = jnp.asarray(TABLE), jnp.array([i, 2, i + 1])
    return (
        (
            m.T,
            m.reshape(2, 6),
            m[::-1, ::2],
            m[1:, None],
            jnp.tile(x, 2),
            jnp.concatenate([m, m]),
            jnp.stack(list(m), 1),
        ),
        (jnp.split(x, [1]), lax.pad(m, 9.0, [(1, -1, 1), (0, 2, 0)]), jnp.arange(4) * x, jnp.eye(3), jnp.diag(x)),
        (m.sum(0), m.prod(), m.min(1), m.max(), (m > 0).all(0), (m > 1).any(), m.argmax(0), x.argmin(), x[:0].sum()),
        (
            x.cumsum(),
            x.cumprod(),
            lax.cummax(m, 1, reverse=True),
            lax.cummin(x),
            m @ x,
            m.T @ m,
            jnp.einsum("ij,ij->i", m, m),
        ),
        (
            x[i],
            m[i],
            m[:, at],
            table[7 * i],
            table[at, 1],
            x.at[at].get(mode="fill"),
            lax.dynamic_slice(m, (i, i), (2, 2)),
        ),
        (
            x.at[i].set(5),
            x.at[at].add(x[:3]),
            m.at[i, 1].mul(2),
            x.at[at].max(0),
            lax.dynamic_update_slice(x, x[:2], (i,)),
        ),
        (
            jnp.interp(x, np.arange(30.0) / 9, TABLE[:, 0]),
            jax.nn.softplus(x),
            jax.jacfwd(lambda x: x * jnp.sin(x[::-1]))(x),
        ),
        jax.grad(lambda x: jax.checkpoint(lambda x: (x * x[::-1]).sum())(x))(x),
    )


def of_loops(x, n):
    def halvings(x):
        return lax.while_loop(lambda c: c[0] > 1e-3, lambda c: (c[0] / 2, c[1] + 1), (abs(x), 0))

    nested = lax.fori_loop(0, n, lambda k, c: (c[1], c[0] + halvings(c[1] * k)[1]), (x, 2 * x))
    scanned = lax.scan(lambda c, v: (c * v + 1, c), x, jnp.arange(12.0), reverse=True)
    counted = lax.scan(lambda c, _: (jnp.cos(c), None), x, length=50)[0]
    branch = lax.switch(n, [jnp.sin, jnp.exp, lambda x: halvings(x)[0]], x), lax.cond(x > 0, jnp.sqrt, jnp.abs, x)
    return (
        nested,
        scanned,
        counted,
        branch,
        jax.vmap(halvings)(x * jnp.arange(3)),
        jax.jvp(lambda x: halvings(x)[0], (x,), (1.0,)),
    )


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 5e-6)])
def test_functions_of_reals(agree, backend, dtype, rtol):
    agree(of_reals, *pairs(REALS, dtype), backend=backend, rtol=rtol)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_functions_of_integers(agree, backend, dtype):
    agree(of_integers, *pairs(WHOLE, dtype), backend=backend)


def test_arrays(agree, backend):
    random = np.random.default_rng(0)
    agree(of_arrays, random.normal(size=(21, 4)), random.normal(size=(21, 3, 4)), np.arange(-10, 11), backend=backend)


def test_loops_of_any_length(agree, backend):
    random = np.random.default_rng(0)
    agree(
        of_loops,
        random.normal(size=300) * 10.0 ** random.integers(-4, 2, 300),
        random.integers(0, 9, 300),
        backend=backend,
    )


def test_every_elementwise_rule_is_among_those_tried():
    text = str([jax.make_jaxpr(of_reals)(1.0, 1.0), jax.make_jaxpr(of_integers)(1, 1)])
    text += str(jax.make_jaxpr(of_arrays)(np.ones(4), np.ones((3, 4)), 1))
    untried = {name for name in (*ELEMENTWISE, *THROUGH_LIBRARY, *LIBRARY) if f" {name}" not in text}
    # C's rem, two that JAX seldom writes, two in searches, and one that only newer JAX has, which is tried below
    assert untried <= {"fmod", "copy_p", "real", "lt_to", "le_to", "one_minus_square"}


def test_one_minus_a_square_keeps_its_digits_near_one():
    assert ELEMENTWISE["one_minus_square"](1 - 2.0**-30) == 2.0**-29 - 2.0**-60


def random_program(seed):
    """Arithmetic with shared terms, choices and nested loops, whose values stay of a size."""
    plan = np.random.default_rng(seed).integers(0, 1000, (40, 4)).tolist()

    def run(values, steps, depth):
        for k, (kind, *places) in enumerate(steps):
            a, b, c = (values[place % len(values)] for place in places)
            if kind % 10 == 0 and depth < 3:

                def body(carry, outer=tuple(values), steps=steps[k + 1 : k + 9]):
                    return carry[0] + 1, *run([*outer, *carry[1:]], steps, depth + 1)[-2:]

                new = lax.while_loop(lambda carry, a=a: carry[0] < 3.3 * abs(a), body, (0.1, b, c))[1 + kind // 10 % 2]
            else:
                kinds = (
                    a * b + c,
                    a - b / (2 + c * c),
                    jnp.where(a > 0.123, b, c),
                    jnp.minimum(a, b * 0.7),
                    jnp.exp(-a * a),
                )
                new = (*kinds, jnp.log1p(a * a), jnp.sin(a + b), (1 + a * a) ** b, a * 0 + b)[kind % 9]
            values = [*values, jnp.tanh(new)]
        return values

    return lambda x: jax.jvp(lambda x: run(list(x), plan, 0)[-6:], (x,), (jnp.ones(3),))


@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 3, 4, 5))])
def test_random_programs(agree, seed):
    members = np.random.default_rng(seed).normal(size=(70, 3))
    agree(random_program(seed), members, backend=Cuda("cpu") if seed % 3 == 1 else Cpu(), rtol=1e-9)


@pytest.mark.parametrize("length", [0, 1, 37])
def test_a_series_of_any_length(backend, length):
    series = np.random.default_rng(0).normal(size=(5, length, 2))

    def running(scale, start, rows):
        return lax.scan(lambda total, row: (total + scale * row, total), start, rows)

    last, totals = compiled.run(running, 2.0, np.zeros((5, 2)), compiled.Series(series), backend=backend)
    np.testing.assert_allclose(totals, 2 * (series.cumsum(1) - series), atol=1e-13)
    np.testing.assert_allclose(last, 2 * series.sum(1), atol=1e-13)


@pytest.mark.parametrize(
    ("function", "name"), [(jnp.sort, "sort"), (lax.lgamma, "lgamma"), (lambda x: x * 1j, "complex")]
)
def test_what_is_lacking_is_named(function, name):
    with pytest.raises(Unsupported, match=name):
        compiled.run(lambda _, x: function(x), None, np.ones((2, 3)), backend=Cpu())


def test_a_long_run_of_operations_is_cut_into_blocks(agree, monkeypatch):
    def chain(x):
        x = lax.while_loop(lambda x: x.sum() < 20, lambda x: x + jnp.tanh(x * x + 1), x)
        return jnp.exp(-jnp.tanh(x) * x.sum() / 20)

    monkeypatch.setattr(blocks, "_LONGEST", 7)
    members = np.linspace(0.1, 6, 44).reshape(11, 4)
    agree(chain, members)
    layout = compiled.translate(lambda _, x: chain(x), None, members, written_out=Cpu.written_out).layout
    assert max(len(block.values) for block in layout.blocks) == 7


def of_long_rows(x, m):
    def turn(carry, row):
        return (carry[1], 0.5 * carry[0] - row[0] * carry[1] + x[3]), row * carry[0]

    shuffled = np.random.default_rng(0).permutation(len(x))
    padded = jnp.concatenate([x[:1], jnp.where(np.arange(len(x)) % 3 == 0, x, np.linspace(0, 1, len(x))), x[-2:]])
    return [
        *(jnp.cumsum(x), lax.cummax(m, 0, reverse=True), x.sum(), m.max(axis=0), m.sum(axis=1), x @ m, m.T @ m),
        *(x[shuffled], m[shuffled[:50], 1], jnp.pad(x, (2, 1)), padded, jnp.roll(m, 1, 0), x > np.cos(shuffled)),
        *(lax.scan(turn, (x[0], 1.0), m, reverse=reverse) for reverse in (False, True)),
    ]


def test_long_rows(agree, backend):
    random = np.random.default_rng(1)
    agree(of_long_rows, random.uniform(size=(5, 203)), random.uniform(size=(5, 203, 3)), backend=backend, rtol=1e-11)


def test_the_size_of_a_program_hardly_depends_on_the_length_of_its_rows():
    def values(length):
        members = np.ones((1, length)), np.ones((1, length, 3))
        found = compiled.translate(lambda _, *own: of_long_rows(*own), None, *members, written_out={})
        return sum(len(block.values) for block in found.layout.blocks)

    assert values(2003) < 1.5 * values(203)
