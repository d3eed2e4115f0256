"""Records on disk, and the same results in one process, in several, and on a Dask cluster."""

import json
import os
import shutil
import signal
import time
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster
from sklearn.neighbors import KernelDensity
from threadpoolctl import threadpool_info, threadpool_limits

import mfm
from mfm.analysis._records import _records, describe
from mfm.analysis.evaluation import summarise
from mfm.analysis.runs import Job, load_records, run, save_records

FIXTURE = Path(__file__).parent / "fixtures" / "records_v1"
DEPTH = 1.0


def jobs(*works):
    common = {"method": "test", "settings": {}, "data": np.arange(50_000.0)}
    return [Job(seed=seed, work=work, **common) for seed, work in enumerate(works)]


def threads(data=None):
    pools = max(pool["num_threads"] for pool in threadpool_info())
    return {"torch": torch.get_num_threads(), "pools": pools, "pid": os.getpid()}


def broken(data):
    raise ValueError("diverged")


def stored(folder):
    """The records in a folder, apart from their timings."""
    return {p.name: json.loads(p.read_text()) | {"seconds": None} for p in folder.iterdir()}


def test_a_record_of_format_1_opens():
    (row,) = load_records(FIXTURE).itertuples()
    assert (row.method, row.time, row.exact) == ("previous snapshot", 1, True)
    assert (row.w1, row.energy) == pytest.approx((5, 10))


def test_a_record_of_format_1_is_resumed(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    data = mfm.Snapshots([[0, 0], [3, 4], [6, 8]] * 5, [0, 1, 2] * 5)
    settings, problem = {"max_points": 10_000}, (data, None, None)
    job = Job(method="previous snapshot", time=1, settings=settings, data=problem, work=broken)
    assert run([job], records=tmp_path).w1[0] == pytest.approx(5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:60], "damaged"),
        (lambda text: "[]", "not a record"),
        (lambda text: text.replace('"scores"', '"other"'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer mfm"),
    ],
)
def test_an_unreadable_record_is_named_and_kept(tmp_path, spoil, message):
    run(jobs(threads), records=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_text(text := spoil(path.read_text()))
    for call in (load_records, lambda folder: run(jobs(threads), records=folder)):
        with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
            call(tmp_path)
    assert path.read_text() == text


def scored(method, seed, **scores):
    settings = {"recipe": {"σ": 0.1, "without": ["a,b"], "noise": None}}
    return Job(method=method, seed=seed, settings=settings, data=seed, work=lambda data: scores)


def test_a_table_loses_nothing_of_its_records(tmp_path):
    odd = {"w1": 0.1 + 0.2, "exact": True, "note": 'a "b",\n', "empty": "", "none": None}
    given = [scored('1, "NA"', 0, **odd), scored("null", None, sizes=[1, 2], fit_seconds=2.0)]
    run(given, records=tmp_path / "runs")
    save_records(tmp_path / "runs", tmp_path / "all.csv")
    assert _records(tmp_path / "all.csv") == _records(tmp_path / "runs")
    assert load_records(tmp_path / "all").w1[0] == 0.1 + 0.2


def test_a_table_of_format_1_opens():
    assert _records(FIXTURE.with_name("records_v1.csv")) == _records(FIXTURE)


def test_saving_replaces_only_the_methods_that_ran_again(tmp_path):
    table = tmp_path / "all.csv"
    run([scored(m, seed, w1=1) for m in "abc" for seed in (10, 2)], records=tmp_path / "first")
    save_records(tmp_path / "first", table)
    before = table.read_text().splitlines()
    run([scored("b", 2, w1=5)], records=tmp_path / "second")
    save_records(tmp_path / "second", table)
    after = table.read_text().splitlines()
    assert after[:3] + after[4:] == before[:3] + before[5:]
    assert load_records(table).w1.tolist() == [1, 1, 5, 1, 1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "day,x\n1,2\n", "not a record"),
        (lambda text: text.replace(",1\n", ",1,1\n"), "damaged"),
        (lambda text: text.replace(",1\n", ",2\n"), "newer mfm"),
        (lambda text: text + text.splitlines()[1], "two rows"),
    ],
)
def test_an_unreadable_table_is_named_and_kept(tmp_path, spoil, message):
    save_records(FIXTURE, table := tmp_path / "all.csv")
    table.write_text(text := spoil(table.read_text()))
    for call in (load_records, partial(save_records, FIXTURE)):
        with pytest.raises(ValueError, match=f"all.csv.*{message}"):
            call(table)
    assert table.read_text() == text


def test_names_that_look_alike_keep_separate_records(tmp_path):
    names = ["a/b", "a b", "A B", "../a", "σ", "ε"]
    run([Job(method=n, settings={}, data=None, work=threads) for n in names], records=tmp_path)
    (tmp_path / ".1234.left-by-a-crash.run.json").write_text("{")
    assert list(load_records(tmp_path).method) == sorted(names)


def test_new_seeds_cannot_join_records_of_other_settings(tmp_path):
    run(jobs(threads), records=tmp_path)
    other = Job(method="test", seed=7, settings={"sigma": 2}, data=None, work=threads)
    with pytest.raises(ValueError, match=r"sigma was .* the data differ"):
        run([other], records=tmp_path)


