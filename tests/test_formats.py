"""Each container gives the numbers that were put into it, and one that is not read is named."""

import bz2
import gzip
import io
import pickle
import subprocess
import sys
import tarfile
import zipfile

import anndata
import flowio
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from mfm import read
from mfm.data._expression import measured
from mfm.data.formats._stores import load_cells

pytestmark = pytest.mark.filterwarnings("error::UserWarning:mfm")
COUNTS = np.random.default_rng(0).poisson(2, (30, 12)).astype(np.float32)
LOGS, DAYS, GENES = np.log1p(COUNTS), np.resize([0, 2, 5], 30), [f"G{j}" for j in range(12)]
BARCODES = [f"cell{i}-1" for i in range(30)]


def cells(x=LOGS, **more):
    obs, var = pd.DataFrame({"day": DAYS}, BARCODES), pd.DataFrame(index=GENES)
    return anndata.AnnData(sparse.csr_matrix(x), obs=obs, var=var, **more)


def with_user_block(path):
    with h5py.File(path, "w", userblock_size=2048) as file:
        anndata.io.write_elem(file, "/", cells())


def gzipped(path):
    cells().write_h5ad(path)
    path.write_bytes(gzip.compress(path.read_bytes()))


def mudata(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        rna, adt = cells(), cells(-LOGS)[:20].copy()
        del rna.obs["day"], adt.obs["day"]
        rna.obs["hour"] = 24 * DAYS
        anndata.io.write_elem(file, "mod", {"adt": adt, "rna": rna})
        anndata.io.write_elem(file, "obs", cells().obs[::-1])


def before_anndata_07(path):
    x = sparse.csc_matrix(LOGS)
    with h5py.File(path, "w") as file:
        file.update({f"X/{key}": getattr(x, key) for key in ("data", "indices", "indptr")})
        file["X"].attrs.update(h5sparse_format="csc", h5sparse_shape=x.shape)
        file["obs"] = np.rec.fromarrays([np.array(BARCODES, "S"), DAYS], names="index,day")
        file["var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")


def anndata_07(path):
    with h5py.File(path, "w") as file:
        file["X"], file["obs/day"] = LOGS, DAYS
        for key, names, columns in (("obs", BARCODES, ["day"]), ("var", GENES, [])):
            file[f"{key}/_index"] = np.array(names, h5py.string_dtype())
            about = {"encoding-type": "dataframe", "encoding-version": "0.1.0", "_index": "_index"}
            file[key].attrs.update(about | {"column-order": np.array(columns, h5py.string_dtype())})


def zarr_store(path):
    cells().write_zarr(path)


@pytest.mark.parametrize(
    "write", [with_user_block, gzipped, mudata, before_anndata_07, anndata_07, zarr_store]
)
def test_containers_of_anndata(tmp_path, write):
    write(path := tmp_path / "cells")
    data = read(path, "day")
    assert np.array_equal(data.x, LOGS) and np.array_equal(data.t, DAYS)
    assert (data.features, data.obs.index.tolist()) == (tuple(GENES), BARCODES)
    assert np.array_equal(measured(data).columns("G3")[1], LOGS[:, [3]])
    whole = load_cells(path, None)
    assert np.array_equal(whole.to_df(), LOGS) and np.array_equal(whole.obs.day, DAYS)


def test_another_modality(tmp_path):
    mudata(path := tmp_path / "cells.h5mu")
    data = read(path, "day", modality="adt")
    assert np.array_equal(data.x, -LOGS[:20]) and np.array_equal(data.t, DAYS[:20])
    assert np.array_equal(read(path, "hour", modality="adt").t, 24 * DAYS[:20])
    with pytest.raises(ValueError, match="choices are: adt, rna"):
        read(path, "day", modality="atac")


KINDS = ["Gene Expression"] * 10 + ["Antibody Capture"] * 2


def cell_ranger_h5(folder, counts):
    x = sparse.csc_matrix(counts.T.astype(np.int32))
    with h5py.File(folder / "filtered.h5", "w") as file:
        file.update({f"matrix/{k}": getattr(x, k) for k in ("data", "indices", "indptr", "shape")})
        file["matrix/barcodes"] = np.array(BARCODES[:15], "S")
        about = {"id": [f"ENSG{j}" for j in range(12)], "name": GENES, "feature_type": KINDS}
        file.update({f"matrix/features/{k}": np.array(v, "S") for k, v in about.items()})
    return folder / "filtered.h5"


def cell_ranger_folder(folder, counts, prefix="", end=".gz"):
    with (gzip.open if end else open)(folder / f"{prefix}matrix.mtx{end}", "wb") as file:
        mmwrite(file, sparse.coo_matrix(counts.T.astype(int)))
    about = pd.DataFrame({"id": [f"ENSG{j}" for j in range(12)], "name": GENES, "kind": KINDS})
    for name, table in (("features", about), ("barcodes", pd.Series(BARCODES[:15]))):
        table.to_csv(folder / f"{prefix}{name}.tsv{end}", sep="\t", header=False, index=False)
    return folder


def geo_files(folder, counts):
    prefix = f"GSM{counts.sum():.0f}_{folder.name}_"
    return cell_ranger_folder(folder.parent, counts, prefix, "") / f"{prefix}matrix.mtx"


@pytest.mark.parametrize("write", [cell_ranger_h5, cell_ranger_folder, geo_files])
def test_10x(tmp_path, write):
    paths = []
    for name, counts in (("day10", COUNTS[:15]), ("day2", COUNTS[15:])):
        (tmp_path / name).mkdir()
        paths.append(write(tmp_path / name, counts))
    data, totals = read(paths, normalize=True), COUNTS[:, :10].sum(axis=1, keepdims=True)
    expected = np.log1p(COUNTS[:, :10] / totals * np.median(totals))
    np.testing.assert_allclose(data.x, expected, rtol=1e-5)
    assert (data.t.tolist(), data.features) == ([10] * 15 + [2] * 15, tuple(GENES[:10]))
    np.testing.assert_allclose(measured(data).columns("ENSG4")[1], expected[:, [4]], rtol=1e-5)
    assert np.array_equal(load_cells(paths[0], None).to_df(), COUNTS[:15, :10])
    proteins = read(paths, modality="antibody capture", cofactor=5)
    np.testing.assert_allclose(proteins.x, np.arcsinh(COUNTS[:, 10:] / 5), rtol=1e-5)


def test_layers_and_bioconductor():
    source = cells(COUNTS, layers={"logcounts": LOGS, "scaled": LOGS - 1})
    assert np.array_equal(read(source, "day").x, LOGS)
    source.obsm["PCA"], source.obsm["HARMONY"] = LOGS[:, :2], LOGS[:, 2:4]
    assert np.array_equal((data := read(source, "day")).x, LOGS[:, :2]) and "HARMONY" in data.note
    assert np.array_equal(measured(data).columns(GENES)[1], LOGS)
    assert np.array_equal(read(source, "day", layer="scaled").x, LOGS - 1)
    with pytest.raises(ValueError, match="not counts"):
        read(source, "day", layer="logcounts", normalize=True)


@pytest.mark.parametrize(
    ("channels", "markers", "cofactor"),
    [
        (["FSC-A", "FITC-A", "PE-A", "Time"], ["", "CD4", "CD8", ""], 507),  # 4th lowest of 160
        (["Event_length", "Nd145Di", "Nd146Di", "Time"], ["", "CD4", "CD8", "Time"], 5),
    ],
)
def test_fcs(tmp_path, channels, markers, cofactor):
    events = np.random.default_rng(0).normal(300, 400, (2, 40, 4)).astype(np.float32)
    for day, each in zip((10, 2), events, strict=True):
        with (tmp_path / f"D{day}.fcs").open("wb") as file:
            flowio.create_fcs(file, each.ravel(), channels, opt_channel_names=markers)
    data = read(paths := sorted(tmp_path.iterdir()))
    assert data.features == ("CD4", "CD8")
    np.testing.assert_allclose(data[2], np.arcsinh(events[1, :, 1:3] / cofactor), rtol=1e-5)
    assert np.array_equal(read(paths, cofactor=0, features=channels[2])[10], events[0, :, 2:3])
    with pytest.raises(ValueError, match="instrument's clock"):
        read(paths, "Time")
    paths[0].write_bytes(paths[0].read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        read(paths)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_excel(tmp_path):
    x = [[0.5, 1.25], [1.5, 2.5], [2.5, 3.75], [3.5, 0.125]]
    dates = pd.to_datetime(["2024-02-28"] * 2 + ["2024-03-01"] * 2)
    rows = [["Run 3"], [], ["day", "a", "b"], *([t, *p] for t, p in zip(dates, x, strict=True))]
    path = workbook(tmp_path / "a.xlsx", About=[["by", "us"]], Ct=rows)
    for data in (read(path, "day"), read(path, sheet="ct")):
        assert (data.x.tolist(), data.t.tolist()) == (x, [0, 0, 2, 2])
    with pytest.raises(ValueError, match=r"Choose a sheet.*About, Ct"):
        read(path)
    data = read(workbook(path, day10=[["a", "b"], *x[:2]], day2=[["a", "b"], *x[2:]]))
    assert (data.x.tolist(), data.t.tolist()) == (x, [10, 10, 2, 2])
    rows[4][2] = "#DIV/0!"
    with pytest.raises(ValueError, match=r"missing value .* line 5"):
        read(workbook(path, Ct=rows), "day")


def test_a_sparse_npz(tmp_path):
    sparse.save_npz(tmp_path / "x.npz", sparse.csr_matrix(LOGS.T))
    assert np.array_equal(read(tmp_path / "x.npz", DAYS, transpose=True).x, LOGS)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def archive(buffer):
    with zipfile.ZipFile(buffer, "w") as file:
        file.writestr("cells.csv", "day,x")


def tar(buffer):
    with tarfile.open(fileobj=buffer, mode="w:gz") as file:
        file.addfile(tarfile.TarInfo("cells.csv"))


def loom(buffer):
    with h5py.File(buffer, "w") as file:
        file["matrix"] = COUNTS


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "R data"),
        (b"PAR1\0\0\0", "Parquet"),
        (b"\xd0\xcf\x11\xe0\0\0", "Excel"),
        (bz2.compress(b"day,x"), "bzip2"),
        (pickle.dumps([1]), "pickle"),
        (written(lambda buffer: savemat(buffer, {"x": COUNTS})), "MATLAB"),
        (written(archive), "zip archive"),
        (written(tar), "tar archive"),
        (written(loom), "loom"),
        (np.arange(500).tobytes(), "neither text nor"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unread_format_is_named(tmp_path, content, name):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=name):
        read(tmp_path / "data", "day")


CAPPED = """
import resource, sys, anndata, mfm, numpy as np, pandas as pd, pytest
from scipy import sparse
from mfm.data._matrices import check_paths
read, obs = mfm.read, pd.DataFrame({"day": np.arange(100_000) % 2}).rename(index=str)
wide = sparse.csr_matrix(([1.0], ([0], [0])), (100_000, 1_000_000))
anndata.AnnData(obs=obs, obsm={"X_pca": wide}).write_h5ad(sys.argv[1])
if sys.platform == "linux":
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for call in (
    lambda: read(sys.argv[1], "day"),
    lambda: read(wide, obs.day, dims=10**6),
    lambda: read(sparse.csr_matrix((4, 10**9)), [0, 0, 1, 1]),
    lambda: mfm.Snapshots(wide, obs.day),
    lambda: check_paths(10**4, 10**5, 30),
):
    with pytest.raises(ValueError, match="limit"):
        call()
"""


def test_limits_hold_under_a_memory_cap(tmp_path):
    subprocess.run([sys.executable, "-c", CAPPED, tmp_path / "wide.h5ad"], check=True)
