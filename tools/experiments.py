"""Run the experiments behind the tables in results/, at full size.

Each finished fit is kept in runs/NAME, and a new run resumes from there. So after a change to the
code, delete that folder or name another with --records.
"""

import argparse
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import chdir
from dataclasses import replace
from functools import partial
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
from notebooks import NBS, ROOT

from mfm.analysis.runs import Job, load_records, run, save_records
from mfm.experiments import reproduce
from mfm.experiments._ablation import ablation_jobs
from mfm.experiments._courses import course_jobs, land_jobs
from mfm.experiments._coverage import coverage_jobs
from mfm.experiments._evidence import evidence_jobs
from mfm.experiments._lineages import lineage_jobs
from mfm.experiments.paper import EXPERIMENTS
from mfm.flow.recipes import PAPER

RESULTS = ROOT / "results"
SPEED = "speed"  # the one result that is no table of jobs
SEEDS = [0, 1, 2]  # of our own experiments
TOLERANCE = 0.02  # another processor's rounding moves a trained model's score by up to this share

_DEFAULTS = ["MFM, default", "OT-CFM, default"]
_STRAIGHT = ["straight, plan"]
_CURVED = ["LAND, default", "LAND, plan"]
_MOSCOT = """
import sys
from mfm.analysis.runs import run
from mfm.experiments._lineages import MOSCOT, peer_job
run(map(peer_job, MOSCOT), records=sys.argv[1])
"""


def _benchmark(name: str, defaults: list[str], variants: list[str]) -> list[Job]:
    """The paper's rows and `defaults` at the paper's seeds, and `variants` at ours."""
    rows = [*reproduce._rows(None), *defaults]
    jobs = reproduce._jobs(name, rows, list(range(EXPERIMENTS[name].seeds)))
    return jobs + reproduce._jobs(name, variants, SEEDS)


def _short_schedules() -> list[Job]:
    """EB's metric, on the schedules of `PAPER`."""
    eb = EXPERIMENTS["eb"]
    short = replace(eb, base=PAPER.replace(power=eb.base.power))
    return reproduce._jobs("eb", ["OT-CFM", "OT-MFM"], list(range(eb.seeds)), short)


def _from_page(page: str, function: str) -> list[Job]:
    """The jobs of a page that exports no module. We run the page, and call its `function`."""
    path = NBS / "experiments" / f"{page}.ipynb"
    names = {"__name__": "__main__"}
    with chdir(path.parent):
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
        return names[function]()


# For each results/NAME.csv, what gives the jobs of its rows.
TABLES: dict[str, Callable[[], list[Job]]] = {
    "arch": partial(_benchmark, "arch", _DEFAULTS, _STRAIGHT + _CURVED),
    "sphere": partial(_benchmark, "sphere", _DEFAULTS, _STRAIGHT + _CURVED),
    "lidar": partial(_benchmark, "lidar", ["MFM, default"], []),
    "eb": partial(_benchmark, "eb", _DEFAULTS, _STRAIGHT + _CURVED),
    "eb-short-schedules": _short_schedules,
    "cite5": partial(_benchmark, "cite5", _DEFAULTS, _STRAIGHT),
    "cite50": partial(_benchmark, "cite50", _DEFAULTS, _STRAIGHT),
    "cite100": partial(_benchmark, "cite100", _DEFAULTS, _STRAIGHT),
    "digits": partial(_from_page, "08_images", "digit_jobs"),
    "faces": partial(_from_page, "08_images", "face_jobs"),
    "lineages": partial(lineage_jobs, SEEDS),
    "courses": partial(course_jobs, SEEDS),
    "land": partial(land_jobs, SEEDS),
    "evidence": partial(evidence_jobs, SEEDS),
    "coverage": partial(coverage_jobs, list(range(100))),
    "ablation": partial(ablation_jobs, SEEDS),
    "baselines": partial(_from_page, "17_baselines", "baseline_jobs"),
}


def _mean_scores(records: Path) -> pd.Series:
    """By method and score."""
    runs = load_records(records).set_index("method").drop(columns=["time", "seed"])
    scores = runs.select_dtypes("number").filter(regex="(?<!_seconds)$")
    return scores.groupby("method").mean().rename_axis(columns="score").stack().dropna()


def comparison(records: Path, table: Path) -> str:
    """The mean scores in which a run differs from a stored table."""
    both = pd.DataFrame({"your run": _mean_scores(records), "stored": _mean_scores(table)})
    agree = np.isclose(both["your run"], both["stored"], rtol=TOLERANCE)
    count = f"{agree.sum()} of {len(both)} mean scores are within {TOLERANCE:.0%} of {table.name}."
    return count if agree.all() else f"{count} The others:\n{both[~agree].round(3).to_string()}"


def run_table(name: str, records: Path, n_jobs: int, save: bool) -> None:
    if name == "faces":  # its jobs share the autoencoders that the first of them train
        n_jobs = 1
    run(TABLES[name](), records=records, n_jobs=n_jobs)
    if name == "lineages":  # moscot's rows need its own environment
        subprocess.run([ROOT / ".venv-moscot/bin/python", "-c", _MOSCOT, records], check=True)
    table = RESULTS / f"{name}.csv"
    print(f"Your run's records are in {records}.")
    if table.exists():
        print(comparison(records, table))
    if save:
        save_records(records, table)
        print(f"They are now the stored table, {table}.")


def run_speed(save: bool) -> None:
    options = ["--save"] if save else []
    subprocess.run([sys.executable, "-m", "mfm.experiments._bench", *options], cwd=ROOT, check=True)


def main(arguments: list[str]) -> str | None:
    """Run what the arguments name, and return a message if any of it did not finish."""
    known = [*TABLES, SPEED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--jobs", type=int, default=1, help="processes; by default 1")
    parser.add_argument("--records", type=Path, default=ROOT / "runs", help="in place of runs/")
    parser.add_argument("--save", action="store_true", help="replace the stored tables in results/")
    args = parser.parse_intermixed_args(arguments)
    for name in args.names:
        if name not in known:
            parser.error(f"there is no experiment {name!r}: choose from {', '.join(known)}")

    unfinished = []
    for name in args.names or known:
        print(f"\n{name}", flush=True)
        try:
            if name == SPEED:
                run_speed(args.save)
            else:
                run_table(name, args.records / name, args.jobs, args.save)
        except Exception as error:  # one absent data set must not cost the other tables their night
            traceback.print_exc()
            unfinished.append(f"{name} did not finish: {error}")
    return "\n".join(unfinished) or None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
