"""Poisson and binomial variates.

JAX draws its Poisson variates in single precision, which distorts large counts. Its binomial ones change with
the padding of an array, and are too slow for a draw of each area in each step of a sampler.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from sae_kernels.core.compact import compact
from sae_kernels.core.elementary import log_of_positive
from sae_kernels.core.random import AnySource, HostSource, Source

_SMALL, _HUGE = 10.0, 1e11  # beyond the latter, the skewness is below the rounding of the acceptance test
_TERMS = 60  # a mean below 10 exceeds this with a probability under 1e-25
_MOST_ATTEMPTS = 100
_UNROLLED = 8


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


def _binomial_by_inversion(uniform: Array, trials: Array, probability: Array) -> Array:
    odds, negligible = probability / (1 - probability), jnp.finfo(uniform.dtype).eps / 1000

    def add(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, count, mass, left = carry
        for _ in range(1 if compact.value else _UNROLLED):
            count, left = count + ((left > mass) & (mass > negligible)), left - mass
            k += 1
            mass *= odds * (trials + 1 - k) * (1 / k)
        return k, count, mass, left

    none = jnp.exp(trials * _log_ratio(-probability, jnp.ones_like(probability)))
    start = jnp.zeros((), uniform.dtype), jnp.where(trials > 0, 0, -jnp.ones_like(uniform)), none, uniform
    return jnp.clip(lax.while_loop(lambda c: (c[1] == c[0]).any(), add, start)[1], 0, trials)


def _log_ratio(change: Array, base: Array) -> Array:
    """log((base + change)/base). Double precision has the digits to spare for the faster form."""
    return log_of_positive(1 + change / base) if base.dtype == jnp.float64 else jnp.log1p(change / base)


def _stirling(k: Array) -> Array:
    """log k! less its leading terms (k + ½)·log(k + 1) − (k + 1) + ½·log 2π."""
    inverse = 1 / (k + 1)
    return inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))


def _binomial_by_rejection(source: Source, trials: Array, probability: Array, wanted: Array) -> Array:
    """Hörmann's transformed rejection, for means of at least 10 and probabilities of at most ½."""
    mean, mode = trials * probability, jnp.floor((trials + 1) * probability)
    spread = jnp.sqrt(mean * (1 - probability))
    b = 1.15 + 2.53 * spread
    a, alpha = 0.0248 * b + 0.01 * probability - 0.0873, (2.83 + 5.1 / b) * spread
    slope = _log_ratio((trials + 2) * probability - mode - 1, (mode + 1) * (1 - probability))
    at_mode = _stirling(mode) + _stirling(trials - mode)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, counts = carry
        u, v = source.uniform(mean.shape, number) - 0.5, source.uniform(mean.shape, number)
        margin = 0.5 - jnp.abs(u)
        proposed = jnp.floor((2 * a / margin + b) * u + mean + 0.5)
        k = jnp.clip(proposed, 0, trials)
        gap, others = k - mode, trials - k
        log_mass = gap * slope + at_mode - _stirling(k) - _stirling(others)
        log_mass -= (k + 0.5) * _log_ratio(gap, mode + 1) + (others + 0.5) * _log_ratio(
            -gap, trials - mode + 1
        )
        accepted = (k == proposed) & (v * alpha <= jnp.exp(log_mass) * (a / margin**2 + b))
        return number + 1, jnp.where((counts < 0) & accepted, k, counts)

    start = jnp.zeros((), jnp.int32), jnp.where(wanted, -1, jnp.zeros_like(mean))
    return lax.while_loop(lambda c: (c[1] < 0).any() & (c[0] < _MOST_ATTEMPTS), attempt, start)[1]


def binomial(source: AnySource, trials: Any, probability: Any) -> Any:
    """Counts of successes in whole numbers of trials, as floats; NaN where a probability is."""
    if isinstance(source, HostSource):
        known = np.isfinite(trials + probability)
        drawn = source.generator.binomial(*(np.where(known, x, 0) for x in (trials.astype(int), probability)))
        return np.where(known, drawn, np.nan)
    trials, probability = jnp.broadcast_arrays(trials, probability)
    rarer = jnp.minimum(probability, 1 - probability)
    mean = trials * rarer
    variance = mean * (1 - rarer)
    # Past this variance the acceptance test is rounded by more than a skewed normal errs.
    few, huge = mean < _SMALL, variance > 0.1 / np.finfo(mean.dtype).eps ** 0.5
    middling = (mean >= _SMALL) & ~huge
    small = _binomial_by_inversion(source.uniform(mean.shape), jnp.where(few, trials, 0), rarer)
    stand_in = jnp.where(middling, trials, 2 * _SMALL), jnp.where(middling, rarer, 0.5)
    counts = jnp.where(few, small, _binomial_by_rejection(source, *stand_in, middling))
    z = source.normal(mean.shape)
    skewed = mean + jnp.sqrt(variance - 1 / 12) * z + (1 - 2 * rarer) * (z**2 - 1) / 6
    counts = jnp.where(few | middling, counts, jnp.round(skewed))
    return jnp.where(probability > 0.5, trials - counts, counts)
