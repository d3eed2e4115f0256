"""What would be misread is put right or named, and sound data raise no alarm."""

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from mfm import Snapshots, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAYS, NAMES = np.repeat([0, 2, 4], 40), [f"c{i}" for i in range(120)]


def table(*columns):
    columns = columns or ("CD4", "CD8", "CD69")
    x = np.random.default_rng(0).normal(size=(120, len(columns))) + DAYS[:, None] / 2
    return pd.DataFrame(x, NAMES, columns).assign(day=DAYS)


def counts():
    rng = np.random.default_rng(0)
    rate = rng.gamma(1, 3, 60) * np.exp(DAYS[:, None] * rng.normal(0, 0.2, 60))
    return rng.poisson(rate * rng.lognormal(0, 0.4, (120, 1))).astype(float)


def test_times_follow_their_index():
    cells, shuffled = table(), table().day.sample(frac=1, random_state=0)
    x = cells.drop(columns="day")
    for data in (
        read(x, shuffled),
        read(cells, shuffled),
        read(x, shuffled.to_dict()),
        read(anndata.AnnData(x), shuffled.to_frame()),
        Snapshots(x, shuffled),
        Snapshots(x.to_numpy(), shuffled, obs=cells[[]]),
    ):
        assert np.array_equal(data.t, DAYS) and np.array_equal(data.x, x)
    assert Snapshots(x, DAYS, obs=shuffled.to_frame()).obs.day.tolist() == DAYS.tolist()
    assert np.array_equal(read(x[10:], shuffled).t, DAYS[10:])
    with pytest.raises(ValueError, match="lacks 1 of 120"):
        read(x, shuffled[1:])


def test_a_bare_array_keeps_the_order_of_its_times():
    cells = table().reset_index(drop=True).sample(frac=1, random_state=0)
    for make in (Snapshots, read):
        data = make(cells[["CD4"]].to_numpy(), cells.day)
        assert data.t.tolist() == cells.day.tolist() and data.obs.index.equals(cells.index)


def test_times_for_the_cells_of_several_files():
    x = table().drop(columns="day")
    assert np.array_equal(read([x[:50], x[50:]], table().day[::-1]).t, DAYS)


@pytest.mark.parametrize("code", [-(2**31), -(2**63), -999, 9999, 65535, 1e20])
@pytest.mark.parametrize("form", [np.array, pd.Categorical, lambda t: np.array(t).astype(str)])
def test_a_code_for_missing_is_no_time(code, form):
    t = form([code, *DAYS[1:].tolist()])
    for make in (Snapshots, read):
        with pytest.raises(ValueError, match="missing value"):
            make(np.eye(120)[:, :2], t)


def test_a_time_like_a_missing_code_can_be_vouched_for():
    cells = table().replace({"day": {4: 999}})
    assert read(cells, time_map={0: 0, 2: 2, 999: 999}).without(0).times.tolist() == [2, 999]
    assert read(table().replace({"day": {0: -1}})).times.tolist() == [-1, 2, 4]
    with pytest.warns(UserWarning, match="missing"):
        read(table().assign(day=[-1, -1, *DAYS[2:]]))


@pytest.mark.parametrize("t", [[f"sample{t}" for t in DAYS], DAYS + 20240127, DAYS + 3141500])
def test_identifiers_get_a_warning(t):
    with pytest.warns(UserWarning, match="identifiers"):
        read(table().assign(day=t))


def test_an_alphabetical_order_gets_a_warning():
    stages = pd.Categorical(np.repeat(["early", "mid", "late"], 40), ordered=True)
    with pytest.warns(UserWarning, match="alphabetical"):
        read(table().assign(day=stages))


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["E12_5", "E13_5"], [12.5, 13.5]),
        (["brain_E8_25", "brain_E8_75"], [8.25, 8.75]),
        (["E9p5_rna", "E10_rna"], [9.5, 10]),
        (["day2_1", "day3_1"], [2, 3]),
        (["day2_5", "day3_5"], None),
        (["day1_25", "day1_5"], None),
        (["0_5h", "1_5h"], None),
    ],
)
def test_a_number_is_not_cut_at_its_decimal_mark(tmp_path, names, times):
    for path in (paths := [tmp_path / f"{name}.npy" for name in names]):
        np.save(path, np.eye(2))
    if times:
        assert read(paths).times.tolist() == times
    else:
        with pytest.raises(ValueError, match="does not state one time"):
            read(paths)


def test_an_instruments_clock(tmp_path):
    for day, cells in table("CD4", "T").groupby("day"):
        clock = cells.drop(columns="day").assign(Time=np.linspace(0, 60 + day, 40))
        clock.to_csv(tmp_path / f"day{day}.csv")
    data = read(paths := sorted(tmp_path.iterdir()))
    assert np.array_equal(data.t, DAYS) and data.features == ("CD4", "T")
    with pytest.warns(UserWarning, match="clock"):
        read(paths, "Time", bins=3)


