"""Image translation from folders to files: the command, resuming, autoencoders and saved files."""

import json
import os
import shutil
import signal
import struct
import subprocess
import sys
import threading
import warnings
import zlib
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

os.environ["HF_HUB_OFFLINE"] = "1"

import numpy as np
import pandas as pd
import pytest
import torch
from huggingface_hub import constants
from PIL import Image
from safetensors.torch import load_file, save_file
from sklearn.datasets import load_digits, load_sample_images

from mfm.cli import main
from mfm.flow.checkpoints import Checkpoint
from mfm.images import Autoencoder, Translator, load, read_images, score_images, train_autoencoder
from mfm.images.autoencoders import cached_latents
from mfm.images.scores import _fid
from mfm.method.training import Schedule, train

# The small autoencoder among the fixtures is barely trained.
pytestmark = pytest.mark.filterwarnings("ignore:The autoencoder's error", "ignore:No kernel_dist")

FIXTURES = Path(__file__).parent / "fixtures" / "images_v1"
TINY = (
    "--recipe digits --set pairs=64 phi.channels=[8] phi.head_channels=8 field.channels=[8] "
    "field.head_channels=8 field.dropout=0.2 geodesic.steps=4 geodesic.check_every=2 "
    "geodesic.batch_size=32 matching.steps=6 matching.check_every=2 matching.batch_size=8"
)
TRAIN = f"translate train zeros ones --autoencoder vae -q {TINY}"


def digits(label, count=20):
    data = load_digits()
    return (data.images[data.target == label][:count] * 255 / 16).round().astype(np.uint8)


def mfm(line):
    return main(line.split())


