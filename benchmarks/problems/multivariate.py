"""Two responses with correlated sampling errors and area effects, under flat priors.

NUTS has θ integrated out and drawn afterwards, whitened covariates, and its 2 × 2 algebra written out.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.problem import Problem
from benchmarks.problems.fay_herriot import regression, whiten
from benchmarks.simulated import two_responses

RESPONSES = ("first", "second")
QUANTITIES = ("theta", "beta", "area_variance", "area_correlation")


def build(sae: Any, data: pd.DataFrame) -> Any:
    errors = {"variance": [f"{name}_variance" for name in RESPONSES], "covariance": ["covariance"]}
    return sae.Multivariate([f"{name} ~ x" for name in RESPONSES], data, area="area", **errors)


def prepare(data: pd.DataFrame) -> Arrays:
    each = {
        name: whiten(data.assign(direct=data[name], variance=data[f"{name}_variance"])) for name in RESPONSES
    }
    return each | {"covariance": data["covariance"].to_numpy()}


def _parts(sites: Arrays, arrays: Arrays) -> tuple[Any, ...]:
    """The two residuals, the three entries of G, and those of G + R."""
    residuals = [arrays[name]["y"] - regression(sites[name], arrays[name]) for name in RESPONSES]
    a, c = (jnp.exp(sites["logs"][..., j, None]) for j in (0, 1))
    b = jnp.tanh(sites["angle"])[..., None] * jnp.sqrt(a * c)
    return (
        residuals,
        (a, b, c),
        (a + arrays["first"]["psi"], b + arrays["covariance"], c + arrays["second"]["psi"]),
    )


def model(arrays: Arrays) -> None:
    shapes = {"first": (2,), "second": (2,), "logs": (2,), "angle": ()}
    sites = {
        name: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))
        for name, shape in shapes.items()
    }
    (r, s), _, (a, b, c) = _parts(sites, arrays)
    determinant = a * c - b * b
    deviance = jnp.sum(jnp.log(determinant) + (c * r * r - 2 * b * r * s + a * s * s) / determinant)
    numpyro.factor("density", sites["logs"].sum() - 2 * jnp.log(jnp.cosh(sites["angle"])) - deviance / 2)


def finish(key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    (r, s), (a, b, c), (d, e, f) = _parts(samples, arrays)
    gain = jnp.stack([a * f - b * e, b * d - a * e, b * f - c * e, c * d - b * e]) / (d * f - e * e)
    first, cross, second = (
        a - gain[0] * a - gain[1] * b,
        b - gain[0] * b - gain[1] * c,
        c - gain[2] * b - gain[3] * c,
    )
    u, v = jax.random.normal(key, (2, *r.shape))
    rest = jnp.sqrt(jnp.maximum(second - cross**2 / first, 0))
    theta = (
        arrays["first"]["y"] + (gain[0] - 1) * r + gain[1] * s + jnp.sqrt(first) * u,
        arrays["second"]["y"] + gain[2] * r + (gain[3] - 1) * s + cross / jnp.sqrt(first) * u + rest * v,
    )
    return {
        "theta": jnp.stack(theta, -1).reshape(len(r), -1),
        "beta": jnp.hstack([arrays[x]["centre"] + samples[x] @ arrays[x]["rotation"].T for x in RESPONSES]),
        "area_variance": jnp.exp(samples["logs"]),
        "area_correlation": jnp.tanh(samples["angle"])[:, None],
    }


_ENTRANTS = sae_jax(build), nuts(prepare, model, finish, warmup=300, dense_mass=True)
PROBLEMS = [Problem("multivariate-117x2", partial(two_responses, 117), 20_000, QUANTITIES, _ENTRANTS)]
