"""The files of a poverty map: their forms, their faults, and the checks of the survey against the model."""

import os
import subprocess
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sae_jax as sae
from sae_jax.data import households as reader
from tests.support.households import CENSUS, LINE, SUMMARY, SURVEY, census, centres, model, survey, wide

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
QUICK = {"simulations": 8, "bootstrap": 4}


def quick(*tables, **options):
    return model(*tables, **options).fit(**QUICK)


def changed(table, row, **values):
    table = table.astype({name: object if isinstance(x, str) else float for name, x in values.items()})
    table.loc[row, list(values)] = list(values.values())
    return table


@pytest.mark.parametrize("form", ["shuffled", "csv", "parquet", "partitioned", "small pieces", "on disk"])
def test_no_result_depends_on_how_the_census_comes(form, tmp_path, monkeypatch):
    expected, given = quick(population_weights="people"), CENSUS.sample(frac=1, random_state=0)
    if form == "csv":
        given.to_csv(given := tmp_path / "census.csv", index=False)
    elif form in ("parquet", "partitioned"):
        layout = {"row_group_size": 300} if form == "parquet" else {"partition_cols": ["kind", "area"]}
        given.to_parquet(given := tmp_path / "census.parquet", index=False, **layout)
    elif form != "shuffled":
        monkeypatch.setattr(reader, "_PIECE", 700)
        monkeypatch.setattr(reader, "_IN_MEMORY", 1000 if form == "on disk" else 2**28)
    found = quick(SURVEY.sample(frac=1, random_state=0), given, population_weights="people")
    assert_frame_equal(found.estimates, expected.estimates, rtol=1e-6, check_dtype=False)
    assert_frame_equal(sae.checks.covariate_means(found), sae.checks.covariate_means(expected))


@pytest.mark.slow
def test_no_result_depends_on_the_number_of_devices(tmp_path):
    script = (
        "import sys, jax; from tests.support import households as h; table = h.census(6, 2e4, 3e4)\n"
        "fit = h.model(h.survey(table, 30, 1), table).fit(simulations=8, bootstrap=4)\n"
        "assert len(jax.devices()) == int(sys.argv[1]); fit.estimates.to_parquet(sys.argv[2])"
    )
    for count in "13":
        flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={count}"
        command = [sys.executable, "-W", "ignore", "-c", script, count, tmp_path / count]
        subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, check=True)
    assert_frame_equal(pd.read_parquet(tmp_path / "1"), pd.read_parquet(tmp_path / "3"), check_exact=True)


def test_an_area_that_spans_many_tiles_gets_the_closed_form_by_simulation_too():
    table = census(5, 1e4, 4e4)
    own = {"poor": lambda y, w: jnp.average(y < LINE, weights=w)}
    fit = model(survey(table, 400, 0), table, indicators=["headcount", own]).fit(simulations=16, bootstrap=0)
    assert_allclose(*wide(fit).T, atol=0.002)


def test_sound_files_give_no_warning_but_of_the_unsampled_areas():
    (only,) = quick().warnings
    assert "4 of the census's 24 areas have no respondent: 21, 22, 23, 24" in only


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sample": changed(SURVEY, 13, income=-2)},
            r"1 income\(s\), in area.* 2, are 0 or less.* 3 is added",
        ),
        ({"sample": changed(SURVEY, 13, income=np.nan)}, "1 record.* no value of 'income'"),
        ({"poverty_line": 0.5}, "outside the range of the survey's incomes.* no respondent is poor"),
        ({"poverty_line": 1e4}, "outside the range of the survey's incomes.* every respondent is poor"),
        ({"poverty_line": None}, f"60% of the survey's median income: {0.6 * SURVEY['income'].median():.6g}"),
        ({"sample": changed(SURVEY, [0, 20], kind="c")}, "'c' in the sample, but not in the census"),
        ({"population": CENSUS.assign(x=CENSUS["x"] + 0.5)}, r"means of these covariates differ.*: x \("),
        ({"population": changed(CENSUS, 3, people=0), "population_weights": "people"}, "1 rec.*weight of 0"),
        ({"sample": SURVEY.drop(columns="people"), "population_weights": "people"}, "has no column 'people'"),
        ({"transform": "none"}, "households are far from normal"),
        (
            {"sample": SURVEY.assign(income=np.log(SURVEY["income"]) ** 0.2), "transform": "box-cox"},
            "at an end",
        ),
        ({"sample": SURVEY.assign(income=SURVEY["income"] + 30), "transform": "box-cox"}, "have no mean"),
    ],
)
def test_what_is_doubtful_is_said_and_kept_with_the_fit(options, message):
    with pytest.warns(sae.InputWarning, match=message) as caught:
        fit = quick(**options)
    assert {str(each.message) for each in caught} == set(fit.warnings)
    assert np.isfinite(fit.estimates[SUMMARY]).all(axis=None)


