"""Cytometers' files, 10x matrices, MuData and workbooks, as their writers leave them."""

import warnings

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import io, sparse

from mfm import read
from mfm.cli import main
from mfm.data._expression import measured

RNG = np.random.default_rng(0)
EVENTS = RNG.lognormal(7, 0.5, (200, 2)).astype("<f4")


def fcs(events=EVENTS, names="FITC-A:CD4 PE-A:CD8", version="3.1", header=None, end=0, **keys):
    """The bytes of one data set. `end` is added to the offset of its last byte."""
    text = {"byteord": "4,3,2,1" if events.dtype.str[0] == ">" else "1,2,3,4", "mode": "L"}
    text |= {"datatype": {"u": "I", "f": "F"}[events.dtype.kind], "tot": len(events)}
    text |= {"par": events.shape[1], "begindata": 2000, "enddata": 1999 + events.nbytes + end}
    for n, (name, _, label) in enumerate((each.partition(":") for each in names.split()), 1):
        text |= {f"p{n}n": name, f"p{n}s": label, f"p{n}b": 8 * events.itemsize, f"p{n}r": 2**18}
    words = "/" + "".join(f"${k.upper()}/{v}/" for k, v in (text | keys).items() if v != "")
    offsets = 58, 57 + len(words), *(header or (2000, text["enddata"])), 0, 0
    head = f"FCS{version}    " + "".join(f"{k:>8}" for k in offsets) + words
    return head.ljust(2000).encode() + events.tobytes()


@pytest.fixture
def course(tmp_path):
    def write(first, second=None, **options):
        for day, content in enumerate((first, second or first)):
            (tmp_path / f"day{day}.fcs").write_bytes(content)
        return read(sorted(tmp_path.glob("*.fcs")), **options)

    return write


