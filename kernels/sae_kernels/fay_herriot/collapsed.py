"""The collapsed sampler: log A from its marginal posterior, then β given A, then θ given both.

A and β are proposed together, independently of the chain's state, so the proposals of a whole block are
made and weighed at once. The Metropolis test removes the error of the grid; nearly all pass it, and the
draws are as good as independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels import grid
from sae_kernels.fay_herriot import marginal
from sae_kernels.fay_herriot.conditionals import draw_theta
from sae_kernels.fay_herriot.data import Data
from sae_kernels.kernel import Kernel
from sae_kernels.linalg import solve_upper
from sae_kernels.metropolis import Info, decide
from sae_kernels.random import Source


class Prepared(NamedTuple):
    data: Data
    grid: grid.Grid


class State(NamedTuple):
    area_variance: Array
    beta: Array  # (p,)
    log_weight: Array  # log of the posterior density of log A over its proposal density


def prepare(data: Data) -> Prepared:
    return Prepared(data, marginal.locate(data.areas, data.prior))


def init(key: Array, prepared: Prepared) -> State:
    """A start anywhere on the grid, far into both tails. Its weight of 0 makes the first step leave it."""
    nodes = prepared.grid.nodes
    source = Source(key, nodes.dtype)
    area_variance = jnp.exp(nodes[0] + (nodes[-1] - nodes[0]) * source.uniform())
    beta = source.normal(prepared.data.areas.design.shape[1:])
    return State(area_variance, beta, jnp.full((), -jnp.inf, nodes.dtype))


def variates(key: Array, prepared: Prepared, steps: int) -> tuple[State, Array]:
    """Weighted proposals, and the log uniforms to test them with."""
    areas, prior, _ = prepared.data
    source = Source(key, areas.direct.dtype)
    log_variance, log_proposal = grid.propose(source, prepared.grid, (steps,))
    area_variance = jnp.exp(log_variance)
    fitted = marginal.regression(area_variance, areas, prior.precision)
    beta = fitted.beta + solve_upper(fitted.factor, source.normal(fitted.beta.shape))
    log_weight = fitted.log_marginal + prior.variance.log_density(log_variance) - log_proposal
    log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)
    return State(area_variance, beta, log_weight), source.log_uniform((steps,))


def advance(variates: tuple[State, Array], state: State, prepared: Prepared) -> tuple[State, Info]:
    proposal, log_uniform = variates
    state, accepted = decide(log_uniform, proposal.log_weight - state.log_weight, proposal, state)
    return state, Info(accepted)


def complete(key: Array, states: State, prepared: Prepared) -> dict[str, Array]:
    """Draw θ (draws, areas) for the kept states."""
    areas, _, units = prepared.data
    normals = Source(key, areas.direct.dtype).normal((len(states.beta), len(areas.direct)))
    theta = draw_theta(normals, states.beta, states.area_variance, areas)
    return units.restore(theta, states.beta, states.area_variance)


kernel = Kernel(init, variates, advance, complete, prepare=prepare)
step = kernel.step
