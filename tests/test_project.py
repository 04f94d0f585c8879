"""The shape of the package, and the examples in its manual."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.cli.main import main

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "files",
    "runtime",
    "chunk_files",
    "codes",
    "results",
    "kernel",
    "tables",
    "models",
    "solve",
    "analysis",
    "pure",
    "ensemble",
    "fitting",
    "plot",
    "explore",
    "cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The examples of these pages take seconds. Those of the rest run with -m slow.
QUICK_PAGES = {"docs/data-files.md", "docs/extensions.md", "docs/models.md", "docs/tutorial.md"}
# What installs the package or runs these tests is left to .ci/run.
SETUP = re.compile(r"(python3? -m )?(pip|venv|pytest|ruff|mypy)\b|(git|conda|mamba|cd|source|\.) |(\./)?\.ci/run")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """The language and the text of each fenced block."""
    found = re.findall(r"^( *)```(\w*)\n(.*?)^\1```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, textwrap.dedent(text)) for _, language, text in found]


def prose(page):
    return re.sub(r"^( *)```.*?^\1```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def commands(block):
    """The commands of a shell block, one by one, without those that only set things up."""
    lines = re.sub(r"\s+#[^'\"\n]*$|^#.*", "", block.replace("\\\n", " "), flags=re.MULTILINE).splitlines()
    parts = (part.strip() for line in lines for part in line.split(" && "))
    return [part for part in parts if part and not SETUP.match(part)]


def run_command(command):
    """Run one command. A plain `stoichjax ...` runs in this process, which saves loading JAX each time."""
    words = shlex.split(command.removeprefix("python -m "), comments=True)
    if words[0] == "stoichjax" and not re.search(r"[|<>;$]", re.sub(r"'[^']*'|\"[^\"]*\"", "", command)):
        with pytest.raises(SystemExit) as stop:
            main(words[1:])
        assert not stop.value.code, command
        return
    if os.name == "nt" or not shutil.which("bash"):  # the bash of Windows starts another system, WSL
        pytest.skip(f"this system has no bash to run: {command}")
    python = shlex.quote(sys.executable)
    names = f'python() {{ {python} "$@"; }}; stoichjax() {{ python -m stoichjax "$@"; }}'
    subprocess.run(["bash", "-c", f"{names}; {command}"], check=True)


def test_imports_run_one_way():
    package = Path(sj.__file__).parent
    for file in set(package.rglob("*.py")) - set(package.glob("__*.py")):
        own = LAYERS.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stoichjax."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{file} imports {node.module}"


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (sj, sj.plot, sj.pure):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and re.search(rf"[`.]{name}\b", manual), name


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http|mailto)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor and target.suffix == ".md":
            headings = re.findall(r"^#+ (.*)", re.sub(r"\]\(.*?\)", "", prose(target)), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                link,
                anchor,
            )


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_command_escapes_being_run_for_want_of_a_language(page):
    for language, text in blocks(page):
        assert language in ("sh", "text") or not re.match(r"(python -m )?stoichjax ", text), text


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name_of(page), marks=[] if name_of(page) in QUICK_PAGES else pytest.mark.slow)
        for page in PAGES
        if any(language in ("python", "sh") for language, _ in blocks(page))
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks run in order, in a folder that holds what a clone does."""
    for folder in ("docs", "experiments", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "sh":
            for command in commands(text):
                run_command(command)


def test_the_readmes_sweep_with_the_compiler_as_users_have_it(tmp_path):
    command = re.search(r"python -m (stoichjax sweep .*)", PAGES[0].read_text(encoding="utf-8"))[1]
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run(
        [sys.executable, "-m", *command.replace(":256", ":24").split()], cwd=tmp_path, env=environment, check=True
    )
    known, found = pd.read_csv(ROOT / "tests" / "data" / "lemming_map.csv"), sj.load(tmp_path / "map.nc")
    assert sj.labels(found.region).values.ravel().tolist() == known.region.tolist()
    np.testing.assert_allclose(found.period.values.ravel(), known.period, rtol=1e-5)
    assert (tmp_path / "map.png").exists()
