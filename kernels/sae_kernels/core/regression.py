"""Least squares over the rows of a mask, with NumPy or JAX, for designs that are close to orthonormal."""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core import lapack, linalg
from sae_kernels.core.arrays import masked, namespace
from sae_kernels.core.linalg import combine, dot

_COLLINEAR = 1e-10  # the least share of a whitened column that the others must leave unexplained
_HALVED = 48  # rows from which NumPy inverts a triangle faster by its halves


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


def lower_root(matrix: Any) -> Any:
    """L for matrices (..., p, p) = LL'; NaN if they are not positive definite."""
    if namespace(matrix) is not np:
        return linalg.cholesky(matrix)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def _inverse_triangle(factor: np.ndarray) -> np.ndarray:
    """NumPy has no triangular solve, and SciPy's would keep a second pool of threads spinning."""
    if factor.ndim > 2 or len(factor) < _HALVED:
        return 1 / factor if factor.shape[-1] == 1 else np.linalg.inv(factor)
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    inverse[:half, :half] = _inverse_triangle(factor[:half, :half])
    inverse[half:, half:] = _inverse_triangle(factor[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ factor[half:, :half] @ inverse[:half, :half]
    return inverse


def inverse_root(matrix: Any) -> Any:
    """L⁻¹ for matrices (..., p, p) = LL'; NaN for one that is not positive definite."""
    xp = namespace(matrix)
    identity = xp.eye(matrix.shape[-1], dtype=matrix.dtype)
    if xp is np:
        try:
            return _inverse_triangle(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.nan * matrix if matrix.ndim == 2 else np.stack([inverse_root(x) for x in matrix])
    if matrix.ndim == 2:
        return linalg.solve_lower(linalg.cholesky(matrix), identity).T
    if matrix.ndim == 3:
        return inverse_of_factor(linalg.cholesky(matrix))
    return lapack.solve_triangular(lapack.cholesky(matrix), identity)


class Marginal(NamedTuple):
    """At each of n values of the other parameters: their log density, and the normal distribution of β."""

    log_density: Any  # (n,)
    mean: Any  # (n, p)
    root: Any  # (n, p, p): R, for the covariance R'R

    @classmethod
    def of(cls, gram: Any, moment: Any, rest: Any) -> "Marginal":
        """From the log density rest + β'moment − β'gram·β/2. What would be NaN is −inf."""
        xp, root = namespace(gram, moment), inverse_root(gram)
        score = (root * moment[..., None, :]).sum(-1)
        density = rest + ((score**2) / 2 + xp.log(xp.diagonal(root, axis1=-2, axis2=-1))).sum(-1)
        return cls(xp.where(xp.isfinite(density), density, -np.inf), (root * score[..., None]).sum(-2), root)

    def draw(self, normals: Any) -> Any:
        return self.mean + (self.root * normals[..., None]).sum(-2)


def log_diagonal(triangles: Any) -> Any:
    """The sum of the log determinants of triangular matrices (..., p, p)."""
    xp = namespace(triangles)
    return xp.log(xp.diagonal(triangles, axis1=-2, axis2=-1)).sum()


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
