"""Areas over time: the models of You (2008) and of Bonnéry, Cheng and Lahiri.

NUTS gets non-centred effects, a covariate and a walk that are centred within areas, parameters scaled by
their rough standard errors, and one matrix that whitens every area's sampling errors. Both peers start
inside the posterior, with the variances that the data were simulated from.
"""

from dataclasses import replace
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
from benchmarks.jags import jags
from benchmarks.problem import Problem

VAGUE = 1e-4
VARIANCES = {"you-2008": simulated.SHORT_PANEL_VARIANCES, "bonnery": simulated.LONG_PANEL_VARIANCES}


def build(preset: str, sae: Any, data: pd.DataFrame) -> Any:
    options = {"area": "area", "time": "month", "variance": "variance", "preset": preset}
    return sae.TimeSeries("direct ~ x", data, lag_correlations=simulated.LAG_CORRELATIONS, **options)


def _linearise(preset: str, y: np.ndarray, variance: np.ndarray) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """What sets the sampling variances, a rough link(y), and its rough variance in each area."""
    mean = y.mean(axis=1, keepdims=True)
    if preset == "bonnery":
        noise = variance.mean(axis=1, keepdims=True) / (mean * (1 - mean)) ** 2
        return {"root_precision": variance**-0.5}, logit(y), noise
    tau = (variance / (y * (1 - y))).mean(axis=1, keepdims=True)
    return {"tau": tau}, np.log(mean) + y / mean - 1, tau * (1 - mean) / mean


def prepare(preset: str, cosines: bool, data: pd.DataFrame) -> Arrays:
    """Centres, scales and a start, from a normal approximation, diagonal in the walk's eigenvectors."""
    periods, guess = data["month"].nunique(), VARIANCES[preset]
    y, variance, x = (data[name].to_numpy().reshape(-1, periods) for name in ("direct", "variance", "x"))
    arrays, linked, noise = _linearise(preset, y, variance)
    x = x - x.mean(axis=1, keepdims=True)
    correlation = simulated.error_correlation(periods)
    walk = np.tri(periods)[:, 1:].T
    walk -= walk.mean(axis=1, keepdims=True)
    rotation, size, waves = np.linalg.svd(walk, full_matrices=False)

    signal = np.sqrt(guess["trend_variance"]) * size
    error = noise * (waves @ correlation * waves).sum(axis=1) + guess.get("irregular_variance", 0)
    total, wave_x, wave_y = signal**2 + error, x @ waves.T, linked @ waves.T
    information = (wave_x**2 / total).sum()
    beta = (wave_x * wave_y / total).sum() / information
    rng = np.random.default_rng(0)
    trend = rng.normal(signal * (wave_y - beta * wave_x) / total, np.sqrt(error / total))

    start = {"level": rng.normal(size=(len(y), 1)), "slope": 0.0} | dict.fromkeys(guess, 0.0)
    start["trend"] = trend if cosines else trend @ rotation.T
    start |= {"irregular": rng.normal(size=y.shape)} if preset == "you-2008" else {}
    return arrays | {
        "y": y,
        "x": x,
        "level": linked.mean(axis=1, keepdims=True),
        "level_se": np.sqrt(noise * correlation.sum()) / periods,
        "beta": beta,
        "beta_se": information**-0.5,
        "walk": size[:, None] * waves if cosines else walk,
        "whitening": np.linalg.inv(np.linalg.cholesky(correlation)).T,
        "start": start,
    }


def quantities(preset: str, sites: Arrays, arrays: Arrays) -> Arrays:
    """θ as (area, month), β and the variances, at one position."""
    variances = {name: guess * jnp.exp(sites[name] / 4) for name, guess in VARIANCES[preset].items()}
    beta = arrays["beta"] + arrays["beta_se"] * sites["slope"]
    linked = arrays["level"] + arrays["level_se"] * sites["level"] + beta * arrays["x"]
    linked += jnp.sqrt(variances["trend_variance"]) * sites["trend"] @ arrays["walk"]
    if preset == "bonnery":
        return {"theta": jax.nn.sigmoid(linked), "beta": beta, **variances}
    irregular = sites["irregular"] - sites["irregular"].mean(axis=1, keepdims=True)
    theta = jnp.exp(linked + jnp.sqrt(variances["irregular_variance"]) * irregular)
    return {"theta": theta, "beta": beta, **variances}


