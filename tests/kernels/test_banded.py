"""Block tridiagonal factors beside dense ones, for small blocks and for those that LAPACK solves."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from sae_kernels.core.banded import Banded


def results(matrix, added, columns):
    factor, solved = matrix.factor(added, columns)
    return {
        "product": matrix.times(columns),
        "with the factor": solved,
        "forward": factor.forward(columns[:, 0]),
        "backward": factor.backward(columns[:, 0]),
        "solve": factor.solve(columns),
        "variances": factor.variances(),
        "determinant": matrix.factor(added)[0].log_determinant,
    }


@pytest.mark.parametrize("block", [3, 50])
@pytest.mark.parametrize("run", [results, jax.jit(results)], ids=["numpy", "jax"])
def test_every_operation_equals_its_dense_one(block, run, x64):
    random, size = np.random.default_rng(block), 4 * block
    diagonal, beside = random.normal(size=(2, 4, block, block))
    diagonal, beside[-1] = diagonal + diagonal.mT, 0
    upper = np.roll(linalg.block_diag(*beside), block, 1)
    dense = linalg.block_diag(*diagonal) + upper + upper.T
    added, columns = 6 * block**0.5 + random.random(size), random.normal(size=(size, 2))
    root = np.linalg.cholesky(whole := dense + np.diag(added))
    expected = {
        "product": dense @ columns,
        "with the factor": np.linalg.solve(root, columns),
        "forward": np.linalg.solve(root, columns[:, 0]),
        "backward": np.linalg.solve(root.T, columns[:, 0]),
        "solve": np.linalg.solve(whole, columns),
        "variances": np.diag(np.linalg.inv(whole)),
        "determinant": np.linalg.slogdet(whole)[1],
    }
    for name, found in run(Banded(diagonal, beside), added, columns).items():
        assert_allclose(found, expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
