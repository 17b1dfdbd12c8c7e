"""The time-series samplers: calibrated on tiny, ragged panels, and caught when they are broken."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz

from sae_jax.engine.compiled import traced_afresh
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.core.proposal import Proposal
from sae_kernels.core.transforms import link
from sae_kernels.time_series import blocked, bounded, collapsed, published, transport, tuned
from sae_kernels.time_series.data import Data, Form, Survey, Units
from sae_kernels.time_series.marginal import Band, Panel
from tests.support.calibration import beyond_chance, calibration_scores

OBSERVED = np.array([[1, 1, 1, 1], [1, 0, 1, 1], [0, 0, 1, 1], [1, 1, 1, 0], [0, 0, 0, 0]], bool).T
CORRELATION = toeplitz([1, 0.48, 0.31, 0.21])
slow = partial(pytest.param, marks=pytest.mark.slow)


class Case(NamedTuple):
    form: Form
    sampling_variance: str
    level: float  # a typical θ
    cv: float  # of a typical direct estimate
    spread: float  # a typical standard deviation of an effect, on the link's scale
    periods: int = 4
    covariates: int = 2


# A flat prior cannot be simulated. But where an area's level only shifts or scales its data, the ranks are
# uniform whatever the true level is, so two kinds of model can be calibrated with fixed effects.
CASES = {
    "small-samples": Case(Form("log", "random", "random-walk", True), "constant-deff", 0.05, 0.8, 0.3),
    "noisy-logit": Case(Form("logit", "random", "random-walk", False), "known", 0.08, 0.5, 0.3),
    "rao-yu": Case(Form("identity", "random", "ar1", False), "known", 1.0, 0.3, 0.3),
    "high-rates": Case(Form("log", "random", "ar1", True), "constant-deff", 0.5, 0.3, 0.2),
    "no-trend": Case(Form("identity", "random", None, True), "constant-cv", 1.0, 0.3, 0.15),
    "levels-only": Case(Form("logit", "random", None, False), "constant-deff", 0.1, 0.6, 0.5),
    "one-period": Case(Form("log", "random", None, False), "known", 1.0, 0.3, 0.4, periods=1),
    "you": Case(published.FORM, "constant-cv", 1.0, 0.3, 0.15, covariates=1),
    "fixed-walk": Case(Form("identity", "fixed", "random-walk", False), "known", 1.0, 0.3, 0.3, covariates=0),
    "no-variances": Case(Form("log", "fixed", None, False), "constant-cv", 1.0, 0.3, 0.2, covariates=1),
}
SEASONAL = Case(Form("logit", "random", "local-linear", False, 3), "known", 0.1, 0.3, 0.15)


def layout(case):
    """The observed cells, the design, and each area's inverse correlation matrix."""
    fixed = case.form.area_effect == "fixed"
    seen = OBSERVED[: case.periods, : 4 if fixed else 5]
    design = np.random.default_rng(0).normal(size=(case.covariates, *seen.shape))
    if fixed:
        design -= design.mean(1, where=seen, keepdims=True)
    else:
        design[0] = 1
    root = np.linalg.cholesky(design[:, seen] @ design[:, seen].T / seen.sum())
    precision = np.zeros((case.periods, *seen.shape))
    for area, periods in enumerate(seen.T):
        block = np.ix_(np.flatnonzero(periods), np.flatnonzero(periods))
        precision[..., area][block] = np.linalg.inv(CORRELATION[block])
    return seen, np.tensordot(np.linalg.inv(root), design, 1), precision


def draw_truth(case, design, key):
    """Variances are IG(3, 2·spread²) and coefficients N(0, spread²)."""
    form, keys = case.form, jax.random.split(key)
    z, uniform = jax.random.normal(keys[0], (4, *design.shape[1:])), jax.random.uniform(keys[1], (4, 3))
    variances = -2 * case.spread**2 / jnp.log(uniform[:3]).sum(1)
    every = dict(zip(["area_variance", "trend_variance", "irregular_variance"], variances, strict=True))
    every["autocorrelation"] = 2 * uniform[3, 0] - 1
    more = jax.random.normal(jax.random.fold_in(key, 1), (6, *design.shape[1:]))
    others = (
        case.spread**2 * 2 / jax.random.gamma(jax.random.fold_in(key, 2), 3.0, (4,))
        if form.structural
        else np.zeros(4)
    )
    every |= dict(
        zip(
            ["area_slope_variance", "slope_variance", "area_seasonal_variance", "seasonal_variance"],
            others,
            strict=True,
        )
    )
    truth = {name: every[name] for name in form.parameters}
    area, step, noise = (jnp.sqrt(truth.get(name, 0.0)) for name in list(every)[:3])
    rho = truth.get("autocorrelation", 1)
    trend = [z[0, 0] / jnp.sqrt(1 - rho**2) if form.trend == "ar1" else z[0, 0]]
    for innovation in z[0, 1:]:
        trend.append(rho * trend[-1] + innovation)
    beta = case.spread * z[3, 0, : len(design)]
    eta = jnp.tensordot(beta, design, 1) + area * z[1, 0] + step * jnp.stack(trend) + noise * z[2]
    if form.structural:
        first_slope, slope, first_pattern, drift = jnp.sqrt(others)
        slopes = first_slope * more[0, 0] + slope * more[1].cumsum(0)
        angles = 2 * np.pi / 3 * np.arange(case.periods)[:, None]
        sizes = first_pattern * more[2:4, :1] + drift * more[4:].cumsum(1)
        seasons = sizes[0] * np.cos(angles) + sizes[1] * np.sin(angles)
        eta += slopes.cumsum(0) - slopes + seasons
        truth["seasonal_effect"] = seasons + beta[0] * np.cos(angles) + beta[1] * np.sin(angles)
    truth["theta"] = form.to_theta(link(form.link, case.level) + eta)
    return truth | ({"beta": beta} if len(design) else {})


