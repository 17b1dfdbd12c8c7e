"""Simulation studies at 117 areas, beside loops over samplics and JAGS; and their memory as they lengthen.

Every side has all the cores, and none is charged for its imports.
"""

import shutil
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import util
from statistics import mean, median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import scores
from benchmarks.machine import ONE_BLAS_THREAD, cores, fresh, in_subprocess, peak_megabytes
from benchmarks.output import markdown
from benchmarks.section import Row, Rows, Section, Skipped
from benchmarks.simulated import cross_section

AREAS = 117
PARAMETERS: dict[str, Any] = {"beta": [3.2, 1.1], "area_variance": 0.5}
MCMC = {"chains": 4, "draws": 512}
_CLOSE = 0.01  # standard errors; samplics stops when a step changes A by less than 1e-4 of itself
LEGEND = """\
Rates are replicates a second, without JAX's compilation. A study's rate includes simulating and all its
metrics. The loops run a process on each core, and are charged only for fitting: JAGS for compiling,
adapting and sampling one chain, to the smallest bulk ESS over θ, β and the area variance that the study's
chains reach."""


def _model(table: pd.DataFrame) -> Any:
    from sae_jax import FayHerriot

    return FayHerriot("direct ~ x", table, area="area", variance="variance")


def _surveys(count: int, seed: int) -> list[pd.DataFrame]:
    """Replicates of the study's design, made without JAX."""
    table, rng = cross_section(AREAS), np.random.default_rng(seed)
    centre = PARAMETERS["beta"][0] + PARAMETERS["beta"][1] * table["x"]
    spread = np.sqrt(PARAMETERS["area_variance"] + table["variance"])
    return [table.assign(direct=rng.normal(centre, spread)) for _ in range(count)]


