"""The nested-error model in NumPyro.

The records enter as their area means, with the area effects integrated out, and as the triangular factor
of their deviations from those means. θ is its conditional mean plus noise, so there is no funnel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from sae_jax.models import twin_priors
from sae_jax.models.nested_error.prepare import PreparedNestedError
from sae_jax.models.twin import Twin


class Arrays(NamedTuple):
    #: Its rows are the population's means, the sampled areas' means, and the factor of the deviations.
    fit: twin_priors.Regression
    #: The last two kinds of rows of the response, in standard units.
    value: Any
    #: The positions of the sampled areas, and their sample sizes.
    inside: Any
    count: Any
    #: 1/N of every area; 0 where the population is infinite.
    inverse_size: Any
    fraction: Any
    prior: Any


def nested_error(arrays: Arrays) -> None:
    fit, value, inside, count, inverse_size, fraction, prior = arrays
    areas, sampled = len(fraction), len(inside)
    area_variance = twin_priors.variance("area_variance", prior, fit.scale)
    unit_variance = jnp.exp(twin_priors.flat("log_unit_variance"))
    numpyro.deterministic("unit_variance", unit_variance * fit.scale**2)
    sampling = unit_variance / count
    total = area_variance + sampling
    mean = twin_priors.flat_coefficients("beta", fit, (1 / total).sum() ** -0.5)
    expected, direct = mean[areas : areas + sampled], value[:sampled]
    numpyro.sample("standard_direct", dist.Normal(expected, jnp.sqrt(total)), obs=direct)
    squares = ((value[sampled:] - mean[areas + sampled :]) ** 2).sum()
    numpyro.factor("deviations", -((count - 1).sum() * jnp.log(unit_variance) + squares / unit_variance) / 2)

    noise = numpyro.sample("whitened_theta", dist.Normal().expand((2, areas)).to_event(2))
    residual = direct - expected
    fitted = area_variance / total * residual + jnp.sqrt(area_variance * sampling / total) * noise[0, inside]
    effect = (jnp.sqrt(area_variance) * noise[0]).at[inside].set(fitted)
    seen = jnp.zeros(areas).at[inside].set(residual)
    unseen = jnp.sqrt(unit_variance) * jnp.sqrt((1 - fraction) * inverse_size) * noise[1]
    theta = fit.origin[:areas] + fit.scale * (
        mean[:areas] + fraction * seen + (1 - fraction) * effect + unseen
    )
    observed = fit.origin[areas : areas + sampled] + fit.scale * direct
    whole = jnp.zeros(areas).at[inside].set(observed)
    numpyro.deterministic("theta", jnp.where(fraction == 1, whole, theta))
    if twin_priors.predicting():
        error = jnp.sqrt(sampling) * dist.Normal().sample(numpyro.prng_key(), direct.shape)
        numpyro.deterministic("direct", observed + fit.scale * (fitted + error - residual))


def twin(model: PreparedNestedError) -> Twin:
    design, population = model.design, model.means
    records = pd.DataFrame(np.column_stack([design.matrix, design.response])).dropna()
    groups = records.groupby(population.position[records.index])
    means, count = groups.mean(), groups.size().to_numpy(float)
    factor = np.linalg.qr((records - groups.transform("mean")).to_numpy(), mode="r")
    rows = np.vstack([np.pad(population.matrix, ((0, 0), (0, 1))), means.to_numpy(), factor])
    areas = len(population.matrix)

    def weighted(between: np.ndarray, scale: float = 1.0) -> twin_priors.Regression:
        weight = np.concatenate([np.zeros(areas), between, np.ones(len(factor))])
        return twin_priors.regression(rows[:, :-1], rows[:, -1], weight, scale)

    # Rough variances, only to put the coefficients on one scale.
    residual = (rows[:, -1] - weighted(np.ones(len(count))).origin)[areas:]
    unit_variance = (residual[len(count) :] ** 2).sum() / (count - 1).sum()
    ratio = np.mean(residual[: len(count)] ** 2) / unit_variance
    scale = float(np.sqrt(unit_variance))
    fit = weighted(1 / (ratio + 1 / count), scale)
    arrays = Arrays(
        fit,
        (rows[:, -1] - fit.origin)[areas:] / scale,
        means.index.to_numpy(),
        count,
        np.zeros(areas) if population.size is None else 1 / population.size,
        model.arrays["fraction"],
        twin_priors.standard_prior(model.prior, scale),
    )
    return Twin(nested_error, arrays, ("theta", "beta", "area_variance", "unit_variance"))
