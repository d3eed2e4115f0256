"""The reference page, made from the NumPy-style docstrings of the public names.

Quarto runs this before it renders, in nbdev's copy of the notebooks.
"""

import dataclasses
import inspect
import json
import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from importlib import import_module
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Protocol

from notebooks import NBS

import mfm

PIECES = {  # the modules of mfm.method, and what they offer for a method of one's own
    "couplings": ["Coupling", "couple", "optimal", "independent", "Entropic"],
    "interpolants": ["Interpolant"],
    "geodesic_loss": ["geodesic_loss"],
    "matching_loss": ["matching_loss"],
    "networks": ["Correction", "VectorField"],
    "training": ["train"],
    "integration": ["integrate"],
    "full_metrics": ["QuadraticForm"],
}
# The sections of a docstring that list names, each with an indented description.
LISTS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns", "See Also")
LAST_HEADING = "## How the names are loaded"
WIDTH = 88  # of a signature that stays on one line


class Entry(NamedTuple):
    """One heading of the page."""

    section: str  # such as "mfm.plot"
    name: str  # such as "mfm.plot.trends", or "MetricFlow.fit" for a member of a class
    item: object
    is_member: bool = False


# What the page lists


def _with_members(section: str, name: str, item: object) -> Iterator[Entry]:
    """An item and, if it is a class, the public methods and properties that it defines."""
    yield Entry(section, name, item)
    if not inspect.isclass(item):
        return
    for attribute, member in vars(item).items():
        if attribute.startswith("_") and attribute not in ("__call__", "__getitem__"):
            continue
        member = getattr(member, "__func__", member)  # the function of a class method
        if isinstance(member, property) or inspect.isfunction(member):
            yield Entry(section, f"{item.__name__}.{attribute}", member, is_member=True)


def _offered(module: ModuleType) -> dict[str, object]:
    # A package that loads its names on first use lists them in __dir__.
    names = module.__dir__() if "__dir__" in vars(module) else module.__all__
    return {name: getattr(module, name) for name in names if not name.startswith("_")}


def entries() -> Iterator[Entry]:
    """Everything on the page, in order: `mfm`, the method's pieces, and the modules of `mfm`."""
    offered = _offered(mfm)
    for name, item in offered.items():
        if not inspect.ismodule(item):
            yield from _with_members("mfm", f"mfm.{name}", item)
    for home, names in PIECES.items():
        module = import_module(f"mfm.method.{home}")
        for name in names:
            yield from _with_members("mfm.method", f"{module.__name__}.{name}", vars(module)[name])
    for short_name, module in offered.items():
        if inspect.ismodule(module):
            for name, item in _offered(module).items():
                yield from _with_members(f"mfm.{short_name}", f"mfm.{short_name}.{name}", item)


# Reading a docstring


def is_callable(item: object) -> bool:
    """Whether the item is a function or a class, and so has a docstring and parameters."""
    return inspect.isclass(item) or inspect.isfunction(inspect.unwrap(item))


def parameters(item: object) -> list[inspect.Parameter]:
    """The parameters that a caller passes to a function or a class."""
    if inspect.isclass(item):
        is_named_tuple = issubclass(item, tuple)
        is_protocol = Protocol in item.__bases__  # whose __init__ is typing's
        if is_protocol or not (is_named_tuple or "__init__" in vars(item)):
            return []
        item = item.__new__ if is_named_tuple else item.__init__
    every = inspect.signature(item).parameters.values()
    return [parameter for parameter in every if parameter.name not in ("self", "cls", "_cls")]


def sections(item: object) -> dict[str, str]:
    """The sections of a docstring by their titles. The opening text has the title ""."""
    opening, *rest = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""))
    titled = dict(zip(rest[::2], rest[1::2], strict=True))
    return {title: text.strip("\n") for title, text in ({"": opening} | titled).items()}


def listed(text: str) -> Iterator[tuple[str, str, str]]:
    """The name, the type and the description of each entry of a section such as Parameters."""
    for block in re.split(r"\n+(?=\S)", text) if text else []:
        header, _, description = block.partition("\n")
        name, _, kind = header.partition(" : ")
        yield name.strip(), kind.strip(), textwrap.dedent(description).strip()


