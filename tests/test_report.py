"""The report: what its opening claims, and how a browser shows it."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from itertools import product

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mfm
from mfm.analysis._confidence import design_for
from mfm.analysis._findings import Findings, control_among
from mfm.analysis._opening import limits, paragraphs
from mfm.analysis._report import _evidence_in_words
from mfm.cli import main

ODD = "<b>&</b><img src=x>"
NAMES = [ODD, *(f"a rather long name for type {k}" for k in range(1, 25))]


def cells(types=25, times=3, each=6):
    """Each type is marked by a gene of its own, and never changes."""
    day = np.repeat(range(times), 2 * types * each)
    kind = np.resize(range(types), len(day))
    x = np.random.default_rng(0).gamma(2, 0.1, (len(day), 30)) + 3 * np.eye(30)[kind]
    x[:, -1] += 0.3 * day
    obs = pd.DataFrame({"day": day, "type": np.array(NAMES)[kind], "dish": 1})
    obs["drug"] = np.where(np.arange(len(day)) // types % 2, "yes", "no")
    var = pd.DataFrame(index=[f"Gene{k}" for k in range(30)])
    umap = np.c_[kind % 5, kind // 5] + 0.3 * x[:, -2:]
    return anndata.AnnData(x, obs.rename(index="c{}".format), var, obsm={"X_umap": umap})


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    cells().write_h5ad(folder / "cells.h5ad")
    words = [str(folder / "cells.h5ad"), "--time", "day", "--groups", "type", "-q"]
    assert main(["report", *words, "-o", str(folder / "report.html")]) == 0
    return folder / "report.html"


def test_the_page_holds_the_findings(page):
    text = html.unescape(page.read_text())
    assert "Not shown" not in text and "--groups type" in text
    assert not re.search(r"""(src|href)=["'](?!data:|#)""", page.read_text())
    for k, name in enumerate(NAMES):
        assert f"<summary>{name}: Gene{k}," in text
        assert re.search(
            rf"<td>{name}</td><td>[\d.]+</td><td>{name}</td><td>(1.00|0.9\d)</td>", text
        )


MEASURE = """<iframe src="report.html" width="WIDTH" height="900"></iframe><script>
frames[0].frameElement.onload = () => {
  const page = frames[0].document;
  page.querySelectorAll("details").forEach(fold => fold.open = true);
  document.title = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth),
    bold: page.querySelectorAll("b").length,
    label: page.body.innerText.includes("<b>&</b>"),
  });
};</script>"""


@pytest.mark.parametrize("width", [1280, 375])
def test_a_browser_shows_it_whole_and_labels_as_text(page, width, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if browser is None:
        pytest.skip("install Chromium to test the report in a browser")
    (frame := page.with_name("frame.html")).write_text(MEASURE.replace("WIDTH", str(width)))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}", frame.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", shown)[1]))
    assert (found["overflow"], found["bold"], found["label"]) == (0, 0, True)
    assert len(found["images"]) == 6 + 25 and min(found["images"]) > 300


def test_conditions_warnings_and_what_cannot_be_shown(tmp_path):
    source = cells(types=2, times=2, each=20)
    source.X = np.round(10 * source.X)
    with pytest.warns(UserWarning, match="raw counts"):
        data = mfm.read(source, "day")
    model = mfm.MetricFlow(pairs=80, matching=mfm.Schedule(steps=20), progress=False)
    mfm.report(model.fit(data, condition="drug"), tmp_path / "r.html", groups="type")
    text = (tmp_path / "r.html").read_text()
    assert "raw counts" in text and "A snapshot is hidden" not in text
    assert text.count("<h3>yes</h3>") == text.count("<h3>no</h3>") + 1
    assert "yes does not clearly differ from no" in text and "No replicates were named" in text
    mfm.report(model, tmp_path / "r.html")
    assert (
        "What becomes of each cell type. Name their annotation" in (tmp_path / "r.html").read_text()
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ("--groups barcode", "past the limit of 450"),
        ("--groups type --replicates dish", "only one replicate"),
        ("--condition late", "only one snapshot"),
        ("--condition drug --reference maybe", "choose from 'no', 'yes'"),
        ("--basis X_tsne", "choose from X_umap"),
        ("--to 7", "No snapshot at time 7"),
    ],
)
def test_bad_options_are_named_before_any_training(tmp_path, monkeypatch, capsys, options, message):
    source = cells()
    source.obs["barcode"] = source.obs_names
    source.obs["late"] = source.obs["drug"].replace({"no": "A", "yes": "B"})
    source.obs.loc[(source.obs["day"] == 2) & (source.obs["drug"] == "yes"), "late"] = "C"
    source.write_h5ad(tmp_path / "c.h5ad")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mfm.flow._fitting.fit", None)
    assert main(f"report c.h5ad --time day -q -o r.html {options}".split()) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "r.html").exists()


