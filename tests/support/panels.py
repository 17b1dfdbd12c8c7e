"""The simulated labour force panel, as the tests of TimeSeries use it."""

import numpy as np
import pandas as pd

import sae_jax as sae

LAGS = [0.48, 0.31, 0.21, 0.16, 0.11, 0.10]


def panel_model(data=None, formula="direct ~ x", **options):
    data = sae.datasets.simulated_labour_force() if data is None else data
    defaults = {"area": "area", "time": "month", "variance": "variance", "lag_correlations": LAGS}
    return sae.TimeSeries(formula, data, **defaults | options)


def small_panel(areas=8, periods=5):
    """Precise rates, with areas named a0, a1, ... and months from 1."""
    rng, rows = np.random.default_rng(4), areas * periods
    return pd.DataFrame(
        {
            "area": np.repeat([f"a{i}" for i in range(areas)], periods),
            "month": np.tile(np.arange(1, periods + 1), areas),
            "direct": rng.uniform(0.06, 0.1, rows),
            "variance": rng.uniform(2e-5, 6e-5, rows),
            "x": rng.normal(3, 1, rows),
        }
    )
