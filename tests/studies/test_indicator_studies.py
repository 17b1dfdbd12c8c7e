"""Studies of a poverty map, which score each indicator apart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_jax as sae
from tests.support.households import CENSUS, LINE, NAMES, TRUTH, by_definition, model

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
WANTED = ["mean", "headcount", "gini"]
ESTIMATORS = {"direct": "direct", "best": {"method": "reml", "simulations": 16, "bootstrap": 8}}


def test_a_study_of_the_model_scores_each_indicator_in_its_own_units(tmp_path):
    options = {"estimators": ESTIMATORS, "replicates": 12, "out": tmp_path}
    result = sae.study(model(indicators=WANTED), TRUTH, **options)
    best = result.summary.xs("best", level="estimator")
    assert list(best.index) == WANTED and (best["failed"] == 0).all()
    assert best["rmse"]["mean"] > 1 > 0.2 > best["rmse"]["headcount"] > best["rmse"]["gini"]
    assert (abs(best["bias"]) < 4 * best["bias_mcse"]).all() and best["coverage"].between(0.8, 1).all()
    assert (result.efficiency.xs("best", level="estimator")["efficiency"] < 0.9).all()
    assert len(result.by_area) == 3 * 2 * 24
    assert_frame_equal(sae.study(model(indicators=WANTED), TRUTH, **options).summary, result.summary)
    assert sae.plots.study(result, indicator="gini").get_title() == "gini"


@pytest.mark.parametrize("sizes", [None, "people"])
def test_the_truth_of_a_population_is_its_own_indicators(sizes):
    people = CENSUS.loc[CENSUS.index.repeat(CENSUS.get(sizes, 1))]
    own = [by_definition(y.to_numpy(), LINE) for _, y in people.groupby("area")["income"]]
    truth = pd.DataFrame(own, columns=NAMES)[WANTED].to_numpy()
    estimators = {"nothing": lambda table: np.zeros(truth.size), **ESTIMATORS}
    built = model(indicators=WANTED, population_weights=sizes)
    result = sae.study(built, population=CENSUS, sample_size=400, estimators=estimators, replicates=6)
    found = result.by_area.reset_index().query("estimator == 'nothing'")
    assert_allclose(-found["bias"], truth.T.ravel())
    errors = result.summary["rmse"].unstack()
    assert (errors["best"] < errors["direct"]).all() and (errors["direct"] < 0.5 * errors["nothing"]).all()


def test_greg_is_refused():
    with pytest.raises(sae.InputError, match="GREG estimates means alone"):
        sae.study(model(), population=CENSUS, sample_size=400, estimators=["greg"], replicates=2)


@pytest.mark.slow
def test_scenarios_of_the_posterior_and_a_benchmark_within_each_indicator(tmp_path):
    estimators = {"mcmc": "mcmc", "met": {"method": "reml", "bootstrap": 0, "benchmark": "truth"}}
    options = {"estimators": estimators, "replicates": 3, "mcmc": {"draws": 128}}
    built = model(indicators=["mean", "gap"])
    result = sae.study(built, TRUTH, scenarios={"area_variance": [0.01, 0.1]}, **options)
    assert result.summary.index.names == ["scenario", "indicator", "estimator"]
    assert_allclose(result.summary["bias"].xs("met", level="estimator"), 0, atol=1e-9)
    assert (result.summary["coverage"].xs("mcmc", level="estimator") > 0.8).all()
    sae.write_report(result, tmp_path / "study.html")
    assert "Bias: gap" in (tmp_path / "study.html").read_text()
