"""Fay-Herriot in NumPyro, with the models of You (2022, §3) for variances σ², given d·s² ~ σ²χ²(d)."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.special import digamma, polygamma

from sae_jax.models import twin_priors
from sae_jax.models.area_level import twin as area_level
from sae_jax.models.fay_herriot.prepare import PreparedFayHerriot
from sae_jax.models.twin import Twin

#: The draws of each model, beside ``sampling_variance``.
OUTPUTS = {"ycm": (), "yllm": ("delta", "scatter_variance"), "stkm": ("variance_scale",)}


class Evidence(NamedTuple):
    """What the survey says about each σ², in standard units."""

    estimate: Any
    degrees: Any
    size: Any
    #: A normal approximation to the likelihood of log σ². It only sets the parameterisation.
    centre: Any
    precision: Any
    #: The typical σ², and the typical n·σ².
    typical: Any
    typical_total: Any
    prior: Any
    trend: twin_priors.Regression | None


def evidence(model: PreparedFayHerriot, observed: np.ndarray, scale: float) -> Evidence:
    """From the in-fit areas of a model, for values divided by ``scale``."""
    kind, arrays = model.settings["sampling_variance"], model.arrays
    degrees = arrays["degrees"][observed].astype(float)
    size = arrays["n"][observed].astype(float) if "n" in arrays else degrees + 1
    estimate = np.where(degrees > 0, arrays["variance"][observed], 0) / scale**2
    telling = estimate > 0
    half = np.where(telling, degrees / 2, 1)
    centre = np.log(np.where(telling, estimate, 1) * half) - digamma(half)
    precision = telling / polygamma(1, half)
    typical, total = (np.exp(np.average(x, weights=precision)) for x in (centre, centre + np.log(size)))
    trend = None
    if kind == "yllm":
        design = np.column_stack([np.ones(len(size)), np.log(size)])[:, : 2 if np.ptp(size) else 1]
        user_centre = np.where(telling, centre, np.log(total / size)) + 2 * np.log(scale)
        trend = twin_priors.regression(design, user_centre, 1 / (0.25 + 1 / np.maximum(precision, 0.1)))
        trend = trend._replace(origin=trend.origin - 2 * np.log(scale))
    prior = twin_priors.standard_prior(model.layout.variance_prior, scale) if kind == "ycm" else None
    return Evidence(estimate, degrees, size, centre, precision, typical, total, prior, trend)


def _log_variances(known: Evidence, mean: Array, variance: Array | float) -> Array:
    """Flat log σ², sampled about its approximate conditional under a N(mean, variance) prior."""
    shrunk = variance / (1 + variance * known.precision)
    whitened = twin_priors.flat("whitened_sampling_variance", len(known.centre))
    numpyro.factor("sampling_variance_jacobian", jnp.log(shrunk).sum() / 2)
    return mean + shrunk * known.precision * (known.centre - mean) + jnp.sqrt(shrunk) * whitened


def _ycm(known: Evidence, scale: Array) -> tuple[Array, Array]:
    logs = _log_variances(known, jnp.log(known.typical), 4.0)
    return logs, known.prior().log_prob(jnp.exp(logs)) + logs


def _yllm(known: Evidence, scale: Array) -> tuple[Array, Array]:
    assert known.trend is not None
    scatter = twin_priors.variance("scatter_variance", twin_priors.flat_variance)
    information = (known.precision / (1 + scatter * known.precision)).sum()
    mean = known.trend.origin + twin_priors.flat_coefficients("delta", known.trend, information**-0.5)
    logs = _log_variances(known, mean, scatter)
    return logs, dist.Normal(mean, jnp.sqrt(scatter)).log_prob(logs)


def _stkm(known: Evidence, scale: Array) -> tuple[Array, Array]:
    unit = known.typical_total
    rate = twin_priors.variance("variance_scale", twin_priors.flat_variance, scale * jnp.sqrt(unit))
    rate = rate * unit / known.size
    logs = _log_variances(known, jnp.log(rate) - digamma(2), float(polygamma(1, 2)))
    return logs, dist.InverseGamma(2.0, rate).log_prob(jnp.exp(logs)) + logs


def sample(kind: str, known: Evidence, scale: Array) -> Array:
    """σ² in standard units, with its prior and the likelihood of s²."""
    logs, log_prior = {"ycm": _ycm, "yllm": _yllm, "stkm": _stkm}[kind](known, scale)
    variance = jnp.exp(logs)
    numpyro.factor("sampling_variance_prior", log_prior.sum())
    numpyro.factor("variance_estimates", -(known.degrees * (logs + known.estimate / variance)).sum() / 2)
    numpyro.deterministic("sampling_variance", variance * scale**2)
    return variance


_SAMPLE = {kind: partial(sample, kind) for kind in OUTPUTS}


def twin(model: PreparedFayHerriot) -> Twin:
    known, kind = area_level.twin(model, model.prior), model.settings["sampling_variance"]
    if kind not in OUTPUTS:
        return known
    arrays = known.arrays._replace(sampling=evidence(model, model.survey.observed, known.arrays.fit.scale))
    outputs = (*known.outputs, "sampling_variance", *OUTPUTS[kind])
    return Twin(known.function, arrays, outputs, (model.settings["transform"], _SAMPLE[kind]))
