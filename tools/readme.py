"""Write README.md and its figures from nbs/index.ipynb, with links that work from the root."""

import base64
import posixpath
import shutil
from pathlib import Path

import nbformat
from notebooks import NBS, ROOT, directives, relink

FIGURES = Path("nbs/index_files")
NOTICE = "<!-- Generated from nbs/index.ipynb by `make export`. -->"


def _from_root(markdown: str) -> str:
    return relink(markdown, lambda path: posixpath.normpath(f"nbs/{path}"))


def render() -> dict[Path, bytes]:
    """The contents of the README and of its figures, by their paths from the root."""
    files, blocks = {}, []
    for cell in nbformat.read(NBS / "index.ipynb", as_version=4).cells:
        marks, source = directives(cell.source)
        if "hide" in marks or not source:
            continue
        if cell.cell_type == "markdown":
            blocks.append(_from_root(source))
        elif cell.cell_type == "code" and marks.get("echo") != "false":
            blocks.append(f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                path = FIGURES / f"figure-{len(files) + 1}.png"
                files[path] = base64.b64decode(data["image/png"])
                blocks.append(f"![Figure {len(files)}]({path.as_posix()})")
            elif "text/markdown" in data:
                blocks.append(_from_root(data["text/markdown"].strip()))
            elif text := data.get("text/plain", "").rstrip():
                blocks.append(f"```text\n{text}\n```")
    return {Path("README.md"): ("\n\n".join([*blocks, NOTICE]) + "\n").encode(), **files}


if __name__ == "__main__":
    rendered = render()
    shutil.rmtree(ROOT / FIGURES, ignore_errors=True)
    for name, content in rendered.items():
        (ROOT / name).parent.mkdir(exist_ok=True)
        (ROOT / name).write_bytes(content)
