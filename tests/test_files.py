"""No input is overwritten, and no finished result is lost."""

import errno
import os
import pickle
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax import files, results

RESULT = xr.Dataset(
    {"period": ("b", [1.0, 2.0, 3.0]), "outcome": ("b", np.int8([0, 1, 1]), results.flags(["equilibrium", "cycle"]))},
    {"b": [0.1, 0.2, 0.3]},
    {"kind": "sweep", "format_version": 1},
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
@pytest.mark.parametrize("read_first", [True, False])
def test_an_input_is_protected_under_any_name_and_in_either_order(link, read_first):
    Path("in.csv").write_text("b\n1\n")
    if link:
        try:
            link("in.csv", "out.csv")
        except OSError as error:  # Windows keeps symbolic links for administrators
            pytest.skip(f"this system makes no such link: {error}")
    steps = [lambda: files.check_output("out.csv" if link else "./in.csv", [".csv"]), lambda: sj.read_table("in.csv")]
    with files.protecting_inputs():
        steps[read_first]()
        with pytest.raises(sj.InputError, match="an input of this command"):
            steps[not read_first]()


def test_a_store_that_holds_an_input_is_not_replaced():
    Path("m.zarr").mkdir()
    Path("m.zarr/in.csv").write_text("b\n1\n")
    with files.protecting_inputs(), pytest.raises(sj.InputError, match="holds the input"):
        files.check_output("m.zarr", [".zarr"])
        sj.read_table("m.zarr/in.csv")


def test_a_program_may_save_over_what_it_loaded():
    sj.save(RESULT, "a.nc")
    sj.save(sj.load("a.nc").isel(b=[0]), "a.nc")
    assert sj.load("a.nc").sizes["b"] == 1


def test_a_result_whose_file_is_held_open_is_saved_beside_it(monkeypatch):
    def replace(source, target, replace=os.replace):
        if Path(target).name == "a.nc":
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(files.WriteError, match="Close any program.*saved as '.*a-rescued-") as caught:
        sj.save(RESULT, "a.nc")
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.result.identical(RESULT) and sj.load(error.saved_as).identical(RESULT)
    assert os.listdir() == [error.saved_as.name]


def test_a_result_on_a_full_disk_is_saved_on_another(tmp_path, monkeypatch):
    def write(path):
        if other not in path.parents:
            raise OSError(28, "No space left on device")
        path.write_text("whole")

    (other := tmp_path / "other").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(other))
    with pytest.raises(files.WriteError, match="No space") as caught:
        files.write_result("a.csv", [".csv"], write, RESULT)
    assert caught.value.saved_as.read_text() == "whole" and os.listdir() == ["other"]


@pytest.mark.parametrize("room", [0, 3000])
def test_netcdf_that_finds_no_room_names_the_true_cause(room):
    pytest.importorskip("resource")
    code = f"""
import resource, netCDF4, xarray, stoichjax as sj
save, result = sj.save, xarray.Dataset({{"x": ("t", [1.0] * 5000)}})
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
try:
    save(result, "a.nc")
except sj.WriteError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True)
    assert os.strerror(errno.EFBIG) in done.stdout and "Free space" in done.stdout and not os.listdir()


def test_netcdf_under_a_name_that_its_library_cannot_open_on_windows(monkeypatch):
    monkeypatch.setattr(results, "_ASCII_PATHS_ONLY", True)
    named = RESULT.assign_coords(site=("b", np.array(["Å", "ř", ""], object)))
    sj.save(named, "Sjö.nc")
    assert sj.load("Sjö.nc").identical(named) and xr.load_dataset("Sjö.nc").identical(named)


@pytest.mark.skipif(os.name == "nt", reason="modes are those of POSIX")
def test_outputs_get_the_permissions_of_ordinary_files_or_of_the_file_they_replace():
    def mode(path):
        return stat.S_IMODE(os.stat(path).st_mode)

    Path("ordinary").mkdir()
    with files.atomic("a.csv") as scratch:
        assert mode(scratch.parent) == mode("ordinary")  # which the file inherits on Windows
        scratch.touch()
    os.chmod("a.csv", 0o640)
    sj.save(RESULT, "a.csv")
    assert mode("a.csv") == 0o640


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_codes_compare_with_their_words(name):
    RESULT.to_zarr(name) if name.endswith("zarr") else sj.save(RESULT, name)
    grid = sj.load(name)
    assert type(grid) is xr.Dataset and grid.identical(RESULT)
    for field in (grid.outcome, grid.isel(b=slice(3))["outcome"], grid.copy(deep=True).outcome.T, grid.load().outcome):
        assert (field == "cycle").values.tolist() == (field == 1).values.tolist() == [False, True, True]
        assert (field != "cycle").values.tolist() == [True, False, False]
    assert grid.outcome.sel(b=0.2) == "cycle" and grid.period.where(grid.outcome == "cycle").mean() == 2.5
    with pytest.raises(sj.InputError, match="Did you mean 'cycle'"):
        assert grid.outcome == "cycles"


def test_only_what_a_spreadsheet_would_run_is_marked_as_text():
    assert [files.inert(text) for text in ("-5.2", "-5+A1", "@x", "x")] == ["-5.2", "'-5+A1", "'@x", "x"]
