"""Every metric goes with every coupling, and with all that a fitted model offers."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import mfm
from mfm.cli import main
from mfm.experiments.paper import EXPERIMENTS, METHODS

FIXTURES = Path(__file__).parent / "fixtures"


def hill(x):
    """Costly in the middle of the unit circle."""
    return (1 + 100 * torch.exp(-x[:, :2].square().sum(1, keepdim=True) / 0.2)).expand_as(x)


def by_radius(x0, x1, generator):
    return x1[:, 1].argsort()[x0[:, 1].argsort().argsort()]


METRICS = {"euclidean": "euclidean", "auto": "auto", "land": "land", "rbf": "rbf", "own": hill}
COUPLINGS = {name: name for name in ("plan", "ot", "entropic", "independent")} | {"own": by_radius}


def quick(metric, steps=100, **settings):
    if metric not in ("auto", "euclidean"):
        settings.setdefault("geodesic", mfm.Schedule(steps=steps, lr=1e-2, batch_size=128))
    settings.setdefault("matching", mfm.Schedule(steps=200, lr=1e-2))
    return mfm.MetricFlow(metric=metric, pairs=512, progress=False, **settings)


@pytest.mark.parametrize(("metric", "coupling"), list(itertools.product(METRICS, COUPLINGS)))
def test_every_metric_with_every_coupling_crosses_the_arch(metric, coupling, tmp_path):
    """Straight midpoints lie at a height of 0.37, and the arch at 1. All arrive on its foot."""
    data = mfm.datasets.arch(1000)
    with warnings.catch_warnings(action="error", category=UserWarning):
        matching = mfm.Schedule(steps=500, lr=1e-2)
        model = quick(METRICS[metric], coupling=COUPLINGS[coupling], matching=matching).fit(data)
    height = pytest.approx(0.4, abs=0.07) if metric == "euclidean" else pytest.approx(1, abs=0.25)
    for halfway in (model.push(data[0], 0, 0.5), model.sample(0.5, 300)):
        assert halfway[:, 0].mean() == pytest.approx(0, abs=0.15)
        assert halfway[:, 1].mean() == height
    arrived = model.push(data[0], 0, 1)
    assert (arrived[:, 0] > 0).mean() > 0.99  # the later snapshot itself has a straggler there
    assert np.quantile(cdist(arrived, data[1]).min(1), 0.9) < 0.05

    model.save(tmp_path / "m.mfm")
    loaded = mfm.load(tmp_path / "m.mfm")
    assert_array_equal(loaded.predict(0.5), model.predict(0.5))
    assert_array_equal(loaded.sample(0.5, 50), model.sample(0.5, 50))
    assert repr(loaded) == repr(model)
    used = "plan" if (metric, coupling) == ("auto", "ot") else coupling
    for step, name in {"coupling": used, "metric": metric}.items():
        assert name == "own" or f"{step}: {name} (" in repr(model)
        assert name == "own" or model.choices[step] == name


def two_types(shares=((200, 200), (320, 80)), seed=0):
    """They lie far apart, drift together, and never mix."""
    kind = np.concatenate([np.repeat(["A", "B"], sizes) for sizes in shares])
    t = np.repeat(np.arange(len(shares)), np.sum(shares, 1))
    x = np.random.default_rng(seed).normal(size=(len(t), 4))
    x[:, 0] += np.where(kind == "A", 6, -6)
    x[:, 2] += 2 * t
    return mfm.Snapshots(x, t, obs=pd.DataFrame({"type": kind}))


@pytest.fixture(scope="module")
def default():
    return quick("auto").fit(two_types())


@pytest.mark.parametrize("metric", ["euclidean", "land", "rbf", "own"])
def test_every_metric_gets_the_defaults_plan_and_so_its_growth(metric, default):
    data = two_types()
    model = quick(METRICS[metric], 30, coupling="plan").fit(data)
    table = mfm.transition_table(model, "type")
    assert table.equals(mfm.transition_table(default, "type")) and table.loc["B", "A"] < 0.01
    with warnings.catch_warnings(action="error", category=UserWarning):
        rates = model.growth_rate(data[0], 0)
    assert rates[:200].mean() - rates[200:].mean() == pytest.approx(np.log(4), abs=0.1)
    halfway = model.sample(0.5, 900)
    assert (halfway[:, 0] > 0).mean() == pytest.approx(2 / 3, abs=0.02)  # A's mass is doubled
    assert (np.abs(halfway[:, 0]) < 2).mean() < 0.01


def test_a_dying_type_stays_where_it_was():
    model = quick("land", 30, coupling="plan").fit(two_types([[200, 200], [400, 0]]))
    x = model.sample(0.3, 900)
    assert (np.abs(x[:, 0]) < 2).mean() < 0.01
    assert x[x[:, 0] < 0, 0].mean() == pytest.approx(-6, abs=0.4)


@pytest.mark.parametrize("evidence", ["velocity", "clones"])
@pytest.mark.parametrize("metric", ["euclidean", "land"])
def test_evidence_turns_a_ring_under_any_metric(metric, evidence):
    """The snapshots look alike. Only the evidence shows that the ring turns by 0.8."""
    rng = np.random.default_rng(0)
    angle = np.tile(rng.uniform(0, 2 * np.pi, 400), 2) + np.repeat([0, 0.8], 400)
    x = np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.02, (800, 2))
    data = mfm.Snapshots(x, np.repeat([0, 1], 400))
    given = {"velocity": 0.8 * np.c_[-x[:, 1], x[:, 0]], "clones": np.tile(np.arange(400), 2)}
    model = quick(metric, 30, coupling="plan").fit(data, **{evidence: given[evidence]})
    turn = np.angle((model.push(data[0], 0, 1) @ [1, 1j]) / (data[0] @ [1, 1j]))
    assert np.median(turn) == pytest.approx(0.8, abs=0.15)
    with pytest.raises(ValueError, match='coupling="plan"'):
        quick(metric).fit(data, **{evidence: given[evidence]})


def test_conditions_intervals_and_the_report_with_land(tmp_path):
    arms = {"WT": two_types([[100, 100]] * 3), "KO": two_types([[100, 100], *[[160, 40]] * 2], 1)}
    obs = pd.concat([arm.obs.assign(arm=name) for name, arm in arms.items()], ignore_index=True)
    x, t = (np.concatenate([getattr(arm, part) for arm in arms.values()]) for part in "xt")
    model = quick("land", 20, coupling="plan").fit(mfm.Snapshots(x, t, obs=obs), condition="arm")
    table = mfm.confidence(mfm.transition_table, model, "type", condition="KO", resamples=5)
    assert table.loc["B", ("estimate", "A")] < 0.01
    assert (model.sample(1.5, condition="KO")[:, 0] > 0).mean() == pytest.approx(0.8, abs=0.03)

    model.save(tmp_path / "m.mfm")
    mfm.report(mfm.load(tmp_path / "m.mfm"), tmp_path / "r.html", groups="type")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "with growth learned" in page and "learned under the LAND metric" in page
    assert "Not shown" not in page


def test_the_command_takes_the_plan_with_a_metric(tmp_path, capsys):
    data = two_types([[60, 60], [90, 30]])
    pd.DataFrame(data.x).add_prefix("g").assign(day=data.t).to_csv(tmp_path / "c.csv", index=False)
    files = [str(tmp_path / "c.csv"), "-o", str(tmp_path / "m.mfm")]
    assert main(["fit", *files, "--time", "day", "--metric", "rbf", "--coupling", "plan"]) == 0
    said = capsys.readouterr().err
    assert "coupling: plan (with growth)" in said and "metric: rbf (learned paths)" in said


@pytest.mark.parametrize("settings", [{"metric": "euclidean"}, {"conserve_mass": True}])
def test_a_recipe_that_conserves_mass_says_so(settings):
    data = two_types()
    model = quick(**{"metric": "auto"} | settings).fit(data)
    with pytest.warns(UserWarning, match='conserves mass.*coupling="plan"') as caught:
        assert_allclose(model.growth_rate(data[0], 0), 0, atol=1e-9)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("ignored", "others"),
    [
        ({"coupling_batch": 64}, {}),
        ({"coupling_batch": 64}, {"metric": "land", "coupling": "plan"}),
        ({"timed": False}, {}),
        ({"geodesic": mfm.Schedule(steps=5)}, {}),
        ({"regularize": True}, {"metric": "euclidean"}),
        ({"metric_norm": True}, {"metric": "euclidean"}),
        ({"centres": 5}, {"metric": "land"}),
        ({"kappa": 1.0}, {"metric": "land"}),
        ({"sigma": 0.3}, {"metric": "rbf"}),
        ({"power": 2.0}, {"metric": hill}),
        ({"without": ("drift",)}, {"metric": "land"}),
        ({"without": ("spline",)}, {"metric": "land", "coupling": "plan"}),
        ({"without": ("stagger",)}, {"coupling": "entropic"}),
    ],
)
def test_an_ignored_setting_is_named(ignored, others):
    for make in (mfm.MetricFlow, mfm.Recipe):
        with pytest.warns(UserWarning, match=f"{next(iter(ignored))}=.* is ignored"):
            make(**ignored, **others)


def test_settings_that_act_and_the_papers_recipes_are_quiet():
    with warnings.catch_warnings(action="error", category=UserWarning):
        mfm.MetricFlow(metric="land", coupling="plan", sigma=0.2, timed=False, without=("drift",))
        mfm.MetricFlow(coupling="entropic", coupling_batch=64, without=("spline",))
        for experiment, method in itertools.product(EXPERIMENTS.values(), METHODS):
            model = mfm.MetricFlow(recipe=experiment.recipe(method, held_out=2))
            assert not model.replace(seed=1).recipe.steps.regularize


def test_what_only_the_data_show_to_be_ignored_is_named():
    data = two_types()
    with pytest.warns(UserWarning, match="sigma= was ignored"):
        quick("auto", sigma=0.3).fit(data)
    with pytest.warns(UserWarning, match="manifold= is ignored"):
        quick("euclidean").fit(data, manifold=data.x)


def test_a_metric_that_is_cheaper_off_the_data_is_pointed_out():
    t = np.repeat([0, 1], 600)
    data = mfm.Snapshots(np.random.default_rng(0).normal(size=(1200, 60)) + 0.3 * t[:, None], t)
    with pytest.warns(UserWarning, match="midpoints of straight paths cost only"):
        model = quick("rbf", 5, centres=30).fit(data)
    assert model.choices["midpoint cost"][0] < 0.7
    x0, x1 = (torch.tensor(data[time]).float() for time in (0, 1))
    with pytest.warns(UserWarning, match="midpoints of straight paths cost only"):
        mfm.MetricFlowMatcher(mfm.RBF(data.x, 30)).fit(x0, x1, schedule=mfm.Schedule(steps=2))


def test_the_metrics_norm_is_read_at_the_cells_own_places_in_the_moving_frame():
    seen = []

    def spy(x):
        seen.append(x.detach())
        return torch.ones_like(x)

    data = two_types()
    quick(spy, 1, coupling="plan", metric_norm=True, noise=0.0).fit(data)
    assert seen[-1][:, 0].abs().mean().item() == pytest.approx(6, abs=0.5)
    assert seen[-1][:, 2].mean().item() == pytest.approx(1, abs=0.4)


def test_the_matcher_keeps_the_spheres_longitudes():
    data = mfm.datasets.sphere(1500)
    x0, x1 = (torch.tensor(data[time]).float() for time in (0, 1))
    matcher = mfm.MetricFlowMatcher(mfm.LAND(data.x)).fit(x0, x1)
    t = torch.full((500,), 0.5)
    halfway = matcher.sample_location_and_conditional_flow(x0[:500], x1[:500], t)[1]
    straight = 0.63
    assert mfm.wasserstein(halfway, mfm.datasets.sphere_truth(1500)) < 0.7 * straight

    def energy(paths):
        t = (torch.arange(1500) + 0.5) / 1500
        _, x_t, dx_t = paths.sample_location_and_conditional_flow(x0, x1, t)
        return float((matcher.metric(x_t) * dx_t**2).sum(1).mean())

    share = energy(matcher) / energy(mfm.MetricFlowMatcher(mfm.Euclidean()))
    # The history is from a small batch, and a few paths hold much of the energy.
    assert share / 2 < matcher.history[-1].validation < 2 * share


def test_learned_paths_of_version_4_open_whole():
    model = mfm.load(FIXTURES / "model_v4.mfm")
    assert (model.choices["coupling"], model.choices["metric"]) == ("plan", "land")
    expected = np.loadtxt(FIXTURES / "model_v4_halfway.csv", delimiter=",")
    assert_allclose(model.predict(0.5)[:3], expected[:3], atol=1e-4)
    assert_allclose(model.sample(0.5, 500).mean(0), expected[3], atol=0.02)


def test_paths_learned_before_version_4_were_not_regularized():
    model = mfm.load(FIXTURES / "model_v3_land.mfm")
    assert model.recipe.regularize is False and "coupling: ot (" in repr(model)
    expected = np.loadtxt(FIXTURES / "model_v3_land_halfway.csv", delimiter=",")
    assert_allclose(model.predict(0.5)[:3], expected[:3], atol=1e-4)
    assert_allclose(model.sample(0.5, 500).mean(0), expected[3], atol=0.02)


def test_a_default_from_before_the_plan_says_that_it_conserves_mass():
    model = mfm.load(FIXTURES / "model_v1.mfm")
    assert "in minibatches" in repr(model)
    with pytest.warns(UserWarning, match="conserves mass"):
        model.growth_rate(model.data[model.times[0]], model.times[0])


def test_a_lone_model_is_compared_with_straight_paths_on_its_own_plan():
    data = two_types([[100, 100], [133, 67], [160, 40]])
    table = mfm.leave_one_out(quick("land", 10, coupling="plan"), data, 1).set_index("method")
    assert list(table["output"][:3].items()) == [
        ("MFM", "sample"),
        ("straight paths", "sample"),
        ("OT-CFM", "push"),
    ]
    assert table["energy"]["straight paths"] < table["energy"]["OT-CFM"] / 3
