"""The check of a GPU against the CPU, with NumPy standing in for both."""

import jax
import numpy as np
import pytest

from stoichjax.kernel.agreement import agree
from stoichjax.kernel.compiled import Series


def orbit(members, last_bit=0, bias=0.0):
    """A logistic map, which is chaotic at these rates, beside results that rounding hardly changes."""
    rate, times = members
    x = np.full_like(rate, 0.3)
    for _ in range(100):
        x = rate * x * (1 - x) * (1 - last_bit * np.finfo(rate.dtype).eps)
    steady = rate[:, None] * times.values * (1 + bias)
    return x, x > 0.5, steady, np.full_like(x, -np.inf), np.full_like(x, np.nan)


def members(seed, count, dtype):
    return np.random.default_rng(seed).uniform(3.9, 3.99, count).astype(dtype), Series(np.ones((count, 3), dtype))


@pytest.mark.parametrize("count", [1, 2, 100])
@pytest.mark.parametrize("seed", range(10))
def test_in_float32_rounding_is_allowed_for_and_a_small_error_is_not(seed, count):
    own = members(seed, count, np.float32)
    with jax.enable_x64(False):
        assert agree(lambda own: orbit(own, last_bit=1), orbit, own)
        assert not agree(lambda own: orbit(own, bias=0.005), orbit, own)
        assert not agree(lambda own: (np.nan * orbit(own)[0], *orbit(own)[1:]), orbit, own)
        assert not agree(lambda own: (*orbit(own)[:-1], orbit(own)[0]), orbit, own)


def test_in_float64_each_member_is_run_once_and_must_agree_closely():
    own, seen = members(0, 2, np.float64), []
    assert agree(lambda own: (seen.extend(own[0]), orbit(own))[1], orbit, own) and seen == own[0].tolist()
    assert not agree(lambda own: orbit(own, bias=1e-5), orbit, own)
