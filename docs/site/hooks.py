"""What makes a site of pages that are written to be read in the repository."""

import html
import inspect
import posixpath
import re
import sys
import textwrap
from pathlib import Path

from griffe import Docstring
from latex2mathml.converter import convert
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(DOCS.parent))  # the reference is that of this clone

import stoichjax as sj  # noqa: E402

LINK = re.compile(r"(?<=\]\()(?!https?:|mailto:|#)([^)#\s]+)")
README = "install.md"  # the README's place in the site
MADE = (README, "reference/python.md", "reference/commands.md")
# What the functions return, though users make none themselves.
RESULTS = (
    "analysis.cycles.cycle.Cycle",
    "analysis.sensitivity.Sensitivity",
    "analysis.equilibria.equilibrium.Equilibrium",
    "analysis.bifurcations.diagram.Diagram",
    "analysis.bifurcations.diagram.Bifurcation",
    "fitting.result.Fit",
    "explore.server.Explorer",
)


def on_config(config):
    """The navigation lists the pages that exist. One that it does not name goes to the end of its folder's section."""
    pages = {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")} | set(MADE)
    sections = {title: entries for section in config.nav for title, entries in section.items()}
    for entries in sections.values():
        entries[:] = [entry for entry in entries if _page_of(entry) in pages]
    for page in sorted(pages - {_page_of(entry) for entries in sections.values() for entry in entries}):
        sections.get(posixpath.dirname(page).capitalize(), sections["Analyse it"]).append(page)


def _page_of(entry):
    return entry if isinstance(entry, str) else next(iter(entry.values()))


def on_files(files, config):
    """Add the pages that are made, and each file outside docs/ to which a page links."""
    readme = LINK.sub(lambda link: f"../{link[0]}", (DOCS.parent / "README.md").read_text(encoding="utf-8"))
    for name, text in zip(MADE, (readme, _python_reference(), _command_reference())):
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "site.css", abs_src_path=str(DOCS / "site" / "site.css")))
    targets = {
        _target(page.src_uri, link)
        for page in files.documentation_pages()
        for link in LINK.findall(page.content_string)
    }
    for target in targets:
        if target.is_file() and (place := _place(target)).startswith("repository/"):
            files.append(File.generated(config, place, abs_src_path=str(target)))


def _target(page, link):
    return (DOCS / page).parent.joinpath(link).resolve()


def _place(target):
    """Of a file of the repository, in the site."""
    if target == DOCS.parent / "README.md":
        return README
    if target.is_relative_to(DOCS) and not target.is_relative_to(DOCS / "site"):
        return target.relative_to(DOCS).as_posix()
    return f"repository/{target.relative_to(DOCS.parent).as_posix()}"


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri

    def in_site(link):
        target = _target(here, link[0])
        return posixpath.relpath(_place(target), posixpath.dirname(here) or ".") if target.is_file() else link[0]

    return LINK.sub(in_site, markdown.replace("<!-- output -->\n```text", "```{.text .output}"))


def on_page_content(content, **_):
    """Mathematics becomes MathML, so that the reader's browser needs no script for it."""

    def typeset(match):
        mathml = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        return f'<{match[1]} class="arithmatex">{mathml}</{match[1]}>'

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL)


def _python_reference():
    from stoichjax.explore.server import explore

    def entries(module):
        found = {name: getattr(module, name) for name in module.__all__}
        return [_entry(name, each) for name, each in found.items() if not inspect.ismodule(each)]

    lines = ["# Python, from the docstrings", "## stoichjax", *entries(sj), _entry("explore", explore)]
    lines += ["## Results", *(f"::: stoichjax.{name}" for name in RESULTS)]
    for module in (sj.plot, sj.pure):
        lines += [f"## {module.__name__}", module.__doc__, *entries(module)]
    return "\n\n".join(lines)


def _entry(name, thing):
    """A class is read from its source. A function is asked, since decorators add to its arguments and its text."""
    if inspect.isclass(thing):
        return f"::: {thing.__module__}.{thing.__name__}"
    arguments = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
    call = textwrap.fill(f"{name}{inspect.Signature(arguments)}", 80, subsequent_indent="    ")
    parts = [f"### `{name}`", f"```python\n{call}\n```"]
    for section in Docstring(thing.__doc__).parse("google", warnings=False, returns_multiple_items=False):
        if isinstance(section.value, list):
            named = ((getattr(item, "name", "") or item.annotation, item.description) for item in section.value)
            items = (f"- {f'`{key}`: ' * bool(key)}{' '.join(text.split())}" for key, text in named)
            parts += [f"**{section.kind.value.capitalize()}**", "\n".join(items)]
        else:
            parts.append(getattr(section.value, "contents", section.value))
    return "\n\n".join(parts)


def _command_reference():
    from typer.main import get_command

    from stoichjax.cli.main import app

    def cell(text):
        return html.escape(" ".join((text or "").split())).replace("|", "&#124;").replace("*", r"\*")

    lines = ["# Commands, from their help"]
    for name, command in get_command(app).commands.items():
        lines += ["", f"## {name}", "", cell(command.help), "", "| Argument | Meaning |", "| --- | --- |"]
        for each in command.params:
            flags = [flag for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-")]
            written = f"{', '.join(flags)} {each.metavar or ''}".strip() or each.name.upper()
            lines.append(f"| `{written}` | {cell(getattr(each, 'help', ''))} |")
    return "\n".join(lines)
