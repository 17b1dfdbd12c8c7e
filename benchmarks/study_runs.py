"""The benchmark's studies. They use only public names, so that the release can run them too."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.machine import peak_megabytes
from benchmarks.section import Row
from benchmarks.simulated import cross_section

AREAS = 117
PARAMETERS: dict[str, Any] = {"beta": [3.2, 1.1], "area_variance": 0.5}
MCMC = {"chains": 4, "draws": 512}


def fay_herriot(table: pd.DataFrame) -> Any:
    from sae_jax import FayHerriot

    return FayHerriot("direct ~ x", table, area="area", variance="variance")


def surveys(count: int, seed: int) -> list[pd.DataFrame]:
    """Replicates of ``simulated``, made without JAX."""
    table, rng = cross_section(AREAS), np.random.default_rng(seed)
    centre = PARAMETERS["beta"][0] + PARAMETERS["beta"][1] * table["x"]
    truths = (rng.normal(centre, PARAMETERS["area_variance"] ** 0.5) for _ in range(count))
    return [table.assign(truth=x, direct=rng.normal(x, np.sqrt(table["variance"]))) for x in truths]


def simulated() -> dict[str, Any]:
    return {"model": fay_herriot(cross_section(AREAS)), "parameters": PARAMETERS}


def schools(file: Path, kind: str, response: str) -> dict[str, Any]:
    import sae_jax

    units, formula = pd.read_csv(file), f"{response} ~ meals + english_learners"
    model = getattr(sae_jax, kind)(formula, units[::10], area="county", population=units)
    return {"model": model, "population": units, "strata": "type", "sample_size": 0.1}


def timed(keywords: dict[str, Any], estimator: Any, replicates: int) -> tuple[float, Row]:
    """The seconds of one study, and what it found."""
    from sae_jax import study

    start = time.perf_counter()
    result = study(**keywords, estimators=[estimator], replicates=replicates, mcmc=MCMC, progress=False)
    seconds, found = time.perf_counter() - start, result.summary.iloc[0]
    if found["failed"]:
        raise RuntimeError(f"Some replicates of {estimator} failed.")
    names = ("rmse", "rmse_mcse", "coverage", "coverage_mcse")
    return seconds, {"replicates": replicates} | {name: float(found[name]) for name in names}


def run_study(design: Callable[[], dict[str, Any]], estimator: str, replicates: int, timed_runs: int) -> Row:
    """The peak memory of a first run, which compiles, and the median rate of any later ones.

    Those draw the same samples, since the release compiles anew for samples of other shapes.
    """
    warnings.simplefilter("ignore")
    keywords = design()
    (first, row), peak = timed(keywords, estimator, replicates), peak_megabytes()
    seconds = median([timed(keywords, estimator, replicates)[0] for _ in range(timed_runs)] or [first])
    return row | {"rate": replicates / seconds, "first_seconds": first, "peak_megabytes": peak}
