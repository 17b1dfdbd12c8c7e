"""Random variates in bulk.

In float64 the bits come from SplitMix64 (Steele, Lea and Flood 2014) used as a counter-based generator:
element i of a stream is a hash of the key, the stream's number and i. A second word of the key enters
between the two rounds of the hash, so that no stream is a shifted copy of another. Other precisions use
``jax.random``, which needs no 64-bit integers.
"""

import copy
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from sae_kernels.core.elementary import computed_once, log, log_of_positive, sine

Shape = tuple[int, ...]
_word = np.uint64
_GOLDEN = _word(0x9E3779B97F4A7C15)
_BITS_OF_ONE = np.float64(1).view(_word)


def _hash(z: Array, salt: ArrayLike = _GOLDEN) -> Array:
    z = (z ^ (z >> _word(30))) * _word(0xBF58476D1CE4E5B9) + salt
    z = (z ^ (z >> _word(27))) * _word(0x94D049BB133111EB)
    return z ^ (z >> _word(31))


@jax.jit
def _origin(key: Array, stream: Array) -> tuple[Array, Array]:
    """Where a stream starts, and its salt. It is traced once for all streams."""
    words = jax.random.key_data(key).astype(_word)
    seed = _hash((words[-2] << _word(32)) | words[-1])
    start = _hash(seed + stream * _GOLDEN, seed)
    # The barrier keeps the compiler from hashing the key again for every element.
    return lax.optimization_barrier((start, _hash(start)))


def _gamma_or_zero(concentration: Array, normal: Array, uniform: Array) -> Array:
    d, normal = concentration - 1 / 3, computed_once(normal)
    cube = (1 + normal / jnp.sqrt(9 * d)) ** 3
    return jnp.where(uniform < jnp.exp(normal**2 / 2 + d * (1 - cube + log(cube))), d * cube, 0)


class Source:
    """Variates from one JAX key. Every call takes a new stream, independent of the earlier ones.

    The count of streams advances while tracing, so make the source inside the body of a loop, not outside.
    """

    def __init__(self, key: Array, dtype: DTypeLike) -> None:
        self._key = key
        self._dtype = jax.dtypes.canonicalize_dtype(dtype)
        self._streams = itertools.count(1)
        self._real: Array | None = None

    def among(self, real: Array | None) -> "Source":
        """For a last axis that is padded past ``real`` entries. In float64 they get the variates they had."""
        view = copy.copy(self)
        view._real = real
        return view

    def _stream(self, attempt: Array | int) -> Array | int:
        return next(self._streams) + (attempt << 16)

    def _bits(self, shape: Shape, attempt: Array | int) -> Array:
        start, salt = _origin(self._key, jnp.asarray(self._stream(attempt), _word))
        if self._real is None:
            counter = lax.iota(_word, math.prod(shape)).reshape(shape)
        else:
            rows = lax.iota(_word, math.prod(shape[:-1])).reshape(*shape[:-1], 1)
            counter = rows * self._real.astype(_word) + lax.iota(_word, shape[-1])
        return _hash(start + counter * _GOLDEN, salt)

    def uniform(self, shape: Shape = (), attempt: Array | int = 0) -> Array:
        """Uniform on (0, 1), never at either end."""
        if self._dtype != jnp.float64:
            key = jax.random.fold_in(self._key, self._stream(attempt))
            return jax.random.uniform(key, shape, self._dtype, minval=jnp.finfo(self._dtype).epsneg)
        # An odd multiple of 2⁻⁵³, by way of a number in [1, 2): AVX2 cannot convert vectors of long integers.
        fraction = self._bits(shape, attempt) >> _word(12)
        return lax.bitcast_convert_type(fraction | _BITS_OF_ONE, jnp.float64) - (1 - 2.0**-53)

    def log_uniform(self, shape: Shape = (), attempt: Array | int = 0) -> Array:
        """The logarithm of a uniform: what a Metropolis step compares its log ratio with."""
        uniform = self.uniform(shape, attempt)
        return log_of_positive(uniform) if self._dtype == jnp.float64 else jnp.log(uniform)

    def normal(self, shape: Shape = (), attempt: Array | int = 0) -> Array:
        """Standard normal, by the transform of Box and Muller (1958)."""
        if self._dtype != jnp.float64:
            key = jax.random.fold_in(self._key, self._stream(attempt))
            return jax.random.normal(key, shape, self._dtype)
        signed = lax.bitcast_convert_type(self._bits(shape, attempt), jnp.int64)
        angle = signed.astype(jnp.float64) * (math.pi * 2.0**-64)
        return jnp.sqrt(-2 * self.log_uniform(shape, attempt)) * sine(angle)

    def normal_rows(self, shape: Shape) -> Array:
        """Standard normal too, but half of the first axis takes each of Box and Muller's two outputs.

        That spares half of the logarithms and roots, and pays for a large array.
        """
        if self._dtype != jnp.float64 or shape[0] % 2 or len(shape) < 2:
            return self.normal(shape)
        half = shape[0] // 2, *shape[1:]
        # A word goes once round the circle, so a quarter of its range takes a sine to a cosine.
        turns = np.array([0, 2**62], _word).reshape(2, *[1] * len(shape))
        signed = lax.bitcast_convert_type(self._bits(half, 0) + turns, jnp.int64)
        angle = jnp.abs(signed.astype(jnp.float64)) * (math.pi * 2.0**-63) - math.pi / 2
        return (jnp.sqrt(-2 * self.log_uniform(half)) * sine(angle)).reshape(shape)

    def gamma_attempt(self, concentration: Array, shape: Shape) -> Array:
        """One round of Marsaglia and Tsang (2000), for concentrations of 1 or more.

        An element is an exact Gamma(concentration, 1) variate, or 0 where the round rejected (under 5%).
        """
        shape = jnp.broadcast_shapes(shape, jnp.shape(concentration))
        return _gamma_or_zero(concentration, self.normal_rows(shape), self.uniform(shape))

    def gamma(self, concentration: ArrayLike, shape: Shape = ()) -> Array:
        """Exact Gamma(concentration, 1): rounds over the whole array, until each element is accepted."""
        alpha = jnp.asarray(concentration, self._dtype)
        alpha = jnp.where((alpha > 0) & (alpha < jnp.inf), alpha, jnp.nan)
        shape = jnp.broadcast_shapes(shape, alpha.shape)
        raised = jnp.where(alpha < 1, alpha + 1, alpha)

        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            attempt, value = carry
            fresh = _gamma_or_zero(raised, self.normal(shape, attempt), self.uniform(shape, attempt))
            return attempt + 1, jnp.where(value == 0, fresh, value)

        start = jnp.zeros((), jnp.int32), jnp.zeros(shape, self._dtype) * alpha  # NaN ends the loop
        _, value = lax.while_loop(lambda carry: jnp.any(carry[1] == 0), again, start)
        return jnp.where(alpha < 1, value * jnp.exp(self.log_uniform(shape) / alpha), value)


class HostSource:
    """The same draws as NumPy arrays, from NumPy's generator, so that a simulated table compiles nothing."""

    def __init__(self, seed: Any) -> None:
        self.generator = np.random.default_rng(seed)

    def uniform(self, shape: Shape = (), attempt: Any = 0) -> Any:
        return self.generator.random(shape)

    def normal(self, shape: Shape = (), attempt: Any = 0) -> Any:
        return self.generator.standard_normal(shape)

    def gamma(self, concentration: Any, shape: Shape = ()) -> Any:
        return self.generator.standard_gamma(concentration, shape or None)


AnySource = Source | HostSource
