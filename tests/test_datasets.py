"""Downloads against a server on loopback, and the loaders on small files of the paper's layout."""

import hashlib
import os
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pooch  # noqa: F401  # its logger must bind stderr before a test captures that
import pytest

from mfm import datasets
from mfm.data import _downloads

CONTENT = np.random.default_rng(0).bytes(50_000)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        fault, body = self.server.fault, self.server.files[self.path]
        self.server.agent = self.headers["User-Agent"]
        if fault == "silent":
            return time.sleep(0.1)
        fault = "cut" if fault == "once" and self.server.requests == 1 else fault
        self.send_response(404 if fault == "gone" else 200)
        if fault != "cut, length unknown":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if fault.startswith("cut"):
            body = body[: len(body) // 2]
        elif fault == "corrupted":
            body = body[:-1] + bytes([body[-1] ^ 1])
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MFM_DATA", str(tmp_path / "data"))
    monkeypatch.delenv("MFM_REQUIRE_DATA", raising=False)
    return tmp_path / "data"


@pytest.fixture
def server(monkeypatch):
    """Serves the set "eb" from loopback. No other address is left in the registry."""
    httpd = HTTPServer(("127.0.0.1", 0), Handler)
    httpd.fault, httpd.requests = "", 0

    def offer(files):
        httpd.files = {f"/{name}": body for name, body in files.items()}
        url = f"http://127.0.0.1:{httpd.server_port}"
        entries = [
            _downloads._File(f"eb/{name}", f"{url}/{name}", hashlib.sha256(body).hexdigest())
            for name, body in files.items()
        ]
        monkeypatch.setattr(_downloads, "_SETS", {"eb": entries})

    httpd.offer = offer
    offer({"data.npy": CONTENT})
    monkeypatch.setattr(_downloads, "_PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    thread = threading.Thread(target=httpd.serve_forever, args=(0.01,))
    thread.start()
    yield httpd
    httpd.shutdown()
    thread.join()
    httpd.server_close()


def test_fetch_downloads_once_with_progress_on_stderr(server, capsys):
    (path,) = datasets.fetch("eb")
    assert path.read_bytes() == CONTENT
    out, err = capsys.readouterr()
    assert out == "" and "100%" in err
    assert datasets.fetch("eb") == [path]
    assert server.requests == 1


def test_fetched_files_have_ordinary_permissions(server, tmp_path):
    (path,) = datasets.fetch("eb", progress=False)
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    "fault, error, message",
    [
        ("cut", (OSError, ValueError), "again"),
        ("cut, length unknown", ValueError, "checksum"),
        ("corrupted", ValueError, "checksum"),
        ("gone", OSError, "404"),
    ],
)
def test_a_bad_download_leaves_nothing_and_can_be_repeated(server, folder, fault, error, message):
    server.fault = fault
    with pytest.raises(error, match=message):
        datasets.fetch("eb", progress=False)
    assert [path for path in folder.rglob("*") if path.is_file()] == []
    server.fault = ""
    assert datasets.fetch("eb", progress=False)[0].read_bytes() == CONTENT


def test_a_passing_fault_is_tried_again_and_we_say_who_asks(server):
    server.fault = "once"
    assert datasets.fetch("eb", progress=False)[0].read_bytes() == CONTENT
    assert server.requests == 2 and server.agent.startswith("metric-flow-matching/")


def test_a_silent_server_times_out(server, monkeypatch):
    server.fault = "silent"
    monkeypatch.setattr(_downloads, "_TIMEOUT", 0.02)
    with pytest.raises(OSError, match="timed out"):
        datasets.fetch("eb", progress=False)


def test_a_bad_address_is_not_blamed_on_the_checksum(server):
    _downloads._SETS["eb"][0] = _downloads._SETS["eb"][0]._replace(url="http://")
    with pytest.raises(OSError, match="Invalid URL"):
        datasets.fetch("eb", progress=False)


def test_a_damaged_file_is_replaced_only_by_a_good_one(server):
    (path,) = datasets.fetch("eb", progress=False)
    path.write_bytes(b"damaged")
    server.fault = "corrupted"
    with pytest.raises(ValueError, match="checksum"):
        datasets.fetch("eb", progress=False)
    assert path.read_bytes() == b"damaged"
    server.fault = ""
    datasets.fetch("eb", progress=False)
    assert path.read_bytes() == CONTENT


def test_a_loader_downloads_only_on_request(server, tmp_path):
    np.save(tmp_path / "data.npy", np.random.default_rng(0).normal(size=(6, 5)))
    np.save(tmp_path / "sample_labels.npy", [0, 0, 1, 1, 2, 2])
    server.offer({n: (tmp_path / n).read_bytes() for n in ("data.npy", "sample_labels.npy")})
    with pytest.raises(ValueError, match="mfm fetch eb"):
        datasets.eb()
    assert server.requests == 0
    assert datasets.eb(download=True).times.tolist() == [0, 1, 2]
    assert datasets.available("eb")


def test_the_folder_defaults_to_a_cache(monkeypatch):
    monkeypatch.setenv("MFM_DATA", "")
    assert datasets.folder().is_absolute() and "mfm" in datasets.folder().parts


@pytest.mark.parametrize(
    "name", [n for n in datasets.NAMES if not n.startswith(("paper", "rainier"))]
)
def test_the_checksums_are_those_of_the_real_files(name, monkeypatch):
    monkeypatch.undo()
    if not datasets.available(name):
        pytest.skip(f"run `mfm fetch {name}`")
    for file, path in zip(_downloads._SETS[name], datasets.files(name), strict=True):
        assert hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256


class Trap:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


PCS = np.random.default_rng(0).normal(2, 9, size=(8, 100))
DAYS, RANKS = [7, 2, 3, 4, 2, 7, 4, 3], [3, 0, 1, 2, 0, 3, 2, 1]


def test_the_papers_eb_layout_is_read_without_its_pickles(folder, tmp_path):
    (folder / "paper").mkdir(parents=True)
    trap = np.array([Trap(tmp_path / "unpickled")], dtype=object)
    np.savez(folder / "paper/eb_velocity_v5.npz", pcs=PCS, sample_labels=RANKS, extra=trap)
    data = datasets.paper_eb()
    np.testing.assert_allclose(data.x, ((PCS - PCS.mean(0)) / PCS.std(0))[:, :5])
    assert data.t.tolist() == RANKS

    np.savez(tmp_path / "pickled.npz", pcs=trap, sample_labels=RANKS)
    with pytest.raises(ValueError, match="pickled"):
        datasets.paper_eb(file=tmp_path / "pickled.npz")
    assert not (tmp_path / "unpickled").exists()


def test_a_cut_or_foreign_eb_file_is_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=PCS)
    np.save(tmp_path / "single.npy", PCS)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "other.npz").read_bytes()[:200])
    (tmp_path / "empty.npz").touch()
    for name in ("other.npz", "single.npy", "cut.npz", "empty.npz"):
        with pytest.raises(ValueError, match="does not hold 'pcs'"):
            datasets.paper_eb(file=tmp_path / name)


