"""The normal conditionals of θ (m,) and β (p,) in the area-level model (Bonnéry, Cheng and Lahiri, §1)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core.linalg import combine
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import area_effect_given
from sae_kernels.fay_herriot.data import Areas


def theta_moments(beta: Array, area_variance: Array, areas: Areas) -> tuple[Array, Array]:
    """The mean γy + (1−γ)x'β and variance (1−γ)A of θ given β and A, with γ = 0 outside the fit.

    β is (..., p), A is (...) and the results are (..., areas).
    """
    residual = areas.direct - combine(areas.design, beta)
    weight, noise = areas.observed.astype(residual.dtype), jnp.where(areas.observed, areas.variance, 1)
    effect = area_effect_given(area_variance, Evidence(weight * residual, weight, noise))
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


def sum_of_squares(values: Array, beta: Array, areas: Areas) -> Array:
    """Σ(θ − x'β)² over the observed areas."""
    return jnp.where(areas.observed, (values - combine(areas.design, beta)) ** 2, 0).sum(-1)
