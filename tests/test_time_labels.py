"""Properties of time labels: whatever the spelling, the order and the spacing are the real ones."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from mfm import Snapshots
from mfm.data._times import parse_times

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
quarters = st.lists(st.integers(0, 2000).map(lambda n: n / 4), min_size=2, max_size=8, unique=True)
FORMS = ["day{}", "Day {}", "D{}", "d_{}", "day-{}", "E{}", "{}h", "{} hpf", "T{}", " {} ", "{}dpi"]


@seeded
@given(quarters, st.sampled_from(FORMS), st.sampled_from([list, np.array, pd.Categorical]))
def test_labels_keep_their_numbers(times, form, container):
    labels = [form.format(f"{time:g}") for time in times]
    data = Snapshots(np.repeat(times, 2)[:, None], container(np.repeat(labels, 2).tolist()))
    assert data.t.tolist() == np.repeat(times, 2).tolist()
    for label, time in zip(labels, times, strict=True):
        assert data[label].tolist() == [[time], [time]]


@seeded
@given(st.lists(st.tuples(st.integers(0, 99), st.sampled_from(["h", " Days", "wk"])), max_size=6))
def test_mixed_units_share_one_scale(amounts):
    hours = {"h": 1, " Days": 24, "wk": 168}
    amounts = [(8, "h"), *amounts]
    read = parse_times([f"{n}{unit}" for n, unit in amounts])
    assert read.t.tolist() == [n * hours[unit] for n, unit in amounts]
    assert "hours" in read.note


@seeded
@given(
    st.lists(st.dates(dt.date(1990, 1, 1), dt.date(2090, 1, 1)), min_size=2, max_size=6),
    st.sampled_from([str, pd.Timestamp, "{:%d.%m.%Y}".format, "{:%d %b %Y}".format, lambda d: d]),
)
def test_dates_count_days(dates, form):
    expected = [(date - min(dates)).days for date in dates]
    assert parse_times([form(date) for date in dates]).t.tolist() == expected


@seeded
@given(st.permutations(["naive", "primed", "early", "late", "adult"]))
def test_words_need_an_order(words):
    with pytest.raises(ValueError, match="time_map"):
        parse_times(pd.Categorical(sorted(words), words))
    ordered = pd.Categorical(sorted(words), words, ordered=True)
    assert parse_times(ordered).t.tolist() == [words.index(word) for word in sorted(words)]
    mapping = {word.upper(): 3 * i for i, word in enumerate(words)}
    assert parse_times(words, time_map=mapping).t.tolist() == [0, 3, 6, 9, 12]


@seeded
@given(st.lists(st.integers(-999, 999), min_size=6, max_size=60, unique=True), st.integers(2, 3))
def test_bins_keep_every_row_in_order(times, bins):
    t = parse_times(times, bins=bins).t
    sizes = np.unique(t, return_counts=True)[1]
    assert len(sizes) == bins and np.ptp(sizes) <= 2
    assert (np.diff(t[np.argsort(times)]) >= 0).all()
    assert t.mean() == pytest.approx(np.mean(times), abs=1e-9)


@settings(seeded, max_examples=200)
@given(st.lists(st.text("0123456789dayhE-+.,/: _", max_size=10) | st.text(max_size=5), min_size=1))
def test_any_text_is_read_or_refused(labels):
    try:
        t = parse_times(labels).t
    except ValueError as error:
        assert "time" in str(error)
    else:
        assert len(t) == len(labels) and np.isfinite(t).all()


@pytest.mark.parametrize(
    "labels",
    [
        ["1,000", "2,000"],
        ["day2", "3"],
        ["D8_5", "D9_5"],
        ["<1", "2"],
        ["12:30", "13:00"],
        ["2024-01-01T00:00Z", "2024-01-02T00:00"],
        [True, False],
        pd.Categorical(["T1", "T2"], ["T2", "T1"], ordered=True),
    ],
    ids=str,
)
def test_ambiguous_labels_are_refused(labels):
    with pytest.raises(ValueError, match="mapping"):
        parse_times(labels)


def test_durations_and_time_zones():
    assert parse_times(pd.to_timedelta(["12h", "2D"])).t.tolist() == [0.5, 2]
    assert parse_times(["2024-01-01T12:00+06:00", "2024-01-01T12:00Z"]).t.tolist() == [0, 0.25]
