"""The classical fit of the Poisson and logistic models, for one replicate."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sae_jax.models.batched._pieces import either
from sae_jax.models.batched.protocol import Estimates
from sae_jax.models.counts import classical
from sae_kernels.counts.data import Data
from sae_kernels.counts.mse import Squares


def fit(
    method: str, overdispersion: bool, data: Data, usable: Array, squares: Squares | None = None
) -> tuple[Estimates, Array]:
    """The estimates and φ. They are NaN unless the sample is ``usable``: one that the model would accept."""
    found: Any = classical.everything(method, overdispersion, data, squares)
    dispersion = found[0].dispersion
    if overdispersion and data.form.area_effect:
        lost = classical.lost_dispersion(data, found[0], found[1], jnp)
        held = classical.apparent_weight(data, jnp)
        again = classical.everything(method, False, classical.divided(data, held), squares)
        found, dispersion = either(lost, (again, held), (found, dispersion))
    fitted, _, theta, mse = found
    se, link_se = classical.analytic_errors(data, theta, mse, fitted.area_variance, jnp)
    columns = theta, se, *classical.limits(data.form.family, theta, se, link_se, jnp)
    return Estimates._make(
        [*jnp.where(usable, jnp.stack(columns), jnp.nan), fitted.converged & usable]
    ), dispersion


def unless_refused(usable: Array, data: Data, template: Data) -> Data:
    """Where the model would refuse a sample, data on which the sampler runs safely and draws θ = NaN."""
    weight = jnp.where(usable, template.population.weight, jnp.nan)
    data = either(usable, data, template)
    return data._replace(population=data.population._replace(weight=weight))
