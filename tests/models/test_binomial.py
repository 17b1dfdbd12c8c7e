"""The binomial model: its effective sample sizes, its target, and its input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_kernels.core.random import Source
from sae_kernels.counts import binomial, tuned
from tests.support.calibration import beyond_chance, calibration_scores

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")


def areas(**columns):
    """The first area has no sample, the next two are unanimous, and the last was asked whole."""
    n, ones = np.array([0, 1, 3, 4, 6, 9, 12, 20, 30, 10]), np.array([np.nan, 1, 0, 1, 4, 2, 7, 3, 14, 4])
    people = [5, 4, 9, 30, 40, 200, 90, 1e3, 1e6, 10]
    table = pd.DataFrame({"y": ones / n, "n": n, "people": people, "x": np.cos(np.arange(10))})
    return table.eval("v = y * (1 - y) / n").assign(**columns)


def model(table=None, formula="y ~ x", **options):
    options = {"n": "n", "variance": "v", "population_size": "people"} | options
    return sae.Binomial(formula, areas() if table is None else table, **options)


def survey(sizes, cluster=1, seed=0):
    """Within a cluster all answer alike, so its size is the design effect."""
    random, area = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame({"area": area, "y": 1 * (random.random(len(area)) < 0.35), "psu": range(len(area))})
    return frame.loc[frame.index.repeat(cluster)]


def effective_share(table, **options):
    rows = prepared(sae.Binomial("direct ~ 1", table, n="n", **options or {"se": "se"})).rows
    return (rows["effective_n"] / rows["n"]).to_numpy()


@pytest.mark.slow
def test_its_ordinates_compare_with_those_of_fay_herriot_and_not_of_logistic():
    records = survey([400] * 12)
    table = sae.direct("y", records, area="area")
    own, normal = (
        kind("direct ~ 1", table, area="area", n="n", se="se").sample()
        for kind in (sae.Binomial, sae.FayHerriot)
    )
    assert_allclose(sae.checks.cpo_ratios(own, normal).median(), 1, atol=0.1)
    of_answers = sae.Logistic("y ~ 1", records, area="area", population=records).sample()
    with pytest.raises(sae.InputError, match="respondents' answers"):
        sae.checks.cpo_ratios(own, of_answers)


@pytest.mark.parametrize("sizes", [[2] * 200, [1, 2, 3] * 80, [1, 3, 10, 60] * 10], ids=str)
@pytest.mark.parametrize("design", [{}, {"strata": "area", "lonely_psu": "certainty"}])
@pytest.mark.parametrize("dropped", [[], ["design_n"]])
def test_a_simple_random_sample_has_no_design_effect(sizes, design, dropped):
    table = sae.direct("y", survey(sizes), area="area", **design).drop(columns=dropped)
    assert_allclose(effective_share(table), 1)


def test_clusters_have_their_design_effect_however_few_they_are():
    table = sae.direct("y", survey([1, 2, 3, 5] * 60, cluster=4), area="area", clusters="psu")
    assert_allclose(effective_share(table), 1 / 4, rtol=0.05)


@pytest.mark.parametrize("form", ["variance", "se", "moe", "cv"])
def test_the_errors_give_one_design_effect_in_every_form(form):
    table = sae.direct("y", survey([1, 8, 20, 40] * 10), area="area", deff=3)
    share = effective_share(table.assign(moe=1.6448536 * table["se"]), **{form: form})
    assert_allclose(share, np.where(table["n"] == 1, 1, 1 / 3), rtol=1e-5)


def test_the_posterior_is_that_of_the_populations_share():
    """By sums over a grid of β, √A and v/√A."""
    table = areas()
    fit = model(formula="y ~ 1").sample(draws=5000)
    beta, sd, z = np.ix_(np.linspace(-4, 4, 61), np.arange(0.02, 4.5, 0.04), np.linspace(-7, 7, 141))
    rate, moments, weight = special.expit(beta + sd * z), [], np.exp(-((beta / 2.5) ** 2 + sd**2) / 2)[..., 0]
    for ones, n, size in zip((table["y"] * table["n"]).fillna(0), table["n"], table["people"], strict=True):
        terms = rate**ones * (1 - rate) ** (n - ones) * np.exp(-(z**2) / 2) + 1e-300
        mean = (ones + (size - n) * rate) / size
        square = mean**2 + (size - n) * rate * (1 - rate) / size**2
        moments.append([(terms * x).sum(-1) / terms.sum(-1) for x in (mean, square)])
        weight = weight * terms.sum(-1)
    mean, square = (np.array(moments) * weight / weight.sum()).sum((2, 3)).T
    assert_allclose(fit.estimates["estimate"], mean, atol=0.006)
    assert_allclose(fit.estimates["se"], np.sqrt((square - mean**2).clip(0)), rtol=0.04, atol=1e-7)
    counts = fit.draws["theta"] * table["people"].to_numpy()
    assert_allclose(counts, counts.round(), atol=1e-6)
    assert fit.estimates.loc[2, "lower"] == 0 and fit.estimates.loc[1, "upper"] == 1
    assert fit.convergence.converged and fit.estimates["in_sample"].tolist() == [False] + [True] * 9


def test_the_fit_is_near_the_posterior_and_knows_its_respondents():
    fitted, sampled = model().fit().estimates, model().sample().estimates
    assert_allclose(fitted["estimate"], sampled["estimate"], atol=0.06)
    assert_allclose(fitted["se"], sampled["se"], rtol=0.25)
    assert fitted.loc[9, ["estimate", "se", "lower", "upper"]].tolist() == [0.4, 0, 0.4, 0.4]
    assert fitted.loc[1, "lower"] == 0.25 and fitted.loc[2, "upper"] <= 6 / 9
    rates = model(population_size=None).fit().estimates
    assert fitted.loc[0, "se"] > 1.2 * rates.loc[0, "se"]
    assert_allclose(
        fitted.loc[8, ["estimate", "se"]].tolist(), rates.loc[8, ["estimate", "se"]].tolist(), rtol=1e-3
    )


def test_a_sample_of_zeros_has_a_posterior_and_converges():
    zeros = model(areas(y=0.0, v=0.0, n=300, people=[301, 303, *[5000] * 8]))
    fit = zeros.sample()
    assert fit.convergence.converged and (fit.estimates["upper"] < 0.01).all()
    with pytest.raises(sae.InputError, match=r"both outcomes.*Use sample\(\)"):
        zeros.fit()
    with pytest.raises(sae.InputError, match="improper"):
        model(areas(y=0.0, v=0.0), prior="flat").sample()


def test_a_level_of_zeros_is_refused_only_without_a_prior():
    separated = model(areas(kind=list("aabaaaaaaa")), "y ~ kind")
    with pytest.raises(sae.InputError, match=r"always 0 where kind is 'b'.*sample\(\)"):
        separated.fit()
    assert separated.sample().estimates.loc[2, "estimate"] < 0.1


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"y": areas()["y"] * 100}, {}, r"outside \[0, 1\].*Divide percentages"),
        ({}, {"variance": None}, "exactly one.*got none"),
        ({}, {"effective_n": "n"}, "got `variance` and `effective_n`"),
        ({}, {"n": None}, "`variance` needs `n`"),
        ({}, {"n": None, "variance": None, "effective_n": "n"}, "`population_size` needs `n`"),
        ({"e": 0}, {"variance": None, "effective_n": "e"}, "'e'.*not positive"),
        ({"n": -1}, {}, "missing or negative"),
        ({"people": 8}, {}, "number of respondents, for area.* 5, 6, 7, 8, 9"),
        ({"people": np.nan}, {}, "'people'.*missing"),
        ({"v": -1}, {}, "negative"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(sae.InputError, match=message):
        model(areas(**columns), **options)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"v": 0.0}, "taken as 1"), ({"v": areas()["v"] * 1e4}, "percentages"), ({"n": 3}, "but not both")],
)
def test_doubtful_input(columns, message):
    with pytest.warns(sae.InputWarning, match=message):
        model(areas(**columns))


def test_a_simulated_table_keeps_its_effective_sizes():
    first = model(areas(v=2 * areas()["v"]))
    again = model(first.simulate({"beta": [0, 0.2], "area_variance": 0.1}, seed=3))
    assert_allclose(*(prepared(each).rows["effective_n"] for each in (first, again)))


def test_the_other_models_point_to_it(recwarn):
    table = sae.direct("y", survey([1, 3, 10, 30] * 8), area="area").assign(people=60)
    for options in ({}, {"transform": "arcsine", "n": "n"}, {"sampling_variance": "smoothed", "n": "n"}):
        with pytest.warns(sae.InputWarning, match="Use Binomial"):
            sae.FayHerriot("direct ~ 1", table, se="se", **options)
    with pytest.warns(sae.InputWarning, match="Use Binomial"):  # tiny samples alone, told by the variances
        sae.FayHerriot("direct ~ 1", table.query("se > 0"), se="se")
    with pytest.warns(sae.InputWarning, match="use Binomial"):
        sae.Poisson("I(direct * people) ~ 1", table, exposure="people")
    recwarn.clear()
    large = sae.direct("y", survey([40] * 20), area="area").assign(people=1e4)
    sae.FayHerriot("direct ~ 1", large, se="se", n="n")
    sae.FayHerriot("I(direct + 5) ~ 1", table.query("se > 0"), se="se", n="n")
    sae.Poisson("n ~ 1", large, exposure="people")
    assert not recwarn.list


def calibration_faults(change=lambda data: data):
    layout = prepared(
        model(areas(people=[5, 4, 9, 30, 40, 200, 90, 1e3, 1e6, 11]), variance=None, effective_n="n")
    ).layout

    def simulate(key):
        source = Source(key, "float64")
        beta, variance = 2.5 * source.normal((2,)), source.normal() ** 2
        sample = binomial.simulate(
            source, layout, binomial.Parameters(layout.design @ beta, variance, layout.n)
        )
        data = binomial.posterior(binomial.standardise(sample, layout)[0], "float64", 0)[0]
        truth = {"theta": sample.truth, "beta": layout.to_coefficients @ beta, "area_variance": variance}
        return change(jax.tree.map(jnp.asarray, data)), truth

    return beyond_chance(calibration_scores(tuned.kernel, simulate, 1000, thin=3))


@pytest.mark.statistical
@pytest.mark.slow
def test_the_sampler_is_calibrated_and_would_not_be_for_the_rate():
    assert not calibration_faults()
    assert "theta" in calibration_faults(lambda data: data._replace(people=None))
