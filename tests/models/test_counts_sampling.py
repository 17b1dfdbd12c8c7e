"""Sampled Poisson and logistic fits: their twins, their likelihoods, and the analyses that use them."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sae_jax as sae
from sae_jax.analysis import likelihoods
from sae_jax.models.base import prepared
from tests.support.broken_counts import drop_the_jacobian
from tests.support.twins import disagreements

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
AREAS = 16


def areas():
    """The first has a count of 0, and the last has no sample."""
    random = np.random.default_rng(1)
    x, people = random.normal(3, 2, AREAS), np.geomspace(4, 400, AREAS)
    y = random.poisson(people * np.exp(-2.5 + 0.2 * x + random.normal(0, 0.6, AREAS))).astype(float)
    y[0], y[-1] = 0, np.nan
    return pd.DataFrame({"area": range(AREAS), "y": y, "x": x, "people": people})


def respondents():
    random = np.random.default_rng(2)
    area = np.repeat(np.arange(AREAS - 1), 1 + 3 * np.arange(AREAS - 1))
    x = random.integers(0, 3, len(area))
    y = random.logistic(size=len(area)) < -1 + 0.5 * x + random.normal(0, 0.8, AREAS)[area]
    return pd.DataFrame({"area": area, "x": x, "y": y.astype(int), "w": random.uniform(5, 20, len(area))})


def build(name):
    options = {"area": "area", "area_effect": "fixed" not in name}
    if name.startswith("poisson"):
        return sae.Poisson("y ~ x", areas(), exposure="people", overdispersion="dispersed" in name, **options)
    census = pd.DataFrame(
        {"area": np.repeat(range(AREAS), 3), "x": [0, 1, 2] * AREAS, "n": [50, 30, 20] * AREAS}
    )
    weights = "w" if "weighted" in name else None
    return sae.Logistic(
        "y ~ x", respondents(), population=census, population_weights="n", weights=weights, **options
    )


@functools.cache
def sampled(name, sampler="auto"):
    return build(name).sample(sampler=sampler, draws=3000)


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["poisson", "poisson fixed dispersed", "logistic weighted", "logistic fixed"]
)
def test_sampler_agrees_with_the_twin(name):
    assert not disagreements(sampled(name).draws, sampled(name, "nuts").draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")
def test_the_twin_catches_a_broken_sampler(monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert disagreements(build("poisson").sample(draws=3000).draws, sampled("poisson", "nuts").draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_the_twin_predicts_direct_estimates(name):
    from numpyro.infer import Predictive

    sites = {"standard_area_variance": np.ones(5), "whitened_beta": np.zeros((5, 2))}
    sites["whitened_effects"] = np.zeros((5, AREAS))
    direct = Predictive(build(name).numpyro_model(), sites)(jax.random.key(0))["direct"]
    assert direct.shape == (5, AREAS - 1)
    assert (direct >= 0).all()
    assert direct.std(0).max() > 0


@pytest.mark.parametrize("name", ["poisson", "logistic"])
@pytest.mark.parametrize("variance", [1e-6, 0.5, 4])
def test_an_area_has_its_effect_integrated_out(name, variance):
    z = np.linspace(-9, 9, 4001)[:, None]
    data = areas().dropna() if name == "poisson" else respondents()
    eta = -2 + 0.3 * data["x"].to_numpy() + np.sqrt(variance) * z
    if name == "poisson":
        terms = stats.poisson.logpmf(data["y"], data["people"].to_numpy() * np.exp(eta))
    else:
        terms = stats.bernoulli.logpmf(data["y"], special.expit(eta)) @ np.eye(AREAS - 1)[data["area"]]
    expected = special.logsumexp(terms + stats.norm.logpdf(z), axis=0) + np.log(18 / 4000)
    chunk = {"beta": np.array([[-2, 0.3]]), "area_variance": np.array([variance])}
    model = build(name)
    record = SimpleNamespace(
        model=name.title(), settings={}, arrays=prepared(model).arrays, rows=prepared(model).rows
    )
    found = likelihoods.of(record).log_density(chunk)[0]
    np.testing.assert_allclose(found, expected, atol=1e-3)  # far below a CPO's Monte Carlo error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_analyses_take_a_sampled_fit(name):
    fit = sampled(name)
    target = 1.1 * fit.estimates["estimate"].sum()
    np.testing.assert_allclose(
        sae.benchmark(fit, target, weights=pd.Series(1.0, range(AREAS))).draws["theta"].sum(-1), target
    )
    assert len(sae.ensemble.triple_goal(fit)) == AREAS
    assert 0.05 < sae.checks.posterior_predictive_p_value(fit) < 0.95
    assert 0.5 < sae.checks.standardised_residuals(fit).std() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_comparison_favours_the_area_effect_that_made_the_data(name):
    fits = {"mixed": sampled(name), "fixed": sampled(f"{name} fixed")}
    table = sae.compare(fits)
    assert table.loc["mixed", "log_cpo_sum"] > table.loc["fixed", "log_cpo_sum"]
    assert sae.checks.laud_ibrahim(fits["mixed"]) > 0


def test_there_is_no_published_sampler():
    with pytest.raises(sae.InputError, match="sampler"):
        build("poisson").sample(sampler="gibbs")
