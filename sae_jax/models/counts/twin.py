"""The Poisson, binomial and logistic models in NumPyro.

Each area's effect is measured from a rough guess, in units of a rough spread. So it is non-centred where the
data are weak and centred where they are strong, and there is no funnel either way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sae_jax.models import twin_priors
from sae_jax.models.counts.prepare import at_most_one_cell
from sae_jax.models.mixed import twin as mixed
from sae_jax.models.prepared import Prepared
from sae_jax.models.twin import Replicate, Twin
from sae_kernels.core.arrays import masked, namespace, segment_sum
from sae_kernels.core.random import Source
from sae_kernels.counts import shares
from sae_kernels.counts.data import People


class Arrays(NamedTuple):
    fit: twin_priors.Regression
    #: Of the sample's cells.
    total: Any
    size: Any
    area: Any
    dispersion: Any
    #: For each area: the link of its own mean, the precision of that, and each cell's share of its size.
    own: Any
    precision: Any
    share: Any
    #: The population's weights, design in the user's units, and areas.
    population: tuple[Any, Any, Any]
    #: The positions of the areas in the fit.
    inside: Any
    prior: Any
    #: (p, p): it makes the coefficients standard normal under their prior, and is 0 if that is flat.
    prior_root: Any
    people: People | None
    further: mixed.Arrays | None = None
    #: With those, the placement of the population's cells.
    placement: Any = None


def _effects(arrays: Arrays, linear: Array, variance: Array) -> Array:
    gap = arrays.own - jnp.zeros_like(arrays.own).at[arrays.area].add(arrays.share * linear)
    spread = (1 / variance + arrays.precision) ** -0.5
    effects = spread**2 * arrays.precision * gap + spread * twin_priors.flat("whitened_effects", len(gap))
    numpyro.factor("effects", dist.Normal(0, jnp.sqrt(variance)).log_prob(effects) + jnp.log(spread))
    return effects


def _new_direct(arrays: Arrays, eta: Array, poisson: bool) -> Array:
    """Counts, or shares of successes. A fractional number of trials is rounded."""
    if poisson:
        cells = arrays.dispersion * dist.Poisson(arrays.size * jnp.exp(eta)).sample(numpyro.prng_key())
    else:
        trials = jnp.maximum(jnp.round(arrays.size), 1)
        cells = (
            arrays.share * dist.Binomial(trials.astype(int), logits=eta).sample(numpyro.prng_key()) / trials
        )
    return jnp.zeros_like(arrays.own).at[arrays.area].add(cells)[arrays.inside]


def _shares(arrays: Arrays, probability: Array, eta: Array, coordinates: Array, alike: bool) -> Array:
    """The populations' own. Their counts are drawn with a key made of the last digits of the coefficients.

    NUTS can sample no count, and none enters the density. This way the model has no site for them.
    """
    assert arrays.people is not None
    (weight, _, area), areas = arrays.population, len(arrays.own)
    probability, eta, coordinates = jax.lax.stop_gradient((probability, eta, coordinates))
    words = jax.lax.bitcast_convert_type(coordinates, jnp.uint32).ravel()
    source = Source(jax.random.fold_in(jax.random.key(words[0]), words[1:].sum(dtype=jnp.uint32)), eta.dtype)
    mean, square = (segment_sum(weight * probability**power, area, areas) for power in (1, 2))
    asked = segment_sum(arrays.share * jax.nn.sigmoid(eta), arrays.area, areas)
    people = jax.tree.map(lambda values: jnp.asarray(values, eta.dtype), arrays.people)
    return shares.draw(source, people, mean, *(() if alike else (asked, shares.evenness_of(mean, square))))


def counts(arrays: Arrays, poisson: bool, area_effect: bool, alike: bool) -> None:
    """``alike`` says that the population has one cell in each area."""
    fit, precision = arrays.fit, arrays.precision
    variance = twin_priors.variance("area_variance", arrays.prior) if area_effect else jnp.zeros(())
    coordinates = twin_priors.flat("whitened_beta", len(fit.centre))
    spread = (precision / (1 + variance * precision)).sum() ** -0.5
    numpyro.factor("beta_jacobian", len(fit.centre) * jnp.log(spread))
    beta = numpyro.deterministic("beta", fit.centre + fit.rotation @ (spread * coordinates))
    numpyro.factor("beta_prior", -((arrays.prior_root @ beta) ** 2).sum() / 2)
    linear = fit.origin + fit.basis @ (spread * coordinates)
    weight, design, area = arrays.population
    predicted = design @ beta
    if arrays.further is not None:
        variance, others = mixed.sample(arrays.further, variance)
        linear += arrays.further.placement.predict(arrays.area, others)
        predicted += arrays.placement.predict(area, others)
    effects = _effects(arrays, linear, variance) if area_effect else jnp.zeros_like(precision)

    eta = linear + effects[arrays.area]
    cumulant, mean = (jnp.exp, jnp.exp) if poisson else (jax.nn.softplus, jax.nn.sigmoid)
    numpyro.factor("cells", arrays.total * eta - arrays.size * cumulant(eta))
    means = mean(predicted + effects[area])
    if arrays.people is None:
        numpyro.deterministic("theta", jnp.zeros_like(precision).at[area].add(weight * means))
    else:
        numpyro.deterministic("theta", _shares(arrays, means, eta, coordinates, alike))
    if twin_priors.predicting():
        numpyro.deterministic("direct", _new_direct(arrays, eta, poisson))


def _empirical(total: Any, size: Any, poisson: bool) -> tuple[Any, Any]:
    """The log rate or the logit, with half an event added, and its precision."""
    xp = namespace(total)
    events, rest = total + 0.5, xp.where(size > 0, size, 1) if poisson else size - total + 0.5
    precision = events if poisson else events * rest / (events + rest)
    return xp.log(events / rest), precision * (size > 0)


def _arrays(
    model: Prepared, cells: tuple, population: tuple, dispersion: Any, whiten: Any, people: Any
) -> Arrays:
    """``cells`` holds the totals and sizes, both over the dispersion, the design and the areas.

    ``whiten`` takes the coefficients of that design to those on which the prior is stated.
    """
    (total, size, design, area), data, areas = cells, model.data.data, len(model.rows)
    area_size = segment_sum(size, area, areas)
    own, precision = _empirical(segment_sum(total, area, areas), area_size, data.form.family == "poisson")
    share = size / masked(size > 0, area_size[area], 1)
    fit = twin_priors.regression(design, own[area], share * (precision / (1 + precision / 10))[area])
    prior = twin_priors.standard_prior(data.prior.variance, 1.0) if data.form.area_effect else None
    inside = np.flatnonzero(model.rows["in_sample"])
    return Arrays(
        fit,
        total,
        size,
        area,
        dispersion,
        own,
        precision,
        share,
        population,
        inside,
        prior,
        data.prior.precision**0.5 * whiten,
        people,
    )


def twin(model: Prepared) -> Twin:
    data, given, every = model.data.data, model.arrays, np.arange(len(model.rows))

    def renew(replicate: Replicate) -> Arrays:
        """With whitened designs. A sampler with one cell for each area has dropped their numbers."""
        cells, population = (
            x._replace(area=every) if x.area is None else x
            for x in (replicate.posterior.cells, replicate.posterior.population)
        )
        return jax.tree.map(
            jnp.asarray,
            _arrays(
                model,
                cells[:4],
                tuple(population),
                1.0,
                np.eye(len(data.to_coefficients)),
                replicate.posterior.people,
            ),
        )

    dispersion, used = np.asarray(given.get("dispersion", 1.0), float).reshape(()), given["size"] > 0
    divisor = dispersion if model.data.dispersion is None else model.data.dispersion
    cells = given["total"] / divisor, given["size"] / divisor, given["design"], given["area_index"]
    weight, whitened, place = data.population
    population = weight, np.linalg.solve(data.to_coefficients.T, whitened.T).T, place
    arrays = _arrays(
        model,
        tuple(x[used] for x in cells),
        population,
        dispersion,
        np.linalg.inv(data.to_coefficients),
        data.people,
    )
    outputs = ("theta", "beta", *(("area_variance",) if data.form.area_effect else ()))
    options = data.form.family == "poisson", data.form.area_effect, at_most_one_cell(place)
    if (structure := data.structure) is None:
        return Twin(counts, arrays, outputs, options, renew)
    priors = {name: stated.prior for name, stated in structure.priors.items()}
    arrays = arrays._replace(placement=structure.population or structure.placement)
    further = mixed.arrays(model, structure.placement.take(used), 1.0, priors)
    return mixed.extended(Twin(counts, arrays, outputs, options), further)
