"""The sentences with which the report of a fit, or of several, opens."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from tests.analysis.panels import panel_fit
from tests.report.leads import assert_true_to, by_hand, opening
from tests.support import households
from tests.support.maps import squares

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "ignore::sae_jax.ConvergenceWarning")
MILK = sae.datasets.milk()


def model(data=MILK, formula="direct ~ C(major_area)", **options):
    return sae.FayHerriot(formula, data, area="area", se="se", **options)


def altered(fit, **columns):
    return sae.Fit(replace(fit._record, rows=fit._record.rows.assign(**columns)))


@pytest.fixture(scope="module")
def fit():
    return model().fit()


def test_a_sound_fit_says_what_passed_and_what_did_not_run(fit):
    data = model().simulate(fit, seed=2)
    lead, rows = opening(fit := model(data).fit()), fit.estimates.set_index("area")
    assert_true_to(fit, lead)
    low, high = (f"{rows['estimate'][i]:.4g} (area {i})" for i in rows["estimate"].agg(["idxmin", "idxmax"]))
    assert f"from {low} to {high}" in lead.text
    assert f"Of the direct estimates, {(data['se'] / data['direct'] <= 0.165).sum()} would pass" in lead.text
    passed, not_run = lead.checked.split("Not run")
    assert not lead.concerns and "Convergence" in passed
    assert "Posterior predictive" in not_run and "Posterior predictive" not in passed


@pytest.mark.parametrize(
    ("rule", "limits", "words"),
    [
        ((0.1, 0.125), (0.1, 0.125), "caution to a CV above 10%, and suppresses one above 12.5%"),
        (0.11, (0.11, 0.11), "The chosen rule suppresses a CV above 11%"),
        ("ons", (0.2, 0.2), "“ons” suppresses a CV above 20%"),
    ],
)
def test_the_users_own_rule(fit, rule, limits, words):
    lead, rows = opening(fit, thresholds=rule), fit.estimates
    assert_true_to(fit, lead, *limits)
    assert words in lead.text
    if len(over := rows["area"][rows["cv"] > limits[1]]):
        assert lead.concern(f"Suppress {len(over)} areas ({over.iloc[0]}, ") == "estimates"


@pytest.mark.parametrize("zero_variance", ["predict", "exact"])
def test_areas_with_no_sample_or_no_direct_error_are_left_out_of_the_gain(zero_variance):
    data = MILK.copy()
    data.loc[:2, ["direct", "se"]], data.loc[5, "se"] = np.nan, 0
    lead = opening(fit := model(data, zero_variance=zero_variance).fit())
    assert_true_to(fit, lead)
    exact = zero_variance == "exact"
    assert "of 39 areas" in lead.text and "leaves out 4 areas" in lead.text
    assert f"{4 - exact} are predicted from the model alone" in lead.text
    passing = (data["se"] / data["direct"]).drop(5).le(0.165).sum() + exact
    assert f"Of the direct estimates, {passing} would pass" in lead.text
    assert any("standard error is 0 for 1 area (6)" in text for text, _ in lead.concerns) == exact
    assert lead.concern("warning") == "warnings"
    assert lead.page.index('id="warnings"') < lead.page.index('id="summary"')


def test_precision_that_was_lost(fit):
    lead = opening(worse := altered(fit, se=1.5 * MILK["se"]))
    assert_true_to(worse, lead)
    assert "Precision was lost" in lead.text and lead.concern("50% larger") == "estimates"


def test_an_estimate_near_zero_does_not_decide_the_gain(fit):
    lead = opening(moved := model(MILK.assign(direct=MILK["direct"] - MILK["direct"][0])).fit())
    assert_true_to(moved, lead)
    assert f"typically {by_hand(fit.estimates)['Standard error, beside direct']}" in lead.text
    assert lead.concern("both signs") == "estimates"


def test_chains_that_did_not_converge():
    lead = opening(fit := model().sample(draws=20, seed=1))
    assert not fit.convergence.converged
    assert_true_to(fit, lead)
    assert lead.text.startswith("The fit did not converge") and "can be published" not in lead.text
    assert lead.concern("did not converge") == "checks" and "Convergence" not in lead.checked
    assert lead.page.index("NOT CONVERGED") < lead.page.index('id="summary"')


def test_a_check_that_is_not_passed_needs_attention(fit):
    lead = opening(altered(fit, estimate=MILK["direct"] + 2.5 * MILK["se"] * (MILK.index < 9)))
    assert lead.concern("9 of the 43 estimates") == lead.concern("bias regression") == "checks"
    assert "Bias" not in lead.checked and "Inside" not in lead.checked
    outlying = model(MILK.assign(direct=MILK["direct"] + 3 * (MILK["area"] == 20))).fit()
    size = sae.checks.standardised_residuals(outlying)[20]
    assert opening(outlying).concern(f"area 20 lie {size:.1f} standard deviations") == "checks"


def test_neighbours_with_like_residuals_need_attention():
    pytest.importorskip("libpysal")
    shapes = squares(5, 8)
    data = pd.DataFrame({"area": shapes["area"], "direct": 10 + np.arange(40) // 8, "se": 0.5})
    assert opening(model(data, "direct ~ 1").fit(), boundaries=shapes).concern("Moran's I") == "checks"


def test_a_check_that_breaks_is_not_taken_for_passed(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("sae_jax.analysis.checks.bias_regression", lambda fit: 1 / 0)
    monkeypatch.setattr("sae_jax.report.page.figures_of", lambda *_: [])
    sae.write_report(fit, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "“Bias regression” met an error" in page and "Not run: Bias regression" in page


def test_errors_against_the_truth_are_over_the_same_areas():
    data = MILK.assign(direct=MILK["direct"].mask(MILK["area"] == 1))
    fit, truth = model(data).fit(), MILK.set_index("area")["direct"].mask(lambda x: x.index == 1, 0.01)
    error = (fit.estimates["estimate"] / MILK["direct"] - 1).abs()[1:].mean()
    assert opening(fit, truth=truth).concern(f"{error:.1%} model, 0.0% direct") == "checks"


def test_adjusted_fits_say_so_and_do_not_claim_the_models_checks(fit):
    halves = {area: area % 2 for area in MILK["area"]}
    raked = sae.rake(fit, [("major_area", {1: 7, 2: 8, 3: 13, 4: 13}), (halves, {0: 20, 1: 21})])
    for adjusted, words, noun in (
        (sae.benchmark(fit, 45), "Benchmarked", "areas"),
        (raked, "Raked", "areas"),
        (sae.aggregate(fit, "major_area", weights="n"), "Aggregated", "groups of areas"),
    ):
        assert_true_to(adjusted, lead := opening(adjusted), noun=noun)
        assert words in lead.text and "Largest residual" in lead.checked.split("Not run")[1]


def test_the_cells_of_a_split_have_no_gain(fit):
    cells = pd.DataFrame({"area": np.repeat(MILK["area"], 2), "sex": ["f", "m"] * 43, "n": 1})
    lead = opening(split := sae.split(fit, cells, by="sex", shares="n"))
    assert "for 86 cells" in lead.text and "no gain in precision can be stated" in lead.text
    assert f"Of the 86 cells, {2 * (fit.estimates['cv'] <= 0.165).sum()} can be published" in lead.text
    assert "86 cells that all have" in opening({"a": split, "b": split}).text


def test_tables_claim_no_gain_of_their_own_and_no_convergence():
    survey, census = households.SURVEY, households.CENSUS
    lead = opening(sae.as_fit(table := sae.direct("income", survey, area="area", weights="weight")))
    assert "no gain in precision to state" in lead.text and lead.checked.startswith("No check was passed.")
    assert f"20 areas, {(table['se'] / table['estimate'] <= 0.165).sum()} can be published" in lead.text
    greg = sae.as_fit(sae.greg("income ~ x", survey, area="area", weights="weight", population=census))
    assert_true_to(greg, lead := opening(greg))
    assert "Convergence" in lead.checked.split("Not run")[1]


def test_rows_over_time_are_not_areas_and_changes_have_no_gain():
    times = ["Mar 2005", "Jan 2005", "Feb 2005"]
    means, spread = np.array([2, 1, 1, 0.4, 1, 1]), np.array([0.05, 0.05, 0.05, 0.1, 0.05, 0.5])
    theta = np.random.default_rng(0).normal(means, spread, (2, 200, 6))
    fit = panel_fit(list("aaabbb"), times * 2, [2, np.nan, 1, 0.4, 1, 1], {"theta": theta})
    assert_true_to(fit, lead := opening(fit))
    assert "2 areas in 3 periods, 6 in all" in lead.text
    assert "latest period (Mar 2005), 1 of 2 areas can be published" in lead.text
    assert lead.concern("Suppress 1 estimate (b in period Feb 2005)") == "estimates"
    changes = opening(sae.as_fit(sae.change(fit, "Jan 2005", "Mar 2005")))
    assert "no gain in precision to state" in changes.text and changes.concern("both signs")


def test_indicators_are_not_pooled():
    fit = households.model(indicators=["mean", "headcount", "gini"]).fit(simulations=8, bootstrap=8)
    assert_true_to(fit, lead := opening(fit))
    rows = fit.estimates.query("direct_se > 0").eval("ratio = se / direct_se")
    ratios = rows.groupby("indicator")["ratio"].median()
    change = {row["Indicator"]: row["Standard error, beside direct"] for row in lead.table}
    best, worst = ratios.idxmin(), ratios.idxmax()
    assert f"{change[best]} for {best} and {change[worst]} for {worst}" in lead.text
    passing = fit.estimates.eval("ok = cv <= 0.165").groupby("indicator")["ok"].sum()
    assert f"{passing.max()} of 24 areas can be published for" in lead.text
    assert f"{passing.min()} of 24 areas for {passing.idxmin()}" in lead.text
    assert "Not run: Bias regression (gini)" in lead.checked
    both = opening({"a": fit, "b": fit})
    assert [row["Publish"] for row in both.table[::2]] == [row["Publish"] for row in lead.table]


def test_a_fit_with_no_errors_claims_nothing():
    lead = opening(households.model(indicators=["mean", "gini"]).fit(simulations=2, bootstrap=0))
    assert "has no standard errors" in lead.text and "typically" not in lead.text
    assert lead.concern("every estimate is flagged") == "estimates"


@pytest.mark.slow
def test_fits_of_an_earlier_release(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "released/fbe0441.zip", tmp_path)
    for path in sorted(set(tmp_path.glob("fits/*.nc")) - {tmp_path / "fits/direct.nc"}):
        assert_true_to(fit := sae.load(path), opening(fit))


def test_a_comparison_names_the_best_by_each_measure(fit):
    truth = fit.estimates.set_index("area")["estimate"] + 0.01
    fits = {"<i>near</i>": fit, "bold": altered(fit, estimate=truth.to_numpy() + 0.2, se=0.02)}
    lead = opening(fits, truth=truth, thresholds=0.12)
    direct = np.sqrt(np.mean((MILK["direct"] - truth.to_numpy()) ** 2))
    assert f"against the truth is 0.01000, of <i>near</i>, against {direct:#.4g} for direct" in lead.text
    assert f"mean CV is {np.mean(0.02 / (truth + 0.2)):.1%}, of bold" in lead.text
    for row, own in zip(lead.table, fits.values(), strict=True):
        assert by_hand(own.estimates, 0.12, 0.12).items() <= row.items()
    assert "were not run" in lead.checked and "<i>" not in lead.page
    assert "need not be the nearest to the truth" in opening(fits).text
