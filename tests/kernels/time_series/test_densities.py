"""The prior of the effects and the likelihood, against dense normal densities."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

from sae_kernels.time_series import effects
from sae_kernels.time_series.data import Form, Survey
from sae_kernels.time_series.likelihood import log_likelihood

pytestmark = pytest.mark.usefixtures("x64")

NAMES = "area_variance", "trend_variance", "irregular_variance", "autocorrelation"
POINTS = (0.7, 0.2, 0.4, 0.6), (0.1, 1.3, 0.05, -0.8), (2.0, 0.5, 1.1, 0.0)
NEARLY_FLAT = 1e7  # which errs by about r²/1e7, and by as much again in rounding
AREAS = 3


def dense_covariance(parameters, form, periods):
    times = np.arange(1, effects.rank(form, periods) + 1)
    covariance = parameters.get("area_variance", NEARLY_FLAT) + np.zeros((len(times), len(times)))
    covariance += parameters.get("irregular_variance", 0) * np.eye(len(times))
    if form.trend == "ar1":
        rho = parameters["autocorrelation"]
        covariance += parameters["trend_variance"] * toeplitz(rho ** (times - 1)) / (1 - rho**2)
    elif form.trend:
        covariance += parameters["trend_variance"] * np.minimum.outer(times, times)
    return covariance


def dense_log_density(values, parameters, form):
    covariance = dense_covariance(parameters, form, len(values))
    values = values[: len(covariance)]
    squares = (values * np.linalg.solve(covariance, values)).sum(0)
    if form.area_effect == "fixed":  # SciPy takes so ill-conditioned a matrix for singular
        return -(squares + np.linalg.slogdet(covariance)[1]) / 2
    return multivariate_normal(cov=covariance).logpdf(values.T)


@pytest.mark.parametrize(
    "periods", [4, *(pytest.param(periods, marks=pytest.mark.slow) for periods in (1, 2, 20))]
)
@pytest.mark.parametrize(
    ("area_effect", "trend", "irregular"),
    list(product(["random", "fixed"], [None, "random-walk", "ar1"], [False, True])),
)
def test_density_of_the_effects_differs_from_the_dense_one_by_a_constant(
    area_effect, trend, irregular, periods
):
    form = Form("identity", area_effect, trend, irregular)
    values = np.random.default_rng(1).normal(size=(effects.rank(form, periods), AREAS))
    values = np.broadcast_to(values, (periods, AREAS))
    gaps = []
    for point in POINTS:
        parameters = {name: x for name, x in zip(NAMES, point, strict=True) if name in form.parameters}
        found = effects.log_density(values, {k: np.float64(x) for k, x in parameters.items()}, form)
        gaps.append(found - dense_log_density(values, parameters, form))
    assert np.ptp(gaps) < (1e-4 if area_effect == "fixed" else 1e-9)


def survey_of(kind, periods, shared):
    """A survey whose last area has no data, its correlations, and σ² as a function of θ."""
    rng = np.random.default_rng(2)
    seen = np.ones((periods, AREAS), bool)
    seen[1, : AREAS if shared else 1] = seen[:, -1] = False
    correlation, precision = toeplitz(0.5 ** np.arange(periods)), np.zeros((periods, periods, AREAS))
    for area in range(AREAS):
        block = np.ix_(seen[:, area], seen[:, area])
        precision[..., area][block] = np.linalg.inv(correlation[block])
    known, factor = np.where(seen, rng.uniform(0.01, 0.03, seen.shape), 1), np.array([0.05, 0.2, 0.1])
    terms, variance = {
        "known": ((known,), lambda theta: known),
        "constant-cv": ((None, 0 * factor, factor), lambda theta: factor * theta**2),
        "constant-deff": ((None, factor, -factor), lambda theta: factor * theta * (1 - theta)),
    }[kind]
    direct = seen * rng.uniform(0, 0.5, seen.shape)
    return Survey(direct, seen, precision[..., 0] if shared else precision, *terms), correlation, variance


@pytest.mark.parametrize("periods", [4, pytest.param(35, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shared_precision", [False, True])
@pytest.mark.parametrize("kind", ["known", "constant-cv", "constant-deff"])
def test_likelihood_differs_from_the_dense_one_by_a_constant(kind, shared_precision, periods):
    survey, correlation, variance = survey_of(kind, periods, shared_precision)
    gaps = []
    for theta in np.random.default_rng(3).uniform(0.1, 0.9, (3, periods, AREAS)):
        dense = np.zeros(AREAS)
        for area, seen in enumerate(survey.observed.T[:-1]):
            sd = np.sqrt(variance(theta)[seen, area])
            law = multivariate_normal(theta[seen, area], np.outer(sd, sd) * correlation[np.ix_(seen, seen)])
            dense[area] = law.logpdf(survey.direct[seen, area])
        gaps.append(log_likelihood(jnp.asarray(theta), survey) - dense)
    assert np.ptp(gaps, axis=0).max() < 1e-8


@pytest.mark.parametrize(
    ("kind", "value"), [("constant-deff", 1.0), ("constant-deff", 1.2), ("constant-cv", -0.1)]
)
def test_likelihood_is_zero_where_an_observed_period_has_no_variance(kind, value):
    survey = survey_of(kind, 4, shared=False)[0]
    theta = np.full((4, AREAS), 0.3)
    theta[1] = value  # a period that only the second area has data for
    density = np.exp(log_likelihood(jnp.asarray(theta), survey))
    assert list(density > 0) == [True, False, True]
