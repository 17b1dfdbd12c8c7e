"""The binomial model on 348 areas: of their rates, and of their populations' own shares.

NUTS gets the coordinates of the other models for counts, and draws the shares with NumPy after the run.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.problem import Problem
from benchmarks.problems import counts
from benchmarks.problems.counts import AREAS


def simulate() -> pd.DataFrame:
    """A median of 33 respondents and 5,000 people, and a design effect of 1.5."""
    random = np.random.default_rng(351)
    x, people = random.normal(size=(AREAS, 2)), np.ceil(random.lognormal(8.5, 1, AREAS))
    n = np.ceil(people / 150)
    effective = np.ceil(n / 1.5)
    rate = 1 / (1 + np.exp(1.5 - x @ [0.3, -0.2] - random.normal(0, 0.3, AREAS)))
    columns = {"y": random.binomial(effective.astype(int), rate) / effective, "x1": x[:, 0], "x2": x[:, 1]}
    return pd.DataFrame(
        {"area": np.arange(AREAS), "n": n, "effective": effective, "people": people, **columns}
    )


def build(size: str | None, sae: Any, data: pd.DataFrame) -> Any:
    return sae.Binomial(
        "y ~ x1 + x2", data, area="area", n="n", effective_n="effective", population_size=size
    )


def prepare(data: pd.DataFrame) -> Arrays:
    design, size = np.column_stack([np.ones(AREAS), data["x1"], data["x2"]]), data["effective"].to_numpy()
    arrays = counts.whitened(size * data["y"].to_numpy(), size, design, np.arange(AREAS), True)
    root = np.linalg.qr(design, mode="r") / np.sqrt(AREAS)
    return arrays | {"root": root}


def model(arrays: Arrays) -> None:
    sites = counts.model(True, False, arrays)
    whitened = arrays["root"] @ (arrays["centre"] + arrays["axes"] @ sites["z"])
    log_variance = sites["log_variance"]  # from the flat prior to the half-normal
    numpyro.factor("priors", -((whitened**2).sum() / 2.5**2 + log_variance + jnp.exp(log_variance)) / 2)


def finish(key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    eta = arrays["offset"] + samples["z"] @ arrays["basis"].T + counts.effects_of(samples, arrays)[0]
    return {"theta": jax.nn.sigmoid(eta), **counts.parameters(samples, arrays)}


def with_shares(draws: Arrays, data: pd.DataFrame, seed: int) -> Arrays:
    """Each chain's counts are drawn on a thread of its own."""
    ones, rest = (data["n"] * data["y"]).to_numpy(), (data["people"] - data["n"]).to_numpy(int)
    generators = np.random.default_rng(seed).spawn(len(draws["theta"]))
    with ThreadPoolExecutor() as pool:
        others = list(
            pool.map(lambda random, rates: random.binomial(rest, rates), generators, draws["theta"])
        )
    return draws | {"theta": (ones + np.stack(others)) / data["people"].to_numpy()}


def problem(name: str, size: str | None) -> Problem:
    peer = nuts(prepare, model, finish, warmup=500, afterwards=with_shares if size else None)
    entrants = sae_jax(partial(build, size)), peer
    return Problem(f"{name}-{AREAS}", simulate, 20_000, ("theta", "beta", "area_variance"), entrants)


PROBLEMS = [problem("binomial", None), problem("binomial-share", "people")]
