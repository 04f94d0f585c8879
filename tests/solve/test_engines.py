"""Choosing an engine, and falling back from the kernel."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import stoichjax as sj

LEMMING = sj.model("lemming")


@pytest.mark.slow
def test_the_engines_agree_and_are_recorded():
    kernel, vmap = (sj.sensitivity(LEMMING, options=sj.Options(engine=name)) for name in ("auto", "vmap"))
    assert (kernel.dataset.engine, vmap.dataset.engine) == ("kernel", "vmap")
    assert kernel.indices == pytest.approx(vmap.indices, abs=1e-8)
    with pytest.raises(sj.InputError, match="Did you mean 'kernel'"):
        sj.simulate(LEMMING, 1, engine="kernal")


def test_a_primitive_that_the_kernel_lacks_is_named_in_one_line():
    class Gamma(sj.Model):
        states = {"x": 1.0}
        k: float = 4.0

        def rhs(self, t, state):
            return (jax.lax.lgamma(self.k + 0 * state[0]) * state[0],)

    with pytest.warns(sj.StoichWarning, match="primitive lgamma.*vmap") as caught:
        run = sj.simulate(Gamma(), times=[1])
    assert len({str(each.message) for each in caught}) == 1
    assert run.engine == "vmap" and float(run.x[0]) == pytest.approx(6)


@pytest.mark.slow
def test_one_member_stays_on_the_first_cpu_whatever_the_default_device():
    code = """
import jax, stoichjax as sj
from stoichjax.solve.engines import Engine
jax.config.update("jax_default_device", jax.devices()[1])  # as a GPU would be
used, call = set(), Engine.call
def spy(*arguments):
    used.update(jax.tree.leaves(result := call(*arguments))[0].devices())
    return result
Engine.call = spy
sj.simulate(sj.model("lotka-volterra"), 1, engine="vmap")
print([device.id for device in used])
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True).stdout.strip() == b"[0]"


def test_no_product_in_a_gradient_is_left_to_tf32():
    def first(b):
        return sj.pure.trajectory(sj.model("lotka-volterra").replace(alpha=b), [1.0])[0, 0]

    products = [
        line for line in jax.jit(jax.grad(first)).lower(np.float32(1)).as_text().split("\n") if "dot_general" in line
    ]
    assert products and all("HIGHEST" in line for line in products)