# Writing the page


def _value(item: object) -> str:
    """A short repr: the keys of a mapping, and the fields of a dataclass that were changed."""
    if isinstance(item, Mapping):
        return "{" + ", ".join(f"{key!r}: ..." for key in item) + "}"
    if is_callable(item):
        return item.__name__
    if not dataclasses.is_dataclass(item):
        return repr(item)
    changed = [f.name for f in dataclasses.fields(item) if getattr(item, f.name) != f.default]
    settings = ", ".join(f"{name}={_value(getattr(item, name))}" for name in changed)
    return f"{type(item).__name__}({settings})"


def signature(name: str, item: object) -> str:
    """The item in the form of a call. The types are left to the docstring."""
    words = []
    for parameter in parameters(item):
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        word = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            word += f"={_value(parameter.default)}"
        words.append(word)
    line = f"{name}({', '.join(words)})"
    if len(line) <= WIDTH:
        return line
    return "\n    ".join([f"{name}(", *(f"{word}," for word in words)]) + "\n)"


def _list(title: str, text: str) -> Iterator[str]:
    for name, kind, description in listed(text):
        if title == "See Also":  # there the description follows the colon
            head, description = f"`{name}`", f"{kind} {description}".strip()
        elif kind or title in ("Parameters", "Attributes"):
            head = f"`{name}` *({kind})*" if kind else f"`{name}`"
        else:  # a type alone, or an error's class
            head = f"*{name}*"
        item = f"{head}: {description}" if description else head
        yield "- " + textwrap.indent(item, "  ").lstrip()


def _examples(text: str) -> str:
    """Each paragraph that opens with a prompt becomes a block of code."""
    text = re.sub(r" *# doctest: .*", "", text)
    return re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text)


def _docstring(item: object) -> Iterator[str]:
    for title, text in sections(item).items():
        if title:
            yield f"**{title}**"
        yield "\n".join(_list(title, text)) if title in LISTS else _examples(text)


def _source(item: object) -> str:
    """A link to the notebook that defines the item."""
    module_source = inspect.getsource(inspect.getmodule(item))
    notebook = re.search(r"File to edit: \S*?nbs/(\S+)\.ipynb", module_source)
    if not notebook:
        return ""
    cells = json.loads((NBS / f"{notebook[1]}.ipynb").read_bytes())["cells"]
    title = cells[0]["source"][0].strip("# \n")
    return f"Explained in [{title}](/{notebook[1]}.ipynb)."


def _described(entry: Entry) -> Iterator[str]:
    yield f"{'####' if entry.is_member else '###'} `{entry.name}`"
    if isinstance(entry.item, property):
        yield from _docstring(entry.item)
    elif is_callable(entry.item):
        yield f"```python\n{signature(entry.name, entry.item)}\n```"
        yield from _docstring(entry.item)
        if not entry.is_member:
            yield _source(inspect.unwrap(entry.item))
    else:
        yield f"```python\n{entry.name} = {_value(entry.item)}\n```"


def reference() -> str:
    """The page, as Markdown."""
    paragraphs = []
    for section, group in groupby(entries(), key=lambda entry: entry.section):
        paragraphs.append(f"## `{section}`")
        if section == "mfm.method":
            paragraphs.append("The pieces of [the method](/method/00_overview.ipynb), on tensors.")
        for entry in group:
            paragraphs += _described(entry)
    return "\n\n".join(filter(None, paragraphs))


def fill_in(page: Path) -> None:
    """Put the reference before the last heading of this copy of api.ipynb."""
    notebook = json.loads(page.read_bytes())
    cell = next(each for each in notebook["cells"] if LAST_HEADING in "".join(each["source"]))
    before = "".join(cell["source"])
    after = f"{reference()}\n\n{before[before.index(LAST_HEADING) :]}"
    if after != before:  # a preview would render again after every write
        cell["source"] = after.splitlines(keepends=True)
        page.write_text(json.dumps(notebook), encoding="utf-8")


if __name__ == "__main__" and "api.ipynb" in os.environ["QUARTO_PROJECT_INPUT_FILES"]:
    fill_in(Path("api.ipynb"))
