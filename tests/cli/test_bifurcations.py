import json

import known_systems as known
import pandas as pd
import pytest

import stoichjax as sj


def test_equilibria_as_json_and_csv(cli):
    run = cli("equilibria lke --set K=1 --json --out all.csv")
    found = json.loads(run.out)["equilibria"]
    assert found[0] == {
        "state": {"x": 0, "y": 0},
        "eigenvalues": [[1.2, 0], [-0.25, 0]],
        "stable": False,
        "kind": "saddle",
    }
    table = pd.read_csv("all.csv")
    assert list(table["kind"]) == [point["kind"] for point in found]
    assert table["eigenvalue1_im"][2] == pytest.approx(found[2]["eigenvalues"][0][1])
    assert "0.59375" in cli("equilibria lke --set K=1").out


def test_a_diagram_as_json_and_netcdf_that_can_be_drawn_again(cli):
    run = cli("bifurcate lke --vary K=0.3:0.7 --no-cycles --json --out diagram.nc")
    (point,) = json.loads(run.out)["points"]
    assert (point["kind"], point["value"]) == ("hopf", pytest.approx(0.564070, abs=5e-7))
    assert point["state"]["x"] == pytest.approx(0.157035, abs=5e-7)
    (panel,) = sj.plot.bifurcation(sj.load("diagram.nc"), show="x").axes
    (mark,) = (line for line in panel.lines if line.get_label() == "hopf")
    assert mark.get_xydata().tolist() == [[point["value"], point["state"]["x"]]]


def test_curves_of_a_text_model(cli, tmp_path):
    text = '[states]\nx = 1\n[parameters]\nr = 1\nd = 1\n[equations]\nx = "(r - 2 * d - x) * x"\n'
    (tmp_path / "own.toml").write_text(text)
    run = cli("bifurcate own.toml --vary r=0.5:2:4 --vary d=0.1:2 --no-map --json --plot curves.png --out curves.nc")
    (curve,) = json.loads(run.out)["curves"]
    assert (curve["kind"], curve["species"]) == ("persistence", ["x"])
    assert curve["values"]["r"] == pytest.approx([2 * d for d in curve["values"]["d"]])
    assert (tmp_path / "curves.png").stat().st_size > 5000
    assert list(sj.load("curves.nc")["r"].values) == curve["values"]["r"]


def test_no_equilibrium_exits_with_3(cli, tmp_path):
    (tmp_path / "own.toml").write_text('[states]\nx = 1\n[parameters]\nr = 1\n[equations]\nx = "r + x"\n')
    assert [cli(line).status for line in ("equilibria own.toml", "bifurcate own.toml --vary r=1:2")] == [3, 3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bifurcate lke", "--vary NAME=FROM:TO"),
        ("bifurcate lke --vary K=1:2:30", "NAME=FROM:TO"),
        ("bifurcate lke --vary K=1:2:x --vary P=0:1", "COUNT"),
        ("bifurcate lke --vary K=1:2 --out a.txt", ".csv"),
        ("equilibria lke --sqrt", "--plot"),
        ("equilibria lke --plot a.png --show x,z", "Unknown state"),
    ],
)
def test_bad_input_exits_with_2(cli, line, message):
    run = cli(line)
    assert run.status == 2 and message in run.err and not run.out


def test_a_harvest_is_printed_and_saved_as_a_rate(cli, tmp_path):
    (tmp_path / "own.toml").write_text(known.HARVEST)
    run = cli("equilibria own.toml --out all.csv --plot plane.png")
    assert run.out.split()[:3] == ["x", "H_rate", "y"] and "nan" not in run.out
    table = pd.read_csv("all.csv")
    assert table["H"].isna().all() and list(table["H_rate"]) == pytest.approx(list(0.05 * table["y"]))
    run = cli("bifurcate own.toml --vary K=0.05:2 --no-cycles --plot diagram.png")
    assert "0.15703518" in run.out and "0.56407035" in run.out and "nan" not in run.out


def test_a_long_run_shows_progress_apart_from_its_results(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("stoichjax.display.progress.QUIET", 0)
    (tmp_path / "own.toml").write_text(
        'signed = ["x"]\nstates = { x = 1 }\nparameters = { r = 1, h = 0 }\nequations = { x = "h + r*x - x^3" }'
    )
    run = cli("bifurcate own.toml --vary r=-1:1 --vary h=-1:1 --json")
    assert [point["kind"] for point in json.loads(run.out)["points"]] == ["cusp"]
    assert "Following a fold curve at r = " in run.err
