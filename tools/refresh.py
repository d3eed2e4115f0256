"""Run notebooks and store their outputs, cleaned.

Cells that need an absent data set keep their old outputs.
"""

import base64
import io
import os
import re
import sys
from pathlib import Path

import flags
import nbformat
from nbclient import NotebookClient
from PIL import Image

NBS = Path(__file__).resolve().parent.parent / "nbs"
# A warning is stored without the file and the line that raised it, which differ by machine.
WARNING = re.compile(r"(?m)^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?")
# Two pixels for each point on the screen; `_shrink` keeps the files small.
FIGURES = ["--InlineBackend.rc={'figure.dpi': 76}", "--InlineBackend.figure_formats=retina"]


def _shrink(png: str) -> str:
    """The picture on white, so that it is legible in both themes, and in a palette of colours."""
    picture, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGBA"), io.BytesIO()
    flat = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture).convert("RGB")
    flat.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def refresh(path: Path) -> None:
    nb = nbformat.read(path, as_version=4)
    code = [cell for cell in nb.cells if cell.cell_type == "code"]
    absent = {name for c in code for name in flags.needs(c.source) if not flags.present(name)}
    for name in sorted(absent):
        print(f"SKIPPED: the cells that need {name} keep their outputs. Run `mfm fetch {name}`.")
    for cell in code:
        kept = flags.needs(cell.source) & absent
        cell.outputs = cell.outputs if kept else []
        cell.metadata = {"tags": ["skip-execution"]} if kept else {}
    NotebookClient(
        nb,
        timeout=None,
        coalesce_streams=True,
        store_widget_state=False,
        extra_arguments=[*FIGURES, "--log-level=ERROR"],
        resources={"metadata": {"path": path.parent}},
    ).execute()
    for cell in code:
        cell.metadata, cell.execution_count = {}, None
        # A progress bar is a widget, which means nothing without its kernel.
        cell.outputs = [out for out in cell.outputs if "widget-view" not in str(out.get("data"))]
        for out in cell.outputs:
            if "execution_count" in out:
                out.execution_count = None
            if out.get("name") == "stderr":
                out.text = WARNING.sub(r"\1", out.text)
            if "image/png" in out.get("data", {}):
                out.data["image/png"] = _shrink(out.data["image/png"])
    nb.metadata = {"kernelspec": nb.metadata.kernelspec}
    nbformat.write(nb, path)


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    for notebook in [Path(name) for name in sys.argv[1:]] or sorted(NBS.glob("**/[!.]*.ipynb")):
        if ".ipynb_checkpoints" not in notebook.parts:
            print(notebook, flush=True)
            refresh(notebook)
