"""With an area effect and one other variance, the Gaussian approximation's algebra is exact."""

import jax
import numpy as np
import pytest

from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.time_series import effects
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.gaussian import Gaussian, diagonalise, stretched
from tests.kernels.time_series.test_densities import dense_covariance

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.parametrize(("trend", "irregular"), [("random-walk", False), (None, True)]),
    pytest.mark.parametrize("point", [(-1.0, 0.5), (-14.0, 0.0), (1.0, -12.0)], ids=str),
]

PERIODS, AREAS = 4, 3
ROOTS = np.random.default_rng(0).normal(size=(AREAS, PERIODS, 2 * PERIODS))
PRECISION = ROOTS @ ROOTS.transpose(0, 2, 1)
REFERENCE = np.array([-1.5, 0.0])

diagonalised = jax.jit(lambda form: diagonalise(PRECISION, REFERENCE, form, np.ones(AREAS, bool)))


def prior_covariance(point, form):
    return dense_covariance(effects.constrain(np.array(point), form), form, PERIODS)


@jax.jit
def moments(spectrum, point, shift, form):
    posterior = spectrum.posterior(point, form)
    units = np.eye(PERIODS)[:, :, None] * np.ones(AREAS)
    root = posterior.variance**0.5 * jax.vmap(stretched, (0, None))(units, posterior.stretch())
    return posterior.mean(shift), root, posterior.log_growth


def test_the_effects_given_the_parameters(trend, irregular, point):
    form, slopes = Form("identity", "random", trend, irregular), ROOTS[..., 0]
    basis, spectrum = jax.tree.map(np.asarray, diagonalised(form))
    shift = np.einsum("mtk,mt->km", basis, slopes)
    mean, root, log_growth = moments(spectrum, np.array(point), shift, form)

    prior = prior_covariance(point, form)
    growth = np.eye(PERIODS) + prior @ PRECISION
    covariance, root = np.linalg.solve(growth, prior), np.einsum("mtk,jkm->mtj", basis, root)
    changes = root[:, 1:] - root[:, :-1]  # which are tiny beside the area effect when their variance is
    assert root @ root.transpose(0, 2, 1) == pytest.approx(covariance, abs=1e-10)
    assert (changes**2).sum(2) == pytest.approx(
        np.diff(np.diff(covariance, axis=1), axis=2).diagonal(axis1=1, axis2=2), rel=1e-6
    )
    assert np.einsum("mtk,km->mt", basis, mean) == pytest.approx(np.einsum("mst,mt->ms", covariance, slopes))
    assert np.asarray(log_growth) == pytest.approx(np.linalg.slogdet(growth)[1])


def test_the_information_is_fishers(trend, irregular, point):
    form = Form("identity", "random", trend, irregular)
    gaussian = Gaussian(diagonalised(form)[1], None, None, None, None)
    found = gaussian.information(np.array(point), form, Prior(VariancePrior()))

    marginal = prior_covariance(point, form) + np.linalg.inv(PRECISION)
    parts = [prior_covariance(np.where(own, point, -np.inf), form) for own in np.eye(2, dtype=bool)]
    slopes = np.stack([np.linalg.solve(marginal, part) for part in parts])
    fisher = np.einsum("imst,jmts->ij", slopes, slopes) / 2
    assert np.asarray(found) - 0.7 * np.eye(2) == pytest.approx(fisher, abs=1e-9)
