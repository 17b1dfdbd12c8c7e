"""The entrants that run in JAX: sae-jax and NumPyro's NUTS."""

import math
from collections.abc import Callable
from functools import cache
from time import perf_counter
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import MCMC, NUTS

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

    return Entrant("sae-jax" if sampler == "auto" else f"sae-jax, {sampler}", run)


def nuts(
    prepare: Callable[[pd.DataFrame], Arrays],
    model: Callable[[Arrays], None],
    finish: Callable[[jax.Array, Arrays, Arrays], Arrays],
    warmup: int,
    **options: Any,
) -> Entrant:
    """NUTS in float64 with a chain on each core, up to four; `options` go to `numpyro.infer.NUTS`.

    `prepare(data)` gives the arrays that `model` takes. `finish(key, samples, arrays)` turns one chain's
    samples into the scored quantities, and draws whatever the model integrates out.

    `MCMC.run` with parallel chains compiles again on every call. Here a whole chain, from its start
    to `finish`, is one program that is compiled once.
    """

    @cache
    def program(draws: int) -> Callable[..., Arrays]:
        def chain(seed: jax.Array, arrays: Arrays) -> Arrays:
            key = jax.random.fold_in(jax.random.key(seed), jax.lax.axis_index("chain"))
            chain_key, finish_key = jax.random.split(key)
            mcmc = MCMC(NUTS(model, **options), num_warmup=warmup, num_samples=draws, progress_bar=False)
            mcmc.run(chain_key, arrays)
            return finish(finish_key, mcmc.get_samples(), arrays)

        return jax.pmap(chain, axis_name="chain", in_axes=(0, None))

    def run(data: pd.DataFrame, draws: int, seed: int) -> Run:
        numpyro.set_host_device_count(min(cores(), CHAINS))
        chains = min(jax.local_device_count(), CHAINS)
        with jax.enable_x64(True):
            start = perf_counter()
            samples = program(math.ceil(draws / chains))(np.full(chains, seed), prepare(data))
            kept = {name: np.asarray(values) for name, values in samples.items()}
            return Run(kept, perf_counter() - start)

    return Entrant(REFERENCE, run)
