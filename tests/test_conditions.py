"""Conditions and intervals, through every call and command that knows of them."""

import io
import shlex

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mfm
from mfm.analysis.evaluation import summarise
from mfm.analysis.export import couplings
from mfm.cli import main

plt.switch_backend("agg")
BRIEF = mfm.MetricFlow(pairs=160, matching=mfm.Schedule(steps=100, lr=1e-2), progress=False)
SPEED = {"WT": 3, "KO": -3}


def experiment(shared=False):
    """Gata1 rises in WT and falls in KO. Both hold two types, in shuffled rows."""
    rng = np.random.default_rng(0)
    day, genotype = np.repeat([0, 1, 2], 160), np.resize(["WT", "KO"], 480)
    kind = np.resize(["A", "A", "B", "B"], 480)
    x = (
        rng.normal(0, 0.5, (480, 2))
        + np.c_[day * pd.Series(genotype).map(SPEED), 8 * (kind == "A")]
    )
    genotype = np.where(shared & (day == 0), None, genotype)
    obs = pd.DataFrame({"genotype": genotype, "type": kind, "dish": np.arange(480) % 3})
    data = mfm.Snapshots(x, day, obs=obs.rename(index="c{}".format), features=["Gata1", "Actb"])
    return data.take(rng.permutation(480))


@pytest.fixture(scope="module", params=[False, True], ids=["own starts", "shared start"])
def model(request):
    return BRIEF.replace().fit(experiment(request.param), condition="genotype")


@pytest.mark.parametrize("name", SPEED)
def test_each_condition_moves_its_own_way(model, name):
    speed, x, chosen = SPEED[name], model.data[0], {"condition": name}
    for cloud in (model.sample(1.5, **chosen), model.predict(1.5, **chosen)):
        assert cloud[:, 0].mean() == pytest.approx(1.5 * speed, abs=0.3)
    assert model.trajectory(x, [0, 2], **chosen)[1, :, 0].mean() == pytest.approx(
        2 * speed, abs=0.3
    )
    assert model.velocity(model.sample(0.5, **chosen), 0.5, **chosen)[:, 0].mean() == pytest.approx(
        speed, abs=0.5
    )
    assert np.abs(model.growth_rate(x, 0, **chosen)).mean() < 0.2
    late = {"genotype": name, "time": 2}
    assert mfm.follow(model, late, 1)[:, 0].mean() == pytest.approx(speed, abs=0.3)
    trend = mfm.gene_trends(model, "Gata1", cells=late, times=[0, 1, 2])["Gata1"]
    assert_allclose(trend, [0, speed, 2 * speed], atol=0.2)
    assert_allclose(mfm.transition_table(model, "type", **chosen), np.eye(2), atol=0.01)
    fates = mfm.fate_probabilities(model, "type", **chosen)
    assert fates["A"][model.data.obs["genotype"] == name].notna().all()
    assert mfm.fate_genes(model, fates["A"], **chosen).index[0] == "Actb"


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.sample(1),
        lambda m: m.predict(1),
        lambda m: m.push(m.data[0], 0, 1),
        lambda m: m.velocity(m.data[0], 0),
        lambda m: m.growth_rate(m.data[0], 0, condition="ko"),
        lambda m: mfm.transition_table(m, "type"),
        lambda m: mfm.gene_trends(m),
        lambda m: mfm.follow(m, {"time": 0}, 1),
        lambda m: mfm.plot.streamlines(m),
        lambda m: mfm.plot.sankey(m, "type"),
    ],
)
def test_a_call_that_needs_a_condition_lists_them(model, call):
    with pytest.raises(ValueError, match="choose from 'KO', 'WT'"):
        call(model)


def test_plots_follow_the_condition(model):
    basis = model.data.x[:, ::-1]
    for draw in (mfm.plot.trajectories, mfm.plot.streamlines, mfm.plot.animation):
        draw(model, condition="KO", basis=basis)
    mfm.plot.growth(model, basis=basis)
    ax = mfm.plot.predicted(model, 1, condition="KO")
    assert max(dots.get_offsets()[:, 0].max() for dots in ax.collections[1:]) < 0
    plt.close("all")


def test_the_file_and_the_export_keep_conditions_apart(model, tmp_path):
    model.save(tmp_path / "m.mfm")
    loaded = mfm.load(tmp_path / "m.mfm")
    assert_array_equal(*(m.sample(0.5, condition="WT") for m in (model, loaded)))
    cells, wild = mfm.to_anndata(loaded, groups="type"), (model.data.obs["genotype"] == "WT").values
    plan, t = couplings(cells)[1, 2], model.data.t
    assert plan[wild[t == 1]][:, ~wild[t == 2]].nnz == 0 and plan.sum() == pytest.approx(1)
    assert_array_equal(cells.obsm["mfm_velocity"][t == 1, 0] > 0, wild[t == 1])
    assert_allclose(cells.obsm["mfm_fates"][:, 0], model.data.obs["type"] == "A", atol=0.02)


def test_leave_one_out_scores_each_condition(model):
    table = mfm.leave_one_out(model, model.data, 1, condition="genotype", baselines=False)
    assert list(table["condition"]) == ["KO", "WT"] and summarise(table)["w1"].item() < 0.6
    with pytest.raises(ValueError, match="same condition="):
        mfm.leave_one_out(model, model.data)


def test_intervals_tell_a_difference_from_none_on_any_number_of_processes(model):
    options = {"times": [2], "condition": "KO", "versus": "WT", "resamples": 6}
    found = mfm.confidence(mfm.gene_trends, model, **options).loc[2]
    assert found["low", "Gata1"] < found["high", "Gata1"] < -11
    assert found["low", "Actb"] < 0 < found["high", "Actb"]
    if model.data.obs["genotype"].isna().any():
        assert_allclose(mfm.confidence(mfm.gene_trends, model, n_jobs=2, **options).loc[2], found)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = experiment()
    anndata.AnnData(data.x + 9, data.obs.assign(day=data.t), obsm={"X_pca": data.x}).write_h5ad(
        "c.h5ad"
    )

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        out, err = capsys.readouterr()
        return err if status else out and pd.read_csv(io.StringIO(out))

    run("fit c.h5ad --time day --condition genotype --conserve-mass -o m.mfm -q")
    assert mfm.load("m.mfm").recipe.conserve_mass
    assert "Give --condition: choose from 'KO', 'WT'" in run("sample m.mfm --at 1", 1)
    drawn = run("sample m.mfm --at 0.5 -n 300 --condition KO")
    assert len(drawn) == 300 and drawn["PC1"].mean() == pytest.approx(-1.5, abs=0.3)
    assert len(run("predict m.mfm --at 1 --from 0 --condition WT")) == 80
    trend = run("trends m.mfm --genes 0 --at 2 --condition WT --data c.h5ad")
    assert trend["0"].item() == pytest.approx(15, abs=0.3)
    table = run("transitions m.mfm --groups type --condition KO --versus WT --replicates dish -q")
    assert list(table) == ["from", "to", "estimate", "low", "high"] and len(table) == 4
    assert ((table["low"] < 0) & (table["high"] > 0)).all()
    for words in ("growth m.mfm", "sankey m.mfm --groups type --condition WT"):
        run(f"plot {words} -o p.png")
        assert (tmp_path / "p.png").stat().st_size > 10_000
