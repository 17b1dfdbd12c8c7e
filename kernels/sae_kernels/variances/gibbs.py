"""The sampler of You (2022) §3: the Fay-Herriot cycle, then σ² given θ, then its prior's parameters.

It draws θ (m,), β (p,), A and σ² (m,) from the posterior of y ~ N(θ, σ²), θ ~ N(x'β, A) and d·s² ~ σ²χ²_d,
with σ² from one of the ``families``.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import Info
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot import gibbs as fay_herriot
from sae_kernels.variances.data import Data


class State(NamedTuple):
    means: fay_herriot.State
    sampling_variance: Array  # (m,)
    hyper: Any


def init(key: Array, data: Data) -> State:
    source, guess = Source(key, data.squares.dtype), data.areas.variance
    variance = guess * jnp.exp(2 * source.uniform(guess.shape) - 1)
    return State(fay_herriot.start(source, data.areas), variance, data.family.start(source, guess))


def variates(key: Array, data: Data, steps: int) -> tuple:
    source = Source(key, data.squares.dtype)
    means = fay_herriot.draw_variates(source, data.areas, data.base.prior, steps)
    return means, data.family.variates(source, data.degrees, (steps,))


def advance(variates: tuple, state: State, data: Data) -> tuple[State, Info]:
    """One cycle. The acceptance is that of the sampling variances."""
    areas = data.areas._replace(variance=state.sampling_variance)
    means = fay_herriot.cycle(variates[0], state.means, areas, data.base.prior)
    squares = (areas.direct - means.theta) ** 2 + data.squares
    variance, hyper, acceptance = data.family.update(variates[1], areas.variance, state.hyper, squares)
    return State(means, variance, hyper), Info(acceptance)


def complete(key: Array, states: State, data: Data) -> dict[str, Array]:
    means = states.means._replace(theta=data.spread_out(states.means.theta))
    return fay_herriot.complete(key, means, data.base) | data.restore(states.sampling_variance, states.hyper)


kernel = Kernel(init, variates, advance, complete, piecemeal=True)