@pytest.mark.filterwarnings("error:Glyph", "ignore:No installed font")
def test_labels_in_any_script(tmp_path):
    names, t = np.tile(["神经元", "グリア"], 60), np.repeat([0, 1], 60)
    x = np.random.default_rng(0).normal(np.outer(names == "グリア", [9, 0]))
    model = mfm.MetricFlow(matching=mfm.Schedule(steps=5), progress=False).fit(mfm.Snapshots(x, t))
    mfm.report(model, tmp_path / "report.html", groups=names)
    pictures = re.findall(
        r"svg\+xml;base64,([^\"]+)", (tmp_path / "report.html").read_text("utf-8")
    )
    assert len(pictures) == 3 and all("神经元" in base64.b64decode(p).decode() for p in pictures)
    table = mfm.transition_table(model, names)
    for plot, given in ((mfm.plot.sankey, (model, names)), (mfm.plot.transitions, (table,))):
        plot(*given, ax=Figure().subplots()).figure.savefig(tmp_path / "plot.png")


BRIEF = mfm.MetricFlow(pairs=8, matching=mfm.Schedule(steps=1), progress=False)
lenient = pytest.mark.filterwarnings("ignore::UserWarning")


def trial(kept=1.0, shift=0.0, on_day=1, days=2, mice=3, arms=("control", "drug")):
    """Three settled types in 30 components, and other mice on each day.

    On one day the second arm keeps only some of its NK cells, and its T cells shift.
    """
    rng = np.random.default_rng(0)
    points = []
    tables = []
    for arm, day, mouse in product(arms, range(days), range(mice)):
        treated = arm == arms[1] and day == on_day
        kind = np.repeat([0, 1, 2], rng.poisson([40, 40, 40 * kept if treated else 40]))
        x = rng.normal(rng.normal(0, 0.1, 30), 1, (len(kind), 30)) + 12 * np.eye(30)[kind]
        x[kind == 0] += treated * shift / np.sqrt(30)
        points.append(x)
        types = np.array(["T", "B", "NK"])[kind]
        tables.append(pd.DataFrame({"type": types, "arm": arm, "day": day, "mouse": mouse}))
    obs = pd.concat(tables, ignore_index=True)
    obs["donor"] = obs["mouse"]
    obs["mouse"] = obs.groupby(["arm", "day", "donor"]).ngroup()
    return mfm.Snapshots(np.concatenate(points), obs["day"], obs=obs)


def opening(model, groups="type"):
    """Its paragraphs and limits, without the cost of drawing the rest of the page."""
    labels = None if groups is None else pd.Categorical(model.data.obs[groups])
    reference = "control" if model.conditions else None
    findings = Findings(model, design_for(model, None), labels, end=None, reference=reference)
    return "\n".join([*paragraphs(findings, reference_was_given=False), *limits(findings)])


def with_arms(data, replicates="mouse"):
    return BRIEF.replace().fit(data, condition="arm", replicates=replicates)


@lenient
@pytest.mark.parametrize("replicates", ["mouse", "donor", None])
def test_a_lost_type_and_a_shifted_one_are_each_named(replicates):
    text = opening(with_arms(trial(kept=0, shift=3, mice=4), replicates))
    assert re.search(r"in abundance: NK is 0% of the cells at time 1, against 3\d%", text)
    shift = re.search(r"cells lie: a shift of ([\d.]+) standard deviations in T at time 1", text)
    assert float(shift[1]) == pytest.approx(3, abs=0.4)
    if replicates:  # without them, the mice's own shifts count too
        assert "deviations in B" not in text
    assert re.search(r"not clearly differ from control in \d transitions from time 0 to", text)


@lenient
def test_an_inert_drug_is_cleared_only_of_what_was_tested():
    text = opening(with_arms(trial()))
    assert "drug differs" not in text and "two readings" not in text
    assert (
        "in the abundance of 3 groups at time 0 and time 1, "
        "or in where the cells of 3 groups lie at time 0 and time 1, or in 3 transitions"
    ) in text
    assert "They leave out the model's assumptions" in text


