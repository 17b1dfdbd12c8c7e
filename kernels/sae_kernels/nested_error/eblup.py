"""REML and ML estimates, the EBLUP of each area's mean, and its parametric bootstrap.

For y = x'β + v + e with β (p,), v (m,) ~ N(0, A) and e ~ N(0, σ²) (Battese, Harter and Fuller 1988; Ardilly,
§7).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.linalg import combine, solve_lower
from sae_kernels.core.random import Source
from sae_kernels.nested_error.data import Population, Summary
from sae_kernels.nested_error.marginal import regression

_RATIOS = np.append(0, np.exp(np.linspace(-14, 33, 63)))
_HALVINGS = 48
_BATCH = 50


class Eblup(NamedTuple):
    """A fit, in the standardised units of its `Summary`."""

    area_variance: Array
    unit_variance: Array
    beta: Array  # (p,)
    factor: Array  # (p, p): L, with Var(β̂) = σ²(LL')⁻¹
    estimate: Array  # (areas,)
    log_likelihood: Array  # the full one, whichever was maximised
    converged: Array


def _best_ratio(summary: Summary, restricted: bool, degrees: Array) -> tuple[Array, Array]:
    """The highest peak of the profile likelihood of A/σ²: a grid finds it, and bisection its top."""
    ratios = jnp.asarray(_RATIOS, summary.mean.dtype)
    fitted = regression(ratios, summary)
    deviance = degrees * jnp.log(fitted.quadratic) + fitted.log_det_variance
    deviance += restricted * fitted.log_det_precision
    best = jnp.where(jnp.isfinite(deviance), deviance, jnp.inf).argmin()

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        at = regression(middle[None], summary)
        explained = degrees * summary.residuals(at.beta[0]) ** 2 / at.quadratic[0]
        if restricted:
            explained += (solve_lower(at.factor[0], summary.design) ** 2).sum(-1)
        weights = summary.n / (1 + middle * summary.n)
        rising = (weights * (weights * explained - 1)).sum() > 0
        return jnp.where(rising, middle, bracket[0]), jnp.where(rising, bracket[1], middle)

    start = ratios[jnp.maximum(best - 1, 0)], ratios[jnp.minimum(best + 1, len(ratios) - 1)]
    low, high = lax.fori_loop(0, _HALVINGS, halve, start)
    return low, (high < start[1]) & ((low > start[0]) | (low == 0))


@partial(jax.jit, static_argnames="method")
def eblup(summary: Summary, population: Population, method: str) -> Eblup:
    """Estimate the variances by ``"reml"`` or ``"ml"``, then predict every area."""
    records, restricted = summary.n.sum(), method == "reml"
    degrees = records - restricted * summary.coefficients
    ratio, converged = _best_ratio(summary, restricted, degrees)
    fitted = jax.tree.map(lambda x: x[0], regression(ratio[None], summary))
    unit_variance = fitted.quadratic / degrees
    effect, _ = summary.effect_moments(fitted.beta, ratio * unit_variance, unit_variance)
    deviance = records * jnp.log(2 * jnp.pi * unit_variance) + fitted.log_det_variance + degrees
    return Eblup(
        ratio * unit_variance,
        unit_variance,
        fitted.beta,
        fitted.factor,
        population.theta(summary.mean, fitted.beta, effect),
        -deviance / 2,
        converged & jnp.isfinite(deviance),
    )


def simulate(
    key: Array,
    summary: Summary,
    population: Population,
    beta: Array,
    area_variance: Array,
    unit_variance: Array,
) -> tuple[Summary, Array]:
    """The sufficient statistics of a new sample with the same covariates, and the true θ."""
    source, count = Source(key, summary.mean.dtype), summary.n
    normals, sd = source.among(summary.extent.areas).normal((3, len(count))), jnp.sqrt(unit_variance)
    effect = jnp.sqrt(area_variance) * normals[0]
    mean = combine(summary.design, beta) + effect + sd * normals[1] / jnp.sqrt(jnp.maximum(count, 1))
    contrast = combine(summary.root, beta) + sd * source.normal(beta.shape)
    drawn = summary._replace(
        mean=jnp.where(count > 0, mean, 0),
        contrast=jnp.where(summary.root.any(axis=1), contrast, 0),
        squares=2 * unit_variance * source.gamma(summary.degrees / 2),
    )
    return drawn, population.theta(mean, beta, effect) + sd * jnp.sqrt(population.remainder) * normals[2]


@partial(jax.jit, static_argnames=("method", "replicates"))
def bootstrap_mse(
    key: Array, summary: Summary, population: Population, fitted: Eblup, method: str, replicates: int
) -> Array:
    """The mean squared error (areas,) of refits to samples from the fitted model."""

    def squared_error(replicate: Array) -> Array:
        truth = fitted.beta, fitted.area_variance, fitted.unit_variance
        drawn, theta = simulate(jax.random.fold_in(key, replicate), summary, population, *truth)
        return (eblup(drawn, population, method).estimate - theta) ** 2

    def batch_total(batch: Array) -> Array:
        return jnp.where(batch[:, None] < replicates, jax.vmap(squared_error)(batch), 0).sum(0)

    batches = jnp.arange(-(-replicates // _BATCH) * _BATCH).reshape(-1, _BATCH)
    return lax.map(batch_total, batches).sum(0) / replicates
