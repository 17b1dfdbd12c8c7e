"""What the errors of a Fay-Herriot fit without draws share: that of β, and under quadrature that of A."""

import numpy as np

from sae_kernels.core.model import Shared
from sae_kernels.fay_herriot.data import Data

_NODES = 24


def _given(data: Data, variance: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """At one A: its restricted log likelihood, the means of θ, 1 − γ, and the covariance of β."""
    direct, noise, design, observed = map(np.asarray, data.areas[:4])
    weight = observed / (variance + noise)
    information = (design.T * weight) @ design
    covariance = np.linalg.pinv(information, hermitian=True)
    residual, kept = direct - design @ (covariance @ (weight * direct @ design)), 1 - variance * weight
    deviance = weight @ residual**2 - np.log(weight[observed]).sum() + np.linalg.slogdet(information)[1]
    return -deviance / 2, direct - kept * residual, kept, covariance


def of_eblup(data: Data, variance: float, mse: np.ndarray) -> Shared:
    """In the data's standard units."""
    _, _, kept, covariance = _given(data, max(variance, 1e-10))
    return Shared(kept[:, None] * np.asarray(data.areas.design), covariance, mse)


def of_posterior(data: Data, lower: float, upper: float) -> Shared:
    """Over the posterior of A, whose 95% limits are given. The means of θ move with A in about one way."""
    design, prior = np.asarray(data.areas.design), data.prior.variance
    reach = 0.6 * np.log(upper / lower)
    logs = np.linspace(np.log(lower) - reach, np.log(upper) + min(reach, 2), _NODES)
    density, means, kept, covariances = map(
        np.array, zip(*(_given(data, a) for a in np.exp(logs)), strict=True)
    )
    density += prior.log_density(logs)
    weights = np.exp(density - density.max())
    weights /= weights.sum()
    spread = np.sqrt(weights)[:, None] * (means - weights @ means)
    trends = spread.T @ np.linalg.eigh(spread @ spread.T)[1][:, -2:]
    synthetic = np.array([((design @ each) * design).sum(1) for each in covariances])
    mse = weights @ (np.exp(logs)[:, None] * kept + kept**2 * synthetic) + (spread**2).sum(0)
    gradient = (
        np.sqrt(weights @ (kept**2 * synthetic) / np.maximum(weights @ synthetic, 1e-300))[:, None] * design
    )
    return Shared(gradient, np.tensordot(weights, covariances, 1), mse, trends)