def test_incomes_of_0_or_less_are_shifted_and_none_is_dropped():
    low = SURVEY.assign(income=SURVEY["income"] - SURVEY["income"].min() - 4)
    options = {"indicators": ["headcount", "mean", "median"]}
    fit, same = (
        quick(low, **options),
        quick(low.assign(income=low["income"] + 5), poverty_line=LINE + 5, **options),
    )
    assert_allclose(wide(fit), wide(same) - [0, 5, 5])
    assert wide(fit, "n")[:, 0].sum() == len(low)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": CENSUS[CENSUS["area"] != 3]}, r"3"),
        ({"population": changed(CENSUS, 3, kind="c")}, r"'c' for area\(s\) 1 of the pop.*not in the sample"),
        ({"population": changed(CENSUS, 3, x=np.nan)}, r"'x' is missing or infinite for area\(s\) 1 of the"),
        ({"population": changed(CENSUS, 3, area=np.nan)}, "rows with no id"),
        ({"population": CENSUS.drop(columns="x")}, "'x'"),
        ({"sample": changed(SURVEY, 13, x=np.nan)}, "'x'.* 2"),
        ({"sample": changed(SURVEY, 13, income=np.inf)}, "income.* 2"),
        ({"sample": SURVEY.assign(income=np.nan)}, "missing in every record"),
        ({"population": CENSUS.groupby("area").head(1)}, "one row for each area"),
        ({"population": changed(CENSUS, 3, people=-1), "population_weights": "people"}, "negative"),
        ({"sample": changed(SURVEY, 3, people=0), "population_weights": "people"}, "not positive"),
        ({"poverty_line": -1}, "poverty_line"),
        ({"transform": "sqrt"}, "box-cox"),
        ({"formula": "income ~ x + (1 | region)"}, "only one"),
        ({"indicators": ["gap", "theil"]}, "'theil'"),
        ({"indicators": []}, "is empty"),
        ({"indicators": ["gap", "gap"]}, "given twice"),
        ({"indicators": {"gini": lambda y, w: y.sum()}}, "name of a built-in"),
        ({"indicators": lambda y, w: y[y < 3].mean()}, "must be a JAX function"),
        ({"indicators": lambda y, w: y * w}, "must return one number"),
    ],
)
def test_what_is_wrong_is_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        model(**options)


@pytest.mark.parametrize(
    "options", [{"bootstrap": 1}, {"bootstrap": -1}, {"simulations": 0}, {"method": "ml"}]
)
def test_wrong_settings_are_refused(options):
    with pytest.raises(sae.InputError, match=next(iter(options))):
        model().fit(**options)


def test_an_indicator_without_a_value_is_empty_and_says_so():
    with pytest.warns(sae.InputWarning, match=r"rich is infinite or undefined"):
        fit = quick(indicators=["mean", {"rich": lambda y, w: y @ (y > 1e9) / (y > 1e9).sum()}])
    assert np.isfinite(wide(fit)[:, 0]).all() and np.isnan(wide(fit)[:, 1]).all()


def test_normality_is_that_of_the_standardised_residuals():
    fit = quick()
    *beta, area_variance, unit_variance = fit.parameters["estimate"]
    gaps = np.log(SURVEY["income"]) - centres(SURVEY, beta)
    share, means = area_variance / (area_variance + unit_variance / 12), gaps.groupby(SURVEY["area"]).mean()
    both = gaps - share * SURVEY["area"].map(means), means
    expected = [[len(x), stats.skew(x), stats.kurtosis(x), *stats.shapiro(x)] for x in both]
    assert_allclose(sae.checks.normality(fit).loc[["unit", "area"]], expected, rtol=1e-6)


def test_covariate_means_allow_for_a_survey_of_some_areas():
    """The survey is of the two regions where x is least, which is no fault of its covariates."""
    part = SURVEY[SURVEY["region"] < 2]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The means")
        row = sae.checks.covariate_means(quick(part)).loc["x"]
    gaps = part["x"] - part["area"].map(CENSUS.groupby("area")["x"].mean())
    assert_allclose(row[:3], [part["x"].mean(), CENSUS["x"].mean(), gaps.mean()])
    assert row["census"] - row["survey"] > 0.4 and row["se"] == pytest.approx(gaps.sem(), rel=0.3)


@pytest.mark.parametrize("check", [sae.checks.normality, sae.checks.covariate_means])
def test_the_checks_of_households_refuse_other_fits(check):
    other = sae.NestedError("income ~ x", SURVEY, area="area", population=CENSUS).fit()
    with pytest.raises(sae.InputError, match="fit of PovertyMap"):
        check(other)
