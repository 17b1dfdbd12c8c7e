"""Estimates for groups of areas."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.populations import AREAS, UNITS

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
SUMMARY = ["estimate", "se", "lower", "upper"]
MILK = sae.datasets.milk().assign(homes=np.arange(43.0) + 10, half=lambda x: x["major_area"] > 2)
REGION = pd.Series(np.arange(20) % 2, AREAS["county"])


def milk(table=MILK, **options):
    return sae.FayHerriot("direct ~ C(major_area)", table, area="area", se="se", **options)


@functools.cache
def fitted(method):
    return milk().sample() if method == "mcmc" else milk().fit(method)


def regional(fit, by="major_area", **options):
    return sae.aggregate(fit, by, **{"weights": "homes"} | options)


SHARES = np.eye(4)[MILK["major_area"] - 1].T * MILK["homes"].to_numpy()
SHARES /= SHARES.sum(1, keepdims=True)


def test_the_draws_are_the_weighted_means_of_the_areas_draws():
    found, theta = regional(fitted("mcmc")), fitted("mcmc").draws["theta"] @ SHARES.T
    assert_allclose(found.draws["theta"], theta)
    expected = [theta.mean((0, 1)), theta.std((0, 1), ddof=1), *np.quantile(theta, [0.025, 0.975], (0, 1))]
    assert_allclose(found.estimates[SUMMARY].T, expected)
    assert found.estimates["area"].tolist() == [1, 2, 3, 4] and found.estimates["areas"].sum() == 43
    assert_allclose(found.estimates["direct"], SHARES @ MILK["direct"])


def test_an_eblup_has_the_covariance_of_its_prediction_errors():
    fit = fitted("reml")
    design, noise = np.eye(4)[MILK["major_area"] - 1], MILK["se"].to_numpy() ** 2
    total = fit.parameters.loc["area_variance", "estimate"] + noise
    gradient = (noise / total)[:, None] * design
    covariance = gradient @ np.linalg.solve((design.T / total) @ design, gradient.T)
    np.fill_diagonal(covariance, fit.estimates["se"] ** 2)
    rows = regional(fit).estimates
    assert_allclose(rows["se"] ** 2, np.diag(SHARES @ covariance @ SHARES.T))
    assert_allclose(rows["upper"] - rows["estimate"], 1.959964 * rows["se"], rtol=1e-6)


def others():
    sample, census = (
        UNITS[::6].assign(w=lambda x: 1 + x["turnover"].clip(0, 3)),
        {"area": "county", "population": UNITS},
    )
    table = sae.direct("poor", sample, area="county", covariates=AREAS[["county", "x", "people"]])
    counts = table.assign(count=(table["direct"] * table["n"]).round(), exposure=table["n"] + 1)
    return {
        "nested": lambda: sae.NestedError("y ~ x", sample, **census),
        "weighted": lambda: sae.NestedError("y ~ x", sample, **census, weights="w"),
        "eblup-b": lambda: sae.EblupB("y ~ x", sample, **census),
        "logistic": lambda: sae.Logistic("poor ~ x", sample, **census, prior="half-normal"),
        "binomial": lambda: sae.Binomial(
            "direct ~ x", table, area="area", n="n", se="se", population_size="people"
        ),
        "poisson": lambda: sae.Poisson(
            "count ~ x", counts, area="area", exposure="exposure", prior="half-normal"
        ),
    }


def inflation(fit, by, weights):
    """Of the groups' errors, over those of independent areas."""
    size = np.asarray(weights)
    alone = np.sqrt(pd.Series((size * fit.estimates["se"]) ** 2).groupby(np.asarray(by)).sum())
    return (
        sae.aggregate(fit, list(by), weights=size, average=False).estimates["se"].to_numpy()
        / alone.to_numpy()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested", "weighted", "eblup-b"])
def test_an_eblup_has_the_covariances_of_its_posterior_at_its_own_area_variance(name):
    model = others()[name]()
    fit, draws = model.fit(), model.sample(draws=10_000).draws
    near = abs(np.log(draws["area_variance"] / fit.parameters.loc["area_variance", "estimate"])) < 0.2
    theta, whole = draws["theta"][near], sae.aggregate(fit, None, weights=np.ones(20), average=False)
    found = whole.estimates["se"].item() ** 2 - (fit.estimates["se"] ** 2).sum()
    error = theta.sum(1).var() * np.sqrt(2 / len(theta))
    assert found == pytest.approx(theta.sum(1).var() - theta.var(0).sum(), abs=4 * error)
    assert found > 8 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "binomial", "poisson"])
