import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sae_kernels.core import lapack

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 6, 9))
MATRICES = ROOTS @ ROOTS.mT


def quadratic(matrix, cholesky=lapack.cholesky, solve=lapack.solve_triangular):
    factor = cholesky((matrix + matrix.T) / 2)
    return (solve(factor, ROOTS[0, 0]) ** 2).sum() + jnp.log(jnp.diag(factor)).sum()


@pytest.mark.parametrize("by_rows", [False, True])
def test_values_and_gradients_equal_those_of_jax(by_rows, x64):
    solve = partial(lapack.solve_triangular, by_rows=by_rows)
    ours = jax.jit(jax.vmap(jax.value_and_grad(partial(quadratic, solve=solve))))(MATRICES[0])
    plain = jax.value_and_grad(lambda x: quadratic(x, jnp.linalg.cholesky, jnp.linalg.solve))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), ours, jax.jit(jax.vmap(plain))(MATRICES[0]))


def test_no_batch_reaches_lapack(x64):
    """Two threads that each give LAPACK a batch can wait for each other for ever."""

    def work(matrices):
        factor = lapack.cholesky(matrices)
        return lapack.solve_triangular(factor, matrices, transposed=True), lapack.eigh(matrices)

    text = jax.jit(jax.vmap(work)).lower(MATRICES).as_text()
    calls = re.findall(r"custom_call @lapack.*: \(tensor<(\w+)>", text)
    assert len(calls) >= 3
    assert set(calls) == {"6x6xf64"}


def test_rounding_does_not_change_the_sign_of_an_eigenvector(x64):
    roots = np.random.default_rng(0).normal(size=(50, 6, 6))
    matrices = roots @ roots.mT
    vectors = np.asarray(lapack.eigh(matrices)[1])
    np.testing.assert_allclose(vectors, lapack.eigh(matrices * (1 + 1e-15))[1], atol=1e-9)
    inside = np.asarray(lapack.eigh(np.pad(matrices, ((0, 0), (0, 2), (0, 2))))[1])[:, :6, 2:]
    np.testing.assert_allclose(inside, vectors, atol=1e-9)
