"""Factorisations of larger matrices that are safe under ``vmap`` and in several threads.

On a CPU, jaxlib hands a batch of matrices to the thread pool that is running the program, and waits. Two
programs that do so at once on two cores wait for ever. So on a CPU these take one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy import linalg

_product = partial(jnp.matmul, precision="highest")


def _unbatched(function: Callable, *operands: Array) -> Any:
    return lax.platform_dependent(*operands, cpu=sequential_vmap(function), default=function)


@partial(jnp.vectorize, signature="(n,n),(n,k)->(n,k)", excluded={"transposed", "by_rows"})
def solve_triangular(
    factor: Array, columns: Array, *, transposed: bool = False, by_rows: bool = False
) -> Array:
    """X with L X = columns, or with L'X = columns, for lower triangular L.

    ``by_rows`` solves for X' from the right, which is faster for many columns that are stored by rows.
    """

    def solver(trans: bool) -> Callable:
        def one(matrix: Array, right: Array) -> Array:
            if by_rows:
                return lax.linalg.triangular_solve(matrix, right.T, lower=True, transpose_a=not trans).T
            return linalg.solve_triangular(matrix, right, lower=True, trans=int(trans))

        return lambda _, right: _unbatched(one, factor, right)

    matrix = jnp.tril(factor).T if transposed else jnp.tril(factor)
    columns = columns.astype(jnp.result_type(factor, columns))
    return lax.custom_linear_solve(
        lambda x: _product(matrix, x), columns, solver(transposed), solver(not transposed)
    )


@jax.custom_jvp
def _cholesky(matrix: Array) -> Array:
    return _unbatched(lambda x: jnp.linalg.cholesky(x, symmetrize_input=False), matrix)


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _cholesky(primals[0])
    change = jnp.tril(tangents[0]) + jnp.tril(tangents[0], -1).T
    inner = solve_triangular(factor, solve_triangular(factor, change).T)
    return factor, _product(factor, jnp.tril(inner) - jnp.diag(jnp.diag(inner)) / 2)


#: The lower factor of (..., n, n) positive definite matrices, from their lower triangles.
cholesky = jnp.vectorize(_cholesky, signature="(n,n)->(n,n)")


def cho_solve(factor: Array, right: Array) -> Array:
    """X with L L'X = right, for one lower factor L and a vector or a matrix."""
    half = solve_triangular(factor, right.reshape(len(right), -1))
    return solve_triangular(factor, half, transposed=True).reshape(right.shape)


@partial(jnp.vectorize, signature="(n,n)->(n),(n,n)")
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of symmetric matrices. LAPACK is never shown a NaN.

    Rounding can change the sign that it gives a vector, and with that every draw. So each is turned towards a
    direction that no symmetry of the data is at right angles to.
    """
    values, vectors = _unbatched(
        lambda x: tuple(jnp.linalg.eigh(x)), jnp.nan_to_num(matrix, posinf=0, neginf=0)
    )
    side = _product(np.cos(np.arange(len(matrix)) ** 1.5).astype(vectors.dtype), vectors)
    return jnp.where(jnp.isfinite(matrix).all(), values, jnp.nan), jnp.where(side < 0, -vectors, vectors)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition of one matrix. LAPACK is never shown a NaN."""
    finite = jnp.nan_to_num(matrix, posinf=0, neginf=0)
    left, values, right = _unbatched(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), finite)
    return left, jnp.where(jnp.isfinite(matrix).all(), values, jnp.nan), right


def inverse(matrix: Array) -> Array:
    """The inverse of one square matrix. It is not differentiable in reverse."""
    return _unbatched(lambda x: jnp.linalg.inv(x), matrix)
