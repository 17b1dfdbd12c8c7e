"""A model as a user would write it for ``interop.estimator``."""

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist


def fay_herriot(direct, variance, design):
    """With flat priors on β and on the area variance, as ``FayHerriot`` has."""
    beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), design.shape[1:]))
    spread = numpyro.sample("area_variance", dist.ImproperUniform(dist.constraints.positive, (), ()))
    with numpyro.plate("areas", len(direct)):
        effect = numpyro.sample("effect", dist.Normal())
        theta = numpyro.deterministic("theta", design @ beta + jnp.sqrt(spread) * effect)
        numpyro.sample("direct", dist.Normal(theta, jnp.sqrt(variance)), obs=direct)
