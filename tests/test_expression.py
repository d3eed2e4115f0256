"""The measured expression is that of the right cells, on the scale on which they were read."""

import copy
import pickle
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mfm
from mfm.data import _matrices
from mfm.data._expression import measured

COUNTS = np.random.default_rng(0).poisson(1.5, (60, 40)).astype(np.float32)
TOTALS = COUNTS.sum(axis=1, keepdims=True)
LOGS, GENES = np.log1p(COUNTS / TOTALS * np.median(TOTALS)), [f"g{j}" for j in range(40)]
OBS = pd.DataFrame({"day": np.resize([0, 2, 5], 60)}).rename("c{}".format)


def cells(x=COUNTS):
    return anndata.AnnData(x.copy(), obs=OBS.copy(), var=pd.DataFrame(index=GENES))


def everything(expression, n):
    values = np.full((n, len(expression.names)), np.nan)
    for rows, block in expression.blocks():
        assert np.isnan(values[rows]).all()
        values[rows] = _matrices.dense(block)
    return values


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, np.array])
def test_every_storage_in_small_pieces(tmp_path, monkeypatch, form):
    monkeypatch.setattr(_matrices, "_PIECE", 200)
    cells(form(COUNTS)).write_h5ad(path := tmp_path / "cells.h5ad")
    rows, backed = np.random.default_rng(0).permutation(60)[:45], anndata.read_h5ad(path, "r")
    for source in (cells(form(COUNTS)), path, backed):
        data = mfm.read(source, normalize=True, dims=3).take(rows)
        for expression in (measured(data), measured(data, cells(form(COUNTS))[::-1])):
            np.testing.assert_allclose(everything(expression, 45), LOGS[rows], rtol=1e-5)
            values = expression.columns(["g7", "g2"])[1]
            np.testing.assert_allclose(values, LOGS[rows][:, [7, 2]], rtol=1e-5)
    backed.file.close()


def test_files_whose_barcodes_recur(tmp_path):
    paths = [tmp_path / "day0.h5ad", tmp_path / "day2.h5ad"]
    for path, x, order in zip(paths, (LOGS[:30], LOGS[30:]), (1, -1), strict=True):
        anndata.AnnData(x, var=pd.DataFrame(index=GENES))[:, ::order].write_h5ad(path)
    data = mfm.read(paths, dims=3)
    for expression in (measured(data), measured(data, paths[::-1])):
        assert np.array_equal(everything(expression, 60), LOGS)


def test_the_handle_is_not_pickled():
    data = mfm.read(cells(LOGS), dims=2)
    assert measured(pickle.loads(pickle.dumps(data))) is None
    assert measured(copy.deepcopy(data)).names == tuple(GENES)


def test_a_changed_or_foreign_source_is_refused(tmp_path):
    cells(LOGS).write_h5ad(path := tmp_path / "cells.h5ad")
    data = mfm.read(path, dims=2)
    cells(LOGS)[::-1].write_h5ad(path)
    with pytest.raises(ValueError, match="changed"):
        measured(data)
    assert np.array_equal(measured(data, path).columns(GENES)[1], LOGS)
    (other := cells(LOGS)).obs["day"] = np.repeat([0, 2, 5], 20)
    with pytest.raises(ValueError, match="differ in 'day'"):
        measured(data, other)


def test_genes_by_symbol_and_by_layer():
    (source := cells(LOGS)).var["gene_symbols"] = ["Twin", "Twin", "Sox2", *GENES[3:]]
    source.raw, source.layers["half"] = cells(), LOGS / 2
    data = mfm.read(source, dims=2)
    for layer, x in ((None, LOGS), ("raw", COUNTS), ("half", LOGS / 2)):
        assert np.array_equal(measured(data, layer=layer).columns("SOX2")[1], x[:, [2]])
    for gene, message in (("Twin", r"several genes \(g0, g1\)"), ("Sox", "Did you mean Sox2")):
        with pytest.raises(ValueError, match=message):
            measured(data).columns(gene)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_gene_is_read_without_loading_the_matrix(tmp_path, monkeypatch, form):
    monkeypatch.setattr(_matrices, "_PIECE", 20_000)
    x = sparse.csr_matrix(np.ones((2000, 1000), np.float32)).asformat(form)
    source = anndata.AnnData(x, obsm={"X_pca": np.random.default_rng(0).random((2000, 2))})
    source.write_h5ad(path := tmp_path / "cells.h5ad")
    expression = measured(mfm.read(path, np.arange(2000) % 2))
    tracemalloc.start()
    expression.columns(["3", "900"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.data.nbytes / 4


def saved_and_loaded(data, path):
    brief = mfm.MetricFlow(metric="euclidean", matching=mfm.Schedule(steps=1), progress=False)
    brief.fit(data).save(path)
    return mfm.load(path).data


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.csv"])
def test_a_loaded_model_gets_the_same_values(tmp_path, name):
    cells().write_h5ad(tmp_path / "cells.h5ad")
    cells().to_df().join(OBS).to_csv(tmp_path / "cells.csv")
    data = saved_and_loaded(mfm.read(tmp_path / name, normalize=True, dims=3), tmp_path / "m")
    assert measured(data) is None
    np.testing.assert_allclose(measured(data, tmp_path / name).columns(GENES)[1], LOGS, rtol=1e-5)
