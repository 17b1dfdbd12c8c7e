"""What the tuned samplers share: A and β given the sampling variances, with θ integrated out.

The target is y (m,) ~ N(x'β, A + σ²), with β (p,) and σ² (m,) (You 2022, §3).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core import multiple_try
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import combine, total
from sae_kernels.core.padding import Extent
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot import marginal
from sae_kernels.fay_herriot.conditionals import draw_marginal_beta, draw_theta
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.variances.data import Data

SCORING_STEPS = 12


class State(NamedTuple):
    log_area_variance: Array
    beta: Array  # (p,)
    sampling_variance: Array  # (m,)
    hyper: Any


class Guess(NamedTuple):
    """Roughly where a Fay-Herriot posterior lies. It tunes proposals, and so cannot bias the draws."""

    log_variance: Array
    spread: Array  # of the log variance
    beta: Array


def first_guess(areas: Areas) -> Guess:
    zero = jnp.zeros((), areas.direct.dtype)
    return Guess(zero - 1, zero + 1, jnp.zeros_like(areas.design[0]))


def improve(guess: Guess, areas: Areas, prior: Prior) -> Guess:
    """One damped step of Fisher scoring on the log variance."""
    p, variance = areas.coefficients, jnp.exp(guess.log_variance)
    m = areas.observed.sum(dtype=variance.dtype)
    beta = marginal.regression(variance[None], areas, prior.precision).beta[0]
    shrinkage = areas.observed * variance / (variance + areas.variance)
    squares = (shrinkage * (areas.direct - combine(areas.design, beta))) ** 2 / variance
    score = (squares - shrinkage * (1 - p / m)).sum() / 2
    score += jax.grad(prior.variance.log_density)(guess.log_variance)
    information = (shrinkage**2).sum() / 2 + prior.variance.scale / variance + prior.variance.rate * variance
    step = jnp.clip(score / (information + 1), -1.5, 1.5)
    return Guess(guess.log_variance + step, (information + 0.5) ** -0.5, beta)


def init(key: Array, prepared: Any) -> State:
    """A up to five standard deviations from its guess, and each σ² within a factor of e of its own."""
    data, guess, variance = prepared.data, prepared.guess, prepared.data.areas.variance
    source, spread = Source(key, variance.dtype), 3 / data.areas.observed.sum(dtype=variance.dtype) ** 0.5
    return State(
        guess.log_variance + guess.spread * (10 * source.uniform() - 5),
        guess.beta + spread * source.normal(guess.beta.shape),
        variance * jnp.exp(2 * source.uniform(variance.shape) - 1),
        data.family.start(source, variance),
    )


def variates(source: Source, guess: Guess, steps: int, extent: Extent) -> tuple:
    window = multiple_try.draw_window(source, guess.spread, (steps,))
    return window, source.among(extent.coefficients).normal((steps, len(guess.beta)))


def _deviance(area_variances: Array, variance: Array, squares: Array, observed: Array) -> Array:
    """Σ log(A + σ²) + r²/(A + σ²) at each of several A. Areas share a logarithm and a division in fours."""
    group = 4 if variance.dtype == jnp.float64 else 1
    spare = -len(variance) % (8 * group)
    variance = jnp.pad(jnp.where(observed, variance, 1), (0, spare), constant_values=1).reshape(group, -1)
    squares = jnp.pad(squares, (0, spare)).reshape(group, -1)
    numerator, product = squares[0], area_variances[:, None] + variance[0]
    for k in range(1, group):
        more = area_variances[:, None] + variance[k]
        numerator, product = numerator * more + squares[k] * product, product * more
    absent = variance.size - observed.sum(dtype=variance.dtype)
    return total(log(product) + numerator / product) - absent * log(area_variances + 1)


def update(variates: tuple, state: State, data: Data, products: Array | None) -> tuple[Array, Array]:
    """log A given β and σ², then β given A and σ², under y ~ N(x'β, A + σ²)."""
    (window, normals), areas, prior = variates, data.areas, data.base.prior
    squares = (areas.direct - combine(areas.design, state.beta)) ** 2

    def log_density(points: Array) -> Array:
        return (
            prior.variance.log_density(points)
            - _deviance(jnp.exp(points), state.sampling_variance, squares, areas.observed) / 2
        )

    point = multiple_try.slide(window, state.log_area_variance, log_density)
    weights = 1 / (jnp.exp(point) + state.sampling_variance)
    return point, draw_marginal_beta(normals, weights, areas, products, prior.precision)


def complete(key: Array, states: State, prepared: Any) -> dict[str, Array]:
    """Draw θ (draws, all areas) for the kept states."""
    data, area_variance = prepared.data, jnp.exp(states.log_area_variance)
    areas = data.base.areas._replace(variance=data.spread_out(states.sampling_variance))
    normals = Source(key, area_variance.dtype).among(areas.extent.areas).normal_rows(areas.variance.shape)
    theta = draw_theta(normals, states.beta, area_variance, areas)
    means = data.base.units.restore(theta, states.beta, area_variance)
    return means | data.restore(states.sampling_variance, states.hyper)
