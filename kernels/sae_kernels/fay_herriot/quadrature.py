"""The hierarchical Bayes Fay-Herriot posterior, by integration over log A (You 2022, §3).

It gives the moments and quantiles of θ (m,), β (p,) and A, for y ~ N(θ, ψ) and θ ~ N(x'β, A).

Given A, every θ and β is normal, so each posterior is a mixture of normals. The weights come from the
trapezoid rule, which converges geometrically for a smooth density that dies away at both ends.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sae_kernels.core import grid
from sae_kernels.core.metropolis import choose
from sae_kernels.core.priors import Prior
from sae_kernels.core.roots import quantiles
from sae_kernels.core.transforms import back_transform, back_transformed_moments
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.marginal import log_density, log_posterior, regression
from sae_kernels.fay_herriot.mixture import LEVELS, Components, Mixture, least_variance

_NODES = 512
_BATCH = 16  # values of A regressed at once
_DROP = 25.0  # the range ends where the log density is this far below its peak
_NEGLIGIBLE = 1e-6  # the largest share of an integral that its last node may hold
_LONGEST_STEP = 0.35  # in log A
_SMALL = 1e-3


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
    extent = _extent(areas, prior, decay)
    mixture, step = _mixture(extent, areas, prior, to_coefficients)

    def on_own_scale(mean: Array, variance: Array) -> tuple[Array, Array]:
        if transform is None:
            return mean, variance
        theta = back_transformed_moments(transform, shift + unit * mean[:n], unit**2 * variance[:n])
        return mean.at[:n].set(theta[0]), variance.at[:n].set(theta[1])

    moments = mixture.moments(on_own_scale)
    (last_first, last_second), outside = moments.last, jnp.pad(~areas.observed, (0, p))
    grows_with_a = jnp.concatenate([~areas.observed & (transform is None), jnp.full(p, flat)])
    second = moments.second + jnp.where(grows_with_a, last_second * _beyond(decay - 1, step), 0.0)
    mean, sd = (
        moments.mean,
        jnp.where(grows_with_a & (decay <= 1), jnp.inf, moments._replace(second=second).sd),
    )
    if transform == "log":
        mean = jnp.where(outside & ~(last_first < _NEGLIGIBLE * mean), jnp.inf, mean)
        sd = jnp.where(outside & ~(last_second < _NEGLIGIBLE * second), jnp.inf, sd)

    limits = mixture.limits()
    theta_mean, theta_sd = (
        (shift + unit * mean[:n], unit * sd[:n]) if transform is None else (mean[:n], sd[:n])
    )
    result = Posterior(
        Summary(theta_mean, theta_sd, *back_transform(transform, shift + unit * limits[:, :n])),
        Summary(coefficient_origin + mean[n:], sd[n:], *(coefficient_origin + limits[:, n:])),
        Summary(*(unit**2 * x for x in _summarise_area_variance(_tabulate(extent, areas, prior), decay))),
    )
    ends = jnp.exp(jnp.maximum(extent.log_density[0], extent.log_density[-1]))
    return jax.tree.map(lambda x: jnp.where((decay > 0) & (ends < _NEGLIGIBLE), x, jnp.nan), result)


def _extent(areas: Areas, prior: Prior, decay: Array) -> grid.Grid:
    """The log posterior of log A, over a range that holds its mass and the moments of A that exist."""
    power = jnp.clip(jnp.ceil(decay) - 1, 0, 2)
    return grid.locate(lambda t: log_posterior(t, areas, prior), decay.dtype, 48, _DROP, 3, power)


def _tabulate(extent: grid.Grid, areas: Areas, prior: Prior) -> grid.Grid:
    nodes = jnp.linspace(extent.nodes[0], extent.nodes[-1], _NODES, dtype=extent.nodes.dtype)
    values = lax.map(lambda t: log_posterior(t, areas, prior), nodes.reshape(-1, _BATCH)).ravel()
    return grid.Grid(nodes, values - values.max())


def _beyond(rate: Array, step: Array) -> Array:
    """The sum of all later terms, relative to the last, of an integrand that falls as exp(−rate·t)."""
    return 1 / jnp.expm1(rate * step)


def _steps(extent: grid.Grid) -> Array:
    """As many as the density's curvature c needs: steps of h leave an error of about exp(−2π²/(h²c))."""
    nodes, values = extent
    bend = jnp.where(values[1:-1] > -_DROP / 2, jnp.abs(jnp.diff(values, 2)) * (_DROP + values[1:-1]), 0.0)
    step = jnp.minimum((nodes[1] - nodes[0]) * jnp.pi * jnp.sqrt(2 / bend.max()), _LONGEST_STEP)
    return jnp.clip(jnp.nan_to_num(jnp.ceil((nodes[-1] - nodes[0]) / step)), _BATCH, _NODES - 1)


