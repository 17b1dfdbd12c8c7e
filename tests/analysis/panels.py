"""Fits over time that are built without a sampler."""

from functools import partial

import numpy as np
import pandas as pd

from sae_jax.engine.convergence import Convergence
from sae_jax.models.likelihood import pointwise
from sae_jax.models.time_series.model import FUNCTIONS
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record


def panel_fit(area, time, direct, draws, arrays=None, **settings):
    theta, direct = draws["theta"], np.asarray(direct, float)
    rows = pd.DataFrame({"area": area, "time": time, "direct": direct, "direct_se": 0.1})
    rows = rows.assign(in_sample=~np.isnan(direct), estimate=theta.mean((0, 1)), se=theta.std((0, 1)))
    record = Record(
        "TimeSeries",
        "constructed",
        settings,
        rows,
        Convergence(),
        draws=draws,
        arrays=arrays or {},
        log_likelihood=partial(pointwise, FUNCTIONS.likelihood),
    )
    return Fit(record)
