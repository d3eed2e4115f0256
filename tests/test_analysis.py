"""Fates, trends, plots and the export, on awkward but ordinary data."""

import subprocess
import sys
import tracemalloc

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mfm
from mfm import plot
from mfm.analysis.cells import follow
from mfm.analysis.export import couplings

plt.switch_backend("agg")
LABELS = [r"$\oops$", "_doublet", "T/NK"]


def fit(data, steps=200, **options):
    schedule = mfm.Schedule(steps=steps, lr=5e-3)
    blank = mfm.MetricFlow(metric="euclidean", progress=False, matching=schedule, pairs=1024)
    return blank.fit(data, **options)


def lanes(sizes=(90, 90, 90), dim=3):
    """Three types in parallel lanes that all drift along the first axis, in shuffled rows."""
    rng = np.random.default_rng(0)
    t = np.repeat(np.arange(len(sizes)), sizes)
    lane = np.arange(len(t)) % 3
    x = rng.normal(0, 0.1, (len(t), dim))
    x[:, :2] += np.column_stack([t, 2 * lane])
    obs = pd.DataFrame({"type": np.array(LABELS)[lane], "day": t}).rename(index="c{}".format)
    names = [*LABELS, *(f"g{j}" for j in range(3, dim))]
    return mfm.Snapshots(x, t, obs=obs, features=names).take(rng.permutation(len(t)))


def as_anndata(data):
    obsm = {"X_pca": data.x.copy(), "X_umap": data.x[:, :2].astype(np.float32)}
    return anndata.AnnData(sparse.csr_matrix(data.x), obs=data.obs.copy(), obsm=obsm)


def own_lane(model, fates):
    return (fates * pd.get_dummies(model.data.obs["type"])).sum(axis=1)


@pytest.fixture(scope="module")
def model():
    return fit(lanes())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_cells_in_any_row_order_keep_to_their_lanes(model):
    assert own_lane(model, mfm.fate_probabilities(model, "type")).min() > 0.9
    for start, end in [(0, 2), (2, 1)]:
        table = mfm.transition_table(model, "type", start, end)
        np.testing.assert_allclose(table.loc[LABELS, LABELS], np.eye(3), atol=0.03)


def test_fates_do_not_depend_on_units(model):
    data = model.data
    moved = fit(mfm.Snapshots(data.x * 250 + 4e6, data.t * 24 + 100, obs=data.obs))
    ours, theirs = (mfm.fate_probabilities(m, "type", noise=2000) for m in (model, moved))
    assert own_lane(model, ours)[data.t < 2].max() < 0.9
    np.testing.assert_allclose(ours, theirs, atol=0.01)


@pytest.mark.parametrize("noise", [1e-6, 1e6])
def test_extreme_noise_still_gives_probabilities(model, noise):
    fates = mfm.fate_probabilities(model, "type", noise=noise)
    np.testing.assert_allclose(fates.sum(axis=1), 1)
    expected = 1 if noise < 1 else 1 / 3
    assert own_lane(model, fates)[model.data.t == 0].mean() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_missing_and_blank_labels_are_one_open_group(model, dtype):
    labels = model.data.obs["type"].replace({"_doublet": None, "T/NK": " "}).astype(dtype)
    fates = mfm.fate_probabilities(model, labels.sort_index())
    assert list(fates) == [LABELS[0], "(not annotated)"]
    assert fates["(not annotated)"].mean() == pytest.approx(2 / 3, abs=0.02)


def test_numbered_clusters_keep_their_numbers(model):
    clusters = model.data.obs["type"].map(dict(zip(LABELS, [10, 2, 7], strict=True)))
    assert list(mfm.fate_probabilities(model, clusters.to_numpy())) == [2, 7, 10]


def test_a_loaded_model_gives_the_same_results(model, tmp_path):
    model.save(tmp_path / "m.mfm")
    loaded = mfm.load(tmp_path / "m.mfm")
    pd.testing.assert_frame_equal(*(mfm.fate_probabilities(m, "type") for m in (model, loaded)))
    first, second = (mfm.to_anndata(m, as_anndata(model.data)) for m in (model, loaded))
    assert (first.obsp["mfm_coupling"] != second.obsp["mfm_coupling"]).nnz == 0