def simulate(case, key):
    seen, design, precision = layout(case)
    squared_cv = (case.cv * np.array([0.4, 1, 1.3, 0.8, 1])[: seen.shape[1]]) ** 2
    linear = squared_cv * case.level / (1 - case.level) if case.sampling_variance == "constant-deff" else None
    terms = {
        "known": (np.where(seen, squared_cv * case.level**2, 1), None, None),
        "constant-cv": (None, 0 * squared_cv, squared_cv),
        "constant-deff": (None, linear, None if linear is None else -linear),
    }[case.sampling_variance]

    def variance(theta):
        if terms[0] is not None:
            return terms[0]
        return jnp.where(seen, (theta > 0) * theta * (terms[1] + terms[2] * theta), 1)

    def again(carry):
        following, key = jax.random.split(carry[0])
        return following, draw_truth(case, design, key)

    # The model has no density where a variance is not positive, so the whole truth is then drawn again.
    truth_key, error_key = jax.random.split(key)
    first = again((truth_key,))
    _, truth = jax.lax.while_loop(lambda carry: jnp.any(variance(carry[1]["theta"]) <= 0), again, first)
    root = np.linalg.cholesky(CORRELATION[: case.periods, : case.periods])
    errors = jnp.sqrt(variance(truth["theta"])) * (root @ jax.random.normal(error_key, seen.shape))
    survey = Survey(jnp.where(seen, truth["theta"] + errors, 0), seen, precision, *terms)
    prior = Prior(VariancePrior(3.0, 2 * case.spread**2, 0.0), case.spread**-2)
    units = Units(np.arange(seen.size), 1.0, np.eye(len(design)), np.zeros(len(design)))
    offset = jnp.full(seen.shape, link(case.form.link, case.level))
    return jax.tree.map(jnp.asarray, Data(case.form, survey, design, offset, prior, units)), truth


def faults(kernel, name, thin):
    return beyond_chance(calibration_scores(kernel, partial(simulate, CASES[name]), 500, thin=thin))


@pytest.mark.statistical
@pytest.mark.parametrize(
    "name",
    [name if name == "small-samples" else slow(name) for name in CASES if CASES[name].form.trend != "ar1"],
)
def test_tuned_sampler_is_calibrated(name):
    assert not faults(tuned.kernel, name, thin=3)


def simulate_panel(case, key):
    data, truth = simulate(case, key)
    return Panel(data, Band(3), np.linalg.cholesky(CORRELATION)), truth


def faults_with_the_effects_integrated_out(kernel, case, replicates=500):
    return beyond_chance(calibration_scores(kernel, partial(simulate_panel, case), replicates))


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize("case", [CASES["rao-yu"], SEASONAL], ids=["rao-yu", "seasonal"])
def test_collapsed_sampler_is_calibrated(case):
    assert not faults_with_the_effects_integrated_out(collapsed.kernel, case)


@pytest.mark.statistical
@pytest.mark.slow
def test_bounded_sampler_is_calibrated():
    assert not faults_with_the_effects_integrated_out(bounded.kernel, CASES["high-rates"], 300)


@pytest.mark.slow
def test_calibration_fails_without_the_density_of_the_learnt_proposal(monkeypatch):
    monkeypatch.setattr(Proposal, "log_density", lambda self, zeta: 0 * zeta.sum(-1))
    with traced_afresh():
        assert "trend_variance" in faults_with_the_effects_integrated_out(
            collapsed.kernel, CASES["rao-yu"], 100
        )


@pytest.mark.statistical
@pytest.mark.parametrize("name", [slow(name) for name in CASES])
def test_gibbs_sampler_is_calibrated(name):
    assert not faults(
        published.kernel if name == "you" else blocked.kernel, name, thin=20 if name == "you" else 3
    )


@pytest.mark.slow
def test_calibration_fails_without_the_jacobian_of_the_effects(monkeypatch):
    monkeypatch.setattr(transport, "log", lambda x: 0 * x)
    with traced_afresh():
        assert "trend_variance" in faults(tuned.kernel, "noisy-logit", thin=3)


@pytest.mark.slow
def test_calibration_fails_without_the_determinant_in_the_published_step(monkeypatch):
    whole = published.log_likelihood
    monkeypatch.setattr(
        published,
        "log_likelihood",
        lambda theta, survey: whole(theta, survey) + jnp.log(theta).sum(0, where=survey.observed),
    )
    assert "theta" in faults(published.kernel, "you", thin=20)


@pytest.mark.slow
def test_calibration_fails_without_the_proposal_density_in_the_blocked_step(monkeypatch):
    def likelihood_alone(eta, prepared):
        return blocked.log_likelihood(prepared.data.form.to_theta(eta), prepared.data.survey)

    monkeypatch.setattr(blocked, "_excess", likelihood_alone)
    assert "theta" in faults(blocked.kernel, "one-period", thin=3)
