"""What the tools share: finding notebooks, and reading their directives."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NBS = ROOT / "nbs"

_DIRECTIVE = re.compile(r"(?m)^#\s?\|[ \t]*([\w-]+):?[ \t]*(.*)\n?")


def notebooks() -> list[Path]:
    """Every notebook, but for hidden ones such as Jupyter's checkpoints."""
    return sorted(p for p in NBS.rglob("*.ipynb") if "/." not in f"/{p.relative_to(NBS)}")


def directives(source: str) -> tuple[dict[str, str], str]:
    """The `#|` lines that open a cell, and the rest of it."""
    found, source = {}, source.lstrip("\n")
    while match := _DIRECTIVE.match(source):
        found[match[1]], source = match[2].strip(), source[match.end() :]
    return found, source.strip("\n")
