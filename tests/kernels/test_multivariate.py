"""The multivariate kernels: against dense algebra, calibrated, and caught when they are broken."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from sae_jax.engine.compiled import traced_afresh
from sae_kernels.core import collapsed
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.units import Units
from sae_kernels.multivariate.data import Data, Form
from sae_kernels.multivariate.marginal import Effects, Responses, square
from sae_kernels.vectors.eblup import Vectors
from tests.support.calibration import beyond_chance, calibration_scores

RNG, AREAS = np.random.default_rng(0), 7
SEEN = np.arange(3 * AREAS).reshape(AREAS, 3) % 5 != 1
SEEN[-1] = False
OWN = linalg.block_diag(np.ones((1, 2)), 1, 1)
DESIGN, SPREAD = (
    OWN * (1 + np.array([0, 1, 0, 0]) * RNG.normal(size=(AREAS, 1, 1))),
    RNG.uniform(0.3, 1.2, SEEN.shape),
)
CORRELATION = np.tile([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]], (AREAS, 1, 1))
ERRORS = SPREAD[:, :, None] * CORRELATION * SPREAD[:, None]


def model_of(direct):
    units = Units(np.zeros(SEEN.size), np.ones(SEEN.size), np.eye(4), np.zeros(4))
    survey, prior = (
        Vectors(SEEN * direct, SEEN, SPREAD, CORRELATION),
        VariancePrior(np.full(3, 3.0), np.full(3, 2.0), np.zeros(3)),
    )
    return Responses.of(Data(Form((2, 1, 1), True), survey, DESIGN, prior, units, np.ones(3)))


def test_the_likelihood_and_the_coefficients_are_those_of_dense_algebra():
    direct, points, rows = RNG.normal(size=SEEN.shape), RNG.normal(size=(4, 6)), SEEN.ravel()
    model, x, y, gaps = model_of(direct), DESIGN[SEEN], direct[SEEN], []
    found, covariances = (
        model.likelihood(root := model.effects.root(points)),
        np.array(square(root))[..., 0].T,
    )
    for density, mean, half, covariance in zip(*found, covariances, strict=True):
        whole = linalg.block_diag(*(covariance + ERRORS))[np.ix_(rows, rows)]
        information = x.T @ np.linalg.solve(whole, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(whole, y))
        assert mean == pytest.approx(beta) and half.T @ half == pytest.approx(np.linalg.inv(information))
        gaps.append(
            density
            - stats.multivariate_normal.logpdf(y, x @ beta, whole)
            + np.linalg.slogdet(information)[1] / 2
        )
    assert np.ptp(gaps) < 1e-10
    assert covariances.diagonal(axis1=1, axis2=2) == pytest.approx(np.exp(points[:, :3]))


def simulate(key):
    """Variances are IG(3, 2) and β standard normal. The correlations are a Wishart's on 4 degrees."""
    keys = jax.random.split(key, 4)
    variances, beta = 2 / jax.random.gamma(keys[0], 3.0, (3,)), jax.random.normal(keys[1], (4,))
    rows = jax.random.normal(keys[2], (3, 4))
    rows, normals = (
        rows / jnp.linalg.norm(rows, axis=1, keepdims=True),
        jax.random.normal(keys[3], (AREAS, 7)),
    )
    theta = DESIGN @ beta + variances**0.5 * (normals[:, :4] @ rows.T)
    direct = theta + (np.linalg.cholesky(ERRORS) * normals[:, None, 4:]).sum(-1)
    model = jax.tree.map(jnp.asarray, model_of(direct)._replace(precision=1.0))
    truth = {"theta": theta, "beta": beta, "area_variance": variances}
    truth["area_correlation"] = (rows @ rows.T)[np.triu_indices(3, 1)]
    return collapsed.Tuned(model, collapsed.tune(model, jnp.zeros(6), AREAS)), truth


scores = partial(calibration_scores, collapsed.kernel, simulate)


@pytest.mark.statistical
@pytest.mark.slow
def test_the_sampler_is_calibrated():
    assert not beyond_chance(scores(500))


@pytest.mark.slow
def test_calibration_fails_under_another_prior_of_the_correlations(monkeypatch):
    def narrower(self, points, prior):
        return prior.log_density(points[:, :3]).sum(1) - 4 * (points[:, 3:] ** 2).sum(1)

    monkeypatch.setattr(Effects, "log_prior", narrower)
    with traced_afresh():
        assert "area_correlation" in beyond_chance(scores(100))
