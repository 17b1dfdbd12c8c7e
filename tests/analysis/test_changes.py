import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.analysis.panels import panel_fit

MONTHS = ["2005-02", "2005-01", "2005-01", "2005-04", "2005-04", "2005-01", "2005-04"]
AREAS = ["b", "a", "b", "b", "a", "c", "c"]
DIRECT = [5, 1, 2, 3, np.nan, 0, 4]
RANDOM = np.random.default_rng(0)
THETA = 10 + RANDOM.normal(size=(2, 500, 1)) + 0.1 * RANDOM.normal(size=(2, 500, 7)) + np.arange(7) / 20


def fit_of(time=MONTHS, theta=THETA):
    return panel_fit(AREAS, time, DIRECT, {"theta": theta})


@pytest.mark.parametrize("relative", [False, True])
def test_change_summarises_the_paired_draws(relative):
    found = sae.change(fit_of(), "2005-01", "2005-04", relative=relative, level=0.8)
    before, after = THETA[..., [2, 1, 5]].reshape(-1, 3), THETA[..., [3, 4, 6]].reshape(-1, 3)
    draws = after / before - 1 if relative else after - before
    assert found["area"].tolist() == ["b", "a", "c"]
    assert_allclose(found["direct"], [0.5, np.nan, np.nan] if relative else [1, np.nan, 4])
    expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.1, 0.9], 0), (draws > 0).mean(0)]
    assert_allclose(found[["estimate", "se", "lower", "upper", "probability_of_increase"]].T, expected)


@pytest.mark.parametrize(
    ("time", "start", "end"),
    [
        (MONTHS, pd.Period("2005-01"), pd.Period("2005-04")),
        (pd.PeriodIndex(MONTHS, freq="M"), "2005-01", "2005-04"),
        (pd.to_datetime(MONTHS), "2005-01", "2005-04-01"),
        (pd.to_datetime(MONTHS) + pd.offsets.MonthEnd(), pd.Timestamp("2005-01-31"), "2005-04"),
        ([f"2005Q{month[-1]}" for month in MONTHS], "2005Q1", pd.Period("2005Q4")),
        ([int(month.replace("-", "")) for month in MONTHS], "2005-01", 200504.0),
        ([int(month[-1]) for month in MONTHS], 1, "4"),
    ],
)
def test_periods_may_be_named_in_an_equivalent_form(time, start, end):
    expected = sae.change(fit_of(), "2005-01", "2005-04")
    pd.testing.assert_frame_equal(sae.change(fit_of(time), start, end), expected)


def test_a_month_between_two_kept_dates_is_not_taken_for_one_of_them():
    fit = panel_fit("a", pd.to_datetime(["2005-01", "2029-01"]), [1, 2], {"theta": THETA[..., :2]})
    assert sae.change(fit, "2005-01", "2029-01")["direct"][0] == 1
    with pytest.raises(sae.InputError, match="2005-07"):
        sae.change(fit, "2005-07", "2029-01")


def test_areas_that_lack_a_period_are_named():
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) a, c lack"):
        found = sae.change(fit_of(), "2005-01", "2005-02")
    assert found["estimate"].notna().tolist() == [True, False, False] and found["direct"][0] == 3


def test_no_relative_change_from_a_value_that_could_be_zero():
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) a could be 0"):
        found = sae.change(
            fit_of(theta=THETA - 10 * (np.arange(7) == 1)), "2005-01", "2005-04", relative=True
        )
    assert found["upper"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("end", "options", "message"),
    [
        ("2005-03", {}, "2005-03"),
        ("2006-04", {}, "2006-04"),
        ("soon", {}, "soon"),
        ("2005-01", {}, "same period"),
        ("2005-04", {"level": 95}, "fraction"),
    ],
)
def test_bad_requests(end, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.change(fit_of(), "2005-01", end, **options)
