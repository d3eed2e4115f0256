"""The tables in results/ are what today's code gives.

A few cheap rows of each table are run again, and their scores compared with the stored ones. After
a change that is meant to alter results, run the experiment anew and save its records, as
CONTRIBUTING.md describes. Run it whole: the rows here only stand for the others.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest

import mfm
from mfm.analysis.runs import load_records
from mfm.experiments import _lineages, reproduce
from mfm.experiments._courses import fold
from mfm.experiments._coverage import coverage_jobs
from mfm.experiments._evidence import evidence_jobs
from mfm.flow.recipes import PAPER

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RESULTS = Path(__file__).parents[1] / "results"
SEED = 0

# Relative tolerances. A score that is read straight from a plan changes smoothly with rounding.
FROM_THE_PLAN = 1e-3
# On another processor, rounding changes which partner some draws take and so where training ends.
AFTER_TRAINING = 2e-2


class Row(NamedTuple):
    """A stored row, and how to compute some or all of its scores again."""

    table: str
    method: str
    time: float | None
    rerun: Callable[["Row"], dict]
    needs: tuple[str, ...] = ()  # data sets
    tolerance: float = AFTER_TRAINING


def benchmark(row):
    job = reproduce._job(row.table, row.method, row.time, SEED, reproduce._load(row.table))
    return job.work(job.data)


def one_of(jobs, row):
    (job,) = (job for job in jobs([SEED]) if job.method == row.method)
    return job.work(job.data)


def real_course(row):
    """A fold of results/courses.csv or land.csv, whose methods start with the course's name."""
    course, *variant = row.method.split(": ")
    data = mfm.datasets.course(course)
    if variant == ["baselines"]:
        return fold(None, row.time, SEED, push=True, sample=True, data=data)
    if variant == ["default"]:
        return fold(mfm.MetricFlow(), row.time, SEED, push=True, sample=True, data=data)
    coupling, metric = variant
    model = mfm.MetricFlow(coupling=coupling, metric=metric)
    return fold(model, row.time, SEED, push=True, sample=False, data=data)


def eb_push(recipe, row):
    """The paper's protocol on the embryoid bodies."""
    data = mfm.datasets.eb()
    model = mfm.MetricFlow(recipe=recipe, seed=SEED, progress=False).fit(data.without(row.time))
    x = model.predict(row.time, solver="euler", steps=100)
    return {
        "w1": mfm.wasserstein(x, data[row.time]),
        "energy": mfm.energy_distance(x, data[row.time]),
    }


def lineages(row):
    model = _lineages.untrained_field(mfm.MetricFlow(seed=SEED, progress=False))
    return _lineages.known_scores(model, row.needs) | _lineages.branching_scores(model)


def switch(row):
    return _lineages.score(["switch"], SEED, ())


ROWS = [
    # The default: its plan alone, then with its paths and its field.
    Row("lineages", "default", None, lineages, ("celegans", "larry"), FROM_THE_PLAN),
    Row("ablation", "all ingredients", None, switch, (), FROM_THE_PLAN),
    Row("coverage", "one pooled baseline", None, partial(one_of, coverage_jobs), (), FROM_THE_PLAN),
    Row("evidence", "ring_error", None, partial(one_of, evidence_jobs)),
    Row("courses", "shalek: default", 2, real_course, ("shalek",)),
    Row("arch", "MFM, default", 0.5, benchmark),
    # Learned paths: with the regularized loss, on the plan, and with the paper's loss.
    Row("eb", "LAND, default", 1, benchmark, ("eb",)),
    Row("land", "shalek: plan: land", 2, real_course, ("shalek",)),
    Row("eb-short-schedules", "OT-MFM", 1, partial(eb_push, PAPER.replace(power=2.0)), ("eb",)),
    # Straight paths.
    Row("sphere", "OT-CFM, default", 0.5, benchmark),
    Row("lidar", "OT-CFM", 1, benchmark, ("lidar",)),
    Row("cite5", "OT-CFM, default", 1, benchmark, ("cite",)),
    Row("cite50", "OT-CFM, default", 2, benchmark, ("cite",)),
    Row("cite100", "OT-CFM, default", 2, benchmark, ("cite",)),
    Row("baselines", "OT-CFM: ours", 3, partial(eb_push, mfm.Recipe(metric="euclidean")), ("eb",)),
    # No network.
    Row("courses", "shalek: baselines", 2, real_course, ("shalek",), FROM_THE_PLAN),
]
NOT_RERUN = {
    "digits": "its page, experiments/images, compares the scores of its own run with the table",
    "faces": "`mfm fetch` does not offer its photographs, and a row takes minutes",
}
TABLES = {path.stem for path in RESULTS.glob("*.csv")}


def stored_scores(row):
    runs = load_records(RESULTS / f"{row.table}.csv")
    runs = runs[(runs["method"] == row.method) & (runs["seed"] == SEED)]
    if row.time is not None:
        runs = runs[runs["time"] == row.time]
    (scores,) = runs.to_dict("records")
    return scores


def is_score(name):
    return name not in ("output", "exact") and not name.endswith("_seconds")


def test_every_table_has_a_row_here():
    assert TABLES - {row.table for row in ROWS} == set(NOT_RERUN)


@pytest.mark.parametrize(
    "row",
    [row for row in ROWS if row.table in TABLES],
    ids=lambda row: f"{row.table}: {row.method}",
)
def test_a_stored_row_is_what_the_code_gives(row):
    for name in row.needs:
        if not mfm.datasets.available(name):
            pytest.skip(f"run `mfm fetch {name}`")
    now = {name: value for name, value in row.rerun(row).items() if is_score(name)}
    stored = {name: value for name, value in stored_scores(row).items() if name in now}
    assert now, "the rerun gave no score"
    assert now == pytest.approx(stored, rel=row.tolerance), f"results/{row.table}.csv is stale"
