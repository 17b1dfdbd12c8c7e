import jax
import numpy as np
import pytest
from scipy import stats

from sae_kernels.core.elementary import computed_once, log, normal_tail, sine

pytestmark = pytest.mark.usefixtures("x64")


def test_log_is_accurate_over_the_whole_range():
    near = np.geomspace(1e-16, 0.5, 1000)
    x = np.concatenate([np.geomspace(1e-307, 1e308, 20_000), np.linspace(0.5, 2, 20_000), 1 + near, 1 - near])
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(log)(x)), np.log(x), 5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_log_of_special_values(dtype):
    found = jax.jit(log)(np.array([0, -0.0, -1, np.inf, -np.inf, np.nan, 1], dtype))
    expected = np.array([-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, 0], dtype)
    np.testing.assert_array_equal(found, expected, strict=True)


def test_log_has_derivatives():
    assert jax.jit(jax.grad(jax.grad(log)))(4.0) == -1 / 16


def test_sine():
    x = np.concatenate([np.linspace(-np.pi / 2, np.pi / 2, 20_001), np.geomspace(1e-100, 1, 100)])
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(sine)(x)), np.sin(x), 5)


def test_the_normal_tail():
    z = np.r_[np.linspace(-40, 40, 20_001), -np.inf, np.inf]
    tail, density = jax.jit(normal_tail)(z)
    np.testing.assert_allclose(tail, stats.norm.sf(abs(z)), rtol=0, atol=1e-13)
    np.testing.assert_allclose(density, stats.norm.pdf(z), rtol=1e-12, atol=1e-300)


def test_what_is_computed_once_is_unchanged():
    values = np.array([0, 1 / 3, -1e300, 1e-300, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(computed_once)(values), values)
