"""A real scheduler and real workers on loopback, with the command in a fresh process."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stoichjax as sj

distributed = pytest.importorskip("distributed")

LEMMING = sj.model("lemming")
PACKAGE = {"PYTHONPATH": str(Path(sj.__file__).parents[1])}
# A processor with narrower vectors than this one, if it has AVX-512, and in any case another name.
OTHER_PROCESSOR = """
from stoichjax.kernel import cpu
ours = cpu.host()
theirs = ours._replace(name="generic", features=ours.features.replace("+avx512", "-avx512"), lanes=2)
cpu.Cpu.__init__.__defaults__ = (theirs, *cpu.Cpu.__init__.__defaults__[1:])
assert cpu.Cpu().processor == theirs
"""


class Cluster(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, file = folder, folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def worker(self, *flags, **environment):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny", *flags, **environment)

    def command(self, text, folder):
        arguments = [sys.executable, "-m", "stoichjax", *text.split(), "--scheduler", self.address, "--quiet"]
        return self._process(arguments, folder, PACKAGE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def _start(self, *arguments, **environment):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = [sys.executable, "-m", "dask", *map(str, arguments), *local]
        return self._process(command, self.folder, PACKAGE | environment, stderr=subprocess.DEVNULL)

    def _process(self, command, folder, environment, **streams):
        process = self.enter_context(subprocess.Popen(command, cwd=folder, env=os.environ | environment, **streams))
        self.callback(process.kill)
        return process


def wait_until(condition):
    deadline = time.time() + 300
    while not condition():
        assert time.time() < deadline
        time.sleep(0.01)


@pytest.fixture
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("workers")) as running:
        yield running


@pytest.mark.slow
def test_a_map_outlives_its_only_worker_and_ends_on_one_with_another_processor(cluster, tmp_path):
    def finished():
        return len(list(tmp_path.glob("m.zarr/outcome/c.*")))

    first = cluster.worker()
    command = cluster.command(
        "sweep lemming --vary b=0.1:0.713:40 --vary P=0.1:0.5:30 --chunk-size 10 --out m.zarr", tmp_path
    )
    wait_until(lambda: finished() >= 5 or command.poll() is not None)
    first.kill()
    first.wait()
    assert finished() < 120
    (cluster.folder / "other.py").write_text(OTHER_PROCESSOR)
    cluster.worker("--preload", "other.py")
    errors = command.communicate(timeout=300)[1]
    assert command.returncode == 0, errors
    here = sj.sweep(LEMMING, {"b": "0.1:0.713:40", "P": "0.1:0.5:30"})
    assert sj.load(tmp_path / "m.zarr").identical(here)


@pytest.mark.slow
def test_workers_need_neither_the_models_files_nor_its_class(cluster, tmp_path):
    cluster.worker()
    (tmp_path / "lake.csv").write_text("day,light\n0,1\n1,3\n2,1\n")
    text = '[states]\nx = 1\n[parameters]\nk = 1\n[equations]\nx = "k * light - x"\n[noise]\nx = "0.2"\n'
    text += '[inputs]\nlight = { file = "lake.csv", time = "day", column = "light", repeat = 2 }\n'
    (tmp_path / "own.toml").write_text(text)
    for job in (
        "sweep own.toml --vary k=2,3 --out map.nc",
        "simulate own.toml --t-end 3 --vary k=0.5,1 --members 50 --below x=0.8 --chunk-size 20 --out risk.zarr",
    ):
        command = cluster.command(job, tmp_path)
        errors = command.communicate(timeout=300)[1]
        assert command.returncode == 0, errors
    np.testing.assert_allclose(sj.load(tmp_path / "map.nc").x_mean, [4, 6], rtol=1e-5)
    here = sj.simulate(sj.model(tmp_path / "own.toml"), 3, vary={"k": [0.5, 1]}, members=50, below={"x": 0.8})
    xr.testing.assert_equal(sj.load(tmp_path / "risk.zarr"), here)

    class Logistic(sj.Model):
        states = {"x": 0.1}
        K: float = 1.0

        def rhs(self, t, state):
            return (state[0] * (1 - state[0] / self.K),)

    with distributed.Client(cluster.address) as client:
        np.testing.assert_allclose(sj.sweep(Logistic(), {"K": [1.0, 2.0]}, client=client).x_mean, [1, 2])


def test_a_worker_with_another_version_is_a_clear_error(cluster):
    package = cluster.folder / "stoichjax"
    (package / "ensemble").mkdir(parents=True)
    (package / "__init__.py").write_text('__version__ = "0.0.1"')
    (package / "ensemble" / "cluster.py").touch()
    cluster.worker(PYTHONPATH=str(cluster.folder))
    with pytest.raises(sj.InputError, match=r"A worker has an earlier stoichjax 0\.0\.1, but the client has"):
        sj.sweep(LEMMING, {"b": [0.5]}, client=cluster.address)


@pytest.mark.slow
def test_a_scheduler_that_dies_gives_the_message_alone(cluster, tmp_path):
    cluster.worker()
    command = cluster.command("sweep lemming --vary b=0.1:0.7:3000 --chunk-size 1 --out m.zarr", tmp_path)
    wait_until(lambda: any(tmp_path.glob("m.zarr/outcome/c.*")) or command.poll() is not None)
    cluster.scheduler.kill()
    errors = command.communicate(timeout=300)[1]
    assert command.returncode == 3 and len(errors.splitlines()) == 1 and "--resume" in errors, errors


@pytest.mark.slow
def test_a_client_that_has_lost_its_scheduler_is_no_answer(cluster):
    client = distributed.Client(cluster.address, set_as_default=False)
    client.close()
    with pytest.raises(sj.NoAnswerError, match="scheduler is running"):
        sj.sweep(LEMMING, {"b": [0.5]}, client=client)
