"""What the commands write: AnnData that every supported anndata opens, and harmless tables."""

import csv
import gzip
import io
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mfm
from mfm.cli import main
from mfm.cli._output import write_table
from mfm.data._writing import write_h5ad

OLD_ENCODINGS = {  # those that anndata 0.11 reads with its default settings
    *("anndata", "raw", "dict", "dataframe", "array", "csr_matrix", "csc_matrix", "categorical"),
    *("string", "string-array", "numeric-scalar", "nullable-integer", "nullable-boolean"),
}
CELLS = ["a", "b", "c"]


def written(cells, path):
    write_h5ad(cells, path)
    found = set()
    with h5py.File(path) as file:
        file.visititems(lambda _, item: found.add(item.attrs.get("encoding-type")))
    assert found - {None} <= OLD_ENCODINGS
    return anndata.read_h5ad(path)


@pytest.mark.parametrize(
    "column, expected",
    [
        (pd.array(["x", None, "007"], "string"), ["x", None, "007"]),
        (pd.Categorical(pd.array(["x", None, "y"], "string")), ["x", None, "y"]),
        (pd.interval_range(0, 3), ["(0, 1]", "(1, 2]", "(2, 3]"]),
        (pd.cut([1, 2, 9], [0, 1, 2]), ["(0, 1]", "(1, 2]", None]),
        (pd.period_range("2024-01", periods=3, freq="M"), ["2024-01", "2024-02", "2024-03"]),
        (pd.arrays.SparseArray([0, 1.5, 0], fill_value=0), [0, 1.5, 0]),
        (pd.array([1, None, 3], "Int32"), [1, None, 3]),
        (pd.array([0.5, None, 3], "Float64"), [0.5, None, 3]),
        (pd.array([True, None, False], "boolean"), [True, None, False]),
        (np.array([1, "1", None], object), ["1", "1", None]),
        (np.array([None] * 3, object), [None] * 3),
    ],
)
def test_every_kind_of_column_keeps_its_values(tmp_path, column, expected):
    cells = anndata.AnnData(np.eye(3), pd.DataFrame(index=CELLS), pd.DataFrame(index=CELLS))
    cells.obs["c"] = cells.var["c"] = column
    back = written(cells, tmp_path / "c.h5ad")
    for frame in (back.obs, back.var):
        assert [None if pd.isna(value) else value for value in frame["c"]] == expected


def test_reserved_names_are_changed_aloud_and_all_else_is_kept(tmp_path):
    var = pd.DataFrame({"_index": [1, 2, 3]}, index=pd.Index(CELLS, dtype="string"))
    obs = pd.DataFrame({"CD4/CD8": [1, 2, 3], "CD4|CD8": [4, 5, 6], "cell": [7, 8, 9]}, index=CELLS)
    cells = anndata.AnnData(sparse.csr_matrix(np.eye(3)), obs, var, uns={"log1p": {"base": None}})
    cells.obs.index.name, cells.uns["a/b"], cells.layers["n"] = "cell", 1, 2 * np.eye(3)
    cells.raw = cells
    with pytest.warns(UserWarning, match="cannot hold the name"):
        back = written(cells, tmp_path / "c.h5ad")
    assert back.obs.iloc[0].to_dict() == {"CD4|CD8_": 1, "CD4|CD8": 4, "cell": 7}
    assert list(back.obs_names) == list(back.raw.var_names) == CELLS
    assert (back.raw.var["_index_"].sum(), back.uns["a|b"], back.layers["n"].sum()) == (6, 1, 6)


def test_export_writes_a_table_with_such_columns(tmp_path):
    obs = pd.DataFrame({"CD4/CD8": np.arange(20.0), "age": pd.cut(np.arange(20), 2)})
    data = mfm.Snapshots(np.random.default_rng(0).normal(size=(20, 2)), [0, 1] * 10, obs=obs)
    mfm.MetricFlow(matching=mfm.Schedule(steps=1), pairs=8).fit(data).save(tmp_path / "m.mfm")
    assert main(["export", str(tmp_path / "m.mfm"), "-o", str(tmp_path / "c.h5ad")]) == 0
    back = written(anndata.read_h5ad(tmp_path / "c.h5ad"), tmp_path / "d.h5ad")
    assert back.obs["CD4|CD8"].sum() == 190 and back.raw is None


def test_a_compressed_table_holds_its_own_name(tmp_path):
    write_table(pd.DataFrame({"β": [1]}), str(tmp_path / "fates.csv.gz"))
    content = (tmp_path / "fates.csv.gz").read_bytes()
    assert content[10:20] == b"fates.csv\0"
    assert gzip.decompress(content).decode("utf-8-sig").split() == ["β", "1"]


@pytest.mark.parametrize("name", ["t.csv", "t.tsv"])
@pytest.mark.parametrize("separator", ";,\t")
def test_no_separator_uncovers_a_formula(tmp_path, name, separator):
    write_table(pd.DataFrame({"type": [f"x{separator}=1+1"], "n": [2]}), str(tmp_path / name))
    rows = csv.reader(io.StringIO((tmp_path / name).read_text()), delimiter=separator)
    assert not any(cell.startswith("=") for row in rows for cell in row)
    back = pd.read_csv(tmp_path / name, sep="," if name == "t.csv" else "\t")
    assert back.iloc[0].tolist() == [f"x{separator}=1+1", 2]


def test_control_characters_do_not_reach_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    write_table(pd.DataFrame({"\x1b[2J": ["a\x07"]}), None)
    assert capsys.readouterr().out.split() == ["\\x1b[2J", "a\\x07"]
