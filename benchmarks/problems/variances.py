"""Fay-Herriot with modelled sampling variances (You 2022).

NUTS gets θ integrated out, whitened covariates, each log σ² centred on its estimate (`ycm`, `stkm`) or
non-centred (`yllm`), and `stkm`'s g on the log scale. Every σ² is scored.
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
from benchmarks.problems import fay_herriot
from benchmarks.simulated import cross_section

VAGUE = 1e-4
EXTRA = {"ycm": (), "yllm": ("delta", "scatter_variance"), "stkm": ("variance_scale",)}


def build(name: str, sae: Any, data: pd.DataFrame) -> Any:
    return sae.FayHerriot("direct ~ x", data, area="area", variance="variance", n="n", sampling_variance=name)


def prepare(data: pd.DataFrame) -> Arrays:
    n, estimate = data["n"].to_numpy(float), data["variance"].to_numpy()
    guess = ((n - 1) * estimate + 2 * np.median(n * estimate) / n) / (n + 1)
    middle = np.average(np.log(n), weights=1 / (0.1 + 2 / (n - 1)))
    return fay_herriot.whiten(data.assign(variance=guess)) | {
        "n": n,
        "squares": (n - 1) * estimate,
        "log_guess": np.log(guess),
        "level": np.log(guess).mean(),
        "log_n": np.log(n) - middle,
        "middle": middle,
    }


def _free(name: str, shape: tuple[int, ...] = ()) -> jax.Array:
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def _log_variances(name: str, sites: Arrays, arrays: Arrays) -> jax.Array:
    if name != "yllm":
        return arrays["log_guess"] + sites["u"]
    line = arrays["level"] + sites["line"][..., :1] + sites["line"][..., 1:] * arrays["log_n"]
    return line + jnp.exp(sites["h"] / 2)[..., None] * sites["u"]


def model(name: str, arrays: Arrays) -> None:
    n = arrays["n"]
    z, log_area_variance = _free("z", arrays["centre"].shape), _free("log_area_variance")
    sites = {"u": _free("u", n.shape)}
    sites |= {} if name == "ycm" else {"h": _free("h")}
    sites |= {"line": _free("line", (2,))} if name == "yllm" else {}
    log_variance = _log_variances(name, sites, arrays)
    variance = jnp.exp(log_variance)
    if name == "yllm":
        prior, hyper = -(sites["u"] ** 2) / 2, sites["h"]
    elif name == "stkm":
        prior, hyper = -2 * log_variance - jnp.exp(sites["h"]) / n / variance, (2 * len(n) + 1) * sites["h"]
    else:
        prior, hyper = -VAGUE * (log_variance + 1 / variance), jnp.zeros(())
    total = jnp.exp(log_area_variance) + variance
    residual = arrays["y"] - fay_herriot.regression(z, arrays)
    deviance = jnp.log(total) + residual**2 / total + (n - 1) * log_variance + arrays["squares"] / variance
    numpyro.factor("density", jnp.sum(prior - deviance / 2) + hyper + log_area_variance)


def finish(name: str, key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    variance = jnp.exp(_log_variances(name, samples, arrays))
    means = {"z": samples["z"], "area_variance": jnp.exp(samples["log_area_variance"])}
    draws = fay_herriot.draw_theta(key, means, arrays | {"psi": variance}) | {"sampling_variance": variance}
    if name == "yllm":
        level, slope = samples["line"].T
        delta = jnp.stack([arrays["level"] + level - slope * arrays["middle"], slope], -1)
        draws |= {"delta": delta, "scatter_variance": jnp.exp(samples["h"])}
    return draws | ({"variance_scale": jnp.exp(samples["h"])} if name == "stkm" else {})


def problem(name: str) -> Problem:
    entrants = (
        sae_jax(partial(build, name)),
        sae_jax(partial(build, name), sampler="gibbs"),
        nuts(prepare, partial(model, name), partial(finish, name), warmup=500),
    )
    quantities = (*fay_herriot.QUANTITIES, "sampling_variance", *EXTRA[name])
    return Problem(f"{name}-117", partial(cross_section, 117), 20_000, quantities, entrants)


PROBLEMS = [problem(name) for name in EXTRA]
