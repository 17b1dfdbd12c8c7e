import functools

import jax
import numpy as np
import pytest
from scipy import stats

from sae_kernels.core.random import Source

pytestmark = pytest.mark.statistical

N = 200_000
LEVEL = 1e-4  # of each test of a distribution
SHAPES = np.array([0.2, 0.9, 1.0, 2.5, 60.0, 15_000.0])
PRECISIONS = pytest.mark.parametrize("dtype", ["float64", "float32"])


@functools.partial(jax.jit, static_argnums=1)
def _variates(key, dtype):
    source = Source(key, dtype)
    return {
        "uniform": source.uniform((N,)),
        "second": source.uniform((N,)),
        "retry": Source(key, dtype).uniform((N,), attempt=1),
        "log_uniform": source.log_uniform((N,)),
        "normal": source.normal((5 * N,)),
        # No shape is given: each element must still get variates of its own.
        "gamma": source.gamma(np.tile([*SHAPES, 0, -1, np.nan, np.inf], (N // 5, 1))),
        "rows": source.normal_rows((2, 5 * N // 2)),
    }


@functools.cache
def variates(dtype, seed=0):
    with jax.enable_x64(True):
        drawn = _variates(jax.random.key(seed), dtype)
    assert all(values.dtype == dtype for values in drawn.values())
    return {name: np.asarray(values, float) for name, values in drawn.items()}


def assert_independent(u, v):
    counts = np.histogram2d(u, v, 16, [(0, 1), (0, 1)])[0]
    assert stats.chisquare(counts.ravel()).pvalue > LEVEL


@PRECISIONS
def test_uniform(dtype):
    drawn = variates(dtype)
    assert 0 < drawn["uniform"].min() < drawn["uniform"].max() < 1
    assert stats.kstest(drawn["uniform"], "uniform").pvalue > LEVEL
    assert stats.kstest(-drawn["log_uniform"], "expon").pvalue > LEVEL


@PRECISIONS
@pytest.mark.parametrize("name", ["normal", "rows"])
def test_normal_with_its_tails(dtype, name):
    z = variates(dtype)[name].ravel()
    assert stats.kstest(z[:N], "norm").pvalue > LEVEL
    assert stats.kstest(z[-N:], "norm").pvalue > LEVEL
    edges = np.array([-np.inf, *np.arange(-4, 4.1, 0.5), np.inf])
    expected = len(z) * np.diff(stats.norm.cdf(edges))
    assert (np.abs(np.histogram(z, edges)[0] - expected) < 4.5 * np.sqrt(expected)).all()


@PRECISIONS
@pytest.mark.parametrize("column", range(len(SHAPES)))
def test_gamma(dtype, column):
    assert stats.kstest(variates(dtype)["gamma"][:, column], "gamma", (SHAPES[column],)).pvalue > LEVEL


@PRECISIONS
def test_gamma_of_an_impossible_shape_is_nan(dtype):
    assert np.isnan(variates(dtype)["gamma"][:, len(SHAPES) :]).all()


@PRECISIONS
def test_streams_keys_and_neighbours_are_independent(dtype):
    drawn = variates(dtype)
    u = drawn["uniform"]
    for other in drawn["second"], drawn["retry"], variates(dtype, 1)["uniform"]:
        assert_independent(u, other)
        assert_independent(u[1:], other[:-1])
    assert_independent(u[::2], u[1::2])
    assert_independent(u, stats.norm.cdf(drawn["normal"][:N]))
    assert_independent(*stats.gamma.cdf(drawn["gamma"][:, :2], SHAPES[:2]).T)


@PRECISIONS
def test_the_two_outputs_of_box_and_muller_are_independent(dtype):
    assert_independent(*stats.norm.cdf(variates(dtype)["rows"]))


def test_no_stream_is_a_shifted_copy_of_another():
    streams = [variates("float64", seed)[name] for seed in (0, 1) for name in ("uniform", "second", "retry")]
    assert len(np.unique(streams)) == 6 * N


def test_the_first_variates_of_consecutive_keys_are_uniform(x64):
    first = jax.jit(jax.vmap(lambda seed: Source(jax.random.key(seed), "float64").uniform()))
    u = np.asarray(first(np.arange(N)))
    assert_independent(u[::2], u[1::2])
