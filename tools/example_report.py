"""The site's example report, with a note that says what its cells are."""

from pathlib import Path

from flags import present

import mfm
from mfm.experiments._simulations import branching

WORM = (
    "<b>An example.</b> These are sensory neurons of the embryo of the worm <i>C. elegans</i>, "
    "and their progenitors (Packer et al., 2019). Times are the embryo's age in minutes, and the "
    "groups are the authors' labels. A worm's lineage never varies, so the truth is known: "
    "ADL_parent gives ADL, and the neuroblast gives ASG and AWA by way of ASG_AWA. "
    "<b>The parents of some neurons, such as AWB and AWC, were not sampled.</b> The model assumes "
    "that every cell descends from one that was, so it gives those neurons the most similar "
    "progenitors as ancestors. Such transitions below are wrong, and so is the early part of "
    "those neurons' gene trends."
)
SIMULATION = (
    "<b>An example.</b> These cells are simulated: one population branches into two types. In "
    "real data, a type whose parents were not sampled is given wrong ones."
)
GUIDE = '<a href="guides/your_own_data.html">The first guide</a> takes these steps one by one.'


def write_example(path: Path) -> None:
    """Of the worm in the first guide, or without its data, of a simulation."""
    model = mfm.MetricFlow(progress=False)
    if present("celegans"):
        model.fit(mfm.read(mfm.datasets.worm(), "time", normalize=True))
        mfm.report(model, path, groups="label", end=621)
        about = WORM
    else:
        print("The example report is of simulated cells. For real ones, run `mfm fetch celegans`.")
        mfm.report(model.fit(branching()), path, groups="type")
        about = SIMULATION
    heading, rest = path.read_text(encoding="utf-8").split("</h1>")
    path.write_text(f'{heading}</h1>\n<p class="note">{about} {GUIDE}</p>{rest}', encoding="utf-8")
