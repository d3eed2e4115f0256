"""Every import path, name, argument, command and flag of the release 37d2897 still works."""

import argparse
import inspect
import pickle
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import mfm
from mfm.cli import _parser

FIXTURES = Path(__file__).parent / "fixtures"
API = [line.split() for line in (FIXTURES / "api_37d2897.txt").read_text().splitlines()]


@pytest.mark.parametrize("module", sorted({row[0].split(":")[0] for row in API}))
def test_names_and_arguments(module):
    """A line of the list is a name, then its arguments; a star marks the keyword-only ones."""
    for path, *released in API:
        if path.startswith(f"{module}:"):
            item = attrgetter(path.split(":")[1])(import_module(module))
            now = inspect.signature(item).parameters if released else {}
            ordered = [name for name in released if name[0] != "*"]
            positional = [p.name for p in now.values() if p.kind < p.VAR_POSITIONAL]
            assert positional[: len(ordered)] == ordered, path
            names = {name.lstrip("*") for name in released}
            assert names <= set(now), path
            added = [p for p in now.values() if p.name not in names and p.default is p.empty]
            assert all(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in added), path


def test_commands_and_flags():
    for line in (FIXTURES / "commands_37d2897.txt").read_text().splitlines():
        words, flags = (part.split() for part in line.split(":"))
        parser = _parser()
        for word in words[1:]:
            inner = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
            parser = next(inner).choices[word]
        assert set(flags) <= set(parser._option_string_actions), line


def test_old_paths_serve_as_attributes_and_in_pickles():
    assert mfm.metrics.LAND is mfm.LAND
    assert pickle.loads(b"cmfm.snapshots\nSnapshots\n.") is mfm.Snapshots