def test_a_users_metric_is_known_by_what_it_computes(monkeypatch):
    def metric(x):
        return 1 + DEPTH * x**2

    def layer(weight):
        module = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.constant_(module.weight, weight)
        return module

    before = describe(metric)
    monkeypatch.setitem(globals(), "DEPTH", 2.0)
    assert describe(metric) != before
    for make in (
        layer,
        lambda s: mfm.LAND(torch.eye(3), sigma=s, eps=0.1),
        lambda s: KernelDensity(bandwidth=s).score_samples,
        lambda s: partial(metric, s),
    ):
        assert describe(make(1.0)) == describe(make(1.0)) != describe(make(2.0))


def test_a_job_gets_one_thread_and_the_caller_keeps_its_own():
    before = torch.get_num_threads()
    try:
        with threadpool_limits(2):
            torch.set_num_threads(2)
            outside = threads()
            assert run(jobs(threads)).loc[0, ["torch", "pools"]].tolist() == [1, 1]
            with pytest.raises(ValueError, match="diverged"):
                run(jobs(broken))
            assert threads() == outside
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(jobs(threads) * 2), "no two"),
        (lambda: run(jobs(threads), n_jobs=0), "n_jobs"),
        (lambda: run(jobs(threads), client="cluster"), "Client"),
        (lambda: run(jobs(threads), records=__file__), "name a folder"),
        (lambda: run(jobs(lambda data: {"w1": np.nan})), "finite"),
        (lambda: load_records(FIXTURE / "absent"), "no records"),
        (lambda: save_records(FIXTURE, FIXTURE), "in .csv"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "local_directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["loky", "multiprocessing", "dask"])
def spread(request):
    if request.param == "dask":
        yield {"client": request.getfixturevalue("client")}
    else:
        with joblib.parallel_config(backend=request.param):
            yield {"n_jobs": 2}


def evaluate(folder, **options):
    t = np.repeat([0.0, 1, 3], 60)
    data = mfm.Snapshots(np.random.default_rng(0).normal(size=(180, 2)) + t[:, None], t)
    brief = mfm.Schedule(steps=10)
    model = mfm.MetricFlow(matching=brief, pairs=256, progress=False)
    return mfm.leave_one_out(model, data, seeds=2, records=folder, **options)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    return folder, evaluate(folder)


def test_records_hold_the_table_and_no_path(serial):
    folder, table = serial
    assert len(table) == 6 * 2  # three models and three baselines, at two seeds
    assert len(stored(folder)) == 3 * 2 + 3  # the baselines ran once
    assert "/" not in json.dumps(stored(folder))
    pd.testing.assert_frame_equal(evaluate(folder), table)  # with equal timings: nothing ran again
    ours, loaded = summarise(table), summarise(load_records(folder))
    pd.testing.assert_series_equal(ours.w1, loaded.w1[ours.index])


def test_workers_write_the_same_records(serial, spread, tmp_path):
    table = evaluate(tmp_path, **spread)
    assert stored(tmp_path) == stored(serial[0])
    assert table.w1.tolist() == serial[1].w1.tolist()


def test_a_failing_job_costs_no_other(spread, tmp_path):
    with pytest.raises(ValueError, match="diverged") as caught:
        run(jobs(broken, threads, threads), records=tmp_path, **spread)
    assert "seed 0" in caught.value.__notes__[0]
    table = load_records(tmp_path)
    assert table[["seed", "torch", "pools"]].to_numpy().tolist() == [[1, 1, 1], [2, 1, 1]]
    assert os.getpid() not in set(table.pid)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_of_joblib_runs_closures(backend, n_jobs):
    with joblib.parallel_config(backend=backend, n_jobs=n_jobs):
        assert run([scored("a", seed, w1=seed) for seed in range(3)]).w1.tolist() == [0, 1, 2]


def test_joblibs_dask_backend_names_the_cluster(client):
    with joblib.parallel_config(backend="dask", client=client):
        assert run(jobs(threads)).pid[0] in client.run(os.getpid).values()


def logged(log, seed, data):
    with log.open("a") as file:
        file.write(f"{seed}\n")
    return {"total": data.sum() + seed}


def dies_once(folder, witness, data):
    """Kill this worker, once, after the jobs before it have their records."""
    if not witness.exists():
        for _ in range(100):
            if len(list(folder.glob("test*"))) == 5:
                break
            time.sleep(0.05)
        witness.write_text(json.dumps({p.name: p.read_text() for p in folder.glob("test*")}))
        os.kill(os.getpid(), signal.SIGKILL)
    return {"total": data.sum() + 5}


def test_a_killed_dask_worker_loses_no_finished_record(client, tmp_path):
    folder, log, witness = tmp_path / "records", tmp_path / "log", tmp_path / "witness"
    works = [partial(logged, log, seed) for seed in range(5)]
    table = run(jobs(*works, partial(dies_once, folder, witness)), records=folder, client=client)
    assert (table.total - np.arange(50_000).sum()).tolist() == list(range(6))
    pd.testing.assert_frame_equal(load_records(folder), table)
    finished = json.loads(witness.read_text())
    assert finished
    for name, text in finished.items():
        assert (folder / name).read_text() == text
        assert log.read_text().split().count(str(json.loads(text)["seed"])) == 1
