"""U-Net training under torchrun, with two gloo processes on loopback.

Run as a script, this file is the launcher, and then each of the two workers.
"""

import json
import os
import socket
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

os.environ["HF_HUB_OFFLINE"] = "1"

import numpy as np
import torch

VAE = Path(__file__).parent / "fixtures" / "images_v1" / "vae"
OPTIONS = (
    "--recipe digits --device cpu --set pairs=64 phi.channels=[8] phi.head_channels=8 "
    "field.channels=[8] field.head_channels=8 geodesic.steps=3 geodesic.batch_size=64 "
    "matching.steps=6 matching.check_every=2 matching.batch_size=8"
)
TRAIN = ["translate", "train", "zeros", "ones", "--autoencoder", str(VAE), *OPTIONS.split()]


def launch():
    """torchrun, given a socket on loopback: its store would otherwise listen on every interface."""
    from torch.distributed import TCPStore, run
    from torch.distributed.elastic.rendezvous import static_tcp_rendezvous

    socket.getfqdn = lambda name="": "localhost"  # for its logs; no name server is asked
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    static_tcp_rendezvous.TCPStore = partial(TCPStore, master_listen_fd=listener.detach())
    where = f"--master-addr 127.0.0.1 --master-port {port} --local-addr 127.0.0.1"
    run.main([*where.split(), "--nproc-per-node", "2", __file__, *TRAIN, "-o", "two/model.mfm"])


def weights(model):
    return torch.nn.utils.parameters_to_vector(model._field.parameters()).tolist()


def resumed_and_whole(model):
    """The weights, with dropout, of a run that was interrupted and of one that was not."""
    from mfm.images import Translator
    from mfm.method import training

    changes = {"metric": "euclidean", "field": {"dropout": 0.2}, "progress": False}
    fit = partial(Translator(VAE, recipe=model.recipe, **changes).fit, "zeros", "ones")
    descend = training._descend

    def stopping(run, loss, step, parallel):
        if step == 4:
            raise KeyboardInterrupt
        return descend(run, loss, step, parallel)

    training._descend = stopping
    with suppress(KeyboardInterrupt):
        fit(checkpoint="dropout.checkpoint")
    training._descend = descend
    return weights(fit(checkpoint="dropout.checkpoint")), weights(fit())


def work():
    """The mfm command, with a report on what this rank did."""
    from mfm import cli
    from mfm.flow import _storage
    from mfm.images import Translator, _stages

    write, save, loss = _storage.write, Translator.save, _stages.matching_loss
    written, sizes = set(), set()

    def report(model, path):
        save(model, path)
        seen = {"written": sorted(written), "sizes": sorted(sizes), "weights": weights(model)}
        seen["resumed"], seen["whole"] = resumed_and_whole(model)
        try:
            Translator(VAE, recipe=model.recipe, matching={"batch_size": 7}).fit("zeros", "ones")
        except ValueError as error:
            seen["odd batch"] = str(error)
        Path(f"rank{os.environ['RANK']}.json").write_text(json.dumps(seen))

    _storage.write = lambda path, *rest: written.add(Path(path).suffix) or write(path, *rest)
    _stages.matching_loss = lambda field, t, *rest: sizes.add(len(t)) or loss(field, t, *rest)
    Translator.save = report
    sys.exit(cli.main())


def test_two_ranks_train_one_model(tmp_path, monkeypatch):
    from PIL import Image
    from sklearn.datasets import load_digits

    from mfm.cli import main
    from mfm.images import load

    monkeypatch.chdir(tmp_path)
    digits = load_digits()
    for name in ("zeros", "ones", "two"):
        Path(name).mkdir()
    for k in np.flatnonzero(digits.target < 2)[:40]:
        image = Image.fromarray((digits.images[k] * 15).astype(np.uint8))
        image.save(f"{['zeros', 'ones'][digits.target[k]]}/{k}.png")

    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    with subprocess.Popen([sys.executable, __file__], env=env | {"OMP_NUM_THREADS": "1"}) as run:
        try:
            assert run.wait(timeout=600) == 0
        finally:
            run.terminate()  # torchrun then ends its workers

    first, second = (json.loads(Path(f"rank{k}.json").read_text()) for k in (0, 1))
    assert first["weights"] == second["weights"]
    assert first["sizes"] == second["sizes"] == [4]
    assert (first["written"], second["written"]) == ([".checkpoint", ".latents", ".mfm"], [])
    beside = ["mfm-latents", "model.mfm", "model.mfm.checkpoint", "model.mfm.reconstructions.png"]
    assert sorted(os.listdir("two")) == beside
    assert first["resumed"] == first["whole"] == second["resumed"]
    assert "multiple of 2" in second["odd batch"]

    assert main([*TRAIN, "-o", "one.mfm"]) == 0
    one, two = load("one.mfm"), load("two/model.mfm")
    assert weights(two) == first["weights"]
    losses = ["train", "validation"]
    np.testing.assert_allclose(two.history[losses], one.history[losses], rtol=1e-3)
    # Adam magnifies the rounding of gradients that are zero in theory, so compare the fields.
    x = one.autoencoder.encode(one.read("zeros"))
    t = torch.linspace(0, 1, len(x))
    assert (two._field(t, x) - one._field(t, x)).norm() < 1e-2 * one._field(t, x).norm()


if __name__ == "__main__":
    work() if "RANK" in os.environ else launch()
