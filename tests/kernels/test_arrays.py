import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sae_kernels.core.arrays import median


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("count", [1, 2, 7, 8])
def test_a_masked_median_is_that_of_the_values_inside(dtype, count):
    values = np.r_[0, 10 ** np.random.default_rng(count).uniform(-20, 20, 7), np.nan, -1].astype(dtype)
    mask = np.arange(10) < count
    with jax.enable_x64(True):
        compiled = np.asarray(jax.jit(median)(jnp.asarray(values), mask))
    assert compiled == median(values, mask) == np.median(values[mask])