def run_study(estimator: str, replicates: int, timed_runs: int, quick: bool) -> Row:
    """The peak memory of a first run, which compiles, and the median rate of any later ones."""
    from sae_jax import study

    model = _model(cross_section(AREAS))
    replicates, timed_runs = (replicates // 50, 0) if quick else (replicates, timed_runs)

    def seconds(seed: int) -> float:
        start = time.perf_counter()
        result = study(
            model,
            PARAMETERS,
            estimators=[estimator],
            replicates=replicates,
            seed=seed,
            mcmc=MCMC,
            progress=False,
        )
        if result.summary["failed"].any():
            raise RuntimeError(f"Some replicates of {estimator} failed.")
        return time.perf_counter() - start

    first, peak = seconds(0), peak_megabytes()
    rate = replicates / median([seconds(seed + 1) for seed in range(timed_runs)] or [first])
    return {"replicates": replicates, "rate": rate, "first_seconds": first, "peak_megabytes": peak}


def samplics_loop(count: int, seed: int) -> dict[str, Any]:
    """REML and its MSE for each survey, started at the true area variance, after one untimed fit."""
    warnings.simplefilter("ignore")
    from samplics.sae import EblupAreaModel
    from samplics.utils.types import FitMethod

    surveys, areas = _surveys(count, seed), np.arange(AREAS)
    design, se = surveys[0][["x"]].to_numpy(), np.sqrt(surveys[0]["variance"].to_numpy())
    directs = [survey["direct"].to_numpy() for survey in surveys]

    def fit(direct: np.ndarray) -> list[list[float]]:
        model = EblupAreaModel(FitMethod.reml)
        model.fit(direct, design, areas, se, re_std_start=PARAMETERS["area_variance"] ** 0.5)
        model.predict(design, areas)
        return [list(map(float, found.values())) for found in (model.area_est, model.area_mse)]

    fit(directs[0])
    start = time.perf_counter()
    answers = list(map(fit, directs))
    return {"rate": count / (time.perf_counter() - start), "answers": answers[:40]}


def _share_agreeing(answers: list[list[list[float]]], seed: int) -> float:
    """Of the surveys, those in which every estimate and standard error is samplics's."""
    agreeing = []
    for survey, (estimate, mse) in zip(_surveys(len(answers), seed), answers, strict=True):
        ours = _model(survey).fit().estimates
        gaps = np.abs([ours["estimate"] - estimate, ours["se"] - np.sqrt(mse)]) / ours["se"].to_numpy()
        agreeing.append(bool(gaps.max() < _CLOSE))
    return mean(agreeing)


def against_samplics(quick: bool) -> Row:
    if not util.find_spec("samplics"):
        raise Skipped("samplics is not installed: pip install '.[benchmark]'")
    with ThreadPoolExecutor(cores()) as pool:
        loops = list(
            pool.map(fresh(samplics_loop, 5 if quick else 300, environment=ONE_BLAS_THREAD), range(cores()))
        )
    rate, share = sum(loop["rate"] for loop in loops), in_subprocess(_share_agreeing, loops[0]["answers"], 0)
    check = f"{share:.0%} of surveys within {_CLOSE} se"
    return _loop(rate, share >= 0.95, check)


def jags_loop(count: int) -> Row:
    """A pilot run sets the draws. What difference in ESS remains is taken out of the rate."""
    from benchmarks.jags import jags
    from benchmarks.problem import CHAINS
    from benchmarks.problems.fay_herriot import BUGS, QUANTITIES, jags_input

    entrant, chains = jags(BUGS, jags_input, QUANTITIES, warmup=100), min(cores(), CHAINS)
    surveys = _surveys(count, seed=0)
    own = [scores.columns(_model(x).sample(**MCMC, progress=False).draws, QUANTITIES) for x in surveys]
    wanted = mean(map(scores.smallest_bulk_ess, own))

    def run(index: int, draws: int) -> tuple[np.ndarray, float, float]:
        """Each chain stands for one replicate of the loop."""
        done = entrant.run(surveys[index], chains * draws, index)
        values = scores.columns(done.draws, QUANTITIES)
        ess = mean(scores.smallest_bulk_ess(chain[None]) for chain in values)
        return values, ess, done.seconds + done.compile_seconds

    pilot = MCMC["chains"] * MCMC["draws"]
    draws = round(pilot * wanted / run(0, pilot)[1])
    values, ess, seconds = zip(*(run(index, draws) for index in range(count)), strict=True)
    agreed, gap = scores.agreement(scores.posterior_means(own[0]), scores.posterior_means(values[0]))
    rate = cores() / mean(seconds) * mean(ess) / wanted
    check = f"means within {gap:.1f} MCSE; ESS {wanted:,.0f} and {mean(ess):,.0f} ({draws:,} draws)"
    return _loop(rate, agreed, check)


def against_jags(quick: bool) -> Row:
    if not shutil.which("jags"):
        raise Skipped("`jags` is not installed")
    return in_subprocess(jags_loop, 1 if quick else 4, environment=ONE_BLAS_THREAD)


def _loop(rate: float, agreed: bool, check: str) -> Row:
    return {"rate": rate, "check": check, "faults": [] if agreed else [f"THE ANSWERS DIFFER: {check}"]}


def _cells(estimator: str, ours: Row | None, peer: str, loop: Row | None) -> dict[str, str]:
    return {
        "Estimator": estimator,
        "Study": f"{ours['rate']:,.0f}" if ours else "",
        "Loop over": peer,
        "Loop": f"{loop['rate']:,.2f}" if loop else "",
        "Ratio": f"{ours['rate'] / loop['rate']:,.0f}" if ours and loop else "",
        "Answers": "; ".join(loop["faults"]) or f"agree: {loop['check']}" if loop else "",
    }


def text(rows: Rows) -> str:
    own = SECTION.own(rows)
    table = [
        _cells("REML with MSE", own.get("reml"), "samplics", own.get("samplics")),
        _cells("Hierarchical Bayes", own.get("mcmc"), "JAGS", own.get("jags")),
    ]
    lengths = [own[name] for name in ("reml", "long") if name in own]
    peaks = " and ".join(f"{row['peak_megabytes']:,.0f} MB at {row['replicates']:,}" for row in lengths)
    memory = f" Peak memory is {peaks} REML replicates." if lengths else ""
    return f"{markdown(table)}\n\n{AREAS} areas. {LEGEND}{memory}"


def _study(estimator: str, replicates: int, timed_runs: int) -> Callable[[bool], Row]:
    return fresh(run_study, estimator, replicates, timed_runs, environment=ONE_BLAS_THREAD)


_CASES = {
    "reml": _study("reml", 100_000, 3),
    "samplics": against_samplics,
    "mcmc": _study("mcmc", 1_500, 1),
    "jags": against_jags,
    "long": _study("reml", 1_000_000, 0),
}
SECTION = Section("studies", "Simulation studies", _CASES, text)
