"""The test flags that name data sets: `#| eb` marks a cell that needs the data set `eb`."""

import symtable
from collections.abc import Iterator
from pathlib import Path

import nbformat
from IPython.core.inputtransformer2 import TransformerManager
from nbdev.config import get_config
from notebooks import ROOT, directives, notebooks

from mfm import datasets

DECLARED = set(get_config(path=ROOT).tst_flags.split())
FLAGS = DECLARED | set(datasets.NAMES)


def needs(source: str) -> set[str]:
    """The data sets that a cell asks for."""
    return directives(source)[0].keys() & FLAGS - {"slow"}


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
    """The cells that would fail, or never run, for want of a flag."""
    made = {}  # for each name, the flags of every cell so far that defines it
    for source in cells:
        marks, code = directives(source)
        if marks.get("eval") == "false":
            continue
        flags, cell = marks.keys() & FLAGS, f"the cell `{code.partition(chr(10))[0]}`"
        for name in sorted(flags - DECLARED):
            yield f"{cell} has the flag {name}: add it to tst_flags in settings.ini."
        for name in sorted(needs(source) - set(datasets.NAMES)):
            yield f"{cell} has the flag {name}, which is not in mfm.datasets.NAMES."
        scope = symtable.symtable(TransformerManager().transform_cell(code), "cell", "exec")
        for symbol in scope.get_symbols():
            if symbol.is_assigned() or symbol.is_imported():
                made.setdefault(symbol.get_name(), []).append(flags)
        for name in sorted(_read_globals(scope) & made.keys()):
            if not any(theirs <= flags for theirs in made[name]):
                lacking = ", ".join(f"`#| {flag}`" for flag in sorted(made[name][-1] - flags))
                yield f"{cell} uses `{name}` from a flagged cell: give it {lacking} too."


def check() -> list[str]:
    return [f"{p.relative_to(ROOT)}: {fault}" for p in notebooks() for fault in faults(_code(p))]
