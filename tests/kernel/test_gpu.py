"""The GPU's path: replayed warps, memory that runs out, the choice of device, and what needs a real GPU."""

import shutil
import sys

import jax
import numpy as np
import pytest
from jax import lax
from warp_replay import Replay

import stoichjax as sj
from stoichjax.ensemble import workers
from stoichjax.kernel import compiled, cuda
from stoichjax.kernel.cuda import Cuda, OnDevice
from stoichjax.solve import engines

LEMMING = sj.model("lemming")
PLANE = {"b": np.linspace(0.1, 0.713, 24), "P": np.linspace(0.1, 0.5, 20)}


class Noisy(sj.Model):
    states = {"x": 1.0}
    r: float = 0.1
    sigma: float = 0.3

    def rhs(self, t, state):
        return (self.r * state[0],)

    def noise(self):
        return {"x": self.sigma}


def collatz(_, n):
    """The number of steps from n to 1, which is very uneven."""
    return lax.while_loop(
        lambda c: c[0] > 1, lambda c: (lax.select(c[0] % 2 == 0, c[0] // 2, 3 * c[0] + 1), c[1] + 1), (n, 0)
    )[1]


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="the replay needs g++ on Linux")
def test_replayed_warps_serve_every_member_once_and_stay_busy():
    starts, replay = np.arange(1, 6001), Replay("cpu", warps=4, fuel=3_000)
    found = compiled.run(collatz, None, starts, backend=replay)
    lengths = np.asarray(jax.vmap(lambda n: collatz(None, n))(starts))
    assert (found == lengths).all() and found[26] == 111
    side_by_side = lengths.sum() / (32 * lengths[: 6000 // 32 * 32].reshape(-1, 32).max(axis=1).sum())
    assert side_by_side < 0.55 and replay.work[0] / replay.work[1] > 0.65


def test_stragglers_are_put_together_in_whole_warps():
    places, paused = np.arange(128) + 1000, np.arange(128) % 3 == 0
    kept = cuda.regrouped(places, paused)
    assert len(kept) == len(set(kept)) == 64 and kept[:43].tolist() == places[paused].tolist()
    assert not len(cuda.regrouped(places, paused & False))


def test_a_resident_result_reaches_the_next_kernel_without_the_host(monkeypatch):
    backend, values = Cuda("cpu"), np.arange(80.0).reshape(40, 2)
    doubled = compiled.run(lambda _, x: 2 * x, None, values, backend=backend, resident=True)
    with monkeypatch.context() as patch:
        patch.delattr(OnDevice, "__array__")
        total = compiled.run(lambda _, x: x.sum(), None, doubled, backend=backend, resident=True)
    assert isinstance(total, OnDevice) and np.asarray(total).tolist() == (2 * values.sum(axis=1)).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
def test_a_gpu_that_runs_out_of_memory_halves_the_batch(monkeypatch):
    expected, proper, refused = sj.sweep(LEMMING, PLANE), cuda._Stream.empty, []

    def empty(self, size):
        if size > 10_000:
            refused.append(size)
            raise RuntimeError(f"Failed to allocate {size} bytes on device 'cuda:0'")  # as Warp words it
        return proper(self, size)

    monkeypatch.setattr(workers, "Cpu", lambda **_: Cuda("cpu"))
    monkeypatch.setattr(cuda._Stream, "empty", empty)
    monkeypatch.setattr(engines, "_refusals", {})
    assert sj.sweep(LEMMING, PLANE).identical(expected) and refused == [480 * 80, 240 * 80]


@pytest.mark.parametrize(
    ("device", "cells", "states", "chosen"),
    [("auto", 1, 2, "cpu"), ("auto", 10**6, 30, "cpu"), ("auto", 10**6, 4, "auto"), ("gpu", 1, 30, "gpu")],
)
def test_auto_keeps_small_jobs_and_large_models_on_the_cpu(device, cells, states, chosen):
    assert workers.suited(device, cells, states) == chosen


def test_time_series_in_float32(cli):
    how = {"samples": 21, "vary": {"b": [0.4, 0.6]}}
    wide, narrow = (sj.simulate(LEMMING, 5, precision=name, **how) for name in ("float64", "float32"))
    assert narrow.y.dtype == np.float32 and narrow.precision == "float32" and narrow.rtol == 1e-5
    np.testing.assert_allclose(narrow.y, wide.y, rtol=5e-3)
    assert cli("simulate lemming --t-end 5 --samples 21 --precision float32 --out one.nc").status == 0
    np.testing.assert_array_equal(sj.load("one.nc").y, narrow.y[1])
    for flags, message in (
        ("--rtol 1e-9", "at least 2e-06"),
        ("--t-start 1e6 --t-end 1000001", "lost in the rounding"),
    ):
        run = cli(f"simulate lemming --t-end 5 --precision float32 {flags}")
        assert run.status == 2 and message in " ".join(run.err.split())


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_noise_in_float32_takes_the_same_paths():
    wide, narrow = (sj.simulate(Noisy(), 4, samples=7, members=64, precision=name) for name in ("float64", "float32"))
    np.testing.assert_allclose(narrow.x, wide.x, rtol=1e-3)
    risks = [sj.simulate(Noisy(), 4, members=500, below={"x": 0.7}, precision=p).risk for p in ("float64", "float32")]
    assert 0.2 < risks[0] < 0.7 and abs(risks[1] - risks[0]) < 0.005


@pytest.mark.gpu
@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_real_gpu_gives_the_cpus_results(precision):
    plane, rtol = {"b": "0.1:0.713:512", "P": "0.1:0.5:512"}, 0 if precision == "float64" else 1e-2
    found, expected = (sj.sweep(LEMMING, plane, precision=precision, device=device) for device in ("gpu", "cpu"))
    assert found.engine == "kernel"
    assert np.isclose(found.period, expected.period, rtol, 0, equal_nan=True).mean() >= 1 - rtol
    found, expected = (sj.simulate(Noisy(), 4, members=999, precision=precision, device=d) for d in ("gpu", "cpu"))
    np.testing.assert_allclose(found.x, expected.x, rtol=rtol)


@pytest.mark.gpu
def test_a_real_gpu_regroups_its_stragglers():
    starts = np.arange(1, 1_000_001)
    found = compiled.run(collatz, None, starts, backend=Cuda("cuda:0"))
    assert found.max() == 524 and starts[found.argmax()] == 837_799


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("simulate lemming --t-end 5 --precision float32 --init y=1e-60", "y0 = 1e-60 is out of float32's range"),
        ("sweep lemming --precision float32 --vary P=0.2,1e40", "P = 1e+40 is out of float32's range"),
        ("simulate lemming --t-end 5 --device banana", "Unknown device"),
    ],
)
def test_what_a_device_cannot_do_is_refused(cli, command, reason):
    run = cli(command)
    assert run.status == 2 and reason in run.err
