"""Symmetric block tridiagonal matrices and their Cholesky factors, with NumPy or JAX.

A sparse matrix takes this form once its rows are ordered to keep it near the diagonal. With n blocks of b
rows, a factorisation costs O(n·b³) and a solve O(n·b²), all of it in dense products (Rue and Held 2005,
§2.4). Right sides are (n·b,) or (n·b, columns).
"""

from typing import Any, NamedTuple

import numpy as np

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


def _divided(pivot: Any, values: Any, transposed: bool = False) -> Any:
    """The inverse of a diagonal block of L, or of its transpose, times the values."""
    if _inverted(pivot):
        return _transposed_dot(pivot, values) if transposed else dot(pivot, values)
    return lapack.solve_triangular(pivot, values.reshape(len(values), -1), transposed=transposed).reshape(
        values.shape
    )


class Factor(NamedTuple):
    """The lower Cholesky factor L. It is NaN if there is none."""

    pivots: Any  # (n, b, b): its diagonal blocks, or their inverses
    below: Any  # (n, b, b): the block to the left of each; 0 for the first

    @property
    def log_determinant(self) -> Any:
        """log det LL'."""
        return (-2 if _inverted(self.pivots) else 2) * log_diagonal(self.pivots)

    def forward(self, values: Any) -> Any:
        """L⁻¹ times the values."""

        def step(last: Any, own: tuple) -> tuple[Any, Any]:
            solved = _divided(own[0], own[2] - dot(own[1], last))
            return solved, solved

        blocks = _in_blocks(values, self.below)
        start = namespace(self, values).zeros_like(blocks[0])
        return scan(step, start, (*self, blocks))[1].reshape(values.shape)

    def backward(self, values: Any) -> Any:
        """L'⁻¹ times the values. For standard normals the result has the precision LL'."""

        def step(carried: Any, own: tuple) -> tuple[Any, Any]:
            solved = _divided(own[0], own[2] - carried, transposed=True)
            return _transposed_dot(own[1], solved), solved

        blocks = _in_blocks(values, self.below)
        start = namespace(self, values).zeros_like(blocks[0])
        return scan(step, start, (*self, blocks), reverse=True)[1].reshape(values.shape)

    def solve(self, values: Any) -> Any:
        return self.backward(self.forward(values))

    def variances(self) -> Any:
        """The diagonal (n·b,) of (LL')⁻¹, by the recursion of Takahashi, Fagan and Chen (1973)."""
        xp = namespace(self)

        def step(carried: Any, own: tuple) -> tuple[Any, Any]:
            inverse, below = own[0] if _inverted(own[0]) else _divided(own[0], xp.eye(len(carried))), own[1]
            covariance = dot(inverse.T, inverse + dot(carried, inverse))
            return dot(below.T, dot(covariance, below)), xp.diagonal(covariance).copy()

        return scan(step, xp.zeros_like(self.below[0]), tuple(self), reverse=True)[1].ravel()


class Banded(NamedTuple):
    diagonal: Any  # (n, b, b)
    below: Any  # (n, b, b): the block to the left of each; 0 for the first

    @property
    def size(self) -> int:
        return len(self.diagonal) * self.diagonal.shape[1]

    def times(self, columns: Any) -> Any:
        """Its product with a matrix."""
        xp, blocks = namespace(self, columns), _in_blocks(columns, self.below)
        after, before = dot(self.below[1:], blocks[:-1]), dot(self.below[1:].mT, blocks[1:])
        whole = dot(self.diagonal, blocks)
        if xp is np:
            whole[1:] += after
            whole[:-1] += before
        else:
            whole = whole.at[1:].add(after).at[:-1].add(before)
        return whole.reshape(columns.shape)

    def factor(self, added: Any, columns: Any = None) -> tuple[Factor, Any]:
        """L, of this matrix with a vector (n·b,) added to its diagonal; and L⁻¹ times any columns.

        Those are solved while each block is still in the cache.
        """
        xp = namespace(self, added)
        identity = xp.eye(self.diagonal.shape[1], dtype=self.diagonal.dtype)
        root = inverse_root if _inverted(identity) else lapack.cholesky

        def step(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
            last, solved = carry
            below = dot(own[1], last.T) if _inverted(last) else _divided(last, own[1].T).T
            pivot = root(own[0] + identity * own[2] - dot(below, below.T))
            solved = None if solved is None else _divided(pivot, own[3] - dot(below, solved))
            return (pivot, solved), (Factor(pivot, below), solved)

        blocks = None if columns is None else _in_blocks(columns, self.below)
        start = identity, None if blocks is None else xp.zeros_like(blocks[0])
        factor, solved = scan(step, start, (*self, _in_blocks(added, self.below), blocks))[1]
        return factor, None if columns is None else solved.reshape(columns.shape)


def weighted(weights: tuple[Any, ...], matrices: tuple[Banded, ...]) -> Banded:
    """A linear combination of matrices."""
    parts = zip(*matrices, strict=True)
    return Banded._make(sum(w * x for w, x in zip(weights, blocks, strict=True)) for blocks in parts)
