"""A posterior moment that does not exist is never printed as if it did."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax import InputWarning
from sae_jax.errors import collecting
from sae_jax.results.summaries import warn_of_extreme_draws
from tests.support import units
from tests.support.panels import panel_model, small_panel

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "error::sae_jax.ConvergenceWarning")


def areas(sampled):
    """Of 43 areas, so that all share compiled programs with the milk data."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=43), np.exp(rng.normal(0, 0.6, 43))
    table = pd.DataFrame({"x": x, "y": y, "se": y / 4, "count": rng.poisson(20 * y) + 1.0})
    table.loc[sampled:, ["y", "se", "count"]] = np.nan
    return table


def warns_of(fit, words):
    return any(words in message for message in fit.warnings)


@pytest.mark.parametrize(
    ("sampled", "prior", "mean", "se"),
    [
        (4, "flat", False, False),
        (6, "flat", True, False),
        (7, "flat", True, False),
        (12, "flat", True, True),
        (5, "inverse-gamma(0.0001, 0.0001)", True, False),
        (5, "half-normal", True, True),
    ],
)
def test_the_area_variance_shows_the_moments_that_quadrature_finds(sampled, prior, mean, se):
    model = sae.FayHerriot("y ~ 1", areas(sampled), se="se", prior=prior)
    fit = model.sample(seed=1)
    found, draws = fit.parameters.loc["area_variance"], fit.draws["area_variance"]
    assert found["estimate"] == pytest.approx(draws.mean() if mean else np.median(draws))
    assert np.isfinite(found["se"]) == se != warns_of(fit, "prior='half-normal(scale)'")
    exact = model.fit("quadrature")
    assert warns_of(exact, "With so few areas") != se
    if prior == "flat":
        assert np.isfinite(exact.parameters.loc["area_variance", ["estimate", "se"]]).tolist() == [mean, se]
        assert np.isfinite(fit.parameters["se"]).tolist() == np.isfinite(exact.parameters["se"]).tolist()


def assert_steady(model, row=-1, **options):
    fits = [model.sample(seed=seed, **options) for seed in range(4)]
    rows = pd.DataFrame([fit.estimates.iloc[row] for fit in fits]).infer_objects()
    assert all(warns_of(fit, "more draws would not help") and fit.convergence.converged for fit in fits)
    assert rows["heavy_tailed"].all() and rows["estimate"].between(rows["lower"], rows["upper"]).all()
    # A 97.5% quantile of so long a tail has a Monte Carlo error of 10 to 15%, and a median far less.
    assert np.ptp(rows["estimate"]) < 0.2 * rows["se"].min() and rows["se"].max() < 2 * rows["se"].min()
    assert not fits[0].estimates.query("in_sample")["heavy_tailed"].any()
    return fits[0]


def test_unsampled_areas_on_the_log_scale(tmp_path):
    model = sae.FayHerriot("y ~ 1", areas(9), se="se", transform="log")
    fit, exact = assert_steady(model), model.fit("quadrature")
    assert warns_of(exact, "log scale")
    assert_allclose(*(each.estimates[["estimate", "se"]][9:].mean() for each in (fit, exact)), rtol=0.15)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.estimates, fit.estimates)
    for derive in (sae.ensemble.constrained_bayes, lambda fit: sae.benchmark(fit, 50.0)):
        with pytest.warns(InputWarning, match="too long for a steady mean"):
            derive(loaded)


def test_many_areas_keep_their_means():
    fit = sae.FayHerriot("y ~ 1", areas(40), se="se", transform="log").sample(seed=1)
    assert "heavy_tailed" not in fit.estimates and not warns_of(fit, "half-normal")
    assert_allclose(fit.estimates["estimate"], fit.draws["theta"].mean((0, 1)))


def gappy_panel(**options):
    data = small_panel().assign(direct=lambda data: data["direct"] * np.exp(np.arange(40) // 5 / 4))
    data.loc[35:, "direct"] = np.nan
    return panel_model(data, link="log", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "row"),
    [
        (lambda: sae.FayHerriot("y ~ 1", areas(5), se="se"), -1),
        (lambda: sae.Poisson("count ~ 1", areas(9)), -1),
        (gappy_panel, -1),
        (lambda: units.model(sample=units.tables()[0].query("a > 6"), formula="y ~ x"), 0),
    ],
    ids=["fay-herriot", "poisson", "time-series", "nested-error"],
)
def test_every_model_steadies_its_areas_without_data(build, row):
    fit = assert_steady(build(), row)
    if "time" in fit.estimates:
        with pytest.warns(InputWarning, match="their changes"):
            sae.change(fit, 1, 5)


@pytest.mark.slow
def test_eblup_b_steadies_an_area_that_has_a_mean_but_no_variance():
    """Such a mean settles more slowly than a median, and takes more draws to be held to the same bound."""
    assert_steady(units.model(sae.EblupB, units.tables()[0].query("a > 5"), formula="y ~ x"), 0, min_ess=8000)


def test_other_variances_are_judged_by_their_own_data():
    census = pd.DataFrame({"a": np.repeat(range(7), 20), "y": np.resize([0, 1, 1], 140)})
    logistic = sae.Logistic("y ~ 1", census, area="a", population=census)
    scatter = sae.FayHerriot(
        "y ~ 1", areas(8).assign(n=range(5, 48)), se="se", n="n", sampling_variance="yllm"
    )
    for model, name in (
        (logistic, "area_variance"),
        (scatter, "scatter_variance"),
        (gappy_panel(), "area_v"),
    ):
        with pytest.warns(InputWarning, match=f"{name}.* infinite se"):
            model.numpyro_model()


@pytest.mark.slow
def test_a_study_is_warned():
    model = sae.FayHerriot("y ~ 1", areas(9), se="se", transform="log")
    result = sae.study(model, {"beta": [0], "area_variance": 0.3}, estimators=["mcmc"], replicates=2)
    assert warns_of(result, "very long tails")


def test_a_model_of_unknown_structure_is_judged_by_its_draws():
    rng, shape = np.random.default_rng(0), (4, 1000, 3)
    tame = {"normal": rng.normal(size=shape), "t": rng.standard_t(5, shape), "fixed": np.ones(shape)}
    with collecting() as given:
        rare = 1.0 * (rng.random(shape) < 0.001)
        warn_of_extreme_draws(tame | {"rare": rare, "skewed": rng.exponential(size=shape)})
    assert given == []
    with pytest.warns(InputWarning, match="deviation of ratio, whose"):
        warn_of_extreme_draws(tame | {"ratio": rng.standard_cauchy(shape)})
