"""The sums over areas in the marginal likelihood, condensed once into sums over a few pseudo-areas.

For every A, 1/(A + ψ) and log(A + ψ) are analytic in log ψ within π of the real line. So a polynomial through
``NODES`` values of log ψ gives them to about nine digits at worst, and usually to rounding, as long as log ψ
spans no more than ``WIDEST``. Each area hands its terms to the nodes by their Lagrange weights, after which a
value of A costs the same however many areas there are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import (
    cholesky,
    dot,
    log_determinant,
    solve_lower,
    solve_upper,
    symmetric_positions,
)
from sae_kernels.core.padding import Extent
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.marginal import Regression

NODES = 64
WIDEST = 12.0
_MOST_COLUMNS = 32
_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES


class Table(NamedTuple):
    variance: Array  # (NODES,): ψ at the Chebyshev nodes
    areas: Array  # (NODES,): the weight of areas that each node stands for
    products: Array  # (NODES, k): their sums of the upper triangle of (x, y)(x, y)'
    extent: Extent


def suits(areas: Areas) -> bool:
    """Whether condensing these concrete areas is both accurate and a saving."""
    variance = np.asarray(areas.variance)[np.asarray(areas.observed)]
    worthwhile = len(areas.variance) > NODES and areas.design.shape[1] <= _MOST_COLUMNS
    return bool(
        worthwhile and variance.dtype == np.float64 and variance.max() < np.exp(WIDEST) * variance.min()
    )


def condense(areas: Areas) -> Table:
    log_variance = log(areas.variance)
    low = jnp.where(areas.observed, log_variance, jnp.inf).min()
    high = jnp.where(areas.observed, log_variance, -jnp.inf).max()
    middle, half = (low + high) / 2, (high - low) / 2 + 1e-3
    position = jnp.where(areas.observed, (log_variance - middle) / half, 0)
    terms = jnp.concatenate([jnp.ones_like(position)[None], areas.products()]) * areas.observed

    def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * position * pair[1] - pair[0]), dot(terms, pair[0])

    _, moments = lax.scan(recur, (jnp.ones_like(position), position), length=NODES)
    to_nodes = np.cos(np.outer(_ANGLES, np.arange(NODES))) * np.r_[1, np.full(NODES - 1, 2)] / NODES
    sums = dot(to_nodes, moments)
    return Table(jnp.exp(middle + half * np.cos(_ANGLES)), sums[:, 0], sums[:, 1:], areas.extent)


def regression(area_variances: Array, table: Table, precision: ArrayLike = 0.0) -> Regression:
    """What ``marginal.regression`` gives for the areas behind the table."""
    p = int(np.sqrt(2 * table.products.shape[1])) - 1
    total = area_variances[:, None] + table.variance
    sums = dot(1 / total, table.products)[:, symmetric_positions(p + 1)[2]]
    factor = cholesky(table.extent.completed(sums[:, :p, :p] + jnp.eye(p, dtype=sums.dtype) * precision))
    rotated = solve_lower(factor, sums[:, :p, p])
    quadratic = sums[:, p, p] - (rotated**2).sum(-1)
    log_det_variance = dot(log(total), table.areas)
    beta = solve_upper(factor, rotated)
    return Regression(factor, beta, quadratic, log_det_variance, log_determinant(factor))
