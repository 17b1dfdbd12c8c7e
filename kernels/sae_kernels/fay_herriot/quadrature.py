"""The hierarchical Bayes Fay-Herriot posterior, by integration over log A (You 2022, §3).

It gives the moments and quantiles of θ (m,), β (p,) and A, for y ~ N(θ, ψ) and θ ~ N(x'β, A).

Given A, every θ and β is normal, so each posterior is a mixture of normals. The weights come from the
trapezoid rule, which converges geometrically for a smooth density that dies away at both ends.
"""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from sae_kernels.core import grid, lapack
from sae_kernels.core.linalg import dot
from sae_kernels.core.priors import Prior
from sae_kernels.core.transforms import back_transform, back_transformed_moments
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.marginal import log_posterior, regression
from sae_kernels.fay_herriot.weighted import shares

_LEVELS = (0.025, 0.975)
_NODES = 512
_BATCH = 32  # values of A regressed at once
_DROP = 25.0  # the range ends where the log density is this far below its peak
_NEGLIGIBLE = 1e-6  # the largest share of an integral that its last node may hold
_MOST_STEPS = 200


class Summary(NamedTuple):
    """Posterior mean, standard deviation and 95% equal-tailed interval."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


class Posterior(NamedTuple):
    theta: Summary  # (n,), on the scale of the data
    beta: Summary  # (p,)
    area_variance: Summary  # scalars, in modelled units


@partial(jax.jit, static_argnames="transform")
def posterior(
    areas: Areas,
    prior: Prior,
    transform: str | None,
    origin: ArrayLike,
    scale: ArrayLike,
    to_coefficients: Array,
    coefficient_origin: Array,
) -> Posterior:
    """Summarise `back_transform(origin + scale·θ)`, `coefficient_origin + to_coefficients @ β` and scale²·A.

    A moment that diverges is inf, and an improper posterior gives NaN throughout. Two conventions:

    - With m = p + 3 and flat priors, β and the θ outside the fit have symmetric Cauchy tails. Their mean
      is the principal value, and their standard deviation inf.
    - Under "log", an area outside the fit has no moments in the strict sense, since exp(A/2) outgrows any
      power of A. They are taken over the range that holds all but about e⁻²⁵ of the posterior, and are
      inf if the end of that range still matters.
    """
    dtype = areas.direct.dtype
    n, p = areas.design.shape
    prior, shift, unit, to_coefficients, coefficient_origin = jax.tree.map(
        lambda x: jnp.asarray(x, dtype), (prior, origin, scale, to_coefficients, coefficient_origin)
    )
    flat = jnp.asarray(prior.precision) == 0
    # For large A the density of log A falls as A^−decay, so E[A^r] exists only for r < decay.
    contrasts = areas.observed.sum() - jnp.where(flat, areas.coefficients, 0)
    decay = contrasts.astype(dtype) / 2 + prior.variance.shape
    decay = jnp.where(jnp.asarray(prior.variance.rate) > 0, jnp.inf, decay)
    table = _tabulate(areas, prior, decay)
    mixture = _Mixture(table, areas, prior, to_coefficients)

    def moments_at(node: Array) -> tuple[Array, Array]:
        mean, variance = mixture.normals(node)
        if transform is None:
            return mean, variance
        theta = back_transformed_moments(transform, shift + unit * mean[:n], unit**2 * variance[:n])
        return mean.at[:n].set(theta[0]), variance.at[:n].set(theta[1])

    # Moments are summed about the conditional means at the mode, so that nothing large cancels.
    centre, _ = moments_at(mixture.mode)

    def add_moments(sums: tuple[Array, ...], node: Array, weight: Array) -> tuple[Array, ...]:
        mean, variance = moments_at(node)
        terms = weight * (mean - centre), weight * ((mean - centre) ** 2 + variance)
        return sums[0] + terms[0], sums[1] + terms[1], *terms

    first, second, last_first, last_second = mixture.fold(add_moments, (jnp.zeros_like(centre),) * 4)
    outside = jnp.pad(~areas.observed, (0, p))
    grows_with_a = jnp.concatenate([~areas.observed & (transform is None), jnp.full(p, flat)])
    second += jnp.where(grows_with_a, last_second * _beyond(decay - 1, mixture.step), 0.0)
    mean, sd = centre + first, jnp.sqrt(jnp.maximum(second - first**2, 0.0))
    sd = jnp.where(grows_with_a & (decay <= 1), jnp.inf, sd)
    if transform == "log":
        mean = jnp.where(outside & ~(last_first < _NEGLIGIBLE * mean), jnp.inf, mean)
        sd = jnp.where(outside & ~(last_second < _NEGLIGIBLE * second), jnp.inf, sd)

    limits = _mixture_quantiles(mixture)
    theta_mean, theta_sd = (
        (shift + unit * mean[:n], unit * sd[:n]) if transform is None else (mean[:n], sd[:n])
    )
    result = Posterior(
        Summary(theta_mean, theta_sd, *back_transform(transform, shift + unit * limits[:, :n])),
        Summary(coefficient_origin + mean[n:], sd[n:], *(coefficient_origin + limits[:, n:])),
        Summary(*(unit**2 * value for value in _summarise_area_variance(table, decay))),
    )
    ends = jnp.exp(jnp.maximum(table.log_density[0], table.log_density[-1]))
    return jax.tree.map(lambda x: jnp.where((decay > 0) & (ends < _NEGLIGIBLE), x, jnp.nan), result)


def _tabulate(areas: Areas, prior: Prior, decay: Array) -> grid.Grid:
    """The log posterior of log A, over a range that holds its mass and the moments of A that exist."""
    dtype = decay.dtype

    def extent(power: Array) -> Array:
        return grid.locate(lambda t: log_posterior(t, areas, prior) + power * t, dtype, 96, _DROP, 3).nodes

    extents = lax.map(extent, jnp.array([0, 1], dtype) * jnp.clip(jnp.ceil(decay) - 1, 0, 2))
    nodes = jnp.linspace(extents.min(), extents.max(), _NODES, dtype=dtype)
    values = lax.map(lambda t: log_posterior(t, areas, prior), nodes.reshape(-1, _BATCH)).ravel()
    return grid.Grid(nodes, values - values.max())


def _beyond(rate: Array, step: Array) -> Array:
    """The sum of all later terms, relative to the last, of an integrand that falls as exp(−rate·t)."""
    return 1 / jnp.expm1(rate * step)


class _Mixture:
    """The normal distributions given A of the n areas and then the p coefficients, and their weights.

    A pass over the areas is the main cost, so only as many nodes are used as the density's curvature needs.
    """

    def __init__(self, table: grid.Grid, areas: Areas, prior: Prior, to_coefficients: Array) -> None:
        self.areas = areas
        self.columns = jnp.concatenate([areas.design, to_coefficients]).T
        self.mode = jnp.argmax(table.log_density)
        spacing = (table.nodes[-1] - table.nodes[0]) / (_NODES - 1)
        bend = jnp.where(table.log_density[1:-1] > -_DROP / 2, jnp.abs(jnp.diff(table.log_density, 2)), 0.0)
        stride = jnp.minimum(0.6 / jnp.sqrt(bend.max()), 0.35 / spacing)
        self.stride = jnp.clip(jnp.nan_to_num(stride), 1, _NODES // 16).astype(self.mode.dtype)
        self.step = spacing * self.stride.astype(spacing.dtype)
        used = (_NODES - 1 - jnp.arange(_NODES)) % self.stride == 0
        self.weights = jax.nn.softmax(jnp.where(used, table.log_density, -jnp.inf))
        # A node without weight may have no regression either: the mode stands in for it.
        self.variances = jnp.exp(jnp.where(self.weights > 0, table.nodes, table.nodes[self.mode]))
        fits = lax.map(lambda a: regression(a, areas, prior.precision), self.variances.reshape(-1, _BATCH))
        p = len(self.columns)
        self.beta = fits.beta.reshape(_NODES, p)
        self.roots = lapack.solve_triangular(
            fits.factor.reshape(_NODES, p, p), jnp.eye(p, dtype=self.beta.dtype)
        )

    def normals(self, node: Array) -> tuple[Array, Array]:
        """Means and variances (n + p,) at one node."""
        p = len(self.columns)
        area_variance = self.variances[node]
        shrinkage, synthetic = shares(area_variance, self.areas)
        share = jnp.pad(synthetic, (0, p), constant_values=1)
        fitted = dot(self.beta[node], self.columns)
        spread = jnp.sum(dot(self.roots[node], self.columns) ** 2, axis=0)
        return (
            jnp.pad(shrinkage * self.areas.direct, (0, p)) + share * fitted,
            jnp.pad(area_variance * synthetic, (0, p)) + share**2 * spread,
        )

    def fold(self, add: Callable[[Any, Array, Array], Any], start: Any) -> Any:
        """Apply `add(sums, node, weight)` at each node in use, from the smallest A to the largest."""
        steps = (_NODES - 1) // self.stride

        def visit(index: Array, sums: Any) -> Any:
            node = _NODES - 1 - (steps - index) * self.stride
            return add(sums, node, self.weights[node])

        return lax.fori_loop(0, steps + 1, visit, start)


def _mixture_quantiles(mixture: _Mixture) -> Array:
    """The interval limits (2, n + p), which lie between the least and greatest of the components' own."""
    dtype = mixture.weights.dtype
    scores = jnp.array([[NormalDist().inv_cdf(level)] for level in _LEVELS], dtype)

    def own(node: Array) -> Array:
        mean, variance = mixture.normals(node)
        return mean + scores * jnp.sqrt(variance)

    def distribution(x: Array) -> tuple[Array, Array]:
        def add(sums: tuple[Array, Array], node: Array, weight: Array) -> tuple[Array, Array]:
            mean, variance = mixture.normals(node)
            precision = lax.rsqrt(variance)
            z = (x - mean) * precision
            density = jnp.exp(-(z**2) / 2) * precision / (2 * jnp.pi) ** 0.5
            return sums[0] + weight * ndtr(z), sums[1] + weight * density

        return mixture.fold(add, (jnp.zeros_like(x), jnp.zeros_like(x)))

    def widen(ends: tuple[Array, Array], node: Array, _: Array) -> tuple[Array, Array]:
        return jnp.minimum(ends[0], own(node)), jnp.maximum(ends[1], own(node))

    start = own(mixture.mode)
    return _invert(
        distribution, jnp.array(_LEVELS, dtype)[:, None], start, *mixture.fold(widen, (start, start))
    )


