"""The Fay-Herriot model with θ and β integrated out. Every cost is O(m p²) for each value of A."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sae_kernels.elementary import log
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.linalg import cholesky, combine, log_determinant, solve_lower, solve_upper
from sae_kernels.priors import Prior

_MOST_PRODUCTS = 10_000_000  # entries of the m × p²/2 table of products; past it, A is taken one at a time


class Regression(NamedTuple):
    """Generalised least squares at each of n values of A, with V = diag(A + ψ) over the observed areas."""

    factor: Array  # (n, p, p): the lower Cholesky factor of X'V⁻¹X, plus any prior precision
    beta: Array  # (n, p)
    quadratic: Array  # (n,): r'V⁻¹r, plus any prior penalty
    log_det_variance: Array  # (n,): log det V
    log_det_precision: Array  # (n,): log det X'V⁻¹X

    @property
    def log_marginal(self) -> Array:
        """The log likelihood with β integrated out, up to a constant."""
        return -(self.quadratic + self.log_det_variance + self.log_det_precision) / 2


def symmetric_positions(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of an upper triangle, and where each entry of the whole matrix lies in it."""
    rows, cols = np.triu_indices(size)
    position = np.zeros((size, size), int)
    position[rows, cols] = position[cols, rows] = np.arange(rows.size)
    return rows, cols, position


def cross_products(weights: Array, design: Array, direct: Array) -> tuple[Array, Array]:
    """X'WX (n, p, p) and X'Wy (n, p) for each row of weights (n, m)."""
    m, p = design.shape
    columns = jnp.concatenate([design, direct[:, None]], axis=1)
    if m * p * p > 2 * _MOST_PRODUCTS:
        table = lax.map(lambda w: jnp.matmul(design.T * w, columns, precision="highest"), weights)
    else:
        rows, cols, position = symmetric_positions(p + 1)
        sums = jnp.matmul(weights, columns[:, rows] * columns[:, cols], precision="highest")
        table = sums[:, position[:p]]
    return table[..., :p], table[..., p]


def regression(area_variances: Array, areas: Areas, precision: ArrayLike = 0.0) -> Regression:
    """Regress y on X at each of the (n,) area variances."""
    total = area_variances[:, None] + areas.variance
    weights = jnp.where(areas.observed, 1 / total, 0)
    gram, moment = cross_products(weights, areas.design, areas.direct)
    factor = cholesky(gram + jnp.eye(gram.shape[-1], dtype=gram.dtype) * precision)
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