def same_weights(a, b):
    a, b = load_file(a), load_file(b)
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two folders of digits in mixed formats and sizes, an autoencoder and a model."""
    folder = tmp_path_factory.mktemp("images")
    for label, name in enumerate(["zeros", "ones"]):
        (folder / name).mkdir()
        for k, pixels in enumerate(digits(label)):
            image = Image.fromarray(pixels).resize((8 + k, 8 + k)).convert(["L", "RGB"][k % 2])
            image.save(folder / name / f"{k:02}.{'png' if k % 3 else 'jpg'}")
    shutil.copytree(FIXTURES / "vae", folder / "vae")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert mfm(f"{TRAIN} -o model.mfm") == 0
    return folder


@pytest.fixture
def here(trained, tmp_path, monkeypatch):
    shutil.copytree(trained, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path


def test_the_parser_imports_nothing_heavy():
    code = "import sys, mfm.cli._translate; print({'torch', 'diffusers', 'PIL'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_apply_writes_what_python_returns(here):
    assert mfm("translate apply model.mfm zeros -o out") == 0
    assert sorted(os.listdir("out")) == [f"{k:02}.png" for k in range(20)]
    model = load("model.mfm", progress=False)
    assert np.array_equal(read_images("out", 8, channels=1), model.translate("zeros"))

    assert mfm("translate apply model.mfm zeros/01.png -o out --frames 3 --overwrite") == 0
    path = model.trajectory("zeros/01.png", [0, 0.5, 1])
    assert np.array_equal(Image.open("out/01.png"), np.hstack(path[:, 0, ..., 0]))


def test_colour_from_a_new_autoencoder_to_scores(here, capsys):
    assert mfm("translate autoencoder zeros ones -o own --size 8 --steps 2") == 0
    assert mfm(f"{TRAIN} --autoencoder own --metric euclidean -o own.mfm") == 0
    assert set(load("own.mfm").history.stage) == {"flow"}
    assert mfm("translate apply own.mfm zeros/00.jpg -o out") == 0
    assert Image.open("out/00.png").mode == "RGB"
    assert mfm("translate score own.mfm zeros ones") == 0
    out, err = capsys.readouterr()
    names = [line.split(",")[0] for line in out.splitlines()]
    assert names == ["score", "latent_frechet", "latent_similarity"]
    assert "reconstructed targets" in err and "cannot show that a translation worked" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{TRAIN} -o ones/01.png", "never overwritten"),
        (f"{TRAIN} -o vae/config.json", "never overwritten"),
        (f"{TRAIN} -o new.mfm --checkpoint ones/01.png", "not an mfm checkpoint"),
        (f"{TRAIN} -o new.mfm --checkpoint new.mfm", "a file each"),
        (f"{TRAIN} -o model.mfm --seed 1", "seed was 0 and is now 1"),
        (f"{TRAIN} kappa=2 -o model.mfm", "kappa was 0.5 and is now 2"),
        (f"{TRAIN} matching.epochs=2 -o new.mfm", "Unknown option of matching"),
        (f"{TRAIN} size=9 -o new.mfm", "multiple of 2"),
        (f"{TRAIN} -o new.mfm --recipe huge", "small, digits, afhq"),
        (f"{TRAIN} -o new.mfm --autoencoder absent", "no autoencoder at absent"),
        ("translate train . ones --autoencoder vae -o new.mfm", "no JPEG or PNG files"),
        ("translate apply model.mfm zeros -o zeros --overwrite", "never overwritten"),
        ("translate apply model.mfm zeros -o ones", "--overwrite"),
        ("translate apply model.mfm zeros ones -o out", "separately"),
        ("translate apply model.mfm vae/config.json -o out", "Cannot read vae/config.json"),
        ("translate apply model.mfm.checkpoint zeros -o out", "not an mfm translator"),
        ("translate autoencoder zeros -o ones", "not an empty folder"),
        ("translate autoencoder zeros -o own --size 9", "multiple of 2"),
        ("translate score model.mfm zeros/01.png ones", "at least 2 sources"),
        ("translate score model.mfm zeros ones -o model.mfm", "never overwritten"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(here, capsys, line, message):
    def contents():
        return {path: path.read_bytes() for path in here.rglob("*") if path.is_file()}

    before = contents()
    assert mfm(f"{line} -q") == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert contents() == before


def test_files_that_are_passed_over_are_reported(here):
    Image.new("RGB", (8, 8)).save("zeros/scan.tiff")
    Path("zeros/._00.jpg").write_bytes(b"left by macOS")
    with pytest.warns(UserWarning, match=r"Passing over 1 .*scan\.tiff"):
        assert len(read_images("zeros", 8)) == 20


def test_a_checkpoint_of_other_images_is_refused(here, capsys):
    shutil.copy("ones/01.png", "ones/02.png")
    assert mfm(f"{TRAIN} -o model.mfm") == 1
    assert "the images' fingerprint was" in capsys.readouterr().err


KILLED = """
import os, signal, sys
from mfm import cli
from mfm.method import training

descend = training._descend
def dying(run, loss, step, parallel):
    if (run.name, step) == ("flow", 4):
        os.kill(os.getpid(), signal.SIGKILL)
    return descend(run, loss, step, parallel)
