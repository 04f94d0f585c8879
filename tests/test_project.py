"""The shape of the package, and the examples in its manual."""

import ast
import functools
import graphlib
import os
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import stoichjax as sj

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "display",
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
EXAMPLES = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "site" / "examples.py")))
PAGES, blocks = EXAMPLES.PAGES, EXAMPLES.blocks
# The examples of these pages take seconds. Those of the rest run with -m slow.
QUICK_PAGES = {"docs/data-files.md", "docs/extensions.md", "docs/models.md", "docs/tutorial.md"}
# The parts of the package that may import what an extra brings.
OPTIONAL_PARTS = {
    "kernel/cuda.py": "cuda",
    "ensemble/cluster.py": "cluster",
    "fitting/uncertainty/": "bayes",
    "explore/": "explore",
}
WITHOUT_POSIX = """
import os, signal, sys, pytest
for name in set(dir(signal)) - {"SIGABRT", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGTERM", "SIG_DFL", "SIG_IGN"}:
    if name.startswith("SIG") or name in ("alarm", "setitimer"):
        delattr(signal, name)
for name in ("killpg", "setsid", "mkfifo", "sched_getaffinity"):
    vars(os).pop(name, None)
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pty", "termios"]))
sys.exit(pytest.main())
"""
NEEDS = """
import pytest
from test_project import run_command
@pytest.mark.signals
def test_signals(): assert False
def test_bash(): run_command("false | false")
def test_data(data): assert False
"""
providers_of_modules = functools.cache(packages_distributions)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    return re.sub(r"^( *)```.*?^\1```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def run_command(command):
    try:
        EXAMPLES.run_command(command)
    except EXAMPLES.NoBashError as reason:
        pytest.skip(str(reason))


def words_and_numbers(text):
    parts = re.split(r"(-?\d+\.?\d*(?:e[+-]?\d+)?)", text)
    return [part.split() for part in parts[::2]], [float(part) for part in parts[1::2]]


def test_imports_run_one_way():
    package = Path(sj.__file__).parent
    for file in set(package.rglob("*.py")) - set(package.glob("__*.py")):
        own = LAYERS.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stoichjax."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{file} imports {node.module}"


def test_no_modules_import_each_other_in_a_circle():
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in ROOT.glob("stoichjax/**/*.py")}
    imports = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):  # also those within functions
            if isinstance(node, ast.ImportFrom):
                imports[name] |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)} - {name}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # its error names the circle
    assert order.index("stoichjax.errors") < order.index("stoichjax.files")


def declared(*extras):
    """The packages that pyproject.toml names for the package with these extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = project["dependencies"] + [line for extra in extras for line in project["optional-dependencies"][extra]]
    found = set()
    for each in map(Requirement, lines):
        found |= declared(*each.extras) if each.name == "stoichjax" else {canonicalize_name(each.name)}
    return found


def undeclared_imports(file, packages):
    found, providers = set(), providers_of_modules()
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            found |= {name.split(".")[0] for name in names}
    found -= {"stoichjax", *sys.stdlib_module_names}
    return {name for name in found if not packages & set(map(canonicalize_name, providers.get(name, [name])))}


def test_the_package_imports_only_what_it_declares():
    for file in (ROOT / "stoichjax").rglob("*.py"):
        name = file.relative_to(ROOT / "stoichjax").as_posix()
        extras = [extra for start, extra in OPTIONAL_PARTS.items() if name.startswith(start)]
        assert not undeclared_imports(file, declared(*extras)), name


@pytest.mark.parametrize("folder", ["tests", "benchmarks", "experiments"])
def test_scripts_and_tests_import_only_what_is_declared(folder):
    own, packages = {path.stem for each in {"tests", folder} for path in (ROOT / each).rglob("*")}, declared("test")
    packages |= declared("taylor", "pomp") if folder == "benchmarks" else set()
    for file in (ROOT / folder).rglob("*.py"):
        assert not undeclared_imports(file, packages) - own, file


@pytest.mark.slow
def test_without_signals_bash_or_data_tests_skip_with_the_reason_but_ci_needs_the_data(tmp_path):
    """Every test is collected as on Windows, and one that needs each thing is run."""
    (tmp_path / "test_needs.py").write_text(NEEDS, encoding="utf-8")
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    environment = os.environ | {"PATH": str(tmp_path), "STOICHJAX_DATA": str(tmp_path / "absent")}

    def report(*arguments, ci=""):
        command = [sys.executable, "-c", WITHOUT_POSIX, "-c", ROOT / "pyproject.toml", "-qrs", *arguments]
        return subprocess.run(command, env=environment | {"CI": ci}, cwd=ROOT, capture_output=True, text=True)

    assert (found := report("--collect-only", "tests")).returncode == 0, found.stdout[-3000:]
    found = report(tmp_path).stdout
    assert all(part in found for part in ("3 skipped", "no POSIX signals", "no bash", "set STOICHJAX_DATA")), found
    assert "2 skipped, 1 error" in report(tmp_path, ci="true").stdout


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
def test_examples_run_and_print_what_the_page_shows(page, tmp_path):
    try:
        words, numbers = words_and_numbers(EXAMPLES.run_page(page, tmp_path))
    except EXAMPLES.NoBashError as reason:
        pytest.skip(str(reason))
    shown_words, shown_numbers = words_and_numbers(page.read_text(encoding="utf-8"))
    mend = f"Run python docs/site/examples.py {name_of(page)}"
    assert words == shown_words, mend
    assert numbers == pytest.approx(shown_numbers, rel=1e-3, abs=1e-8), mend


@pytest.mark.slow
def test_the_manual_builds_strictly_as_a_site_that_needs_no_other(tmp_path):
    pytest.importorskip("mkdocs", reason="the extra docs is not installed")
    command = [
        sys.executable,
        "-m",
        "mkdocs",
        "build",
        "-q",
        "-f",
        ROOT / "docs" / "site" / "mkdocs.yml",
        "-d",
        tmp_path,
    ]
    subprocess.run(command, check=True)
    pages = {
        page.relative_to(tmp_path).as_posix(): page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html")
    }
    assert {name_of(page)[5:-3] + ".html" for page in PAGES[1:]} <= pages.keys()
    assert all(f'{name}"' in pages["reference/python.html"] for name in ("sweep", "fit", "phase_plane", "Cycle"))
    assert "--color-by" in pages["reference/commands.html"] and "<mfrac>" in pages["methods/continuation.html"]
    assert "Droop" in (tmp_path / "search" / "search_index.json").read_text(encoding="utf-8")
    assert not any(re.search(r'<(script|link)[^>]*="https?:|class="arithmatex">\\', text) for text in pages.values())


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


def test_no_module_takes_the_place_of_a_plot_once_it_is_imported():
    assert {module.name for module in pkgutil.iter_modules(sj.plot.__path__)} & set(sj.plot.__all__) == {"colours"}
