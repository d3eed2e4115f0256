"""The recipes on small files of the paper's layout, and the records that feed the docs."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mfm.analysis._records import _records, describe
from mfm.data import terrain
from mfm.experiments import paper, reproduce as module
from mfm.experiments.reproduce import reproduce, table
from mfm.flow.recipes import PAPER, Recipe

RESULTS = Path(__file__).parents[1] / "results"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty data folder, with recipes cut to a few steps and crossings to 60 points."""
    monkeypatch.setenv("MFM_DATA", str(tmp_path))
    monkeypatch.delenv("MFM_REQUIRE_DATA", raising=False)
    (tmp_path / "paper").mkdir()
    brief = replace(PAPER.geodesic, steps=2, batch_size=8)
    small = {
        name: replace(e, base=e.base.replace(pairs=128, width=8, geodesic=brief, matching=brief))
        for name, e in paper.EXPERIMENTS.items()
    }
    monkeypatch.setattr(module, "EXPERIMENTS", small)
    crossing = terrain.crossing
    monkeypatch.setattr(terrain, "crossing", lambda *a, **k: crossing(*a, **k | {"n": 60}))
    return tmp_path


@pytest.mark.parametrize("name", [name for name in paper.EXPERIMENTS if name.startswith("paper-")])
def test_the_papers_single_cell_recipes_run(folder, name, capsys):
    import anndata

    pcs, days = np.random.default_rng(0).normal(size=(48, 100)), np.repeat([2, 3, 4, 7], 12)
    np.savez(folder / "paper/eb_velocity_v5.npz", pcs=pcs, sample_labels=days)
    obs = pd.DataFrame({"day": days}, index=[f"cell{i}" for i in range(48)])
    file = "op_cite_inputs_0" if "cite" in name else "op_train_multi_targets_0"
    anndata.AnnData(obs=obs, obsm={"X_pca": pcs}).write_h5ad(folder / f"paper/{file}.h5ad")

    runs = reproduce(
        name, seeds=1, methods=["I-MFM", "OT-MFM", "previous snapshot"], progress=False
    )
    assert runs.groupby("method").time.agg(list).tolist() == [[1, 2]] * 3
    dim = 100 if name.endswith("100") else 50 if name.endswith("50") else 5
    x = (pcs / pcs.std(0) if dim == 5 else pcs)[:, :dim]
    cost = cdist(x[days == 2], x[days == 3])
    unmoved = runs.set_index(["method", "time"]).w1["previous snapshot", 1]
    assert unmoved == pytest.approx(cost[linear_sum_assignment(cost)].mean())
    assert f"{paper.EXPERIMENTS[name].figures['w1']['OT-MFM'][0]:.3f}" in capsys.readouterr().out


def test_the_rainier_recipe_runs(folder):
    import laspy

    scan = laspy.create(point_format=3)
    scan.x, scan.y, scan.z = (300 * terrain.hill(2000)).T
    scan.classification = np.full(2000, 2)
    scan.write(folder / "paper/rainier2-thin.las")
    runs = reproduce("rainier", seeds=1, progress=False).set_index("method")
    assert list(runs.index) == [*paper.METHODS, "OT interpolant", "previous snapshot"]
    assert runs.distance["previous snapshot"] < 0.02 and runs.w1["previous snapshot"] > 5
    assert runs.distance["OT interpolant"] > 0.2 and runs.w1["OT interpolant"] < 1e-9


def test_without_the_ridge_the_hill_serves_and_says_so(folder, capsys):
    reproduce("lidar", seeds=1, methods="OT-MFM", records=folder / "runs", progress=False)
    said = capsys.readouterr().out
    assert "mfm fetch lidar" in said and "generated hill" in said
    assert [path.parent.name for path in folder.rglob("*.run.json")] == ["hill"]


def test_absent_cells_name_the_command(folder):
    with pytest.raises(ValueError, match="mfm fetch cite"):
        reproduce("cite50")


def test_a_run_resumes_with_fewer_or_more_seeds(folder):
    options = {"methods": ["OT interpolant"], "records": folder / "runs", "progress": False}
    two = reproduce("hill", seeds=2, **options)
    assert reproduce("hill", seeds=1, **options).equals(two[:1])
    assert reproduce("hill", seeds=3, **options)[:2].equals(two)
    assert two.distance.nunique() == 2  # each seed has its own data


def test_a_new_option_is_recorded_only_when_it_is_used(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Later(Recipe):
        novelty: bool = False

    before, later = module._settings(PAPER), Later(**vars(PAPER))
    monkeypatch.setattr(module, "PAPER", later)
    assert module._settings(later) == before
    assert module._settings(later.replace(novelty=True)) == before | {"novelty": True}


def test_a_table_leaves_out_unfinished_seeds():
    rows = [
        ("OT-MFM", 1, 0, 1.0),
        ("OT-MFM", 2, 0, 2.0),
        ("OT-MFM", 1, 1, 9.0),
        ("I-MFM", 1, 0, 9.0),
    ]
    shown = table("eb", pd.DataFrame(rows, columns=["method", "time", "seed", "w1"]))
    assert shown.to_dict("index") == {
        "OT-MFM": {"W1": "1.500", "paper's W1": "0.713 ± 0.039", "seeds": 1}
    }


@pytest.mark.parametrize(
    "name, folds",
    {"arch": 1, "sphere": 1, "lidar": 1, "eb": 3, "cite5": 2, "cite50": 2, "cite100": 2}.items(),
)
def test_the_committed_records_are_whole_and_of_todays_recipes(name, folds):
    """test_results.py checks that their scores, too, are those of the code as it is."""
    experiment = paper.EXPERIMENTS[name]
    records = _records(RESULTS / f"{name}.csv")
    for method in paper.METHODS:
        seeds = sorted(record["seed"] for record in records if record["method"] == method)
        assert seeds == sorted([*range(experiment.seeds)] * folds)
    for record in records:
        job = module._job(name, record["method"], record["time"], record["seed"], None)
        assert record["settings"].get("recipe") == describe(job.settings).get("recipe")
