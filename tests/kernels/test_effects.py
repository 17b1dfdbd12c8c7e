"""Each effect against its covariance written out, and dense Gaussian algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sae_kernels.core.priors import VariancePrior
from sae_kernels.effects.autoregression import Autoregression
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import Independent
from sae_kernels.effects.intercept import Intercept
from sae_kernels.effects.random_walk import RandomWalk

pytestmark = pytest.mark.usefixtures("x64")
T, A, RHO = np.arange(6), 0.7, -0.6
PARAMETERS = {"v": np.array(A), "autocorrelation": np.array(RHO)}
COVARIANCES = {
    Independent("v"): A * np.eye(6),
    Intercept("v"): A * np.ones((6, 6)),
    RandomWalk("v"): A * (1 + np.minimum.outer(T, T)),
    Autoregression("v"): A / (1 - RHO**2) * RHO ** abs(T[:, None] - T),
}
each = pytest.mark.parametrize("effect", COVARIANCES, ids=lambda effect: type(effect).__name__)


@each
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
def test_draws_have_the_covariance(effect, array):
    parameters = jax.tree.map(array, PARAMETERS)
    drawn = effect.draw(parameters, array(np.eye(6)))
    assert_allclose(drawn.T @ drawn, COVARIANCES[effect])
    assert_allclose(effect.covariance(parameters, 6), COVARIANCES[effect])


@each
def test_the_conditional_is_that_of_dense_algebra(effect):
    prior, count, noise = COVARIANCES[effect], np.array([2, 0, 1, 5, 0, 3.0]), 0.4
    mean, seen = np.random.default_rng(0).normal(size=6), count > 0
    evidence, parameters = jax.tree.map(jnp.asarray, (Evidence(count * mean, count, noise), PARAMETERS))
    found, errors = effect.given(parameters, evidence), np.diag(noise / count[seen])
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + errors)
    assert_allclose(found.mean, gain @ mean[seen], atol=1e-12)
    spread = jax.vmap(found.draw)(jnp.eye(effect.root(PARAMETERS, 6).shape[1])) - found.mean
    assert_allclose(spread.T @ spread, prior - gain @ prior[seen], atol=1e-12)
    both = [
        stats.multivariate_normal.logpdf(mean[seen], cov=errors + x * prior[seen][:, seen]) for x in (1, 0)
    ]
    assert_allclose(found.log_marginal, both[0] - both[1])


def test_the_autoregression_has_its_density_and_a_uniform_correlation():
    effect, values = Autoregression("v"), np.random.default_rng(0).normal(size=(3, 6))
    expected = stats.multivariate_normal.logpdf(values, cov=COVARIANCES[effect]) + 3 * np.log(2 * np.pi)
    assert_allclose(effect.log_density(PARAMETERS, values), expected)
    free = {"v": jnp.linspace(-2, 2, 5), "autocorrelation": jnp.linspace(3, -1, 5)}
    natural = effect.constrain(free)
    jacobian = np.log(natural["v"] * (1 - natural["autocorrelation"] ** 2))
    assert np.ptp(effect.log_prior(free, VariancePrior()) - jacobian) < 1e-12
