"""The multivariate model in NumPyro.

The direct estimates enter with θ integrated out. The area effects are then their conditional mean plus
standard normal noise times a root of their conditional covariance, so there is no funnel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sae_jax.models import twin_priors
from sae_jax.models.multivariate.prepare import PreparedMultivariate
from sae_jax.models.twin import Twin
from sae_kernels.core import linalg
from sae_kernels.core.priors import VariancePrior


class Arrays(NamedTuple):
    """In a unit for each response."""

    fit: twin_priors.Regression  # over all areas and responses
    units: Any  # (k,)
    priors: tuple[Any, ...]
    value: Any  # (m, k), less the fit; 0 where not observed
    #: (m, k, k): from the errors of the observed responses to standard normals; and the way back.
    whitening: Any
    error_root: Any
    #: The places of the direct estimates among all areas and responses.
    inside: Any


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(-1)


def multivariate(arrays: Arrays, correlated: bool) -> None:
    fit, units, priors, value, whitening, error_root, inside = arrays
    variances = jnp.stack(
        [numpyro.sample(f"standard_area_variance_{j}", prior()) for j, prior in enumerate(priors)]
    )
    numpyro.deterministic("area_variance", units**2 * variances)
    factor = identity = jnp.eye(len(units))
    if correlated:
        factor = numpyro.sample("correlation_factor", dist.LKJCholesky(len(units), 1.0))
        numpyro.deterministic("area_correlation", (factor @ factor.T)[np.triu_indices(len(units), 1)])
    root, spread = jnp.sqrt(variances)[:, None] * factor, jnp.sqrt((0.5 + variances.mean()) / len(inside))
    mean = twin_priors.flat_coefficients("beta", fit, spread).reshape(value.shape)

    # With the effects as root·v and v standard normal, the whitened residuals are loadings·v plus noise.
    residual, loadings = _times(whitening, value - mean), whitening @ root
    half = linalg.cholesky(identity + loadings.mT @ loadings)
    score = linalg.solve_lower(half, _times(loadings.mT, residual))
    numpyro.factor(
        "direct_estimates", ((score**2 - residual**2).sum() - linalg.log_determinant(half).sum()) / 2
    )
    noise = numpyro.sample("whitened_theta", dist.Normal().expand(value.shape).to_event(2))
    theta = mean + _times(root, linalg.solve_upper(half, score + noise))
    numpyro.deterministic("theta", (units * (fit.origin.reshape(value.shape) + theta)).ravel())
    if twin_priors.predicting():
        errors = _times(error_root, dist.Normal().sample(numpyro.prng_key(), value.shape))
        numpyro.deterministic(
            "direct", (units * (fit.origin.reshape(value.shape) + theta + errors)).ravel()[inside]
        )


def twin(model: PreparedMultivariate) -> Twin:
    design, value, variance, correlation = (
        model.arrays[x] for x in ("design", "value", "variance", "correlation")
    )
    seen, units = model.observed, model.data.scales
    spread, value = np.sqrt(np.where(seen, variance / units**2, 1)), np.where(seen, value / units, 0)
    rows, weight = (design / units[:, None]).reshape(value.size, -1), (seen / (1 + spread**2)).ravel()
    fit = twin_priors.regression(rows, value.ravel(), weight)
    error_root = np.linalg.cholesky(spread[:, :, None] * correlation * spread[:, None])
    stated = [VariancePrior(*own) for own in zip(*model.data.prior, strict=True)]
    priors = tuple(twin_priors.standard_prior(prior, 1.0) for prior in stated)
    residual, whitening = (
        seen * (value - fit.origin.reshape(value.shape)),
        np.linalg.inv(error_root) * seen[..., None],
    )
    arrays = Arrays(fit, units, priors, residual, whitening, error_root, np.flatnonzero(seen))
    return Twin(multivariate, arrays, ("theta", *model.labels), (model.layout.form.correlated,))