@lenient
def test_an_effect_that_passes_is_found_without_groups():
    text = opening(with_arms(trial(shift=8, on_day=1, days=3)), groups=None)
    assert re.search(r"drug differs from control .* in all cells at time 1\.", text)
    assert "Whether the conditions differ in the abundance" in text


@lenient
def test_one_mouse_an_arm_gives_no_verdict():
    data = trial(kept=0.1, shift=3)
    text = opening(with_arms(data.take((data.t == 0) | (data.obs["donor"] == 0))))
    assert "drug differs from control in" not in text
    assert not re.search("not clearly differ.*time 1", text)
    assert "How drug differs from control at time 1: one of them has a single replicate" in text


def adjoining(inner, outer):
    """Two types that touch, with these counts of cells at each time."""
    counts = np.ravel([inner, outer], order="F")
    kind = np.repeat(np.resize(["inner", "outer"], len(counts)), counts)
    x = np.random.default_rng(0).normal(np.outer(kind == "outer", [3.5, 0, 0, 0, 0]))
    day = np.repeat(range(len(inner)), np.add(inner, outer))
    return mfm.Snapshots(x, day, obs=pd.DataFrame({"type": kind}))


@lenient
def test_a_conversion_comes_with_the_fall_and_what_would_decide():
    data = adjoining(inner=[200, 40], outer=[200, 360])
    text = opening(BRIEF.replace().fit(data)).splitlines()[0]
    assert "of inner become outer" in text and "were sampled less" in text
    assert "inner fell from 50% of the cells at time 0 to 10% at time 1" in text
    assert "growth=" in text and "clones=" in text and "condition=" in text

    text = opening(BRIEF.replace().fit(data, growth=np.ones(len(data)))).splitlines()[0]
    assert "rests on the given growth rates" in text and "growth=" not in text


@lenient
def test_a_dip_between_the_ends_is_a_fall_too():
    data = adjoining(inner=[150, 30, 150], outer=[150, 270, 150])
    text = opening(BRIEF.replace(conserve_mass=True).fit(data))
    assert "of inner become outer" in text
    assert "inner fell from 50% of the cells at time 0 to 10% at time 1" in text


@pytest.mark.parametrize(
    ("others", "control"),
    [
        (["LPS"], "None"),
        (["LPS", "LPS + vehicle"], "no treatment"),
        (["IL-4", "IL-10"], "Non-treated"),
        (["Cisplatin"], "DMSO 0.1%"),
        (["0.1 ng/ml", "10 ng/ml"], "0 ng/ml"),
        ([-1, 10], 0),
        ([True], False),
        (["Dox+"], "Dox-"),
        (["sgKras", "siMyc"], "sgNT"),
        (["KO_ctrl", "WT_drug"], "WT_ctrl"),
        (["Infected"], "Uninfected"),
        (["Nodal", "Tet2-/-", "high", "medium", "0.5 uM", "day 10"], None),
    ],
)
def test_the_reference_is_known_by_its_name(others, control):
    assert control_among(others if control is None else [*others, control]) == control


@lenient
@pytest.mark.parametrize(
    ("arms", "given", "said"),
    [
        (("LPS", "None"), None, "is None, because it is named like a control"),
        (("LPS", "None"), "LPS", "is LPS, as was asked"),
        (("EGF", "LPS"), None, "is EGF, only because it comes first"),
    ],
)
def test_the_page_says_which_arm_is_the_reference(tmp_path, arms, given, said):
    mfm.report(with_arms(trial(arms=arms)), tmp_path / "r.html", reference=given)
    text = (tmp_path / "r.html").read_text("utf-8")
    assert said in text and "To choose another, give reference=" in text


@lenient
def test_the_methods_credit_only_the_evidence_that_was_used(tmp_path):
    day = np.repeat([0, 1], 100)
    x = np.tile(np.random.default_rng(0).normal(size=(100, 2)), (2, 1)) + np.c_[day, 0 * day]
    data = mfm.Snapshots(x, day)
    forward = np.tile([1.0, 0.0], (200, 1))
    model = BRIEF.replace().fit(data, velocity=forward, clones=np.arange(200))  # none recurs
    mfm.report(model, tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text("utf-8")
    assert "informed by the measured velocities." in text and "by the measured clones" not in text
    assert "Measured clones were given, but the fit set them aside." in text

    arm = np.resize(["a", "b"], 200)
    model.fit(data, condition=arm, velocity=np.where((arm == "a")[:, None], forward, np.nan))
    assert "velocities in a; elsewhere the fit set them aside" in next(_evidence_in_words(model))
