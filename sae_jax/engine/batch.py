"""Chains of a fixed length and the verdict on them, as one function to vmap over a batch of replicates."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_jax.engine.blocks import block_length, run_block, start, sums_about
from sae_jax.engine.moments import SEGMENTS, Moments, mostly_repeat
from sae_jax.engine.settings import Job, Settings
from sae_kernels.core.elementary import log
from sae_kernels.core.kernel import Kernel


def moments_of(draws: Array) -> Moments:
    """Of draws (chains, draws, columns), less the first few if the stretches do not divide them."""
    chains, length, origin = len(draws), draws.shape[1] // SEGMENTS, draws[:, -1:]
    stretches = draws[:, -length * SEGMENTS :].reshape(chains, SEGMENTS, length, -1)
    return Moments.of_stretches(
        length, origin.astype(float), jnp.stack(sums_about(stretches, origin[:, None], 2))
    )


@dataclass(frozen=True)
class FixedRun:
    """The chains of one replicate."""

    kernel: Kernel
    settings: Settings
    blocks: int
    length: int
    positive: frozenset[str]
    exact: tuple[int, ...]
    discrete: bool = False

    @classmethod
    def of(cls, job: Job, settings: Settings) -> "FixedRun":
        """Warm-up and draws run in equal blocks, which may lengthen the warm-up by a few steps."""
        warmup = job.warmup if settings.warmup is None else settings.warmup
        steps = math.ceil(warmup / settings.thin) + (settings.draws or 0)
        blocks = math.ceil(steps / block_length(job.width, settings.thin))
        return cls(
            job.kernel, settings, blocks, math.ceil(steps / blocks), job.positive, job.exact, job.discrete
        )

    def draws(self, key: Array, data: Any) -> dict[str, Array]:
        """Each quantity's (chains, draws, columns)."""
        chains, thin = self.settings.chains, self.settings.thin
        paths = jnp.asarray(np.indices((chains, self.blocks + 1), np.uint32).T)  # (block, chain, path)
        data, (states,) = start(self.kernel, key, paths[:1], data)

        def block(states: Any, own: Array) -> tuple[Any, dict[str, Array]]:
            return run_block(self.kernel, self.positive, self.length, thin, key, own, states, data)[:2]

        drawn, steps = lax.scan(block, states, paths[1:])[1], self.blocks * self.length
        first = steps - (self.settings.draws or 0)
        return {
            name: x.swapaxes(0, 1).reshape(chains, steps, -1)[:, first:]
            for name, x in drawn.items()
            if x.size
        }

    def _passes(self, draws: Array, exact: tuple[int, ...] = (), discrete: bool = False) -> Array:
        """A column that is one constant in all chains passes, unless all are."""
        moments = moments_of(draws)
        watched = ~moments.constant(fewest_chains=1) & ~np.isin(np.arange(draws.shape[-1]), exact)
        sound = (moments.split_rhat() <= self.settings.max_rhat) & (
            moments.batch_ess(0) >= self.settings.min_ess
        )
        if discrete:
            return jnp.all(sound | ~watched | mostly_repeat(draws))
        return jnp.all(sound | ~watched) & watched.any()

    def converged(self, drawn: dict[str, Array]) -> Array:
        """By all the quantities that are given."""
        converged = (
            self._passes(drawn["theta"], self.exact, self.discrete) if "theta" in drawn else jnp.array(True)
        )
        others = [log(x) if name in self.positive else x for name, x in drawn.items() if name != "theta"]
        return converged & self._passes(jnp.concatenate(others, axis=-1)) if others else converged
