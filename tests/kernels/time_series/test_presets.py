"""On a small panel the Gibbs sampler and the tuned one reach the same posterior, under every preset."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz

import sae_jax as sae
from tests.support.agreement import agreement_scores
from tests.support.calibration import beyond_chance

LAGS = [0.48, 0.31, 0.21, 0.16]


def small_panel(areas=8, periods=5):
    """Rates near 0.1 with CVs near 15%; one area enters late and another misses a period."""
    x, steps, noise, errors = np.random.default_rng(0).normal(size=(4, areas, periods))
    theta = 0.1 * np.exp(0.15 * x + 0.15 * steps.cumsum(1) + 0.12 * noise + 0.3 * x[:, :1])
    se = np.sqrt(theta * (1 - theta) / np.linspace(250, 600, areas)[:, None])
    direct = theta + se * (errors @ np.linalg.cholesky(toeplitz([1, *LAGS])).T)
    direct[0, 0] = direct[1, 2] = np.nan
    area, time = np.indices(x.shape)
    columns = {"area": area, "time": time, "x": x, "direct": direct, "se": se + 0 * direct}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has no direct estimate")
@pytest.mark.parametrize("preset", ["you-2008", "you-rao-gambino", "you-chen-gambino", "bonnery"])
def test_gibbs_and_tuned_samplers_agree(preset):
    model = sae.TimeSeries(
        "direct ~ x", small_panel(), area="area", time="time", se="se", lag_correlations=LAGS, preset=preset
    )
    plain, tuned = model.sample(sampler="gibbs", seed=1), model.sample(seed=2)
    assert plain.convergence.converged and tuned.convergence.converged
    assert not beyond_chance(agreement_scores(plain.draws, tuned.draws))