training._descend = dying
cli.main(sys.argv[1:])
"""


def test_a_killed_run_resumes_to_the_same_bits(here, monkeypatch):
    """The run is stopped within the first stage, and then killed within the second."""
    from mfm.method import training

    line, descend, steps = f"{TRAIN} -o resumed.mfm", training._descend, []

    def watched(run, loss, step, parallel):
        steps.append((run.name, step))
        if steps == [("paths", k) for k in (1, 2, 3, 4)]:
            raise KeyboardInterrupt
        return descend(run, loss, step, parallel)

    monkeypatch.setattr(training, "_descend", watched)
    assert mfm(line) == 130
    env = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    killed = subprocess.run([sys.executable, "-c", KILLED, *line.split()], env=env)
    assert killed.returncode == -signal.SIGKILL and not Path("resumed.mfm").exists()
    assert mfm(line) == 0
    assert steps[4:] == [("flow", k) for k in (3, 4, 5, 6)]
    assert same_weights("resumed.mfm", "model.mfm")
    assert load("resumed.mfm").history.equals(load("model.mfm").history)


def test_latents_come_from_the_cache_and_a_damaged_one_is_remade(here, monkeypatch):
    encode, calls = Autoencoder.encode, []
    monkeypatch.setattr(Autoencoder, "encode", lambda *a, **k: calls.append(1) or encode(*a, **k))
    first, _ = Path("mfm-latents").iterdir()
    first.write_bytes(first.read_bytes()[:-9])
    assert mfm(f"{TRAIN} -o again.mfm") == 0
    assert len(calls) == 1 and same_weights("again.mfm", "model.mfm")


def test_a_hub_name_is_read_from_the_cache_unless_a_download_is_asked_for(here, monkeypatch):
    import diffusers

    repository, commit = here / "hub" / "models--owner--pipeline", "0" * 40
    shutil.copytree("vae", repository / "snapshots" / commit / "vae")
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    asked = []
    for name in ("load_config", "from_pretrained"):
        real = getattr(diffusers.AutoencoderKL, name)

        def offline(*args, real=real, **options):
            asked.append(options["local_files_only"])
            return real(*args, **options | {"local_files_only": True})

        monkeypatch.setattr(diffusers.AutoencoderKL, name, offline)

    assert Autoencoder("owner/pipeline/vae").fingerprint == Autoencoder("vae").fingerprint
    with pytest.raises(ValueError, match="download=True"):
        Autoencoder("owner/other")
    assert set(asked) == {True}
    asked.clear()
    assert Autoencoder("owner/pipeline/vae", download=True).name == "owner/pipeline/vae"
    assert asked[:2] == [False, False]


def test_an_autoencoder_that_would_be_misread_is_refused(here):
    file = here / "vae" / "diffusion_pytorch_model.safetensors"
    weights = {key: value.clone() for key, value in load_file(file).items()}
    save_file(weights | {"quant_conv.bias": weights["quant_conv.bias"] + 1}, file)
    with pytest.raises(ValueError, match="another autoencoder"):
        load("model.mfm")

    save_file({key: value for key, value in weights.items() if key != "quant_conv.bias"}, file)
    with pytest.raises(ValueError, match="do not match"):
        Autoencoder("vae")

    file.unlink()
    torch.save(weights, file.with_suffix(".bin"))
    with pytest.raises(ValueError, match="safetensors"):
        Autoencoder("vae")

    Path("vae/config.json").write_text(json.dumps({"_class_name": "UNet2DModel"}))
    with pytest.raises(ValueError, match="of the kind UNet2DModel"):
        Autoencoder("vae")


@pytest.fixture
def torchmetrics(monkeypatch):
    """Stand-ins for its two metrics, which keep the batches that they are given."""
    seen = {}

    def metric(name, value):
        def make(**options):
            seen[name] = batches = []
            seen.update(options)
            made = SimpleNamespace(compute=lambda: torch.tensor(value))
            made.to = lambda device: seen.update(device=device) or made
            made.update = lambda *images, **flags: batches.append((*images, *flags.values()))
            return made

        return SimpleNamespace(**{name: make})

    modules = {
        "torchmetrics.image.fid": metric("FrechetInceptionDistance", 40.0),
        "torchmetrics.image.lpip": metric("LearnedPerceptualImagePatchSimilarity", 0.5),
        "torch_fidelity": SimpleNamespace(),
        "torchvision": SimpleNamespace(),
        "transformers": None,  # so the kernel distance is left out
    }
    vae = Autoencoder(FIXTURES / "vae")  # diffusers is imported before the stand-ins are in place
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    sets = [np.full((3, 32, 32, 1), grey, np.uint8) for grey in (0, 255, 51)]
    return seen, lambda **options: score_images(vae, *sets, **options)


def test_fid_and_lpips_get_the_right_images_in_the_right_range(here, torchmetrics):
    seen, score = torchmetrics
    scores = score(download=True)
    assert (scores["FID"], scores["LPIPS"]) == (40, 0.5)
    fid = {real: batch for batch, real in seen["FrechetInceptionDistance"]}
    assert fid[True].dtype == torch.uint8 and fid[True].shape == (3, 3, 32, 32)
    assert (fid[True] == 51).all() and (fid[False] == 255).all()
    [(source, result)] = seen["LearnedPerceptualImagePatchSimilarity"]
    assert source.shape == (3, 3, 32, 32) and (source == -1).all() and (result == 1).all()
    assert seen["net_type"] == "vgg"


def test_the_command_selects_the_network_of_lpips(here, torchmetrics):
    assert mfm(f"{TRAIN} size=32 --metric euclidean -o large.mfm") == 0
    assert mfm("translate score large.mfm zeros ones --download --lpips alex -q") == 0
    assert torchmetrics[0]["net_type"] == "alex"


def test_fid_leaves_a_device_without_double_precision(torchmetrics):
    images = np.zeros((2, 8, 8, 3), np.uint8)
    assert _fid(images, images, torch.device("mps")) == 40
    assert torchmetrics[0]["device"].type == "cpu"


def test_fid_and_lpips_wait_for_their_weights(here, torchmetrics, monkeypatch):
    seen, score = torchmetrics
    assert set(score()) == {"latent_frechet", "latent_similarity"} and not seen

    (cache := here / "torch" / "hub" / "checkpoints").mkdir(parents=True)
    (cache / "alexnet-owt-7be5be79.pth").touch()
    with pytest.warns(UserWarning, match="lpips='alex'"):
        assert "LPIPS" not in score()
    assert "LPIPS" in score(lpips="alex") and seen["net_type"] == "alex"
    with pytest.raises(ValueError, match="vgg, alex"):
        score(lpips="squeeze")

    (cache / "vgg16-397923af.pth").touch()
    assert set(score()) == {"latent_frechet", "latent_similarity", "LPIPS"}

    monkeypatch.setitem(sys.modules, "torchvision", None)
    with pytest.warns(UserWarning, match="No LPIPS"):
        assert "LPIPS" not in score()
    with pytest.raises(ImportError, match="fid extra"):
        score(download=True)


def test_an_empty_folder_is_filled_where_it_cannot_be_replaced(here, monkeypatch):
    def as_on_windows(source, target, replace=os.replace):
        if os.path.isdir(target):
            raise PermissionError(target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    Path("own").mkdir()
    assert mfm("translate autoencoder zeros -o own --size 8 --steps 1 -q") == 0
    assert Autoencoder("own").channels == 3


CAPPED = """
import resource, numpy as np, pytest
from mfm.cli import main
from mfm.images import load, read_images

