"""The parametric bootstrap of the Poisson and logistic fits: the root MSE (m,) of refits to new cells (c,).

Ardilly (§5 and §6) gives these models no errors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.model import Method
from sae_kernels.core.random import Source
from sae_kernels.core.transforms import link
from sae_kernels.counts.data import Data
from sae_kernels.counts.estimation import Fitted, Flag, estimate
from sae_kernels.counts.mse import Squares
from sae_kernels.counts.variates import poisson

_BATCH_ENTRIES = 2_000_000  # of the designs, over a batch
_LARGEST_BATCH = 25  # a batch iterates for as long as its slowest replicate


def _draw(key: Array, data: Data, fitted: Fitted, squares: Squares | None) -> tuple[Array, Array]:
    """New totals and area effects. A weighted cell is drawn at its effective size, and scaled back."""
    source, (_, size, design, area, _) = Source(key, "float64"), data.cells
    effects = jnp.sqrt(fitted.area_variance) * source.normal(data.sampled.shape)
    mean = data.form.mean(design @ fitted.beta + effects[area])
    if data.form.family == "poisson":
        return fitted.dispersion * poisson(source, size * mean / fitted.dispersion), effects
    effective = size if squares is None else size**2 / jnp.where(size > 0, squares.size, 1)
    trials = jnp.maximum(jnp.rint(effective), 1)
    return size * (jax.random.binomial(key, trials, mean) / trials), effects


def bootstrap(
    key: Array, method: Method, overdispersion: Flag, data: Data, fitted: Fitted, squares: Squares | None
) -> tuple[Array, Array, Array]:
    """The root MSE of θ and of its link, over the replicates that converged, and the number that did not."""
    name, replicates = data.form.link, method.replicates or 0

    def squared_errors(number: Array) -> tuple[Array, Array]:
        total, effects = _draw(jax.random.fold_in(key, number), data, fitted, squares)
        again = estimate(method.name, overdispersion, data._replace(cells=data.cells._replace(total=total)))
        found, truth = data.predict(again.beta, again.effects), data.predict(fitted.beta, effects)
        kept = again.converged & (number < replicates)
        return jnp.where(
            kept, jnp.stack([found - truth, link(name, found) - link(name, truth)]) ** 2, 0
        ), kept

    def add(sums: tuple[Array, Array], numbers: Array) -> tuple[tuple[Array, Array], None]:
        errors, kept = jax.vmap(squared_errors)(numbers)
        return (sums[0] + errors.sum(0), sums[1] + kept.sum()), None

    entries = data.cells.design.size + data.population.design.size
    batch = int(np.clip(_BATCH_ENTRIES // entries, 1, min(_LARGEST_BATCH, replicates)))
    numbers = jnp.arange(replicates + -replicates % batch).reshape(-1, batch)
    sums, good = lax.scan(add, (jnp.zeros((2, len(data.sampled))), jnp.zeros((), int)), numbers)[0]
    se, link_se = jnp.sqrt(sums / good)
    return se, link_se, replicates - good
