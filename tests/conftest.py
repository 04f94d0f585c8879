"""Fixtures and settings for every test."""

import gc
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

# Workers and subprocesses share compiled programs, and none touches the user's own cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="stoichjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

# Nearly all of the tests' time is compilation, which these flags shorten. They change speed and rounding, and
# test_project.py runs the README's sweep without them. XLA aborts on a flag that it does not know, hence the trial.
if "XLA_FLAGS" not in os.environ:
    _quick = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"}
    _trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1).block_until_ready()"]
    if subprocess.run(_trial, env=os.environ | _quick, capture_output=True).returncode == 0:
        os.environ.update(_quick)

gc.set_threshold(100_000)  # as the command line does
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("signals") and not hasattr(signal, "SIGKILL"):
        pytest.skip("this system has no POSIX signals")
    if item.get_closest_marker("gpu"):
        import jax

        if jax.default_backend() != "gpu":
            pytest.skip("this machine has no GPU")


@pytest.fixture
def data():
    """The folder of real time series, which is not part of the project. CI must have it."""
    folder = Path(os.environ.get("STOICHJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        give_up = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
        give_up(f"the real time series are not in {folder}; set STOICHJAX_DATA to their folder")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder: cli("models lemming") or cli("fit", "lke", path)."""
    from stoichjax.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments[0].split(), *map(str, arguments[1:])])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=out, err=err)

    return run