def _summarise_area_variance(table: grid.Grid, decay: Array) -> Summary:
    """Moments with their power-law tails summed to infinity; quantiles from the density's Fourier series."""
    nodes, dtype = table.nodes, table.nodes.dtype
    step = (nodes[-1] - nodes[0]) / (_NODES - 1)
    log_weights = jax.nn.log_softmax(table.log_density)
    terms = jnp.exp(log_weights + nodes)
    mean = terms.sum() + terms[-1] * _beyond(decay - 1, step)
    terms = jnp.exp(log_weights + 2 * jnp.log(jnp.abs(jnp.exp(nodes) - mean)))
    variance = terms.sum() + terms[-1] * _beyond(decay - 2, step)

    series = jnp.fft.rfft(jnp.exp(log_weights))[1:-1]
    frequencies = 2 * jnp.pi * jnp.arange(1, _NODES // 2, dtype=dtype)

    def distribution(fraction: Array) -> tuple[Array, Array]:
        waves = series * jnp.exp(1j * frequencies * fraction[:, None])
        return fraction + 2 * ((waves - series).imag / frequencies).sum(1), 1 + 2 * waves.real.sum(1)

    levels = jnp.array(_LEVELS, dtype)
    start = (jnp.cumsum(jnp.exp(log_weights)) < levels[:, None]).astype(dtype).mean(1)
    fractions = _invert(distribution, levels, start, start - 2 / _NODES, start + 2 / _NODES)
    return Summary(
        jnp.where(decay > 1, mean, jnp.inf),
        jnp.where(decay > 2, jnp.sqrt(variance), jnp.inf),
        *jnp.exp(nodes[0] + fractions * step * _NODES),
    )


def _invert(
    distribution: Callable[[Array], tuple[Array, Array]], levels: Array, start: Array, low: Array, high: Array
) -> Array:
    """Quantiles by Newton's method from (cdf, density), bisecting when a step leaves [low, high]."""
    eps = float(jnp.finfo(start.dtype).eps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, done, count = state
        cdf, density = distribution(x)
        low, high = jnp.where(cdf < levels, x, low), jnp.where(cdf < levels, high, x)
        newton = x - (cdf - levels) / density
        inside = (newton >= low) & (newton <= high)
        moved = jnp.where(inside, newton, (low + high) / 2)
        # Newton's error is squared at each step, so the step that follows this test is the last one needed.
        close = inside & (jnp.abs(cdf - levels) < eps**0.5 / 10)
        stalled = ~(jnp.abs(moved - x) > 2 * eps * jnp.abs(x))
        return jnp.where(done, x, moved), low, high, done | close | stalled, count + 1

    state: tuple[Array, ...] = (start, low, high, low == high, jnp.int32(0))
    x, _, _, done, _ = lax.while_loop(lambda state: ~state[3].all() & (state[4] < _MOST_STEPS), step, state)
    return jnp.where(done, x, jnp.nan)