model = load("model.mfm", progress=False)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
many = np.broadcast_to(np.uint8(0), (10**8, 8, 8, 1))
for call in (
    lambda: read_images("13000.png", 8),
    lambda: read_images("100000.png", 8),
    lambda: read_images("zeros", 10**5),
    lambda: read_images(many, 1),
    lambda: read_images(many[:90_000], 256),
    lambda: model.trajectory(many[:2000], np.linspace(0, 1, 10_000)),
):
    with pytest.raises(ValueError, match="above the limit"):
        call()
assert main("translate apply model.mfm zeros -o out --frames 1000000000".split()) == 1
assert read_images("zeros", 256).shape == (20, 256, 256, 3)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_too_much_is_refused_before_memory_is_taken(here):
    for side in (13_000, 100_000):  # a small PNG whose header declares a large one
        data = bytearray(Path("zeros/01.png").read_bytes())
        data[16:24] = struct.pack(">II", side, side)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
        Path(f"{side}.png").write_bytes(data)
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert run.returncode == 0 and "above the limit" in run.stderr, run.stderr
    assert not Path("out").exists()


def test_the_default_autoencoder_keeps_a_photograph_that_it_has_not_seen(tmp_path):
    temple, flower = (
        photograph[:416].reshape(13, 32, 20, 32, 3).swapaxes(1, 2).reshape(-1, 32, 32, 3)
        for photograph in load_sample_images().images
    )
    autoencoder = train_autoencoder(temple, tmp_path / "own")
    drawn = autoencoder.decode(autoencoder.encode(flower))
    assert np.sqrt(np.mean((drawn / 255 - flower / 255) ** 2)) < 0.03
    assert np.prod(autoencoder.latent_shape(32)) < flower[0].size


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 2, 2, 1), (3, 32, 32, 3)])
def test_blank_pictures_make_a_working_autoencoder(tmp_path, shape):
    blank = np.full(shape, 200, np.uint8)
    assert train_autoencoder(blank, tmp_path / "own").check(blank) == 0


