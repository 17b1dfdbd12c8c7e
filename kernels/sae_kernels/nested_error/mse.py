"""Analytic errors of a nested-error fit: Prasad and Rao (1990), and Datta and Lahiri (2000) for ML.

They are the MSE (m,) of the areas' means, and the errors of β (p,), A and σ².
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core.linalg import solve_lower
from sae_kernels.core.model import Shared
from sae_kernels.nested_error.data import Population, Summary
from sae_kernels.nested_error.eblup import Eblup


class Errors(NamedTuple):
    shared: Shared  # with the MSE
    variance_se: Array  # (2,), of A and σ²
    beta_se: Array  # (p,), of the user's coefficients
    beta_degrees: Array  # (p,), Satterthwaite's


def _whitened(rows: Array, fitted: Eblup) -> Array:
    """Rows x whose squared norms are Var(x'β̂)."""
    return jnp.sqrt(fitted.unit_variance) * solve_lower(fitted.factor, rows)


def _inverse(information: Array) -> Array:
    (a, b), (_, d) = information
    return jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)


def _independent_rows(summary: Summary, fitted: Eblup) -> tuple[Array, Array]:
    """The area means and the contrasts within areas are independent observations.

    Returns their rows of the hat matrix's root, and the gradients of their log variances in (A, σ²).
    """
    count, used = summary.n, summary.root.any(axis=1)
    precision = 1 / (count * fitted.area_variance + fitted.unit_variance)
    between = jnp.stack([count, count > 0], 1) * precision[:, None]
    within = jnp.stack([0 * used, used], 1) / fitted.unit_variance
    rows = [summary.design * jnp.sqrt(between[:, :1]), summary.root / jnp.sqrt(fitted.unit_variance)]
    return _whitened(jnp.concatenate(rows), fitted), jnp.concatenate([between, within])


@partial(jax.jit, static_argnames="method")
def errors(
    summary: Summary,
    population: Population,
    fitted: Eblup,
    to_coefficients: Array,
    method: str,
    weighted: tuple[Summary, Array] | None = None,
) -> Errors:
    """The MSE is (1 − f)²(g1 + 2 g3) + g2 + σ²(1 − f)/N, less the effect of the bias of ML variances.

    For the pseudo-EBLUP, ``weighted`` holds the areas' weighted summary, and a root of the covariance of β.
    """
    areas, area_variance, unit_variance = summary if weighted is None else weighted[0], *fitted[:2]
    count = areas.n

    def with_error(rows: Array) -> Array:
        return _whitened(rows, fitted) if weighted is None else rows @ weighted[1]

    rows, slopes = _independent_rows(summary, fitted)
    leverage = (rows**2).sum(-1)
    information = (slopes.T @ slopes).at[1, 1].add(summary.degrees / unit_variance**2) / 2
    covariance = _inverse(information)

    total, unseen = count * area_variance + unit_variance, 1 - population.fraction
    pull, direction = unit_variance / total, jnp.stack([unit_variance, -area_variance])
    contrast = population.design - (unseen * (1 - pull))[:, None] * areas.design
    gradient = with_error(contrast)
    g2 = (gradient**2).sum(-1)
    g3 = count / total**3 * (direction @ covariance @ direction)
    mse = unseen**2 * (area_variance * pull + 2 * g3) + g2 + population.remainder * unit_variance
    if method == "ml":
        bias = -covariance @ (leverage @ slopes) / 2
        shift = bias[0] * pull**2 + bias[1] * count * (area_variance / total) ** 2
        mse -= unseen**2 * shift + bias[1] * population.remainder

    sandwiches = jnp.einsum("ij,ia,ib->jab", slopes, rows, rows)
    restricted = information - (slopes.T * leverage) @ slopes
    restricted = _inverse(restricted + jnp.einsum("jab,kab->jk", sandwiches, sandwiches) / 2)
    coefficients = _whitened(to_coefficients, fitted)
    beta_se = jnp.linalg.norm(with_error(to_coefficients), axis=1)
    unit_rows = coefficients / jnp.linalg.norm(coefficients, axis=1)[:, None]
    gradients = jnp.einsum("ca,jab,cb->cj", unit_rows, sandwiches, unit_rows)
    degrees = jnp.maximum(2 / ((gradients @ restricted) * gradients).sum(-1), 1)
    variance_se = jnp.sqrt(jnp.diag(restricted if method == "reml" else covariance))
    return Errors(Shared(gradient, jnp.eye(len(beta_se)), mse), variance_se, beta_se, degrees)
