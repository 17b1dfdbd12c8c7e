"""The papers' Gibbs cycle: θ, then β, then A ~ IG(m/2 − 1, ½Σ(θ − x'β)²) under the flat prior.

It draws θ (m,), β (p,) and A from the posterior of y ~ N(θ, ψ) and θ ~ N(x'β, A).

You (2022) §3, and Bonnéry, Cheng and Lahiri §1, who print the two arguments in the other order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import combine
from sae_kernels.core.metropolis import Info
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot.conditionals import draw_beta, draw_theta, sum_of_squares
from sae_kernels.fay_herriot.data import Areas, Data


class State(NamedTuple):
    theta: Array  # (areas,)
    beta: Array  # (p,)
    area_variance: Array


class Variates(NamedTuple):
    theta: Array
    beta: Array
    gamma: Array
    log_uniform: Array


def start(source: Source, areas: Areas) -> State:
    """A within a factor of 20 of the data's own variance, and β several standard errors from its fit."""
    spread = 3 / jnp.sqrt(areas.observed.sum(dtype=areas.direct.dtype))
    beta = spread * source.normal(areas.design.shape[1:])
    return State(areas.direct, beta, jnp.exp(6 * source.uniform() - 3))


def draw_variates(source: Source, areas: Areas, prior: Prior, steps: int) -> Variates:
    shape = areas.observed.sum() / 2 + prior.variance.shape
    return Variates(
        source.normal((steps, len(areas.direct))),
        source.normal((steps, areas.design.shape[1])),
        source.gamma(shape, (steps,)),
        source.log_uniform((steps,)),
    )


def cycle(variates: Variates, state: State, areas: Areas, prior: Prior) -> State:
    """One pass over θ, β and A, at the sampling variances in ``areas``."""
    theta = draw_theta(variates.theta, state.beta, state.area_variance, areas)
    beta = draw_beta(variates.beta, theta, state.area_variance, areas, prior.precision)
    squares = sum_of_squares(theta, beta, areas)
    area_variance = prior.variance.update(state.area_variance, squares, variates.gamma, variates.log_uniform)
    return State(theta, beta, area_variance)


def init(key: Array, data: Data) -> State:
    return start(Source(key, data.areas.direct.dtype), data.areas)


def variates(key: Array, data: Data, steps: int) -> Variates:
    return draw_variates(Source(key, data.areas.direct.dtype), data.areas, data.prior, steps)


def advance(variates: Variates, state: State, data: Data) -> tuple[State, Info]:
    moved = cycle(variates, state, data.areas, data.prior)
    return moved, Info(moved.area_variance != state.area_variance)


def complete(key: Array, states: State, data: Data) -> dict[str, Array]:
    """Areas outside the fit play no part in the cycle; draw them given the β and A that it ended on."""
    normals = Source(key, states.theta.dtype).normal(states.theta.shape)
    synthetic = combine(data.areas.design, states.beta) + jnp.sqrt(states.area_variance)[:, None] * normals
    theta = jnp.where(data.areas.observed, states.theta, synthetic)
    return data.units.restore(theta, states.beta, states.area_variance)


kernel = Kernel(init, variates, advance, complete, piecemeal=True)
step = kernel.step