def test_time_labels_work_wherever_a_time_does():
    data = lanes()
    named = fit(mfm.Snapshots(data.x, [f"day{t:g}" for t in data.t], obs=data.obs), steps=20)
    assert mfm.transition_table(named, "type", "day2", "day0").index.name == "day2"
    assert follow(named, {"time": "day1"}, ["day2", "day0"]).shape == (2, 90, 3)
    assert mfm.gene_trends(named, times=["day1", "day2"]).index.tolist() == [1, 2]
    assert plot.predicted(named, "day1").get_title() == "day1"


@pytest.mark.parametrize("sizes", [(3, 3000), (3000, 3), (2100, 1200)])
def test_unequal_snapshots_are_coupled_with_the_right_masses(sizes):
    data = lanes(sizes)
    growth = np.where(data.obs["type"] == "T/NK", 1.5, 1.0)
    (plan,) = couplings(mfm.to_anndata(fit(data, steps=50, growth=growth))).values()
    masses = growth[data.rows(0)]
    np.testing.assert_allclose(np.ravel(plan.sum(1)), masses / masses.sum(), rtol=1e-5)
    assert plan.shape == sizes and plan.nnz <= 30 * sum(sizes)
    assert np.mean(plan.getnnz(axis=0) > 0) > 0.95  # next to no cell lacks an ancestor


def test_memory_stays_far_below_one_matrix_of_all_pairs():
    n = 15_000
    large = fit(lanes((n, n)), steps=20)
    tracemalloc.start()
    try:
        mfm.to_anndata(large, groups="type")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * n * 4 / 6


def test_export_changes_nothing_else_and_survives_a_file(model, tmp_path):
    adata = as_anndata(model.data)
    adata.uns["mine"], adata.layers["velocity"] = {"a": 1}, np.ones(adata.shape)
    before = adata.copy()
    mfm.to_anndata(model, adata, groups="type")
    pd.testing.assert_frame_equal(
        adata.obs.drop(columns=["mfm_time", "mfm_growth_rate"]), before.obs
    )
    pd.testing.assert_frame_equal(adata.var, before.var)
    assert (adata.X != before.X).nnz == 0 and adata.uns["mine"] == {"a": 1}
    assert list(adata.layers) == ["velocity"] and (adata.layers["velocity"] == 1).all()
    assert all(np.array_equal(adata.obsm[key], before.obsm[key]) for key in before.obsm)

    adata.write_h5ad(tmp_path / "cells.h5ad")
    again = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert list(again.uns["mfm"]["fates"]) == sorted(LABELS)
    assert again.obs["mfm_time"].cat.categories.tolist() == [0.0, 1.0, 2.0]
    assert all((couplings(again)[key] != plan).nnz == 0 for key, plan in couplings(adata).items())


def test_export_uses_annotations_added_after_the_fit(model):
    adata = as_anndata(model.data)[::-1].copy()
    adata.obs["killer"] = adata.obs["type"] == "T/NK"
    mfm.to_anndata(model, adata, groups="killer")
    np.testing.assert_allclose(adata.obsm["mfm_fates"][:, 1], adata.obs["killer"], atol=0.1)
    with pytest.raises(ValueError, match="order their cells differently"):
        mfm.to_anndata(model, adata, groups=adata.obs["killer"].to_numpy())


def test_a_refused_export_writes_nothing(model):
    adata = as_anndata(model.data)
    adata.obsm["mfm_velocity"] = np.zeros((len(adata), 2))
    with pytest.raises(ValueError, match="not from mfm"):
        mfm.to_anndata(model, adata)
    assert "mfm_time" not in adata.obs and not adata.obsm["mfm_velocity"].any()


