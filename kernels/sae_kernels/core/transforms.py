"""Between the scale of the data and that of a model: the transforms of direct estimates, and links."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from sae_kernels.core.arrays import namespace, scan

_RIGHT_ANGLE = np.pi / 2
_NODES = 36
_REACH = 8.0  # standard deviations; the normal has mass 6e-16 beyond
#: The transforms of proportions, whose way back has bounds.
BOUNDED = ("arcsine", "logit")


def link(name: str, theta: Any) -> Any:
    """The "identity", the "log" or the "logit"."""
    xp = namespace(theta)
    if name == "identity":
        return theta
    return xp.log(theta) if name == "log" else xp.log(theta) - xp.log1p(-xp.minimum(theta, 1))


def inverse_link(name: str, eta: Any) -> Any:
    xp = namespace(eta)
    if name == "identity":
        return eta
    return xp.exp(eta) if name == "log" else 1 / (1 + xp.exp(-eta))


def transform(name: str | None, direct: Any) -> Any:
    """The identity (None), the "log", the "logit", or the "arcsine" of the square root."""
    if name is None:
        return direct
    xp = namespace(direct)
    return xp.arcsin(xp.sqrt(direct)) if name == "arcsine" else link(name, direct)


def squared_slope(name: str | None, direct: Any) -> Any:
    """The variance of a direct estimate over the variance of its transform, by the delta method."""
    if name is None:
        return namespace(direct).ones_like(direct)
    if name == "logit":
        return (direct * (1 - direct)) ** 2
    return direct**2 if name == "log" else 4 * direct * (1 - direct)


def back_transform(name: str | None, x: ArrayLike) -> Any:
    """The identity (None), exp ("log"), expit ("logit"), or sin² after clipping to [0, π/2] ("arcsine")."""
    xp = namespace(x)
    if name is None:
        return xp.asarray(x)
    if name in ("log", "logit"):
        return inverse_link(name, x)
    if name == "arcsine":
        return xp.sin(xp.clip(x, 0.0, _RIGHT_ANGLE)) ** 2
    raise ValueError(f"Unknown transform {name!r}: use None, 'log', 'logit' or 'arcsine'.")


def back_transformed_moments(name: str | None, mean: ArrayLike, variance: ArrayLike) -> tuple[Array, Array]:
    """Mean and variance of `back_transform(name, x)` for x ~ N(mean, variance), elementwise."""
    dtype = jnp.result_type(mean, variance, float)
    mean, variance = jnp.broadcast_arrays(jnp.asarray(mean, dtype), jnp.asarray(variance, dtype))
    if name is None:
        return mean, variance
    if name == "log":
        expectation = jnp.exp(mean + variance / 2)
        return expectation, expectation**2 * jnp.expm1(variance)
    if name == "arcsine":
        return _arcsine_moments(mean, variance)
    if name == "logit":
        return _compiled_logit_moments(mean, variance)
    raise ValueError(f"Unknown transform {name!r}: use None, 'log', 'logit' or 'arcsine'.")


def logit_moments(mean: Any, variance: Any) -> tuple[Any, Any]:
    """Of expit(x), by the trapezoid rule. Its error is about exp(−80/sd), for the standard deviation of x."""
    xp, scores = namespace(mean, variance), np.linspace(-_REACH, _REACH, 65)
    weights, sd, centre = np.exp(-(scores**2) / 2), xp.sqrt(variance), inverse_link("logit", mean)

    def add(sums: tuple[Any, Any], rule: Any) -> tuple[tuple[Any, Any], None]:
        departure = inverse_link("logit", mean + sd * rule[0]) - centre
        return (sums[0] + rule[1] * departure, sums[1] + rule[1] * departure**2), None

    rules = xp.asarray(np.column_stack([scores, weights / weights.sum()]), centre.dtype)
    (first, second), _ = scan(add, (0 * centre, 0 * centre), rules)
    return centre + first, xp.maximum(second - first**2, 0)


_compiled_logit_moments = jax.jit(logit_moments)


@jax.jit
def _arcsine_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Point masses at the two clipped ends, and Gauss-Legendre quadrature between them.

    What is integrated is the departure from sin²c, with c the clipped mean, written as
    sin(x − c) sin(x + c) so that it keeps its digits however small the variance.
    """
    centre = jnp.clip(mean, 0.0, _RIGHT_ANGLE)
    sd = jnp.sqrt(jnp.where(variance == 0, 1.0, variance))
    left, right = -mean / sd, (_RIGHT_ANGLE - mean) / sd
    start, stop = jnp.clip(left, -_REACH, _REACH), jnp.clip(right, -_REACH, _REACH)
    half = (stop - start) / 2

    def add(sums: tuple[Array, Array], rule: Array) -> tuple[tuple[Array, Array], None]:
        z = (start + stop) / 2 + half * rule[0]
        weight = half * rule[1] * jnp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
        step = (mean - centre) + sd * z
        departure = jnp.sin(step) * jnp.sin(2 * centre + step)
        return (sums[0] + weight * departure, sums[1] + weight * departure**2), None

    value, room = jnp.sin(centre) ** 2, jnp.cos(centre) ** 2
    below, above = ndtr(left), ndtr(-right)
    ends = (above * room - below * value, above * room**2 + below * value**2)
    rules = jnp.asarray(np.column_stack(np.polynomial.legendre.leggauss(_NODES)), mean.dtype)
    (first, second), _ = jax.lax.scan(add, ends, rules)
    return (
        jnp.where(variance == 0, value, jnp.clip(value + first, 0.0, 1.0)),
        jnp.where(variance == 0, 0.0, jnp.maximum(second - first**2, 0.0)),
    )
