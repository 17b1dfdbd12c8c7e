"""The model with v integrated out, where Var(y) = σ²H and H depends only on the ratio λ = A/σ².

So y ~ N(Xβ, σ²H), from the summaries of m areas and with β (p,) (Battese, Harter and Fuller 1988).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import cholesky, cross_products, log_determinant, solve, total
from sae_kernels.nested_error.data import Summary


class Regression(NamedTuple):
    """Generalised least squares at each of k ratios, in O(areas · p²) each."""

    weights: Array  # (k, areas): n/(1 + nλ)
    factor: Array  # (k, p, p): the lower Cholesky factor of X'H⁻¹X
    beta: Array  # (k, p)
    quadratic: Array  # (k,): r'H⁻¹r
    log_det_variance: Array  # (k,): log det H
    log_det_precision: Array  # (k,): log det X'H⁻¹X


def regression(ratios: Array, summary: Summary) -> Regression:
    inflation = 1 + ratios[:, None] * summary.n
    weights = summary.n / inflation
    gram, moment = cross_products(weights, summary.design, summary.mean)
    factor = cholesky(gram + jnp.matmul(summary.root.T, summary.root, precision="highest"))
    beta = solve(factor, moment + jnp.matmul(summary.contrast, summary.root, precision="highest"))
    quadratic = summary.within_squares(beta) + total(weights * summary.residuals(beta) ** 2)
    return Regression(weights, factor, beta, quadratic, total(log(inflation)), log_determinant(factor))
