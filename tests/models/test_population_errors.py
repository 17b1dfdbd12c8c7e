"""The logistic model's errors of the population's share, and coverage in repeated samples of a population."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sae_jax as sae
from benchmarks import coverage
from sae_jax.models.base import prepared

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")


@functools.cache
def population(spread=0.5):
    """Like the schools: 50 counties of 3 to 900 units. Neighbouring rows are alike."""
    random, sizes = np.random.default_rng(0), np.geomspace(3, 900, 50).astype(int)
    county = np.repeat(range(50), sizes)
    count, nearby = len(county), random.normal(0, 0.4, len(county))[np.arange(len(county)) // 10]
    units = pd.DataFrame({"county": county, "type": random.choice(list("abc"), count)})
    units["meals"] = (random.normal(size=count) + random.normal(0, 0.5, 50)[county]).round(1)
    units["english_learners"] = random.integers(0, 2, count)
    units["eta"] = 0.6 * units["meals"] + spread * (random.normal(size=50)[county] + 2 * nearby)
    return units.assign(y=1 * (random.random(count) < expit(units["eta"] - 1.8)))


def logistic(sample, units=None, **options):
    return sae.Logistic(
        "y ~ meals", sample, area="county", population=population() if units is None else units, **options
    )


SAMPLE = pd.concat(
    [population().query("county > 5").sample(500, random_state=0), population().query("county == 5")]
)


def test_only_the_errors_of_a_fit_change():
    own, rate = (logistic(SAMPLE, errors=errors).fit() for errors in ("population", "model"))
    pd.testing.assert_frame_equal(own.parameters, rate.parameters)
    own, rate = own.estimates, rate.estimates
    assert_allclose(own["estimate"], rate["estimate"])
    assert (own["se"][:5] > 1.4 * rate["se"][:5]).all() and (own["lower"][:5] == 0).all()
    assert own["estimate"].between(own["lower"], own["upper"]).all()
    assert own.loc[5, "se"] == pytest.approx(abs(own.loc[5, "direct"] - own.loc[5, "estimate"]))


def test_the_draws_are_shares_that_the_respondents_allow():
    fit = logistic(SAMPLE).sample()
    rows = fit.estimates
    counts, ones = (
        fit.draws["theta"] * rows["population_size"].to_numpy(),
        (rows["direct"] * rows["n"]).fillna(0),
    )
    assert_allclose(counts, counts.round(), atol=1e-9)
    assert (counts.min((0, 1)) >= ones - 1e-9).all()
    assert (counts.max((0, 1)) <= ones + rows["population_size"] - rows["n"] + 1e-9).all()
    assert fit.convergence.converged and rows.loc[5, "se"] == 0
    assert_allclose(logistic(SAMPLE).fit().estimates["se"][6:], rows["se"][6:], rtol=0.25)


@pytest.mark.statistical
def test_a_limit_equals_the_share_that_it_stands_for():
    rows = logistic(SAMPLE).fit().estimates
    size = rows["population_size"]
    for limit in (rows["lower"], rows["upper"]):
        assert ((limit == (limit * size).round() / size) | (limit == rows["estimate"])).all()


def test_an_area_variance_of_0_leaves_the_errors_honest():
    units = population(0.0).assign(count=1000)
    sample = units.query("county > 0").sample(500, random_state=3)
    fits = [
        logistic(sample, units, population_weights="count", errors=e).fit() for e in ("population", "model")
    ]
    assert fits[0].parameters.loc["area_variance", "estimate"] == 0
    own, rate = (fit.estimates["se"][0] for fit in fits)
    assert own > 1.5 * rate
    bootstrap = logistic(sample, units, population_weights="count").fit(mse="bootstrap", replicates=40)
    assert bootstrap.estimates["se"][0] == pytest.approx(own, rel=0.3)


@pytest.mark.slow
def test_unequal_weights_widen_the_posterior():
    sample = population().query("county > 40").sample(1500, random_state=0)
    sample["w"] = np.where(np.arange(1500) % 5, 1, 12)
    units = population().assign(count=1000)
    even, uneven, former = (
        logistic(sample, units, population_weights="count", **options).sample().estimates["se"][46:].mean()
        for options in ({}, {"weights": "w"}, {"weights": "w", "errors": "model"})
    )
    assert uneven > 1.3 * even and former < 0.8 * uneven


def test_a_population_of_shares_has_the_errors_of_the_rate():
    units = population().assign(share=lambda x: 1 / x.groupby("county")["y"].transform("size"))
    with pytest.warns(sae.InputWarning, match="fewer than the sample"):
        rows = logistic(SAMPLE, units, population_weights="share").fit().estimates
    assert (rows["lower"] > 0).all() and (rows["upper"] < 0.7).all()
    with pytest.raises(sae.InputError, match="errors must be"):
        logistic(SAMPLE, errors="rate")


def by_outcome(*sizes):
    strata = zip((population().query(f"y == {y}") for y in (1, 0)), sizes, strict=True)
    return pd.concat(own.sample(n, random_state=0).assign(w=len(own) / n) for own, n in strata)


def test_weights_that_depend_strongly_on_the_outcome_are_warned_of(recwarn):
    sample = by_outcome(500, 150)
    fit, truth = logistic(sample, weights="w").fit(), population().groupby("county")["y"].mean()
    assert (fit.estimates["estimate"] - truth).mean() > 0.05
    assert any("ones were sampled about 16 times" in text and "too high" in text for text in fit.warnings)
    with pytest.warns(sae.InputWarning, match="zeros were sampled .* too low"):
        sae.direct("I(1 - y)", sample, area="county", weights="w")

    recwarn.clear()
    sae.direct("y", by_outcome(300, 300), area="county", weights="w")
    sae.direct("y", sample.assign(county=sample["county"] % 3), area="county", weights="w")
    rates = 100.0 ** (5 * truth)  # they go with the outcome, but only between areas
    sae.direct("y", sample.assign(w=sample["county"].map(rates)), area="county", weights="w")
    assert not any("were sampled" in str(each.message) for each in recwarn)


def test_the_effective_size_is_that_of_the_weighted_residuals():
    """A strong covariate leaves large residuals to the heavy zeros too, so oversampling ones gains less."""
    random = np.random.default_rng(0)
    units = pd.DataFrame({"county": 0, "meals": random.normal(size=100_000).round(1)})
    p = expit(2.5 * units["meals"] - 3.5)
    units["y"] = 1 * (random.random(len(units)) < p)
    units["w"] = np.where(units["y"], 10, 60)
    sample = units[random.random(len(units)) < 1 / units["w"]]
    expected = len(units) * (p * (1 - p)).sum() / (units["w"] * (units["y"] - p) ** 2).sum()
    cells = prepared(logistic(sample, units, weights="w", area_effect=False)).data.effective().cells
    assert cells.size.sum() == pytest.approx(expected, rel=0.1)


def units_of(name, request):
    if name == "schools":
        return pd.read_csv(request.getfixturevalue("shared") / "data/schools.csv").eval("y = missed_target")
    return population()


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize("route", ["`Binomial.sample()`", "`Logistic.fit()`"])
@pytest.mark.parametrize("design", coverage.DESIGNS)
@pytest.mark.parametrize("name", ["schools", "made"])
def test_intervals_hold_the_populations_share(name, design, route, request):
    found = coverage.scores(units_of(name, request), coverage.DESIGNS[design], coverage.SHARES[route], 50)
    assert found["fitted"] == 50 and found["coverage"] >= 0.93 and min(found["by_class"].values()) >= 0.9
    if name == "schools":
        assert found["width"] <= 0.42 and found["rmse"] <= 0.11


@pytest.mark.statistical
@pytest.mark.slow
def test_the_rates_intervals_would_not():
    route = coverage.POOR_SHARES['`Logistic`, `errors="model"`']
    assert coverage.scores(population(), coverage.simple, route, 20)["coverage"] < 0.85


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize("name", ["schools", "made"])
def test_weights_mend_a_sample_that_depends_on_the_outcome(name, request):
    units = units_of(name, request)
    y = (
        units["score"]
        if name == "schools"
        else units["eta"] + np.random.default_rng(1).normal(size=len(units))
    )
    large = [
        coverage.scores(units.assign(y=y), coverage.by_outcome, route, 50)["by_class"]["20+"]
        for route in coverage.MEANS.values()
    ]
    assert min(large[:2]) >= 0.9 and large[2] < 0.85
