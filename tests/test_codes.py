"""A field of codes compares with its words, whatever xarray has done to it."""

import pickle

import numpy as np
import pytest
import xarray as xr

import stoichjax as sj
from stoichjax import codes
from stoichjax.codes import with_words
from stoichjax.results import flags

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

WORDS = ["equilibrium", "cycle", "unresolved"]
PLAIN = xr.Dataset(
    {
        "period": (("b", "P"), [[np.nan, 2.0, 3.0], [4.0, np.nan, 6.0]]),
        "outcome": (("b", "P"), np.int8([[0, 1, 1], [1, -1, 2]]), flags(WORDS)),
    },
    {"b": [0.1, 0.2], "P": [1.0, 2.0, 3.0]},
    {"kind": "sweep", "format_version": 1},
)
STEPS = {
    "nothing": lambda g: g,
    "where": lambda g: g.where(g.P > 1),
    "where and drop": lambda g: g.where(g.period > 2, drop=True),
    "where else": lambda g: g.outcome.where(g.P > 1, 0).to_dataset(),
    "xr.where": lambda g: xr.where(g.P > 1, g.outcome, -1).to_dataset(name="outcome"),
    "concat": lambda g: xr.concat([g, g.assign_coords(b=g.b + 1)], "b"),
    "concat on a new axis": lambda g: xr.concat([g, g], "run"),
    "combine": lambda g: xr.combine_by_coords([g.isel(b=[1]), g.isel(b=[0])]),
    "merge": lambda g: xr.merge([g.isel(b=[0]), g.isel(b=[1])], join="outer", compat="no_conflicts"),
    "stack": lambda g: g.stack(cell=("b", "P")),
    "unstack a whole map": lambda g: g.stack(cell=("b", "P")).unstack(),
    "unstack": lambda g: g.stack(cell=("b", "P")).isel(cell=slice(5)).unstack(),
    "one cell": lambda g: g.sel(b=0.1, P=2),
    "points": lambda g: g.isel(b=xr.Variable("k", [1, 0]), P=xr.Variable("k", [0, 0])),
    "reindex": lambda g: g.reindex(P=[3.0, 4.0, 1.0]),
    "transpose and sort": lambda g: g.transpose().sortby("P", ascending=False),
    "shift": lambda g: g.shift(P=1).fillna(0),
    "roll and pad": lambda g: g.roll(P=1).pad(b=1, mode="edge"),
    "expand": lambda g: g.expand_dims(run=2).astype(float),
    "broadcast": lambda g: xr.broadcast(g, xr.DataArray([1, 2], dims="run"))[0],
    "max": lambda g: g.where(g.P < 3).max("P"),
    "max of all": lambda g: g.isel(b=0).max(),
    "median": lambda g: g.median("P"),
    "coarsen": lambda g: g.coarsen(b=2).max(),
    "rolling": lambda g: g.rolling(P=2).construct("window"),
    "groups": lambda g: g.groupby_bins("P", [0, 1.5, 4]).first(),
    "no attributes": lambda g: g.drop_attrs(),
    "copy": lambda g: g.copy(deep=True).compute(),
    "dask": lambda g: g.chunk(b=1).where(g.P > 1).compute(),
    "nearest": lambda g: g.sel(P=[1.1, 2.2], method="nearest"),
    "coordinate": lambda g: g.set_coords("outcome").period.stack(cell=("b", "P")),
    "pickle": lambda g: pickle.loads(pickle.dumps(g)),
}


@pytest.fixture(params=["memory", "a.nc", "a.zarr", "large.zarr"])
def grid(request, tmp_path, monkeypatch):
    if request.param == "large.zarr":
        monkeypatch.setattr(codes, "MOST_READ_AT_ONCE", 1)
    if request.param == "memory":
        return with_words(PLAIN)
    path = tmp_path / request.param
    PLAIN.to_zarr(path) if path.suffix == ".zarr" else sj.save(PLAIN, path)
    return sj.load(path)


@pytest.mark.parametrize("step", STEPS)
def test_words_mean_their_codes_after_a_step_of_xarray(grid, step):
    field, plain = STEPS[step](grid).outcome, STEPS[step](PLAIN).outcome.values
    assert (plain == 1).any() and field.dtype == plain.dtype and type(field.variable) is xr.Variable
    for found in (
        field == "cycle",
        field == 1,
        ~(field != "cycle"),
        field.isin(["cycle"]),
        sj.labels(field) == "cycle",
    ):
        np.testing.assert_array_equal(found, plain == 1)
    np.testing.assert_array_equal(field.isin(["cycle", 0]), (plain == 1) | (plain == 0))
    assert "cycle" in field
    for mistake in (lambda: field == "cycles", lambda: field.isin(["equilibrium", "cycles"])):
        with pytest.raises(sj.InputError, match="Did you mean 'cycle'"):
            mistake()


def test_codes_remain_plain_integers_for_other_libraries(grid, tmp_path):
    assert type(grid.outcome.values) is np.ndarray and np.array(WORDS)[grid.outcome.values][0, 1] == "cycle"
    assert type((grid.outcome * grid.period).data) is np.ndarray
    grid.to_netcdf(tmp_path / "again.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "again.nc"), grid)
    grid.to_zarr(tmp_path / "again.zarr", consolidated=False)
    assert grid.outcome.min().item() == -1 and int(grid.outcome[0, 1]) == 1
    grid["outcome"][0, 0] = 2
    assert grid.outcome[0, 0] == "unresolved" and grid.outcome.values[0, 0] == 2


def test_a_table_gets_words_from_labels():
    grid = with_words(PLAIN)
    table = sj.labels(grid).to_dataframe()
    assert table.period[table.outcome == "cycle"].tolist() == [2, 3, 4]
    with pytest.raises(sj.InputError, match="not a Series"):
        sj.labels(grid.to_dataframe().outcome)


def test_a_field_compares_with_an_array_of_words():
    row = with_words(PLAIN).outcome.isel(b=0)
    assert (row == sj.labels(row)).all() and (row == np.array(["cycle"] * 3)).values.tolist() == [False, True, True]


def test_codes_of_different_meanings_are_not_confused():
    def joined(words):
        other = PLAIN.assign(outcome=PLAIN.outcome.assign_attrs(flags(words)))
        return xr.concat([with_words(PLAIN), with_words(other)], "run").outcome

    assert (joined([*WORDS, "newer"]) == "cycle").sum() == 6
    for attempt in (lambda field: field == "cycle", sj.labels):
        with pytest.raises(sj.InputError, match="code"):
            attempt(joined(WORDS[::-1]))


def test_of_a_large_store_only_the_selected_codes_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(codes, "MOST_READ_AT_ONCE", 1)
    PLAIN.to_zarr(tmp_path / "a.zarr", encoding={"outcome": {"chunks": (1, 3)}})
    (tmp_path / "a.zarr" / "outcome" / "c" / "1" / "0").write_bytes(b"unreadable")
    grid = sj.load(tmp_path / "a.zarr")
    assert "outcome" in repr(grid) and "6 codes" in repr(grid.outcome) and grid.nbytes == PLAIN.nbytes
    for row in (grid.outcome[0], grid.outcome.T[:, :1], grid.outcome.isel(b=[0], P=[0, 2, 1])):
        assert (row == "cycle").values.ravel().tolist() == [False, True, True]
