"""Each check on data from the true model, and on data from a wrong one."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sae_jax as sae
from sae_jax import checks
from sae_jax.analysis import likelihoods
from sae_jax.models.base import prepared
from tests.support.panels import panel_model

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "ignore::sae_jax.ConvergenceWarning")
slow = partial(pytest.param, marks=pytest.mark.slow)
RUN = {"chains": 2, "draws": 250}


def areas(rng, m=43, bias=0.0, spread=1.0, formula="y ~ x", **options):
    """The covariate explains as much as the area effect. ``bias`` lifts the areas with small samples."""
    x, variance = rng.normal(size=m), np.exp(rng.uniform(np.log(0.3), np.log(3), m))
    truth = 10 + x + spread * rng.normal(size=m)
    y = rng.normal(truth + bias * variance, np.sqrt(variance))
    if options.get("transform") == "log":
        y, variance = np.exp(0.3 * y), variance * (0.3 * np.exp(0.3 * y)) ** 2
    table = pd.DataFrame({"y": y, "x": x, "v": variance, "noise": rng.normal(size=m), "truth": truth})
    return sae.FayHerriot(formula, table, variance="v", **options)


def counts(rng, bias=0.0, formula="y ~ x", **options):
    x, people = rng.normal(size=43), 100 * np.exp(rng.uniform(-1.5, 1.5, 43))
    y = rng.poisson(people * np.exp(-2 + 0.3 * x + 0.3 * rng.normal(size=43) + bias * (people < 70)))
    table = pd.DataFrame({"y": y, "x": x, "people": people, "noise": rng.normal(size=43)})
    return sae.Poisson(formula, table, exposure="people", **options)


def records(rng, kind, bias=0.0, shift=0.0, formula="y ~ x", **options):
    """``shift`` is how much higher the census has the covariate, as under a disproportionate design."""
    area, asked = np.repeat(range(43), 100), np.resize([4, 8, 14, 24], 43)
    x = (rng.random(4300) < rng.uniform(0.2, 0.8, 43)[area]) * 1.0
    if kind is sae.Logistic:  # every sample has all the cells, and so the same compiled program
        x[0::100], x[1::100] = 0, 1
    eta = x - 0.5 + (0.7 * rng.normal(size=43) + bias * (asked < 5))[area]
    y = (rng.logistic(size=4300) < eta) * 1 if kind is sae.Logistic else rng.normal(eta, 1.5)
    census = pd.DataFrame({"a": area, "x": x, "y": y, "w": np.exp(0.6 * rng.normal(size=4300))})
    census["noise"] = rng.normal(size=43)[area]
    sample = census[np.tile(range(100), 43) < asked[area]]
    return kind(formula, sample, area="a", population=census.assign(x=x + shift), **options)


def panel(rng, bias=0.0, **options):
    data = sae.datasets.simulated_labour_force().query("area <= 40")
    truth = {"beta": [np.log(0.07), 0.6], "area_variance": 0.15**2, "trend_variance": 0.04**2}
    new = panel_model(data, link="log").simulate(truth, seed=int(rng.integers(2**31)))
    new["direct"] = (new["direct"] + bias * new["variance"] ** 0.5 * (new["n"] < new["n"].median())).abs()
    return panel_model(new, link="log", **options)


def fitted(build, *arguments, **options):
    return lambda rng: build(rng, *arguments, **options).fit()


def sampled(build, *arguments, **options):
    return lambda rng: build(rng, *arguments, **options).sample(**RUN, seed=int(rng.integers(2**31)))


def benchmarked(rng, factor):
    model = areas(rng)
    return sae.benchmark(model.fit(), factor * prepared(model).frame["truth"].sum())


def repeated(make, check, count):
    return np.array([check(make(np.random.default_rng(seed))) for seed in range(count)])


def assert_about(rate, hits):
    """A two-sided binomial test, whose false alarms are one in a thousand."""
    assert stats.binomtest(int(hits.sum()), hits.size, rate).pvalue > 0.001, hits.mean()


def bias_p_values(fit):
    return [checks.bias_regression(fit, intercept=intercept)["p_value"] for intercept in (True, False)]


TRUE = {
    "reml": fitted(areas),
    "300 areas": fitted(areas, 300),
    "log": fitted(areas, transform="log"),
    "mcmc": sampled(areas),
    "poisson": fitted(counts),
    "nested-error": fitted(records, sae.NestedError),
    "unlike the census": fitted(records, sae.NestedError, shift=0.4),
    "eblup-b": fitted(records, sae.EblupB),
    "logistic": fitted(records, sae.Logistic, weights="w"),
    "time-series": sampled(panel),
}
WRONG = {
    "reml": fitted(areas, bias=1),
    "300 areas": fitted(areas, 300, bias=0.5),
    "log": fitted(areas, bias=1.5, transform="log"),
    "mcmc": sampled(areas, bias=1.5),
    "poisson": fitted(counts, bias=0.9),
    "nested-error": fitted(records, sae.NestedError, bias=2),
    "unlike the census": fitted(records, sae.NestedError, bias=2, shift=0.4),
    "eblup-b": fitted(records, sae.EblupB, bias=2),
    "logistic": fitted(records, sae.Logistic, bias=2.5, weights="w"),
    "time-series": sampled(panel, bias=1.5),
}


@pytest.mark.parametrize("name", [name if name == "reml" else slow(name) for name in TRUE])
def test_the_bias_regression_rejects_few_true_models_and_most_wrong_ones(name):
    def judge(fit):
        residuals = checks.standardised_residuals(fit)
        return [*bias_p_values(fit), (residuals.abs() > 1.96).mean(), (residuals**2).mean()]

    joint, slope, outside, squares = repeated(TRUE[name], judge, 100 if name == "time-series" else 200).T
    for p in (joint, slope):
        assert_about(0.05, p <= 0.05)
        assert 0.3 < (p <= 0.5).mean() < 0.65  # so that a test which never rejects would fail
    # The parameters are fitted to the same residuals, which leaves those a little small.
    assert outside.mean() < 0.06 and 0.8 < squares.mean() < 1.05
    assert (repeated(WRONG[name], bias_p_values, 30)[:, 0] <= 0.05).mean() > 0.5


@pytest.mark.parametrize("stored", [True, False], ids=["new", "released"])
def test_simulated_surveys_are_predicted_with_the_finite_population_correction(stored):
    """Then all that a unit-level estimate has beyond its prediction is due to its covariates."""
    fit = records(np.random.default_rng(0), sae.NestedError).fit()
    arrays = {name: values for name, values in fit._record.arrays.items() if stored or name != "fraction"}
    model = likelihoods.of(replace(fit._record, arrays=arrays))
    direct, predicted = (each[0] for each in model.predict(model.survey())[:2])
    offset = (fit._record.data()["x"] - arrays["design"][:, 1]) * fit.parameters["estimate"]["x"]
    expected = predicted + model.known_shares() * (direct - predicted) + offset
    np.testing.assert_allclose(fit.estimates["estimate"], expected, atol=1e-9)


def test_a_benchmark_is_judged_by_its_total():
    right, wrong = (repeated(partial(benchmarked, factor=f), bias_p_values, 40)[:, 0] for f in (1, 1.1))
    assert (right <= 0.05).mean() <= 0.15 and (wrong <= 0.05).mean() > 0.9


@pytest.mark.slow
def test_the_bias_regression_of_an_estimator_without_a_model():
    def greg(rng, bias=0.0):
        census = pd.DataFrame({"a": np.repeat(range(40), 200), "x": rng.normal(size=8000)})
        census["y"] = census["x"] + rng.normal(size=40).repeat(200) + rng.normal(size=8000)
        sample, census["x"] = census.groupby("a").head(25), census["x"] + bias
        return sae.as_fit(sae.greg("y ~ x", sample, area="a", population=census))

    assert_about(0.05, repeated(greg, bias_p_values, 150)[:, 0] <= 0.05)
    assert (repeated(partial(greg, bias=0.15), bias_p_values, 20)[:, 0] <= 0.05).mean() > 0.5


def test_the_p_value_is_seeded_and_free_of_units():
    model = areas(np.random.default_rng(1))
    other = sae.FayHerriot("y ~ x", prepared(model).frame.eval("y = 1e6 * y\nv = 1e12 * v"), variance="v")
    first, scaled = (checks.bias_regression(each.fit())["p_value"] for each in (model, other))
    assert first == scaled != checks.bias_regression(model.fit(), seed=1)["p_value"]


def test_the_residual_plot_has_no_slope_under_the_true_model():
    fit = areas(np.random.default_rng(0), 300).fit()
    x, y = sae.plots.residuals(fit, ax=Figure().subplots()).collections[0].get_offsets().T
    beta = fit.parameters["estimate"]
    np.testing.assert_allclose(x, beta["Intercept"] + beta["x"] * fit._record.data()["x"])
    assert abs(np.corrcoef(x, y)[0, 1]) < 3 / np.sqrt(300) < np.corrcoef(fit.estimates["estimate"], y)[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        fitted(areas, formula="y ~ x + noise"),
        fitted(counts, formula="y ~ x + noise"),
        fitted(records, sae.NestedError, formula="y ~ x + noise"),
        fitted(records, sae.Logistic, formula="y ~ x + noise", weights="w"),
    ],
    ids=["fay-herriot", "poisson", "nested-error", "logistic"],
)
def test_the_tests_of_coefficients(make):
    real, idle = repeated(make, lambda fit: fit.tests["p_value"][["x", "noise"]], 200).T
    assert_about(0.05, idle <= 0.05)
    assert (real <= 0.05).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "wrong"),
    [
        (sampled(areas), sampled(areas, prior="half-normal(0.05)")),
        (sampled(counts), sampled(counts, area_effect=False)),
        (
            sampled(records, sae.Logistic, weights="w"),
            sampled(records, sae.Logistic, weights="w", area_effect=False),
        ),
        (sampled(panel), sampled(panel, trend="none", prior="half-normal(0.005)")),
    ],
    ids=["fay-herriot", "poisson", "logistic", "time-series"],
)
def test_the_predictive_checks_against_area_effects_that_are_too_small(true, wrong):
    """The posterior predictive p-value is no uniform one: under the true model it keeps near one half."""

    def judge(fit):
        scores = (
            checks.cpo(fit)["log_cpo"].sum(),
            -checks.laud_ibrahim(fit),
            checks.share_inside_direct_intervals(fit),
        )
        return [checks.posterior_predictive_p_value(fit), *scores]

    right, tight = repeated(true, judge, 20), repeated(wrong, judge, 20)
    assert (np.abs(right[:, 0] - 0.5) < 0.475).all() and (tight[:, 0] < 0.05).mean() > 0.5
    assert ((right[:, 1:] > tight[:, 1:]).mean(0) > 0.7).all()
