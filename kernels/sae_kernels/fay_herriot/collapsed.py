"""The collapsed sampler: log A from its marginal posterior, then β given A, then θ given both.

It draws θ (m,), β (p,) and A from the posterior of y ~ N(θ, ψ) and θ ~ N(x'β, A) (You 2022, §3).

A and β are proposed together, independently of the chain's state, so the proposals of a whole block are
made and weighed at once. The Metropolis test removes the error of the grid; nearly all pass it, and the
draws are as good as independent.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core import grid
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import solve_upper
from sae_kernels.core.metropolis import independence_step
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot import condensed, marginal
from sae_kernels.fay_herriot.conditionals import draw_theta
from sae_kernels.fay_herriot.data import Data


class Prepared(NamedTuple):
    data: Data
    table: condensed.Table | None
    grid: grid.Grid


class State(NamedTuple):
    area_variance: Array
    beta: Array  # (p,)
    log_weight: Array  # log of the posterior density of log A over its proposal density


def _weigh(
    log_variances: Array, data: Data, table: condensed.Table | None
) -> tuple[marginal.Regression, Array]:
    """The regression and the log posterior density at each log A."""
    if table is None:
        fitted = marginal.regression(jnp.exp(log_variances), data.areas, data.prior.precision)
    else:
        fitted = condensed.regression(jnp.exp(log_variances), table, data.prior.precision)
    return fitted, marginal.log_density(log_variances, fitted, data.prior)


def prepare(data: Data, condense: bool = False) -> Prepared:
    table = condensed.condense(data.areas) if condense else None
    located = grid.locate(lambda t: _weigh(t, data, table)[1], data.areas.direct.dtype, 64, 18.0, 4)
    return Prepared(data, table, located)


def init(key: Array, prepared: Prepared) -> State:
    """A start anywhere on the grid, far into both tails. Its weight of 0 makes the first step leave it."""
    nodes = prepared.grid.nodes
    source = Source(key, nodes.dtype)
    area_variance = jnp.exp(nodes[0] + (nodes[-1] - nodes[0]) * source.uniform())
    beta = source.normal(prepared.data.areas.design.shape[1:])
    return State(area_variance, beta, jnp.full((), -jnp.inf, nodes.dtype))


def variates(key: Array, prepared: Prepared, steps: int) -> tuple[State, Array]:
    """Weighted proposals, and the log uniforms to test them with."""
    source = Source(key, prepared.grid.nodes.dtype)
    log_variance, log_proposal = grid.propose(source, prepared.grid, (steps,))
    fitted, log_density = _weigh(log_variance, prepared.data, prepared.table)
    normals = source.among(prepared.data.areas.extent.coefficients).normal(fitted.beta.shape)
    beta = fitted.beta + solve_upper(fitted.factor, normals)
    return State(jnp.exp(log_variance), beta, log_density - log_proposal), source.log_uniform((steps,))


def complete(key: Array, states: State, prepared: Prepared) -> dict[str, Array]:
    """Draw θ (draws, areas) for the kept states."""
    areas, _, units = prepared.data
    source = Source(key, areas.direct.dtype).among(areas.extent.areas)
    normals = source.normal_rows((len(states.beta), len(areas.direct)))
    theta = draw_theta(normals, states.beta, states.area_variance, areas)
    return units.restore(theta, states.beta, states.area_variance)


kernel = Kernel(init, variates, independence_step, complete, prepare=prepare)
#: The same sampler, for areas that ``condensed.suits``.
condensed_kernel = Kernel(
    init, variates, independence_step, complete, prepare=partial(prepare, condense=True)
)
