"""What `leave_one_out` hands to a model, with a model that only takes notes."""

import numpy as np
import pandas as pd
import pytest

import mfm
from mfm.analysis.evaluation import against_truth, verdict

T = np.tile([100.0, 101, 104, 110], 30)  # the snapshots' rows are interleaved
DATA = mfm.Snapshots(np.random.default_rng(0).normal(size=(120, 2)) + T[:, None], T)


@pytest.fixture
def calls(monkeypatch):
    calls = []

    def fit(self, data, growth):
        calls.append({"recipe": self.recipe, "seed": self.seed, "data": data, "growth": growth})
        return self

    def push(self, x, start, end, **options):
        calls[-1] |= {"x": x, "span": (start, end), "options": options}
        return x + (end - start)

    monkeypatch.setattr(mfm.MetricFlow, "fit", fit)
    monkeypatch.setattr(mfm.MetricFlow, "push", push)
    return calls


def test_the_protocol(calls):
    growth = 1 + np.arange(120) / 1000
    land = mfm.MetricFlow(metric="land")
    table = mfm.leave_one_out(land, DATA, [3, 8], growth=growth, baselines=False)
    assert [c["span"] for c in calls] == [(100, 101)] * 2 + [(101, 104)] * 2
    for call, row in zip(calls, table.itertuples(), strict=True):
        start, hidden = call["span"]
        assert (row.time, row.seed) == (hidden, call["seed"])
        assert call["options"] == {"solver": "euler", "steps": 100}
        np.testing.assert_array_equal(call["data"].x, DATA.x[hidden != T])
        np.testing.assert_array_equal(call["growth"], growth[hidden != T])
        weights = growth[start == T] ** (hidden - start)
        w1 = mfm.wasserstein(DATA[start] + hidden - start, DATA[hidden], weights=weights)
        assert row.w1 == pytest.approx(w1)


def test_the_default_rows(calls):
    model = mfm.MetricFlow(metric="land", coupling="independent", width=7)
    table = mfm.leave_one_out(model, DATA, 1, times=[104])
    assert list(table.method) == [
        "I-MFM",
        "OT-CFM",
        "OT interpolant",
        "mixture",
        "previous snapshot",
    ]
    assert calls[1]["recipe"] == model.recipe.replace(metric="euclidean", coupling="ot")
    assert table.w1[4] == pytest.approx(mfm.wasserstein(DATA[101], DATA[104]))
    plain = mfm.leave_one_out(mfm.MetricFlow(metric="euclidean", coupling="ot"), DATA, 1)
    named = mfm.leave_one_out({"b": model, "a": model}, DATA, 1, baselines=False)
    assert list(plain.method.unique()) == list(table.method[1:])
    assert list(named.method.unique()) == ["b", "a"]


def test_an_estimate_is_labelled_and_the_fit_keeps_every_cell(calls):
    table = mfm.leave_one_out(mfm.MetricFlow(metric="land"), DATA, 1, max_points=10)
    assert not table.exact.any() and "estimates" in verdict(table)
    assert (len(calls[0]["data"]), len(calls[0]["x"])) == (90, 10)


def test_growth_reaches_the_baselines():
    """Two clumps stay where they are, and one doubles in each unit of time."""
    x = np.repeat([0.0, 1, 0, 1, 0, 1], [20, 20, 20, 40, 20, 80])[:, None]
    obs = pd.DataFrame({"g": 1 + x[:, 0]})
    data = mfm.Snapshots(x, np.repeat([0, 1, 2], [40, 60, 100]), obs=obs)
    table = mfm.leave_one_out({}, data, 1, growth="g").query("method != 'mixture'")
    np.testing.assert_allclose(table.w1, [0, 0], atol=1e-9)
    assert mfm.leave_one_out({}, data, 1).w1.min() > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": mfm.MetricFlow}, "must be a MetricFlow"),
        ({"model": {"previous snapshot": mfm.MetricFlow()}}, "no baseline has"),
        ({"data": DATA.x}, "Snapshots"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 1]}, "distinct"),
        ({"growth": "absent"}, "growth column"),
        ({"growth": np.ones(3)}, "shape"),
        ({"max_points": 10**6}, "at most 14,000"),
    ],
)
def test_refusals_come_before_any_fit(calls, options, message):
    with pytest.raises(ValueError, match=message):
        mfm.leave_one_out(**{"model": mfm.MetricFlow(), "data": DATA} | options)
    assert not calls


@pytest.mark.parametrize("time", [99, 101, 110, np.nan])
def test_a_truth_must_lie_between_snapshots(time):
    with pytest.raises(ValueError, match="between"):
        against_truth({}, DATA, DATA[101], time)
