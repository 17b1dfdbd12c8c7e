"""Each of many Fay-Herriot likelihoods, maximised over its own area variance.

In u = log(A + min ψ), the logarithms of y'Py, |V| and |X'V⁻¹X| are analytic within π of the real line. So
their values at a few Chebyshev nodes, which all the models share, fix them to many digits in between.
Positions run from −1, the least area variance, to 1, the greatest.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.linalg import dot

_ORDERS = np.arange(48)
_ANGLES = np.pi * (_ORDERS + 0.5) / len(_ORDERS)
NODES = np.cos(_ANGLES)
_TO_SERIES = np.cos(np.outer(_ANGLES, _ORDERS)) * np.where(_ORDERS == 0, 1, 2) / len(_ORDERS)
_SCAN = np.linspace(-1, 1, 257)
_SCAN_BASIS = np.cos(np.outer(_ORDERS, np.arccos(_SCAN)))
_DERIVATIVE = np.pad(np.polynomial.chebyshev.chebder(np.eye(len(_ORDERS))), ((0, 1), (0, 0))).T
_NEWTON_STEPS = 5


def series(values: Array) -> Array:
    """The Chebyshev coefficients (models, nodes) of values (nodes, models)."""
    return dot(values.T, _TO_SERIES)


def evaluate(coefficients: Array, position: Array) -> Array:
    """Series (..., models, nodes) at one position, or at one for each model."""
    return jnp.sum(coefficients * jnp.cos(jnp.arccos(position)[..., None] * _ORDERS), -1)


def minimise(log_squares: Array, log_determinants: Array, interior: Array) -> tuple[Array, Array]:
    """Where each deviance, exp(log_squares) + log_determinants, is least, and its value there.

    Both are series. ``interior`` prefers any other minimum to one at the least area variance, where exact
    areas can make the likelihood unbounded.
    """
    scan = jnp.exp(dot(log_squares, _SCAN_BASIS)) + dot(log_determinants, _SCAN_BASIS)
    falling = jnp.cumsum(jnp.diff(scan, axis=1, prepend=scan[:, :1]) < 0, axis=1) > 0
    skipped = interior & ~falling & falling[:, -1:]
    start = jnp.asarray(_SCAN)[jnp.argmin(jnp.where(skipped, jnp.inf, scan), axis=1)]
    spacing = _SCAN[1] - _SCAN[0]
    lower, upper = jnp.maximum(start - spacing, -1), jnp.minimum(start + spacing, 1)
    both = jnp.stack([log_squares, log_determinants])
    slopes = dot(both, _DERIVATIVE)
    stacked = jnp.concatenate([both, slopes, dot(slopes, _DERIVATIVE)])

    def newton(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position = state[0]
        s, d, s1, d1, s2, d2 = evaluate(stacked, position)
        slope, curvature = jnp.exp(s) * s1 + d1, jnp.exp(s) * (s2 + s1**2) + d2
        following = jnp.clip(position - slope / jnp.maximum(curvature, 1e-12), lower, upper)
        return following, position, jnp.exp(s) + d

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (start, start, start))[1:]
