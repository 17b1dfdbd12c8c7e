"""Cholesky factors and triangular solves for batches of small matrices.

Up to ``UNROLLED`` rows they are written out entry by entry, which fuses with the code around them. A LAPACK
call per matrix would cost more than the arithmetic.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from sae_kernels.core import lapack
from sae_kernels.core.arrays import in_turn, namespace
from sae_kernels.core.compact import compact

UNROLLED = 4
_FUSED_TERMS = 10  # up to which one compiled linear predictor is faster as a sum than as a product
_MOST_PRODUCTS = 10_000_000  # entries of the m × p²/2 table of products; past it, weights go one at a time


def dot(left: Any, right: Any) -> Any:
    """The matrix product, by NumPy for its own arrays. Accelerators would round float32 to fewer bits."""
    return left @ right if namespace(left, right) is np else jnp.matmul(left, right, precision="highest")


def small_dot(left: Any, right: Any) -> Any:
    """The products of many small matrices. A few terms are written out, which fuses and vectorises."""
    if not 0 < (size := left.shape[-1]) <= UNROLLED:
        return dot(left, right)
    terms = [left[..., :, j, None] * right[..., j, None, :] for j in range(size)]
    return sum(terms[1:], terms[0])


def cholesky(matrix: Array) -> Array:
    """The lower factor L of (..., p, p) positive definite matrices; NaN where there is none."""
    size = matrix.shape[-1]
    if size == 0:
        return matrix
    if size > UNROLLED:
        return lapack.cholesky(matrix)
    rows = [[jnp.zeros_like(matrix[..., 0, 0])] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i][j] = jnp.sqrt(jnp.where(rest > 0, rest, jnp.nan)) if i == j else rest / rows[j][j]
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)


def _substitute(factor: Array, vector: Array, transposed: bool) -> Array:
    size = factor.shape[-1]
    if size == 0:
        return vector
    if size > UNROLLED:
        if factor.ndim == 2:
            columns = lapack.solve_triangular(factor, vector.reshape(-1, size).T, transposed=transposed)
            return columns.T.reshape(vector.shape)
        return lapack.solve_triangular(factor, vector[..., None], transposed=transposed)[..., 0]
    known: dict[int, Array] = {}
    for i in reversed(range(size)) if transposed else range(size):
        done = sum((factor[..., k, i] if transposed else factor[..., i, k]) * x for k, x in known.items())
        known[i] = (vector[..., i] - done) / factor[..., i, i]
    return jnp.stack([known[i] for i in range(size)], -1)


def solve_lower(factor: Array, vector: Array) -> Array:
    """x with L x = vector, for L (..., p, p) and vector (..., p)."""
    return _substitute(factor, vector, transposed=False)


def solve_upper(factor: Array, vector: Array) -> Array:
    """x with L'x = vector. For a standard normal vector, x has precision LL'."""
    return _substitute(factor, vector, transposed=True)


def solve(factor: Array, vector: Array) -> Array:
    """x with LL'x = vector."""
    return solve_upper(factor, solve_lower(factor, vector))


def log_determinant(factor: Array) -> Array:
    """log det LL'."""
    return 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)


def combine(design: Array, coefficients: Array) -> Array:
    """The linear predictors (..., m) of a design (m, p) and coefficients (..., p)."""
    size = design.shape[-1]
    if compact.value and size > UNROLLED and coefficients.ndim == 1:  # this spares a transposed copy
        return dot(design, coefficients)
    traced = coefficients.ndim == 1 and isinstance(coefficients, Tracer)
    if size > (_FUSED_TERMS if traced else UNROLLED) or size == 0:
        return dot(coefficients, design.T)
    total = coefficients[..., 0, None] * design[:, 0]
    for j in range(1, size):
        total += coefficients[..., j, None] * design[:, j]
    return total


def total(terms: Array) -> Array:
    """The sum over the last axis, as a product with ones: on a CPU that vectorises, and a sum does not."""
    return dot(terms, namespace(terms).ones(terms.shape[-1], terms.dtype))


def symmetric_positions(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of an upper triangle, and where each entry of the whole matrix lies in it."""
    rows, cols = np.triu_indices(size)
    position = np.zeros((size, size), int)
    position[rows, cols] = position[cols, rows] = np.arange(rows.size)
    return rows, cols, position


def cross_products(weights: Array, design: Array, direct: Array) -> tuple[Array, Array]:
    """X'WX (n, p, p) and X'Wy (n, p) for each row of weights (n, m)."""
    m, p = design.shape
    columns = namespace(design, direct).concatenate([design, direct[:, None]], axis=1)
    if m * p * p > 2 * _MOST_PRODUCTS:
        table = in_turn(lambda w: dot(design.T * w, columns), weights)
    else:
        rows, cols, position = symmetric_positions(p + 1)
        sums = dot(weights, columns[:, rows] * columns[:, cols])
        table = sums[:, position[:p]]
    return table[..., :p], table[..., p]
