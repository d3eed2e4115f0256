"""Clones show a switch if there is one, and only then."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mfm
from mfm.cli import main

CENTRES = np.array([[0, 0], [11, 0], [5, 12], [5, -12]])


def course(earlier, later, **annotations):
    """Cells of these types (clones, cells), with the annotations `type` and `clone`."""
    types = np.r_[earlier.ravel(), later.ravel()].astype(int)
    clone = np.concatenate([np.indices(part.shape)[0].ravel() for part in (earlier, later)])
    x = np.random.default_rng(0).normal(size=(len(types), 6))
    x[:, :2] += CENTRES[types]
    obs = pd.DataFrame({"day": np.repeat([0, 5], [earlier.size, later.size]), "type": types})
    obs["clone"] = clone
    for name, of_clone in annotations.items():
        obs[name] = of_clone[clone]
    return mfm.Snapshots(x, obs["day"], obs=obs)


def fit(data, clones="clone", **given):
    model = mfm.MetricFlow(pairs=256, matching=mfm.Schedule(steps=1), progress=False)
    return model.fit(data, clones=clones, **given)


def table(model):
    return mfm.transition_table(model, "type")


def pure(types):
    return np.repeat(types[:, None], 2, axis=1)


TYPES = np.arange(300) % 2
QUANTILES = np.arange(300) // 2 / 150  # evenly spread over the clones of each type


def switched(forth, back):
    return np.where(np.where(TYPES, back, forth) > QUANTILES, 1 - TYPES, TYPES)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("forth", "back"), [(0.2, 0.2), (0.35, 0.35), (0.85, 0), (1, 0), (0, 0)])
def test_pure_clones_show_any_switch(forth, back):
    found = table(fit(course(pure(TYPES), pure(switched(forth, back)))))
    assert found.loc[0, 1] == pytest.approx(forth, abs=0.06)
    assert 1 - found.loc[1, 1] == pytest.approx(back, abs=0.06)


def test_mixed_clones_are_no_conversion_beside_a_real_one():
    rng = np.random.default_rng(0)
    family = np.arange(320)[:, None] % 4
    bias = rng.beta(2, 2, (320, 1))
    earlier, later = np.where(family < 2, rng.random((2, 320, 3)) < bias, family)
    later[(family[:, 0] == 2) & (np.arange(320) < 128)] = 3
    with pytest.warns(UserWarning, match="already hold several types"):
        found = table(fit(course(earlier, later)))
    assert max(found.loc[0, 1], found.loc[1, 0]) < 0.08
    assert found.loc[2, 3] == pytest.approx(0.4, abs=0.08)


def test_a_conversion_without_a_control_is_qualified():
    later = np.random.default_rng(0).random((300, 3)) < np.where(TYPES, 1, 0.4)[:, None]
    with pytest.warns(UserWarning, match="taken to have started pure"):
        found = table(fit(course(TYPES[:, None], later)))
    assert found.loc[0, 1] == pytest.approx(0.4, abs=0.08)


def test_numbers_that_recur_in_each_mouse_are_different_clones():
    order = np.random.default_rng(0).permutation(300)
    data = course(pure(TYPES), pure(switched(0.3, 0)), mouse=order // 100, number=order % 100)
    model = fit(data, "number", replicates="mouse")
    assert table(model).loc[0, 1] == pytest.approx(0.3, abs=0.06)
    assert mfm.score_clones(model, "number")["clones"][0] == 300


def test_clones_may_span_the_wells_that_a_pool_was_split_into():
    data = course(pure(TYPES), pure(switched(0.3, 0)))
    well = np.where(data.t == 0, "pool", np.resize(["a", "b"], len(data)))
    assert table(fit(data, replicates=well)).loc[0, 1] == pytest.approx(0.3, abs=0.06)


def test_clones_that_are_numbered_afresh_in_each_sample_are_set_aside():
    data = course(pure(TYPES), pure(np.random.default_rng(0).permutation(TYPES)))
    with pytest.warns(UserWarning, match="numbered afresh"):
        found = table(fit(data))
    pd.testing.assert_frame_equal(found, table(fit(data, None)))


def test_clonotypes_are_no_lineages_even_if_the_large_ones_are_alike():
    rank = np.repeat(np.arange(1, 101), 1 + 40 // np.arange(1, 101))
    data = course((rank > 30)[:, None], (rank > 10)[:, None])
    names = [f"clonotype{number}" for number in np.tile(rank, 2)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert fit(data, names).choices["clone weights"] == [0]
    assert any("from the largest clone down" in str(each.message) for each in caught)


def test_a_matrix_of_cells_by_clones_is_read_like_names(tmp_path):
    data = course(pure(TYPES), pure(switched(0.3, 0)))
    matrix = sparse.csr_matrix(np.eye(300, dtype=bool)[data.obs["clone"]])
    obs = data.obs.drop(columns="clone").rename(index=str)
    cells = anndata.AnnData(obs=obs, obsm={"X_pca": np.array(data.x), "X_clone": matrix})
    cells.write_h5ad(tmp_path / "cells.h5ad")
    expected = table(fit(data))
    pd.testing.assert_frame_equal(table(fit(data, matrix)), expected)
    command = ["fit", tmp_path / "cells.h5ad", "--clones", "X_clone", "-o", tmp_path / "m.mfm"]
    assert not main(list(map(str, command)))
    np.testing.assert_allclose(table(mfm.load(tmp_path / "m.mfm")), expected, atol=0.02)

    doublets = matrix.tolil()
    doublets[:7, -1] = True
    with pytest.warns(UserWarning, match="7 cells are in several clones"):
        fit(data, doublets)


@pytest.mark.parametrize("form", [list, pd.Series])
@pytest.mark.parametrize("barcodes", [[["a"], ["a", "b"]], [["a", "b"], ["c", "d"]], [{"a"}, None]])
def test_lists_of_barcodes_are_refused(form, barcodes):
    with pytest.raises(ValueError, match="list of barcodes"):
        fit(course(pure(TYPES), pure(TYPES)), form(barcodes * 600))
