"""A NumPyro sampler as one of the engine's kernels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_jax.engine.driver import Run
from sae_jax.engine.turns import fused
from sae_jax.errors import ConvergenceWarning, warn
from sae_kernels.core.kernel import Kernel

WARMUP = 1000
#: Gives blocks of 64 steps. A step is costly, and the rest of the last block is wasted.
WIDTH = 2**11


class Hamiltonian(NamedTuple):
    acceptance: Array
    divergences: Array


class NoInfo(NamedTuple):
    """The info of a sampler with no Hamiltonian part."""


def _info(state: Any) -> Hamiltonian | NoInfo:
    from numpyro.infer.hmc import HMCState

    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, HMCState))
    if not (parts := [node for node in nodes if isinstance(node, HMCState)]):
        return NoInfo()
    acceptance = jnp.stack([part.accept_prob for part in parts]).mean()
    return Hamiltonian(acceptance, jnp.stack([part.diverging for part in parts]).any().astype(float))


def as_kernel(
    sampler: Any,
    warmup: int,
    arguments: Callable[[Any], tuple[tuple, dict[str, Any]]],
    outputs: Callable[[dict[str, Array]], dict[str, Array]],
) -> Kernel:
    """Wrap an ``MCMCKernel``, whose state carries its random key and adapts for the first ``warmup`` steps.

    ``arguments`` turns the job's data into the model's arguments, and ``outputs`` its sites into a draw.
    """

    def init(key: Array, data: Any) -> Any:
        return sampler.init(key, warmup, None, *arguments(data))

    def advance(_: Array, state: Any, data: Any) -> tuple[Any, Any]:
        state = fused(lambda state: sampler.sample(state, *arguments(data)), state)
        return state, _info(state)

    def complete(_: Array, kept: Any, data: Any) -> dict[str, Array]:
        constrain = sampler.postprocess_fn(*arguments(data))
        drawn = jax.vmap(lambda position: outputs(constrain(position)))(kept)
        return {name: values.astype(float) for name, values in drawn.items()}

    return Kernel(
        init=init,
        variates=lambda key, data, steps: jnp.zeros(steps),
        advance=advance,
        complete=complete,
        keep=lambda state: getattr(state, sampler.sample_field),
    )


def with_divergences_counted(run: Run, cure: str) -> Run:
    """Turn the rate of divergent transitions after warm-up into a count, and warn if there were any."""
    if "divergences" not in run.info:
        return run
    steps = run.settings["chains"] * run.settings["draws"] * run.settings["thin"]
    if count := round(run.info["divergences"] * steps):
        message = (
            f"{count:,} of {steps:,} transitions diverged after warm-up, so part of the posterior may have "
            f"been missed. {cure}"
        )
        warn(message, ConvergenceWarning)
    return replace(run, info=run.info | {"divergences": float(count)})
