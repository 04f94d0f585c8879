"""Stores: no work is lost."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from filelock import FileLock

import stoichjax as sj
from stoichjax.ensemble import store
from stoichjax.ensemble.job import Job

LEMMING = sj.model("lemming")
PLANE = {"b": np.linspace(0.1, 0.713, 30), "P": np.linspace(0.1, 0.5, 20)}


@pytest.fixture(scope="module")
def whole():
    return sj.sweep(LEMMING, PLANE)


@pytest.fixture
def computed(monkeypatch):
    """The size of each chunk that this process computes."""
    sizes, compute = [], Job.compute
    monkeypatch.setattr(
        Job, "compute", lambda job, cells, lanes: (sizes.append(len(cells["b"])), compute(job, cells, lanes))[1]
    )
    return sizes


def test_a_store_opens_in_plain_xarray(whole, tmp_path, recwarn):
    sj.sweep(LEMMING, PLANE, out=tmp_path / "m.zarr", chunk_size=133)
    stored = xr.open_zarr(tmp_path / "m.zarr")
    assert stored.equals(whole) and stored.attrs == whole.attrs and stored.y_persists.dtype == bool
    assert list(sj.load(tmp_path / "m.zarr")) == list(whole)
    assert not [each for each in recwarn if "crc32c" not in str(each.message)]  # the oldest Zarr's checksum


def test_a_list_of_points_streams_too(tmp_path):
    points = {"b": [0.2, 0.4, 0.6], "P": [0.1, 0.2, 0.3]}
    assert sj.sweep(LEMMING, points=points, out=tmp_path / "m.zarr", chunk_size=2).equals(
        sj.sweep(LEMMING, points=points)
    )


@pytest.mark.parametrize("stop", ["kill", pytest.param("Ctrl-C", marks=pytest.mark.signals)])
def test_a_stopped_command_resumes_to_the_same_map(whole, tmp_path, computed, cli, stop):
    command = "sweep lemming --vary b=0.1:0.713:30 --vary P=0.1:0.5:20 --chunk-size 10 --out m.zarr --resume"
    # A test run in the background hands down that Ctrl-C is ignored, so the handler is put back.
    code = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from stoichjax.cli.main import main; main()"
    process = subprocess.Popen([sys.executable, "-c", code, *command.split()], stderr=subprocess.PIPE, text=True)
    while process.poll() is None and len(list(tmp_path.glob("m.zarr/outcome/c.*"))) < 6:
        time.sleep(0.005)
    if stop == "kill":
        process.kill()
    else:
        process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate()[1]
    missing = int((xr.open_zarr("m.zarr").outcome == -1).sum())
    assert 0 < missing <= 540
    assert cli("plot m.zarr").status == 0 and (tmp_path / "m.png").exists()
    assert cli(command).status == 0
    assert sum(computed) == missing
    assert sj.load("m.zarr").equals(whole)


def test_a_full_disk_loses_nothing(whole, tmp_path, monkeypatch, computed):
    path, replace, calls = tmp_path / "m.zarr", os.replace, iter(range(10**6))

    def filling(source, target):
        if Path(target).name.startswith("c.") and next(calls) >= 2.5 * len(whole):  # in the middle of the third chunk
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(sj.InputError, match="No space left.*--resume"):
        patch.setattr(os, "replace", filling)
        sj.sweep(LEMMING, PLANE, out=path, chunk_size=60)
    with pytest.warns(sj.StoichWarning, match="lacks 8 of its 10 chunks.*--resume"):
        assert int((sj.load(path).outcome >= 0).sum()) == 120
    computed.clear()
    assert sj.sweep(LEMMING, PLANE, out=path, resume=True, threads=3).equals(whole)
    assert sum(computed) == 480


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": LEMMING.replace(d=6)}, "d in parameters was 6.4, and is now 6.0"),
        ({"model": LEMMING.replace(minimum="su")}, "minimum in switches"),
        ({"model": sj.model("lemming-ceiling")}, "model was lemming"),
        ({"vary": {"b": [0.5, 0.7]}}, "values of b differ"),
        ({"vary": {"b": [0.5, 0.6], "P": [0.2]}}, "varied was b"),
        ({"init": {"x": 1}}, "x in start"),
        ({"options": sj.Options(rtol=1e-8)}, "rtol was 1e-07"),
        ({"sensitivity": True}, "sensitivity was none"),
        ({"resume": False}, "exists"),
    ],
)
def test_another_sweep_is_refused_with_the_difference_named(tmp_path, change, message):
    first = {"model": LEMMING, "vary": {"b": [0.5, 0.6]}, "out": tmp_path / "m.zarr", "resume": True}
    before = sj.sweep(**first).load()
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(**first | change)
    assert sj.load(first["out"]).identical(before)


def test_overwrite_replaces_a_store_and_nothing_else(tmp_path):
    path = tmp_path / "m.zarr"
    sj.sweep(LEMMING, {"b": [0.5]}, out=path)
    assert sj.sweep(LEMMING, {"b": [0.5, 0.6]}, out=path, overwrite=True).sizes == {"b": 2}
    (other := tmp_path / "mine.zarr").mkdir()
    (other / "notes").write_text("keep")
    with pytest.raises(sj.InputError):
        sj.sweep(LEMMING, {"b": [0.5]}, out=other, overwrite=True)
    assert (other / "notes").read_text() == "keep"


def test_a_second_writer_is_refused(tmp_path):
    with FileLock(tmp_path / ".m.zarr.lock"), pytest.raises(sj.InputError, match="Another sweep"):
        sj.sweep(LEMMING, PLANE, out=tmp_path / "m.zarr", resume=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "m.zarr"
    sj.sweep(LEMMING, PLANE, out=path, chunk_size=200)
    return path


def zeroed(file):
    file.write_bytes(bytes(file.stat().st_size))


def truncated(file):
    os.truncate(file, file.stat().st_size // 2)


@pytest.mark.parametrize("harm", [Path.unlink, truncated, zeroed])
@pytest.mark.parametrize(
    "file",
    ["outcome/c.1.0", "period/c.1.0", "y_persists/c.1.0", "b/c/0", "b/zarr.json", "period/zarr.json", "zarr.json"],
)
def test_any_lost_file_is_noticed_and_made_again(whole, finished, tmp_path, computed, file, harm):
    path = shutil.copytree(finished, tmp_path / "m.zarr")
    harm(path / file)
    with warnings.catch_warnings(), pytest.raises((sj.InputError, sj.StoichWarning), match="--resume"):
        warnings.simplefilter("error", sj.StoichWarning)
        sj.load(path)
    with pytest.raises(sj.InputError, match="values of b differ"):
        sj.sweep(LEMMING, PLANE | {"b": PLANE["b"] / 2}, out=path, resume=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*computed again")
        assert sj.sweep(LEMMING, PLANE, out=path, resume=True).identical(whole)
    assert sum(computed) == (200 if "c.1" in file else 0)
    assert xr.open_zarr(path, consolidated=False).equals(whole)


def test_a_lost_folder_or_spare_record_is_made_again(whole, finished, tmp_path):
    path = shutil.copytree(finished, tmp_path / "m.zarr")
    truncated(path / "outcome" / "identity.json")
    shutil.rmtree(path / "x_min")
    with pytest.warns(sj.StoichWarning, match="3 chunk.*computed again"):
        assert sj.sweep(LEMMING, PLANE, out=path, resume=True).identical(whole)
    assert json.loads((path / "outcome" / "identity.json").read_text())["version"] == 1


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("lost", [None, "zarr.json", "outcome/c.1.0"])
def test_what_the_user_added_to_a_store_stays(whole, finished, tmp_path, lost):
    path = shutil.copytree(finished, tmp_path / "m.zarr")
    added = xr.Dataset({"ratio": whole.y_max / whole.x_max, "empty": whole.period * np.nan})
    added.assign_attrs(whole.attrs, author="me").to_zarr(path, mode="a")
    xr.Dataset({"depth": ("site", [1.0, 2.0])}).to_zarr(path, group="field", mode="a")
    zarr.open_array(path / "period", mode="r+").attrs["comment"] = "checked"
    if lost:
        (path / lost).unlink()
    for result in (sj.sweep(LEMMING, PLANE, out=path, resume=True), xr.open_zarr(path)):
        assert result.equals(whole.merge(added)) and result.period.comment == "checked"
        assert result.attrs.get("author") == (None if lost == "zarr.json" else "me")
    assert xr.open_zarr(path, group="field").depth.values.tolist() == [1, 2]
    assert sj.sweep(LEMMING, PLANE, out=path, resume=True).ratio.equals(added.ratio)


def test_checksums_need_nothing_of_numcodecs(whole, tmp_path, monkeypatch):
    monkeypatch.delattr("numcodecs.checksum32.CRC32C", raising=False)  # as in 0.16.3, unless crc32c is installed
    assert sj.sweep(LEMMING, PLANE, out=tmp_path / "m.zarr").equals(whole)


def test_every_name_is_synced_before_the_marker_appears(tmp_path, monkeypatch):
    unsynced, markers, replace, sync = set(), [], os.replace, store.sync

    def renaming(source, target):
        if Path(target).parent.name == "outcome":
            markers.append(set(unsynced))
        replace(source, target)
        if Path(source).name == ".chunk":
            unsynced.add(Path(target).parent)

    monkeypatch.setattr(os, "replace", renaming)
    monkeypatch.setattr(store, "sync", lambda path: (sync(path), unsynced.discard(path)))
    sj.sweep(LEMMING, PLANE, out=tmp_path / "m.zarr", chunk_size=200)
    assert len(markers) >= 3 and not any(markers) and not unsynced


def test_site_names_are_stored_and_compared(tmp_path):
    points = {"site": ["Utqiaġvik", ""], "b": [0.4, 0.6]}
    assert sj.sweep(LEMMING, points=points, out=tmp_path / "m.zarr").site.values.tolist() == points["site"]
    assert sj.sweep(LEMMING, points=points, out=tmp_path / "m.zarr", resume=True).outcome.size == 2
    with pytest.raises(sj.InputError, match="values of site differ"):
        sj.sweep(LEMMING, points=points | {"site": ["a", "b"]}, out=tmp_path / "m.zarr", resume=True)


def test_a_half_done_store_of_the_first_release_resumes(tmp_path, computed):
    sample = Path(__file__).parents[1] / "data" / "formats" / "half-done-sweep-1.zarr"
    path, axes = shutil.copytree(sample, tmp_path / "m.zarr"), {"b": [0.2, 0.4, 0.6, 0.7], "P": [0.15, 0.3]}
    with pytest.raises(sj.InputError, match="rtol was"):
        sj.sweep(LEMMING, axes, out=path, resume=True, options=sj.Options(rtol=1e-8))
    resumed = sj.sweep(LEMMING, axes, out=path, resume=True)
    assert sum(computed) == 4 and resumed.engine == "kernel vmap"
    fresh = sj.sweep(LEMMING, axes)
    assert list(resumed) == list(fresh)
    xr.testing.assert_allclose(resumed, fresh, rtol=1e-5)
    truncated(path / "period" / "c.0.0")  # such a store has no checksums, but its files have a size
    with pytest.warns(sj.StoichWarning, match="computed again"):
        xr.testing.assert_allclose(sj.sweep(LEMMING, axes, out=path, resume=True), fresh, rtol=1e-5)


@pytest.mark.slow
def test_the_other_engine_resumes_a_store(whole, finished, tmp_path, computed):
    path = shutil.copytree(finished, tmp_path / "m.zarr")
    (path / "outcome" / "c.2.0").unlink()
    resumed = sj.sweep(LEMMING, PLANE, out=path, resume=True, engine="vmap")
    assert sum(computed) == 200 and resumed.engine == "kernel vmap"
    xr.testing.assert_allclose(resumed, whole, rtol=1e-5)


@pytest.mark.parametrize("failure", [errno.ENOSYS, errno.ENOLCK])
def test_without_system_locks_a_dead_writer_is_replaced_and_any_other_is_named(tmp_path, monkeypatch, failure):
    fcntl = pytest.importorskip("fcntl")

    def no_flock(*arguments):
        raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    claim, arguments = tmp_path / ".m.zarr.writer", {"vary": {"b": [0.5]}, "out": tmp_path / "m.zarr", "resume": True}
    dead = subprocess.run(
        [sys.executable, "-c", "import os; print(os.getpid())"], capture_output=True, text=True
    ).stdout
    for writer in (f"{os.getpid()} {socket.gethostname()}", f"{dead.strip()} another-node", ""):
        claim.write_text(writer)
        with pytest.raises(sj.InputError, match=r"delete '.*\.m\.zarr\.writer'"):
            sj.sweep(LEMMING, **arguments)
    claim.write_text(f"{dead.strip()} {socket.gethostname()}")
    (tmp_path / ".m.zarr.lock").touch()  # as an earlier release leaves it
    assert sj.sweep(LEMMING, **arguments).period[0] > 0 and not claim.exists()


def test_a_refined_map_streams_and_resumes_to_the_one_in_memory(tmp_path, computed):
    axes, path = {"b": "0.1:0.713:131", "P": "0.1:0.5:140"}, tmp_path / "m.zarr"
    in_memory = sj.sweep(LEMMING, axes, refine=True)
    assert sj.sweep(LEMMING, axes, refine=True, out=path, chunk_size=40).identical(in_memory)
    (path / "outcome" / "c.1.2").unlink()
    computed.clear()
    assert sj.sweep(LEMMING, axes, refine=True, out=path, resume=True).identical(in_memory)
    assert 0 < sum(computed) < int((~in_memory.filled).sum()) / 2
