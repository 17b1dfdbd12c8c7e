"""The Fay-Herriot model with θ and β integrated out. Every cost is O(m p²) for each value of A.

What is left is y (m,) ~ N(Xβ, diag(A + ψ)) with X (m, p), as a density of A (You 2022, §2 and §3).
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import (
    cholesky,
    combine,
    cross_products,
    log_determinant,
    solve_lower,
    solve_upper,
)
from sae_kernels.core.priors import Prior
from sae_kernels.core.regression import Regression
from sae_kernels.fay_herriot.data import Areas


def regression(area_variances: Array, areas: Areas, precision: ArrayLike = 0.0) -> Regression:
    """At each of the (n,) area variances, with V = diag(A + ψ) over the observed areas."""
    total = area_variances[:, None] + areas.variance
    weights = jnp.where(areas.observed, 1 / total, 0)
    gram, moment = cross_products(weights, areas.design, areas.direct)
    factor = cholesky(areas.extent.completed(gram + jnp.eye(gram.shape[-1], dtype=gram.dtype) * precision))
    beta = solve_upper(factor, solve_lower(factor, moment))
    # From the residuals themselves: y'V⁻¹y less the fitted part cancels when a few weights are huge.
    residuals = areas.direct - combine(areas.design, beta)
    quadratic = (weights * residuals**2).sum(-1) + (beta**2).sum(-1) * precision
    log_det_variance = jnp.where(areas.observed, log(total), 0).sum(-1)
    return Regression(factor, beta, quadratic, log_det_variance, log_determinant(factor))


def log_density(log_area_variances: Array, fitted: Regression, prior: Prior) -> Array:
    """The log posterior density of log A at (n,) points, up to a constant; −inf where it is not defined."""
    value = fitted.log_marginal + prior.variance.log_density(log_area_variances)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def log_posterior(log_area_variances: Array, areas: Areas, prior: Prior) -> Array:
    """``log_density``, from the areas."""
    fitted = regression(jnp.exp(log_area_variances), areas, prior.precision)
    return log_density(log_area_variances, fitted, prior)