def _mixture(extent: grid.Grid, areas: Areas, prior: Prior, to_coefficients: Array) -> tuple[Mixture, Array]:
    """Of the areas and then the coefficients, by the trapezoid rule; and its step in log A."""
    steps, p, dtype = _steps(extent), len(to_coefficients), extent.nodes.dtype
    step, count = (extent.nodes[-1] - extent.nodes[0]) / steps, steps.astype(jnp.int32) + 1
    nodes = extent.nodes[0] + step * jnp.arange(_NODES, dtype=dtype)

    def at(log_variances: Array) -> tuple[Components, Array]:
        fitted = regression(variances := jnp.exp(log_variances), areas, prior.precision)
        return Components.of(variances, fitted), log_density(log_variances, fitted, prior)

    def fill(batch: Array, table: Any) -> Any:
        found = at(lax.dynamic_slice_in_dim(nodes, batch * _BATCH, _BATCH))
        return jax.tree.map(lambda old, new: old.at[batch].set(new), table, found)

    blank = jax.tree.map(
        lambda x: jnp.zeros((_NODES // _BATCH, *x.shape), x.dtype), jax.eval_shape(at, nodes[:_BATCH])
    )
    table = lax.fori_loop(jnp.int32(0), (count + _BATCH - 1) // _BATCH, fill, blank)
    components, values = jax.tree.map(lambda x: x.reshape(_NODES, *x.shape[2:]), table)
    weights = jax.nn.softmax(jnp.where(jnp.arange(_NODES) < count, values, -jnp.inf))

    # The smallest values of A give one and the same component, to first order, so their mean stands for them.
    small = (components.area_variance < _SMALL * least_variance(areas)) & (jnp.arange(_NODES) < count)
    start, mass = jnp.maximum(small.sum(dtype=jnp.int32) - 1, 0), (weights * small).sum()
    mean = at(jnp.log((weights * small * components.area_variance).sum() / mass)[None])[0]
    components = choose((jnp.arange(_NODES) == start) & (mass > 0), mean, components)
    weights = jnp.where(small, mass * (jnp.arange(_NODES) == start), weights)
    # A node without weight may have no regression either: the mode stands in for it.
    components = choose(weights > 0, components, jax.tree.map(lambda x: x[weights.argmax()], components))

    direct, variance, observed = (jnp.pad(x, (0, p)) for x in (areas.direct, areas.variance, areas.observed))
    rows = Areas(direct, variance, jnp.concatenate([areas.design, to_coefficients]), observed)
    return Mixture(
        rows, jnp.pad(jnp.ones_like(areas.direct), (0, p)), components, weights, start, count
    ), step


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

    def distribution(fraction: Array) -> tuple[Array, Array, Array]:
        waves = series * jnp.exp(1j * frequencies * fraction[:, None])
        below = fraction + 2 * ((waves - series).imag / frequencies).sum(1)
        return below, 1 + 2 * waves.real.sum(1), -2 * (waves.imag * frequencies).sum(1)

    levels = jnp.array(LEVELS, dtype)
    start = (jnp.cumsum(jnp.exp(log_weights)) < levels[:, None]).astype(dtype).mean(1)
    fractions = quantiles(distribution, levels, start, start - 2 / _NODES, start + 2 / _NODES)
    return Summary(
        jnp.where(decay > 1, mean, jnp.inf),
        jnp.where(decay > 2, jnp.sqrt(variance), jnp.inf),
        *jnp.exp(nodes[0] + fractions * step * _NODES),
    )
