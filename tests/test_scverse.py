"""CellRank and scVelo accept an export, and we read scVelo's files. Run by `make test-scverse`."""

import anndata
import cellrank as cr
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
import scvelo as scv
from matplotlib.collections import LineCollection

import mfm
from mfm.analysis.export import couplings
from mfm.data._velocities import velocities
from mfm.experiments._simulations import branching

plt.switch_backend("agg")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A shuffled branching time course with uneven days, exported and written to disk."""
    cells, rng = branching(150), np.random.default_rng(0)
    lift = np.linalg.qr(rng.normal(size=(20, 2)))[0].T
    genes = cells.x @ lift + rng.normal(0, 0.02, (len(cells), 20))
    days = np.array([0, 0.5, 2, 4, 10])[cells.t.astype(int)]
    adata = anndata.AnnData(genes, obs=cells.obs.assign(day=days, maturity=cells.x[:, 0]))
    sc.pp.pca(adata, n_comps=6)
    adata.obsm["X_umap"] = cells.x[:, ::-1].copy()  # maturity runs upwards
    model = mfm.MetricFlow(progress=False).fit(mfm.read(adata, "day", dims=4))
    adata = adata[rng.permutation(len(cells))].copy()
    mfm.to_anndata(model, adata, groups="type")
    sc.pp.neighbors(adata, use_rep="X_mfm")
    path = tmp_path_factory.mktemp("scverse") / "cells.h5ad"
    adata.write_h5ad(path)
    return path


@pytest.fixture
def adata(saved):
    return anndata.read_h5ad(saved)


@pytest.mark.parametrize("xkey, vkey", [("X_mfm", "mfm_velocity"), ("X_pca", "mfm_velocity_pca")])
def test_velocity_kernel_moves_cells_towards_maturity(adata, xkey, vkey):
    kernel = cr.kernels.VelocityKernel(adata, attr="obsm", xkey=xkey, vkey=vkey)
    matrix = kernel.compute_transition_matrix(show_progress_bar=False).transition_matrix
    maturity = adata.obs["maturity"].to_numpy()
    np.testing.assert_allclose(matrix.sum(1), 1, rtol=1e-6)
    assert np.mean(matrix @ maturity > maturity) > 0.8


@pytest.mark.parametrize("threshold", [None, "auto"])
def test_real_time_kernel_steps_to_the_next_day_on_the_same_branch(adata, threshold):
    kernel = cr.kernels.RealTimeKernel(adata, "mfm_time", couplings=couplings(adata))
    matrix = kernel.compute_transition_matrix(threshold=threshold).transition_matrix
    day, is_a = adata.obs["day"].to_numpy(), (adata.obs["type"] == "A").to_numpy(float)
    following = adata.obs["day"].map({0: 0.5, 0.5: 2, 2: 4, 4: 10, 10: 10})
    np.testing.assert_allclose(matrix @ day, following, rtol=1e-5)
    assert np.abs(matrix @ is_a - is_a)[day == 4].mean() < 0.15


def test_scvelo_draws_streams_that_run_upwards(adata):
    ax = plt.subplots()[1]
    scv.pl.velocity_embedding_stream(adata, basis="umap", vkey="mfm_velocity", ax=ax, show=False)
    ax.figure.canvas.draw()
    (streams,) = (c for c in ax.collections if isinstance(c, LineCollection))
    steps = np.concatenate([np.diff(line, axis=0) for line in streams.get_segments()])
    plt.close(ax.figure)
    assert len(steps) > 100 and np.mean(steps[:, 1] >= 0) > 0.9


def simulated_counts():
    """Spliced and unspliced counts, in which every third gene's two counts are unrelated."""
    rng = np.random.default_rng(0)
    phase = rng.uniform(0, 2 * np.pi, (200, 1)) + np.arange(60)
    level = np.geomspace(2, 100, 60)
    spliced = rng.poisson(level * (1.1 + np.sin(phase)))
    unspliced = rng.poisson(level * (1.1 + np.sin(phase + 0.5) * (np.arange(60) % 3 > 0)))
    layers = {"spliced": spliced.astype(float), "unspliced": unspliced.astype(float)}
    return anndata.AnnData(spliced.astype(np.float32), layers=layers)


PANCREAS = mfm.datasets.folder() / "instruments" / "pancreas_50obs.h5ad"
RAW_COUNTS = {"simulated": simulated_counts}
if PANCREAS.exists():  # scVelo's own sample
    RAW_COUNTS["pancreas"] = lambda: anndata.read_h5ad(PANCREAS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", RAW_COUNTS)
@pytest.mark.parametrize("steps", ["", "log", "log scale"])
def test_a_file_that_scvelo_wrote_gives_steps_of_its_embedding(tmp_path, source, steps):
    cells = RAW_COUNTS[source]()
    cells.obs["day"] = np.arange(len(cells)) % 2
    scv.pp.filter_and_normalize(cells, min_shared_counts=20)
    if "log" in steps:
        sc.pp.log1p(cells)
    if "scale" in steps:
        sc.pp.scale(cells)
    sc.pp.pca(cells, n_comps=10)
    sc.pp.neighbors(cells, n_neighbors=10)
    scv.pp.moments(cells, n_pcs=None, n_neighbors=None)
    scv.tl.velocity(cells)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    fitted = cells.var["velocity_genes"].to_numpy()
    assert 0 < fitted.mean() < 1

    def embedded(counts):
        expression = np.log1p(counts) if "log" in steps else counts
        return expression / np.asarray(cells.var.get("std", 1)) @ cells.varm["PCs"]

    counts = cells.layers["Ms"].astype(float)
    expected = (
        embedded(counts + 1e-6 * cells.layers["velocity"] * fitted) - embedded(counts)
    ) / 1e-6
    found = velocities(mfm.read(tmp_path / "cells.h5ad", "day"), "velocity")
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
