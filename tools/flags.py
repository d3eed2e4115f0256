"""The test flags that name data sets: `#| eb` marks a cell that needs the data set `eb`.

Jupyter's Run All ignores flags. So no flag may be what keeps a cell from running, and a notebook
that needs data says at its top how to fetch them.
"""

import symtable
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

import nbformat
from IPython.core.inputtransformer2 import TransformerManager
from nbdev.config import get_config
from notebooks import ROOT, directives, notebooks

from mfm import datasets

DECLARED = set(get_config(path=ROOT).tst_flags.split())
FLAGS = DECLARED | set(datasets.NAMES)
_NOTE = "To run this page yourself, first fetch its data:"


def needs(source: str) -> set[str]:
    """The data sets that a cell asks for."""
    return directives(source)[0].keys() & FLAGS


def present(name: str) -> bool:
    try:
        return bool(datasets.files(name))
    except ValueError:
        return False


def _code(path: Path) -> list[str]:
    return [c.source for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]


def users() -> dict[str, list[Path]]:
    """For each data set that some cell needs, the notebook of every such cell."""
    found = {}
    for path in notebooks():
        for source in _code(path):
            for name in needs(source):
                found.setdefault(name, []).append(path.relative_to(ROOT))
    return dict(sorted(found.items()))


def _read_globals(scope: symtable.SymbolTable) -> set[str]:
    names = {s.get_name() for s in scope.get_symbols() if s.is_referenced() and s.is_global()}
    return names.union(*map(_read_globals, scope.get_children()))


def faults(cells: list[str]) -> Iterator[str]:
    """The cells that would fail for want of a flag, or that only Run All would run."""
    made = {}  # for each name, the flags of every cell so far that defines it
    for source in cells:
        marks, code = directives(source)
        flags = needs(source)
        cell = f"the cell `{code.partition(chr(10))[0]}`"
        if "slow" in marks or marks.get("eval", "").lower() == "false":
            yield (
                f"{cell} is skipped by the tests, but Jupyter's Run All would run it: make it "
                "small and unmark it, or leave the full-size run to tools/experiments.py."
            )
            continue
        for name in sorted(flags - DECLARED):
            yield f"{cell} has the flag {name}: add it to tst_flags in settings.ini."
        for name in sorted(flags - set(datasets.NAMES)):
            yield f"{cell} has the flag {name}, which is not in mfm.datasets.NAMES."
        scope = symtable.symtable(TransformerManager().transform_cell(code), "cell", "exec")
        for symbol in scope.get_symbols():
            if symbol.is_assigned() or symbol.is_imported():
                made.setdefault(symbol.get_name(), []).append(flags)
        for name in sorted(_read_globals(scope) & made.keys()):
            if not any(theirs <= flags for theirs in made[name]):
                lacking = ", ".join(f"`#| {flag}`" for flag in sorted(made[name][-1] - flags))
                yield f"{cell} uses `{name}` from a flagged cell: give it {lacking} too."


def note(names: set[str]) -> str:
    """The markdown cell that tells a reader to fetch these data sets."""
    commands = "".join(f"mfm fetch {name}\n" for name in sorted(names))
    return f"{_NOTE}\n\n```sh\n{commands}```"


def note_faults(cells: list[nbformat.NotebookNode]) -> Iterator[str]:
    """Whether the prose before the first code names just the data sets that the flags do."""
    names = {name for cell in cells if cell.cell_type == "code" for name in needs(cell.source)}
    notes = [cell.source.strip() for cell in cells if cell.source.startswith(_NOTE)]
    top = [cell.source.strip() for cell in takewhile(lambda c: c.cell_type != "code", cells)]
    if notes and not names:
        yield "no cell has the flag of a data set: delete the note on what to fetch."
    if names and not (notes == [note(names)] and note(names) in top):
        yield f"its one note on data must be this markdown cell, above all code:\n{note(names)}"


def check() -> list[str]:
    found = []
    for path in notebooks():
        cells = nbformat.read(path, as_version=4).cells
        for fault in (*faults(_code(path)), *note_faults(cells)):
            found.append(f"{path.relative_to(ROOT)}: {fault}")
    return found
