"""Survey weights in the nested-error model: the pseudo-EBLUP, and its pseudo-hierarchical Bayes counterpart.

The variances are those of the unweighted model. Given them, β (p,) solves Σ w(x − γx̄)(y − x'β) = 0, and an
area's effect is predicted from its weighted means (You and Rao 2002, 2003).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.linalg import cholesky, cross_products, dot, solve
from sae_kernels.core.random import Source
from sae_kernels.nested_error.data import Data, Weighted


class Coefficients(NamedTuple):
    """For each of n pairs of variances. β has the covariance M⁻¹RR'M⁻¹, for the equation's matrix M = LL'."""

    beta: Array  # (n, p)
    factor: Array  # (n, p, p): L
    root: Array  # (n, p, p): R


def coefficients(weighted: Weighted, area_variance: Array, unit_variance: Array) -> Coefficients:
    areas, area, unit = weighted.areas, area_variance[:, None], unit_variance[:, None]
    kept = unit / (areas.n * area + unit)
    between = weighted.total * kept
    gram, moment = cross_products(between, areas.design, areas.mean)
    factor = cholesky(areas.extent.completed(gram + weighted.scatter))
    spread = between**2 * (area + unit / jnp.maximum(areas.n, 1))
    meat = cross_products(spread, areas.design, areas.mean)[0]
    cross = dot(kept[:, None] * areas.design.T, weighted.cross)
    meat += unit[..., None] * (weighted.square_scatter + cross + cross.swapaxes(1, 2))
    return Coefficients(
        solve(factor, moment + weighted.moment), factor, cholesky(areas.extent.completed(meat))
    )


def draws(
    normals: tuple[Array, Array], area_variance: Array, unit_variance: Array, data: Data
) -> dict[str, Array]:
    """Given draws (n,) of the variances, and standard normals for β (n, p) and θ (n, m)."""
    assert data.weighted is not None
    areas, fitted = data.weighted.areas, coefficients(data.weighted, area_variance, unit_variance)
    beta = fitted.beta + solve(fitted.factor, (fitted.root * normals[0][:, None]).sum(-1))
    effect = areas.effect_moments(beta, area_variance, unit_variance)
    return data._replace(summary=areas).draws(normals[1], beta, effect, area_variance, unit_variance)


def complete(key: Array, area_variance: Array, unit_variance: Array, data: Data) -> dict[str, Array]:
    source, (m, p), extent = Source(key, area_variance.dtype), data.summary.design.shape, data.summary.extent
    of_beta = source.among(extent.coefficients).normal((len(area_variance), p))
    of_theta = source.among(extent.areas).normal((len(area_variance), m))
    return draws((of_beta, of_theta), area_variance, unit_variance, data)


def eblup(data: Data, area_variance: Array, unit_variance: Array) -> tuple[Array, Array, Array]:
    """β (p,), a root (p, p) of its covariance, and the estimates (m,)."""
    assert data.weighted is not None
    areas = data.weighted.areas
    beta, factor, root = (x[0] for x in coefficients(data.weighted, area_variance[None], unit_variance[None]))
    effect, _ = areas.effect_moments(beta, area_variance, unit_variance)
    return beta, solve(factor, root.T).T, data.population.theta(areas.mean, beta, effect)
