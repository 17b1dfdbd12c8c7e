"""Products with a matrix for every area, in the forms that were measured to be fastest on a CPU."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from sae_kernels.core.compact import compact
from sae_kernels.core.linalg import dot

_FUSED = 24  # terms, up to which a sum is written out, and runs along the areas in vector instructions
_CACHED = 2**20  # entries, up to which the matrices can be read again for each chain


class Packed(NamedTuple):
    """Arrays (k, T, m), stored as (m, k, T)."""

    matrices: Array


def pack(arrays: Array) -> Array | Packed:
    """The layout in which ``weighted_sum`` reads these arrays (k, T, m) fastest."""
    return arrays if len(arrays) <= _FUSED else Packed(arrays.transpose(2, 0, 1))


def _written_out(terms: Array) -> bool:
    return len(terms) <= _FUSED and not compact.value


def _products(matrices: Array, vectors: Array) -> Array:
    """With the vectors on the left, those of several chains are rows, for which a matrix is read once."""
    return lax.dot_general(vectors.T, matrices, (((1,), (1,)), ((0,), (0,))), precision="highest").T


def weighted_sum(arrays: Array | Packed, weights: Array) -> Array:
    """Σₖ arrays[k]·weights[k], for arrays (k, T, m) and weights (k, m) or (k,).

    With weights (k, m) it is a matrix-vector product in every area. A large one is taken in the precision of
    the arrays.
    """
    if not isinstance(arrays, Packed):
        if compact.value and len(arrays) <= _FUSED and weights.ndim == 2:
            return (arrays * weights[:, None]).sum(0)
        if _written_out(arrays):
            zeros = jnp.zeros(arrays.shape[1:], weights.dtype)
            return sum((array * weight for array, weight in zip(arrays, weights, strict=True)), zeros)
        if weights.ndim == 1:
            return jnp.tensordot(weights, arrays, 1, precision="highest")
        arrays = Packed(arrays.transpose(2, 0, 1))
    on_cpu = sequential_vmap(_products) if arrays.matrices.size <= _CACHED else _products
    operands = arrays.matrices, weights.astype(arrays.matrices.dtype)
    return lax.platform_dependent(*operands, cpu=on_cpu, default=_products).astype(weights.dtype)


def times_symmetric(matrix: Array | Packed, vectors: Array) -> Array:
    """Each area's vector (T, m) times its own matrix (T, T, m), or times one for all (T, T)."""
    if isinstance(matrix, Packed) or matrix.ndim == 3:
        return weighted_sum(matrix, vectors)
    if not _written_out(matrix):
        return dot(matrix, vectors)
    return weighted_sum(matrix[..., None], vectors)


def over_periods(terms: Array) -> Array:
    """The sum (m,) of terms (T, m)."""
    return sum(terms[1:], terms[0]) if _written_out(terms) else terms.sum(0)
