"""The sampler of You (2008), §4.2 and appendix. His u includes the area's level, and u₁ has a flat prior.

It draws θ (T, m), β (p,) and two variances from the posterior of log θ = x'β + u + w and y ~ N(θ, Σ), where Σ
has a constant design effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import cholesky, solve_lower, solve_upper
from sae_kernels.core.metropolis import Info
from sae_kernels.core.random import Source
from sae_kernels.time_series import cycle
from sae_kernels.time_series.cycle import State
from sae_kernels.time_series.data import Data, Form
from sae_kernels.time_series.likelihood import log_likelihood
from sae_kernels.time_series.products import weighted_sum

FORM = Form("log", "fixed", "random-walk", irregular=True)


class Prepared(NamedTuple):
    data: Data
    gram: Array  # X'X over all cells: those with no direct estimate have a θ too


class Variates(NamedTuple):
    beta: Array  # (p,)
    walk: Array  # (T, m)
    eta: Array  # (T, m)
    log_uniform: Array  # (m,)
    variances: dict[str, tuple[Array, Array]]


def prepare(data: Data) -> Prepared:
    return Prepared(data, jnp.einsum("ptm,qtm->pq", data.design, data.design, precision="highest"))


def init(key: Array, prepared: Prepared) -> State:
    data = prepared.data
    return cycle.start(Source(key, data.offset.dtype), cycle.linearise(data), data, len(data.offset))


def variates(key: Array, prepared: Prepared, steps: int) -> Variates:
    data = prepared.data
    source, (p, periods, areas) = Source(key, data.offset.dtype), data.design.shape
    terms = {"irregular_variance": periods, "trend_variance": periods - 1}
    return Variates(
        source.normal((steps, p)),
        source.normal((steps, periods, areas)),
        source.normal((steps, periods, areas)),
        source.log_uniform((steps, areas)),
        cycle.variance_variates(source, terms, data, steps),
    )


def _draw_beta(normals: Array, response: Array, noise: Array, prepared: Prepared) -> Array:
    data = prepared.data
    factor = cholesky(prepared.gram / noise + data.prior.precision * jnp.eye(len(normals), dtype=noise.dtype))
    return solve_upper(factor, solve_lower(factor, (data.design * response).sum((1, 2)) / noise) + normals)


def _draw_walk(normals: Array, walk: Array, response: Array, noise: Array, step: Array) -> Array:
    """Each u given its neighbours: the odd periods, which are then independent, and then the even ones."""
    times = np.arange(len(walk))[:, None]
    neighbours = jnp.asarray(2 - (times == 0) - (times == len(walk) - 1), walk.dtype)
    variance = 1 / (1 / noise + neighbours / step)
    for parity in (0, 1):
        padded = jnp.pad(walk, ((1, 1), (0, 0)))
        mean = variance * (response / noise + (padded[:-2] + padded[2:]) / step)
        walk = jnp.where(times % 2 == parity, mean + jnp.sqrt(variance) * normals, walk)
    return walk


def advance(variates: Variates, state: State, prepared: Prepared) -> tuple[State, Info]:
    """θ, proposed from its log-normal prior and judged by the likelihood; then β, u and the variances."""
    data = prepared.data
    noise, step = state.parameters["irregular_variance"], state.parameters["trend_variance"]
    fitted = data.offset + weighted_sum(data.design, state.beta)
    proposed = fitted + state.effects + jnp.sqrt(noise) * variates.eta
    new, old = (log_likelihood(jnp.exp(eta), data.survey) for eta in (proposed, state.eta))
    accepted = variates.log_uniform < new - old
    eta = jnp.where(accepted, proposed, state.eta)
    beta = _draw_beta(variates.beta, eta - data.offset - state.effects, noise, prepared)
    residual = eta - data.offset - weighted_sum(data.design, beta)
    walk = _draw_walk(variates.walk, state.effects, residual, noise, step)
    terms = {"irregular_variance": residual - walk, "trend_variance": walk[1:] - walk[:-1]}
    parameters = {
        name: data.prior.variance.update(
            state.parameters[name], (x**2).sum(where=data.sampled), *variates.variances[name]
        )
        for name, x in terms.items()
    }
    return State(eta, beta, walk, parameters), Info(accepted.mean(dtype=eta.dtype))


kernel = Kernel(init, variates, advance, cycle.complete, cycle.keep, prepare)
