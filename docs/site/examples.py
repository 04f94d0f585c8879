"""Run the manual's examples, and write what they print and draw into its pages.

python docs/site/examples.py                     every page
python docs/site/examples.py docs/sweeps.md      one page

A `text` block under the line `<!-- output -->` holds what the example before it prints. A picture on a page is
replaced by the file of the same name that the page's examples draw.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(<!-- output -->\n)?( *)```(\w*)\n(.*?)^\2```", re.DOTALL | re.MULTILINE)
# What installs the package, builds this site or runs the tests is left to .ci/run.
SETUP = re.compile(
    r"(python3? -m )?(pip|venv|pytest|ruff|mypy|mkdocs)\b|(git|conda|mamba|cd|source|\.) |(\./)?\.ci/run"
)
MOST_LINES = 24  # of an output
SHRINK = 2  # from a journal's 300 dots per inch to a screen's


class NoBashError(RuntimeError):
    pass


def blocks(page):
    """The language and the text of each fenced block."""
    return [(match[3], textwrap.dedent(match[4])) for match in BLOCK.finditer(page.read_text(encoding="utf-8"))]


def commands(block):
    """The commands of a shell block, one by one, without those that only set things up."""
    lines = re.sub(r"\s+#[^'\"\n]*$|^#.*", "", block.replace("\\\n", " "), flags=re.MULTILINE).splitlines()
    parts = (part.strip() for line in lines for part in line.split(" && "))
    return [part for part in parts if part and not SETUP.match(part)]


def run_command(command):
    """Run one command. A plain `stoichjax ...` runs in this process, which saves loading JAX each time."""
    from stoichjax.cli.main import main

    words = shlex.split(command.removeprefix("python -m "), comments=True)
    if words[0] == "stoichjax" and not re.search(r"[|<>;$]", re.sub(r"'[^']*'|\"[^\"]*\"", "", command)):
        try:
            main(words[1:])
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"Exit status {stop.code}: {command}") from None
        return
    if os.name == "nt" or not shutil.which("bash"):  # the bash of Windows starts another system, WSL
        raise NoBashError(f"this system has no bash to run: {command}")
    python = shlex.quote(sys.executable)
    names = f'python() {{ {python} "$@"; }}; stoichjax() {{ python -m stoichjax "$@"; }}'
    done = subprocess.run(["bash", "-c", f"{names}; {command}"], check=True, stdout=subprocess.PIPE, text=True)
    print(done.stdout, end="")


def run_page(page, folder):
    """Run a page's blocks in order, in a folder that gets what a clone holds. Returns the page with fresh outputs."""
    for name in ("docs", "experiments", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    names, printed = {"__name__": "example"}, []

    def run(block):
        is_output, _, language, text = block.groups()
        if is_output:
            lines = printed if len(printed) <= MOST_LINES else [*printed[: MOST_LINES - 1], "..."]
            return "\n".join(["<!-- output -->", "```text", *map(str.rstrip, lines), "```"])
        if language in ("python", "sh"):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                if language == "python":
                    exec(compile(textwrap.dedent(text), str(page), "exec"), names)
                for command in commands(textwrap.dedent(text)) if language == "sh" else ():
                    run_command(command)
            printed[:] = output.getvalue().rstrip().splitlines()
        return block[0]

    with contextlib.chdir(folder):
        return BLOCK.sub(run, page.read_text(encoding="utf-8"))


def pictures(page):
    return [page.parent / link for link in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8"))]


def keep(source, target):
    """As a small palette PNG."""
    with Image.open(source) as drawn:
        picture = drawn.convert("RGB").reduce(SHRINK if drawn.info.get("dpi", [0])[0] > 250 else 1)
    target.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE).save(target, optimize=True)


def photograph_explorer(path):
    """The page of `explore`, with a cell on show. It needs Playwright and Chromium."""
    from playwright.sync_api import sync_playwright

    import stoichjax as sj

    plane = {"b": (0.1, 0.713), "P": (0.1, 0.5)}
    with sj.explore("lemming", plane, browser=False, block=False) as explorer, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1440, "height": 720})
        tab.set_default_timeout(120_000)
        tab.goto(explorer.url)
        tab.locator(".status", has_text="cells.").wait_for()
        tab.locator(".map").click(position={"x": 440, "y": 290})
        tab.locator(".plane-key", has_text="Nullclines").wait_for()
        tab.wait_for_timeout(1000)
        tab.screenshot(path=path)


def update(page):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        page.write_text(run_page(page, folder), encoding="utf-8")
        if page.name == "explore.md":
            photograph_explorer(folder / "explore.png")
        for target in pictures(page):
            if (folder / target.name).exists():
                keep(folder / target.name, target)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if "<!-- output -->" in page.read_text(encoding="utf-8") or pictures(page):
            print(page.relative_to(ROOT), file=sys.stderr)
            update(page)
