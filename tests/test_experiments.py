"""`make experiments` covers every stored table, and changes one only when it is asked to."""

from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import Mock

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from mfm.analysis._records import _records, describe
from mfm.analysis.runs import Job, load_records, run, save_records
from mfm.experiments._lineages import MOSCOT

ROOT = Path(__file__).parents[1]
STORED = sorted(path.stem for path in (ROOT / "results").glob("*.csv"))


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return import_module("experiments")


def test_every_stored_table_has_its_jobs(tool):
    assert set(tool.TABLES) == set(STORED)


@pytest.mark.parametrize("name", STORED)
def test_the_jobs_are_the_stored_rows(tool, name):
    if getattr(tool.TABLES[name], "func", None) is tool._from_page:  # too long to run twice
        page, function = tool.TABLES[name].args
        assert f"def {function}()" in (ROOT / f"nbs/experiments/{page}.ipynb").read_text()
        return
    try:
        jobs = tool.TABLES[name]()
    except ValueError as error:
        if "mfm fetch" not in str(error):
            raise
        pytest.skip(str(error))
    planned = {(job.method, job.time, job.seed): job.settings for job in jobs}
    stored = {
        (record["method"], record["time"], record["seed"]): record["settings"]
        for record in _records(ROOT / "results" / f"{name}.csv")
        if record["method"] not in MOSCOT
    }
    assert len(jobs) == len(stored) and planned.keys() == stored.keys()
    for row, settings in planned.items():
        assert describe(settings).get("recipe") == stored[row].get("recipe")


def scoring(value):
    return [Job(method="m", seed=0, settings={}, data=0, work=lambda _: {"w1": value, "same": 1})]


@pytest.fixture
def tiny(tool, monkeypatch, tmp_path):
    """The command, on two tables that store 1.0 and now give 2.0. It starts no process."""
    run(scoring(1.0), records=tmp_path / "old", progress=False)
    (tmp_path / "results").mkdir()
    for name in ("arch", "lineages"):
        save_records(tmp_path / "old", tmp_path / "results" / f"{name}.csv")
    monkeypatch.setattr(tool, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(tool, "TABLES", dict.fromkeys(("arch", "lineages"), partial(scoring, 2.0)))
    monkeypatch.setattr(tool, "subprocess", Mock())
    return lambda *arguments: tool.main([*arguments, "--records", str(tmp_path / "runs")])


def stored_w1(tool):
    return {path.stem: load_records(path)["w1"].item() for path in tool.RESULTS.iterdir()}


def test_with_no_name_all_run_and_nothing_stored_changes(tool, tiny, tmp_path, capsys):
    assert tiny() is None
    assert stored_w1(tool) == {"arch": 1, "lineages": 1}
    assert load_records(tmp_path / "runs/lineages")["w1"].item() == 2
    moscot, speed = (call.args[0] for call in tool.subprocess.run.call_args_list)
    assert moscot[-1] == tmp_path / "runs/lineages" and speed[-1] == "mfm.experiments._bench"
    said = " ".join(capsys.readouterr().out.split())
    assert "1 of 2 mean scores" in said and "your run stored method score m w1 2.0 1.0" in said


def test_save_replaces_only_the_named_tables(tool, tiny):
    assert tiny("arch", "--save", "speed") is None
    assert stored_w1(tool) == {"arch": 2, "lineages": 1}
    assert tool.subprocess.run.call_args.args[0][-1] == "--save"


def test_a_failure_is_reported_and_not_saved_and_the_rest_run(tool, tiny):
    tool.TABLES["arch"] = partial(scoring, float("nan"))
    assert tiny("--save").startswith("arch did not finish: A job must return")
    assert stored_w1(tool) == {"arch": 1, "lineages": 2}


def test_a_wrong_name_is_refused_before_any_work(tiny, tmp_path, capsys):
    with pytest.raises(SystemExit):
        tiny("arch", "Arch")
    assert "choose from arch, lineages, speed" in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


def test_a_page_is_run_in_its_folder_for_its_jobs(tool, tmp_path, monkeypatch):
    cells = [
        new_markdown_cell("# A page"),
        new_code_cell("#| eb\nfrom pathlib import Path\nhere = Path.cwd()"),
        new_code_cell("def jobs():\n    return [here]"),
    ]
    (tmp_path / "experiments").mkdir()
    nbformat.write(new_notebook(cells=cells), tmp_path / "experiments/page.ipynb")
    monkeypatch.setattr(tool, "NBS", tmp_path)
    assert tool._from_page("page", "jobs") == [tmp_path / "experiments"]
