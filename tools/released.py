"""List what a release offers, for tests/test_released.py to hold later code to.

    python tools/released.py COMMIT

takes the package out of git as it was at COMMIT, imports it in a fresh interpreter, and writes two
files to tests/fixtures:

api_COMMIT.txt       a line for each public name, method and property, with its parameters, as in
                     `mfm:load path *device= *progress=`. A star marks a keyword-only parameter,
                     and an equals sign one that has a default. `*` and `**` alone stand for
                     `*args` and `**kwargs`.
commands_COMMIT.txt  a line for each command with its flags, as in `mfm demo: -o --output`, and one
                     for each argument that takes fixed values, as in `mfm fit [--metric]: land`.
"""

import argparse
import inspect
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
OPERATORS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")


def public_modules() -> Iterator[ModuleType]:
    """The modules of the importable `mfm` that have no leading underscore in their path."""
    package = Path(import_module("mfm").__file__).parent
    for file in sorted(package.rglob("*.py")):
        path = file.relative_to(package.parent).with_suffix("").as_posix()
        name = path.removesuffix("/__init__").replace("/", ".")
        if "._" not in name:
            yield import_module(name)


def exported(module: ModuleType) -> list[str]:
    """A module's `__all__`, and the names that it loads on first use, which only `dir` lists."""
    lazy = dir(module) if "__dir__" in vars(module) else []
    return sorted({*getattr(module, "__all__", []), *lazy})


def _is_ours(item: object) -> bool:
    return getattr(item, "__module__", "").partition(".")[0] == "mfm"


def members(cls: type) -> list[str]:
    """A class's public methods, properties and fields, and operators such as `__getitem__`.

    Those that it inherits from another library are left out.
    """
    names = {name for base in filter(_is_ours, cls.__mro__) for name in vars(base)}
    return sorted(name for name in names if name in OPERATORS or not name.startswith("_"))


def parameters(item: object) -> list[str]:
    """The parameters of a function or of a class's constructor, marked as in the lists."""
    if not (inspect.isroutine(item) or inspect.isclass(item)) or not _is_ours(item):
        return []
    try:
        signature = inspect.signature(item)
    except ValueError:  # a class with a built-in constructor, such as an exception
        return []
    words = []
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.VAR_POSITIONAL:
            words.append("*")
        elif parameter.kind is parameter.VAR_KEYWORD:
            words.append("**")
        else:
            star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
            default = "" if parameter.default is parameter.empty else "="
            words.append(f"{star}{parameter.name}{default}")
    return words


def api() -> Iterator[str]:
    for module in public_modules():
        for name in exported(module):
            item = getattr(module, name)
            path = f"{module.__name__}:{name}"
            yield " ".join([path, *parameters(item)])
            if inspect.isclass(item):
                for member in members(item):
                    yield " ".join([f"{path}.{member}", *parameters(getattr(item, member))])


def _options(parser: argparse.ArgumentParser, command: str) -> dict[str, list[str]]:
    """The flags of a command and of those under it, and the values of arguments with choices."""
    offered = {command: list(parser._option_string_actions)}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, subparser in action.choices.items():
                offered |= _options(subparser, f"{command} {word}")
        elif action.choices:
            argument = action.option_strings[-1] if action.option_strings else action.dest
            offered[f"{command} [{argument}]"] = [str(value) for value in action.choices]
    return offered


def commands() -> dict[str, list[str]]:
    """What the `mfm` command accepts."""
    offered = _options(import_module("mfm.cli")._parser(), "mfm")
    # The parser cannot list these values, since it must start without importing torch.
    reproduce = import_module("mfm.reproduce")
    offered["mfm reproduce [name]"] = [*reproduce.EXPERIMENTS, *getattr(reproduce, "_OURS", [])]
    offered["mfm reproduce [--methods]"] = list(reproduce._ROWS)
    offered["mfm fetch [name]"] = list(import_module("mfm.datasets").NAMES)
    return offered


def write_lists(commit: str) -> None:
    """Write the lists of the `mfm` in the working directory."""
    assert Path(import_module("mfm").__file__).is_relative_to(Path.cwd())
    lines = [f"{command}: {shlex.join(words)}" for command, words in commands().items()]
    (FIXTURES / f"commands_{commit}.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    (FIXTURES / f"api_{commit}.txt").write_text("\n".join(api()) + "\n", encoding="utf-8")


def main(commit: str) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "mfm"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        code = f"import released; released.write_lists({commit!r})"
        env = os.environ | {"PYTHONPATH": str(ROOT / "tools")}
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=env, check=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
