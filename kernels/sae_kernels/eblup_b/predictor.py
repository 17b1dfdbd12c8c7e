"""EBLUP-B at given variances (Ardilly, §7.1).

It is γȳ + (1 − γ)X̄'β for areas (m,), with γ = A/(A + σ²/n) and β (p,) by generalised least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core.linalg import combine, solve_lower
from sae_kernels.nested_error.data import Summary
from sae_kernels.nested_error.marginal import regression


class EblupB(NamedTuple):
    beta: Array  # (p,)
    beta_se: Array  # (p,), of the user's coefficients
    estimate: Array  # (areas,)
    mse: Array  # (areas,)
    gradient: Array  # (areas, p): in coefficients whose errors are standard normal


def between_areas(summary: Summary) -> Summary:
    """Only the area means, for the paper's B₂ and B₃."""
    return summary._replace(root=0 * summary.root, contrast=0 * summary.contrast)


@jax.jit
def eblup_b(
    summary: Summary,
    direct: Array,
    design: Array,
    area_variance: Array,
    unit_variance: Array,
    to_coefficients: Array,
) -> EblupB:
    """γȳ + (1 − γ)X̄'β̂, for ȳ ``direct`` (areas,) and X̄ ``design`` (areas, p), with β̂ from ``summary``.

    With ψ = σ²/n, the MSE is γψ + (1 − γ)² X̄'Var(β̂)X̄ + 2ψ²(A + ψ)⁻³ Var(Â).
    """
    fitted = regression((area_variance / unit_variance)[None], summary)

    def whitened(rows: Array) -> Array:
        return jnp.sqrt(unit_variance) * solve_lower(fitted.factor[0], rows)

    pull = unit_variance / (summary.n * area_variance + unit_variance)
    precision = summary.n * pull / unit_variance  # 1/(A + ψ), and 0 without a sample
    gradient = pull[:, None] * whitened(design)
    mse = pull * area_variance + (gradient**2).sum(-1) + 4 * pull**2 * precision / (precision**2).sum()
    estimate = (1 - pull) * direct + pull * combine(design, fitted.beta[0])
    return EblupB(
        fitted.beta[0], jnp.linalg.norm(whitened(to_coefficients), axis=-1), estimate, mse, gradient
    )
