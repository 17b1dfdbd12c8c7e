"""The normal conditionals of θ (m,) and β (p,) in the area-level model (Bonnéry, Cheng and Lahiri, §1)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core.linalg import (
    cholesky,
    combine,
    dot,
    solve_lower,
    solve_upper,
    symmetric_positions,
    total,
)
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import Shrunk
from sae_kernels.fay_herriot.data import Areas


def theta_moments(beta: Array, area_variance: Array, areas: Areas) -> tuple[Array, Array]:
    """The mean γy + (1−γ)x'β and variance (1−γ)A of θ given β and A, with γ = 0 outside the fit.

    β is (..., p), and the results are (..., areas). A is (...), or (..., areas) if each has its own.
    """
    variance = area_variance if area_variance.ndim == beta.ndim else area_variance[..., None]
    residual = areas.direct - combine(areas.design, beta)
    weight, noise = areas.observed.astype(residual.dtype), jnp.where(areas.observed, areas.variance, 1)
    effect = Shrunk.of(variance, Evidence(weight * residual, weight, noise))
    return areas.direct - effect.kept * residual, effect.variance  # an exact area keeps its value to the bit


def draw_theta(normals: Array, beta: Array, area_variance: Array, areas: Areas) -> Array:
    """θ given β and A, from standard normals (..., areas). Bonnéry, Cheng and Lahiri §1 (a)."""
    mean, variance = theta_moments(beta, area_variance, areas)
    return mean + jnp.sqrt(variance) * normals


def draw_beta(normals: Array, values: Array, variance: Array, areas: Areas, precision: ArrayLike) -> Array:
    """β ~ N((X'X)⁻¹X'θ, A(X'X)⁻¹) given values θ (areas,), where X'X = m·I. Bonnéry et al. §1 (b)."""
    total_precision = areas.observed.sum(dtype=values.dtype) + variance * precision
    moment = (areas.design.T * jnp.where(areas.observed, values, 0)).sum(-1)
    return moment / total_precision + jnp.sqrt(variance / total_precision) * normals


def draw_marginal_beta(
    normals: Array, weights: Array, areas: Areas, products: Array | None, precision: ArrayLike
) -> Array:
    """β with θ integrated out, given y's precisions (areas,) and the ``tabulated`` products."""
    p = len(normals)
    if products is None:
        gram, moment = (dot(areas.design.T * weights, x) for x in (areas.design, areas.direct))
    else:
        table = total(products * weights)[symmetric_positions(p + 1)[2]]
        gram, moment = table[:p, :p], table[:p, p]
    factor = cholesky(areas.extent.completed(gram + jnp.eye(p, dtype=gram.dtype) * precision))
    return solve_upper(factor, solve_lower(factor, moment) + normals)


def sum_of_squares(values: Array, beta: Array, areas: Areas) -> Array:
    """Σ(θ − x'β)² over the observed areas."""
    return jnp.where(areas.observed, (values - combine(areas.design, beta)) ** 2, 0).sum(-1)
