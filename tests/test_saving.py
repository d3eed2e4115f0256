"""What is saved loads again, and the files of every release open whole."""

import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest

import mfm
from mfm.analysis.export import couplings
from mfm.flow import _storage

FIXTURES = Path(__file__).parent / "fixtures"
X, T = np.arange(8.0).reshape(4, 2), [0, 0, 1, 1]


def saved_and_loaded(data, path, edit=lambda saved: None):
    arrays = {}
    saved = _storage.pack_snapshots(data, arrays)
    edit(saved)
    _storage.write(path / "m", arrays, saved)
    arrays, saved = _storage.read(path / "m")
    return _storage.unpack_snapshots(saved, arrays)


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i2", np.longdouble, np.float16])
def test_numbers_of_any_layout(tmp_path, dtype):
    obs = pd.DataFrame({"size": np.array([1, 2, 300, 4], dtype)})
    back = saved_and_loaded(mfm.Snapshots(X.astype(dtype), T, obs=obs), tmp_path)
    assert back.obs["size"].tolist() == [1, 2, 300, 4] and (back.x == X).all()


@pytest.mark.parametrize(
    "column",
    [
        pd.period_range("2024-01", periods=4, freq="M"),
        pd.arrays.SparseArray([0, 0, 1.5, 0], fill_value=0),
        pd.to_timedelta([1, 2, 3, None], "h"),
        pd.date_range("2024-01-01", periods=4, tz="UTC"),
        pd.array(["a", None, "b", "c"], "string"),
    ],
)
def test_columns_of_pandas_own_types(tmp_path, column):
    obs = pd.DataFrame({"c": column})
    back = saved_and_loaded(mfm.Snapshots(X, T, obs=obs), tmp_path).obs["c"]
    assert back.dropna().tolist() == obs["c"].dropna().tolist()


@pytest.mark.parametrize(
    "dtype, values",
    [
        ("string[pyarrow]", ["a", None, "007", "c"]),
        ("large_string[pyarrow]", ["a", None, "007", "c"]),
        ("int64[pyarrow]", [1, None, 3, 4]),
        ("str", ["a", None, "007", "c"]),
    ],
)
def test_a_column_saved_beside_pyarrow_loads_without_it(tmp_path, dtype, values):
    data = mfm.Snapshots(X, T, obs=pd.DataFrame({"c": pd.Series(values, dtype=object)}))
    back = saved_and_loaded(data, tmp_path, lambda saved: saved["obs"]["0"].update(dtype=dtype))
    assert [None if pd.isna(value) else value for value in back.obs["c"]] == values


def test_names_past_the_size_of_a_header(tmp_path):
    names = ["chr1:" + "1" * 1000] * 110_000  # safetensors' limit is 100 MB
    _storage.write(tmp_path / "m", {}, {"genes": names})
    assert _storage.read(tmp_path / "m")[1]["genes"] == names


def test_version_1_entries_in_anndata_are_read_and_replaced():
    cells, model = (
        anndata.read_h5ad(FIXTURES / "export_v1.h5ad"),
        mfm.load(FIXTURES / "model_v1.mfm"),
    )
    sums = [plan.sum() for plan in couplings(cells).values()]
    assert sums == pytest.approx([1] * (len(model.times) - 1))
    assert "mfm_fates" in cells.obsm and "mfm_fates" not in mfm.to_anndata(model, cells).obsm


def test_a_version_2_trail_is_still_followed():
    x = mfm.load(FIXTURES / "model_v2_trail.mfm").sample(0.5)
    assert np.linalg.norm(x, axis=1).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("version", [2, 3])
def test_a_model_with_plans_opens_whole(version):
    model = mfm.load(FIXTURES / f"model_v{version}.mfm")
    expected = json.loads((FIXTURES / f"model_v{version}.json").read_text())
    assert model.conditions == ("KO", "WT")
    found = {
        "predict": model.predict(0.5, condition="KO")[:3],
        "sample": model.sample(1.5, 200, condition="WT").mean(0),
        "table": mfm.transition_table(model, "type", condition="KO").to_numpy(),
    }
    for name, tolerance in {"predict": 1e-3, "sample": 0.1, "table": 1e-5}.items():
        np.testing.assert_allclose(found[name], expected[name], atol=tolerance)
