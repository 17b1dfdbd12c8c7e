"""A compiled replicate of a population is the ordinary fit to that sample, whatever the model."""

import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.errors import silence
from tests.support.populations import AREAS, DESIGNS, UNITS

pytestmark = pytest.mark.filterwarnings(
    "ignore::sae_jax.errors.InputWarning", "ignore::sae_jax.errors.ConvergenceWarning"
)
SURVEY = UNITS[::4].assign(weight=4.0)
TABLE = AREAS.assign(direct=AREAS["y"], variance=0.1, n=8, share=AREAS["poor"].clip(0.2, 0.8))
CENSUS = {"area": "county", "population": UNITS}
NUMBERS = ["bias", "rmse", "cv", "coverage", "width", "mse_bias", "replicates"]


def nested_error(sample=SURVEY, **options):
    return sae.NestedError("y ~ x + kind", sample, **CENSUS | options)


def logistic(sample=SURVEY, **options):
    return sae.Logistic("poor ~ x + kind", sample, **CENSUS | options)


def survey_keywords(sample, design):
    keywords = {key: design.get(key) for key in ("strata", "clusters")}
    return {
        "sample": sample.assign(fraction=1 / sample["weight"]),
        "area": "county",
        "fpc": "fraction",
    } | keywords


def direct_table(response, sample, design):
    return sae.direct(
        response, **survey_keywords(sample, design), covariates=AREAS[["county", "x", "people"]]
    )


def fay_herriot(table, **options):
    return sae.FayHerriot("direct ~ x", table, area="area", variance="variance", n="n", **options)


def compare(base, design, ours, loop, replicates=6, **options):
    """Each area's metrics, for our estimator and for the user's loop."""
    options = {"replicates": replicates, "batch_size": replicates, "population": UNITS} | options
    result = sae.study(base, **design, estimators={"ours": ours, "loop": loop}, **options)
    assert not [text for text in result.warnings if "rebuilt" in text]
    failed = result.summary["failed"]
    assert failed["ours"] == failed["loop"] < replicates / 2
    return [
        rows[NUMBERS].reset_index(drop=True) for _, rows in result.by_area.groupby("estimator", sort=False)
    ]


def assert_equal(*arguments, rtol=1e-6, **options):
    pd.testing.assert_frame_equal(*compare(*arguments, **options), rtol=rtol, atol=1e-8)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("stratified", "reml"),
        slow("clusters", "ml"),
        slow("by size", "reml"),
        slow("clusters by size", "reml"),
    ],
)
def test_nested_error(name, method):
    assert_equal(nested_error(), DESIGNS[name], method, lambda sample: nested_error(sample).fit(method))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "left", "method"), [(sae.NestedError, "y", "reml"), (sae.Logistic, "poor", "pql")]
)
def test_a_crossed_grouping(kind, left, method):
    """Under clustering each sample has other villages."""

    def model(sample):
        return kind(f"{left} ~ x + (1 | village)", sample, **CENSUS)

    assert_equal(
        model(SURVEY), DESIGNS["two stages"], method, lambda sample: model(sample).fit(method), rtol=1e-4
    )


@pytest.mark.slow
def test_weighted_nested_error():
    def loop(sample):
        return nested_error(sample, weights="weight").fit()

    assert_equal(nested_error(weights="weight"), DESIGNS["by size"], "reml", loop)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stratified", "clusters"])
def test_binomial(name):
    def binomial(table):
        options = {"area": "area", "n": "n", "variance": "variance", "population_size": "people"}
        return sae.Binomial("direct ~ x", table, **options)

    def loop(sample):
        return binomial(direct_table("poor", sample, DESIGNS[name])).fit()

    table = TABLE.assign(area=TABLE["county"], direct=TABLE["share"], n=5, variance=0.04)
    assert_equal(logistic(), DESIGNS[name], {"method": "pql", "model": binomial(table)}, loop, rtol=1e-4)


@pytest.mark.slow
def test_eblup_b():
    def loop(sample):
        return sae.EblupB("y ~ x + kind", sample, **CENSUS).fit("ml")

    assert_equal(nested_error(), DESIGNS["two stages"], {"method": "ml", "model": "EblupB"}, loop)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("stratified", "laplace", {}),
        ("clusters", "pql", {"weights": "weight"}),
        ("by size", "laplace", {"weights": "weight"}),
        ("simple", "pql", {"area_effect": False}),
    ],
)
def test_logistic(name, method, options):
    def loop(sample):
        return logistic(sample, **options).fit(method)

    assert_equal(logistic(**options), DESIGNS[name], method, loop, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("clusters", "reml", {}),
        slow("simple", "quadrature", {"min_n": 4}),
        slow("stratified", "reml", {"sampling_variance": "smoothed"}),
        slow("stratified", "ml", {"transform": "log"}),
        slow("simple", "moment", {"sampling_variance": "direct"}),
    ],
)
def test_fay_herriot(name, method, options):
    def loop(sample):
        return fay_herriot(direct_table("y", sample, DESIGNS[name]), **options).fit(method)

    # Its areas are in another order than the study's.
    model = fay_herriot(TABLE.rename(columns={"county": "area"})[::-1], **options)
    assert_equal(nested_error(), DESIGNS[name], {"method": method, "model": model}, loop)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"transform": "arcsine"},
        {"sampling_variance": "smoothed", "smoothing": {"method": "ardilly", "rate": "share"}, "deff": 1.2},
    ],
)
def test_fay_herriot_for_shares(options):
    def loop(sample):
        table = direct_table("poor", sample, DESIGNS["simple"]).assign(share=TABLE["share"])
        return fay_herriot(table, **options).fit()

    model = fay_herriot(TABLE.assign(area=TABLE["county"], direct=TABLE["share"]), **options)
    assert_equal(logistic(), DESIGNS["simple"], {"method": "reml", "model": model}, loop)


