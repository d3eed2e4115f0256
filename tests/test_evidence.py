"""Velocities, clones and forecasts, from the file to the report."""

import re
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mfm
from mfm.cli import main
from mfm.data._velocities import velocities


def quick():
    return mfm.MetricFlow(pairs=512, matching=mfm.Schedule(steps=200, lr=1e-2), progress=False)


def ring(n=300, times=2, seed=0):
    """Tracked cells that turn by a quarter, one way in arm a and the other way in arm b."""
    rng = np.random.default_rng(seed)
    track, t = np.tile(np.arange(2 * n), times), np.repeat(np.arange(times), 2 * n)
    turn = np.where(track < n, 1, -1) * np.pi / 2
    z = rng.normal(1, 0.05, len(t)) * np.exp(1j * (rng.uniform(0, 7, 2 * n)[track] + turn * t))
    obs = pd.DataFrame({"day": t, "arm": np.where(track < n, "a", "b"), "track": track})
    obs["side"] = np.where(z.real > 0, "east", "west")
    obs["level"] = np.where(z.imag > 0, "north", "south")
    v = turn[:, None] * rng.normal(np.c_[-z.imag, z.real], 0.3)
    return mfm.Snapshots(np.c_[z.real, z.imag], t, obs=obs), v


def angle(model, **arm):
    z = np.exp(1j * np.arange(20))
    return np.angle(model.push(np.c_[z.real, z.imag], 0, 1, **arm) @ [1, 1j] / z).mean()


@pytest.fixture(scope="module", params=["velocity", "clones"])
def informed(request):
    data, v = ring()
    given = {"velocity": v} if request.param == "velocity" else {"clones": "track"}
    return quick().fit(data, condition="arm", **given)


def test_each_condition_turns_its_own_way(informed):
    for arm, way in (("a", 1), ("b", -1)):
        assert angle(informed, condition=arm) == pytest.approx(way * np.pi / 2, rel=0.2)


def test_evidence_survives_saving_and_resampling(informed, tmp_path):
    informed.save(tmp_path / "m.mfm")
    loaded = mfm.load(tmp_path / "m.mfm", progress=False)
    assert loaded.choices == informed.choices
    np.testing.assert_array_equal(*(m.sample(0.5, 50, condition="a") for m in (loaded, informed)))
    obs = loaded.data.obs
    groups = obs["side"].where(obs["day"] == 0, obs["level"])
    found = mfm.confidence(mfm.transition_table, loaded, groups, condition="a", resamples=5)
    assert found["low"].loc["east", "north"] > 0.7  # without evidence it is a half


def test_paths_go_round_with_velocities():
    data, v = ring()
    a = (data.obs["arm"] == "a").to_numpy()
    v[::3] = np.nan
    model = quick().fit(data.take(a), velocity=v[a])
    assert np.linalg.norm(model.sample(0.5), axis=1).mean() > 0.93  # chords reach 0.71
    assert mfm.score_velocity(model, v[a])["cosine"].min() > 0.85


def test_a_snapshot_may_have_no_velocities():
    data, v = ring(times=3)
    a = (data.obs["arm"] == "a").to_numpy()
    v[data.t == 2] = np.nan
    assert angle(quick().fit(data.take(a), velocity=v[a])) == pytest.approx(np.pi / 2, rel=0.2)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("velocity", "weight of only 0"), ("clones", "no more alike"), ("cells", "none is seen")],
)
def test_useless_evidence_is_named_and_changes_nothing(name, cause):
    (data, v), rng = ring(), np.random.default_rng(1)
    given = {
        "velocity": {"velocity": rng.permutation(v)},
        "clones": {"clones": rng.permutation(data.obs["track"].to_numpy())},
        "cells": {"clones": np.arange(len(data))},
    }
    with pytest.warns(UserWarning, match=cause):
        model = quick().fit(data, **given[name])
    np.testing.assert_array_equal(model.predict(0.5), quick().fit(data).predict(0.5))


@pytest.mark.parametrize("kind", ["expanded", "unassigned"])
def test_one_huge_clone_does_not_take_over(kind):
    rng, n = np.random.default_rng(0), 600
    mother = np.r_[np.arange(n), rng.integers(n, size=n)]
    if kind == "expanded":
        mother[n : n + n // 2] = 0
    clones = np.where(rng.random(2 * n) < 0.6, 10**6, mother) if kind == "unassigned" else mother
    x = rng.normal(np.outer(mother % 2, [12, 0, 0, 0, 0]))
    model = quick().fit(mfm.Snapshots(x, np.repeat([0, 1], n)), clones=clones)
    assert np.diag(mfm.transition_table(model, mother % 2)).min() > 0.97


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"velocity": np.ones((1200, 3))}, "another embedding"),
        ({"velocity": np.ones((7, 2))}, "1,200 cells"),
        ({"velocity": np.full((1200, 2), np.nan)}, "No cell has"),
        ({"velocity": np.full((1200, 2), np.inf)}, "infinite"),
        ({"velocity": "velocity_pca"}, "as an array"),
        ({"clones": "barcode"}, "annotation"),
        ({"clones": np.ones((1200, 2))}, "one label"),
    ],
)
def test_bad_evidence_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        quick().fit(ring()[0], **given)


