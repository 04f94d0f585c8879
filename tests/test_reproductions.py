"""The quick mode of experiments/reproduce.py, against the papers, closed forms and an independent integrator."""

import ast
import contextlib
import functools
import io
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image
from pytest import approx

import stoichjax as sj

ROOT = Path(__file__).parents[1]
PAPERS = ROOT / "experiments" / "papers"
COMMAND = runpy.run_path(str(ROOT / "experiments" / "reproduce.py"))
WANTED = {"wang_figure": "1234567", "wang_table": "23", "elser_figure": "134", "peace_figure": "2345678"}
WANTED |= {"andersen_figure": "23456", "odwyer_figure": "1"}
SCRIPTS = [f"{stem}_{number}" for stem, digits in WANTED.items() for number in digits]
COARSE = {"wang_figure_4", "wang_figure_7", "elser_figure_3"}  # quick mode changes their tables
# These compile programs that no other test needs, or draw many phase planes.
COSTLY = {"wang_figure_5", "elser_figure_3", "elser_figure_4", "peace_figure_2", "peace_figure_3", "peace_figure_5"}
COSTLY |= {"andersen_figure_2", "andersen_figure_3", "andersen_figure_4"}
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def numbers(text):
    return [float(found) for found in NUMBER.findall(text)]


def rows_in(text):
    """The cells of a Markdown table, by each row's first cell."""
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    return {first: rest for first, *rest in rows[2:]}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Run a script once, check that it drew something, and give its table."""
    folder, before = tmp_path_factory.mktemp("figures"), sys.path.copy()

    @functools.cache
    def run(script):
        if script in COSTLY and not os.environ.get("STOICHJAX_ALL_FIGURES"):
            pytest.skip("set STOICHJAX_ALL_FIGURES=1 to run the costly scripts too")
        with contextlib.redirect_stdout(io.StringIO()) as out:
            COMMAND["main"](["--quick", "--out", str(folder), script])
        with Image.open(folder / f"{script}.png") as picture:
            assert picture.mode == "P" and len(picture.getcolors()) > 20
        return rows_in(out.getvalue())

    yield run
    sys.path[:] = before


def column(rows, k=-1):
    return [cells[k] for cells in rows.values()]


def values(rows, k=-1):
    return numbers(" ".join(column(rows, k)))


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.slow
def test_each_script_prints_what_the_manual_says(script, table):
    page = (ROOT / "docs" / "reproductions.md").read_text(encoding="utf-8")
    written = rows_in(page.split(f"/{script}.py)")[1].split("\n#")[0])
    assert table(script) and written
    for name, cells in {} if script in COARSE else table(script).items():
        found, said = "|".join(cells), "|".join(written[name])
        assert NUMBER.sub("", found) == NUMBER.sub("", said)
        assert numbers(found) == approx(numbers(said), rel=2e-3), name


def test_wang_cycle_and_regions(table):
    period, index, quality = values(table("wang_figure_1"))
    assert period == approx(3.6233735, rel=2e-6) and quality < 1 < index
    assert column(table("wang_figure_2")) == ["I", "II", "II"]
    assert values(table("wang_figure_3"))[0] > 9
    assert values(table("wang_figure_4")) == approx([1, 5.2e-22], rel=0.01, abs=0)
    assert values(table("wang_figure_6")) == approx([63 / 563], rel=1e-5)
    plain, ceiling = (values(table("wang_figure_7"), k) for k in (1, 2))
    assert sum(plain) == approx(1, abs=1e-5) == sum(ceiling) and ceiling[1] < plain[1]


def test_wang_table_2(table):
    published, central, exact = (values(table("wang_table_2"), k) for k in range(3))
    indices = [-0.881242, -0.014433, 0.902288, -0.887855, 0.827092, -0.902288, 0.629500, -0.945850]
    assert exact == approx([3.6233735, *indices, 0], abs=5e-6)
    assert central[:8] == approx(indices, abs=2e-4)
    assert published[1:9] == approx(indices, abs=0.007)


def test_wang_table_3_is_a_transient(table):
    rows = table("wang_table_3")
    published, transient, cycle = map(float, rows["Period (yr)"])
    assert transient == approx(published, abs=0.01) and cycle == approx(6.3115822, rel=2e-6)
    assert 225 < float(rows["Year of the last moss peak"][1]) < 300
    for name in "uqad":  # with these the lemmings are not about to die out in year 225
        said, found, _ = rows[f"Period, {name} up and down 1%"]
        assert numbers(found) == approx(numbers(said), abs=0.015)


def test_elser(table):
    assert values(table("elser_figure_1"))[-4:] == approx([0.157035, 0.564070, 0.979435, 1.91], rel=1e-5)


def test_peace(table):
    assert numbers(table("peace_figure_4")["P 0.05"][1])[0] == approx(15.668323, rel=1e-5)
    periods = [numbers(cell)[0] for cell in column(table("peace_figure_6"))[1:]]
    assert periods == approx([33.371464, 55.452529, 175.06198], rel=1e-5)
    *points, leaves, fold = values(table("peace_figure_7"))[:6]
    assert [*points, fold] == approx([0.0162037, 0.0315104, 0.0586522, 0.11664, 0.121203], rel=1e-5)
    assert leaves == approx(0.118, abs=1e-3)
    # Half saturated, growth is at most e c / 2, from Q = e theta to 2 theta.
    assert list(map(float, table("peace_figure_8")["theta = 0.03"][:3])) == approx([0.324, 0.024, 0.06], abs=1.1e-4)


def test_andersen(table):
    full, plain, full_faster, plain_faster, *boundary = values(table("andersen_figure_5"))
    assert [full, plain, *boundary] == approx([14.18167, 1.626235, 0.0311966, 0.0361759], rel=1e-5)
    assert (round(full_faster, 1), round(plain_faster, 1)) == (15.7, 1.8)
    assert 0.5 < values(table("andersen_figure_6"))[0] < 1


def test_costly_scripts(table):
    invasions = {cells[1]: float(K) for K, cells in table("elser_figure_3").items() if cells[0] == "transcritical"}
    assert invasions["x, y2"] < 1 < invasions["x, y1"]
    persists, dies = values(table("elser_figure_4"))
    assert dies < 1e-4 and persists > 1
    assert values(table("peace_figure_2")) == [2, 3]
    assert column(table("peace_figure_3")) == ["stable focus", "excess"]
    assert [cell.count(",") + 1 for cell in column(table("peace_figure_5"))][:3] == [3, 1, 1]
    assert float(table("andersen_figure_3")["(a) k2, I2, g1"][2]) > 1 > values(table("andersen_figure_3"))[-1]
    assert numbers(table("andersen_figure_4")["N_T 50, D 0.01"][1])[0] == approx(195.601, rel=1e-5)


def test_odwyer(table):
    rows = {float(epsilon): list(map(float, cells)) for epsilon, cells in table("odwyer_figure_1").items()}
    for epsilon, (ratio, *errors) in rows.items():
        root = (1 - 4 * epsilon) ** 0.5  # the paper's eq. 8
        assert ratio == approx((1 + root) / (1 - root), rel=1e-5)
        assert all(error > 0.1 if epsilon == 0.05 else error < 0.02 for error in errors)


def test_scripts_use_only_the_public_interface():
    assert sorted(SCRIPTS) == COMMAND["SCRIPTS"]
    for file in PAPERS.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and "stoichjax" in ast.unparse(node):
                assert ast.unparse(node) == "import stoichjax as sj", file
            elif isinstance(node, ast.Attribute):
                public = {"sj": sj.__all__, "sj.plot": sj.plot.__all__}.get(ast.unparse(node.value), [node.attr])
                assert node.attr in public and not node.attr.startswith("_"), file


def test_the_gallery_is_whole_and_small():
    pictures = list((ROOT / "docs" / "gallery").glob("*.png"))
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert {picture.stem for picture in pictures} >= set(SCRIPTS)
    assert all(f"(gallery/{picture.name})" in page for picture in pictures)
    assert sum(picture.stat().st_size for picture in pictures) < 1_200_000


def test_a_script_runs_alone(tmp_path):
    done = subprocess.run([sys.executable, PAPERS / "wang_figure_6.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and rows_in(done.stdout), done.stderr
    assert (tmp_path / "build" / "reproductions" / "wang_figure_6.png").exists()


@pytest.mark.parametrize(("out", "message"), [(".", "no script is called 'wan'"), ("file", "cannot make the folder")])
def test_bad_arguments(out, message, tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        COMMAND["main"](["--out", str(tmp_path / out), "wan"])
    assert message in capsys.readouterr().err
