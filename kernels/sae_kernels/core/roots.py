"""The quantiles of many distributions at once, from their distribution functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 200
_CLOSE = 2e-5  # in probability. Each step cubes the error, so the one from here is the last that is needed


def quantiles(
    distribution: Callable[[Array], tuple[Array, ...]], levels: Array, start: Array, low: Array, high: Array
) -> Array:
    """By Halley's method from (cdf, density, its slope), bisecting when a step leaves [low, high]."""
    eps = float(jnp.finfo(start.dtype).eps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, done, count = state
        cdf, density, slope = distribution(x)
        low, high = jnp.where(cdf < levels, x, low), jnp.where(cdf < levels, high, x)
        newton = (cdf - levels) / density
        bend = newton * slope / density / 2
        halley = x - newton / (1 - jnp.clip(bend, -0.5, 0.5))
        inside = (halley >= low) & (halley <= high)
        moved = jnp.where(inside, halley, (low + high) / 2)
        close = inside & (jnp.abs(cdf - levels) < _CLOSE) & (jnp.abs(bend) < 1e-3)
        stalled = ~(jnp.abs(moved - x) > 2 * eps * jnp.abs(x))
        return jnp.where(done, x, moved), low, high, done | close | stalled, count + 1

    state: tuple[Array, ...] = (start, low, high, low == high, jnp.int32(0))
    x, _, _, done, _ = lax.while_loop(lambda state: ~state[3].all() & (state[4] < _MOST_STEPS), step, state)
    return jnp.where(done, x, jnp.nan)
