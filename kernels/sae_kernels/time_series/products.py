"""Sums of many scaled arrays, written so that they run along the areas in vector instructions."""

import jax.numpy as jnp
from jax import Array

_FUSED = 16


def weighted_sum(arrays: Array, weights: Array) -> Array:
    """Σₖ arrays[k]·weights[k], for arrays (k, T, m) and weights (k, m) or (k,).

    With weights (k, m) it is a matrix-vector product in every area.
    """
    weights = weights.reshape(len(weights), 1, -1) if len(weights) else weights
    total = jnp.zeros(arrays.shape[1:], weights.dtype)
    rounds = len(arrays) // _FUSED if len(arrays) > _FUSED else 0
    if rounds:
        left, right = (x[: rounds * _FUSED].reshape(rounds, _FUSED, *x.shape[1:]) for x in (arrays, weights))
        total = sum((left[:, k] * right[:, k] for k in range(1, _FUSED)), left[:, 0] * right[:, 0]).sum(0)
    return sum((arrays[k] * weights[k] for k in range(rounds * _FUSED, len(arrays))), total)


def times_symmetric(matrix: Array, vectors: Array) -> Array:
    """Each area's vector (T, m) times its own matrix (T, T, m), or times one for all (T, T)."""
    if matrix.ndim == 2 and len(matrix) > _FUSED:
        return jnp.matmul(matrix, vectors, precision="highest")
    return weighted_sum(matrix if matrix.ndim == 3 else matrix[..., None], vectors)


def over_periods(terms: Array) -> Array:
    """The sum (m,) of terms (T, m)."""
    return sum(terms[1:], terms[0]) if len(terms) <= _FUSED else terms.sum(0)
