"""Which of the samplers suits a panel."""

from dataclasses import replace

import numpy as np

from sae_jax.engine.settings import Job
from sae_jax.errors import warn
from sae_jax.models.prepared import Sampler, on_host
from sae_kernels.core.kernel import Kernel
from sae_kernels.effects.seasonal import SEASONAL_EFFECT
from sae_kernels.time_series import blocked, bounded, collapsed, published, tuned
from sae_kernels.time_series.data import Data
from sae_kernels.time_series.marginal import Panel
from sae_kernels.time_series.model import collapsed_posterior, posterior
from sae_kernels.time_series.whitening import MOST_LAGS

_NEAR = 12  # effective respondents from a bound, which is about 3.5 standard errors
_SMALL = 400  # direct estimates, below which a trend and an irregular term can stand in for each other


def _near_a_bound(data: Data, kind: str) -> bool:
    form, direct = data.form, data.survey.direct
    if kind != "constant-deff" or form.link == "logit" or not (form.trend or form.irregular or form.seasonal):
        return False
    near = on_host(bounded.respondents_from_bound, data) < _NEAR
    return bool((near & ((direct > 0.5) | (form.link == "identity"))).any())


def _fastest(data: Data, kind: str) -> Kernel:
    """The tuned sampler's steps cost far less, but it cannot follow parameters that trade off."""
    form = data.form
    if _near_a_bound(data, kind):
        return bounded.kernel
    if form.structural or form.trend == "ar1":
        return collapsed.kernel
    traded = (
        form.trend
        and form.irregular
        and (form.area_effect == "random" or data.survey.observed.sum() < _SMALL)
    )
    return collapsed.kernel if traded else tuned.kernel


def sampler(data: Data, kind: str, name: str, dtype: str, shared: bool, lags: int | None) -> Sampler:
    """``lags`` are those with correlated errors. None asks for the tuned sampler, whatever the panel."""
    variances, cells = frozenset(effect.variance for effect in data.form.effects), data.offset.size
    if name == "gibbs":
        kernel = published.kernel if data.form == published.FORM else blocked.kernel
        return Sampler(Job(kernel, None, 2 * cells, 1000, variances, costly=True), posterior, (shared,))
    if lags is None or (kernel := _fastest(data, kind)) is tuned.kernel:
        return Sampler(
            Job(tuned.kernel, None, 2 * cells, 100, variances, costly=True), posterior, (shared,), Data.padded
        )
    if dtype != "float64":
        warn("This panel is sampled in float64, which keeps its Kalman filter accurate.")
    kernel = replace(kernel, factorises=lags > MOST_LAGS)
    own = frozenset({SEASONAL_EFFECT} if data.form.seasonal else ())
    reported, width = (
        dict.fromkeys(own, np.arange(len(data.units.cells))),
        (16 if kernel is bounded.kernel else 4) * cells,
    )
    job = Job(kernel, None, width, 50, variances, reported=reported, costly=True, single=own)
    return Sampler(job, collapsed_posterior, (shared, lags), Panel.padded)
