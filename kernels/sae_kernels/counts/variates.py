"""Poisson variates in double precision. JAX's own are drawn in single, which distorts large counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from sae_kernels.core.random import AnySource, HostSource, Source

_SMALL, _HUGE = 10.0, 1e11  # beyond the latter, the skewness is below the rounding of the acceptance test
_TERMS = 60  # a mean below 10 exceeds this with a probability under 1e-25
_MOST_ATTEMPTS = 100


def _by_inversion(uniform: Array, mean: Array) -> Array:
    def add(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = carry
        return count + (left > mass), mass * mean / k, left - mass

    return lax.fori_loop(1, _TERMS, add, (jnp.zeros_like(mean), jnp.exp(-mean), uniform))[0]


def _by_rejection(source: Source, mean: Array) -> Array:
    """Hörmann's transformed rejection, for means of at least 10."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, inverse_alpha = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, counts = carry
        u, v = source.uniform((2, *mean.shape), number)
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.43)
        log_mass = k * jnp.log(mean) - mean - gammaln(k + 1)
        accepted = (k >= 0) & (jnp.log(v * inverse_alpha / (a / margin**2 + b)) <= log_mass)
        return number + 1, jnp.where(jnp.isnan(counts) & accepted, k, counts)

    start = jnp.array(0), jnp.full_like(mean, jnp.nan)
    return lax.while_loop(lambda c: jnp.isnan(c[1]).any() & (c[0] < _MOST_ATTEMPTS), attempt, start)[1]


def poisson(source: AnySource, mean: Any) -> Any:
    """Counts with the given means, as floats; NaN where a mean is not finite."""
    if isinstance(source, HostSource):  # past NumPy's range a count is normal to within rounding
        counts, huge = source.generator.poisson(np.fmin(mean, 1e15)).astype(float), mean > 1e15
        counts[huge] = mean[huge] + np.sqrt(mean[huge]) * source.normal((huge.sum(),))
        return np.where(np.isfinite(mean), counts, np.nan)
    small = _by_inversion(source.uniform(mean.shape), jnp.minimum(mean, _SMALL))
    huge = jnp.round(mean + jnp.sqrt(mean) * source.normal(mean.shape))
    middling = (mean >= _SMALL) & (mean < _HUGE)
    counts = _by_rejection(source, jnp.where(middling, mean, _SMALL))
    return jnp.where(
        jnp.isfinite(mean), jnp.where(middling, counts, jnp.where(mean < _SMALL, small, huge)), jnp.nan
    )
