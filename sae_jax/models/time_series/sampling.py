"""Which panels the collapsed sampler serves better than the tuned one."""

import os

import numpy as np

from sae_jax.engine.settings import Job
from sae_jax.errors import warn
from sae_jax.models.prepared import Sampler
from sae_kernels.effects.seasonal import SEASONAL_EFFECT
from sae_kernels.time_series import collapsed
from sae_kernels.time_series.data import Data
from sae_kernels.time_series.marginal import Panel
from sae_kernels.time_series.model import collapsed_posterior


def needs_collapsing(data: Data) -> bool:
    return data.form.structural or os.environ.get("NEW") == "1"


def collapsed_sampler(data: Data, dtype: str, shared: bool, lags: int) -> Sampler:
    if dtype != "float64":
        warn("This panel is sampled in float64, which its Kalman filter needs.")
    variances, own = frozenset(effect.variance for effect in data.form.effects), frozenset({SEASONAL_EFFECT})
    reported = dict.fromkeys(own if data.form.seasonal else (), np.arange(len(data.units.cells)))
    job = Job(
        collapsed.kernel,
        None,
        4 * data.offset.size,
        50,
        variances,
        reported=reported,
        costly=True,
        single=own,
    )
    return Sampler(job, collapsed_posterior, (shared, lags), Panel.padded)
