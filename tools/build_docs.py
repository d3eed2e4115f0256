"""Build the site from nbs/ with Sphinx. No cell is run, and the site needs no network."""

import argparse
import ast
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nbformat
import sidebar
from flags import needs, present
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from notebooks import NBS, ROOT, directives, notebooks, relink
from reference import reference

import mfm
from mfm.experiments._simulations import branching

CONTRIBUTING = ROOT / "CONTRIBUTING.md"
METADATA = {
    "kernelspec": {"name": "python3", "display_name": "python3", "language": "python"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
EXAMPLE = "example-report.html"  # no page of Sphinx's, so a link to it is left as HTML
_EXAMPLE_LINK, _ANCHOR = re.compile(rf"\[([^]]*)]\(../_docs/({EXAMPLE})\)"), r'<a href="\2">\1</a>'
SLOW = "Full size: the tests skip this cell. Run it in the notebook."


def _label(text: str) -> NotebookNode:
    return new_markdown_cell(f"{{.label}}\n{text}")


def _folded(sources: list[str]) -> NotebookNode:
    """One dropdown for a run of plumbing cells, named after what they define."""
    source = "\n\n\n".join(sources)
    body = ast.parse(source).body
    names = [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    if any(isinstance(node, ast.Import | ast.ImportFrom) for node in body):
        names.insert(0, "imports")
    names.sort(key=lambda name: name.startswith("_"))
    title = f"Code: {', '.join(names[:5]) or 'constants'}{', …' if names[5:] else ''}"
    prompts = {"code_prompt_show": title, "code_prompt_hide": title}
    return new_code_cell(source, metadata={"tags": ["hide-input"], "mystnb": prompts})


def shown(cells: list[NotebookNode]) -> Iterator[NotebookNode]:
    """The cells as the site has them, with the directives obeyed and then removed."""
    plumbing, labelled = [], set()
    for cell in cells:
        marks, source = directives(cell.source)
        if "hide" in marks or cell.cell_type == "raw":
            continue
        if marks.keys() & {"export", "exporti"}:
            plumbing.append(source)
            continue
        if plumbing:
            yield _folded(plumbing)
            plumbing = []
        if marks.get("default_exp", "__init__") != "__init__":
            module = marks["default_exp"].removesuffix(".__init__")
            yield _label(f"This page is the source of `mfm.{module}`.")
        if "slow" in marks:
            yield _label(SLOW)
        if cell.cell_type == "code":  # one label for a run of cells that need the same data
            data = needs(cell.source)
            if data and data != labelled:
                commands = " and ".join(f"`mfm fetch {name}`" for name in sorted(data))
                yield _label(f"Needs data: {commands}.")
            labelled = data
        if source:
            tags = ["exported"] * ("exports" in marks)
            tags += ["remove-input"] * (marks.get("echo") == "false")
            yield nbformat.from_dict({**cell, "source": source, "metadata": {"tags": tags}})
    if plumbing:
        yield _folded(plumbing)


def _target(path: str, *, origin: Path, stage: Path) -> str:
    """Where a link written in the file `origin` leads on the site. Sphinx reports dead ones."""
    file = Path(os.path.normpath(origin.parent / path))
    if file == CONTRIBUTING:
        return "/contributing.md"
    if file == ROOT / "README.md":
        return "/index.ipynb"
    if file.suffix == ".ipynb" and file.is_relative_to(NBS):
        return f"/{file.relative_to(NBS).as_posix()}"
    if file.is_file() and file.is_relative_to(ROOT):  # a picture, or a file to download
        copy = stage / "_files" / file.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
        return f"/{copy.relative_to(stage).as_posix()}"
    return path


def prepare(stage: Path, api: str) -> None:
    """Write Sphinx's sources."""
    captions = sidebar.tree()
    entries = sidebar.walk([entry for caption in captions for entry in caption.children])
    below = {e.page: sidebar.toctree(e.children) for e in entries if e.children}
    below["index"] = "\n\n".join(sidebar.toctree(c.children, c.title) for c in captions)
    for path in notebooks():
        cells = list(shown(nbformat.read(path, as_version=4).cells))
        move = partial(_target, origin=path, stage=stage)
        for cell in cells:
            if cell.cell_type == "markdown":
                cell.source = relink(_EXAMPLE_LINK.sub(_ANCHOR, cell.source), move)
        if toctree := below.get(path.relative_to(NBS).with_suffix("").as_posix()):
            cells.insert(1, new_markdown_cell(toctree))
        if path == NBS / "api.ipynb":
            source = [new_markdown_cell("## How the names are loaded"), *cells[1:]]
            cells = [cells[0], new_markdown_cell(api), *source]
        page = stage / path.relative_to(NBS)
        page.parent.mkdir(exist_ok=True, parents=True)
        nbformat.write(new_notebook(cells=cells, metadata=METADATA), page)
    for fold in (entry for entry in entries if entry.is_fold):
        text = sidebar.listing(fold).replace("\n", f"\n\n{below[fold.page]}\n", 1)
        (stage / f"{fold.page}.md").write_text(text, encoding="utf-8")
    move = partial(_target, origin=CONTRIBUTING, stage=stage)
    text = relink(CONTRIBUTING.read_text(encoding="utf-8"), move)
    (stage / "contributing.md").write_text(text, encoding="utf-8")


def example_report(path: Path) -> None:
    """Of the worm in the first guide, or without its data, of a simulation."""
    if present("celegans"):
        data = mfm.read(mfm.datasets.worm(), "time", normalize=True)
        options = {"groups": "label", "end": 621}
    else:
        print("The example report is of simulated cells. For real ones, run `mfm fetch celegans`.")
        data, options = branching(), {"groups": "type"}
    mfm.report(mfm.MetricFlow(progress=False).fit(data), path, **options)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draft", action="store_true", help="report warnings, but build anyway")
    draft = parser.parse_args().draft
    site = ROOT / "_docs"
    with tempfile.TemporaryDirectory() as scratch:
        stage, html = Path(scratch, "pages").resolve(), Path(scratch, "html")
        prepare(stage, reference())
        options = ["-q", "-c", ROOT / "tools" / "site", "-d", Path(scratch, "doctrees")]
        options += [] if draft else ["--fail-on-warning"]
        command = [sys.executable, "-m", "sphinx", *options, stage, html]
        run = subprocess.run(command, stderr=subprocess.PIPE, text=True)
        print(run.stderr.replace(str(stage), "nbs"), end="", file=sys.stderr)
        if run.returncode == 0:
            example_report(html / EXAMPLE)
            shutil.rmtree(site, ignore_errors=True)
            shutil.move(html, site)
            print(f"Open {site / 'index.html'}")
    return run.returncode


if __name__ == "__main__":
    sys.exit(main())
