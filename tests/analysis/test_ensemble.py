"""Ranks, ensemble estimates and losses, against brute force."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import sae_jax as sae
from sae_jax import ensemble
from sae_kernels import ensembles
from tests.analysis.panels import panel_fit

MONTHS = ["2005-01", "2005-02"]
THETA = np.random.default_rng(0).normal(np.arange(8) / 3, 1, (2, 100, 8))


def one_period(theta):
    areas = theta.shape[-1]
    return panel_fit(np.arange(areas), 1, np.zeros(areas), {"theta": theta})


def panel(rows=slice(None)):
    area, time = np.repeat(list("dcba"), 2), np.tile(MONTHS, 4)
    return panel_fit(area[rows], time[rows], np.arange(8.0)[rows], {"theta": THETA[..., rows]})


@pytest.mark.parametrize("theta", [THETA, THETA.clip(0), THETA.round(), THETA[:1, :41]])
def test_ranks_equal_a_count_of_pairs(theta):
    found, draws = sae.triple_goal(one_period(theta), level=0.9), theta.reshape(-1, 8)
    ranks = (draws[:, :, None] >= draws[:, None]).sum(2)
    firsts = 1 + (draws[:, :, None] > draws[:, None]).sum(2)
    expected = ranks.mean(0)
    assert_allclose(found["expected_rank"], expected)
    assert_array_equal(found["rank"], (expected[:, None] >= expected).sum(1))
    assert_array_equal(found["rank_lower"], -np.quantile(-firsts, 0.95, axis=0, method="inverted_cdf"))
    assert_array_equal(found["rank_upper"], np.quantile(ranks, 0.95, axis=0, method="inverted_cdf"))
    assert_array_equal(
        found["estimate"], np.quantile(draws, (2 * found["rank"] - 1) / 16, method="inverted_cdf")
    )
    assert_array_equal(found["estimate"], ensembles.triple_goal(draws).estimate)


def test_exact_areas_that_tie():
    fit = one_period(np.tile([5.0, 0, 0, 2], (2, 10, 1)))
    with pytest.warns(sae.InputWarning, match="order of the rows"):
        found = sae.triple_goal(fit)
    assert found.iloc[:, 2:].to_numpy().T.tolist() == [
        [5, 0, 0, 2],
        [4, 2, 2, 3],
        [4, 1, 2, 3],
        [4, 1, 1, 3],
        [4, 2, 2, 3],
    ]
    assert ensemble.probability_top(fit, 1, largest=False)["probability"].tolist() == [0, 0.5, 0.5, 0]
    assert ensemble.probability_above(fit, 2)["probability"].tolist() == [1, 0, 0, 0]
    assert ensemble.distribution(fit, [-1, 0, 2, 5])["share"].tolist() == [0, 0.5, 0.75, 1]


def test_a_sampled_fit_and_its_file(sampled, tmp_path):
    draws, found = sampled.draws["theta"].reshape(-1, 43), sae.triple_goal(sampled)
    assert list(found) == ["area", "estimate", "expected_rank", "rank", "rank_lower", "rank_upper"]
    ranks = 1 + draws.argsort(1).argsort(1)
    assert_allclose(found["expected_rank"], ranks.mean(0))
    assert_allclose(ensemble.probability_top(sampled, 5)["probability"], (ranks > 38).mean(0))
    assert_allclose(ensemble.probability_above(sampled, 1)["probability"], (draws > 1).mean(0))
    assert_allclose(ensemble.distribution(sampled)["share"], np.arange(101) / 100, atol=2 / draws.size)
    sampled.save(tmp_path / "fit.nc")
    assert_frame_equal(sae.triple_goal(sae.load(tmp_path / "fit.nc")), found)


@pytest.mark.slow
def test_a_benchmarked_fit_is_ranked_by_its_adjusted_draws(sampled):
    adjusted = sae.benchmark(sampled, 86.0)
    assert_allclose(ensemble.constrained_bayes(adjusted)["estimate"].sum(), 86)
    # One positive ratio for each draw changes no rank.
    assert_allclose(sae.triple_goal(adjusted)["expected_rank"], sae.triple_goal(sampled)["expected_rank"])


def test_constrained_bayes_has_the_expected_mean_and_spread(sampled):
    draws, found = sampled.draws["theta"].reshape(-1, 43), ensemble.constrained_bayes(sampled)["estimate"]
    assert_allclose([found.mean(), found.var()], [draws.mean(), draws.var(1, ddof=1).mean()])
    assert_allclose(np.corrcoef(found, draws.mean(0))[0, 1], 1)
    assert_allclose(found, ensembles.constrained_bayes(draws))


def test_constrained_bayes_warns_of_an_impossible_value():
    theta = np.random.default_rng(0).exponential(1, (2, 200, 20)) * (np.arange(20) > 0)
    with pytest.warns(sae.InputWarning, match="outside the range"):
        assert ensemble.constrained_bayes(one_period(theta))["estimate"][0] < 0


def test_each_period_is_ranked_by_itself():
    every = sae.triple_goal(panel())
    assert_frame_equal(every[["area", "time"]], panel().estimates[["area", "time"]])
    second = sae.triple_goal(panel(), time=pd.Period("2005-02"))
    assert_frame_equal(second, every[1::2].reset_index(drop=True))
    assert_frame_equal(second.iloc[:, 2:], sae.triple_goal(one_period(THETA[..., 1::2])).iloc[:, 2:])
    shares = ensemble.distribution(panel(), 1).set_index("time")["share"]
    assert_allclose(shares[MONTHS], [(THETA[..., t::2] <= 1).mean() for t in (0, 1)])
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) a have no row in some of 2005-02"):
        assert sorted(sae.triple_goal(panel(slice(7)), time="2005-02")["rank"]) == [1, 2, 3]


def test_losses_match_the_truth_by_id():
    truth = panel().estimates[["area", "time"]].assign(truth=np.arange(8) / 3)
    found = ensemble.losses(panel(), truth[::-1])
    second = ensemble.losses(panel(), truth[1::2].set_index("area")["truth"], time="2005-02")
    assert_frame_equal(found.loc["2005-02"], second)
    tables = [panel().estimates, ensemble.constrained_bayes(panel()), sae.triple_goal(panel())]
    for name, table in zip(["model", "constrained_bayes", "triple_goal"], tables, strict=True):
        expected = ensembles.losses(table["estimate"].to_numpy()[1::2], truth["truth"].to_numpy()[1::2])
        assert_allclose(second.loc[name], expected)
    assert_allclose(second.loc["direct", ["rrasd", "vr"]], [0, 9])


def test_losses_without_draws_or_without_a_direct_estimate(classical):
    found = ensemble.losses(classical, classical.estimates.set_index("area")["estimate"])
    assert list(found.index) == ["direct", "model"] and found.loc["model"].tolist() == [0, 0, 1, 0]
    fit = panel_fit(list("abc"), 1, [1, np.nan, 2], {"theta": THETA[..., :3]})
    assert ensemble.losses(fit, {"a": 0, "b": 1, "c": 2}, time=1).loc["direct"].isna().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sae.triple_goal(THETA), "Expected a Fit"),
        (lambda: sae.triple_goal(panel(), level=95), "level"),
        (lambda: sae.triple_goal(panel(), time="2006-01"), "2005-01, 2005-02"),
        (lambda: sae.triple_goal(one_period(THETA * [1, np.nan, *[1] * 6])), r"\(1, 1\) have missing"),
        (lambda: ensemble.probability_top(panel(), 5), "from 1 to 4"),
        (lambda: ensemble.probability_top(panel(), 0.1), "whole number"),
        (lambda: ensemble.probability_above(panel(), np.nan), "finite"),
        (lambda: ensemble.distribution(panel(), "low"), "list of numbers"),
        (lambda: ensemble.losses(panel(), dict.fromkeys("abcd", 1)), "area and time"),
        (lambda: ensemble.losses(panel(), dict.fromkeys("abc", 1), time="2005-01"), "no entry.*'d'"),
        (lambda: ensemble.losses(panel(), dict.fromkeys("abcd", np.nan), time="2005-01"), "missing"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sae.InputError, match=message):
        call()


def test_a_fit_without_draws_or_periods_is_refused(classical, sampled):
    with pytest.raises(sae.InputError, match=r"model\.sample"):
        sae.triple_goal(classical)
    with pytest.raises(sae.InputError, match="has none"):
        sae.triple_goal(sampled, time=2005)


@pytest.mark.parametrize(
    ("draws", "dtype"),
    [
        (250, "float64"),
        *(pytest.param(1000, dtype, marks=pytest.mark.slow) for dtype in ("float64", "float32")),
    ],
)
def test_every_us_county_needs_under_three_times_the_draws(draws, dtype):
    theta = np.random.default_rng(0).random((4, draws, 3143), dtype)
    fit = one_period(theta)
    tracemalloc.start()
    try:
        found = sae.triple_goal(fit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert theta.nbytes + peak <= 3 * theta.nbytes
    assert_allclose(found["expected_rank"].mean(), 1572)
