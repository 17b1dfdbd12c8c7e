"""Monthly rates with a local linear trend and a drifting seasonal pattern, under the logit link.

The data hold each area's mean level and mean pattern, so NUTS samples those about their least squares values,
and takes them out of the drifting components. Those are non-centred, each in its own eigenvectors. It starts
with the variances that the data were simulated from, and every parameter is scaled by its rough standard
error.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import logit

from benchmarks import simulated
from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.problem import Problem
from benchmarks.simulated import SEASONAL_VARIANCES

DRIFTS = ("trend_variance", "slope_variance", "seasonal_variance")


def build(sae: Any, data: pd.DataFrame) -> Any:
    options = {
        "area": "area",
        "time": "month",
        "variance": "variance",
        "link": "logit",
        "trend": "local-linear",
    }
    return sae.TimeSeries(
        "direct ~ x", data, lag_correlations=simulated.LAG_CORRELATIONS, seasonal=12, **options
    )


def prepare(data: pd.DataFrame) -> Arrays:
    periods, rng = data["month"].nunique(), np.random.default_rng(0)
    y, variance, x = (data[name].to_numpy().reshape(-1, periods) for name in ("direct", "variance", "x"))
    times, waves = np.arange(periods), simulated.monthly_waves(periods)
    held, correlation = np.column_stack([np.ones(periods), waves]), simulated.error_correlation(periods)
    fit, ramps = np.linalg.pinv(held), np.maximum(times[:, None] - times, 0)
    walk = np.minimum(times[:, None], times) + 1
    arrays: Arrays = {"held": held.T}
    for name, covariance in zip(DRIFTS, (walk, ramps @ ramps.T, walk * (waves @ waves.T)), strict=True):
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))
        turn = np.linalg.svd(root - held @ fit @ root)[2]
        arrays[name] = turn @ root.T
    noise = (variance / (y * (1 - y)) ** 2).mean(1, keepdims=True)
    shapes = dict.fromkeys(DRIFTS, y.shape) | {"means": (len(y), 12), "slopes": (len(y), 1)}
    start = {name: 0.5 * rng.normal(size=shape) for name, shape in shapes.items()}
    return arrays | {
        "y": y,
        "x": x,
        "times": 1.0 * times,
        "fit": fit.T,
        "means": logit(y) @ fit.T,
        "means_se": np.sqrt(noise * np.diag(fit @ correlation @ fit.T)),
        "root_precision": variance**-0.5,
        "whitening": np.linalg.inv(np.linalg.cholesky(correlation)).T,
        "start": start | {"logs": np.zeros(6), "beta": np.zeros(14)},
    }


def quantities(sites: Arrays, arrays: Arrays) -> Arrays:
    """θ as (area, month), β, the variances, and each area's first level and pattern less the common ones."""
    variances = {
        name: guess * jnp.exp(sites["logs"][j] / 2)
        for j, (name, guess) in enumerate(SEASONAL_VARIANCES.items())
    }
    z = sites["beta"]
    slope = 0.3 + 0.02 * z[1]
    beta = jnp.concatenate(
        [jnp.array([-3.6 + 0.03 * z[0] - 2.45 * (slope - 0.3), slope, 3e-4 * z[2]]), 0.004 * z[3:]]
    )
    rest = (
        slope * arrays["x"]
        + (beta[2] + jnp.sqrt(variances["area_slope_variance"]) * sites["slopes"]) * arrays["times"]
    )
    rest += sum(jnp.sqrt(variances[name]) * sites[name] @ arrays[name] for name in DRIFTS)
    first = arrays["means"] + arrays["means_se"] * sites["means"] - rest @ arrays["fit"]
    theta = jax.nn.sigmoid(rest + first @ arrays["held"])
    return {"theta": theta, "beta": beta, "first": first - jnp.delete(beta, np.array([1, 2])), **variances}


def model(arrays: Arrays) -> None:
    sites = {
        name: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), jnp.shape(value)))
        for name, value in arrays["start"].items()
    }
    drawn = quantities(sites, arrays)
    variances = jnp.array([drawn["area_variance"], *[drawn["area_seasonal_variance"]] * 11])
    deviance = jnp.sum(drawn["first"] ** 2 / variances + jnp.log(variances))
    deviance += sum(jnp.sum(sites[name] ** 2) for name in (*DRIFTS, "slopes"))
    deviance += jnp.sum(
        (((arrays["y"] - drawn["theta"]) * arrays["root_precision"]) @ arrays["whitening"]) ** 2
    )
    numpyro.factor("density", (sites["logs"].sum() - deviance) / 2)


def finish(key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    return {
        name: x
        for name, x in jax.vmap(lambda own: quantities(own, arrays))(samples).items()
        if name != "first"
    }


_ENTRANTS = sae_jax(build), nuts(prepare, model, finish, warmup=300)
_SCORED = "theta", "beta", *SEASONAL_VARIANCES
PROBLEMS = [Problem("seasonal-51x96", partial(simulated.seasonal_panel, 96), 4_000, _SCORED, _ENTRANTS)]
