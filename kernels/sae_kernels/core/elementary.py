"""Elementary functions in plain arithmetic, so that they compile to vector instructions.

XLA's CPU backend calls the C library once per element for a float64 logarithm or sine, which is 4 to 10
times slower than these series. They are accurate to a few units in the last place.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.compact import compact

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def log_of_positive(x: Array) -> Array:
    """log x for float64 x known to be positive and finite: x = 2^e·f, and log f = 2 atanh((f−1)/(f+1))."""
    if compact.value:
        return lax.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (fraction - 1) / (fraction + 1)
    return exponent.astype(x.dtype) * math.log(2) + ratio * _polynomial(_ATANH, ratio * ratio)


@jax.custom_jvp
def _log(x: Array) -> Array:
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_of_positive(x), special)


_log.defjvps(lambda tangent, _, x: tangent / x)


def log(x: Array) -> Array:
    """The natural logarithm, with the usual results for zero, negative and non-finite x."""
    if not isinstance(x, Array):
        return np.log(x)
    return jnp.log(x) if compact.value or x.dtype != jnp.float64 else _log(x)


def computed_once(x: Array) -> Array:
    """x itself. XLA would repeat a series in each loop that reads it, but it stores a quotient."""
    return x if compact.value or not isinstance(x, Array) else x / jnp.where(jnp.isnan(x), 2, 1)


def sine(angle: Array) -> Array:
    """sin of an angle in [−π/2, π/2]."""
    return lax.sin(angle) if compact.value else angle * _polynomial(_SINE, angle * angle)


@functools.cache
def _mills() -> list[float]:
    """Mills's ratio, times z + 4, as a polynomial in y = (z − 4)/(z + 4). Past z = 12 the tail is nil."""

    def scaled(y: np.ndarray) -> np.ndarray:
        z = 4 * (1 + y) / (1 - y)
        return (
            (z + 4) * np.array([math.erfc(x / 2**0.5) for x in z]) * np.exp(z * z / 2) * (math.pi / 2) ** 0.5
        )

    fitted = np.polynomial.Chebyshev.interpolate(scaled, 16, (-1, 0.5))
    return np.real(fitted.convert(kind=np.polynomial.Polynomial).coef).tolist()


def normal_tail(z: Array) -> tuple[Array, Array]:
    """Φ(−|z|) to within 1e-13, and the density φ(z), from one exponential."""
    density, inverse = jnp.exp(-z * z / 2) / (2 * math.pi) ** 0.5, 1 / (abs(z) + 4)
    return density * inverse * _polynomial(_mills(), 1 - 8 * inverse), density
