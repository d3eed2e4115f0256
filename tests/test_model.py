"""MetricFlow on awkward data, with every part swapped, and through its file."""

import random
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import mfm
from mfm.experiments._simulations import _predator
from mfm.flow import _interpolation, _matching
from mfm.flow.recipes import PAPER
from mfm.method.couplings import Entropic
from mfm.method.training import DivergenceError

FIXTURES = Path(__file__).parent / "fixtures"
QUICK = {
    "pairs": 256,
    "geodesic": mfm.Schedule(steps=10),
    "matching": mfm.Schedule(steps=150, lr=1e-2),
    "progress": False,
}


def drifting(sizes=(120, 120, 120), dim=2, times=(0.0, 1.0, 3.0), spread=0.2):
    t = np.repeat(times[: len(sizes)], sizes)
    return mfm.Snapshots(
        spread * np.random.default_rng(0).normal(size=(len(t), dim)) + t[:, None], t
    )


def quick(data, **settings):
    return mfm.MetricFlow(**QUICK | settings).fit(data)


def arrives(model, data):
    start, end = data.times[:2]
    assert_allclose(model.push(data[start], start, end).mean(0), data[end].mean(0), atol=0.15)


@pytest.fixture(scope="module")
def model():
    return quick(drifting())


AWKWARD = {
    "3 against 3000": drifting((3, 3000)),
    "3000 against 3": drifting((3000, 3, 50)),
    "a lone point": drifting((1, 40, 40)),
    "two points a side": drifting((2, 2)),
    "one dimension": drifting(dim=1),
    "copies of one point": drifting(spread=0),
    "more dimensions than points": drifting((8, 8, 8), dim=40),
    "very uneven times": mfm.Snapshots(drifting().x, np.repeat([0, 1e-3, 1e3], 120)),
    "no movement": mfm.Snapshots(np.tile(drifting().x[:120], (3, 1)), np.repeat([0, 1, 2], 120)),
}


@pytest.mark.parametrize("metric", ["auto", "land", "rbf"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_snapshots(name, metric):
    arrives(quick(AWKWARD[name], metric=metric), AWKWARD[name])


@pytest.mark.parametrize(
    "settings",
    [
        {"coupling": "independent"},
        {"coupling": "entropic"},
        {"coupling": lambda x0, x1, generator: torch.arange(len(x1))},
        {"metric": "land", "metric_norm": True},
        {"metric": lambda x: 1 + x.square()},
        {"metric": mfm.Euclidean(), "clock": "shared"},
        {"recipe": PAPER},
    ],
)
def test_parts_swap_and_survive_saving(settings, tmp_path):
    data = drifting()
    model = quick(data, **settings)
    arrives(model, data)
    model.save(tmp_path / "m.mfm")
    assert_array_equal(mfm.load(tmp_path / "m.mfm").predict(2), model.predict(2))


def test_a_loaded_model_asks_for_its_own_metric_before_refitting(tmp_path):
    quick(drifting(), metric=lambda x: 1 + x.square()).save(tmp_path / "m.mfm")
    with pytest.raises(ValueError, match="not part of a saved model"):
        mfm.load(tmp_path / "m.mfm").fit(drifting())


def test_a_constant_feature_changes_nothing(model):
    data = drifting()
    predicted = quick(mfm.Snapshots(np.insert(data.x, 1, 4e6, axis=1), data.t)).predict(2)
    assert (predicted[:, 1] == 4e6).all()
    assert_allclose(predicted[:, [0, 2]], model.predict(2), atol=1e-4)


@pytest.mark.parametrize("metric", ["auto", "land", "rbf"])
@pytest.mark.parametrize(("scale", "shift"), [(300, 4e6), (1e-9, 0)])
def test_units_do_not_matter(metric, scale, shift):
    data = mfm.datasets.arch(1000)
    moved = mfm.Snapshots(data.x * scale + shift, 100 + 24 * data.t)
    expected = quick(data, metric=metric).predict(0.5)
    assert_allclose((quick(moved, metric=metric).predict(112) - shift) / scale, expected, atol=2e-3)


def test_a_metric_of_ones_own_sees_the_users_coordinates():
    data, seen = drifting(), []

    def spy(x):
        seen.append(x.detach())
        return torch.ones_like(x)

    quick(mfm.Snapshots(data.x + 4e6, data.t), metric=spy)
    assert torch.cdist(seen[0] - 4e6, torch.tensor(data.x)).amin(1).max() < 1e-4


def test_seeds_are_local(model):
    def states():
        numpy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return torch.get_rng_state().tolist(), numpy, random.getstate(), torch.get_num_threads()

    before = states()
    assert_array_equal(quick(drifting()).predict(2), model.predict(2))
    assert not np.array_equal(quick(drifting(), seed=1).predict(2), model.predict(2))
    quick(drifting(), metric="rbf")
    assert states() == before


def test_fits_in_threads_do_not_disturb_each_other(model):
    results = []
    threads = [threading.Thread(target=lambda: results.append(quick(drifting()))) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [np.array_equal(r.predict(2), model.predict(2)) for r in results] == [True, True]


def test_the_callers_torch_modes_do_not_matter(model):
    with torch.no_grad():
        assert_array_equal(quick(drifting()).predict(2), model.predict(2))
    torch.set_default_dtype(torch.float64)
    try:
        assert_array_equal(quick(drifting()).predict(2), model.predict(2))
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("metric", ["auto", "land"])
def test_large_snapshots_go_through_the_coreset(metric):
    data = drifting((25_000, 25_000))
    arrives(quick(data, metric=metric), data.take(np.arange(0, 50_000, 50)))


def test_validation_stops_early():
    schedule = mfm.Schedule(steps=5000, decay="constant", check_every=10, patience=2)
    history = quick(drifting(), validation=0.2, matching=schedule).history
    assert history.step.max() < 5000
    assert history.validation.argmin() == len(history) - 3


def test_divergence_is_an_error_and_leaves_the_model_unfitted():
    model = mfm.MetricFlow(**QUICK | {"matching": mfm.Schedule(steps=20, lr=1e30)})
    with pytest.raises(DivergenceError, match="learning rate"):
        model.fit(drifting())
    with pytest.raises(ValueError, match="not fitted"):
        model.predict(1)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"metric": "lnad"}, {}, "Unknown metric"),
        ({"coupling": "sinkhorn"}, {}, "Unknown coupling"),
        ({"epochs": 3}, {}, "Unknown option 'epochs'"),
        ({"metric": mfm.LAND}, {}, "instance"),
        ({"metric": lambda x: x[:, 0]}, {}, "shape"),
        ({"metric": lambda x: 0 * x}, {}, "positive"),
        ({"coupling": Entropic(1e-4, 2)}, {}, "did not converge"),
        ({"device": "abacus"}, {}, "device"),
        ({"seed": -1}, {}, "seed"),
        ({"matching": mfm.Schedule(patience=3)}, {}, "validation"),
        ({}, {"growth": np.ones(5)}, "the data have 360 cells"),
        ({}, {"growth": np.zeros(360)}, "positive"),
        ({}, {"manifold": np.ones((9, 3))}, "2 dimensions"),
    ],
)
def test_mistakes_are_named_before_any_training(settings, arguments, message, monkeypatch):
    for step, training in ((_interpolation, "train_paths"), (_matching, "train")):
        monkeypatch.setattr(step, training, None)
    with pytest.raises(ValueError, match=message):
        mfm.MetricFlow(**QUICK | settings).fit(drifting(), **arguments)


