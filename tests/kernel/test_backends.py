"""Other processors, the GPU's code, the cache on disk, and Ctrl-C."""

import functools
import itertools
import os
import re
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax import lax

import stoichjax as sj
from stoichjax.ensemble import workers
from stoichjax.kernel import compiled, cpu, cuda
from stoichjax.kernel.cpu import Cpu, Processor
from stoichjax.kernel.cuda import Cuda
from stoichjax.kernel.program import Unsupported
from stoichjax.kernel.waiting import Cancelled
from stoichjax.models.inspect import row_of, start_of
from stoichjax.solve import engines
from stoichjax.solve.settle.rounds import settings_for, settle_row

LEMMING = sj.model("lemming")
PLANE = {"b": np.linspace(0.1, 0.713, 7), "P": np.linspace(0.1, 0.5, 6)}


def settling(model, backend, dtype=np.float64):
    start = start_of(model)
    arguments = (model, settings_for(model, start, None)), row_of(model, start)[None].astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = compiled.translate(
            lambda shared, row: settle_row(*shared, row, None), *arguments, written_out=backend.written_out
        )
    return found.layout, found.buffers


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "", 8), r"vfmadd\d+pd\s.*zmm"),
        (Processor("x86_64-pc-windows-msvc", "haswell", "", 4), r"vfmadd\d+pd\s.*ymm"),
        (Processor("arm64-apple-darwin", "apple-m1", "", 4), r"fmla\.2d"),
        (Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "", 4), r"fmla\s+v\d+\.2d"),
    ],
    ids=["AVX-512", "AVX2", "NEON on macOS", "NEON on Linux"],
)
def test_vector_code_for_each_processor_needs_no_library(processor, instruction):
    backend = Cpu(processor)
    text = backend.assembly(*settling(LEMMING, backend))
    assert len(re.findall(instruction, text)) > 200
    assert set(re.findall(r"^\s+(?:callq?|bl)\s+\*?_*([a-z]+)", text, re.M)) <= {"block", "refill"}


def test_no_result_depends_on_the_lanes(monkeypatch):
    usual, host = sj.sweep(LEMMING, PLANE), cpu.host()
    monkeypatch.setattr(workers, "Cpu", functools.partial(Cpu, host._replace(lanes=2)))
    assert sj.sweep(LEMMING, PLANE).identical(usual)


@pytest.fixture
def on_warp(monkeypatch):
    """Sweeps take the GPU's path, on Warp's CPU device, in many launches of few threads."""
    monkeypatch.setattr(workers, "Cpu", lambda **_: Cuda("cpu"))
    monkeypatch.setattr(cuda, "LAUNCH_SECONDS", 1e-4)
    monkeypatch.setattr(cuda, "FRAME_BYTES", 1)
    monkeypatch.setattr(engines, "_refusals", {})
    monkeypatch.setattr(engines, "_checked", set())


@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.slow
def test_the_gpus_launch_code_gives_the_cpus_map(request, precision):
    expected = sj.sweep(LEMMING, PLANE, precision=precision)
    request.getfixturevalue("on_warp")
    found = sj.sweep(LEMMING, PLANE, precision=precision)
    assert engines._checked and found.engine == "kernel" and (found.region == expected.region).all()
    np.testing.assert_allclose(found.period, expected.period, rtol=0 if precision == "float64" else 2e-3)


