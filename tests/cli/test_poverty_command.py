import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.households import CENSUS, LINE, REGIONS, SUMMARY, SURVEY, model

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")


@pytest.fixture
def run(invoke):
    """Runs a command with the files at hand, and reads one table of its results."""
    SURVEY.to_csv("survey.csv", index=False)
    CENSUS.to_parquet("census", partition_cols=["region"])
    REGIONS.to_csv("regions.csv")

    def run(command, out, name="estimates"):
        status, _, errors = invoke(*command.split(), "--out", out)
        assert status == 0, errors
        return pd.read_csv(f"{out}/{name}.csv")

    return run


@pytest.mark.slow
def test_from_two_files_to_benchmarked_regions(run, tmp_path):
    found = run(
        "fit poverty-map survey.csv --formula income~x+kind --area area --population census "
        "--poverty-line 15 --indicators headcount,gini --transform log-shift --weights weight "
        "--population-weights people --method reml --simulations 8 --bootstrap 4 --checkpoint kept",
        "map",
    )
    options = {"transform": "log-shift", "weights": "weight", "population_weights": "people"}
    fit = model(indicators=["headcount", "gini"], **options).fit(simulations=8, bootstrap=4)
    assert_allclose(found[SUMMARY], fit.estimates[SUMMARY], rtol=1e-5)
    assert list((tmp_path / "kept").glob("tasks-*"))
    met = run("benchmark map/fit.nc --total 3000 --weights population_size --indicator headcount", "met")
    assert met["estimate"][::2] @ met["population_size"][::2] == pytest.approx(3000)
    regions = run("aggregate met/fit.nc --by region --data regions.csv --indicator gini", "regions")
    assert_allclose(
        regions[SUMMARY], sae.aggregate(fit, REGIONS, indicator="gini").estimates[SUMMARY], rtol=1e-5
    )


def test_ranks_of_one_indicator(run):
    (fit := model(indicators=["gap", "mean"]).sample(draws=250)).save("fit.nc")
    found = run("ranks fit.nc --indicator gap --above 0.1", "ranks", "ranks")
    assert list(found["rank"]) == list(sae.triple_goal(fit, indicator="gap")["rank"])


def test_direct_indicators(run):
    found = run(
        "direct survey.csv --response income --area area --poverty-line 15 --indicators gap,q10", "out"
    )
    same = sae.direct("income", SURVEY, area="area", poverty_line=LINE, indicators=["gap", "q10"])
    assert_allclose(found[SUMMARY], same[SUMMARY])
