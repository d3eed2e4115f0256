"""Velocities are used rightly, or the fit says that it set them aside."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest

import mfm
from mfm.data._velocities import velocities


def fit(data, velocity, steps=1):
    schedule = mfm.Schedule(steps=steps, lr=1e-2)
    return mfm.MetricFlow(pairs=512, matching=schedule, progress=False).fit(data, velocity=velocity)


def lineages(signs=(1, 1, 1), batch=0.0, later_shares=None, n=600):
    """Three lineages that advance by 2 a day along their own axes, and their velocities."""
    rng = np.random.default_rng(1)
    lineage = np.r_[np.arange(n) % 3, rng.choice(3, n, p=later_shares)]
    day = np.repeat([0, 2], n)
    axis = np.eye(6)[lineage]
    x = axis * (rng.uniform(5, 14, 2 * n) + 2 * day)[:, None] + batch * day[:, None]
    velocity = 2 * axis * np.array(signs)[lineage, None]
    obs = pd.DataFrame({"tissue": np.array(["gut", "skin", "blood"])[lineage]})
    return mfm.Snapshots(rng.normal(x, 0.6), day, obs=obs), rng.normal(velocity, 0.5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("course", [{}, {"batch": 0.8}, {"later_shares": [0.7, 0.2, 0.1]}])
def test_neither_growth_nor_a_batch_changes_the_scale(course):
    data, velocity = lineages(**course)
    assert fit(data, velocity).choices["velocity scale"] == 1
    assert fit(data, velocity / 500).choices["velocity scale"] == pytest.approx(500, rel=0.2)


@pytest.mark.parametrize(
    ("signs", "named"), [((1, 1, -1), "tissue is blood"), ((-1, 1, -1), "tissue is blood or gut")]
)
def test_reversed_lineages_are_named_and_the_others_kept(signs, named):
    data, velocity = lineages(signs)
    with pytest.warns(UserWarning, match=rf"set aside: mostly those whose {named}\."):
        model = fit(data, velocity, steps=300)
    assert model.choices["velocity weight"] > 0.5

    def advances(model):
        moves = pd.DataFrame(model.push(data[0], 0, 2) - data[0])
        return np.diag(moves.groupby(np.arange(600) % 3).mean())

    by_snapshots = advances(fit(data, None, steps=300))
    assert by_snapshots.min() > 1
    expected = np.where(np.array(signs) > 0, 4, by_snapshots)
    assert advances(model) == pytest.approx(expected, rel=0.25)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_lineage_without_velocities_borrows_none():
    data, velocity = lineages()
    velocity[data.obs["tissue"] == "blood"] = np.nan
    choices = fit(data, velocity).choices
    assert choices["velocity scale"] == 1 and "velocities set aside" not in choices


def renewing(n=700):
    """Cells cross from stem to mature in a day, and both days look alike."""
    rng = np.random.default_rng(0)
    maturity = rng.uniform(-10, 26, 2 * n).clip(0, 16)
    stage = np.select([maturity == 0, maturity == 16], ["stem", "mature"], "transit")
    x, velocity = rng.normal(size=(2, 2 * n, 6))
    x[:, 0] += maturity
    velocity[:, 0] += 16 * (stage == "transit")
    obs = pd.DataFrame({"day": np.repeat([0, 1], n), "stage": stage}).rename(index=str)
    return anndata.AnnData(obs=obs, obsm={"X_pca": x, "velocity_pca": velocity})


def test_velocities_stand_in_a_renewing_tissue():
    cells = renewing()
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = fit(mfm.read(cells, "day"), cells.obsm["velocity_pca"])
    assert model.choices["velocity scale"] == 1
    transit = mfm.transition_table(model, "stage").loc["transit"]
    assert transit["mature"] > 0.6 and transit["stem"] < 0.05


def test_a_file_has_no_unit_to_stand_by():
    with pytest.warns(UserWarning, match="RNA velocity has no such unit"):
        fit(mfm.read(renewing(300), "day"), "velocity_pca")


def test_velocities_that_throw_cells_out_of_the_data_are_set_aside():
    cells = renewing(300)
    data = mfm.read(cells, "day")
    with pytest.warns(UserWarning, match="one unit of your time"):
        model = fit(data, 100 * cells.obsm["velocity_pca"])
    tables = [mfm.transition_table(each, "stage") for each in (model, fit(data, None))]
    pd.testing.assert_frame_equal(*tables)


def counted(expression_of):
    """A file as scVelo leaves it, and the true step of each of its genes."""
    rng = np.random.default_rng(0)
    counts = rng.gamma(2, np.geomspace(0.3, 20, 12), (60, 12))
    change = rng.normal(size=counts.shape)
    fitted = np.arange(12) % 3 > 0
    obs = pd.DataFrame({"day": np.arange(60) % 2}).rename(index=str)
    cells = anndata.AnnData(expression_of(counts), obs, layers={"Ms": counts, "velocity": change})
    cells.var["velocity_genes"] = fitted
    step = (expression_of(counts + 1e-6 * change) - expression_of(counts)) / 1e-6
    return cells, step * fitted


@pytest.mark.parametrize(
    "expression_of", [np.log1p, np.array, lambda counts: np.log2(1 + 7 * counts)]
)
def test_a_layer_of_counts_becomes_a_step_of_the_expression(expression_of):
    cells, step = counted(expression_of)
    cells.layers["velocity"][4] = 0  # a cell outside scVelo's groups=
    step[4] = np.nan
    with warnings.catch_warnings(action="ignore"):  # of counts that were not logged
        data = mfm.read(cells, "day", dims=5)
    expected = step @ data.loadings.components.T
    np.testing.assert_allclose(velocities(data, "velocity"), expected, atol=1e-4)


def test_a_layer_with_no_fitted_gene_is_refused():
    cells, _ = counted(np.log1p)
    cells.var["velocity_genes"] = False
    with pytest.raises(ValueError, match="rejects every gene"):
        velocities(mfm.read(cells, "day"), "velocity")
