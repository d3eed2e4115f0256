"""The steps of `make test` that no tool does alone. None of them changes the checkout.

sync       mfm/ is what the notebooks give, and the notebooks are clean and have the test flags
           that their cells need
notebooks  nbdev_test, with the flags of the data sets that are present and any further arguments,
           passes and really runs the notebooks
data       list the absent data sets, and the cells skipped for want of them
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import flags
from nbdev.clean import clean_nb
from notebooks import NBS, ROOT, notebooks

from mfm import datasets

BIN = Path(sys.executable).parent


def _modules(root: Path) -> dict[Path, bytes]:
    paths = (path for path in (root / "mfm").rglob("*.py") if path.name != "_modidx.py")
    return {path.relative_to(root): path.read_bytes() for path in paths}


def _exported() -> dict[Path, bytes]:
    """The package that the notebooks give when they are exported into an empty folder."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(ROOT / "settings.ini", scratch)
        shutil.copytree(NBS, Path(scratch, "nbs"))
        env = {name: value for name, value in os.environ.items() if name != "IN_TEST"}
        subprocess.run([BIN / "nbdev_export"], cwd=scratch, env=env, check=True)
        return _modules(Path(scratch))


def _is_clean(path: Path) -> bool:
    stored, cleaned = (json.loads(path.read_bytes()) for _ in range(2))
    clean_nb(cleaned)
    return stored == cleaned


def sync() -> list[str]:
    wanted = _exported()
    found = _modules(ROOT)
    stale = [path for path in wanted if wanted[path] != found.get(path)]
    unclean = [path.relative_to(ROOT) for path in notebooks() if not _is_clean(path)]
    return [
        *(f"{path} comes from no notebook: delete it." for path in found if path not in wanted),
        *(f"{path} is not what its notebook gives: run `make export`." for path in stale),
        *(f"{path} is not cleaned: run `make export`." for path in unclean),
        *flags.check(),
    ]


def with_data_flags(options: tuple[str, ...]) -> list[str]:
    """nbdev_test's options, with the data sets that are present joined to any `--flags`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--flags", action="append", default=[])
    asked, others = parser.parse_known_args(options)
    return [*others, "--flags", " ".join([*asked.flags, *filter(flags.present, datasets.NAMES)])]


def run_notebooks(*options: str) -> list[str]:
    # nbdev_test succeeds when it finds nothing, and passes over some names without a word.
    command = [BIN / "nbdev_test", "--n_workers", "2", "--do_print", "--timing"]
    command += with_data_flags(options)
    env, log = os.environ | {"PYTHONUNBUFFERED": "1"}, ""
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            log += line
            if line.strip() and not line.startswith("Starting"):
                print(line.replace(f"{ROOT}{os.sep}", ""), end="", flush=True)
    if run.returncode:
        return ["nbdev_test failed."]
    ran = {Path(name).resolve() for name in re.findall(r"- Completed (.*?\.ipynb)", log)}
    if not ran:
        return ["nbdev_test ran no notebook."]
    print(f"notebooks: {len(ran)} passed, 0 failed")
    chosen = any(option.startswith(("--path", "--file", "--folder")) for option in options)
    left = [] if chosen else [path for path in notebooks() if path not in ran]
    return [f"nbdev_test did not run {path.relative_to(ROOT)}." for path in left] + data()


def data() -> list[str]:
    users, lines = flags.users(), []
    for name in sorted({*datasets.missing(), *(name for name in users if not flags.present(name))}):
        lines.append(f"SKIPPED: the checks on {name}. To get it: .venv/bin/mfm fetch {name}")
        lines += [f"  {path}: {n} of its cells" for path, n in Counter(users.get(name)).items()]
    for variable in ("CI", "MFM_REQUIRE_DATA"):
        if lines and os.environ.get(variable):
            return [*lines, f"{variable} is set, so that is a failure."]
    print("\n".join(lines) or "Every data set that the checks use is present.")
    return []


if __name__ == "__main__":
    steps = {"sync": sync, "notebooks": run_notebooks, "data": data}
    if len(sys.argv) < 2 or sys.argv[1] not in steps:
        sys.exit(__doc__)
    sys.exit("\n".join(steps[sys.argv[1]](*sys.argv[2:])) or None)
