"""The samplers for heavy tails and noisy covariates: calibrated, and caught when they are broken."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sae_jax.engine.compiled import traced_afresh
from sae_kernels.core import collapsed, grid
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.core.units import Units
from sae_kernels.effects.heavy_tailed import Horseshoe, StudentT
from sae_kernels.fay_herriot import noisy, robust
from sae_kernels.fay_herriot.data import Areas, Data
from tests.support.calibration import beyond_chance, calibration_scores

DESIGN = np.column_stack([np.ones(9), np.random.default_rng(0).normal(size=(9, 2))])
NOISE, OBSERVED = np.geomspace(0.05, 3, 9), np.arange(9) != 4
ERRORS = np.linspace(0.1, 1, 9)[:, None]
EFFECTS = {"student-t": StudentT("area_variance", 3.0), "horseshoe": Horseshoe("area_variance")}


def survey(key, variance_of):
    """A is IG(3, 2) and β standard normal. ``variance_of(key, A, β)`` is that of θ about x'β."""
    keys = jax.random.split(key, 4)
    area_variance, beta = 2 / jax.random.gamma(keys[0], 3.0), jax.random.normal(keys[1], (3,))
    variance, normals = variance_of(keys[2], area_variance, beta), jax.random.normal(keys[3], (2, 9))
    theta = DESIGN @ beta + variance**0.5 * normals[0]
    areas = Areas(
        OBSERVED * (theta + NOISE**0.5 * normals[1]), np.where(OBSERVED, NOISE, 1), DESIGN, OBSERVED
    )
    data = Data(
        areas, Prior(VariancePrior(3.0, 2.0, 0.0), 1.0), Units(np.zeros(9), 1.0, np.eye(3), np.zeros(3))
    )
    return (
        jax.tree.map(jnp.asarray, data),
        {"theta": theta, "beta": beta, "area_variance": area_variance},
        variance,
    )


def with_heavy_tails(name, key):
    def variance_of(key, area_variance, beta):
        horseshoe = jax.random.cauchy(key, (9,)) ** 2
        return area_variance * (
            horseshoe if name == "horseshoe" else 3 / jax.random.chisquare(key, 3.0, (9,))
        )

    data, truth, variance = survey(key, variance_of)
    return robust.Robust(data, EFFECTS[name]), truth | {"local_variance": variance / truth["area_variance"]}


def with_noise(key):
    """The slope with errors is no one coefficient of the kernel's, as after whitening."""
    noise = noisy.Noise(ERRORS, np.array([0.3]), np.array([[0, 0.6, 0.8]]))
    data, truth, _ = survey(
        key, lambda key, a, beta: a + ERRORS[:, 0] * (0.3 + 0.6 * beta[1] + 0.8 * beta[2]) ** 2
    )
    return noisy.tuned(data, jax.tree.map(jnp.asarray, noise), "float64"), truth


@pytest.mark.statistical
@pytest.mark.parametrize("name", EFFECTS)
def test_the_sampler_for_heavy_tails_is_calibrated(name):
    assert not beyond_chance(calibration_scores(robust.kernel, partial(with_heavy_tails, name), thin=3))


@pytest.mark.statistical
@pytest.mark.slow
def test_the_sampler_for_noisy_covariates_is_calibrated():
    assert not beyond_chance(calibration_scores(collapsed.kernel, with_noise))


@pytest.mark.slow
def test_calibration_fails_without_the_widths_of_the_tables(monkeypatch):
    whole = grid.Quantiles.propose
    monkeypatch.setattr(grid.Quantiles, "propose", lambda self, u: (whole(self, u)[0], jnp.ones_like(u)))
    with traced_afresh():
        scores = calibration_scores(robust.kernel, partial(with_heavy_tails, "student-t"), 200)
    assert "local_variance" in beyond_chance(scores)


@pytest.mark.slow
def test_calibration_fails_without_the_errors_in_the_covariates(monkeypatch):
    monkeypatch.setattr(noisy.Split, "_variances", lambda self, points: jnp.exp(points[:, :1]) + 0 * NOISE)
    with traced_afresh():
        assert "area_variance" in beyond_chance(calibration_scores(collapsed.kernel, with_noise, 1000))


@pytest.mark.parametrize("name", EFFECTS)
def test_the_lattice_and_the_quantiles_are_those_of_the_local_variances(name):
    from scipy import stats

    law = stats.invgamma(1.5, scale=1.5) if name == "student-t" else stats.betaprime(0.5, 0.5)
    values, weights = EFFECTS[name].lattice()
    assert EFFECTS[name].quantile(0.9) == pytest.approx(law.ppf(0.9))
    assert weights @ (1 + values) ** -0.5 == pytest.approx(law.expect(lambda x: (1 + x) ** -0.5), rel=1e-3)
