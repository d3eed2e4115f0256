"""Sample sheets as people type them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mfm
from mfm.cli import main
from mfm.data._design import design_of, split
from mfm.data._expression import measured


@pytest.fixture
def sheet(tmp_path):
    def write(*lines, separator=",", encoding="utf-8", cells="µ,CD8\n0.125,1.5\n1.25,{}.5\n"):
        rows = [line.split("|") for line in lines]
        for k, row in enumerate(rows[1:]):
            (tmp_path / row[0]).write_text(cells.format(k), encoding="utf-8")
        path = tmp_path / "samples.csv"
        path.write_text("\n".join(map(separator.join, rows)), encoding=encoding)
        return path

    return write


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_names_stay_as_typed_and_numbers_are_numbers(sheet, form):
    path = sheet("file|day|mouse|well|dose", "0609.001|0.50|1.1|2E3|0.5", "0609.010|2|1.10|2E4|1")
    typed = pd.read_csv(path, dtype=str)
    if form == "xlsx":
        typed.to_excel(path := path.with_suffix(".xlsx"), index=False)
    rows = mfm.read_samples(path).obs.drop_duplicates()
    assert rows.to_numpy().tolist() == [
        ["0609.001", 0.5, "1.1", "2E3", 0.5],
        ["0609.010", 2, "1.10", "2E4", 1],
    ]


def test_names_with_points_do_not_spoil_times_with_commas(sheet):
    path = sheet("file|day|mouse", "1.001|0,5|1.1", "1.002|1,5|1.10", separator=";")
    assert mfm.read_samples(path).obs["day"].unique().tolist() == [0.5, 1.5]


def test_the_encoding_reaches_the_sheet_and_spares_the_files(sheet, tmp_path, capsys):
    path = sheet("file|day|arm", "a.csv|0|řada", "b.csv|2|řada", encoding="cp1250")
    with pytest.warns(UserWarning, match=r"sample sheet samples.csv.*encoding="):
        assert "sample sheet" in mfm.read_samples(path).reading["warnings"][0]
    with warnings.catch_warnings(action="error"):
        data = mfm.read_samples(path, encoding="cp1250")
    assert set(data.obs["arm"]) == {"řada"} and data.features == ("µ", "CD8")

    path = sheet("file|day", "ř0.csv|0", "ř2.csv|2", encoding="cp1250")
    command = ["fit", "--samples", str(path), "--features", "CD3", "-o", str(tmp_path / "m.mfm")]
    assert main(command) and "--encoding" in capsys.readouterr().err
    assert main([*command, "--encoding", "cp1250"]) and "no column 'CD3'" in capsys.readouterr().err


def test_the_encoding_reaches_the_files_and_spares_the_sheet(sheet, tmp_path):
    path = sheet("file|day|arm", "a.csv|0|řada", "b.csv|2|řada")
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("ř,b\n0.5,1.5\n1.5,2.5\n", encoding="cp1250")
    data = mfm.read_samples(path, encoding="cp1250")
    assert set(data.obs["arm"]) == {"řada"} and data.features == ("ř", "b")


@pytest.mark.parametrize(("mark", "time"), [(",", 1.5), (".", 1500)])
def test_the_decimal_mark_reaches_the_sheet_and_spares_the_files(sheet, mark, time):
    path = sheet("file|day", "a.csv|0", "b.csv|1,500", separator="\t")
    with pytest.raises(ValueError, match=r"sample sheet samples.csv.*decimal="):
        mfm.read_samples(path)
    data = mfm.read_samples(path, decimal=mark)
    assert data.times.tolist() == [0, time] and data.x[0].tolist() == [0.125, 1.5]


@pytest.mark.parametrize("slip", ["Wt 1", "wt1", "wt 1 "])
def test_spellings_are_named_wherever_labels_come_from(slip):
    labels = [slip, "wt 1", "wt 1", "wt 1"]
    data = mfm.Snapshots(np.arange(4.0)[:, None], [0, 0, 1, 1], obs=pd.DataFrame({"arm": labels}))
    with pytest.warns(UserWarning, match=f"'arm' differ only in letter case.*{slip!r}"):
        split(data, "arm")
    with pytest.warns(UserWarning, match=f"'replicates' differ only in letter case.*{slip!r}"):
        design_of(data, {None: None}, labels)


def test_spellings_in_a_sheet_are_named_when_it_is_read(sheet):
    with pytest.warns(UserWarning, match="'M1' and 'm1'"):
        mfm.read_samples(sheet("file|day|mouse", "a.csv|0|M1", "b.csv|2|m1"))


def test_a_sheet_is_read_again_in_its_own_encoding(sheet):
    path = sheet("file|day", "ř0.csv|0", "ř2.csv|2", encoding="cp1250")
    data = mfm.read_samples(path, encoding="cp1250")
    _, values = measured(data, path).columns("CD8")
    assert values[:, 0].tolist() == [1.5, 0.5, 1.5, 1.5]