def model(preset: str, arrays: Arrays) -> None:
    sites = {
        name: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), jnp.shape(value)))
        for name, value in arrays["start"].items()
    }
    drawn = quantities(preset, sites, arrays)
    theta, variances = drawn["theta"], jnp.stack([drawn[name] for name in VARIANCES[preset]])
    deviance = jnp.sum(sites["trend"] ** 2)
    if preset == "bonnery":
        root_precision, prior = arrays["root_precision"], jnp.log(variances)
    else:
        variance = arrays["tau"] * theta * (1 - theta)
        root_precision, prior = jax.lax.rsqrt(variance), -VAGUE * (jnp.log(variances) + 1 / variances)
        deviance += jnp.sum(sites["irregular"] ** 2 + jnp.log(variance))
    deviance += jnp.sum((((arrays["y"] - theta) * root_precision) @ arrays["whitening"]) ** 2)
    numpyro.factor("density", prior.sum() - deviance / 2)


def finish(preset: str, key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    return jax.vmap(lambda sites: quantities(preset, sites, arrays))(samples)


# JAGS moves one number at a time, so it gets the walk in its eigenvectors, which are nearly independent.
# Each error is conditioned on the earlier ones, which spares it a matrix factorisation at every step.
# The zeros put the inverse gamma prior on variances that are sampled as logarithms.
BUGS = """model {
  for (i in 1:length(tau)) {
    level[i] ~ dnorm(0, 1.0E-6)
    expected[1, i] <- 0
    for (t in 2:length(left)) {
      trend[t - 1, i] ~ dnorm(0, 1)
      expected[t, i] <- inprod(past[t, 1:(t - 1)], error[1:(t - 1), i])
    }
    for (t in 1:length(left)) {
      irregular[t, i] ~ dnorm(0, 1)
      effect[t, i] <- spread[1] * inprod(walk[, t], trend[, i]) + spread[2] * irregular[t, i]
      theta[t, i] <- exp(level[i] + beta * x[t, i] + effect[t, i])
      variance[t, i] <- max(tau[i] * theta[t, i] * (1 - theta[t, i]), 1.0E-16)
      error[t, i] <- (y[t, i] - theta[t, i]) / sqrt(variance[t, i])
      y[t, i] ~ dnorm(theta[t, i] + sqrt(variance[t, i]) * expected[t, i], 1 / (left[t] * variance[t, i]))
    }
  }
  beta ~ dnorm(0, 1.0E-10)
  for (k in 1:2) {
    log_variance[k] ~ dunif(-20, 5)
    zero[k] ~ dpois(1 + 1.0E-4 * (log_variance[k] + exp(-log_variance[k])))
    spread[k] <- exp(log_variance[k] / 2)
  }
  trend_variance <- exp(log_variance[1])
  irregular_variance <- exp(log_variance[2])
}
"""


def jags_input(data: pd.DataFrame) -> tuple[Arrays, Arrays]:
    arrays = prepare("you-2008", True, data)
    whitening = arrays["whitening"].T
    scale = np.diag(whitening)
    given = {"y": arrays["y"].T, "x": arrays["x"].T, "tau": arrays["tau"][:, 0], "walk": arrays["walk"]}
    given |= {"past": -whitening / scale[:, None], "left": scale**-2, "zero": [0, 0]}
    start = {name: arrays["start"][name].T for name in ("trend", "irregular")}
    start |= {"level": arrays["level"][:, 0], "log_variance": np.log([*VARIANCES["you-2008"].values()])}
    return given, start | {"beta": arrays["beta"]}


def _nuts(preset: str, warmup: int, cosines: bool = False, **options: Any) -> Any:
    parts = partial(prepare, preset, cosines), partial(model, preset), partial(finish, preset)
    return nuts(*parts, warmup=warmup, **options)


def you_2008() -> Problem:
    scored = ("theta", "beta", *VARIANCES["you-2008"])
    entrants = (
        sae_jax(partial(build, "you-2008")),
        sae_jax(partial(build, "you-2008"), sampler="gibbs"),
        _nuts("you-2008", warmup=500),
        jags(BUGS, jags_input, scored, warmup=200, draw_share=0.2),
    )
    return Problem("you-2008-71x6", simulated.short_panel, 20_000, scored, entrants)


def bonnery(periods: int, warmup: int, draw_share: float) -> Problem:
    entrants = (
        sae_jax(partial(build, "bonnery")),
        replace(_nuts("bonnery", warmup), draw_share=draw_share),
    )
    scored = ("theta", "beta", *VARIANCES["bonnery"])
    return Problem(f"bonnery-51x{periods}", partial(simulated.long_panel, periods), 4_000, scored, entrants)


PROBLEMS = [you_2008(), bonnery(48, warmup=300, draw_share=1.0), bonnery(288, warmup=200, draw_share=0.3)]
