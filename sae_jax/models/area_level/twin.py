"""Fay-Herriot in NumPyro.

The direct estimates enter with θ integrated out, and θ is its conditional mean plus standard normal
noise times its conditional spread. So there is no funnel, and an exact area needs no special case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sae_jax.models import twin_priors
from sae_jax.models.prepared import Prepared
from sae_jax.models.twin import Twin


class Arrays(NamedTuple):
    fit: twin_priors.Regression
    #: The positions of the areas in the fit, and their direct estimates in standard units.
    inside: Any
    value: Any
    #: Their known sampling variances, or the evidence about them.
    sampling: Any
    prior: Any


def area_model(arrays: Arrays, transform: str | None, variance_model: Callable[..., Any] | None) -> None:
    """``variance_model(evidence, scale)`` samples the sampling variances, if they are not known."""
    fit, inside, value, sampling, prior = arrays
    if variance_model is not None:
        sampling = variance_model(sampling, fit.scale)
    area_variance = twin_priors.variance("area_variance", prior, fit.scale)
    total = area_variance + sampling
    mean = twin_priors.flat_coefficients("beta", fit, (1 / total).sum() ** -0.5)
    numpyro.sample("standard_direct", dist.Normal(mean[inside], jnp.sqrt(total)), obs=value)

    noise = numpyro.sample("whitened_theta", dist.Normal().expand(mean.shape).to_event(1))
    shrunk = value - sampling / total * (value - mean[inside])
    fitted = shrunk + jnp.sqrt(sampling) * jnp.sqrt(area_variance / total) * noise[inside]
    theta = (mean + jnp.sqrt(area_variance) * noise).at[inside].set(fitted)
    numpyro.deterministic("theta", twin_priors.original_scale(transform, fit.origin + fit.scale * theta))
    if twin_priors.predicting():
        error = jnp.sqrt(sampling) * dist.Normal().sample(numpyro.prng_key(), value.shape)
        replicate = fit.origin[inside] + fit.scale * (fitted + error)
        numpyro.deterministic("direct", twin_priors.original_scale(transform, replicate))


def twin(model: Prepared, prior: Any) -> Twin:
    """With known sampling variances."""
    design, value, variance = (model.arrays[name] for name in ("design", "value", "variance"))
    observed = model.rows["in_sample"].to_numpy()
    variance = np.nan_to_num(variance)
    residual = value - twin_priors.regression(design, value, observed.astype(float)).origin
    squares = (residual**2 + variance)[observed]
    scale = float(np.sqrt(np.median(squares) or squares.mean()))
    fit = twin_priors.regression(design, value, observed / (1 + variance / scale**2), scale)

    standard, sampling = (value - fit.origin)[observed] / scale, variance[observed] / scale**2
    arrays = Arrays(
        fit, np.flatnonzero(observed), standard, sampling, twin_priors.standard_prior(prior, scale)
    )
    return Twin(
        area_model, arrays, ("theta", "beta", "area_variance"), (model.settings.get("transform"), None)
    )
