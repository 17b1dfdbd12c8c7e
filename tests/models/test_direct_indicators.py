"""Direct estimates of poverty and inequality."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.households import CENSUS, LINE, NAMES, SUMMARY, SURVEY, by_definition, census, model, wide

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
DESIGNED = SURVEY.assign(
    cluster=SURVEY.index // 3, **{f"r{k}": SURVEY["weight"] * (SURVEY.index % 4 != k) for k in range(4)}
)


def direct(sample=SURVEY, **options):
    return sae.direct("income", sample, **{"area": "area", "poverty_line": LINE} | options)


def test_the_estimates_are_the_samples_own_indicators():
    table = direct()
    assert list(table.columns[:2]) == ["area", "indicator"] and list(table["indicator"][:11]) == NAMES
    assert_allclose(table["estimate"], by_definition(SURVEY["income"].to_numpy().reshape(20, 12)).ravel())


def test_a_poverty_map_shows_the_same_direct_estimates():
    fit = model(weights="weight").fit(simulations=1, bootstrap=0)
    table = direct(weights="weight", strata="area")
    assert_allclose(wide(fit, "direct")[:20].ravel(), table["estimate"])
    assert_allclose(wide(fit, "direct_se")[:20].ravel(), table["se"])


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"strata": "region", "clusters": "cluster"},
        {"replicate_weights": r"r\d", "replicate_method": "jackknife"},
        {"time": "kind"},
    ],
)
def test_the_additive_indicators_are_means_under_any_design(design):
    table = direct(DESIGNED, weights="weight", **design).set_index("indicator")
    for name, response in {"mean": "income", "gap": f"I((income < {LINE}) * (1 - income / {LINE}))"}.items():
        same = sae.direct(response, DESIGNED, area="area", weights="weight", **design)
        assert_allclose(table.loc[name, SUMMARY], same[SUMMARY], atol=1e-12)


def test_the_errors_are_those_of_repeated_clustered_samples():
    """Each of the 300 areas is a sample of 100 clusters of 4, from one population."""
    rng, index = np.random.default_rng(0), np.arange(120_000)
    income = np.exp(3 + np.repeat(rng.normal(0, 0.3, 30_000), 4) + rng.normal(0, 0.4, 120_000))
    sample = pd.DataFrame(
        {"area": index // 400, "cluster": index // 4, "w": 1.0 + index % 3, "income": income}
    )
    table = direct(sample, weights="w", clusters="cluster").groupby("indicator")
    assert_allclose(np.sqrt(table["variance"].mean()) / table["estimate"].std(), 1, atol=0.15)


def test_an_own_indicator_has_the_error_of_the_built_in_one():
    table, own = census(4, 400, 401), {"poor": lambda y, w: jnp.average(y < LINE, weights=w)}
    found = direct(table, indicators=["headcount", own]).set_index("indicator")
    assert_allclose(found.loc["poor", "estimate"], found.loc["headcount", "estimate"])
    assert_allclose(found.loc["poor", "se"], found.loc["headcount", "se"], rtol=0.12)


def test_covariates_bring_their_areas_and_an_indicator_can_be_modelled():
    table = direct(indicators=["mean", "gini"], covariates=CENSUS.groupby("area", as_index=False)["x"].mean())
    assert len(table) == 48 and table["estimate"].isna().sum() == 8
    fit = sae.FayHerriot("estimate ~ x", table.query("indicator == 'gini'"), area="area", se="se").fit()
    assert fit.estimates["estimate"].between(0.1, 0.4).all() and "indicator" not in fit.estimates


def test_an_undefined_indicator_is_empty_and_says_so():
    with pytest.warns(sae.InputWarning, match=r"quintile_share .* area\(s\) 1,"):
        table = direct(SURVEY.assign(income=SURVEY["income"] * (SURVEY.index > 4)))
    assert table["indicator"][table["estimate"].isna()].tolist() == ["quintile_share"]
