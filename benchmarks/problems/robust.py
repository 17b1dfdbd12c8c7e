"""Fay-Herriot with Student-t and horseshoe area effects, on a survey with outliers.

NUTS has θ integrated out and drawn afterwards, and whitened covariates. It samples the logarithm of each
local variance, less the part that trades off against the area variance where the data hold their product.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.problem import Problem
from benchmarks.problems.fay_herriot import QUANTITIES, regression, whiten
from benchmarks.simulated import with_outliers


def build(effect: str, sae: Any, data: pd.DataFrame) -> Any:
    return sae.FayHerriot("direct ~ x", data, area="area", variance="variance", area_effect=effect)


def prepare(data: pd.DataFrame) -> Arrays:
    """An area counts as held by its data to the extent that its residual is beyond its sampling error."""
    arrays = whiten(data)
    squares = (arrays["y"] - arrays["offset"]) ** 2 / (arrays["psi"] + np.median(arrays["psi"]) / 4)
    return arrays | {"held": squares**2 / (squares**2 + 40)}


def _logs(sites: Arrays, arrays: Arrays) -> jax.Array:
    return sites["local"] - arrays["held"] * sites["log_variance"][..., None]


def model(effect: str, arrays: Arrays) -> None:
    shapes = {"z": arrays["centre"].shape, "log_variance": (), "local": arrays["y"].shape}
    sites = {
        name: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))
        for name, shape in shapes.items()
    }
    logs = _logs(sites, arrays)
    local = jnp.exp(logs)
    prior = -2 * (logs + 1 / local) if effect == "student-t" else logs / 2 - jnp.log(1 + local)
    variance = arrays["psi"] + jnp.exp(sites["log_variance"]) * local
    squares = (arrays["y"] - regression(sites["z"], arrays)) ** 2
    numpyro.factor(
        "density", sites["log_variance"] + jnp.sum(prior - (jnp.log(variance) + squares / variance) / 2)
    )


def finish(key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    area_variance, synthetic = jnp.exp(samples["log_variance"]), regression(samples["z"], arrays)
    variance = area_variance[:, None] * jnp.exp(_logs(samples, arrays))
    shrinkage = variance / (variance + arrays["psi"])
    noise = jnp.sqrt(shrinkage * arrays["psi"]) * jax.random.normal(key, synthetic.shape)
    return {
        "theta": synthetic + shrinkage * (arrays["y"] - synthetic) + noise,
        "beta": arrays["centre"] + samples["z"] @ arrays["rotation"].T,
        "area_variance": area_variance,
    }


def problem(effect: str) -> Problem:
    entrants = sae_jax(partial(build, effect)), nuts(prepare, partial(model, effect), finish, warmup=300)
    return Problem(f"{effect}-117", partial(with_outliers, 117), 20_000, QUANTITIES, entrants)


PROBLEMS = [problem("student-t"), problem("horseshoe")]
