"""What the tools share: finding notebooks, reading their directives and moving their links."""

import re
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NBS = ROOT / "nbs"

_DIRECTIVE = re.compile(r"(?m)^#\s?\|[ \t]*([\w-]+):?[ \t]*(.*)\n?")
# Code and maths come first, so that `f[i](x)` inside them is not taken for a link.
_LINK = re.compile(r"(?s)(`+).*?\1|(\$\$?)[^$]+\2|\]\((?!\w+:|#)(?P<path>[^)#\s]+)")


def notebooks() -> list[Path]:
    """Every notebook, but for hidden ones such as Jupyter's checkpoints."""
    return sorted(p for p in NBS.rglob("*.ipynb") if "/." not in f"/{p.relative_to(NBS)}")


def directives(source: str) -> tuple[dict[str, str], str]:
    """The `#|` lines that open a cell, and the rest of it."""
    found, source = {}, source.lstrip("\n")
    while match := _DIRECTIVE.match(source):
        found[match[1]], source = match[2].strip(), source[match.end() :]
    return found, source.strip("\n")


def relink(markdown: str, move: Callable[[str], str]) -> str:
    """Pass the path of each relative link and image through `move`."""
    return _LINK.sub(lambda m: f"]({move(m['path'])}" if m["path"] else m[0], markdown)
