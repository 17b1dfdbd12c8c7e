"""The samplers of modelled variances: calibrated, and caught when they are broken."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.fay_herriot import data as fay_herriot
from sae_kernels.variances import conjugate, gibbs, log_linear
from sae_kernels.variances.data import Data
from sae_kernels.variances.families import InverseGamma, LogLinear
from tests.support.calibration import beyond_chance, calibration_scores

SIZE = np.array([2, 2, 3, 5, 9, 30, 1, 4.0])
M = len(SIZE)
OBSERVED = np.arange(M + 1) < M
DESIGN = np.column_stack([np.ones(M + 1), np.r_[np.arange(M) - (M - 1) / 2, 5] / np.arange(M).std()])
SIZES = np.column_stack([np.ones(M), (np.log(SIZE) - np.log(SIZE).mean()) / np.log(SIZE).std()])
PRIOR = Prior(VariancePrior(-0.5, 0.0, 0.5), 1.0)
slow = partial(pytest.param, marks=pytest.mark.slow)


def draw_variances(name, key):
    keys = jax.random.split(key)
    z = jax.random.normal(keys[0], (2, M))
    if name == "yllm":
        delta, scatter = z[0, :2], z[0, 2] ** 2
        truth = {"delta": delta, "scatter_variance": scatter}
        family = LogLinear(jnp.asarray(SIZES), jnp.eye(2), PRIOR)
        return family, jnp.exp(SIZES @ delta + jnp.sqrt(scatter) * z[1]), truth
    gamma = -jnp.log(jax.random.uniform(keys[1], (2, M))).sum(0)
    if name == "ycm":
        return InverseGamma(2.0, jnp.ones(M)), 1 / gamma, {}
    factor = (z[0, :4] ** 2).sum()
    family = InverseGamma(2.0, jnp.asarray(1 / SIZE), (2.0, 0.5))
    return family, factor / SIZE / gamma, {"variance_scale": factor}


def simulate(name, key):
    keys = jax.random.split(key, 3)
    family, variance, truth = draw_variances(name, keys[0])
    z = jax.random.normal(keys[1], (4, M + 1))
    area_variance, beta = z[0, 0] ** 2, z[1, :2]
    theta = DESIGN @ beta + jnp.sqrt(area_variance) * z[2]
    direct = theta[:M] + jnp.sqrt(variance) * z[3, :M]
    squares = variance * (jax.random.normal(keys[2], (29, M)) ** 2 * (np.arange(29)[:, None] < SIZE - 1)).sum(
        0
    )
    everywhere = fay_herriot.Areas(
        jnp.append(direct, 0), jnp.ones(M + 1), jnp.asarray(DESIGN), jnp.asarray(OBSERVED)
    )
    units = fay_herriot.Units(jnp.zeros(M + 1), 1.0, jnp.eye(2), jnp.zeros(2))
    areas = jax.tree.map(lambda x: x[:M], everywhere)._replace(variance=(squares + 1) / SIZE)
    base = fay_herriot.Data(everywhere, PRIOR, units)
    truth |= {"theta": theta, "beta": beta, "area_variance": area_variance, "sampling_variance": variance}
    return Data(base, areas, jnp.arange(M + 1) % M, jnp.asarray(SIZE - 1), squares, family), truth


def faults(kernel, name, thin):
    return beyond_chance(calibration_scores(kernel, partial(simulate, name), thin=thin))


@pytest.mark.statistical
@pytest.mark.parametrize("name", [slow("ycm"), "stkm", "yllm"])
def test_tuned_sampler_is_calibrated(name):
    assert not faults(log_linear.kernel if name == "yllm" else conjugate.kernel, name, thin=2)


@pytest.mark.statistical
@pytest.mark.parametrize("name", [slow("ycm"), slow("stkm"), slow("yllm")])
def test_published_sampler_is_calibrated(name):
    assert not faults(gibbs.kernel, name, thin=30)


@pytest.mark.slow
def test_calibration_fails_when_the_published_step_always_accepts():
    def always(key, data, steps):
        means, (gamma, log_uniform, line) = gibbs.variates(key, data, steps)
        return means, (gamma, log_uniform - jnp.inf, line)

    assert "sampling_variance" in faults(replace(gibbs.kernel, variates=always), "yllm", thin=5)


@pytest.mark.slow
def test_calibration_fails_without_the_proposal_density_of_the_line(monkeypatch):
    monkeypatch.setattr(log_linear.grid, "log_proposal", lambda _, points: 0 * points)
    assert "scatter_variance" in faults(log_linear.kernel, "yllm", thin=2)


@pytest.mark.slow
def test_calibration_fails_without_the_determinant_in_the_move_of_the_area_variance(monkeypatch):
    monkeypatch.setattr(conjugate.means, "log", lambda x: 0 * x)
    assert "area_variance" in faults(conjugate.kernel, "stkm", thin=2)