@pytest.mark.parametrize(
    "quirk",
    [
        {"end": 1},
        {"end": -1},
        {"header": (0, 0)},
        {"header": (" ", " ")},
        {"header": (2000, 99999)},
        {"begindata": "", "enddata": ""},
        {"version": "3.2", "mode": "", "p1g": 4},
        {"p1e": "4,1", "p2e": "4,0"},
        {"events": EVENTS.astype(">f4")},
    ],
)
def test_quirks_leave_the_events_as_they_are(course, quirk):
    np.testing.assert_array_equal(course(fcs(**quirk), cofactor=0)[0], EVENTS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (fcs(end=1)[:-1], "cut short"),
        (fcs()[:300], "cut short"),
        (fcs(tot=150), "do not fit"),
        (fcs(header=(1992, 3591)), "different places"),
        (fcs(mode="U"), "histograms"),
        (fcs(byteord="3,4,1,2"), "byte order"),
        (fcs(nextdata=3600) + fcs(), "2 data sets"),
        (fcs(spillover="2,FITC-A,APC-A,1,0.1,0,1"), "compensate=False"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_explained(course, content, cause):
    with pytest.raises(ValueError, match=cause):
        course(content)


def test_amplifiers(course):
    steps = np.c_[np.arange(0, 1024, 8), np.arange(128)].astype(">u2")
    keys = {"p1r": 1024, "p2r": 1024, "p1e": "4,0", "p1g": 3, "p2g": 0.5, "version": "2.0"}
    first = fcs((steps + 2**12).astype(">u2"), nextdata=2512, **keys)  # with a flag in a spare bit
    data = course(first + fcs(steps, version="3.0"))
    linear = np.c_[10 ** (steps[:, 0] / 256), steps[:, 1] / 0.5]
    np.testing.assert_allclose(
        data[0], np.arcsinh(linear / [1, 52]), rtol=1e-6
    )  # a fifth of 2 to 254
    assert "twice" in data.note and "1 for CD4, 52 for CD8" in data.note


def test_spillover_is_undone_once(course):
    dim, bright = (RNG.normal([level, 0], 50, (300, 2)).astype("f4") for level in (200, 2e4))
    spill = {"spill": "2,PE-A,FITC-A,1,0,0.2,1"}  # in an order of its own
    seen = [fcs(x @ np.float32([[1, 0.2], [0, 1]]), **spill) for x in (dim, bright)]
    np.testing.assert_allclose(course(*seen, cofactor=0).x, np.r_[dim, bright], atol=0.01)
    assert course(*seen, cofactor=0, compensate=False)[1][:, 1].mean() > 3000
    with pytest.warns(UserWarning, match="compensated already"):
        data = course(fcs(dim, **spill), fcs(bright, **spill), cofactor=0)
    np.testing.assert_array_equal(data.x, np.r_[dim, bright])
    exported = fcs(bright, "Comp-FITC-A:CD4 Comp-PE-A:CD8", **spill)
    np.testing.assert_array_equal(course(exported, cofactor=0)[0], bright)


def test_cofactors_are_one_for_the_course_and_can_be_given(course, tmp_path):
    off, on = (RNG.normal([level, 9e4], 1500, (2000, 2)).astype("f4") for level in (0, 5e4))
    files = [fcs(x, p1r=2**22, p2r=2**22) for x in (off, on)]
    used = course(*files).reading["cofactor"]
    assert used == pytest.approx(1.28 * 1500, rel=0.05)  # the lowest tenth of the unstained cells
    data = course(*files, cofactor={"PE-A": 500}, dims=2)
    truth = np.arcsinh(np.r_[off, on] / [used, 500])
    np.testing.assert_allclose(data.x, truth, rtol=1e-5)
    np.testing.assert_allclose(measured(data).columns("CD8")[1], truth[:, 1:], rtol=1e-5)
    with pytest.raises(ValueError, match="no channel 'CD3'"):
        course(*files, cofactor={"CD3": 500})
    with pytest.raises(ValueError, match="differ in their cofactor"):
        course(files[0], fcs(np.log(EVENTS)))
    words = [str(tmp_path / f"day{day}.fcs") for day in (0, 1)]
    assert main(["fit", *words, "--cofactor", "CD4=5,CD9=5", "-o", str(tmp_path / "m.mfm")])


def test_any_channel_can_be_asked_for(course):
    content = fcs(names="Ir191Di:DNA1 Nd145Di:CD4")
    assert course(content).features == ("CD4",) and "Ir191Di" in course(content).obs
    np.testing.assert_allclose(course(content, features="DNA1")[0], np.arcsinh(EVENTS[:, :1] / 5))


def test_the_cells_of_an_unfiltered_matrix_are_found_in_every_modality(tmp_path):
    cell = np.arange(3000) % 50 == 0
    counts = RNG.poisson(np.where(cell, 80, 0.1)[:, None] * np.ones(23))
    rows = [f"E{j}\tCD{j}\tGene Expression" for j in range(20)]
    rows += [f"CD{j}\tCD{j}\tAntibody Capture" for j in range(3)]
    for day in ("day0", "day1"):
        (tmp_path / day).mkdir()
        io.mmwrite(tmp_path / day / "matrix.mtx", sparse.coo_matrix(counts.T))
        (tmp_path / day / "barcodes.tsv").write_text("\n".join(f"{day}{i}" for i in range(3000)))
        (tmp_path / day / "features.tsv").write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="2,940 barcodes were left out as empty droplets"):
        data = read(sorted(tmp_path.iterdir()), modality="Antibody Capture")
    assert data.features == ("CD0", "CD1", "CD2")
    np.testing.assert_array_equal(data[1], counts[cell, 20:])
    np.testing.assert_array_equal(measured(data).columns("CD1")[1][:60, 0], counts[cell, 21])


def test_joint_parts_of_mudata_are_matched_by_name(tmp_path):
    top = pd.DataFrame({"day": np.arange(30) % 3}).rename("c{}".format)
    joint, own, kept = *RNG.normal(size=(2, 30, 4)), RNG.permutation(30)[:25]
    rna = anndata.AnnData(own[kept], top.iloc[kept].assign(day=-5), obsm={"X_pca": own[kept]})
    with h5py.File(path := tmp_path / "cells.h5mu", "w") as file:
        for key, value in {"obs": top, "obsm": {"X_pca": joint}, "mod": {"rna": rna}}.items():
            anndata.io.write_elem(file, key, value)
    data = read(path, "day")
    np.testing.assert_array_equal(np.c_[data.x, data.t], np.c_[joint[kept], kept % 3])
    for options in ({"modality": "rna"}, {"embedding": "rna:X_pca"}):
        np.testing.assert_array_equal(read(path, "day", **options).x, own[kept])


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_old_stores_are_read_or_refused_as_old(tmp_path, ending):
    import zarr

    def old(path, obs):
        second = {"zarr_format": 2} if zarr.__version__ >= "3" else {}
        root = h5py.File(path, "w") if ending == "h5ad" else zarr.open_group(str(path), **second)
        var = np.array([(b"a",), (b"b",)], [("index", "S1")])
        for key, value in {"X": EVENTS[:4], "obs": obs, "var": var}.items():
            root[key] = value
        getattr(root, "close", list)()
        return path

    obs = np.array([(b"c%d" % i, i // 2) for i in range(4)], [("index", "S2"), ("day", int)])
    with warnings.catch_warnings(action="ignore"):
        data = read(old(tmp_path / f"a.{ending}", obs), "day")
        np.testing.assert_array_equal(np.c_[data.x, data.t], np.c_[EVENTS[:4], [0, 0, 1, 1]])
        with pytest.raises(ValueError, match="old layout"):
            read(old(tmp_path / f"b.{ending}", np.zeros((7, 3))), "day")


def workbook(path, sheets, merged=()):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(path)
    return path


def test_merged_cells_and_units(tmp_path):
    rows = [["A run"], ["day", "arm", "a", "b"], [None, None, "µM", "%"]]
    rows += [[k // 2, "ko", k + 0.5, 2.5 * k] for k in range(4)]
    merged = ["A1:D1", "A2:A3", "B2:B3", "A4:A5", "A6:A7", "B4:B7"]
    data = read(workbook(tmp_path / "a.xlsx", {"S": rows}, merged))
    assert (data.t.tolist(), list(data.obs["arm"])) == ([0, 0, 1, 1], ["ko"] * 4)
    assert data.features == ("a", "b") and data.x[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize("time", [None, "day"])
def test_a_column_of_times_outranks_the_sheets_names(tmp_path, time):
    rows = [["day", "a"], [0, 0.5], [7, 1.5]]
    assert (
        read(workbook(tmp_path / "a.xlsx", {"1": rows, "2": rows}), time).t.tolist() == [0, 7] * 2
    )


def test_formulas_without_values_are_reported(tmp_path):
    rows = [["day", "a", "b"], [0, 0.5, "=B2*2"], [7, 1.5, "=B3*2"]]
    with pytest.warns(UserWarning, match=r"2 formulas have no stored value.*C2, C3"):
        read(workbook(tmp_path / "a.xlsx", {"S": rows}))
