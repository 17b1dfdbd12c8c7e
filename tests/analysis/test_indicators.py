"""Regions, totals, ranks and comparisons of fits that have several indicators."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_jax as sae
from tests.support import households as h
from tests.support.households import CENSUS, LINE, NAMES, REGIONS, SUMMARY, SURVEY, by_definition, model, wide

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
TRUTH = pd.concat(
    {area: pd.Series(by_definition(y.to_numpy()), NAMES) for area, y in CENSUS.groupby("area")["income"]},
    names=["area", "indicator"],
)


@functools.cache
def fitted(method="reml"):
    return model().fit() if method == "reml" else model().sample(draws=250)


def of(fit, indicator, column="estimate"):
    return fit.estimates.query("indicator == @indicator")[column].to_numpy()


@pytest.mark.parametrize("sizes", [None, "people"])
def test_a_regions_posterior_is_that_of_its_households_together(sizes):
    fit, rng = model(population_weights=sizes).sample(draws=250), np.random.default_rng(0)
    beta, effect, variance = (
        fit.draws[x].reshape(1000, -1) for x in ("beta", "area_effect", "unit_variance")
    )
    regions = sae.aggregate(fit, REGIONS)
    for (_, table), mean, sd in zip(
        CENSUS.groupby("region"), wide(regions), wide(regions, "se"), strict=True
    ):
        centre = h.centres(table, beta.T[..., None]) + effect[:, table["area"] - 1]
        incomes = np.exp(rng.normal(centre, np.sqrt(variance)))
        drawn = by_definition(np.repeat(incomes, table.get(sizes, 1), axis=1))
        assert (abs(mean - drawn.mean(0)) < 4 * np.sqrt(2 / 1000) * sd).all()
        assert_allclose(sd, drawn.std(0), rtol=0.1)


def test_the_bootstrap_gives_regions_what_the_posterior_does():
    classical, posterior = (sae.aggregate(fitted(method), REGIONS) for method in ("reml", "mcmc"))
    assert (abs(wide(classical) - wide(posterior)) < 0.4 * wide(posterior, "se")).all()
    assert_allclose((wide(classical, "se") / wide(posterior, "se")).mean(axis=0), 0.97, atol=0.15)


@pytest.mark.slow
@pytest.mark.statistical
def test_the_regions_errors_are_those_of_repeated_samples():
    table, rng, squares, stated = h.census(40, 40, 120, seed=3), np.random.default_rng(5), [], []
    region = (table["area"] - 1) // 4
    by, rows = region.groupby(table["area"]).first(), table.groupby(region).indices
    for seed in range(150):
        table = table.assign(income=(y := h.incomes(table, rng)))
        fit = sae.aggregate(model(h.survey(table, 8, 8, seed), table).fit(bootstrap=16, seed=seed), by)
        squares.append((wide(fit) - [by_definition(y[own]) for own in rows.values()]) ** 2)
        stated.append(wide(fit, "se") ** 2)
    assert_allclose(np.mean(stated, axis=(0, 1)) / np.mean(squares, axis=(0, 1)), 1, atol=0.15)


def test_additive_indicators_are_means_and_inequality_is_not():
    fit, nation = fitted(), sae.aggregate(fitted(), None)
    means = np.average(wide(fit), axis=0, weights=of(fit, "mean", "population_size"))
    assert_allclose(wide(nation)[0, :4], means[:4])
    gaps = (wide(nation) - means)[0] / wide(nation, "se")[0]
    assert gaps[NAMES.index("gini")] > 1 and gaps[NAMES.index("q10")] < -1
    assert np.isnan(of(sae.aggregate(fit, REGIONS.index > 20), "gini", "direct")).all()


@pytest.mark.parametrize("method", ["reml", "mcmc"])
def test_regions_can_be_saved_and_aggregated_again(method, tmp_path):
    fitted(method).save(tmp_path / "areas.nc")
    regions = sae.aggregate(sae.load(tmp_path / "areas.nc"), "region", data=REGIONS.reset_index())
    assert_frame_equal(regions.estimates, sae.aggregate(fitted(method), REGIONS).estimates)
    regions.save(tmp_path / "regions.nc")
    again, once = sae.aggregate(sae.load(tmp_path / "regions.nc"), None), sae.aggregate(fitted(method), None)
    assert_allclose(again.estimates[["estimate", "se"]], once.estimates[["estimate", "se"]], rtol=1e-6)


def test_weights_change_the_mixture_of_areas():
    first = REGIONS.index <= 2
    both = sae.aggregate(
        fitted(), None, weights=np.where(first, [1e6, *[1] * 23], 0), indicator=["gap", "median"]
    )
    assert_allclose(wide(both)[0], wide(fitted())[0, [2, 6]], rtol=0.01)
    alone = sae.aggregate(fitted(), REGIONS.index.where(REGIONS.index == 1, 2))
    assert_allclose(alone.estimates[SUMMARY][:11], fitted().estimates[SUMMARY][:11])


def test_an_own_indicator_is_aggregated_until_the_fit_is_saved(tmp_path):
    fit = model(indicators=["median", {"middle": lambda y, w: jnp.median(y)}]).fit(bootstrap=4, simulations=8)
    assert_allclose(*wide(sae.aggregate(fit, REGIONS)).T, rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(sae.InputWarning, match="holds no code"):
        assert set(sae.aggregate(sae.load(tmp_path / "fit.nc"), REGIONS).estimates["indicator"]) == {"median"}
    with pytest.raises(sae.InputError, match="holds no code"):
        sae.aggregate(sae.load(tmp_path / "fit.nc"), REGIONS, indicator="middle")


def test_a_fit_without_errors_gives_regions_without_them():
    regions = sae.aggregate(model().fit(bootstrap=0), REGIONS)
    assert_allclose(wide(regions), wide(sae.aggregate(fitted(), REGIONS)))
    assert regions.estimates[SUMMARY[1:]].isna().all(axis=None)


def test_what_has_no_regional_figure_is_refused():
    direct = sae.as_fit(sae.direct("income", SURVEY, area="area", poverty_line=LINE))
    adjusted = sae.benchmark(fitted(), 6.0, indicator="gini")
    for fit, options in ((direct, {}), (adjusted, {}), (fitted(), {"average": False})):
        with pytest.raises(sae.InputError, match="of its areas' own"):
            sae.aggregate(fit, None, **options)
        assert len(sae.aggregate(fit, None, indicator="headcount", **options).estimates) == 1


@pytest.mark.parametrize("method", ["reml", "mcmc"])
def test_one_indicator_is_benchmarked_and_the_others_stay(method):
    fit, poor = fitted(method), (CENSUS["income"] < LINE).groupby(CENSUS["region"]).sum()
    met = sae.benchmark(fit, poor, by=REGIONS, weights="population_size", indicator="headcount")
    assert_allclose(np.delete(wide(met), 1, axis=1), np.delete(wide(fit), 1, axis=1))
    assert_allclose(wide(met, "unadjusted"), wide(fit))
    regions = sae.aggregate(met, REGIONS)
    assert_allclose(of(regions, "headcount") * of(regions, "headcount", "population_size"), poor)
    assert_allclose(of(regions, "gini"), of(sae.aggregate(fit, REGIONS), "gini"))
    if method == "mcmc":
        assert_allclose(met.draws["theta"][..., 1::11] @ of(fit, "mean", "population_size"), poor.sum())


def test_targets_can_be_keyed_by_indicator_and_never_mix_them():
    targets = pd.Series({"mean": 500.0, "gap": 2.0}).rename_axis("indicator")
    met = sae.benchmark(fitted(), targets, indicator=["mean", "gap"])
    assert_allclose([of(met, name).sum() for name in targets.index], targets)
    with pytest.raises(sae.InputError, match="sum over several indicators"):
        sae.benchmark(fitted(), 3.0)
    with pytest.warns(sae.InputWarning, match="no weighted sum"):
        sae.benchmark(fitted(), 6.0, indicator="gini")


def test_raking_and_splitting_take_an_indicator():
    data = pd.DataFrame({"region": REGIONS, "half": REGIONS.index > 12}).reset_index()
    margins = {"region": dict.fromkeys(range(4), 2.0), "half": {False: 3.0, True: 5.0}}
    raked = of(sae.rake(fitted(), margins, data=data, indicator="headcount"), "headcount")
    assert_allclose([raked[:12].sum(), raked[::4].sum()], [3, 2])
    cells = CENSUS.groupby(["area", "kind"], as_index=False).size()
    options = {"by": "kind", "shares": "size", "weights": "population_size"}
    parts = sae.split(fitted(), cells, indicator="headcount", **options).estimates["estimate"]
    assert parts.sum() == pytest.approx(of(fitted(), "headcount") @ of(fitted(), "mean", "population_size"))
    for indicator, message in {None: "one indicator at a time", "gini": "no sum over its parts"}.items():
        with pytest.raises(sae.InputError, match=message):
            sae.split(fitted(), cells, indicator=indicator, **options)


def test_areas_are_ranked_within_each_indicator():
    fit = fitted("mcmc")
    every, theta = sae.triple_goal(fit), fit.draws["theta"].reshape(-1, 24, 11)
    ranks = (theta[:, :, None] >= theta[:, None]).sum(axis=2).mean(axis=0)
    assert_allclose(every["expected_rank"], ranks.ravel())
    gini = every.query("indicator == 'gini'").reset_index(drop=True)
    assert_frame_equal(sae.triple_goal(fit, indicator="gini"), gini)
    assert_allclose(sae.ensemble.probability_top(fit, 3).groupby("indicator")["probability"].sum(), 3)
    above = sae.ensemble.probability_above(fit, 0.3, indicator="headcount")
    assert_allclose(above["probability"], (theta[..., 1] > 0.3).mean(axis=0))
    with pytest.raises(sae.InputError, match="one indicator at a time"):
        sae.ensemble.probability_above(fit, 0.3)


def test_fits_are_compared_and_scored_by_indicator():
    errors = pd.Series(wide(fitted()).ravel(), TRUTH.index) - TRUTH
    losses = sae.ensemble.losses(fitted(), TRUTH).xs("model", level="estimator")["rasd"]
    assert_allclose(losses, np.sqrt((errors**2).groupby("indicator").mean())[NAMES])
    fits = {"reml": fitted(), "mcmc": fitted("mcmc")}
    table = sae.compare(fits, truth=TRUTH)
    assert_frame_equal(table.loc["gap"], sae.compare(fits, truth=TRUTH.xs("gap", level=1), indicator="gap"))
    assert (table.loc["gap", "reml"] != table.loc["mean", "reml"]).any()


def test_a_model_of_means_is_compared_with_the_indicator_that_is_named():
    means = sae.NestedError("income ~ x + kind", SURVEY, area="area", population=CENSUS).fit()
    assert len(sae.compare({"map": fitted(), "linear": means}, indicator="mean")) == 3
    with pytest.raises(sae.InputError, match="one indicator at a time"):
        sae.compare({"map": fitted(), "linear": means})
    with pytest.raises(sae.InputError, match="there are none here"):
        sae.aggregate(means, None, indicator="mean")


def test_the_checks_of_estimates_go_by_indicator():
    rows = fitted().estimates.query("indicator == 'gap' and in_sample")
    slope = np.polyfit(rows["estimate"], rows["direct"], 1)[0]
    assert sae.checks.bias_regression(fitted(), indicator="gap")["slope"] == pytest.approx(slope)
    assert sae.checks.publication_flags(fitted()).index.equals(TRUTH.index)


def test_the_line_is_not_tested_where_the_direct_estimates_are_biased():
    assert sae.checks.bias_regression(fitted(), indicator="headcount")["p_value"] > 0.01
    for name in ("gini", "q10"):
        with pytest.warns(sae.InputWarning, match="themselves biased"):
            line = sae.checks.bias_regression(fitted(), indicator=name)
        assert np.isnan(line["p_value"])
        assert np.isfinite(line["slope"])


def test_an_aggregate_says_which_indicators_are_no_means():
    text = " ".join(str(sae.aggregate(fitted(), None, indicator=["gap", "gini"])).split())
    assert "for gini, a group's households are taken together" in text
