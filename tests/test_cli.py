"""The command line gives the same results as the library, and loses or overwrites nothing."""

import io
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mfm
from mfm import cli
from mfm.cli import _commands

COMMANDS = (
    "fit evaluate predict fates transitions trends genes plot export demo reproduce fetch translate"
)
FORMULA = "=1+1"
new_model = _commands._new_model


def brief(args):
    """The command's own model, trained for a moment only."""
    settings = {"matching": mfm.Schedule(steps=30), "pairs": 256, "width": 16}
    if args.metric in ("land", "rbf"):  # other paths are not trained, and a fit would warn of it
        settings["geodesic"] = mfm.Schedule(steps=5)
    return new_model(args).replace(**settings)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with cells.h5ad, cells.csv and cells.mfm, which is the working directory."""
    rng, day = np.random.default_rng(0), np.repeat([2, 4, 10], 20)
    obs = pd.DataFrame(
        {
            "day": [f"day{d}" for d in day],
            "kind": np.resize([FORMULA, "$glia$"], 60),
            "growth": rng.uniform(0.9, 1.1, 60),
        }
    ).rename("cell{}".format)
    x = rng.normal(size=(60, 8)) + day[:, None] / 4
    cells = anndata.AnnData(x, obs=obs, obsm={"X_umap": x[:, 2:4] ** 2})
    cells.var_names = [f"gene{j}" for j in range(8)]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tmp_path_factory.mktemp("cli"))
        patch.delenv("MFM_DEBUG", raising=False)
        patch.setattr(_commands, "_new_model", brief)
        cells.write_h5ad("cells.h5ad", convert_strings_to_categoricals=False)
        obs.assign(a=x[:, 0], b=x[:, 1]).to_csv("cells.csv")
        assert cli.main(shlex.split("fit cells.h5ad --time day --dims 3 -o cells.mfm -q")) == 0
        yield path


@pytest.fixture
def model(folder):
    return mfm.load("cells.mfm")


@pytest.fixture
def run(folder, capsys):
    def run(line, status=0):
        assert cli.main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def table(result, **options):
    return pd.read_csv(io.StringIO(result.out), **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from mfm.cli import main\n"
        f"for command in ['', *{COMMANDS!r}.split(), 'translate train']:\n"
        "    assert main([*command.split(), '--help']) == 0\n"
        "assert not {'torch', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.parametrize("command", COMMANDS.split())
def test_the_example_in_each_help_parses(run, command):
    example = run(f"{command} --help").out.split("example: mfm")[1].replace("-\n", "-")
    assert cli._parser().parse_args(example.split()).command == command


def test_fit_passes_on_its_options(run):
    said = run(
        "fit cells.csv --time DAY --time-map day2=0 day4=1 day10=5 --features b --growth growth "
        "--metric euclidean --coupling independent --seed 3 -o table.mfm"
    )
    model = mfm.load("table.mfm")
    assert said.out == "" and "day10 = 5" in said.err
    assert (model.times.tolist(), model.data.features, model.seed) == ([0, 1, 5], ("b",), 3)
    assert (model.recipe.metric, model.recipe.coupling) == ("euclidean", "independent")
    np.testing.assert_allclose(model.growth, pd.read_csv("cells.csv").growth)


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ("x_1.npy x_3.npy", [1, 3]),
        ("x_1.npy x_3.npy --times 2d 8h", [8, 48]),
        ("cells.csv --time day --bins 0 5 10", [3, 10]),
        ("cells.csv --time day --bins 2", [2, 7]),
    ],
)
def test_ways_to_give_times(folder, options, times):
    for name in ("x_1.npy", "x_3.npy"):
        np.save(name, np.eye(3))
    args = cli._parser().parse_args(["fit", *options.split(), "-o", "unused.mfm"])
    assert _commands._read(args).times.tolist() == times


def test_predict(run, model):
    expected = np.concatenate([model.predict(3), model.predict(7)])
    printed = table(run("predict cells.mfm --at 3 day7"))
    assert printed.time.tolist() == [3] * 20 + [7] * 20
    np.testing.assert_allclose(printed[["PC1", "PC2", "PC3"]], expected)
    run("predict cells.mfm --at 3 day7 -o out.tsv.gz")
    pd.testing.assert_frame_equal(pd.read_csv("out.tsv.gz", sep="\t"), printed)
    run("predict cells.mfm --at 3 day7 -o out.h5ad")
    np.testing.assert_array_equal(mfm.read("out.h5ad", "time").x, expected)


def test_pull_back_a_group(run, model):
    line = f"predict cells.mfm --at 1 --extrapolate --from day10 --where kind={FORMULA}"
    printed = table(run(line))
    assert printed.cell.tolist() == [f"cell{i}" for i in range(40, 60, 2)]
    expected = model.push(model.data[10][::2], 10, 1, extrapolate=True)
    np.testing.assert_allclose(printed.iloc[:, 2:], expected, atol=1e-5)


def test_tables_are_the_library_s_with_labels_as_text(run, model):
    probabilities = mfm.fate_probabilities(model, "kind", end=4)
    printed = table(run("fates cells.mfm --groups kind --to day4"), index_col="cell")
    np.testing.assert_allclose(printed[f"'{FORMULA}"], probabilities[FORMULA])

    printed = table(run("transitions cells.mfm --groups kind --from 10 --to 4"), index_col=0)
    assert set(printed.index) == set(printed.columns) == {f"'{FORMULA}", "$glia$"}
    np.testing.assert_allclose(printed, mfm.transition_table(model, "kind", 10, 4))

    printed = table(run(f"genes cells.mfm --groups kind --to 4 --fate {FORMULA}"), index_col=0)
    pd.testing.assert_frame_equal(printed, mfm.fate_genes(model, probabilities[FORMULA]))

    printed = table(run("trends cells.mfm --genes gene5 --from 4 --at 2 7"), index_col="time")
    expected = mfm.gene_trends(model, "gene5", cells={"time": 4}, times=[2, 7])
    pd.testing.assert_frame_equal(printed, expected)


def test_evaluate_gives_a_verdict_and_keeps_records(run):
    said = run("evaluate cells.csv --time day --seeds 1 --records runs -o scores.csv -q")
    scores = pd.read_csv("scores.csv")
    assert said.err == "" and "cannot rank" in said.out and "Against OT-CFM" in said.out
    observed = mfm.read("cells.csv", "day")
    previous = scores.set_index("method").w1["previous snapshot"]
    assert previous == pytest.approx(mfm.wasserstein(observed[2], observed[4]))
    assert any(Path("runs").iterdir())


def test_export_adds_to_a_copy(run, model):
    before = Path("cells.h5ad").read_bytes()
    run("export cells.mfm --data cells.h5ad --groups kind -o results.h5ad")
    old, new = anndata.read_h5ad("cells.h5ad"), anndata.read_h5ad("results.h5ad")
    assert Path("cells.h5ad").read_bytes() == before
    pd.testing.assert_frame_equal(new.obs[old.obs.columns], old.obs)
    np.testing.assert_array_equal(new.X, old.X)
    np.testing.assert_allclose(new.obsm["mfm_fates"], mfm.fate_probabilities(model, "kind"))


@pytest.mark.parametrize(
    "line",
    [
        "plot snapshots cells.mfm --groups kind --basis PC3 growth",
        "plot streamlines cells.mfm --basis X_umap --data cells.h5ad",
        "plot trajectories cells.mfm --from 4",
        "plot predicted cells.mfm --at 4",
        "plot losses cells.mfm",
        "transitions cells.mfm --groups kind",
        "trends cells.mfm --genes gene0 gene1",
    ],
)
def test_pictures(run, tmp_path, line):
    run(f"{line} -o {tmp_path}/out.png")
    pixels = np.asarray(Image.open(tmp_path / "out.png").convert("L"))
    assert (pixels < 250).mean() > 0.01


def test_animation(run, monkeypatch):
    animation = mfm.plot.animation
    monkeypatch.setattr(mfm.plot, "animation", lambda *a, **k: animation(*a, **k, frames=3))
    run("plot animation cells.mfm -o cells.gif")
    assert Image.open("cells.gif").n_frames == 3


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        ("fit cells.csv --time day", 2, "--output"),
        ("fit cells.csv --time day --metric lnad -o m", 2, "land"),
        ("fit absent.csv --time day -o m", 1, "absent.csv is not found"),
        ("fit cells.csv --time stage -o m", 1, "day, kind"),
        ("fit cells.csv --time kind -o m", 1, "--time-map"),
        ("fit cells.csv --time day -o absent/m", 1, "folder"),
        ("fit cells.csv --time day -o ./cells.csv", 1, "never overwritten"),
        ("fit cells.csv --time day -o cells.h5ad", 1, "name for data"),
        ("evaluate cells.csv --time day -o cells.csv", 1, "never overwritten"),
        ("evaluate cells.csv --time day --seeds 0 -q", 1, "seeds"),
        ("predict cells.mfm --at 3 -o cells.mfm", 1, "never overwritten"),
        ("predict cells.mfm --at 3 -o cells.h5ad", 1, "never overwritten"),
        ("predict cells.csv --at 3", 1, "not an mfm model"),
        ("predict cells.mfm --at 99", 1, "--extrapolate"),
        ("predict cells.mfm --at soon", 1, "day2, day4, day10"),
        ("predict cells.mfm --at 3 --where kind=rod", 1, "$glia$"),
        ("genes cells.mfm --groups kind --fate rod", 1, "$glia$"),
        ("plot losses cells.mfm --at 3 -o a.png", 1, "--at does not apply"),
        ("plot snapshots cells.mfm --basis X_umap -o a.png", 1, "--data"),
        ("export cells.mfm --data cells.csv -o a.h5ad", 1, "cannot be read as .h5ad"),
        ("demo -o demo.txt", 1, ".png"),
        ("reproduce nothing", 1, "arch"),
        ("fetch nothing", 1, "schiebinger"),
    ],
)
def test_errors_take_one_line_and_touch_nothing(run, folder, line, status, cause):
    before = contents(folder)
    said = run(line, status)
    assert said.out == "" and said.err.count("\n") == 1
    assert said.err.startswith("mfm: error: ") and cause in said.err
    assert contents(folder) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_half_file(run, folder, monkeypatch, number):
    def interrupted(self, file, **options):
        file.write(b"time,PC")
        signal.raise_signal(number)

    Path("earlier.csv").write_text("earlier")
    before, handler = contents(folder), signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    said = run("predict cells.mfm --at 3 -o earlier.csv", 130)
    signal.signal(signal.SIGINT, handler)
    assert said.err == "mfm: interrupted\n" and contents(folder) == before


def test_a_closed_pipe_is_no_error_message(folder):
    reader, writer = os.pipe()
    os.close(reader)
    code = "import sys; from mfm.cli import main; sys.exit(main())"
    line = [sys.executable, "-c", code, "predict", "cells.mfm", "--at", "3"]
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize(
    ("line", "target", "expected"),
    [
        ("demo -o a.png -q", "mfm.experiments.demo.demo", ("a.png", {"progress": False})),
        ("fetch eb", "mfm.datasets.fetch", ("eb", {"progress": True})),
        (
            "reproduce arch --seeds 2 --jobs 3 --records r",
            "mfm.experiments.reproduce.reproduce",
            ("arch", {"seeds": 2, "methods": None, "n_jobs": 3, "records": "r", "progress": True}),
        ),
        (
            "reproduce eb --methods OT-MFM --jobs 1 -q",
            "mfm.experiments.reproduce.reproduce",
            (
                "eb",
                {
                    "seeds": None,
                    "methods": ["OT-MFM"],
                    "n_jobs": 1,
                    "records": "runs/eb",
                    "progress": False,
                },
            ),
        ),
    ],
)
def test_thin_skins(run, monkeypatch, line, target, expected):
    calls = []
    monkeypatch.setattr(target, lambda name, **options: calls.append((name, options)) or [])
    run(line)
    assert calls == [expected]


def test_reading_flags_reach_the_reader(folder, tmp_path):
    def read(line):
        return _commands._read(cli._parser().parse_args(shlex.split(f"fit {line} -o m -q")))

    cells = anndata.read_h5ad("cells.h5ad")
    cells.layers["umi"] = np.random.default_rng(0).poisson(3, cells.shape)
    cells.write_zarr(store := tmp_path / "cells.zarr")
    expected = mfm.read(cells, layer="umi", normalize=True).x
    assert np.array_equal(read(f"{store} --layer umi --normalize").x, expected)
    assert read(f"{store} --bins day2 day5 day10").times.tolist() == [3, 10]
    cells.to_df().join(cells.obs.day).T.to_excel(book := tmp_path / "cells.xlsx", sheet_name="A")
    data = read(f"{book} --sheet A --transpose --cofactor 5")
    np.testing.assert_allclose(data.x, np.arcsinh(cells.X / 5))


def test_redirected_output_is_utf8_without_control_characters(folder, tmp_path, monkeypatch):
    names = {"a": "CD8α\x1b[2J", "b": "TCRγδ"}
    pd.read_csv("cells.csv").rename(columns=names).to_csv(path := tmp_path / "a.csv", index=False)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert cli.main(["fit", str(path), "-o", str(tmp_path / "m")]) == 0
    assert cli.main(["predict", str(tmp_path / "m"), "--at", "day4"]) == 0
    said, written = (stream.buffer.getvalue().decode() for stream in (sys.stderr, sys.stdout))
    assert "CD8α\\x1b[2J" in said and "\x1b[2J" not in said and "TCRγδ" in written
