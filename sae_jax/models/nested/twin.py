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
from sae_jax.models.mixed import twin as mixed
from sae_jax.models.nested.prepare import Nested
from sae_jax.models.twin import Replicate, Twin
from sae_kernels.core.arrays import masked, namespace, segment_sum
from sae_kernels.nested_error import pseudo
from sae_kernels.nested_error.data import Data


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
    #: In a study, where ``inside`` lists all areas, those that are sampled.
    used: Any = None
    #: With survey weights, the sampler's data.
    weighted: Data | None = None
    further: mixed.Arrays | None = None
    #: With those, the deviations are the records' own. These are their areas, and the population's targets.
    places: Any = None


def _pseudo(data: Data, area_variance: Any, unit_variance: Any, inside: Any, target: str) -> None:
    """β and θ under survey weights, given variances in the user's units."""
    assert data.weighted is not None
    areas, square = data.weighted.areas, data.units.scale**2
    shapes = {"whitened_weighted_beta": areas.contrast.shape, "whitened_theta": areas.n.shape}
    of_beta, of_theta = (
        numpyro.sample(name, dist.Normal().expand(shape).to_event(1))[None] for name, shape in shapes.items()
    )
    drawn = pseudo.draws(
        (of_beta, of_theta), area_variance[None] / square, unit_variance[None] / square, data
    )
    numpyro.deterministic("beta", drawn["beta"][0])
    theta = numpyro.deterministic(target, drawn["theta"][0])
    if twin_priors.predicting():
        # About θ, a sample's mean has its own covariates and its own errors.
        gap = areas.design * (1 - data.population.fraction[:, None]) - data.population.design
        whitened = jnp.linalg.solve(data.units.to_coefficients, drawn["beta"][0]) * data.units.scale
        spread = jnp.sqrt(unit_variance * (1 - data.population.fraction) / jnp.maximum(areas.n, 1))
        noise = spread * dist.Normal().sample(numpyro.prng_key(), theta.shape)
        numpyro.deterministic("direct", (theta + gap @ whitened + noise)[inside])


def nested_error(arrays: Arrays, target: str = "theta") -> None:
    """``target`` names the site of θ."""
    fit, value, inside, count, inverse_size, fraction, prior, used, weighted, further, places = arrays
    areas, sampled = len(fraction), len(inside)
    area_variance = twin_priors.variance("area_variance", prior, fit.scale)
    unit_variance = jnp.exp(twin_priors.flat("log_unit_variance"))
    numpyro.deterministic("unit_variance", unit_variance * fit.scale**2)
    offset = jnp.zeros(())
    if further is not None:
        area_variance, effects = mixed.sample(further, area_variance)
        own = further.placement.predict(places[0], effects)
        means = jnp.zeros(areas).at[inside].set(segment_sum(own, places[0], areas)[inside] / count)
        offset = jnp.concatenate([places[1].predict(effects), means[inside], own - means[places[0]]])
    sampling = unit_variance / count
    total = area_variance + sampling
    name = "beta" if weighted is None else "unweighted_beta"
    mean = offset + twin_priors.flat_coefficients(name, fit, twin_priors.only(used, 1 / total).sum() ** -0.5)
    expected, direct = mean[areas : areas + sampled], value[:sampled]
    law = dist.Normal(expected, jnp.sqrt(total))
    numpyro.sample("standard_direct", law if used is None else law.mask(used), obs=direct)
    squares = ((value[sampled:] - mean[areas + sampled :]) ** 2).sum()
    numpyro.factor("deviations", -((count - 1).sum() * jnp.log(unit_variance) + squares / unit_variance) / 2)
    if weighted is not None:
        return _pseudo(weighted, area_variance * fit.scale**2, unit_variance * fit.scale**2, inside, target)

    noise = numpyro.sample("whitened_theta", dist.Normal().expand((2, areas)).to_event(2))
    residual = direct - expected
    fitted = area_variance / total * residual + jnp.sqrt(area_variance * sampling / total) * noise[0, inside]
    effect = jnp.sqrt(area_variance) * noise[0]
    effect = effect.at[inside].set(twin_priors.only(used, fitted, effect))
    seen = jnp.zeros(areas).at[inside].set(residual)
    unseen = jnp.sqrt(unit_variance) * jnp.sqrt((1 - fraction) * inverse_size) * noise[1]
    theta = fit.origin[:areas] + fit.scale * (
        mean[:areas] + fraction * seen + (1 - fraction) * effect + unseen
    )
    observed = fit.origin[areas : areas + sampled] + fit.scale * direct
    whole = jnp.zeros(areas).at[inside].set(observed)
    numpyro.deterministic(target, jnp.where(fraction == 1, whole, theta))
    if twin_priors.predicting():
        error = jnp.sqrt(sampling) * dist.Normal().sample(numpyro.prng_key(), direct.shape)
        numpyro.deterministic("direct", observed + fit.scale * (fitted + error - residual))