def test_repeated_times_and_velocities_agree_with_pushing(model):
    x = model.data[0]
    paths = model.trajectory(x, [0, 0, 1, 2, 2, 2.001])
    assert_array_equal(paths[1], x)
    assert_array_equal(paths[3], paths[4])
    assert_allclose(paths[2], model.push(x, 0, 1), atol=1e-6)
    assert_allclose((paths[5] - paths[4]) / 0.001, model.velocity(paths[4], 2), atol=5e-3)
    assert_array_equal(model.predict(1), model.data[1])


def test_named_columns_are_matched_by_name():
    data = drifting()
    model = quick(mfm.Snapshots(data.x, data.t, features=["a", "b"]))
    swapped = pd.DataFrame({"b": data[0][:, 1], "a": data[0][:, 0]})
    assert_array_equal(model.push(swapped, 0, 1), model.push(data[0], 0, 1))


def test_a_version_1_file_opens_whole():
    model = mfm.load(FIXTURES / "model_v1.mfm")
    expected = np.loadtxt(FIXTURES / "model_v1_day5.csv", delimiter=",")
    assert_allclose(model.predict("day5"), expected, atol=1e-4)
    assert model.data.obs["type"].cat.categories.tolist() == ["stem", "β"]
    assert model.data.loadings.names == ("Sox2", "Nanog", "Gata6")
    assert (model.recipe.width, model.seed, model.growth[0]) == (8, 3, 1.1)
    assert model.choices["metric"] == "auto" and model.history.step.tolist() == [100, 150]


def test_no_point_is_lost_over_dozens_of_snapshots(tmp_path):
    rng, times = np.random.default_rng(0), np.linspace(0, 12, 39)
    x = np.concatenate([_predator(t, 200, rng) for t in times])
    data = mfm.Snapshots(x, np.repeat(times, 200))
    model = mfm.MetricFlow(metric="euclidean", pairs=512, progress=False).fit(data)
    end = model.push(data[0], 0, 12, steps=4)
    assert mfm.wasserstein(end, data[12]) < 0.2
    assert np.abs(end).max() < 2 * x.max()
    model.save(tmp_path / "m.mfm")
    assert_array_equal(mfm.load(tmp_path / "m.mfm").predict(5), model.predict(5))


def test_a_hopeless_size_is_refused():
    with pytest.raises(ValueError, match="principal components"):
        mfm.MetricFlow().fit(drifting((5, 5, 5), dim=30_000))


@pytest.mark.parametrize(("kind", "origin"), [("matrix", 0), ("pullback", 0), ("pullback", 4e6)])
def test_full_metrics_steer_a_fit(kind, origin):
    """Under the shear (x, z + x^2 - 1, y), flat ground's straight lines are parabolas."""

    def flatten(x):
        x = x - origin
        return torch.stack([x[:, 0], x[:, 2] + x[:, 0] ** 2 - 1, x[:, 1]], 1)

    def matrix(x):
        jacobian = torch.vmap(torch.func.jacrev(lambda p: flatten(p[None])[0]))(x)
        return jacobian.mT @ jacobian

    t, metric = np.repeat([0, 1], 200), matrix if kind == "matrix" else mfm.Pullback(flatten)
    x = (
        np.random.default_rng(0).normal(size=(400, 3)) * [0.05, 0, 0.05]
        + np.c_[2 * t - 1, 0 * t, 0 * t]
    )
    data, brief = mfm.Snapshots(x + origin, t), mfm.Schedule(steps=200, lr=1e-2)
    settings = {"geodesic": brief, "matching": brief, "pairs": 256, "metric_norm": True}
    model = mfm.MetricFlow(metric=metric, progress=False, **settings).fit(data)
    assert np.abs(model.predict(0.5).mean(0) - origin - [0, 0, 1]).max() < 0.1
    mfm.plot.metric(metric, data, basis=(0, 2))