@pytest.mark.parametrize("days", [DAYS, pd.Categorical(DAYS), pd.Categorical(map(str, DAYS))])
@pytest.mark.parametrize(
    "load, name",
    [
        (datasets.paper_cite, "op_cite_inputs_0.h5ad"),
        (datasets.paper_multi, "op_train_multi_targets_0.h5ad"),
    ],
)
def test_the_papers_cite_and_multi_layout(folder, load, name, days):
    import anndata

    (folder / "paper").mkdir(parents=True)
    obs = pd.DataFrame({"day": days}, index=list("abcdefgh"))
    cells = anndata.AnnData(np.zeros((8, 3)), obs=obs, obsm={"X_pca": PCS})
    cells.write_h5ad(folder / "paper" / name)
    np.testing.assert_array_equal(load(50).x, PCS[:, :50])
    np.testing.assert_allclose(load(5).x.std(0), np.ones(5))
    assert load(100).t.tolist() == RANKS

    del cells.obsm["X_pca"]
    cells.write_h5ad(folder / "other.h5ad")
    with pytest.raises(ValueError, match="X_pca"):
        load(file=folder / "other.h5ad")


def test_the_data_sets_need_no_torch():
    code = "import sys, mfm.datasets; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


CAPPED = """
import resource, struct, sys, laspy, pytest
from mfm.data.terrain import read_ground

scan = laspy.create(point_format=3, file_version="1.2")
scan.x = scan.y = scan.z = [0, 1]
scan.write(sys.argv[1])
with open(sys.argv[1], "r+b") as file:
    file.seek(107)  # the count of points
    file.write(struct.pack("<I", 4_000_000_000))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
with pytest.raises(ValueError, match="4,000,000,000 points, above the limit"):
    read_ground(sys.argv[1])
"""


def test_too_large_a_scan_is_refused_under_a_memory_cap(tmp_path):
    subprocess.run([sys.executable, "-c", CAPPED, tmp_path / "huge.las"], check=True)
