"""The report of a study."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_jax as sae
from sae_jax.report.lead.studies import of_study
from tests.report.browser import assert_fit_to_hand_on, opened
from tests.report.leads import opening

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "ignore::sae_jax.ConvergenceWarning")
MILK = sae.datasets.milk()
MODEL = sae.FayHerriot("direct ~ 1", MILK, area="area", se="se")
TRUTH = {"beta": [1.0], "area_variance": 0.02}
REPLICATES = 40


def studied(estimators, **options):
    return sae.study(MODEL, TRUTH, estimators=estimators, seed=1, **{"replicates": REPLICATES} | options)


def shrunk(weight, se=None):
    def estimator(table):
        estimate = 1 + weight * (table["direct"].to_numpy() - 1)
        return estimate if se is None else (estimate, np.full(43, se))

    return estimator


def sometimes(table):
    if table["direct"].iloc[0] > 1:
        raise ValueError("too high")
    return table["direct"].to_numpy() + 1


@pytest.fixture(scope="module")
def scenarios():
    estimators = {"direct": "direct", "<b>flat</b>": shrunk(0, 0.01)}
    return studied(estimators, scenarios={"area_variance": [1e-4, 2e-4, 1]})


def test_the_best_estimator_and_the_faults_of_the_others():
    result = studied({"direct": "direct", "half": shrunk(0.5, 0.02), "broken": sometimes})
    lead, summary = opening(result), result.summary
    assert "3 estimators (direct, half and broken) on 40 replicates of 43 areas" in lead.text
    assert "is half, by more than Monte Carlo error" in lead.text
    assert (
        f"{(summary['rmse']['half'] / summary['rmse']['direct']) ** 2:.3f} times that of direct" in lead.text
    )
    assert (
        lead.concern(f"half: The coverage of its 95% intervals is {summary['coverage']['half']:.1%}")
        == "results"
    )
    assert lead.concern(f"broken: {summary['failed']['broken']} of its 40 replicates failed") == "results"
    assert "error, for direct." in lead.checked and "not judged throughout for broken" in lead.checked
    assert "No replicate failed" not in lead.checked


@pytest.mark.parametrize(("weights", "apart"), [((0.50, 0.53), False), ((0.50, 0.65), True)])
def test_estimators_are_told_apart_as_by_a_paired_test(weights, apart):
    result = studied({name: shrunk(weight) for name, weight in zip("ab", weights, strict=True)})
    ratio, error = result.efficiency.loc["b", ["efficiency", "efficiency_mcse"]]
    assert (abs(ratio - 1) > stats.t.ppf(0.975, REPLICATES - 1) * error) == apart
    assert ("cannot be told from" in opening(result).text) != apart


def test_an_estimator_is_not_best_for_leaving_out_the_hard_areas():
    hard = MILK["area"] > 10
    data = MILK.assign(direct=MILK["direct"].mask(hard), se=np.where(hard, np.nan, 0.1))
    model = sae.FayHerriot("direct ~ 1", data, area="area", se="se")

    def of_all(table):
        return 1 + 0.67 * (table["direct"].fillna(1).to_numpy() - 1)

    result = sae.study(model, TRUTH, estimators={"some": "direct", "all": of_all}, replicates=REPLICATES)
    assert result.summary["rmse"].idxmin() == "some" and "(MSE) is all, by more" in opening(result).text


def test_one_replicate_settles_nothing():
    lead = opening(studied({"direct": "direct", "half": shrunk(0.5, 0.02)}, replicates=1))
    assert "cannot be told from" in lead.text and not lead.concerns and "not judged" in lead.checked


def test_replicates_that_did_not_converge(scenarios, monkeypatch):
    summary = scenarios.summary.assign(unconverged=[0, 1, 0, 2, 0, 0])
    monkeypatch.setattr(type(scenarios), "summary", summary)
    assert opening(scenarios).concern("<b>flat</b>: 3 of its 120 replicates did not converge") == "results"


def test_a_folder_without_pairs_is_judged_by_the_separate_errors(scenarios, monkeypatch):
    expected = of_study(scenarios, "").table["Smallest MSE"]
    monkeypatch.setattr(scenarios, "_long", scenarios._long.query("metric != 'efficiency'"))
    pd.testing.assert_series_equal(of_study(scenarios, "").table["Smallest MSE"], expected)


def test_each_scenario_has_its_own_best(scenarios):
    lead, rmse = opening(scenarios), scenarios.summary["rmse"].unstack()
    assert "for each of 3 scenarios" in lead.text and "<b>flat</b> in 2 and direct in 1" in lead.text
    assert {row["Scenario"]: row["Smallest MSE"] for row in lead.table} == rmse.idxmin(axis=1).to_dict()
    assert "<b>flat" not in lead.page


@pytest.mark.slow
def test_the_report_in_a_browser(scenarios, tmp_path):
    sae.write_report(scenarios, path := tmp_path / "report.html")
    with opened(path) as page:
        assert_fit_to_hand_on(page, ["summary", "figures", "results", "efficiency", "by-area", "settings"])