def test_the_autoencoders_error_and_sheet_come_before_any_training(here, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("mfm.images.translator.cached_latents", interrupt)
    for name in ("zeros", "ones"):
        for file in sorted(Path(name).iterdir())[2:]:
            file.unlink()
    with warnings.catch_warnings(action="always"):
        assert mfm(f"{TRAIN.replace(' -q', '')} -o new.mfm") == 130

    vae = Autoencoder("vae")
    originals = read_images(["zeros", "ones"], 8, channels=1)
    drawn = vae.decode(vae.encode(originals))
    error = np.sqrt(np.mean((drawn / 255 - originals / 255) ** 2))
    said = capsys.readouterr().err
    assert f"error is {error:.3f}" in said and "mfm: warning: The autoencoder's error" in said
    first_pair = np.asarray(Image.open("new.mfm.reconstructions.png"))[6:102:12, 6:198:12]
    assert np.array_equal(first_pair, np.hstack([originals[0], drawn[0]])[..., 0])


def test_a_sheet_among_the_images_is_not_trained_on(here):
    assert mfm(f"{TRAIN} --metric euclidean -o zeros/new.mfm") == 0
    assert mfm(f"{TRAIN} --metric euclidean -o zeros/new.mfm") == 0  # from the same checkpoint
    assert Path("zeros/new.mfm.reconstructions.png").exists()


def test_an_interrupted_encoding_goes_on_from_its_last_batch(tmp_path, monkeypatch):
    images = np.random.default_rng(0).integers(256, size=(18, 256, 256, 1), dtype=np.uint8)
    autoencoder = Autoencoder(FIXTURES / "patches")
    expected = autoencoder.encode(images)
    encode = autoencoder.encode
    sizes = []

    def interrupted_once(batch):
        sizes.append(len(batch))
        if len(sizes) == 4:
            raise KeyboardInterrupt
        return encode(batch)

    monkeypatch.setattr(autoencoder, "encode", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        cached_latents(autoencoder, images, tmp_path)
    assert torch.equal(cached_latents(autoencoder, images, tmp_path), expected)
    assert sizes == [4, 4, 4, 4, 4, 2]
    assert [file.suffix for file in tmp_path.iterdir()] == [".latents"]


@pytest.mark.parametrize(
    ("line", "absent", "extra"),
    [
        ("translate autoencoder zeros -o own", ["diffusers"], "images"),
        (f"{TRAIN} -o new.mfm", ["PIL.Image"], "images"),
        (
            "translate score model.mfm zeros ones --download",
            ["transformers", "torch_fidelity"],
            "dino",
        ),
    ],
)
def test_a_missing_extra_is_named_before_an_image_is_read(
    here, capsys, monkeypatch, line, absent, extra
):
    monkeypatch.setattr("mfm.images.folders._opened", None)
    for package in absent:
        monkeypatch.setitem(sys.modules, package, None)
    assert mfm(line) == 1
    assert f".[{extra}]" in capsys.readouterr().err


class RefusingHub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        model = self.path.split("/")[2]
        self.send_response(int(model) if model.isdigit() else 403)
        self.send_header("X-Error-Message", "Not for you today")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_HEAD

    def log_message(self, *_):
        pass


DOWNLOADS = """
from mfm.cli import main

for status in (401, 403, 404):
    main(f"translate train zeros ones -o new.mfm --download --autoencoder owner/{status}".split())
main("translate score model.mfm zeros ones --download".split())
"""


def test_a_failed_download_says_what_the_hub_answered(here):
    with HTTPServer(("127.0.0.1", 0), RefusingHub) as server:
        threading.Thread(target=server.serve_forever).start()
        env = os.environ | {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(here / "home"),
            "HF_HUB_OFFLINE": "0",
            "no_proxy": "127.0.0.1",
        }
        try:
            run = subprocess.run([sys.executable, "-c", DOWNLOADS], env=env, capture_output=True)
        finally:
            server.shutdown()
    for status in (401, 403, 404):
        assert f"the hub answered {status}: Not for you today" in run.stderr.decode()
    assert "kernel distance (the hub answered 403: Not for you today)" in run.stderr.decode()


def test_scores_stand_beside_references_of_the_same_size(here, monkeypatch):
    """A perfect translation scores as real targets do, though the sample is small."""
    vae = train_autoencoder(np.concatenate([digits(0, 90), digits(1, 90)]), "own")
    ones = np.random.default_rng(0).permutation(digits(1, 180))
    model = Translator(vae, recipe="digits", metric="euclidean", progress=False)
    monkeypatch.setattr(model, "_fitted", lambda: None)
    monkeypatch.setattr(model, "_follow", lambda *_: ones[None, 40:, ..., None])
    table = model.evaluate(digits(0, 140), ones[:40])

    distance = table.latent_frechet
    assert distance["translated"] == pytest.approx(distance["real targets"], rel=0.3)
    assert distance["reconstructed targets"] == distance["real targets"] > 1
    assert distance["untranslated"] > 3 * distance["translated"]
    assert table.latent_similarity["untranslated"] == pytest.approx(1)
    with pytest.raises(ValueError, match="4 targets"):
        model.evaluate(digits(0), ones[:3])


def test_the_command_gives_the_scores_and_the_table_of_python(here, capsys):
    assert mfm("translate score model.mfm zeros ones -o table.csv") == 0
    printed = dict(line.split(",") for line in capsys.readouterr().out.splitlines()[1:])
    model = load("model.mfm", progress=False)
    assert printed == {name: f"{value:.4f}" for name, value in model.score("zeros", "ones").items()}
    table = model.evaluate("zeros", "ones")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv", index_col=0), table, rtol=1e-4)
    assert table.latent_frechet["reconstructed targets"] != table.latent_frechet["real targets"]


def test_patches_of_format_1_still_encode_and_decode():
    autoencoder = Autoencoder(FIXTURES / "patches")
    latents = autoencoder.encode(digits(0, 2))
    np.testing.assert_allclose(
        latents[0, :, 1, 1], [-0.78828, 2.06928, 0.26658, -0.01966], atol=1e-4
    )
    assert np.array_equal(autoencoder.decode(latents)[..., 0], digits(0, 2))


def test_a_single_image_a_class_is_enough_to_run(trained):
    recipe = load(trained / "model.mfm").recipe
    model = Translator(trained / "vae", recipe=recipe, progress=False)
    model.fit(digits(0, 1), digits(1, 1))
    assert np.isfinite(model.history.train).all()
    assert model.translate(digits(0, 1)).shape == (1, 8, 8, 1)


def test_a_translator_of_format_1_still_translates():
    result = load(FIXTURES / "translator.mfm", progress=False).translate(digits(0, 4))
    expected = np.asarray(Image.open(FIXTURES / "translated.png"), dtype=int)
    assert np.abs(np.hstack(result[..., 0]) - expected).max() <= 1


def fit_a_line(checkpoint=None, lasting=20):
    line, steps = torch.nn.Linear(2, 1, bias=False), []
    torch.nn.init.zeros_(line.weight)

    def loss(generator):
        if len(steps) == lasting:
            raise KeyboardInterrupt
        steps.append(x := torch.rand(8, 2, generator=generator))
        return (line(x) - x[:, :1]).square().mean()

    schedule = Schedule(steps=20, lr=0.1, check_every=10, ema=0.9)
    train(line, loss, schedule, torch.Generator().manual_seed(0), checkpoint=checkpoint)
    return line.weight.detach()


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    halfway = shutil.copy(FIXTURES / "line.checkpoint", tmp_path)
    torch.testing.assert_close(fit_a_line(Checkpoint(halfway), lasting=10), fit_a_line())


def test_version_1_latents_are_found_in_their_cache(tmp_path, monkeypatch):
    autoencoder, images = Autoencoder(FIXTURES / "vae"), np.arange(128, dtype=np.uint8)
    expected = autoencoder.encode(images := images.reshape(2, 8, 8, 1))
    monkeypatch.setattr(autoencoder, "encode", None)
    cache = shutil.copytree(FIXTURES / "latents", tmp_path / "latents")
    np.testing.assert_allclose(cached_latents(autoencoder, images, cache), expected, atol=1e-5)
