"""Test flags: cells that need an absent data set are skipped, visibly, and that fails in CI."""

from importlib import import_module
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from mfm import datasets


@pytest.fixture
def tool(monkeypatch, tmp_path):
    """Import from tools/, with a data folder that holds `eb` alone."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "tools")
    monkeypatch.setenv("MFM_DATA", str(tmp_path))
    for name in ("CI", "MFM_REQUIRE_DATA"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "eb").mkdir()
    for name in ("data.npy", "sample_labels.npy"):
        (tmp_path / "eb" / name).touch()
    assert datasets.files("eb")
    return import_module


def test_present_sets_join_the_flags_asked_for(tool):
    options = tool("check").with_data_flags(("--flags", "cite", "--path", "nbs/data"))
    assert options == ["--path", "nbs/data", "--flags", "cite eb"]


@pytest.mark.parametrize("variable", ["CI", "MFM_REQUIRE_DATA"])
def test_absent_sets_are_listed_and_fail_in_ci(tool, variable, monkeypatch, capsys):
    assert tool("check").data() == []
    said = capsys.readouterr().out
    assert "mfm fetch cite\n" in said and "single_cell.ipynb" in said and "fetch eb\n" not in said
    monkeypatch.setenv(variable, "1")
    assert "failure" in tool("check").data()[-1]


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (["#| eb\nx = 1", "print(x)"], "`#| eb`"),
        (["#| eb\nimport os", "#| cite\nf = lambda: os.sep"], "`#| eb`"),
        (["#| cite\n#| eb\nx = 1", "#| eb\nx"], "`#| cite`"),
        (["#| slow\n#| eb\nx = 1"], "Run All"),
        (["#| eval: false\nx = 1"], "Run All"),
        (["#| rainier\n1"], "tst_flags"),
        (["#| eb\nx = 1", "#| hide\n#| eb\nx", "[x for x in 'ab']", "x = 2\nx"], None),
    ],
)
def test_a_cell_needs_the_flags_of_those_it_depends_on(tool, cells, fault):
    found = list(tool("flags").faults(cells))
    assert [fault in line for line in found] == [True] * bool(fault)


@pytest.mark.parametrize(
    ("before", "code", "after", "fault"),
    [
        ({"eb", "cite"}, "#| eb\n#| cite\n1", None, None),
        (None, "1", None, None),
        (None, "#| eb\n1", None, "mfm fetch eb\n"),
        ({"eb"}, "#| eb\n#| cite\n1", None, "mfm fetch cite\nmfm fetch eb\n"),
        ({"eb", "cite"}, "#| eb\n1", None, "sh\nmfm fetch eb\n"),
        (None, "#| eb\n1", {"eb"}, "above all code"),
        ({"eb"}, "1", None, "delete the note"),
    ],
)
def test_the_note_at_the_top_keeps_in_step_with_the_flags(tool, before, code, after, fault):
    flags = tool("flags")
    top, end = (new_markdown_cell(flags.note(names) if names else "") for names in (before, after))
    found = flags.note_faults([new_markdown_cell("# Title"), top, new_code_cell(code), end])
    assert [fault in line for line in found] == [True] * bool(fault)


def test_a_refresh_keeps_the_outputs_that_it_cannot_renew(tool, tmp_path):
    old = [new_output("stream", text="old\n")]
    cells = [new_code_cell(f"#| {f}\nprint('new')", outputs=old) for f in ("eb", "cite")]
    kernel = {"kernelspec": {"name": "python3", "display_name": "python3"}}
    nbformat.write(new_notebook(cells=cells, metadata=kernel), path := tmp_path / "page.ipynb")
    tool("refresh").refresh(path)
    texts = [[out.text for out in cell.outputs] for cell in nbformat.read(path, 4).cells]
    assert texts == [["new\n"], ["old\n"]]
