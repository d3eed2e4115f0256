"""What can be checked of the site and the README without Quarto."""

import json
import re
import subprocess
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
NBS = ROOT / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)


def test_the_sidebar_lists_every_notebook_once_and_the_method_in_order():
    listed = re.findall(r"\S+\.ipynb", (NBS / "sidebar.yml").read_text())
    assert sorted(listed) == sorted(path.relative_to(NBS).as_posix() for path in NOTEBOOKS)
    method = [page for page in listed if page.startswith("method/")]
    assert method == sorted(method)


def test_a_first_cell_holds_only_what_nbdev_keeps_of_it():
    for path in NOTEBOOKS:
        first = "".join(json.loads(path.read_bytes())["cells"][0]["source"])
        assert re.fullmatch(r"# .+(\n+> .+)?", first), f"{path}: move the text to a second cell"


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_no_link_is_dead_in_a_fresh_clone(name):
    text = (ROOT / name).read_text(encoding="utf-8")
    targets = re.findall(r'(?:\]\(|src=")(?!\w+:|#)([^)#"]+)', text)
    assert len(targets) > 5
    assert not [path for path in targets if path.startswith("_") or not (ROOT / path).exists()]


def test_dead_links_and_remote_scripts_are_found(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    (tmp_path / "b.html").write_text('<h2 id="here">Here</h2>')
    (tmp_path / "a.html").write_text(
        '<a href="b.html#here"></a> <a href="https://example.org"></a>'
        '<a href="b.html#gone"></a> <a href="c.ipynb"></a> <script src="https://example.org/x.js">'
    )
    found = [fault.split()[1:4] for fault in import_module("links").faults(tmp_path)]
    assert found == [
        ["links", "to", "b.html#gone,"],
        ["links", "to", "c.ipynb,"],
        ["loads", "https://example.org/x.js", "from"],
    ]


def test_without_quarto_or_conda_the_message_says_what_to_install(tmp_path):
    command = ["/bin/sh", ROOT / "tools" / "quarto.sh", "venv"]
    done = subprocess.run(command, cwd=tmp_path, env={"PATH": tmp_path}, capture_output=True)
    assert done.returncode == 1 and b"quarto.org" in done.stderr
