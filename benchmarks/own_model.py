"""A user's NumPyro model over many replicates: in a study, and in a loop that is jitted by hand."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.machine import cores
from benchmarks.section import Row
from benchmarks.study_runs import MCMC, simulated, surveys, timed

_WARMUP = 1000  # NumPyro's default, and so a study's


def model(direct: Any, variance: Any, design: Any) -> None:
    """Fay-Herriot, non-centred."""
    import numpyro
    from numpyro import distributions as dist

    beta = numpyro.sample("beta", dist.Normal(0, 100).expand(design.shape[1:]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(5))
    with numpyro.plate("areas", len(direct)):
        theta = numpyro.deterministic("theta", design @ beta + spread * numpyro.sample("z", dist.Normal()))
        numpyro.sample("direct", dist.Normal(theta, variance**0.5), obs=direct)


def in_study(quick: bool) -> Row:
    """Each study compiles the user's model, so the rate is that of the replicates by which one is longer."""
    from sae_jax.interop import estimator

    warnings.simplefilter("ignore")
    keywords, (few, many) = simulated(), (4, 36) if quick else (32, 288)
    first, short, (long, row) = (timed(keywords, estimator(model), count) for count in (few, few, many))
    return row | {"rate": (many - few) / (long - short[0]), "first_seconds": first[0]}


def by_hand(quick: bool) -> Row:
    """One jitted function runs a whole chain, and a thread on each core loops over replicates and chains."""
    import jax
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    tables = surveys(4 if quick else 64, seed=0)
    fixed = tables[0]["variance"].to_numpy(), np.c_[np.ones(len(tables[0])), tables[0]["x"]]

    @jax.jit
    def chain(seed: Any, direct: Any) -> Any:
        sampler, arguments = NUTS(model), (direct, *fixed)
        state = sampler.init(jax.random.PRNGKey(seed), _WARMUP, None, arguments, {})

        def step(state: Any, _: None) -> tuple[Any, Any]:
            return (state := sampler.sample(state, arguments, {})), state.z

        drawn = jax.lax.scan(step, state, length=_WARMUP + MCMC["draws"])[1]
        return jax.vmap(sampler.postprocess_fn(arguments, {}))(drawn)["theta"][_WARMUP:]

    def replicate(index: int) -> tuple[float, float]:
        direct, truth = (tables[index][name].to_numpy() for name in ("direct", "truth"))
        theta = np.concatenate([chain(index * MCMC["chains"] + i, direct) for i in range(MCMC["chains"])])
        lower, upper = np.quantile(theta, [0.025, 0.975], axis=0)
        return ((theta.mean(0) - truth) ** 2).mean(), ((lower <= truth) & (truth <= upper)).mean()

    replicate(0)
    start = time.perf_counter()
    with ThreadPoolExecutor(cores()) as pool:
        found = pd.DataFrame(pool.map(replicate, range(len(tables))))
    rate, (mse, coverage), errors = len(tables) / (time.perf_counter() - start), found.mean(), found.sem()
    scores = {"rmse": mse**0.5, "rmse_mcse": errors[0] / 2 / mse**0.5}
    return {"rate": rate, **scores, "coverage": coverage, "coverage_mcse": errors[1]}