@pytest.mark.parametrize(
    ("genes", "cells"),
    [
        (pd.Index(list("wxyz"), name="Gene_Symbol"), NAMES),
        (["Sox2", "Gata6", "Actb", "T"], NAMES),
        ([f"ENSG{j:011}" for j in range(4)], NAMES),
        (list("wxyz"), [f"AAACCTGAGCGT-{i}" for i in range(120)]),
        (list("wxyz"), [f"{row}{i:02}" for row in "ABCDEFGHIJ" for i in range(1, 13)]),
    ],
)
def test_genes_as_rows(tmp_path, genes, cells):
    x = table(*"abcd").drop(columns="day").to_numpy()
    (turned := pd.DataFrame(x.T, genes, cells)).to_csv(tmp_path / "a.csv")
    for source in (turned, tmp_path / "a.csv", anndata.AnnData(turned)):
        with pytest.raises(ValueError, match="transpose=True"):
            read(source, [0, 0, 1, 1])
        data = read(source, DAYS, transpose=True)
        assert np.array_equal(data.x, x) and data.features == tuple(genes)
        assert data.obs.index.tolist() == cells
    assert len(read(turned, [0, 0, 1, 1], transpose=False)) == 4


def test_the_time_as_a_row(tmp_path):
    table().assign(day=[f"d{t}" for t in DAYS], kind="stem").T.to_csv(path := tmp_path / "a.csv")
    with pytest.raises(ValueError, match="transpose=True"):
        read(path, "day")
    data = read(path, "day", transpose=True)
    assert np.array_equal(data.t, DAYS) and np.array_equal(data.x, table().iloc[:, :3])


def test_a_matrix_of_distances():
    with pytest.warns(UserWarning, match="symmetric"):
        read(np.corrcoef(counts()), DAYS)


def test_a_long_table():
    with pytest.warns(UserWarning, match="long form"):
        read(table().reset_index(names="cell").melt(["cell", "day"], var_name="gene"))
    read(table().assign(gene=np.resize(["Sox2", "Gata6", "Actb"], 120)))  # which was knocked out


def test_a_pca_for_each_time():
    x = np.log1p(counts())
    apart = np.concatenate([PCA(10).fit_transform(x[day == DAYS]) for day in (0, 2, 4)])
    cells = anndata.AnnData(x, obs=table()[["day"]], obsm={"X_pca": apart})
    with pytest.warns(UserWarning, match="joint PCA"):
        assert np.array_equal(read(cells).x, read(cells, embedding="X").x)
    with pytest.warns(UserWarning, match="own PCA"):
        assert np.array_equal(read(cells, embedding="X_pca").x, apart)
    with pytest.warns(UserWarning, match="own PCA"):
        read(apart, DAYS)


@pytest.mark.parametrize("total", [None, 1e6, 50])
def test_counts_that_were_never_logged(total):
    x = counts() * 0.97 if total is None else total * counts() / counts().sum(1, keepdims=True)
    for source in (x, pd.DataFrame(x), anndata.AnnData(x)):
        with pytest.warns(UserWarning, match="never logged"):
            read(source, DAYS)
        read(source, DAYS, normalize=True)
    read(np.log2(1 + x), DAYS)


def test_columns_that_swamp_the_rest():
    with pytest.warns(UserWarning, match="scale of FSC-A, SSC-A swamps"):
        read(table("CD4", "CD8", "CD69", "FSC-A", "SSC-A") * [1, 1, 1, 9000, 7000, 1])


def test_measurements_are_kept_and_what_is_derived_is_not():
    measures = ("IDS", "MHC class II", "type I collagen", "growth hormone", "phase", "pct_area")
    derived = ("UMAP_1", "X_tsne2", "size_factor", "dpt_pseudotime", "percent.mt", "growth")
    data = read(table(*measures, *derived).assign(batch=DAYS % 4 + 0.0))
    assert data.features == measures
    assert all(name in data.note for name in (*derived, "batch"))


def test_a_fraction_named_like_an_annotation_gets_a_warning():
    with pytest.warns(UserWarning, match="named like annotations: fate_neu"):
        read(table("CD4", "fate_neu"))


def test_a_picture_is_not_taken_silently():
    cells = table("UMAP1", "UMAP2")
    alone = anndata.AnnData(obs=cells[["day"]], obsm={"X_umap": cells.to_numpy()[:, :2]})
    for source in (cells, alone):
        with pytest.warns(UserWarning, match="picture"):
            read(source)
    read(alone, embedding="umap")


@pytest.mark.parametrize("width", [1, 2, 5, 50, 200])
def test_sound_data_raise_no_alarm(width):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(120, width))
        cycles = np.where(rng.random(noise.shape) < 0.3, 40, 22 + 3 * noise)  # qPCR
        for x in (
            noise,
            noise - noise.mean(0),
            100 + 9 * noise,
            noise + 50 * DAYS[:, None],
            cycles,
        ):
            read(x, DAYS)
            read(pd.DataFrame(x).add_prefix("gene").assign(day=DAYS))


def test_control_characters_are_escaped():
    evil = "\x1b]0;title\x07\x9b"
    cells = table(f"a{evil}", "b").assign(**{evil: "x"}, day=[f"{evil}x{t}" for t in DAYS])
    with pytest.raises(ValueError) as refused:
        read(cells, "stage")
    data = read(cells, "day", time_map={f"{evil}x{t}": t for t in DAYS})
    assert data.features[0] == f"a{evil}"
    assert (repr(data) + str(refused.value)).replace("\n", "").isprintable()


def test_the_time_again_is_no_coordinate():
    with pytest.warns(UserWarning, match="hours have one value at each time"):
        read(table().assign(hours=24.0 * DAYS))


def test_the_gene_t_is_no_time():
    assert read(table("T", "SOX2")).features == ("T", "SOX2")
    with pytest.raises(ValueError, match="Name the column"):
        read(table("T", "SOX2").rename(columns={"day": "h"}))
