"""The Fay-Herriot fit at one area variance, with the per-area terms that scores and MSEs need.

It is generalised least squares for y (m,) ~ N(Xβ, diag(A + ψ)) with X (m, p) (Dick 1995, §2.3).
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core import linalg
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import dot, symmetric_positions
from sae_kernels.fay_herriot.data import Areas


class WeightedFit(NamedTuple):
    """Generalised least squares with V = diag(A + ψ). Areas outside the fit have weight 0."""

    weight: Array  # (n,) the diagonal of V⁻¹
    beta: Array  # (p,)
    residual: Array  # (n,) y − Xβ
    root: Array  # (p, p) lower triangular, with Cov(β) = root' root
    rotated: Array  # (p, n) root X'

    @property
    def synthetic_variance(self) -> Array:
        """x'Cov(β)x for each area."""
        squares = self.rotated**2
        return reduce(jnp.add, squares) if 0 < len(squares) <= linalg.UNROLLED else squares.sum(0)

    @property
    def leverage(self) -> Array:
        return self.weight * self.synthetic_variance


def variance_floor(areas: Areas) -> Array:
    """The least A + ψ that can be weighted beside a typical area without losing the regression."""
    positive = areas.observed & (areas.variance > 0)
    typical = linalg.total(log(jnp.where(positive, areas.variance, 1.0))) / jnp.maximum(positive.sum(), 1)
    return float(jnp.finfo(areas.direct.dtype).eps) ** (2 / 3) * jnp.exp(jnp.minimum(typical, 0.0))


def _products(rows: Array, vector: Array) -> Array:
    """rows @ vector. Under vmap, a few products with vectors are faster than one with a thin matrix."""
    return jnp.stack([dot(vector, row) for row in rows]) if 0 < len(rows) <= 3 else dot(vector, rows.T)


def _gram(weight: Array, columns: Array) -> Array:
    """X'WX. Under vmap, the replicates share the products of a few columns."""
    if not 0 < len(columns) <= linalg.UNROLLED:
        return dot(columns * weight, columns.T)
    rows, cols, position = symmetric_positions(len(columns))
    sums = _products(jnp.stack([columns[i] * columns[j] for i, j in zip(rows, cols, strict=True)]), weight)
    return sums[position]


@jax.jit
def weighted_fit(area_variance: Array, areas: Areas, floor: Array) -> WeightedFit:
    """Regress the direct estimates on the design with weights 1 / max(A + ψ, floor)."""
    weight = jnp.where(areas.observed, 1 / jnp.maximum(area_variance + areas.variance, floor), 0.0)
    direct = jnp.where(areas.observed, areas.direct, 0.0)
    design = jnp.asarray(areas.design)
    cholesky = linalg.cholesky(areas.extent.completed(_gram(weight, design.T)))
    root = linalg.solve_lower(cholesky, jnp.eye(len(cholesky), dtype=weight.dtype)).T

    def regress(values: Array) -> Array:
        return linalg.solve(cholesky, _products(design.T, weight * values))

    beta = regress(direct)
    # One step of iterative refinement recovers the digits that very unequal weights cost.
    beta += regress(direct - linalg.combine(design, beta))
    return WeightedFit(
        weight, beta, direct - linalg.combine(design, beta), root, linalg.combine(design, root)
    )


def log_likelihoods(fit: WeightedFit, areas: Areas) -> tuple[Array, Array]:
    """The full log-likelihood at the fitted β, and the residual one (without a log|X'X| term)."""
    log_variance = log(2 * jnp.pi / jnp.where(areas.observed, fit.weight, 1.0))
    full = -jnp.sum(jnp.where(areas.observed, log_variance, 0.0) + fit.weight * fit.residual**2) / 2
    log_spreads = jnp.log(jnp.diagonal(fit.root) * (2 * jnp.pi) ** 0.5)
    return full, full + areas.extent.of_coefficients(log_spreads).sum()


def shares(area_variance: Array, areas: Areas) -> tuple[Array, Array]:
    """The shares of the direct and the synthetic estimate, γ and 1 − γ, each to full precision."""
    total = area_variance + areas.variance
    direct = jnp.where(areas.variance == 0, 1.0, area_variance / total)
    synthetic = jnp.where(areas.variance == 0, 0.0, areas.variance / total)
    return jnp.where(areas.observed, direct, 0.0), jnp.where(areas.observed, synthetic, 1.0)


def best_predictor(area_variance: Array, fit: WeightedFit, areas: Areas) -> Array:
    """γy + (1 − γ)x'β, which is x'β outside the fit."""
    _, synthetic = shares(area_variance, areas)
    return jnp.where(
        areas.observed, areas.direct - synthetic * fit.residual, linalg.combine(areas.design, fit.beta)
    )
