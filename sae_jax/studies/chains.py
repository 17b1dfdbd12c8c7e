"""The chains of one replicate: a fixed length, and a verdict on them, as one function to vmap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_jax.engine.chains import block_length
from sae_jax.engine.moments import SEGMENTS
from sae_jax.engine.settings import Job, Settings
from sae_jax.models.batched.protocol import Sample
from sae_kernels.core.kernel import Kernel

#: A replicate's run is short, and is judged accordingly: its Monte Carlo error averages out over the study.
DEFAULTS: dict[str, Any] = {"chains": 4, "draws": 512, "warmup": None, "thin": 1}
DEFAULTS |= {"max_rhat": 1.05, "min_ess": 100}


def _sum(terms: Array, axis: int) -> Array:
    """Rows added one by one fuse into a vector loop, and a long reduction does not."""
    return reduce(add, jnp.split(terms, math.gcd(terms.shape[axis], 16), axis)).sum(axis)


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Split R̂, and the ESS by batch means, of draws (chains, draws, columns). NaN for a constant column."""
    chains, length = len(draws), draws.shape[1] // SEGMENTS
    gaps = (
        (draws[:, -length * SEGMENTS :] - draws[0, -1]).astype(float).reshape(chains * SEGMENTS, length, -1)
    )
    means, squares = _sum(gaps, 1) / length, _sum(gaps**2, 1) / length
    halves, half_squares = (x.reshape(2 * chains, SEGMENTS // 2, -1).mean(1) for x in (means, squares))
    count = length * SEGMENTS // 2
    within = jnp.maximum(half_squares - halves**2, 0).mean(0) * count / (count - 1)
    pooled = within * (1 - 1 / count) + halves.var(0, ddof=1)
    return jnp.sqrt(pooled / within), len(means) * jnp.minimum(pooled / means.var(0, ddof=1), length)


def moments(draws: Array) -> tuple[Array, Array, Array]:
    """The mean and standard deviation of draws (draws, areas), and their gaps from the mean, to sort.

    The gaps are in single precision, which sorts twice as fast, and leaves seven digits of the deviation.
    """
    gaps, count = (draws - draws[0]).astype(float), len(draws)
    mean = _sum(gaps, 0) / count
    variance = jnp.maximum(_sum(gaps**2, 0) - count * mean**2, 0) / (count - 1)
    return draws[0] + mean, jnp.sqrt(variance), (gaps - mean).astype("float32").T


@dataclass(frozen=True)
class Chains:
    """(key, sample, arrays) → draws of theta (draws of all chains, areas), and whether they converged."""

    kernel: Kernel
    insert: Callable[[Sample, Any], Any]
    settings: Settings
    blocks: int
    length: int
    positive: frozenset[str]
    exact: tuple[int, ...]

    @classmethod
    def of(cls, job: Job, insert: Callable[[Sample, Any], Any], settings: Settings) -> "Chains":
        """Warm-up and draws run in equal blocks, which may lengthen the warm-up by a few steps."""
        warmup = job.warmup if settings.warmup is None else settings.warmup
        steps = math.ceil(warmup / settings.thin) + (settings.draws or 0)
        blocks = math.ceil(steps / block_length(job.width, settings.thin))
        return cls(job.kernel, insert, settings, blocks, math.ceil(steps / blocks), job.positive, job.exact)

    def _chain(self, key: Array, data: Any) -> dict[str, Array]:
        def block(state: Any, index: Array) -> tuple[Any, dict[str, Array]]:
            return self.kernel.run(jax.random.fold_in(key, index), state, data, self.length, thin)[:2]

        thin, first = self.settings.thin, self.blocks * self.length - (self.settings.draws or 0)
        start = self.kernel.init(jax.random.fold_in(key, 0), data)
        drawn = lax.scan(block, start, jnp.arange(1, self.blocks + 1, dtype="uint32"))[1]
        return {name: x.reshape(self.blocks * self.length, -1)[first:] for name, x in drawn.items() if x.size}

    def _passes(self, draws: Array, excused: tuple[int, ...] = ()) -> Array:
        """A column that is constant in all chains passes, unless all are."""
        rhat, ess = diagnose(draws)
        faulty = ((rhat > self.settings.max_rhat) | (ess < self.settings.min_ess)) & ~np.isin(
            np.arange(len(rhat)), excused
        )
        return ~faulty.any() & ~jnp.isnan(rhat).all()

    def __call__(self, key: Array, sample: Sample, arrays: Any) -> tuple[Array, Array]:
        data = self.kernel.prepare(self.insert(sample, arrays))
        chains = jnp.arange(self.settings.chains, dtype="uint32")
        drawn = jax.vmap(lambda chain: self._chain(jax.random.fold_in(key, chain), data))(chains)
        theta = drawn.pop("theta")
        converged = self._passes(theta, self.exact)
        if others := [jnp.log(x) if name in self.positive else x for name, x in drawn.items()]:
            joined = jnp.concatenate(others, axis=-1)
            converged &= self._passes(joined) & jnp.isfinite(joined).all()
        return theta.reshape(-1, theta.shape[-1]), converged