def _arrays(
    population: Any, means: Any, deviations: Any, count: Any, size: Any, priors: tuple, whole: bool = False
) -> Arrays:
    """The means (areas, p + 1) and the deviations (records, p + 1) have the response last.

    Unless the deviations are wanted ``whole``, their triangular factor stands for them.
    """
    xp, areas, (inside, used) = namespace(means), len(count), twin_priors.rows_inside(count > 0)
    factor, fraction, sampled = (
        deviations if whole else xp.linalg.qr(deviations, mode="r"),
        count / size,
        (count > 0)[inside],
    )
    rows = xp.vstack([xp.pad(population, ((0, 0), (0, 1))), means[inside], factor])
    count = xp.maximum(count[inside], 1)

    def weighted(between: Any, scale: Any = 1.0) -> twin_priors.Regression:
        weight = xp.concatenate([xp.zeros(areas), between * sampled, xp.ones(len(factor))])
        return twin_priors.regression(rows[:, :-1], rows[:, -1], weight, scale)

    # Rough variances, only to put the coefficients on one scale.
    residual = (rows[:, -1] - weighted(1.0).origin)[areas:]
    unit_variance = (residual[len(count) :] ** 2).sum() / (count - 1).sum()
    ratio = (residual[: len(count)] ** 2).sum() / sampled.sum() / unit_variance
    fit = weighted(1 / (ratio + 1 / count), scale := xp.sqrt(unit_variance))
    prior = twin_priors.standard_prior(priors[0], scale, priors[1])
    return Arrays(
        fit, (rows[:, -1] - fit.origin)[areas:] / scale, inside, count, 1 / size, fraction, prior, used
    )


def twin(model: Nested) -> Twin:
    def renew(replicate: Replicate) -> Arrays:
        layout, data, records = replicate.layout, replicate.standardised, replicate.layout.records
        columns = masked(records.answered, jnp.column_stack([layout.design, replicate.sample.records]))
        summed = records.means(columns), records.deviations(columns), records.count
        priors = data.area_prior.rescaled(1 / data.units.scale), model.prior
        return with_weights(_arrays(layout.population_design, *summed, records.size, priors), data)

    def with_weights(arrays: Arrays, data: Data) -> Arrays:
        return arrays if data.weighted is None else arrays._replace(weighted=data)

    design, population = model.design, model.means
    records = pd.DataFrame(np.column_stack([design.matrix, model.modelled]))[model.answered]
    groups = records.groupby(population.position[records.index])
    means = groups.mean().reindex(range(len(model.count)), fill_value=0).to_numpy()
    summed = means, (records - groups.transform("mean")).to_numpy(), 1.0 * model.count
    arrays = with_weights(
        _arrays(population.matrix, *summed, model.records.size, (model.prior, None), bool(model.further)),
        model.data,
    )
    outputs = "theta", "beta", "area_variance", "unit_variance"
    if (structure := model.layout.structure) is None:
        return Twin(nested_error, arrays, outputs, (), renew)
    further = mixed.arrays(model, structure.placement, arrays.fit.scale, mixed.priors_of(model.data.problem))
    return mixed.extended(
        Twin(nested_error, arrays._replace(places=(model.records.area, structure.population)), outputs),
        further,
    )
