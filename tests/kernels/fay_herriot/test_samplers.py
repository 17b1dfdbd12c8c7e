"""The Fay-Herriot samplers: calibrated, and caught when they are broken."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.core.units import Units
from sae_kernels.fay_herriot import collapsed, condensed, gibbs, marginal
from sae_kernels.fay_herriot.data import Areas, Data
from tests.support.calibration import beyond_chance, calibration_scores

M = 8
OBSERVED = np.arange(M + 1) < M
DESIGN = np.column_stack([np.ones(M + 1), np.r_[np.arange(M) - (M - 1) / 2, 5] / np.arange(M).std()])
VARIANCE = np.r_[np.geomspace(0.1, 2, M), 1]


def simulate(key):
    """A half-normal prior, which the Gibbs cycle also meets with a Metropolis test."""
    z = jax.random.normal(key, (4, M + 1))
    area_variance, beta = z[0, 0] ** 2, z[1, :2]
    theta = DESIGN @ beta + jnp.sqrt(area_variance) * z[2]
    areas = Areas(
        (theta + np.sqrt(VARIANCE) * z[3]) * OBSERVED, *map(jnp.asarray, (VARIANCE, DESIGN, OBSERVED))
    )
    units = Units(jnp.zeros(M + 1), 1.0, jnp.eye(2), jnp.zeros(2))
    truth = {"theta": theta, "beta": beta, "area_variance": area_variance}
    return Data(areas, Prior(VariancePrior(-0.5, 0.0, 0.5), 1.0), units), truth


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kernel", "thin"),
    [
        (collapsed.kernel, 1),
        pytest.param(collapsed.condensed_kernel, 1, marks=pytest.mark.slow),
        (gibbs.kernel, 30),
    ],
    ids=["auto", "condensed", "gibbs"],
)
def test_calibrated(kernel, thin):
    assert not beyond_chance(calibration_scores(kernel, simulate, thin=thin))


def test_calibration_fails_without_the_proposal_density(monkeypatch):
    propose = collapsed.grid.propose
    monkeypatch.setattr(collapsed.grid, "propose", lambda *args: (propose(*args)[0], 0.0))
    assert "area_variance" in beyond_chance(calibration_scores(collapsed.kernel, simulate))


@pytest.mark.slow
def test_calibration_fails_without_the_prior_in_the_gibbs_test():
    def always(key, data, steps):
        return gibbs.variates(key, data, steps)._replace(log_uniform=jnp.full(steps, -jnp.inf))

    broken = replace(gibbs.kernel, variates=always)
    assert "area_variance" in beyond_chance(calibration_scores(broken, simulate, thin=30))


@pytest.mark.parametrize("span", [0, 3, condensed.WIDEST * 0.999])
def test_condensed_sums_equal_the_sums_over_areas(x64, span):
    rng, m = np.random.default_rng(0), 300
    variance, observed = np.exp(span * np.linspace(-0.5, 0.5, m)), np.arange(m) % 50 != 7
    direct = rng.normal(size=m) * np.sqrt(variance + 0.3) * observed
    areas = Areas(direct, np.where(observed, variance, 1), rng.normal(size=(m, 3)), observed)
    assert condensed.suits(areas)
    points = np.exp(np.linspace(-40, 40, 161))
    found = jax.jit(lambda a: condensed.regression(points, condensed.condense(a)))(areas)
    exact = jax.jit(marginal.regression)(points, areas)
    assert_allclose(found.log_marginal, exact.log_marginal, rtol=0, atol=1e-8)
    assert_allclose(found.beta, exact.beta, rtol=0, atol=1e-9)
    assert_allclose(found.factor[:, 0, 0], exact.factor[:, 0, 0], rtol=1e-9)


@pytest.mark.parametrize("smallest", [0, np.exp(-condensed.WIDEST - 1)])
def test_exact_areas_and_wide_ranges_are_not_condensed(smallest):
    assert not condensed.suits(
        Areas(np.ones(99), np.r_[smallest, np.ones(98)], np.ones((99, 1)), np.ones(99, bool))
    )
