"""Symmetric block tridiagonal matrices and their Cholesky factors, with NumPy or JAX.

A sparse matrix takes this form once its rows are ordered to keep it near the diagonal. With n blocks of b
rows, a factorisation costs O(n·b³) and a solve O(n·b²), all of it in dense products (Rue and Held 2005,
§2.4). Right sides are (n·b,) or (n·b, columns).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from sae_kernels.core import lapack
from sae_kernels.core.arrays import namespace, scan
from sae_kernels.core.linalg import dot
from sae_kernels.core.regression import inverse_root, log_diagonal

_SMALL = 48  # rows of a block, up to which a product with its inverse is faster than a call of LAPACK


def _in_blocks(values: Any, blocks: Any) -> Any:
    return values.reshape(*blocks.shape[:2], *values.shape[1:])


def _transposed_dot(matrix: Any, values: Any) -> Any:
    """A vector goes on the left, which spares a transposed copy."""
    return dot(values, matrix) if values.ndim == 1 else dot(matrix.T, values)


def _inverted(blocks: Any) -> bool:
    """Whether a factor holds the inverses of its diagonal blocks. NumPy has no triangular solve."""
    return namespace(blocks) is np or blocks.shape[-1] <= _SMALL


def _pivot(block: Any) -> Any:
    """What a factor holds of a symmetric block. LAPACK reads by columns, so a transpose spares it a copy."""
    return inverse_root(block) if _inverted(block) else lapack.cholesky(block.T).T


def _divided(pivot: Any, values: Any, transposed: bool = False) -> Any:
    """The inverse of a diagonal block of L, or of its transpose, times the values."""
    if _inverted(pivot):
        return _transposed_dot(pivot, values) if transposed else dot(pivot, values)
    columns = values.reshape(len(values), -1)
    solved = lapack.solve_triangular(pivot.T, columns, transposed=transposed, by_rows=values.ndim > 1)
    return solved.reshape(values.shape)


def _transposed_copy(block: Any) -> Any:
    """XLA would fold the transpose into the next product, which slows a CPU's whole step by about a fifth."""
    if namespace(block) is np:
        return block.T
    return lax.optimization_barrier(block.T.ravel()).reshape(block.shape)


class Factor(NamedTuple):
    """The lower Cholesky factor L. It is NaN if there is none."""

    pivots: Any  # (n, b, b): the diagonal blocks of L', or the inverses of those of L
    beside: Any  # (n, b, b): the block of L' to the right of each; 0 for the last

    @property
    def log_determinant(self) -> Any:
        """log det LL'."""
        return (-2 if _inverted(self.pivots) else 2) * log_diagonal(self.pivots)

    def forward(self, values: Any) -> Any:
        """L⁻¹ times the values."""

        def step(carried: Any, own: tuple) -> tuple[Any, Any]:
            solved = _divided(own[0], own[2] - carried)
            return _transposed_dot(own[1], solved), solved

        blocks = _in_blocks(values, self.beside)
        start = namespace(self, values).zeros_like(blocks[0])
        return scan(step, start, (*self, blocks))[1].reshape(values.shape)

    def backward(self, values: Any) -> Any:
        """L'⁻¹ times the values. For standard normals the result has the precision LL'."""

        def step(last: Any, own: tuple) -> tuple[Any, Any]:
            solved = _divided(own[0], own[2] - dot(own[1], last), transposed=True)
            return solved, solved

        blocks = _in_blocks(values, self.beside)
        start = namespace(self, values).zeros_like(blocks[0])
        return scan(step, start, (*self, blocks), reverse=True)[1].reshape(values.shape)

    def solve(self, values: Any) -> Any:
        return self.backward(self.forward(values))

    def variances(self) -> Any:
        """The diagonal (n·b,) of (LL')⁻¹, by the recursion of Takahashi, Fagan and Chen (1973)."""
        xp = namespace(self)

        def step(last: Any, own: tuple) -> tuple[Any, Any]:
            inverse, beside = own[0] if _inverted(own[0]) else _divided(own[0], xp.eye(len(last))), own[1]
            covariance = dot(inverse.T, inverse + dot(dot(beside, dot(last, beside.T)), inverse))
            return covariance, xp.diagonal(covariance).copy()

        return scan(step, xp.zeros_like(self.beside[0]), tuple(self), reverse=True)[1].ravel()


class Banded(NamedTuple):
    diagonal: Any  # (n, b, b)
    beside: Any  # (n, b, b): the block to the right of each; 0 for the last

    @property
    def size(self) -> int:
        return len(self.diagonal) * self.diagonal.shape[1]

    def times(self, columns: Any) -> Any:
        """Its product with a matrix."""
        xp, blocks = namespace(self, columns), _in_blocks(columns, self.beside)
        after, before = dot(self.beside[:-1].mT, blocks[:-1]), dot(self.beside[:-1], blocks[1:])
        whole = dot(self.diagonal, blocks)
        if xp is np:
            whole[1:] += after
            whole[:-1] += before
        else:
            whole = whole.at[1:].add(after).at[:-1].add(before)
        return whole.reshape(columns.shape)

    def factor(self, added: Any, columns: Any = None) -> tuple[Factor, Any]:
        """L, of this matrix with a vector (n·b,) added to its diagonal; and L⁻¹ times any columns.

        Those join the block on the right, so that each block takes one factor, one solve and one product.
        """
        xp, size, dtype = namespace(self, added), self.diagonal.shape[1], self.diagonal.dtype
        columns = xp.zeros((self.size, 0), dtype) if columns is None else columns
        identity = xp.eye(size, dtype=dtype)

        def step(explained: Any, own: tuple) -> tuple[Any, tuple]:
            diagonal, beside, weights, right = own
            pivot = _pivot(diagonal + identity * weights - explained[:, :size])
            solved = _divided(pivot, xp.concatenate([beside, right - explained[:, size:]], 1))
            beside = solved[:, :size]
            return dot(_transposed_copy(beside), solved), (Factor(pivot, beside), solved[:, size:])

        inputs = *self, _in_blocks(added, self.beside), _in_blocks(columns, self.beside)
        factor, solved = scan(step, xp.zeros((size, size + columns.shape[1]), dtype), inputs)[1]
        return factor, solved.reshape(columns.shape)


def weighted(weights: tuple[Any, ...], matrices: tuple[Banded, ...]) -> Banded:
    """A linear combination of matrices."""
    parts = zip(*matrices, strict=True)
    return Banded._make(sum(w * x for w, x in zip(weights, blocks, strict=True)) for blocks in parts)
