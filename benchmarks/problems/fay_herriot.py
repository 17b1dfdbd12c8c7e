"""Fay-Herriot with known sampling variances and flat priors on β and the area variance.

Both peers get the form that suits them best: θ integrated out of the likelihood and drawn afterwards,
and the covariates whitened so that the coefficients are close to independent standard normals.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks.collapsed import NUMPY
from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.jags import jags
from benchmarks.problem import Problem
from benchmarks.simulated import cross_section

QUANTITIES = ("theta", "beta", "area_variance")


def build(sae: Any, data: pd.DataFrame) -> Any:
    return sae.FayHerriot("direct ~ x", data, area="area", variance="variance")


def whiten(data: pd.DataFrame) -> Arrays:
    """Arrays in which β = centre + rotation·z, by weighted least squares at a rough area variance.

    The covariates are the columns whose names start with x.
    """
    y, psi = data["direct"].to_numpy(), data["variance"].to_numpy()
    design = np.column_stack([np.ones(len(data)), data.filter(regex="^x")])
    weight = (psi + np.median(psi) / 4) ** -0.5
    q, r = np.linalg.qr(design * weight[:, None])
    rotation = np.linalg.inv(r)
    centre = rotation @ (q.T @ (y * weight))
    offset, basis = design @ centre, (design @ rotation).T
    return {"y": y, "psi": psi, "offset": offset, "basis": basis, "centre": centre, "rotation": rotation}


def regression(z: jax.Array, arrays: Arrays) -> jax.Array:
    """x'β. With so few covariates, a sum that XLA can fuse is faster than a matrix product."""
    return arrays["offset"] + sum(z[..., j, None] * row for j, row in enumerate(arrays["basis"]))


def marginal_model(arrays: Arrays) -> None:
    z = numpyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), arrays["centre"].shape))
    area_variance = numpyro.sample("area_variance", dist.ImproperUniform(dist.constraints.positive, (), ()))
    variance = area_variance + arrays["psi"]
    residual = arrays["y"] - regression(z, arrays)
    numpyro.factor("y", -0.5 * jnp.sum(jnp.log(variance) + residual**2 / variance))


def draw_theta(key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    z, area_variance = samples["z"], samples["area_variance"]
    synthetic = regression(z, arrays)
    shrinkage = area_variance[:, None] / (area_variance[:, None] + arrays["psi"])
    noise = jnp.sqrt(shrinkage * arrays["psi"]) * jax.random.normal(key, synthetic.shape)
    return {
        "theta": synthetic + shrinkage * (arrays["y"] - synthetic) + noise,
        "beta": arrays["centre"] + z @ arrays["rotation"].T,
        "area_variance": area_variance,
    }


# BUGS has no improper priors; these are flat wherever the likelihood has mass.
BUGS = """model {
  for (i in 1:length(y)) {
    synthetic[i] <- offset[i] + inprod(basis[, i], z)
    y[i] ~ dnorm(synthetic[i], 1 / (area_variance + psi[i]))
    precision[i] <- 1 / area_variance + 1 / psi[i]
    theta[i] ~ dnorm((synthetic[i] / area_variance + y[i] / psi[i]) / precision[i], precision[i])
  }
  for (j in 1:length(centre)) {
    z[j] ~ dnorm(0, 1.0E-10)
  }
  beta <- centre + rotation %*% z
  area_variance ~ dunif(0, 1000)
}
"""


def jags_input(data: pd.DataFrame) -> tuple[Arrays, Arrays]:
    arrays = whiten(data)
    return arrays, {"z": np.zeros_like(arrays["centre"]), "area_variance": np.median(arrays["psi"]) / 4}


def problem(areas: int, draws: int) -> Problem:
    entrants = (
        sae_jax(build),
        sae_jax(build, sampler="gibbs"),
        NUMPY,
        nuts(whiten, marginal_model, draw_theta, warmup=300),
        jags(BUGS, jags_input, QUANTITIES, warmup=100),
    )
    return Problem(f"fay-herriot-{areas}", partial(cross_section, areas), draws, QUANTITIES, entrants)


PROBLEMS = [problem(117, draws=20_000), problem(3143, draws=4_000)]
