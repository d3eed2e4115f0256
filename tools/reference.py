"""The reference page: each public name's signature, with its comments, docstring and example."""

import ast
import builtins
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import Any

import nbformat
from notebooks import NBS, directives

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


def _code(text: str) -> str:
    return f"```python\n{text}\n```"


def _doc(item: Any) -> str:
    doc = inspect.cleandoc(item.__doc__ or "")
    return "" if doc.startswith(f"{getattr(item, '__name__', '')}(") else doc  # a dataclass's own


def _value(item: Any) -> str:
    """A short repr: the keys of a mapping, and the fields of a dataclass that were changed."""
    if isinstance(item, Mapping):
        return "{" + ", ".join(f"{key!r}: ..." for key in item) + "}"
    if not dataclasses.is_dataclass(item):
        return repr(item)
    changed = [f.name for f in dataclasses.fields(item) if getattr(item, f.name) != f.default]
    settings = ", ".join(f"{name}={_value(getattr(item, name))}" for name in changed)
    return f"{type(item).__name__}({settings})"


def _parse(item: Any) -> tuple[list[str], Any]:
    source = textwrap.dedent(inspect.getsource(item))
    return source.splitlines(), ast.parse(source).body[0]


def signature(function: Any, name: str) -> str:
    """The function's header as it is written, comments and all, in the form of a call."""
    lines, node = _parse(function)
    header = lines[node.lineno - 1 : node.body[0].lineno - 1] or [lines[node.lineno - 1]]
    text = re.sub(r"^def \w+\(", f"{name}(", "\n".join(header))
    text = re.sub(r"\n +(self|cls),(?=\n)|\b(self|cls)(, |(?=\)))", "", text, count=1)
    text = re.sub(r":( \.\.\.)?(\s+#.*)?$", r"\2", text.rstrip())
    return text.removesuffix(" -> None")


def fields(cls: type, name: str) -> str:
    """The fields of a dataclass or a named tuple, with their comments, in the form of a call."""
    lines, node = _parse(cls)
    rows = (
        ["*,"] if any(f.kw_only for f in getattr(cls, "__dataclass_fields__", {}).values()) else []
    )
    for field in node.body:
        if isinstance(field, ast.AnnAssign) and not field.target.id.startswith("_"):
            row = f"{field.target.id}: {ast.unparse(field.annotation)}"
            if isinstance(field.value, ast.Name):  # a constant's name would tell the reader nothing
                row += f" = {_value(getattr(cls, field.target.id))}"
            elif field.value:
                row += f" = {ast.unparse(field.value)}"
            comment = lines[field.end_lineno - 1].encode()[field.end_col_offset :].decode()
            rows.append(f"{row},{comment}")
    return "\n    ".join([f"{name}(", *rows]) + "\n)"


def _page(item: Any) -> str:
    """A link to the notebook that defines the item."""
    found = re.search(
        r"File to edit: \S*?nbs/(\S+)\.ipynb", inspect.getsource(inspect.getmodule(item))
    )
    return f"Explained in [](/{found[1]}.ipynb)." if found else ""


def _attributes(cls: type) -> str:
    """The public attributes that a written constructor sets."""
    nodes = [node for node in _parse(cls)[1].body if getattr(node, "name", "") == "__init__"]
    names = {
        f"`{node.attr}`"
        for constructor in nodes
        for node in ast.walk(constructor)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and re.fullmatch(r"self\.[^_]\w*", ast.unparse(node))
    }
    return f"Attributes: {', '.join(sorted(names))}." if names else ""


def _members(cls: type) -> Iterator[str]:
    for name, member in vars(cls).items():
        title = f"{cls.__name__}.{name}"
        function = getattr(member, "__func__", member)
        if name.startswith("_") and name not in ("__call__", "__getitem__"):
            continue
        if isinstance(member, property):
            yield from (f"#### `{title}`", _doc(member))
        elif inspect.isfunction(function):
            yield from (f"#### `{title}`", _code(signature(function, name)), _doc(function))


def _whole(source: str, imports: str) -> str:
    """The example, after the imports that it needs. It may not lean on another example."""
    nodes = list(ast.walk(ast.parse(source)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)} | set(vars(builtins))
    bound |= {getattr(node, key, None) for node in nodes for key in ("name", "arg")}
    needed, lines = {node.id for node in names} - bound, []
    for line in ast.parse(imports).body:
        line.names = [alias for alias in line.names if (alias.asname or alias.name) in needed]
        needed -= {alias.asname or alias.name for alias in line.names}
        lines += [ast.unparse(line)] * bool(line.names)
    if needed:
        raise ValueError(f"An example in nbs/api.ipynb does not define {sorted(needed)}.")
    return "\n".join([*lines, "", source])


@cache
def _examples() -> dict[str, str]:
    """For each name, its example with the stored output, or the name that shares it."""
    found, imports = {}, ""
    for cell in nbformat.read(NBS / "api.ipynb", as_version=4).cells:
        marks, source = directives(cell.source)
        if marks.get("example") == "imports":
            imports = f"{source}\nimport mfm"
        elif "example" in marks:
            first, *others = marks["example"].split()
            output = "".join(part.text for part in cell.outputs if part.get("name") == "stdout")
            code = _code(_whole(source, imports))
            found[first] = f"(example-{first})=\n{code}\n\n```text\n{output}```"
            found |= dict.fromkeys(others, f"See [the example of `{first}`](#example-{first}).")
    return found


def entry(item: Any, name: str) -> Iterator[str]:
    yield f"### `{name}`"
    main = re.fullmatch(r"mfm\.(?:method\.\w+\.)?(\w+)", name)
    example = _examples().get(main[1], "") if main else ""
    if inspect.isclass(item):
        if dataclasses.is_dataclass(item) or issubclass(item, tuple):
            yield _code(fields(item, name))
        else:
            written = inspect.isfunction(vars(item).get("__init__"))
            yield _code(signature(item.__init__, name) if written else f"{name}()")
        yield from (_doc(item), _attributes(item), _page(item), example, *_members(item))
    elif inspect.isfunction(function := inspect.unwrap(item)):
        yield from (_code(signature(function, name)), _doc(function), _page(function), example)
    else:
        yield _code(f"{name} = {_value(item)}")


def pieces() -> Iterator[str]:
    yield "## `mfm.method`"
    yield "The method's pieces, on tensors. [Its first page](/method/00_overview.ipynb) joins them."
    for home, names in PIECES.items():
        module = import_module(f"mfm.method.{home}")
        for name in names:
            yield from entry(getattr(module, name), f"{module.__name__}.{name}")


def section(module: Any, missing: Callable[[str], None]) -> Iterator[str]:
    """The entries of a module, and after them the sections of the modules that it offers."""
    yield f"## `{module.__name__}`"
    # A package that loads its names on first use lists them in __dir__.
    names = module.__dir__() if "__dir__" in vars(module) else getattr(module, "__all__", [])
    if not names:
        missing(f"{module.__name__} lists no public names.")
    inner = []
    for name in names:
        try:
            item = getattr(module, name)
        except (ImportError, AttributeError) as error:
            missing(f"{module.__name__}.{name} does not load: {error}")
            continue
        if inspect.ismodule(item):
            inner.append(item)
        elif not name.startswith("_"):
            yield from entry(item, f"{module.__name__}.{name}")
    if module is mfm:
        yield from pieces()
    for item in inner:
        yield from section(item, missing)


def reference(missing: Callable[[str], None]) -> str:
    """The page, as Markdown. `missing` is told of each public name that cannot be described."""
    return "\n\n".join(filter(None, section(mfm, missing)))
