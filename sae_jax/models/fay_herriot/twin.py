"""Fay-Herriot in NumPyro, with the models of You (2022, §3) for variances σ², given d·s² ~ σ²χ²(d)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jax import Array
from scipy.special import digamma, polygamma

from sae_jax.models import twin_priors
from sae_jax.models.area_level import twin as area_level
from sae_jax.models.fay_herriot.prepare import PreparedFayHerriot
from sae_jax.models.mixed import twin as mixed
from sae_jax.models.twin import Replicate, Twin
from sae_kernels.core.arrays import namespace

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
    #: As in the arrays. The variance of any other area is drawn apart from all else.
    used: Any


def _evidence(
    model: PreparedFayHerriot, known: area_level.Arrays, degrees: Any, size: Any, sloped: bool
) -> Evidence:
    """From the arrays that would take the variances as known, and the other two for every area."""
    xp, scale, used = namespace(degrees), known.fit.scale, known.used
    special = scipy.special if xp is np else jax.scipy.special
    degrees, size = 1.0 * degrees[known.inside], twin_priors.only(used, 1.0 * size[known.inside], 1)
    estimate = xp.where(degrees > 0, known.sampling, 0)
    telling = estimate > 0
    half = xp.where(telling, degrees / 2, 1)
    centre = xp.log(xp.where(telling, estimate, 1) * half) - special.digamma(half)
    precision = telling / special.polygamma(1, half)
    typical, total = (xp.exp(xp.average(x, weights=precision)) for x in (centre, centre + xp.log(size)))
    trend = prior = None
    if model.variances == "yllm":
        design = xp.column_stack([xp.ones(len(size)), xp.log(size)])[:, : 1 + sloped]
        user_centre = xp.where(telling, centre, xp.log(total / size)) + 2 * xp.log(scale)
        weight = twin_priors.only(used, 1 / (0.25 + 1 / xp.maximum(precision, 0.1)))
        trend = twin_priors.regression(design, user_centre, weight)
        trend = trend._replace(origin=trend.origin - 2 * xp.log(scale))
    elif model.variances == "ycm":
        prior = twin_priors.standard_prior(model.layout.variance_prior, scale)
    return Evidence(estimate, degrees, size, centre, precision, typical, total, prior, trend, used)


def _log_variances(known: Evidence, mean: Array, variance: Array | float) -> Array:
    """Flat log σ², sampled about its approximate conditional under a N(mean, variance) prior."""
    shrunk = variance / (1 + variance * known.precision)
    whitened = twin_priors.flat("whitened_sampling_variance", len(known.centre))
    numpyro.factor(
        "sampling_variance_jacobian", twin_priors.only(known.used, jnp.log(shrunk), -(whitened**2)).sum() / 2
    )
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
    numpyro.factor("sampling_variance_prior", twin_priors.only(known.used, log_prior).sum())
    numpyro.factor("variance_estimates", -(known.degrees * (logs + known.estimate / variance)).sum() / 2)
    numpyro.deterministic("sampling_variance", variance * scale**2)
    return variance


_SAMPLE = {kind: partial(sample, kind) for kind in OUTPUTS}


@dataclass(frozen=True)
class _LocalVariances:
    """Those of a t on so many degrees of freedom, or else of the horseshoe."""

    degrees: float | None

    def __call__(self, areas: int) -> Any:
        if self.degrees is None:
            local = numpyro.sample("local_scale", dist.HalfCauchy().expand((areas,)).to_event(1)) ** 2
        else:
            law = dist.Gamma(self.degrees / 2, self.degrees / 2)
            local = 1 / numpyro.sample("local_precision", law.expand((areas,)).to_event(1))
        return numpyro.deterministic("local_variance", local)


def twin(model: PreparedFayHerriot) -> Twin:
    known, kind = area_level.twin(model, model.prior), model.variances
    if model.further:
        priors, placement = mixed.priors_of(model.data.problem), model.layout.structure.placement
        return mixed.extended(known, mixed.arrays(model, placement, known.arrays.fit.scale, priors))
    if model.settings["area_effect"] != "normal":
        local = _LocalVariances(model.settings["effect_degrees"])
        return replace(known, outputs=(*known.outputs, "local_variance"), options=(*known.options, local))
    if model.remeasured:
        arrays = known.arrays._replace(covariate_variance=model.arrays["covariate_variance"])
        return replace(known, arrays=arrays, renew=None)
    if kind not in OUTPUTS:
        return known

    def modelled(arrays: area_level.Arrays, survey: Any, sloped: bool) -> area_level.Arrays:
        return arrays._replace(sampling=_evidence(model, arrays, survey.degrees, survey.size, sloped))

    def renew(replicate: Replicate) -> area_level.Arrays:
        form: Any = replicate.arguments[0]
        assert known.renew is not None
        return modelled(known.renew(replicate), replicate.standardised, form.sloped)

    arrays = modelled(known.arrays, model.data, "variance_slope" in model.labels.get("delta", ()))
    outputs = (*known.outputs, "sampling_variance", *OUTPUTS[kind])
    return Twin(known.function, arrays, outputs, (model.settings["transform"], _SAMPLE[kind]), renew)
