"""Quarto runs this after it has rendered pages: it frees them from the network, and if the whole
site was rendered, adds the example report."""

import os
import re
import shutil
from importlib.resources import files
from pathlib import Path

# Quarto loads a polyfill, jQuery and RequireJS from the web. No page uses them.
REMOTE_SCRIPT = re.compile(r"""<script (src="https://[^>]*>|[^>]*>define\('jquery'.*?)</script>""")


def drop_remote_scripts(page: Path) -> None:
    page.write_text(REMOTE_SCRIPT.sub("", page.read_text(encoding="utf-8")), encoding="utf-8")


def copy_mathjax(site: Path) -> None:
    if not (site / "mathjax").exists():
        unused = shutil.ignore_patterns("localization", "SVG")
        shutil.copytree(files("jupyter_server_mathjax") / "static", site / "mathjax", ignore=unused)


if __name__ == "__main__":
    site = Path(os.environ["QUARTO_PROJECT_OUTPUT_DIR"])
    rendered = map(Path, os.environ["QUARTO_PROJECT_OUTPUT_FILES"].splitlines())
    pages = [path for path in rendered if path.suffix == ".html"]
    for page in pages:
        drop_remote_scripts(page)
    if pages:
        copy_mathjax(site)
    if os.environ.get("QUARTO_PROJECT_RENDER_ALL"):
        from example_report import write_example

        write_example(site / "example-report.html")
