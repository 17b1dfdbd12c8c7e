"""The plain Gibbs cycle: the area effects v, then β, then A, then σ², each given the rest.

It draws θ (m,), β (p,), A and σ² from the posterior of y = x'β + v + e, with v (m,) ~ N(0, A) and e ~ N(0,
σ²) (Battese, Harter and Fuller 1988; Ardilly, §7).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import Info
from sae_kernels.core.random import Source
from sae_kernels.nested_error import pseudo
from sae_kernels.nested_error.data import Data


class State(NamedTuple):
    effect: Array  # (areas,); 0 where there is no sample
    beta: Array  # (p,)
    area_variance: Array
    unit_variance: Array


class Variates(NamedTuple):
    effect: Array
    beta: Array
    gamma: Array  # (2,), for A and σ²
    log_uniform: Array


def init(key: Array, data: Data) -> State:
    """Variances within a factor of 20 of the data's own, and β several standard errors from its fit."""
    summary = data.summary
    source = Source(key, summary.mean.dtype)
    spread = 3 / jnp.sqrt((summary.n > 0).sum(dtype=summary.mean.dtype))
    beta = spread * source.normal(summary.contrast.shape)
    return State(jnp.zeros_like(summary.mean), beta, *jnp.exp(6 * source.uniform((2,)) - 3))


def variates(key: Array, data: Data, steps: int) -> Variates:
    count = data.summary.n
    source, sampled = Source(key, count.dtype), (count > 0).sum(dtype=count.dtype)
    shapes = jnp.stack([sampled / 2 + data.area_prior.shape, count.sum() / 2 + data.unit_prior.shape])
    return Variates(
        source.normal((steps, len(count))),
        source.normal((steps, len(data.summary.contrast))),
        source.gamma(shapes, (steps, 2)),
        source.log_uniform((steps,)),
    )


def advance(variates: Variates, state: State, data: Data) -> tuple[State, Info]:
    summary, count = data.summary, data.summary.n
    mean, variance = summary.effect_moments(state.beta, state.area_variance, state.unit_variance)
    effect = jnp.where(count > 0, mean + jnp.sqrt(variance) * variates.effect, 0)
    moment = (summary.root.T * summary.contrast).sum(-1)
    moment += (summary.design.T * (count * (summary.mean - effect))).sum(-1)
    beta = moment / count.sum() + jnp.sqrt(state.unit_variance / count.sum()) * variates.beta
    area_variance = data.area_prior.update(
        state.area_variance, (effect**2).sum(), variates.gamma[0], variates.log_uniform
    )
    squares = summary.within_squares(beta) + (count * (summary.residuals(beta) - effect) ** 2).sum()
    unit_variance = (squares / 2 + data.unit_prior.scale) / variates.gamma[1]
    return State(effect, beta, area_variance, unit_variance), Info(area_variance != state.area_variance)


def complete(key: Array, states: State, data: Data) -> dict[str, Array]:
    """Areas without a sample play no part in the cycle; their effects are drawn here."""
    if data.weighted is not None:
        return pseudo.complete(key, states.area_variance, states.unit_variance, data)
    normals = Source(key, states.effect.dtype).normal(states.effect.shape)
    effect = states.effect, jnp.where(data.summary.n > 0, 0, states.area_variance[:, None])
    return data.draws(normals, states.beta, effect, states.area_variance, states.unit_variance)


kernel = Kernel(init, variates, advance, complete, piecemeal=True)
