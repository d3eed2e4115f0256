"""Where each page goes in the sidebar: the paper, the default, the manual, then the plumbing."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

import nbformat
from notebooks import NBS, directives, notebooks

PAPER, DEFAULT, USE, DEVELOP = "The paper", "The default recipe", "The manual", "Work on it"
# A page goes to the first place that matches its folder and its name without the number.
# A place is a caption, followed by the titles of the folds that hold the page.
PLACES = {
    (PAPER,): "method/*",
    (PAPER, "Its experiments"): (
        "experiments/{paper,reproduce,arch,sphere,lidar,single_cell,images,baselines}"
    ),
    (DEFAULT,): "plan/overview flow/fitting",
    (DEFAULT, "The plan"): "plan/*",
    (DEFAULT, "The paths and the field"): "paths/* flow/field",
    (DEVELOP, "Internals", "Simulations and the demo"): "experiments/{demo,simulations}",
    (DEFAULT, "The evidence"): "experiments/*",
    (USE,): "guides/*",
    (USE, "Data and analyses"): (
        "data/{readers,samples,design,datasets,courses} flow/model"
        " analysis/{evaluation,cells,fates,trends,agreement,export,charts,plot,growth}"
        " analysis/{confidence,report} images/overview cli/translate"
    ),
    (USE, ""): "api",  # after the fold
    (DEVELOP, "Internals", "File formats"): "data/formats/*",
    (DEVELOP, "Internals", "Reading data"): "data/*",
    (DEVELOP, "Internals", "From snapshots to a model"): "flow/*",
    (DEVELOP, "Internals", "Behind the analyses"): "analysis/*",
    (DEVELOP, "Internals", "Behind image translation"): "images/*",
    (DEVELOP, "Internals", "The command"): "cli/*",
    (DEVELOP, "Internals", "Shared parts"): "*",
}


@dataclass
class Entry:
    """A notebook's page, or a fold, whose page is made from its children."""

    page: str  # as Sphinx names it
    title: str
    summary: str = ""
    children: list["Entry"] = field(default_factory=list)
    is_fold: bool = False


def _name(path: Path) -> str:
    return re.sub(r"(^|/)\d+_", r"\1", path.relative_to(NBS).with_suffix("").as_posix())


def place(path: Path) -> tuple[str, ...]:
    return next(where for where, patterns in PLACES.items() if _matches(_name(path), patterns))


def _matches(name: str, patterns: str) -> bool:
    for pattern in patterns.split():
        folder, _, names = pattern.removesuffix("}").rpartition("{")
        if any(fnmatch(name, folder + ending) for ending in names.split(",")):
            return True
    return False


def _rank(path: Path) -> tuple[int, int]:
    """Pages come in the order of the places, and within one in the order of its patterns."""
    patterns = PLACES[place(path)].split()
    return list(PLACES).index(place(path)), [_matches(_name(path), p) for p in patterns].index(True)


def _fold(parent: Entry, title: str) -> Entry:
    for child in parent.children:
        if child.is_fold and child.title == title:
            return child
    page = re.sub(r"\W+", "_", title.lower().replace("'", ""))
    parent.children.append(Entry(page, title, is_fold=True))
    return parent.children[-1]


def tree() -> list[Entry]:
    """The captions, with all that stands under them."""
    root = Entry("index", "")
    for caption in (PAPER, DEFAULT, USE, DEVELOP):
        _fold(root, caption)
    _fold(root, DEVELOP).children.append(Entry("contributing", "Contributing"))
    paths = [path for path in notebooks() if path != NBS / "index.ipynb"]
    for path in sorted(paths, key=_rank):
        parent, cells = root, nbformat.read(path, as_version=4).cells
        for title in filter(None, place(path)):
            parent = _fold(parent, title)
        # A method page that exports nothing is a proof or a check of the page before it.
        exports = any("default_exp" in directives(cell.source)[0] for cell in cells)
        if (
            place(path) == (PAPER,)
            and parent.children
            and not (exports or path.stem.endswith("_map"))
        ):
            parent = parent.children[-1]
        title, summary = (re.search(rf"(?m)^{mark} (.*)", cells[0].source) for mark in "#>")
        page = path.relative_to(NBS).with_suffix("").as_posix()
        # A summary's links are relative to its own page, so only their words are kept.
        words = re.sub(r"\[([^\]]*)\]\([^)]*\)", r"\1", summary[1]) if summary else ""
        parent.children.append(Entry(page, title[1] if title else page, words))
    return root.children


def toctree(entries: list[Entry], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["```{toctree}", *options, "", *(f"/{e.page}" for e in entries), "```"])


def listing(fold: Entry, level: int = 1) -> str:
    """The text of a fold's page: its children, each with its summary."""
    lines = [f"{'#' * level} {fold.title}", ""]
    for entry in fold.children:
        line = f"- [{entry.title}](/{entry.page}.ipynb)\\\n  {entry.summary}".rstrip("\\\n ")
        lines.append(f"{listing(entry, level + 1)}\n" if entry.is_fold else line)
    return "\n".join(lines)


def walk(entries: list[Entry]) -> list[Entry]:
    return [found for entry in entries for found in (entry, *walk(entry.children))]
