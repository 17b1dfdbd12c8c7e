"""Simulation-based calibration of a kernel under proper priors.

If the sampler is right, the truth behind a simulated data set is one more posterior draw. So its rank
among a chain's early draws has the same distribution as the ranks of its late draws, however correlated.
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np

from sae_jax.engine.compiled import Effort, compiled


def calibration_scores(kernel, simulate, replicates=1000, steps=120, thin=1, seed=0):
    """z scores by name, for the mean and the spread of the ranks of every entry of every quantity.

    `simulate(key)` gives the kernel's data and the true values by name. The first and third quarter of each
    chain are left out, so a quarter of `steps` × `thin` must be enough for the chain to forget its state.
    """

    def start(key):
        keys = jax.random.split(key, 3)
        data, truth = simulate(keys[0])
        prepared = kernel.prepare(data)
        return keys[2], truth, prepared, kernel.init(keys[1], prepared)

    def run(key, truth, prepared, state):
        _, draws, _ = kernel.run(key, state, prepared, steps, thin)
        gaps = {}
        for name, value in truth.items():
            flat = draws[name].reshape(steps, -1)
            early, late = flat[steps // 4 : steps // 2], flat[3 * steps // 4 :]
            ranks = (early < jnp.vstack([jnp.ravel(value), late])[:, None]).mean(1) - 0.5
            features = jnp.stack([ranks, ranks**2], 1)
            gaps[name] = jnp.where(jnp.isfinite(flat).all(), features[0] - features[1:].mean(0), jnp.nan)
        return gaps

    # Two programs, compiled with the options that the engine gives its own.
    start, run, device, found = jax.vmap(start), jax.vmap(run), jax.devices()[0], []
    with jax.enable_x64(True):
        for batch in jax.random.split(jax.random.key(seed), replicates).reshape(-1, 50):
            started = compiled(start, (), (batch,), device, Effort.LIGHT)(batch)
            found.append(compiled(run, (), started, device)(*started))
    gaps = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    return {name: g.mean(0) / g.std(0, ddof=1) * np.sqrt(replicates) for name, g in gaps.items()}


def beyond_chance(scores, false_alarm=0.001):
    """The names whose largest |z| passes Bonferroni's limit, with that |z|."""
    limit = NormalDist().inv_cdf(1 - false_alarm / (2 * sum(np.size(z) for z in scores.values())))
    return {name: np.abs(z).max() for name, z in scores.items() if not np.abs(z).max() < limit}
