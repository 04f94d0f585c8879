"""What a sweep takes as its axes and its points."""

import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.ensemble.grid import make_grid

pytestmark = pytest.mark.filterwarnings("error")
LEMMING = sj.model("lemming")


@pytest.fixture
def read(tmp_path):
    def run(content):
        (path := tmp_path / "sites.csv").write_text(content, encoding="utf-8")
        return make_grid(LEMMING, None, str(path))

    return run


def listed(columns):
    return {name: values.tolist() for name, values in columns.items()}


def test_an_axis_may_be_text_as_on_the_command_line():
    grid = make_grid(LEMMING, {"b": "1:50:64", "P": "0.01:1:3:log", "d": "6,7"}, None)
    assert listed(grid.values) == {"b": np.linspace(1, 50, 64).tolist(), "P": [0.01, 0.1, 1], "d": [6, 7]}


def test_a_tuple_that_looks_like_a_range_keeps_its_meaning_with_a_warning():
    with pytest.warns(sj.StoichWarning, match='"1:50:64"'):
        assert make_grid(LEMMING, {"b": (1, 50, 64)}, None).shape == (3,)
    assert make_grid(LEMMING, {"b": [1, 50, 64], "P": (0.1, 0.2, 0.3)}, None).shape == (3, 3)


@pytest.mark.parametrize(
    ("content", "carried"),
    [
        ("b\n0.25\n0.5\n", {}),
        ("b\n\n0.25\n\n0.5\n\n", {}),
        ("site;b (1/yr)\nAbisko;0,25\nNA;0,5\n", {"site": ["Abisko", "NA"]}),
        ("id,b,lat\n007,0.25,-68.30\n008,0.5,\n", {"id": ["007", "008"], "lat": ["-68.30", ""]}),
        ('"","b"\n"north",0.25\n"south",0.5\n', {"index": ["north", "south"]}),
        ('"b"\n"1" 0.25\n"2" 0.5\n', {"index": ["1", "2"]}),
    ],
)
def test_other_columns_of_a_file_are_carried_as_text(read, content, carried):
    grid = read(content)
    assert (listed(grid.values), listed(grid.carried)) == ({"b": [0.25, 0.5]}, carried)


@pytest.mark.parametrize(("name", "meant"), [("thetaa", "theta"), ("B", "b"), ("x", "x0"), ("x_0", "x0")])
def test_a_column_that_looks_like_a_parameter_gets_a_warning(read, name, meant):
    with pytest.warns(sj.StoichWarning, match=f"{name!r}.*Did you mean {meant!r}"):
        assert list(read(f"P,{name}\n0.2,0.3\n").values) == ["P"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("b,P\n0.2,0.3\n,0.4\n", "row 3, column 'b': the value is missing"),
        ("site,b\nA,0.3\nB,\nC,0.4\n", "row 3, column 'b': the value is missing"),
        ("b\n0.3\nNA\n0.4\n", "row 3, column 'b': the value is missing"),
        ("b\n0.3\n\n0.4\n0.5\n", "row 3, column 'b': the value is missing"),
        ("b\nabout 0.3\n0.4\n0.5\n", "row 2, column 'b': 'about 0.3' is not a number"),
        ("b\n0.3\nhigh\n0.4\n", "row 3, column 'b': 'high' is not a number"),
        ("site,bb\nA,0.3\n", "Did you mean 'b'"),
        ("b,b (1/yr)\n0.3,0.4\n", "two columns for 'b'"),
    ],
)
def test_points_that_cannot_be_used_are_refused(read, content, message):
    with pytest.raises(sj.InputError, match=message):
        read(content)


def test_the_index_of_a_frame_is_kept():
    frame = pd.DataFrame({"site": ["A", "B", "C"], "b": [0.2, 0.3, 0.4], "P": [0.1, 0.1, 0.2]})

    def carried(points):
        return listed(make_grid(LEMMING, None, points).carried)

    assert carried(frame.set_index("site")) == carried(frame) == {"site": ["A", "B", "C"]}
    assert carried(frame[frame.b > 0.2]) == {"index": [1, 2], "site": ["B", "C"]}
    assert list(make_grid(LEMMING, None, frame.set_index(["site", "b"])).values) == ["b", "P"]
    with pytest.raises(sj.InputError, match="row B, column 'b'"):
        carried(frame.set_index("site").replace(0.3, np.nan))


def test_carried_names_make_way_for_fields_and_suit_netcdf(read):
    grid = read("region,point,Chl (ug/L),b\nArctic,A,high,0.3\n")
    assert list(grid.coordinates(LEMMING, taken=["region"])) == ["point_region", "point_point", "Chl (ug_L)", "b"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["sites.nc", "sites.zarr"])
def test_a_carried_name_with_a_space_is_a_coordinate_of_the_saved_result(cli, tmp_path, name):
    (tmp_path / "sites.csv").write_text("site,N/P ratio,N_P_ratio,b\nA,12,x,0.6\nB,15,y,0.5\n")
    found = cli(f"sweep lemming --points sites.csv --out {name}")
    assert found.status == 0 and "Warning" not in found.err
    sj.save(sj.load(name), "again.nc")
    for saved in (sj.load(name), sj.load("again.nc")):
        assert listed({key: saved.coords[key].values for key in ("N_P ratio", "N_P_ratio")}) == {
            "N_P ratio": ["12", "15"],
            "N_P_ratio": ["x", "y"],
        }
