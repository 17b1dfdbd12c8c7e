"""Fay-Herriot in NumPyro.

The direct estimates enter with θ integrated out, and θ is its conditional mean plus standard normal
noise times its conditional spread. So there is no funnel, and an exact area needs no special case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from sae_jax.models import twin_priors
from sae_jax.models.mixed import twin as mixed
from sae_jax.models.prepared import Prepared
from sae_jax.models.twin import Replicate, Twin
from sae_kernels.core.arrays import masked, median, namespace


class Arrays(NamedTuple):
    fit: twin_priors.Regression
    #: The positions of the areas in the fit, and their direct estimates in standard units.
    inside: Any
    value: Any
    #: Their known sampling variances, or the evidence about them.
    sampling: Any
    prior: Any
    #: In a study, where ``inside`` lists all areas, those that are in the fit.
    used: Any = None
    further: mixed.Arrays | None = None
    #: (areas, p): the variances of the errors in the covariates.
    covariate_variance: Any = None


def area_model(
    arrays: Arrays,
    transform: str | None,
    variance_model: Callable[..., Any] | None,
    local_model: Callable[[int], Any] | None = None,
) -> None:
    """``variance_model(evidence, scale)`` samples the sampling variances, if they are not known.

    ``local_model(areas)`` samples each area's multiple of the area variance, if the effects have heavy tails.
    """
    fit, inside, value, sampling, prior, used, further, errors = arrays
    if variance_model is not None:
        sampling = variance_model(sampling, fit.scale)
    area_variance = twin_priors.variance("area_variance", prior, fit.scale)
    offset = jnp.zeros(())
    if further is not None:
        area_variance, effects = mixed.sample(further, area_variance)
        offset = further.placement.predict(None, effects)
    variance = area_variance * (
        jnp.ones(len(fit.basis)) if local_model is None else local_model(len(fit.basis))
    )

    def with_errors(beta: Any) -> Any:
        return variance if errors is None else variance + errors @ (beta / fit.scale) ** 2

    spread = twin_priors.only(used, 1 / (with_errors(fit.centre)[inside] + sampling)).sum() ** -0.5
    coordinates = twin_priors.flat_coordinates("beta", fit, spread)
    mean, variance = offset + fit.basis @ coordinates, with_errors(fit.centre + fit.rotation @ coordinates)
    total = variance[inside] + sampling
    law = dist.Normal(mean[inside], jnp.sqrt(total))
    numpyro.sample("standard_direct", law if used is None else law.mask(used), obs=value)

    noise = numpyro.sample("whitened_theta", dist.Normal().expand(mean.shape).to_event(1))
    shrunk = value - sampling / total * (value - mean[inside])
    fitted = shrunk + jnp.sqrt(sampling) * jnp.sqrt(variance[inside] / total) * noise[inside]
    theta = mean + jnp.sqrt(variance) * noise
    theta = theta.at[inside].set(twin_priors.only(used, fitted, theta))
    numpyro.deterministic("theta", twin_priors.original_scale(transform, fit.origin + fit.scale * theta))
    if twin_priors.predicting():
        error = jnp.sqrt(sampling) * dist.Normal().sample(numpyro.prng_key(), value.shape)
        replicate = fit.origin[inside] + fit.scale * (fitted + error)
        numpyro.deterministic("direct", twin_priors.original_scale(transform, replicate))


def _arrays(design: Any, value: Any, variance: Any, observed: Any, prior: Any, like: Any) -> Arrays:
    xp, variance = namespace(value), masked(observed, variance)
    residual = value - twin_priors.regression(design, value, 1.0 * observed).origin
    squares = masked(observed, residual**2 + variance)
    typical = median(squares, observed)
    scale = xp.sqrt(xp.where(typical > 0, typical, squares.sum() / observed.sum()))
    fit = twin_priors.regression(design, value, observed / (1 + variance / scale**2), scale)

    (inside, used), prior = twin_priors.rows_inside(observed), twin_priors.standard_prior(prior, scale, like)
    standard, sampling = (
        masked(observed, (value - fit.origin) / scale),
        masked(observed, variance / scale**2, 1),
    )
    return Arrays(fit, inside, standard[inside], sampling[inside], prior, used)


def twin(model: Prepared, prior: Any, survey_of: Callable[[Any], Any] = lambda data: data) -> Twin:
    """With known sampling variances. ``survey_of`` finds those of Fay-Herriot among the standardised data."""

    def renew(replicate: Replicate) -> Arrays:
        areas, own, units = survey_of(replicate.standardised).data
        value, variance = units.origin + units.scale * areas.direct, units.scale**2 * areas.variance
        return _arrays(
            areas.design, value, variance, areas.observed, own.variance.rescaled(1 / units.scale), prior
        )

    design, value, variance = (model.arrays[name] for name in ("design", "value", "variance"))
    arrays = _arrays(design, value, variance, model.rows["in_sample"].to_numpy(), prior, prior)
    options = model.settings.get("transform"), None
    return Twin(area_model, arrays, ("theta", "beta", "area_variance"), options, renew)
