"""Fay-Herriot in NumPyro.

The direct estimates enter with θ integrated out, and θ is its conditional mean plus standard normal
noise times its conditional spread. So there is no funnel, and an exact area needs no special case.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sae_jax.models.twins import Twin, common, sampling_variances


class Arrays(NamedTuple):
    fit: common.Regression
    #: The positions of the areas in the fit, and their direct estimates in standard units.
    inside: Any
    value: Any
    #: Their known sampling variances, or the evidence about them.
    sampling: Any
    prior: dict[str, Any]


def fay_herriot(arrays: Arrays, transform: str | None, variance_model: str | None) -> None:
    fit, inside, value, sampling, prior = arrays
    if variance_model is not None:
        sampling = sampling_variances.sample(variance_model, sampling, fit.scale)
    area_variance = common.variance("area_variance", prior, fit.scale)
    total = area_variance + sampling
    mean = common.flat_coefficients("beta", fit, (1 / total).sum() ** -0.5)
    numpyro.sample("standard_direct", dist.Normal(mean[inside], jnp.sqrt(total)), obs=value)

    noise = numpyro.sample("whitened_theta", dist.Normal().expand(mean.shape).to_event(1))
    shrunk = value - sampling / total * (value - mean[inside])
    fitted = shrunk + jnp.sqrt(sampling) * jnp.sqrt(area_variance / total) * noise[inside]
    theta = (mean + jnp.sqrt(area_variance) * noise).at[inside].set(fitted)
    numpyro.deterministic("theta", common.original_scale(transform, fit.origin + fit.scale * theta))
    if common.predicting():
        error = jnp.sqrt(sampling) * dist.Normal().sample(numpyro.prng_key(), value.shape)
        replicate = fit.origin[inside] + fit.scale * (fitted + error)
        numpyro.deterministic("direct", common.original_scale(transform, replicate))


def twin(model: Any) -> Twin:
    design, value, variance = (model._arrays[name] for name in ("design", "value", "variance"))
    observed = model._rows["in_sample"].to_numpy()
    variance = np.nan_to_num(variance)
    residual = value - common.regression(design, value, observed.astype(float)).origin
    squares = (residual**2 + variance)[observed]
    scale = float(np.sqrt(np.median(squares) or squares.mean()))
    fit = common.regression(design, value, observed / (1 + variance / scale**2), scale)

    kind = model._settings.get("sampling_variance")
    outputs: tuple[str, ...] = ("theta", "beta", "area_variance")
    if kind in sampling_variances.OUTPUTS:
        sampling = sampling_variances.evidence(model, observed, scale)
        outputs += ("sampling_variance", *sampling_variances.OUTPUTS[kind])
    else:
        kind, sampling = None, variance[observed] / scale**2
    standard = (value - fit.origin)[observed] / scale
    arrays = Arrays(
        fit, np.flatnonzero(observed), standard, sampling, common.standard_prior(model._prior, scale)
    )
    return Twin(fay_herriot, arrays, outputs, (model._settings["transform"], kind))