@pytest.mark.parametrize(("fault", "message"), [("wrong", "otherwise than on the CPU"), ("crash", "Warp failed.*lost")])
def test_a_gpu_that_fails_its_first_check_is_left_to_vmap(on_warp, monkeypatch, fault, message):
    def finish(stream, kernel, places, arguments, stop, proper=cuda._finish):
        if fault == "crash":
            raise RuntimeError("the device is lost")
        proper(stream, kernel, places, [*arguments[:4], arguments[4] // 2, arguments[5]], stop)

    monkeypatch.setattr(cuda, "_finish", finish)
    engine, rows = workers.engine_on(jax.devices()[0], threading.Event(), 1), np.linspace(1, 2, 9)
    settings = settings_for(LEMMING, (1, 1), None)
    with pytest.warns(sj.StoichWarning, match=f"{message}.*vmap"):
        found = engine.map(lambda model, settings, x: model.b * x, LEMMING, settings, rows)
    assert found.tolist() == (0.6 * rows).tolist() and engine.name(settings) == "vmap"


@pytest.mark.parametrize("lost", ["every launch", "a later launch", "half of the threads"])
def test_a_launch_that_did_not_finish_is_an_error(monkeypatch, lost):
    def counted(_, x):
        return lax.while_loop(lambda x: x < 1e5, lambda x: x + 1, x)

    backend, starts = Cuda("cpu"), np.arange(8) / 8
    assert compiled.run(counted, None, starts, backend=backend).tolist() == (1e5 + starts).tolist()
    proper, launches = cuda._warp().launch, itertools.count()

    def launch(kernel, threads, *arguments, **options):
        if lost == "half of the threads":
            proper(kernel, threads // 2, *arguments, **options)
        elif lost == "a later launch" and next(launches) == 0:
            proper(kernel, threads, *arguments, **options)

    monkeypatch.setattr(cuda._warp(), "launch", launch)
    with pytest.raises(Unsupported, match="launch of 32 threads did not finish"):
        compiled.run(counted, None, starts + 0.01, backend=backend)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::stoichjax.StoichWarning")
def test_right_float32_code_passes_the_check_where_a_species_dies_out(monkeypatch):
    model, line = sj.model("lke-two-grazers"), {"K": "0.1:2.2:256"}
    expected = sj.sweep(model, line, precision="float32")
    monkeypatch.setattr(workers, "Cpu", lambda **_: Cuda("cpu"))
    monkeypatch.setattr(engines, "_refusals", {})
    monkeypatch.setattr(engines, "_checked", set())
    found = sj.sweep(model, line, precision="float32")
    assert engines._checked and found.engine == "kernel" and (found.outcome == expected.outcome).mean() > 0.95


@pytest.mark.parametrize(
    ("system", "release", "advice", "unfit"),
    [
        ("Linux", "6.8.0", r"cuda13.*580.*cuda12.*525", "WSL"),
        ("Linux", "5.15.1-microsoft-standard-WSL2", r"driver in Windows.*cuda13", "only inside"),
        ("Windows", "11", "only inside WSL2", "Mac"),
        ("Darwin", "23.0.0", "cannot use the GPU of a Mac", "pip"),
    ],
)
def test_advice_about_a_missing_gpu_fits_the_platform(cli, monkeypatch, system, release, advice, unfit):
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    monkeypatch.setattr(cuda, "platform", SimpleNamespace(system=lambda: system, release=lambda: release))
    run = cli("sweep lemming --vary b=0.1:0.7:3 --device gpu --out map.nc")
    message = " ".join(run.err.split())
    assert run.status and re.search(f"{advice}.*--device cpu", message) and unfit not in message


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("lemming", np.float32),
        *(pytest.param(n, np.float64, marks=[pytest.mark.slow] * (n != "lemming")) for n in sj.catalogue()),
    ],
)
def test_each_model_compiles_for_sm_80(name, dtype, tmp_path):
    backend = Cuda("cpu")
    source = backend.build(*settling(sj.model(name), backend, dtype))
    assert backend.compile_for(source, 80, tmp_path).read_bytes().startswith(b"\x7fELF")
    assert dtype == np.float64 or not re.search(r"double v\d", source.text)


def python(code, cache, *arguments):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    return subprocess.Popen([sys.executable, "-c", code, *arguments], env=environment, text=True, stdout=-1, stderr=-1)


COUNTING = """
import sys, numpy as np, stoichjax as sj
from stoichjax.kernel.cpu import Cpu
built, build = [], Cpu.build
Cpu.build = lambda *arguments: (built.append(1), build(*arguments))[1]
RATES = np.full(100, float(sys.argv[1]))
class Growth(sj.Model):
    states = {"x": 1.0}
    def rhs(self, t, state):
        return (RATES.mean() * state[0],)
print(round(np.log(float(sj.simulate(Growth(), times=[1]).x[0])), 6), len(built))
"""


@pytest.mark.slow
def test_the_cache_serves_a_new_process_unless_a_value_changed_or_it_is_damaged(tmp_path):
    def run(rate):
        return python(COUNTING, tmp_path, rate).communicate()[0].split()

    assert [run("1"), run("1"), run("2")] == [["1.0", "1"], ["1.0", "0"], ["2.0", "1"]]
    for entry in (tmp_path / "kernels").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert run("1") == ["1.0", "1"]


@pytest.mark.signals
@pytest.mark.parametrize("stalled", ["build", "run"])
@pytest.mark.slow
def test_ctrl_c_ends_a_command_that_would_never_end(tmp_path, stalled):
    code = f"""
import ctypes, signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
from stoichjax.kernel.cpu import Cpu
proper = Cpu.{stalled}
def announced(*arguments):
    print("now", flush=True)
    return threading.Event().wait() if "{stalled}" == "build" else proper(*arguments)
Cpu.{stalled} = announced
from stoichjax.cli.main import main
main()
"""
    process = python(code, tmp_path, *["simulate", "lemming", "--times", "1e12", "--max-steps", "1000000000"])
    try:
        assert process.stdout.readline() == "now\n"
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 130
    finally:
        process.kill()


@pytest.mark.parametrize("backend", [Cpu, functools.partial(Cuda, "cpu")], ids=["cpu", "warp"])
def test_an_endless_kernel_can_be_stopped(backend):
    def endless(_, x):
        return lax.while_loop(lambda x: x > 0, lambda x: x + 1, x)

    assert compiled.run(endless, None, -np.ones(40), backend=backend()).tolist() == [-1] * 40
    threading.Timer(0.2, (stop := threading.Event()).set).start()
    with pytest.raises(Cancelled):
        compiled.run(endless, None, np.ones(40), backend=backend(), stop=stop)