@pytest.mark.slow
@pytest.mark.parametrize("keyword", ["se", "cv", "moe"])
def test_fay_herriot_with_another_column_of_errors(keyword):
    def loop(sample):
        return fay_herriot(direct_table("y", sample, DESIGNS["most"])).fit()

    model = sae.FayHerriot("direct ~ x", TABLE.assign(error=0.02), area="county", **{keyword: "error"})
    assert_equal(nested_error(), DESIGNS["most"], {"method": "reml", "model": model}, loop)


def poisson(shares):
    table = AREAS.assign(count=shares * AREAS["people"])
    return sae.Poisson(
        "count ~ x", table, area="county", exposure="people", overdispersion=True, area_effect=False
    )


@pytest.mark.slow
def test_poisson_counts_are_scored_as_shares():
    def loop(sample):
        found = poisson(direct_table("poor", sample, DESIGNS["stratified"])["direct"]).fit().estimates
        return found[["estimate", "se", "lower", "upper"]].div(AREAS["people"], axis=0).join(found["area"])

    ours = {"method": "pql", "model": poisson(TABLE["share"])}
    assert_equal(logistic(), DESIGNS["stratified"], ours, loop)


@pytest.mark.slow
def test_a_study_of_poisson_is_of_the_areas_totals():
    options = {"population": UNITS, "response": "poor", "sample_size": len(UNITS), "replicates": 2}
    truth = UNITS.groupby("county")["poor"].sum().to_numpy()
    estimators = {"direct": "direct", "zero": lambda table: np.zeros(20), "model": "pql"}
    bias = sae.study(poisson(TABLE["share"]), estimators=estimators, **options).by_area["bias"]
    expected = poisson(AREAS["poor"]).fit().estimates["estimate"] - truth
    np.testing.assert_allclose(bias, np.r_[0 * truth, -truth, expected], atol=1e-6)


@pytest.mark.parametrize(("name", "min_n"), [("stratified", 6), slow("clusters", None), slow("most", None)])
def test_greg(name, min_n):
    def loop(sample):
        keywords = survey_keywords(sample, DESIGNS[name])
        return sae.greg("y ~ x + kind", **keywords, population=UNITS, min_n=min_n)

    assert_equal(nested_error(), DESIGNS[name], {"method": "greg", "min_n": min_n}, loop)


def assert_close_as_chains_allow(ours, loop):
    """With an ESS of 800 or more, in units of the posterior's standard deviation, over four replicates."""
    deviation = loop["width"] / 3.92
    assert (abs(ours["bias"] - loop["bias"]) < 4.5 * (2 / 800 / 4) ** 0.5 * deviation).all()
    assert (abs(ours["width"] - loop["width"]) < 4.5 * 3.8 * (2 / 800 / 4) ** 0.5 * deviation).all()


def of_areas(**options):
    def build(sample):
        return fay_herriot(direct_table("y", sample, DESIGNS["stratified"]), **options)

    with silence():
        return (
            nested_error(),
            fay_herriot(TABLE.assign(area=TABLE["county"], n=np.arange(4, 24)), **options),
            build,
        )


SAMPLED = {
    "nested error": lambda: (nested_error(), nested_error(), nested_error),
    "logistic": lambda: (logistic(), logistic(), logistic),
    "fay-herriot": of_areas,
    "ycm": lambda: of_areas(sampling_variance="ycm", min_n=4),
    "yllm": lambda: of_areas(sampling_variance="yllm"),
    "stkm": lambda: of_areas(sampling_variance="stkm", min_n=4),
}


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "sampler"),
    [(name, "auto") for name in SAMPLED]
    + [
        ("fay-herriot", "gibbs"),
        *((name, "nuts") for name in ("nested error", "logistic", "fay-herriot", "yllm")),
    ],
)
def test_a_sampled_replicate_has_the_posterior_of_the_ordinary_fit(name, sampler):
    base, model, build = SAMPLED[name]()
    ours = {"method": "mcmc", "model": model, "sampler": sampler, "draws": 2048}

    def loop(sample):
        return build(sample).sample(draws=2048, progress=False)

    assert_close_as_chains_allow(*compare(base, DESIGNS["stratified"], ours, loop, replicates=4))


@pytest.mark.slow
@pytest.mark.statistical
def test_a_panel_is_sampled_in_each_area_and_period():
    units = pd.concat([UNITS.assign(year=year, y=UNITS["y"] + year / 3) for year in range(3)])
    table = units.groupby(["county", "year"], as_index=False)[["x", "y"]].mean().assign(variance=0.1)

    def build(table):
        return sae.TimeSeries("y ~ x", table, area="county", time="year", variance="variance")

    def loop(table):
        return build(table).sample(draws=2048, progress=False)

    design, ours = {"sample_size": 0.7}, {"method": "mcmc", "draws": 2048}
    assert_close_as_chains_allow(*compare(build(table), design, ours, loop, replicates=4, population=units))


@pytest.mark.slow
@pytest.mark.statistical
def test_a_bootstrap_is_compiled_too():
    ours = {"method": "pql", "mse": "bootstrap", "replicates": 300}

    def loop(sample):
        return logistic(sample).fit(mse="bootstrap", replicates=300)

    ours, loop = compare(logistic(), DESIGNS["simple"], ours, loop, replicates=4)
    np.testing.assert_allclose(ours["bias"], loop["bias"], atol=1e-6)
    np.testing.assert_allclose(ours["width"], loop["width"], rtol=4.5 * (2 / 300 / 4) ** 0.5)