def test_a_fit_of_counts_has_about_the_correlations_of_its_posterior(name):
    model, by = others()[name](), np.zeros(20, int)
    found, expected = (inflation(fit, by, np.ones(20)) for fit in (model.fit(), model.sample(draws=4000)))
    assert_allclose(found - 1, expected - 1, rtol=0.5)


@pytest.mark.parametrize("transform", [None, pytest.param("log", marks=pytest.mark.slow)])
def test_quadrature_has_the_correlations_of_the_sampler(transform):
    model = milk(MILK.assign(direct=MILK["direct"].mask(MILK.index % 4 == 0)), transform=transform)
    fits = model.fit("quadrature"), model.sample(draws=10_000)
    assert_allclose(*(regional(fit).estimates["se"] for fit in fits), rtol=0.02)


@pytest.mark.parametrize("method", ["reml", "mcmc"])
def test_groups_of_one_groups_of_groups_and_pieces(method):
    fit = fitted(method)
    assert_allclose(regional(fit, "area").estimates[SUMMARY], fit.estimates[SUMMARY])
    assert_allclose(
        sae.aggregate(regional(fit), "half").estimates[SUMMARY], regional(fit, "half").estimates[SUMMARY]
    )
    cells = MILK[["area"]].merge(pd.DataFrame({"tenure": ["own", "rent"], "part": [3, 1]}), how="cross")
    pieces = sae.split(fit, cells, by="tenure", shares="part", weights="homes")
    whole = regional(fit, None, average=False).estimates[SUMMARY].to_numpy()
    assert_allclose(sae.aggregate(pieces, None).estimates[SUMMARY], whole)
    assert_allclose(sae.aggregate(pieces, "tenure").estimates[SUMMARY], whole * [[0.75], [0.25]])


@pytest.mark.parametrize("method", ["reml", "mcmc"])
def test_benchmarking_saving_and_the_report(method, tmp_path):
    fitted(method).save(tmp_path / "areas.nc")
    found = regional(sae.load(tmp_path / "areas.nc"))
    pd.testing.assert_frame_equal(found.estimates, regional(fitted(method)).estimates)
    found.save(tmp_path / "regions.nc")
    found = sae.load(tmp_path / "regions.nc")
    met = sae.benchmark(found, 1300, weights="homes")
    assert met.estimates["estimate"] @ MILK.groupby("major_area")["homes"].sum().to_numpy() == pytest.approx(
        1300
    )
    first = regional(sae.benchmark(fitted(method), 1300, weights="homes"), None, average=False)
    assert first.estimates["estimate"].item() == pytest.approx(1300)
    sae.write_report(found, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Aggregated: 43 rows to the means of 4 by major_area" in page and "It failed with" not in page


def test_shares_are_weighted_by_their_people_and_counts_are_summed():
    fit = others()["logistic"]().fit()
    rows, areas = sae.aggregate(fit, REGION).estimates, fit.estimates.set_index("area")
    assert_allclose(
        rows[["total", "population_size", "n"]],
        areas[["total", "population_size", "n"]].groupby(REGION).sum(),
    )
    assert_allclose(rows["total_se"], rows["se"] * rows["population_size"])
    fit = others()["poisson"]().fit()
    assert sae.aggregate(fit, None).estimates["estimate"].item() == pytest.approx(
        fit.estimates["estimate"].sum()
    )


def test_a_table_over_time_keeps_its_periods():
    table = sae.direct("y", UNITS, area="county", time="kind")
    with pytest.warns(sae.InputWarning, match="independent"):
        rows = sae.aggregate(sae.as_fit(table), REGION).estimates
    expected = UNITS.groupby([UNITS["county"].map(REGION), "kind"])["y"].mean()
    assert_allclose(rows.set_index(["area", "time"])["estimate"].loc[expected.index], expected)


def test_bad_input():
    fit = fitted("reml")
    with pytest.warns(sae.InputWarning, match="all areas weigh the same"):
        sae.aggregate(fit, "major_area")
    for options, message in [
        ({"by": "nowhere"}, "nowhere"),
        ({"by": MILK["major_area"].mask(MILK.index == 3).to_numpy()}, "no group"),
        ({"weights": 1 * (MILK["major_area"] != 2).to_numpy()}, "all zero for group.* 2"),
        ({"weights": -MILK["homes"].to_numpy()}, "negative"),
        ({"average": "yes"}, "average must be"),
    ]:
        with pytest.raises(sae.InputError, match=message):
            regional(fit, **options)
