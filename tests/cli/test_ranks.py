"""``sae-jax ranks``."""

import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax import cli


@pytest.fixture(scope="module")
def fit():
    milk = sae.datasets.milk().assign(area=lambda frame: frame["area"].map("={}".format))
    return sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").sample(seed=7)


@pytest.fixture
def ranks(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.ranks, "start", lambda: None)  # it changes settings of the whole process
    fit.save("fit.nc")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sae-jax", "ranks", *arguments])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_it_writes_what_the_library_gives(ranks, fit):
    assert (
        ranks("fit.nc", "--level", "0.8", "--top", "5", "--bottom", "3", "--above", "1.1", "--out", "new")[0]
        == 0
    )
    found = pd.read_csv("new/ranks.csv", index_col="area")
    assert found.index[0] == "'=1"
    expected = sae.triple_goal(fit, level=0.8).assign(
        constrained_bayes=sae.ensemble.constrained_bayes(fit)["estimate"],
        probability_top_5=sae.ensemble.probability_top(fit, 5)["probability"],
        probability_bottom_3=sae.ensemble.probability_top(fit, 3, largest=False)["probability"],
    )
    expected["probability_above_1.1"] = sae.ensemble.probability_above(fit, 1.1)["probability"]
    assert list(found) == list(expected)[1:]
    assert_allclose(found, expected.iloc[:, 1:])


@pytest.mark.parametrize(
    "arguments", [["absent.nc"], ["fit.nc", "--top", "44"], ["fit.nc", "--time", "2005"]]
)
def test_bad_input_writes_nothing(ranks, arguments):
    code, _, error = ranks(*arguments, "--out", "new")
    assert code == 2 and error.startswith("Error: ") and not Path("new").exists()
