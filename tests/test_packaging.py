"""The package as users get it: built, installed elsewhere, and given only what it declares."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from email import message_from_bytes
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent.parent
FILES = [
    ".gitignore",
    "LICENSE",
    "MANIFEST.in",
    "README.md",
    "pyproject.toml",
    "settings.ini",
    "setup.py",
]
EXTRAS = {
    "anndata",
    "cellrank",
    "dask",
    "diffusers",
    "distributed",
    "h5py",
    "laspy",
    "scvelo",
    "transformers",
}
TOOLS = {"nbdev", "fastcore", "execnb", "IPython", "pytest", "torchcfm"}
HARNESSES = {"mfm/experiments/_bench.py", "mfm/experiments/_coverage.py"}


def run(*command, cwd):
    # A git hook's variables would point git at the checkout, and PYTHONPATH would point Python.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("GIT_", "PYTHON", "MFM_"))}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def modules_after(code, cwd, python=sys.executable):
    """The modules that a fresh interpreter holds when it has run `code`."""
    report = "import atexit, json, sys; atexit.register(lambda: print(json.dumps([*sys.modules])))"
    return set(json.loads(run(python, "-c", f"{report}\n{code}", cwd=cwd).splitlines()[-1]))


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The sources as they are now, committed to a repository of their own."""
    folder = tmp_path_factory.mktemp("repository")
    for name in FILES:
        shutil.copy(ROOT / name, folder)
    shutil.copytree(ROOT / "mfm", folder / "mfm", ignore=shutil.ignore_patterns("__pycache__"))
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Test"]):
        run(*git, *step, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """A wheel built from the source distribution, which so proves to be complete."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "-o", folder, repository, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def dependencies(wheel):
    """The installed distributions that the wheel requires, directly or not."""
    with zipfile.ZipFile(wheel) as archive:
        name = next(name for name in archive.namelist() if name.endswith("/METADATA"))
        declared = message_from_bytes(archive.read(name)).get_all("Requires-Dist")
    found, pending = {}, [(line, "") for line in declared]
    while pending:
        line, extra = pending.pop()
        needed = Requirement(line)
        if needed.marker is None or needed.marker.evaluate({"extra": extra}):
            installed = distribution(needed.name)
            assert needed.specifier.contains(installed.version, prereleases=True), line
            for part in {"", *needed.extras}:
                if (installed.name, part) not in found:
                    found[installed.name, part] = installed
                    pending += [(line, part) for line in installed.requires or []]
    return list(found.values())


def install(source, dependencies, folder):
    """Install into a new environment. Its dependencies are links, so nothing is downloaded."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    for installed in [*dependencies, distribution("setuptools")]:
        for name in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
            if not (packages / name).is_symlink():
                (packages / name).symlink_to(installed.locate_file(name))
    python = folder / "bin" / "python"
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    run(sys.executable, "-m", "pip", "--python", python, "install", *options, source, cwd=folder)
    findable = f"import importlib.util as u; print(*filter(u.find_spec, {TOOLS | EXTRAS}))"
    assert run(python, "-c", findable, cwd=folder).split() == []
    home = run(python, "-c", "import mfm; print(mfm.__file__)", cwd=folder).strip()
    assert Path(home).is_relative_to(packages)
    return folder / "bin"


def test_the_wheel_holds_the_package_without_its_harnesses(wheel, repository):
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = {p.relative_to(repository).as_posix() for p in repository.glob("mfm/**/*.py")}
    assert sources >= HARNESSES
    assert held == (sources - HARNESSES) | {"mfm/py.typed"}


def test_the_demo_runs_from_a_wheel(wheel, dependencies, tmp_path):
    scripts = install(wheel, dependencies, tmp_path / "env")
    printed = run(scripts / "mfm", "demo", cwd=tmp_path)
    straight, curved = (
        float(re.search(rf"{name}\b.*?(\d\.\d+)", printed)[1]) for name in ("OT-CFM", "default")
    )
    assert 0 < curved < straight / 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_every_public_name_loads_from_a_git_url(repository, dependencies, tmp_path):
    scripts = install(f"git+{repository.as_uri()}", dependencies, tmp_path / "env")
    assert "demo" in run(scripts / "mfm", "--help", cwd=tmp_path)
    code = "import mfm, mfm.reproduce\nfor name in dir(mfm): getattr(mfm, name)"
    assert {"mfm.flow.model", "mfm.analysis.plot"} <= modules_after(
        code, tmp_path, scripts / "python"
    )


def test_importing_loads_nothing_heavy(tmp_path):
    loaded = modules_after("import mfm", tmp_path)
    assert "mfm" in loaded
    assert not loaded & {"torch", "matplotlib", *EXTRAS, *TOOLS}


def test_the_model_loads_no_pyplot_and_no_extra(tmp_path):
    loaded = modules_after("from mfm import MetricFlow, read, wasserstein", tmp_path)
    assert "torch" in loaded
    assert not loaded & {"matplotlib.pyplot", *EXTRAS, *TOOLS}


@pytest.mark.parametrize(
    "command", ["", "demo", "fit", "predict", "evaluate", "reproduce", "fetch"]
)
def test_help_imports_no_torch(command, tmp_path):
    code = f"sys.argv = 'mfm {command} --help'.split()\nfrom mfm.cli import main\nexit(main())"
    loaded = modules_after(code, tmp_path)
    assert "mfm.cli" in loaded
    assert "torch" not in loaded
