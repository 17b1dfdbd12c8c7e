"""The entrants that run in JAX: sae-jax and NumPyro's NUTS."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_value

from benchmarks.machine import cores
from benchmarks.problem import CHAINS, REFERENCE, Entrant, Run

Arrays = dict[str, Any]


def sae_jax(build: Callable[[Any, pd.DataFrame], Any], sampler: str = "auto") -> Entrant:
    """sae-jax, timed from `build(sae, data)`, which makes the model, to having the draws in NumPy."""

    def run(data: pd.DataFrame, draws: int, seed: int) -> Run:
        import sae_jax as sae

        start = perf_counter()
        model = build(sae, data)
        fit = model.sample(chains=CHAINS, draws=math.ceil(draws / CHAINS), seed=seed, sampler=sampler)
        kept = {name: np.asarray(values) for name, values in fit.draws.items()}
        return Run(kept, perf_counter() - start)

    return Entrant("sae-jax" if sampler == "auto" else f"sae-jax, {sampler}", run, floor=True)


def _vectorised() -> bool:
    """Whether the chains share one accelerator. On a lone core, one long chain serves NUTS better."""
    return jax.local_device_count() == 1 and jax.default_backend() != "cpu"


def nuts(
    prepare: Callable[[pd.DataFrame], Arrays],
    model: Callable[[Arrays], object],
    finish: Callable[[jax.Array, Arrays, Arrays], Arrays],
    warmup: int,
    afterwards: Callable[[Arrays, pd.DataFrame, int], Arrays] | None = None,
    **options: Any,
) -> Entrant:
    """NUTS in float64 with a chain on each core or device, up to four, or four vectorised on a lone GPU.

    `prepare(data)` gives the arrays that `model` takes. `finish(key, samples, arrays)` turns one chain's
    samples into the scored quantities, and draws whatever the model integrates out. Chains start at
    `arrays["start"]` if there is one. `options` go to `numpyro.infer.NUTS`. `afterwards(draws, data, seed)`
    does whatever NumPy does faster than JAX.

    `MCMC.run` with parallel chains compiles again on every call. Here a whole chain, from its start
    to `finish`, is one program that is compiled once.
    """

    def program(draws: int) -> Any:
        def chain(seed: jax.Array, arrays: Arrays) -> Arrays:
            key = jax.random.fold_in(jax.random.key(seed), jax.lax.axis_index("chain"))
            chain_key, finish_key = jax.random.split(key)
            start = {"init_strategy": init_to_value(values=arrays["start"])} if "start" in arrays else {}
            kernel = NUTS(model, **options, **start)
            mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
            mcmc.run(chain_key, arrays)
            return finish(finish_key, mcmc.get_samples(), arrays)

        if _vectorised():
            return jax.jit(jax.vmap(chain, axis_name="chain", in_axes=(0, None)))
        return jax.pmap(chain, axis_name="chain", in_axes=(0, None))

    ready: dict[tuple, Callable[..., Arrays]] = {}

    def chains() -> int:
        numpyro.set_host_device_count(min(cores(), CHAINS))
        return CHAINS if _vectorised() else min(jax.local_device_count(), CHAINS)

    def compiled(data: pd.DataFrame, draws: int) -> Callable[..., Arrays]:
        if (data.shape, draws) not in ready:
            with jax.enable_x64(True):
                lowered = program(math.ceil(draws / chains())).lower(np.full(chains(), 0), prepare(data))
                ready[data.shape, draws] = lowered.compile()
        return ready[data.shape, draws]

    def run(data: pd.DataFrame, draws: int, seed: int) -> Run:
        sample, seeds = compiled(data, draws), np.full(chains(), seed)
        with jax.enable_x64(True):
            start = perf_counter()
            kept = {name: np.asarray(values) for name, values in sample(seeds, prepare(data)).items()}
            kept = afterwards(kept, data, seed) if afterwards else kept
            return Run(kept, perf_counter() - start)

    return Entrant(REFERENCE, run, compile=compiled)
