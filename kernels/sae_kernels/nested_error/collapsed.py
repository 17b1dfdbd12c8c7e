"""The collapsed sampler: log λ = log A/σ² from its marginal posterior, then σ², then β, then θ.

It draws θ (m,), β (p,), A and σ² from the posterior of y = x'β + v + e, with v (m,) ~ N(0, A) and e ~ N(0,
σ²) (Battese, Harter and Fuller 1988; Ardilly, §7).

All three are proposed together, independently of the chain's state, and a Metropolis test removes the
error of the grid. Given λ, σ² is inverse gamma; a half-normal prior on √A adds a factor exp(−rate·λσ²),
and then an inverse gamma of the same mode is proposed and the same test corrects it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core import grid
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import solve_upper
from sae_kernels.core.metropolis import independence_step
from sae_kernels.core.random import Source
from sae_kernels.nested_error import pseudo
from sae_kernels.nested_error.data import Data
from sae_kernels.nested_error.marginal import Regression, regression


class Prepared(NamedTuple):
    data: Data
    grid: grid.Grid


class State(NamedTuple):
    area_variance: Array
    unit_variance: Array
    beta: Array  # (p,)
    log_weight: Array  # log of the posterior density over the proposal's


def _shape(data: Data) -> Array:
    """Of σ² given λ."""
    spare = data.summary.n.sum() - data.summary.coefficients
    return spare / 2 + data.area_prior.shape + data.unit_prior.shape


def _weigh(log_ratios: Array, data: Data, stretch: Array | float = 1.0) -> tuple[Regression, Array, Array]:
    """The regression, σ² = stretch × its mode, and the log posterior over the proposal of σ² and β."""
    ratios, shape = jnp.exp(log_ratios), _shape(data)
    fitted, rate = regression(ratios, data.summary), data.area_prior.rate * ratios
    scale = fitted.quadratic / 2 + data.area_prior.scale / ratios + data.unit_prior.scale
    mode = 2 * scale / (shape + jnp.sqrt(shape**2 + 4 * rate * scale))
    value = (
        -(fitted.log_det_variance + fitted.log_det_precision) / 2
        - log_ratios * data.area_prior.shape
        - shape * jnp.log(mode)
        - rate * mode * (stretch + 1 / stretch)
    )
    return fitted, mode * stretch, jnp.where(jnp.isfinite(value), value, -jnp.inf)


def prepare(data: Data) -> Prepared:
    return Prepared(data, grid.locate(lambda t: _weigh(t, data)[2], data.summary.mean.dtype, 64, 18.0, 4))


def init(key: Array, prepared: Prepared) -> State:
    """A start anywhere on the grid. Its weight of 0 makes the first step leave it."""
    nodes = prepared.grid.nodes
    source = Source(key, nodes.dtype)
    ratio = jnp.exp(nodes[0] + (nodes[-1] - nodes[0]) * source.uniform())
    beta = source.normal(prepared.data.summary.contrast.shape)
    return State(ratio, jnp.ones_like(ratio), beta, jnp.full_like(ratio, -jnp.inf))


def variates(key: Array, prepared: Prepared, steps: int) -> tuple[State, Array]:
    """Weighted proposals, and the log uniforms to test them with."""
    source, shape = Source(key, prepared.grid.nodes.dtype), _shape(prepared.data)
    log_ratio, log_proposal = grid.propose(source, prepared.grid, (steps,))
    stretch = shape / source.gamma(shape, (steps,))
    fitted, unit_variance, log_density = _weigh(log_ratio, prepared.data, stretch)
    normals = source.among(prepared.data.summary.extent.coefficients).normal(fitted.beta.shape)
    noise = solve_upper(fitted.factor, normals)
    beta = fitted.beta + jnp.sqrt(unit_variance)[:, None] * noise
    proposals = State(jnp.exp(log_ratio) * unit_variance, unit_variance, beta, log_density - log_proposal)
    return proposals, source.log_uniform((steps,))


def complete(key: Array, states: State, prepared: Prepared) -> dict[str, Array]:
    """Draw θ (draws, areas) for the kept states."""
    data, variances = prepared.data, (states.area_variance, states.unit_variance)
    if data.weighted is not None:
        return pseudo.complete(key, states.area_variance, states.unit_variance, data)
    effect = data.summary.effect_moments(states.beta, *variances)
    normals = Source(key, states.beta.dtype).among(data.summary.extent.areas).normal_rows(effect[0].shape)
    return data.draws(normals, states.beta, effect, *variances)


kernel = Kernel(init, variates, independence_step, complete, prepare=prepare)