def test_unnamed_cells_are_matched_only_if_their_coordinates_agree(model):
    unnamed = fit(mfm.Snapshots(model.data.x, model.data.t), steps=20)
    assert "X_mfm" in mfm.to_anndata(unnamed, anndata.AnnData(model.data.x.copy())).obsm
    with pytest.raises(ValueError, match="no names"):
        mfm.to_anndata(unnamed, anndata.AnnData(model.data.x[::-1].copy()))


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@pytest.mark.parametrize("embedding", ["X_pca", "X"])
@pytest.mark.parametrize("name", [lambda n: ["same"] * n, lambda n: list(map(str, range(n)))])
def test_names_that_tell_nothing_do_not_vouch_for_a_reordered_object(model, name, embedding):
    adata = as_anndata(model.data)
    adata.obs_names = name(len(adata))
    fitted = fit(mfm.read(adata, "day", embedding=embedding, dims=2), steps=20)
    assert "X_mfm" in mfm.to_anndata(fitted, adata.copy()).obsm
    other = adata[::-1].copy()
    other.obs_names = name(len(adata))
    with pytest.raises(ValueError, match="other cells"):
        mfm.to_anndata(fitted, other)


def test_a_new_object_with_mixed_annotations_can_be_written(model, tmp_path):
    data = model.data
    obs = pd.DataFrame({"note": ["a", None, 3] * 90, 5: pd.Timestamp("2020-01-01"), "none": None})
    adata = mfm.to_anndata(fit(mfm.Snapshots(data.x, data.t, obs=obs), steps=20))
    adata.write_h5ad(tmp_path / "new.h5ad")
    assert anndata.read_h5ad(tmp_path / "new.h5ad").obs["note"].isna().sum() == 90


ON_CELLS = {
    "snapshots": lambda m, **k: plot.snapshots(m, **k),
    "groups": lambda m, **k: plot.snapshots(m, "type", **k),
    "paths": lambda m, **k: plot.paths(m.trajectory(m.data[0], [0, 1]), m.data, **k),
    "trajectories": lambda m, **k: plot.trajectories(m, n=3, **k),
    "streamlines": lambda m, **k: plot.streamlines(m, {"time": 1}, **k),
    "predicted": lambda m, **k: plot.predicted(m, 1, m.data[1], **k),
    "fates": lambda m, **k: plot.fates(m, mfm.fate_probabilities(m, "type", end=1), **k),
    "fate": lambda m, **k: plot.fates(m, mfm.fate_probabilities(m, "type")[LABELS[0]], **k),
    "metric": lambda m, **k: plot.metric(mfm.LAND(m.data.x), m.data, **k),
}
OTHERS = {
    "transitions": lambda m, **k: plot.transitions(mfm.transition_table(m, "type"), **k),
    "trends": lambda m, **k: plot.trends(mfm.gene_trends(m, times=[0, 2]), **k),
    "losses": plot.losses,
}


@pytest.mark.parametrize(
    "name, embedded", [*((n, False) for n in ON_CELLS | OTHERS), *((n, True) for n in ON_CELLS)]
)
def test_plots_draw_on_the_given_axes_whatever_the_labels(model, name, embedded):
    fig, ax = plt.subplots(figsize=(3, 2), dpi=40)
    options = {"basis": 100 + model.data.x[:, ::-1][:, 1:]} if embedded else {}
    assert (ON_CELLS | OTHERS)[name](model, ax=ax, **options) is ax
    fig.canvas.draw()
    assert ax.has_data() and len(plt.get_fignums()) == 1
    assert not embedded or ax.get_xlim()[0] > 90
    if name in ("groups", "fates", "trends"):
        entries = {entry.get_text().replace(r"\$", "$") for entry in ax.get_legend().get_texts()}
        assert entries == set(LABELS)


def test_an_animated_group_moves_with_the_flow(model):
    ax = plt.subplots(figsize=(2, 2), dpi=30)[1]
    plot.animation(model, {"type": "T/NK", "time": 0}, frames=3, ax=ax).to_jshtml()
    np.testing.assert_allclose(ax.collections[1].get_offsets().mean(0), [2, 4], atol=0.25)


def test_pyplot_is_loaded_only_to_open_a_figure():
    code = "import sys, mfm.plot, mfm.export\n"
    code += "print({'matplotlib.pyplot', 'anndata'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
