import jax
import numpy as np
import pytest

from sae_kernels.core import linalg

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def factorised(matrices, vectors, design):
    factor = linalg.cholesky(matrices)
    return (
        factor,
        linalg.solve_lower(factor, vectors),
        linalg.solve_upper(factor, vectors),
        linalg.solve_lower(factor[0], vectors),
        linalg.log_determinant(factor),
        linalg.combine(design, vectors),
    )


@pytest.mark.parametrize("size", [0, 1, linalg.UNROLLED, linalg.UNROLLED + 1])
def test_against_numpy(size):
    rng = np.random.default_rng(size)
    roots, vectors, design = (rng.normal(size=shape) for shape in [(3, size, 9), (3, size), (7, size)])
    matrices = roots @ roots.transpose(0, 2, 1)
    factor = np.linalg.cholesky(matrices)
    solved = [
        np.linalg.solve(a, vectors[..., None])[..., 0] for a in (factor, factor.swapaxes(1, 2), factor[:1])
    ]
    expected = factor, *solved, np.linalg.slogdet(matrices)[1], vectors @ design.T
    for found, wanted in zip(factorised(matrices, vectors, design), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12, strict=True)


@pytest.mark.parametrize("size", [1, linalg.UNROLLED, linalg.UNROLLED + 1])
def test_singular_and_indefinite_matrices_give_nan_and_spare_the_rest(size):
    matrices = np.tile(np.eye(size), (3, 1, 1))
    matrices[:, -1, -1] = 1, 0, -1
    determinants = factorised(matrices, np.ones((3, size)), np.ones((7, size)))[4]
    np.testing.assert_array_equal(determinants, [0, np.nan, np.nan])
