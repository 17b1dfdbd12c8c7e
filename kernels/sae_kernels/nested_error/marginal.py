"""The model with v integrated out, where Var(y) = σ²H and H depends only on the ratio λ = A/σ².

So y ~ N(Xβ, σ²H), from the summaries of m areas and with β (p,) (Battese, Harter and Fuller 1988).
"""

from jax import Array

from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import cholesky, cross_products, dot, log_determinant, solve, total
from sae_kernels.core.regression import Regression
from sae_kernels.nested_error.data import Summary


def regression(ratios: Array, summary: Summary) -> Regression:
    """With V = H at each of the ratios, in O(areas · p²) each."""
    inflation = 1 + ratios[:, None] * summary.n
    weights = summary.n / inflation
    gram, moment = cross_products(weights, summary.design, summary.mean)
    factor = cholesky(summary.extent.completed(gram + dot(summary.root.T, summary.root)))
    beta = solve(factor, moment + dot(summary.contrast, summary.root))
    quadratic = summary.within_squares(beta) + total(weights * summary.residuals(beta) ** 2)
    return Regression(factor, beta, quadratic, total(log(inflation)), log_determinant(factor))
