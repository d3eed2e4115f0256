"""`help()` is the manual: every name on the reference page is described, and its example runs."""

import doctest
import inspect
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "tools"))
from reference import entries, is_callable, listed, parameters, sections, signature

matplotlib.use("agg")
ENTRIES = list(entries())
CALLABLES = [pytest.param(e.item, id=e.name) for e in ENTRIES if is_callable(e.item)]
PROPERTIES = [pytest.param(e.item, id=e.name) for e in ENTRIES if isinstance(e.item, property)]


@pytest.mark.parametrize("item", CALLABLES)
def test_every_parameter_and_the_result_are_described(item):
    docstring = sections(item)
    described = []
    for names, kind, description in listed(docstring.get("Parameters", "")):
        assert description, names
        assert kind or names.startswith("*"), names
        described += [name.strip(" *") for name in names.split(",")]
    assert sorted(described) == sorted(parameter.name for parameter in parameters(item))
    if not inspect.isclass(item) and inspect.signature(item).return_annotation not in (
        None,
        "None",
    ):
        assert docstring.get("Returns") or docstring.get("Yields")


@pytest.mark.parametrize("item", CALLABLES)
def test_help_shows_types_by_their_names(item):
    assert "_SupportsArray" not in " ".join(map(str, parameters(item)))


@pytest.mark.parametrize("item", PROPERTIES)
def test_a_property_is_described(item):
    assert item.__doc__


@pytest.mark.parametrize("item", CALLABLES)
def test_the_example_runs_and_prints_what_it_shows(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = sections(item).get("Examples", "")
    test = doctest.DocTestParser().get_doctest(example, {}, item.__qualname__, None, 0)
    assert test.examples
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed = runner.run(test).failed
    plt.close("all")
    assert not failed


def test_a_signature_is_shown_as_a_call():
    def function(x: int, *rest: int, seed: int = 0, **options: str) -> None: ...

    assert signature("f", function) == "f(x, *rest, seed=0, **options)"
    assert signature("g", lambda x, *, n="a": x) == "g(x, *, n='a')"
