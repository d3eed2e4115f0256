"""Every import path, name, parameter, command, flag and model file of every release still works.

`python tools/released.py COMMIT` writes a release's lists, and describes their format.
"""

import pickle
import shlex
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
from safetensors import safe_open

import mfm
from mfm.flow import _storage

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ("37d2897", "ecafe14", "2325097")


def lines_of(kind, release):
    return (FIXTURES / f"{kind}_{release}.txt").read_text(encoding="utf-8").splitlines()


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "tools")
    return import_module("released")


def broken_calls(released, now):
    """Why a call that suited the `released` parameters could fail on those of `now`."""

    def name(word):
        return word.strip("*=") or word

    def by_position(words):
        return [name(word) for word in words if not word.startswith("*")]

    def required(words):
        return {name(word) for word in words if not word.endswith(("=", "*"))}

    faults = [f"has lost {name(word)}" for word in released if name(word) not in map(name, now)]
    faults += [f"now requires {added}" for added in required(now) - required(released)]
    order = by_position(released)
    if by_position(now)[: len(order)] != order:
        faults.append(f"takes {by_position(now)} by position, and took {order}")
    return faults


@pytest.mark.parametrize(
    "now, fault",
    [
        ("x steps= *seed= *new= **", None),
        ("x steps= **", "has lost seed"),
        ("x steps= *seed=", "has lost **"),
        ("x new= steps= *seed= **", "by position"),
        ("x *steps= *seed= **", "by position"),
        ("x steps *seed= **", "now requires steps"),
        ("x steps= *seed= *new **", "now requires new"),
    ],
)
def test_each_way_to_break_a_call_is_seen(now, fault):
    faults = broken_calls(["x", "steps=", "*seed=", "**"], now.split())
    assert fault in " ".join(faults) if fault else not faults


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_parameters(release, tool):
    faults = []
    for line in lines_of("api", release):
        path, *released = line.split()
        module, name = path.split(":")
        try:
            item = attrgetter(name)(import_module(module))
        except (ImportError, AttributeError):
            faults.append(f"{path} is gone")
            continue
        faults += [f"{path} {fault}" for fault in broken_calls(released, tool.parameters(item))]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("release", RELEASES)
def test_commands_and_flags(release, tool):
    offered = tool.commands()
    faults = []
    for line in lines_of("commands", release):
        command, words = line.split(": ", 1)
        lost = [word for word in shlex.split(words) if word not in offered.get(command, [])]
        faults += [f"`{command}` has lost {word}" for word in lost]
    assert not faults, "\n".join(faults)


def test_old_paths_serve_as_attributes_and_in_pickles():
    assert mfm.metrics.LAND is mfm.LAND
    assert pickle.loads(b"cmfm.snapshots\nSnapshots\n.") is mfm.Snapshots


@pytest.mark.parametrize("version", range(1, _storage.VERSIONS["model"] + 1))
def test_each_format_version_has_a_model_file_with_stored_answers(version):
    """A new version fails here until it has both.

    The answers are compared in test_model.py (version 1), test_saving.py (2 and 3) and
    test_steps.py (4).
    """
    path = FIXTURES / f"model_v{version}.mfm"
    with safe_open(path, "numpy") as file:
        assert file.metadata()["version"] == str(version)
    assert mfm.load(path).data.x.size
    assert {".csv", ".json"} & {file.suffix for file in FIXTURES.glob(f"model_v{version}[._]*")}
