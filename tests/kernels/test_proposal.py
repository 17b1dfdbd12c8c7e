"""The learnt proposal follows densities that no one t distribution would."""

import jax
import numpy as np
import pytest

from sae_kernels.core.newton import summit
from sae_kernels.core.proposal import learn
from sae_kernels.core.random import Source


def ridge(points):
    """Two variances of which only the sum is known, so that either may vanish."""
    return -((np.exp(points).sum(1) - 1) ** 2) / 0.02 + 0.5 * points.sum(1)


def efficiency(proposal):
    zeta = np.asarray(proposal.draw(Source(jax.random.key(0), "float64"), 20_000))
    points, jacobian = proposal.coordinates.place(zeta)
    with np.errstate(over="ignore"):
        weights = np.exp(ridge(points) + jacobian - proposal.log_density(zeta))
    return weights.mean() ** 2 / (weights**2).mean(), weights / weights.sum(), points


@pytest.mark.usefixtures("x64")
def test_a_mixture_follows_a_bent_ridge_and_its_density_is_that_of_its_draws():
    found = summit(ridge, np.array([-1.0, -0.5]), 1e-6)
    with np.errstate(over="ignore"):
        plain, learnt = (learn(ridge, found.point, found.hessian, points) for points in (0, 512))
    share, weights, points = efficiency(jax.tree.map(jax.numpy.asarray, learnt))
    assert share > 1.5 * efficiency(jax.tree.map(jax.numpy.asarray, plain))[0]
    # The first variance's share of the sum is Beta(1/2, 1/2), whose variance is 1/8.
    first = np.exp(points[:, 0] - np.logaddexp(*points.T))
    assert weights @ (first - 0.5) ** 2 == pytest.approx(1 / 8, abs=4 * 0.09 / (share * 20_000) ** 0.5)
