"""Every public name explains its arguments, and has an example that runs."""

import doctest
import inspect
import re
import typing

import pandas as pd
import pytest

import sae_jax as sae
from tests.support.pages import ROOT, examples
from tests.support.public import HANDLES, RESULTS, public_names

PUBLIC = public_names()
# These have their examples on the reference's pages, which test_examples.py runs.
ON_A_PAGE = [name for name in PUBLIC if name == "sae_jax.__version__" or ".Convergence." in f"{name}."]
# An inherited method, or a function with two names, is tested once.
DOCUMENTED = {id(PUBLIC[name]): name for name in reversed(PUBLIC) if name not in ON_A_PAGE}
NAMES = sorted(DOCUMENTED.values())


def example_of(name):
    return doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, None)


def test_every_public_name_has_an_example_that_uses_it():
    def is_shown(name):
        code, word = "".join(line.source for line in example_of(name).examples), name.split(".")[-1]
        is_returned = PUBLIC[name] in (*RESULTS, *HANDLES, sae.Fit, sae.selection.Selection)
        return bool(code) and (is_returned or re.search(rf"\b{word}\b", code))

    assert [name for name in NAMES if not is_shown(name)] == []
    pages = "".join(each["code"] for page in ROOT.glob("docs/api/*.md") for each in examples(page))
    assert [name for name in ON_A_PAGE if f".{name.split('.')[-1].lower()}" not in pages] == []


def test_every_argument_is_explained():
    faults = {}
    for name in NAMES:
        each = PUBLIC[name]
        if inspect.isfunction(each) or hasattr(each, "simulate"):
            section = re.search(r"^Args:\n((?:    .*\n)+)", inspect.getdoc(each) + "\n", re.M)
            entries = re.findall(r"^    (\S.*?): ", section[1] if section else "", re.M)
            explained = set(re.findall(r"\w+", " ".join(entries)))
            faults[name] = explained ^ (inspect.signature(each).parameters.keys() - {"self"})
    assert {name: fault for name, fault in faults.items() if fault} == {}


def test_every_class_that_a_public_function_returns_is_public():
    returned = {each.__annotations__.get("return") for each in PUBLIC.values() if inspect.isfunction(each)}
    kinds = {kind for each in returned for kind in (each, *typing.get_args(each)) if inspect.isclass(kind)}
    assert {kind for kind in kinds if kind.__module__.startswith("sae_")} <= set(PUBLIC.values())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE), []
    with pd.option_context("display.width", 110, "display.max_columns", 20):
        outcome = runner.run(example_of(name), out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)
