"""Least squares over the rows of a mask, with NumPy or JAX, for designs that are close to orthonormal."""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core import lapack, linalg
from sae_kernels.core.arrays import masked, namespace
from sae_kernels.core.linalg import combine, dot

_COLLINEAR = 1e-10  # the least share of a whitened column that the others must leave unexplained


class Regression(NamedTuple):
    """Generalised least squares under each of n covariances V."""

    factor: Any  # (n, p, p): the lower Cholesky factor of X'V⁻¹X, plus any prior precision
    beta: Any  # (n, p)
    quadratic: Any  # (n,): r'V⁻¹r, plus any prior penalty
    log_det_variance: Any  # (n,): log det V
    log_det_precision: Any  # (n,): log det X'V⁻¹X

    @property
    def log_marginal(self) -> Any:
        """The log likelihood with β integrated out, up to a constant."""
        return -(self.quadratic + self.log_det_variance + self.log_det_precision) / 2


def inverse_root(matrix: Any) -> Any:
    """L⁻¹ for matrices (..., p, p) = LL'; NaN if they are not positive definite."""
    xp = namespace(matrix)
    identity = xp.eye(matrix.shape[-1], dtype=matrix.dtype)
    if xp is np:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.nan * matrix
    if matrix.ndim == 2:
        return linalg.solve_lower(linalg.cholesky(matrix), identity).T
    return lapack.solve_triangular(lapack.cholesky(matrix), identity)


def inverse_of_factor(factor: Any) -> Any:
    """L⁻¹ for lower triangular JAX matrices (n, p, p)."""
    identity = np.eye(factor.shape[-1], dtype=factor.dtype)
    if len(identity) > linalg.UNROLLED:
        return lapack.solve_triangular(factor, identity)
    return linalg.solve_lower(factor[:, None], namespace(factor).asarray(identity)).mT


def whitening(design: Any, mask: Any) -> Any:
    """R (p, p), for which Z = XR has Z'Z = n·I over the n rows of the mask; NaN if X is collinear there."""
    xp = namespace(design, mask)
    root = inverse_root(dot(design.T * mask, design) / mask.sum())
    return xp.where((xp.diagonal(root) ** 2 < 1 / _COLLINEAR).all(), root.T, np.nan)


def least_squares(design: Any, values: Any, mask: Any) -> Any:
    """The coefficients (p,) of values (rows,) on a finite design (rows, p); NaN if that is collinear."""
    rotation = whitening(design, mask)
    return combine(rotation, combine(rotation.T, dot(masked(mask, values), design))) / mask.sum()
