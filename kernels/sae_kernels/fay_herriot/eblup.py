"""The empirical best linear unbiased predictor of the Fay-Herriot model (You 2022, §2).

For y (m,) ~ N(θ, ψ) and θ ~ N(x'β, A) it is γy + (1 − γ)x'β, with γ = A/(A + ψ), at the estimates of A and
β (p,).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core.linalg import dot, total
from sae_kernels.fay_herriot.area_variance import solve
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.mse import analytic_mse, estimator_moments
from sae_kernels.fay_herriot.weighted import (
    best_predictor,
    log_likelihoods,
    shares,
    variance_floor,
    weighted_fit,
)


class Eblup(NamedTuple):
    """A fit of n areas and p coefficients, in the standardised units of its `Areas`."""

    area_variance: Array
    area_variance_se: Array
    beta: Array  # (p,)
    beta_covariance: Array  # (p, p)
    estimate: Array  # (n,)
    mse: Array  # (n,)
    shrinkage: Array  # (n,) γ = A/(A + ψ): 1 for an exact area, 0 outside the fit
    log_likelihood: Array
    restricted_log_likelihood: Array  # without a log|X'X| term
    uncorrected: Array  # (n,) True where the MSE leaves out the term for the bias of Â
    converged: Array


@partial(jax.jit, static_argnames=("method", "information"))
def eblup(
    areas: Areas, method: str, *, information: str = "asymptotic", degrees: Array | None = None
) -> Eblup:
    """Estimate A by `method`, then predict every area, with a second-order unbiased MSE.

    `information="exact"` takes Var(Â) from ½tr(P²) (Dick 1995, §2.3) and needs a likelihood method.
    `degrees` (n,), the degrees of freedom of each sampling variance, adds g4 to the MSE.
    """
    area_variance, converged = solve(areas, method)
    fit = weighted_fit(area_variance, areas, variance_floor(areas))
    bias, variance = estimator_moments(area_variance, fit, areas, method, information)
    mse, uncorrected = analytic_mse(area_variance, bias, variance, fit, areas, degrees)
    full, restricted = log_likelihoods(fit, areas)
    return Eblup(
        area_variance=area_variance,
        area_variance_se=jnp.sqrt(variance),
        beta=fit.beta,
        beta_covariance=dot(fit.root.T, fit.root),
        estimate=best_predictor(area_variance, fit, areas),
        mse=mse,
        shrinkage=shares(area_variance, areas)[0],
        log_likelihood=full,
        restricted_log_likelihood=restricted,
        uncorrected=uncorrected,
        converged=converged & jnp.isfinite(total(mse + fit.weight * fit.residual**2)),
    )