def test_other_recipes_refuse_evidence():
    with pytest.raises(ValueError, match='coupling="plan"'):
        quick().replace(metric="euclidean").fit(ring()[0], clones="track")


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_a_layer_follows_the_cells_of_several_files(tmp_path, form):
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(2, 2, 40, 4))
    v[..., 3], v[0, 5] = np.nan, np.nan  # a gene that was not fitted, and a cell
    for day in (0, 1):
        order = np.roll(np.arange(4), day)
        cells = anndata.AnnData(x[day][:, order], var=pd.DataFrame(index=list("ABCD")).iloc[order])
        cells.layers["velocity"] = form(v[day][:, order])
        cells.write_h5ad(tmp_path / f"day{day}.h5ad")
    rows, truth = rng.permutation(80), np.nan_to_num(v.reshape(80, 4))
    truth[5] = np.nan
    data = mfm.read(sorted(tmp_path.iterdir())).take(rows)
    np.testing.assert_allclose(velocities(data, "velocity"), truth[rows])


def test_the_command_reports_velocities_and_unseen_clones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, v = ring()
    cells = anndata.AnnData(obs=data.obs.rename(index=str))
    cells.obsm.update(X_pca=np.array(data.x), velocity_pca=v)
    cells[cells.obs["arm"] == "a"].copy().write_h5ad("cells.h5ad")
    pages = {}
    for name, flags in {"plain": "", "both": "--velocity velocity_pca --clones track"}.items():
        assert not main(f"report cells.h5ad --time day -o {name}.html {flags}".split())
        pages[name] = (tmp_path / f"{name}.html").read_text()
    assert "Their scale is 1," in pages["both"] and "Their scale" not in pages["plain"]
    r = {
        k: float(re.search(r">300</td><td[^>]*>([^<]+)<", page.split(">clones<")[1])[1])
        for k, page in pages.items()
    }
    assert abs(r["plain"]) < 0.3 and r["both"] > 0.9


def test_a_hidden_time_lends_no_evidence_to_the_fit(monkeypatch):
    (data, v), seen = ring(50, times=3), []
    fit = mfm.MetricFlow.fit
    monkeypatch.setattr(mfm.MetricFlow, "fit", lambda m, d, **k: seen.append(k) or fit(m, d, **k))
    with warnings.catch_warnings(action="ignore"):
        mfm.leave_one_out(quick(), data, 1, condition="arm", velocity=v, clones="track")
    kept = (data.t != 1) & (data.obs["arm"] == "a")
    for given in seen[:2]:  # the default, and straight paths on its plan
        np.testing.assert_array_equal(given["velocity"], v[kept])
    assert list(seen[2]) == ["growth"]  # OT-CFM takes none


@pytest.mark.parametrize("metric", ["auto", "euclidean"])
def test_forecasts_continue_a_drift_both_ways(metric):
    t = np.repeat([0, 1, 2, 4], 500)
    data = mfm.Snapshots(np.random.default_rng(0).normal(2 * t[:, None], 1, (2000, 3)), t)
    model = quick().replace(metric=metric).fit(data)
    for time in (-1, 6):
        x = model.sample(time, 800, extrapolate=True)
        assert len(np.unique(x, axis=0)) == 800
        np.testing.assert_allclose([x.mean(), x.std(0).mean()], [2 * time, 1], atol=0.4)
    with pytest.raises(ValueError, match="Pass extrapolate=True"):
        model.sample(6)


def test_velocities_of_a_steady_drift_are_scaled_and_only_wrong_ones_warned_of():
    t, rng = np.repeat([0, 2], 300), np.random.default_rng(0)
    data, v = (
        mfm.Snapshots(rng.normal(2 * t[:, None], 1, (600, 3)), t),
        rng.normal(40, 20, (600, 3)),
    )
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert quick().fit(data, velocity=v).choices["velocity scale"] == pytest.approx(0.05, 0.1)
    with pytest.warns(UserWarning, match="do not move that way"):
        quick().fit(data, velocity=-v)


def test_a_version_3_file_keeps_its_evidence():
    model = mfm.load(Path(__file__).parent / "fixtures" / "model_v3_evidence.mfm", progress=False)
    assert np.linalg.norm(model.sample(0.5), axis=1).mean() > 0.9  # by its velocities
    assert mfm.score_clones(model, "track")["r"][0] > 0.9
    groups = model.data.obs["side"].where(model.data.t == 0, model.data.obs["level"])
    assert mfm.transition_table(model, groups, noise=0.3).loc["east", "north"] > 0.8  # made anew
