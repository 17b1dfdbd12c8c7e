import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from sae_kernels.core import grid
from sae_kernels.core.random import Source

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def locate(shape, centre):
    return grid.locate(lambda x: shape * (x - centre - jnp.exp(x - centre)), jnp.float64, 64, 20.0, 5)


@jax.jit
def propose(table):
    return grid.propose(Source(jax.random.key(0), table.nodes.dtype), table, (100_000,))


@pytest.mark.parametrize(("shape", "centre"), [(2.0, 0.0), (50.0, -30.0), (15_000.0, 25.0)])
def test_locate_finds_the_log_of_a_gamma_variate(shape, centre):
    mean, deviation = locate(shape, centre).moments()
    exact = np.sqrt(special.polygamma(1, shape))
    assert mean == pytest.approx(centre + special.digamma(shape) - np.log(shape), abs=1e-4 * exact)
    assert deviation == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_proposal_reports_the_density_of_its_draws(dtype):
    """The table has rising, flat and falling pieces, and much mass in both tails."""
    nodes, heights = np.linspace(-2, 3, 6), np.array([-2, 0, 0, -3, -0.5, -1.5])

    def log_density(x):
        return np.interp(x, nodes, heights) - 0.25 * np.abs(x - x.clip(nodes[0], nodes[-1]))

    draws, reported = map(np.asarray, propose(grid.Grid(nodes.astype(dtype), heights.astype(dtype))))
    assert draws.dtype == reported.dtype == dtype
    np.testing.assert_allclose(reported, log_density(draws), atol=1e-5)
    line = np.linspace(-80, 80, 320_001)
    mass = np.exp(log_density(line)).cumsum()
    assert stats.kstest(draws, lambda x: np.interp(x, line, mass / mass[-1])).pvalue > 1e-4
