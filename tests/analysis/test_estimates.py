"""The checks that need only the estimates, and the table of several fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sae_jax as sae
from sae_jax import checks

MILK = sae.datasets.milk()
AREAS = MILK.set_index("area")
TRUTH = AREAS["direct"] * np.linspace(0.8, 1.2, 43)


def with_rows(fit, **columns):
    return sae.Fit(replace(fit._record, rows=fit._record.rows.assign(**columns)))


def test_both_regressions(classical):
    x, y = classical.estimates["estimate"], MILK["direct"]
    line, found = stats.linregress(x, y), checks.bias_regression(classical)
    assert_allclose(found.iloc[:4], [line.slope, line.stderr, line.intercept, line.intercept_stderr])
    free = ((y - line.intercept - line.slope * x) ** 2).sum()
    assert_allclose(found[["f", "df"]], [(((y - x) ** 2).sum() - free) / 2 / (free / 41), 41])
    (slope,), (squares,), *_ = np.linalg.lstsq(x.to_frame(), y)
    se = np.sqrt(squares / 42 / (x @ x))
    found = checks.bias_regression(classical, intercept=False)[["slope", "slope_se", "f", "df"]]
    assert_allclose(found, [slope, se, ((slope - 1) / se) ** 2, 42])


def test_the_share_inside_intervals_and_the_cv_reduction(classical):
    shift = np.where(np.arange(43) < 10, 1.97, -1.95) * MILK["se"]
    fit = with_rows(classical, estimate=MILK["direct"] + shift, in_sample=np.arange(43) > 2)
    assert checks.share_inside_direct_intervals(fit) == 33 / 40
    assert checks.share_inside_direct_intervals(fit, level=0.99) == 1
    halved = with_rows(classical, estimate=MILK["direct"], se=MILK["se"] / 2)
    assert_allclose(checks.cv_reduction(halved)["reduction"], 0.5)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("statcan", "ppccsss"), ("ons", "pppssss"), ("istat-quarterly", "ppppsss"), ((0.1, 0.4), "pccccss")],
)
def test_flags(rule, expected, classical):
    fit = with_rows(classical, estimate=-1.0, se=np.resize([0.1, 0.165, 0.17, 0.25, 0.34, 2, np.nan], 43))
    assert "".join(flag[0] for flag in checks.publication_flags(fit, rule)["flag"].iloc[:7]) == expected


@pytest.mark.parametrize("rule", ["statscan", 20, (0.3, 0.1), (), -1, None])
def test_bad_rules(rule, classical):
    with pytest.raises(sae.InputError, match="rule"):
        checks.publication_flags(classical, rule)


def test_regional_gaps(classical):
    fit = with_rows(classical, estimate=2.0)
    sizes = AREAS.groupby("major_area")["n"].sum()
    targets = (2 * sizes + [1, -2, 3, 0])[::-1]
    gaps = checks.regional_gaps(fit, targets, by=AREAS["major_area"][::-1], weights=AREAS["n"])
    assert gaps.table["gap"].tolist() == [-1, 2, -3, 0] and gaps.absolute_sum == 6
    assert checks.regional_gaps(fit, 2.5, weights=AREAS["n"], average=True).absolute_sum == 0.5
    with pytest.raises(sae.InputError, match="one number for each"):
        checks.regional_gaps(fit, {1: 3.0}, by=AREAS["major_area"])


def test_truth_is_matched_by_id(classical, tmp_path):
    expected = np.abs(classical.estimates["estimate"] / TRUTH.to_numpy() - 1)
    table = MILK.assign(truth=TRUTH.to_numpy())[::-1]
    table.to_csv(tmp_path / "census.csv", index=False)
    for truth in (TRUTH[::-1], TRUTH.to_dict(), table, tmp_path / "census.csv"):
        assert_allclose(checks.absolute_relative_error(classical, truth)["estimate"], expected)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (TRUTH.to_numpy(), "indexed by id"),
        (MILK["direct"], "row number"),
        (TRUTH.drop(7), r"no entry for area\(s\) 7"),
        (TRUTH.rename(str), "type"),
        (pd.concat([TRUTH, TRUTH]), "more than one"),
        (MILK, "column named 'truth'"),
    ],
)
def test_truth_that_does_not_match_is_refused(truth, message, classical):
    with pytest.raises(sae.InputError, match=message):
        checks.absolute_relative_error(classical, truth)


def test_a_fit_over_time(classical):
    fit = with_rows(classical, area=np.arange(43) // 2, time=2000 + np.arange(43) % 2, estimate=2.0)
    truth = fit.estimates[["time", "area"]].assign(truth=4.0)[::-1]
    assert_allclose(sae.compare({"a": fit}, truth=truth).loc["a", ["mean_are", "bias"]], [0.5, -2])
    by = dict.fromkeys(range(22), "x")
    gaps = checks.regional_gaps(fit, {("x", 2001): 40, ("x", 2000): 40}, by=by)
    assert gaps.table["gap"].tolist() == [4, 2]
    assert checks.regional_gaps(fit, {2000: 44, 2001: 41}).absolute_sum == 1
    with pytest.raises(sae.InputError, match="area and time"):
        checks.absolute_relative_error(fit, dict.fromkeys(range(22), 1.0))


def test_the_table_agrees_with_the_single_checks(classical, sampled, logged):
    large = AREAS["n"] >= 250
    fits = {"reml": classical, "hb": sampled, "log": logged}
    table = sae.compare(fits, truth=TRUTH, subsets={"mask": large[::-1], "ids": AREAS.index[large]})
    assert_frame_equal(table.loc["mask"], table.loc["ids"])
    table, cpo = table.loc["mask"], checks.cpo(logged)["cpo"][large]
    errors = checks.absolute_relative_error(classical, TRUTH)[large].mean()
    assert_allclose(table["mean_are"].iloc[:2], errors)
    assert_allclose(table["mean_cv"].iloc[:2], checks.cv_reduction(classical)[large].mean().iloc[:2])
    assert table.loc["log", ["cpo_mean", "cpo_median"]].tolist() == pytest.approx([cpo.mean(), cpo.median()])
    wins = (cpo > checks.cpo(sampled)["cpo"][large]).sum()
    assert (
        table.loc["log", "cpo_ratios_above_1"]
        == wins
        == (checks.cpo_ratios(logged, sampled)[large] > 1).sum()
    )
    assert table["cpo_ratios_above_1"].isna().tolist() == [True, True, True, False]
    flipped = sae.compare(fits, subsets={"mask": large}, reference="log")
    assert flipped.loc[("mask", "hb"), "cpo_ratios_above_1"] == large.sum() - wins


def test_fits_in_another_order_or_of_fewer_areas_are_matched(classical):
    other = sae.Fit(replace(classical._record, rows=classical._record.rows[:0:-1].reset_index(drop=True)))
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) 1 lack"):
        table = sae.compare({"a": classical, "b": other}, truth=TRUTH)
    assert table.loc["a"].tolist() == table.loc["b"].tolist() and table.loc["a", "count"] == 42


def test_a_direct_estimate_of_zero_leaves_every_mean_cv(classical):
    with pytest.warns(sae.InputWarning, match="mean_cv"):
        table = sae.compare({"a": with_rows(classical, direct=MILK["direct"].where(MILK.index > 0, 0))})
    assert_allclose(table.loc["a", "mean_cv"], classical.estimates["cv"][1:].mean())


def test_cpos_of_different_data_are_not_compared(sampled):
    other = with_rows(sampled, direct=100 * MILK["direct"])
    with pytest.raises(sae.InputError, match="direct estimates"):
        checks.cpo_ratios(sampled, other)
    with pytest.warns(sae.InputWarning, match="cannot be compared"):
        assert "cpo_mean" not in sae.compare({"a": sampled, "b": other}, direct=False)


@pytest.mark.parametrize("subset", [[99], [], "1", (MILK["n"] > 200).to_numpy(), MILK["n"] > 200])
def test_bad_subsets(subset, classical):
    with pytest.raises(sae.InputError, match="Subset 's'"):
        sae.compare({"a": classical}, subsets={"s": subset})
